"""Cut the rims and intersections that the triangles must follow, so that none cross.

Each round finds nearby pairs of edges in the atlas with an R-tree. Edges that cross get a new node,
an edge that passes close to a node is cut there, and close nodes are merged. This moves edges
slightly, so the rounds repeat on the sheets that changed until none does.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import shapely

from ..errors import listing
from ..network.geometry import kd_tree, norms
from ..network.topology import join, ragged_range
from .arrays import cross_2d
from .atlas import Atlas
from .setting import Failure

#: Cutting moves segments by up to the noise, and so may need to be repeated.
MOST_ROUNDS = 30


class Tangle(Exception):
    """Some segments lie too close together to tell apart. `args[0]` holds their numbers."""


@contextmanager
def naming_tangles(fracture_of_segment: np.ndarray, names: np.ndarray) -> Iterator[None]:
    """Turn a Tangle into a Failure that names the fractures of its segments."""
    try:
        yield
    except Tangle as tangle:
        tangled = np.setdiff1d(fracture_of_segment[tangle.args[0]], [-1])
        raise Failure(
            f"The intersections of fracture {listing(names[tangled])} lie too close together to "
            "tell apart."
        ) from None


@dataclass(frozen=True)
class Skeleton:
    """Nodes in space, and a row for each edge in each sheet. A lone point is an edge too.

    An edge is always cut in all of its sheets at once, which keeps them conforming.

    Attributes
    ----------
    ends : (rows, 2) array
        The lower node first.
    sheets
    sources
        The number of the given segment that each row is a part of.
    """

    nodes: np.ndarray
    ends: np.ndarray
    sheets: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, segments: np.ndarray, sheets: np.ndarray) -> Skeleton:
        """Make a row of each segment, with two nodes of its own."""
        ends = np.arange(2 * len(segments)).reshape(-1, 2)
        return cls(segments.reshape(-1, 3), ends, sheets, np.arange(len(segments)))

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct pairs of nodes, and which of them each row is."""
        keys, edge = np.unique(self.ends @ [len(self.nodes), 1], return_inverse=True)
        return np.column_stack(np.divmod(keys, len(self.nodes))), edge

    def distinct_rows(self) -> np.ndarray:
        """Return one row for each edge in each sheet."""
        keys = self.edges()[1] * (self.sheets.max() + 1) + self.sheets
        return np.unique(keys, return_index=True)[1]

    def flat(self, atlas: Atlas, rows: np.ndarray) -> np.ndarray:
        """The ends of some rows in the atlas."""
        sheets = np.repeat(self.sheets[rows], 2)
        return atlas.flatten(self.nodes[self.ends[rows].ravel()], sheets).reshape(-1, 2, 2)

    def merged(self, first: np.ndarray, second: np.ndarray) -> Skeleton:
        """Merge each node of `first` with that of `second`. A group's lowest node stays put."""
        groups = join(len(self.nodes), first, second)
        nodes = self.nodes[np.unique(groups, return_index=True)[1]]
        return replace(self, nodes=nodes, ends=np.sort(groups[self.ends], axis=1))

    def split(self, rows: np.ndarray, at: np.ndarray, new: np.ndarray) -> Skeleton:
        """Cut the edge of each of some rows `at` a node. The `new` points are further nodes."""
        nodes, (edges, edge_of_row) = np.concatenate([self.nodes, new]), self.edges()
        edge, at = np.divmod(np.unique(edge_of_row[rows] * len(nodes) + at), len(nodes))
        start, end = nodes[edges[edge].T]
        order = np.lexsort((np.einsum("px,px->p", nodes[at] - start, end - start), edge))
        counts = np.bincount(edge, minlength=len(edges))
        # Each edge's chain of nodes, from end to end.
        first = np.cumsum(counts + 2) - (counts + 2)
        chains = np.empty((counts + 2).sum(), dtype=int)
        chains[first], chains[first + counts + 1] = edges.T
        chains[first[edge] + 1 + ragged_range(counts)[1]] = at[order]
        row, piece = ragged_range(counts[edge_of_row] + 1)
        ends = chains[(first[edge_of_row[row]] + piece)[:, None] + [0, 1]]
        return Skeleton(nodes, np.sort(ends, axis=1), self.sheets[row], self.sources[row])

    def untangled(self, atlas: Atlas, noise: float) -> Skeleton:
        """Cut and merge until no two edges of a sheet cross.

        No node is then within `noise` of another node or of an edge.
        """
        skeleton, suspect = self._merged_in_space(noise), np.ones(len(atlas), dtype=bool)
        for _ in range(MOST_ROUNDS):
            rows = skeleton.distinct_rows()
            conflicts = _Conflicts(skeleton, rows[suspect[skeleton.sheets[rows]]], atlas, noise)
            touched = np.zeros(len(skeleton.nodes), dtype=bool)
            touched[conflicts.close] = touched[skeleton.ends[conflicts.rows]] = True
            if not touched.any():
                return skeleton
            changed = touched[skeleton.ends].any(axis=1)
            suspect[:], sources = False, skeleton.sources[changed]
            suspect[skeleton.sheets[changed]] = True
            skeleton = skeleton.split(conflicts.rows, conflicts.nodes, conflicts.crossings)
            close = kd_tree(conflicts.crossings).query_pairs(noise, output_type="ndarray")
            close += len(touched)
            skeleton = skeleton.merged(*np.concatenate([conflicts.close, close]).T)
        raise Tangle(sources)

    def _merged_in_space(self, noise: float) -> Skeleton:
        return self.merged(*kd_tree(self.nodes).query_pairs(noise, output_type="ndarray").T)


