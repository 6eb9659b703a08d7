"""Stepping a bulk and a network together."""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.carried import Carried
from ..assembly.joint import JointState, block_diagonal
from ..assembly.wall import Wall, times
from .linear import LinearSolver
from .stepper import FormStepper, Stepper


class JointStepper(Stepper):
    """Each part keeps its own matrices and data, and the wall adds its term.

    Parameters
    ----------
    follow
        Updates the wall, is told whether the bulk's coefficients changed, and says if it did.
    carried
        The term of the fluid that passes the wall, if any does.
    """

    state: JointState

    def __init__(
        self,
        parts: Sequence[FormStepper],
        wall: Wall,
        follow: Callable[[bool], bool],
        carried: Carried | None,
        new_solver: Callable[[], LinearSolver],
    ) -> None:
        follow(True)
        super().__init__(JointState(wall.unknowns, [part.state for part in parts]), new_solver)
        self.parts, self._wall, self._follow, self._carried = parts, wall, follow, carried
        self.gains_from_levels = all(part.gains_from_levels for part in parts)
        self._dt, self._limited_for = 1.0, 0.0
        self._join()

    def prepare(self, dt: float) -> None:
        """Note the next step's size, so roughly that steps which differ by rounding are alike."""
        self._dt = 2.0 ** np.rint(np.log2(dt))

    def _join(self) -> None:
        self.mass = block_diagonal(*(part.mass for part in self.parts))
        self.operator = block_diagonal(*(part.operator for part in self.parts))
        other = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        self.operator.axpy(1, self._wall.matrix, other)
        if self._carried:
            self.operator.axpy(1, self._carried.term, other)
        self._joined_for = [part.version for part in self.parts]
        self.version += 1
        self.forget_stages()

    def look_at(self, time: float) -> None:
        for part in self.parts:
            part.look_at(time)
        versions = [part.version for part in self.parts]
        is_new = self._follow(versions[0] != self._joined_for[0]) or versions != self._joined_for
        if is_new or self._limited_for != self._dt:
            bulk, self._limited_for = self.parts[0], self._dt
            diagonal = abs(bulk.operator.getDiagonal()) + bulk.mass.getDiagonal() / self._dt
            is_new |= self._wall.limit(diagonal.array_r)
        if is_new:
            self.state.regroup()
            self._join()

    @property
    def data_version(self) -> int:
        return self.version + sum(part.data_version for part in self.parts)

    def rates(self) -> np.ndarray:
        """What passes from the network into the bulk at each of the wall's samples."""
        return self._wall.rates(self.state)

    def carried(self) -> np.ndarray:
        """The same with the fluid, at the samples of its own wall."""
        carried, values = self._carried, self.state.rest.array_r
        return times(carried.passing, values) if carried else np.zeros(0)

    def residual(self) -> PETSc.Vec:
        residual = self.state.unknowns.vector([part.residual().array_r for part in self.parts])
        residual.array -= self._wall.losses(self.rates())
        if self._carried:
            residual.array -= times(self._carried.term, self.state.rest.array_r)
        return residual

    def through_flow(self, span: float) -> np.ndarray:
        return self.state.joined([part.through_flow(span) for part in self.parts])

    def _note_rate(self, rate: PETSc.Vec) -> None:
        for part, own in zip(self.parts, self.state.unknowns.vectors(rate.array), strict=True):
            part.rate = own.copy()
