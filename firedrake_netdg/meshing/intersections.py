"""Find where pairs of polygons meet: in segments, in points, or in one plane.

Each polygon's edges cross the other's plane at points on the line in which the two planes meet.
These crossings are sorted along the line, and a running sum of their signs tells where the line is
inside each polygon. The intersection is where it is inside both, so polygons need not be convex. At
a shallow angle that line is ill-conditioned, and an edge that runs along the other polygon, a seam,
takes its place.
"""

from typing import NamedTuple

import numpy as np

from ..errors import NetworkError
from ..network.geometry import norms
from .arrays import batches
from .contacts import LEVER, SHALLOW, find_contacts
from .polygons import Polygons

#: Each takes tens of triangles, so that more than this many would not fit into memory.
MOST_INTERSECTIONS = 5_000_000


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


def intersect(polygons: Polygons, noise: float, reach: float) -> Intersections:
    """A corner within `noise` of a plane lies in it. Seams are closed within `reach`."""
    pairs = polygons.neighbours(max(noise, reach))
    found = [_intersect(polygons, some, noise, max(noise, reach)) for some in batches(pairs)]
    return Intersections(*map(np.concatenate, zip(*found, strict=True)))


def require_few_intersections(estimate: float) -> None:
    if estimate > MOST_INTERSECTIONS:
        raise NetworkError(
            f"The fractures would have about {estimate:.0e} intersections, and the limit is "
            f"{MOST_INTERSECTIONS:,}. Check the units, or take fewer or smaller fractures."
        )


def estimated_intersections(polygons: Polygons, box: np.ndarray, noise: float) -> float:
    """Estimate the number of intersections in the box from a random sample of all pairs.

    The result is 0 if there are too few pairs to matter, or too few hits to tell.
    """
    if (total := len(polygons) * (len(polygons) - 1) / 2) < MOST_INTERSECTIONS:
        return 0.0
    pairs = np.sort(np.random.default_rng(0).integers(len(polygons), size=(20_000, 2)))
    pairs = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
    ends = _intersect(polygons, pairs, noise, noise).ends.clip(*box)
    is_inside = ((ends.mean(axis=1) > box[0]) & (ends.mean(axis=1) < box[1])).all(axis=1)
    hits = (is_inside & (norms(ends[:, 1] - ends[:, 0]) > noise)).sum()
    return total * hits / len(pairs) * (hits >= 10)


def _seams(polygons: Polygons, pairs: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """The pairs in which an edge runs along the other polygon, and the longest such edge of each.

    Also the corners of all such edges, each as `pair * number of corners + corner`.
    """
    found, weights = find_contacts(polygons, pairs, reach), [len(polygons), 1]
    touching = np.sort(found.pairs(polygons))
    pair = np.searchsorted(pairs @ weights, touching @ weights)
    ends = np.stack([found.corners, polygons.following[found.corners]])
    # Of two edges that run along each other, the longer has the more certain direction.
    order = np.argsort(-found.lengths - 0.01 * norms(np.subtract(*polygons.corners[ends])))
    joined, first = np.unique(pair[order], return_index=True)
    return joined, found.corners[order[first]], pair * len(polygons.corners) + ends


def _sides(
    polygons: Polygons, pairs: np.ndarray, noise: float, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the line in which each pair meets, and the side of it on which each corner lies.

    Returns a signed height for each corner, each line's direction, and which pairs are coplanar.
    """
    member, corner = polygons.corners_of(pairs.ravel())
    pair, sines, line = member // 2, polygons.sines(pairs), np.cross(*polygons.normals[pairs.T])

    def throughout(holds: np.ndarray) -> np.ndarray:
        return np.bincount(member, ~holds, pairs.size).reshape(-1, 2) == 0

    heights = polygons.heights(corner, pairs[:, ::-1].ravel()[member])
    is_level = throughout(np.abs(heights) <= noise).any(axis=1)
    # At a shallow angle, a corner may be near the other plane and yet far from the line.
    heights[np.abs(heights) <= noise * np.where(sines < SHALLOW, sines.clip(0.01), 1)[pair]] = 0
    is_coplanar = np.logical_or(*throughout(heights == 0).T)

    shallow = np.flatnonzero((sines < SHALLOW) & ~is_coplanar)
    joined, edge, on_seam = _seams(polygons, pairs[shallow], reach)
    joined, (start, end) = shallow[joined], polygons.edges[edge].swapaxes(0, 1)
    line[joined] = (end - start) / norms(end - start)[:, None]
    across = np.cross(line[joined], polygons.normals[polygons.owner[edge]])
    rows = np.flatnonzero(np.isin(pair, joined))
    seam = np.searchsorted(joined, pair[rows])
    beside = np.einsum("cx,cx->c", polygons.corners[corner[rows]] - start[seam], across[seam])
    keys = np.searchsorted(shallow, pair[rows]) * len(polygons.corners) + corner[rows]
    is_on = np.abs(beside) <= np.where(np.isin(keys, on_seam), LEVER * reach, noise)
    heights[rows] = np.where(is_on, 0, beside)
    abut = (throughout(heights >= 0) & throughout(heights <= 0)[:, ::-1]).any(axis=1)
    is_coplanar[joined] = (is_level & ~abut)[joined]
    return heights, line, is_coplanar


def _intersect(polygons: Polygons, pairs: np.ndarray, noise: float, reach: float) -> Intersections:
    """Intersect one batch of pairs, by a sweep along the line that each pair's planes share."""
    member, corner = polygons.corners_of(pairs.ravel())
    heights, line, is_coplanar = _sides(polygons, pairs, noise, reach)
    following = np.arange(len(corner)) + polygons.following[corner] - corner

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

    order = np.lexsort((np.einsum("px,px->p", points, line[pair]), pair))
    points, pair, side = points[order], pair[order], side[order]
    is_covered = (np.cumsum(step[order], axis=0) != 0).any(axis=2).all(axis=1)
    changes = np.diff(is_covered.astype(int), prepend=0)
    first, last = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0)
    touches = (np.diff(pair) == 0) & (np.diff(side) != 0) & ~is_covered[:-1]
    touches = np.flatnonzero(touches & (norms(np.diff(points, axis=0)) <= noise))
    ends = np.column_stack([np.r_[first, touches], np.r_[last, touches]])
    return Intersections(points[ends], pairs[pair[ends[:, 0]]], pairs[is_coplanar])
