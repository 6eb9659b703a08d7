"""Where pairs of polygons meet: in segments, in points, or in one plane."""

from typing import NamedTuple

import numpy as np

from ..network.geometry import norms
from .polygons import Polygons

#: Pairs at a time, which bounds the memory.
BATCH = 50_000


class Intersections(NamedTuple):
    """The ends of each segment, which coincide for a point, and its two polygons.

    `coplanar` are the pairs of neighbours that lie in one plane.
    """

    ends: np.ndarray
    pairs: np.ndarray
    coplanar: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return norms(self.ends[:, 1] - self.ends[:, 0])


def intersect(polygons: Polygons, noise: float) -> Intersections:
    """A corner within `noise` of a plane lies in it."""
    pairs = polygons.neighbours(noise)
    batches = np.array_split(pairs, len(pairs) // BATCH + 1)
    found = [_intersect(polygons, some, noise) for some in batches]
    return Intersections(*map(np.concatenate, zip(*found, strict=True)))


def _intersect(polygons: Polygons, pairs: np.ndarray, noise: float) -> Intersections:
    """Each polygon covers some stretches of the line in which the two planes meet."""
    member, corner = polygons.corners_of(pairs.ravel())
    heights = polygons.heights(corner, pairs[:, ::-1].ravel()[member])
    heights[np.abs(heights) <= noise] = 0
    following = np.arange(len(corner)) + polygons.following[corner] - corner
    lies_in = np.bincount(member, heights != 0, pairs.size).reshape(-1, 2) == 0
    is_coplanar = lies_in.any(axis=1)

    # Corners in the plane count once as above it and once as below, so that edges in it count.
    edges, steps = [], []
    for variant, above in enumerate([heights > 0, heights >= 0]):
        edges.append(np.flatnonzero((above != above[following]) & ~is_coplanar[member // 2]))
        step = np.zeros((len(edges[-1]), 2, 2), dtype=np.int32)
        step[np.arange(len(step)), member[edges[-1]] % 2, variant] = 2 * above[edges[-1]] - 1
        steps.append(step)
    edge, step = np.concatenate(edges), np.concatenate(steps)
    fraction = (heights[edge] / (heights[edge] - heights[following[edge]]))[:, None]
    start, end = (polygons.corners[corner[each]] for each in (edge, following[edge]))
    points, (pair, side) = (1 - fraction) * start + fraction * end, np.divmod(member[edge], 2)

    line = np.cross(*polygons.normals[pairs.T])
    order = np.lexsort((np.einsum("px,px->p", points, line[pair]), pair))
    points, pair, side = points[order], pair[order], side[order]
    is_covered = (np.cumsum(step[order], axis=0) != 0).any(axis=2).all(axis=1)
    changes = np.diff(is_covered.astype(int), prepend=0)
    first, last = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0)
    touches = (np.diff(pair) == 0) & (np.diff(side) != 0) & ~is_covered[:-1]
    touches = np.flatnonzero(touches & (norms(np.diff(points, axis=0)) <= noise))
    ends = np.column_stack([np.r_[first, touches], np.r_[last, touches]])
    return Intersections(points[ends], pairs[pair[ends[:, 0]]], pairs[is_coplanar])
