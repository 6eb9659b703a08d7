"""Making a matrix independent of units. PETSc and hypre take entries near 1e-18 for zero."""

import numpy as np
from firedrake.petsc import PETSc

from ..parallel import largest


def largest_entry(vector: PETSc.Vec) -> float:
    """The maximum norm, or NaN if any entry is NaN, which PETSc's own norm can lose."""
    return largest(vector.comm.tompi4py(), np.abs(vector.array_r))


def safe_scale(size: float) -> float:
    """A power of two, which rounds nothing, that leaves twenty orders of room below `size`."""
    return float(2.0 ** (30 - np.frexp(size)[1]))
