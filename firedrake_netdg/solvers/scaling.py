"""Making a matrix independent of units. PETSc and hypre take entries near 1e-18 for zero."""

import numpy as np
from firedrake.petsc import PETSc


def largest_entry(vector: PETSc.Vec) -> float:
    """By size, or NaN if any entry is. PETSc's norm takes MPI's maximum, which can lose a NaN."""
    local = np.abs(vector.array_r).max(initial=0)
    return float(np.max(vector.comm.tompi4py().allgather(local)))


def extremes(vector: PETSc.Vec) -> tuple[float, float]:
    """The least and the greatest entry, or NaN if any entry is."""
    local = vector.array_r.min(initial=np.inf), vector.array_r.max(initial=-np.inf)
    lows, highs = np.transpose(vector.comm.tompi4py().allgather(local))
    return float(lows.min()), float(highs.max())


def safe_scale(largest: float) -> float:
    """A power of two, which rounds nothing, that leaves twenty orders of room below `largest`."""
    return float(2.0 ** (30 - np.frexp(largest)[1]))
