"""Where some wells meet one mesh, and through what conductances."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array

from ...assembly.rings import Rings, across, rings
from ...caching import Cached
from ...errors import NetworkError, NetworkWarning
from ...forms.coefficients import sample
from ...mesh.base import BaseMesh
from ...mesh.network_mesh import NetworkMesh
from ...network import geometry
from ...network.bulk import Bulk
from ...network.network import Network
from ...network.wells import Bore, Points, crossings
from ...parallel import on_root
from ..form_parts import DiffusionPart
from .index import Patches
from .screen import PROBES, Tips, pieces_by_cell


class Contacts(ABC):
    """Each is a mean of u, which exchanges with one well.

    Attributes
    ----------
    points, wells
        The means, and the number of each one's well.
    sizes, kappas, flat, logarithms
        For each: the width of the cells, their κ, the radius within which they show nothing, and
        the part of ln r that they miss.
    kappa_ratios
        For each: in rock, the factor by which κ varies round it; else that of its principal values.
    rings
        Where they lie, if in rock.
    """

    points: Points
    wells: np.ndarray
    sizes: np.ndarray
    kappas: np.ndarray
    flat: np.ndarray
    logarithms: np.ndarray
    kappa_ratios: np.ndarray
    rings: Rings | None = None

    @classmethod
    def of(cls, part: DiffusionPart, bores: Sequence[Bore]) -> "Contacts":
        mesh = part.mesh
        mesh.require_unmoved("a well")
        if mesh.refinements or len(part.unknowns.elements) > 1:
            raise NetworkError(
                "Wells need one degree, and a mesh that is made without refinements=."
            )
        if part.forms.penalties.follows_unknown:
            raise NetworkError(
                "Round a well, a kappa that depends on u varies within one cell. Solve for the "
                "Kirchhoff potential ∫ κ du, such as the square of a gas's pressure."
            )
        return (_Along if mesh.given.dimension == 3 else _Across)(part, bores)

    @abstractmethod
    def conductances(self, part: DiffusionPart) -> csr_array:
        """From each well's value less each mean, to what enters there."""


def _kappa(mesh: BaseMesh, sampled: np.ndarray, cells: np.ndarray) -> np.ndarray:
    values = mesh.partition.gathered(sampled.mean(axis=1), cells)
    if values.shape[1:] == (2, 2) and mesh.given.dimension == 2:
        values = np.pad(values, [(0, 0), (0, 1), (0, 1)])
        values[:, 2, 2] = values[:, 0, 0]
    return values


class _Across(Contacts):
    """Crossings with triangles or segments."""

    def __init__(self, part: DiffusionPart, bores: Sequence[Bore]) -> None:
        self._mesh = mesh = part.mesh
        for bore in bores:
            if isinstance(mesh.given, Bulk) and np.shape(bore.path) != (1, 2):
                raise NetworkError(
                    f"{bore.who} is in a plane of rock, so its path must be one point (x, y). For "
                    "a line in a cross-section, mesh it as a fracture of a high permeability."
                )
        found = [crossings(bore, mesh.given, mesh.fine) for bore in bores]
        self.points = points = Points.joined([own for own, _ in found])
        self.wells = np.repeat(np.arange(len(bores)), [own.count for own, _ in found])
        self._radii, self._skins = np.array([bore[2:] for bore in bores])[self.wells].T
        self._corners = geometry.in_space(mesh.fine.points[mesh.fine.cells[points.cells]])
        self.sizes = points.means(geometry.edge_lengths(self._corners).mean(axis=1))
        self.flat = 0.15 * self.sizes
        self.logarithms = np.log(self.flat / self._radii).clip(min=0) * (mesh.given.dimension == 2)
        self.kappa_ratios = np.ones(points.count)
        self._axes = np.concatenate([axes for _, axes in found])
        self._solved = Cached[tuple[np.ndarray, csr_array]]()
        self._held = part.forms.boundary.dirichlet.chosen

    def _own_kappas(self, kappa: np.ndarray) -> np.ndarray:
        """Along the cells."""
        if kappa.ndim == 1:
            return self.points.means(kappa)
        edges = (self._corners[:, 1:] - self._corners[:, :1]).swapaxes(1, 2)
        tangents = np.linalg.qr(edges[:, : kappa.shape[1]])[0]
        principal = np.linalg.eigvalsh(tangents.swapaxes(1, 2) @ kappa @ tangents)
        self.kappa_ratios = self.points.means(principal[:, -1] / principal[:, 0])
        return self.points.means(np.sqrt(principal[:, -1] * principal[:, 0]))

    def conductances(self, part: DiffusionPart) -> csr_array:
        mesh, forms = self._mesh, part.forms
        sampled = sample(mesh, forms.kappa)
        self.kappas = self._own_kappas(_kappa(mesh, sampled, self.points.cells))
        if not self.points.count:
            return csr_array((0, 0))
        kappa = _kappa(mesh, sampled, on_root(mesh.comm, lambda: self._patches.cells))
        if kappa.shape[1:] == (2, 2):
            kappa = np.pad(kappa, [(0, 0), (0, 1), (0, 1)])
        # On a trace, a skin lengthens the way to either side by that many radii.
        lengths = 0.5 / np.pi if mesh.given.dimension == 2 else self._radii / 2
        skins = self._skins / self.kappas * lengths

        def solve() -> tuple[np.ndarray, csr_array]:
            terms = kappa, skins, forms.degree, forms.scheme
            return kappa, on_root(mesh.comm, lambda: self._patches.conductances(*terms))

        solved_for, conductances = self._solved.get(kappa.shape, solve)
        # With the weighted penalty they are proportional to κ, which spares the local solves.
        ratio = (
            np.abs(kappa).max() / np.abs(solved_for).max() if forms.scheme.penalty is None else 1
        )
        if np.allclose(kappa, ratio * solved_for, rtol=geometry.ROUND_OFF, atol=0):
            return ratio * conductances
        self._solved.forget()
        return self._solved.get(kappa.shape, solve)[1]

    @cached_property
    def _patches(self) -> Patches:
        """Only rank 0 needs them."""
        return Patches(self._mesh.fine, self._held, self.points, self._axes, self._radii)


