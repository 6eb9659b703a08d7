"""The time stepper of every model: a diagonally implicit Runge-Kutta method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isclose

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..assembly.levelled import Levelled, State
from ..assembly.whole import WholeLayout
from ..forms.mirror import Mirror, leaves
from .checked import Equation, solve_checked
from .linear import LinearSolver


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau, under Irksome's names."""

    A: ArrayLike
    b: ArrayLike
    c: ArrayLike


BACKWARD_EULER = Tableau([[1]], [1], [1])


def inside_the_step(fractions: ArrayLike, start: float, dt: float) -> np.ndarray:
    """Move stages just off the ends of a step, to see data that jumps there from inside."""
    margin = min(1e-9 + 8 * np.spacing(abs(start) + dt) / dt, 0.01)
    c = np.asarray(fractions, dtype=float)
    return c + margin * (np.isclose(c, 0) * 1.0 - np.isclose(c, 1))


@dataclass(frozen=True)
class Dynamics:
    """M u' + A u = b, in terms of a Mirror's copies.

    Attributes
    ----------
    load
        Assembles b, less A times the state's level.
    update
        Called when a coefficient of M or A has changed.
    through_flow
        What enters and leaves each component. Without it, the state has no use for levels.
    hidden
        Coefficients that enter the forms only through `update`.
    """

    mass: Callable[[Expr, Expr], ufl.Form]
    operator: Callable[[Expr, Expr], ufl.Form]
    load: Callable[[], PETSc.Vec]
    update: Callable[[], None]
    through_flow: Callable[[], np.ndarray] | None = None
    hidden: tuple[Expr, ...] = ()


