"""Faces that hold u, ahead of a vessel or behind it. Near one, the wall passes far more."""

import numpy as np

from ...assembly.rings import Rings
from ...network import geometry
from .tissue import Tissue

#: A face is looked for up to so many times the ring's radius away, in so many halvings.
REACH, HALVINGS = 4, 12
#: At z from a held face, a ring of radius r has the potential asinh(SLOPE z / r) q / 2πκ.
SLOPE = 1.3
#: Bounds of the parts of a piece, graded towards both ends since q may be singular there.
_GRADED = np.concatenate([[0], np.geomspace(1e-5, 0.5, 24)])
BOUNDS = np.concatenate([_GRADED, 1 - _GRADED[-2::-1]])


class Piercing:
    """The faces on the axes of some samples, whose κ is `kappa`."""

    def __init__(self, at: Rings, kappa: np.ndarray, tissue: Tissue) -> None:
        self._at = at
        gaps, holds = np.full((len(kappa), 2), np.inf), np.zeros((len(kappa), 2))
        if tissue.holds.any():
            gaps, holds = _faces_ahead(at, tissue)
        along = (BOUNDS[1:] + BOUNDS[:-1]) / 2
        # By sample, by face, and by part of the sample's piece.
        self._distances = gaps[..., None] + at.lengths[:, None, None] * [along, 1 - along]
        self._distances = self._distances.clip(max=1e3 * tissue.bulk.size)
        slopes = holds / np.where(kappa > 0, kappa, 1)[:, None]
        self._held = 1 - 1 / (1 + slopes[..., None] * self._distances)

    def gain(
        self, refined: float, wall: np.ndarray, near: np.ndarray, beyond: np.ndarray
    ) -> np.ndarray:
        """The fraction by which each piece passes more than the rings let it.

        The resistances are in units of 1 / 2πκ: of the wall, up to the ring, and beyond that.
        """
        at, z = self._at, self._distances
        radii, sizes, blurs = (x[:, None, None] for x in (at.radii, at.sizes, at.blurs))
        ring, blurs = np.maximum(radii, refined * sizes), refined * blurs
        inner, outer = np.arcsinh(SLOPE * z / radii), np.arcsinh(SLOPE * z / ring)
        found = inner - outer - np.expm1(-z / blurs) * blurs / ring
        left = (1 - self._held * (1 - found / at.logarithm(refined)[:, None, None])).prod(axis=1)
        rest = wall[:, None] + self._lowered(beyond, outer)
        ours, true = (1 / (rest + near[:, None] * part) @ np.diff(BOUNDS) for part in (1, left))
        return true / ours - 1

    def leak(self, wall: np.ndarray, near: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """The fraction by which each piece passes too much, as its lumen conducts to the face."""
        at = self._at
        z = self._distances / at.radii[:, None, None]
        # The series for a cylinder whose end is held, with its roots taken to be π apart.
        lumen = (self._held * 2 * np.exp(-2.405 * z) / -np.expm1(-np.pi * z)).sum(axis=1)
        # Those resistances end at the tissue's mean, and include the lumen: about half of all.
        outer = self._lowered(2 * (near + beyond), np.arcsinh(SLOPE * z))
        ours, true = (
            1 / (wall[:, None] + outer / (1 + outer * part)) @ np.diff(BOUNDS)
            for part in (lumen, 0)
        )
        return (ours / true - 1) * (at.radii / at.sizes).clip(max=1) ** 2

    def _lowered(self, resistance: np.ndarray, by_face: np.ndarray) -> np.ndarray:
        whole = resistance[:, None, None]
        return (whole - self._held * (whole - by_face).clip(min=0)).min(axis=1)


def _faces_ahead(at: Rings, tissue: Tissue) -> tuple[np.ndarray, np.ndarray]:
    """From both ends of each piece: the distance to the boundary, and its Robin coefficient."""
    starts = at.ends.reshape(-1, 3)
    onwards = ((at.ends - at.ends[:, ::-1]) / at.lengths[:, None, None]).reshape(-1, 3)
    reach = REACH * np.maximum(at.radii, at.sizes).repeat(2)
    gaps, holds = np.full(len(starts), np.inf), np.zeros(len(starts))
    some = np.flatnonzero(tissue.bulk.finder(starts + reach[:, None] * onwards)[0] < 0)
    if some.size:
        starts, onwards, inside = starts[some], onwards[some], np.zeros(len(some))
        for step in 0.5 ** np.arange(1, HALVINGS + 1)[:, None] * reach[some]:
            cells = tissue.bulk.finder(starts + (inside + step)[:, None] * onwards)[0]
            inside += step * (cells >= 0)
        gaps[some] = inside
        holds[some] = _holds_at(tissue, starts + inside[:, None] * onwards).clip(min=0)
    return gaps.reshape(-1, 2), holds.reshape(-1, 2)


def _holds_at(tissue: Tissue, points: np.ndarray) -> np.ndarray:
    """At points on the boundary. The nearest facet's middle may be on another face."""
    topology = tissue.bulk.topology
    corners = tissue.bulk.points[topology.facets[topology.boundary]]
    middles = corners.mean(axis=1)
    apart, near = geometry.kd_tree(middles).query(points, min(24, len(middles)))
    offsets = points[:, None] - middles[near]
    heights = np.abs(np.einsum("pkx,pkx->pk", offsets, geometry.normals(corners)[near]))
    best = near[np.arange(len(points)), (apart + 100 * heights).argmin(axis=1)]
    return tissue.holds[topology.boundary[best]]
