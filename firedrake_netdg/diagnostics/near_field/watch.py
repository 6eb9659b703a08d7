"""When to judge the near field, and on what. All of this is collective."""

from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ...assembly.matrices import times
from ...assembly.rings import Rings
from ...errors import warn
from ...mesh.partition import cell_means
from ...parallel import anywhere, on_root, total
from ...results.fluxes import WallFlow
from ...results.solution import Solution
from ...system.contribution import Step
from ...system.form_parts import SolutePart
from ...system.part import Part
from ...system.vessel_wall import VesselWall
from .estimate import NearField
from .tissue import Passing, read_tissue
from .verdict import verdict

#: A difference across the wall that is below this fraction of u is the solver's noise.
NOISE = 1e-8


@dataclass
class _Span:
    """Sums over some steps: ∫ |q| dt, ∫ q dt and ∫ q |q| dt by sample, and q's variation."""

    start: float
    duration: float = 0.0
    steps: int = 0
    gross: Any = 0.0
    net: Any = 0.0
    signed: Any = 0.0
    variation: float = 0.0


class NearFieldWatch:
    """A solve or a run is judged once, as a whole.

    Lone steps are judged after spans that double, and start anew when the exchange jumps.
    """

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._span: _Span | None = None
        self._rates: np.ndarray | None = None
        self._due, self._peak, self._is_running = 1, 0.0, False
        #: The part by which the cells likely spoiled what was last judged.
        self.error = 0.0

    def after_solve(
        self, wall: VesselWall, results: Sequence[Solution], reacting: Set[Part]
    ) -> None:
        self._said.clear()
        self.error = 0.0
        self._judge(wall, [result.u for result in results])

    @contextmanager
    def during_a_run(self) -> Iterator[None]:
        self._said.clear()
        self._span, self._is_running = None, True
        try:
            yield
        finally:
            self._is_running = False
        self._end_span()

    def after_step(
        self,
        wall: VesselWall,
        passed: np.ndarray,
        leaving: Callable[[], float],
        step: Step,
    ) -> None:
        """It takes the arguments of `DepthWatch.after_step`, and needs the present rates alone."""
        rates, comm, time, dt = wall.rates(), wall.unknowns.comm, step.end, step.dt
        if self._rates is None or anywhere(comm, len(rates) != len(self._rates)):
            # A start from a steady state is no jump: the tissue then stores nothing.
            stored = np.abs((wall.bulk.mass @ wall.bulk.rate).array_r).sum()
            gross, stored = total(comm, np.array([np.abs(rates).sum(), stored]))
            change, self._span = min(gross, stored), None
        else:
            gross, change = total(comm, np.abs([rates, rates - self._rates]).sum(axis=1))
        self._rates, self._peak = rates, max(self._peak, gross)
        self._wall = wall
        if not self._is_running and change > gross / 2 > self._peak / 200:
            self._span, self._due = None, 1
        span = self._span = self._span or _Span(time - dt)
        span.duration += dt
        span.steps += 1
        span.gross += dt * np.abs(rates)
        span.net += dt * rates
        span.signed += dt * np.abs(rates) * rates
        span.variation += change
        if not self._is_running and span.steps >= self._due:
            self._due *= 2
            self._end_span()

    def _end_span(self) -> None:
        span, self._span = self._span, None
        if span is None:
            return
        wall = self._wall
        passed, kept = total(wall.unknowns.comm, np.abs([span.gross, span.net]).sum(axis=1))
        if passed > span.duration * self._peak / 1000 or span.variation > self._peak / 2 > 0:
            pace = span.variation / passed
            # What a lumen stores and keeps counts against all that passes in the span.
            filling = min(pace, 1 / span.duration) if kept > passed / 2 else pace
            self._judge(
                wall,
                [part.function for part in wall.parts],
                f"From t = {span.start:.3g} to {span.start + span.duration:.3g}, the exchange",
                (np.copysign(span.gross, span.signed) / span.duration, (pace, filling)),
            )

    def _judge(
        self,
        wall: VesselWall,
        u: Sequence[fd.Function],
        subject: str = "The exchange",
        in_time: tuple[np.ndarray, tuple[float, float]] | None = None,
    ) -> None:
        """`in_time` has the mean rates of a span of time, and the paces that `NearField` takes."""
        comm, lengths = wall.unknowns.comm, wall.rings.lengths
        on_rings, drops = _at_samples(wall, u)
        present, mean = wall.conductances * drops, _mean(wall, u[0])
        rates, paces = in_time or (present, (0.0, 0.0))
        inside = drops * wall.conductances / wall.samples.measures * wall.near_resistances
        sums = [
            np.abs(rates).sum(),
            NOISE * wall.conductances @ np.abs(on_rings),
            present @ (on_rings - mean),
            present @ (present / lengths),
            np.abs(rates) @ (inside / wall.rings.logarithm() + 1e-3 * drops),
            np.abs(rates) @ on_rings,
        ]
        gross, noise, beyond, squares, rise, level = total(comm, np.array(sums))
        if not gross > noise:
            return
        kappa, permeabilities, near_resistances = wall.as_linear(level / gross)
        tissue = read_tissue(wall.bulk, u[0], rise / gross or 1.0, kappa)
        areas = wall.samples.measures / lengths
        passing = Passing(
            rates / lengths,
            _outflows(wall),
            permeabilities * areas,
            near_resistances / areas,
            on_rings,
        )
        parts = comm.gather((wall.rings, passing))

        def on_all_samples() -> tuple[str, list[str], float]:
            far = abs(beyond) / squares if squares else 0.0
            near = NearField(*_joined(parts), tissue, wall.is_widened, far, paces)
            network = wall.samples.network.given
            return verdict(near, network, subject, None if in_time else mean, self._said)

        message, causes, self.error = on_root(comm, on_all_samples)
        if causes:
            self._said.update(causes)
            warn(message)


