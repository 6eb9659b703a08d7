"""Many flat polygons as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..network.geometry import kd_tree, norms
from ..network.topology import ragged_range


class Polygons:
    """All corners in one array, polygon by polygon. A polygon may have none.

    Attributes
    ----------
    corners : (N, 3) array
    sizes, starts
        How many corners each polygon has, and where they begin.
    owner, following
        For each corner, its polygon and the next corner round that.
    """

    def __init__(self, corners: np.ndarray, sizes: np.ndarray, axes: np.ndarray | None = None):
        self.corners, self.sizes, self.starts = corners, sizes, np.cumsum(sizes) - sizes
        self.owner, rank = ragged_range(sizes)
        self.following = self.starts[self.owner] + (rank + 1) % sizes[self.owner]
        if axes is not None:
            self.axes = axes

    @classmethod
    def of(cls, polygons: Sequence[np.ndarray]) -> Polygons:
        return cls(np.concatenate(polygons), np.array([len(corners) for corners in polygons]))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.corners[self.starts[index] :][: self.sizes[index]]

    def __add__(self, other: Polygons) -> Polygons:
        pairs = (self.corners, other.corners), (self.sizes, other.sizes), (self.axes, other.axes)
        return Polygons(*map(np.concatenate, pairs))

    def corners_of(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each corner of some polygons: its polygon's place in `chosen`, and its number."""
        place, rank = ragged_range(self.sizes[chosen])
        return place, self.starts[chosen][place] + rank

    def take(self, chosen: np.ndarray) -> Polygons:
        corners = self.corners[self.corners_of(chosen)[1]]
        return Polygons(corners, self.sizes[chosen], self.axes[chosen])

    def sums(self, by_corner: np.ndarray) -> np.ndarray:
        """Sum values at the corners over each polygon."""
        if by_corner.ndim == 1:
            return np.bincount(self.owner, by_corner, len(self))
        return np.column_stack([self.sums(column) for column in by_corner.T])

    def largest(self, by_corner: np.ndarray) -> np.ndarray:
        """Return each polygon's largest value at a corner. Each polygon must have a corner."""
        return np.maximum.reduceat(by_corner, self.starts)

    @cached_property
    def centres(self) -> np.ndarray:
        return self.sums(self.corners) / self.sizes.clip(min=1)[:, None]

    @cached_property
    def spokes(self) -> np.ndarray:
        """The vector from its polygon's centre to each corner."""
        return self.corners - self.centres[self.owner]

    @cached_property
    def edges(self) -> np.ndarray:
        """The two ends of the edge that starts at each corner."""
        return np.stack([self.corners, self.corners[self.following]], axis=1)

    @cached_property
    def axes(self) -> np.ndarray:
        """Two directions in each polygon's best plane, and its normal."""
        axes = np.empty((len(self), 3, 3))
        for size in np.unique(self.sizes):
            chosen = np.flatnonzero(self.sizes == size)
            spokes = self.spokes[self.corners_of(chosen)[1]].reshape(-1, size, 3)
            axes[chosen] = np.linalg.svd(spokes, full_matrices=False)[2]
        return axes

    @property
    def normals(self) -> np.ndarray:
        return self.axes[:, 2]

    @cached_property
    def local(self) -> np.ndarray:
        """Each corner in its polygon's axes."""
        return np.einsum("cij,cj->ci", self.axes[self.owner], self.spokes)

    @cached_property
    def areas(self) -> np.ndarray:
        return norms(self.sums(np.cross(self.spokes, self.spokes[self.following]))) / 2

    @cached_property
    def perimeters(self) -> np.ndarray:
        return self.sums(norms(self.corners[self.following] - self.corners))

    @cached_property
    def radii(self) -> np.ndarray:
        return self.largest(norms(self.spokes))

    def heights(self, corners: np.ndarray, planes: np.ndarray) -> np.ndarray:
        """Return the signed distance of each corner from the plane of the polygon given for it."""
        offsets = self.corners.take(corners, 0) - self.centres.take(planes, 0)
        return np.einsum("cx,cx->c", offsets, self.normals.take(planes, 0))

    def sines(self, pairs: np.ndarray) -> np.ndarray:
        """Return the sine of the angle between the planes of each pair."""
        return norms(np.cross(*self.normals[pairs.T]))

    def clipped(self, box: np.ndarray, margin: float | np.ndarray) -> Polygons:
        """Clip to a box by the Sutherland–Hodgman algorithm, one side at a time.

        Corners within their polygon's `margin` of a side stay. The parts of a polygon that the box
        separates stay joined by edges with no area between.
        """
        polygons, margins = self, np.broadcast_to(margin, len(self))
        for end, axis in np.ndindex(2, 3):
            corners, following = polygons.corners, polygons.following
            depth = (corners[:, axis] - box[end, axis]) * (1 - 2 * end)
            depth[np.abs(depth) <= margins[polygons.owner]] = 0
            if (depth >= 0).all():
                continue
            crosses = depth * depth[following] < 0
            fraction = depth / np.where(crosses, depth - depth[following], 1)
            cuts = corners + fraction[:, None] * (corners[following] - corners)
            cuts[:, axis] = box[end, axis]
            kept = np.column_stack([depth >= 0, crosses])
            sizes = polygons.sums(kept.sum(axis=1)).astype(int)
            polygons = Polygons(np.stack([corners, cuts], axis=1)[kept], sizes, self.axes)
        return polygons

    def neighbours(self, reach: float) -> np.ndarray:
        """Return each pair of polygons that may come within `reach` of each other, once.

        Polygons whose radii are within a factor of two share a k-d tree, so that a few large ones
        do not widen every search. A pair is kept if its bounding spheres and boxes overlap.
        """
        centres, radii = self.centres, self.radii + reach / 2
        low, high = -self.largest(-self.corners), self.largest(self.corners) + reach
        octaves = np.ceil(np.log2(radii))
        groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        trees, pairs = [kd_tree(centres[group]) for group in groups], []
        for i, j in zip(*np.triu_indices(len(groups)), strict=True):
            within = radii[groups[i]].max() + radii[groups[j]].max()
            near = trees[i].sparse_distance_matrix(trees[j], within, output_type="ndarray")
            a, b = groups[i][near["i"]], groups[j][near["j"]]
            kept = (near["v"] <= radii[a] + radii[b]) & ((a < b) | (i != j))
            a, b = a[kept], b[kept]
            kept = ((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1)
            pairs.append(np.sort(np.column_stack([a[kept], b[kept]]), axis=1))
        found = np.concatenate(pairs)
        return found[np.lexsort(found.T[::-1])]
