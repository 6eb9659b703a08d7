"""The loop over steps, with its progress bar and its ParaView series."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..aliases import FilePath, Where
from ..errors import NetworkError, warn
from ..mesh.base import BaseMesh
from ..network.schedule import Schedule
from ..progress import simulated_time
from ..results.breakthrough import Breakthrough
from ..system.contribution import StepContribution
from .control import DEFAULT_ACCURACY, ChosenSteps, Progress
from .equal_steps import SETTLING_STEPS, EqualSteps
from .observer import Observer
from .signals import of_schedule, signals_of
from .step import Clock, Clocked, Steps, require_step

#: A place for a breakthrough curve, or several by name.
OutletPlaces: TypeAlias = Where | Mapping[Hashable, Where]


#: What a run gives for one model: its curves, or else its states.
RunResult: TypeAlias = (
    Breakthrough | dict[Hashable, Breakthrough] | fd.Function | tuple[fd.Function, ...]
)


class Recording(NamedTuple):
    """What to call at each time of a run, and what gives the run's result."""

    note: Callable[[], None]
    result: Callable[[], RunResult]


class Steppable(Protocol):
    def step(self, dt: float) -> None: ...


class InTime(Protocol):
    """A model in time, or a `Coupled` of two."""

    @property
    def in_time(self) -> Sequence[Clocked]: ...

    def share_step(self) -> StepContribution: ...

    def data(self) -> Iterator[tuple[str, Expr | Schedule, BaseMesh]]:
        """Its formulas and schedules, each with its name and its mesh."""

    def well_readers(self) -> Mapping[Hashable, Callable[[], float]]:
        """For each of its wells, a function that gives the present value."""

    def share_run(self, outlets: OutletPlaces) -> AbstractContextManager[Recording]: ...

    def recorder(self, path: Path) -> Callable[[], None]:
        """A function that adds the present state to a new ParaView series."""


def clock_of(models: Sequence[InTime]) -> Clock:
    return Clock([own for model in models for own in model.in_time])


def _warn_of_jumps(models: Sequence[InTime], start: float, dt: float) -> None:
    """For a lone step, which the caller has chosen."""
    for name, datum, _ in (own for model in models for own in model.data()):
        if isinstance(datum, Schedule) and isfinite(dt) and dt > 0:
            for time in of_schedule(name, datum, start + 1e-6 * dt, start + (1 - 1e-6) * dt).jumps:
                warn(
                    f"The step from t = {start:g} passes a jump in {name}, at t = {time:g}, "
                    "which it cannot resolve. End a step there, as run() does."
                )
                return


class Runs:
    """Takes runs. A later run to the same file continues its series, or rewinds it."""

    def __init__(self) -> None:
        self.steps, self._progress, self._settling = Steps(), Progress(), SETTLING_STEPS
        # By path: what records each model, and the last time that was recorded.
        self._recorders: dict[Path, list[Callable[[], None]]] = {}
        self._recorded_until: dict[Path, float] = {}

    def step(self, models: Sequence[InTime], parts: Sequence[StepContribution], dt: float) -> None:
        """Take one step of the `models`, which contribute these `parts` to it."""
        clock = clock_of(models)
        if not self.steps.is_controlled:
            _warn_of_jumps(models, clock.now, dt)
        self.steps.take(clock, parts, dt)

    def run(
        self,
        whole: Steppable,
        models: Sequence[InTime],
        until: float,
        dt: float | None,
        output: FilePath | None = None,
        every: int = 1,
        outlets: OutletPlaces = None,
        accuracy: float | None = None,
        observer: Observer | None = None,
    ) -> list[RunResult]:
        """Take steps of the `whole`, and return each of its models' results."""
        clock, path = clock_of(models), None if output is None else Path(output).absolute()
        start = clock.now
        if not (isfinite(until - start) and until > start):
            raise NetworkError(f"Cannot run from t = {start:g} until {until:g}. Give a later time.")
        if not every >= 1:
            raise NetworkError(f"Cannot run with every = {every}. Give 1 or more.")
        readings = observer.times if observer else np.array([float(until)])
        with ExitStack() as stack:
            recordings = [stack.enter_context(model.share_run(outlets)) for model in models]
            control = self._control(whole, models, float(until), dt, accuracy, readings)
            stack.enter_context(self.steps.controlled_by(control))
            name, show = type(whole).__name__, clock.models[0].mesh.comm.rank == 0
            reach = stack.enter_context(simulated_time(name, start, until, show))
            if path and start < self._recorded_until.get(path, float("inf")):
                self._record(models, path, start)
            for recording in recordings:
                recording.note()
            for count, is_at_jump in enumerate(control.steps(float(until)), 1):
                if path and (count % every == 0 or clock.now == until):
                    self._record(models, path, clock.now)
                for recording in recordings:
                    recording.note()
                if observer:
                    observer.note(clock.now, is_at_jump)
                reach(clock.now)
            self._progress.end = clock.now
            self._settling = control.settling if isinstance(control, EqualSteps) else 0
            return [recording.result() for recording in recordings]

    def _control(
        self,
        whole: Steppable,
        models: Sequence[InTime],
        until: float,
        dt: float | None,
        accuracy: float | None,
        readings: np.ndarray,
    ) -> ChosenSteps | EqualSteps:
        clock, longest = clock_of(models), np.inf if dt is None else require_step(dt)
        if accuracy is not None and not (
            isinstance(accuracy, Real) and 1e-9 <= float(accuracy) < 1
        ):
            raise NetworkError(
                f"The accuracy is {accuracy!r}. Give a fraction from 1e-9 to 1, such as 0.001."
            )
        if self._progress.end != clock.now:
            self._progress, self._settling = Progress(), SETTLING_STEPS
        data, clocks = (own for m in models for own in m.data()), [m.time for m in clock.models]
        shared = whole.step, clock, signals_of(data, clocks, clock.now, until)
        if dt is not None and accuracy is None:
            return EqualSteps(*shared, self._progress.ranges, longest, self._settling)
        return ChosenSteps(*shared, self._progress, accuracy or DEFAULT_ACCURACY, longest, readings)

    def _record(self, models: Sequence[InTime], path: Path, time: float) -> None:
        """Several models each get the name with their number."""
        if path.suffix != ".pvd":
            raise NetworkError(f"Cannot write a series to {path.name}. Use the suffix .pvd.")
        if path not in self._recorders:
            self._recorders[path] = [
                model.recorder(path.with_stem(f"{path.stem}_{k}") if len(models) > 1 else path)
                for k, model in enumerate(models)
            ]
        for record in self._recorders[path]:
            record()
        self._recorded_until[path] = time
