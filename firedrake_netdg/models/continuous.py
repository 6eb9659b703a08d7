"""The reference solution in continuous elements, which need no junction terms."""

from collections.abc import Mapping
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space

from ..errors import NetworkError
from ..forms.diffusion import DiffusionForms
from ..forms.literals import without_literals
from ..forms.stand_ins import assembled
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_values
from ..network.topology import FACET_CORNERS
from ..system.anchoring import (
    by_component,
    describe_component,
    floating_components,
    require_balance,
)
from .enrichment import average_at_nodes


def solve_continuous(
    forms: DiffusionForms, mean: float | None, parameters: Mapping[str, object] | None
) -> fd.Function:
    mesh = forms.mesh
    if forms.ties:
        raise NetworkError("Continuous elements cannot jump, so take no junction_exchange.")
    floating = floating_components(forms, allowed=mean is not None)
    space = mesh.functions.space("CG", forms.degree)
    u, v = fd.Function(space, name="u"), fd.TestFunction(space)
    load = forms.natural_load
    if floating.size and not (form := load(fd.TestFunction(mesh.functions.space("DG", 1)))).empty():
        loads = cell_values(assembled(form))[: mesh.partition.owned]
        net = by_component(mesh, loads.sum(axis=1))
        net[np.setdiff1d(np.arange(len(net)), floating)] = 0
        require_balance(
            partial(describe_component, mesh), net, by_component(mesh, np.abs(loads).sum(axis=1))
        )
    fd.solve(
        without_literals(forms.cells(u, v) + forms.robin(u, v) - load(v)) == 0,
        u,
        bcs=_strong_condition(forms, space, floating),
        solver_parameters={"snes_type": "ksponly", **parameters} if parameters else _DIRECT,
        options_prefix="continuous_",
    )
    if floating.size:
        _set_mean(mesh, u, floating, mean)
    return u


_DIRECT = {
    "snes_type": "ksponly",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def _strong_condition(forms: DiffusionForms, space: Space, floating: np.ndarray) -> fd.DirichletBC:
    """The Dirichlet values, and 0 at one vertex of each floating component."""
    mesh, dimension = forms.mesh, forms.mesh.given.dimension
    element, cell_nodes = space.finat_element, space.cell_node_list
    closures = element.entity_closure_dofs()[dimension - 1]
    on_facet = np.array([closures[facet] for facet in range(len(FACET_CORNERS[dimension + 1]))])
    first_cells = mesh.fine.first_cells(mesh.given.topology.components)
    pinned = mesh.partition.one_within(first_cells[floating])[: mesh.partition.owned]
    nodes = [cell_nodes[: mesh.partition.owned][pinned, 0]]
    values = [np.zeros(pinned.sum())]
    for facets, value in forms.boundary.dirichlet_parts:
        cell, facet = np.nonzero(np.isin(mesh.partition.facet_ids[: mesh.partition.owned], facets))
        local = (cell[:, None], on_facet[facet])
        nodes.append(cell_nodes[local].ravel())
        if isinstance(value, np.ndarray):
            by_facet = np.zeros(len(mesh.fine.topology.facets))
            by_facet[facets] = value
            values.append(
                np.repeat(by_facet[mesh.partition.facet_ids[cell, facet]], on_facet.shape[1])
            )
        else:  # cell by cell, for an expression may differ between domains
            broken = fd.FunctionSpace(mesh.whole, fd.BrokenElement(space.ufl_element()))
            values.append(
                cell_values(fd.Function(broken).interpolate(without_literals(value)))[local].ravel()
            )
    every = np.concatenate(nodes)
    condition = fd.DirichletBC(
        space, average_at_nodes(space, every, np.concatenate(values)), "on_boundary"
    )
    fixed = average_at_nodes(space, every, np.ones(len(every)))
    condition.nodes = np.flatnonzero(fixed.dat.data_ro_with_halos).astype(cell_nodes.dtype)
    return condition


def _set_mean(mesh: BaseMesh, u: fd.Function, floating: np.ndarray, mean: float | None) -> None:
    integrals = fd.assemble(u * fd.TestFunction(mesh.functions.space("DG", 0)) * fd.dx).dat.data_ro
    sizes = by_component(mesh, mesh.partition.measures[: mesh.partition.owned])
    means = by_component(mesh, integrals) / np.where(sizes > 0, sizes, 1)
    shift = np.zeros(len(means))
    shift[floating] = mean - means[floating]
    nodes = u.function_space().cell_node_list[: mesh.partition.owned]
    by_cell = mesh.partition.local(shift[mesh.given.topology.components])[
        : mesh.partition.owned, None
    ]
    u += average_at_nodes(u.function_space(), nodes, np.broadcast_to(by_cell, nodes.shape))
