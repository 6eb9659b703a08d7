"""Finding the cell that a point lies on."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike

from ..errors import NetworkError
from ..network import geometry
from ..parallel import extremes
from .elements import barycentric
from .internals import local_corners


class Locator:
    """Finds the nearest cell in space.

    Firedrake measures distance within a cell's own line or plane only, so on a network it
    often settles on a neighbouring vessel or fracture that the point merely projects onto.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh = mesh

    def __call__(
        self, xs: ArrayLike, tolerance: float | None = None, cells_ignore: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's cell (or -1), reference coordinates, and distance from it."""
        points = np.asarray(xs, dtype=float)
        tolerance = self._mesh.tolerance if tolerance is None else tolerance
        corners = local_corners(self._mesh)
        if points.shape[1] != corners.shape[2]:
            raise NetworkError(
                f"Points need {corners.shape[2]} coordinates here, not {points.shape[1]}."
            )
        cells = np.full(len(points), -1, dtype=PETSc.IntType)
        references, distances = np.zeros(points.shape), np.full(len(points), np.inf)
        if not len(corners):
            return cells, references, distances
        centres, diameters = corners.mean(axis=1), geometry.edge_lengths(corners).max(axis=1)
        ignored = np.array([[-1]] if cells_ignore is None else cells_ignore)
        ignored = np.broadcast_to(ignored, (len(points), ignored.shape[1]))

        def choose(point: np.ndarray, cell: np.ndarray, within: float) -> None:
            reference, distance = _project(points[point], corners[cell])
            near = distance <= max(within, 1e-12) * diameters[cell]
            near &= (ignored[point] != cell[:, None]).all(axis=1)
            order = np.flatnonzero(near)[np.argsort(distance[near])]
            found, first = np.unique(point[order], return_index=True)
            best = order[first]
            cells[found], distances[found] = cell[best], distance[best]
            references[found, : reference.shape[1]] = reference[best]

        # Most points lie on the cell with the nearest centre, and need no wider search.
        choose(np.arange(len(points)), geometry.kd_tree(centres).query(points)[1], 0)
        for rest in np.array_split(np.flatnonzero(cells < 0), len(points) // 50_000 + 1):
            point, cell = geometry.pairs_within(points[rest], centres, (1 + tolerance) * diameters)
            choose(rest[point], cell, tolerance)
        distances[distances < 1e-12 * diameters[cells]] = 0  # so that ranks agree on a tie
        return cells, references, distances

    def all_nearest(self, point: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """This rank's cells that are as near a point as any, with its reference coordinates there.

        There are none if it is further from them than the `tolerance` times their size.
        """
        corners = local_corners(self._mesh)[: self._mesh.cell_set.size]
        sizes = geometry.edge_lengths(corners).max(axis=1)
        cells = np.flatnonzero(geometry.norms(corners[:, 0] - point) <= (1 + tolerance) * sizes)
        reference, distances = _project(point[None], corners[cells])
        distances[distances > tolerance * sizes[cells]] = np.inf
        least = extremes(self._mesh.comm, distances)[0]
        is_nearest = np.isfinite(distances) & (distances <= least + 1e-7 * sizes[cells])
        return cells[is_nearest], reference[is_nearest]


def _project(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reference coordinates of a close point in each cell, and the distance to it."""
    edges, offset = corners[:, 1:] - corners[:, :1], points - corners[:, 0]
    reference = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offset[..., None])
    weights = barycentric(reference[..., 0]).clip(min=0)
    inside = (weights / weights.sum(axis=1, keepdims=True))[:, 1:]
    return inside, geometry.norms(offset - np.einsum("ck,ckx->cx", inside, edges))
