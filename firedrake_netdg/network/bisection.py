"""Conforming bisection of triangles and tetrahedra.

Each simplex is split at its longest marked edge, again and again. As all go by one order of the
edges, a face is split alike from all of its cells, however many they are.
"""

import numpy as np

from . import geometry
from .topology import FACET_CORNERS


def _pairs(corners: int) -> np.ndarray:
    return np.column_stack(np.triu_indices(corners, 1))


class Bisection:
    """One round of it.

    Attributes
    ----------
    edges, lengths, cell_edges
        The sorted ends of each edge, its length, and the edges of each cell.
    priority
        For each edge its rank by length if it is to be halved, and else -1.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._count, self._corners = len(points), cells.shape[1]
        self._keys, inverse = np.unique(self._key(cells), return_inverse=True)
        self.cell_edges = inverse.reshape(len(cells), -1)
        self.edges = np.column_stack(np.divmod(self._keys, self._count))
        self.lengths = geometry.measures(points[self.edges])
        self._rank = np.argsort(np.argsort(self.lengths, kind="stable"))
        self.priority = np.full(len(self.edges), -1)

    def _key(self, simplices: np.ndarray) -> np.ndarray:
        first, second = (simplices[:, ends] for ends in _pairs(simplices.shape[1]).T)
        return np.minimum(first, second).astype(np.int64) * self._count + np.maximum(first, second)

    def edges_of(self, simplices: np.ndarray) -> np.ndarray:
        """Of cells, or of faces or edges of them."""
        return np.searchsorted(self._keys, self._key(simplices))

    def longest(self, edges: np.ndarray) -> np.ndarray:
        """In each row."""
        return edges[np.arange(len(edges)), self._rank[edges].argmax(axis=1)]

    def mark(self, edges: np.ndarray) -> None:
        """These, and the longest edge of each cell and face that has one. That keeps shapes."""
        groups = [self.cell_edges]
        if self._corners == 4:
            on_face = [np.isin(_pairs(4), face).all(axis=1) for face in FACET_CORNERS[4]]
            groups += [self.cell_edges[:, mask] for mask in on_face]
        sources = np.concatenate([group.ravel() for group in groups])
        targets = np.concatenate([np.repeat(self.longest(g), g.shape[1]) for g in groups])
        marked = self.priority >= 0
        while not marked[edges].all():
            marked[edges] = True
            edges = targets[marked[sources]]
        self.priority = np.where(marked, self._rank, -1)

    @property
    def halved(self) -> np.ndarray:
        """The two ends of each new point's edge."""
        return self.edges[self.priority >= 0]

    def split(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The children of cells or of their faces, in the order of their parents, and those."""
        pairs, parent = _pairs(simplices.shape[1]), np.arange(len(simplices))
        middles = self._count + np.cumsum(self.priority >= 0) - 1
        priority = np.append(self.priority, -1)  # for the edges that splitting makes
        edges, done = self.edges_of(simplices), [(simplices[:0], parent[:0])]
        while len(simplices):
            first = priority[edges].argmax(axis=1)
            edge = edges[np.arange(len(edges)), first]
            is_whole = priority[edge] < 0
            done.append((simplices[is_whole], parent[is_whole]))
            twice = np.repeat(np.flatnonzero(~is_whole), 2)
            simplices, edges, parent = simplices[twice], edges[twice], parent[twice]
            moved = pairs[first[~is_whole], ::-1].ravel()
            simplices[np.arange(len(twice)), moved] = middles[edge[twice]]
            edges[(pairs == moved[:, None, None]).any(axis=2)] = -1
        children, parent = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(parent, kind="stable")
        return children[order], parent[order]
