"""Recording what leaves a network, step by step and across runs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import Where
from ..caching import derived
from ..errors import NetworkError
from ..parallel import total
from ..results.breakthrough import Breakthrough, Holdings, Record
from ..solvers.tableaux import Tableau
from .run import OutletPlaces, Recording
from .solute import Solute
from .step import Clocked


class Outlet:
    """The fluid and the solute that leave at some fine facets and wells, or anywhere.

    Attributes
    ----------
    flow, whole_flow
        The fluid that leaves there, and all that leaves.
    history
        At the start and after each step: the time, the flow and the solute's rate; the solute
        that left in the step, and its moment about the step's start in steps; that which the
        model was given, and by how many steps the stepper takes it to come early.
    is_whole
        Whether that reaches back to the model's start.
    is_exact
        Whether no limiter has changed a step.
    """

    def __init__(
        self,
        solute: Solute,
        facets: np.ndarray | None,
        wells: Sequence[int],
        is_whole: bool,
        time: float,
    ) -> None:
        self._wells, self._facets = wells, facets
        self.attach(solute)
        self.restart(time)
        self.is_whole = is_whole

    def restart(self, time: float) -> None:
        """Forget all steps, as the model starts here."""
        self.is_whole = self.is_exact = True
        self.history: list[tuple[float, ...]] = [
            (time, self.flow, self._rate(), 0.0, 0.0, 0.0, 0.0)
        ]

    def update(self) -> None:
        """Let the last entry show the present state, which something other than a step changed."""
        time, _, _, *sums = self.history[-1]
        self.history[-1] = (time, self.flow, self._rate(), *sums)

    def saved(self) -> tuple[int, bool]:
        return len(self.history), self.is_exact

    def restore(self, saved: tuple[int, bool]) -> None:
        count, self.is_exact = saved
        del self.history[count:]

    def attach(self, solute: Solute) -> None:
        """Go on with a model that has been built again."""
        forms, layout, mesh = solute.forms, solute.layout, solute.forms.mesh
        drainage, owned = solute.drainage, mesh.partition.owned
        sinks = own_sinks = solute.sinks + (drainage.leaving() if drainage else 0)
        is_here = np.ones(mesh.places.count, dtype=bool)
        if self._facets is not None:
            is_here = mesh.places.mask(self._facets)
            own_sinks = drainage.leaving(self._wells) if drainage else 0 * sinks
        self._solute, self._sinks = solute, layout.unknowns.vector()
        self._sinks.array, here = own_sinks, mesh.functions.on_facets(is_here)
        self._exits = layout.repeated_vector(lambda c: forms.exits(c, here))
        self._bypass = layout.repeated_vector(lambda v: forms.bypass(here * v))
        ours = forms.advection.leaving(self._facets)[:owned] + solute.by_cell(own_sinks)
        all_of_it = forms.advection.leaving()[:owned] + solute.by_cell(sinks)
        self.flow, self.whole_flow = total(mesh.comm, np.array([ours.sum(), all_of_it.sum()]))
        self._share_of_cell = ours / np.where(all_of_it, all_of_it, 1)

    @derived(lambda self: (self._solute, self._solute.part.version))
    def _weights(self) -> PETSc.Vec:
        return self._exits() + self._sinks

    def _rate(self) -> float:
        """The solute that leaves for each unit of time."""
        return self._weights.dot(self._solute.state.rest) + self._bypass().sum()

    def mean_of(self, rows: np.ndarray) -> float:
        """The size of the concentration that would leave, with these values in the owned rows."""
        rate = total(self._solute.forms.mesh.comm, self._weights.array_r @ rows).item()
        return abs(rate) / (self.flow or np.inf)

    def begin_step(self) -> None:
        self._stages: list[float] = []
        self._limited = 0.0

    def observe(self, duration: float) -> None:
        self._stages.append(duration * self._rate())

    def correct(self, by_cell: np.ndarray) -> None:
        """Take this outlet's part of what a limiter has added to the solute that left."""
        comm = self._solute.forms.mesh.comm
        self._limited, self.is_exact = total(comm, self._share_of_cell @ by_cell).item(), False

    def end_step(self, time: float, tableau: Tableau, added: float) -> None:
        # At these times the stages give the moment that stepping its own equation would.
        weights = np.asarray(tableau.b, dtype=float)
        centres = 1 - weights @ np.asarray(tableau.A, dtype=float) / weights
        passed = sum(self._stages) + self._limited
        moment = centres @ self._stages + self._limited / 2
        given = max(added, 0.0)
        early = given * (0.5 - centres @ weights)
        self.history.append((time, self.flow, self._rate(), passed, moment, given, early))


def curve_recording(
    places: OutletPlaces, outlets_at: Callable[[Where], Sequence[Outlet]], models: Sequence[Clocked]
) -> Recording:
    """Of the curve at a place, or at each in a dict.

    `outlets_at` gives a place's outlet in each of the `models` that has a flow.
    """
    named, outlets = places if isinstance(places, Mapping) else {None: places}, {}
    for name, where in named.items():
        outlets[name] = outlets_at(where)
        if where is not None and not sum(outlet.flow for outlet in outlets[name]) > 0:
            raise NetworkError(f"No fluid leaves at {where!r}, so it has no breakthrough curve.")
    notes: list[tuple[float, float]] = []

    def note() -> None:
        notes.append((float(models[0].time), sum(model.mass for model in models)))

    def result() -> Breakthrough | dict[Hashable, Breakthrough]:
        capacity, (times, masses) = sum(model.capacity for model in models), np.array(notes).T
        held = Holdings(times, masses, capacity, False, all(m.started_empty for m in models))
        curves = {name: _curve(own, held) for name, own in outlets.items()}
        return curves if named is places else curves[None]

    return Recording(note, result)


def _curve(outlets: Sequence[Outlet], held: Holdings) -> Breakthrough:
    """The flow-weighted concentration at one place of some models, at the times of `held`."""
    run = slice(-len(held.times), None)
    count = min(len(outlet.history) for outlet in outlets)
    histories = np.array([outlet.history[-count:] for outlet in outlets])
    t, (flows, rates, passed, moments, given, early) = histories[0, :, 0], histories.sum(0).T[1:]
    t[run], flows = held.times, np.where(flows, flows, np.inf)
    t, c, dt = t - t[0], rates / flows, np.diff(t)
    passed, moments, given = (passed / flows)[1:], (moments / flows)[1:], given[1:]
    entry = delay = 0.0
    if held.started_empty and given.any():
        entry, delay = given @ (t[:-1] + dt / 2) / given.sum(), early[1:] @ dt / given.sum()
    held = replace(
        held,
        masses=held.masses / flows[-1],
        capacity=held.capacity / flows[-1],
        has_one_outlet=flows[-1] > (1 - 1e-9) * sum(outlet.whole_flow for outlet in outlets),
    )
    record = Record(
        t,
        c,
        passed,
        passed * (t[:-1] + delay) + moments * dt,
        is_whole=all(outlet.is_whole for outlet in outlets),
        is_exact=all(outlet.is_exact for outlet in outlets),
        entry=entry,
        holdings=held,
    )
    return Breakthrough(held.times.copy(), c[run].copy(), record=record)
