"""Intersect polylines in the plane, and cut them into cells.

The straight pieces of all traces are clipped to the box, and Shapely's R-tree finds the pairs that
are close. Each crossing, and each tip within the tolerance of another trace, gives a joint. Sorting
the joints and the pieces' ends by arc length gives the cells, and the places that joints connect
become one node.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from ..errors import NetworkError, listing
from ..network.geometry import kd_tree, measures, norms
from ..network.refinement import Refinement
from ..network.topology import Topology, join
from .arrays import cross_2d, first_in_each_group, is_junction


@dataclass(frozen=True)
class Pieces:
    """Straight pieces, in order along their traces.

    Attributes
    ----------
    ends : (n, 2, 2) array
    owner
        The trace of each.
    run
        Numbers the unbroken parts of traces, as the box may cut one in several.
    """

    ends: np.ndarray
    owner: np.ndarray
    run: np.ndarray

    @classmethod
    def clipped(cls, traces: list[np.ndarray], box: np.ndarray, noise: float) -> "Pieces":
        points = np.concatenate(traces)
        owner = np.repeat(np.arange(len(traces)), [len(trace) for trace in traces])
        first = np.flatnonzero(owner[1:] == owner[:-1])
        start, along = points[first], points[first + 1] - points[first]
        is_level = np.abs(along) <= noise
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = np.sort((box[:, None] - start) / along, axis=0)
        enters = np.where(is_level, 0, limits[0]).max(axis=1).clip(min=0)
        leaves = np.where(is_level, 1, limits[1]).min(axis=1).clip(max=1)
        beside = is_level & ((start < box[0] - 2 * noise) | (start > box[1] + 2 * noise))
        kept = (leaves > enters) & ~beside.any(axis=1)
        ends = (
            start[kept, None] + np.column_stack([enters, leaves])[kept, :, None] * along[kept, None]
        )
        owner = owner[first][kept]
        has_length = measures(ends) > 0
        ends, owner = ends[has_length], owner[has_length]
        breaks = (owner[1:] != owner[:-1]) | (norms(ends[1:, 0] - ends[:-1, 1]) > noise)
        return cls(ends, owner, np.cumsum(np.r_[0, breaks])[: len(ends)])

    def reaching(self, box: np.ndarray, reach: float) -> "Pieces":
        """Move the tips that stop within `reach` of a side of the box onto that side."""
        ends, (piece, end) = self.ends.copy(), self.tips()
        tips, inner = ends[piece, end], ends[piece, 1 - end]
        for side in box:
            arrives = (np.abs(tips - side) <= reach) & (np.abs(inner - side) > 2 * reach)
            tips = np.where(arrives, side, tips)
        ends[piece, end] = tips
        return Pieces(ends, self.owner, self.run)

    def tips(self) -> tuple[np.ndarray, np.ndarray]:
        """The piece, and which of its ends, at the start and at the end of each run."""
        first = np.flatnonzero(np.diff(self.run, prepend=-1))
        last = np.flatnonzero(np.diff(self.run, append=-1))
        return np.r_[first, last], np.repeat([0, 1], len(first))

    def at(self, piece: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        start, end = self.ends[piece, 0], self.ends[piece, 1]
        return (1 - fraction[:, None]) * start + fraction[:, None] * end

    def nearest(self, piece: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far along each piece the point nearest to another is, and their distance."""
        start, along = self.ends[piece, 0], self.ends[piece, 1] - self.ends[piece, 0]
        fraction = (np.einsum("px,px->p", points - start, along) / norms(along) ** 2).clip(0, 1)
        return fraction, norms(self.at(piece, fraction) - points)


