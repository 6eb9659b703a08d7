"""Approximate discs and ellipses by polygons.

The corners lie at equal steps of the parametric angle. An inscribed polygon of n corners has
sin(2π/n) / (2π/n) of the ellipse's area, so by default both axes are stretched to make up for that.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, listing
from ..network.geometry import norms, perpendicular
from ..network.topology import ragged_range

#: Unless their number is given, a polygon has this many corners, and the area of its ellipse.
USUAL_CORNERS = 16


def ellipse_polygons(
    centres: ArrayLike,
    radii: ArrayLike,
    normals: ArrayLike,
    major_axes: ArrayLike | None,
    corners: ArrayLike | None,
) -> list[np.ndarray]:
    """Return the corners of each ellipse's polygon.

    If `corners` gives their number, they lie on the ellipse. If it is None or NaN, the polygon has
    the ellipse's area.
    """
    try:
        middle = np.array(centres, dtype=float).reshape(-1, 3)
        normal = np.broadcast_to(np.array(normals, dtype=float), middle.shape)
        sizes = np.array(radii, dtype=float)
        sizes = np.broadcast_to(sizes if sizes.ndim > 1 else sizes.reshape(-1, 1), (len(middle), 2))
        counts = np.broadcast_to(np.array(corners, dtype=float), len(middle))
        along = np.broadcast_to(np.array(0 if major_axes is None else major_axes), middle.shape)
    except (TypeError, ValueError):
        raise NetworkError(
            "n ellipses need centres, normals and major_axes of the shape (n, 3), and radii of "
            "the shape (n,) or (n, 2). corners is a number."
        ) from None
    _require((sizes > 0).all(axis=1) & (norms(normal) > 0), "positive radii and a normal")
    is_usual, counts = np.isnan(counts), np.nan_to_num(counts, nan=USUAL_CORNERS)
    _require((counts >= 3) & (counts <= 1000) & (counts % 1 == 0), "from 3 to 1,000 corners")
    normal = normal / norms(normal)[:, None]
    if major_axes is None:
        _require(sizes[:, 0] == sizes[:, 1], "major_axes, as its two radii differ")
        along = perpendicular(normal)
    across = np.cross(normal, along)
    _require(norms(across) > 1e-6 * norms(along), "a major axis that is not along its normal")
    across /= norms(across)[:, None]
    axes = np.stack([np.cross(across, normal), across], axis=1) * sizes[:, :, None]
    axes[is_usual] /= np.sqrt(np.sinc(2 / USUAL_CORNERS))
    owner, step = ragged_range(counts.astype(int))
    angles = 2 * np.pi * step / counts[owner]
    rims = np.einsum("ic,cix->cx", [np.cos(angles), np.sin(angles)], axes[owner])
    return np.split(middle[owner] + rims, np.flatnonzero(step == 0)[1:])


def _require(holds: np.ndarray, what: str) -> None:
    if not holds.all():
        raise NetworkError(f"Ellipse {listing(np.flatnonzero(~holds))} needs {what}.")
