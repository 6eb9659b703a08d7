"""The near field of a vessel where κ depends on u.

The potential Φ = ∫ κ du then falls as the logarithm. So the value w at the wall has
β (û - w) = (Φ(w) - Φ(T u)) / ρ, where ρ is what the tissue would resist at κ = 1.
"""

from collections.abc import Callable

import numpy as np
from mpi4py.MPI import Comm

from ..parallel import extremes

#: κ is tabulated at values of u between which its logarithm changes by at most this.
STEP = 0.1
MOST_LEVELS = 1500


class Kirchhoff:
    """`kappa_at` gives κ on each ring for one value of u. All of this is collective."""

    def __init__(self, kappa_at: Callable[[float], np.ndarray], comm: Comm) -> None:
        self._kappa_at, self._comm = kappa_at, comm
        self._columns: dict[float, np.ndarray] = {}
        self._levels = np.array([np.inf, -np.inf])

    def _tabulate(self, new: np.ndarray) -> None:
        """Add these levels, and as many between as κ needs."""
        for _ in range(20):
            for level in new:
                kappas = np.nan_to_num(self._kappa_at(level), posinf=1e100)
                self._columns[level] = kappas.clip(min=1e-100)
            self._levels = levels = np.array(sorted(self._columns))
            self._kappas = kappas = np.column_stack([self._columns[level] for level in levels])
            steps = np.abs(np.diff(np.log(kappas), axis=1)).max(axis=0, initial=0)
            wide = np.flatnonzero(np.max(self._comm.allgather(steps), axis=0) > STEP)
            wide = wide[np.diff(levels)[wide] > 1e-7 * np.ptp(levels)]  # κ may jump
            if not 0 < len(wide) <= MOST_LEVELS - len(levels):
                break
            new = (levels[wide] + levels[wide + 1]) / 2
        parts = (kappas[:, 1:] + kappas[:, :-1]) / 2 * np.diff(levels)
        self._potentials = np.pad(parts.cumsum(axis=1), [(0, 0), (1, 0)])

    def _interval(self, k: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its first level, and there Φ, κ and κ's slope."""
        k = k.clip(0, len(self._levels) - 2)
        rows = np.arange(len(k))
        first, second = self._kappas[rows, k], self._kappas[rows, k + 1]
        slope = (second - first) / np.diff(self._levels)[k]
        return self._levels[k], self._potentials[rows, k], first, slope

    def kappas(
        self, rings: np.ndarray, inside: np.ndarray, pulls: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """κ at the ring, at the wall and on average between, for T u, û and β ρ."""
        low, high = extremes(self._comm, np.r_[rings, inside])
        if low < self._levels[0] or high > self._levels[-1]:
            margin = (high - low) / 50 + 1e-6 * (max(abs(low), abs(high)) or 1)
            new = np.linspace(low - margin, high + margin, 33)
            self._tabulate(new[(new < self._levels[0]) | (new > self._levels[-1])])
        level, potential, kappa, slope = self._interval(np.searchsorted(self._levels, rings) - 1)
        at_ring = kappa + slope * (rings - level)
        of_ring = potential + (kappa + at_ring) / 2 * (rings - level)
        excess = (
            self._potentials - of_ring[:, None] + pulls[:, None] * (self._levels - inside[:, None])
        )
        start = level
        level, potential, kappa, slope = self._interval((excess < 0).sum(axis=1) - 1)
        lacking, rise = of_ring - potential + pulls * (inside - level), kappa + pulls
        way = 2 * lacking / (rise + np.sqrt((rise**2 + 2 * slope * lacking).clip(min=0)))
        at_wall, drop = kappa + slope * way, level + way - rings
        between = potential + (kappa + at_wall) / 2 * way - of_ring
        is_close = (level == start) | (np.abs(drop) < 1e-6 * np.abs(level - start))
        mean = np.where(is_close, (at_ring + at_wall) / 2, between / np.where(is_close, 1, drop))
        return at_ring, at_wall.clip(min=1e-100), mean.clip(min=1e-100)
