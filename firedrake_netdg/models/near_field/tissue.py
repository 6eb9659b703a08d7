"""The coefficients of each kind of problem in the bulk, as arrays. All of this is collective."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...assembly.rings import across
from ...forms.boundary import as_conditions
from ...forms.coefficients import as_scalar, sample
from ...forms.secants import secants_in_cells, secants_on_faces
from ...mesh.base import BaseMesh
from ...network.bulk import Bulk
from ...network.conditions import Condition, Dirichlet, Robin
from ...parallel import anywhere, total
from ...results.fluxes import flux_at_corners
from ..evolution import Share
from ..transport import Transport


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
    """

    bulk: Bulk
    volume: float
    kappa: np.ndarray
    series: np.ndarray
    uptake: np.ndarray
    storage: np.ndarray
    velocity: np.ndarray
    holds: np.ndarray

    def conductivity(self, cells: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Across vessels. A jump in κ within a cell is taken to lie in the flux's way."""
        kappa = self.kappa[cells]
        return self.series[cells] * (across(kappa, axes) if kappa.ndim > 1 else kappa)


def steady_tissue(mesh: BaseMesh, kappa: Expr, reaction: Expr, bcs: Iterable[Condition]) -> Tissue:
    values = _sampled(mesh, kappa)
    series = np.ones(len(values))
    if values.shape[1] > 1:
        sizes = np.trace(values, axis1=2, axis2=3) if kappa.ufl_shape else values
        with np.errstate(divide="ignore", invalid="ignore"):
            series = np.nan_to_num(1 / ((1 / sizes).mean(axis=1) * sizes.mean(axis=1)), nan=1)
    zeros = np.broadcast_to(0.0, (mesh.num_cells, 3))
    return Tissue(
        cast(Bulk, mesh.given),
        total(mesh.comm, mesh.partition.measures[: mesh.partition.owned].sum()).item(),
        _in_all_cells(mesh, values.mean(axis=1)),
        _in_all_cells(mesh, series),
        _in_all_cells(mesh, _sampled(mesh, reaction).mean(axis=1)),
        zeros[:, 0],
        zeros,
        _holds(mesh, bcs),
    )


def stepped_tissue(model: Any, share: Share) -> Tissue:
    """That of a `Transport`, or of a `TransientDiffusion`."""
    mesh, flux = model.mesh, np.zeros((len(model.mesh.partition.cell_ids), 3))
    if isinstance(model, Transport):
        storage, reaction = share.storage, share.reaction
        flux = flux_at_corners(mesh, share.volume * model.flow.fluxes.outflows).mean(axis=1)
    else:
        storage, reaction = (as_scalar(mesh, vars(model)[n], n) for n in ("storage", "reaction"))
    return replace(
        steady_tissue(mesh, share.kappa, reaction, model.bcs),
        storage=_in_all_cells(mesh, _sampled(mesh, storage).mean(axis=1)),
        velocity=_in_all_cells(mesh, flux),
    )


def linearised_tissue(
    mesh: BaseMesh, problem: fd.NonlinearVariationalProblem, rise: float
) -> Tissue:
    """A user's residual, between its solution and that plus `rise`."""
    secants = _in_all_cells(mesh, secants_in_cells(mesh, problem.F, problem.u, rise))
    tissue = steady_tissue(mesh, ufl.zero(), ufl.zero(), [])
    tissue.holds[:] = secants_on_faces(mesh, problem.F, problem.u, rise)
    for bc in problem.bcs:
        if isinstance(bc.sub_domain, str):  # "on_boundary"
            tissue.holds[:] = np.inf
            continue
        for tag, marker in mesh.markers.items():
            if marker in np.ravel(bc.sub_domain):
                tissue.holds[mesh.places.select(tag)] = np.inf
    velocity = secants[:, 0, 1:] - secants[:, 1:, 0]
    return replace(tissue, kappa=secants[:, 1:, 1:], uptake=secants[:, 0, 0], velocity=velocity)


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
    values, cells = np.empty(shape), comm.allgather(partition.cell_ids[: partition.owned])
    values[np.concatenate(cells)] = np.concatenate(comm.allgather(owned))
    return values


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
