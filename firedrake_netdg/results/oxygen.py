"""What Oxygen returns."""

import numpy as np
from ufl.core.expr import Expr

from ..forms.coefficients import at_centres
from ..mesh.elements import quadrature
from ..mesh.sampling import values_at
from ..parallel import total
from .coupled import CoupledSolution


class OxygenSolution(CoupledSolution):
    """PO2 in both parts, with fluxes in volumes of oxygen for each second.

    Attributes
    ----------
    mean : float
        Of the tissue's PO2. Here and below, cells with no demand, as of a margin, do not count.
    extraction : float
        The part of the oxygen that enters with the blood which the tissue takes up.
    """

    def __init__(self, found: CoupledSolution, demand: Expr) -> None:
        super().__init__(found.bulk, found.network, found.exchange_by_cell)
        mesh = found.bulk.mesh
        volumes = mesh.partition.measures[: mesh.partition.owned]
        living = volumes * (at_centres(mesh, demand)[: len(volumes)] > 0)
        volumes = living if total(mesh.comm, living.sum())[0] else volumes
        self._shares = volumes / total(mesh.comm, volumes.sum())
        self.mean = self._mean_of(values_at(found.bulk.u, np.full((1, 3), 0.25))[:, 0])
        self.extraction = self.exchange / (found.network.balance["inflow"] or 1)

    def _mean_of(self, by_cell: np.ndarray) -> float:
        return total(self.bulk.mesh.comm, self._shares @ by_cell[: len(self._shares)]).item()

    def hypoxic_fraction(self, below: float = 1.0) -> float:
        """The part of the tissue's volume whose PO2 is below so many mmHg."""
        points, fractions = quadrature(3, 7)
        return self._mean_of((values_at(self.bulk.u, points) < below) @ fractions)
