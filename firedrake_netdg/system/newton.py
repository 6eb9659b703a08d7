"""Newton's method by PETSc's SNES. It goes on until every part has settled and balances."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..aliases import SolverParameters
from ..errors import NetworkError, warn
from ..solvers.checked import EPSILON, IMBALANCE
from ..solvers.linear import LinearSolver
from ..solvers.presets import as_prefix
from .equations import Equations

#: The error that may be left in each part, as a fraction of its range.
SETTLED = 1e-9
#: Steps that stop shrinking below this fraction of a part's size may be rounding.
NOISE = 1e-6
#: After a step below this fraction of the range, the Jacobian is exact.
NEAR = 0.1
#: Penalties and weights are fitted anew only when κ has moved by this fraction.
SLACK = 0.01

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.isupper()}
#: PETSc's own tests see only the largest part, so they apply only if the user sets them.
_DEFAULTS = {"snes_rtol": 0.0, "snes_atol": 0.0, "snes_stol": 0.0, "snes_linesearch_max_it": 20}


def without_snes(parameters: SolverParameters) -> SolverParameters:
    """What the linear solver takes of a user's options."""
    if not isinstance(parameters, Mapping):
        return parameters
    given = flatten_parameters(dict(parameters))
    return {name: value for name, value in given.items() if not name.startswith("snes_")} or None


