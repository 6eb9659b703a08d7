"""Where each cell's unknowns are in PETSc's vectors and matrices."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm
from pyop2 import op2
from scipy.sparse import csr_array
from ufl import AbstractFiniteElement as Element

from ..mesh import internals
from ..mesh.elements import change_of_basis


class Unknowns:
    """The numbering of a Lagrange space on one mesh, or of a mixed DG one on submeshes of it.

    Attributes
    ----------
    mesh
        The mesh with all cells.
    elements, kind
        The distinct elements, and which of them each cell has.
    cells
        For each part of the space, its cells in `mesh`.
    local, numbers : (cells, n) arrays
        Each cell's unknowns in the space's local and global numbering, padded with -1.
    start, size
        The first global number that this rank owns, and how many it owns.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        parts = list(space)
        self.mesh = parts[0].mesh()
        if space.ufl_element().family() == "Mixed":
            self.mesh = self.mesh.submesh_parent
            self.cells = internals.parent_cells(self.mesh, [part.mesh() for part in parts])
        else:
            self.cells = [np.arange(self.mesh.num_cells())]
        self.comm, self.owned_cells = self.mesh.comm, self.mesh.cell_set.size
        self.elements = sorted({part.ufl_element() for part in parts}, key=lambda e: e.degree())
        self.lowest_degree = self.elements[0].degree()
        self.is_continuous = self.elements[0].family() == "Lagrange"
        width = max(part.finat_element.space_dimension() for part in parts)
        self.local = np.full((self.mesh.num_cells(), width), -1, dtype=PETSc.IntType)
        self.kind = np.zeros(len(self.local), dtype=np.int8)
        self.local_size = 0
        for part, cells in zip(parts, self.cells, strict=True):
            nodes = part.cell_node_list
            self.local[cells, : nodes.shape[1]] = nodes + self.local_size
            self.kind[cells] = self.elements.index(part.ufl_element())
            self.local_size += part.node_set.total_size
        self.lgmap = _numbering(space)
        self.numbers = np.append(self.lgmap.indices, PETSc.IntType(-1))[self.local]
        self.start, end = space.dof_dset.layout_vec.getOwnershipRange()
        self.size, self.global_size = end - self.start, space.dof_dset.layout_vec.getSize()

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)

    def blocks(self) -> Iterator[tuple[Element, np.ndarray, np.ndarray]]:
        """For each element: itself, its owned cells, and their rows on this rank."""
        for index, element in enumerate(self.elements):
            cells = np.flatnonzero(self.kind[: self.owned_cells] == index)
            yield element, cells, self.numbers.take(cells, 0)[:, : node_count(element)] - self.start

    @cached_property
    def cell_of_row(self) -> np.ndarray:
        return self._homes() // self.local.shape[1]

    def _homes(self) -> np.ndarray:
        """For each owned row, a place in the flattened `numbers` that has it."""
        rows = self.numbers[: self.owned_cells].ravel() - self.start
        places = np.flatnonzero((rows >= 0) & (rows < self.size))
        homes = np.empty(self.size, dtype=PETSc.IntType)
        homes[rows[places]] = places
        return homes

    @property
    def first_rows(self) -> np.ndarray:
        """One row of each owned cell."""
        return self.numbers[: self.owned_cells, 0] - self.start

    def by_row(self, cell_values: np.ndarray) -> np.ndarray:
        """A value for each cell, as a value for each owned row."""
        return cell_values[self.cell_of_row]

    @cached_property
    def whole_space(self) -> Space:
        """The space on `mesh` that contains this one."""
        if self.is_continuous:
            return self.space
        return fd.FunctionSpace(self.mesh, "DG", self.elements[-1].degree())

    def function(self, vector: PETSc.Vec, into: fd.Function | None = None) -> fd.Function:
        """A vector of unknowns as a Function in `whole_space`."""
        space = self.whole_space
        function = fd.Function(space, name="u") if into is None else into
        data = function.dat.data_wo
        if self.is_continuous or self.space == space:
            data[:] = vector.array_r
            return function
        for element, cells, rows in self.blocks():
            basis = change_of_basis(element, space.ufl_element())
            data[space.cell_node_list[cells]] = vector.array_r[rows] @ basis
        return function

    def values(self, function: fd.Function) -> np.ndarray:
        """The owned unknowns of a Function in `whole_space` that this space contains."""
        space, values = function.function_space(), np.empty(self.size)
        for element, cells, rows in self.blocks():
            basis = np.linalg.pinv(change_of_basis(element, space.ufl_element()))
            values[rows] = function.dat.data_ro[space.cell_node_list[cells]] @ basis
        return values

    def matrix(self, pair_cells: np.ndarray) -> PETSc.Mat:
        """An empty matrix with room for a dense block for each cell and each pair of cells."""
        if self.is_continuous:
            nodes, dataset = self.space.cell_node_map(), self.space.dof_dset
            return op2.Mat(op2.Sparsity((dataset, dataset), [(nodes, nodes, None)])).handle
        width = (self.local >= 0).sum(axis=1)
        cell, neighbour = pair_cells.ravel(), pair_cells[:, ::-1].ravel()
        here = neighbour < self.owned_cells
        own = width + np.bincount(cell, width[neighbour] * here, len(width))
        other = np.bincount(cell, width[neighbour] * ~here, len(width))
        limits = [(own, self.size), (other, self.global_size - self.size)]
        room = [self.by_row(np.minimum(n, most).astype(PETSc.IntType)) for n, most in limits]
        sizes = ((self.size, self.global_size),) * 2
        # Given no off-diagonal count, an empty rank would assemble by other collective calls.
        matrix = PETSc.Mat().createAIJ(sizes, nnz=room if self.size else (0, 0), comm=self.comm)
        matrix.setLGMap(self.lgmap, self.lgmap)
        return matrix

    def continuous_size(self, degree: int) -> int:
        """How many of the continuous functions of a degree this rank owns."""
        return fd.FunctionSpace(self.mesh, "CG", degree).dof_dset.size

    def embedding(self, degree: int, broken: bool = False) -> PETSc.Mat:
        """The matrix into this space from its continuous functions of a degree, or from all.

        Those of degree 0 are constant in each cell, and a continuous space has none.
        """
        if self.is_continuous and not degree:
            return sparse_matrix(csr_array((self.size, 0)), 0, self.comm)
        family = "CG" if self.is_continuous or (degree and not broken) else "DG"
        variant = "gll" if family == "DG" and degree else None
        space = fd.FunctionSpace(self.mesh, family, degree, variant=variant)
        numbers = _numbering(space).indices[space.cell_node_list]
        cells, nodes = np.divmod(self._homes(), self.local.shape[1])
        entries = []
        for kind, element in enumerate(self.elements):
            basis = csr_array(change_of_basis(space.ufl_element(), element).T)
            rows = np.flatnonzero(self.kind[cells] == kind).astype(PETSc.IntType)
            found = basis[nodes[rows]].tocoo()
            rows = rows[found.row]
            entries.append((found.data, rows, numbers[cells[rows], found.col]))
        weights, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        owned, count = space.dof_dset.layout_vec.getSizes()
        local = csr_array((weights, (rows, columns)), shape=(self.size, count))
        return sparse_matrix(local, owned, self.comm)


def sparse_matrix(rows: csr_array, owned_columns: int, comm: Comm) -> PETSc.Mat:
    """From this rank's rows, with all their columns."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (owned_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def local_rows(matrix: PETSc.Mat) -> csr_array:
    """A copy of this rank's rows, as `sparse_matrix` takes them."""
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def _numbering(space: Space) -> PETSc.LGMap:
    """From local to global numbers. A halo exchange is cheaper than Firedrake's global section."""
    if space.ufl_element().family() == "Mixed":
        return space.dof_dset.lgmap
    numbers = op2.Dat(space.dof_dset, dtype=PETSc.IntType)
    numbers.data_wo[:] = np.arange(*space.dof_dset.layout_vec.getOwnershipRange())
    return PETSc.LGMap().create(numbers.data_ro_with_halos, comm=space.comm)


def node_count(element: Element) -> int:
    return len(change_of_basis(element, element))
