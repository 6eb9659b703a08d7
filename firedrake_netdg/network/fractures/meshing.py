"""From raw polygons or traces to a conforming network."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ...errors import NetworkError, counted, listing, warn
from ...progress import stage
from .. import geometry, repair
from ..labels import label_array
from ..network import Network
from ..refinement import require_size
from ..selection import SIDE_TOLERANCE, SIDES, on_side
from ..topology import FACET_CORNERS, Topology, join
from ..validation import checked_data
from . import contacts, shapes, traces
from .child import run_gmsh
from .rounding import EXACT

#: With no h, there are this many cells across the diagonal of the box.
DEFAULT_RESOLUTION = 30
#: A gap below this fraction of the box's diagonal, or a few times the tolerance, is a near miss.
NEAR = 1e-3


@dataclass(frozen=True)
class Setting:
    """Sizes, as distances, and the box about the origin."""

    names: np.ndarray
    box: np.ndarray
    size: float
    reach: float
    h: float
    h_intersections: float | None

    @property
    def noise(self) -> float:
        return float(np.clip(self.reach, EXACT / 100 * self.size, EXACT * self.size))

    @property
    def near(self) -> float:
        return max(NEAR * self.size, 3 * self.reach)

    def require_feasible(self, measure: float, dimension: int) -> None:
        require_size(self.h, measure, dimension)
        if self.h_intersections is not None:
            require_size(self.h_intersections, measure / self.size ** (dimension - 1), 1)

    def report_outside(self, outside: np.ndarray) -> None:
        if outside.all():
            raise NetworkError(
                "No fracture lies in the box. Give it as (lowest corner, highest corner)."
            )
        if outside.any():
            count = counted(outside.sum(), "fracture")
            warn(f"Left out {count} outside the box: {listing(self.names[outside])}.")


@dataclass(frozen=True)
class Meshed:
    """Points, cells and each one's fracture; the gaps that were closed, and those just too wide."""

    points: np.ndarray
    cells: np.ndarray
    owner: np.ndarray
    closed: np.ndarray
    misses: list[tuple[int, int, float]]


def mesh_fractures(
    given: Sequence[ArrayLike],
    dimension: int,
    h: float | None,
    *,
    h_intersections: float | None = None,
    box: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    tolerance: float = EXACT,
    timeout: float | None = None,
) -> Network:
    labels = np.arange(len(given)) if names is None else label_array(names)
    if labels.dtype == object:  # of one kind, so that they can be sorted
        labels = label_array([str(label) for label in labels])
    if not len(given) or len(labels) != len(given):
        raise NetworkError(
            f"There are {counted(len(given), 'fracture')} and {counted(len(labels), 'name')}. "
            "Give at least one fracture, and one name for each."
        )
    properties = checked_data(data or {}, len(given), "fracture") | {"fracture": labels}
    corners = [
        shapes.checked(shape, dimension, name) for shape, name in zip(given, labels, strict=True)
    ]
    limits = shapes.checked_box(box, np.concatenate(corners))
    size, centre = float(geometry.norms(limits[1] - limits[0])), limits.mean(axis=0)
    if not 0 <= tolerance < 1:
        raise NetworkError(f"The tolerance {tolerance:g} must be a small fraction of the box.")
    h = size / DEFAULT_RESOLUTION if h is None else h
    setting = Setting(labels, limits - centre, size, tolerance * size, h, h_intersections)
    corners = [shape - centre for shape in corners]
    meshed = _traces(corners, setting) if dimension == 1 else _polygons(corners, setting, timeout)

    network = Network(
        meshed.points + centre,
        meshed.cells,
        domains=labels[meshed.owner],
        cell_data={name: values[meshed.owner] for name, values in properties.items()},
        box=limits,
    )
    network = _without_point_contacts(repair.collapsed(network, 0)[0])
    network.tags = _side_tags(network, max(tolerance, SIDE_TOLERANCE))
    gaps = {tuple(labels[sorted([a, b])].tolist()): float(gap) for a, b, gap in meshed.misses}
    network.near_misses = tuple((a, b, gap) for (a, b), gap in gaps.items())
    if (closed := meshed.closed[meshed.closed > EXACT * size]).size:
        change = f"closed {counted(closed.size, 'gap')} of up to {closed.max():.2g}"
        repair.report(network, f"meshing: {change}, within the tolerance of {setting.reach:.2g}")
    return network


def _traces(lines: list[np.ndarray], setting: Setting) -> Meshed:
    names, noise = setting.names, setting.noise / 100
    if (empty := np.array([np.ptp(line, axis=0).max() <= noise for line in lines])).any():
        raise NetworkError(f"Fracture {listing(names[empty])} has no size. Correct or remove it.")
    pieces = traces.Pieces.clipped(lines, setting.box, noise)
    pieces = pieces.reaching(setting.box, setting.reach)
    setting.report_outside(np.bincount(pieces.owner, minlength=len(lines)) == 0)
    setting.require_feasible(geometry.measures(pieces.ends).sum(), 1)
    joined = traces.Intersection(pieces, names, setting.reach, noise)
    points, cells, owner = joined.network()
    if (lost := np.setdiff1d(pieces.owner, owner)).size:
        warn(
            f"Left out {counted(lost.size, 'fracture')} within the tolerance of a single point: "
            f"{listing(names[lost])}. A smaller tolerance keeps such traces."
        )
    fine = traces.subdivided(points, cells, owner, setting.h, setting.h_intersections)
    return Meshed(
        fine.points, fine.cells, fine.parent, joined.gaps, joined.near_misses(setting.near)
    )


