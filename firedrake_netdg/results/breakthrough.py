"""Breakthrough curves and their transit times."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..errors import NetworkError, warn

#: The part of a transit time that a curve's missing end may be worth.
UNCERTAINTY = 0.01
#: The part that one step may be worth, or the pulse's own duration.
COARSE = 0.1


@dataclass(frozen=True)
class Holdings:
    """What all models held during one run, over the curve's flow.

    Attributes
    ----------
    times, masses
    capacity
        Their volume, which over the flow bounds the transit time.
    has_one_outlet
        Whether the curve is that of all the fluid that leaves.
    started_empty
    """

    times: np.ndarray
    masses: np.ndarray
    capacity: float
    has_one_outlet: bool
    started_empty: bool


@dataclass(frozen=True)
class Record:
    """What a model knows about a curve, beyond the part that one run returned.

    Attributes
    ----------
    times, concentrations
        The curve over this run and those before it, in the time since its start.
    passed, moments
        ∫ c dt and ∫ t c dt over each step.
    is_whole
        Whether the curve reaches back to the model's start.
    is_exact
        Whether the integrals are those of linear steps, which have the right mean at any size.
    entry
        The mean time at which the solute was added.
    """

    times: np.ndarray
    concentrations: np.ndarray
    passed: np.ndarray
    moments: np.ndarray
    is_whole: bool = True
    is_exact: bool = False
    entry: float = 0.0
    holdings: Holdings | None = None

    @classmethod
    def by_trapezoids(cls, times: np.ndarray, concentrations: np.ndarray) -> Record:
        t, c = np.asarray(times, dtype=float), np.asarray(concentrations, dtype=float)
        t = t - t[:1]
        return cls(t, c, *(np.diff(t) * (y[1:] + y[:-1]) / 2 for y in (c, t * c)))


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
        record = self.record or Record.by_trapezoids(self.times, self.concentrations)
        c = record.concentrations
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
                f"This curve starts at t = {self.times[-1] - record.times[-1]:g}, after the model "
                "did, and a transit time needs all of it. Give every run the same outlets, and "
                "take no steps between runs."
            )
        if response == "pulse":
            return _of_pulse(record)
        if self.record is None and abs(c[0]) > 1e-3 * np.abs(c).max():
            raise NetworkError(
                f"The curve starts at {c[0]:.3g}, so its beginning may be missing. Join it to the "
                "curves before it, or subtract the background."
            )
        return _of_step(record)


def _late(t: np.ndarray) -> slice:
    """The last fifth of a curve, and at least two of its points."""
    return slice(min(int(np.searchsorted(t, 0.8 * t[-1])), len(t) - 2), None)


def _incomplete(state: str) -> NetworkError:
    return NetworkError(f"The curve is incomplete: {state}. Run for longer.")


def _of_step(record: Record) -> float:
    t, held, background = record.times, record.holdings, record.concentrations[0]
    c = record.concentrations - background
    peak = c[np.abs(c).argmax()]
    if c[-1] / peak < 0.5:
        raise NetworkError(
            f"The curve falls from its peak to {c[-1] / peak:.0%} of it, so it is no response to "
            "a step. Use mean_transit_time('pulse')."
        )
    mean = float(t[-1] - (record.passed.sum() - background * t[-1]) / c[-1])
    drift, is_balanced = np.ptp(c[_late(t)]), bool(held and held.has_one_outlet)
    if held and is_balanced:
        drift = max(drift, abs(np.diff(held.masses)[-1] / np.diff(held.times)[-1]))
    if not (drift := drift / abs(c[-1])) * t[-1] <= UNCERTAINTY * mean:
        raise _incomplete(
            f"it has yet to level off by about {100 * min(drift, 1):.2g} % of its height, which "
            f"over this run is worth {drift * t[-1]:.2g} beside a mean of {mean:.2g}"
        )
    if not (record.is_exact or is_balanced):
        _warn_if_coarse(t, np.diff(c) / c[-1], mean)
    if held:
        _warn_of_tail(mean, _tail(held, np.abs(held.masses).max())[0] / abs(c[-1]), held)
    return mean


def _of_pulse(record: Record) -> float:
    t, c, held = record.times, record.concentrations, record.holdings
    late = c[_late(t)]
    if np.ptp(late) < 0.01 * abs(c[-1]) and abs(c[-1]) > 0.5 * np.abs(c).max():
        raise NetworkError(
            f"The curve levels off at {c[-1]:.3g}, so it is no response to a pulse. "
            "Use mean_transit_time('step')."
        )
    passed, moment = record.passed.sum(), record.moments.sum()
    # What is missing if the tail goes on falling as it does, or else for as long again.
    fall, span = abs(late[0]) / (abs(late[-1]) or 1), t[-1] - t[_late(t)][0]
    duration = min(span / np.log(fall), t[-1]) if fall > 1 else t[-1]
    missing = np.abs(late[-2:]).mean() * duration
    if held and held.has_one_outlet and held.started_empty:
        missing = max(missing, abs(held.masses[-1]))
    if not missing * (t[-1] + duration) <= UNCERTAINTY * abs(moment):
        share = missing / (missing + abs(passed))
        raise _incomplete(f"about {100 * share:.2g} % of the pulse has yet to leave")
    mean = float(moment / passed)
    if not record.is_exact:
        _warn_if_coarse(t, record.passed / passed, mean - record.entry)
    if record.entry > COARSE * mean:
        warn(
            f"The pulse itself entered at a mean time of {record.entry:.3g}, which is part of the "
            f"mean of {mean:.3g}. Subtract it, or give a shorter pulse."
        )
    if held:
        missing, lasting = _tail(held, abs(passed))
        _warn_of_tail(mean, missing * lasting / abs(passed), held)
    return mean


def _tail(held: Holdings, size: float) -> tuple[float, float]:
    """How far the mass has yet to move, and in what time, if it slows down as it last did."""
    moves, spans = np.diff(held.masses[-3:]), np.diff(held.times[-3:])
    if len(moves) < 2 or abs(moves[1]) <= 1e-9 * size or moves.prod() <= 0:
        return 0.0, 0.0
    before, now = np.abs(moves) / spans
    lasting = spans.mean() / np.log(before / now) if before > now else np.inf
    return now * lasting, lasting


def _warn_of_tail(mean: float, missing: float, held: Holdings) -> None:
    if (missing := min(missing, held.capacity - mean)) > UNCERTAINTY * mean:
        effect = "That would" if held.has_one_outlet else "If it feeds this outlet, that may"
        warn(
            "The curve looks complete, but a slow part of the model still gains or loses solute. "
            f"{effect} raise the mean transit time from {mean:.3g} to about {mean + missing:.3g}. "
            "Run for much longer, with longer steps."
        )


def _warn_if_coarse(t: np.ndarray, shares: np.ndarray, mean: float) -> None:
    """`shares` are the parts of the solute that arrive in each step, at an unknown time in it."""
    if (unknown := (np.abs(shares) * np.diff(t)).max() / 2) > COARSE * mean:
        warn(
            f"The steps are too long to show when the solute arrives, so the mean transit time of "
            f"{mean:.3g} may be wrong by {unknown:.2g}. Take shorter steps."
        )
