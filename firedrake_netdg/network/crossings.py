"""Where fractures meet, and what the filling of one does to another. See docs/rock.md."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ellipkm1

from . import geometry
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
    """The branches at each junction of a network, and all their ordered pairs."""

    def __init__(self, network: Refinement) -> None:
        topology, self._shape = network.topology, network.cells.shape
        cells, sides = np.nonzero(topology.valence[topology.cell_facets] > 2)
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

    def conductances(self, filling: Filling) -> np.ndarray:
        """What ties each side of each cell to its junction. It is infinite where none resists."""
        own, other, count = self._own, self._other, len(self._cells)
        a = filling.apertures[self._cells]
        along, across = (filling.along(self._cells, d) for d in (self._away, self._normals))
        # Against the most open branch there too, as k need not be in the aperture's units.
        openness, most_open = np.minimum(along, across) / a**2, np.full(count, 1 / 12)
        np.maximum.at(most_open, own, (along / a**2)[other])
        sine = np.einsum("px,px->p", self._normals[own], self._away[other])
        is_barrier = (openness < FILLED * most_open)[other] & (np.abs(sine) > 1e-6)
        own, other, sine = own[is_barrier], other[is_barrier], sine[is_barrier]

        depth, slit = a[other] / 2, a[own] / np.abs(sine)
        stretch = np.sqrt(along / across)[other]  # which makes the filling isotropic
        width = slit / (depth * stretch)
        # An oblique fracture leaves the filling to one side of where it entered.
        aside = np.pi / 2 * np.sqrt(1 - sine.clip(-1, 1) ** 2) / (np.abs(sine) * stretch)
        aside *= aside / (aside + np.pi * width / 8)
        detour = (np.logaddexp(aside, -aside) - np.log(2)) / np.pi
        spreading = (_slit_resistance(width) + detour) / (across[other] * stretch)
        # The branch's own cells count that depth already, at their own permeability.
        added = spreading - depth / (np.abs(sine) * (a * along)[own])
        added[across[other] >= along[own]] = 0
        by_side = np.zeros((count, 2))
        np.maximum.at(by_side, (own, (sine > 0).astype(int)), added)
        resistance = by_side.min(axis=1)  # a barrier on one side alone ends there

        ties = np.full(self._shape, np.inf)
        tied = np.isin(self._facets, self._facets[resistance > 0])
        resistance = np.maximum(resistance, self._heights / (UNHINDERED * a * along))
        ties[self._cells[tied], self._sides[tied]] = 1 / resistance[tied]
        return ties

    def short_cuts(self, filling: Filling, ties: np.ndarray, rock_k: float) -> np.ndarray:
        """For each cell, what rock with one value in each corner adds, as a part of the true flow.

        Each of a branch's two corners opens a third of the barrier's first cell to it.
        """
        a, k = filling.apertures[self._cells], filling.along(self._cells, self._normals)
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
