"""The NetworkMesh class."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm

from ..aliases import Where
from ..errors import NetworkError, counted, warn
from ..network.geometry import ROUND_OFF
from ..network.health import require_meshable
from ..network.merging import without_zero_length
from ..network.network import Network
from ..network.refinement import Refinement, refine, require_feasible
from ..network.repair import zero_size_cells
from ..parallel import anywhere, on_root
from . import internals
from .fields import Fields
from .functions import Functions
from .junction_measure import JunctionMeasure
from .motion import Motion
from .partition import Partition, cell_values
from .places import Places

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
    refinements
        How often to halve every cell after the mesh has been distributed. No rank then holds all
        of it, and results still refer to the network's own nodes and edges.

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
        comm: Comm = fd.COMM_WORLD,
        distribution_parameters: dict[str, Any] | None = None,
        *,
        refinements: int = 0,
    ) -> None:
        overlap = (distribution_parameters or {}).get("overlap_type", (None, 1))
        if overlap[1] < 1:
            raise NetworkError("Junction terms need a halo. Leave out the overlap_type.")
        kept, fine = on_root(comm, lambda: _prepare(network, h, refinements))
        used, cells = _without_unused_points(fine)
        whole, cell_ids, corner_ids = internals.distributed_mesh(
            fine.points[used], cells, comm, distribution_parameters=distribution_parameters
        )
        corners = used[corner_ids]
        if refinements:
            whole, coarse_cells = internals.refined_mesh(whole, refinements)
            cell_ids, corners = cell_ids[coarse_cells], cell_values(whole.coordinates)
        self._adopt(kept, fine, whole, Partition(whole, fine, cell_ids, corners, refinements))
        if network is not None and comm.rank == 0:
            self.fields.watch(network)

    @classmethod
    def from_parts(
        cls, network: Network, fine: Refinement, whole: fd.MeshGeometry, partition: Partition
    ) -> NetworkMesh:
        """For a Firedrake mesh that exists already, as that of a checkpoint does."""
        mesh = cls.__new__(cls)
        mesh._adopt(network, fine, whole, partition)  # noqa: SLF001
        mesh._note_place()  # noqa: SLF001
        return mesh

    def _adopt(
        self, network: Network, fine: Refinement, whole: fd.MeshGeometry, partition: Partition
    ) -> None:
        self.network, self.fine, self.whole, self.comm = network, fine, whole, whole.comm
        self.partition, self.refinements = partition, partition.refinements
        #: The number of cells on all ranks together.
        self.num_cells = len(fine.cells) * 2 ** (network.dimension * self.refinements)
        self.functions = Functions(whole, self.partition)
        self.places = Places(network, fine, self.comm, self.refinements)
        self.fields = Fields(network, fine, self.partition, self.functions)
        self.pairs = internals.expose_pairs(whole)
        self.markers = _number_tags(network)
        if self.markers:
            internals.mark_facets(whole, {n: self._tagged(tag) for tag, n in self.markers.items()})
        whole.network_mesh = self
        self._motion, self._shape = Motion(whole), self._present_shape()
        #: How often the coordinates were found to have changed.
        self.moves = 0

    def _present_shape(self) -> tuple[object, ...]:
        network = self.network
        lengths = np.asarray(network.cell_data.get("length", ())).tobytes()
        return id(network), id(network.points), id(network.cells), lengths

    def _note_place(self) -> None:
        gaps = self.partition.corners() - self.partition.at_corners(self.fine.points)
        moved = not np.abs(gaps).max(initial=0) <= ROUND_OFF * np.abs(self.fine.points).max()
        self.places.is_moved = anywhere(self.comm, moved)

    def refresh(self) -> None:
        """Take over changes to the network's data and to the coordinates. Every solve does this."""
        if anywhere(self.comm, self._present_shape() != self._shape):
            raise NetworkError(
                "The points, the cells or the data 'length' of mesh.network have changed since the "
                "mesh was made from them. Make a new Network, and a new NetworkMesh."
            )
        self.fields.refresh()
        if self._motion.follow():
            self.moves += 1
            self.partition.forget_measures()
            self._note_place()

    @property
    def size(self) -> float:
        """The diagonal of the network's box, or of the mesh's once it has been moved."""
        if not self.places.is_moved:
            return self.network.size
        x = self.whole.coordinates.dat.data_ro
        ends = self.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        return float(np.linalg.norm(np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]))

    def _tagged(self, tag: Hashable) -> np.ndarray:
        facets = self.places.select(tag) if np.size(self.network.tags[tag]) else np.empty(0, int)
        return self.partition.at_sides(self.places.mask(facets))

    @cached_property
    @PETSc.Log.EventDecorator("NetDGDomainMeshes")
    def domains(self) -> tuple[fd.MeshGeometry, ...]:
        """One immersed mesh for each domain."""
        count = self.network.num_domains
        if count > MOST_DOMAIN_MESHES:
            raise NetworkError(
                f"{count:,} domains are too many for a mesh each; the limit is "
                f"{MOST_DOMAIN_MESHES:,}. Use layout='whole', mesh.whole and solution.u."
            )
        groups = self.partition.local(self.network.domains)
        domains = tuple(internals.submeshes(self.whole, groups, count))
        self._motion.include(domains)
        return domains

    @cached_property
    def valence(self) -> fd.Function:
        """The number of cells at each facet, as a Function for facet integrals."""
        return self.functions.on_facets(self.fine.topology.valence, "valence", within=2)

    @cached_property
    def dJ(self) -> JunctionMeasure:
        """``dS`` over the junctions alone. ``dJ(tag)`` keeps only those with a tag."""
        return JunctionMeasure(self.whole, self._junction_indicator, self._junction_indicator())

    def field(self, name: str) -> fd.Function:
        """Cell data as a DG0 Function, or else point data as a CG1 one. "domain" always exists."""
        return self.fields.function(name)

    def _junction_indicator(self, where: Where = None) -> fd.Function:
        chosen = self.fine.topology.valence > 2
        if where is not None:
            chosen &= self.places.mask(self.places.select(where))
            if not chosen.any():
                raise NetworkError(f"dJ({where!r}) selects nothing: there is no junction there.")
        return self.functions.on_facets(chosen, "junctions")

    def __repr__(self) -> str:
        return f"<NetworkMesh of {self.num_cells:,} cells on {self.network!r}>"


