"""Checks on the polygons and traces that users give."""

from collections.abc import Hashable

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ..errors import NetworkError, listing, printable, warn
from ..network.geometry import norms
from .polygons import Polygons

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
    try:
        limits = np.array(box, dtype=float).ravel()
    except (TypeError, ValueError):
        raise NetworkError(f"The box {printable(box)} must be two corners, as numbers.") from None
    low, high = np.array_split(limits, 2)
    if len(limits) != 2 * corners.shape[1] or not ((low < high) & (high - low < 1e50)).all():
        raise NetworkError(
            f"The box {limits.tolist()} must be its lowest corner and then its highest, "
            f"with {corners.shape[1]} coordinates each."
        )
    return np.array([low, high])


def cleaned(
    polygons: Polygons, names: np.ndarray, box: np.ndarray, reach: float, noise: float
) -> Polygons:
    """Remove repeated corners, and refuse polygons that cannot be meshed.

    A polygon whose corners must move by more than `reach` to lie in one plane is flattened, with a
    warning.
    """

    def require(holds: np.ndarray, cause: str) -> None:
        if not holds.all():
            raise _refuse(listing(names[~holds]), cause)

    distinct = norms(polygons.corners[polygons.following] - polygons.corners) > noise
    polygons = Polygons(polygons.corners[distinct], polygons.sums(distinct).astype(int))
    require(polygons.sizes >= 3, "has no size")
    local, owner = polygons.local, polygons.owner
    warps = polygons.largest(np.abs(local[:, 2]))
    is_flat = warps <= np.maximum(MOST_WARP * 2 * polygons.radii, reach)
    require(is_flat, f"is not planar: a corner is {warps[is_flat.argmin()]:.3g} off its plane")
    is_simple = shapely.is_simple(shapely.linearrings(local[:, :2], indices=owner))
    for index in np.flatnonzero(~is_simple):
        is_simple[index] = not _crosses_itself(local[owner == index, :2])
    require(is_simple, "crosses itself; its corners must go round it in order")
    require(polygons.areas > noise * polygons.perimeters, "has no area")

    # A corner on a side of the box moves within that side, so that it keeps its tag.
    normals = polygons.normals[owner]
    direction = np.where((np.abs(polygons.corners[:, None] - box) <= reach).any(1), 0, normals)
    direction = np.where(norms(direction)[:, None] < 0.1, normals, direction)
    moves = (local[:, 2] / np.einsum("cx,cx->c", direction, normals))[:, None] * direction
    if (warped := polygons.largest(norms(moves)) > reach).any():
        warn(
            f"Fracture {listing(names[warped])} is not planar, so corners were moved by up to "
            f"{norms(moves).max():.2g}. That may open gaps to other fractures. To close them, "
            f"take a tolerance of {3 * norms(moves).max() / norms(box[1] - box[0]):.1g}."
        )
    return Polygons(polygons.corners - moves * warped[owner, None], polygons.sizes, polygons.axes)


def _crosses_itself(corners: np.ndarray) -> bool:
    """Edges that only touch, as those of a keyhole do, are no crossing."""
    edges = shapely.linestrings(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
    is_a_line = np.ptp(corners[:, 1]) <= 1e-12 * np.ptp(corners[:, 0])
    return not is_a_line and bool(shapely.STRtree(edges).query(edges, "crosses").size)
