"""Fractures on a coarse lattice, which meet in every special way, and their exact measures."""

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
    fracture, topology = network.cell_data["fracture"], network.topology
    areas = [np.linalg.norm(normal(p)) * (len(p) - 2) / 2 * STEP**2 for p in case.exact]
    slack = 1e-4 + 20 * case.digit
    assert np.abs(np.bincount(fracture, network.measures) - areas).max() < 100 * slack, "areas"
    counts = np.zeros((len(topology.facets), len(areas)))
    np.add.at(counts, (topology.cell_facets, fracture[:, None]), 1)
    lengths = np.linalg.norm(np.diff(network.points[topology.facets], axis=1)[:, 0], axis=1)
    rims = [np.linalg.norm(p - np.roll(p, 1, axis=0), axis=1).sum() * STEP for p in case.exact]
    assert counts.max() <= 2 and np.abs(lengths @ (counts == 1) - rims).max() < slack, "conformity"
    shared = (counts > 0).T @ (lengths[:, None] * (counts > 0))
    for a, b in combinations(range(len(areas)), 2):
        expected = STEP * shared_length(case.exact[a], case.exact[b])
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
        warnings.filterwarnings("always", "Within the tolerance")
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
