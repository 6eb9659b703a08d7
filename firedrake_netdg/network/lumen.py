"""The part of a bulk that its vessels fill."""

from itertools import product

import numpy as np

from ..errors import NetworkError
from . import geometry
from .bulk import Bulk
from .network import Network
from .refinement import with_radii

#: What is left of a cell in a lumen, since a storage must be positive.
LEAST = 1e-4
#: Barycentric coordinates of 35 points that are spread evenly in a tetrahedron.
PROBES = (np.array([p for p in product(range(5), repeat=4) if sum(p) == 4]) + 0.4) / 5.6
PAIRS_AT_ONCE = 20_000


def tissue_fraction(bulk: Bulk, network: Network | None = None) -> np.ndarray:
    """For each cell, the fraction outside the vessels: a factor for storage, reaction and source.

    `network` has the data "radius". The default is the bulk's own.
    """
    network = bulk.network if network is None else network
    if network is None or network.dimension != 1 or bulk.dimension != 3:
        raise NetworkError("tissue_fraction needs a Bulk of tetrahedra and a Network of segments.")
    ends, radii, goes_on = _cylinders(network)
    corners, centres = bulk.points[bulk.cells], bulk.centres
    axes = ends[:, 1] - ends[:, 0]
    widths = geometry.norms(corners - centres[:, None]).max(axis=1)
    reach = geometry.norms(axes) / 2 + radii.max(axis=1) + widths.max()
    pairs = np.array(geometry.pairs_within(centres, ends.mean(axis=1), reach))

    def within(points: np.ndarray, piece: np.ndarray, margin: np.ndarray | None) -> np.ndarray:
        offsets, axis = points - ends[piece, :1], axes[piece, None]
        along = (offsets * axis).sum(axis=2) / (axis**2).sum(axis=2)
        nearest = along.clip(0, 1)
        distances = geometry.norms(offsets - nearest[..., None] * axis)
        if margin is not None:
            return distances < (radii[piece].max(axis=1) + margin)[:, None]
        inside = distances < radii[piece, :1] + nearest * np.diff(radii[piece])
        return inside & ((along >= 0) | goes_on[piece, :1]) & ((along <= 1) | goes_on[piece, 1:])

    filled = np.zeros((len(corners), len(PROBES)), dtype=bool)
    for cell, piece in np.array_split(pairs, pairs.shape[1] // PAIRS_AT_ONCE + 1, axis=1):
        near = within(centres[cell, None], piece, widths[cell])[:, 0]
        rows, probes = np.nonzero(within(PROBES @ corners[cell[near]], piece[near], None))
        filled[cell[near][rows], probes] = True
    return (1 - filled.mean(axis=1)).clip(min=LEAST)


def _cylinders(network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At both ends of each straight piece: the place, the radius, and whether another follows."""
    if "radius" not in network.cell_data | network.point_data:
        raise NetworkError("tissue_fraction needs the data 'radius'. Set it in network.cell_data.")
    bent, radii = with_radii(network)
    if not (np.isfinite(radii) & (radii > 0)).all():
        raise NetworkError("The radius is not positive and finite everywhere. Correct its data.")
    goes_on = np.bincount(bent.cells.ravel())[bent.cells] > 1
    return geometry.in_space(bent.points[bent.cells]), radii, goes_on
