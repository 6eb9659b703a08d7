"""ParaView files."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import firedrake as fd
import numpy as np

from ..atomic import replacing
from ..io.results import write_pvd, write_pvtu, write_vtu
from ..mesh.base import BaseMesh
from ..mesh.sampling import pieces_of
from ..network.grids import Grid, as_numbers
from ..parallel import on_root, shared_errors
from .wells import WellResult, grid_of_wells


def grid_of(
    mesh: BaseMesh,
    function: fd.Function,
    name: str,
    at_corners: Mapping[str, np.ndarray],
    cell_results: Mapping[str, np.ndarray],
    gather: bool = True,
) -> Grid | None:
    """A Function and other results, with the network's own data. `gather` is as for `pieces_of`."""
    network, texts = mesh.given, dict[str, np.ndarray]()
    linear, taken = dict(at_corners), {name, *at_corners, "points", "value"}
    # Data that was added after meshing may be on rank 0 alone.
    for field, values in as_numbers(mesh.comm.bcast(network.point_data), texts).items():
        while field in taken:
            field = f"input_{field}"
        taken.add(field)
        columns = values.reshape(len(values), -1).astype(float)
        linear[field] = mesh.partition.at_corners(mesh.fine.interpolate(columns))
    if (pieces := pieces_of(mesh, function, linear, gather=gather)) is None:
        return None
    on_points = {name: pieces.data.pop("value")}
    on_points |= {key: v[:, 0] if v.shape[1] == 1 else v for key, v in pieces.data.items()}
    on_cells = as_numbers({"domain": network.domains, **network.cell_data, **cell_results}, texts)
    on_cells = {field: values[pieces.parent] for field, values in on_cells.items()}
    return Grid.of(pieces.points, pieces.cells, on_points, on_cells, texts)


class ParaViewSeries:
    """name.pvd, with a file name/name_k.vtu for each time; or a lone name.vtu.

    For a mesh that was refined on several ranks, each writes its own part of a name/name_k.pvtu.
    """

    def __init__(self, mesh: BaseMesh, path: Path) -> None:
        self._mesh, self._path = mesh, path
        self.files: dict[float, str] = {}
        #: Results by given cell, to write beside the network's own data.
        self.cell_results: dict[str, np.ndarray] = {}
        self.wells: Mapping[Hashable, WellResult] = {}
        self.well_files: dict[float, str] = {}

    def write(
        self, function: fd.Function, name: str, time: float, **at_corners: np.ndarray
    ) -> None:
        """Add a time. If the clock was set back, it replaces all entries from that time on."""
        self.files = {t: file for t, file in self.files.items() if t < time}
        self.well_files = {t: file for t, file in self.well_files.items() if t < time}
        mesh, path = self._mesh, self._path
        is_lone = path.suffix.lower() == ".vtu"
        in_parts = mesh.comm.size > 1 and mesh.refinements > 0 and not is_lone
        grid = grid_of(mesh, function, name, at_corners, self.cell_results, gather=not in_parts)
        stem = f"{path.stem}_{len(self.files)}"
        file = f"{path.stem}/{stem}.{'pvtu' if in_parts else 'vtu'}"
        counts = mesh.comm.allgather(mesh.partition.owned) if in_parts else []
        parts = {rank: f"{stem}_{rank}.vtu" for rank, count in enumerate(counts) if count}
        # No draft takes its place before every rank has written its own.
        with shared_errors(mesh.comm), ExitStack() as drafts, shared_errors(mesh.comm):
            if grid is not None:
                own = path if is_lone else path.parent / file
                if in_parts and mesh.comm.rank == 0:
                    write_pvtu(drafts.enter_context(replacing(own))[0], list(parts.values()), grid)
                if len(grid.cells):
                    own = own.with_name(parts[mesh.comm.rank]) if in_parts else own
                    write_vtu(drafts.enter_context(replacing(own))[0], grid)
        if self.wells:
            of_wells = f"{path.stem}_wells.vtu" if is_lone else f"{path.stem}/{stem}_wells.vtu"
            on_root(
                mesh.comm, lambda: write_grid(path.parent / of_wells, grid_of_wells(self.wells))
            )
            self.well_files[time] = of_wells
        if not is_lone:
            on_root(mesh.comm, lambda: self._write_index(self.files | {time: file}))
            self.files[time] = file

    def _write_index(self, files: dict[float, str]) -> None:
        with replacing(self._path) as (draft,):
            write_pvd(draft, files, self.well_files)


def write_grid(path: Path, grid: Grid) -> None:
    with replacing(path) as (draft,):
        write_vtu(draft, grid)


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
                bulk, network = self.parts
                write_pvd(draft, bulk.files, network.files, network.well_files or bulk.well_files)

        on_root(self._comm, write)
