"""Mesh polygons or traces into a conforming network.

The input is checked, and centred on the origin to limit rounding. Gaps within the tolerance are
closed, the fractures are clipped to the box and intersected, and clusters that carry no flow are
left out on request. Traces alone are then subdivided. Polygons go to `planes`, and traces in rock
to `section`. If their cells fail a check, they are meshed again with another distance for merging
points.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ..errors import NetworkError, counted, listing, warn
from ..network import geometry, repair
from ..network.core import AnyNetwork, NetworkCore
from ..network.labels import label_array
from ..network.selection import SIDES, on_side
from ..network.topology import Topology, corner_groups, repeated_cells
from ..network.validation import checked_data
from ..progress import stage
from . import clusters, contacts, shapes, traces
from .arrays import is_junction
from .intersections import estimated_intersections, intersect, require_few_intersections
from .planes import mesh_planes
from .polygons import Polygons
from .rounding import EXACT, tolerance_for_arrays
from .section import mesh_section
from .setting import Failure, Meshed, Rock, Setting

#: With no h, there are this many cells across the diagonal of the box.
DEFAULT_RESOLUTION = 30
#: After a failure, points are merged within these times the noise.
RETRY_FACTORS = np.array([1, 5, 25])


class Outcome(NamedTuple):
    """The cells, and what meshing has to report.

    `closed` holds the widths of the gaps that were closed, `misses` the pairs of fractures whose
    gap was just too wide, and `idle` the fractures that were left out because they carry no flow.
    """

    meshed: Meshed
    closed: np.ndarray
    misses: list[tuple[int, int, float]]
    idle: np.ndarray


def mesh_fractures(
    make: Callable[..., AnyNetwork],
    given: Sequence[ArrayLike],
    dimension: int,
    h: float | None,
    *,
    h_intersections: float | None = None,
    box: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    tolerance: float | None = None,
    timeout: float | None = None,
    between: Sequence[str] | None = None,
    rock: Rock | None,
) -> tuple[AnyNetwork, tuple[np.ndarray, np.ndarray | None]]:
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
    if tolerance is None:
        tolerance = tolerance_for_arrays(corners, size)
    if not 0 <= tolerance < 1:
        raise NetworkError(f"The tolerance {tolerance:g} must be a small fraction of the box.")
    h = size / DEFAULT_RESOLUTION if h is None else h
    if rock and between is not None:
        raise NetworkError(
            "In permeable rock every fracture carries flow, so it takes no between=."
        )
    sides = None if between is None else clusters.checked_sides(between, dimension + 1)
    rock = rock and rock.moved(centre)
    sizes = size, tolerance * size, h, h_intersections
    setting = Setting(labels, limits - centre, centre, *sizes, rock, timeout, sides)
    if timeout is not None and not setting.may_stop:
        warn(
            "The timeout is not applied, as it could stop some MPI ranks and leave the others "
            "waiting. It holds for read(..., comm=), which meshes on rank 0 for all of them."
        )
    corners = [shape - centre for shape in corners]
    meshed, closed, misses, idle = (_traces if dimension == 1 else _polygons)(corners, setting)

    points, cells, owner = _tidied(make, meshed.points + centre, meshed.cells, meshed.owner)
    network = make(
        points,
        cells,
        domains=labels[owner],
        cell_data={name: values[owner] for name, values in properties.items()},
        box=limits,
    )
    network.tags = _side_tags(network, setting.side_reach / size)
    gaps = {tuple(labels[sorted([a, b])].tolist()): float(gap) for a, b, gap in misses}
    network.near_misses = tuple((a, b, gap) for (a, b), gap in gaps.items())
    if (closed := closed[closed > EXACT * size]).size:
        change = f"closed {counted(closed.size, 'gap')} of up to {closed.max():.2g}"
        repair.report(network, f"meshing: {change}, within the tolerance of {setting.reach:.2g}")
    if sides and idle.size:
        network.kept_between = tuple(sides)
        repair.report(network, f"meshing: {clusters.describe_left_out(labels[idle], sides)}")
    return network, (meshed.points + centre, meshed.rock)


def _first_success(mesh: Callable[[float], Meshed], distances: np.ndarray) -> Meshed:
    """Call `mesh` with each distance for merging points in turn, until one does not fail."""
    for distance in dict.fromkeys(distances.tolist()):
        try:
            return mesh(distance)
        except Failure as failure:
            message = str(failure)
    raise NetworkError(f"{message} Try another tolerance, or move these fractures slightly.")


def _traces(lines: list[np.ndarray], setting: Setting) -> Outcome:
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
    idle = np.empty(0, dtype=int)
    if setting.between:
        trace_at, ends = np.empty(len(points), dtype=int), np.repeat(owner, 2)
        trace_at[cells.ravel()] = ends
        links = np.column_stack([ends, trace_at[cells.ravel()]])
        kept = clusters.joining(links, points[cells.reshape(-1, 1)], ends, setting)[owner]
        cells, owner, idle = cells[kept], owner[kept], np.unique(owner[~kept])
    if setting.rock is None:
        fine = traces.subdivided(points, cells, owner, setting.h, setting.h_intersections)
        return Outcome(Meshed(fine.points, fine.cells, fine.parent), joined.gaps, misses, idle)
    ends, meetings = points[cells], traces.meetings(points, cells, owner)
    if setting.rock.outline is not None:
        ends, kept = _within(ends, setting.rock.outline, setting.noise)
        setting.report_outside(np.isin(np.arange(len(names)), np.setdiff1d(owner, owner[kept])))
        owner = owner[kept]
    meshed = _first_success(
        partial(mesh_section, ends, owner, meetings, setting), RETRY_FACTORS * setting.noise
    )
    return Outcome(meshed, joined.gaps, misses, idle)


def _within(ends: np.ndarray, outline: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The parts of segments inside a polygon, and the segment of each."""
    clipped = shapely.intersection(shapely.linestrings(ends), shapely.Polygon(outline))
    parts, segment = shapely.get_parts(clipped, return_index=True)
    kept = shapely.length(parts) > noise
    ends = np.stack(
        [shapely.get_coordinates(shapely.get_point(parts[kept], k)) for k in (0, -1)], 1
    )
    return ends, segment[kept]


