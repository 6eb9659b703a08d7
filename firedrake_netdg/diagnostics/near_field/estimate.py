"""The potential that the rings miss at vessels' walls, worked out from the solved exchange.

A length of vessel passes q, driven by a difference D. If the true u at its wall is δ above what
the rings give, the exchange is too large by the fraction δ / D. docs/tissue.md lists the causes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, i0e, k0e

from ...assembly.rings import Rings, circles
from ...network import geometry
from .lumen import in_the_lumen
from .piercing import Piercing
from .surroundings import look_around
from .tissue import Passing, Tissue

#: The error is a mean over at most this many samples, and about this many pairs of samples.
MOST_TARGETS, MOST_PAIRS = 400, 50_000
#: Two spherical shells of this diameter give a line the potential of two rings of radius 1.
SHELL = np.exp(1.5) / 2


class Estimate(NamedTuple):
    """Errors.

    Attributes
    ----------
    size, net
        The relative error of each vessel's exchange: the mean of its size, and its mean.
    causes
        For each cause, that size, and the sample at which it adds most.
    bias
        By how much the tissue's mean is too high in a steady state.
    """

    size: float
    net: float
    causes: dict[str, tuple[float, int]]
    bias: float


class NearField:
    """The estimate for one solution, on all samples. It does not communicate.

    Parameters
    ----------
    far
        The resistance that the solution shows between the rings and the tissue's mean.
    paces
        One over the time in which the exchange changes, and over that in which the tissue fills.
    """

    def __init__(
        self,
        rings: Rings,
        passing: Passing,
        tissue: Tissue,
        is_widened: bool,
        far: float,
        paces: tuple[float, float],
    ) -> None:
        pace, filling = paces
        self.lumen = in_the_lumen(rings, passing, tissue, far, filling)
        self.rings, self._rates, self._tissue = rings, passing.rates, tissue
        self.is_widened, self._lengths = is_widened, rings.lengths
        self._search_radii = SHELL * rings.radii * np.exp(rings.logarithm()) + rings.sizes / 3
        self._targets, self._weights = self._choose_targets()
        self._at = at = rings.take(self._targets)
        self._passing = own = Passing(*(part[self._targets] for part in passing))
        self._kappa = tissue.conductivity(at.homes, at.axes)
        #: The resistance of a unit of ln r, or 0 where nothing diffuses.
        self._unit = 1 / (2 * np.pi * np.where(self._kappa > 0, self._kappa, np.inf))
        speeds = geometry.norms(np.cross(tissue.velocity[at.homes], at.axes))
        self._swept = 2 * at.radii * speeds
        self._uptake, storage = _beside(at, tissue)
        #: Each cause's part in 1 / L², where L is the depth to which a vessel is felt.
        self._screens = {
            "uptake": 2 * np.pi * self._unit * self._uptake,
            "time": 2 * np.pi * self._unit * storage * pace,
            "flow": (np.pi * self._unit * speeds) ** 2,
        }
        self._screen = sum(self._screens.values()) + (0.01 / tissue.bulk.size) ** 2
        most = np.minimum(np.log1p(tissue.bulk.size / at.sizes), self._screened(self._ring(1)))
        rest = self._lengths.sum() * tissue.resistance(self._kappa.mean(), filling)
        if tissue.holds.any():  # between closed faces, much of the drop lies beyond the mean
            far = far + (1 - at.opening) * min(rest, far)
        self._beyond = beyond = np.minimum(far, most * self._unit / at.opening)
        self._piercing = Piercing(at, self._kappa, tissue)
        self._around = look_around(at, self._kappa, tissue, is_widened)
        trapped = self._around.trapped[:, -1] * self._unit
        self._driving = 1 / own.walls + own.near + beyond + trapped
        self._power = self._weights * own.rates**2 @ self._driving  # ∫ q D
        #: The part of an error in D that shows in the exchange. It is 0 if consumption fixes that.
        self._yield = self._power / (self._power + self._weights @ own.rates**2 * rest)
        self._gained: float | None = None
        self._missed = self._missed_by_cause(1)

    def _choose_targets(self) -> tuple[np.ndarray, np.ndarray]:
        """Samples spread evenly over the exchange, and the length that each stands for."""
        rings, gross = self.rings, np.abs(self._rates) * self._lengths
        passed = np.cumsum(gross)

        def spread(count: int) -> np.ndarray:
            return np.searchsorted(passed, (np.arange(count) + 0.5) / count * passed[-1])

        some = spread(16)
        near = geometry.kd_tree(rings.centres).query_ball_point(
            rings.centres[some], self._search_radii[some], return_length=True
        )
        count = int(np.clip(MOST_PAIRS / near.mean(), MOST_TARGETS / 8, MOST_TARGETS))
        if len(gross) <= count:
            targets = np.flatnonzero(gross > 1e-12 * passed[-1])
            return targets, self._lengths[targets]
        targets, times = np.unique(spread(count), return_counts=True)
        return targets, times * passed[-1] / count / np.abs(self._rates[targets])

    def _ring(self, refined: float) -> np.ndarray:
        """The radius beyond which the elements take over, in cells `refined` times as wide."""
        return self._at.radii * np.exp(self._at.logarithm(refined) * self.is_widened)

    def _screened(self, radii: np.ndarray) -> np.ndarray:
        """The potential of a ring on itself, I₀ K₀ (r / L)."""
        depths = radii * np.sqrt(self._screen)
        return i0e(depths) * k0e(depths)

    def _felt(self, ring: np.ndarray) -> np.ndarray:
        """The part of the logarithm between wall and ring that the screening leaves."""
        radii = self._at.radii
        fall, logarithm = self._screened(radii) - self._screened(ring), np.log(ring / radii)
        thin = np.divide(fall, logarithm, out=np.ones(len(ring)), where=logarithm > 1e-9)
        # At a wide vessel the cells miss only the kink in u, as they would at a flat wall.
        wide = 1 / (1 + 2 * radii * logarithm * np.sqrt(self._screen))
        return thin + (wide - thin) * (radii / ring) ** 2

    def _missed_by_cause(self, refined: float) -> dict[str, np.ndarray]:
        """δ / q at each target."""
        at, ring, missed = self._at, self._ring(refined), {}
        logarithm, unit = np.log(ring / at.radii), self._unit / at.wall_inside
        felt = self._felt(ring)
        for cause, screen in self._screens.items():
            missed[cause] = screen / self._screen * (felt - 1) * logarithm * unit
        unit = unit * felt  # what is screened off cannot be felt in any other way
        missed["neighbours"] = self._of_neighbours(ring) * unit
        missed["mean"] = self._of_uptake_between(ring) * unit
        around, last = self._around, self._around.last_within(logarithm)
        widths = np.diff(np.minimum(around.bounds, logarithm[:, None]), axis=1)
        missed["boundary"] = ((around.of_faces * widths).sum(axis=1) - around.unheld[last]) * unit
        added = at.logarithm(refined) / at.logarithm() * self._passing.near
        added *= around.kappa[:, -1] / around.kappa[last]
        layers = (around.of_layers * widths).sum(axis=1) * unit - around.trapped[last] * self._unit
        missed["kappa"] = layers + logarithm * self._unit / at.wall_inside - added
        missed["cells"] = self._of_cells(refined) * self._unit / at.wall_inside
        left = logarithm * unit + missed["neighbours"] + missed["boundary"]
        missed["pierced"] = self._of_faces_ahead(refined, left.clip(min=0))
        carried = self._of_outflow(added)
        missed["outflow"], missed["still"] = carried * (unit > 0), carried * (unit == 0)
        return missed

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        """For each target and each piece near it: both, and the piece's distance and extent."""
        rings = self.rings
        source, target = geometry.pairs_within(
            rings.centres, self._at.centres, self._search_radii[self._targets]
        )
        # A vessel that ends on the boundary goes on in its mirror image.
        ends, (row, end) = rings.ends.copy(), np.nonzero(rings.tips)
        onwards = (ends[row, end] - ends[row, 1 - end]) * (rings.sizes / self._lengths)[row, None]
        leaves = self._tissue.bulk.finder(ends[row, end] + 0.01 * onwards)[0] < 0
        ends[row, end] += 100 * leaves[:, None] * onwards
        offsets, axes = ends[source] - self._at.centres[target, None], rings.axes[source]
        distances = geometry.norms(np.cross(rings.centres[source] - self._at.centres[target], axes))
        extents = np.sort(np.einsum("pex,px->pe", offsets, axes), axis=1)
        return target, source, np.maximum(distances, 1e-4 * self._at.radii[target]), extents

    def _of_neighbours(self, ring: np.ndarray) -> np.ndarray:
        """The potential of all vessels near a target, less that of a straight and endless one."""
        at, (target, source, distances, extents) = self._at, self._pairs
        smoothed = _cusp(distances, extents, SHELL * ring[target])
        smoothed -= _cusp(distances, extents, SHELL * at.radii[target])
        found = np.bincount(target, smoothed * self._rates[source], len(ring))
        return found / self._passing.rates - np.log(ring / at.radii)

    def _of_faces_ahead(self, refined: float, near: np.ndarray) -> np.ndarray:
        """`near` is the resistance up to the ring that the other causes leave."""
        gain = self._piercing.gain(refined, *self._in_series(near))
        if self._gained is None:  # on the present cells, which come first
            self._gained = np.average(gain, weights=self._weights * self._passing.rates**2)
        return -self._driving * gain / (1 + self._gained)

    def _in_series(self, near: np.ndarray) -> list[np.ndarray]:
        """The resistances of the wall, up to the ring and beyond it, in units of 1 / 2πκ."""
        wall = 1 / self._passing.walls
        unit = np.where(self._unit > 0, self._unit, wall) / self._at.wall_inside
        return [part / unit for part in (wall, near, self._beyond)]

    def _of_uptake_between(self, ring: np.ndarray) -> np.ndarray:
        """Rings flatten the peaks of u, and so take the volume under them out of its mean."""
        tissue, at, rates = self._tissue, self._at, self._passing.rates
        uptake = self._rates @ self._lengths / tissue.volume / rates
        if tissue.holds.any():  # what leaves by the boundary counts half
            uptake /= 2
        own = self._screen * self._screened(ring) / (2 * np.pi)  # the screening has this part
        areas = np.pi * SHELL**2 / 6 * (ring**2 - at.radii**2)
        return -areas * (uptake - uptake.clip(0, own))

    def _of_cells(self, refined: float) -> np.ndarray:
        """What cells that are wider than a ring miss of it, beyond what the correction adds."""
        at = self._at
        ring = np.maximum(at.radii, refined * at.sizes * self.is_widened)
        blurs = 1.4 * refined * at.blurs / ring
        return np.log1p(blurs * self._elongations) - np.log1p(blurs) * self.is_widened

    @cached_property
    def _elongations(self) -> np.ndarray:
        """The width of each target's cell across the vessel, over h. A cubic brick has 1."""
        at, bulk = self._at, self._tissue.bulk
        corners = bulk.points[bulk.cells[at.homes]]
        offsets = np.cross(corners - corners.mean(axis=1, keepdims=True), at.axes[:, None])
        return np.linalg.svd(offsets, compute_uv=False).sum(axis=1) / 1.75 / at.sizes

    def _of_outflow(self, added: np.ndarray) -> np.ndarray:
        """Fluid that leaves a vessel carries solute to the ring, as nothing else does if κ = 0."""
        outflows, walls = self._passing.outflows.clip(min=0), self._passing.walls
        still = 1 / np.maximum(outflows + self._swept, 1e-3 * walls)
        near = np.where(self._kappa > 0, added * exprel(-outflows * added), still)
        ours, true = outflows + walls / (1 + walls * added), (outflows + walls) / (1 + walls * near)
        return (ours / true - 1) * (1 / walls + added)

    def estimate(self, refined: float = 1.0) -> Estimate:
        """For these cells, or roughly for cells `refined` times as wide."""
        missed = self._missed if refined == 1 else self._missed_by_cause(refined)
        weights, edges = self._weights * self._passing.rates**2, self._at.edges
        true = np.maximum(self._driving + sum(self._missed.values()), 0.01 * self._driving)
        total = np.sum(list(missed.values()), axis=0)
        whole = weights @ np.maximum(true - total, 0.01 * true) if refined < 1 else self._power

        def judged(part: np.ndarray) -> tuple[float, int]:
            by_edge = np.abs(np.bincount(edges, weights * part))
            worst = np.argmax(np.abs(weights * part) * (edges == by_edge.argmax()))
            return by_edge.sum() / whole, self._targets[worst]

        causes = {cause: judged(part) for cause, part in missed.items()}
        net = weights @ total / whole
        return Estimate(judged(total)[0], net, causes, self._bias(net, refined))

    def with_lumen(self, leading: float) -> Estimate:
        """For these cells, and with the lumen's error.

        If that is `leading` or more, errors are those of the exchange itself, not for a given D.
        """
        error, lumen = self.estimate(), self.lumen
        scale, excess = 1.0, self._yield * lumen.excess
        if abs(lumen.excess) >= leading:
            scale, excess = self._yield, lumen.excess
        leaks = self._piercing.leak(*self._in_series(self._passing.near)) * (self._unit > 0)
        leak = np.average(leaks, weights=self._weights * self._passing.rates**2)
        net = (1 + scale * error.net) * (1 + excess) * (1 + leak) - 1
        size = abs(net) + scale * (error.size - abs(error.net))
        causes = {cause: (scale * part, at) for cause, (part, at) in error.causes.items()}
        causes |= {
            "lumen": (abs(excess), lumen.worst),
            "leak": (leak, self._targets[leaks.argmax()]),
        }
        return Estimate(size, net, causes, error.bias)

    def _bias(self, error: float, refined: float) -> float:
        """From the `error` in D, or if that is more, from the volume under the flattened peaks."""
        tissue, at, drop = self._tissue, self._at, self.drop()
        if not drop:
            return 0.0
        uptake = np.abs(tissue.uptake).mean()
        shift = error * drop / (1 + uptake * tissue.volume * drop / (self._rates @ self._lengths))
        ring = np.maximum(at.radii, refined * at.sizes * self.is_widened)
        peaks = np.pi / 2 * self._unit * (ring**2 - at.radii**2) * self._felt(ring)
        if uptake:  # what a peak would take up is taken up elsewhere, by a higher u
            peaks *= (1 - self._uptake / uptake).clip(min=0)
        lost = self._weights * self._passing.rates @ peaks / tissue.volume
        return max(0.0 if tissue.holds.any() else shift, -lost, key=abs)

    def drop(self) -> float:
        """The mean of D, or 0 if the vessels take back much of what they give."""
        net = self._rates @ self._lengths
        return self._power / net if 2 * abs(net) > np.abs(self._rates) @ self._lengths else 0.0


def _beside(at: Rings, tissue: Tissue) -> tuple[np.ndarray, np.ndarray]:
    """Uptake and storage at the axes, or outside wide vessels, whose lumen may have none."""
    cells, wide = at.homes[:, None].repeat(4, axis=1), at.radii > at.sizes / 2
    if wide.any():
        radii = (at.radii + at.sizes)[wide]
        points = circles(at.centres[wide], at.axes[wide], radii, np.full(len(radii), 4))[1]
        found = tissue.bulk.finder(points)[0].reshape(-1, 4)
        cells[wide] = np.where(found < 0, cells[wide], found)
    return np.abs(tissue.uptake[cells]).mean(axis=1), tissue.storage[cells].mean(axis=1)


def _cusp(distances: np.ndarray, extents: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """∫ (1 - s / reach)² / 2s along a piece, up to s = reach: a point's 1 / 2s, less a shell's."""
    d = (distances / reach)[:, None]
    limit = np.sqrt((1 - d**2).clip(min=0))
    z = (extents / reach[:, None]).clip(-limit, limit)
    primitive = np.arcsinh(z / d) * (1 + d**2 / 2) + z * (np.hypot(z, d) / 2 - 2)
    return (primitive[:, 1] - primitive[:, 0]) / 2
