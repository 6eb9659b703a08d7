"""Infer a tolerance from how coarsely the coordinates were rounded.

The rounding step is the value of the last digit that the coordinates use, with fixed decimals, with
fixed significant digits, or in single precision. Rounding opens gaps of up to two steps. That width
is the tolerance, unless it is so large beside the network that such gaps may be meant.
"""

import numpy as np

from .polygons import Polygons

#: The tolerance for exact coordinates, as a fraction of the box's diagonal.
EXACT = 1e-7


def rounding_step(coordinates: np.ndarray) -> float:
    """The value of the last digit, or 0 if the numbers do not look rounded.

    Rounded numbers mostly end in any digit. Those that someone chose, such as 0.5, 0.75 and
    one 0.501, do not, and are exact.
    """
    values = np.unique(np.abs(coordinates))
    values = values[values > 0]
    if len(values) < 4:
        return 0.0
    decades = np.floor(np.log10(values * (1 + 1e-14)))
    for exponents in (np.full(len(values), decades.max()), decades):  # decimals, then digits
        coarser = np.zeros(len(values), dtype=bool)
        for digits in range(1, 13):
            steps = 10.0 ** (exponents + 1 - digits)
            whole = np.abs(values - steps * np.rint(values / steps)) <= 1e-14 * values
            if whole.all():
                uses_digit = ~coarser & ((np.rint(values / steps) % 5 != 0) | (digits > 3))
                if uses_digit.sum() >= max(3, 0.4 * len(values)):
                    return float(steps.max())
                break
            coarser = whole
    single = values.clip(max=1e38).astype(np.float32)
    is_single = (single == values).all() and (single.view(np.int32) % 256 != 0).mean() > 0.5
    return float(np.spacing(single.max())) if is_single else 0.0


def widest_gap(shapes: list[np.ndarray]) -> float:
    """Return the widest gap that rounding can have opened.

    That is two steps, as a corner and its plane may each be off by one.
    """
    if all((np.ptp(shape, axis=0) == 0).any() for shape in shapes):
        return 0.0  # along the axes, rounding moves a tip and its target alike
    coordinates = np.concatenate(shapes)
    step = rounding_step(coordinates)
    if not step and all(len(np.unique(axis)) >= 20 for axis in coordinates.T):
        step = max(map(rounding_step, coordinates.T))  # eastings may have more than northings
    return 2 * step


def tolerance_for(shapes: list[np.ndarray], gap: float, size: float) -> float:
    """The `widest_gap` as a fraction of the size, unless such gaps may be meant."""
    # With one decimal or none, a small network is a sketch, unless rounding has warped it.
    most = 3e-2 if gap < 0.1 else 1e-2 if _are_warped(shapes, gap / 2) else 1e-3
    return max(gap / size, EXACT) if 0 < gap <= most * size else EXACT


def tolerance_for_arrays(shapes: list[np.ndarray], size: float) -> float:
    """Arrays count as exact, unless rounding has warped a polygon.

    Flattening then moves its corners away from those of its neighbours.
    """
    warps = _warps(shapes)
    if not (warps > EXACT * size).any():
        return EXACT
    gap = widest_gap(shapes)
    return tolerance_for(shapes, gap, size) if warps.max() < gap / 2 else EXACT


def _warps(shapes: list[np.ndarray]) -> np.ndarray:
    """How far a corner lies off the plane, for each polygon that rounding could warp."""
    shapes = [s for s in shapes if s.shape[1] == 3 < len(s) and np.ptp(s, axis=0).all()]
    if not shapes:
        return np.zeros(0)
    polygons = Polygons.of(shapes)
    return polygons.largest(np.abs(polygons.local[:, 2]))


def _are_warped(shapes: list[np.ndarray], step: float) -> bool:
    """Whether most of the polygons that could be warped are, by as much as rounding explains."""
    warps = _warps(shapes)
    return 2 * ((warps > 1e-3 * step) & (warps < step)).sum() > len(warps)
