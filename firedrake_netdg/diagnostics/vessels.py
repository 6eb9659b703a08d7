"""When to check the near field of vessels, and the warning that its findings make.

vessel_ratios.py has the checks. They run on rank 0, on the samples of all ranks, so that every
rank gives the same warning. All of this is collective.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..assembly.matrices import times
from ..assembly.rings import Rings
from ..errors import Remedy, warn
from ..mesh.partition import cell_means
from ..network import geometry
from ..parallel import anywhere, on_root, total
from ..results.solution import Solution
from ..system.contribution import Step
from ..system.form_parts import DiffusionPart
from ..system.part import Part
from ..system.vessel_wall import VesselWall
from .range_check import RangeCheck
from .tissue import read_tissue
from .vessel_ratios import Finding, Passing, VesselRatios

#: A difference across the wall that is below this fraction of u is the solver's noise.
NOISE = 1e-8
#: An absolute u, such as a PO2, is the same on any cells if it drops by less than this fraction.
UNIFORM = 0.01


@dataclass
class _Span:
    """Sums over some steps: ∫ |q| dt and ∫ q |q| dt by sample, and the variation of q."""

    start: float
    gross: np.ndarray
    signed: np.ndarray
    duration: float = 0.0
    steps: int = 0
    variation: float = 0.0


class VesselCheck(RangeCheck[VesselWall]):
    """A solve or a run is checked once, as a whole.

    Lone steps are checked after spans that double, and start anew when the exchange jumps.
    """

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._span: _Span | None = None
        self._rates: np.ndarray | None = None
        self._due, self._peak = 1, 0.0

    def after_solve(
        self, wall: VesselWall, results: Sequence[Solution], reacting: Set[Part]
    ) -> None:
        self._said.clear()
        self.needs_finer_cells = False
        self._check(wall, [result.u for result in results])

    def _begin_run(self) -> None:
        self._said.clear()
        self._span = None

    def _end_run(self) -> None:
        self._end_span()

    def after_step(
        self,
        wall: VesselWall,
        passed: np.ndarray,
        leaving: Callable[[], float],
        step: Step,
    ) -> None:
        rates, comm, time, dt = wall.rates(), wall.unknowns.comm, step.end, step.dt
        if self._rates is None or anywhere(comm, len(rates) != len(self._rates)):
            # A start from a steady state is no jump: the tissue then stores nothing.
            # There is no rate if the tableau does not end on a stage.
            stored = np.inf if wall.bulk.rate is None else np.abs(wall.bulk.storing()).sum()
            gross, stored = total(comm, np.array([np.abs(rates).sum(), stored]))
            change, self._span = min(gross, stored), None
        else:
            gross, change = total(comm, np.abs([rates, rates - self._rates]).sum(axis=1))
        self._rates, self._peak = rates, max(self._peak, gross)
        self._wall = wall
        if not self._is_running and change > gross / 2 > self._peak / 200:
            self._span, self._due = None, 1
        span = self._span = self._span or _Span(time - dt, 0 * rates, 0 * rates)
        span.duration += dt
        span.steps += 1
        span.gross += dt * np.abs(rates)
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
        passed = total(wall.unknowns.comm, span.gross.sum()).item()
        if passed > span.duration * self._peak / 1000 or span.variation > self._peak / 2 > 0:
            is_steady = span.variation * span.duration < passed / 10
            self._check(
                wall,
                [part.function for part in wall.parts],
                f"From t = {span.start:.3g} to {span.start + span.duration:.3g}, the solution",
                np.copysign(span.gross, span.signed) / span.duration,
                0.0 if is_steady else span.variation / passed,
            )

    def _check(
        self,
        wall: VesselWall,
        u: Sequence[fd.Function],
        subject: str = "The solution",
        mean_rates: np.ndarray | None = None,
        frequency: float = 0.0,
    ) -> None:
        """A span of time has its `mean_rates`, and the `frequency` at which they change."""
        comm, lengths = wall.unknowns.comm, wall.rings.lengths
        on_rings, drops = _at_samples(wall, u)
        present, mean = wall.conductances * drops, _mean(wall, u[0])
        rates = present if mean_rates is None else mean_rates
        inside = drops * wall.conductances / wall.samples.measures * wall.near_resistances
        sums = [
            np.abs(rates).sum(),
            NOISE * wall.conductances @ np.abs(on_rings),
            present @ (on_rings - mean),
            present @ (present / lengths),
            np.abs(rates) @ (inside / wall.rings.logarithm() + 1e-3 * drops),
            np.abs(rates) @ on_rings,
            np.abs(rates) @ np.abs(drops + on_rings - mean),
        ]
        gross, noise, beyond, squares, rise, level, drop = total(comm, np.array(sums))
        if not gross > noise:
            return
        tissue = read_tissue(wall.bulk, u[0], rise / gross or 1.0, wall.kappa_at(level / gross))
        areas = wall.samples.measures / lengths
        walls, added = wall.permeabilities * areas, wall.near_resistances / areas
        parts = comm.gather((wall.rings, Passing(rates / lengths, wall.outflows, walls, added)))

        def on_all_samples() -> tuple[list[Finding], str]:
            rings, passing = _joined(parts)
            far = abs(beyond) / squares if squares else 0.0
            ratios = VesselRatios(rings, passing, tissue, far, frequency)
            found = ratios.findings(wall.is_widened, mean if mean_rates is None else None)
            return found, _place(wall, rings, found[0].sample) if found else ""

        found, place = on_root(comm, on_all_samples)
        self.needs_finer_cells = any(each.width is not None for each in found)
        if wall.bulk.is_absolute and drop / gross < UNIFORM * mean:
            return
        if not self._said.issuperset(names := [each.name for each in found]):
            self._said.update(names)
            causes = "; ".join(each.words for each in found)
            # solve(accuracy=) takes only a steady Diffusion in the tissue.
            can_refine = isinstance(wall.bulk, DiffusionPart) and wall.bulk.storage is None
            warn(
                f"{subject} is out of the range of the vessels' near field: {causes}. One such "
                f"place is {place}.",
                _remedy(found, can_refine),
            )


def _place(wall: VesselWall, rings: Rings, sample: int) -> str:
    size = rings.sizes[sample]
    point = rings.centres[sample].round(1 - int(np.log10(size) // 1)) + 0.0  # never -0
    edge = wall.samples.network.given.describe_cells(rings.edges[[sample]])
    return f"{edge}, near {geometry.format_point(point)}, where the cells are {size:.2g} wide"


def _remedy(found: Sequence[Finding], can_refine: bool) -> Remedy:
    in_python, with_flags = [], []
    if widths := [each.width for each in found if each.width is not None]:
        width = f"{min(widths):.2g}"
        by_itself = ", and solve(accuracy=0.02) does so by itself" * can_refine
        in_python.append(
            f"Use cells of about {width} at the vessels. Bulk.around(h_vessels=) grades them"
            f"{by_itself}."
        )
        with_flags.append(f"Give --accuracy 0.02, which refines at the vessels, or --h {width}.")
    in_python += [each.remedy for each in found if each.remedy]
    if uncured := [each.remedy for each in found if each.width is None]:
        with_flags += ["No flag cures the lumen, but Python can.", *uncured]
    return Remedy(" ".join(in_python), " ".join(with_flags))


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


def _joined(parts: list[tuple[Rings, Passing]]) -> tuple[Rings, Passing]:
    """All ranks' samples whose wall is open, in an order that no partition changes."""
    rings = Rings(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
    passing = Passing(*map(np.concatenate, zip(*(part[1] for part in parts), strict=True)))
    order = np.lexsort([np.einsum("px,px->p", rings.centres, rings.axes), rings.edges])
    order = order[passing.walls[order] > 0]
    return rings.take(order), Passing(*(part[order] for part in passing))
