"""Recording what leaves a network, step by step and across runs."""

import numpy as np

from ..aliases import Where
from ..errors import NetworkError
from ..forms.boundary import Region
from ..parallel import total
from ..results.breakthrough import Breakthrough, Record
from .solute import Solute


class Outlet:
    """The flow-weighted concentration of the fluid that leaves at a place.

    Attributes
    ----------
    flow, share
        The fluid that leaves there, and its fraction of all that leaves.
    """

    def __init__(self, solute: Solute, where: Where, is_whole: bool) -> None:
        self._where, self._is_whole = where, is_whole
        self._times: list[float] = []
        self._values: list[float] = []
        self.attach(solute)
        if not self.flow > 0 and where is not None:
            raise NetworkError(f"No fluid leaves at {where!r}, so it has no breakthrough curve.")

    def attach(self, solute: Solute) -> None:
        """Go on with a model that has been built again."""
        forms, layout, mesh = solute.forms, solute.layout, solute.forms.mesh
        here = 1
        if self._where is not None:
            here = Region(mesh, mesh.places.mask(mesh.places.select(self._where))).indicator
        self._solute, self._version = solute, -1
        self._exits = layout.repeated_vector(lambda c: forms.exits(c, here))
        self._bypass = layout.repeated_vector(lambda v: forms.bypass(here * v))
        self.flow = layout.vector(lambda v: forms.outflow(here * v)).sum()
        self.share = self.flow / (layout.vector(forms.outflow).sum() or 1)

    def rate(self) -> float:
        """The solute that leaves for each unit of time."""
        solute = self._solute
        if self._version != solute.stepper.version:
            self._weights, self._version = self._exits(), solute.stepper.version
        return self._weights.dot(solute.state.rest) + self._bypass().sum()

    def note(self, time: float) -> None:
        self._times.append(time)
        self._values.append(self.rate() / (self.flow or 1))

    def curve(self, times: list[float], started_empty: bool) -> Breakthrough:
        """The last points, at the times given."""
        solute, t, c = self._solute, np.array(self._times), np.array(self._values)
        t[-len(times) :] = times
        added, left, decayed = solute.rates().sum(axis=1)
        inside = [added - left - decayed, solute.capacities @ solute.state.rest.array_r]
        filling, waiting = total(solute.forms.mesh.comm, np.array(inside)) / (self.flow or np.inf)
        known = (filling, waiting * started_empty) if self.share > 1 - 1e-9 else ()
        record = Record(t, c, self._is_whole, *known)
        return Breakthrough(t[-len(times) :].copy(), c[-len(times) :].copy(), record=record)
