"""The linear solve behind every model: iterative refinement until mass balances.

After a first solve, the residual r is summed by size over each component. If that is over
`IMBALANCE` of the flow through the component, or if the matrix's contrast could hide an error, it
solves A δ = r again and adds δ. The state is relevelled before each pass, so that r keeps all of
its digits, and Anderson's acceleration mixes the corrections. If that fails too, it warns.
"""

from abc import ABC, abstractmethod

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.levelled import State
from ..errors import warn
from ..parallel import extremes
from .linear import LinearSolver
from .presets import TOLERANCE
from .scaling import largest_entry

#: What may be lost in each component, as a fraction of the flow through it.
IMBALANCE = 1e-6
#: A correction below this fraction of the solution's range ends the refinement.
SETTLED = 1e-7
MOST_PASSES = 80
EPSILON = np.finfo(float).eps


class Equation(ABC):
    """A conservation law for a state, whose matrix the solver has been given."""

    #: Whether `residual` is more exact after the state has been relevelled.
    gains_from_levels = True
    #: The contrast in the matrix from which a direct solve is refined even if mass balances.
    trusted_contrast = 1e5

    def __init__(self, state: State) -> None:
        self.state = state

    @abstractmethod
    def residual(self, change: PETSc.Vec | None) -> PETSc.Vec:
        """What each row lacks, now that the solve has added `change` to the state."""

    @abstractmethod
    def flow(self, enough: np.ndarray) -> np.ndarray:
        """What passes through each component, or a lower bound of it that is `enough`."""

    @abstractmethod
    def least_flow(self) -> np.ndarray:
        """A costlier lower bound of it, which also sees flow that returns through one facet."""


def solve_checked(equation: Equation, solver: LinearSolver) -> PETSc.Vec:
    """Bring the equation's state to its solution. Returns the change."""
    state = equation.state
    change = solver.solve(equation.residual(None))
    state.rest.axpy(1, change)
    with PETSc.Log.Event("NetDGCheck"):
        residual = equation.residual(change)
        if solver.tolerance > TOLERANCE:
            _judge_as_it_is(equation, solver, residual)
            return change
        imbalance = _imbalance(equation, solver, _gross(equation, residual))
    if imbalance > (IMBALANCE / 1000 if solver.is_factored else IMBALANCE) or solver.may_be_off(
        equation.trusted_contrast
    ):
        _refine(equation, solver, change, imbalance)
    return change


def _imbalance(
    equation: Equation, solver: LinearSolver, lost: np.ndarray, is_thorough: bool = False
) -> float:
    """What is `lost` in each component, and what rounding may hide, over the flow through it."""
    state = equation.state
    rest, level = (np.abs(part) for part in (state.rest.array_r, state.level_by_row()))
    # Below the last digit of the rest at its smallest, nothing is lost because nothing flows.
    lost = lost + EPSILON * state.by_component(solver.diagonal * (rest - 10 * EPSILON * level))
    if not (lost > 0).any():
        return 0.0
    flow = equation.flow(enough=lost * 1000 / IMBALANCE)
    if is_thorough and (lost > IMBALANCE * flow).any():
        flow = np.fmax(flow, equation.least_flow())
    return float((lost / np.fmax(np.fmax(flow, lost), 1e-300)).max())


def _gross(equation: Equation, residual: PETSc.Vec) -> np.ndarray:
    """A bound on what any set of cells in each component gains or loses."""
    return equation.state.by_component(np.abs(residual.array_r))


def _judge_as_it_is(equation: Equation, solver: LinearSolver, residual: PETSc.Vec) -> None:
    """A loose tolerance is the user's choice, unless the answer is far worse than it suggests."""
    imbalance = _imbalance(equation, solver, np.abs(equation.state.by_component(residual.array_r)))
    if imbalance > max(IMBALANCE, 1000 * solver.tolerance) or solver.contrast > 1e9:
        warn(
            f"The solution may be far less exact than the tolerance of {solver.tolerance:g} that "
            f"you set: mass balances to {imbalance:.1e} of the flow, and the conductances span "
            f"{solver.contrast:.0e}. Leave out ksp_rtol and ksp_atol, and the solve goes on "
            "until it is right."
        )


