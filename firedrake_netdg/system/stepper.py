"""The stages of a diagonally implicit Runge–Kutta method, for M u′ + A u = b.

Stage i solves M (uᵢ − wᵢ) / (aᵢᵢ Δt) + A uᵢ = b at the time t + cᵢ Δt. Here wᵢ = u + Δt Σ aᵢⱼ kⱼ is
known from the rates kⱼ of the earlier stages, and the stage's own rate is (uᵢ − wᵢ) / (aᵢᵢ Δt).
The step ends at u + Δt Σ bⱼ kⱼ.
"""

from collections.abc import Callable
from math import isclose

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import SolverParameters
from ..caching import Cached
from ..solvers.checked import Equation, solve_checked
from ..solvers.defaults import stepping_solver
from ..solvers.linear import LinearSolver
from ..solvers.tableaux import Tableau, inside_the_step
from .equations import Equations
from .newton.method import Newton
from .newton.snes import without_snes


class Stepper:
    """A linear system is factored only for a new step, or when M or A has changed."""

    def __init__(self, equations: Equations, parameters: SolverParameters, prefix: str) -> None:
        self.equations, self._parameters, self._prefix = equations, parameters, prefix
        # For each entry on the tableau's diagonal: the solver, and its factors.
        self._solvers: dict[float, tuple[LinearSolver, Cached[None]]] = {}
        self._dt = np.nan
        self._newton: Newton | None = None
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
        return self._newton.solve(diagonal * dt, inverse_step, guess)

    def advance(
        self,
        tableau: Tableau,
        start: float,
        dt: float,
        observe: Callable[[float], None] = lambda duration: None,
    ) -> None:
        """Take all stages. `observe` is called at each, with the duration bᵢ Δt that it covers."""
        equations = self.equations
        # Steps that differ by the rounding of the clock share their factors.
        dt = self._dt = self._dt if isclose(self._dt, dt, rel_tol=1e-12) else dt
        inverse_step = 2.0 ** -np.rint(np.log2(dt))
        rows = np.vstack([tableau.A, tableau.b]).astype(float)
        times, rates = start + dt * inside_the_step(tableau.c, start, dt), []
        back, data_version = None, -1
        equations.state.gather()
        for stage, time in enumerate(times):
            diagonal = rows[stage, stage]
            for term in equations.couplings:
                term.begin_stage(diagonal * dt)
            equations.follow(time, inverse_step)
            if data_version != equations.data_version:
                data_version, self.recent_flow = equations.data_version, 0.0
            rates.append(self._solve_stage(diagonal, dt, inverse_step, back) / (diagonal * dt))
            equations.note_rate(rates[-1])
            for term in equations.couplings:
                term.end_stage()
            observe(rows[-1, stage] * dt)
            weights = dt * (rows[stage + 1] - rows[stage])[: stage + 1]
            equations.state.rest.maxpy(weights, rates)
            for term in equations.couplings:
                term.extrapolate(weights)
            if not equations.is_linear:  # this stage is a safer start than that extrapolation
                back = equations.unknowns.vector()
                back.maxpy(-weights, rates)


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
