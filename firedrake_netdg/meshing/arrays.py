"""Array operations that several steps of meshing share."""

import numpy as np

from ..network.topology import Topology

#: Pairs of polygons are handled this many at a time, which bounds the memory.
BATCH = 50_000


def batches(pairs: np.ndarray) -> list[np.ndarray]:
    """Split pairs into one or more batches of at most `BATCH`."""
    return np.array_split(pairs, len(pairs) // BATCH + 1)


def cross_2d(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the scalar cross product of each pair of vectors in the plane."""
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def first_in_each_group(groups: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the index of each group's item that comes first in `order`, sorted by group."""
    return order[np.unique(groups[order], return_index=True)[1]]


def is_junction(topology: Topology, owner: np.ndarray) -> np.ndarray:
    """Mark the facets that have more than two cells, or cells with different owners."""
    differs = owner[topology.facet_cell[topology.cell_facets]] != owner[:, None]
    marked = topology.valence > 2
    marked[topology.cell_facets[differs]] = True
    return marked
