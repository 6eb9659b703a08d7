"""Fractures that meet in every special way, on a lattice or at slight kinks, and their measures."""

import re
import warnings
from fractions import Fraction
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial.transform import Rotation

import firedrake_netdg as nd

STEPS, STEP = 4, 25.0
SHAPES = [[(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)]]
RUNS_ALONG = "Within the tolerance, fracture .* runs along another"


class Case(NamedTuple):
    """Whole-number corners, the same as a user has them, the last digit of those, and options."""

    exact: list
    polygons: list
    digit: float
    options: dict


def lattice_polygon(random):
    while True:
        start = random.integers(0, STEPS + 1, 3)
        sides = random.integers(-STEPS, STEPS + 1, (2, 3)) * (random.random((2, 3)) < 0.55)
        corners = start + np.array(SHAPES[random.integers(2)]) @ sides
        if np.cross(*sides).any() and corners.min() >= 0 and corners.max() <= STEPS:
            return corners


def normal(corners):
    return np.cross(corners[1] - corners[0], corners[2] - corners[0])


def walls(corners):
    """Inward normals n and levels c, for which the convex polygon is n·x >= c in its plane."""
    inward = np.cross(normal(corners), np.roll(corners, -1, axis=0) - corners)
    return list(zip(inward, (inward * corners).sum(axis=1), strict=True))


def overlap_in_one_plane(first, second):
    if ((second - first[0]) @ normal(first)).any():
        return False
    pairs = (first, second), (second, first)
    return not any((b @ n <= level).all() for a, b in pairs for n, level in walls(a))


def length_within(polygons, start, direction, low=-np.inf, high=np.inf):
    """Of the line start + t direction, in rational arithmetic."""
    for inward, level in (wall for corners in polygons for wall in walls(corners)):
        room = sum(int(n) * x for n, x in zip(inward, start, strict=True)) - int(level)
        if not (slope := int(inward @ direction)):
            high = high if room >= 0 else -np.inf
        elif slope > 0:
            low = max(low, Fraction(-room) / slope)
        else:
            high = min(high, Fraction(-room) / slope)
    return float(max(high - low, 0)) * np.linalg.norm(direction)


def shared_length(first, second):
    m, n = normal(first), normal(second)
    if (direction := np.cross(m, n)).any():
        start = (m @ first[0]) * np.cross(n, direction) + (n @ second[0]) * np.cross(direction, m)
        start = [Fraction(int(x), int(direction @ direction)) for x in start]
        return length_within([first, second], start, direction)
    if (second[0] - first[0]) @ m:
        return 0.0
    edges = zip(first.tolist(), np.roll(first, -1, axis=0) - first, strict=True)
    return sum(length_within([second], start, along, 0, 1) for start, along in edges)


def make_case(seed):
    random, exact = np.random.default_rng(seed), []
    for _ in range(random.integers(3, 10)):
        new = lattice_polygon(random)
        exact += [new] * (not any(overlap_in_one_plane(new, old) for old in exact))
    is_turned = seed % 4 > 0
    turn = Rotation.random(rng=random).as_matrix() if is_turned else np.eye(3)
    shift = np.array([466_000, 6_692_000, -600]) * (random.random() < 0.5)
    polygons = [(corners - STEPS / 2) * STEP @ turn + shift for corners in exact]
    decimals = [None, None, 2, 3, 5][random.integers(5)] if is_turned else None
    reach = STEPS * STEP * (0.9 if is_turned else 0.5)
    options = {"h": 40, "box": [shift - reach, shift + reach]}
    if decimals is None:
        return Case(exact, polygons, 0.0, options)
    digit = 10.0**-decimals
    options["tolerance"] = max(2 * digit / (2 * reach * 3**0.5), 1e-7)  # as for a file
    return Case(exact, [corners.round(decimals) for corners in polygons], digit, options)


def check_network(case, network):
    exact = [STEP * corners for corners in case.exact]
    lengths = {
        (a, b): STEP * shared_length(case.exact[a], case.exact[b])
        for a, b in combinations(range(len(exact)), 2)
    }
    check_measures(network, exact, lengths, 1e-4 + 20 * case.digit)


def check_measures(network, exact, meetings, slack):
    """Areas and rims against the `exact` polygons, and the lengths along which pairs meet."""
    fracture, topology = network.cell_data["fracture"], network.topology
    areas = [np.linalg.norm(np.cross(p, np.roll(p, 1, axis=0)).sum(axis=0)) / 2 for p in exact]
    assert np.abs(np.bincount(fracture, network.measures) - areas).max() < 100 * slack, "areas"
    counts = np.zeros((len(topology.facets), len(areas)))
    np.add.at(counts, (topology.cell_facets, fracture[:, None]), 1)
    lengths = np.linalg.norm(np.diff(network.points[topology.facets], axis=1)[:, 0], axis=1)
    rims = [np.linalg.norm(p - np.roll(p, 1, axis=0), axis=1).sum() for p in exact]
    assert counts.max() <= 2 and np.abs(lengths @ (counts == 1) - rims).max() < slack, "conformity"
    shared = (counts > 0).T @ (lengths[:, None] * (counts > 0))
    for (a, b), expected in meetings.items():
        assert abs(shared[a, b] - expected) < 5 * slack, f"{a} and {b}: {shared[a, b]}, {expected}"


