"""Wells, and where they cross a network."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, printable
from . import geometry
from .conditions import Condition
from .refinement import Refinement
from .selection import SIDES
from .simplices import Simplices
from .topology import join, ragged_range

#: A well whose angle with a plane has a smaller sine than this lies in it.
PARALLEL = 0.02
#: A path may have this many points, which is one every 10 cm of a well of 10 km.
MOST_POINTS = 100_000


class Well(Condition):
    """A borehole with one value all along it. It exchanges with all that it passes through.

    With neither `rate` nor `value` it is shut in, and still joins the fractures that it crosses.

    Parameters
    ----------
    path
        The points of its open part, in order. Or one point (x, y), which in space is vertical.
    rate, value
        What enters the model, so that pumping is negative; or u in the well. Each is a number, a
        `Schedule` or an expression of Constants, such as the time.
    skin
        Adds to ln(R / radius) in Thiem's resistance.
    name
        A place for `flux`, `outlets`, `track` and a solute's conditions. The default is "well".
    """

    def __init__(
        self,
        path: ArrayLike,
        radius: float,
        *,
        rate: Any = None,
        value: Any = None,
        skin: float = 0.0,
        name: Hashable | None = None,
    ) -> None:
        self.path, self.radius, self.rate, self.value = path, radius, rate, value
        self.skin, self.name = skin, name
        self.bore()

    def __repr__(self) -> str:
        return f"<Well {self.name or 'well'!r} of radius {self.radius}>"

    def bore(self) -> Bore:
        """Its shape as it is now, with all of its attributes checked."""
        who = f"The well {printable(self.name or 'well')!r}"
        try:
            path = np.atleast_2d(np.array(self.path, dtype=float))
        except (TypeError, ValueError):
            path = np.zeros(0)
        if path.ndim != 2 or path.shape[1] not in (2, 3) or not np.isfinite(path).all():
            raise NetworkError(
                f"{who} needs a path of points, each with 2 or 3 finite coordinates."
            )
        if len(path) > MOST_POINTS:
            raise NetworkError(
                f"{who} has a path of {len(path):,} points, and the limit is {MOST_POINTS:,}. Keep "
                "only as many as its bends need."
            )
        if not isinstance(self.radius, Real) or not 0 < float(self.radius) < np.inf:
            raise NetworkError(f"{who} has the radius {self.radius!r}. Give a positive number.")
        if not isinstance(self.skin, Real) or not -10 < float(self.skin) < np.inf:
            raise NetworkError(f"{who} has the skin {self.skin!r}. Give a number above -10.")
        if self.rate is not None and self.value is not None:
            raise NetworkError(f"{who} has both a rate and a value. Set one of them to None.")
        path = path[np.r_[True, np.diff(path, axis=0).any(axis=1)]]
        # A negative resistance would make the matrix indefinite, and a wider well is the same.
        radius = self.radius * np.exp(-min(self.skin, 0))
        return Bore(who, tuple(map(tuple, path.tolist())), float(radius), float(max(self.skin, 0)))


class Bore(NamedTuple):
    """What messages call a well, and what its resistance depends on."""

    who: str
    path: tuple[tuple[float, ...], ...]
    radius: float
    skin: float

    def in_space(self, given: Simplices) -> np.ndarray:
        """At least two points. A lone (x, y) becomes a vertical line through all."""
        path = np.array(self.path)
        if path.shape == (1, 2):
            heights = geometry.in_space(given.box)[:, 2] + np.array([-1, 1]) * self.radius
            return np.column_stack([path[[0, 0]], heights])
        return geometry.in_space(path)


def split_wells(bcs: Any) -> tuple[list[Any], list[Well]]:
    """A model's other conditions, and its wells."""
    given = list(bcs) if isinstance(bcs, list | tuple) else [bcs] * (bcs is not None)
    wells = [bc for bc in given if isinstance(bc, Well)]
    return [bc for bc in given if not isinstance(bc, Well)], list(dict.fromkeys(wells))


