"""What passes through wells."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from ..aliases import Where
from ..mesh.base import BaseMesh
from ..network.grids import Grid, as_numbers
from ..network.network import Network


@dataclass(frozen=True)
class WellResult:
    """One well.

    Attributes
    ----------
    value
        u in it; for a solute, the concentration of its mixed water.
    rate, by_fracture
        What enters the model from it: in all, and in each fracture, or else each domain.
    passing
        All that passes through it, the flow between its fractures included.
    """

    value: float
    rate: float
    by_fracture: dict[Hashable, float]
    passing: float = field(repr=False)
    path: np.ndarray = field(repr=False)
    radius: float = field(repr=False)


class WellFlows(NamedTuple):
    """All wells, and what enters one mesh: for each well and fine cell that it touches."""

    results: dict[Hashable, WellResult]
    wells: np.ndarray
    cells: np.ndarray
    rates: np.ndarray

    def by_well(self) -> np.ndarray:
        return np.bincount(self.wells, self.rates, len(self.results))

    def by_local_cell(self, mesh: BaseMesh) -> np.ndarray:
        return np.bincount(self.cells, self.rates, len(mesh.fine.cells))[mesh.partition.cell_ids]


def named_wells(flows: WellFlows | None, where: Where) -> tuple[list[int], list[Where]]:
    """The numbers of the wells that a place names, and a list with the rest of it, if any."""
    names = list(flows.results) if flows else []
    is_many = isinstance(where, list | set | tuple) and not (
        isinstance(where, tuple) and where in names
    )
    items = list(cast(Iterable[Hashable], where if is_many else [where]))
    is_well = [isinstance(item, Hashable) and item in names for item in items]
    if not any(is_well):
        return [], [where]
    rest = [item for item, own in zip(items, is_well, strict=True) if not own]
    numbers = sorted({names.index(item) for item, own in zip(items, is_well, strict=True) if own})
    return numbers, [cast(Where, rest)] if rest else []


def summed_wells(
    shapes: Mapping[Hashable, tuple[np.ndarray, float]],
    values: np.ndarray,
    entries: Sequence[tuple[BaseMesh, np.ndarray, np.ndarray, np.ndarray]],
    given: np.ndarray | None = None,
) -> list[WellFlows]:
    """For each mesh's wells, cells and rates. `given` has a flow's own rates, or NaN."""
    count, merged = len(shapes), []
    by_fracture: list[dict[Hashable, float]] = [{} for _ in shapes]
    for mesh, wells, cells, rates in entries:
        keys, inverse = np.unique(cells * count + wells, return_inverse=True)
        merged.append((keys % count, keys // count, np.bincount(inverse, rates, len(keys))))
        if isinstance(network := mesh.given, Network):
            labels = network.domains if network.domain_labels is None else network.domain_labels
            labels = np.asarray(network.cell_data.get("fracture", labels))
            names = labels[mesh.fine.parent[merged[-1][1]]].tolist()
            for well, name, rate in zip(merged[-1][0], names, merged[-1][2].tolist(), strict=True):
                by_fracture[well][name] = by_fracture[well].get(name, 0.0) + rate
    wells, _, rates = map(np.concatenate, zip(*merged, strict=True))
    fed, drawn = (np.bincount(wells, own.clip(min=0), count) for own in (rates, -rates))
    net, passing = fed - drawn, np.maximum(fed, drawn)
    if given is not None:  # what a shut well with one contact passes is the solver's noise
        net = np.where(np.isnan(given), net, given)
        passing *= (net != 0) | (np.minimum(fed, drawn) > passing / 2)
    results = {
        name: WellResult(float(values[k]), float(net[k]), by_fracture[k], float(passing[k]), *shape)
        for k, (name, shape) in enumerate(shapes.items())
    }
    moves = np.ones(count) if given is None else passing > 0
    return [WellFlows(results, own, cells, rates * moves[own]) for own, cells, rates in merged]


def grid_of_wells(wells: Mapping[Hashable, WellResult]) -> Grid:
    """A line for each, with its results."""
    paths = [well.path if len(well.path) > 1 else well.path[[0, 0]] for well in wells.values()]
    owner = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    starts = np.flatnonzero(np.diff(owner) == 0)
    data = {"well": np.array([str(name) for name in wells])}
    for name in ("value", "rate", "radius"):
        data[name] = np.array([getattr(well, name) for well in wells.values()])
    texts: dict[str, np.ndarray] = {}
    by_cell = {name: values[owner[starts]] for name, values in as_numbers(data, texts).items()}
    return Grid.of(np.concatenate(paths), starts[:, None] + [0, 1], {}, by_cell, texts)


def draw_wells(ax: Any, wells: Mapping[Hashable, WellResult]) -> None:
    """On axes whose labels name their coordinates."""
    spatial = ax.name == "3d"
    axes = [0, 1, 2] if spatial else ["xyz".index(ax.get_xlabel()), "xyz".index(ax.get_ylabel())]
    for name, well in wells.items():
        line, style = well.path[:, axes], {"color": "crimson", "zorder": 10}
        ax.plot(*line.T, marker="o", markersize=4, linewidth=2, scalex=False, scaley=False, **style)
        top = line[well.path[:, 2].argmax()]
        label = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        ax.text(*top, f" {name}", va="bottom", parse_math=False, bbox=label, **style)
