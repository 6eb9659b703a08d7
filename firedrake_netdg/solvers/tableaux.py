"""Butcher tableaux, and the times of their stages."""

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


def inside_the_step(fractions: ArrayLike, start: float, dt: float) -> np.ndarray:
    """Move stages just off the ends of a step, to see data that jumps there from inside."""
    margin = min(1e-9 + 8 * np.spacing(abs(start) + dt) / dt, 0.01)
    c = np.asarray(fractions, dtype=float)
    return c + margin * (np.isclose(c, 0) * 1.0 - np.isclose(c, 1))
