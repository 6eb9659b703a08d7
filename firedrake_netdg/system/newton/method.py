"""Newton's method, and what it tries when it fails.

1. It starts with damped steps, from SNES's line search. But a stage first tries the factors of an
   earlier Jacobian, unless the user has set an option of SNES.
2. If they fail, or end where an unknown grows faster than the cells can follow, it starts again
   with pseudo-transient continuation. Fast reactions have further roots with a negative reactant,
   which these cautious steps avoid. PETSc's manual page TSPSEUDO describes the method.
3. If rounding then stalls it before mass balances, it moves the state's leading digits into its
   levels, and goes on with full steps.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...aliases import SolverParameters
from ...errors import warn
from ...parallel import anywhere
from ...solvers.checked import IMBALANCE
from ...solvers.linear import LinearSolver
from ..equations import Equations
from ..form_parts import FormPart
from ..part import describe_rows
from .attempt import SOLVED, Attempt, Reason, Steps
from .lagged import LaggedJacobian
from .problem import Iterate, Jacobian, NonlinearProblem
from .snes import Result, Snes

_REASONS = {code: name for name, code in vars(Reason).items() if name.isupper()}
#: A solve that ends at a limit which the user has set is not tried again.
_LIMITS = {
    Reason.DIVERGED_MAX_IT: "snes_max_it",
    Reason.DIVERGED_FUNCTION_COUNT: "snes_max_funcs",
    Reason.DIVERGED_DTOL: "snes_divergence_tolerance",
}


class Newton:
    """Solves the nonlinear `equations`, steady or for one stage after another.

    Attributes
    ----------
    iterations
        Those of all solves so far.
    """

    def __init__(
        self,
        equations: Equations,
        solver: LinearSolver,
        parameters: SolverParameters,
        prefix: str | None,
    ) -> None:
        self._equations, self._jacobian = equations, Jacobian(equations, solver)
        self._snes, self.iterations = Snes(self._jacobian, parameters, prefix), 0
        self._lagged = LaggedJacobian(self._jacobian)

    @property
    def description(self) -> str:
        return f"{self._snes.method}, {self._jacobian.solver.description}"

    @property
    def solver(self) -> LinearSolver:
        """With the factors of the last Jacobian."""
        return self._jacobian.solver

    def solve(
        self,
        stage_step: float = np.inf,
        inverse_step: float = 0.0,
        guess: PETSc.Vec | None = None,
        rate: PETSc.Vec | None = None,
    ) -> PETSc.Vec:
        """Bring the state to the solution, and return its change.

        `guess` is a safe guess of that change, and `rate` is u′ at the stage before.
        """
        problem = NonlinearProblem(self._equations, stage_step, inverse_step, guess)
        start, may_relevel = problem.present(), self._equations.gains_from_levels
        if rate is not None and not self._snes.given:
            if self._lagged.solve(problem, start, rate * float(stage_step) - start.change):
                return problem.change
            self._lagged.note_new_jacobian()

        def run(origin: Iterate, steps: Steps) -> tuple[Attempt, Result]:
            attempt = Attempt(problem, self._jacobian, origin, steps, may_relevel, self._snes.given)
            result = self._snes.run(attempt)
            self.iterations += result.iterations
            if result.reason > 0:
                problem.residual(attempt.x)
            return attempt, result

        attempt, result = run(start, Steps.DAMPED)
        if self._needs_caution(result.reason):
            first_root = problem.present() if result.reason > 0 else None
            attempt, result = run(start, Steps.CAUTIOUS)
            if result.reason < 0 and first_root:
                attempt, result = run(first_root, Steps.FULL)
            if result.reason > 0 and (place := self._where_growth_prevails()):
                warn(
                    f"In {place}, an unknown grows faster than the cells or the steps can follow, "
                    "as where a reactant is negative. This may be a spurious solution. Take a "
                    "smaller h, or shorter steps."
                )
        if result.reason > 0 and attempt.test.has_stalled and may_relevel:
            self._equations.state.relevel()
            may_relevel = False
            attempt, result = run(problem.present(), Steps.FULL)
        if result.reason < 0:
            cause = f"{_REASONS[result.reason]} after {result.iterations} iterations"
            raise self._failure(problem, attempt, cause)
        if result.reason != SOLVED:
            self._judge(problem, attempt)
        return problem.change

    def _needs_caution(self, reason: int) -> bool:
        if self._snes.method != "newtonls" or _LIMITS.get(reason) in self._snes.given:
            return False
        return reason < 0 or bool(self._where_growth_prevails())

    def _where_growth_prevails(self) -> str:
        """The cells in which roots are not unique, in words, or ""."""
        equations = self._equations
        by_part = equations.unknowns.split(self._jacobian.is_growing)
        for part, own in zip(equations.parts, by_part, strict=True):
            if isinstance(part, FormPart) and anywhere(part.mesh.comm, own.any()):
                return describe_rows(part, own)
        return ""

    def _judge(self, problem: NonlinearProblem, attempt: Attempt) -> None:
        """After the user's own tolerance was met, or rounding left nothing to gain."""
        imbalance, has_stalled = attempt.test.final_imbalance(attempt.x), attempt.test.has_stalled
        if has_stalled and imbalance > 1000 * IMBALANCE:
            cause = f"it stalls where mass balances to {imbalance:.1e} of the flow"
            raise self._failure(problem, attempt, cause)
        if imbalance > IMBALANCE * (1 if has_stalled else 1000):
            remedy = "Leave out snes_type, snes_convergence_test and the tolerances of SNES."
            warn(
                f"The solution is not exact: in one part, mass balances only to {imbalance:.1e} "
                f"of the flow. {'Try the direct solver.' if has_stalled else remedy}"
            )

    def _failure(self, problem: NonlinearProblem, attempt: Attempt, cause: str) -> Exception:
        remedy = "Start nearer the solution" if problem.is_steady else "Take a shorter step"
        if self._snes.method != "newtonls":
            remedy = f"Leave out snes_type, or {remedy.lower()}"
        return fd.ConvergenceError(
            f"The solver ({self.description}) did not converge: {cause}. {remedy}, and watch with "
            f"-{self._snes.prefix}snes_monitor. {self._jacobian.trouble or attempt.trouble}".strip()
        )

    def destroy(self) -> None:
        self._snes.destroy()
        self._jacobian.matrix.destroy()
