"""The near field of a vessel where κ depends on u.

The potential Φ = ∫ κ du then falls as the logarithm. So the value w at the wall has
β (û - w) = (Φ(w) - Φ(T u)) / ρ, where ρ is what the tissue would resist at κ = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py.MPI import Comm
from ufl.core.expr import Expr

from ..assembly.samples import Samples
from ..caching import Cached
from ..forms.coefficients import at_centres
from ..parallel import extremes

#: κ is tabulated at values of u between which its logarithm changes by at most this.
STEP = 0.1
#: The range of u is first cut into between half as many intervals and this many. It is not round,
#: so that a round range does not lie where the spacing changes.
FIRST_INTERVALS = 47.3
#: κ may jump, so the halving of intervals must end.
MOST_HALVINGS, MOST_LEVELS = 20, 1500


class RingKappas(NamedTuple):
    """κ at each ring, at the wall, and on average between them.

    `share_of_change` is the wall's share of the resistance that a small change in û meets.
    """

    at_ring: np.ndarray
    at_wall: np.ndarray
    mean: np.ndarray
    share_of_change: np.ndarray


class Kirchhoff:
    """`kappa_at` gives κ on each ring for one value of u. All of this is collective."""

    def __init__(self, kappa_at: Callable[[float], np.ndarray], comm: Comm) -> None:
        self._kappa_at, self._comm = kappa_at, comm
        self._columns: dict[float, np.ndarray] = {}
        self._table = Cached[None]()

    @classmethod
    def of(cls, kappa: Expr, u: fd.Function, samples: Samples) -> "Kirchhoff":
        """For a scalar κ that holds the bulk's unknown u."""
        level = fd.Constant(0.0)
        law = ufl.replace(kappa, {u: level})

        def kappa_at(value: float) -> np.ndarray:
            level.assign(value)
            return samples.means(samples.in_bulk(at_centres(samples.bulk, law)))

        return cls(kappa_at, samples.bulk.comm)

    def _cover(self, low: float, high: float) -> None:
        """Tabulate κ on a dyadic grid, so that the table does not depend on earlier iterates."""
        width = high - low + 1e-5 * (max(abs(low), abs(high)) or 1)
        spacing = 2.0 ** np.ceil(np.log2(width / FIRST_INTERVALS))
        ends = np.floor(low / spacing - 0.25), np.ceil(high / spacing + 0.25)
        grid = spacing * np.arange(ends[0], ends[1] + 1)
        self._table.get(grid.tobytes(), lambda: self._tabulate(grid))

    def _tabulate(self, new: np.ndarray) -> None:
        """Take these levels, and as many between them as κ needs."""
        known, self._columns = self._columns, {}
        for _ in range(MOST_HALVINGS):
            for level in new:
                if level not in known:
                    known[level] = np.nan_to_num(self._kappa_at(level), posinf=1e100).clip(1e-100)
                self._columns[level] = known[level]
            self._levels = levels = np.array(sorted(self._columns))
            self._kappas = kappas = np.column_stack([self._columns[level] for level in levels])
            steps = np.abs(np.diff(np.log(kappas), axis=1)).max(axis=0, initial=0)
            wide = np.flatnonzero(np.max(self._comm.allgather(steps), axis=0) > STEP)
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

    def near_field(self, rings: np.ndarray, inside: np.ndarray, pulls: np.ndarray) -> RingKappas:
        """Solve for the wall's values, given T u, û and β ρ."""
        self._cover(*extremes(self._comm, np.r_[rings, inside]))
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
        at_wall = at_wall.clip(min=1e-100)
        return RingKappas(at_ring, at_wall, mean.clip(min=1e-100), at_wall / (at_wall + pulls))
