"""Recording what leaves a network, step by step and across runs."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from ..aliases import Where
from ..errors import NetworkError
from ..parallel import total
from ..results.breakthrough import Breakthrough, Record
from .solute import Solute


class Outlet:
    """The fluid and the solute that leave at some fine facets, or at all.

    Attributes
    ----------
    flow, whole_flow
        The fluid that leaves there, and all that leaves.
    history
        The time, the fluid and the solute at each step so far.
    is_whole
        Whether that reaches back to the model's start.
    """

    def __init__(self, solute: Solute, facets: np.ndarray | None, is_whole: bool) -> None:
        self._facets, self.is_whole = facets, is_whole
        self.history: list[tuple[float, float, float]] = []
        self.attach(solute)

    def attach(self, solute: Solute) -> None:
        """Go on with a model that has been built again."""
        forms, layout, mesh = solute.forms, solute.layout, solute.forms.mesh
        here = 1
        if self._facets is not None:
            here = mesh.functions.on_facets(mesh.places.mask(self._facets))
        self._solute, self._version = solute, -1
        self._exits = layout.repeated_vector(lambda c: forms.exits(c, here))
        self._bypass = layout.repeated_vector(lambda v: forms.bypass(here * v))
        self.flow = layout.vector(lambda v: forms.outflow(here * v)).sum()
        self.whole_flow = layout.vector(forms.outflow).sum()

    def rate(self) -> float:
        """The solute that leaves for each unit of time."""
        solute = self._solute
        if self._version != solute.stepper.version:
            self._weights, self._version = self._exits(), solute.stepper.version
        return self._weights.dot(solute.state.rest) + self._bypass().sum()

    def note(self, time: float) -> None:
        self.history.append((time, self.flow, self.rate()))

    def inside(self) -> np.ndarray:
        """The solute that the model gains for each unit of time, and that which it holds."""
        solute = self._solute
        added, left, decayed = solute.rates().sum(axis=1)
        own = [added - left - decayed, solute.capacities @ solute.state.rest.array_r]
        return total(solute.forms.mesh.comm, np.array(own))


def record_curves(
    places: Where | Mapping[Hashable, Where],
    outlets_at: Callable[[Where], Sequence[Outlet]],
    steps: Iterable[float],
    started_empty: bool,
    models: int = 1,
) -> Breakthrough | dict[Hashable, Breakthrough]:
    """The curve at a place, or at each in a dict, over `steps`, which yields the time at each.

    `outlets_at` gives a place's outlet in each of the `models` that has a flow.
    """
    named, outlets = places if isinstance(places, Mapping) else {None: places}, {}
    for name, where in named.items():
        outlets[name] = outlets_at(where)
        if where is not None and not sum(outlet.flow for outlet in outlets[name]) > 0:
            raise NetworkError(f"No fluid leaves at {where!r}, so it has no breakthrough curve.")
    times = list(steps)
    curves = {
        name: _curve(own, times, started_empty, hold_all=len(own) == models)
        for name, own in outlets.items()
    }
    return curves if named is places else curves[None]


def _curve(
    outlets: Sequence[Outlet], times: list[float], started_empty: bool, hold_all: bool
) -> Breakthrough:
    """The flow-weighted concentration at one place of one or two models, at their last `times`.

    `hold_all` says that no other model has a share in the solute.
    """
    if not outlets:
        return Breakthrough(np.array(times), np.zeros(len(times)))
    count = min(len(outlet.history) for outlet in outlets)
    histories = np.array([outlet.history[-count:] for outlet in outlets])
    t, (flows, rates) = histories[0, :, 0], histories.sum(axis=0).T[1:]
    t[-len(times) :], c = times, rates / np.where(flows, flows, 1)
    filling, waiting = np.sum([outlet.inside() for outlet in outlets], axis=0) / (
        flows[-1] or np.inf
    )
    covers_all = hold_all and flows[-1] > (1 - 1e-9) * sum(each.whole_flow for each in outlets)
    known = (filling, waiting * started_empty) if covers_all else ()
    record = Record(t, c, all(outlet.is_whole for outlet in outlets), *known)
    return Breakthrough(t[-len(times) :].copy(), c[-len(times) :].copy(), record=record)