def _polygons(given: list[np.ndarray], setting: Setting, timeout: float | None) -> Meshed:
    names, box, noise = setting.names, setting.box, setting.noise
    given = shapes.cleaned(given, names, box, setting.reach, noise)
    closed = np.array([contact.gap for contact in contacts.find_contacts(given, setting.reach)])
    polygons = contacts.snapped(given, box, max(setting.reach, noise))
    polygons = shapes.cleaned(polygons, names, box, noise, noise)  # corners may have met
    sticks_out = np.array([shapes.sticks_out(p, box, max(setting.reach, noise)) for p in given])
    expected = np.array(
        [shapes.clipped_area(p, box, out) for p, out in zip(polygons, sticks_out, strict=True)]
    )
    negligible = noise * np.array([shapes.perimeter(polygon) for polygon in polygons])
    slack = 1e-6 * expected + 4 * negligible
    outside = (expected <= slack) & sticks_out
    setting.report_outside(outside)
    setting.require_feasible(expected.sum(), 2)

    # OpenCASCADE's tolerances are absolute, so it works near the origin, at a size near 1,000.
    inside, unit = np.flatnonzero(~outside), 2.0 ** np.frexp(setting.size / 1000)[1]
    finest = setting.h_intersections
    job = {
        "polygons": [polygons[index] / unit for index in inside],
        "box": box / unit,
        "sticks_out": sticks_out[inside].tolist(),
        "negligible": (negligible[inside] / unit**2).tolist(),
        "h": setting.h / unit,
        "h_intersections": finest and finest / unit,
        "reach": noise / unit,
    }
    if timeout is None:  # over ten times what large networks need
        cells = 3 * expected.sum() / (setting.h * min(finest or np.inf, setting.h))
        timeout = 30 + len(inside) + 1e-3 * (len(inside) ** 2 + cells)
    with stage(f"Intersecting {counted(len(inside), 'fracture')}, and meshing them"):
        points, cells, owner = run_gmsh(job, names[inside], timeout)
    points, owner = points * unit, inside[owner]
    areas = np.bincount(owner, geometry.measures(points[cells]), len(names))
    _require_all_meshed(areas, names, np.where(outside, 0, expected), slack)
    near = contacts.find_contacts(polygons, setting.near)
    pairs = [(c.polygon, c.other, c.gap) for c in near if c.gap > 10 * noise]
    return Meshed(points, cells, owner, closed, _still_apart(pairs, cells, owner, len(names)))


def _still_apart(
    pairs: list[tuple[int, int, float]], cells: np.ndarray, owner: np.ndarray, count: int
) -> list[tuple[int, int, float]]:
    """Those pairs of meshed fractures that share no edge."""
    if not pairs:
        return []
    topology = Topology(cells, cells.max() + 1)
    entries = np.ones(cells.size), (np.repeat(owner, 3), topology.cell_facets.ravel())
    edges = csr_array(entries, shape=(count, len(topology.facets)))
    shared = (edges @ edges.T).todok()
    return [
        (a, b, gap) for a, b, gap in pairs if shared[a, a] and shared[b, b] and not shared[a, b]
    ]


def _require_all_meshed(
    meshed: np.ndarray, labels: np.ndarray, expected: np.ndarray, slack: np.ndarray
) -> None:
    wrong = np.flatnonzero((np.abs(meshed - expected) > slack) | ((meshed == 0) & (expected > 0)))
    if wrong.size:
        raise NetworkError(
            f"Gmsh did not mesh all of fracture {listing(labels[wrong])}: the first has a size of "
            f"{meshed[wrong[0]]:.8g} in place of {expected[wrong[0]]:.8g}. "
            "Try another tolerance, or move these fractures slightly."
        )


def _without_point_contacts(network: Network) -> Network:
    """Give planes that touch in a single point a node each, as no flow passes through a point."""
    if network.dimension == 1:
        return network
    cells = network.cells
    corner = 3 * np.arange(len(cells))[:, None, None] + FACET_CORNERS[3]
    corner = np.take_along_axis(corner, cells.ravel()[corner].argsort(axis=2), axis=2)
    first = np.empty((len(network.topology.facets), 2), dtype=int)
    first[network.topology.cell_facets] = corner
    fans = join(cells.size, corner.ravel(), first[network.topology.cell_facets].ravel())
    points = np.empty((fans.max() + 1, 3))
    points[fans] = network.points[cells.ravel()]
    return network.derive(
        points, fans.reshape(-1, 3), np.arange(len(cells)), node_labels=None, cell_labels=None
    )


def _side_tags(network: Network, tolerance: float) -> dict[Hashable, np.ndarray]:
    """The boundary on each side of the box, and the intersections that lie in it."""
    topology: Topology = network.topology
    differs = network.domains[topology.facet_cell[topology.cell_facets]] != network.domains[:, None]
    rim = topology.valence != 2
    rim[topology.cell_facets[differs]] = True
    facets = topology.facets[rim]
    tags = {side: facets[on_side(network, side, facets, tolerance)] for side in SIDES}
    return {side: tagged for side, tagged in tags.items() if tagged.size}
