"""How coarsely a file has rounded its coordinates."""

import numpy as np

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


def tolerance_for(shapes: list[np.ndarray], size: float) -> float:
    """Two steps, as a corner and the plane that it lies on may each be off by one."""
    if all((np.ptp(shape, axis=0) == 0).any() for shape in shapes):
        return EXACT  # along the axes, rounding moves a tip and its target alike
    coordinates = np.concatenate(shapes)
    step = rounding_step(coordinates)
    if not step and all(len(np.unique(axis)) >= 20 for axis in coordinates.T):
        step = max(map(rounding_step, coordinates.T))  # eastings may have more than northings
    # With one decimal or none, a small network is a sketch, and its gaps are meant.
    if not size or 2 * step > (3e-2 if step < 0.05 else 1e-3) * size:
        return EXACT
    return max(2 * step / size, EXACT)
