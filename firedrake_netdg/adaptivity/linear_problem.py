"""A model's linear problem, and the bounds on its fluxes."""

from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from ..aliases import Where
from ..bounds.goal_oriented import GoalBounds, goal_bounds
from ..errors import NetworkError, warn
from ..forms.diffusion import DiffusionForms
from ..mesh.base import BaseMesh
from ..network.cutting import WALLS
from ..parallel import on_root
from ..results.bounds import FluxBounds
from ..results.places import JointPlaces
from .problem_data import as_arrays

#: The bounds of a higher degree would be no closer than the data are known.
HIGHEST_DEGREE = 3
NONLINEAR = (
    "Bounds and accuracy= need a linear problem, but a coefficient depends on the unknown. "
    "Compare solves on two meshes."
)


@dataclass(frozen=True)
class LinearProblem:
    """The forms of one mesh, or those of rock and its fractures with the exchange between them."""

    parts: list[DiffusionForms]
    exchange: Expr | None = None

    def __post_init__(self) -> None:
        for mesh in self.meshes:
            mesh.require_unmoved("a bound on the flux")

    @property
    def meshes(self) -> list[BaseMesh]:
        return [forms.mesh for forms in self.parts]

    def shares(self, where: Where) -> list[np.ndarray]:
        """That of each fine facet in the flux at a place."""
        first, boundary = self.meshes[0], self.parts[0].boundary
        if self.exchange is None:
            return [first.places.mask(first.places.select(where)).astype(float)]
        claims = [*(facets for facets, _ in boundary.dirichlet_parts), self.parts[0].open_facets]
        place = JointPlaces(first, self.meshes[1], claims).select(where)
        if np.isin(place.in_bulk, first.given.topology.find(first.given.tags[WALLS])).any():
            raise NetworkError(
                "The flux through the fractures' walls has no bounds. Choose a boundary."
            )
        return [first.places.mask(place.in_bulk).astype(float), place.shares]

    def goal_bounds(self, shares: list[np.ndarray] | None) -> GoalBounds:
        problem = as_arrays(self.parts, self.exchange, shares)
        degree = min(max(forms.degree for forms in self.parts), HIGHEST_DEGREE)
        return on_root(self.meshes[0].comm, lambda: goal_bounds(problem, degree))

    def by_given_cell(self, found: GoalBounds) -> list[np.ndarray]:
        return [
            np.bincount(mesh.fine.parent, own, len(mesh.given.cells))
            for mesh, own in zip(self.meshes, found.gaps, strict=True)
        ]

    def as_bounds(self, found: GoalBounds) -> FluxBounds:
        return FluxBounds.of(np.array(found[:2]), self.by_given_cell(found), not found.caveat)

    def flux_bounds(self, where: Where) -> FluxBounds:
        found = self.goal_bounds(self.shares(where))
        if found.caveat:
            warn(f"These bounds are an estimate, and not guaranteed: {found.caveat}.")
        return self.as_bounds(found)
