"""Where fractures meet, and what the filling of one does to another. See docs/rock.md."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ellipkm1

from . import geometry
from .network import Network
from .refinement import Refinement
from .topology import ragged_range

#: Grains that fit into a fracture leave at most this part of the permeability of open plates.
FILLED = 1 / 80
#: A branch that nothing hinders at a junction with a barrier is tied by this times its own cell.
UNHINDERED = 1e3


@dataclass(frozen=True)
class Filling:
    """The aperture and the permeability, a scalar or a tensor, of each cell."""

    apertures: np.ndarray
    permeabilities: np.ndarray

    def along(self, cells: np.ndarray, directions: np.ndarray) -> np.ndarray:
        k = self.permeabilities[cells]
        if k.ndim == 1:
            return k
        directions = directions[:, : k.shape[1]]
        return np.einsum("cx,cxy,cy->c", directions, k, directions)


class Crossings:
    """The branches at each junction and at each step in the aperture, and all their ordered pairs.

    Attributes
    ----------
    ties
        The conductance from each side of each cell to its facet, or infinity where none resists.
    """

    def __init__(self, network: Refinement, filling: Filling) -> None:
        topology, self._shape = network.topology, network.cells.shape
        steps = (
            filling.apertures[topology.facet_cell[topology.cell_facets]]
            / filling.apertures[:, None]
        )
        is_chosen = topology.valence > 2
        is_chosen[topology.cell_facets[np.maximum(steps, 1 / steps) > 2]] = True
        cells, sides = np.nonzero(is_chosen[topology.cell_facets])
        order = np.argsort(topology.cell_facets[cells, sides], kind="stable")
        self._cells, self._sides = cells[order], sides[order]
        self._facets = facets = topology.cell_facets[self._cells, self._sides]
        self._own, rank = ragged_range(topology.valence[facets])
        self._other = np.searchsorted(facets, facets)[self._own] + rank

        points = geometry.in_space(network.points)
        ends = points[topology.facets[facets]]
        axis = ends[:, -1] - ends[:, 0] if ends.shape[1] > 1 else np.array([[0.0, 0.0, 1.0]])
        axis /= geometry.norms(axis)[:, None]
        far = network.cells[self._cells].sum(axis=1) - topology.facets[facets].sum(axis=1)
        away = points[far] - ends[:, 0]
        away -= axis * (axis * away).sum(axis=1, keepdims=True)
        self._heights = geometry.norms(away)
        self._away = away / self._heights[:, None]
        self._normals = np.cross(axis, self._away)

        self._a = filling.apertures[self._cells]
        self._along = along = filling.along(self._cells, self._away)
        self._across = filling.along(self._cells, self._normals)
        self._sines = np.einsum("px,px->p", self._normals[self._own], self._away[self._other])
        # Against the most open branch there too, as k need not be in the aperture's units.
        most_open = np.full(len(along), 1 / 12)
        np.maximum.at(most_open, self._own, (along / self._a**2)[self._other])
        self._is_filled = np.minimum(along, self._across) / self._a**2 < FILLED * most_open

        resistance = self._through_barriers()
        is_cut = np.isin(facets, facets[resistance > 0])
        resistance = np.where(is_cut, resistance, self._into_ends())
        tied, self.ties = np.isin(facets, facets[resistance > 0]), np.full(self._shape, np.inf)
        resistance = np.maximum(resistance, self._heights / (UNHINDERED * self._a * along))
        self.ties[self._cells[tied], self._sides[tied]] = 1 / resistance[tied]

    def _on_both_sides(self, pairs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each branch, the lesser of its pairs' largest values on its two sides."""
        by_side, sines = np.zeros((len(self._cells), 2)), self._sines[pairs]
        np.maximum.at(by_side, (self._own[pairs], (sines > 0).astype(int)), values)
        return by_side.min(axis=1)

    def _through_barriers(self) -> np.ndarray:
        """The resistance of each branch's way to the middle of a filling that passes through it."""
        a, along, across = self._a, self._along, self._across
        pairs = self._is_filled[self._other] & (np.abs(self._sines) > 1e-6)
        pairs &= across[self._other] < along[self._own]
        own, other, sine = (
            self._own[pairs],
            self._other[pairs],
            np.abs(self._sines[pairs]).clip(max=1),
        )
        depth, stretch = a[other] / 2, np.sqrt(along / across)[other]  # to make it isotropic
        width = a[own] / (sine * depth * stretch)
        # An oblique fracture leaves the filling to one side of where it entered.
        aside = np.pi / 2 * np.sqrt(1 - sine**2) / (sine * stretch)
        aside *= aside / (aside + np.pi * width / 8)
        detour = (np.logaddexp(aside, -aside) - np.log(2)) / np.pi
        spreading = (_slit_resistance(width) + detour) / (across[other] * stretch)
        # The branch's own cells count that depth already, at their own permeability.
        return self._on_both_sides(pairs, spreading - depth / (sine * (a * along)[own]))

    def _into_ends(self) -> np.ndarray:
        """That of the way into each filled branch from narrower conduits that end at its end."""
        a, along, own, other = self._a, self._along, self._own, self._other
        feeds = along[other] > along[own]
        slits = np.zeros(len(a))
        np.maximum.at(slits, own[feeds], a[other[feeds]])
        is_passed = self._on_both_sides(feeds & (np.abs(self._sines) > 1e-6), np.ones(1)) > 0
        is_fed = self._is_filled & ~is_passed & (slits > 0) & (slits < a / 2)
        narrowing = np.sin(np.pi / 2 * np.where(is_fed, slits / a, 1))
        return -np.log(narrowing) / (np.pi * np.sqrt(along * self._across))

    def short_cuts(self, rock_k: float) -> np.ndarray:
        """For each cell, what rock with one value in each corner adds, as a part of the true flow.

        Each of a branch's two corners opens a third of the barrier's first cell to it.
        """
        a, k, ties = self._a, self._across, self.ties
        least = np.full((2, len(self._cells)), np.inf)
        np.minimum.at(least[0], self._own, (4 * k / a * self._heights / 3)[self._other])
        np.minimum.at(least[1], self._own, ties[self._cells, self._sides][self._other])
        added = np.zeros(self._shape[0])
        np.maximum.at(added, self._cells, least[0] / (least[1] + rock_k))
        return added


