"""Conductivities from geometry. They take numbers, arrays or UFL expressions."""

from __future__ import annotations

from collections.abc import Mapping
from math import pi
from typing import TYPE_CHECKING, TypeAlias

from ..errors import NetworkError
from .spellings import same_unit

if TYPE_CHECKING:
    import numpy as np
    from ufl.core.expr import Expr

    Quantity: TypeAlias = float | np.ndarray | Expr

#: From µm⁴ / cP to (nl/min) µm / mmHg. Secomb's programs take 1 mmHg as 133.3 Pa.
_SECOMB = 133.3e3 * 60e-6
SECOMB_UNITS = {"length": "µm", "pressure": "mmHg", "flow": "nl/min", "viscosity": "cP"}
#: A flow below this fraction of the largest flow is the noise of the linear solver.
STAGNANT = 1e-11


def are_secombs(units: Mapping[str, str]) -> bool:
    """Whether these are the units of a Secomb file, in any spelling."""
    return all(same_unit(units.get(quantity, ""), unit) for quantity, unit in SECOMB_UNITS.items())


def poiseuille(
    radius: Quantity, viscosity: Quantity = 1.0, *, units: Mapping[str, str] | None = None
) -> Quantity:
    """π r⁴ / (8 μ): the κ of laminar flow in a tube.

    With ``units=network.units``, it works in a Secomb file's µm, cP, mmHg and nl/min.

    >>> poiseuille(2.0, viscosity=pi)
    2.0
    """
    factor = _SECOMB if are_secombs(units or {}) else 1
    if factor == 1 and {"pressure", "flow", "viscosity"} & set(units or ()):
        raise NetworkError(
            f"poiseuille cannot convert the units {units}. Give its arguments in consistent "
            "units, and leave out units=."
        )
    # Keeping the sign lets the check on κ catch a negative radius.
    return factor * pi * radius**3 * abs(radius) / (8 * viscosity)


def cubic_law(aperture: Quantity, viscosity: Quantity = 1.0) -> Quantity:
    """b³ / (12 μ): the κ of laminar flow between parallel plates.

    >>> cubic_law(6.0)
    18.0
    """
    return aperture**3 / (12 * viscosity)
