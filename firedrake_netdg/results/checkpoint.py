"""Saving and loading a solution with its mesh. docs/results.md describes the format."""

import os
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import h5py
import numpy as np
from mpi4py.MPI import Comm
from petsctools import OptionsManager
from pyadjoint import no_annotations

from ..atomic import draft_of, explained
from ..errors import NetworkError
from ..forms.coefficients import sample
from ..io.archive import from_bytes, pack, to_bytes, unpack
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.functions import scatter
from ..mesh.network_mesh import NetworkMesh
from ..mesh.partition import Partition, cell_values
from ..network.bulk import Bulk
from ..parallel import on_root
from .fluxes import Fluxes
from .wells import WellFlows, WellResult

#: The newest. A file has the lowest that can hold it.
FORMAT_VERSION = 3
_GROUP = "firedrake_netdg"
#: An HDF5 group's attributes, datasets and groups.
Group: TypeAlias = dict[str, Any]


class Stored(NamedTuple):
    """The arguments of a Solution."""

    mesh: BaseMesh
    u: fd.Function
    fluxes: Fluxes | None
    degrees: np.ndarray
    iterations: int
    solver: str
    penalty: float | None
    cell_results: dict[str, np.ndarray]


def _functions(solution: Stored) -> dict[str, fd.Function]:
    mesh, fluxes = solution.mesh, solution.fluxes
    functions, partition = mesh.functions, mesh.partition
    saved = {"u": solution.u, "cell_number": functions.on_cells(partition.cell_ids)}
    if mesh.refinements:
        home = partition.at_corners(mesh.fine.points)
        saved["home"] = scatter(functions.space("CG", 1, home.shape[2:]), home)
    else:
        saved["point_number"] = scatter(functions.space("CG", 1), partition.corner_ids)
    if fluxes:
        outflows = np.empty_like(fluxes.outflows)
        np.put_along_axis(outflows, partition.side_order(), fluxes.outflows, axis=1)
        saved["outflows"], saved["sources"] = map(functions.on_cells, (outflows, fluxes.sources))
        if fluxes.gains is not None:
            saved["gains"] = functions.on_cells(fluxes.gains)
        if fluxes.aperture is not None:
            saved["aperture"] = functions.on_cells(sample(mesh, fluxes.aperture).mean(axis=1))
    return saved


def _describe(group: h5py.Group, solution: Stored) -> None:
    mesh, fluxes = solution.mesh, solution.fluxes
    group.attrs.update(
        mesh=mesh.whole.name,
        refinements=mesh.refinements,
        has_gains=bool(fluxes and fluxes.gains is not None),
        iterations=solution.iterations,
        solver=solution.solver,
        penalty=solution.penalty or 0.0,
    )
    group["network"] = np.frombuffer(pack(mesh.given, mesh.fine), dtype=np.uint8)
    group["degrees"] = solution.degrees
    if fluxes:
        group["open_facets"] = fluxes.open_facets
        group.attrs["volume"] = fluxes.volume
        group.attrs["has_aperture"] = fluxes.aperture is not None
        if fluxes.wells:
            results, *arrays = fluxes.wells
            record = {name: astuple(well) for name, well in results.items()}, *arrays
            group["wells"] = np.frombuffer(to_bytes(record), dtype=np.uint8)
        if fluxes.gains is not None and fluxes.held:
            group["held_facets"] = np.concatenate(fluxes.held)
            group["held_counts"] = [len(facets) for facets in fluxes.held]
    for name, values in solution.cell_results.items():
        group[f"results/{name}"] = values


def _version(parts: dict[str, Stored]) -> int:
    if any(part.fluxes and part.fluxes.wells for part in parts.values()):
        return 3
    plain = parts.get("")
    if plain is None or plain.fluxes is None or plain.fluxes.gains is not None:
        return 2
    is_new = plain.mesh.refinements or plain.cell_results or isinstance(plain.mesh, BulkMesh)
    return 2 if is_new else 1


