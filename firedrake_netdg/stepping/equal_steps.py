"""A run in steps of a given length, which warns if they are too long."""

from collections.abc import Callable, Iterator, Sequence
from math import ceil

import numpy as np

from ..errors import warn
from ..parallel import total
from ..system.contribution import Step, StepContribution
from ..system.part import Part
from ..system.stepper import Stepper
from .control import MOST_FAILURES, can_choose, stops_of
from .failures import describe_growth, gave_up, is_curable, name_of
from .ranges import Ranges
from .signals import Signal
from .step import Clock

#: The estimated error, and the part of a pulse that is missed, from which a run warns.
TOLERATED = 0.05
#: The errors of so many steps after a jump fade, and so count only where the user sees them.
SETTLING_STEPS = 3


class EqualSteps:
    """The control of one run. A step on which Newton's method fails is taken in halves."""

    def __init__(
        self,
        take: Callable[[float], None],
        clock: Clock,
        signals: Sequence[Signal],
        ranges: Ranges,
        longest: float,
        settling: int,
    ) -> None:
        self._take, self._clock, self._signals = take, clock, signals
        self._ranges, self._longest = ranges, longest
        self._stepper: Stepper | None = None
        self._is_last, self.settling = False, settling
        #: For each part: its largest error, and the end of that step.
        self._largest: dict[Part, tuple[float, float]] = {}

    def begin(
        self, step: Step, stepper: Stepper, contributions: Sequence[StepContribution]
    ) -> Step:
        self._stepper, self._tableau = stepper, step.tableau
        self._can_choose = can_choose(step, contributions)
        self._ranges.include(stepper.equations.parts)
        return step

    def judge(
        self, step: Step, stepper: Stepper, contributions: Sequence[StepContribution]
    ) -> None:
        if contributions[0].integrator:
            return
        has_states = any(term.has_state for term in stepper.equations.couplings)
        for is_damped in (True,) if has_states else (False, True):
            errors = stepper.errors(is_damped)
            sizes = {part: self._size(part, own.rows) for part, own in errors.items()}
            for own in contributions:
                for part, at_outlets in own.at_outlets.items():
                    sizes[part] = max(sizes[part], at_outlets(errors[part].rows))
            self._extents, sizes = self._ranges.measure(sizes)
            scales = self._ranges.scales(self._extents, of_change=False)
            if all(sizes[part] <= TOLERATED * scales[part] for part in sizes):
                break
        self._ranges.keep(self._extents)
        for part, size in sizes.items():
            if size > self._largest.get(part, (0.0, 0.0))[0]:
                self._largest[part] = size, step.end

    def _size(self, part: Part, errors: np.ndarray) -> float:
        """The largest error at the end of the run, and before it their root mean square."""
        if self._is_last or self.settling:
            return np.abs(errors).max(initial=0) * self._is_last
        return np.sqrt(total(part.mesh.comm, errors @ errors).item() / part.unknowns.global_size)

    def steps(self, until: float) -> Iterator[bool]:
        """Take each step, and then say whether the data jump at its end."""
        clock, ends = self._clock, [self._clock.now]
        # Released programs have equal steps, whatever their formulas do.
        scheduled = [signal for signal in self._signals if signal.is_scheduled]
        jumps = np.array([time for signal in self._signals for time in signal.jumps])
        for stop in stops_of(scheduled, clock.now, until):
            start, duration = clock.now, stop - clock.now
            count = ceil(duration / self._longest * (1 - 1e-12))
            for step in range(1, count + 1):
                self._is_last, dt = stop == until and step == count, duration / count
                if (np.abs(jumps - clock.now - dt * (0.5 - 1e-6)) < dt / 2).any():
                    self.settling = SETTLING_STEPS
                self._take_or_halve(dt, 0)
                clock.set(stop if step == count else start + duration * step / count)
                self.settling = max(self.settling - 1, 0)
                ends.append(clock.now)
                yield step == count and stop < until
        if finding := self._missed_pulse(np.array(ends)) or self._large_error():
            remedy = "Leave out dt, and the run chooses its steps."
            remedy = remedy if self._can_choose else "Take shorter ones."
            warn(f"The steps of {self._longest:.3g} are too long: {finding}. {remedy}")

    def _take_or_halve(self, dt: float, depth: int) -> None:
        try:
            self._take(dt)
            return
        except Exception as error:
            if not is_curable(error, self._stepper):
                raise
            if depth == MOST_FAILURES:
                raise gave_up(self._clock, dt, f"{error}{describe_growth(self._stepper)}") from None
        for _ in range(2):
            self._take_or_halve(dt / 2, depth + 1)

    def _missed_pulse(self, ends: np.ndarray) -> str | None:
        stages, weights = (np.asarray(own, float) for own in (self._tableau.c, self._tableau.b))
        for signal in (own for own in self._signals if not own.is_negligible):
            missed = signal.missed(ends, stages, weights)
            step, most = np.abs(missed).argmax(), np.abs(missed.cumsum()).max()
            start, dt = ends[step], ends[step + 1] - ends[step]
            if most > TOLERATED and signal.misfit(start, dt, stages) > TOLERATED:
                return (
                    f"they miss how {signal.name} changes between t = {start:.4g} and "
                    f"{start + dt:.4g}, and so its integral over time is wrong by {most:.0%}"
                )
        return None

    def _large_error(self) -> str | None:
        """Against each unknown's range over the whole run."""
        # Long before a pulse, the unknowns have not yet shown their ranges.
        is_early = self._signals and all(own.is_negligible for own in self._signals)
        if is_early or not self._largest:
            return None
        scales = self._ranges.scales(self._extents, of_change=False)
        found = {
            part: size / scales[part] for part, (size, _) in self._largest.items() if part in scales
        }
        part = max(found, key=found.__getitem__)
        if not found[part] > TOLERATED:
            return None
        return (
            f"the one that ends at t = {self._largest[part][1]:.4g} has an estimated error of "
            f"{found[part]:.0%} of the range of {name_of(part)}"
        )
