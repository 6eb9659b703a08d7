"""Checks and measures of single polygons and traces, each an array of corners."""

from collections.abc import Hashable

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ...errors import NetworkError, listing, printable, warn
from ..geometry import norms

#: A polygon may leave its plane by this fraction of its diameter.
MOST_WARP = 0.02


def _refuse(name: Hashable, cause: str) -> NetworkError:
    return NetworkError(f"Fracture {printable(name)} {cause}. Correct or remove it.")


def checked(shape: ArrayLike, dimension: int, name: Hashable) -> np.ndarray:
    expected = "two or more points (x, y)" if dimension == 1 else "three or more corners (x, y, z)"
    try:
        corners = np.array(shape, dtype=float)
    except (TypeError, ValueError):
        raise _refuse(name, f"needs {expected} as numbers") from None
    if dimension == 1 and corners.shape == (4,):
        corners = corners.reshape(2, 2)
    if corners.shape[1:] != (dimension + 1,) or len(corners) <= dimension:
        raise _refuse(name, f"needs {expected}, but has the shape {corners.shape}")
    if not (np.abs(corners) < 1e50).all():
        raise _refuse(name, "has NaN or infinite coordinates")
    return corners


def checked_box(box: ArrayLike | None, corners: np.ndarray) -> np.ndarray:
    if box is None:
        return np.array([corners.min(axis=0), corners.max(axis=0)])
    limits = np.array(box, dtype=float).ravel()
    low, high = np.array_split(limits, 2)
    if len(limits) != 2 * corners.shape[1] or not ((low < high) & (high - low < 1e50)).all():
        raise NetworkError(
            f"The box {limits.tolist()} must be its lowest corner and then its highest, "
            f"with {corners.shape[1]} coordinates each."
        )
    return np.array([low, high])


def cleaned(
    polygons: list[np.ndarray], names: np.ndarray, box: np.ndarray, reach: float, noise: float
) -> list[np.ndarray]:
    """The polygons without repeated corners. Those warped by over `reach` are flattened."""
    result, moves = [], np.zeros(len(polygons))
    for index, (corners, name) in enumerate(zip(polygons, names, strict=True)):
        corners = corners[norms(corners - np.roll(corners, 1, axis=0)) > noise]
        if len(corners) < 3:
            raise _refuse(name, "has no size")
        flat = _flattened(corners, name, box, reach, noise)
        moves[index] = norms(flat - corners).max()
        result.append(flat if moves[index] > reach else corners)
    if (warped := moves > reach).any():
        warn(
            f"Fracture {listing(names[warped])} is not planar, so corners were moved by up to "
            f"{moves.max():.2g}. Raise the tolerance if that opens a gap to another fracture."
        )
    return result


def _flattened(
    corners: np.ndarray, name: Hashable, box: np.ndarray, reach: float, noise: float
) -> np.ndarray:
    centred = corners - corners.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False)[2]
    local = centred @ axes.T
    if np.abs(local[:, 2]).max() > max(MOST_WARP * 2 * norms(centred).max(), reach):
        raise _refuse(
            name, f"is not planar: a corner is {np.abs(local[:, 2]).max():.3g} off its plane"
        )
    if _crosses_itself(local[:, :2]):
        raise _refuse(name, "crosses itself; its corners must go round it in order")
    if _area(corners) <= noise * perimeter(corners):
        raise _refuse(name, "has no area")
    # A corner on a side of the box moves within that side, so that it keeps its tag.
    direction = np.where((np.abs(corners[:, None] - box) <= reach).any(axis=1), 0, axes[2])
    direction[norms(direction) < 0.1] = axes[2]
    return corners - (local[:, 2] / (direction @ axes[2]))[:, None] * direction


def _crosses_itself(corners: np.ndarray) -> bool:
    """Edges that only touch, as those of a keyhole do, are no crossing."""
    edges = shapely.linestrings(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
    is_a_line = np.ptp(corners[:, 1]) <= 1e-12 * np.ptp(corners[:, 0])
    return not is_a_line and bool(shapely.STRtree(edges).query(edges, "crosses").size)


def _area(corners: np.ndarray) -> float:
    spokes = corners - corners[:1]
    return float(norms(np.cross(spokes, np.roll(spokes, -1, axis=0)).sum(axis=0)) / 2)


def perimeter(corners: np.ndarray) -> float:
    return float(norms(corners - np.roll(corners, 1, axis=0)).sum())


def sticks_out(corners: np.ndarray, box: np.ndarray, reach: float) -> bool:
    return bool(((corners < box[0] - reach) | (corners > box[1] + reach)).any())


def clipped_area(corners: np.ndarray, box: np.ndarray, sticks_out: bool) -> float:
    """The area inside the box, by Sutherland-Hodgman clipping and so without Gmsh."""
    margin = 1e-12 * float(norms(box[1] - box[0]))  # keeps a shape that lies in a side
    for end, axis in np.ndindex(box.shape) if sticks_out else ():
        depth = (corners[:, axis] - box[end, axis]) * (1 - 2 * end) + margin
        following, next_depth = np.roll(corners, -1, axis=0), np.roll(depth, -1)
        crosses = (depth >= 0) != (next_depth >= 0)
        fraction = depth / np.where(crosses, depth - next_depth, 1)
        both = np.stack([corners, corners + fraction[:, None] * (following - corners)], axis=1)
        corners = both[np.column_stack([depth >= 0, crosses])]
    return _area(corners)
