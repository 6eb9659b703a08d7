"""Interface facet maps: every pair of cells round every facet."""

from dataclasses import dataclass

import numpy as np

from ..network.topology import ragged_range


@dataclass(frozen=True)
class Pairs:
    """One row for each pair. A facet with n cells has n (n - 1) / 2 rows.

    Attributes
    ----------
    facets : (P,) array
    cells, local_facets : (P, 2) arrays
        The two cells, and which of its facets each one has there.
    classes
        The rows up to the end of PyOP2's core, owned and ghost parts.
    """

    facets: np.ndarray
    cells: np.ndarray
    local_facets: np.ndarray
    classes: tuple[int, ...]


def find_pairs(cell_facets: np.ndarray, facets: np.ndarray, classes: tuple[int, ...]) -> Pairs:
    """The pairs round `facets`, in their order, which `classes` divides into parts."""
    position = np.full(cell_facets.max(initial=0) + 1, len(facets))
    position[facets] = np.arange(len(facets))
    position = position[cell_facets.ravel()]
    valence = np.bincount(position, minlength=len(facets) + 1)[:-1]
    sides = np.argsort(position, kind="stable")[: valence.sum()]
    facet, rank = ragged_range(valence)
    first, later = ragged_range(valence[facet] - 1 - rank)
    cells, local_facets = np.divmod(
        sides[np.column_stack([first, first + 1 + later])].astype(facets.dtype),
        cell_facets.shape[1],
    )
    ends = np.searchsorted(facet[first], classes)
    return Pairs(facets[facet[first]], cells, local_facets, tuple(ends.tolist()))
