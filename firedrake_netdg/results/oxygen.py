"""What Oxygen returns."""

import numpy as np
from ufl.core.expr import Expr

from ..forms.coefficients import at_centres
from ..mesh.partition import cell_means, cell_values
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
        self.mean = self._mean_of(cell_means(found.bulk.u))
        self.extraction = self.exchange / (found.network.balance["inflow"] or 1)

    def _mean_of(self, by_cell: np.ndarray) -> float:
        return total(self.bulk.mesh.comm, self._shares @ by_cell[: len(self._shares)]).item()

    def hypoxic_fraction(self, below: float = 1.0) -> float:
        """The part of the tissue's volume whose PO2 is below so many mmHg."""
        return self._mean_of(_part_below(cell_values(self.bulk.u), below))


def _part_below(corners: np.ndarray, level: float) -> np.ndarray:
    """Of each tetrahedron, for a linear function with these values."""
    a, b, c, d = np.sort(corners, axis=1).T - level
    with np.errstate(divide="ignore", invalid="ignore"):
        tip = -(a**3) / ((b - a) * (c - a) * (d - a))
        all_but_tip = 1 - d**3 / ((d - a) * (d - b) * (d - c))
        wedge = (b - a) ** 2 - 3 * (b - a) * b + 3 * b**2
        wedge += (c - a + d - b) / ((c - b) * (d - b)) * b**3
        wedge /= (c - a) * (d - a)
    return np.select([a >= 0, b >= 0, c >= 0, d >= 0], [0, tip, wedge, all_but_tip], 1)
