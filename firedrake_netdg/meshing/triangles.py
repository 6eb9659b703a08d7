"""Triangulate all sheets at once. No point is added on the skeleton, so they conform.

The inner points come from nested triangular lattices, whose spacing is halved where the local size
calls for it. Points too close to an edge are dropped. A constrained Delaunay triangulation joins
the rest to the skeleton, and ray casting tells which polygons hold each patch. The inner points are
then smoothed towards the centres of their triangles, and triangulated once more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ..errors import MissingExtra
from ..network.geometry import kd_tree, measures, norms, pairs_within
from ..network.topology import join, ragged_range
from .arrays import cross_2d, first_in_each_group
from .atlas import Atlas
from .sizes import FEATURE_GROWTH, Sizes
from .skeleton import Skeleton, Tangle

#: Inner points keep this many of an edge's lengths from its middle, so no triangle on it is flat.
CLEARANCE = 0.65
#: The lattice is halved until it is at most this times the local size.
COARSEST = 2**0.5
_LATTICE = np.array([[1, 0], [0.5, 0.75**0.5]])


class Triangles(NamedTuple):
    """Points, with the skeleton's nodes first; cells; and the patch that each cell lies in.

    A patch is a part of a sheet that the skeleton encloses. `inside` has a row for each patch and
    each polygon that it lies in.
    """

    points: np.ndarray
    cells: np.ndarray
    patches: np.ndarray
    inside: np.ndarray


class _Outline:
    """The skeleton in the atlas: a vertex for each node in each sheet, and the edges."""

    def __init__(self, skeleton: Skeleton, atlas: Atlas) -> None:
        rows = skeleton.distinct_rows()
        keys = skeleton.sheets[rows, None] * len(skeleton.nodes) + skeleton.ends[rows]
        keys, ends = np.unique(keys, return_inverse=True)
        self.sheets, self.nodes = np.divmod(keys, len(skeleton.nodes))
        self.flat = atlas.flatten(skeleton.nodes[self.nodes], self.sheets)
        ends = ends.reshape(-1, 2)
        self.edges = ends[ends[:, 0] != ends[:, 1]]
        self._lengths, self._tree = measures(self.flat[self.edges]), kd_tree(self.flat)
        counts = np.bincount(self.edges.ravel(), minlength=len(keys))
        sums = np.bincount(self.edges.ravel(), np.repeat(self._lengths, 2), len(keys))
        # The last entry stands for a neighbour that is missing.
        self._sizes = np.append(np.where(counts, sums, np.inf) / counts.clip(min=1), np.inf)

    def size_and_distance(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size that the edges nearby call for, and the distance from the nearest vertex."""
        distances, near = self._tree.query(flat, k=4)
        sizes = self._sizes[near]
        grown = sizes + FEATURE_GROWTH * (distances - sizes).clip(min=0)
        return grown.min(axis=1), distances[:, 0]

    def is_clear(self, flat: np.ndarray) -> np.ndarray:
        middles, reach = self.flat[self.edges].mean(axis=1), CLEARANCE * self._lengths
        point, edge = pairs_within(flat, middles, reach)
        clear = np.ones(len(flat), dtype=bool)
        clear[point[norms(flat[point] - middles[edge]) < reach[edge]]] = False
        return clear


