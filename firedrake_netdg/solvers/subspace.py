"""A Galerkin correction within a subspace.

For the embedding P and the residual r, it adds P (Pᵀ A P)⁻¹ Pᵀ r to the solution.
"""

from collections.abc import Mapping

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..assembly.unknowns import local_rows, sparse_matrix


class Subspace:
    """The span of the columns of `embedding`, with a solver under the options `prefix`."""

    def __init__(self, embedding: PETSc.Mat, defaults: Mapping[str, object], prefix: str) -> None:
        self._embedding, self.ksp = embedding, PETSc.KSP().create(comm=embedding.comm)
        defaults = dict(defaults)
        if PETSc.Options(prefix).getString("pc_type", "hypre") != "hypre":
            defaults = {name: value for name, value in defaults.items() if "hypre" not in name}
        self._options = OptionsManager(defaults, prefix)
        self._options.set_from_options(self.ksp)

    def set_up(self, matrix: PETSc.Mat) -> None:
        self._image = matrix @ self._embedding
        self.ksp.setOperators(compacted(self._embedding.transposeMatMult(self._image)))
        with self._options.inserted_options():
            self.ksp.setUp()

    def correct(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Improve x, and keep its residual up to date."""
        coefficients = solve_in(self._embedding, self.ksp, residual)
        self._embedding.multAdd(coefficients, x, x)
        coefficients.scale(-1)
        self._image.multAdd(coefficients, residual, residual)


def solve_in(embedding: PETSc.Mat, ksp: PETSc.KSP, residual: PETSc.Vec) -> PETSc.Vec:
    """The coefficients of a correction in a subspace."""
    restricted, coefficients = embedding.createVecRight(), embedding.createVecRight()
    embedding.multTranspose(residual, restricted)
    ksp.solve(restricted, coefficients)
    return coefficients


def compacted(product: PETSc.Mat) -> PETSc.Mat:
    """A product without its zeros and its work space. The given one is destroyed.

    Half of a coarse matrix's entries are exact zeros, from the far corners of neighbouring cells.
    """
    rows = local_rows(product)
    rows.eliminate_zeros()
    matrix = sparse_matrix(rows, product.local_size[1], product.comm.tompi4py())
    product.destroy()
    return matrix
