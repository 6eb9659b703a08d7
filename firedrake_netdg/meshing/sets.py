"""Draw random discs from the statistics of their orientations and sizes.

Poles follow Fisher's distribution, and radii come from the inverse of their survival function. With
a count, the centres are uniform in the box. With an intensity P32, they are a Poisson process in
all of space. To sample it, the radii are split into classes that are each half as likely as the one
before, and each class is drawn only as far out as its discs can reach the box. Discs are then taken
in turn until their area in the box gives that intensity.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, listing, prefixing_errors, printable, warn
from ..network import geometry
from ..network.labels import label_array
from .ellipses import ellipse_polygons
from .intersections import require_few_intersections
from .polygons import Polygons
from .shapes import checked_box

#: More than this many would not fit into memory once they are meshed.
MOST_FRACTURES = 5_000_000
#: A disc this many times the box's size would drown the box in rounding.
WIDEST = 1000
#: At most so many discs are drawn only to be passed over.
MOST_SKIPPED = 30_000
#: At most so many discs are drawn round the box to find those that reach it.
MOST_DRAWN = 4 * MOST_FRACTURES


@dataclass(frozen=True, eq=False)
class FractureSet:
    """A family of discs, for `Network.from_sets` and `Bulk.from_sets`. y is north, and z is up.

    Parameters
    ----------
    dip, dip_direction
        Of the mean plane, in degrees: below the horizontal, and clockwise from north.
    kappa
        Fisher's concentration of the poles. 0 is uniform, and infinity is parallel.
    radius
        A number, or a frozen distribution or random variable of ``scipy.stats``.
    p32
        The area within the box for each of its volume, with each fracture counted once. Discs
        whose centres lie outside count too, so the intensity is the same up to the sides.
    count
        In place of `p32`: so many discs, with their centres in the box.
    data
        By name, such as "aperture": a number, a frozen distribution, or a function of the radii.
    name
        For the cell data "set". By default it is the set's number.

    Examples
    --------
    >>> FractureSet(90, 90, kappa=20, radius=5, p32=0.1).normal.round(12)
    array([1., 0., 0.])
    """

    dip: float
    dip_direction: float
    kappa: float
    radius: Any
    _: KW_ONLY
    p32: float | None = None
    count: int | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    name: Hashable = None

    def __post_init__(self) -> None:
        def within(value: object, low: float, high: float) -> bool:
            return isinstance(value, Real) and low <= float(value) <= high

        self._require(within(self.dip, 0, 90), f"a dip from 0 to 90 degrees, not {self.dip!r}")
        direction = self.dip_direction
        self._require(
            within(direction, -360, 360), f"a dip_direction in degrees, not {direction!r}"
        )
        self._require(within(self.kappa, 0, np.inf), f"a kappa of 0 or more, not {self.kappa!r}")
        self._require((self.p32 is None) != (self.count is None), "either p32 or count")
        if self.count is None:
            self._require(within(self.p32, 1e-100, 1e100), f"a positive p32, not {self.p32!r}")
        else:
            is_count = isinstance(self.count, Integral) and within(self.count, 0, MOST_FRACTURES)
            self._require(is_count, f"a count from 0 to {MOST_FRACTURES:,}, not {self.count!r}")
        self._require(
            self.radius.support()[0] >= 0
            if _is_frozen(self.radius)
            else within(self.radius, 1e-100, 1e100),
            "a positive radius, or a frozen distribution of them such as "
            "scipy.stats.lognorm(0.5, scale=10), or truncnorm in place of norm",
        )
        self._require(isinstance(self.data, Mapping), "its data as a dict by name")
        for name, law in self.data.items():
            self._require(name not in ("set", "radius", "fracture"), f"another name than {name!r}")
            is_law = isinstance(law, Real) or _is_frozen(law) or callable(law)
            self._require(
                is_law and (_is_frozen(law) or not (hasattr(law, "rvs") or hasattr(law, "iccdf"))),
                f"a number, a frozen distribution or a function of the radius for {name!r}",
            )

    def _require(self, holds: bool, what: str) -> None:
        if not holds:
            name = "A set" if self.name is None else f"The set {printable(self.name)}"
            raise NetworkError(f"{name} of fractures needs {what}.")

    @property
    def normal(self) -> np.ndarray:
        """The mean plane's, pointing upwards."""
        dip, direction = np.radians([self.dip, self.dip_direction])
        return np.array(
            [np.sin(dip) * np.sin(direction), np.sin(dip) * np.cos(direction), np.cos(dip)]
        )


