"""Breakthrough curves and their transit times."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..errors import NetworkError

#: The part of a transit time that a curve's missing end may be worth.
UNCERTAINTY = 0.01


@dataclass(frozen=True)
class Record:
    """What a model knows about a curve, beyond the part that one run returned.

    Attributes
    ----------
    times, concentrations
        The curve over this run and those before it.
    is_whole
        Whether that reaches back to the model's start.
    filling, waiting
        At the end, the solute that the network gains per unit of time, and that which it holds,
        over the curve's flow. They are 0 where other outlets or the initial state share in them.
    """

    times: np.ndarray
    concentrations: np.ndarray
    is_whole: bool
    filling: float = 0.0
    waiting: float = 0.0


@dataclass(frozen=True)
class Breakthrough:
    """The flow-weighted concentration that leaves at an outlet, over time."""

    times: np.ndarray
    concentrations: np.ndarray
    record: Record | None = field(default=None, kw_only=True, repr=False, compare=False)

    def mean_transit_time(self, response: str = "step") -> float:
        """From the whole response to a "step" at the inlet, or to a "pulse" at the start.

        The curve of a later run counts from the model's start. One that is incomplete, or of
        the other kind, is refused.
        """
        record = self.record or Record(self.times, self.concentrations, True)
        t, c = np.asarray(record.times, dtype=float), np.asarray(record.concentrations, dtype=float)
        if (
            response not in ("step", "pulse")
            or len(c) < 3
            or not np.ptp(c) > 1e-9 * np.abs(c).max()
        ):
            raise NetworkError(
                "A transit time needs a 'step' or a 'pulse' that reached the outlet."
            )
        if not record.is_whole:
            raise NetworkError(
                f"This curve starts at t = {t[0]:g}, after the model did, and a transit time "
                "needs all of it. Give every run the same outlets, and take no steps between runs."
            )
        if response == "pulse":
            return _of_pulse(t - t[0], c, record.waiting)
        if self.record is None and abs(c[0]) > 1e-3 * np.abs(c).max():
            raise NetworkError(
                f"The curve starts at {c[0]:.3g}, so its beginning may be missing. Join it to the "
                "curves before it, or subtract the background."
            )
        return _of_step(t - t[0], c - c[0], record.filling)


def _late(t: np.ndarray) -> slice:
    """The last fifth of a curve, and at least two of its points."""
    return slice(min(int(np.searchsorted(t, 0.8 * t[-1])), len(t) - 2), None)


def _incomplete(state: str) -> NetworkError:
    return NetworkError(f"The curve is incomplete: {state}. Run for longer.")


def _of_step(t: np.ndarray, c: np.ndarray, filling: float) -> float:
    peak = c[np.abs(c).argmax()]
    if c[-1] / peak < 0.5:
        raise NetworkError(
            f"The curve falls from its peak to {c[-1] / peak:.0%} of it, so it is no response to "
            "a step. Use mean_transit_time('pulse')."
        )
    mean = float(np.trapezoid(1 - c / c[-1], t))
    drift = max(np.ptp(c[_late(t)]), abs(filling)) / abs(c[-1])
    if not drift * t[-1] <= UNCERTAINTY * mean:
        raise _incomplete(f"it has yet to level off, by about {min(drift, 1):.1%} of its height")
    return mean


def _of_pulse(t: np.ndarray, c: np.ndarray, waiting: float) -> float:
    late = c[_late(t)]
    if np.ptp(late) < 0.01 * abs(c[-1]) and abs(c[-1]) > 0.5 * np.abs(c).max():
        raise NetworkError(
            f"The curve levels off at {c[-1]:.3g}, so it is no response to a pulse. "
            "Use mean_transit_time('step')."
        )
    passed, moment = np.trapezoid(c, t), np.trapezoid(t * c, t)
    # What is missing if the tail goes on falling as it does, or else for as long again.
    fall, span = abs(late[0]) / (abs(late[-1]) or 1), t[-1] - t[_late(t)][0]
    duration = min(span / np.log(fall), t[-1]) if fall > 1 else t[-1]
    missing = max(np.abs(late[-2:]).mean() * duration, abs(waiting))
    if not missing * (t[-1] + duration) <= UNCERTAINTY * abs(moment):
        share = missing / (missing + abs(passed))
        raise _incomplete(f"about {share:.1%} of the pulse has yet to leave")
    return float(moment / passed)
