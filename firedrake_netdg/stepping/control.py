"""Choosing a run's steps from their estimated errors.

A step is accepted if each unknown's estimated error is within `accuracy` of its range. With the
ratio r of the two, and an estimate that goes as Δt to the power q, the next step is Δt / r^(1/q).
That is rounded down to the run's length over a power of two, so that steps share their factors, and
halved until a polynomial through its stages fits the data. Steps end at the data's jumps.

The estimate is that of a method of one order less than the one that is used. So the error of the
whole run is in proportion to `accuracy`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import floor, log2

import firedrake as fd
import numpy as np

from ..errors import NetworkError
from ..solvers.tableaux import THREE_STAGES, TWO_STAGES, error_weights, is_stiffly_accurate
from ..system.contribution import Step, StepContribution
from ..system.stepper import Stepper
from .failures import describe_error, describe_growth, gave_up, is_curable
from .ranges import Ranges
from .signals import Signal
from .step import Clock

DEFAULT_ACCURACY = 1e-3
SAFETY, MOST_GROWTH, MOST_SHRINKING = 0.9, 4, 16
#: A run stops at a step below this fraction of the time since the last jump, or after so many
#: failures of Newton's method in a row.
LEAST_STEP, MOST_FAILURES = 1e-9, 10


class Rejected(Exception):
    """Undoes a step."""


def can_choose(step: Step, contributions: Sequence[StepContribution]) -> bool:
    return not contributions[0].integrator and is_stiffly_accurate(step.tableau)


def stops_of(signals: Sequence[Signal], start: float, until: float) -> dict[float, float]:
    """The times of the jumps and the end, in order, each with the size of its largest jump."""
    close = 1000 * np.spacing(max(abs(start), abs(until)))
    stops, last = {}, start
    for time, size in sorted(jump for signal in signals for jump in signal.jumps.items()):
        if time - last > close and until - time > close:
            last, stops[time] = time, 0.0
        if last in stops and time - last <= close:
            stops[last] = max(stops[last], size)
    return stops | {until: 0.0}


@dataclass
class Progress:
    """What one run hands on to a later one that starts at its `end`."""

    end: float = np.nan
    dt: float = np.inf
    unit: float | None = None
    ranges: Ranges = field(default_factory=Ranges)


class ChosenSteps:
    """The control of one run.

    Parameters
    ----------
    take
        Takes one step of the whole model.
    readings
        The times at which the user wants values, in order.
    """

    def __init__(
        self,
        take: Callable[[float], None],
        clock: Clock,
        signals: Sequence[Signal],
        progress: Progress,
        accuracy: float,
        longest: float,
        readings: np.ndarray,
    ) -> None:
        self._take, self._clock, self._signals, self._progress = take, clock, signals, progress
        self._accuracy, self._longest, self._readings = accuracy, longest, readings
        self._stepper: Stepper | None = None
        self._stages, self._power = np.asarray(THREE_STAGES.c), 3
        self._is_trial = self._is_first = False
        #: The error over what is tolerated, in this try of a step and in the one before.
        self._ratio = self._earlier_ratio = np.inf

    def begin(
        self, step: Step, stepper: Stepper, contributions: Sequence[StepContribution]
    ) -> Step:
        if not can_choose(step, contributions):
            raise NetworkError(
                "Steps can be chosen only for a diagonally implicit tableau that ends on a stage, "
                "as the default does, and not while pyadjoint records. Give run() a dt and no "
                "accuracy."
            )
        # A solute's two stages suit equal steps, but three need far fewer chosen ones.
        tableau = THREE_STAGES if step.tableau is TWO_STAGES else step.tableau
        self._stepper, self._stages = stepper, np.asarray(tableau.c, dtype=float)
        self._power = error_weights(tableau)[1]
        self._progress.ranges.include(stepper.equations.parts)
        first, last = np.searchsorted(
            self._readings, [step.start, step.end + 1e-9 * step.dt], "right"
        )
        return step._replace(tableau=tableau, is_reported=bool(last > first))

    def judge(
        self, step: Step, stepper: Stepper, contributions: Sequence[StepContribution]
    ) -> None:
        ranges = self._progress.ranges
        if self._is_trial:
            for part, own in ranges.measure(dict.fromkeys(stepper.equations.parts, 0.0))[0].items():
                ranges.expected[part.function] = max(
                    ranges.expected.get(part.function, 0), own.change
                )
            raise Rejected
        errors = stepper.errors()
        extents, largest = ranges.measure({part: own.largest for part, own in errors.items()})
        scales = ranges.scales(extents, of_change=True)
        ratios = {part: largest[part] / (self._accuracy * scales[part]) for part in scales}
        part = max(ratios, key=lambda own: np.nan_to_num(ratios[own], nan=np.inf))
        self._ratio, self._worst = float(np.nan_to_num(ratios[part], nan=1e9)), (part, errors[part])
        # Until it resolves the cells, the first step after a jump has one error at any length. In
        # a linear system that error fades. In any other, a longer step must have had the same.
        is_alike = 0.5 < self._ratio / self._earlier_ratio < 2
        is_unresolved = self._is_first and (stepper.equations.is_linear or is_alike)
        if self._ratio > 1 and not is_unresolved:
            raise Rejected
        ranges.keep(extents)

    def _look_ahead(self, until: float) -> None:
        """Learn how large the unknowns will get, or steps would resolve their rise from 1e-300."""
        start, self._is_trial = self._clock.now, True
        trials = [signal.pulse for signal in self._signals if signal.pulse][:3]
        if len(self._clock.models) > 1 and not self._progress.ranges.expected:
            self._try(start, DEFAULT_ACCURACY * (until - start))
            if self._stepper and self._stepper.equations.is_linear:
                trials.append((start, until - start))
        for trial in trials:
            self._try(*trial)
        self._is_trial = False

    def _try(self, start: float, dt: float) -> None:
        now = self._clock.now
        try:
            self._clock.set(start)
            with suppress(Rejected, fd.ConvergenceError, NetworkError):
                self._take(dt)
        finally:
            self._clock.set(now)

    def steps(self, until: float) -> Iterator[bool]:
        """Take each step, and then say whether the data jump at its end."""
        clock, progress = self._clock, self._progress
        progress.unit = progress.unit or until - clock.now
        self._look_ahead(until)
        is_after_jump, self._origin = True, clock.now
        for stop, jump in stops_of(self._signals, clock.now, until).items():
            if is_after_jump:
                self._origin = clock.now
                progress.dt = min(progress.dt, self._first_step(stop))
            while clock.now < stop:
                self._step(stop, is_after_jump)
                is_after_jump = clock.now == stop and jump > self._accuracy
                yield is_after_jump

    def _first_step(self, stop: float) -> float:
        now, readings = self._clock.now, self._readings
        later = readings[readings > now + 1000 * np.spacing(abs(now))]
        # Its error fades with a power of the number of steps that fit before a reading.
        to_reading = min(2 * self._accuracy ** (1 / 3), 0.5) * (later.min(initial=np.inf) - now)
        return min(min(self._accuracy, DEFAULT_ACCURACY) * (stop - now), to_reading)

    def _step(self, stop: float, is_first: bool) -> None:
        clock, progress, failures = self._clock, self._progress, 0
        now, self._is_first, self._earlier_ratio = clock.now, is_first, np.inf
        least = max(LEAST_STEP * (now - self._origin), 1000 * np.spacing(abs(now)), 1e-200)
        while True:
            dt, is_last = self._fitted(max(progress.dt, least), stop - now, least)
            try:
                self._take(dt)
            except Rejected:
                if dt <= 2 * least:
                    raise gave_up(clock, dt, describe_error(*self._worst, self._stepper)) from None
                self._earlier_ratio = self._ratio
                progress.dt = dt / MOST_SHRINKING if is_first else self._next(dt)
            except Exception as error:
                if not is_curable(error, self._stepper):
                    raise
                if (failures := failures + 1) == MOST_FAILURES or dt <= 2 * least:
                    raise gave_up(clock, dt, f"{error}{describe_growth(self._stepper)}") from None
                progress.dt, self._earlier_ratio = dt / 4, np.inf
            else:
                clock.set(stop if is_last else now + dt)
                wanted = dt if self._ratio > 1 else self._next(dt)
                # A step that was cut to fit says nothing against the longer one.
                is_cut = is_last and wanted >= dt
                progress.dt = max(wanted, progress.dt) if is_cut else wanted
                progress.dt = min(progress.dt, 2 * dt) if failures else progress.dt
                return

    def _next(self, dt: float) -> float:
        factor = max(self._ratio, 1e-12) ** (-1 / self._power)
        if self._ratio <= 1:
            return dt * min(factor, MOST_GROWTH)
        return dt * max(SAFETY * factor, 1 / MOST_SHRINKING)

    def _fitted(self, wanted: float, remaining: float, least: float) -> tuple[float, bool]:
        """The step to try, and whether it reaches the stop."""
        now, unit = self._clock.now, self._progress.unit or 1.0
        dt = self._longest
        if wanted < self._longest:
            dt = unit * 2.0 ** floor(log2(wanted / unit) + 1e-9)
        if remaining <= min(wanted, self._longest) * (1 + 1e-9):
            dt = remaining
        elif remaining < 1.25 * dt:  # a sliver at the end would spoil the interpolation
            dt = remaining / 2
        for signal in self._signals:
            knot = signal.knots[signal.knots > now + least][:1] - now
            while dt > 2 * least and self._misfits(signal, dt, remaining):
                dt /= 2
                if knot.size and dt < knot[0] < 2 * dt:
                    dt = float(knot[0])
                    break
        return dt, dt >= remaining * (1 - 1e-9)

    def _misfits(self, signal: Signal, dt: float, remaining: float) -> bool:
        start = now = self._clock.now
        if len(self._readings) > 1:  # their spline needs data that are smooth over two steps
            start = max(self._origin, min(now, now + remaining - 2 * dt))
            dt = min(2 * dt, now + remaining - start)
        return signal.misfit(start, dt, self._stages) > self._accuracy
