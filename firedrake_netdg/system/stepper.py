"""The stages of a diagonally implicit Runge–Kutta method, for M u′ + A u = b.

Stage i solves M (uᵢ − wᵢ) / (aᵢᵢ Δt) + A uᵢ = b at the time t + cᵢ Δt. Here wᵢ = u + Δt Σ aᵢⱼ kⱼ is
known from the rates kⱼ of the earlier stages, and the stage's own rate is (uᵢ − wᵢ) / (aᵢᵢ Δt).
The step ends at u + Δt Σ bⱼ kⱼ.

Its error is estimated by e = Δt Σ (bⱼ − dⱼ) kⱼ, where the weights d are those of a lower order.
That method does not damp stiff modes, so the estimate is (M + aᵢᵢ Δt A)⁻¹ M e, which the last
stage's factors give.
"""

from collections import deque
from collections.abc import Callable
from math import isclose
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import SolverParameters
from ..caching import Cached, Same, derived
from ..solvers.checked import Equation, solve_checked
from ..solvers.defaults import stepping_solver
from ..solvers.linear import LinearSolver
from ..solvers.tableaux import Tableau, error_weights, inside_the_step
from .equations import Equations
from .newton.method import Newton
from .newton.snes import without_snes
from .part import Part


class StepError(NamedTuple):
    """A part's estimated error on this rank: by row, and the largest of those or in a coupling."""

    rows: np.ndarray
    largest: float


