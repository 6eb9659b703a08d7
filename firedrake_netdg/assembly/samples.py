"""Points on a network, each with the points of the bulk that it exchanges with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl import AbstractFiniteElement as Element

from ..mesh.base import BaseMesh
from ..mesh.elements import mean_values, tabulate
from ..parallel import gathered
from .unknowns import Unknowns, node_count, sparse_matrix


@dataclass(frozen=True)
class Samples:
    """The points in this rank's own network cells. A fracture has each twice, once for each side.

    Attributes
    ----------
    cells, reference, measures
        For each point: its local network cell, where it lies in that, and the area of the wall
        that it stands for.
    rows, bulk_cells, weights, shares
        For each point of the bulk: the point that it belongs to, its cell in the `Bulk`, its
        barycentric coordinates, and its share in that point's mean.
    """

    bulk: BaseMesh
    network: BaseMesh
    cells: np.ndarray
    reference: np.ndarray
    measures: np.ndarray
    rows: np.ndarray
    bulk_cells: np.ndarray
    weights: np.ndarray
    shares: np.ndarray

    def sides(self) -> np.ndarray:
        """On fractures, the number of the side of a cell that each point is on."""
        changes = np.diff(self.cells, prepend=-1) | np.diff(self.bulk_cells, prepend=-1)
        return np.cumsum(changes != 0) - 1

    def means(self, by_bulk_point: np.ndarray) -> np.ndarray:
        """For each point, the mean over its points in the bulk."""
        return np.bincount(self.rows, self.shares * by_bulk_point, len(self.cells))

    def of_network(self, unknowns: Unknowns, means: bool = False) -> PETSc.Mat:
        """From unknowns to the value at each point, or to the mean of its cell."""
        values = np.zeros((len(self.cells), unknowns.numbers.shape[1]))
        for kind, element in enumerate(unknowns.elements):
            rows = unknowns.kind[self.cells] == kind
            values[rows, : node_count(element)] = _basis(element, self.reference[rows], means)
        rows = np.arange(len(self.cells))
        return self._matrix(values, rows, unknowns.numbers[self.cells], unknowns)

    def of_bulk(self, unknowns: Unknowns, means: bool = False) -> PETSc.Mat:
        """From unknowns to each point's trace or wall average: the matrix T."""
        values = _basis(unknowns.elements[0], self._bulk_reference, means) * self.shares[:, None]
        return self._matrix(values, self.rows, self.in_bulk(unknowns.numbers), unknowns)

    @cached_property
    def _bulk_reference(self) -> np.ndarray:
        corners = self.in_bulk(self.bulk.partition.corner_ids)
        given = self.bulk.fine.cells[self.bulk_cells]
        order = (corners[:, 1:, None] == given[:, None, :]).argmax(axis=2)
        return np.take_along_axis(self.weights, order, axis=1)

    @cached_property
    def in_bulk(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from values by local bulk cell, on whichever rank, to each bulk point's."""
        partition, comm = self.bulk.partition, self.bulk.comm
        wanted = np.zeros(self.bulk.num_cells, dtype=bool)
        for cells in comm.allgather(np.flatnonzero(np.bincount(self.bulk_cells))):
            wanted[cells] = True
        ours = np.flatnonzero(wanted[partition.cell_ids[: partition.owned]])
        ids = gathered(comm, partition.cell_ids[ours])
        position = np.empty(self.bulk.num_cells, dtype=int)
        position[ids] = np.arange(len(ids))
        return lambda table: gathered(comm, table[ours])[position[self.bulk_cells]]

    def _matrix(
        self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, unknowns: Unknowns
    ) -> PETSc.Mat:
        entry, node = np.nonzero(values)
        entries = values[entry, node], (rows[entry], columns[entry, node])
        local = csr_array(entries, shape=(len(self.cells), unknowns.global_size))
        return sparse_matrix(local, unknowns.size, unknowns.comm)


def _basis(element: Element, reference: np.ndarray, means: bool) -> np.ndarray:
    if means or not len(reference) or not element.degree():
        return np.tile(mean_values(element), (len(reference), 1))
    values = tabulate(element, reference).T
    # Rounding must not tie a node that is off a fracture to it, nor blur a node that is on it.
    return np.where(np.abs(values - np.rint(values)) < 1e-12, np.rint(values), values)
