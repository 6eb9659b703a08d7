"""The convergence test of Newton's method.

PETSc's own tests look at one norm, which sees only the largest part. This one asks two things of
every part: that its estimated error is below `SETTLED` of its own range, and that each of its
components balances to `IMBALANCE` of the flow through that component. If the steps shrink by the
ratio θ, the error after a step s is estimated as θ s / (1 − θ).
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ...solvers.checked import EPSILON, IMBALANCE
from ..equations import Equations
from .problem import Jacobian, NonlinearProblem

#: The error that may be left in each part, as a fraction of its range.
SETTLED = 1e-9
#: Steps that stop shrinking below this fraction of a part's size may be rounding.
NOISE = 1e-6
#: After a step below this fraction of the range, the solution counts as near.
NEAR = 0.1
#: A part whose values are below this fraction of the largest part's holds only rounding.
ABSENT = 1e-26
#: A nearly uniform part is judged as if its range were this fraction of its size.
LEAST_RANGE = 1e-3
#: Below the first ratio between two steps they converge fast, and above the second they stall.
FAST, STALLED = 0.5, 0.9
#: In a stage, the storage holds every cell. So this fall in the residual shows a small error.
ENOUGH_FALL = 1e-8
#: Stages in the change of what is stored balance this much better, so that their sum does too.
CONSERVING = 0.03
#: Where that has a root, so many steps may fail to shrink although they are not rounding.
UNEVEN_STEPS = 5
_TINY = 1e-300


class Extents(NamedTuple):
    """For each part: its largest step, and its highest and its lowest value."""

    steps: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray

    @classmethod
    def of(cls, equations: Equations, step: np.ndarray) -> "Extents":
        unknowns, values = equations.unknowns, equations.state.values().array_r
        own = [
            [each.max(initial=-np.inf) for each in unknowns.split(by_row)]
            for by_row in (step, values, -values)
        ]
        steps, highest, below = np.max(unknowns.comm.allgather(own), axis=0)
        return cls(steps, highest, -below)

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(self.highest, -self.lowest)

    @property
    def is_present(self) -> np.ndarray:
        return self.sizes > ABSENT * self.sizes.max()

    def relative_step(self, least_range: float | None) -> float:
        """The largest step over its part's range, or with None over its part's size."""
        scales = self.sizes
        if least_range is not None:
            scales = np.fmax(self.highest - self.lowest, least_range * scales)
        return float((self.steps / np.fmax(scales, _TINY))[self.is_present].max(initial=0))


class ConvergenceTest:
    """Judges the iterates of one run of SNES.

    Parameters
    ----------
    may_relevel
        Whether the state can still gain digits, so that its rounding excuses no imbalance.
    factor
        Multiplies the imbalance that is tolerated.

    Attributes
    ----------
    moved
        The last step, as a fraction of the range.
    is_near
        Whether that is small.
    has_stalled
        Whether the steps are rounding, although mass does not balance.
    """

    def __init__(
        self, problem: NonlinearProblem, jacobian: Jacobian, may_relevel: bool, factor: float = 1.0
    ) -> None:
        has_stored = any(part.stored for part in problem.equations.parts) and not problem.is_steady
        self._patience = UNEVEN_STEPS * has_stored
        self._tolerated = min(factor, CONSERVING if has_stored else 1) * IMBALANCE
        self._problem, self._jacobian, self._may_relevel = problem, jacobian, may_relevel
        self._last = np.zeros(problem.equations.unknowns.size)
        self.moved, self.is_near, self.has_stalled = np.inf, False, False

    def start_at(self, x: PETSc.Vec) -> None:
        """For a first iterate other than 0."""
        self._last = x.array_r.copy()

    def is_solved(self, x: PETSc.Vec, newton_step: np.ndarray, fall: float) -> bool:
        """Judge the iterate x, at which the residual has fallen to the fraction `fall`."""
        # A line search may have shortened the step, which must not pass for convergence.
        step = np.fmax(np.abs(newton_step), np.abs(x.array_r - self._last))
        extents, self._last = Extents.of(self._problem.equations, step), x.array_r.copy()
        moved, of_range, of_size = map(extents.relative_step, (LEAST_RANGE, SETTLED, None))
        ratio, self.moved, self.is_near = moved / (self.moved or np.inf), moved, of_range < NEAR
        error = moved * ratio / (1 - ratio) if 0 < ratio < FAST else moved
        if error <= SETTLED or (ratio > STALLED and of_size < NOISE):
            is_balanced = self._is_balanced(x, extents)
            is_noise = (ratio > STALLED and of_range < NOISE) or of_size < 100 * EPSILON
            self._patience -= bool(is_noise and not is_balanced)
            self.has_stalled = bool(is_noise and not is_balanced and self._patience < 0)
            return is_balanced
        has_fallen = not self._problem.is_steady and fall <= ENOUGH_FALL
        return has_fallen and self._imbalance(x, extents, 0) <= SETTLED / 100

    def _is_balanced(self, x: PETSc.Vec, extents: Extents) -> bool:
        """In a stage, what is being stored often shows that without measuring any flux."""
        if not self._problem.is_steady and self._imbalance(x, extents, 0, False) <= self._tolerated:
            return True
        return self._imbalance(x, extents, self._rounding(x)) <= self._tolerated

    def final_imbalance(self, x: PETSc.Vec) -> float:
        """For a solve that ends without passing the test, and so will gain no more digits."""
        self._may_relevel = False
        return self._imbalance(x, Extents.of(self._problem.equations, x.array_r), self._rounding(x))

    def _rounding(self, x: PETSc.Vec) -> np.ndarray:
        """What each row may lose through the last digits of the unknowns."""
        equations, jacobian = self._problem.equations, self._jacobian
        state = equations.state
        rounded = equations.sensitivity(jacobian.derivatives, np.abs(state.values().array_r))
        if not self._may_relevel:
            digits = np.abs(state.rest.array_r) + EPSILON * np.abs(state.level_by_row())
            rounded += jacobian.diagonal * (digits + np.abs(x.array_r))
        return 100 * EPSILON * rounded

    def _imbalance(
        self, x: PETSc.Vec, extents: Extents, excused: np.ndarray | float, with_fluxes: bool = True
    ) -> float:
        """The most that any component of any part loses, over the flow through that component."""
        problem, state = self._problem, self._problem.equations.state
        lost = state.by_own_component(np.abs(problem.residual(x).array_r) - excused)
        lost *= np.repeat(extents.is_present, np.diff(state.offsets))
        flow = state.by_own_component(problem.turnover())
        if with_fluxes:
            own = [part.through_flow(problem.stage_step) for part in problem.equations.parts]
            flow = flow + np.concatenate(own)
        return float((lost / np.fmax(np.fmax(flow, lost), _TINY)).max())
