"""The NetworkMesh class."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import NetworkError, listing
from ..network import geometry
from ..network.conditions import Condition
from ..network.health import require_meshable
from ..network.network import Network
from ..network.refinement import Refinement, refine
from ..network.selection import select
from ..network.topology import FACET_CORNERS
from ..parallel import on_root, shared_errors
from . import internals
from .junction_measure import JunctionMeasure
from .locator import Locator

#: A mixed space of more meshes than this takes minutes to build.
MOST_DOMAIN_MESHES = 2000


class NetworkMesh:
    """The Firedrake meshes of a network.

    Parameters
    ----------
    network
        Only rank 0's is used; the others may pass None.
    h
        Cells are cut until none is larger.
    comm
        An MPI communicator.
    distribution_parameters
        As for ``firedrake.Mesh``. The halo must keep its facet overlap.

    Attributes
    ----------
    network : Network
        The network as it was given, on every rank.
    whole : firedrake.Mesh
        All cells. Its ``dS`` visits every pair of cells round a facet.
    markers : dict
        The number of each of the network's tags in ``ds``, ``dS`` and ``DirichletBC``.
    """

    @PETSc.Log.EventDecorator("NetDGMesh")
    def __init__(
        self,
        network: Network | None,
        h: float | None = None,
        comm: Any = fd.COMM_WORLD,
        distribution_parameters: dict[str, Any] | None = None,
    ) -> None:
        overlap = (distribution_parameters or {}).get("overlap_type", (None, 1))
        if overlap[1] < 1:
            raise NetworkError("Junction terms need a halo. Leave out the overlap_type.")
        network, fine = on_root(comm, lambda: _prepare(network, h))
        used, cells = _without_unused_points(fine)
        whole, cell_ids, corner_ids = internals.distributed_mesh(
            fine.points[used], cells, comm, distribution_parameters=distribution_parameters
        )
        self._adopt(network, fine, whole, cell_ids, used[corner_ids])

    def _adopt(
        self,
        network: Network,
        fine: Refinement,
        whole: Any,
        cell_ids: np.ndarray,
        corner_ids: np.ndarray,
    ) -> None:
        self.network, self.whole, self.comm = network, whole, whole.comm
        # Every rank holds the fine cells, so that selections need no communication.
        self._fine = fine
        # For each cell on this rank: its fine cell, and its fine points and facets in local order.
        self._cell_ids, self._corner_ids = cell_ids, corner_ids
        sides = corner_ids[:, FACET_CORNERS[network.dimension + 1]].reshape(-1, network.dimension)
        self._facet_ids = fine.topology.find(sides).reshape(corner_ids.shape)
        self._owned = whole.cell_set.size
        self._pairs = internals.expose_pairs(whole)
        self._fields: dict[str, Any] = {}
        self.markers = _number_tags(network)
        if self.markers:
            tagged = {
                marker: np.isin(self._facet_ids, self._select(tag))
                if network.tags[tag].size
                else np.zeros(self._facet_ids.shape, dtype=bool)
                for tag, marker in self.markers.items()
            }
            internals.mark_facets(whole, tagged)
        internals.use_locator(whole, Locator(whole))
        whole.network_mesh = self

    @cached_property
    @PETSc.Log.EventDecorator("NetDGDomainMeshes")
    def domains(self) -> tuple[Any, ...]:
        """One immersed mesh for each domain."""
        count = self.network.num_domains
        if count > MOST_DOMAIN_MESHES:
            raise NetworkError(
                f"{count:,} domains are too many for a mesh each; the limit is "
                f"{MOST_DOMAIN_MESHES:,}. Use layout='whole', mesh.whole and solution.u."
            )
        return tuple(internals.submeshes(self.whole, self._local(self.network.domains), count))

    @cached_property
    def valence(self) -> Any:
        """The number of cells at each facet, as a Function for facet integrals."""
        return self._facet_function(self._fine.topology.valence, "valence")

    @cached_property
    def dJ(self) -> JunctionMeasure:
        """``dS`` over the junctions alone. ``dJ(tag)`` keeps only those with a tag."""
        return JunctionMeasure(self.whole, self._junction_indicator, self._junction_indicator())

    def field(self, name: str) -> Any:
        """Cell data as a DG0 Function, or else point data as a CG1 one. "domain" always exists."""
        if name not in self._fields:
            on_cells, values = self._data(name)
            if values.dtype.kind not in "fiub":
                raise NetworkError(
                    f"The field {name!r} holds text, such as {values[0]!r}, and a Function holds "
                    "numbers. Add data with a number for each value."
                )
            if on_cells:
                function = self._cell_function(self._local(values), name)
            else:
                values = self._fine.interpolate(values.astype(float))
                function = fd.Function(self._space("CG", 1, values.shape[1:]), name=name)
                nodes = function.function_space().cell_node_list
                function.dat.data_wo_with_halos[nodes] = values[self._corner_ids]
            self._fields[name] = function
        return self._fields[name]

    def _data(self, name: str) -> tuple[bool, np.ndarray]:
        """Whether a field is cell data, and its values on the network."""
        network = self.network
        if name in network.cell_data:
            return True, np.asarray(network.cell_data[name])
        if name in network.point_data:
            return False, np.asarray(network.point_data[name])
        if name == "domain":
            return True, network.domains
        known = dict.fromkeys([*network.cell_data, *network.point_data, "domain"])
        raise NetworkError(f"There is no field {name!r}. Choose from: {listing(known, most=30)}.")

    def _select(self, where: Any) -> np.ndarray:
        """The fine facets that `where` selects."""
        with shared_errors(self.comm):
            return select(self.network, where, self._fine)

    def _place(self, bcs: list[Condition]) -> list[np.ndarray]:
        """The fine facets of each condition. One with no `where` yields to the others."""
        placed = [self._select(bc.where) for bc in bcs]
        named = np.zeros(len(self._fine.topology.facets), dtype=bool)
        for bc, facets in zip(bcs, placed, strict=True):
            named[facets] |= bc.where is not None
        return [f[~named[f]] if bc.where is None else f for bc, f in zip(bcs, placed, strict=True)]

    def _junction_indicator(self, where: Any = None) -> Any:
        chosen = self._fine.topology.valence > 2
        if where is not None:
            chosen &= np.isin(np.arange(len(chosen)), self._select(where))
            if not chosen.any():
                raise NetworkError(f"dJ({where!r}) selects nothing: there is no junction there.")
        return self._facet_function(chosen, "junctions")

    def _space(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
        if len(shape) > 1:
            return fd.TensorFunctionSpace(self.whole, family, degree, shape=shape)
        if shape:
            return fd.VectorFunctionSpace(self.whole, family, degree, dim=shape[0])
        return fd.FunctionSpace(self.whole, family, degree)

    @cached_property
    def _facet_space(self) -> Any:
        """One number for each facet."""
        return self._space("CG", 1) if self.network.dimension == 1 else self._space("HDiv Trace", 0)

    @cached_property
    def _side_space(self) -> Any:
        """One number for each cell at each of its facets."""
        return fd.FunctionSpace(self.whole, fd.BrokenElement(self._facet_space.ufl_element()))

    @cached_property
    def _parents(self) -> np.ndarray:
        """The network's cell that each cell on this rank lies in."""
        return self._fine.parent[self._cell_ids]

    def _local(self, values: np.ndarray) -> np.ndarray:
        """Values on the network's cells, taken to the cells on this rank."""
        return values[self._parents]

    def _corners(self) -> np.ndarray:
        return cell_values(self.whole.coordinates)

    def _facet_measures(self) -> np.ndarray:
        if self.network.dimension == 1:
            return np.ones(self._facet_ids.shape)
        return geometry.edge_lengths(self._corners())

    @cached_property
    def _measures(self) -> np.ndarray:
        return geometry.measures(self._corners())

    def _cell_function(self, local_values: np.ndarray, name: str | None = None) -> Any:
        function = fd.Function(self._space("DG", 0, local_values.shape[1:]), name=name)
        function.dat.data_wo[...] = local_values[: self._owned].reshape(function.dat.data_ro.shape)
        return function

    def _facet_function(self, fine_values: np.ndarray, name: str | None = None) -> Any:
        return _scatter(self._facet_space, fine_values[self._facet_ids], name)

    def _side_function(self, local_values: np.ndarray, name: str | None = None) -> Any:
        return _scatter(self._side_space, local_values, name)

    def _sum_round_facets(self, side_values: np.ndarray) -> Any:
        """Add up values over the cells at each facet. The halo holds them all for owned facets."""
        function = fd.Function(self._facet_space)
        nodes = self._facet_space.cell_node_list
        sums = np.bincount(nodes.ravel(), np.broadcast_to(side_values, nodes.shape).ravel())
        function.dat.data_wo[:] = sums[: self._facet_space.node_set.size]
        return function

    def __repr__(self) -> str:
        return f"<NetworkMesh of {len(self._fine.cells):,} cells on {self.network!r}>"


