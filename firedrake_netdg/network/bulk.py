"""The Bulk class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, counted, listing, warn
from . import geometry
from .cutting import WALLS, cut
from .discs import FromDiscs
from .grading import Draft
from .location import Finder
from .network import Network
from .refinement import (
    chosen_cells,
    require_feasible,
    require_size,
    require_times,
    with_radii,
)
from .selection import SIDES, on_side
from .simplices import Simplices
from .topology import repeated_cells
from .validation import checked_cells, checked_data, checked_points, checked_tags


class Bulk(Simplices, FromDiscs):
    """The rock or the tissue round a network: tetrahedra, or triangles in a plane.

    It is cut along its fractures, so points on them are repeated, once for each side.

    Parameters
    ----------
    points, cells, domains, cell_data, point_data, tags, units
        As for `Network`. The tags "xmin" to "zmax" are added, and "fractures" for the cuts.
    network
        Fractures, each of whose cells is an inner facet of `cells`. Or vessels, anywhere.

    Attributes
    ----------
    network : Network or None

    Examples
    --------
    >>> Bulk.around(Network([[0, 0, 0], [0, 0, 2]], [[0, 1]]), h=1, margin=1)
    <Bulk of 96 tetrahedra, round 1 segment>
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        domains: ArrayLike | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
        point_data: Mapping[str, ArrayLike] | None = None,
        *,
        tags: Mapping[Any, ArrayLike] | None = None,
        network: Network | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.points = checked_points(points)
        self.cells = checked_cells(cells, len(self.points), widths=(3, 4))
        self.cell_data = checked_data(cell_data or {}, len(self.cells), "cell")
        self.point_data = checked_data(point_data or {}, len(self.points), "point")
        self.cell_labels, self.domain_labels = np.arange(len(self.cells)), None
        if domains is not None:
            self.domain_labels = checked_data({"domains": domains}, len(self.cells), "cell")[
                "domains"
            ]
        self.network, self.bcs, self._box = network, [], None
        self.units = dict(units or (network.units if network else {}))
        self._require_solid()
        self.tags = checked_tags(tags or {}, self)
        if network is not None and network.dimension == self.dimension - 1:
            self._cut_along(network)
        self.node_labels = np.arange(len(self.points))
        self.points.flags.writeable = self.cells.flags.writeable = False
        boundary = self.topology.facets[self.topology.boundary]
        for side in SIDES[: 2 * self.dimension]:
            self.tags.setdefault(side, boundary[on_side(self, side, boundary)])

    def _require_solid(self) -> None:
        if self.points.shape[1] != self.dimension or not np.isfinite(self.points).all():
            raise NetworkError(
                f"These cells need points with {self.dimension} finite coordinates. "
                "For triangles in space, use a Network."
            )
        if (flat := np.flatnonzero(geometry.degenerate(self.points[self.cells]))).size:
            raise NetworkError(
                f"The bulk has {counted(flat.size, 'cell')} of no size: "
                f"{self.describe_cells(flat)}. Mesh it again."
            )
        crowded = self.topology.facet_cell[self.topology.valence > 2]
        if crowded.size or (len(self.cells) == 2 and (crowded := repeated_cells(self.cells)).size):
            raise NetworkError(
                f"Cells of the bulk overlap, as at {self.describe_cells(crowded)}. Remove repeats."
            )

    def _cut_along(self, network: Network) -> None:
        result = cut(self, network)
        self.points, self.cells, self.network = result.points, result.cells, result.network
        self.cell_data = {name: data[result.parent] for name, data in self.cell_data.items()}
        self.point_data = {name: result.extend(data) for name, data in self.point_data.items()}
        self.cell_labels = self.cell_labels[result.parent]
        if self.domain_labels is not None:
            self.domain_labels = self.domain_labels[result.parent]
        self.topology = topology = result.topology
        self.tags = result.tags | {WALLS: topology.facets[result.walls]}
        topology.boundary = np.setdiff1d(topology.boundary, result.walls)

    @classmethod
    def from_polygons(
        cls, polygons: Sequence[ArrayLike], h: float | None = None, **options: Any
    ) -> Bulk:
        """Mesh a box of rock and its fractures together.

        It takes the options of `Network.from_polygons`, and these:

        Parameters
        ----------
        regions
            Boxes (lowest corner, highest corner) by name, which the mesh follows. Each becomes
            a mask in `cell_data`, and a tag for its part of the boundary. A flat one is a patch.
        h_rims
            The cell size at the rims of those tags, where a Dirichlet condition is singular.
            The default is h / 8. A dict by name grades only those regions.
        h_fractures
            A smaller size on the fractures, from which the rock's cells grow.
        """
        from ..meshing.rock import mesh_rock

        return mesh_rock(cls, Network, polygons, 2, h, **options)

    @classmethod
    def from_segments(
        cls, segments: Sequence[ArrayLike], h: float | None = None, **options: Any
    ) -> Bulk:
        """As `from_polygons`, for traces in the plane. A polygon `outline` may replace the box."""
        from ..meshing.rock import mesh_rock

        return mesh_rock(cls, Network, segments, 1, h, **options)

    @classmethod
    def around(
        cls,
        network: Network,
        h: float,
        margin: float | None = None,
        *,
        box: ArrayLike | None = None,
        h_vessels: float | None = None,
    ) -> Bulk:
        """A block of bricks up to `h` wide, each of six tetrahedra, that ignores the vessels.

        It reaches `margin` beyond the vessels' axes, curved ones included, and at least to their
        walls. Or it is the `box` given. With neither it warns, and takes h for the margin.
        With `h_vessels`, the cells near the vessels are bisected down to that width.
        """
        if not isinstance(network, Network) or network.dimension != 1:
            raise NetworkError("Bulk.around needs a Network of segments. Use Bulk.from_polygons.")
        require_size(h, 0, 1)
        if box is None and margin is None:
            warn(
                f"Bulk.around has no margin, so it takes h = {h:g}. The tissue then shrinks as h "
                "is refined, and the results do not converge. Give margin= or box=."
            )
        if box is None:
            box = _box_round(network, h if margin is None else margin)
        limits = np.array(box, float)
        if limits.shape != (2, 3) or not (limits[0] < limits[1]).all():
            raise NetworkError(
                f"The block {limits.tolist()} has no volume. Give a positive margin, or a box as "
                "(lowest corner, highest corner)."
            )
        counts = np.ceil((limits[1] - limits[0]) / h * (1 - 1e-12))
        require_feasible(6 * counts.prod(), f"h = {h:g}")
        block = cls(*_bricks(limits, counts.astype(int)), network=network)
        if h_vessels is None:
            return block
        require_size(h_vessels, 100 * network.measures.sum(), 1)
        draft = Draft(block, network)
        draft.grade_to_vessels(network, h_vessels)
        return cast(Bulk, draft.finished())

    def refine(self, times: int = 1, *, cells: ArrayLike | None = None) -> Bulk:
        """Halve all cells, or a mask of `cells`, `times` times. Others are split to conform.

        Data, tags and fractures follow, and `cell_labels` name the cells that they came from.
        """
        chosen, draft = chosen_cells(self, cells), Draft(self, self.network)
        require_times(times, chosen.sum(), self.dimension)
        for _ in range(times):
            draft.halve(chosen[draft.parent])
        return cast(Bulk, draft.finished())

    @cached_property
    def domains(self) -> np.ndarray:
        if self.domain_labels is None:
            return np.zeros(len(self.cells), dtype=int)
        return np.unique(self.domain_labels, return_inverse=True)[1]

    @property
    def centres(self) -> np.ndarray:
        """The middle of each cell, from which to make a coefficient by cell."""
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def finder(self) -> Finder:
        return Finder(self.points, self.cells, self.topology)

    @property
    def is_cut(self) -> bool:
        return self.network is not None and self.network.dimension == self.dimension - 1

    def describe_cells(self, cells: np.ndarray) -> str:
        middles = (geometry.format_point(self.points[self.cells[c]].mean(axis=0)) for c in cells)
        described = (f"cell {self.cell_labels[c]} {x}" for c, x in zip(cells, middles, strict=True))
        return listing(described, len(cells), most=3)

    def __repr__(self) -> str:
        nouns = {1: "segment", 2: "triangle"}
        cells = f"{len(self.cells):,} {'tetrahedra' if self.dimension == 3 else 'triangles'}"
        if self.network is None:
            return f"<Bulk of {cells}>"
        inside = counted(len(self.network.cells), nouns[self.network.dimension])
        return f"<Bulk of {cells}, round {inside}>"


