"""The NetworkMesh class."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm

from ..aliases import Where
from ..errors import NetworkError, counted, warn
from ..network.health import require_meshable
from ..network.merging import without_zero_length
from ..network.network import Network
from ..network.refinement import Refinement, refine, require_feasible
from ..network.repair import zero_size_cells
from ..network.simplices import Simplices
from ..parallel import on_root
from . import internals
from .base import BaseMesh, distribute, own_copy
from .junction_measure import JunctionMeasure
from .partition import Partition, cell_values

#: A mixed space of more meshes than this takes minutes to build.
MOST_DOMAIN_MESHES = 2000


class NetworkMesh(BaseMesh):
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
        distribution_parameters: dict[str, object] | None = None,
        *,
        refinements: int = 0,
    ) -> None:
        kept, fine = on_root(comm, lambda: _prepare(network, h, refinements))
        whole, cell_ids, corners = distribute(fine, comm, "network", distribution_parameters)
        if refinements:
            whole, coarse_cells = internals.refined_mesh(whole, refinements)
            cell_ids, corners = cell_ids[coarse_cells], cell_values(whole.coordinates)
        self._adopt(kept, fine, whole, Partition(whole, fine, cell_ids, corners, refinements))
        self._mark_tags()
        if network is not None and comm.rank == 0:
            self.fields.watch(network)

    @classmethod
    def of_cells(cls, network: Simplices, fine: Refinement, comm: Comm) -> NetworkMesh:
        """With cells that every rank has already."""
        whole, cell_ids, corners = distribute(fine, comm, "network", None)
        return cls.from_parts(network, fine, whole, Partition(whole, fine, cell_ids, corners))

    @property
    def network(self) -> Network:
        return cast(Network, self.given)

    @network.setter
    def network(self, network: Network) -> None:
        self.given = network  # the next solve refuses it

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
    def dJ(self) -> JunctionMeasure:
        """``dS`` over the junctions alone. ``dJ(tag)`` keeps only those with a tag."""
        return JunctionMeasure(self.whole, self._junction_indicator, self._junction_indicator())

    def _junction_indicator(self, where: Where = None) -> fd.Function:
        chosen = self.fine.topology.valence > 2
        if where is not None:
            chosen &= self.places.mask(self.places.select(where))
            if not chosen.any():
                raise NetworkError(f"dJ({where!r}) selects nothing: there is no junction there.")
        return self.functions.on_facets(chosen, "junctions")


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
    return own_copy(network), fine
