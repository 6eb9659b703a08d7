"""Find polygons that meet only within a tolerance, and make them meet exactly.

A contact is an edge that stays within the tolerance of another polygon's plane while it runs over
that polygon. To close the contacts, polygons that touch at a shallow angle first get one common
plane, if they are flat together. Then each corner is projected in turn onto its own plane, the
planes and rims that it touches, and the sides of the box. Each projection uses only the directions
that the earlier ones left free.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import shapely

from ..network.geometry import norms
from ..network.topology import join
from .arrays import batches
from .polygons import Polygons

#: Where the sine of their angle is below this, rounding shifts the line in which two planes meet
#: by many times the tolerance. An edge that runs along the other polygon then says where they meet.
SHALLOW = 0.25
#: A corner may move by this many times the tolerance, where its edge reaches far past a plane.
LEVER = 10

#: A unit normal, and its product with any point of the plane.
Plane = tuple[np.ndarray, float]


class Contacts(NamedTuple):
    """Edges, by their first corner, that run along another polygon at a distance up to `gaps`."""

    corners: np.ndarray
    others: np.ndarray
    gaps: np.ndarray
    lengths: np.ndarray

    def pairs(self, polygons: Polygons) -> np.ndarray:
        """Return each edge's own polygon, and the polygon that it runs along."""
        return np.column_stack([polygons.owner[self.corners], self.others])


def find_contacts(polygons: Polygons, pairs: np.ndarray, reach: float) -> Contacts:
    """Find the edges that run along the other polygon of their pair, within `reach` of it."""
    found = [_level_edges(polygons, some, reach) for some in batches(pairs)]
    corner, other, heights, flat = map(np.concatenate, zip(*found, strict=True))
    distinct, which = np.unique(other, return_inverse=True)
    place, rim = polygons.corners_of(distinct)
    outlines = shapely.polygons(shapely.linearrings(polygons.local[rim, :2], indices=place))
    lines = shapely.linestrings(flat)
    over = shapely.intersection(lines, shapely.buffer(outlines, reach, quad_segs=1)[which])
    ends, row = shapely.get_coordinates(over, return_index=True)
    fractions = norms(ends - flat[row, 0]) / shapely.length(lines)[row].clip(min=1e-300)
    gaps = np.zeros(len(lines))
    np.maximum.at(gaps, row, np.abs(heights[row, 0] + fractions * np.diff(heights)[row, 0]))
    kept = (shapely.length(over) > 4 * reach) & (gaps <= reach)
    gaps = np.hypot(gaps[kept], shapely.distance(lines[kept], outlines[which[kept]]))
    return Contacts(corner[kept], other[kept], gaps, shapely.length(over[kept]))


