"""One run of SNES: the callbacks that it gets, and how it steps."""

from collections.abc import Set
from enum import Enum, auto

import numpy as np
from firedrake.petsc import PETSc

from ...errors import NetworkError
from ...solvers.checked import EPSILON
from .convergence import NEAR, ConvergenceTest, Extents
from .problem import Iterate, Jacobian, NonlinearProblem

Reason = PETSc.SNES.ConvergedReason
#: This reason stands for our own test. Any other success must still be judged.
SOLVED = Reason.CONVERGED_FNORM_ABS
#: The shift shrinks by this factor in each iteration that does not raise the residual by half,
#: and is dropped below the least.
SHIFT_DECAY, LEAST_SHIFT = 0.4, 1e-5
#: A line search is given up after so many iterations in a row that each gain under 1 %.
MOST_IDLE = 5


class Steps(Enum):
    #: With SNES's line search.
    DAMPED = auto()
    #: With pseudo-transient continuation, and keeping positive what was positive.
    CAUTIOUS = auto()
    #: As they are, from near the solution.
    FULL = auto()


class Attempt:
    """Finds a correction `x` to the `origin`. `given` names the options that the user has set.

    Attributes
    ----------
    trouble
        What went wrong on the way, in sentences, or "".
    needs_full_steps
        Whether a line search would be useless from now on.
    """

    def __init__(
        self,
        problem: NonlinearProblem,
        jacobian: Jacobian,
        origin: Iterate,
        steps: Steps,
        may_relevel: bool,
        given: Set[str],
    ) -> None:
        self._problem, self._jacobian, self.steps, self._given = problem, jacobian, steps, given
        equations, self.test = problem.equations, ConvergenceTest(problem, jacobian, may_relevel)
        self.test.is_near, self._shift = steps is Steps.FULL, float(steps is Steps.CAUTIOUS)
        self.needs_full_steps = steps is not Steps.DAMPED or any(
            part.shortens_steps for part in equations.parts
        )
        self.x, self.trouble, jacobian.trouble = equations.unknowns.vector(), "", ""
        self._norms: list[float] = []
        problem.start_from(origin)
        if not np.isfinite(problem.residual(self.x).norm()):
            raise NetworkError(
                "The residual is NaN or infinite where Newton's method starts. Check the data, "
                "or give the unknowns values at which all coefficients are defined."
            )
        jacobian.assemble(problem.stage_step, self.test.is_near, self._shift, reweight=True)
        jacobian.factor()
        if steps is Steps.CAUTIOUS:
            _, highest, lowest = Extents.of(equations, self.x.array_r)
            self._is_positive = np.repeat(lowest >= -0.5 * highest, equations.unknowns.sizes)

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            result.array = -self._jacobian.weights * self._problem.residual(x).array_r
        except NetworkError as error:  # as for a negative κ, from which the line search backs off
            cause, result.array = str(error).split(". ")[0], np.inf
            self.trouble = (
                f"On the way, {cause}. Elements overshoot at a front, whatever the step: let the "
                "law hold there too, as max_value(u, lowest) in place of u does."
            )

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, _: PETSc.Mat) -> None:
        problem = self._problem
        problem.residual(x)
        self._jacobian.assemble(problem.stage_step, self.test.is_near, self._shift, reweight=False)
        if operator != self._jacobian.matrix:  # with -snes_mf_operator
            operator.assemble()

    def shorten(self, snes: PETSc.SNES, falls: PETSc.Vec) -> bool:
        """Shorten a step, which SNES subtracts from the iterate, before its line search."""
        equations = self._problem.equations
        by_part = zip(equations.parts, equations.unknowns.split(falls.array_r), strict=True)
        shortened = np.concatenate([part.shortened(own) for part, own in by_part])
        if self.steps is Steps.CAUTIOUS:
            # What was positive loses at most nine tenths, and a little that grows with each step.
            little = min(1e-5 * 1.5**snes.its, 0.02) * Extents.of(equations, shortened).sizes
            most = 0.9 * equations.state.values().array_r.clip(min=0)
            most += np.repeat(little, equations.unknowns.sizes)
            shortened = np.where(self._is_positive, np.minimum(shortened, most), shortened)
        falls.array = shortened
        return True

    def converged(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        size, step, norm = norms
        self._norms.append(norm)
        if not np.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_NANORINF
        if not norm or (count and self._is_solved(snes)):
            return SOLVED
        rtol, atol, stol, most = snes.getTolerances()
        if self.test.has_stalled or norm <= max(atol, rtol * self._norms[0]):
            return Reason.CONVERGED_FNORM_RELATIVE
        if count and step < stol * size:
            return Reason.CONVERGED_SNORM_RELATIVE
        if snes.getFunctionEvaluations() >= snes.getMaxFunctionEvaluations() >= 0:
            return Reason.DIVERGED_FUNCTION_COUNT
        most_growth = snes.getDivergenceTolerance() * ("snes_divergence_tolerance" in self._given)
        if 0 < most_growth < norm / self._norms[0]:
            return Reason.DIVERGED_DTOL
        if count and norm < 1.5 * self._norms[-2]:
            self._shift *= SHIFT_DECAY * (self._shift * SHIFT_DECAY > LEAST_SHIFT)
        if norm < 1e4 * EPSILON * self._problem.equations.state.values().norm():
            self.needs_full_steps = True  # one part's rounding now hides the progress of another
        elif self._is_idle() and self.steps is Steps.DAMPED and self.test.moved > NEAR:
            return Reason.DIVERGED_LINE_SEARCH
        return Reason.DIVERGED_MAX_IT if count >= most else Reason.CONVERGED_ITERATING

    def _is_idle(self) -> bool:
        recent = np.array(self._norms[-MOST_IDLE - 2 :])
        return len(recent) > MOST_IDLE + 1 and bool((recent[1:] > 0.99 * recent[:-1]).all())

    def _is_solved(self, snes: PETSc.SNES) -> bool:
        """A method without exact Newton steps, as qn is, is judged by one that it could take."""
        x, jacobian = snes.getSolution(), self._jacobian
        is_newton = snes.type.startswith(("newton", "ksp"))
        residual = self._problem.residual(x)
        if (step := jacobian.step) is None or not is_newton or snes.ksp.type != "preonly":
            weighted = self._problem.equations.unknowns.vector(
                [jacobian.weights * residual.array_r]
            )
            step = jacobian.solve(weighted)
        jacobian.step = None
        is_solved = self.test.is_solved(x, step, self._norms[-1] / self._norms[0])
        self.test.has_stalled &= is_newton  # the other methods are slow without having stalled
        return is_solved
