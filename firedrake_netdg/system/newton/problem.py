"""The nonlinear equations of a steady solve or of a stage, and their Jacobian.

With the stage step aᵢᵢ Δt, which is infinite in a steady solve, the equations are

    M (u − w) / (aᵢᵢ Δt) + A u = b,

where M, A and b may depend on u, and w is the state at the start. SNES sees each row divided by its
diagonal entry at the first iterate. All rows then have the units of their unknowns, so that the
line search weighs them alike.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...assembly.matrices import ANY_PATTERN, Block, scaled
from ...caching import Cached
from ...errors import NetworkError
from ...parallel import anywhere
from ...solvers.checked import EPSILON, IMBALANCE
from ...solvers.linear import LinearSolver
from ..equations import Equations


class Iterate(NamedTuple):
    """The rest of the state, and the state's change since the start of the stage."""

    rest: PETSc.Vec
    change: PETSc.Vec


class NonlinearProblem:
    """One solve. It moves the state of the `equations`, at first by the `guess` of its change.

    Attributes
    ----------
    change
        u − w.
    """

    def __init__(
        self, equations: Equations, stage_step: float, inverse_step: float, guess: PETSc.Vec | None
    ) -> None:
        self.equations, self.stage_step, self._inverse_step = equations, stage_step, inverse_step
        self.change = equations.unknowns.vector() if guess is None else guess
        equations.state.rest.axpy(1, self.change)
        self._residual = Cached[PETSc.Vec](equations.unknowns.comm)

    @property
    def is_steady(self) -> bool:
        return self.stage_step == np.inf

    def present(self) -> Iterate:
        return Iterate(self.equations.state.rest.copy(), self.change.copy())

    def start_from(self, origin: Iterate) -> None:
        self._origin = origin
        self._residual.forget()

    def residual(self, correction: PETSc.Vec) -> PETSc.Vec:
        """Move the state to the origin plus a `correction`, and return what each row lacks."""
        return self._residual.get(correction.array_r.tobytes(), lambda: self._evaluate(correction))

    def _evaluate(self, correction: PETSc.Vec) -> PETSc.Vec:
        equations = self.equations
        equations.state.rest.waxpy(1, correction, self._origin.rest)
        self.change.waxpy(1, correction, self._origin.change)
        for part in equations.parts:
            part.publish()
        equations.follow(None, self._inverse_step)
        residual = equations.residual()
        if not self.is_steady:
            equations.note_rate(rate := self.change / self.stage_step)
            self._storing = equations.storing(rate, self.stage_step)
            residual.axpy(-1, self._storing)
        residual.array[equations.held] = 0
        return residual

    def turnover(self) -> np.ndarray:
        """For each row, the size of what the couplings move and of what is being stored."""
        moved = self.equations.turnover()
        if self.is_steady:
            return moved
        # The difference of two amounts has their rounding, however little flows.
        rounding = 100 * EPSILON / IMBALANCE * self.equations.stored_amounts() / self.stage_step
        return moved + np.abs(self._storing.array_r) + rounding


class Jacobian:
    """SNES's matrix, and the Python preconditioner that inverts it with our linear solver.

    It lasts over all stages. Matrix and factors are made again only when they change, so all steps
    of a decay chain share them.

    Attributes
    ----------
    matrix, weights, diagonal
        The Jacobian with each row multiplied by its weight; those weights; and the sizes of its
        diagonal entries without them.
    derivatives
        The terms that come from the coefficients' dependence on the unknowns.
    is_growing
        The rows whose diagonal is negative, as growth outweighs all else in them.
    has_growth
        Whether any rank has such a row.
    factored_for
        The stage step of the Jacobian that the solver has, or NaN if that is shifted or singular.
    step
        The last solution, or None once the convergence test has seen it.
    reduction
        By how much the linear solver must lower its residual, if less than usual will do.
    trouble
        Why the last solve failed, as a sentence, or "".
    """

    def __init__(self, equations: Equations, solver: LinearSolver) -> None:
        self._equations, self.solver, unknowns = equations, solver, equations.unknowns
        sizes = unknowns.size, unknowns.global_size
        self.matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=0, comm=unknowns.comm)
        self.matrix.assemble()
        self.derivatives: list[Block] = []
        self.step: np.ndarray | None = None
        self.reduction: float | None = None
        self.trouble, self._is_outdated = "", False
        self._assembled, self._factored = (Cached[None](unknowns.comm) for _ in range(2))
        self._is_weighted_for = -1
        self.factored_for = self._assembled_for = np.nan

    def assemble(self, stage_step: float, is_near: bool, shift: float, reweight: bool) -> None:
        """Bring the matrix to the present state.

        The `shift` is that of pseudo-transient continuation. With `reweight`, the weights are
        taken from this matrix.
        """
        equations = self._equations
        self.derivatives = equations.derivatives(is_near)
        blocks = [(block.matrix, block.matrix.stateGet()) for block in self.derivatives]
        if reweight and self._is_weighted_for != self._assembled.version:
            self._assembled.forget()
        versions = blocks, equations.version, stage_step, shift
        self._assembled.get(versions, lambda: self._assemble(stage_step, shift, reweight))
        self._assembled_for = np.nan if shift else stage_step
        if reweight:
            self._is_weighted_for = self._assembled.version

    def _assemble(self, stage_step: float, shift: float, reweight: bool) -> None:
        equations = self._equations
        jacobian = equations.jacobian(stage_step, self.derivatives)
        diagonal = jacobian.getDiagonal()
        if not np.isfinite(diagonal.norm()):
            raise NetworkError(
                "A coefficient has no finite slope at the unknown's values, as a root has none at "
                "0. Round it off, as in c * (c**2 + tiny**2) ** -0.15 for c**0.7."
            )
        self.is_growing = diagonal.array_r < 0
        self.has_growth = anywhere(equations.unknowns.comm, self.is_growing.any())
        if shift:
            # At a shift of 1, a step of pseudo-time lasts as long as the reactions take.
            ones = np.ones(equations.unknowns.size)
            diagonal.array += shift * equations.sensitivity(self.derivatives, ones)
            jacobian.setDiagonal(diagonal)
        self.diagonal = np.abs(diagonal.array_r)
        if reweight:
            self.weights = 1 / np.where(self.diagonal > 0, self.diagonal, 1)
        jacobian.diagonalScale(equations.unknowns.vector([self.weights]))
        self.matrix.zeroEntries()
        self.matrix.axpy(1, jacobian, ANY_PATTERN)
        jacobian.destroy()

    def factor(self) -> None:
        """Hand the matrix to the linear solver without its weights, which would spoil multigrid."""
        self.factored_for = np.nan
        self._factored.get(
            self.matrix.stateGet(),
            lambda: self.solver.replace_matrix(scaled(self.matrix, 1 / self.weights)),
        )
        self.factored_for = self._assembled_for

    def solve(self, weighted: PETSc.Vec) -> np.ndarray:
        """Return the matrix's inverse times a vector, or NaN if that fails."""
        load = self._equations.unknowns.vector([weighted.array_r / self.weights])
        try:
            if self._is_outdated:
                self.factor()
            self.step = self.solver.solve(load, self.reduction).array_r.copy()
        except (fd.ConvergenceError, NetworkError) as error:
            self.trouble = f"Its Jacobian may be singular. {error}"
            self.step = np.full(load.local_size, np.nan)
            self._factored.forget()
            self.factored_for = np.nan
        self._is_outdated = False
        return self.step

    def setUp(self, pc: PETSc.PC) -> None:
        self._is_outdated = True

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array = self.solve(x)
