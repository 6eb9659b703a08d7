"""A function with about twice the digits of a double."""

import numpy as np
from firedrake.petsc import PETSc

from ..mesh.network_mesh import NetworkMesh
from ..parallel import total
from .unknowns import Unknowns


class Levelled:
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

    def __init__(self, mesh: NetworkMesh, unknowns: Unknowns) -> None:
        self.mesh, self.unknowns = mesh, unknowns
        self.level = mesh.functions.on_cells(np.zeros(unknowns.owned_cells), "level")
        self.rest = unknowns.vector()
        self.rest.zeroEntries()
        self.has_steps, self.version = False, 0

    def start_from(self, level: np.ndarray) -> None:
        """Become a function that is constant in each component, given by local cell."""
        self.level.dat.data_wo[:] = level[: self.unknowns.owned_cells]
        self.rest.zeroEntries()
        self.has_steps, self.version = False, self.version + 1

    def level_by_row(self) -> np.ndarray:
        return self.level.dat.data_ro[self.unknowns.cell_of_row]

    def values(self) -> PETSc.Vec:
        vector = self.rest.copy()
        vector.array += self.level_by_row()
        return vector

    def by_component(self, row_values: np.ndarray) -> np.ndarray:
        """The sums over each component of the network."""
        components = self.mesh.network.topology.components
        if not components.any():
            return total(self.mesh.comm, row_values.sum())
        by_cell = np.bincount(self.unknowns.cell_of_row, row_values, self.unknowns.owned_cells)
        return self.mesh.partition.total_by(components, by_cell)

    def relevel(self, negligible: float = 0.0) -> None:
        """Move what the level can hold of the rest into it, and drop what is `negligible`."""
        old = self.level.dat.data_ro.copy()
        new = old + self.rest.array_r[self.unknowns.first_rows]
        new[np.abs(new) < negligible] = 0
        rest = self.rest.array
        rest -= self.unknowns.by_row(new - old)
        rest[np.abs(rest) < negligible] = 0
        self.level.dat.data_wo[:] = new
        self.has_steps, self.version = True, self.version + 1
