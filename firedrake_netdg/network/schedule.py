"""Data in time, as a table."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError


class Schedule:
    """Values in time, for the value of a condition, or for the rate or the value of a well.

    A `run` ends a step at each jump. The model needs no ``time=``.

    Parameters
    ----------
    times, values
        Each value holds from its time on, and the last one for ever. The times must rise, and the
        first must not be after the model's start.
    linear
        Interpolate linearly between the values instead.

    Examples
    --------
    >>> pumping = Schedule([0, 3600], [-2e-3, 0])
    >>> pumping(1800), pumping(3600)
    (-0.002, 0.0)
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, *, linear: bool = False) -> None:
        try:
            own = np.array([times, values], dtype=float)
        except (TypeError, ValueError):
            own = np.zeros(0)
        if own.ndim != 2 or not own.size:
            raise NetworkError("A Schedule needs two lists of numbers, with a value for each time.")
        if (rows := np.flatnonzero(~np.isfinite(own).all(axis=0))).size:
            raise NetworkError(
                f"Entry {rows[0]} of the Schedule has the time {own[0, rows[0]]:g} and the value "
                f"{own[1, rows[0]]:g}. Remove the entries that are NaN or infinite."
            )
        if (rows := np.flatnonzero(np.diff(own[0]) <= 0)).size:
            raise NetworkError(
                f"A Schedule's times must rise, but {own[0, rows[0] + 1]:g} follows "
                f"{own[0, rows[0]]:g}, at entry {rows[0] + 1}. Sort them, and give each only once."
            )
        own.flags.writeable = False
        self._table, self._linear = own, bool(linear)

    @property
    def times(self) -> np.ndarray:
        return self._table[0]

    @property
    def values(self) -> np.ndarray:
        return self._table[1]

    @property
    def linear(self) -> bool:
        return self._linear

    def at(self, times: ArrayLike) -> np.ndarray:
        """The values at some times."""
        if (earliest := np.min(np.asarray(times))) < self.times[0]:
            raise NetworkError(
                f"The Schedule starts at t = {self.times[0]:g}, so it has no value at "
                f"t = {earliest:g}. Add an entry for the time at which the model starts."
            )
        if self.linear:
            return np.interp(np.asarray(times), self.times, self.values)
        return self.values[np.searchsorted(self.times, np.asarray(times), "right") - 1]

    def __call__(self, time: float | None) -> float:
        """The value at one time."""
        if time is None:
            raise NetworkError(
                "A steady problem has no time, so it takes no Schedule. Give a number, such as "
                "schedule(time), or use TransientDiffusion."
            )
        return float(self.at(float(time)))

    def __repr__(self) -> str:
        return f"<Schedule of {len(self.times):,} values from t = {self.times[0]:g}>"
