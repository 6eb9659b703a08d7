"""The health check."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import NetworkError, counted, listing
from ..summaries import html_table
from . import geometry, repair
from .core import NetworkCore
from .topology import repeated_cells

POOR_QUALITY = 0.05


@dataclass(frozen=True)
class Finding:
    """One kind of defect. A `fatal` one stops a mesh from being made.

    One that `matters` changes the answer of a solve, which would not otherwise say so.
    """

    kind: str
    count: int
    place: str
    remedy: str
    fatal: bool = False
    matters: bool = False

    def __str__(self) -> str:
        return f"{self.kind} ({self.count:,}): {self.place}. {self.remedy}"


@dataclass(frozen=True)
class Report:
    """What ``Network.check`` found. Print it, or read its attributes."""

    dimension: int
    nodes: int
    cells: int
    domains: int
    #: Nodes, or lines between the same domains, where three or more cells meet.
    junctions: int
    #: The number of cells in each component, largest first.
    components: list[int]
    #: The number of facets with each number of cells.
    valence: dict[int, int]
    #: The smallest, median and largest cell diameter.
    cell_size: tuple[float, ...]
    #: The same for the shape of triangles: 1 is equilateral, 0 is flat.
    quality: tuple[float, ...] | None
    findings: list[Finding]

    @property
    def ok(self) -> bool:
        """Whether the network can be meshed as it is."""
        return not any(finding.fatal for finding in self.findings)

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        spread = "min {:.3g}, median {:.3g}, max {:.3g}".format
        title = (
            f"{counted(self.cells, 'segment' if self.dimension == 1 else 'triangle')}, "
            f"{counted(self.nodes, 'node')}, {counted(self.domains, 'domain')}, "
            f"{counted(self.junctions, 'junction')}"
        )
        rows = [
            ("components", f"{len(self.components):,} (cells: {listing(self.components)})"),
            ("valence", ", ".join(f"{n}: {count:,}" for n, count in self.valence.items())),
            ("cell size", spread(*self.cell_size)),
        ]
        if self.quality:
            rows.append(("quality", spread(*self.quality)))
        return title, rows + [("error" if f.fatal else "note", str(f)) for f in self.findings]

    def __str__(self) -> str:
        title, rows = self._table()
        lines = [title, *(f"{name:<12}{text}" for name, text in rows)]
        return "\n".join(lines if self.findings else [*lines, "No defects found."])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        return html_table(title, rows if self.findings else [*rows, ("defects", "none found")])


def check(network: NetworkCore, tolerance: float) -> Report:
    topology, corners = network.topology, network.points[network.cells]
    valence, counts = np.unique(topology.valence, return_counts=True)
    planar = network.dimension == 2
    return Report(
        dimension=network.dimension,
        nodes=len(network.points),
        cells=len(network.cells),
        domains=network.num_domains,
        junctions=_count_junctions(network),
        components=np.sort(np.bincount(topology.components))[::-1].tolist(),
        valence=dict(zip(valence.tolist(), counts.tolist(), strict=True)),
        cell_size=_spread(
            geometry.edge_lengths(corners).max(axis=1) if planar else network.measures
        ),
        quality=_spread(geometry.quality(corners)) if planar else None,
        findings=[*_fatal_findings(network), *findings(network, tolerance)],
    )


def findings(network: NetworkCore, tolerance: float = repair.TOLERANCE) -> list[Finding]:
    """All that are not fatal."""
    return [
        *_node_findings(network, repair.absolute(network, tolerance)),
        *_cell_findings(network),
        *_data_findings(network),
        *scale_findings(network),
    ]


def require_meshable(network: NetworkCore) -> None:
    for finding in _fatal_findings(network):
        raise NetworkError(f"The network has {finding}")


def _spread(values: np.ndarray) -> tuple[float, ...]:
    return tuple(np.quantile(values, [0, 0.5, 1]).tolist())


def _count_junctions(network: NetworkCore) -> int:
    topology = network.topology
    junctions = topology.valence > 2
    if network.dimension == 1:
        return int(junctions.sum())
    # Sums of random 64-bit numbers tell sets of domains apart.
    marks = np.random.default_rng(0).integers(2**64, size=network.num_domains, dtype=np.uint64)
    sums = np.zeros(len(junctions), dtype=np.uint64)
    np.add.at(sums, topology.cell_facets, marks[network.domains, None])
    return len(np.unique(sums[junctions]))


def _at_cells(
    network: NetworkCore, kind: str, cells: np.ndarray, remedy: str, **flags: bool
) -> Iterator[Finding]:
    if cells.size:
        yield Finding(kind, cells.size, network.describe_cells(cells), remedy, **flags)


def _at_nodes(
    network: NetworkCore, kind: str, nodes: np.ndarray, remedy: str, **flags: bool
) -> Iterator[Finding]:
    if nodes.size:
        yield Finding(kind, nodes.size, network.describe_nodes(nodes), remedy, **flags)


def _fatal_findings(network: NetworkCore) -> Iterator[Finding]:
    if network.dimension == 2:
        remedy = "Remove them with network.collapse() or --collapse."
        zero, twice = repair.zero_size_cells(network), repeated_cells(network.cells)
        yield from _at_cells(network, "zero-size cells", zero, remedy, fatal=True)
        yield from _at_cells(network, "duplicate cells", twice, remedy, fatal=True)


def _node_findings(network: NetworkCore, reach: float) -> Iterator[Finding]:
    every, topology = np.arange(len(network.points)), network.topology
    remedy = "If they are meant to be connected, join them with network.weld() or --weld."
    target = repair.coincident(network.points, reach)
    doubled = np.flatnonzero(target != every)
    # Welding changes nothing at nodes that an edge joins already, or at a lone point on planes.
    edges = network.cells if network.dimension == 1 else topology.facets
    short = target[edges[:, 0]] == target[edges[:, 1]]
    joined = repair.first_of_group(len(every), edges[short])
    facets = [np.sort(merged[topology.facets], axis=1) for merged in (joined, target)]
    matters = doubled.size > 0 and len(np.unique(facets[1], axis=0)) < len(
        np.unique(facets[0], axis=0)
    )
    kind = "coincident or nearly coincident nodes"
    yield from _at_nodes(network, kind, doubled, remedy, matters=matters)
    hanging = np.unique(repair.hanging_nodes(network, reach)[:, 2])
    yield from _at_nodes(network, "nodes that touch an edge", hanging, remedy, matters=True)
    if misses := network.near_misses:
        pairs = listing((f"{a} and {b} ({gap:.2g} apart)" for a, b, gap in misses), len(misses), 3)
        closing = 1.5 * max(gap for _, _, gap in misses) / network.size
        remedy = f"If they are meant to meet, pass tolerance={closing:.2g} (--tolerance)."
        yield Finding("fractures that nearly meet", len(misses), pairs, remedy, matters=True)
    remedy = "They get no value; network.collapse() or --collapse removes them."
    yield from _at_nodes(network, "unused nodes", np.setdiff1d(every, network.cells), remedy)


def _cell_findings(network: NetworkCore) -> Iterator[Finding]:
    components = network.topology.components
    yield from _at_cells(
        network,
        "cells apart from the largest component",
        np.flatnonzero(components != np.bincount(components, network.measures).argmax()),
        "That is fine if a condition anchors each component. Otherwise use "
        "network.keep_anchored() or keep_largest(), --keep-anchored or --keep-largest.",
    )
    if network.dimension == 1:
        remedy = "Each one's nodes are one point; network.collapse() or --collapse removes them."
        yield from _at_cells(network, "zero-size cells", repair.zero_size_cells(network), remedy)
        remedy = "They are solved as parallel vessels; delete any that is listed twice by mistake."
        twice = repeated_cells(network.cells)
        yield from _at_cells(network, "duplicate cells", twice, remedy, matters=True)
        remedy = "The chord is used; check that lengths and coordinates have the same units."
        yield from _at_cells(
            network, "lengths below the chord", network.shorter_than_chord(), remedy
        )
    else:
        poor = np.flatnonzero(geometry.quality(network.points[network.cells]) < POOR_QUALITY)
        remedy = "They cost iterations; mesh again, or use network.collapse(tolerance)."
        yield from _at_cells(network, "thin triangles", poor, remedy)


def _data_findings(network: NetworkCore) -> Iterator[Finding]:
    for name, plural in [("radius", "radii"), ("aperture", "apertures")]:
        remedy = f"A conductivity needs them positive: correct the data, or use --min-{name}."
        kind = f"non-positive {plural}"
        yield from _at_cells(network, kind, _not_positive(network.cell_data.get(name)), remedy)
        nodes = _not_positive(network.point_data.get(name))
        yield from _at_nodes(network, f"{kind} at nodes", nodes, remedy)


def scale_findings(network: NetworkCore) -> Iterator[Finding]:
    """Radii or lengths that are surely in another unit than the coordinates."""
    if network.dimension != 1:
        return
    remedy = "State the units in the header, as in 'radius [um]', or convert the data."
    chords = geometry.measures(network.points[network.cells])
    if not chords.any():
        return
    if (stretch := np.median(network.measures[chords > 0] / chords[chords > 0])) > 9:
        place = f"they are typically {stretch:.3g} times the distance between their ends"
        yield Finding("lengths that cannot fit the coordinates", len(chords), place, remedy)
    radii = np.asarray(network.cell_data.get("radius", ()))
    if radii.dtype.kind in "fiu" and (radii > 0).any():
        radius = np.median(radii[radii > 0])
        branch = np.median(np.bincount(network.domains, chords))
        if not 2e-4 * branch <= radius <= min(network.size, 20 * branch or np.inf):
            place = (
                f"they are typically {radius:.3g}, on branches of length {branch:.3g} in a "
                f"network of size {network.size:.3g}"
            )
            yield Finding("radii that cannot fit the coordinates", len(radii), place, remedy)


def _not_positive(values: np.ndarray | None) -> np.ndarray:
    if values is None or values.dtype.kind not in "fiu" or values.ndim != 1:
        return np.empty(0, dtype=int)
    return np.flatnonzero(~(values > 0))
