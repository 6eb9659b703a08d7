"""The loop over steps, with its progress bar and its ParaView series."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from math import ceil, isfinite
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import firedrake as fd

from ..aliases import FilePath, Where
from ..errors import NetworkError
from ..progress import steps
from ..results.breakthrough import Breakthrough
from ..system.contribution import StepContribution
from .step import Clock, Clocked, require_step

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

    def share_run(self, outlets: OutletPlaces) -> AbstractContextManager[Recording]: ...

    def recorder(self, path: Path) -> Callable[[], None]:
        """A function that adds the present state to a new ParaView series."""


def clock_of(models: Sequence[InTime]) -> Clock:
    return Clock([own for model in models for own in model.in_time])


class Runs:
    """Takes runs. A later run to the same file continues its series, or rewinds it."""

    def __init__(self) -> None:
        # By path: what records each model, and the last time that was recorded.
        self._recorders: dict[Path, list[Callable[[], None]]] = {}
        self._recorded_until: dict[Path, float] = {}

    def run(
        self,
        whole: Steppable,
        models: Sequence[InTime],
        until: float,
        dt: float,
        output: FilePath | None,
        every: int,
        outlets: OutletPlaces,
    ) -> list[RunResult]:
        """Take equal steps of the `whole`, of at most `dt`. Return each of its models' results."""
        clock, path = clock_of(models), None if output is None else Path(output).absolute()
        start = clock.now
        duration = until - start
        if not (isfinite(duration) and duration > 0):
            raise NetworkError(f"Cannot run from t = {start:g} until {until:g}. Give a later time.")
        if not every >= 1:
            raise NetworkError(f"Cannot run with every = {every}. Give 1 or more.")
        count = ceil(duration / require_step(dt) * (1 - 1e-12))
        with ExitStack() as stack:
            recordings = [stack.enter_context(model.share_run(outlets)) for model in models]
            if path and start < self._recorded_until.get(path, float("inf")):
                self._record(models, path, start)
            for recording in recordings:
                recording.note()
            show = clock.models[0].mesh.comm.rank == 0
            for step in steps(count, type(whole).__name__, show):
                whole.step(duration / count)
                clock.set(float(until) if step == count else start + duration * step / count)
                if path and (step % every == 0 or step == count):
                    self._record(models, path, clock.now)
                for recording in recordings:
                    recording.note()
            return [recording.result() for recording in recordings]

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
