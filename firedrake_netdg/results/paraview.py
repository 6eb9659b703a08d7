"""ParaView files."""

from contextlib import ExitStack
from pathlib import Path

import firedrake as fd
import numpy as np

from ..atomic import replacing
from ..io.results import write_pvd, write_pvtu, write_vtu
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import Pieces, pieces_of
from ..parallel import on_root, shared_errors


class ParaViewSeries:
    """name.pvd, with a file name/name_k.vtu for each time; or a lone name.vtu.

    For a mesh that was refined on several ranks, each writes its own part of a name/name_k.pvtu.
    """

    def __init__(self, mesh: NetworkMesh, path: Path) -> None:
        self._mesh, self._path = mesh, path
        self._files: dict[float, str] = {}

    def write(
        self, function: fd.Function, name: str, time: float, **at_corners: np.ndarray
    ) -> None:
        mesh, path = self._mesh, self._path
        is_lone = path.suffix.lower() == ".vtu"
        in_parts = mesh.comm.size > 1 and mesh.refinements > 0 and not is_lone
        pieces = pieces_of(mesh, function, at_corners, gather=not in_parts)
        stem = f"{path.stem}_{len(self._files)}"
        file = f"{path.stem}/{stem}.{'pvtu' if in_parts else 'vtu'}"
        counts = mesh.comm.allgather(mesh.partition.owned) if in_parts else []
        parts = {rank: f"{stem}_{rank}.vtu" for rank, count in enumerate(counts) if count}
        # No draft takes its place before every rank has written its own.
        with shared_errors(mesh.comm), ExitStack() as drafts, shared_errors(mesh.comm):
            if pieces is not None:
                data = self._data(pieces, name)
                own = path if is_lone else path.parent / file
                if in_parts and mesh.comm.rank == 0:
                    write_pvtu(drafts.enter_context(replacing(own))[0], list(parts.values()), *data)
                if len(pieces.cells):
                    own = own.with_name(parts[mesh.comm.rank]) if in_parts else own
                    write_vtu(drafts.enter_context(replacing(own))[0], *pieces[:2], *data)
        if not is_lone:
            on_root(mesh.comm, lambda: self._write_index(self._files | {time: file}))
            self._files[time] = file

    def _write_index(self, files: dict[float, str]) -> None:
        with replacing(self._path) as (draft,):
            write_pvd(draft, files)

    def _data(
        self, pieces: Pieces, name: str
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        network, cell_data = self._mesh.network, {}
        for field, values in ({"domain": network.domains} | network.cell_data).items():
            values = np.asarray(values)
            if values.dtype.kind not in "fiub":  # ParaView colours by numbers
                values = np.unique(values.astype(str), return_inverse=True)[1]
            cell_data[field] = values[pieces.parent]
        return {name: pieces.data.pop("value"), **pieces.data}, cell_data
