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
from .topology import join

#: A well whose angle with a plane has a smaller sine than this lies in it.
PARALLEL = 0.02


class Well(Condition):
    """A borehole with one value all along it. It exchanges with all that it passes through.

    With neither `rate` nor `value` it is shut in, and still joins the fractures that it crosses.

    Parameters
    ----------
    path
        The points of its open part, in order. Or one point (x, y), which in space is vertical.
    rate, value
        What enters the model, so that pumping is negative; or u in the well. Each is a number or
        an expression of Constants, such as the time.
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
        home = corners[nearest_points(path[[0] * len(near)], corners)[1].argmin()][None]
        across = geometry.normals(home)[0]
        path = path + np.outer([-bore.radius, bore.radius], across)
    meet = _through_planes if given.dimension == 2 else _past_segments
    found = [meet(bore, ends, corners) for ends in np.stack([path[:-1], path[1:]], axis=1)]
    if not sum(len(cells) for cells, *_ in found):
        nothing = np.zeros(0, dtype=int)
        return Points(nothing, nothing, np.zeros((0, given.dimension + 1)), nothing), path[
            :0, None
        ][:, [0, 0]]
    cells, weights, axes, spacings = map(np.concatenate, zip(*found, strict=True))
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


def in_plane(normals: np.ndarray, others: np.ndarray, steps: np.ndarray, slack: Any) -> np.ndarray:
    """Whether pairs of places, these steps apart, are on one surface that bends little."""
    is_parallel = np.abs(np.einsum("px,px->p", normals, others)) > 0.95
    heights = np.abs(np.einsum("px,px->p", normals, steps))
    return is_parallel & (heights <= 0.2 * geometry.norms(steps) + slack)


def from_axis(points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The distance from the line through two points."""
    along = axes[..., 1, :] - axes[..., 0, :]
    return geometry.norms(np.cross(points - axes[..., 0, :], along)) / geometry.norms(along)


def nearest_points(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric weights of a close point in each cell, and the distance to it."""
    weights = _projected(points, corners).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    spokes = corners - points[:, None]
    return weights, geometry.norms(np.einsum("ck,ckx->cx", weights, spokes))


def _projected(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    rest = np.einsum("cx,cxk->ck", points - corners[:, 0], inverses)
    return np.column_stack([1 - rest.sum(axis=1), rest])


def _through_planes(bore: Bore, ends: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where lines on the wall hit cells, and how far each hit may be from the next of its ring.

    That is NaN for a cell in which the well lies.
    """
    length, sizes = geometry.norms(ends[1] - ends[0]), geometry.edge_lengths(corners).max(axis=1)
    near = np.flatnonzero(from_axis(corners.mean(axis=1), ends) < sizes + bore.radius)
    corners, axis = corners[near] - ends[0], (ends[1] - ends[0]) / length
    count = int(np.clip(4 * np.pi * bore.radius / sizes[near].min(initial=np.inf), 32, 512))
    angles = 2 * np.pi * (np.arange(count)[:, None] + 0.37) / count
    first = geometry.perpendicular(axis[None])
    starts = bore.radius * (np.cos(angles) * first + np.sin(angles) * np.cross(axis, first))
    normals = geometry.normals(corners)
    sines = normals @ axis
    is_along = np.abs(sines) < PARALLEL
    heights = np.einsum("cx,cx->c", normals, corners[:, 0])[:, None] - normals @ starts.T
    ways = heights / np.where(is_along, np.nan, sines)[:, None]
    slack = 1e-6 * bore.radius + 8 * geometry.ROUND_OFF * np.abs(ends).max()
    cells, lines = np.nonzero((ways >= -slack) & (ways <= length + slack))
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    hits = starts[lines] + ways[cells, lines, None] * axis - corners[cells, 0]
    rest = np.einsum("px,pxk->pk", hits, inverses[cells])
    weights = np.column_stack([1 - rest.sum(axis=1), rest])
    cells, weights = (each[weights.min(axis=1) >= -1e-9] for each in (cells, weights))
    spacings = 1.5 * 2 * np.pi * bore.radius / count / np.abs(sines[cells])
    flat = np.flatnonzero(is_along)
    if flat.size:
        nearest = (corners[flat].mean(axis=1) @ axis).clip(0, length)[:, None] * axis
        own, gaps = nearest_points(nearest, corners[flat])
        cells, weights = (
            np.r_[cells, flat[gaps < bore.radius]],
            np.r_[weights, own[gaps < bore.radius]],
        )
        spacings = np.r_[spacings, np.full((gaps < bore.radius).sum(), np.nan)]
    return near[cells], weights, np.broadcast_to(ends, (len(cells), 2, 3)), spacings


def _past_segments(bore: Bore, ends: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `_through_planes`, for the point of each segment that is nearest to the axis."""
    along, own = ends[1] - ends[0], corners[:, 1] - corners[:, 0]
    both = np.stack([own, np.broadcast_to(-along, own.shape)], axis=1)
    fractions = np.einsum("cx,cxk->ck", ends[0] - corners[:, 0], np.linalg.pinv(both, 1e-9))
    weights = nearest_points(ends[0] + fractions[:, 1:].clip(0, 1) * along, corners)[0]
    places = np.einsum("ck,ckx->cx", weights, corners)
    gaps = nearest_points(places, np.broadcast_to(ends, corners.shape))[1]
    sines = geometry.norms(np.cross(own, along)) / (geometry.norms(own) * geometry.norms(along))
    cells = np.flatnonzero(gaps <= bore.radius)
    spacings = np.where(
        sines[cells] < PARALLEL, np.nan, 2 * bore.radius / sines[cells].clip(PARALLEL)
    )
    return cells, weights[cells], np.broadcast_to(ends, (len(cells), 2, 3)), spacings
