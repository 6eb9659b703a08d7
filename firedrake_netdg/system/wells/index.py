"""The resistance between a well's wall and cells that are too wide to show the flow round it.

It is found, not fitted. The cells round the crossings are solved twice for a unit flow at each: as
the model has them, and bisected down to the well's radius at degree 2. What the first solve misses
is the resistance. So it holds wherever the well lies in a cell, and beside a tip, an intersection
or another well.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.sparse import block_diag, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...bounds.polynomials import rule
from ...forms.scheme import InteriorPenalty
from ...mesh.elements import barycentric
from ...mesh.network_mesh import NetworkMesh
from ...network import geometry
from ...network.geometry import from_axis
from ...network.network import Network
from ...network.refinement import Refinement
from ...network.wells import Points, in_plane
from .local import Local, by_quadratics, by_scheme

#: So many layers of cells round a crossing are solved.
LAYERS = 3
#: They are bisected until no edge is this many times longer than its cell is far from the well.
GRADING = 1.4
#: A source that falls as 1 - (d / a)² has the energy of a ring whose radius is a over this.
BUMP = np.exp(11 / 24)
#: The least resistance, as a part of the whole of that within those layers.
LEAST = 2e-3


class Patches:
    """The cells round some crossings, each with two points of its `axes` and a well's radius.

    Attributes
    ----------
    cells
        Their numbers in the mesh.
    """

    def __init__(
        self, fine: Refinement, held: np.ndarray, rings: Points, axes: np.ndarray, radii: np.ndarray
    ) -> None:
        """`held` is a mask of the facets with a Dirichlet condition."""
        self._axes, self._radii = axes, radii
        points = geometry.in_space(fine.points)
        hit = points[fine.cells[rings.cells]]
        self.centres = rings.means(np.einsum("pk,pkx->px", rings.weights, hit))
        homes = hit[np.unique(rings.rows, return_index=True)[1]]
        self._normals = geometry.normals(homes) if homes.shape[1] == 3 else None
        if self._normals is None:  # a segment has no logarithm, so any small source will do
            self._radii = geometry.measures(homes) / 1000
        self._round = self._neighbourhoods(points, fine.cells, rings)
        self.cells = np.unique(self._round.indices)
        self._round = self._round[:, self.cells]
        used, cells = np.unique(fine.cells[self.cells], return_inverse=True)
        cells = cells.reshape(len(self.cells), -1)
        facets = np.unique(fine.topology.cell_facets[self.cells])
        tags = {"held": np.searchsorted(used, fine.topology.facets[facets[held[facets]]])}
        self._network = network = Network(points[used], cells, tags=tags)
        self._components = network.topology.components
        self._rings = rings = rings._replace(cells=np.searchsorted(self.cells, rings.cells))
        self._hit = csr_array((rings.shares, (rings.rows, rings.cells)), shape=self._round.shape)
        held_cells = network.topology.facet_cell[network.topology.find(network.tags["held"])]
        self._is_held = np.isin(range(self._components.max() + 1), self._components[held_cells])
        count = len(self.cells)
        self._members = csr_array((np.ones(count), (np.arange(count), self._components)))
        within = self._round @ self._members
        #: Of the crossings whose neighbourhoods are joined.
        self._groups = connected_components(within @ within.T, directed=False)[1]
        self._mesh = NetworkMesh.of_cells(network, Refinement.identity(network), MPI.COMM_SELF)
        self._fine = self._graded(self._mesh.fine)
        self._sources = self._bumps(self._fine)

    def _distances(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """From crossings, such that the wall is at the well's radius."""
        steps = places - self.centres[rows]
        if self._normals is None:
            return geometry.norms(steps)
        heights = np.abs(np.einsum("px,px->p", self._normals[rows], steps))
        return np.maximum(from_axis(places, self._axes[rows]), heights)

    def _neighbourhoods(self, points: np.ndarray, cells: np.ndarray, rings: Points) -> csr_array:
        """By crossing and cell. They reach some layers beyond three radii."""
        count, width = cells.shape
        at_points = csr_array((np.ones(cells.size), cells.ravel(), np.arange(count + 1) * width))
        from_points = csr_array(at_points.T)
        shape = rings.count, count
        inner = csr_array((np.ones(len(rings.rows)), (rings.rows, rings.cells)), shape=shape)
        while True:
            grown = (inner @ at_points @ from_points).tocoo()
            middles = points[cells[grown.col]].mean(axis=1)
            near = self._distances(grown.row, middles) < 3 * self._radii[grown.row]
            added = csr_array(
                (np.ones(near.sum()), (grown.row[near], grown.col[near])), shape=shape
            )
            before, inner = inner.nnz, (inner + added).sign()
            if inner.nnz == before:
                break
        for _ in range(LAYERS):
            inner = inner @ at_points @ from_points
        return csr_array(inner.sign())

    def _pairs(self, fine: Refinement) -> tuple[np.ndarray, np.ndarray]:
        """Each crossing with each fine cell of its neighbourhood."""
        pairs = self._round.tocsc()[:, fine.parent].tocoo()
        return pairs.row, pairs.col

    def _graded(self, fine: Refinement) -> Refinement:
        while True:
            (rows, cells), corners = self._pairs(fine), fine.points[fine.cells]
            sizes = geometry.edge_lengths(corners).max(axis=1)[cells]
            distances = self._distances(rows, corners.mean(axis=1)[cells])
            wide = cells[sizes > GRADING * np.maximum(distances, self._radii[rows])]
            if not wide.size:
                return replace(fine, cells=np.sort(fine.cells, axis=1))
            fine = fine.halved(np.isin(np.arange(len(corners)), wide), whole=False)

    def _bumps(self, fine: Refinement) -> Points:
        """Smooth sources that stand for the walls, which these cells can show."""
        (rows, cells), corners = self._pairs(fine), fine.points[fine.cells]
        near = self._distances(rows, corners.mean(axis=1)[cells]) < 3 * self._radii[rows]
        if self._normals is not None:
            steps = corners.mean(axis=1)[cells] - self.centres[rows]
            normals = self._normals[rows], geometry.normals(corners)[cells]
            near &= in_plane(*normals, steps, 0.1 * self._radii[rows])
        reference, fractions = rule(fine.cells.shape[1] - 1, 6)
        rows, cells = (np.repeat(own[near], len(fractions)) for own in (rows, cells))
        weights = np.tile(barycentric(reference), (near.sum(), 1))
        places = np.einsum("pk,pkx->px", weights, corners[cells])
        ways = self._distances(rows, places) / (BUMP * self._radii[rows])
        shares = np.tile(fractions, near.sum()) * geometry.measures(corners)[cells]
        shares *= (1 - ways**2).clip(min=1e-12)
        return Points(rows, cells, weights, shares / np.bincount(rows, shares)[rows])

    def conductances(
        self, kappa: np.ndarray, skins: np.ndarray, degree: int, scheme: InteriorPenalty
    ) -> csr_array:
        """Between all crossings, for this κ in `cells`. `skins` are resistances."""
        sinks, held = self._sinks(kappa), self._network.tags["held"]
        local = by_scheme(self._mesh, self._rings, kappa, degree, scheme)
        coarse = self._energies(local, sinks, self._mesh.fine)
        local = by_quadratics(self._fine, held, self._sources, kappa)
        fine = self._energies(local, sinks, self._fine)
        resistances = csr_array(fine - coarse + diags_array(skins))
        units, groups = np.sqrt(fine.diagonal()), self._groups
        order, blocks = np.argsort(groups, kind="stable"), []
        for own in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
            block = resistances[own][:, own].toarray() / np.outer(units[own], units[own])
            values, vectors = np.linalg.eigh((block + block.T) / 2)
            vectors = vectors / units[own, None]
            blocks.append(vectors / values.clip(min=LEAST) @ vectors.T)
        back = np.argsort(order)
        return csr_array(block_diag(blocks, format="csr"))[back][:, back]

    def _sinks(self, kappa: np.ndarray) -> csr_array:
        """By crossing and cell: the share that it drains, which is large where it conducts well."""
        network, (rows, cells) = self._network, self._round.nonzero()
        middles = network.points[network.cells[cells]].mean(axis=1)
        is_far = self._distances(rows, middles) > 2 * self._radii[rows]
        is_far &= self._hit[rows, cells] == 0
        sizes = kappa if kappa.ndim == 1 else np.trace(kappa, axis1=1, axis2=2)
        weights = (network.measures * sizes)[cells] * (is_far + 1e-9)
        return csr_array((weights, (rows, cells)), shape=self._round.shape)

    def _energies(self, local: Local, sinks: csr_array, fine: Refinement) -> csr_array:
        """The mean over each source of the potential of each other, less that over its sink."""
        operator, count = local.operator, local.operator.shape[0]
        component, in_cells = np.empty(count, dtype=int), local.cells.tocoo()
        component[in_cells.col] = self._components[local.parents[in_cells.row]]
        # Each sink takes what its source gives to a patch, unless a given value drains that.
        given = local.sources @ csr_array(
            (~self._is_held[component] * 1.0, (np.arange(count), component))
        )
        shares = given.multiply((sinks @ self._members).power(-1)) @ self._members.T
        parts = geometry.measures(fine.points[fine.cells]) / self._network.measures[local.parents]
        children = csr_array((parts, (local.parents, np.arange(len(parts)))))
        loads = local.sources - csr_array(sinks.multiply(shares)) @ children @ local.cells
        # As the loads balance, a spring at one unknown of a free patch carries nothing.
        order = np.argsort(-operator.diagonal())
        present, first = np.unique(component[order], return_index=True)
        springs = np.isin(np.arange(count), order[first[~self._is_held[present]]])
        operator = (operator + diags_array(springs * operator.diagonal())).tocsc()
        factors = splu(operator, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        # One solve serves one crossing of each group.
        groups, every = self._groups, np.arange(len(self._groups))
        order, turn = np.argsort(groups, kind="stable"), np.empty_like(every)
        turn[order] = every - np.searchsorted(groups[order], groups[order])
        together = csr_array((np.ones(len(turn)), (turn, every)))
        means = loads @ factors.solve((together @ loads).toarray().T)
        members = csr_array((np.ones(len(groups)), (every, groups)))
        pairs = (members @ members.T).tocoo()
        return csr_array((means[pairs.row, turn[pairs.col]], (pairs.row, pairs.col)))
