"""Butcher tableaux, and the times of their stages.

The default tableaux are from R. Alexander, "Diagonally Implicit Runge-Kutta Methods for Stiff
O.D.E.'s", SIAM Journal on Numerical Analysis, 1977. Irksome supplies the one of three stages.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau, under Irksome's names."""

    A: ArrayLike
    b: ArrayLike
    c: ArrayLike


BACKWARD_EULER = Tableau([[1]], [1], [1])
_GAMMA = 1 - 0.5**0.5
#: Alexander's two-stage method: L-stable, of order 2, and with one matrix for both stages.
TWO_STAGES = Tableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA], [_GAMMA, 1])


def is_diagonally_implicit(tableau: Tableau) -> bool:
    coefficients = np.asarray(tableau.A, dtype=float)
    return not np.triu(coefficients, 1).any() and bool((coefficients.diagonal() > 0).all())


def is_stiffly_accurate(tableau: Tableau) -> bool:
    """Whether the last stage is the end of the step."""
    last = np.asarray(tableau.A, dtype=float)[-1]
    return np.allclose(last, np.asarray(tableau.b, dtype=float), rtol=0, atol=1e-12)


def inside_the_step(fractions: ArrayLike, start: float, dt: float) -> np.ndarray:
    """Move stages just off the ends of a step, to see data that jumps there from inside."""
    margin = min(1e-9 + 8 * np.spacing(abs(start) + dt) / dt, 0.01)
    c = np.asarray(fractions, dtype=float)
    return c + margin * (np.isclose(c, 0) * 1.0 - np.isclose(c, 1))
