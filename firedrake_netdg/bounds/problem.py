"""A linear problem of diffusion as plain arrays.

Each cell's corners are in one order that all cells agree on, walls included, so that a facet has
the same nodes from all of its sides. Side k lies opposite corner k.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..network import geometry

#: Data that vary within a cell are taken as polynomials of this degree.
DATA_DEGREE = 4


class Data(NamedTuple):
    """For each simplex: one value or those on its lattice, and their mean error."""

    values: np.ndarray
    data_error: np.ndarray

    @classmethod
    def constant(cls, values: np.ndarray) -> "Data":
        return cls(values[:, None].astype(float), np.zeros(len(values)))

    @property
    def varies(self) -> bool:
        return self.values.shape[1] > 1

    def take(self, rows: np.ndarray) -> "Data":
        return Data(self.values[rows], self.data_error[rows])


@dataclass(frozen=True, eq=False)
class Subdomain:
    """One mesh. For each side it has the facet, and whether u is continuous to that."""

    corners: np.ndarray
    facets: np.ndarray
    is_joined: np.ndarray
    kappa: Data

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @cached_property
    def measures(self) -> np.ndarray:
        return geometry.measures(self.corners)


class Site(NamedTuple):
    """Some cells of a subdomain, or one side of each, or the middle of the junction there."""

    subdomain: Subdomain
    cells: np.ndarray
    sides: np.ndarray | None = None
    is_hub: bool = False

    @classmethod
    def of_sides(cls, subdomain: Subdomain, chosen: np.ndarray) -> "Site":
        cells, sides = np.nonzero(chosen)
        return cls(subdomain, cells, sides)

    @property
    def dimension(self) -> int:
        return self.subdomain.dimension - (self.sides is not None)

    @property
    def measures(self) -> np.ndarray:
        if self.sides is None:
            return self.subdomain.measures[self.cells]
        corners = np.arange(self.subdomain.dimension)
        corners = corners + (corners >= self.sides[:, None])
        return geometry.measures(self.subdomain.corners[self.cells[:, None], corners])

    def take(self, rows: np.ndarray) -> "Site":
        sides = None if self.sides is None else self.sides[rows]
        return self._replace(cells=self.cells[rows], sides=sides)


class Given(NamedTuple):
    """Data at a site."""

    site: Site
    data: Data


class Link(NamedTuple):
    """A conductance for each area, from a site to another, or to a given value."""

    near: Site
    conductance: Data
    far: Site | Data

    def take(self, rows: np.ndarray) -> "Link":
        return Link(self.near.take(rows), self.conductance.take(rows), self.far.take(rows))


@dataclass
class Problem:
    """`held` are the Dirichlet values, and `supplies` what enters for each area.

    `goal` has the share of each side of each subdomain in the flux that is asked for.
    """

    subdomains: list[Subdomain] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    held: list[Given] = field(default_factory=list)
    supplies: list[Given] = field(default_factory=list)
    goal: dict[Subdomain, np.ndarray] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return sum(len(subdomain.corners) for subdomain in self.subdomains)

    def cells(self, site: Site) -> np.ndarray:
        """Their numbers among those of all subdomains."""
        before = self.subdomains[: self.subdomains.index(site.subdomain)]
        return site.cells + sum(len(subdomain.corners) for subdomain in before)

    def shares(self, site: Site) -> np.ndarray:
        """In the goal."""
        if site.sides is None or not self.goal:
            return np.zeros(len(site.cells))
        return self.goal[site.subdomain][site.cells, site.sides]
