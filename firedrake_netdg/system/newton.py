"""Newton's method by PETSc's SNES. It goes on until every part has settled and balances."""

from collections.abc import Mapping
from enum import Enum

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..aliases import SolverParameters
from ..errors import NetworkError, warn
from ..forms.coefficients import cells_where
from ..parallel import anywhere
from ..solvers.checked import EPSILON, IMBALANCE
from ..solvers.linear import LinearSolver
from ..solvers.presets import as_prefix
from .equations import Equations
from .form_parts import FormPart

#: The error that may be left in each part, as a fraction of its range.
SETTLED = 1e-9
#: Steps that stop shrinking below this fraction of a part's size may be rounding.
NOISE = 1e-6
#: After a step below this fraction of the range, the Jacobian is exact.
NEAR = 0.1
#: Penalties and weights are fitted anew only when κ has moved by this fraction.
SLACK = 0.01

#: With SNES's line search; braked, and short of 0; or as they are.
_Steps = Enum("_Steps", "DAMPED CAUTIOUS FULL")
_DAMPED, _CAUTIOUS, _FULL = _Steps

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
    """Solves M (u - known) / stage_step + A u = b, where the state starts as `known`.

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
        self._has_limit = "snes_max_it" in self._options.parameters
        self._last_norm, self._idle = np.inf, 0
        self._method, self.iterations = "newtonls", 0

    @property
    def description(self) -> str:
        return f"{self._method}, {self._solver.description}"

    def solve(
        self, stage_step: float = np.inf, inverse_step: float = 0.0, guess: PETSc.Vec | None = None
    ) -> PETSc.Vec:
        """Bring the state to the solution, and return its change. `guess` is one of that change."""
        equations, self._stage_step, self._inverse_step = self._equations, stage_step, inverse_step
        self._change = equations.unknowns.vector() if guess is None else guess
        equations.state.rest.axpy(1, self._change)
        self._may_relevel, start = equations.gains_from_levels, self._position()
        reason = self._run(start, _DAMPED)
        is_cut_short = reason == _Reason.DIVERGED_MAX_IT and self._has_limit
        if (reason < 0 or self._outrun()) and not is_cut_short and self._method == "newtonls":
            first = self._position() if reason > 0 else None
            reason = self._run(start, _CAUTIOUS)
            if reason < 0 and first:
                reason = self._run(first, _FULL)
            if reason > 0 and (place := self._outrun()):
                warn(
                    f"In {place}, an unknown grows faster than the cells or the steps can follow, "
                    "as where a reactant is negative. This may be a spurious solution. Take a "
                    "smaller h, or shorter steps."
                )
        if reason > 0 and self._has_stalled and self._may_relevel:
            equations.state.relevel()
            self._may_relevel = False
            reason = self._run(self._position(), _FULL)
        if reason < 0:
            raise self._failure(f"{_REASONS[reason]} after {self._count} iterations")
        if reason != _Reason.CONVERGED_FNORM_ABS:
            self._judge()
        return self._change

    def _position(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._equations.state.rest.copy(), self._change.copy()

    def _outrun(self) -> str:
        """Where growth outweighs all else in one of our rows. Roots are then not unique."""
        equations = self._equations
        for part, own in zip(equations.parts, equations.unknowns.split(self._grows), strict=True):
            if isinstance(part, FormPart) and anywhere(part.mesh.comm, own.any()):
                holds = np.zeros(len(part.mesh.partition.parents), dtype=bool)
                holds[part.unknowns.cell_of_row[own]] = True
                return part.mesh.given.describe_cells(cells_where(part.mesh, holds))
        return ""

    def _run(self, start: tuple[PETSc.Vec, PETSc.Vec], steps: _Steps) -> int:
        """One solve by SNES, for a correction to a rest and to the change so far."""
        equations, self._start, self._steps = self._equations, start, steps
        self._brake, self._refusal, self._has_stalled = float(steps is _CAUTIOUS), "", False
        self._come(near=steps is _FULL)
        x, self._at = equations.unknowns.vector(), np.full(1, np.nan)
        self._evaluate(x)
        if not np.isfinite(self._residual.norm()):
            raise NetworkError(
                "The residual is NaN or infinite where Newton's method starts. Check the data, "
                "or give the unknowns values at which all coefficients are defined."
            )
        self._set_jacobian()
        if not self._factored_for:
            raise NetworkError(self._refusal.strip())
        diagonal = self._solver.diagonal
        self._weights = 1 / np.where(diagonal > 0, diagonal, np.inf)
        _, highest, lowest = self._extremes(0 * diagonal)
        self._is_positive = np.repeat(lowest >= -0.5 * highest, equations.unknowns.sizes)
        self._step, self._last_x, self._moved = 0 * x.array_r, 0 * x.array_r, np.inf
        with self._options.inserted_options():
            self._snes = snes = self._new_snes()
            snes.solve(None, x)
        reason, self._count, self._method = snes.reason, snes.its, snes.getType()
        self.iterations += self._count
        snes.destroy()
        if reason > 0:
            self._evaluate(x)
        return reason

    def _new_snes(self) -> PETSc.SNES:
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
        if self._steps is not _DAMPED or any(p.shortens_steps for p in self._equations.parts):
            _take_full_steps(snes)
        if self._steps is _CAUTIOUS and not self._has_limit:
            snes.setTolerances(max_it=100)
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
        equations.follow(None, self._inverse_step, SLACK)
        self._residual = equations.residual()
        if self._stage_step < np.inf:
            equations.note_rate(rate := self._change / self._stage_step)
            self._stored = equations.mass @ rate
            self._residual.axpy(-1, self._stored)
        self._residual.array[self._held] = 0
        self._at = x.array_r.copy()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            self._evaluate(x)
            result.array = -self._weights * self._residual.array_r
        except NetworkError as error:  # as for a negative κ, from which the line search backs off
            cause, result.array = str(error).split(". ")[0], np.inf
            self._refusal = (
                f" On the way, {cause}. Elements overshoot at a front, whatever the step: let the "
                "law hold there too, as max_value(u, lowest) in place of u does."
            )

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, _: PETSc.Mat) -> None:
        self._evaluate(x)
        self._set_jacobian()
        operator.assemble()  # with -snes_mf_operator it is another

    def _set_jacobian(self) -> None:
        """Factors serve for as long as their matrix, as with reactions of the first order."""
        equations = self._equations
        self._derivatives = equations.derivatives(self._is_near)
        now = [(block.matrix, block.matrix.stateGet()) for block in self._derivatives]
        now.append(((equations.version, self._brake), self._stage_step))
        if any(equations.unknowns.comm.allgather(now != self._factored_for)):
            self._factored_for = []
            matrix = equations.jacobian(self._stage_step, self._derivatives)
            diagonal = matrix.getDiagonal()
            if not np.isfinite(diagonal.norm()):
                self._refusal = (
                    " A coefficient has no finite slope at the unknown's values, as a root has "
                    "none at 0. Round it off, as in c * (c**2 + tiny**2) ** -0.15 for c**0.7."
                )
                return
            self._grows = diagonal.array_r < 0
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
        if not self._factored_for:
            y.array = np.nan
            return
        try:
            self._step = self._solver.solve(load, reduction).array_r.copy()
            own = zip(
                self._equations.parts, self._equations.unknowns.split(self._step), strict=True
            )
            falls = np.concatenate([part.shortened(each) for part, each in own])
            y.array = self._short_of_zero(falls) if self._steps is _CAUTIOUS else falls
        except (fd.ConvergenceError, NetworkError) as error:
            self._refusal, y.array = f" Its Jacobian may be singular. {error}", np.nan
            self._factored_for = []

    def _short_of_zero(self, falls: np.ndarray) -> np.ndarray:
        """What was positive loses at most nine tenths, and a little that grows with each step."""
        equations = self._equations
        little = min(1e-5 * 1.5**self._snes.its, 0.02) * self._by_part(falls)[2]
        most = 0.9 * equations.state.values().array_r.clip(min=0)
        most += np.repeat(little, equations.unknowns.sizes)
        return np.where(self._is_positive, np.minimum(falls, most), falls)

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
        elif self._idle > 5 and self._steps is _DAMPED and self._moved > NEAR:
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
        has_fallen = self._stage_step < np.inf and norm <= 1e-8 * self._first_norm
        return has_fallen and self._imbalance(with_rounding=False) <= SETTLED / 100

    def _come(self, near: bool) -> None:
        self._is_near = near

    def _extremes(self, step: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each part's largest step, and its highest and its lowest value."""
        unknowns, values = self._equations.unknowns, self._equations.state.values().array_r
        own = [
            [each.max(initial=-np.inf) for each in unknowns.split(by_row)]
            for by_row in (step, values, -values)
        ]
        steps, highest, below = np.max(unknowns.comm.allgather(own), axis=0)
        return steps, highest, -below

    def _by_part(self, step: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each part's largest step, and the range and the size of its values."""
        steps, highest, lowest = self._extremes(step)
        return steps, highest - lowest, np.maximum(highest, -lowest)

    def _imbalance(self, with_rounding: bool) -> float:
        """The most that any component of any part loses, over the flow through that component."""
        equations, state = self._equations, self._equations.state
        moved = equations.turnover()
        if self._stage_step < np.inf:
            moved = moved + np.abs(self._stored.array_r)
        own = np.concatenate([part.through_flow(self._stage_step) for part in equations.parts])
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
        remedy = "Take a shorter step" if self._stage_step < np.inf else "Start nearer the solution"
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
