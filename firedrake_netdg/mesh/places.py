"""Choosing facets."""

import numpy as np
from mpi4py.MPI import Comm

from ..aliases import Where
from ..errors import warn
from ..network.conditions import Condition
from ..network.geometry import format_point
from ..network.refinement import Refinement
from ..network.selection import select
from ..network.simplices import Simplices
from ..parallel import shared_errors


class Places:
    """Finds fine facets. Every rank holds them all, so all get the same answer."""

    def __init__(self, network: Simplices, fine: Refinement, comm: Comm, refinements: int) -> None:
        self._pieces = 2**refinements if network.dimension > 1 else 1
        self._network, self._fine, self._comm = network, fine, comm
        self.count = len(fine.topology.facets)
        #: Whether the mesh's coordinates differ from the network's.
        self.is_moved = False

    def select(self, where: Where) -> np.ndarray:
        if self.is_moved and callable(where):
            warn(
                "The mesh has been moved, but a `where` predicate sees the network's own "
                "coordinates. Name the place by a tag or by nodes, or move the Network's points."
            )
        with shared_errors(self._comm):
            return select(self._network, where, self._fine, self._pieces)

    def mask(self, facets: np.ndarray) -> np.ndarray:
        chosen = np.zeros(self.count, dtype=bool)
        chosen[facets] = True
        return chosen

    def of_conditions(self, bcs: list[Condition]) -> list[np.ndarray]:
        """The facets of each condition. One with no `where` yields to the others."""
        placed = [self.select(bc.where) for bc in bcs]
        named = np.zeros(self.count, dtype=bool)
        for bc, facets in zip(bcs, placed, strict=True):
            named[facets] |= bc.where is not None
        return [f[~named[f]] if bc.where is None else f for bc, f in zip(bcs, placed, strict=True)]

    def describe(self, facet: int) -> str:
        points = self._fine.topology.facets[facet]
        if len(points) == 1:
            return self._network.describe_nodes(points)
        return format_point(self._fine.points[points].mean(axis=0))
