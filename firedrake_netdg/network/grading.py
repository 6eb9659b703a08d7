"""Refining a bulk where it matters. Rock is refined uncut, and cut again afterwards."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from ..errors import NetworkWarning
from . import geometry
from .bisection import Bisection
from .cutting import WALLS, coinciding, with_means
from .network import Network
from .refinement import Refinement, require_feasible, with_radii
from .simplices import Simplices
from .topology import join

#: Within this many of their own widths from a vessel's wall, cells are near it. Where they grow
#: from there, linear elements lose about 3 % of the logarithm over the square of this.
NEAR = 3.0


class Draft:
    """A bulk's arrays between rounds of bisection.

    Attributes
    ----------
    parent
        The given cell that each cell lies in.
    fractures
        The cells of the network, if the bulk is cut along it.
    """

    def __init__(self, bulk: Simplices, network: Network | None) -> None:
        self._bulk, self._network = bulk, network
        self.parent, self.fractures = np.arange(len(bulk.cells)), None
        number = np.arange(len(bulk.points))
        if network is not None and network.dimension == bulk.dimension - 1:
            self.fractures = Refinement.identity(network)
            number, self._in_rock = glued(bulk, network)
        kept = np.unique(number, return_index=True)[1]
        self.points, self.cells = bulk.points[kept], number[bulk.cells]
        self._point_data = {name: np.asarray(data)[kept] for name, data in bulk.point_data.items()}
        self._tags = {
            name: number[np.reshape(facets, (-1, bulk.dimension))]
            for name, facets in bulk.tags.items()
            if name != WALLS or self.fractures is None
        }

    def bisect(self, choose: Callable[[Bisection], np.ndarray]) -> bool:
        """Halve the edges that `choose` gives. Returns whether there were any."""
        rock = Bisection(self.points, self.cells)
        if not (chosen := choose(rock)).size:
            return False
        rock.mark(chosen)
        require_feasible(len(self.cells) + 5 * len(rock.halved), "This refinement")
        if self.fractures is not None:
            own = Bisection(self.fractures.points, self.fractures.cells)
            edges = rock.edges_of(self._in_rock[own.edges])[:, 0]
            own.priority = rock.priority[edges]
            middles = len(self.points) + np.cumsum(rock.priority >= 0) - 1
            self._in_rock = np.append(self._in_rock, middles[edges[own.priority >= 0]])
            self.fractures = self.fractures.bisected(own)
        self.cells, parent = rock.split(self.cells)
        self.points, self.parent = with_means(self.points, rock.halved), self.parent[parent]
        self._point_data = {k: with_means(v, rock.halved) for k, v in self._point_data.items()}
        self._tags = {name: rock.split(facets)[0] for name, facets in self._tags.items()}
        return True

    def halve(self, cells: np.ndarray, in_fractures: np.ndarray | None = None) -> None:
        """All edges of a mask of the present cells, and of one of the fractures'."""

        def edges(rock: Bisection) -> np.ndarray:
            own = rock.cell_edges[cells].ravel()
            if self.fractures is None or in_fractures is None:
                return own
            return np.append(own, rock.edges_of(self._in_rock[self.fractures.cells[in_fractures]]))

        self.bisect(edges)

    def narrow(self, cells: np.ndarray) -> None:
        """As `halve`, but a flat cell keeps its short edges."""

        def edges(tissue: Bisection) -> np.ndarray:
            own = tissue.cell_edges[cells]
            lengths = tissue.lengths[own]
            return own[lengths > 0.45 * lengths.max(axis=1, keepdims=True)]

        self.bisect(edges)

    def grade_to_fractures(self, h: float) -> None:
        """Until their edges are about `h` long."""

        def too_long(rock: Bisection) -> np.ndarray:
            assert self.fractures is not None
            edges = rock.longest(rock.edges_of(self._in_rock[self.fractures.cells]))
            return edges[rock.lengths[edges] > 2**0.5 * h]

        while self.bisect(too_long):
            pass

    def grade_to_vessels(self, vessels: Network, h: float) -> None:
        """Until the cells near them are at most `h` wide."""

        def too_wide(tissue: Bisection) -> np.ndarray:
            corners = self.points[self.cells]
            sizes = np.maximum(widths(corners), np.cbrt(6 * geometry.measures(corners)))
            wide = np.flatnonzero(sizes > h * (1 + 1e-9))
            near = near_vessels(corners[wide], vessels)
            return tissue.longest(tissue.cell_edges[wide[near]])

        while self.bisect(too_wide):
            pass

    def finished(self) -> Simplices:
        """A bulk of the given one's kind."""
        given, network = self._bulk, self._network
        if network is not None and self.fractures is not None:
            network = network.made_of(self.fractures)
        domains = None if given.domain_labels is None else given.domain_labels[self.parent]
        cell_data = {name: np.asarray(data)[self.parent] for name, data in given.cell_data.items()}
        arrays = self.points, self.cells, domains, cell_data, self._point_data
        with warnings.catch_warnings(action="ignore", category=NetworkWarning):  # given before
            bulk = type(given)(*arrays, tags=self._tags, network=network, units=given.units)  # type: ignore[call-arg]
        self.parent = self.parent[bulk.cell_labels]
        bulk.cell_labels, bulk.reading = given.cell_labels[self.parent], given.reading
        return bulk


def glued(rock: Simplices, network: Network | Refinement) -> tuple[np.ndarray, np.ndarray]:
    """The uncut point of each of the rock's points, and of each of the network's."""
    walls, count = rock.tags[WALLS], len(rock.points)
    cells = network.cells[coinciding(rock.points[walls], network.points[network.cells])]
    ours, theirs = geometry.in_space(rock.points[walls]), geometry.in_space(network.points[cells])
    nearest = geometry.norms(ours[:, :, None] - theirs[:, None]).argmin(axis=2)
    partners = count + np.take_along_axis(cells, nearest, axis=1)
    groups = join(count + len(network.points), walls.ravel(), partners.ravel())
    return groups[:count], groups[count:]


def widths(corners: np.ndarray) -> np.ndarray:
    """The side of a cube that has each tetrahedron's longest edge as its diagonal."""
    return geometry.edge_lengths(corners).max(axis=1) / np.sqrt(3)


def near_vessels(corners: np.ndarray, vessels: Network, band: float = NEAR) -> np.ndarray:
    """Whether each tetrahedron is within so many of its widths."""
    if not len(corners):
        return np.zeros(0, dtype=bool)
    sizes = widths(corners)
    h = max(np.quantile(sizes, 0.01), vessels.measures.sum() / 1e6) / 2
    fine, radii = with_radii(vessels, h)
    tree = geometry.kd_tree(geometry.in_space(fine.points[fine.cells].mean(axis=1)))
    distances, nearest = tree.query(corners.mean(axis=1))
    return distances < band * sizes + np.nan_to_num(radii[nearest, 0], posinf=0)
