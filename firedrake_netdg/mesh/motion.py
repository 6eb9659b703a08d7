"""Following a user who moves the mesh's coordinates."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyop2 import op2

from ..errors import NetworkError
from ..parallel import anywhere
from . import internals
from .partition import cell_values


class Motion:
    """Keeps one mesh and its submeshes in the same place, whichever of them is moved."""

    def __init__(self, whole: fd.MeshGeometry) -> None:
        self._whole = whole
        self._parts: list[tuple[fd.MeshGeometry, np.ndarray]] = []
        self._dats = [whole.coordinates.dat]
        self._remember()

    def include(self, parts: Sequence[fd.MeshGeometry]) -> None:
        cells = internals.parent_cells(self._whole, list(parts))
        self._parts = list(zip(parts, cells, strict=True))
        self._dats[1:] = [part.coordinates.dat for part in parts]
        self._place_parts()
        self._seen[1:] = self._coordinates()[1:]

    def _coordinates(self) -> list[bytes]:
        return [dat.data_ro.tobytes() for dat in self._dats]

    def _remember(self) -> None:
        self._seen = self._coordinates()

    def follow(self) -> bool:
        """Whether anything has moved since the last call."""
        comm = self._whole.comm
        moved = [
            dat.data_ro.tobytes() != seen for dat, seen in zip(self._dats, self._seen, strict=True)
        ]
        if not anywhere(comm, any(moved)):
            return False
        if anywhere(comm, any(moved[1:])):
            self._follow_parts(whole_moved=anywhere(comm, moved[0]))
        self._place_parts()
        self._remember()
        return True

    def _follow_parts(self, whole_moved: bool) -> None:
        coordinates = self._whole.coordinates
        corners, proposal = cell_values(coordinates), coordinates.dat.data_ro_with_halos.copy()
        for part, cells in self._parts:
            corners[cells] = cell_values(part.coordinates)
        nodes = coordinates.function_space().cell_node_list
        if not whole_moved:
            proposal[nodes] = corners
        gap = np.abs(proposal[nodes] - corners).max(initial=0)
        if anywhere(self._whole.comm, not gap <= 1e-14 * np.abs(corners).max(initial=0)):
            raise NetworkError(
                "The coordinates of mesh.domains were changed so that they no longer meet each "
                "other or mesh.whole. Move mesh.whole.coordinates alone, and the domains follow."
            )
        coordinates.dat.data_wo[:] = proposal[: len(coordinates.dat.data_ro)]

    def _place_parts(self) -> None:
        corners = cell_values(self._whole.coordinates)
        for part, cells in self._parts:
            dat = part.coordinates.dat
            dat.data_wo_with_halos[part.coordinates.function_space().cell_node_list] = corners[
                cells
            ]
            # A MixedDat of one Dat twice must find its halo up to date.
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