def _polygons(corners: list[np.ndarray], setting: Setting) -> Outcome:
    names, box, noise = setting.names, setting.box, setting.noise
    reach = max(setting.reach, noise)
    polygons = shapes.cleaned(Polygons.of(corners), names, box, reach, noise)
    require_few_intersections(estimated_intersections(polygons, box, noise))
    touching = contacts.find_contacts(polygons, polygons.neighbours(reach), reach)
    beyond = polygons.largest(np.abs(polygons.corners - polygons.corners.clip(*box)).max(axis=1))
    polygons = contacts.snapped(polygons, touching, box, reach)
    polygons = shapes.cleaned(polygons, names, box, noise, noise)  # corners may have met
    # Without rock, a corner that was moved just out of the box need not be cut off.
    polygons = polygons.clipped(box, np.where((beyond > reach) | bool(setting.rock), noise, np.inf))
    perimeters = polygons.perimeters
    setting.report_outside(outside := polygons.areas <= noise * perimeters)
    numbers = np.flatnonzero(~outside)
    polygons, idle = polygons.take(numbers), numbers[:0]
    with stage(f"Intersecting {counted(len(numbers), 'fracture')}"):
        found = intersect(polygons, reach, reach)
        links = found.pairs[found.lengths > reach]
        misses = [(*numbers[pair], gap) for pair, gap in _near_misses(polygons, links, setting)]
    if setting.between:
        links = np.concatenate([links, found.coplanar])
        kept = clusters.joining(links, polygons.edges, polygons.owner, setting)
        polygons, numbers, idle = polygons.take(np.flatnonzero(kept)), numbers[kept], numbers[~kept]
    expected = np.bincount(numbers, polygons.areas, len(names))
    setting.require_feasible(expected.sum(), 2)

    shrinking = (0.93**attempt for attempt in count())

    def mesh(merging: float) -> Meshed:
        # Gmsh may leave a flat cell among points that lie just so, which another size moves.
        sized = replace(setting, h=setting.h * next(shrinking)) if setting.rock else setting
        points, cells, owner, rock = mesh_planes(polygons, numbers, sized, merging)
        cells, owner = cells[owner >= 0], owner[owner >= 0]
        areas = np.bincount(owner, geometry.measures(points[cells]), len(names))
        setting.require_all_meshed(areas, expected, 1e-6 * expected + 4 * merging * perimeters)
        meshed = Meshed(points, cells, owner, rock)
        if merging < reach / 2:
            _require_seams_closed(meshed, polygons, numbers, setting)
        return meshed

    # Merging within the tolerance leaves no slivers, but bends planes, which the rock may not bear.
    # Merging less may open a seam, so the last attempts return to the tolerance with other cells.
    distances = np.r_[reach, reach / 4, RETRY_FACTORS * noise, 0.9 * reach, 0.8 * reach].clip(
        min=noise
    )
    return Outcome(_first_success(mesh, distances), touching.gaps, misses, idle)