def _at_samples(wall: VesselWall, u: Sequence[fd.Function]) -> tuple[np.ndarray, np.ndarray]:
    """T u, and û - T u."""
    bulk, network = (
        function.dat.data_ro if part.is_continuous else part.values(function)
        for part, function in zip(wall.unknowns.parts, u, strict=True)
    )
    on_rings = times(wall.jump, np.concatenate([-bulk, 0 * network]))
    return on_rings, times(wall.jump, np.concatenate([bulk, network])) - wall.offsets


def _mean(wall: VesselWall, u: fd.Function) -> float:
    partition = wall.samples.bulk.partition
    volumes = partition.measures[: partition.owned]
    means = cell_means(u)[: partition.owned]
    return np.divide(*total(partition.comm, np.array([means @ volumes, volumes.sum()])))


def _outflows(wall: VesselWall) -> np.ndarray:
    """The fluid that a unit of length loses at each sample."""
    flow, samples = wall.bulk.wall_flow, wall.samples
    if not isinstance(flow, WallFlow) or not isinstance(wall.bulk, SolutePart):
        return np.zeros(len(samples.cells))
    lengths = samples.network.partition.measures
    lost = wall.bulk.volume * np.bincount(flow.samples.cells, flow.rates, len(lengths))
    return (lost / lengths)[samples.cells]


def _joined(parts: list[tuple[Rings, Passing]]) -> tuple[Rings, Passing]:
    """All ranks' samples whose wall is open, in an order that no partition changes."""
    rings = Rings(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
    passing = Passing(*map(np.concatenate, zip(*(part[1] for part in parts), strict=True)))
    order = np.lexsort([np.einsum("px,px->p", rings.centres, rings.axes), rings.edges])
    order = order[passing.walls[order] > 0]
    return rings.take(order), Passing(*(part[order] for part in passing))
