"""The step that every model takes, alone or with others.

A step is a transaction. The unknowns, the clocks, the matrix's zones, the wells and the mass
accounts all advance, or else all stay as they were. `StepContribution` lists its phases.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Protocol

import firedrake as fd
import numpy as np

from ..aliases import SolverParameters
from ..caching import Cached
from ..errors import NetworkError, prefixing_errors, warning_on_success
from ..forms.evaluation import value_of
from ..mesh.base import BaseMesh
from ..solvers.tableaux import Tableau
from ..system.contribution import Step, StepContribution, Terms
from ..system.stepper import Stepper
from ..transaction import transaction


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


class Clock:
    """The time of some models, which must agree on it."""

    def __init__(self, models: Sequence[Clocked]) -> None:
        self.models = models
        if len(set(times := [value_of(model.time) for model in models])) > 1:
            raise NetworkError(
                f"The models are at t = {', '.join(f'{time:g}' for time in times)}. "
                "Step them only together, or set time.assign()."
            )

    @property
    def now(self) -> float:
        return value_of(self.models[0].time)

    def set(self, time: float) -> None:
        for model in self.models:
            model.time.assign(time)

    def saved(self) -> float:
        return self.now

    restore = set


class Control(Protocol):
    """What a run does within each of its steps."""

    def begin(
        self, step: Step, stepper: Stepper, contributions: Sequence[StepContribution]
    ) -> Step:
        """Return the step, with the tableau and the `is_reported` that the run wants."""

    def judge(
        self, step: Step, stepper: Stepper, contributions: Sequence[StepContribution]
    ) -> None:
        """It comes after the stages and before any limiter, and raises to undo the step."""


class Steps:
    """Takes steps. It keeps its stepper, and so its factors, until a model is built again."""

    def __init__(self) -> None:
        self._stepper = Cached[Stepper]()
        self._control: Control | None = None

    @contextmanager
    def controlled_by(self, control: Control) -> Iterator[None]:
        self._control = control
        try:
            yield
        finally:
            self._control = None

    @property
    def is_controlled(self) -> bool:
        return self._control is not None

    def take(self, clock: Clock, contributions: Sequence[StepContribution], dt: float) -> None:
        """Advance by `dt`, with the solver's options of the first model."""
        terms, first, control = Terms.of(contributions), clock.models[0], self._control
        stepper = self._stepper.get(
            terms,
            lambda: Stepper(terms.equations(), first.solver_parameters, first.options_prefix),
        )
        tableau, integrator = common_tableau(contributions), contributions[0].integrator or stepper
        step = Step(clock.now, require_step(dt), tableau, stepper.equations.reacting, True)
        if control:
            step = control.begin(step, stepper, contributions)

        def observe(duration: float) -> None:
            for own in contributions:
                own.observe(duration)

        with transaction([clock, *terms.state(contributions)]):
            with prefixing_errors(lambda: f"At t = {clock.now:.6g}"):
                # A step that is tried and undone has nothing to warn of.
                with warning_on_success() if control else nullcontext():
                    for own in contributions:
                        own.begin(step)
                    integrator.advance(step.tableau, step.start, step.dt, observe)
                    if control:
                        control.judge(step, stepper, contributions)
                for own in contributions:
                    own.limit(step)
            for term in terms.wells:
                term.finish({})
            for own in contributions:
                own.finish(step)
            clock.set(step.end)
            for own in contributions:
                own.check(step)


def common_tableau(contributions: Sequence[StepContribution]) -> Tableau:
    """One that the user or the degree asks for, or else the first default."""
    chosen = [own.tableau for own in contributions if own.insists]
    if not all(np.array_equal(tableau.A, chosen[0].A) for tableau in chosen[1:]):
        raise NetworkError(
            "The models need different time steppers. Give them the same tableau, or for "
            "Transport either degree 0 in all or in none."
        )
    return [*chosen, contributions[0].tableau][0]


def require_step(dt: float) -> float:
    if not 0 < dt < np.inf:
        raise NetworkError(f"The time step is {dt!r}, but must be a positive number.")
    return float(dt)
