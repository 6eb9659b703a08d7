"""The BulkMesh class."""

from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py.MPI import Comm

from ..errors import NetworkError
from ..network.bulk import Bulk
from ..network.refinement import Refinement
from ..network.topology import FACET_CORNERS
from ..parallel import anywhere, gathered, on_root
from . import internals
from .base import BaseMesh, distribute, own_copy
from .pairs import Pairs
from .partition import Partition


class BulkMesh(BaseMesh):
    """The Firedrake mesh of rock or tissue.

    Parameters
    ----------
    bulk
        A `Bulk`, of which only rank 0's is used. Or your own Firedrake mesh of triangles or
        tetrahedra, which becomes `whole`. Its boundary markers are tags.
    comm, distribution_parameters
        As for `NetworkMesh`.

    Attributes
    ----------
    bulk : Bulk
    whole : firedrake.Mesh
        Fractures are part of its boundary, so ``dS`` leaves them out, and ``ds`` does not.
    markers : dict
        The number of each tag in ``ds`` and ``DirichletBC``.
    """

    @PETSc.Log.EventDecorator("NetDGMesh")
    def __init__(
        self,
        bulk: Bulk | fd.MeshGeometry | None,
        comm: Comm = fd.COMM_WORLD,
        distribution_parameters: dict[str, object] | None = None,
    ) -> None:
        if isinstance(bulk, fd.MeshGeometry):
            self._adopt_firedrakes(bulk)
            return
        kept = on_root(comm, lambda: _prepare(bulk))
        fine = Refinement.identity(kept)
        whole, cell_ids, corner_ids = distribute(fine, comm, "bulk", distribution_parameters)
        self._adopt(kept, fine, whole, Partition(whole, fine, cell_ids, corner_ids))
        self._mark_tags()
        if bulk is not None and comm.rank == 0:
            self.fields.watch(bulk)

    def _adopt_firedrakes(self, whole: fd.MeshGeometry) -> None:
        bulk, cell_ids, corner_ids = _as_bulk(whole)
        fine = Refinement.identity(bulk)
        self._adopt(bulk, fine, whole, Partition(whole, fine, cell_ids, corner_ids))
        self.markers = {tag: n for tag, n in self.markers.items() if tag == n}
        cut_off = self.partition.facet_ids[: self.partition.owned].ravel()
        sides = np.bincount(self.partition.facet_ids.ravel(), minlength=self.places.count)
        if anywhere(self.comm, (sides[cut_off] < fine.topology.valence[cut_off]).any()):
            raise NetworkError("The mesh has no halo. Make it without an overlap_type.")

    def _find_pairs(self) -> Pairs:
        return internals.pairs_of(self.whole)

    @property
    def bulk(self) -> Bulk:
        return cast(Bulk, self.given)


def _prepare(bulk: object) -> Bulk:
    if not isinstance(bulk, Bulk):
        raise NetworkError(
            f"BulkMesh needs a Bulk on rank 0 or a Firedrake mesh, but got {type(bulk).__name__}. "
            "Make one with Bulk.from_polygons(), Bulk.around() or read_bulk()."
        )
    return own_copy(bulk)


def _as_bulk(whole: fd.MeshGeometry) -> tuple[Bulk, np.ndarray, np.ndarray]:
    """All of a distributed mesh as arrays, and its local cells' numbers and corners in them."""
    element, dimension = whole.ufl_coordinate_element(), whole.topological_dimension
    is_straight = (
        element.cell.is_simplex and element.degree() == 1 and element.family() == "Lagrange"
    )
    if not is_straight or dimension < 2 or whole.geometric_dimension != dimension:
        raise NetworkError(
            "A bulk is made of straight triangles in the plane, or of tetrahedra. It cannot be "
            "extruded, periodic, curved or immersed."
        )

    def numbers(family: str, degree: int) -> np.ndarray:
        space = fd.FunctionSpace(whole, family, degree)
        return space.dof_dset.lgmap.indices[space.cell_node_list].astype(int)

    corner_ids, cell_ids, owned = numbers("CG", 1), numbers("DG", 0)[:, 0], whole.cell_set.size
    cells = gathered(whole.comm, corner_ids[:owned])[
        np.argsort(gathered(whole.comm, cell_ids[:owned]))
    ]
    tags = {
        marker: gathered(whole.comm, corner_ids[cell[:, None], FACET_CORNERS[dimension + 1][side]])
        for marker, (cell, side) in internals.marked_sides(whole).items()
    }
    return (
        Bulk(gathered(whole.comm, whole.coordinates.dat.data_ro), cells, tags=tags),
        cell_ids,
        corner_ids,
    )
