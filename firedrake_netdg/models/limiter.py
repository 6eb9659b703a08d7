"""Keeping a concentration within bounds without changing its mass."""

from typing import Any

import numpy as np

from ..errors import NetworkError
from ..mesh.elements import change_of_basis
from ..mesh.network_mesh import NetworkMesh
from .anchoring import by_component


class Limiter:
    """Clips cell means and hands the difference to the fronts, then flattens the slopes.

    Parameters
    ----------
    capacities
        The mass that each owned unknown stands for at a concentration of 1.
    """

    def __init__(self, mesh: NetworkMesh, space: Any, capacities: np.ndarray, bounds: Any) -> None:
        if np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1]:
            raise NetworkError(f"bounds is {bounds!r}. Give (lowest, highest), such as (0, 1).")
        self._mesh, (self.low, self.high) = mesh, bounds
        self._nodes = space.cell_node_list[: mesh.partition.owned]
        self._volumes = capacities[self._nodes].sum(axis=1)
        self._weights = capacities[self._nodes] / self._volumes[:, None]
        self._component = mesh.partition.local(mesh.network.topology.components)[
            : mesh.partition.owned
        ]
        # A polynomial lies between its least and its greatest Bernstein coefficient.
        element = space.ufl_element()
        bernstein = type(element)("Bernstein", element.cell, element.degree())
        self._to_bernstein = change_of_basis(element, bernstein)

    def require_within(self, values: np.ndarray, name: str) -> None:
        """Limiting cannot mend data that lies outside the bounds."""
        slack = 1e-9 * max(abs(self.low), np.abs(values).max(initial=0))
        outside = values[(values < self.low - slack) | (values > self.high + slack)]
        for value in np.concatenate(self._mesh.comm.allgather(outside[:1])):
            raise NetworkError(
                f"{name} reaches {value:g}, outside the bounds ({self.low:g}, {self.high:g}). "
                "Widen them."
            )

    def require_inflow_within(self, solute: Any, fluid: Any) -> None:
        """The same for what enters each cell, given as two vectors of loads."""
        solute, fluid = (vector.array_r[self._nodes].sum(axis=1) for vector in (solute, fluid))
        self.require_within(solute[fluid > 0] / fluid[fluid > 0], "The concentration that enters")

    def apply(self, function: Any) -> float:
        """Limit in place. Returns the mass that no cell had room for, which is almost always 0."""
        values = function.dat.data_ro[self._nodes]
        means = (values * self._weights).sum(axis=1)
        limited, surplus = self._limit_means(means)
        slopes = values - means[:, None]
        extremes = slopes @ self._to_bernstein
        room = np.where(extremes > 0, self.high - limited[:, None], limited[:, None] - self.low)
        too_far = np.abs(extremes) > room
        factor = np.divide(room, np.abs(extremes), out=np.ones_like(room), where=too_far).min(
            axis=1
        )
        function.dat.data_wo[self._nodes] = limited[:, None] + factor[:, None] * slopes
        return surplus

    def _limit_means(self, means: np.ndarray) -> tuple[np.ndarray, float]:
        limited = means.clip(self.low, self.high)
        surplus = by_component(self._mesh, (means - limited) * self._volumes)
        # First in cells between the bounds, which spares all that is still untouched or full.
        for fronts_only in (True, True, True, False):
            if not surplus.any():
                break
            above, below = limited - self.low, self.high - limited
            if fronts_only:
                room = np.minimum(above, below)
            else:
                room = np.where(surplus[self._component] > 0, np.minimum(below, 1e100), above)
            capacity = by_component(self._mesh, room * self._volumes)
            placed = surplus.clip(-capacity, capacity)
            limited += room * (placed / np.where(capacity > 0, capacity, 1))[self._component]
            surplus -= placed
        return limited.clip(self.low, self.high), float(surplus.sum())
