"""ParaView files."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import firedrake as fd
import numpy as np

from ..atomic import replacing
from ..io.results import write_pvd, write_pvtu, write_vtu
from ..mesh.base import BaseMesh
from ..mesh.sampling import Pieces, pieces_of
from ..parallel import on_root, shared_errors


class ParaViewSeries:
    """name.pvd, with a file name/name_k.vtu for each time; or a lone name.vtu.

    For a mesh that was refined on several ranks, each writes its own part of a name/name_k.pvtu.
    """

    def __init__(self, mesh: BaseMesh, path: Path) -> None:
        self._mesh, self._path = mesh, path
        self.files: dict[float, str] = {}
        #: Results by given cell, to write beside the network's own data.
        self.cell_results: dict[str, np.ndarray] = {}

    def write(
        self, function: fd.Function, name: str, time: float, **at_corners: np.ndarray
    ) -> None:
        mesh, path = self._mesh, self._path
        is_lone = path.suffix.lower() == ".vtu"
        in_parts = mesh.comm.size > 1 and mesh.refinements > 0 and not is_lone
        pieces = pieces_of(mesh, function, at_corners, gather=not in_parts)
        stem = f"{path.stem}_{len(self.files)}"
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
            on_root(mesh.comm, lambda: self._write_index(self.files | {time: file}))
            self.files[time] = file

    def _write_index(self, files: dict[float, str]) -> None:
        with replacing(self._path) as (draft,):
            write_pvd(draft, files)

    def _data(
        self, pieces: Pieces, name: str
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        network, cell_data = self._mesh.given, {}
        for field, values in (
            {"domain": network.domains} | network.cell_data | self.cell_results
        ).items():
            values = np.asarray(values)
            if values.dtype.kind not in "fiub":  # ParaView colours by numbers
                values = np.unique(values.astype(str), return_inverse=True)[1]
            cell_data[field] = values[pieces.parent]
        return {name: pieces.data.pop("value"), **pieces.data}, cell_data


def part_paths(path: Path) -> list[Path]:
    return [path.with_stem(f"{path.stem}_{name}") for name in ("bulk", "network")]


class JointSeries:
    """name_bulk.pvd and name_network.pvd, and name.pvd with both."""

    def __init__(self, meshes: Sequence[BaseMesh], path: Path) -> None:
        self._comm, self._path = meshes[0].comm, path
        self.parts = [ParaViewSeries(*pair) for pair in zip(meshes, part_paths(path), strict=True)]

    def write(self, functions: Sequence[fd.Function], time: float) -> None:
        for series, function in zip(self.parts, functions, strict=True):
            series.write(function, functions[0].name(), time)
        self.write_index()

    def write_index(self) -> None:
        def write() -> None:
            with replacing(self._path) as (draft,):
                write_pvd(draft, *(series.files for series in self.parts))

        on_root(self._comm, write)