def _prepare(
    network: Network | None, h: float | None, refinements: int
) -> tuple[Network, Refinement]:
    if not isinstance(network, Network):
        raise NetworkError(
            f"NetworkMesh needs a Network on rank 0, but got {type(network).__name__}. "
            "Make one with read(), Network() or Network.from_networkx()."
        )
    if not isinstance(refinements, int | np.integer) or not 0 <= refinements < 20:
        raise NetworkError(f"refinements is {refinements!r}. Give a whole number from 0 to 19.")
    require_meshable(network)
    fine = without_zero_length(network, refine(network, h=h))
    count = len(fine.cells) * 2.0 ** (network.dimension * refinements)
    require_feasible(count, f"refinements = {refinements}")
    if fine.stand_in is not None:
        zero = zero_size_cells(network)
        warn(
            f"The two nodes of {counted(zero.size, 'segment')} of zero length are taken as one "
            f"point: {network.describe_cells(zero)}. network.collapse() removes such segments."
        )
    # A copy, so that data which is added later is missing on every rank alike.
    kept = copy.copy(network)
    kept.cell_data, kept.point_data = dict(network.cell_data), dict(network.point_data)
    kept.tags = dict(network.tags)
    if "length" in kept.cell_data:  # it has shaped the cells
        kept.cell_data["length"] = np.array(kept.cell_data["length"])
    return kept, fine


def _without_unused_points(fine: Refinement) -> tuple[np.ndarray, np.ndarray]:
    used = np.bincount(fine.cells.ravel(), minlength=len(fine.points)) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[fine.cells]


def _number_tags(network: Network) -> dict[Hashable, int]:
    """Tags that are numbers keep them; names take the numbers after those."""
    markers = {
        tag: int(tag) for tag in network.tags if isinstance(tag, int | np.integer) and tag >= 0
    }
    names = [tag for tag in network.tags if tag not in markers]
    return markers | {tag: n for n, tag in enumerate(names, max(markers.values(), default=0) + 1)}
