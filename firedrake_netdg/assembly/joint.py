"""The unknowns and the state of several parts together. Each rank has its parts' rows in turn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from ..caching import derived
from ..network.topology import join
from ..parallel import total, total_by
from .levelled import Levelled, State
from .matrices import block_diagonal
from .unknowns import Unknowns


class StiffTerm(Protocol):
    """What the preconditioner needs of a wall, whose exchange may outweigh all other terms."""

    unknowns: JointUnknowns
    #: Whether `tied` is a surface's space, which is cheap to factor.
    ties_a_surface: bool

    @property
    def matrix(self) -> PETSc.Mat: ...

    def lumped(self, degree: int) -> PETSc.Mat | None:
        """The term on the continuous spaces without the positive entries that mislead hypre."""

    def tied(self) -> PETSc.Mat:
        """The embedding of the functions that exchange nothing."""


class JointUnknowns:
    """`names` are those of each part's split, and `walls` the terms that may be stiff."""

    def __init__(
        self, parts: Sequence[Unknowns], names: Sequence[str] = (), walls: Sequence[StiffTerm] = ()
    ) -> None:
        self.parts, self.names, self.walls, self.comm = list(parts), names, walls, parts[0].comm
        self.sizes = [part.size for part in parts]
        self.size, self.global_size = sum(self.sizes), sum(part.global_size for part in parts)
        self.start = sum(part.start for part in parts)
        self.lowest_degree = min(part.lowest_degree for part in parts)
        ends = np.cumsum(self.sizes).tolist()
        self._rows = [slice(end - size, end) for size, end in zip(self.sizes, ends, strict=True)]

    def vector(self, parts: Sequence[np.ndarray] | None = None) -> PETSc.Vec:
        values = np.zeros(self.size) if parts is None else np.concatenate(parts)
        return PETSc.Vec().createWithArray(values, (self.size, self.global_size), comm=self.comm)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each part's owned rows."""
        return [values[rows] for rows in self._rows]

    def vectors(self, values: np.ndarray) -> list[PETSc.Vec]:
        """A vector for each part that shares these values."""
        return [
            PETSc.Vec().createWithArray(own, (part.size, part.global_size), comm=self.comm)
            for part, own in zip(self.parts, self.split(values), strict=True)
        ]

    def positions(self, some: JointUnknowns) -> list[int]:
        """Which of these parts are those of a term."""
        return [self.parts.index(part) for part in some.parts]

    def embedding(self, degree: int, broken: bool = False) -> PETSc.Mat:
        return block_diagonal([part.embedding(degree, broken) for part in self.parts])


class JointState(State):
    """Several states whose rests lie in one vector.

    Attributes
    ----------
    groups
        For each part, the joint component of each of its own.
    """

    def __init__(self, unknowns: JointUnknowns, parts: Sequence[Levelled]) -> None:
        self.unknowns, self.parts, self.comm = unknowns, parts, unknowns.comm
        self._values = np.zeros(unknowns.size)
        sizes = unknowns.size, unknowns.global_size
        self.rest = PETSc.Vec().createWithArray(self._values, sizes, comm=self.comm)
        self._views = unknowns.vectors(self._values)
        #: The number of each part's first component, when all are counted in turn, and their count.
        self.offsets = np.cumsum([0, *(part.count for part in parts)])
        self._regroupings = 0
        self.regroup([])
        self.gather()

    def regroup(self, links: Sequence[np.ndarray]) -> None:
        """Join the pairs of components in each array of `links`, as `offsets` counts them."""
        count = self.offsets[-1]
        groups = join(count, *np.concatenate(links).T) if links else np.arange(count)
        self.groups, self.count = np.split(groups, self.offsets[1:-1]), groups.max() + 1
        self._regroupings += 1

    @derived(lambda self: self._regroupings)
    def component_of_row(self) -> np.ndarray:  # type: ignore[override]
        pairs = zip(self.parts, self.groups, strict=True)
        return np.concatenate([groups[part.component_of_row] for part, groups in pairs])

    def gather(self) -> None:
        """Move the parts' rests here, from wherever another system may have put them."""
        if len(self.parts) == 1:
            self.rest = self.parts[0].rest
            return
        for part, view in zip(self.parts, self._views, strict=True):
            if part.rest is not view:
                view.array, part.rest = part.rest.array_r, view

    @property
    def version(self) -> int:  # type: ignore[override]
        return sum(part.version for part in self.parts)

    def level_by_row(self) -> np.ndarray:
        return np.concatenate([part.level_by_row() for part in self.parts])

    def by_component(self, row_values: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return total(self.comm, row_values.sum())
        return total_by(self.comm, self.component_of_row, row_values, self.count)

    def by_own_component(self, row_values: np.ndarray) -> np.ndarray:
        """The sums over each part's components, as `offsets` counts them."""
        pairs = zip(self.parts, self.unknowns.split(row_values), strict=True)
        return np.concatenate([part.by_component(values) for part, values in pairs])

    def joined(self, by_own_component: Sequence[np.ndarray]) -> np.ndarray:
        """Sums over the joint components."""
        return np.bincount(np.concatenate(self.groups), np.concatenate(by_own_component))

    def relevel(self, negligible: float = 0.0) -> None:
        for part in self.parts:
            part.relevel(negligible)
