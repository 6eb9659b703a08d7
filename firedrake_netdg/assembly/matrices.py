"""Products of PETSc's matrices, and large ones made of small."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..mesh.elements import quadrature, tabulate
from .unknowns import Unknowns, local_rows, sparse_matrix

ANY_PATTERN = PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN


def times(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """A product, from owned rows to owned rows."""
    x, y = matrix.createVecs()[:: -1 if transposed else 1]
    x.array = values
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    return y.array_r.copy()


def scaled(matrix: PETSc.Mat, by_row: np.ndarray) -> PETSc.Mat:
    factors, result = matrix.createVecLeft(), matrix.copy()
    factors.array = by_row
    result.diagonalScale(factors)
    return result


def stacked(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """One ordinary matrix from blocks."""
    comm = next(block.comm for block in blocks[0] if block is not None)
    nest = PETSc.Mat().createNest(blocks, comm=comm)
    matrix = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    return matrix


def block_diagonal(blocks: Sequence[PETSc.Mat]) -> PETSc.Mat:
    every = range(len(blocks))
    return stacked([[blocks[i] if i == j else None for j in every] for i in every])


def drained(unknowns: Unknowns, losses: np.ndarray) -> PETSc.Mat:
    """The mean of c v in each owned cell, times the fluid that it loses."""
    (element,) = unknowns.elements
    points, fractions = quadrature(element.cell.topological_dimension, 2 * element.degree())
    basis, cells = tabulate(element, points), np.flatnonzero(losses)
    blocks = losses[cells, None, None] * (basis * fractions @ basis.T)
    rows, columns = np.broadcast_arrays(
        unknowns.numbers[cells, :, None] - unknowns.start, unknowns.numbers[cells, None]
    )
    entries = blocks.ravel(), (rows.ravel(), columns.ravel())
    local = csr_array(entries, shape=(unknowns.size, unknowns.global_size))
    return sparse_matrix(local, unknowns.size, unknowns.comm)


class Block(NamedTuple):
    """A matrix, and the parts that its rows and columns belong to. None leaves the columns."""

    matrix: PETSc.Mat
    rows: Sequence[int]
    columns: Sequence[int] | None


def placed(blocks: Sequence[Block], sizes: Sequence[int]) -> PETSc.Mat:
    """The sum of blocks in the numbering of all parts, of which this rank owns `sizes` rows.

    A lone block that covers all parts is returned as it is.
    """
    first, every = blocks[0], list(range(len(sizes)))
    if len(blocks) == 1 and list(first.rows) == list(first.columns or every) == every:
        return first.matrix
    comm = first.matrix.comm.tompi4py()
    counts = np.array(comm.allgather(list(sizes)))
    starts = np.cumsum(counts).reshape(counts.shape) - counts

    def renumbered(numbers: np.ndarray, parts: Sequence[int]) -> np.ndarray:
        ends = np.cumsum(counts[:, parts])
        shifts = (starts + counts)[:, parts].ravel() - ends
        return numbers + shifts[np.searchsorted(ends, numbers, "right")]

    entries = []
    for matrix, rows, columns in blocks:
        own = local_rows(matrix).tocoo()
        row = renumbered(own.row + matrix.getOwnershipRange()[0], rows) - starts[comm.rank, 0]
        entries.append((own.data, row, renumbered(own.col, columns) if columns else own.col))
    values, row, column = map(np.concatenate, zip(*entries, strict=True))
    owned, count = (sum(sizes), counts.sum()) if first.columns else first.matrix.sizes[1]
    return sparse_matrix(csr_array((values, (row, column)), (sum(sizes), count)), owned, comm)
