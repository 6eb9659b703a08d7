"""Which cells share which facets."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import NetworkError

#: The corners of each local facet, by corners per cell. Firedrake numbers them alike.
FACET_CORNERS = {
    2: np.array([[0], [1]]),
    3: np.array([[1, 2], [0, 2], [0, 1]]),
    4: np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]),
}


class Topology:
    """The facets of some cells: points of segments, edges of triangles, or faces.

    Attributes
    ----------
    facets : (F, d) array
        The sorted points of each facet.
    cell_facets : (C, d + 1) array
        The facets of each cell.
    valence : (F,) array
        The number of cells at each facet.
    """

    def __init__(self, cells: np.ndarray, num_points: int) -> None:
        self._num_points = num_points
        sides = cells[:, FACET_CORNERS[cells.shape[1]]].reshape(cells.size, -1)
        if sides.shape[1] == 3 and num_points >= 2**21:  # three numbers make one key of 63 bits
            raise NetworkError(f"{num_points:,} points are too many for tetrahedra. Refine less.")
        self._keys, inverse, self.valence = np.unique(
            self._key(sides), return_inverse=True, return_counts=True
        )
        self.cell_facets = inverse.reshape(cells.shape)
        digits = np.unravel_index(self._keys, (num_points,) * max(sides.shape[1], 2))
        self.facets = np.column_stack(digits[: sides.shape[1]])

    def _key(self, facets: np.ndarray) -> np.ndarray:
        first, last = facets[:, 0].astype(np.int64), facets[:, -1]
        low, high = np.minimum(first, last), np.maximum(first, last)
        if facets.shape[1] == 3:
            inner = facets[:, 1]
            low = np.minimum(low, inner) * self._num_points + inner.clip(low, high)
            high = np.maximum(high, inner)
        return low * self._num_points + high

    def find(self, facets: np.ndarray) -> np.ndarray:
        """The number of each facet, given by its points, or -1 if there is none."""
        keys = self._key(facets)
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    @cached_property
    def boundary(self) -> np.ndarray:
        """The facets that have one cell."""
        return np.flatnonzero(self.valence == 1)

    @cached_property
    def facet_cell(self) -> np.ndarray:
        """One cell of each facet."""
        cell = np.empty(len(self.facets), dtype=int)
        cell[self.cell_facets] = np.arange(len(self.cell_facets))[:, None]
        return cell

    @cached_property
    def components(self) -> np.ndarray:
        """The component of each cell. Triangles that share only a point are not joined."""
        pieces = self._pieces
        cells, sides = np.nonzero(self.valence[self.cell_facets] > 2)
        others = self.facet_cell[self.cell_facets[cells, sides]]
        return join(pieces.max() + 1, pieces[cells], pieces[others])[pieces]

    @cached_property
    def _pieces(self) -> np.ndarray:
        """The domains that the junctions alone make."""
        return self._groups(self.valence[self.cell_facets] == 2)

    def domains(self, labels: np.ndarray | None) -> np.ndarray:
        """The domain of each cell, numbered by label and then by first cell."""
        if labels is None:
            return self._pieces
        joins = self.valence[self.cell_facets] == 2
        rank = np.unique(labels, return_inverse=True)[1]
        groups = self._groups(joins & (rank[self.facet_cell[self.cell_facets]] == rank[:, None]))
        return np.unique(rank * len(groups) + groups, return_inverse=True)[1]

    def _groups(self, joins: np.ndarray) -> np.ndarray:
        others = self.facet_cell[self.cell_facets]
        joins = joins & (others != np.arange(len(others))[:, None])
        return join(len(joins), np.flatnonzero(joins) // joins.shape[1], others[joins])


def join(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The group of each of `count` items, when `first[k]` is joined to `second[k]`."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(int)


def corner_groups(
    cells: np.ndarray, topology: Topology, joins: np.ndarray | None = None
) -> np.ndarray:
    """The cells, with one point for each group of corners that facets connect, or those `joins`."""
    count = cells.shape[1]
    corner = count * np.arange(len(cells))[:, None, None] + FACET_CORNERS[count]
    corner = np.take_along_axis(corner, cells.ravel()[corner].argsort(axis=2), axis=2)
    first = np.empty((len(topology.facets), count - 1), dtype=int)
    first[topology.cell_facets] = corner
    joined = slice(None) if joins is None else joins[topology.cell_facets]
    groups = join(cells.size, corner[joined].ravel(), first[topology.cell_facets[joined]].ravel())
    return groups.reshape(cells.shape)


def ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, k) with 0 <= k < counts[i], as two arrays."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def repeated_cells(cells: np.ndarray) -> np.ndarray:
    """The cells that have the same points as an earlier one."""
    corners = np.sort(cells, axis=1)
    order = np.lexsort(corners.T)
    return np.sort(order[1:][(corners[order[1:]] == corners[order[:-1]]).all(axis=1)])
