"""Butcher tableaux, and the times of their stages.

The default tableaux are from R. Alexander, "Diagonally Implicit Runge-Kutta Methods for Stiff
O.D.E.'s", SIAM Journal on Numerical Analysis, 1977.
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


_ROOT = 0.43586652150845899942  # of 6γ³ − 18γ² + 9γ − 1
_WEIGHTS = [-(6 * _ROOT**2 - 16 * _ROOT + 1) / 4, (6 * _ROOT**2 - 20 * _ROOT + 5) / 4, _ROOT]
#: His three-stage method, of order 3.
THREE_STAGES = Tableau(
    [[_ROOT, 0, 0], [(1 - _ROOT) / 2, _ROOT, 0], _WEIGHTS], _WEIGHTS, [_ROOT, (1 + _ROOT) / 2, 1]
)


def error_weights(tableau: Tableau) -> tuple[np.ndarray, int]:
    """The weights of the stages' rates in an estimate of a step's error, and its power of Δt.

    The estimate is the difference from a method of lower order that leaves out the last stage. A
    lone stage has none, and its solution lags by half of a step.
    """
    b, c = (np.asarray(own, dtype=float) for own in (tableau.b, tableau.c))
    if not (order := min(len(b) - 1, 2)):
        return b / 2, 1
    powers = np.arange(order)
    lower = np.linalg.lstsq(c[:-1] ** powers[:, None], 1 / (powers + 1))[0]
    return b - np.append(lower, 0), order + 1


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
