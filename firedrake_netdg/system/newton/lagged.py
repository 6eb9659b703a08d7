"""A stage by the modified Newton method, which keeps the factors of an earlier Jacobian.

Building and factoring a Jacobian costs as much as tens of residuals. So the stages of many steps
iterate with the same factors, until they converge too slowly. They pass the same test as SNES does.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...errors import NetworkError
from .convergence import ConvergenceTest
from .problem import Iterate, Jacobian, NonlinearProblem

#: A stage that takes more iterations than the first gets a new Jacobian after it, and one that
#: reaches the second is given up.
MANY_ITERATIONS, MOST_ITERATIONS = 3, 12
#: So is one in which a step is over this fraction of the one before.
SLOWEST_RATE = 0.4
#: The iterations converge only linearly, so they must balance this much better than Newton's.
STRICTER = 0.1
#: And this much better with a solute, whose accounts close to 1e-10.
WITH_ACCOUNTS = 1e-5


class LaggedJacobian:
    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._is_stale = jacobian, False

    def solve(self, problem: NonlinearProblem, origin: Iterate, predicted: PETSc.Vec) -> bool:
        """Start at the `origin` plus the `predicted` correction. Returns whether it converged."""
        problem.start_from(origin)
        try:
            return self._iterate(problem, predicted)
        except (NetworkError, fd.ConvergenceError):  # as where the prediction makes κ negative
            return False

    def _iterate(self, problem: NonlinearProblem, x: PETSc.Vec) -> bool:
        jacobian, parts = self._jacobian, problem.equations.parts
        has_accounts = any(not (part.only_diffuses or part.stored) for part in parts)
        factor = WITH_ACCOUNTS if has_accounts else STRICTER
        residual, test = problem.residual(x), ConvergenceTest(problem, jacobian, True, factor)
        if self._is_stale or jacobian.factored_for != problem.stage_step:
            jacobian.assemble(problem.stage_step, is_near=True, shift=0.0, reweight=True)
            jacobian.factor()
        if jacobian.has_growth:
            return False
        test.start_at(x)
        for count in range(1, MOST_ITERATIONS + 1):
            step, before = jacobian.solver.solve(residual), test.moved
            x.axpy(1, step)
            residual = problem.residual(x)
            if not np.isfinite(residual.norm()):
                break
            if test.is_solved(x, step.array_r, fall=1.0):
                self._is_stale = count > MANY_ITERATIONS
                return True
            if test.moved > SLOWEST_RATE * before:
                break
        return False

    def note_new_jacobian(self) -> None:
        self._is_stale = False