def check(seed, with_rock=True):
    case = make_case(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rock lies on only one side")
        check_network(case, nd.Network.from_polygons(case.polygons, **case.options))
        if with_rock:  # a Bulk refuses fractures that are no facets of its cells
            rock = nd.Bulk.from_polygons(case.polygons, **case.options)
            check_network(case, rock.network)
            volume = np.ptp(case.options["box"], axis=0).prod()
            assert abs(rock.measures.sum() / volume - 1) < 1e-8, "volume"


def check_traces(seed):
    """Polylines on the lattice, which share no stretch, against Shapely's exact union."""
    random, lines = np.random.default_rng(seed), []
    for _ in range(12):
        new = shapely.LineString(random.integers(0, 2 * STEPS + 1, (random.integers(2, 5), 2)))
        is_apart = not shapely.length(shapely.intersection(new, lines)).any()
        lines += [new] * bool(new.length and new.is_simple and is_apart)
    angle, shift = random.uniform(0, 7), np.array([466_000, 6_692_000]) * (seed % 2)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    decimals = [2, 3, 12][seed % 3]
    traces = [((shapely.get_coordinates(x) - STEPS) @ turn + shift).round(decimals) for x in lines]
    options = {"box": [shift - 6, shift + 6], "tolerance": max(2 * 10.0**-decimals / 17, 1e-7)}
    with warnings.catch_warnings(record=True) as shared:
        warnings.filterwarnings("always", RUNS_ALONG)
        rock = nd.Bulk.from_segments(traces, 2, **options)
    assert abs(rock.measures.sum() - 144) < 1e-5, "area of the rock"
    # A bend that only touches another trace is no tip, and rounding may open that.
    pieces = [shapely.linestrings(list(pairwise(line.coords))) for line in lines]
    meets = np.array([[shapely.crosses(a[:, None], b).any() for a in pieces] for b in pieces])
    meets |= shapely.intersects(shapely.boundary(lines)[:, None], lines)
    for network in (nd.Network.from_segments(traces, 2, **options), rock.network):
        lengths = np.bincount(network.cell_data["fracture"], network.measures)
        assert np.abs(lengths - shapely.length(lines)).max() < 1e-5 + 30 * 10.0**-decimals, (
            "lengths"
        )
        # Where rounding lays two traces on each other, the rock has one, which joins the rest.
        places = (
            network.topology.components[:, None]
            if network is rock.network and shared
            else network.cells
        )
        at = np.zeros((len(network.points), len(lines)))
        at[places, network.cell_data["fracture"][:, None]] = 1
        assert (at.T @ at > 0)[meets].all(), "meetings"


def kinked_line(random):
    """The points of 2 to 6 stretches, of 2 to 40 each, with kinks of 0.05 to 10 degrees."""
    count = random.integers(2, 7)
    kinks = np.radians(0.05 * 200 ** (random.random() * random.uniform(0.7, 1, count)))
    angles = np.cumsum(kinks * random.choice([-1, 1], count, p=[0.25, 0.75]))
    steps = 2 * 20 ** random.random((count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.cumsum([(0, 0), *steps], axis=0)


def as_surveyed(random, exact):
    """Turned at random, perhaps moved to map coordinates, and rounded; the last digit; options."""
    points = np.concatenate(exact)
    dimension, middle = points.shape[1], (points.min(axis=0) + points.max(axis=0)) / 2
    turn = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
    shift = np.array([466_000, 6_692_000, -600][:dimension]) * random.integers(2)
    decimals, reach = random.integers(2, 4), 1.2 * np.linalg.norm(points - middle, axis=1).max()
    shapes = [((shape - middle) @ turn + shift).round(decimals) for shape in exact]
    tolerance = 10.0**-decimals / (reach * dimension**0.5)  # as for a file
    options = {"h": reach / 2, "box": [shift - reach, shift + reach], "tolerance": tolerance}
    return shapes, 10.0**-decimals, options


def check_fault(seed, with_rock=False):
    """Panels that share whole edges, or with an odd seed parts of edges.

    In turn, the fault is alone, or a joint crosses it, or a splay leaves it at a slight angle.
    """
    random = np.random.default_rng(seed)
    line = kinked_line(random)
    spans = np.array([0, 60.0]) + random.uniform(-20, 20, (len(line) - 1, 2)) * (seed % 2)

    def panel(start, end, span):
        return np.array([(*start, span[0]), (*end, span[0]), (*end, span[1]), (*start, span[1])])

    def common(first, second):
        return min(first[1], second[1]) - max(first[0], second[0])

    exact = [panel(*ends, span) for ends, span in zip(pairwise(line), spans, strict=True)]
    count, widths = len(exact), np.linalg.norm(np.diff(line, axis=0), axis=1)
    meetings = {
        (a, b): common(spans[a], spans[b]) * (b == a + 1) for a, b in combinations(range(count), 2)
    }
    if seed // 2 % 3 == 1:
        (x0, y0), (x1, y1) = line.min(axis=0) - 5, line.max(axis=0) + 5
        exact.append(np.array([(x0, y0, 30), (x1, y0, 30), (x1, y1, 30), (x0, y1, 30)]))
        meetings |= {(a, count): widths[a] for a in range(count)}
    elif seed // 2 % 3 == 2:
        start, along = line[-2:].mean(axis=0), (line[-1] - line[-2]) / widths[-1]
        # At a smaller angle, the last panel would lie in the splay to within the tolerance.
        angle = max(np.radians(0.05 * 200 ** random.random()), 0.1 / widths[-1])
        span = random.uniform(-20, 20, 2) + (0, 60)
        along = np.cos(angle) * along + np.sin(angle) * along[::-1] * (-1, 1)
        exact.append(panel(start, start + 30 * along, span))
        meetings[count - 1, count] = common(spans[-1], span)
    check_surveyed(exact, meetings, random, with_rock)


def check_surveyed(exact, meetings, random, with_rock):
    polygons, digit, options = as_surveyed(random, exact)
    if with_rock:
        rock = nd.Bulk.from_polygons(polygons, **options)
        assert abs(rock.measures.sum() / np.ptp(options["box"], axis=0).prod() - 1) < 1e-8, "volume"
    network = rock.network if with_rock else nd.Network.from_polygons(polygons, **options)
    assert network.topology.components.max() == 0, "connection"
    # Two that only share a corner may be reported, if the wedge between them is narrow.
    assert not any(meetings.get((a, b)) for a, b, _ in network.near_misses), "near misses"
    check_measures(network, exact, meetings, 20 * digit)


def check_surface(seed, with_rock=False):
    """A gently curved surface of 32 triangles, each of which is a fracture."""
    random, grid = np.random.default_rng(seed), np.mgrid[:5, :5].reshape(2, -1).T
    plan = 20 * grid + random.uniform(-6, 6, grid.shape) * (seed % 2)
    curvatures = random.uniform(-1, 1, 2) * 10 ** random.uniform(-5.5, -2)
    points = np.column_stack([plan, (plan - 40) ** 2 @ curvatures])
    firsts = np.flatnonzero((grid < 4).all(axis=1))
    triangles = (firsts[:, None, None] + [(0, 1, 5), (1, 6, 5)]).reshape(-1, 3)
    meetings = {
        (a, b): np.linalg.norm(np.diff(points[np.intersect1d(*triangles[[a, b]])], axis=0))
        for a, b in combinations(range(len(triangles)), 2)
    }
    check_surveyed(points[triangles], meetings, random, with_rock)


def check_kinked_traces(seed):
    """Stretches whose common ends were rounded separately, and a splay from the last one."""
    random = np.random.default_rng(seed)
    line = kinked_line(random)
    angle = np.arctan2(*(line[-1] - line[-2])[::-1]) + np.radians(0.05 * 200 ** random.random())
    splay = line[-2:].mean(axis=0) + np.outer([0, 30], [np.cos(angle), np.sin(angle)])
    exact = [np.array(ends) + random.uniform(-2e-4, 2e-4, (2, 2)) for ends in pairwise(line)]
    exact += [splay] * (seed % 2)
    traces, digit, options = as_surveyed(random, exact)
    expected = np.linalg.norm(np.diff(exact, axis=1)[:, 0], axis=1)
    network = nd.Network.from_segments(traces, **options)
    lengths = np.bincount(network.cell_data["fracture"], network.measures)
    assert np.abs(lengths - expected).max() < 5 * digit, "lengths"
    with warnings.catch_warnings(record=True) as shared:
        warnings.filterwarnings("always", RUNS_ALONG)
        rock = nd.Bulk.from_segments(traces, **options)
    twice = sum(float(re.search(r"another for (\S+)", str(w.message))[1]) for w in shared)
    lost = expected.sum() - rock.network.measures.sum()
    assert abs(lost - twice) < 0.05 * twice + 30 * digit, "lengths in rock"
    assert network.topology.components.max() == rock.network.topology.components.max() == 0
