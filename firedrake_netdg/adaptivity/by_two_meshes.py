"""The estimator for vessels in tissue: the change in the results from one mesh to the next.

That is an estimate, and no bound. Each round refines a band of cells round the vessels, and beyond
it the cells across whose facets the flux jumps most.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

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
from .loop import Target, adapt, bulk_threshold
from .transfer import MeshRefinement, Transfer

#: The error that is assumed while the cells at the vessels are flat.
FLAT_CELLS_ERROR = 0.05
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
        """The tissue's κ, and infinity if a check of the near field asks for finer cells, or 0."""


Model = TypeVar("Model", bound=Perfused)
Result = TypeVar("Result", bound=CoupledSolution)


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


class TwoMeshEstimator(Generic[Model, Result]):
    """An `Estimator` that solves on each mesh, and keeps the last solve's result and warnings."""

    def __init__(self, model: Model, solve: Callable[[Model], Result], accuracy: float) -> None:
        self._solve, self._accuracy = solve, accuracy
        self._band = max(1.5, np.sqrt(1.3 * GRADING / accuracy))
        with stage("Solving on the first mesh", fd.COMM_WORLD.rank == 0):
            self._measure(model, None)

    def _measure(self, model: Model, before: _Figures | None) -> None:
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always", NetworkWarning)
            self.result = result = self._solve(model)
        self._model, self._figures = model, _Figures.of(result)
        self._kappa, is_too_coarse = model.after_solve()
        fine, vessels = self.mesh.fine, cast(Network, result.network.mesh.given)
        self._near = near_vessels(fine.points[fine.cells], vessels, self._band)
        # Two meshes that are both too coarse for the near field may well agree.
        change = np.inf if before is None or is_too_coarse else self._figures.change(before)
        self._error = max(change, GRADING / self._band**2)
        if self._error <= self._accuracy:
            self._error = max(self._error, _unseen(result, self._kappa, self._near))

    @property
    def mesh(self) -> BaseMesh:
        return self.result.bulk.mesh

    def error(self) -> float:
        return self._error

    def marked(self, excess: float) -> list[np.ndarray]:
        self._marked = self._near | _roughest(self.result, self._kappa, ~self._near)
        return [self._marked]

    def transfers(self) -> list[Transfer]:
        return self._model.transfers()

    def move(self, transfers: Sequence[Transfer]) -> None:
        """The vessels' cells are halved where they are longer than the tissue's were wide."""
        width = widths(self.mesh.fine.points[self.mesh.fine.cells[self._marked]]).min()
        for vessels in transfers[1:]:
            fine = vessels.old.fine
            MeshRefinement([vessels], [geometry.measures(fine.points[fine.cells]) > width]).mesh()
        self._measure(self._model.transferred(transfers, 1), self._figures)


def solve_by_two_meshes(
    model: Model, solve: Callable[[Model], Result], accuracy: float, max_cells: object
) -> Result:
    """Refine until the exchange and the tissue's mean change by less than the `accuracy`."""
    target = Target.checked(accuracy, max_cells, MOST_CELLS)
    estimator = TwoMeshEstimator(model, solve, accuracy)
    obstacle = adapt(estimator, accuracy, target.cells)
    for caught in estimator.warnings:
        warnings.warn(caught.message, stacklevel=4)
    estimator.result.note_error(estimator.error(), None, [])
    if obstacle:
        target.warn_of_miss(estimator.error(), estimator.mesh.num_cells, obstacle)
    return estimator.result


def _unseen(result: CoupledSolution, kappa: Expr, near: np.ndarray) -> float:
    """The errors that stay the same from one mesh to the next."""
    mesh, wall = result.bulk.mesh, cast(WallFlow, result.bulk.fluxes.wall)
    corners = mesh.fine.points[mesh.fine.cells[near]]
    is_flat = np.median(widths(corners) / np.cbrt(6 * geometry.measures(corners))) > FLAT
    if not extract_type(kappa, ufl.classes.SpatialCoordinate):
        return FLAT_CELLS_ERROR * is_flat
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
    return max(FLAT_CELLS_ERROR * is_flat, found @ own[:, 3] / (own[:, 3].sum() or 1) / 5)


def _roughest(result: CoupledSolution, kappa: Expr, among: np.ndarray) -> np.ndarray:
    """The cells whose flux jumps most."""
    mesh, u = result.bulk.mesh, result.bulk.u
    v, n = fd.TestFunction(mesh.functions.space("DG", 0)), ufl.FacetNormal(mesh.whole)
    weight = v * ufl.CellDiameter(mesh.whole) / (ufl.tr(kappa) if kappa.ufl_shape else kappa)
    jumps = ufl.jump(kappa * ufl.grad(u), n) ** 2 * (weight("+") + weight("-"))
    own = fd.assemble(jumps * ufl.dS(degree=2 * u.ufl_element().degree())).dat.data_ro
    errors = mesh.partition.total_by(np.arange(mesh.num_cells), own)
    return errors > max(bulk_threshold(errors * among, MARKED), 1e-12 * errors.max())
