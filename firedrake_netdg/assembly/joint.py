"""The unknowns and the state of a bulk and a network together. Each rank has the bulk's first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc

from ..parallel import total_by
from .levelled import Levelled, State
from .unknowns import Unknowns

if TYPE_CHECKING:
    from .wall import Wall


def stacked(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """One ordinary matrix from blocks."""
    comm = next(block.comm for block in blocks[0] if block is not None)
    nest = PETSc.Mat().createNest(blocks, comm=comm)
    matrix = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    return matrix


def block_diagonal(bulk: PETSc.Mat, network: PETSc.Mat) -> PETSc.Mat:
    return stacked([[bulk, None], [None, network]])


class JointUnknowns:
    def __init__(self, bulk: Unknowns, network: Unknowns, wall: Wall) -> None:
        self.parts, self.wall, self.comm = (bulk, network), wall, bulk.comm
        self.size, self.global_size = (
            bulk.size + network.size,
            bulk.global_size + network.global_size,
        )
        self.start = bulk.start + network.start
        self.lowest_degree = min(bulk.lowest_degree, network.lowest_degree)

    def vector(self, parts: Sequence[np.ndarray] | None = None) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)
        vector.array = 0 if parts is None else np.concatenate(parts)
        return vector

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Views of each part's owned rows."""
        return np.split(values, [self.parts[0].size])

    def vectors(self, values: np.ndarray) -> list[PETSc.Vec]:
        """A vector for each part that shares these values."""
        return [
            PETSc.Vec().createWithArray(own, (part.size, part.global_size), comm=self.comm)
            for part, own in zip(self.parts, self.split(values), strict=True)
        ]

    def embedding(self, degree: int, broken: bool = False) -> PETSc.Mat:
        return block_diagonal(*(part.embedding(degree, broken) for part in self.parts))


class JointState(State):
    """Two states whose rests lie in one vector.

    Attributes
    ----------
    groups
        For each part, the joint component of each of its own.
    """

    unknowns: JointUnknowns

    def __init__(self, unknowns: JointUnknowns, parts: Sequence[Levelled]) -> None:
        self.unknowns, self.parts, self.comm = unknowns, parts, unknowns.comm
        self._values = np.zeros(unknowns.size)
        sizes = unknowns.size, unknowns.global_size
        self.rest = PETSc.Vec().createWithArray(self._values, sizes, comm=self.comm)
        self.regroup()
        self.share()

    def regroup(self) -> None:
        """Follow the wall, which may have opened or closed."""
        self.groups = self.unknowns.wall.components()
        self.count = max(groups.max() for groups in self.groups) + 1
        self.component_of_row = np.concatenate(
            [g[part.component_of_row] for part, g in zip(self.parts, self.groups, strict=True)]
        )
        bulk, wall = self.unknowns.parts[0], self.unknowns.wall
        if wall.sides and not bulk.is_continuous:
            # The rest must be smallest on the fracture, where the exchange multiplies its rounding.
            rows = bulk.numbers[: bulk.owned_cells] - bulk.start
            stiffest = wall.matrix.getDiagonal().array_r[rows].argmax(axis=1)
            self.parts[0].anchors = rows[np.arange(len(rows)), stiffest]

    def share(self) -> None:
        """Move the parts' rests here, from wherever another model may have put them."""
        for part, view in zip(self.parts, self.unknowns.vectors(self._values), strict=True):
            view.array = part.rest.array_r
            part.rest = view

    @property
    def version(self) -> int:  # type: ignore[override]
        return sum(part.version for part in self.parts)

    def level_by_row(self) -> np.ndarray:
        return np.concatenate([part.level_by_row() for part in self.parts])

    def by_component(self, row_values: np.ndarray) -> np.ndarray:
        return total_by(self.comm, self.component_of_row, row_values, self.count)

    def joined(self, by_own_component: Sequence[np.ndarray]) -> np.ndarray:
        """Sums over the joint components."""
        return np.bincount(np.concatenate(self.groups), np.concatenate(by_own_component))

    def relevel(self, negligible: float = 0.0) -> None:
        for part in self.parts:
            part.relevel(negligible)

    def saved(self) -> list[np.ndarray]:
        return [values for part in self.parts for values in part.saved()]

    def restore(self, saved: list[np.ndarray]) -> None:
        self.parts[0].restore(saved[:2])
        self.parts[1].restore(saved[2:])
