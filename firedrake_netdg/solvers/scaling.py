"""Making a matrix independent of units. PETSc and hypre take entries near 1e-18 for zero."""

import numpy as np
from firedrake.petsc import PETSc


def largest_diagonal(matrix: PETSc.Mat) -> float:
    return float(matrix.getDiagonal().norm(PETSc.NormType.INFINITY))


def safe_scale(largest: float) -> float:
    """A power of two, which rounds nothing, that leaves twenty orders of room below `largest`."""
    return float(2.0 ** (30 - np.frexp(largest)[1]))