class Stepper(ABC):
    """Steps M u' + A u = b. It factors only for a new step, or when M or A has changed.

    Attributes
    ----------
    mass, operator
        M and A at the time of the last stage.
    version
        Counts their changes.
    rate
        u' at the last stage.
    """

    mass: PETSc.Mat
    operator: PETSc.Mat
    #: Whether the state's levels enter the residual.
    gains_from_levels: bool

    def __init__(self, state: State, new_solver: Callable[[], LinearSolver]) -> None:
        self.state, self._new_solver = state, new_solver
        # For each entry on the tableau's diagonal: the solver, its matrix, its dt and its version.
        self._stages: dict[float, tuple[LinearSolver, PETSc.Mat, float, int]] = {}
        self.version = 0
        self.rate: PETSc.Vec = None
        #: The flow at an earlier stage of this step, if the data have stayed the same since.
        self.recent_flow: np.ndarray | float = 0.0

    @property
    @abstractmethod
    def data_version(self) -> int:
        """Counts the changes in any of the data."""

    @abstractmethod
    def look_at(self, time: float) -> None:
        """Read the data at a time."""

    @abstractmethod
    def residual(self) -> PETSc.Vec:
        """b - A u."""

    @abstractmethod
    def through_flow(self, span: float) -> np.ndarray:
        """What enters and leaves each component, in a stage that lasts `span`."""

    def forget_stages(self) -> None:
        """For matrices with a new pattern."""
        self._stages.clear()

    def _note_rate(self, rate: PETSc.Vec) -> None:
        self.rate = rate

    def _solver(self, diagonal: float, dt: float) -> LinearSolver:
        solver, matrix, *made_for = self._stages.get(diagonal) or (self._new_solver(), None, 0, 0)
        if made_for != [dt, self.version]:
            self._stages.pop(diagonal, None)
            matrix = self.operator.copy(matrix)
            matrix.axpy(1 / (diagonal * dt), self.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            solver.set_matrix(matrix)
            self._stages[diagonal] = (solver, matrix, dt, self.version)
        return solver

    def advance(
        self,
        tableau: Tableau,
        start: float,
        dt: float,
        observe: Callable[[float], None] = lambda span: None,
    ) -> None:
        """Take a step. `observe` is called at each stage, with the time that it stands for."""
        # Steps that differ by the rounding of the clock share their factors.
        dt = next((s[2] for s in self._stages.values() if isclose(s[2], dt, rel_tol=1e-12)), dt)
        rows = np.vstack([tableau.A, tableau.b]).astype(float)
        times, rates = start + dt * inside_the_step(tableau.c, start, dt), []
        seen = None
        with self._undone_on_error():
            for stage, time in enumerate(times):
                self.look_at(time)
                if seen != self.data_version:
                    seen, self.recent_flow = self.data_version, 0.0
                diagonal = rows[stage, stage]
                change = solve_checked(_Stage(self, diagonal * dt), self._solver(diagonal, dt))
                rates.append(change / (diagonal * dt))
                self._note_rate(rates[-1])
                observe(rows[-1, stage] * dt)
                self.state.rest.maxpy(dt * (rows[stage + 1] - rows[stage])[: stage + 1], rates)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        saved = self.state.saved()
        try:
            yield
        except BaseException:
            self.state.restore(saved)
            raise


class FormStepper(Stepper):
    """For forms on one mesh. It assembles only what a change of the data affects."""

    state: Levelled

    def __init__(
        self,
        dynamics: Dynamics,
        layout: WholeLayout,
        state: Levelled,
        mirror: Mirror,
        time: fd.Constant,
        new_solver: Callable[[], LinearSolver],
    ) -> None:
        super().__init__(state, new_solver)
        self.dynamics, self._mirror, self._time = dynamics, mirror, time
        self.gains_from_levels = dynamics.through_flow is not None
        u, v = fd.TrialFunction(layout.space), fd.TestFunction(layout.space)
        self._coefficients = leaves(dynamics.mass(u, v) + dynamics.operator(u, v))
        self._coefficients += [leaf for each in dynamics.hidden for leaf in leaves(each)]
        self.mass, self.operator = layout.empty_matrix(), layout.empty_matrix()
        self._assemblers = [
            layout.repeated_matrix(dynamics.mass, self.mass),
            layout.repeated_matrix(dynamics.operator, self.operator),
        ]
        self._assemble()
        self._assembled_for = mirror.version(self._coefficients)
        self._loaded_for: tuple[int, int] | None = None

    @no_annotations
    def _assemble(self) -> None:
        for assemble in self._assemblers:
            assemble()

    def look_at(self, time: float) -> None:
        self._time.assign(time)
        self._mirror.update(self.state.mesh.comm)
        if (version := self._mirror.version(self._coefficients)) != self._assembled_for:
            self.dynamics.update()
            self._assemble()
            self._assembled_for, self.version = version, self.version + 1

    @property
    def data_version(self) -> int:
        return self._mirror.version()

    @property
    def load(self) -> PETSc.Vec:
        if (version := (self._mirror.version(), self.state.version)) != self._loaded_for:
            self._load, self._loaded_for = self.dynamics.load(), version
        return self._load

    def residual(self) -> PETSc.Vec:
        residual = self.operator @ self.state.rest
        residual.aypx(-1, self.load)
        return residual

    def through_flow(self, span: float) -> np.ndarray:
        if self.dynamics.through_flow:
            return self.dynamics.through_flow()
        held = np.abs((self.mass @ self.state.rest).array_r) / span
        return self.state.by_component(held + np.abs(self.load.array_r))


class _Stage(Equation):
    """M (u - known) / span + A u = b, where the state starts as `known`."""

    trusted_contrast = 1e9  # the storage holds what weak links do not

    def __init__(self, stepper: Stepper, span: float) -> None:
        super().__init__(stepper.state)
        self._stepper, self._span, self._earlier_flow = stepper, span, stepper.recent_flow
        self.gains_from_levels = stepper.gains_from_levels

    def residual(self, change: PETSc.Vec | None) -> PETSc.Vec:
        residual = self._stepper.residual()
        if change is not None:
            self._stored = self._stepper.mass @ change
            residual.axpy(-1 / self._span, self._stored)
        return residual

    def flow(self, enough: np.ndarray) -> np.ndarray:
        flow = self.state.by_component(np.abs(self._stored.array_r)) / self._span
        if (flow + self._earlier_flow >= enough).all():  # measuring it costs more than a solve
            return flow + self._earlier_flow
        self._stepper.recent_flow = self._stepper.through_flow(self._span)
        return flow + self._stepper.recent_flow
