"""Cutting cells into smaller ones, and remembering where each came from."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, NetworkWarning, counted, warn
from . import geometry
from .bisection import Bisection
from .core import NetworkCore
from .simplices import Simplices
from .topology import Topology, ragged_range

#: The most points or cells in a network. PETSc's 32-bit indices end soon after.
SIZE_LIMIT = 200_000_000


@dataclass(frozen=True)
class Refinement:
    """Finer cells over a network. The network's own points come first, unmoved.

    Attributes
    ----------
    parent
        The network's cell that each cell lies in. Segments stay in order along it.
    steps
        For each batch of new points, the two points that they lie between, and how far along.
    stand_in
        Where segments of zero length were left out, the point that stands for each point.
    """

    points: np.ndarray
    cells: np.ndarray
    parent: np.ndarray
    steps: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    stand_in: np.ndarray | None = None

    @classmethod
    def identity(cls, network: Simplices) -> Refinement:
        same = cls(network.points, network.cells, np.arange(len(network.cells)))
        vars(same)["topology"] = network.topology
        return same

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.cells, len(self.points))

    def first_cells(self, groups: np.ndarray) -> np.ndarray:
        """For each group of the network's cells, its first fine cell, or -1 if it has none."""
        present, first = np.unique(groups[self.parent], return_index=True)
        cells = np.full(groups.max() + 1, -1)
        cells[present] = first
        return cells

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Extend point data to the new points: real numbers linearly, others from an end."""
        for ends, fraction in self.steps:
            if values.dtype.kind == "f":
                new = _between(values, ends, fraction)
            else:
                new = values[np.where(fraction <= 0.5, ends[:, 0], ends[:, 1])]
            values = np.concatenate([values, new])
        return values

    def subdivide_facets(self, facets: np.ndarray) -> np.ndarray:
        """The fine facets that make up some of the network's, all given by their points."""
        if facets.shape[1] == 1:
            return facets if self.stand_in is None else self.stand_in[facets]
        count = len(self.points)
        first_new = count - sum(len(ends) for ends, _ in self.steps)
        for ends, _ in self.steps:
            keys, wanted = ends @ [count, 1], np.sort(facets, axis=1) @ [count, 1]
            at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            cut = keys[at] == wanted
            halves = [np.column_stack([end, first_new + at[cut]]) for end in facets[cut].T]
            facets = np.concatenate([facets[~cut], *halves])
            first_new += len(ends)
        return facets

    def _extended(
        self, cells: np.ndarray, parent: np.ndarray, ends: np.ndarray, fraction: np.ndarray
    ) -> Refinement:
        points = np.concatenate([self.points, _between(self.points, ends, fraction)])
        steps = (*self.steps, (ends, fraction))
        return Refinement(points, cells, self.parent[parent], steps, self.stand_in)

    def split_segments(self, pieces: np.ndarray) -> Refinement:
        """Cut each segment into equal pieces."""
        if (pieces == 1).all():
            return self
        parent, position = ragged_range(pieces)
        cells = self.cells[parent]
        inner = np.flatnonzero(position > 0)
        cells[inner, 0] = cells[inner - 1, 1] = len(self.points) + np.arange(len(inner))
        fraction = position[inner] / pieces[parent[inner]]
        return self._extended(cells, parent, self.cells[parent[inner]], fraction)

    def bisected(self, bisection: Bisection) -> Refinement:
        """With the edges that it has marked halved."""
        if not len(ends := bisection.halved):
            return self
        return self._extended(*bisection.split(self.cells), ends, np.full(len(ends), 0.5))

    def halved(self, chosen: np.ndarray, whole: bool = True) -> Refinement:
        """In a mask of its cells all edges, or else only the longest."""
        if self.cells.shape[1] == 2:
            return self.split_segments(1 + chosen)
        bisection = Bisection(self.points, self.cells)
        edges = bisection.cell_edges[chosen]
        bisection.mark(edges.ravel() if whole else bisection.longest(edges))
        return self.bisected(bisection)

    def split_edges(self, marked: np.ndarray) -> Refinement:
        """Halve the marked edges of triangles, which keeps them conforming at junctions."""
        topology = self.topology
        middle = np.where(marked, len(self.points) + np.cumsum(marked) - 1, -1)
        middles = middle[topology.cell_facets]
        # Turn each triangle so that its longest marked edge lies opposite corner 0.
        lengths = geometry.edge_lengths(self.points[self.cells])
        turn = (np.argmax(lengths * (middles >= 0), axis=1)[:, None] + np.arange(3)) % 3
        six = np.hstack([np.take_along_axis(a, turn, axis=1) for a in (self.cells, middles)])
        case = (six[:, 3:] >= 0) @ [1, 2, 4]
        cells, parent = [], []
        for key, pattern in _TRIANGLE_PATTERNS.items():
            chosen = np.flatnonzero(case == key)
            cells.append(six[chosen][:, pattern].reshape(-1, 3))
            parent.append(np.repeat(chosen, len(pattern)))
        parents = np.concatenate(parent)
        order = np.argsort(parents, kind="stable")
        ends = topology.facets[marked]
        return self._extended(
            np.concatenate(cells)[order], parents[order], ends, np.full(len(ends), 0.5)
        )


#: Children by marked edges (bits 1, 2, 4). Points 3 to 5 halve the edges opposite 0 to 2.
_TRIANGLE_PATTERNS = {
    0: [[0, 1, 2]],
    1: [[0, 1, 3], [0, 3, 2]],
    3: [[0, 1, 3], [0, 3, 4], [4, 3, 2]],
    5: [[0, 5, 3], [5, 1, 3], [0, 3, 2]],
    7: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
}