def named(wells: Iterable[Well], meshes: Sequence[Simplices]) -> dict[Hashable, Well]:
    """Those without a name are "well", "well 2" and so on."""
    found: dict[Hashable, Well] = {}
    unnamed = 0
    for well in dict.fromkeys(wells):
        unnamed += well.name is None
        name = well.name if well.name is not None else f"well {unnamed}".removesuffix(" 1")
        is_place = name in (*SIDES, "junctions") or any(name in given.tags for given in meshes)
        if name in found or is_place:
            other = "a tag or a side" if is_place else "another well"
            raise NetworkError(
                f"The well {printable(name)!r} has the name of {other}. Give it its own. A well in "
                "both rock and fractures is the same object in both lists."
            )
        found[name] = well
    return found


class Points(NamedTuple):
    """Some means of a function: each point's mean, cell, barycentric weights and share."""

    rows: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    shares: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Points]) -> Points:
        """With the means numbered in turn."""
        starts = np.cumsum([0, *(part.count for part in parts)])
        moved = [part._replace(rows=part.rows + k) for part, k in zip(parts, starts, strict=False)]
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.rows.max(initial=-1)) + 1

    def means(self, by_point: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.count, *by_point.shape[1:]))
        np.add.at(sums, self.rows, (self.shares * by_point.T).T)
        return sums


def crossings(bore: Bore, given: Simplices, fine: Refinement) -> tuple[Points, np.ndarray]:
    """The mean round the well's wall at each crossing with triangles, or its point on segments.

    Also two points of the well's axis for each.
    """
    path, points = bore.in_space(given), geometry.in_space(fine.points)
    low, high = path.min(axis=0) - 2 * bore.radius, path.max(axis=0) + 2 * bore.radius
    beyond = np.packbits(np.hstack([points < low, points > high]), axis=1)[:, 0]
    near = np.flatnonzero(np.bitwise_and.reduce(beyond[fine.cells], axis=1) == 0)
    corners = points[fine.cells[near]]
    if len(path) == 1 and near.size:  # it stands upright on the nearest cell
        home = corners[geometry.nearest_points(path[[0] * len(near)], corners)[1].argmin()][None]
        across = geometry.normals(home)[0]
        path = path + np.outer([-bore.radius, bore.radius], across)
    meet = _through_planes if given.dimension == 2 else _past_segments
    pieces = np.stack([path[:-1], path[1:]], axis=1)
    found = [meet(bore, some, corners) for some in np.split(pieces, range(2000, len(pieces), 2000))]
    cells, weights, axes, spacings = map(np.concatenate, zip(*found, strict=True))
    if not len(cells):
        return Points(cells, cells, weights, cells), axes
    if np.isnan(spacings).any():
        raise NetworkError(
            f"{bore.who} runs along "
            f"{given.describe_cells(fine.parent[near[cells[np.isnan(spacings)]]])}, but a well "
            "must cross. Move or tilt it, or give that line a Dirichlet condition by a tag."
        )
    places = np.einsum("pk,pkx->px", weights, corners[cells])
    first, second = geometry.pairs_within(places, places, spacings)
    steps = places[first] - places[second]
    is_joined = geometry.norms(steps) <= spacings[first]
    if given.dimension == 2:
        normals = geometry.normals(corners[cells])
        is_joined &= in_plane(normals[first], normals[second], steps, 1e-3 * bore.radius)
    else:
        is_joined &= (
            given.domains[fine.parent[near[cells[first]]]]
            == given.domains[fine.parent[near[cells[second]]]]
        )
    rows = join(len(cells), first[is_joined], second[is_joined])
    shares = 1 / np.bincount(rows)[rows]
    return Points(rows, near[cells], weights, shares), axes[np.unique(rows, return_index=True)[1]]


def in_plane(
    normals: np.ndarray, others: np.ndarray, steps: np.ndarray, slack: np.ndarray | float
) -> np.ndarray:
    """Whether pairs of places, these steps apart, are on one surface that bends little."""
    is_parallel = np.abs(np.einsum("px,px->p", normals, others)) > 0.95
    heights = np.abs(np.einsum("px,px->p", normals, steps))
    return is_parallel & (heights <= 0.2 * geometry.norms(steps) + slack)


