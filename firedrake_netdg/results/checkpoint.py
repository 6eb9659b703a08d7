"""Saving and loading a solution with its mesh. docs/results.md describes the format."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import h5py
import numpy as np
from mpi4py.MPI import Comm
from petsctools import OptionsManager
from pyadjoint import no_annotations

from ..atomic import draft_of, explained
from ..errors import NetworkError
from ..io.archive import pack, unpack
from ..mesh.functions import scatter
from ..mesh.network_mesh import NetworkMesh
from ..mesh.partition import Partition, cell_values
from ..parallel import on_root
from .fluxes import Fluxes

#: The newest. Version 2 adds meshes that were refined on the ranks, and only they are saved in it.
FORMAT_VERSION = 2
_GROUP = "firedrake_netdg"


class Stored(NamedTuple):
    """The arguments of a Solution."""

    mesh: NetworkMesh
    u: fd.Function
    fluxes: Fluxes
    degrees: np.ndarray
    iterations: int
    solver: str
    penalty: float | None


@no_annotations
def save(path: Path, solution: Stored) -> None:
    mesh, fluxes = solution.mesh, solution.fluxes
    functions, partition = mesh.functions, mesh.partition
    if mesh.refinements:
        home = partition.at_corners(mesh.fine.points)
        corners = {"home": scatter(functions.space("CG", 1, home.shape[2:]), home)}
    else:
        corners = {"point_number": scatter(functions.space("CG", 1), partition.corner_ids)}
    outflows = np.empty_like(fluxes.outflows)
    np.put_along_axis(outflows, mesh.partition.side_order(), fluxes.outflows, axis=1)
    saved = {
        "u": solution.u,
        **corners,
        "cell_number": mesh.functions.on_cells(mesh.partition.cell_ids),
        "outflows": mesh.functions.on_cells(outflows),
        "sources": mesh.functions.on_cells(fluxes.sources),
    }

    def start() -> Path:
        with explained(path):
            draft = draft_of(path)
            draft.touch()
        return draft

    def finish() -> None:
        with explained(path):
            with h5py.File(draft, "r+") as file:
                group = file.create_group(_GROUP)
                group.attrs.update(
                    format_version=2 if mesh.refinements else 1,
                    refinements=mesh.refinements,
                    iterations=solution.iterations,
                    solver=solution.solver,
                    penalty=solution.penalty or 0.0,
                )
                group["network"] = np.frombuffer(pack(mesh.network, mesh.fine), dtype=np.uint8)
                group["degrees"], group["open_facets"] = solution.degrees, fluxes.open_facets
            os.replace(draft, path)

    draft = on_root(mesh.comm, start)
    try:
        with fd.CheckpointFile(str(draft), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh.whole)
            for name, function in saved.items():
                file.save_function(function, name=name)
        on_root(mesh.comm, finish)
    finally:
        draft.unlink(missing_ok=True)


@no_annotations
def restore(path: Path, comm: Comm) -> Stored:
    stored = on_root(comm, lambda: _read_group(path))
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        # PETSc's default cell graph is unsymmetric where a junction lies on three ranks,
        # and the partitioner then hangs.
        with OptionsManager({"dm_plex_csr_alg": "mat"}, "").inserted_options():
            whole = file.load_mesh("network")

        def numbers(name: str) -> np.ndarray:
            return cell_values(file.load_function(whole, name))

        (network, fine), refinements = stored["network"], int(stored.get("refinements", 0))
        cell_ids = np.rint(numbers("cell_number")[:, 0]).astype(int)
        corners = numbers("home") if refinements else np.rint(numbers("point_number")).astype(int)
        partition = Partition(whole, fine, cell_ids, corners, refinements)
        mesh = NetworkMesh.from_parts(network, fine, whole, partition)
        u = file.load_function(whole, "u")
        outflows = np.take_along_axis(
            numbers("outflows")[:, 0], mesh.partition.side_order(), axis=1
        )
        sources = numbers("sources")[:, 0]
    return Stored(
        mesh,
        u,
        Fluxes(mesh, stored["open_facets"], outflows, sources),
        degrees=stored["degrees"],
        iterations=int(stored["iterations"]),
        solver=stored["solver"],
        penalty=float(stored["penalty"]) or None,
    )


def _read_group(path: Path) -> dict[str, Any]:
    try:
        with h5py.File(path, "r") as file:
            group = file[_GROUP]
            if (version := group.attrs["format_version"]) > FORMAT_VERSION:
                raise NetworkError(
                    f"{path} has the format version {version}, and this firedrake_netdg reads up "
                    f"to {FORMAT_VERSION}. Upgrade firedrake_netdg."
                )
            stored = dict(group.attrs) | {name: group[name][()] for name in group}
    except (OSError, KeyError) as error:
        raise NetworkError(
            f"{path} is not a whole checkpoint from Solution.write('name.h5'): {error}"
        ) from None
    return stored | {"network": unpack(stored["network"].tobytes())}