class Newton:
    """Solves M (u - known) / span + A u = b, where the state starts as `known`.

    SNES sees each row divided by its first diagonal entry, and so in the unit of its unknown. The
    linear solver sees the Jacobian itself, and stands in for both SNES's matrix and its KSP.
    """

    def __init__(
        self,
        equations: Equations,
        solver: LinearSolver,
        parameters: SolverParameters,
        prefix: str | None,
    ) -> None:
        self._equations, self._solver, self._prefix = equations, solver, as_prefix(prefix)
        given = flatten_parameters(dict(parameters)) if isinstance(parameters, Mapping) else {}
        own = {name: value for name, value in given.items() if name.startswith("snes_")}
        self._options = OptionsManager(_DEFAULTS | own, self._prefix)
        self._held = equations.held
        self._factored_for: list[tuple[object, float]] = []
        self._last_norm, self._idle = np.inf, 0
        self._method, self.iterations = "newtonls", 0

    @property
    def description(self) -> str:
        return f"{self._method}, {self._solver.description}"

    def solve(
        self, span: float = np.inf, pace: float = 0.0, guess: PETSc.Vec | None = None
    ) -> PETSc.Vec:
        """Bring the state to the solution, and return its change. `guess` is one of that change."""
        equations, self._span, self._pace = self._equations, span, pace
        self._change = equations.unknowns.vector() if guess is None else guess
        equations.state.rest.axpy(1, self._change)
        first = equations.state.rest.copy(), self._change.copy()
        self._may_relevel, self._brake = equations.gains_from_levels, 0.0
        self._come(near=False)
        reason = self._run(is_damped=True)
        is_cut_short = (
            reason == _Reason.DIVERGED_MAX_IT and "snes_max_it" in self._options.parameters
        )
        if reason < 0 and not is_cut_short and self._method == "newtonls":
            equations.state.rest.array, self._change.array = (own.array_r for own in first)
            self._come(near=False)
            self._brake = 1.0
            reason = self._run(is_damped=False)
        if reason > 0 and self._has_stalled and self._may_relevel:
            equations.state.relevel()
            self._may_relevel, self._brake = False, 0.0
            reason = self._run(is_damped=False)
        if reason < 0:
            raise self._failure(f"{_REASONS[reason]} after {self._count} iterations")
        if reason != _Reason.CONVERGED_FNORM_ABS:
            self._judge()
        return self._change

    def _run(self, is_damped: bool) -> int:
        """One solve by SNES, for a correction to the present state."""
        equations = self._equations
        self._start = equations.state.rest.copy(), self._change.copy()
        x, self._at = equations.unknowns.vector(), np.full(1, np.nan)
        self._evaluate(x)
        if not np.isfinite(self._residual.norm()):
            raise NetworkError(
                "The residual is NaN or infinite where Newton's method starts. Check the data, "
                "or give the unknowns values at which all coefficients are defined."
            )
        self._set_jacobian()
        diagonal = self._solver.diagonal
        self._weights = 1 / np.where(diagonal > 0, diagonal, np.inf)
        self._refusal, self._has_stalled, self._is_damped = "", False, is_damped
        self._step, self._last_x, self._moved = 0 * x.array_r, 0 * x.array_r, np.inf
        with self._options.inserted_options():
            self._snes = snes = self._new_snes(is_damped)
            snes.solve(None, x)
        reason, self._count, self._method = snes.reason, snes.its, snes.getType()
        self.iterations += self._count
        snes.destroy()
        if reason > 0:
            self._evaluate(x)
        return reason

    def _new_snes(self, is_damped: bool) -> PETSc.SNES:
        unknowns = self._equations.unknowns
        snes, sizes = PETSc.SNES().create(comm=unknowns.comm), (unknowns.size, unknowns.global_size)
        snes.setOptionsPrefix(self._prefix or None)
        snes.setFunction(self._function, unknowns.vector())
        shell = PETSc.Mat().createPython((sizes, sizes), _Shell(self), comm=unknowns.comm)
        snes.setJacobian(self._jacobian, shell)
        snes.ksp.setOptionsPrefix(self._prefix + "netdg_newton_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(_Shell(self))
        snes.setFromOptions()
        snes.setConvergenceTest(self._test)
        if not is_damped:
            _take_full_steps(snes)
        return snes

    def _evaluate(self, x: PETSc.Vec) -> None:
        """Move to the start plus x, and take the residual there."""
        equations = self._equations
        if all(equations.unknowns.comm.allgather(np.array_equal(x.array_r, self._at))):
            return
        self._at = np.full(1, np.nan)
        for now, start in zip((equations.state.rest, self._change), self._start, strict=True):
            now.waxpy(1, x, start)
        for part in equations.parts:
            part.publish()
        equations.follow(None, self._pace, SLACK)
        self._residual = equations.residual()
        if self._span < np.inf:
            equations.note_rate(rate := self._change / self._span)
            self._stored = equations.mass @ rate
            self._residual.axpy(-1, self._stored)
        self._residual.array[self._held] = 0
        self._at = x.array_r.copy()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            self._evaluate(x)
            result.array = -self._weights * self._residual.array_r
        except NetworkError as error:  # as for a negative κ, from which the line search backs off
            self._refusal, result.array = f" On the way, {error}", np.inf

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, _: PETSc.Mat) -> None:
        self._evaluate(x)
        self._set_jacobian()
        operator.assemble()  # with -snes_mf_operator it is another

    def _set_jacobian(self) -> None:
        """Factors serve for as long as their matrix, as with reactions of the first order."""
        equations = self._equations
        self._derivatives = equations.derivatives()
        now = [(block.matrix, block.matrix.stateGet()) for block in self._derivatives]
        now.append(((equations.version, self._brake), self._span))
        if any(equations.unknowns.comm.allgather(now != self._factored_for)):
            self._factored_for = []
            matrix = equations.jacobian(self._span, self._derivatives)
            if self._brake:
                self._slow_down(matrix)
            self._solver.replace_matrix(matrix)
            self._factored_for = now

    def _slow_down(self, matrix: PETSc.Mat) -> None:
        """Pseudo-transient continuation: at a brake of 1, a step lasts as long as the reactions."""
        equations, diagonal = self._equations, matrix.getDiagonal()
        rates = equations.sensitivity(self._derivatives, np.ones(equations.unknowns.size))
        diagonal.array += self._brake * rates
        matrix.setDiagonal(diagonal)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array = self._weights * self._solver.product(x).array_r

    def invert(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load = x.copy()
        load.array = x.array_r / np.where(self._weights, self._weights, 1)
        reduction = self._snes.ksp.rtol if self._snes.getUseEW() else None
        try:
            y.array = self._step = self._solver.solve(load, reduction).array_r.copy()
        except (fd.ConvergenceError, NetworkError) as error:
            self._refusal, y.array = f" Its Jacobian may be singular. {error}", np.nan
            self._factored_for = []

    def _test(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        """CONVERGED_FNORM_ABS stands for our own test, and any other success needs judging."""
        size, step, norm = norms
        rtol, atol, stol, most = snes.getTolerances()
        if not count:
            self._first_norm = norm
        elif np.isfinite(norm) and self._is_solved(snes.getSolution(), norm):
            return _Reason.CONVERGED_FNORM_ABS
        if count and self._brake:
            eased = self._brake * (0.4 if norm < 1.5 * self._last_norm else 1)
            self._brake = eased * (eased > 1e-5)
        self._idle = self._idle + 1 if count and norm > 0.99 * self._last_norm else 0
        self._last_norm = norm
        if not norm:
            return _Reason.CONVERGED_FNORM_ABS
        if self._has_stalled or norm <= max(atol, rtol * self._first_norm):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if count and step < stol * size:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if norm < 1e4 * EPSILON * self._equations.state.values().norm():
            _take_full_steps(snes)  # the rounding of one part now hides all progress in another
        elif self._idle > 5 and self._is_damped and self._moved > NEAR:
            return _Reason.DIVERGED_LINE_SEARCH
        return _Reason.DIVERGED_MAX_IT if count >= most else _Reason.CONVERGED_ITERATING

    def _is_solved(self, x: PETSc.Vec, norm: float) -> bool:
        self._evaluate(x)
        # A line search may have shortened the step, which must not pass for convergence.
        step = np.fmax(np.abs(self._step), np.abs(x.array_r - self._last_x))
        steps, spreads, sizes = self._by_part(step)
        self._last_x, self._is_present = x.array_r.copy(), sizes > 1e-26 * sizes.max()
        moved, of_spread, of_size = (
            (steps / np.fmax(scale, 1e-300))[self._is_present].max(initial=0)
            for scale in (np.fmax(spreads, 1e-3 * sizes), np.fmax(spreads, 1e-9 * sizes), sizes)
        )
        ratio, self._moved = moved / (self._moved or np.inf), moved
        self._come(near=of_spread < NEAR)
        error = moved * ratio / (1 - ratio) if 0 < ratio < 0.5 else moved
        if error <= SETTLED or (ratio > 0.9 and of_size < NOISE):
            is_balanced = self._imbalance(with_rounding=True) <= IMBALANCE
            is_noise = (ratio > 0.9 and of_spread < NOISE) or of_size < 100 * EPSILON
            self._has_stalled = is_noise and not is_balanced
            return is_balanced
        # In a step the storage holds every cell, so that a small residual shows a small error.
        has_fallen = self._span < np.inf and norm <= 1e-8 * self._first_norm
        return has_fallen and self._imbalance(with_rounding=False) <= SETTLED / 100

    def _come(self, near: bool) -> None:
        for part in self._equations.parts:
            part.is_near = near

    def _by_part(self, step: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each part's largest step, and the range and the size of its values."""
        unknowns, values = self._equations.unknowns, self._equations.state.values().array_r
        own = [
            [each.max(initial=-np.inf) for each in unknowns.split(by_row)]
            for by_row in (step, values, -values)
        ]
        steps, highest, below = np.max(unknowns.comm.allgather(own), axis=0)
        return steps, highest + below, np.maximum(highest, below)

    def _imbalance(self, with_rounding: bool) -> float:
        """The most that any component of any part loses, over the flow through that component."""
        equations, state = self._equations, self._equations.state
        moved = equations.turnover()
        if self._span < np.inf:
            moved = moved + np.abs(self._stored.array_r)
        own = np.concatenate([part.through_flow(self._span) for part in equations.parts])
        flow = own + state.by_own_component(moved)
        lost = np.abs(self._residual.array_r)
        if with_rounding:
            rounded = equations.sensitivity(self._derivatives, np.abs(state.values().array_r))
            if not self._may_relevel:
                digits = np.abs(state.rest.array_r) + EPSILON * np.abs(state.level_by_row())
                rounded += self._solver.diagonal * (digits + np.abs(self._at))
            lost = lost - 100 * EPSILON * rounded
        lost = state.by_own_component(lost) * np.repeat(self._is_present, np.diff(state.offsets))
        return float((lost / np.fmax(np.fmax(flow, lost), 1e-300)).max())

    def _judge(self) -> None:
        """After the user's own tolerance was met, or rounding left nothing to gain."""
        sizes = self._by_part(self._step)[2]
        self._may_relevel, self._is_present = False, sizes > 1e-26 * sizes.max()
        imbalance = self._imbalance(with_rounding=True)
        if self._has_stalled and imbalance > 1000 * IMBALANCE:
            raise self._failure(f"it stalls where mass balances to {imbalance:.1e} of the flow")
        if imbalance > IMBALANCE * (1 if self._has_stalled else 1000):
            remedy = "Leave out snes_type, snes_rtol, snes_atol and snes_stol."
            warn(
                f"The solution is not exact: in one part, mass balances only to {imbalance:.1e} "
                f"of the flow. {'Try the direct solver.' if self._has_stalled else remedy}"
            )

    def _failure(self, cause: str) -> Exception:
        remedy = "Take a shorter step" if self._span < np.inf else "Start nearer the solution"
        return fd.ConvergenceError(
            f"The solver ({self.description}) did not converge: {cause}. {remedy}, and watch "
            f"with -{self._prefix}snes_monitor.{self._refusal}"
        )


def _take_full_steps(snes: PETSc.SNES) -> None:
    if snes.getType() == "newtonls":
        snes.getLineSearch().setType("basic")


class _Shell:
    """The Python context of SNES's matrix, and of its preconditioner."""

    def __init__(self, newton: Newton) -> None:
        self._newton = newton

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._newton.multiply(x, y)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._newton.invert(x, y)
