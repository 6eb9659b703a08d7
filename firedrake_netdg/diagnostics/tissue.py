"""The tissue's coefficients as arrays, for the checks of its vessels. All of this is collective."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.rings import across
from ..forms.boundary import as_conditions
from ..forms.coefficients import as_scalar, sample
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_means, cell_values
from ..network.bulk import Bulk
from ..network.conditions import Condition, Dirichlet, Robin
from ..parallel import anywhere, total
from ..system.form_parts import FormPart, SolutePart
from ..system.part import Part
from ..system.residual import Component
from .secants import secants_in_cells, secants_on_faces


@dataclass(frozen=True)
class Tissue:
    """Arrays have a row for each of the Bulk's cells.

    Attributes
    ----------
    kappa, series
        The mean of κ, which may be a tensor, and the ratio of its harmonic mean to that.
    uptake, storage, velocity
        The coefficients of u, of ∂u/∂t and of ∇u.
    holds
        The Robin coefficient of each facet: 0 if it is closed, and infinite if u is given.
    sinks, turnover, capacity
        r u - f, the integral of its size, and the integral of the storage.
    kappa_follows_u
        Whether κ is a law of u, which is then taken at one value.
    """

    bulk: Bulk
    volume: float
    kappa: np.ndarray
    series: np.ndarray
    uptake: np.ndarray
    storage: np.ndarray
    velocity: np.ndarray
    holds: np.ndarray
    sinks: np.ndarray
    turnover: float = 0.0
    capacity: float = 0.0
    kappa_follows_u: bool = False

    def conductivity(self, cells: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Across vessels. A jump in κ within a cell is taken to lie in the flux's way."""
        kappa = self.kappa[cells]
        return self.series[cells] * (across(kappa, axes) if kappa.ndim > 1 else kappa)


def read_tissue(part: Part, u: fd.Function, rise: float, kappa: Expr | None) -> Tissue:
    """What is not linear is taken between `u` and that plus `rise`, as it rises inside a ring.

    `kappa` takes the place of the part's own.
    """
    if isinstance(part, Component):
        tissue = _linearised_tissue(part, rise)
        if kappa is None:
            return tissue
        means = _in_all_cells(part.mesh, sample(part.mesh, kappa).mean(axis=1))
        return replace(tissue, kappa=means, kappa_follows_u=True)
    assert isinstance(part, FormPart)
    mesh, forms = part.mesh, part.forms
    reaction, source = forms.reaction, forms.source
    if (sink := part.sink()) is not None:
        step = fd.Constant(rise)
        reaction = (ufl.replace(sink, {part.function: part.function + step}) - sink) / step
        source = reaction * part.function - sink
    terms = forms.kappa if kappa is None else kappa, reaction, source, forms.boundary.conditions
    tissue = replace(_steady_tissue(mesh, *terms, u), kappa_follows_u=kappa is not None)
    if part.storage is not None:
        storage = _sampled(mesh, part.storage).mean(axis=1)
        capacity = _integral(mesh, storage)
        tissue = replace(tissue, storage=_in_all_cells(mesh, storage), capacity=capacity)
    if isinstance(part, SolutePart):
        velocity = cell_values(part.forms.advection.flux).mean(axis=1)
        tissue = replace(tissue, velocity=_in_all_cells(mesh, velocity))
    return tissue


def _steady_tissue(
    mesh: BaseMesh,
    kappa: Expr,
    reaction: Expr,
    source: Expr,
    bcs: Iterable[Condition],
    u: fd.Function,
) -> Tissue:
    values = _sampled(mesh, kappa)
    series = np.ones(len(values))
    if values.shape[1] > 1:
        sizes = np.trace(values, axis1=2, axis2=3) if kappa.ufl_shape else values
        with np.errstate(divide="ignore", invalid="ignore"):
            series = np.nan_to_num(1 / ((1 / sizes).mean(axis=1) * sizes.mean(axis=1)), nan=1)
    zeros = np.broadcast_to(0.0, (mesh.num_cells, 3))
    uptake = _sampled(mesh, reaction).mean(axis=1)
    tissue = Tissue(
        cast(Bulk, mesh.given),
        _integral(mesh, 1.0),
        _in_all_cells(mesh, values.mean(axis=1)),
        _in_all_cells(mesh, series),
        _in_all_cells(mesh, uptake),
        zeros[:, 0],
        zeros,
        _holds(mesh, bcs),
        zeros[:, 0],
    )
    return _with_sinks(tissue, mesh, uptake * cell_means(u) - _sampled(mesh, source).mean(axis=1))


def _linearised_tissue(part: Component, rise: float) -> Tissue:
    """That of a user's residual."""
    mesh, form, u = part.mesh, part.scalar_form(), part.function
    sinks, secants = secants_in_cells(mesh, form, u, rise)
    secants = _in_all_cells(mesh, secants)
    tissue = _steady_tissue(mesh, ufl.zero(), ufl.zero(), ufl.zero(), [], u)
    tissue = _with_sinks(tissue, mesh, sinks)
    tissue.holds[:] = secants_on_faces(mesh, form, u, rise)
    for bc in part.problem.bcs if anywhere(mesh.comm, bool(part.held.size)) else ():
        if isinstance(bc.sub_domain, str):  # "on_boundary"
            tissue.holds[:] = np.inf
            continue
        for tag, marker in mesh.markers.items():
            if marker in np.ravel(bc.sub_domain):
                tissue.holds[mesh.places.select(tag)] = np.inf
    velocity = secants[:, 0, 1:] - secants[:, 1:, 0]
    return replace(tissue, kappa=secants[:, 1:, 1:], uptake=secants[:, 0, 0], velocity=velocity)


def _with_sinks(tissue: Tissue, mesh: BaseMesh, sinks: np.ndarray) -> Tissue:
    sinks = np.nan_to_num(sinks, nan=0, posinf=0, neginf=0)
    return replace(tissue, sinks=_in_all_cells(mesh, sinks), turnover=_integral(mesh, abs(sinks)))


def _integral(mesh: BaseMesh, local: np.ndarray | float) -> float:
    partition = mesh.partition
    return total(mesh.comm, (local * partition.measures)[: partition.owned].sum()).item()


def _sampled(mesh: BaseMesh, expression: Expr) -> np.ndarray:
    if isinstance(expression, ufl.classes.Zero):
        return np.zeros((len(mesh.partition.cell_ids), 1))
    return sample(mesh, expression)


def _in_all_cells(mesh: BaseMesh, local: np.ndarray) -> np.ndarray:
    partition, comm = mesh.partition, mesh.comm
    owned, shape = local[: partition.owned], (mesh.num_cells, *local.shape[1:])
    first = np.concatenate(comm.allgather(owned[:1]))[0]
    if not anywhere(comm, (owned != first).any()):
        return np.broadcast_to(first, shape)
    return partition.gathered(local)


def _holds(mesh: BaseMesh, bcs: Iterable[Condition]) -> np.ndarray:
    holds, conditions = np.zeros(mesh.places.count), as_conditions(bcs)
    for bc, facets in zip(conditions, mesh.places.of_conditions(conditions), strict=True):
        if isinstance(bc, Dirichlet):
            holds[facets] = np.inf
        elif isinstance(bc, Robin) and isinstance(bc.coefficient, np.ndarray | list | tuple):
            holds[facets] = bc.coefficient
        elif isinstance(bc, Robin):
            values = _sampled(mesh, as_scalar(mesh, bc.coefficient, "coefficient")).mean(axis=1)
            holds[facets] = _in_all_cells(mesh, values)[mesh.given.topology.facet_cell[facets]]
    return holds