class _Conflicts:
    """The crossings and near contacts among some rows of a skeleton.

    Attributes
    ----------
    close
        Pairs of nodes to merge.
    rows, nodes
        Rows to cut, and the node to cut each at.
    crossings
        The new points among those nodes.
    """

    def __init__(self, skeleton: Skeleton, rows: np.ndarray, atlas: Atlas, noise: float) -> None:
        flat, ends = skeleton.flat(atlas, rows), skeleton.ends[rows]
        boxes = shapely.linestrings(np.stack([flat.min(1) - noise, flat.max(1) + noise], axis=1))
        own, other = shapely.STRtree(boxes).query(boxes)
        own, other = own[own < other], other[own < other]
        along = flat[:, 1] - flat[:, 0]
        lengths = norms(along)
        along /= np.where(lengths, lengths, 1)[:, None]
        along[lengths == 0, 0] = 1

        close, cut, at, sides = [], [], [], []
        is_clear = np.ones(len(own), dtype=bool)
        for edge, point in ((own, other), (other, own)):
            start, direction, length = flat[edge, 0], along[edge], lengths[edge]
            for end in (0, 1):
                offset = flat[point, end] - start
                beside = cross_2d(direction, offset)
                sides.append(beside)
                near = np.flatnonzero(np.abs(beside) <= noise)
                way = np.einsum("px,px->p", offset[near], direction[near])
                is_on = (way >= -noise) & (way <= length[near] + noise)
                near, way = near[is_on], way[is_on]
                is_clear[near] = False
                node = ends[point[near], end]
                nearest = ends[edge[near], (2 * way > length[near]).astype(int)]
                is_inner = np.minimum(way, length[near] - way) > noise
                close.append(np.column_stack([node, nearest])[~is_inner & (node != nearest)])
                cut.append(edge[near[is_inner]])
                at.append(node[is_inner])
        crosses = is_clear & (sides[0] * sides[1] < 0) & (sides[2] * sides[3] < 0)
        fraction = (sides[2][crosses] / (sides[2][crosses] - sides[3][crosses]))[:, None]
        start, stop = skeleton.nodes[ends[own[crosses]].T]
        self.crossings = start + fraction * (stop - start)
        new = len(skeleton.nodes) + np.arange(len(start))
        self.close = np.concatenate(close)
        self.rows = rows[np.concatenate([*cut, own[crosses], other[crosses]])]
        self.nodes = np.concatenate([*at, new, new])
