"""Polygons that meet only within a tolerance: making them meet exactly, or finding them.

Gmsh's own tolerance joins such edges in part, or never returns. Exact contacts it meshes well.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from ..geometry import norms
from ..topology import join, ragged_range

#: A corner may move by this many times the tolerance, where its edge reaches far past a plane.
LEVER = 10

#: A unit normal, and its product with any point of the plane.
Plane = tuple[np.ndarray, float]


@dataclass(frozen=True)
class Contact:
    """An edge of one polygon that runs along another, at a distance of up to `gap`."""

    polygon: int
    corners: tuple[int, int]
    other: int
    gap: float


def _axes(corners: np.ndarray) -> np.ndarray:
    """Two directions in the best plane, and its normal."""
    return np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)[2]


def find_contacts(polygons: list[np.ndarray], reach: float) -> Iterator[Contact]:
    centres = np.array([corners.mean(axis=0) for corners in polygons])
    axes = np.array([_axes(corners) for corners in polygons])
    sizes = np.array([len(corners) for corners in polygons])
    owner, start = ragged_range(sizes)
    end, first = (start + 1) % sizes[owner], (np.cumsum(sizes) - sizes)[owner]
    edges = np.concatenate(polygons)[np.column_stack([first + start, first + end])]
    low, high = (np.array([f(corners, axis=0) for corners in polygons]) for f in (np.min, np.max))
    tree = shapely.STRtree(shapely.box(*(low - reach).T[:2], *(high + reach).T[:2]))
    edge, other = tree.query(shapely.box(*edges.min(axis=1).T[:2], *edges.max(axis=1).T[:2]))
    heights = np.einsum("pex,px->pe", edges[edge] - centres[other, None], axes[other, 2])
    near = (np.abs(heights).max(axis=1) <= LEVER * reach) & (owner[edge] != other)
    for e, k, height in zip(edge[near], other[near], heights[near], strict=True):
        outline = shapely.Polygon((polygons[k] - centres[k]) @ axes[k, :2].T)
        line = shapely.LineString((edges[e] - centres[k]) @ axes[k, :2].T)
        over = shapely.intersection(line, shapely.buffer(outline, reach, quad_segs=1))
        if over.length > 4 * reach:
            ends = shapely.points(shapely.get_coordinates(over))
            along = shapely.line_locate_point(line, ends, normalized=True)
            gap = np.abs(np.interp(along, [0, 1], height)).max()
            if gap <= reach:
                beside = shapely.distance(line, outline)
                corners = int(start[e]), int(end[e])
                yield Contact(int(owner[e]), corners, int(k), float(np.hypot(gap, beside)))


def snapped(polygons: list[np.ndarray], box: np.ndarray, reach: float) -> list[np.ndarray]:
    """Move corners, each within its polygon's plane, onto what they nearly touch."""
    contacts = list(find_contacts(polygons, reach))
    planes = _shared_planes(polygons, contacts, reach)
    touched: dict[tuple[int, int], list[int]] = defaultdict(list)
    for contact in contacts:
        for corner in contact.corners:
            touched[contact.polygon, corner].append(contact.other)
    moved = [corners.copy() for corners in polygons]
    # Rims move in the first pass, and corners settle on them in the next.
    for attempt in range(4):
        for index, corners in enumerate(polygons):
            sides = np.abs(corners[:, None] - box) <= reach
            sides &= np.roll(sides, 1, axis=0) | np.roll(sides, -1, axis=0)  # whole edges only
            for corner, point in enumerate(corners):
                others = touched.get((index, corner), [])
                wanted = [planes[index], *(planes[other] for other in others)]
                for other in others if attempt else ():
                    wanted += _rims(moved[other], planes[other][0], moved[index][corner], reach)
                wanted += [(np.eye(3)[x], box[end, x]) for end, x in np.argwhere(sides[corner])]
                if others or not attempt:
                    moved[index][corner] = _nearest_on(point, wanted, LEVER * reach)
    return moved


def _shared_planes(
    polygons: list[np.ndarray], contacts: list[Contact], reach: float
) -> list[Plane]:
    """Each polygon's plane. Those that touch and lie in one plane get exactly the same."""

    def fit(corners: np.ndarray) -> Plane:
        normal = _axes(corners)[2]
        return normal, float(corners.mean(axis=0) @ normal)

    def are_coplanar(pair: tuple[int, int]) -> bool:
        corners = np.concatenate([polygons[index] for index in pair])
        normal, level = fit(corners)
        return bool(np.abs(corners @ normal - level).max() <= reach / 2)

    pairs = list(filter(are_coplanar, {(c.polygon, c.other) for c in contacts}))
    groups = join(len(polygons), *np.array(pairs, dtype=int).reshape(-1, 2).T)
    members = defaultdict(list)
    for group, corners in zip(groups, polygons, strict=True):
        members[group].append(corners)
    planes = {group: fit(np.concatenate(parts)) for group, parts in members.items()}
    return [planes[group] for group in groups]


def _rims(polygon: np.ndarray, normal: np.ndarray, point: np.ndarray, reach: float) -> list[Plane]:
    """The planes upright on those of a polygon's edges that a point is within reach of."""
    along = np.roll(polygon, -1, axis=0) - polygon
    fraction = np.einsum("ex,ex->e", point - polygon, along) / norms(along) ** 2
    near = norms(polygon + fraction.clip(0, 1)[:, None] * along - point) <= reach
    outward = np.cross(along[near], normal) / norms(along[near])[:, None]
    return list(zip(outward, np.einsum("ex,ex->e", outward, polygon[near]), strict=True))


def _nearest_on(point: np.ndarray, planes: list[Plane], limit: float) -> np.ndarray:
    """Satisfy the planes in turn, as far as the directions that are still free allow."""
    free, result = np.eye(3), point
    for index, (normal, level) in enumerate(planes):
        direction = free @ normal
        if (weight := direction @ direction) > 1e-4:
            proposal = result + direction * (level - result @ normal) / weight
            if not index or norms(proposal - point) <= limit:
                result, free = proposal, free - np.outer(direction, direction) / weight
    return result
