"""The ratios that say whether the near field of vessels is in its range.

The correction is that of a lone, straight vessel in steady, uniform tissue. So most checks compare
a ring with the distance over which one of those assumptions fails. That matters only as far as the
tissue inside the ring resists, beside the wall and the tissue beyond it. The lumen is checked too,
since the cells fill it as if it were tissue. Nothing here communicates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..assembly.rings import Rings, circles
from ..network import geometry
from .tissue import Tissue

#: The part of the resistance that may lie in rings which fail a check, and the part of the tissue's
#: storage or turnover that may lie in the lumen.
TOLERATED = 0.1
#: The checks look at so many samples, spread evenly over the exchange.
TARGETS = 400
#: κ is looked up on so many circles within each ring, at so many points, and may vary by so much.
CIRCLES, SPOKES, MOST_CONTRAST = 8, 12, 1.5
#: The length of vessel near a ring, over that of a lone vessel. A fork has up to this.
MOST_CROWDED = 1.5


class Passing(NamedTuple):
    """For a unit of length at each sample.

    Attributes
    ----------
    rates, outflows
        The exchange q, and the fluid that leaves the vessel.
    walls, added
        The wall's conductance, and the resistance that the correction adds to it.
    """

    rates: np.ndarray
    outflows: np.ndarray
    walls: np.ndarray
    added: np.ndarray


class Finding(NamedTuple):
    """A check that has failed, with its ratio in `words`, and the `sample` that has that ratio.

    Cells of the `width` pass it, as a rule with a factor of two to spare. If no cells do, that is
    None, and there is another `remedy`.
    """

    name: str
    words: str
    sample: int
    width: float | None
    remedy: str = ""


class VesselRatios:
    """The checks of one solution.

    Parameters
    ----------
    far
        The resistance that the solution shows between the rings and the tissue's mean.
    frequency
        One over the time in which the exchange changes, or 0 in a steady state.
    """

    def __init__(
        self, rings: Rings, passing: Passing, tissue: Tissue, far: float, frequency: float
    ) -> None:
        self._rings, self._passing, self._tissue = rings, passing, tissue
        self._frequency, passed = frequency, np.cumsum(np.abs(passing.rates) * rings.lengths)
        self._gross = passed[-1]
        self._targets = np.searchsorted(passed, (np.arange(TARGETS) + 0.5) / TARGETS * passed[-1])
        self._at = at = rings.take(self._targets)
        self._own = own = Passing(*(part[self._targets] for part in passing))
        self._ring = np.maximum(at.radii, at.sizes)
        # Where nothing diffuses, an infinite κ turns off the checks that divide by it.
        kappa = tissue.conductivity(at.homes, at.axes)
        self._kappa = np.where(kappa > 0, kappa, np.inf)
        self._speeds = geometry.norms(np.cross(tissue.velocity[at.homes], at.axes))
        self._near = at.logarithm() / (2 * np.pi * self._kappa * at.wall_inside)
        if tissue.kappa_follows_u:  # the correction has then integrated κ from ring to wall
            self._near = own.added
        self._whole = 1 / own.walls + self._near + far
        self._shares = self._near / self._whole

    def findings(self, is_widened: bool, mean: float | None) -> list[Finding]:
        """`mean` is the tissue's, in a steady state."""
        if not is_widened:
            of_cells = [*self._no_correction()]
        else:
            of_cells = [*self._layers()] or [*self._other_kappa()]
        of_cells += [*self._neighbours(), *self._ends(), *self._faces(), *self._depths()]
        of_cells += [*self._outflow(), *self._flat_cells(), *self._spacing(mean)]
        return [*of_cells, *self._no_diffusion(), *self._lumen()]

    def _if_much(
        self,
        name: str,
        ratios: np.ndarray,
        fail: np.ndarray,
        words: str,
        widths: np.ndarray,
        tolerated: float = TOLERATED,
    ) -> Iterator[Finding]:
        """A finding, if the rings that fail hold over the `tolerated` part of the resistance."""
        if (self._shares * fail).mean() > tolerated:
            yield self._finding(name, ratios, fail, words, np.minimum(widths, self._at.sizes / 2))

    def _over(
        self, name: str, ratios: np.ndarray, limit: float, words: str, widths: np.ndarray
    ) -> Iterator[Finding]:
        return self._if_much(name, ratios, ratios > limit, words, widths)

    def _finding(
        self,
        name: str,
        ratios: np.ndarray,
        fail: np.ndarray,
        words: str,
        widths: np.ndarray | None,
        remedy: str = "",
    ) -> Finding:
        """It states the median ratio of the targets that fail."""
        rows = np.flatnonzero(fail)
        row = rows[np.argsort(ratios[rows], kind="stable")[len(rows) // 2]]
        width = None if widths is None else float(widths[row])
        return Finding(name, words.format(ratios[row]), int(self._targets[row]), width, remedy)

    @property
    def _resolving(self) -> np.ndarray:
        """The width of cells that show the wall itself."""
        return np.minimum(self._at.radii, self._at.sizes / 2)

    def _no_correction(self) -> Iterator[Finding]:
        at = self._at
        left_out = self._shares * np.log(self._ring / at.radii) / at.logarithm()
        if left_out.mean() > TOLERATED:
            words = "near_field is False, and the cells are {:.3g} times the vessels' radius"
            ratios, remedy = at.sizes / at.radii, "Or set near_field=True."
            yield self._finding("off", ratios, left_out > 0, words, self._resolving, remedy)

    def _other_kappa(self) -> Iterator[Finding]:
        at, own = self._at, self._own
        wrong = np.abs(own.added - self._near) / self._whole * (self._near > 0)
        if wrong.mean() > TOLERATED:
            ratios = self._near / own.added.clip(min=1e-300)
            words = "the correction takes {:.3g} times the κ that the tissue has at the vessels"
            remedy = "Or give that κ as near_field."
            widths = np.minimum(self._resolving, at.radii / 2)
            yield self._finding("kappa", ratios, wrong > TOLERATED, words, widths, remedy)

    def _layers(self) -> Iterator[Finding]:
        at, tissue = self._at, self._tissue
        if tissue.kappa.strides[0] == tissue.series.strides[0] == 0:  # one value, broadcast
            return
        radii = np.geomspace(at.radii, self._ring, CIRCLES, axis=1)
        cells = _cells_round(at, tissue, radii, SPOKES)
        axes = at.axes.repeat(CIRCLES * SPOKES, axis=0)
        kappa = tissue.conductivity(cells.ravel(), axes).reshape(cells.shape).clip(min=1e-100)
        own = np.where(np.isfinite(self._kappa), self._kappa, 1)[:, None, None]
        contrasts = np.maximum(kappa / own, own / kappa).max(axis=2)
        distances = np.where(contrasts > MOST_CONTRAST, radii, np.inf).min(axis=1)
        words = "κ changes within the rings, by a factor of {:.3g}"
        yield from self._over("layer", contrasts.max(axis=1), MOST_CONTRAST, words, distances / 2)

    def _within(
        self, name: str, distances: np.ndarray, limit: float, what: str, widths: np.ndarray
    ) -> Iterator[Finding]:
        ratios, words = (
            distances / self._ring,
            what + " is only {:.3g} times the rings' radius away",
        )
        return self._if_much(name, ratios, ratios < limit, words, widths)

    def _neighbours(self) -> Iterator[Finding]:
        """A lone vessel has a diameter's length in a ball round a sample, and a fork half more."""
        rings, at, reach = self._rings, self._at, self._ring + self._at.radii
        pieces, row = geometry.pairs_within(rings.centres, at.centres, reach + at.sizes)
        near, index = np.unique(pieces, return_inverse=True)
        ends = _mirrored(rings.take(near), self._tissue)[index] - at.centres[row, None]
        along = np.sort(np.einsum("pex,px->pe", ends, rings.axes[pieces]), axis=1)
        aside = geometry.norms(np.cross(ends[:, 0], rings.axes[pieces]))
        half = np.sqrt((reach[row] ** 2 - aside**2).clip(min=0))[:, None]
        inside = np.diff(along.clip(-half, half))[:, 0]
        ratios = np.bincount(row, inside, TARGETS) / (2 * reach)
        is_other = (inside > 0) & (aside > at.radii[row])
        gaps = _least(row[is_other], (aside - rings.radii[pieces])[is_other])
        widths = np.maximum(np.where(np.isfinite(gaps), gaps, 0), at.radii) / 2
        words = "vessels lie close together, with {:.3g} times a lone vessel's length near a ring"
        # Every tree has such places at its forks, so more of them are tolerated.
        return self._if_much("neighbour", ratios, ratios > MOST_CROWDED, words, widths, 1 / 5)

    def _ends(self) -> Iterator[Finding]:
        tips = self._rings.take(np.flatnonzero(self._rings.tips.any(axis=1)))
        is_free = tips.tips & ~_leaves(tips, self._tissue)
        if is_free.any():
            distances = geometry.kd_tree(tips.ends[is_free]).query(self._at.centres)[0]
            yield from self._within("end", distances, 1 / 4, "a vessel's end", self._resolving)

    def _faces(self) -> Iterator[Finding]:
        at, tissue = self._at, self._tissue
        facets, row, distances, cosines = _near_boundary(at, tissue, self._ring.max())
        holds = tissue.holds[facets] * self._ring[row] > self._kappa[row]
        is_ahead = cosines > 0.9
        # A closed face across the axis, or through it, is a plane of symmetry.
        is_beside = ~is_ahead & (holds | (distances > at.radii[row] / 10))
        beside, ahead = (_least(row[own], distances[own]) for own in (is_beside, is_ahead & holds))
        widths = np.maximum(beside, at.radii) / 2
        yield from self._within("face", beside, 1, "the tissue's boundary", widths)
        what = "a pierced face that holds u"
        yield from self._within("pierced", ahead, 1 / 2, what, self._resolving)
        if (fail := (at.radii > ahead) & self._is_open).mean() > 0.5:
            words = (
                "the lumen conducts to a face that holds u, as the vessels' radius is {:.3g} times "
                "the distance to it"
            )
            remedy = "No mesh cures what the lumen conducts, so move that face further away."
            yield self._finding("leak", at.radii / ahead.clip(1e-300), fail, words, None, remedy)

    @property
    def _is_open(self) -> np.ndarray:
        """Whether tissue as thick as the radius resists over a tenth as much as the wall."""
        return self._own.walls / (2 * np.pi * self._kappa) > TOLERATED

    def _depths(self) -> Iterator[Finding]:
        """Beyond the depth of diffusion, u no longer falls as a logarithm."""
        at, tissue = self._at, self._tissue
        # The lumen of a wide vessel may have been given no uptake and no storage.
        outside = (at.radii + at.sizes) * (at.radii > at.sizes / 2)
        cells = _cells_round(at, tissue, outside[:, None], 4)[:, 0]
        squares = {
            "the depth of uptake, √(κ / r)": np.abs(tissue.uptake[cells]).mean(axis=1),
            "the depth that diffusion reaches while the exchange changes": (
                self._frequency * tissue.storage[cells].mean(axis=1)
            ),
            "the depth of diffusion against the tissue's flow, 2κ / v": (
                self._speeds**2 / (4 * self._kappa)
            ),
        }
        for what, square in squares.items():
            ratios = at.sizes * np.sqrt(square / self._kappa)
            widths = at.sizes / (4 * ratios).clip(min=1)
            words = "the cells are {:.3g} times " + what
            # Cells within a factor of two of the depth spoil only part of what they hold.
            tolerated = TOLERATED if (self._shares * (ratios > 2)).mean() > TOLERATED else 1 / 3
            yield from self._if_much(what, ratios, ratios > 0.5, words, widths, tolerated)

    def _outflow(self) -> Iterator[Finding]:
        words = "the fluid that leaves the vessels has a Péclet number of {:.3g} within the rings"
        return self._over("outflow", self._own.outflows * self._near, 1, words, self._resolving)

    def _flat_cells(self) -> Iterator[Finding]:
        at, bulk = self._at, self._tissue.bulk
        shadows = np.cross(bulk.points[bulk.cells[at.homes]], at.axes[:, None])
        ratios = geometry.edge_lengths(shadows).max(axis=1) / (2 * self._ring)
        words = "the cells are flat, and {:.3g} times as wide as the rings"
        return self._over("flat", ratios, 3, words, self._ring)

    def _spacing(self, mean: float | None) -> Iterator[Finding]:
        """u is flat inside a ring, where in truth it peaks at the wall."""
        at, rings, rates = self._at, self._rings, self._own.rates
        areas = np.pi * (rings.sizes**2 - rings.radii**2).clip(min=0) * rings.wall_inside
        filled = areas @ rings.lengths / self._tissue.volume
        sample, size = int(self._targets[TARGETS // 2]), float(np.median(at.sizes))
        if filled * self._shares.mean() > 2 * TOLERATED:
            words = (
                "the cells are wide against the vessels' spacing, as the rings have "
                f"{filled:.3g} times the tissue's volume"
            )
            yield Finding("spacing", words, sample, size * np.sqrt(TOLERATED / filled) / 2)
        elif mean is not None:
            # The integral of q ln(ρ / r) / 2πκ over a ring is q (ρ² - R²) / 4κ.
            peaks = np.sign(rates) * (self._ring**2 - at.radii**2) / (4 * self._kappa)
            peaks = abs(peaks.mean()) * self._gross / self._tissue.volume
            drop = np.abs(rates * self._whole).mean()
            if (ratio := peaks / max(abs(mean), drop / 10)) > TOLERATED:
                words = (
                    "the cells flatten the profile next to the vessels, where the missing peaks "
                    f"amount to {peaks:.3g} in the tissue's mean of {mean:.3g}"
                )
                yield Finding("spacing", words, sample, size * np.sqrt(TOLERATED / ratio) / 2)

    def _no_diffusion(self) -> Iterator[Finding]:
        """Only fluid can then take solute from the wall, but the cells take all that it passes."""
        at, own = self._at, self._own
        carried = own.outflows.clip(min=0) + 2 * at.radii * self._speeds
        shares = np.isinf(self._kappa) * own.walls / (own.walls + carried)
        if shares.mean() > TOLERATED:
            words = "the tissue's κ is 0, and its flow takes {:.3g} times what the wall can pass"
            remedy = "Give the tissue a positive diffusion, or set exchange=0."
            yield self._finding("still", carried / own.walls, shares > 0, words, None, remedy)

    def _lumen(self) -> Iterator[Finding]:
        at, rings, tissue = self._at, self._rings, self._tissue
        demand = np.abs(tissue.uptake[at.homes]) + self._frequency * tissue.storage[at.homes]
        ratios = at.radii * np.sqrt(demand / self._kappa)
        # Behind a tight wall the lumen shows in u, unless other sources outweigh the vessels.
        is_wide = (ratios > 0.5) & (self._is_open | (self._gross > tissue.turnover / 2))
        volumes = np.pi * rings.radii**2 * rings.wall_inside * rings.lengths
        taken = volumes @ np.abs(tissue.sinks[rings.homes]) / max(self._gross, tissue.turnover)
        stored = volumes @ tissue.storage[rings.homes] / (tissue.capacity or np.inf)
        if is_wide.mean() > 0.5:
            words = "the vessels' radius is {:.3g} times the depth of diffusion"
            fail = is_wide
        elif (share := max(taken, stored * (self._frequency > 0))) > TOLERATED:
            words = "it has {:.3g} of what the tissue consumes, makes or stores"
            ratios, fail = np.full(TARGETS, share), np.ones(TARGETS, dtype=bool)
        else:
            return
        remedy = (
            "Multiply the tissue's storage, reaction or consumption, and source by "
            "firedrake_netdg.network.lumen.tissue_fraction(bulk), on cells of at most "
            f"{np.median(at.radii[fail]) / 2:.2g} there. If the tissue is a Transport, multiply "
            "its storage and source by that fraction, and divide its diffusion by it."
        )
        words = "the lumen acts as if it were tissue, and " + words
        yield self._finding("lumen", ratios, fail, words, None, remedy)


def _least(rows: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For each target, the least of its distances, or infinity."""
    least = np.full(TARGETS, np.inf)
    np.minimum.at(least, rows, distances)
    return least


def _leaves(pieces: Rings, tissue: Tissue) -> np.ndarray:
    """Whether the bulk ends at each end of each piece."""
    onwards = (pieces.ends - pieces.ends[:, ::-1]) * (pieces.sizes / pieces.lengths)[:, None, None]
    beyond = (pieces.ends + onwards / 100).reshape(-1, 3)
    return (tissue.bulk.finder(beyond)[0] < 0).reshape(-1, 2) if len(beyond) else pieces.tips


def _mirrored(pieces: Rings, tissue: Tissue) -> np.ndarray:
    """The pieces' ends. A vessel that ends on the boundary goes on in its mirror image."""
    onwards = (pieces.ends - pieces.ends[:, ::-1]) / pieces.lengths[:, None, None]
    return pieces.ends + _leaves(pieces, tissue)[..., None] * onwards * tissue.bulk.size


def _cells_round(at: Rings, tissue: Tissue, radii: np.ndarray, spokes: int) -> np.ndarray:
    """By sample, circle and spoke. The sample's own cell stands for what is outside the bulk."""
    owners = np.arange(len(radii)).repeat(radii.shape[1])
    counts = np.full(radii.size, spokes)
    rows, points = circles(at.centres[owners], at.axes[owners], radii.ravel(), counts)
    cells = tissue.bulk.finder(points)[0]
    return np.where(cells < 0, at.homes[owners[rows]], cells).reshape(*radii.shape, spokes)


def _near_boundary(at: Rings, tissue: Tissue, reach: float) -> tuple[np.ndarray, ...]:
    """Pairs of a facet and a sample: both, their distance, and the cosine of normal and axis."""
    bulk = tissue.bulk
    corners = bulk.points[bulk.topology.facets[bulk.topology.boundary]]
    middles = corners.mean(axis=1)
    radii = geometry.norms(corners - middles[:, None]).max(axis=1)
    row, facet = geometry.pairs_within(at.centres, middles, radii + reach)
    offsets, normals = at.centres[row] - middles[facet], geometry.normals(corners)[facet]
    heights, cosines = (np.abs(np.einsum("px,px->p", x, normals)) for x in (offsets, at.axes[row]))
    # Only a facet that the sample lies over has its height for a distance.
    is_over = geometry.norms(offsets) ** 2 - heights**2 <= radii[facet] ** 2
    return tuple(x[is_over] for x in (bulk.topology.boundary[facet], row, heights, cosines))
