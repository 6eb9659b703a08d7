"""All of a mesh's cells on every rank, with their corners in one order that neighbours agree on."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..errors import NetworkError
from ..network.grading import glued
from .base import BaseMesh


class Ordering:
    """Corners are in the order of their `ranks`, and side k lies opposite corner k.

    Attributes
    ----------
    cells, facets
        The fine points and the fine facets of each cell.
    """

    def __init__(self, mesh: BaseMesh, ranks: np.ndarray) -> None:
        if mesh.refinements:
            raise NetworkError(
                "Bounds and particles take no mesh that was made with refinements=. Use h=."
            )
        self.mesh, fine, partition = mesh, mesh.fine, mesh.partition
        self.cells = np.take_along_axis(fine.cells, ranks[fine.cells].argsort(axis=1), axis=1)
        opposite = [np.delete(self.cells, k, axis=1) for k in range(self.cells.shape[1])]
        self.facets = np.column_stack([fine.topology.find(side) for side in opposite])
        #: For each local cell and each of Firedrake's corners, which of ours it is.
        self.order = ranks[partition.corner_ids].argsort(axis=1).argsort(axis=1)

    @classmethod
    def of(cls, meshes: Sequence[BaseMesh]) -> list[Self]:
        """For one mesh; or for rock and its fractures, which then agree on their walls."""
        if len(meshes) == 1:
            return [cls(meshes[0], np.arange(len(meshes[0].fine.points)))]
        ranks = glued(meshes[0].given, meshes[1].fine)
        return [cls(*each) for each in zip(meshes, ranks, strict=True)]

    def by_side(self, local: np.ndarray) -> np.ndarray:
        """Values by local cell and Firedrake's side, for all cells and by our sides."""
        facets = self.facets[self.mesh.partition.cell_ids]
        theirs = (facets[:, :, None] == self.mesh.partition.facet_ids[:, None]).argmax(axis=2)
        return self.mesh.partition.gathered(local[np.arange(len(local))[:, None], theirs])
