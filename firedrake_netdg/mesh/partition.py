"""Which cells and facets this rank has."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..network import geometry
from ..network.refinement import Refinement
from ..network.topology import FACET_CORNERS
from ..parallel import total_by


class Partition:
    """The local cells of a mesh, and their place among the fine cells that every rank holds.

    Attributes
    ----------
    owned
        How many of the local cells this rank owns. They come before those of the halo.
    cell_ids, corner_ids, facet_ids
        For each local cell: its fine cell, and its fine points and facets in Firedrake's order.
    parents
        The cell that each lies in, of those that the user gave.
    """

    def __init__(
        self, whole: fd.MeshGeometry, fine: Refinement, cell_ids: np.ndarray, corner_ids: np.ndarray
    ) -> None:
        self._whole, self.comm, self.owned = whole, whole.comm, whole.cell_set.size
        self.cell_ids, self.corner_ids, self.parents = cell_ids, corner_ids, fine.parent[cell_ids]
        sides = corner_ids[:, FACET_CORNERS[corner_ids.shape[1]]]
        found = fine.topology.find(sides.reshape(-1, sides.shape[2]))
        self.facet_ids = found.reshape(corner_ids.shape)

    def local(self, values: np.ndarray) -> np.ndarray:
        """Values on the cells that the user gave, taken to the local cells."""
        return values[self.parents]

    def at_sides(self, values: np.ndarray) -> np.ndarray:
        """Values on the fine facets, taken to each local cell's facets."""
        return values[self.facet_ids]

    def total_by(self, groups: np.ndarray, owned_values: np.ndarray) -> np.ndarray:
        """Sums over all ranks, by a group number for each of the cells that the user gave."""
        return total_by(self.comm, self.local(groups)[: self.owned], owned_values, groups.max() + 1)

    def corners(self) -> np.ndarray:
        return cell_values(self._whole.coordinates)

    @cached_property
    def measures(self) -> np.ndarray:
        return geometry.measures(self.corners())

    def forget_measures(self) -> None:
        vars(self).pop("measures", None)

    def facet_measures(self) -> np.ndarray:
        corners = self.corners()
        sides = [corners[:, side] for side in FACET_CORNERS[corners.shape[1]]]
        return np.column_stack([geometry.measures(side) for side in sides])


def cell_values(function: fd.Function) -> np.ndarray:
    """The degrees of freedom of each cell on this rank, halo included."""
    return function.dat.data_ro_with_halos[function.function_space().cell_node_list]
