"""What blood holds, and what a vessel's wall resists. Pressures are in mmHg."""

from typing import NamedTuple

import numpy as np

#: Below this part of P50, Hill's curve is its chord. So it has a slope at 0, and goes on below.
CHORD = 0.1
#: Those of Secomb's Greens: diameters in µm, and the resistances within them in mmHg s / µm².
_DIAMETERS = [4, 5, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 28, 32, 40, 50]
_RESISTANCES = [
    *(2.45, 2.00, 1.74, 1.44, 1.27, 1.16, 1.08, 1.02),
    *(0.974, 0.935, 0.895, 0.853, 0.815, 0.779, 0.750, 0.730),
]


def wall_resistances(diameters: np.ndarray) -> np.ndarray:
    return np.interp(diameters, _DIAMETERS, _RESISTANCES)


class Hill(NamedTuple):
    """Blood holds capacity H Pⁿ / (Pⁿ + P50ⁿ) + solubility P of oxygen, at the haematocrit H."""

    p50: float
    exponent: float
    capacity: float = 0.5
    solubility: float = 3.1e-5

    def carried(
        self, p: np.ndarray, blood: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The oxygen in these volumes of blood and of red cells, and its slope."""
        level = np.maximum(p, CHORD * self.p50)
        saturation = 1 / (1 + (self.p50 / level) ** self.exponent)
        slope = saturation / level * np.where(p < level, 1, self.exponent * (1 - saturation))
        held = self.capacity * cells * saturation * p / level + self.solubility * blood * p
        return held, self.capacity * cells * slope + self.solubility * blood

    def pressure(
        self,
        oxygen: np.ndarray,
        blood: np.ndarray,
        cells: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> np.ndarray:
        """At which they carry that, between `low` and `high`: by Newton or by halving."""
        p = (low + high) / 2
        for _ in range(100):
            held, slope = self.carried(p, blood, cells)
            low, high = np.where(held < oxygen, p, low), np.where(held > oxygen, p, high)
            new = p + (oxygen - held) / slope
            new = np.where((low <= new) & (new <= high), new, (low + high) / 2)
            step, p = np.abs(new - p), new
            if (step <= 1e-13 * (np.abs(p) + self.p50)).all():
                break
        return p