def cell_values(function: Any) -> np.ndarray:
    """The degrees of freedom of each cell on this rank, halo included."""
    return function.dat.data_ro_with_halos[function.function_space().cell_node_list]


def _scatter(space: Any, local_values: np.ndarray, name: str | None) -> Any:
    function = fd.Function(space, name=name)
    function.dat.data_wo_with_halos[space.cell_node_list[: len(local_values)]] = local_values
    return function


def _prepare(network: Network | None, h: float | None) -> tuple[Network, Refinement]:
    if not isinstance(network, Network):
        raise NetworkError(
            f"NetworkMesh needs a Network on rank 0, but got {type(network).__name__}. "
            "Make one with read(), Network() or Network.from_networkx()."
        )
    require_meshable(network)
    fine = refine(network, h=h)
    # A copy, so that data which is added later is missing on every rank alike.
    kept = copy.copy(network)
    kept.cell_data, kept.point_data = dict(network.cell_data), dict(network.point_data)
    return kept, fine


def _without_unused_points(fine: Refinement) -> tuple[np.ndarray, np.ndarray]:
    used = np.bincount(fine.cells.ravel(), minlength=len(fine.points)) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[fine.cells]


def _number_tags(network: Network) -> dict[Any, int]:
    """Tags that are numbers keep them; names take the numbers after those."""
    markers = {
        tag: int(tag) for tag in network.tags if isinstance(tag, int | np.integer) and tag >= 0
    }
    names = [tag for tag in network.tags if tag not in markers]
    return markers | {tag: n for n, tag in enumerate(names, max(markers.values(), default=0) + 1)}