class Intersection:
    """Traces that are joined where they cross, and where a tip comes within `reach` of another.

    A place is a piece and a fraction along it. A joint is two places that become one node.

    Attributes
    ----------
    gaps
        The distances that tips were moved.
    """

    def __init__(self, pieces: Pieces, names: np.ndarray, reach: float, noise: float) -> None:
        self._pieces, self._names, self._reach, self._noise = pieces, names, reach, noise
        self._lengths = measures(pieces.ends)
        # One scale of arc length for all runs, on which they lie far apart.
        spacing = np.ptp(pieces.ends, axis=(0, 1)).sum() + 10 * reach
        self._offsets = np.cumsum(self._lengths) - self._lengths + spacing * pieces.run
        self._lines = shapely.linestrings(pieces.ends)
        self._tree = shapely.STRtree(self._lines)
        self._joints = self._contacts()
        piece, end, other, fraction, self.gaps = self._loose_tips(reach)
        self._moved = piece, end
        tips = (piece, end.astype(float), other, fraction)
        self._joints = tuple(np.r_[a, b] for a, b in zip(self._joints, tips, strict=True))

    def _arc(self, piece: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return self._offsets[piece] + fraction * self._lengths[piece]

    def _contacts(self) -> tuple[np.ndarray, ...]:
        """The joints of pieces that cross, or where the end of one lies on the other."""
        pieces, noise = self._pieces, self._noise
        a, b = self._tree.query(self._lines, "dwithin", noise)
        a, b = a[a < b], b[a < b]
        joints, spans = [], np.full((4, len(a)), np.nan)
        for row, (own, other, end) in enumerate([(a, b, 0), (a, b, 1), (b, a, 0), (b, a, 1)]):
            fraction, gap = pieces.nearest(other, pieces.ends[own, end])
            on = gap <= noise
            spans[row, on] = (
                (fraction * self._lengths[a])[on] if row > 1 else end * self._lengths[a[on]]
            )
            joints.append((own[on], np.full(on.sum(), float(end)), other[on], fraction[on]))
        shared = np.fmax.reduce(spans) - np.fmin.reduce(spans)
        if (overlap := shared > 4 * noise).any():
            names = self._names[pieces.owner]
            pairs = (
                f"{x} and {y}" for x, y in zip(names[a[overlap]], names[b[overlap]], strict=True)
            )
            raise NetworkError(
                f"Fractures {listing(dict.fromkeys(pairs))} overlap in the same line, so the "
                "overlap has no single aperture. Merge them, or trim one."
            )
        a, b = a[np.isnan(shared)], b[np.isnan(shared)]
        along = pieces.ends[:, 1] - pieces.ends[:, 0]
        apart = pieces.ends[b, 0] - pieces.ends[a, 0]
        turn = cross_2d(along[a], along[b])
        on_a = (cross_2d(apart, along[b]) / turn).clip(0, 1)
        on_b = (cross_2d(apart, along[a]) / turn).clip(0, 1)
        crossings = a, on_a, b, on_b
        joined = [np.concatenate(part) for part in zip(*joints, crossings, strict=True)]
        # Neighbours along a run share their end in any case.
        arcs = self._arc(joined[0], joined[1]) - self._arc(joined[2], joined[3])
        is_new = (pieces.run[joined[0]] != pieces.run[joined[2]]) | (np.abs(arcs) > 4 * noise)
        return tuple(part[is_new] for part in joined)

    def _loose_tips(self, reach: float) -> tuple[np.ndarray, ...]:
        """Find each tip within `reach` of a run that it has not just met.

        Returns the tip's piece and end, the nearest piece of that run and the fraction along it,
        and the gap.
        """
        pieces = self._pieces
        piece, end = pieces.tips()
        points = pieces.ends[piece, end]
        tip, other = self._tree.query(shapely.points(points), "dwithin", reach)
        fraction, gap = pieces.nearest(other, points[tip])
        own_arc = self._arc(piece[tip], end[tip])
        is_other = pieces.run[other] != pieces.run[piece[tip]]
        is_other |= np.abs(self._arc(other, fraction) - own_arc) > 10 * reach
        order = np.flatnonzero(is_other)[np.argsort(gap[is_other], kind="stable")]
        runs = pieces.run.max() + 1
        best = first_in_each_group(tip * runs + pieces.run[other], order)
        a, s, b, t = self._joints
        a, s, b = np.r_[a, b], np.r_[s, t], np.r_[b, a]
        met = []
        for ends in np.arange(len(piece)).reshape(2, -1):  # a run's start, and its end
            its_tip = ends[pieces.run[a]]
            is_close = (
                np.abs(self._arc(a, s) - self._arc(piece[its_tip], end[its_tip])) <= 4 * reach
            )
            met.append((its_tip * runs + pieces.run[b])[is_close])
        best = best[~np.isin(tip[best] * runs + pieces.run[other[best]], np.concatenate(met))]
        return piece[tip[best]], end[tip[best]], other[best], fraction[best], gap[best]

    def near_misses(self, reach: float) -> list[tuple[int, int, float]]:
        """Return the two traces and the gap, for each free tip within `reach` of a trace."""
        piece, end, other, _, gap = self._loose_tips(reach)
        a, s, b, t = self._joints
        joined, tips = np.r_[self._arc(a, s), self._arc(b, t), -1e100], self._arc(piece, end)
        dangles = kd_tree(joined[:, None]).query(tips[:, None])[0] > self._reach
        owner = self._pieces.owner
        return list(zip(owner[piece[dangles]], owner[other[dangles]], gap[dangles], strict=True))

    def network(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, cells, and the trace of each cell."""
        pieces, (a, s, b, t) = self._pieces, self._joints
        count, every = len(pieces.ends), np.arange(len(pieces.ends))
        piece, fraction = np.r_[every, every, a, b], np.r_[np.zeros(count), np.ones(count), s, t]
        arc, run = self._arc(piece, fraction), pieces.run[piece]
        is_joint = np.arange(len(piece)) >= 2 * count
        is_tip = np.zeros(len(piece), dtype=bool)
        is_tip[pieces.tips()[0] + count * pieces.tips()[1]] = True
        order = np.lexsort((arc, run))
        steps = np.column_stack([order[:-1], order[1:]])[np.diff(run[order]) == 0]
        links = [2 * count + np.arange(2 * len(a)).reshape(2, -1).T]
        links.append(steps[np.diff(arc[steps])[:, 0] <= self._noise])
        # A tip that overshoots a joint by less than the reach is cut back, bends and all.
        marks = np.flatnonzero((is_joint | is_tip)[order])
        left, right = order[marks[:-1]], order[marks[1:]]
        is_stub = (is_tip[left] != is_tip[right]) & (arc[right] - arc[left] <= self._reach)
        is_stub &= ~np.isin(arc[np.where(is_tip[left], left, right)], arc[is_joint])
        within = np.flatnonzero(np.repeat(is_stub, np.diff(marks))) + marks[0]
        links.append(np.column_stack([order[within], order[within + 1]]))
        node = join(len(piece), *np.concatenate(links).T)
        # A node lies on the trace that it was joined to, so that one stays straight.
        moved = np.isin(2 * piece + fraction, 2 * self._moved[0] + self._moved[1])
        by_rank = np.argsort(2 * moved + ~is_joint, kind="stable")
        places = first_in_each_group(node, by_rank)
        cells = node[steps]
        kept = cells[:, 0] != cells[:, 1]
        points = pieces.at(piece[places], fraction[places])
        return points, cells[kept], pieces.owner[piece[steps[kept, 1]]]


def meetings(points: np.ndarray, cells: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The points at which traces meet."""
    topology = Topology(cells, len(points))
    return points[topology.facets[is_junction(topology, owner), 0]]


def subdivided(
    points: np.ndarray, cells: np.ndarray, owner: np.ndarray, h: float, finest: float | None
) -> Refinement:
    """Cells of at most `h`, which shrink to `finest` towards the nodes where traces meet."""
    fine = Refinement(points, cells, owner)
    fine = fine.split_segments(
        np.ceil(measures(points[cells]) / h * (1 - 1e-9)).clip(min=1).astype(int)
    )
    if finest is None or not len(meets := meetings(points, cells, owner)):
        return fine
    tree = kd_tree(meets)
    while True:
        distance = tree.query(fine.points)[0][fine.cells].min(axis=1)
        is_long = measures(fine.points[fine.cells]) > finest + distance / 3
        if not is_long.any():
            return fine
        fine = fine.split_segments(1 + is_long)
