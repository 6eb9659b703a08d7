"""From raw polygons or traces to a conforming network."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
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
class Rock:
    """The boxes that its mesh follows, the cell size at each one's rim, and its outline."""

    regions: list[np.ndarray]
    rims: list[float]
    outline: np.ndarray | None

    def moved(self, origin: np.ndarray, unit: float = 1) -> Rock:
        return Rock(
            [(region - origin) / unit for region in self.regions],
            [size / unit for size in self.rims],
            None if self.outline is None else (self.outline - origin) / unit,
        )


@dataclass(frozen=True)
class Setting:
    """Sizes, as distances, and the box about the origin."""

    names: np.ndarray
    box: np.ndarray
    size: float
    reach: float
    h: float
    h_intersections: float | None
    rock: Rock | None
    timeout: float | None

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
    #: The points and cells of the rock, if it was asked for.
    rock: tuple[np.ndarray, np.ndarray]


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
    rock: Rock | None,
) -> tuple[Network, tuple[np.ndarray, np.ndarray]]:
    """The network, and the points and cells of the `rock` round it."""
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
    rock = rock and rock.moved(centre)
    sizes = size, tolerance * size, h, h_intersections
    setting = Setting(labels, limits - centre, *sizes, rock, timeout)
    corners = [shape - centre for shape in corners]
    meshed = (_traces if dimension == 1 else _polygons)(corners, setting)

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
    return network, (meshed.rock[0] + centre, meshed.rock[1])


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
    misses = joined.near_misses(setting.near)
    if setting.rock is None:
        fine = traces.subdivided(points, cells, owner, setting.h, setting.h_intersections)
        return Meshed(
            fine.points, fine.cells, fine.parent, joined.gaps, misses, (points, cells[:0])
        )
    ends = points[cells]
    if setting.rock.outline is not None:
        ends, kept = _within(ends, setting.rock.outline, setting.noise)
        setting.report_outside(np.isin(np.arange(len(names)), np.setdiff1d(owner, owner[kept])))
        owner = owner[kept]
    expected = np.bincount(owner, geometry.measures(ends), len(names))
    none = np.zeros(len(ends))
    points, cells, piece, rock = _by_gmsh(list(ends), names[owner], none, none, 0, setting)
    lengths = np.bincount(owner[piece], geometry.measures(points[cells]), len(names))
    _require_all_meshed(lengths, names, expected, 1e-6 * expected + 4 * setting.noise)
    return Meshed(points, cells, owner[piece], joined.gaps, misses, (points, rock))


def _within(ends: np.ndarray, outline: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The parts of segments inside a polygon, and the segment of each."""
    clipped = shapely.intersection(shapely.linestrings(ends), shapely.Polygon(outline))
    parts, segment = shapely.get_parts(clipped, return_index=True)
    kept = shapely.length(parts) > noise
    ends = np.stack(
        [shapely.get_coordinates(shapely.get_point(parts[kept], k)) for k in (0, -1)], 1
    )
    return ends, segment[kept]


def _by_gmsh(
    given: list[np.ndarray],
    names: np.ndarray,
    sticks_out: np.ndarray,
    negligible: np.ndarray,
    area: float,
    setting: Setting,
) -> tuple[np.ndarray, ...]:
    """Points, the fractures' cells, the shape that each belongs to, and the rock's cells."""
    # OpenCASCADE's tolerances are absolute, so it works near the origin, at a size near 1,000.
    unit, rock = 2.0 ** np.frexp(setting.size / 1000)[1], setting.rock
    finest, timeout, h = setting.h_intersections, setting.timeout, setting.h
    job = {
        "shapes": [geometry.in_space(shape) / unit for shape in given],
        "box": geometry.in_space(setting.box) / unit,
        "sticks_out": sticks_out.tolist(),
        "negligible": (negligible / unit**2).tolist(),
        "h": h / unit,
        "h_intersections": finest and finest / unit,
        "reach": setting.noise / unit,
        "rock": rock and vars(rock.moved(np.zeros(1), unit)),
    }
    if timeout is None:  # over ten times what large networks need
        cells = 3 * area / (h * min(finest or np.inf, h))
        if rock:
            cells += 5 * (np.ptp(setting.box, axis=0) / h).prod() * h / min([h, *rock.rims])
        timeout = 30 + len(given) + 1e-3 * (len(given) ** 2 + cells)
    with stage(f"Intersecting {counted(len(set(names)), 'fracture')}, and meshing them"):
        points, *rest = run_gmsh(job, names, timeout)
    return points[:, : setting.box.shape[1]] * unit, *rest


def _polygons(given: list[np.ndarray], setting: Setting) -> Meshed:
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

    inside = np.flatnonzero(~outside)
    facts = names[inside], sticks_out[inside], negligible[inside], expected.sum()
    points, cells, owner, rock = _by_gmsh([polygons[k] for k in inside], *facts, setting)
    owner = inside[owner]
    areas = np.bincount(owner, geometry.measures(points[cells]), len(names))
    _require_all_meshed(areas, names, np.where(outside, 0, expected), slack)
    near = contacts.find_contacts(polygons, setting.near)
    pairs = [(c.polygon, c.other, c.gap) for c in near if c.gap > 10 * noise]
    misses = _still_apart(pairs, cells, owner, len(names))
    return Meshed(points, cells, owner, closed, misses, (points, rock))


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
    """Give planes that touch in a single point a node each, as no flow passes through a point.

    Nodes and cells are then labelled by their index, as the mesher's numbers mean nothing.
    """
    cells, unnamed = network.cells, {"node_labels": None, "cell_labels": None}
    if network.dimension == 1:
        return network.derive(network.points, cells, np.arange(len(cells)), **unnamed)
    corner = 3 * np.arange(len(cells))[:, None, None] + FACET_CORNERS[3]
    corner = np.take_along_axis(corner, cells.ravel()[corner].argsort(axis=2), axis=2)
    first = np.empty((len(network.topology.facets), 2), dtype=int)
    first[network.topology.cell_facets] = corner
    fans = join(cells.size, corner.ravel(), first[network.topology.cell_facets].ravel())
    points = np.empty((fans.max() + 1, 3))
    points[fans] = network.points[cells.ravel()]
    return network.derive(points, fans.reshape(-1, 3), np.arange(len(cells)), **unnamed)


def _side_tags(network: Network, tolerance: float) -> dict[Hashable, np.ndarray]:
    """The boundary on each side of the box, and the intersections that lie in it."""
    topology: Topology = network.topology
    differs = network.domains[topology.facet_cell[topology.cell_facets]] != network.domains[:, None]
    rim = topology.valence != 2
    rim[topology.cell_facets[differs]] = True
    facets = topology.facets[rim]
    tags = {side: facets[on_side(network, side, facets, tolerance)] for side in SIDES}
    return {side: tagged for side, tagged in tags.items() if tagged.size}
