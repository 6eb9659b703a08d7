"""Finding the cell of a bulk that a point lies in, without communication."""

import numpy as np

from . import geometry
from .topology import Topology

#: A point that is outside a cell by this fraction of it still counts as inside.
SLACK = 1e-7
MOST_STEPS = 50


class Finder:
    """Walks from a cell at the nearest vertex towards the point, and searches if that fails."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, topology: Topology) -> None:
        self._points, self._cells, self._topology = points, cells, topology
        index = np.arange(len(cells))
        cell_at = np.full(len(points), -1)
        cell_at[cells] = index[:, None]
        used = cell_at >= 0
        self._tree, self._starts = geometry.kd_tree(points[used]), cell_at[used]
        self._low, self._high = points[used].min(axis=0), points[used].max(axis=0)
        # Less one cell of an inner facet, this leaves the other.
        self._sums = np.bincount(topology.cell_facets.ravel(), np.repeat(index, cells.shape[1]))

    def weights(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Barycentric coordinates."""
        corners = self._points.take(self._cells.take(cells, axis=0).T, axis=0)
        edges, offset = corners[1:] - corners[0], x - corners[0]
        # Cramer's rule, which for such small matrices is several times faster than LAPACK.
        if len(edges) == 3:
            normals = [np.cross(edges[k - 2], edges[k - 1]) for k in range(3)]
        else:
            normals = [edges[1, :, ::-1] * [1, -1], edges[0, :, ::-1] * [-1, 1]]
        volumes = np.einsum("px,px->p", normals[0], edges[0])
        rest = np.column_stack([np.einsum("px,px->p", n, offset) / volumes for n in normals])
        return np.column_stack([1 - rest.sum(axis=1), rest])

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, or -1, and its barycentric coordinates there."""
        found, weights = np.full(len(x), -1), np.zeros((len(x), self._cells.shape[1]))
        margin = SLACK * (self._high - self._low)
        boxed = ((x >= self._low - margin) & (x <= self._high + margin)).all(axis=1)
        walking = np.flatnonzero(boxed)
        cells = self._starts[self._tree.query(x[walking])[1]]
        for _ in range(MOST_STEPS):
            here = self.weights(x[walking], cells)
            inside = here.min(axis=1) >= -SLACK
            found[walking[inside]], weights[walking[inside]] = cells[inside], here[inside]
            facets = self._topology.cell_facets[cells]
            here[self._topology.valence[facets] == 1] = 0
            goes_on = ~inside & (here.min(axis=1) < -SLACK)
            if not goes_on.any():
                break
            crossed = facets[np.arange(len(cells)), here.argmin(axis=1)]
            walking, cells = walking[goes_on], (self._sums[crossed] - cells)[goes_on].astype(int)
        if (lost := np.flatnonzero(boxed & (found < 0))).size:  # behind a cut or a bend, or outside
            corners = self._points[self._cells]
            centres = corners.mean(axis=1)
            reach = 1.001 * geometry.norms(corners - centres[:, None]).max(axis=1)
            for some in np.array_split(lost, len(lost) // 10_000 + 1):
                point, cells = geometry.pairs_within(x[some], centres, reach)
                here = self.weights(x[some[point]], cells)
                inside = here.min(axis=1) >= -SLACK
                found[some[point[inside]]], weights[some[point[inside]]] = (
                    cells[inside],
                    here[inside],
                )
        return found, weights
