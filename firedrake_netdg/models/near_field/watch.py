"""When to judge the near field, and on what. All of this is collective."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from ...assembly.rings import Rings
from ...assembly.wall import times
from ...errors import warn
from ...forms.diffusion import DiffusionForms
from ...network.conditions import Condition
from ...parallel import anywhere, on_root, total
from ...results.fluxes import WallFlow
from ...solvers.joint_stepper import JointStepper
from ..evolution import Evolution, Share
from ..exchange import Exchange
from .estimate import NearField
from .tissue import Passing, Tissue, cell_means, linearised_tissue, steady_tissue, stepped_tissue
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

    def after_solve(
        self,
        exchange: Exchange,
        forms: DiffusionForms,
        bcs: Iterable[Condition],
        u: Sequence[fd.Function],
    ) -> None:
        """`u` has the bulk's solution and the network's."""
        self._said.clear()
        terms = forms.kappa, forms.reaction, forms.source
        self._judge(exchange, u, lambda rise: steady_tissue(forms.mesh, *terms, bcs, u[0]))

    def after_newton(
        self, exchange: Exchange, problems: Sequence[fd.NonlinearVariationalProblem]
    ) -> None:
        self._said.clear()
        tissue = partial(linearised_tissue, exchange.wall.samples.bulk, problems[0])
        self._judge(exchange, [problem.u for problem in problems], tissue)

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
        exchange: Exchange,
        models: Sequence[Evolution],
        share: Share,
        stepper: JointStepper,
        dt: float,
    ) -> None:
        """`share` is the bulk's."""
        if exchange.wall.sides is not None:
            return
        rates, comm = stepper.rates(), stepper.state.comm
        if self._rates is None or anywhere(comm, len(rates) != len(self._rates)):
            # A start from a steady state is no jump: the tissue then stores nothing.
            stored = np.abs((share.stepper.mass @ share.stepper.rate).array_r).sum()
            gross, stored = total(comm, np.array([np.abs(rates).sum(), stored]))
            change, self._span = min(gross, stored), None
        else:
            gross, change = total(comm, np.abs([rates, rates - self._rates]).sum(axis=1))
        self._rates, self._peak = rates, max(self._peak, gross)
        self._latest = exchange, models, share
        if not self._is_running and change > gross / 2 > self._peak / 200:
            self._span, self._due = None, 1
        span = self._span = self._span or _Span(float(models[0].time) - dt)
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
        exchange, models, share = self._latest
        passed, kept = total(models[0].mesh.comm, np.abs([span.gross, span.net]).sum(axis=1))
        if passed > span.duration * self._peak / 1000 or span.variation > self._peak / 2 > 0:
            pace = span.variation / passed
            # What a lumen stores and keeps counts against all that passes in the span.
            filling = min(pace, 1 / span.duration) if kept > passed / 2 else pace
            self._judge(
                exchange,
                [model.function for model in models],
                lambda rise: stepped_tissue(models[0], share),
                f"From t = {span.start:.3g} to {span.start + span.duration:.3g}, the exchange",
                (np.copysign(span.gross, span.signed) / span.duration, (pace, filling)),
                _outflows(exchange, share),
            )

    def _judge(
        self,
        exchange: Exchange,
        u: Sequence[fd.Function],
        read_tissue: Callable[[float], Tissue],
        subject: str = "The exchange",
        in_time: tuple[np.ndarray, tuple[float, float]] | None = None,
        outflows: np.ndarray | None = None,
    ) -> None:
        """`in_time` has the mean rates of a span of time, and the paces that `NearField` takes.

        `read_tissue` takes how far u typically rises inside a ring, over which to linearise.
        """
        wall = exchange.wall
        if wall.sides is not None:
            return
        comm, lengths = wall.unknowns.comm, exchange.rings.lengths
        on_rings, drops = _at_samples(exchange, u)
        present, mean = wall.conductances * drops, _mean(exchange, u[0])
        rates, paces = in_time or (present, (0.0, 0.0))
        inside = drops * wall.conductances / wall.samples.measures * exchange.near_resistances
        sums = [
            np.abs(rates).sum(),
            NOISE * wall.conductances @ np.abs(on_rings),
            present @ (on_rings - mean),
            present @ (present / lengths),
            np.abs(rates) @ (inside / exchange.rings.logarithm() + 1e-3 * drops),
        ]
        gross, noise, beyond, squares, rise = total(comm, np.array(sums))
        if not gross > noise:
            return
        tissue, areas = read_tissue(rise / gross or 1.0), wall.samples.measures / lengths
        passing = Passing(
            rates / lengths,
            0 * rates if outflows is None else outflows,
            exchange.permeabilities * areas,
            exchange.near_resistances / areas,
            on_rings,
        )
        parts = comm.gather((exchange.rings, passing))

        def on_all_samples() -> tuple[str, list[str]]:
            far = abs(beyond) / squares if squares else 0.0
            near = NearField(*_joined(parts), tissue, exchange.is_widened, far, paces)
            network = wall.samples.network.given
            return verdict(near, network, subject, None if in_time else mean, self._said)

        message, causes = on_root(comm, on_all_samples)
        if causes:
            self._said.update(causes)
            warn(message)


def _at_samples(exchange: Exchange, u: Sequence[fd.Function]) -> tuple[np.ndarray, np.ndarray]:
    """T u, and û - T u."""
    wall = exchange.wall
    bulk, network = (
        function.dat.data_ro if part.is_continuous else part.values(function)
        for part, function in zip(wall.unknowns.parts, u, strict=True)
    )
    on_rings = times(wall.jump, np.concatenate([-bulk, 0 * network]))
    return on_rings, times(wall.jump, np.concatenate([bulk, network]))


def _mean(exchange: Exchange, u: fd.Function) -> float:
    partition = exchange.wall.samples.bulk.partition
    volumes = partition.measures[: partition.owned]
    means = cell_means(u)[: partition.owned]
    return np.divide(*total(partition.comm, np.array([means @ volumes, volumes.sum()])))


def _outflows(exchange: Exchange, share: Share) -> np.ndarray | None:
    """The fluid that a unit of length loses at each sample."""
    flow, samples = share.wall_flow, exchange.wall.samples
    if not isinstance(flow, WallFlow):
        return None
    lengths = samples.network.partition.measures
    lost = share.volume * np.bincount(flow.samples.cells, flow.rates, len(lengths))
    return (lost / lengths)[samples.cells]


def _joined(parts: list[tuple[Rings, Passing]]) -> tuple[Rings, Passing]:
    """All ranks' samples whose wall is open, in an order that no partition changes."""
    rings = Rings(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
    passing = Passing(*map(np.concatenate, zip(*(part[1] for part in parts), strict=True)))
    order = np.lexsort([np.einsum("px,px->p", rings.centres, rings.axes), rings.edges])
    order = order[passing.walls[order] > 0]
    return rings.take(order), Passing(*(part[order] for part in passing))