def _is_frozen(law: object) -> bool:
    """Tell whether this is a distribution of scipy.stats with all its parameters given."""
    is_histogram = type(law).__name__ == "rv_histogram"
    is_variable = hasattr(law, "iccdf") and not isinstance(law, type)
    return is_variable or (hasattr(law, "isf") and (hasattr(law, "dist") or is_histogram))


class _Sampler:
    """The discs of one set, in a box about the origin."""

    def __init__(self, family: FractureSet, box: np.ndarray, corners: int | None, seed: list[int]):
        self._set, self._box, self._corners, self._seed = family, box, corners, seed
        self._wanted = (family.p32 or 0) * np.ptp(box, axis=0).prod()
        #: The area of the discs in the box, over that which p32 asks for.
        self.share_reached = 1.0
        self._random = np.random.default_rng(seed)
        self._size = float(geometry.norms(box[1] - box[0]))

    def _radii(self, larger: np.ndarray) -> np.ndarray:
        """Return the radii that are exceeded with the probabilities `larger`."""
        radius = self._set.radius
        if not _is_frozen(radius):
            return np.full(larger.shape, float(radius))
        return radius.isf(larger) if hasattr(radius, "isf") else radius.iccdf(larger)

    def _normals(self, count: int) -> np.ndarray:
        from scipy import stats

        mean, kappa = self._set.normal, self._set.kappa
        if kappa > 1e15 or not count:
            return np.tile(mean, (count, 1))
        law = stats.vonmises_fisher(mean, kappa) if kappa > 1e-8 else stats.uniform_direction(3)
        return law.rvs(count, random_state=self._random).reshape(-1, 3)

    def _polygons(self, centres: np.ndarray, radii: np.ndarray, normals: np.ndarray) -> np.ndarray:
        turns = self._random.normal(size=normals.shape)
        return np.array(ellipse_polygons(centres, radii, normals, turns, self._corners))

    def _in_box(self, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return areas and perimeters within the box. A speck too thin to mesh has the area 0."""
        clipped = Polygons.of(list(polygons)).clipped(self._box, 0)
        is_meshable = clipped.areas > 1e-6 * self._size * clipped.perimeters
        return clipped.areas * is_meshable, clipped.perimeters

    def discs(self) -> tuple[np.ndarray, np.ndarray]:
        """Draw the discs, and return their corners and their radii."""
        self._random = np.random.default_rng(self._seed)  # whatever the forecast has drawn
        if (count := self._set.count) is None:
            return self._up_to_the_intensity()
        if not count:
            return np.empty((0, 3, 3)), np.empty(0)
        radii = self._radii(1 - self._random.random(count))
        centres = self._random.uniform(self._box[0], self._box[1], (count, 3))
        return self._polygons(centres, radii, self._normals(count)), radii

    def forecast(self) -> tuple[float, float, np.ndarray]:
        """The discs' expected area and perimeter in the box, and some of their normals."""
        is_by_p32 = self._set.count is None and bool(
            self._size_classes
        )  # which may refuse the radii
        bounds = np.geomspace(1, 1e-6, 201)
        radii = self._radii(np.sqrt(bounds[1:] * bounds[:-1])).clip(1e-100, WIDEST * self._size)
        centres = self._random.uniform(self._box[0], self._box[1], (200, 3))
        normals = self._normals(200)
        areas, perimeters = self._in_box(self._polygons(centres, radii, normals))
        area, perimeter = -np.diff(bounds) @ areas, -np.diff(bounds) @ perimeters
        if is_by_p32 and not area:
            raise _too_thin("leaves only slivers of them")
        count = self._wanted / area if is_by_p32 else self._set.count or 0
        return count * area, count * perimeter, normals

    @cached_property
    def _size_classes(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each class's share of all radii and its largest radius; and the mean area of a disc."""
        points, weights = np.polynomial.legendre.leggauss(16)
        # SciPy cannot follow the tails of many laws beyond a share of about 1e-12.
        for classes in (149, 40):
            shares = 0.5 ** np.arange(1, classes + 1)  # of each class, and of all those above it
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                try:
                    radii = self._radii(np.outer(shares, 1.5 + points / 2))
                    areas, largest = np.pi * shares * (radii**2 @ weights) / 2, self._radii(shares)
                except (ArithmeticError, RuntimeError, ValueError):
                    continue
            usable = largest < WIDEST * self._size
            area = areas[usable].sum()
            if area > 0.99 * np.nansum(areas) and (classes > 40 or areas[-1] < 1e-3 * area):
                break
        else:
            raise NetworkError(
                f"Much of the set's area lies in discs over {WIDEST:,} times as large as the box, "
                "or too far in the tail of their distribution. Check the radii's unit, or end "
                "their distribution, as scipy's truncpareto does."
            )
        if (count := self._wanted / area) > MOST_FRACTURES:
            raise NetworkError(
                f"p32 = {self._set.p32:g} would take about {count:.1e} fractures, and the limit is "
                f"{MOST_FRACTURES:,}. Check the units, or leave out the smallest radii."
            )
        return shares[usable], largest[usable], area

    def _up_to_the_intensity(self) -> tuple[np.ndarray, np.ndarray]:
        """Take consecutive discs of a Poisson process until their area in the box gives p32.

        The run starts well into the process. A disc at either end is kept with a probability equal
        to the part of its area within the run. Otherwise large discs would be too rare over many
        seeds.
        """
        assert self._set.p32
        (shares, largest, area), wanted = self._size_classes, self._wanted
        count = wanted / area
        density = max(self._set.p32, 10 * self._size**-1 * (count < 10)) / area
        greatest = min(self._size**2, np.pi * largest.max() ** 2)
        start = self._random.uniform(0.5, 1) * min(4 * greatest, MOST_SKIPPED * wanted / count)
        batches: list[tuple[np.ndarray, ...]] = []
        drawn = 0.0
        while drawn < start + wanted:
            more = max((start + wanted - drawn) / wanted, 0.1) if count >= 10 else 1
            new = self._poisson_batch(more * density, shares, largest)
            batches, drawn = batches + new, drawn + sum(batch[2].sum() for batch in new)
        polygons, radii, areas = map(np.concatenate, zip(*batches, strict=True))
        marks = np.cumsum(areas) - areas * self._random.random(len(areas))
        kept = (marks > start) & (marks < start + wanted)
        self.share_reached = areas[kept].sum() / wanted
        return polygons[kept], radii[kept]

    def _poisson_batch(
        self, density: float, shares: np.ndarray, largest: np.ndarray
    ) -> list[tuple[np.ndarray, ...]]:
        """Draw discs at this number per volume, and keep those that reach the box.

        The list holds one tuple of their corners, radii and areas in the box, in a random order. It
        is empty if no disc was drawn.
        """
        random, half = self._random, self._size / 2
        reach = 1.02 * largest[:, None]  # a polygon of a disc's area is a little wider
        # Centres lie in the box with a margin, or for large discs in a slab along their plane.
        round_box, along_plane = self._box[1] + reach, half + reach * [1, 1, 0]
        is_large = along_plane.prod(axis=1) < round_box.prod(axis=1)
        halves = np.where(is_large[:, None], along_plane, round_box)
        expected = density * shares * 8 * halves.prod(axis=1)
        if expected.sum() > MOST_DRAWN:
            raise _too_thin(f"takes {expected.sum():.1e} of them, over the limit of {MOST_DRAWN:,}")
        counts = random.poisson(expected)
        kind = random.permutation(np.repeat(np.arange(len(shares)), counts))
        if not len(kind):
            return []
        radii = self._radii(shares[kind] * (1 + random.random(len(kind))))
        normals = self._normals(len(kind))
        centres = random.uniform(-1, 1, normals.shape) * halves[kind]
        first = geometry.perpendicular(normals)
        frames = np.stack([first, np.cross(normals, first), normals], axis=1)
        centres = np.where(is_large[kind, None], np.einsum("pi,pij->pj", centres, frames), centres)
        polygons = self._polygons(centres, radii, normals)
        areas, _ = self._in_box(polygons)
        return [(polygons[areas > 0], radii[areas > 0], areas[areas > 0])]

    def data(self, name: str, radii: np.ndarray) -> np.ndarray:
        """Return the values of one kind of data, for discs of these radii.

        Each name has its own random numbers, so that adding one changes nothing else.
        """
        law = self._set.data[name]
        if _is_frozen(law):
            random = np.random.default_rng([*self._seed, 1 + crc32(str(name).encode())])
            if hasattr(law, "iccdf"):  # one of SciPy's newer random variables
                law = law.sample(len(radii), rng=random)
            else:
                law = law.rvs(len(radii), random_state=random)
        values = np.asarray(law(radii.copy()) if callable(law) else law, dtype=float)
        if values.shape not in ((), radii.shape) or not np.isfinite(values).all():
            raise NetworkError(f"The data {name!r} must give one finite number for each radius.")
        return np.broadcast_to(values, radii.shape)


def _too_thin(effect: str) -> NetworkError:
    return NetworkError(
        f"The box is so thin or so wide beside the discs that filling it {effect}. Check the units "
        "of the box and the radii. For a thin layer, use traces in a plane."
    )


def _require_sparse(forecasts: list[tuple[float, float, np.ndarray]], volume: float) -> None:
    """Refuse sets that would have too many intersections to mesh.

    Their number is estimated by the formulas of stereology for pairs and for triples of discs that
    lie at random.
    """
    areas, perimeters, normals = map(np.array, zip(*forecasts, strict=True))
    if not areas.sum():
        return
    random = np.random.default_rng(0)
    chosen = random.choice(len(areas), (3, 500), p=areas / areas.sum())
    a, b, c = normals[chosen, random.integers(normals.shape[1], size=chosen.shape)]
    p32, lines = areas.sum() / volume, np.cross(a, b)
    pairs = p32 * perimeters.sum() * geometry.norms(lines).mean() / np.pi
    triples = volume * p32**3 * np.abs((lines * c).sum(axis=1)).mean() / 6
    require_few_intersections(pairs + triples)


def draw(
    sets: FractureSet | Iterable[FractureSet],
    box: ArrayLike,
    seed: int,
    corners: int | None,
    to_mesh: bool = True,
) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """Draw the discs of all sets, and return their polygons and their data.

    With `to_mesh`, sets that are too dense to mesh are refused.
    """
    families = list(sets) if isinstance(sets, Iterable) else [sets]
    if not families or not all(isinstance(family, FractureSet) for family in families):
        raise NetworkError("Give a list of one or more FractureSets.")
    if not isinstance(seed, Integral) or seed < 0:
        raise NetworkError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
    if box is None:
        raise NetworkError("Sets of fractures need a box, as (lowest corner, highest corner).")
    limits = checked_box(box, np.zeros((1, 3)))
    names = [k if family.name is None else family.name for k, family in enumerate(families)]
    fields = list(dict.fromkeys(field for family in families for field in family.data))
    samplers = [
        _Sampler(family, limits - limits.mean(axis=0), corners, [int(seed), number])
        for number, family in enumerate(families)
    ]
    forecasts, polygons, columns = [], [], []
    for sampler, name in zip(samplers, names, strict=True):
        with prefixing_errors(f"In the set {printable(name)}"):
            forecasts.append(sampler.forecast())
    if to_mesh:
        _require_sparse(forecasts, np.ptp(limits, axis=0).prod())
    for sampler, family, name in zip(samplers, families, names, strict=True):
        with prefixing_errors(f"In the set {printable(name)}"):
            if missing := [field for field in fields if field not in family.data]:
                raise NetworkError(f"It lacks the data {listing(missing)}, which another set has.")
            shapes, radii = sampler.discs()
            columns.append([radii, *(sampler.data(field, radii) for field in fields)])
        polygons += list(shapes + limits.mean(axis=0))
    if not polygons:
        raise NetworkError("At that p32, the box holds no fracture of this size. Enlarge it.")
    for sampler, name in zip(samplers, names, strict=True):
        if abs((share := sampler.share_reached) - 1) > 0.5:
            warn(
                f"With this seed, the set {printable(name)} has {share:.2g} times its p32, as the "
                "box holds so few of its discs. The mean over many seeds is right."
            )
    labels = label_array(names)
    labels = labels.astype(str) if labels.dtype == object else labels
    data = dict(
        zip(["radius", *fields], map(np.concatenate, zip(*columns, strict=True)), strict=True)
    )
    return polygons, data | {"set": np.repeat(labels, [len(column[0]) for column in columns])}
