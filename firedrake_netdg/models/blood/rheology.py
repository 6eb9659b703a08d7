"""The empirical laws of Pries, Secomb and their colleagues. Diameters are in µm."""

import numpy as np
from scipy.special import expit, exprel, logit

LAWS = ("in vivo", "in vitro")
#: The law in vivo is singular at 1.1 µm, and means nothing below.
NARROWEST = 1.11


def as_human(diameter: np.ndarray, cell_volume: float) -> np.ndarray:
    """The diameter that is to human red cells, of 92 fl, as this one is to those given."""
    return diameter * (92 / cell_volume) ** 0.33333  # NetFlow's exponent


def relative_viscosity(d: np.ndarray, haematocrit: np.ndarray, law: str) -> np.ndarray:
    """The apparent viscosity over that of plasma, for human red cells.

    >>> relative_viscosity(np.array([5.0, 100]), np.array([0.45, 0.2]), "in vivo").round(6)
    array([12.62    ,  1.503257])
    """
    step = expit(-np.log(1e-11) - 12 * np.log(d))
    shape = step - (1 - step) * (0.8 + np.exp(-0.075 * d))
    ours, usual = np.log1p(-haematocrit), np.log(0.55)
    # ((1 - H)^C - 1) / (0.55^C - 1), written so that C may pass through 0.
    crowding = ours * exprel(shape * ours) / (usual * exprel(shape * usual))
    at_usual = 3.2 - 2.44 * np.exp(-0.06 * d**0.645)
    if law == "in vitro":
        return 1 + (at_usual + 220 * np.exp(-1.3 * d) - 1) * crowding
    layer = (np.maximum(d, NARROWEST) / (np.maximum(d, NARROWEST) - 1.1)) ** 2
    return layer * (1 + (at_usual + 6 * np.exp(-0.085 * d) - 1) * crowding * layer)


def red_cell_fraction(
    flow_fraction: np.ndarray,
    haematocrit: np.ndarray,
    parent: np.ndarray,
    daughter: np.ndarray,
    other: np.ndarray,
) -> np.ndarray:
    """What a daughter takes of its parent's red cells, given the three diameters.

    >>> red_cell_fraction(np.array([0.02, 0.3, 0.8]), 0.45, 15, 8, 12).round(6)
    array([0.      , 0.275061, 0.89245 ])
    """
    g = (1 - haematocrit) / parent
    least = np.minimum(0.964 * g, 0.49)  # below about 2 µm, the law would leave no range
    x = ((flow_fraction - least) / (1 - 2 * least)).clip(0, 1)
    bias = -13.29 * g * (daughter**2 - other**2) / (daughter**2 + other**2)
    return expit(bias + (1 + 6.98 * g) * logit(x))
