"""The unknowns of a continuous potential, or of a hybridised mixed method."""

from collections.abc import Sequence

import numpy as np

from ..mesh.elements import lattice
from ..network.topology import join
from .polynomials import side_nodes
from .problem import Link, Problem, Site, Subdomain


class Numbering:
    """Each cell, side and facet has its own *nodes*. Those that must agree share an *unknown*.

    A continuous potential's sides have the nodes of their cells. So cells that touch in a point
    share a value there only if facets join them round it.
    """

    def __init__(
        self, problem: Problem, degree: int, is_mixed: bool, rigid: Sequence[Link]
    ) -> None:
        self.degree, self.is_mixed, self.count = degree, is_mixed, 0
        self._cells: dict[Subdomain, np.ndarray] = {}
        self._sides: dict[Subdomain, np.ndarray] = {}
        self._hubs: dict[Subdomain, np.ndarray] = {}
        pairs = []
        for subdomain in problem.subdomains:
            d, cells = subdomain.dimension, len(subdomain.corners)
            in_cell, on_side = len(lattice(d, degree)), len(lattice(d - 1, degree))
            self._cells[subdomain] = own = self._new(cells, in_cell)
            self._sides[subdomain] = sides = (
                self._new(cells, d + 1, on_side) if is_mixed else own[:, side_nodes(d, degree)]
            )
            self._hubs[subdomain] = hubs = self._new(subdomain.facets.max() + 1, on_side)
            pairs.append((sides[subdomain.is_joined], hubs[subdomain.facets[subdomain.is_joined]]))
        pairs += [(self.nodes(k.near), self.nodes(k.far)) for k in rigid if isinstance(k.far, Site)]
        ends = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        #: That of each node.
        self.unknowns = join(self.count, *ends)

    def _new(self, *shape: int) -> np.ndarray:
        start, self.count = self.count, self.count + int(np.prod(shape))
        return np.arange(start, self.count).reshape(shape)

    def nodes(self, site: Site) -> np.ndarray:
        subdomain, cells, sides, is_hub = site
        if sides is None:
            return self._cells[subdomain][cells]
        if is_hub:
            return self._hubs[subdomain][subdomain.facets[cells, sides]]
        return self._sides[subdomain][cells, sides]

    def of_cells(self, subdomain: Subdomain) -> np.ndarray:
        """All nodes that each cell's conduction sees."""
        own = self._cells[subdomain]
        return (
            np.hstack([own, self._sides[subdomain].reshape(len(own), -1)]) if self.is_mixed else own
        )
