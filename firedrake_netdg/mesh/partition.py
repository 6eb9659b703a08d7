"""Which cells and facets this rank has."""

import firedrake as fd
import numpy as np

from ..caching import derived
from ..network import geometry
from ..network.refinement import Refinement
from ..network.topology import FACET_CORNERS
from ..parallel import gathered, total_by
from .elements import mean_values


class Partition:
    """The local cells of a mesh, and their place among the fine cells that every rank holds.

    With `refinements`, each fine cell stands for many of the mesh's.

    Attributes
    ----------
    owned
        How many of the local cells this rank owns. They come before those of the halo.
    cell_ids, corner_ids, facet_ids
        For each local cell: its fine cell, and its fine points and facets in Firedrake's order.
        A point or a facet that lies within a fine one of a higher dimension has -1.
    parents
        The cell that each lies in, of those that the user gave.
    moves
        How often the coordinates were found to have changed.
    """

    def __init__(
        self,
        whole: fd.MeshGeometry,
        fine: Refinement,
        cell_ids: np.ndarray,
        corners: np.ndarray,
        refinements: int = 0,
    ) -> None:
        """`corners` are the fine points, or with `refinements` their unmoved coordinates."""
        self._whole, self._fine, self.refinements = whole, fine, refinements
        self.comm, self.owned, self.moves = whole.comm, whole.cell_set.size, 0
        self.cell_ids, self.parents = cell_ids, fine.parent[cell_ids]
        count = fine.cells.shape[1]
        if not refinements:
            self.corner_ids, sides = corners, corners[:, FACET_CORNERS[count]]
            self.facet_ids = fine.topology.find(sides.reshape(-1, count - 1)).reshape(-1, count)
            return
        self._lattice = _lattice(fine, cell_ids, corners, 2**refinements)
        self.corner_ids, self.facet_ids = np.full((2, len(cell_ids), count), -1, dtype=np.int32)
        cell, corner, fine_corner = np.nonzero(self._lattice == 2**refinements)
        self.corner_ids[cell, corner] = fine.cells[cell_ids[cell], fine_corner]
        opposite = [np.setdiff1d(range(count), side)[0] for side in FACET_CORNERS[count]]
        is_off = (self._lattice == 0)[:, :, opposite]
        for side, ends in enumerate(FACET_CORNERS[count]):
            cell, fine_side = np.nonzero(is_off[:, ends[0]] & is_off[:, ends[-1]])
            self.facet_ids[cell, side] = fine.topology.cell_facets[cell_ids[cell], fine_side]

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        """Values on the fine points, interpolated to each local cell's corners."""
        if not self.refinements:
            return values[self.corner_ids]
        weights = self._lattice / 2**self.refinements
        return np.einsum("cik,ck...->ci...", weights, values[self._fine.cells[self.cell_ids]])

    def one_within(self, fine_cells: np.ndarray) -> np.ndarray:
        """A mask of the local cells that has one cell, on any rank, in each of some fine cells."""
        first_corners = self._fine.cells[self.cell_ids, :1]
        return np.isin(self.cell_ids, fine_cells) & (self.corner_ids == first_corners).any(axis=1)

    def side_order(self) -> np.ndarray:
        """The rank of each local cell's facets in an order that no partition changes."""
        if not self.refinements:
            fine_facets = self._fine.topology.cell_facets[self.cell_ids]
            return (self.facet_ids[:, :, None] == fine_facets[:, None, :]).argmax(axis=2)
        count = self._lattice.shape[1]
        keys = self._lattice @ (2 ** (self.refinements + 2)) ** np.arange(count)
        return keys[:, FACET_CORNERS[count]].sum(axis=2).argsort(axis=1).argsort(axis=1)

    def local(self, values: np.ndarray) -> np.ndarray:
        """Values on the cells that the user gave, taken to the local cells."""
        return values[self.parents]

    def at_sides(self, values: np.ndarray, within: float = 0) -> np.ndarray:
        """Values on the fine facets, taken to each local cell's facets. Others get `within`."""
        return np.append(values, values.dtype.type(within))[self.facet_ids]

    def total_by(self, groups: np.ndarray, owned_values: np.ndarray) -> np.ndarray:
        """Sums over all ranks, by a group number for each of the cells that the user gave."""
        return total_by(self.comm, self.local(groups)[: self.owned], owned_values, groups.max() + 1)

    def gathered(self, local: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """From values by local cell to those of all or some fine cells, on every rank."""
        ids, own = self.cell_ids[: self.owned], local[: self.owned]
        if cells is not None:
            is_wanted = np.zeros(len(self._fine.cells), dtype=bool)
            is_wanted[cells] = True
            ids, own = ids[is_wanted[ids]], own[is_wanted[ids]]
        position = np.zeros(len(self._fine.cells), dtype=int)
        ids = gathered(self.comm, ids)
        position[ids] = np.arange(len(ids))
        return gathered(self.comm, own)[position if cells is None else position[cells]]

    def corners(self) -> np.ndarray:
        return cell_values(self._whole.coordinates)

    @derived(lambda self: self.moves)
    def measures(self) -> np.ndarray:
        return geometry.measures(self.corners())

    def facet_measures(self) -> np.ndarray:
        corners = self.corners()
        sides = [corners[:, side] for side in FACET_CORNERS[corners.shape[1]]]
        return np.column_stack([geometry.measures(side) for side in sides])


def _lattice(fine: Refinement, cell_ids: np.ndarray, corners: np.ndarray, steps: int) -> np.ndarray:
    """The barycentric coordinates of each corner in its fine cell, in whole steps."""
    present, cell = np.unique(cell_ids, return_inverse=True)
    frames = fine.points[fine.cells[present]]
    inverses = np.linalg.pinv(frames[:, 1:] - frames[:, :1]) * steps
    rounded = np.rint((corners - frames[cell, :1]) @ inverses[cell])
    return np.dstack([steps - rounded.sum(axis=2), rounded]).astype(np.int32)


def cell_values(function: fd.Function) -> np.ndarray:
    """The degrees of freedom of each cell on this rank, halo included."""
    return function.dat.data_ro_with_halos[function.function_space().cell_node_list]


def cell_means(u: fd.Function) -> np.ndarray:
    return cell_values(u) @ mean_values(u.ufl_element())
