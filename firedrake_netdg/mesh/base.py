"""What the meshes of a network and of a bulk have in common."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from functools import cached_property
from typing import Self, TypeVar

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm

from ..errors import NetworkError
from ..network.geometry import ROUND_OFF
from ..network.refinement import Refinement
from ..network.simplices import Simplices
from ..parallel import anywhere
from . import internals
from .fields import Fields
from .functions import Functions
from .motion import Motion
from .pairs import Pairs
from .partition import Partition
from .places import Places

Given = TypeVar("Given", bound=Simplices)


class BaseMesh:
    """A Firedrake mesh, and the parts that tie it to the user's arrays.

    Attributes
    ----------
    given, fine
        The Network or the Bulk, and its cells as they were meshed. Every rank holds both.
    partition, functions, places, fields
        Which cells this rank has; making Functions; choosing facets; data as Functions.
    pairs
        Every pair of cells round every facet.
    num_cells
        On all ranks together.
    moves
        How often the coordinates were found to have changed.
    """

    @classmethod
    def from_parts(
        cls, given: Simplices, fine: Refinement, whole: fd.MeshGeometry, partition: Partition
    ) -> Self:
        """For a Firedrake mesh that exists already, as that of a checkpoint does."""
        mesh = cls.__new__(cls)
        mesh._adopt(given, fine, whole, partition)  # noqa: SLF001
        mesh._mark_tags()  # noqa: SLF001
        mesh._note_place()  # noqa: SLF001
        return mesh

    def _adopt(
        self, given: Simplices, fine: Refinement, whole: fd.MeshGeometry, partition: Partition
    ) -> None:
        self.given, self.fine, self.whole, self.comm = given, fine, whole, whole.comm
        self.partition, self.refinements = partition, partition.refinements
        self.num_cells = len(fine.cells) * 2 ** (given.dimension * self.refinements)
        self.functions = Functions(whole, self.partition)
        self.places = Places(given, fine, self.comm, self.refinements)
        self.fields = Fields(given, fine, self.partition, self.functions)
        self.pairs = self._find_pairs()
        self.markers = _number_tags(given)
        whole.network_mesh = self
        self._motion, self._shape, self.moves = Motion(whole), self._present_shape(), 0

    def _find_pairs(self) -> Pairs:
        return internals.expose_pairs(self.whole)

    def _mark_tags(self) -> None:
        if self.markers:
            sides = {number: self._tagged(tag) for tag, number in self.markers.items()}
            internals.mark_facets(self.whole, sides)

    def _tagged(self, tag: Hashable) -> np.ndarray:
        facets = self.places.select(tag) if np.size(self.given.tags[tag]) else np.empty(0, int)
        return self.partition.at_sides(self.places.mask(facets))

    def _present_shape(self) -> tuple[object, ...]:
        given = self.given
        lengths = np.asarray(given.cell_data.get("length", ())).tobytes()
        return id(given), id(given.points), id(given.cells), lengths

    def _note_place(self) -> None:
        gaps = self.partition.corners() - self.partition.at_corners(self.fine.points)
        moved = not np.abs(gaps).max(initial=0) <= ROUND_OFF * np.abs(self.fine.points).max()
        self.places.is_moved = anywhere(self.comm, moved)

    def refresh(self) -> None:
        """Take over changes to the data and to the coordinates. Every solve does this."""
        if anywhere(self.comm, self._present_shape() != self._shape):
            kind = type(self.given).__name__
            raise NetworkError(
                f"The points, the cells or the data 'length' of mesh.{kind.lower()} have changed "
                f"since the mesh was made from them. Make a new {kind}, and a new {kind}Mesh."
            )
        self.fields.refresh()
        if self._motion.follow():
            self.moves = self.partition.moves = self.moves + 1
            self._note_place()

    def require_unmoved(self, purpose: str) -> None:
        self.refresh()
        if self.places.is_moved:
            kind = type(self.given).__name__
            raise NetworkError(
                f"The mesh has been moved, but {purpose} takes its shape from the {kind}. "
                f"Make a {kind} with the moved points, and a new {kind}Mesh."
            )

    @property
    def size(self) -> float:
        """The diagonal of the given box, or of the mesh's once it has been moved."""
        if not self.places.is_moved:
            return self.given.size
        x = self.whole.coordinates.dat.data_ro
        ends = self.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        return float(np.linalg.norm(np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]))

    @cached_property
    def valence(self) -> fd.Function:
        """The number of cells at each facet, as a Function for facet integrals."""
        return self.functions.on_facets(self.fine.topology.valence, "valence", within=2)

    def field(self, name: str) -> fd.Function:
        """Cell data as a DG0 Function, or else point data as a CG1 one. "domain" always exists."""
        return self.fields.function(name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.num_cells:,} cells on {self.given!r}>"


def own_copy(given: Given) -> Given:
    """So that data which is added later is missing on every rank alike."""
    kept = copy.copy(given)
    kept.cell_data, kept.point_data = dict(given.cell_data), dict(given.point_data)
    kept.tags = dict(given.tags)
    if "length" in kept.cell_data:  # it has shaped the cells
        kept.cell_data["length"] = np.array(kept.cell_data["length"])
    return kept


def distribute(
    fine: Refinement, comm: Comm, name: str, parameters: dict[str, object] | None
) -> tuple[fd.MeshGeometry, np.ndarray, np.ndarray]:
    """A mesh, and for each of its local cells the fine cell and the fine points."""
    if (parameters or {}).get("overlap_type", (None, 1))[1] < 1:  # type: ignore[index]
        raise NetworkError("Junction terms need a halo. Leave out the overlap_type.")
    used = np.bincount(fine.cells.ravel(), minlength=len(fine.points)) > 0
    cells = (np.cumsum(used) - 1)[fine.cells]
    whole, cell_ids, corner_ids = internals.distributed_mesh(
        fine.points[used], cells, comm, name, distribution_parameters=parameters
    )
    return whole, cell_ids, np.flatnonzero(used)[corner_ids]


def _number_tags(given: Simplices) -> dict[Hashable, int]:
    """Tags that are numbers keep them; names take the numbers after those."""
    markers: dict[Hashable, int] = {
        tag: int(tag) for tag in given.tags if isinstance(tag, int | np.integer) and tag >= 0
    }
    names = [tag for tag in given.tags if tag not in markers]
    return markers | {tag: n for n, tag in enumerate(names, max(markers.values(), default=0) + 1)}
