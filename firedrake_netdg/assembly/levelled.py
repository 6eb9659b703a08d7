"""A function with about twice the digits of a double.

It is held as a level in each cell plus a small rest.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm

from ..caching import derived
from ..mesh.base import BaseMesh
from ..parallel import total, total_by
from .unknowns import Unknowns


class State(ABC):
    """What the solvers need of a state, of one part or of several."""

    comm: Comm
    rest: PETSc.Vec
    version: int
    #: The number of components, and that of each owned row.
    count: int
    component_of_row: np.ndarray

    def values(self) -> PETSc.Vec:
        vector = self.rest.copy()
        vector.array += self.level_by_row()
        return vector

    @abstractmethod
    def level_by_row(self) -> np.ndarray: ...

    @abstractmethod
    def by_component(self, row_values: np.ndarray) -> np.ndarray:
        """The sums over each component."""

    @abstractmethod
    def relevel(self, negligible: float = 0.0) -> None:
        """Move what the level can hold of the rest into it, and drop what is `negligible`."""


class Levelled(State):
    """A level that is constant in each cell, plus the rest.

    A flux is κ times a difference of u, of which a single double at u = 1e5 keeps nothing below
    1e-11. Levels have no gradient and subtract exactly, and the rest is as small as the difference.

    Attributes
    ----------
    level : Function
    rest : Vec
    has_steps
        Whether the level may differ between neighbouring cells.
    version
        Counts the changes of the level.
    """

    def __init__(self, mesh: BaseMesh, unknowns: Unknowns) -> None:
        self.mesh, self.unknowns, self.comm = mesh, unknowns, mesh.comm
        self.count = mesh.given.topology.components.max() + 1
        self.level = mesh.functions.on_cells(np.zeros(unknowns.owned_cells), "level")
        self.rest = unknowns.vector()
        self.rest.zeroEntries()
        self.has_steps, self.version = False, 0

    @cached_property
    def component_of_row(self) -> np.ndarray:  # type: ignore[override]
        return self.unknowns.by_row(self.mesh.partition.local(self.mesh.given.topology.components))

    @cached_property
    def anchors(self) -> np.ndarray:
        """The row of each owned cell whose value the level takes."""
        return self.unknowns.first_rows

    def start_from(self, levels: np.ndarray) -> None:
        """Become constant in each component, at 0 where its level is infinite."""
        by_cell = np.where(np.isfinite(levels), levels, 0)[self.mesh.given.topology.components]
        self.level.dat.data_wo[:] = self.mesh.partition.local(by_cell)[: self.unknowns.owned_cells]
        self.rest.zeroEntries()
        self.has_steps, self.version = False, self.version + 1

    def level_by_row(self) -> np.ndarray:
        return self._by_row

    @derived(lambda self: self.version)
    def _by_row(self) -> np.ndarray:
        return self.level.dat.data_ro[self.unknowns.cell_of_row]

    def by_component(self, row_values: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return total(self.comm, row_values.sum())
        return total_by(self.comm, self.component_of_row, row_values, self.count)

    def assign(self, values: np.ndarray) -> None:
        """Take these values by owned row, with a level of 0."""
        self.level.dat.data_wo[:], self.rest.array = 0, values
        self.version += 1

    def saved(self) -> tuple[np.ndarray, np.ndarray, bool]:
        return self.level.dat.data_ro.copy(), self.rest.array_r.copy(), self.has_steps

    def restore(self, saved: tuple[np.ndarray, np.ndarray, bool]) -> None:
        self.level.dat.data_wo[:], self.rest.array, self.has_steps = saved
        self.version += 1

    def relevel(self, negligible: float = 0.0) -> None:
        if self.unknowns.is_continuous:  # its level can have no steps
            return
        old = self.level.dat.data_ro.copy()
        new = old + self.rest.array_r[self.anchors]
        new[np.abs(new) < negligible] = 0
        rest = self.rest.array
        rest -= self.unknowns.by_row(new - old)
        rest[np.abs(rest) < negligible] = 0
        self.level.dat.data_wo[:] = new
        self.has_steps, self.version = True, self.version + 1
