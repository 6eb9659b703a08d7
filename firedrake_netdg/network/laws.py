"""Conductivities from geometry. They take numbers, arrays or UFL expressions."""

from math import pi
from typing import Any


def poiseuille(radius: Any, viscosity: Any = 1.0) -> Any:
    """π r⁴ / (8 μ): the κ of laminar flow in a tube.

    >>> poiseuille(2.0, viscosity=pi)
    2.0
    """
    # Keeping the sign lets the check on κ catch a negative radius.
    return pi * radius**3 * abs(radius) / (8 * viscosity)


def cubic_law(aperture: Any, viscosity: Any = 1.0) -> Any:
    """b³ / (12 μ): the κ of laminar flow between parallel plates.

    >>> cubic_law(6.0)
    18.0
    """
    return aperture**3 / (12 * viscosity)