class _Along(Contacts):
    """Rings in rock, as round a vessel."""

    def __init__(self, part: DiffusionPart, bores: Sequence[Bore]) -> None:
        self._mesh, self._tips = part.mesh, list[Tips]()
        found = [self._rings_round(bore, part) for bore in bores]
        self.points = Points.joined([own for own, _ in found])
        self.wells = np.repeat(np.arange(len(bores)), [own.count for own, _ in found])
        parts = [own for _, own in found if own is not None]
        self._skins = np.array([bore.skin for bore in bores])[self.wells]
        self.sizes = self.logarithms = self.flat = self.kappa_ratios = np.zeros(0)
        if parts:
            self.rings = Rings(*map(np.concatenate, zip(*parts, strict=True)))
            self.sizes, self.logarithms = self.rings.sizes, self.rings.logarithm()
            self.flat = self.sizes

    def _rings_round(self, bore: Bore, part: DiffusionPart) -> tuple[Points, Rings | None]:
        rock = cast(Bulk, self._mesh.given)
        if len(path := bore.in_space(rock)) < 2:
            raise NetworkError(
                f"{bore.who} is one point, but in rock it needs a path with two ends."
            )
        if not len(pieces := pieces_by_cell(rock, path)):
            nothing = np.zeros(0, dtype=int)
            return Points(nothing, nothing, np.zeros((0, 4)), nothing), None
        line = Network(pieces.reshape(-1, 3), np.arange(2 * len(pieces)).reshape(-1, 2))
        # Its warnings speak of vessels.
        with warnings.catch_warnings(action="ignore", category=NetworkWarning):
            mesh = NetworkMesh(line, comm=MPI.COMM_SELF)
            samples, own = rings(
                self._mesh,
                mesh,
                1,
                part.unknowns,
                lambda cells, _: np.full(len(cells), bore.radius),
                widen=True,
                for_layers=True,
            )
        self._tips.append(Tips(rock, path, own))
        return Points(samples.rows, samples.bulk_cells, samples.weights, samples.shares), own

    def conductances(self, part: DiffusionPart) -> csr_array:
        points, self.kappas = self.points, np.zeros(0)
        mesh, own = self._mesh, self.rings
        if own is None or not points.count:
            return csr_array((0, 0))
        sampled = sample(mesh, part.forms.kappa)
        on_ring, at_axis = _kappa(mesh, sampled, points.cells), _kappa(mesh, sampled, own.homes)
        beyond = _kappa(mesh, sampled, np.ravel([tips.cells for tips in self._tips]).clip(min=0))
        stretch = np.ones(points.count)
        if on_ring.ndim > 1:
            mean, beyond = np.cbrt(np.linalg.det(at_axis)), np.cbrt(np.linalg.det(beyond))
            on_ring, at_axis = across(on_ring, own.axes[points.rows]), across(at_axis, own.axes)
            stretch = (at_axis / mean) ** 1.5
        else:
            mean = at_axis
        self.kappas = at_axis
        sizes = sampled if sampled.ndim == 2 else np.trace(sampled, axis1=2, axis2=3)
        within = mesh.partition.gathered(np.ptp(np.log(sizes), axis=1), own.homes)
        outwards = np.abs(np.log(points.means(on_ring) / at_axis))
        self.kappa_ratios = np.exp(np.maximum(within, outwards))
        by_well = (self.wells == well for well in np.unique(self.wells))
        shares = [
            tips.shares(mean[rows], ahead, stretch[rows])
            for tips, ahead, rows in zip(
                self._tips, beyond.reshape(-1, 2, PROBES), by_well, strict=True
            )
        ]
        self.logarithms = own.logarithm() * np.concatenate(shares)
        lengths = 2 * np.pi * own.lengths * own.wall_inside
        return csr_array(diags_array(lengths * self.kappas / (self.logarithms + self._skins)))
