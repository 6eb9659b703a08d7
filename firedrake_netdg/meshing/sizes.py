"""Choose the local cell size, and divide the skeleton's edges to it.

The size is `h`, or less near a place with a size of its own or near a short feature, from which it
grows linearly with distance. Along each edge, 1 / size is integrated by the midpoint rule on
intervals that are halved until they are short. The integral, rounded up, is the number of pieces,
and the new nodes split it into equal parts.
"""

from collections.abc import Sequence

import numpy as np

from ..network.geometry import kd_tree, measures
from ..network.topology import ragged_range
from .skeleton import Skeleton

#: By how much of their distance cells grow from where the user gave a size, and from a feature.
GROWTH, FEATURE_GROWTH = 1 / 3, 0.7
#: Features below this part of the size round them are accidents, and refine no further.
SMALLEST_FEATURE = 0.01


class Sizes:
    """`h`, or less near each of some places. A place is segments, and the size on them."""

    def __init__(self, h: float, places: Sequence[tuple[np.ndarray, float | None]]) -> None:
        self.h = float(h)
        #: Points that stand for each place, and its size.
        self.places = [
            (_sampled(segments, size), size)
            for segments, size in places
            if size is not None and size < h and len(segments)
        ]
        self._trees = [kd_tree(points) for points, _ in self.places]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        sizes = np.full(len(points), self.h)
        for tree, (_, size) in zip(self._trees, self.places, strict=True):
            distances = tree.query(points, distance_upper_bound=self.h / GROWTH)[0]
            sizes = np.minimum(sizes, size + GROWTH * (distances - size).clip(min=0))
        return sizes


def _sampled(segments: np.ndarray, spacing: float) -> np.ndarray:
    counts = np.ceil(measures(segments) / spacing).astype(int)
    segment, step = ragged_range(counts + 1)
    start, end = segments[segment].swapaxes(0, 1)
    return start + (step / counts.clip(min=1)[segment])[:, None] * (end - start)


def divided(skeleton: Skeleton, sizes: Sizes, features: np.ndarray) -> Skeleton:
    """Cut the skeleton's edges to the local size.

    `features` has a length for each of the skeleton's source segments, which bounds the size at the
    nodes on it.
    """
    edges, edge_of_row = skeleton.edges()
    start, end = skeleton.nodes[edges.T]
    lengths, at_nodes = measures(skeleton.nodes[edges]), sizes(skeleton.nodes)
    floor = SMALLEST_FEATURE * at_nodes
    np.minimum.at(at_nodes, skeleton.ends, features[skeleton.sources, None])
    at_ends = np.maximum(at_nodes, floor)[edges]

    def points(edge: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return start[edge] + fraction[:, None] * (end[edge] - start[edge])

    # Intervals that are short enough to integrate 1 / size over, by their middles.
    edge, left, width = np.arange(len(edges)), np.zeros(len(edges)), 1.0
    done = []
    while len(edge):
        middle = left + width / 2
        ways = lengths[edge, None] * np.column_stack([middle, 1 - middle])
        grown = at_ends[edge] + FEATURE_GROWTH * (ways - at_ends[edge] / 2).clip(min=0)
        counts = width * lengths[edge] / np.minimum(sizes(points(edge, middle)), grown.min(axis=1))
        is_short = counts <= 0.6
        done.append((edge[is_short], left[is_short], counts[is_short]))
        edge, left = np.tile(edge[~is_short], 2), np.r_[left[~is_short], middle[~is_short]]
        width /= 2
    edge, left, counts = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((left, edge))
    totals = np.bincount(edge, counts, len(edges))
    pieces = np.ceil(totals * (1 - 1e-6)).clip(min=1).astype(int)
    cut, step = ragged_range(pieces - 1)
    wanted = (np.cumsum(totals) - totals)[cut] + totals[cut] * (step + 1) / pieces[cut]
    places = np.r_[(edge + left)[order], len(edges)]
    new = points(cut, np.interp(wanted, np.r_[0, np.cumsum(counts[order])], places) - cut)
    row_of_edge = np.empty(len(edges), dtype=int)
    row_of_edge[edge_of_row] = np.arange(len(edge_of_row))
    return skeleton.split(row_of_edge[cut], len(skeleton.nodes) + np.arange(len(new)), new)