def _require_seams_closed(
    meshed: Meshed, polygons: Polygons, numbers: np.ndarray, setting: Setting
) -> None:
    """Fractures that touch at a shallow angle must share edges all along their contact."""
    from scipy.sparse import csr_array

    pairs, reach = polygons.neighbours(setting.reach), setting.reach
    seams = contacts.find_contacts(polygons, pairs[polygons.sines(pairs) < contacts.SHALLOW], reach)
    pairs = np.sort(numbers[seams.pairs(polygons)])
    topology = Topology(meshed.cells, len(meshed.points))
    places = np.repeat(meshed.owner, 3), topology.cell_facets.ravel()
    has = csr_array((np.ones(meshed.cells.size), places)).sign()
    lengths = geometry.measures(meshed.points[topology.facets])
    is_open = (has[pairs[:, 0]] * has[pairs[:, 1]]) @ lengths < seams.lengths - 10 * reach
    if is_open.any():
        names = listing(f"{a} and {b}" for a, b in setting.names[np.unique(pairs[is_open], axis=0)])
        raise Failure(f"Fractures {names} meet at a slight angle, but their cells do not join.")


def _near_misses(
    polygons: Polygons, links: np.ndarray, setting: Setting
) -> list[tuple[np.ndarray, float]]:
    """Return the pairs that are not linked although an edge runs close by, each with its gap."""
    pairs, weights = polygons.neighbours(setting.near), [len(polygons), 1]
    pairs = pairs[~np.isin(pairs @ weights, links @ weights)]
    near = contacts.find_contacts(polygons, pairs, setting.near)
    pairs = np.sort(near.pairs(polygons), axis=1)
    apart = ~np.isin(pairs @ weights, pairs[near.gaps <= 10 * setting.noise] @ weights)
    return list(zip(pairs[apart], near.gaps[apart], strict=True))


def _tidied(
    make: Callable[..., NetworkCore], points: np.ndarray, cells: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Sort the cells by fracture, and remove degenerate cells and unused points.

    Planes that touch in a single point get a node each, as no flow passes through a point.
    """
    order = np.argsort(owner, kind="stable")
    cells, owner = cells[order], owner[order]
    if geometry.degenerate(points[cells]).any():
        network = repair.collapsed(make(points, cells), 0)[0]
        points, cells, owner = network.points, network.cells, owner[network.cell_labels]
    if cells.shape[1] == 2:
        used, nodes = np.unique(cells, return_inverse=True)
        return points[used], nodes.reshape(-1, 2), owner
    # Two planes that lie within the tolerance of each other along a sliver share it.
    twins = repeated_cells(cells)
    cells, owner = np.delete(cells, twins, axis=0), np.delete(owner, twins)
    nodes = corner_groups(cells, Topology(cells, len(points)))
    separate = np.empty((nodes.max() + 1, 3))
    separate[nodes] = points[cells]
    return separate, nodes, owner


def _side_tags(network: NetworkCore, tolerance: float) -> dict[Hashable, np.ndarray]:
    """The boundary on each side of the box, and the intersections that lie in it."""
    topology: Topology = network.topology
    facets = topology.facets[(topology.valence == 1) | is_junction(topology, network.domains)]
    tags = {side: facets[on_side(network, side, facets, tolerance)] for side in SIDES}
    return {side: tagged for side, tagged in tags.items() if tagged.size}
