"""Products of PETSc's matrices, and large ones made of small."""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..caching import Cached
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
    return FixedPattern(sizes).sum(blocks)


class FixedPattern:
    """Adds up blocks as `placed` does. It finds the sum's pattern again only if theirs change."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes, self._pattern = sizes, Cached[tuple[csr_array, np.ndarray]]()

    def sum(self, blocks: Sequence[Block], factors: Sequence[float] = ()) -> PETSc.Mat:
        """A new matrix. The first blocks are multiplied by the `factors`."""
        first, comm = blocks[0], blocks[0].matrix.comm.tompi4py()
        counts = np.array(comm.allgather(list(self._sizes)))
        owned, count = (sum(self._sizes), counts.sum()) if first.columns else first.matrix.sizes[1]
        arrays = [block.matrix.getValuesCSR() for block in blocks]
        versions = [(a.tobytes(), b.tobytes()) for a, b, _ in arrays], [own[1:] for own in blocks]
        result, places = self._pattern.get(versions, lambda: self._find(blocks, counts, count))
        values = [
            own * k for (_, _, own), k in zip(arrays, chain(factors, repeat(1)), strict=False)
        ]
        result.data = np.bincount(places, np.concatenate(values), len(result.indices)).astype(float)
        return sparse_matrix(result, owned, comm)

    def _find(
        self, blocks: Sequence[Block], counts: np.ndarray, width: int
    ) -> tuple[csr_array, np.ndarray]:
        """The sum's rows on this rank, and the place in them of each of the blocks' entries."""
        starts, rank = np.cumsum(counts).reshape(counts.shape) - counts, blocks[0].matrix.comm.rank

        def renumbered(numbers: np.ndarray, parts: Sequence[int]) -> np.ndarray:
            ends = np.cumsum(counts[:, parts])
            shifts = (starts + counts)[:, parts].ravel() - ends
            return numbers + shifts[np.searchsorted(ends, numbers, "right")]

        keys = []
        for matrix, rows, columns in blocks:
            own = local_rows(matrix).tocoo()
            row = renumbered(own.row + matrix.getOwnershipRange()[0], rows) - starts[rank, 0]
            keys.append(
                row * np.int64(width) + (renumbered(own.col, columns) if columns else own.col)
            )
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        row, column = np.divmod(distinct, max(width, 1))
        first_entries = np.searchsorted(row, np.arange(sum(self._sizes) + 1))
        shape = sum(self._sizes), width
        return csr_array((np.zeros(len(row)), column, first_entries), shape), places
