"""A few unknowns that belong to no mesh, such as the values in wells. Rank 0 owns them."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm
from scipy.sparse import csr_array, sparray

from ..mesh.base import BaseMesh
from ..mesh.elements import tabulate
from ..network.wells import Points
from .levelled import State
from .unknowns import Unknowns, node_count, sparse_matrix


class Scalars:
    """What a system needs of `Unknowns`. Every coarse space holds all of them."""

    is_continuous, lowest_degree = True, 99

    def __init__(self, count: int, comm: Comm) -> None:
        self.comm, self.global_size = comm, count
        self.size, self.start = (0, count) if comm.rank else (count, 0)

    def vector(self, values: np.ndarray | float = 0.0) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)
        vector.array = np.broadcast_to(values, self.global_size)[: self.size]
        return vector

    def everywhere(self, owned: np.ndarray) -> np.ndarray:
        return self.comm.bcast(np.array(owned))

    def matrix(self, rows: sparray, owned_columns: int) -> PETSc.Mat:
        """With a row for each of these, from entries that every rank has."""
        return sparse_matrix(csr_array(rows)[: self.size], owned_columns, self.comm)

    def diagonal(self, values: np.ndarray | float) -> PETSc.Mat:
        """With room for each entry, be it 0."""
        count, entries = self.global_size, values + np.zeros(self.global_size)
        return self.matrix(csr_array((entries, np.arange(count), np.arange(count + 1))), self.size)

    def embedding(self, degree: int, broken: bool = False) -> PETSc.Mat:
        return self.diagonal(1.0)

    def continuous_size(self, degree: int) -> int:
        return self.size


class ScalarState(State):
    """As `Levelled`. Each unknown is a component, and every rank has all levels."""

    def __init__(self, mesh: BaseMesh, count: int) -> None:
        self.mesh, self.comm, self.unknowns = mesh, mesh.comm, Scalars(count, mesh.comm)
        self.count, self.component_of_row = count, np.arange(self.unknowns.size)
        self.levels, self.rest, self.version = np.zeros(count), self.unknowns.vector(), 0

    def start_from(self, levels: np.ndarray) -> None:
        self.restore([np.where(np.isfinite(levels), levels, 0), np.zeros(self.unknowns.size)])

    def level_by_row(self) -> np.ndarray:
        return self.levels[: self.unknowns.size]

    def by_component(self, row_values: np.ndarray) -> np.ndarray:
        return self.unknowns.everywhere(row_values)

    def saved(self) -> list[np.ndarray]:
        return [self.levels, self.rest.array_r.copy()]

    def restore(self, saved: list[np.ndarray]) -> None:
        self.levels, self.rest.array = saved
        self.version += 1

    def relevel(self, negligible: float = 0.0) -> None:
        new = self.levels + self.unknowns.everywhere(self.rest.array_r)
        self.restore([new, self.rest.array_r - (new - self.levels)[: self.unknowns.size]])


def point_means(mesh: BaseMesh, unknowns: Unknowns, points: Points) -> csr_array:
    """From all unknowns to each mean."""
    tables = mesh.partition.corner_ids, unknowns.numbers, unknowns.kind
    corners, numbers, kinds = (mesh.partition.gathered(table, points.cells) for table in tables)
    order = (corners[:, 1:, None] == mesh.fine.cells[points.cells][:, None]).argmax(axis=2)
    reference, values = np.take_along_axis(points.weights, order, axis=1), np.zeros(numbers.shape)
    for kind, element in enumerate(unknowns.elements):
        if (own := kinds == kind).any():
            values[own, : node_count(element)] = tabulate(element, reference[own]).T
    point, node = np.nonzero(values)
    entries = values[point, node] * points.shares[point], (points.rows[point], numbers[point, node])
    return csr_array(entries, shape=(points.count, unknowns.global_size))
