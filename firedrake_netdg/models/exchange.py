"""From the user's exchange coefficient to the conductances of a wall."""

from numbers import Real
from typing import TypeAlias

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..aliases import Coefficient
from ..assembly.rings import across, rings
from ..assembly.traces import Sides
from ..assembly.unknowns import Unknowns
from ..assembly.wall import Wall
from ..errors import NetworkError, warn
from ..forms.coefficients import (
    as_coefficient,
    as_scalar,
    require_in_cells,
    require_positive,
    sample,
    sample_at,
)
from ..forms.mirror import Mirror
from ..mesh.base import BaseMesh
from ..mesh.elements import quadrature
from ..parallel import anywhere

#: True takes the bulk's own κ, False turns the correction off, and a coefficient stands for κ.
NearField: TypeAlias = bool | Coefficient


class Exchange:
    """A wall, and the data that its conductances follow.

    Attributes
    ----------
    rings, is_widened
        For vessels: where the samples lie, and whether the near field is corrected.
    permeabilities, near_resistances
        For vessels, at each sample: ξ, and what the correction adds to 1 / ξ.
    """

    def __init__(
        self,
        meshes: tuple[BaseMesh, BaseMesh],
        unknowns: tuple[Unknowns, Unknowns],
        coefficient: Coefficient,
        near_field: NearField,
    ) -> None:
        self._bulk, self._network = bulk, network = meshes
        self.unknowns, self._mirror, self._seen = unknowns, Mirror(), -1
        self._coefficient = self._mirror(as_scalar(network, coefficient, "exchange"))
        if isinstance(near_field, np.bool_ | np.ndarray) and near_field.dtype == bool:
            near_field = _as_switch(near_field)
        elif isinstance(near_field, Real) and not near_field:  # a κ of 0 corrects nothing
            near_field = False
        self._kappa, self.is_widened = None, near_field is not False
        if not isinstance(near_field, bool):
            self._kappa = self._mirror(as_coefficient(bulk, near_field, "near_field", None))
        degree = max(1, *(part.elements[-1].degree() for part in unknowns))
        if network.given.dimension == bulk.given.dimension - 1:
            sides = Sides(bulk, network)
            samples = sides.samples(*quadrature(network.given.dimension, 2 * degree))
            self.wall = Wall(samples, *unknowns, sides)
            return
        radius = _radius(bulk, network)
        samples, self.rings = rings(
            bulk,
            network,
            degree,
            unknowns[0],
            lambda *at: sample_at(network, radius, *at),
            self.is_widened,
        )
        self.wall = Wall(samples, *unknowns, None)

    def update(self, kappa: Expr | None, has_changed: bool) -> bool:
        """Follow the data, and the bulk's `kappa` if that `has_changed`. Says if anything did."""
        network, samples = self._network, self.wall.samples
        self._mirror.update(network.comm)
        if self._seen == self._mirror.version() and not (has_changed and self.wall.sides is None):
            return False
        values = np.zeros(len(samples.cells))
        if not isinstance(self._coefficient, ufl.classes.Zero):
            given = sample(network, self._coefficient)
            usable = (np.isfinite(given) & (given >= 0)).all(axis=1)
            remedy = "It is a conductance, and 0 seals the wall."
            require_in_cells(network, usable, "exchange is negative, NaN or infinite", remedy)
            values = sample_at(network, self._coefficient, samples.cells, samples.reference).clip(0)
        if self.wall.sides is None:
            self.permeabilities, self.near_resistances = values, self._near_resistance(kappa)
            values = values / (1 + values * self.near_resistances)
        self.wall.set_conductances(values * samples.measures)
        self._seen = self._mirror.version()
        return True

    def _near_resistance(self, kappa: Expr | None) -> np.ndarray:
        """That of the tissue between the wall and its ring, for a unit of the wall's area."""
        samples = self.wall.samples
        kappa = kappa if self._kappa is None else self._kappa
        if not self.is_widened or isinstance(kappa, ufl.classes.Zero):
            return np.zeros(len(samples.cells))
        if kappa is None:
            raise NetworkError(
                "A residual does not show the tissue's κ, which corrects the exchange where cells "
                "are wider than vessels. Give it as near_field=κ, or pass near_field=False."
            )
        values = samples.in_bulk(sample(self._bulk, kappa).mean(axis=1))
        if kappa.ufl_shape:
            values = across(values, self.rings.axes[samples.rows])
        means = np.bincount(samples.rows, samples.shares * values, len(samples.cells))
        if anywhere(self._bulk.comm, not (means >= 0).all()):
            raise NetworkError("near_field is negative or NaN. Give the tissue's κ.")
        return self.rings.radii * self.rings.logarithm() / np.where(means > 0, means, np.inf)


def _as_switch(value: np.bool_ | np.ndarray) -> bool:
    if value.ndim:
        raise NetworkError("near_field is an array of booleans. Give one True or False, or κ.")
    return bool(value)


def _radius(bulk: BaseMesh, network: BaseMesh) -> Expr:
    if bulk.given.dimension != 3 or network.given.dimension != 1:
        raise NetworkError("Planes need a bulk of tetrahedra. A bulk of triangles takes segments.")
    if "radius" not in {*network.given.cell_data, *network.given.point_data}:
        raise NetworkError(
            "Vessels exchange through their walls, so the network needs the data 'radius'. "
            "Set network.cell_data['radius'] before you make its mesh."
        )
    if getattr(bulk.given, "is_cut", False):
        warn("The rock is cut along its fractures, which seal it: only the vessels are coupled.")
    require_positive(network, network.field("radius"), "The radius")
    return network.field("radius")
