"""The longest stable step of M u′ + A u = b, for a tableau that is not stable for all steps.

Arnoldi's method gives the outer eigenvalues λ of M⁻¹ A. A step Δt is stable if the tableau's
stability function, det(I + z (A − 1 bᵀ)) / det(I + z A) in its own A and b, is at most 1 in size
at each z = λ Δt.
"""

import numpy as np
from firedrake.petsc import PETSc

from .linear import LinearSolver
from .tableaux import Tableau

#: Arnoldi's method finds the fastest rate from below, to within this factor.
MARGIN = 1.02
_ITERATIONS = 40
_SIZES = np.geomspace(1e-3, 1e7, 5000)


def stable_size(tableau: Tableau, direction: complex = 1) -> float:
    """The largest |λ dt| up to which a step of u' = -λ u lets nothing grow, for λ in a direction.

    >>> round(stable_size(Tableau([[0]], [1], [0])), 1), stable_size(Tableau([[1]], [1], [1]))
    (2.0, inf)
    """
    a, b = np.asarray(tableau.A, dtype=float), np.asarray(tableau.b, dtype=float)
    z, one = direction * _SIZES[:, None, None], np.eye(len(b))
    grows = np.abs(np.linalg.det(one + z * (a - b))) > 1.00001 * np.abs(np.linalg.det(one + z * a))
    return float(_SIZES[max(grows.argmax() - 1, 0)]) if grows.any() else np.inf


def longest_step(
    tableau: Tableau, mass: PETSc.Mat, operator: PETSc.Mat, solver: LinearSolver
) -> float:
    """Modes that grow in the equation itself set no limit."""
    solver.set_matrix(mass.copy())
    rates = _rates(mass, operator, solver)
    rates = rates[rates.real > 1e-9 * np.abs(rates).max()]
    directions, which = np.unique(np.angle(rates).round(2), return_inverse=True)
    sizes = np.array([stable_size(tableau, np.exp(1j * angle)) for angle in directions])
    return float((sizes[which] / np.abs(rates)).min(initial=np.inf)) / MARGIN


def _rates(mass: PETSc.Mat, operator: PETSc.Mat, solver: LinearSolver) -> np.ndarray:
    """The outer eigenvalues of M⁻¹ A, by Arnoldi's method in M's inner product."""
    vector = mass.createVecRight()
    noise = np.random.default_rng(mass.comm.rank).normal(size=vector.local_size)
    vector.array = noise / np.sqrt(mass.getDiagonal().array_r)  # so that small cells count alike
    basis = [vector / np.sqrt(vector.dot(mass @ vector))]
    hessenberg = np.zeros((_ITERATIONS + 1, _ITERATIONS))
    for k in range(_ITERATIONS):
        vector = solver.solve(operator @ basis[k])
        for _ in range(2):
            overlaps = np.array((mass @ vector).mDot(basis))
            vector.maxpy(-overlaps, basis)
            hessenberg[: k + 1, k] += overlaps
        hessenberg[k + 1, k] = length = np.sqrt(vector.dot(mass @ vector))
        if length <= 1e-10 * np.abs(hessenberg).max():
            break
        basis.append(vector / length)
    return np.linalg.eigvals(hessenberg[: k + 1, : k + 1])