class _Rims:
    """The polygons' edges as they were cut, sheet by sheet."""

    def __init__(self, skeleton: Skeleton, atlas: Atlas, rim_of: np.ndarray) -> None:
        rows = np.flatnonzero(rim_of[skeleton.sources] >= 0)
        rows = rows[np.argsort(skeleton.sheets[rows], kind="stable")]
        self._ends, self._polygons = skeleton.flat(atlas, rows), rim_of[skeleton.sources[rows]]
        self._counts = np.bincount(skeleton.sheets[rows], minlength=len(atlas))

    def containing(self, flat: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        """Pair each point with each polygon that contains it, by the even-odd rule."""
        point, rank = ragged_range(self._counts[sheets])
        edge = (np.cumsum(self._counts) - self._counts)[sheets[point]] + rank
        level = flat[point, 1]
        spans = (self._ends[edge, 0, 1] > level) != (self._ends[edge, 1, 1] > level)
        point, edge = point[spans], edge[spans]
        a, b = (self._ends[edge] - flat[point, None]).swapaxes(0, 1)
        crosses = (cross_2d(a, b) > 0) == (b[:, 1] > a[:, 1])
        count = self._polygons.max() + 1
        keys, crossings = np.unique(
            (point * count + self._polygons[edge])[crosses], return_counts=True
        )
        return np.column_stack(np.divmod(keys[crossings % 2 == 1], count))


def triangulate(
    skeleton: Skeleton,
    atlas: Atlas,
    sizes: Sizes,
    rim_of: np.ndarray,
    check_time: Callable[[], object],
) -> Triangles:
    """Triangulate the parts of the atlas that lie in a polygon.

    `rim_of` is the polygon that each of the skeleton's sources bounds, or -1. `check_time` is
    called between the long steps, and may raise.
    """
    outline = _Outline(skeleton, atlas)
    inner, sheets = _lattice(outline, atlas, sizes, check_time)
    count, rims = len(outline.flat), _Rims(skeleton, atlas, rim_of)
    for is_last in (False, True):  # once to smooth the inner points, and again with them moved
        check_time()
        flat = np.concatenate([outline.flat, inner])
        try:
            cells, patches = _constrained_delaunay(flat, outline.edges)
        except RuntimeError:  # edges cross, or points repeat, within the rounding of the atlas
            lengths = measures(skeleton.nodes[skeleton.ends])
            shortest = np.argsort(np.where(lengths, lengths, np.inf))[:4]
            raise Tangle(skeleton.sources[shortest]) from None
        largest = first_in_each_group(patches, np.argsort(-measures(flat[cells])))
        starts = flat[cells[largest]].mean(axis=1)
        sheet = np.r_[outline.sheets, sheets][cells[largest, 0]]
        inside = rims.containing(starts, sheet)
        inside[:, 0] = patches[largest[inside[:, 0]]]
        kept = np.isin(patches, inside[:, 0])
        cells, patches = cells[kept], patches[kept]
        used = np.bincount(cells.ravel(), minlength=len(flat))[count:] > 0
        if is_last or not used.any():
            break
        moved, inner, sheets = _smoothed(flat, cells, count)[used], inner[used], sheets[used]
        inner = np.where(outline.is_clear(moved)[:, None], moved, inner)
    numbers = np.r_[outline.nodes, len(skeleton.nodes) + np.arange(len(inner))]
    points = np.concatenate([skeleton.nodes, atlas.lift(inner, sheets)])
    return Triangles(points, numbers[cells], patches, inside)


def _lattice(
    outline: _Outline, atlas: Atlas, sizes: Sizes, check_time: Callable[[], object]
) -> tuple[np.ndarray, np.ndarray]:
    """Points of nested triangular lattices, each as fine as its place needs; and their sheets."""
    middles, halves = (atlas.low + atlas.high) / 2, (atlas.high - atlas.low) / 2
    spacing = min(sizes.h, 2 * halves.max())
    rows = np.ceil(halves[:, 1] / (_LATTICE[1, 1] * spacing)).astype(int)
    columns = np.ceil(halves[:, 0] / spacing).astype(int) + 1
    sheet, index = ragged_range((2 * rows + 1) * (2 * columns + 1))
    j, i = np.divmod(index, 2 * columns[sheet] + 1)
    j -= rows[sheet]
    steps, is_first, found = np.column_stack([i - columns[sheet] - j // 2, j]), True, []
    while len(steps):
        check_time()
        flat = middles[sheet] + spacing * steps @ _LATTICE
        beyond = (np.abs(flat - middles[sheet]) - halves[sheet]).max(axis=1)
        near = beyond < spacing
        sheet, steps, flat, beyond = sheet[near], steps[near], flat[near], beyond[near]
        local, distance = outline.size_and_distance(flat)
        local = np.minimum(local, sizes(atlas.lift(flat, sheet)))
        wanted = (beyond < 0) & (distance > 0.5 * np.minimum(local, spacing))
        if not is_first:
            wanted &= (steps % 2).any(axis=1) & (COARSEST * local < 2 * spacing)
        found.append((flat[wanted], sheet[wanted]))
        finer = COARSEST * (local - FEATURE_GROWTH * spacing / 2) < spacing
        steps = (2 * steps[finer, None] + [[0, 0], [1, 0], [0, 1], [1, -1]]).reshape(-1, 2)
        sheet, spacing, is_first = np.repeat(sheet[finer], 4), spacing / 2, False
    flat, sheet = map(np.concatenate, zip(*found, strict=True))
    clear = outline.is_clear(flat)
    return flat[clear], sheet[clear]


def _constrained_delaunay(flat: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles that edges enclose, and the patch of each."""
    try:
        import pythoncdt as cdt
    except ImportError:
        raise MissingExtra.of("Meshing fractures", "PythonCDT") from None
    strict = cdt.IntersectingConstraintEdges.NOT_ALLOWED
    mesh = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, strict, 0.0)
    mesh.insert_vertices(cast(Any, np.ascontiguousarray(flat)))
    mesh.insert_edges(cast(Any, np.ascontiguousarray(edges, dtype=np.uint32)))
    found = mesh.triangles_array()
    # The first three vertices are those of a triangle round all others.
    cells, beyond = found["vertices"].astype(int) - 3, found["neighbors"].astype(int)
    cell, side = np.nonzero(beyond < np.arange(len(cells))[:, None])
    ends = np.sort(np.column_stack([cells[cell, side], cells[cell, (side + 1) % 3]]), axis=1)
    is_open = ~np.isin(ends @ [len(flat), 1], np.sort(edges, axis=1) @ [len(flat), 1])
    is_open |= ends[:, 0] < 0
    patches = join(len(cells), cell[is_open], beyond[cell, side][is_open])
    enclosed = patches != patches[cells.min(axis=1).argmin()]
    return cells[enclosed], patches[enclosed]


def _smoothed(flat: np.ndarray, cells: np.ndarray, fixed: int) -> np.ndarray:
    """All but the first `fixed` points, moved towards the middle of their triangles."""
    cells, flat = cells[(cells >= fixed).any(axis=1)], flat.copy()
    corners = cells.ravel()
    counts = np.bincount(corners, minlength=len(flat))[fixed:].clip(min=1)
    for _ in range(4):
        for axis in range(2):
            middles = np.repeat(flat[:, axis][cells].mean(axis=1), 3)
            flat[fixed:, axis] = np.bincount(corners, middles, len(flat))[fixed:] / counts
    return flat[fixed:]