def _refine(equation: Equation, solver: LinearSolver, change: PETSc.Vec, imbalance: float) -> None:
    """Solve again and again for what is left, with residuals that keep all their digits."""
    state = equation.state
    low, high = extremes(state.comm, state.values().array_r)
    size = max(abs(low), abs(high), largest_entry(change))
    negligible = 100 * EPSILON**2 * size

    def exact_residual() -> PETSc.Vec:
        if equation.gains_from_levels:
            state.relevel(negligible)
        return equation.residual(change)

    residual, best, stalls, mixer = exact_residual(), np.inf, 0, _Anderson()
    # An error that a weak link holds shows in the residual only as weakly.
    reduction = 1e-4 / (TOLERANCE * solver.contrast)
    for _ in range(MOST_PASSES):
        correction = solver.solve(residual, min(reduction, 0.01 * IMBALANCE / (imbalance or 1)))
        step = largest_entry(correction)
        if step <= EPSILON * size:  # a common shift below u's last digit changes no result
            step = min(step, np.ptp(extremes(state.comm, correction.array_r)))
        low, high = extremes(state.comm, state.values().array_r)
        spread = max(high - low, EPSILON * size) if equation.gains_from_levels else size
        moved = step / (spread or 1)
        if moved < SETTLED / 100:  # old corrections would bring their rounding back
            mixer = _Anderson()
        correction = mixer.improve(correction)
        state.rest.axpy(1, correction)
        change.axpy(1, correction)
        residual = exact_residual()
        imbalance = _imbalance(equation, solver, _gross(equation, residual), moved <= SETTLED)
        if imbalance <= IMBALANCE and moved <= SETTLED:
            return
        best, stalls = (step, 0) if step < 0.7 * best else (best, stalls + 1)
        if stalls > 7:
            if not solver.strengthen():
                break
            best, stalls, mixer = np.inf, 0, _Anderson()
    if moved > SETTLED and not solver.checks_itself:
        raise solver.failure(f"a step of refinement still changes the answer by {moved:.1e}")
    if imbalance > IMBALANCE or moved > 10 * SETTLED:
        stronger = "" if solver.is_factored else "Try the 'direct' solver. "
        warn(
            f"The solution is not exact: mass balances only to {imbalance:.1e} of the flow, and "
            f"refinement still changes it by {moved:.1e} of its range. {stronger}The conductances "
            f"span {solver.contrast:.0e}: raise the smallest kappa (as --min-radius and "
            "--min-aperture do), remove those cells, or take shorter time steps. In place of a "
            "huge Robin coefficient, give a Dirichlet condition."
        )


class _Anderson:
    """Anderson's acceleration, which mends the few levels that the rounded matrix gets wrong."""

    DEPTH = 20

    def __init__(self) -> None:
        self._last: tuple[PETSc.Vec, PETSc.Vec] | None = None
        # For each earlier pass, how the correction changed, and that plus the step taken.
        self._history: list[tuple[PETSc.Vec, PETSc.Vec]] = []

    def improve(self, correction: PETSc.Vec) -> PETSc.Vec:
        step = correction.copy()
        if self._last:
            change = correction - self._last[0]
            move = change + self._last[1]
            for old_change, old_move in self._history:
                overlap = change.dot(old_change)
                change.axpy(-overlap, old_change)
                move.axpy(-overlap, old_move)
            if (length := change.norm()) > 1e-8 * correction.norm():
                self._history = [*self._history[-self.DEPTH :], (change / length, move / length)]
            for change, move in self._history:
                step.axpy(-correction.dot(change), move)
        self._last = correction, step
        return step
