"""Values at given times, from those at the ends of a run's steps.

Between two jumps of the data, each quantity follows a cubic spline through its values at the steps.
Where those are monotonic, the spline's slopes are limited so that it is too.
"""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from ..errors import NetworkError, printable
from ..results.history import History


class Observer:
    """`readers` give each quantity's present value. They are called on every rank."""

    def __init__(
        self, times: ArrayLike, readers: Mapping[Hashable, Callable[[], object]], start: float
    ) -> None:
        self._asked, self._readers, self._start = _checked(times, start), readers, start
        self.times = np.unique(self._asked)
        #: For each stretch between two jumps: the ends of its steps, each with the values there.
        self._stretches: list[list[tuple[float, list[np.ndarray]]]] = [[]]
        self._first = self._read() if self.times[0] == start else None

    def _read(self) -> list[np.ndarray]:
        values = []
        for name, reader in self._readers.items():
            value = reader()
            try:
                values.append(np.array(value if value is not None else "", dtype=float))
            except (TypeError, ValueError):
                raise NetworkError(
                    f"The function for {printable(name)!r} returned {printable(value)}. It must "
                    "return a number, or an array of them."
                ) from None
        return values

    def note(self, time: float, is_at_jump: bool) -> None:
        self._stretches[-1].append((time, self._read()))
        if is_at_jump:
            self._stretches.append([])

    def history(self, comm: Comm) -> History:
        """A reading at the time of a jump has the value before it."""
        stretches = [own for own in self._stretches if own]
        ends = np.array([own[-1][0] for own in stretches])
        which = np.searchsorted(ends + 1000 * np.spacing(np.abs(ends)), self._asked)
        columns = {}
        for k, name in enumerate(self._readers):
            shape = (self._first or stretches[0][0][1])[k].shape
            columns[name] = column = np.empty((len(self._asked), *shape))
            for index in np.unique(which[self._asked > self._start]):
                times, values = zip(*stretches[index], strict=True)
                known = np.array([own[k] for own in values])
                column[which == index] = _between(
                    np.array(times), known, self._asked[which == index]
                )
            if self._first:
                column[self._asked == self._start] = self._first[k]
        return History(self._asked, columns, comm)


def _checked(times: ArrayLike, start: float) -> np.ndarray:
    try:
        own = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        own = np.zeros(0)
    if own.ndim != 1 or not own.size or not np.isfinite(own).all():
        raise NetworkError("observe needs a list of times, all of them finite numbers.")
    if own.min() < start:
        raise NetworkError(
            f"Cannot observe at t = {own.min():g}, as the model is already at t = {start:g}. Leave "
            "out the earlier times, or make a new model."
        )
    return own


def _between(times: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    if len(times) == 1:
        return values[[0] * len(wanted)]
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, 0)
    slopes = CubicSpline(times, values)(times, 1)
    secants = (np.diff(values, axis=0).T / np.diff(times)).T
    padded = secants[np.arange(-2, len(times) + 1).clip(0, len(secants) - 1)]
    round_each = np.array([padded[k : k + len(times)] for k in range(4)])
    is_monotonic = (round_each >= 0).all(axis=0) | (round_each <= 0).all(axis=0)
    limits = 3 * np.abs(round_each[1:3]).min(axis=0) * np.sign(round_each.sum(axis=0))
    limited = slopes.clip(limits.clip(max=0), limits.clip(min=0))
    spline = CubicHermiteSpline(times, values, np.where(is_monotonic, limited, slopes))
    after = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    found = spline(wanted.clip(times[0], times[-1]))
    return np.where(is_finite[after] & is_finite[after - 1], found, np.nan)
