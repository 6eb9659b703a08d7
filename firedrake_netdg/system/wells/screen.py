"""The open part of a well in rock: its pieces, and what its two ends add to the flow."""

import numpy as np

from ...assembly.rings import Rings
from ...network import geometry
from ...network.bulk import Bulk
from ...network.network import Network

#: The rock beyond an end is looked at in so many stretches.
PROBES = 16
#: Within a cell, a stretch of a path that turns by less than this angle is one straight piece.
STRAIGHT = 0.02


def pieces_by_cell(rock: Bulk, path: np.ndarray) -> np.ndarray:
    """The two ends of each part of a path that lies in one cell, so that no layer is missed."""
    line = Network(path, np.arange(len(path) - 1)[:, None] + [0, 1])
    directions = np.diff(path, axis=0) / line.measures[:, None]
    stretches = np.cumsum(np.r_[0, geometry.norms(np.diff(directions, axis=0))]) // STRAIGHT
    line = line.refine(h=min(line.measures.sum(), rock.size) / 2000)
    ends = line.points[line.cells]
    middles = ends.mean(axis=1)
    homes, is_straight = (
        rock.finder(middles)[0],
        np.diff(stretches[line.cell_labels.astype(int)]) == 0,
    )
    changes = np.diff(homes) != 0
    borders = np.flatnonzero(changes & is_straight)
    before, after = middles[borders], middles[borders + 1]
    for _ in range(12):
        between = (before + after) / 2
        is_same = (rock.finder(between)[0] == homes[borders])[:, None]
        before, after = np.where(is_same, between, before), np.where(is_same, after, between)
    ends[borders, 1] = ends[borders + 1, 0] = (before + after) / 2
    firsts = np.flatnonzero(np.r_[True, changes | ~is_straight])
    lasts = np.r_[firsts[1:], len(homes)] - 1
    return np.stack([ends[firsts, 0], ends[lasts, 1]], axis=1)[homes[firsts] >= 0]


class Tips:
    """A ring's logarithm is that of an endless line. This takes off the line beyond the ends.

    Attributes
    ----------
    cells
        By end and stretch, the rock's cell, or -1 outside it.
    """

    def __init__(self, rock: Bulk, path: np.ndarray, rings: Rings) -> None:
        self._rings, tips = rings, path[[0, -1]]
        outwards = tips - path[[1, -2]]
        outwards /= geometry.norms(outwards)[:, None]
        radius = rings.radii[0]
        far = np.geomspace(radius / 2, 8 * max(rings.sizes.max(), radius), PROBES)
        self._bounds = np.r_[0, far[:-1], 1e6 * far[-1]]
        places = tips[:, None] + 0.8 * far[:, None] * outwards[:, None]
        self.cells = rock.finder(places.reshape(-1, 3))[0].reshape(2, -1)
        self._distances = geometry.norms(rings.centres[:, None] - tips)

    def shares(self, inside: np.ndarray, beyond: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """The part of each ring's logarithm that is left.

        It takes κ at the rings and in `cells`, and the root of κ across the well over κ along it.
        """
        rings = self._rings
        ring = rings.radii * np.exp(rings.logarithm())
        ways = (self._distances[:, :, None] + self._bounds) * stretch[:, None, None]
        felt = np.arcsinh(ways / rings.radii[:, None, None]) - np.arcsinh(
            ways / ring[:, None, None]
        )
        # Tight rock mirrors the well, and so does a face.
        beyond = beyond * (self.cells >= 0)
        weights = beyond / (beyond + inside[:, None, None])
        return (1 - (np.diff(felt) * weights).sum(axis=(1, 2)) / rings.logarithm()).clip(min=0.1)