def _neighbours(pieces: np.ndarray, corners: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
    """The pairs of a piece of a well and a cell that its wall may touch, in their order."""
    middles, centres = pieces.mean(axis=1), corners.mean(axis=1)
    halves = geometry.measures(pieces) / 2
    reach = geometry.edge_lengths(corners).max(axis=1) + radius
    # Each search finds the pairs in which its own radius is the larger.
    by_cell = geometry.pairs_within(middles, centres, reach + reach.clip(max=halves.max(initial=0)))
    by_piece = geometry.pairs_within(centres, middles, 2 * halves)[::-1]
    piece, cell = np.hstack([by_cell, by_piece])
    is_near = geometry.norms(centres[cell] - middles[piece]) <= halves[piece] + reach[cell]
    is_near &= geometry.from_axis(centres[cell], pieces[piece]) < reach[cell]
    return np.divmod(np.unique((piece * len(corners) + cell)[is_near]), max(len(corners), 1))


def _through_planes(bore: Bore, pieces: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where lines on the wall hit cells: the cell, the weights in it, and the piece of the well.

    Also how far each hit may be from the next of its ring, or NaN where the well lies in the cell.
    """
    piece, cell = _neighbours(pieces, corners, bore.radius)
    finest = np.full(len(pieces), np.inf)
    np.minimum.at(finest, piece, geometry.edge_lengths(corners[cell]).max(axis=1))
    counts = (4 * np.pi * bore.radius / finest[piece]).clip(32, 512).astype(int)
    ends = pieces[piece]
    corners, lengths = corners[cell] - ends[:, :1], geometry.measures(ends)
    axes, normals = (ends[:, 1] - ends[:, 0]) / lengths[:, None], geometry.normals(corners)
    sines, heights = (np.einsum("px,px->p", normals, own) for own in (axes, corners[:, 0]))
    slack = 1e-6 * bore.radius + 8 * geometry.ROUND_OFF * np.abs(pieces).max(initial=0)
    reaches = (
        np.abs(heights - sines * lengths / 2) <= np.abs(sines) * lengths / 2 + bore.radius + slack
    )
    is_along = np.abs(sines) < PARALLEL

    pair, line = ragged_range(counts * (reaches & ~is_along))
    angles, first = 2 * np.pi * (line + 0.37) / counts[pair], geometry.perpendicular(axes)
    starts = (
        np.cos(angles)[:, None] * first[pair]
        + np.sin(angles)[:, None] * np.cross(axes, first)[pair]
    )
    starts *= bore.radius
    ways = (heights[pair] - np.einsum("px,px->p", normals[pair], starts)) / sines[pair]
    within = (ways >= -slack) & (ways <= lengths[pair] + slack)
    pair, hits = pair[within], (starts + ways[:, None] * axes[pair])[within]
    weights = geometry.projected(hits, corners[pair])
    pair, weights = (each[weights.min(axis=1) >= -1e-9] for each in (pair, weights))
    spacings = 1.5 * 2 * np.pi * bore.radius / counts[pair] / np.abs(sines[pair])

    flat = np.flatnonzero(reaches & is_along)
    ways = np.einsum("px,px->p", corners[flat].mean(axis=1), axes[flat]).clip(0, lengths[flat])
    own, gaps = geometry.nearest_points(ways[:, None] * axes[flat], corners[flat])
    lies_in = gaps < bore.radius
    pair, weights = np.r_[pair, flat[lies_in]], np.r_[weights, own[lies_in]]
    return cell[pair], weights, ends[pair], np.r_[spacings, np.full(lies_in.sum(), np.nan)]


def _past_segments(bore: Bore, pieces: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `_through_planes`, for the point of each segment that is nearest to the axis."""
    piece, cell = _neighbours(pieces, corners, bore.radius)
    ends, corners = pieces[piece], corners[cell]
    along, own = ends[:, 1] - ends[:, 0], corners[:, 1] - corners[:, 0]
    inverses = np.linalg.pinv(np.stack([own, -along], axis=1), 1e-9)
    fractions = np.einsum("cx,cxk->ck", ends[:, 0] - corners[:, 0], inverses)
    weights = geometry.nearest_points(ends[:, 0] + fractions[:, 1:].clip(0, 1) * along, corners)[0]
    gaps = geometry.nearest_points(np.einsum("ck,ckx->cx", weights, corners), ends)[1]
    sines = geometry.norms(np.cross(own, along)) / (geometry.norms(own) * geometry.norms(along))
    spacings = np.where(sines < PARALLEL, np.nan, 2 * bore.radius / sines.clip(PARALLEL))
    return tuple(each[gaps <= bore.radius] for each in (cell, weights, ends, spacings))