def _between(values: np.ndarray, ends: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    start, end = values[ends[:, 0]], values[ends[:, 1]]
    return start + fraction.reshape(-1, *[1] * (values.ndim - 1)) * (end - start)


def refine(network: NetworkCore, times: int = 0, h: float | None = None) -> Refinement:
    """Give curved edges their length, halve all cells `times` times, then cut down to `h`."""
    dimension = network.dimension
    require_times(times, len(network.cells), dimension)
    if h is not None:
        require_size(h, network.measures.sum(), dimension)
        h = h * (1 + 1e-12)  # a cell of size h, give or take rounding, stays whole
    if dimension == 1:
        fine = _bend(network)
        fine = fine.split_segments(np.full(len(fine.cells), 2**times))
        if h is not None:
            pieces = np.ceil(geometry.measures(fine.points[fine.cells]) / h)
            fine = fine.split_segments(pieces.clip(min=1).astype(int))
        return fine
    fine = Refinement.identity(network)
    for _ in range(times):
        fine = fine.split_edges(np.ones(len(fine.topology.facets), dtype=bool))
    while h is not None:
        long = geometry.measures(fine.points[fine.topology.facets]) > h
        if not long.any():
            break
        fine = fine.split_edges(long)
    return fine


def with_radii(network: NetworkCore, h: float | None = None) -> tuple[Refinement, np.ndarray]:
    """Straight pieces of the vessels, and the radius at both ends of each, or else 0."""
    with warnings.catch_warnings(action="ignore", category=NetworkWarning):  # NetworkMesh gives it
        fine = refine(network, h=h)
    if "radius" in network.cell_data:
        return fine, np.asarray(network.cell_data["radius"], float)[fine.parent, None].repeat(2, 1)
    at_points = network.point_data.get("radius", np.zeros(len(network.points)))
    return fine, fine.interpolate(np.asarray(at_points, float))[fine.cells]


def refine_some(network: NetworkCore, cells: ArrayLike, times: int, h: float | None) -> Refinement:
    """As `refine`, in a mask of cells."""
    chosen, fine = chosen_cells(network, cells), refine(network)
    require_times(times, chosen.sum(), network.dimension)
    for _ in range(times):
        fine = fine.halved(chosen[fine.parent])
    if h is not None:
        require_size(h, network.measures[chosen].sum(), network.dimension)
    while h is not None:
        long = geometry.edge_lengths(fine.points[fine.cells]).max(axis=1) > h * (1 + 1e-12)
        if not (long := long & chosen[fine.parent]).any():
            break
        fine = fine.halved(long, whole=False)
    return fine


def require_times(times: int, cells: int, dimension: int) -> None:
    if not isinstance(times, Integral) or times < 0:
        raise NetworkError(f"Cannot refine {times!r} times. Give a whole number, or h=.")
    require_feasible(cells * 2.0 ** min(dimension * times, 99), f"{times} halvings")


def chosen_cells(given: Simplices, cells: ArrayLike | None) -> np.ndarray:
    """A user's mask, checked. By default all."""
    count = len(given.cells)
    chosen = np.ones(count, dtype=bool) if cells is None else np.asarray(cells)
    if chosen.dtype != bool or chosen.shape != (count,):
        raise NetworkError(
            f"cells must be True or False for each of the {counted(count, 'cell')}, but has "
            f"{chosen.dtype} values of shape {chosen.shape}. For numbers, use np.isin."
        )
    return chosen


def require_size(h: float, measure: float, dimension: int) -> None:
    """Refuse a cell size that is meaningless, or far too small for a length or an area."""
    if not isinstance(h, Real) or not h > 0:
        raise NetworkError(f"h is {h!r}, but the largest cell size must be a positive number.")
    cells = float(measure) / h if dimension == 1 else 3 * float(measure) / h / h
    require_feasible(cells, f"h = {h:g}")


def require_feasible(cells: float, cause: str) -> None:
    if cells > SIZE_LIMIT:
        raise NetworkError(
            f"{cause} would give about {cells:.1e} cells, and the limit is {SIZE_LIMIT:,}. "
            "Refine less, and check that sizes are in the units of the coordinates."
        )


def _bend(network: NetworkCore) -> Refinement:
    """Turn an edge that is longer than its chord into a roof, and a loop into a triangle.

    The geometry then has the true length, so every form is right with no correction factor.
    """
    straight = Refinement.identity(network)
    if "length" not in network.cell_data:
        return straight
    short = network.shorter_than_chord()
    if short.size:
        warn(
            f"The given length of {counted(short.size, 'edge')} is less than the distance "
            f"between the ends, which is used instead: {network.describe_cells(short)}. "
            "Check that lengths and coordinates have the same units."
        )
    corners = network.points[network.cells]
    chord, length = geometry.measures(corners), network.measures
    closed = geometry.degenerate(corners)
    pieces = np.where(length > chord * (1 + 1e-12), np.where(closed, 3, 2), 1)
    fine = straight.split_segments(pieces)
    if fine is straight:
        return fine
    edge, position = ragged_range(pieces - 1)
    offset = np.zeros((len(edge), corners.shape[2]))
    loop = closed[edge]
    angle = np.pi / 3 * position[loop]
    offset[loop, :2] = np.column_stack([np.cos(angle), np.sin(angle)])
    offset[loop] *= length[edge[loop], None] / 3
    roof = edge[~loop]
    height = np.sqrt(length[roof] ** 2 - chord[roof] ** 2) / 2
    along = (corners[roof, 1] - corners[roof, 0]) / chord[roof, None]
    offset[~loop] = height[:, None] * geometry.perpendicular(along)
    fine.points[len(network.points) :] += offset
    return fine