def _slit_resistance(width: np.ndarray) -> np.ndarray:
    """From a slit in one face of a layer, of unit depth and permeability, to its other face.

    The conformal map of the strip gives K(k') / 2 K(k), with k = tanh(π width / 4).
    """
    x = np.pi * width.clip(max=100) / 4
    exact = ellipkm1(np.tanh(x) ** 2) / (2 * ellipkm1(np.cosh(x) ** -2))
    return 1 / (1 / exact + (width - 100).clip(min=0))


def tips_in_other_fractures(
    network: Network, apertures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells at tips that end within a fracture's thickness but short of it, and its cells."""
    topology, corners = network.topology, network.points[network.cells]
    tips, centres = network.points[topology.facets[topology.boundary]].mean(axis=1), corners.mean(1)
    radii = geometry.norms(corners - centres[:, None]).max(axis=1)
    tip, cell = geometry.pairs_within(tips, centres, radii + apertures / 2)
    heights = ((tips[tip] - centres[cell]) * geometry.normals(corners)[cell]).sum(axis=1)
    tip, cell = (each[np.abs(heights) <= 0.505 * apertures[cell]] for each in (tip, cell))
    names = np.unique(network.cell_data.get("fracture", network.domains), return_inverse=True)[1]
    own = topology.facet_cell[topology.boundary[tip]]
    nodes = csr_array(
        (
            np.ones(network.cells.size),
            (np.repeat(names, network.dimension + 1), network.cells.ravel()),
        )
    )
    apart = np.flatnonzero((nodes @ nodes.T)[names[own], names[cell]] == 0) if len(own) else own
    tip, cell, own = tip[apart], cell[apart], own[apart]
    is_over = geometry.projected(tips[tip], corners[cell]).min(axis=1) >= -1e-6
    return own[is_over], cell[is_over]