def _level_edges(polygons: Polygons, pairs: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """Select the edges that lie near the plane of the other polygon of their pair.

    Returns each edge's first corner, the other polygon, the heights of the edge's ends above that
    polygon's plane, and their coordinates within it.
    """
    member, corner = polygons.corners_of(pairs.ravel())
    other = pairs[:, ::-1].ravel()[member]
    near = np.abs(polygons.heights(corner, other)) <= LEVER * reach
    corner, other = corner[near], other[near]
    offsets = polygons.edges[corner] - polygons.centres[other, None]
    local = np.einsum("pij,pej->pei", polygons.axes[other], offsets)
    heights, flat = local[:, :, 2], local[:, :, :2]
    low, high = np.sort(heights, axis=1).T
    within = (high.clip(max=reach) - low.clip(min=-reach) + 1e-9 * reach) / (
        high - low + 1e-9 * reach
    )
    lengths = norms(flat[:, 1] - flat[:, 0])
    kept = (np.abs(heights[:, 1]) <= LEVER * reach) & (within * lengths > 4 * reach)
    kept &= norms(flat.mean(axis=1)) <= polygons.radii[other] + lengths / 2 + reach
    return corner[kept], other[kept], heights[kept], flat[kept]


def snapped(polygons: Polygons, contacts: Contacts, box: np.ndarray, reach: float) -> Polygons:
    """Move corners, each within its polygon's plane, onto what they nearly touch."""
    owner, following = polygons.owner, polygons.following
    pairs = contacts.pairs(polygons)
    is_shallow = polygons.sines(pairs) < SHALLOW
    normals, levels = _shared_planes(polygons, pairs[is_shallow], reach)
    heights = np.einsum("cx,cx->c", polygons.corners, normals[owner]) - levels[owner]
    moved = Polygons(polygons.corners - heights[:, None] * normals[owner], polygons.sizes)
    near = np.abs(polygons.corners[:, None] - box) <= reach
    sides = near & near[following]  # whole edges only
    sides[following] |= sides.copy()
    touched: dict[int, list[int]] = defaultdict(list)
    for corner, other in zip(contacts.corners, contacts.others, strict=True):
        touched[corner].append(other)
        touched[following[corner]].append(other)
    # Rims move in the first pass, and corners settle on them in the next.
    for attempt in range(4):
        on_sides = () if attempt else np.flatnonzero(sides.any(axis=(1, 2)))
        for corner in sorted({*touched, *on_sides}):
            others = touched.get(corner, [])
            # To reach a plane at a shallow angle, a corner would slide far from its place.
            own = owner[corner]
            steep = [k for k in others if (normals[k] @ normals[own]) ** 2 <= 1 - SHALLOW**2]
            wanted = [(normals[each], levels[each]) for each in (own, *steep)]
            for other in others if attempt else ():
                wanted += _rims(moved[other], normals[other], moved.corners[corner], reach)
            wanted += [(np.eye(3)[x], box[end, x]) for end, x in np.argwhere(sides[corner])]
            moved.corners[corner] = _nearest_on(polygons.corners[corner], wanted, LEVER * reach)
    return moved


def _shared_planes(
    polygons: Polygons, pairs: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each polygon's normal and level. A group that `pairs` join gets one plane, if it is flat.

    Pairs are not judged singly, as many slight kinks add up to a bend.
    """
    normals, centres = polygons.normals, polygons.centres
    if len(pairs):
        groups = join(len(polygons), *pairs.T)
        order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups, polygons.sizes)
        joined = Polygons(polygons.take(order).corners, sizes.astype(int))
        is_flat = (joined.largest(np.abs(joined.local[:, 2])) <= reach / 2)[groups, None]
        normals = np.where(is_flat, joined.normals[groups], normals)
        centres = np.where(is_flat, joined.centres[groups], centres)
    return normals, np.einsum("px,px->p", centres, normals)


def _rims(polygon: np.ndarray, normal: np.ndarray, point: np.ndarray, reach: float) -> list[Plane]:
    """The planes upright on those of a polygon's edges that a point is within reach of."""
    along = np.roll(polygon, -1, axis=0) - polygon
    fraction = np.einsum("ex,ex->e", point - polygon, along) / norms(along) ** 2
    near = norms(polygon + fraction.clip(0, 1)[:, None] * along - point) <= reach
    outward = np.cross(along[near], normal) / norms(along[near])[:, None]
    return list(zip(outward, np.einsum("ex,ex->e", outward, polygon[near]), strict=True))


def _nearest_on(point: np.ndarray, planes: list[Plane], limit: float) -> np.ndarray:
    """Project a point onto each plane in turn, without leaving the earlier planes.

    After the first, a plane is skipped if it would take the point further than `limit`.
    """
    free, result = np.eye(3), point
    for index, (normal, level) in enumerate(planes):
        direction = free @ normal
        if (weight := direction @ direction) > 1e-4:
            proposal = result + direction * (level - result @ normal) / weight
            if not index or norms(proposal - point) <= limit:
                result, free = proposal, free - np.outer(direction, direction) / weight
    return result
