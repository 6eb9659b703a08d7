"""What a conservative matrix passes between neighbouring cells."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array, csr_array

from ..mesh.base import BaseMesh
from .unknowns import Unknowns


class Links:
    """One for each owned cell and each of its neighbours, so each pair of cells has two.

    Attributes
    ----------
    cells, neighbours : (count,) arrays
    """

    def __init__(self, mesh: BaseMesh) -> None:
        self._size = len(mesh.partition.parents)
        cells, neighbours = mesh.pairs.cells.ravel(), mesh.pairs.cells[:, ::-1].ravel()
        self._keys = np.unique(self._key(cells, neighbours)[cells < mesh.partition.owned])
        self.cells, self.neighbours = np.divmod(self._keys, max(self._size, 1))
        self.count = len(self._keys)

    def _key(self, cells: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        return cells.astype(np.int64) * self._size + neighbours

    def flux_matrix(self, operator: PETSc.Mat, unknowns: Unknowns) -> csr_array:
        """From a function's local unknowns, halo included, to what leaves along each link.

        The rows of cell i in the columns of j add up to what i loses for j's sake, and that is
        what j gains. So the flux from i to j is that sum, less the same with i and j exchanged.
        """
        cell = np.empty(unknowns.local_size, dtype=int)
        cell[unknowns.local] = np.arange(len(unknowns.local))[:, None]
        numbers = unknowns.lgmap.indices
        order = np.argsort(numbers)
        parts = []
        for transposed in (False, True):
            matrix = operator.transpose(PETSc.Mat()) if transposed else operator
            starts, columns, values = matrix.getValuesCSR()
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            columns = order[np.searchsorted(numbers[order], columns)]
            apart = cell[rows] != cell[columns]
            rows, columns, values = rows[apart], columns[apart], values[apart]
            link = np.searchsorted(self._keys, self._key(cell[rows], cell[columns]))
            entries = (-values, (link, rows)) if transposed else (values, (link, columns))
            parts.append(coo_array(entries, shape=(self.count, unknowns.local_size)).tocsr())
        return parts[0] + parts[1]