class Stepper:
    """A linear system is factored only for a new step, or when M or A has changed."""

    def __init__(self, equations: Equations, parameters: SolverParameters, prefix: str) -> None:
        self.equations, self._parameters, self._prefix = equations, parameters, prefix
        # For each entry on the tableau's diagonal: the solver, and its factors.
        self._solvers: dict[float, tuple[LinearSolver, Cached[None]]] = {}
        self._dt = self._end = np.nan
        #: Whether the stages of a nonlinear system did not come to an end.
        self.has_failed = False
        self._newton: Newton | None = None
        #: The rates of the latest stages, each with its Δt.
        self._earlier: deque[tuple[float, PETSc.Vec]] = deque(maxlen=12)
        #: The flow at an earlier stage of this step, if the data have stayed the same since.
        self.recent_flow: np.ndarray | float = 0.0

    def _new_solver(self) -> LinearSolver:
        system = self.equations
        size = system.unknowns.global_size
        default = stepping_solver(system.main_mesh, size, system.only_diffuses, system.is_linear)
        return system.new_solver(without_snes(self._parameters), self._prefix, default)

    def _solver(self, diagonal: float, dt: float) -> LinearSolver:
        if diagonal not in self._solvers:
            self._solvers[diagonal] = self._new_solver(), Cached()
        (solver, factors), equations = self._solvers[diagonal], self.equations
        factors.get(
            (dt, equations.version),
            lambda: solver.replace_matrix(equations.jacobian(diagonal * dt)),
        )
        return solver

    def _predicted_rate(self, dt: float) -> PETSc.Vec | None:
        """The last stage's, plus what this stage added to that one in the steps before."""
        if not self._earlier:
            return None
        count, (lengths, rates) = len(np.asarray(self._tableau.b)), zip(*self._earlier, strict=True)
        rate = rates[-1].copy()
        if len(rates) > 2 * count and set(lengths[-2 * count - 1 :]) == {dt}:
            rate.maxpy([2, -2, -1, 1], [rates[-k * count - j] for k in (1, 2) for j in (0, 1)])
        elif len(rates) > count:
            factor = dt / lengths[-count]
            rate.maxpy([factor, -factor], [rates[-count], rates[-count - 1]])
        return rate

    def _solve_stage(
        self, diagonal: float, dt: float, inverse_step: float, guess: PETSc.Vec
    ) -> PETSc.Vec:
        """Returns the change in the state. A `guess` of it serves Newton's method."""
        equations = self.equations
        if equations.is_linear:
            equations.regroup()
            return solve_checked(_Stage(self, diagonal * dt), self._solver(diagonal, dt))
        if self._newton is None:
            self._newton = Newton(equations, self._new_solver(), self._parameters, self._prefix)
        return self._newton.solve(diagonal * dt, inverse_step, guess, self._predicted_rate(dt))

    def advance(
        self,
        tableau: Tableau,
        start: float,
        dt: float,
        observe: Callable[[float], None] = lambda duration: None,
    ) -> None:
        """Take all stages. `observe` is called at each, with the duration bᵢ Δt that it covers."""
        equations = self.equations
        if not isclose(
            start, self._end, rel_tol=1e-9
        ):  # the last step failed or was undone, or the clock was set
            self._earlier.clear()
        self.has_failed, self._end = not equations.is_linear, np.nan
        # Steps that differ by the rounding of the clock share their factors.
        dt = self._dt = self._dt if isclose(self._dt, dt, rel_tol=1e-12) else dt
        inverse_step = 2.0 ** -np.rint(np.log2(dt))
        rows = np.vstack([tableau.A, tableau.b]).astype(float)
        times, rates = start + dt * inside_the_step(tableau.c, start, dt), list[PETSc.Vec]()
        back, data_version = None, -1
        equations.state.gather()
        self._tableau, self._rates, self._storing = tableau, rates, list[PETSc.Vec]()
        stores = [part.stored for part in equations.parts if part.stored]
        if stores:
            for part in equations.parts:
                part.follow(start)
        for stored in stores:
            stored.begin_step()
        for stage, time in enumerate(times):
            diagonal = rows[stage, stage]
            for term in equations.couplings:
                term.begin_stage(diagonal * dt)
            equations.follow(time, inverse_step)
            if data_version != equations.data_version:
                data_version, self.recent_flow = equations.data_version, 0.0
            rates.append(self._solve_stage(diagonal, dt, inverse_step, back) / (diagonal * dt))
            equations.note_rate(rates[-1])
            if not equations.is_linear:
                self._earlier.append((dt, rates[-1]))
                self._storing.append(equations.storing(rates[-1], diagonal * dt))
            for term in equations.couplings:
                term.end_stage()
            observe(rows[-1, stage] * dt)
            weights = dt * (rows[stage + 1] - rows[stage])[: stage + 1]
            equations.state.rest.maxpy(weights, rates)
            for term in equations.couplings:
                term.extrapolate(weights)
            for stored in stores:
                stored.extrapolate(weights)
            if not equations.is_linear:  # this stage is a safer start than that extrapolation
                back = equations.unknowns.vector()
                back.maxpy(-weights, rates)
        self.has_failed, self._end = False, start + dt

    @derived(lambda self: Same(self._tableau))
    def _error_weights(self) -> np.ndarray:
        return error_weights(self._tableau)[0]

    def errors(self, is_damped: bool = True) -> dict[Part, StepError]:
        """Those of the last step. Undamped ones cost no solve, and are as a rule larger."""
        equations, diagonal = self.equations, np.asarray(self._tableau.A, dtype=float)[-1, -1]
        weights = self._dt * self._error_weights
        error, hidden = equations.unknowns.vector(), dict.fromkeys(equations.parts, 0.0)
        if is_damped and self._storing:
            error.maxpy(weights, self._storing)
        else:
            error.maxpy(weights, self._rates)
            error = equations.mass @ error if is_damped else error
        if is_damped:
            error.scale(1 / (diagonal * self._dt))
            solver = self._newton.solver if self._newton else self._solvers[diagonal][0]
            error = solver.solve(equations.error_load(error, weights), reduction=1e-3)
        rows = dict(
            zip(equations.parts, equations.unknowns.split(error.array_r.copy()), strict=True)
        )
        for term in equations.couplings if is_damped else ():
            own = term.own_error(np.concatenate([rows[part] for part in term.parts]))
            hidden[term.parts[0]] = max(hidden[term.parts[0]], own)
        return {
            part: StepError(own, max(np.abs(own).max(initial=0), hidden[part]))
            for part, own in rows.items()
        }


class _Stage(Equation):
    """M (u - known) / stage_step + A u = b, where the state starts as `known`."""

    trusted_contrast = 1e9  # the storage holds what weak links do not

    def __init__(self, stepper: Stepper, stage_step: float) -> None:
        super().__init__(stepper.equations.state)
        self._stepper, self._stage_step, self._earlier_flow = (
            stepper,
            stage_step,
            stepper.recent_flow,
        )
        self._equations = stepper.equations
        self.gains_from_levels = stepper.equations.gains_from_levels

    def residual(self, change: PETSc.Vec | None) -> PETSc.Vec:
        residual = self._equations.residual()
        if change is not None:
            self._stored = self._equations.mass @ change
            residual.axpy(-1 / self._stage_step, self._stored)
        return residual

    def flow(self, enough: np.ndarray) -> np.ndarray:
        flow = self.state.by_component(np.abs(self._stored.array_r)) / self._stage_step
        if (flow + self._earlier_flow >= enough).all():  # measuring it costs more than a solve
            return flow + self._earlier_flow
        own = [part.through_flow(self._stage_step) for part in self._equations.parts]
        self._stepper.recent_flow = self._equations.state.joined(own)
        return flow + self._stepper.recent_flow

    def least_flow(self) -> np.ndarray:
        return self._equations.least_flow()
