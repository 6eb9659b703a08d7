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
    """For each simplex: one value or those on its lattice, and how far off they are on average."""

    values: np.ndarray
    doubt: np.ndarray

    @classmethod
    def constant(cls, values: np.ndarray) -> "Data":
        return cls(values[:, None].astype(float), np.zeros(len(values)))

    @property
    def varies(self) -> bool:
        return self.values.shape[1] > 1

    def take(self, rows: np.ndarray) -> "Data":
        return Data(self.values[rows], self.doubt[rows])


@dataclass(frozen=True, eq=False)
class Body:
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
    """Some cells of a body, or one side of each, or the middle of the junction there."""

    body: Body
    cells: np.ndarray
    sides: np.ndarray | None = None
    is_hub: bool = False

    @classmethod
    def of_sides(cls, body: Body, chosen: np.ndarray) -> "Site":
        cells, sides = np.nonzero(chosen)
        return cls(body, cells, sides)

    @property
    def dimension(self) -> int:
        return self.body.dimension - (self.sides is not None)

    @property
    def measures(self) -> np.ndarray:
        if self.sides is None:
            return self.body.measures[self.cells]
        corners = np.arange(self.body.dimension)
        corners = corners + (corners >= self.sides[:, None])
        return geometry.measures(self.body.corners[self.cells[:, None], corners])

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

    `goal` has the share of each side of each body in the flux that is asked for.
    """

    bodies: list[Body] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    held: list[Given] = field(default_factory=list)
    supplies: list[Given] = field(default_factory=list)
    goal: dict[Body, np.ndarray] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return sum(len(body.corners) for body in self.bodies)

    def cells(self, site: Site) -> np.ndarray:
        """Their numbers among those of all bodies."""
        before = self.bodies[: self.bodies.index(site.body)]
        return site.cells + sum(len(body.corners) for body in before)

    def shares(self, site: Site) -> np.ndarray:
        """In the goal."""
        if site.sides is None or not self.goal:
            return np.zeros(len(site.cells))
        return self.goal[site.body][site.cells, site.sides]