def _box_round(network: Network, margin: float) -> np.ndarray:
    bent, radii = with_radii(network)
    ends = geometry.in_space(bent.points[bent.cells])
    # Coupled names radii that are not finite or in another unit, which must not size the block.
    radii = np.where(np.isfinite(radii), radii, 0)
    reach = np.full((1, 1, 3), float(margin))
    if margin >= 0 and np.median(radii) < max(network.size, network.measures.max()):
        squares = (ends[:, 1:] - ends[:, :1]) ** 2
        lengths = squares.sum(axis=2, keepdims=True)
        sines = np.sqrt(1 - squares / np.where(lengths > 0, lengths, 1))
        reach = np.maximum(reach, radii[:, :, None] * sines)
    low, high = geometry.in_space(network.box)
    low = np.minimum(low - margin, (ends - reach).min(axis=(0, 1)))
    return np.array([low, np.maximum(high + margin, (ends + reach).max(axis=(0, 1)))])


def _bricks(box: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Kuhn's tetrahedra: one for each path along the edges from a corner to the opposite one."""
    axes = [np.linspace(low, high, n + 1) for low, high, n in zip(*box, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=3)
    index = np.arange(np.prod(counts + 1)).reshape(counts + 1)
    strides = index[1, 0, 0], index[0, 1, 0], 1
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return points.reshape(-1, 3), (index[:-1, :-1, :-1].reshape(-1, 1, 1) + paths).reshape(-1, 4)
