"""Refining tissue round its vessels until the results solve_by_two_meshes. That is an estimate, not a bound."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..diagnostics.near_field.verdict import AIMED_AT
from ..errors import NetworkWarning
from ..forms.coefficients import sample, sample_at
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_means
from ..network import geometry
from ..network.grading import near_vessels, widths
from ..network.network import Network
from ..parallel import gathered, total
from ..progress import stage
from ..results.coupled import CoupledSolution
from ..results.fluxes import WallFlow
from .by_bounds import Target
from .transfer import MeshRefinement, Transfer

#: The default limit of cells.
MOST_CELLS = 1_000_000
#: Away from the vessels, each round halves the cells with this part of the error there.
MARKED = 0.85
#: Over the square of the band of refined cells, the error that each round leaves as it was.
GRADING = 0.03
#: Cells that are this many times wider than a cube of their volume are flat.
FLAT = 1.45


class Perfused(Protocol):
    """A model of tissue and vessels."""

    def transfers(self) -> list[Transfer]:
        """One for the tissue, and one for the vessels if their model can follow."""

    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> Self: ...

    def after_solve(self) -> tuple[Expr, float]:
        """The tissue's κ, and the likely error of the near field."""


class _Figures(NamedTuple):
    net: float
    gross: float
    mean: float
    size: float
    drop: float

    @classmethod
    def of(cls, result: CoupledSolution) -> "_Figures":
        (tissue, volumes), (vessels, lengths) = (
            _means_and_measures(part.mesh, part.u) for part in (result.bulk, result.network)
        )
        comm = result.bulk.mesh.comm
        sums = total(comm, np.array([tissue @ volumes, np.abs(tissue) @ volumes, volumes.sum()]))
        mean, size = sums[:2] / sums[2]
        drop = np.divide(*total(comm, np.array([abs(vessels - mean) @ lengths, lengths.sum()])))
        return cls(result.exchange, np.abs(result.exchange_by_cell).sum(), mean, size, drop)

    def change(self, before: "_Figures") -> float:
        if self.drop <= 1e-9 * abs(self.mean):  # all is at rest
            return 0.0
        exchange = max(abs(self.net - before.net), abs(self.gross - before.gross))
        # Against the drop where u has an offset, and against itself where it is small.
        has_both_signs = abs(self.mean) < self.size / 2
        scale = min(max(self.size, has_both_signs * self.drop / 10), self.drop) or 1
        return float(max(exchange / (self.gross or 1), abs(self.mean - before.mean) / scale))


def _means_and_measures(mesh: BaseMesh, u: fd.Function) -> tuple[np.ndarray, np.ndarray]:
    owned = mesh.partition.owned
    return cell_means(u)[:owned], mesh.partition.measures[:owned]


def solve_by_two_meshes(
    model: Perfused, solve: Callable[[Any], CoupledSolution], accuracy: float, max_cells: object
) -> CoupledSolution:
    target, before = Target.checked(accuracy, max_cells, MOST_CELLS), None
    band = max(1.5, np.sqrt(1.3 * GRADING / accuracy))
    note, show = "Solving on the first mesh", fd.COMM_WORLD.rank == 0
    while True:
        with stage(note, show), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NetworkWarning)
            result = solve(model)
        (kappa, likely), now = model.after_solve(), _Figures.of(result)
        reached, before = np.inf if before is None else now.change(before), now
        # Two meshes that are both too coarse for the near field may well agree.
        if likely > max(accuracy, AIMED_AT):
            reached = max(reached, likely)
        fine, vessels = result.bulk.mesh.fine, cast(Network, result.network.mesh.given)
        near = near_vessels(fine.points[fine.cells], vessels, band)
        reached = max(reached, GRADING / band**2)
        if (
            reached <= accuracy
            and (reached := max(reached, _unseen(result, kappa, near))) <= accuracy
        ):
            break
        transfers, chosen = model.transfers(), near | _roughest(result, kappa, ~near)
        if (refinement := MeshRefinement(transfers[:1], [chosen])).count > target.cells:
            break
        refinement.mesh()
        width = widths(fine.points[fine.cells[chosen]]).min()
        for inside in transfers[1:]:
            fine = inside.old.fine
            MeshRefinement([inside], [geometry.measures(fine.points[fine.cells]) > width]).mesh()
        model, note = model.transferred(transfers, 1), f"Solving on {refinement.count:,} cells"
    for each in caught:
        warnings.warn(each.message, stacklevel=4)
    result.note_error(reached, None, [])
    if reached > accuracy:
        target.warn_of_miss(reached, result.bulk.mesh.num_cells, target.at_limit)
    return result


def _unseen(result: CoupledSolution, kappa: Expr, near: np.ndarray) -> float:
    """The errors that stay the same from one mesh to the next."""
    mesh, wall = result.bulk.mesh, cast(WallFlow, result.bulk.fluxes.wall)
    corners = mesh.fine.points[mesh.fine.cells[near]]
    is_flat = np.median(widths(corners) / np.cbrt(6 * geometry.measures(corners))) > FLAT
    if not extract_type(kappa, ufl.classes.SpatialCoordinate):
        return AIMED_AT * is_flat
    # A formula may have a sheath round the vessels that no cell's own points touch.
    vessels, samples = result.network.mesh, wall.samples
    ends = geometry.in_space(vessels.partition.corners()[samples.cells])
    along = ends[:, 1] - ends[:, 0]
    radii = sample_at(vessels, vessels.field("radius"), samples.cells, samples.reference)
    aside = 1.05 * radii[:, None] * geometry.perpendicular(along / geometry.norms(along)[:, None])
    own = np.column_stack([ends[:, 0] + samples.reference * along + aside, np.abs(wall.rates)])
    own = gathered(mesh.comm, own[:: 1 + len(own) // 5000])
    size = ufl.tr(kappa) if kappa.ufl_shape else kappa
    points = fd.VertexOnlyMesh(mesh.whole, own[:, :3], missing_points_behaviour="ignore")
    space = fd.FunctionSpace(points, "DG", 0)
    means = mesh.functions.on_cells(sample(mesh, size).mean(axis=1))
    misfit = fd.assemble(fd.interpolate(abs(ufl.ln(size / means)), space))
    ordered = fd.assemble(fd.interpolate(misfit, fd.FunctionSpace(points.input_ordering, "DG", 0)))
    found = mesh.comm.bcast(ordered.dat.data_ro.copy())
    return max(AIMED_AT * is_flat, found @ own[:, 3] / (own[:, 3].sum() or 1) / 5)


def _roughest(result: CoupledSolution, kappa: Expr, among: np.ndarray) -> np.ndarray:
    """The cells whose flux jumps most."""
    mesh, u = result.bulk.mesh, result.bulk.u
    v, n = fd.TestFunction(mesh.functions.space("DG", 0)), ufl.FacetNormal(mesh.whole)
    weight = v * ufl.CellDiameter(mesh.whole) / (ufl.tr(kappa) if kappa.ufl_shape else kappa)
    jumps = ufl.jump(kappa * ufl.grad(u), n) ** 2 * (weight("+") + weight("-"))
    own = fd.assemble(jumps * ufl.dS(degree=2 * u.ufl_element().degree())).dat.data_ro
    errors = mesh.partition.total_by(np.arange(mesh.num_cells), own)
    ranked = np.sort(errors * among)[::-1]
    least = ranked[np.argmax(np.cumsum(ranked) >= MARKED * ranked.sum())]
    return errors > max(least * (1 - 1e-6), 1e-12 * errors.max())