@no_annotations
def save(path: Path, parts: dict[str, Stored], time: float, **extras: np.ndarray) -> None:
    """A lone solution has the name ""."""
    comm = next(iter(parts.values())).mesh.comm
    saved = [(part.mesh.whole, _functions(part)) for part in parts.values()]

    def start() -> Path:
        with explained(path):
            draft = draft_of(path)
            draft.touch()
        return draft

    def finish() -> None:
        with explained(path):
            with h5py.File(draft, "r+") as file:
                group = file.create_group(_GROUP)
                group.attrs["format_version"] = _version(parts)
                group.update(extras | ({"time": time} if time else {}))
                for name, part in parts.items():
                    _describe(group.create_group(f"parts/{name}") if name else group, part)
            os.replace(draft, path)

    draft = on_root(comm, start)
    try:
        with fd.CheckpointFile(str(draft), "w", comm=comm) as file:
            for whole, functions in saved:
                file.save_mesh(whole)
                for name, function in functions.items():
                    file.save_function(function, name=name)
        on_root(comm, finish)
    finally:
        draft.unlink(missing_ok=True)


@no_annotations
def restore(path: Path, comm: Comm) -> tuple[dict[str, Stored], Group]:
    """The parts, and what else was saved."""
    stored = on_root(comm, lambda: _read_group(path))
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        records = stored.get("parts", {"": stored})
        return {name: _restore_part(file, record) for name, record in records.items()}, stored


def _restore_part(file: fd.CheckpointFile, stored: Group) -> Stored:
    # PETSc's default cell graph is unsymmetric where a junction lies on three ranks,
    # and the partitioner then hangs.
    with OptionsManager({"dm_plex_csr_alg": "mat"}, "").inserted_options():
        whole = file.load_mesh(stored.get("mesh", "network"))

    def numbers(name: str) -> np.ndarray:
        return cell_values(file.load_function(whole, name))

    (given, fine), refinements = (
        unpack(stored["network"].tobytes()),
        int(stored.get("refinements", 0)),
    )
    cell_ids = np.rint(numbers("cell_number")[:, 0]).astype(int)
    corners = numbers("home") if refinements else np.rint(numbers("point_number")).astype(int)
    partition = Partition(whole, fine, cell_ids, corners, refinements)
    kind = BulkMesh if isinstance(given, Bulk) else NetworkMesh
    mesh, fluxes = kind.from_parts(given, fine, whole, partition), None
    if "open_facets" in stored:
        outflows = np.take_along_axis(numbers("outflows")[:, 0], partition.side_order(), axis=1)
        fluxes = Fluxes(mesh, stored["open_facets"], outflows, numbers("sources")[:, 0])
        fluxes.volume = float(stored.get("volume", 1))
        if "held_facets" in stored:
            fluxes.held = np.split(stored["held_facets"], np.cumsum(stored["held_counts"])[:-1])
        fluxes.gains = numbers("gains")[:, 0] if stored.get("has_gains") else None
        if stored.get("has_aperture"):
            fluxes.aperture = file.load_function(whole, "aperture")
        if "wells" in stored:
            results, *arrays = from_bytes(stored["wells"].tobytes())
            fluxes.wells = WellFlows({k: WellResult(*own) for k, own in results.items()}, *arrays)
    return Stored(
        mesh,
        file.load_function(whole, "u"),
        fluxes,
        degrees=stored["degrees"],
        iterations=int(stored["iterations"]),
        solver=stored["solver"],
        penalty=float(stored["penalty"]) or None,
        cell_results=stored.get("results", {}),
    )


def _as_dict(group: h5py.Group) -> Group:
    return dict(group.attrs) | {
        name: _as_dict(item) if isinstance(item, h5py.Group) else item[()]
        for name, item in group.items()
    }


def _read_group(path: Path) -> Group:
    try:
        with h5py.File(path, "r") as file:
            group = file[_GROUP]
            if (version := group.attrs["format_version"]) > FORMAT_VERSION:
                raise NetworkError(
                    f"{path} has the format version {version}, and this firedrake_netdg reads up "
                    f"to {FORMAT_VERSION}. Upgrade firedrake_netdg."
                )
            return _as_dict(group)
    except (OSError, KeyError) as error:
        raise NetworkError(
            f"{path} is not a whole checkpoint from Solution.write('name.h5'): {error}"
        ) from None
