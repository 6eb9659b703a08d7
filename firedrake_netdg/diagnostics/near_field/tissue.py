"""The coefficients of each kind of problem in the bulk, as arrays. All of this is collective."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...assembly.rings import across
from ...forms.boundary import as_conditions
from ...forms.coefficients import as_scalar, sample
from ...forms.secants import secants_in_cells, secants_on_faces
from ...mesh.base import BaseMesh
from ...mesh.partition import cell_means, cell_values
from ...network import geometry
from ...network.bulk import Bulk
from ...network.conditions import Condition, Dirichlet, Robin
from ...parallel import anywhere, total
from ...system.form_parts import FormPart, SolutePart
from ...system.part import Part
from ...system.residual import Component


class Passing(NamedTuple):
    """For a unit of length at each sample.

    Attributes
    ----------
    rates, outflows
        q, and the fluid that leaves the vessel.
    walls, near
        The wall's conductance, and the resistance that the correction adds to it.
    levels
        T u.
    """

    rates: np.ndarray
    outflows: np.ndarray
    walls: np.ndarray
    near: np.ndarray
    levels: np.ndarray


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
    source, turnover
        f, and ∫ |r u - f|.
    """

    bulk: Bulk
    volume: float
    kappa: np.ndarray
    series: np.ndarray
    uptake: np.ndarray
    storage: np.ndarray
    velocity: np.ndarray
    holds: np.ndarray
    source: np.ndarray
    turnover: float = 0.0

    def conductivity(self, cells: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Across vessels. A jump in κ within a cell is taken to lie in the flux's way."""
        kappa = self.kappa[cells]
        return self.series[cells] * (across(kappa, axes) if kappa.ndim > 1 else kappa)

    def resistance(self, kappa: float, pace: float) -> float:
        """Roughly how far the mean of u rises for each unit that the tissue is given."""
        conductance = self.volume * (np.abs(self.uptake).mean() + pace * self.storage.mean())
        if (held := np.flatnonzero(self.holds > 0)).size and kappa > 0:
            areas = geometry.measures(self.bulk.points[self.bulk.topology.facets[held]])
            inside = self.volume / (3 * kappa * areas.sum() ** 2)  # as in a slab
            conductance += 1 / (inside + 1 / (areas @ self.holds[held]))
        return 1 / max(conductance, 1e-9 * kappa * self.bulk.size, 1e-100)


def read_tissue(part: Part, u: fd.Function, rise: float, kappa: Expr | None) -> Tissue:
    """What is not linear is taken between `u` and that plus `rise`, as it rises inside a ring.

    `kappa` takes the place of the part's own.
    """
    if isinstance(part, Component):
        tissue = _linearised_tissue(part, rise)
        if kappa is None:
            return tissue
        return replace(
            tissue, kappa=_in_all_cells(part.mesh, sample(part.mesh, kappa).mean(axis=1))
        )
    assert isinstance(part, FormPart)
    mesh, forms = part.mesh, part.forms
    reaction, source = forms.reaction, forms.source
    if (sink := part.sink()) is not None:
        step = fd.Constant(rise)
        reaction = (ufl.replace(sink, {part.function: part.function + step}) - sink) / step
        source = reaction * part.function - sink
    kappa = forms.kappa if kappa is None else kappa
    tissue = _steady_tissue(mesh, kappa, reaction, source, forms.boundary.conditions, u)
    if part.storage is not None:
        storage = _sampled(mesh, part.storage).mean(axis=1)
        tissue = replace(tissue, storage=_in_all_cells(mesh, storage))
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
        total(mesh.comm, mesh.partition.measures[: mesh.partition.owned].sum()).item(),
        _in_all_cells(mesh, values.mean(axis=1)),
        _in_all_cells(mesh, series),
        _in_all_cells(mesh, uptake),
        zeros[:, 0],
        zeros,
        _holds(mesh, bcs),
        zeros[:, 0],
    )
    return _with_source(tissue, mesh, _sampled(mesh, source).mean(axis=1), uptake * cell_means(u))


def _linearised_tissue(part: Component, rise: float) -> Tissue:
    """That of a user's residual."""
    mesh, form, u = part.mesh, part.scalar_form(), part.function
    sinks, secants = secants_in_cells(mesh, form, u, rise)
    taken, secants = secants[:, 0, 0] * cell_means(u), _in_all_cells(mesh, secants)
    tissue = _steady_tissue(mesh, ufl.zero(), ufl.zero(), ufl.zero(), [], u)
    tissue = _with_source(tissue, mesh, taken - sinks, taken)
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


def _with_source(tissue: Tissue, mesh: BaseMesh, source: np.ndarray, taken: np.ndarray) -> Tissue:
    """`source` and `taken` are f and r u in the local cells."""
    source, partition = np.nan_to_num(source, nan=0, posinf=0, neginf=0), mesh.partition
    turnover = (np.abs(taken - source) * partition.measures)[: partition.owned].sum()
    return replace(
        tissue, source=_in_all_cells(mesh, source), turnover=total(mesh.comm, turnover).item()
    )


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
