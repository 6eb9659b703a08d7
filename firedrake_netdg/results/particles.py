"""What `track` returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..aliases import FilePath, Where
from ..atomic import replacing
from ..errors import NetworkError, counted
from ..io.results import write_csv
from ..network.grids import Grid
from ..parallel import on_root, shared_errors
from .paraview import write_grid
from .solution import Solution
from .wells import draw_wells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Paths(NamedTuple):
    """The corners of some paths, in order: the particle, its time so far, and its place."""

    particles: np.ndarray
    times: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, steps: Sequence[tuple[np.ndarray, ...]]) -> Paths:
        columns = [np.concatenate(own) for own in zip(*steps, strict=True)]
        return cls(*(own[np.argsort(columns[0], kind="stable")] for own in columns))

    @property
    def segments(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.particles) == 0)[:, None] + [0, 1]


class Particles:
    """Arrays with an entry for each particle, on every rank.

    Attributes
    ----------
    times
        Until it left, with its delay in the matrix. That of a lost one is infinite.
    lengths, resistances, ends
        Of its path: the length, ∫ 2 dt / a in the fractures, and the last point.
    lost : int
        How many stalled.
    """

    def __init__(
        self,
        times: np.ndarray,
        lengths: np.ndarray,
        resistances: np.ndarray,
        ends: np.ndarray,
        exits: np.ndarray,
        paths: Paths,
    ) -> None:
        self.times, self.lengths, self.resistances, self.ends = times, lengths, resistances, ends
        self.lost, self._exits, self._paths = int((exits < 0).sum()), exits, paths

    def belong_to(self, flow: Solution, exits_at: Callable[[Where], np.ndarray]) -> None:
        self._flow, self._exits_at = flow, exits_at

    def reached(self, where: Where) -> np.ndarray:
        """Whether each left at a place, or through a well."""
        return (self._exits >= 0) & (self._exits_at(where)[self._exits] > 0)

    def write(self, path: FilePath) -> None:
        """A row for each particle (.csv), or for ParaView the paths of up to 1,000 (.vtu)."""
        path, (particles, times, points) = Path(path), self._paths

        def table() -> None:
            columns = {"time": self.times, "length": self.lengths, "resistance": self.resistances}
            with replacing(path) as (draft,):
                write_csv(draft, columns | dict(zip("xyz", self.ends.T, strict=False)))

        def lines() -> None:
            own = particles[(segments := self._paths.segments)[:, 0]]
            by_cell = {"particle": own, "travel_time": self.times[own]}
            write_grid(path, Grid.of(points, segments, {"time": times}, by_cell, {}))

        if (writer := {".csv": table, ".vtu": lines}.get(path.suffix.lower())) is None:
            raise NetworkError(f"Cannot write {path}. Use the suffix .vtu or .csv.")
        on_root(self._flow.mesh.comm, writer)

    def plot(self, count: int = 200, **options: Any) -> Axes | None:
        """Draw so many paths, coloured by their times. The options are those of `Solution.plot`."""
        from matplotlib.colors import LogNorm

        from ..network.drawing import draw

        (particles, _, points), segments = self._paths, self._paths.segments
        every = np.unique(particles)
        segments = segments[np.isin(particles[segments[:, 0]], every[:: -(-len(every) // count)])]
        times, wells = self.times[particles[segments[:, 0]]], self._flow.wells
        style: dict[str, Any] = {
            "label": "travel time",
            "linewidths": 0.6,
            "more": lambda ax: draw_wells(ax, wells),
        }
        if (np.isfinite(times) & (times > 0)).any() and not {"vmin", "vmax"} & set(options):
            style["norm"] = LogNorm()
        with shared_errors(comm := self._flow.mesh.comm):
            return None if comm.rank else draw(points[segments], times, None, **style | options)

    def __repr__(self) -> str:
        particles, median = counted(len(self.times), "particle"), np.median(self.times)
        return f"<{particles} with a median time of {median:.4g}, {self.lost} lost>"
