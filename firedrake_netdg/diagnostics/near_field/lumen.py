"""What the bulk consumes, makes and stores inside the vessels, where there is no tissue."""

from typing import NamedTuple

import numpy as np
from scipy.special import i0e, i1e, k0e

from ...assembly.rings import Rings
from .tissue import Passing, Tissue


class Lumen(NamedTuple):
    """Relative errors that no refinement cures.

    Attributes
    ----------
    excess
        That of the exchange.
    shortfall
        That of what is left for the tissue, which shows in u.
    worst
        The sample whose lumen takes most.
    """

    excess: float
    shortfall: float
    worst: int


def in_the_lumen(rings: Rings, passing: Passing, tissue: Tissue, far: float, pace: float) -> Lumen:
    """A lumen is a sink at the wall, which the vessel and the tissue feed by their conductances."""
    homes, lengths, rates = rings.homes, rings.lengths, passing.rates
    kappa = tissue.conductivity(homes, rings.axes)
    uptake, stored = tissue.uptake[homes], pace * tissue.storage[homes]
    demand = np.abs(uptake) + stored
    depths = (rings.radii * np.sqrt(demand / np.where(kappa > 0, kappa, np.inf))).clip(min=1e-9)
    areas = np.pi * rings.radii**2 * rings.wall_inside * 2 * i1e(depths) / (depths * i0e(depths))
    areas *= kappa > 0

    # The resistance beyond the wall is at most that of a lone vessel, or of tissue that fills.
    lone = i0e(depths) * k0e(depths) / (2 * np.pi * np.where(kappa > 0, kappa, np.inf))
    rest = lengths.sum() * tissue.resistance(kappa.mean(), pace)
    outer = np.minimum(passing.near + far + rest, np.hypot(lone / rings.opening, rest))
    at_wall = passing.levels + rates * np.minimum(passing.near, outer - far)
    taken = areas * (uptake * at_wall - tissue.source[homes] + stored * outer * rates)

    outer /= 1 - (areas * demand * outer).clip(max=0.9)
    fed = taken * outer / (outer + 1 / passing.walls)
    gross = np.abs(rates) @ lengths
    true = max(np.abs(rates - fed) @ lengths, 0.01 * gross)
    shortfall = np.abs(taken - fed) @ lengths / max(true, tissue.turnover)
    return Lumen(gross / true - 1, shortfall, int(np.abs(taken).argmax()))
