"""Solving, stepping and running any number of models as one system."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from math import ceil, isfinite
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import firedrake as fd
import numpy as np

from ..aliases import FilePath, SolverParameters, Where
from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..progress import steps
from ..solvers.tableaux import Tableau
from ..system.contribution import SteadyContribution, StepContribution
from ..system.equations import Equations
from ..system.part import Coupling, Part
from ..system.steady import solve_steady
from ..system.stepper import Stepper
from ..system.wells.bore import WellTerm

Result = TypeVar("Result")
#: A place for a breakthrough curve, or several by name.
OutletPlaces: TypeAlias = Where | Mapping[Hashable, Where]


class Recording(NamedTuple):
    """What to call at each time of a run, and what gives the run's result."""

    note: Callable[[], None]
    result: Callable[[], Any]


class Clocked(Protocol):
    """A model with one unknown in time."""

    mesh: BaseMesh
    time: fd.Constant
    solver_parameters: SolverParameters
    options_prefix: str
    started_empty: bool

    @property
    def mass(self) -> float: ...

    @property
    def capacity(self) -> float: ...


class Stepped(Protocol):
    """A model in time, or a `Coupled` of two."""

    @property
    def in_time(self) -> Sequence[Clocked]: ...

    def share_step(self) -> StepContribution: ...

    def share_run(self, outlets: OutletPlaces) -> AbstractContextManager[Recording]: ...

    def new_series(self, path: Path) -> Any: ...

    def record(self, series: Any) -> None: ...


def _joined(
    shares: Sequence[SteadyContribution[Any] | StepContribution],
) -> tuple[dict[Part, str], list[Coupling]]:
    """Among several models, each one's splits are named after its number."""
    parts = {
        part: name if len(shares) == 1 and name else f"{number}_{name}".rstrip("_")
        for number, share in enumerate(shares)
        for part, name in share.parts.items()
    }
    wells = _well_terms(shares)
    couplings = [coupling for share in shares for coupling in share.couplings]
    return parts | {term.bore: "wells" for term in wells}, [*couplings, *wells]


def _well_terms(shares: Sequence[SteadyContribution[Any] | StepContribution]) -> list[WellTerm]:
    return [share.wells.term for share in shares if share.wells]


def solve_system(
    shares: Sequence[SteadyContribution[Result]],
    parameters: SolverParameters,
    prefix: str | None,
    split_by: str | None = None,
) -> list[Result]:
    found = solve_steady(Equations(*_joined(shares)), parameters, prefix, split_by)
    for term in _well_terms(shares):
        term.finish(found.fluxes, np.inf)
    return [share.result(found) for share in shares]


def common_tableau(shares: Sequence[StepContribution]) -> Tableau:
    """One that the user or the degree asks for, or else the first default."""
    chosen = [share.tableau for share in shares if share.insists]
    if not all(np.array_equal(tableau.A, chosen[0].A) for tableau in chosen):
        raise NetworkError(
            "The models need different time steppers. Give them the same tableau, or for "
            "Transport either degree 0 in all or in none."
        )
    return [*chosen, shares[0].tableau][0]


def _clocks(models: Sequence[Stepped]) -> list[Clocked]:
    clocked = [own for model in models for own in model.in_time]
    if len(set(times := [float(own.time) for own in clocked])) > 1:
        raise NetworkError(
            f"The models are at t = {', '.join(f'{time:g}' for time in times)}. "
            "Step them only together, or set time.assign()."
        )
    return clocked


class Steps:
    """Keeps its stepper, and so its factors, for as long as no model is built again."""

    def __init__(self) -> None:
        self._made_for: object = None

    def take(self, models: Sequence[Stepped], dt: float) -> None:
        """The first model's options apply. If the step fails, all stay as they were."""
        clocked = _clocks(models)
        end = start = float(clocked[0].time)
        dt, shares = require_step(dt), [model.share_step() for model in models]
        if (terms := _joined(shares)) != self._made_for:
            options = clocked[0].solver_parameters, clocked[0].options_prefix
            self._stepper, self._made_for = Stepper(Equations(*terms), *options), terms

        def observe(duration: float) -> None:
            for share in shares:
                share.observe(duration)

        try:
            self._stepper.advance(common_tableau(shares), start, dt, observe)
            end += dt
        finally:
            for own in clocked:
                own.time.assign(end)
        for term in _well_terms(shares):
            term.finish({}, dt)
        for share in shares:
            share.finish(end)
        for share in shares:
            share.judge(dt)


class Runs:
    """The loop over steps. A later run to the same file goes on with its series."""

    def __init__(self) -> None:
        self._series: dict[Path, list[Any]] = {}

    def run(
        self,
        whole: Any,
        models: Sequence[Stepped],
        until: float,
        dt: float,
        output: FilePath | None,
        every: int,
        outlets: OutletPlaces,
    ) -> list[Any]:
        """Equal steps of the `whole`, of at most `dt`. Returns what each of its `models` gives."""
        clocked = _clocks(models)
        start = float(clocked[0].time)
        duration = until - start
        if not (isfinite(duration) and duration > 0 and every >= 1):
            raise NetworkError(
                f"Cannot run from t = {start:g} until {until:g}, writing every {every} steps. "
                "Give a later time, and every >= 1."
            )
        count = ceil(duration / require_step(dt) * (1 - 1e-12))
        with ExitStack() as stack:
            recordings = [stack.enter_context(model.share_run(outlets)) for model in models]
            series = [] if output is None else self._opened(models, Path(output).absolute())
            for recording in recordings:
                recording.note()
            for step in steps(count, type(whole).__name__, show=clocked[0].mesh.comm.rank == 0):
                whole.step(duration / count)
                time = float(until) if step == count else start + duration * step / count
                for own in clocked:
                    own.time.assign(time)
                if step % every == 0 or step == count:
                    for model, own_series in zip(models, series, strict=False):
                        model.record(own_series)
                for recording in recordings:
                    recording.note()
            return [recording.result() for recording in recordings]

    def _opened(self, models: Sequence[Stepped], path: Path) -> list[Any]:
        """Several models each get the name with their number."""
        if path.suffix != ".pvd":
            raise NetworkError(f"Cannot write a series to {path.name}. Use the suffix .pvd.")
        if path not in self._series:
            series = []
            for number, model in enumerate(models):
                own = path.with_stem(f"{path.stem}_{number}") if len(models) > 1 else path
                series.append(model.new_series(own))
                model.record(series[-1])
            self._series[path] = series
        return self._series[path]


def require_step(dt: float) -> float:
    if not 0 < dt < np.inf:
        raise NetworkError(f"The time step is {dt!r}, but must be a positive number.")
    return float(dt)
