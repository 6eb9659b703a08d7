"""Other κ, and faces of the tissue, between a vessel's wall and its ring."""

from typing import NamedTuple

import numpy as np

from ...assembly.rings import Rings, circles
from ...network import geometry
from .tissue import Tissue

#: κ and the boundary are looked up on so many circles between wall and ring, at so many points.
CIRCLES, SPOKES = 8, 12
#: A ring that is centred on a held face resists by this over 2πκ more if its outer half is dropped.
HALF_RING = 0.64
#: The part f of a ring that lies in a far lower κ adds about this times f² / 2πκ to its resistance.
TRAPPED = 0.2


class Surroundings(NamedTuple):
    """A row for each sample, and a column for each circle. Resistances are in units of 1 / 2πκ.

    Attributes
    ----------
    bounds
        The values of ln(r / R) between which each circle stands.
    of_faces, of_layers
        How much more a unit of ln r resists there.
    kappa, unheld, trapped
        For a ring there: its mean κ over the vessel's, and how much too much it resists for the
        points that it has lost beyond a held face, and for those that it has in a lower κ.
    """

    bounds: np.ndarray
    of_faces: np.ndarray
    of_layers: np.ndarray
    kappa: np.ndarray
    unheld: np.ndarray
    trapped: np.ndarray

    def last_within(self, logarithm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of each sample's circle at a value of ln(r / R)."""
        columns = (self.bounds[:, 1:-1] < logarithm[:, None]).sum(axis=1)
        return np.arange(len(columns)), columns


def look_around(at: Rings, kappa: np.ndarray, tissue: Tissue, is_widened: bool) -> Surroundings:
    """`kappa` is that at each sample's axis."""
    bounds = at.logarithm()[:, None] * np.linspace(0, 1, CIRCLES + 1)
    found = Surroundings(bounds, *np.zeros((5, len(bounds), CIRCLES)))
    found.kappa[:] = 1
    is_even = tissue.kappa.strides[0] == tissue.series.strides[0] == 0  # one value, broadcast
    some = np.flatnonzero(((at.ring_inside < 1) | (not is_even)) & (kappa > 0) & is_widened)
    if not some.size:
        return found
    radii = (at.radii[:, None] * np.exp((bounds[:, 1:] + bounds[:, :-1]) / 2))[some].ravel()
    owners = np.repeat(some, CIRCLES)
    rows, points = circles(at.centres[owners], at.axes[owners], radii, np.full(len(radii), SPOKES))
    cells, owners = tissue.bulk.finder(points)[0], owners[rows]
    outside, held = cells < 0, np.zeros(len(cells))
    ratios = tissue.conductivity(cells, at.axes[owners]) / kappa[owners]
    ratios = np.where(outside, 1, ratios).clip(min=1e-12)
    if outside.any() and tissue.holds.any():
        biot = _nearest_holds(tissue, points[outside]) * (radii[rows] / kappa[owners])[outside]
        held[outside] = 1 - 1 / (1 + biot.clip(min=0))

    def mean(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, CIRCLES, SPOKES).mean(axis=2)

    # Over the circles that cross a plane, twice the mean contrast sums to the potential of the
    # mirror image. In a corner, the width of the opening gives more.
    opening = (1 - mean(outside - held)).clip(min=0.5 / SPOKES)
    narrowing = np.maximum(3 - 2 * opening, 1 / opening)
    narrowing *= np.maximum(at.wall_inside[some, None], 1 / narrowing[:, :1])
    found.of_faces[some] = narrowing * (1 - 2 * mean(held) / opening).clip(min=0) - 1
    found.of_layers[some] = (2 * mean((1 - ratios) / (1 + ratios)) / opening).clip(min=-1)
    inside = mean(~outside).clip(min=0.5 / SPOKES)
    found.kappa[some] = (1 + mean(ratios - 1) / inside).clip(min=1e-12)
    found.unheld[some] = 2 * HALF_RING * mean(held)
    found.trapped[some] = TRAPPED * mean((1 - ratios).clip(0)) * mean((1 / ratios - 1).clip(0))
    return found


def _nearest_holds(tissue: Tissue, points: np.ndarray) -> np.ndarray:
    topology = tissue.bulk.topology
    middles = tissue.bulk.points[topology.facets[topology.boundary]].mean(axis=1)
    return tissue.holds[topology.boundary[geometry.kd_tree(middles).query(points)[1]]]
