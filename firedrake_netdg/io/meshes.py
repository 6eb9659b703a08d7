"""Meshes of triangles or lines in Gmsh, AVS and XDMF files, through meshio."""

import re
import warnings
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..errors import listing, printable, warn
from ..network.network import Network
from ..network.topology import Topology
from .fields import with_cell_radius
from .headers import readable_copy, require_plausible_counts
from .text import FileError

_FORMATS = {
    ".msh": ("gmsh", rb"(?m)^\$(?:Nodes|Elements)\s+([0-9]+)(?: +([0-9]+))?"),
    ".inp": ("avsucd", rb"\A(?:#.*\n)*\s*([0-9]+)\s+([0-9]+)"),
    ".xdmf": ("xdmf", rb'(?:Dimensions|NumberOfElements)="([0-9]+)'),
}
_FORMATS[".xmf"] = _FORMATS[".xdmf"]
SUFFIXES = tuple(_FORMATS)


def read_mesh(path: Path) -> Network:
    mesh = _load(path)
    kinds = {block.type for block in mesh.cells}
    if not kinds <= {"vertex", "line", "triangle"} or not kinds & {"line", "triangle"}:
        raise FileError(
            f"{path}: it holds {listing(sorted(kinds)) or 'no'} cells. "
            "Export only first-order triangles or lines."
        )
    kind, facet_kind = ("triangle", "line") if "triangle" in kinds else ("line", "vertex")
    cells, cell_data = _blocks(mesh, kind)
    if cells.min() < 0 or cells.max() >= len(mesh.points):
        raise FileError(f"{path}: a cell refers to a node that is not among the nodes.")
    point_data = {n: v for n, v in mesh.point_data.items() if not n.startswith("gmsh:")}
    names = {(int(v[1]), int(v[0])): n for n, v in mesh.field_data.items() if np.shape(v) == (2,)}
    if "physical" in cell_data:
        dimension = cells.shape[1] - 1
        for (group_dimension, number), name in names.items():
            if group_dimension == dimension:
                cell_data[name] = cell_data["physical"] == number
    return Network(
        mesh.points,
        cells,
        domains=cell_data.get("physical", cell_data.get("material")),
        tags=_tags(path, mesh, facet_kind, names, Topology(cells, len(mesh.points))),
        **with_cell_radius(cell_data, point_data, cells),
    )


def _load(path: Path) -> Any:
    import meshio

    module, counts = _FORMATS[path.suffix.lower()]
    with TemporaryDirectory() as folder, redirect_stderr(StringIO()) as complaints:
        # XDMF refers to files beside itself, and its XML parser knows encodings.
        source = path if module == "xdmf" else readable_copy(path, Path(folder))
        data = source.read_bytes()
        require_plausible_counts(path, data, re.compile(counts))
        last_line = path.read_bytes().rstrip().count(b"\n") + 1
        if module == "gmsh" and not data.rstrip().rpartition(b"\n")[2].startswith(b"$End"):
            raise FileError(f"{path}, line {last_line}: no $End closes it. Is the file cut short?")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                mesh = getattr(meshio, module).read(str(source))
        except Exception as error:  # meshio lets any error of its parsing through
            raise FileError(
                f"{path}: meshio cannot read it as {module} ({type(error).__name__}: "
                f"{printable(error)}). Is it cut short, or does a cell refer to a missing node?"
            ) from None
    if complaint := " ".join(complaints.getvalue().split()):
        warn(f"{path}: {printable(complaint, 200)}")
    return mesh


def _blocks(mesh: Any, kind: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """All cells of one kind, and their data without meshio's prefixes."""
    chosen = [index for index, block in enumerate(mesh.cells) if block.type == kind]
    data = {
        re.sub("^(gmsh|avsucd):", "", name): np.concatenate([blocks[index] for index in chosen])
        for name, blocks in mesh.cell_data.items()
    }
    return np.concatenate([mesh.cells[index].data for index in chosen]).astype(np.int64), data


def _tags(
    path: Path, mesh: Any, kind: str, names: dict[tuple[int, int], str], topology: Topology
) -> dict[Any, np.ndarray]:
    """Physical groups of facets, under their numbers and their names."""
    if not any(block.type == kind for block in mesh.cells):
        return {}
    facets, data = _blocks(mesh, kind)
    groups = data.get("physical", data.get("material", np.zeros(len(facets), dtype=int)))
    tags: dict[Any, np.ndarray] = {int(n): facets[groups == n] for n in np.unique(groups) if n}
    tags |= {
        name: tags[n] for (d, n), name in names.items() if d == facets.shape[1] - 1 and n in tags
    }
    # Gmsh 4 lets a facet be in several groups, and meshio keeps those only as sets.
    for name in set(tags) & set(mesh.cell_sets):
        members = zip(mesh.cells, mesh.cell_sets[name], strict=True)
        tags[name] = np.concatenate([b.data[rows] for b, rows in members if b.type == kind])
    for name, tagged in tags.items():
        if (stray := topology.find(tagged) < 0).any():
            warn(f"{path}: {stray.sum():,} members of group {printable(name)} are on no cell.")
            tags[name] = tagged[~stray]
    return tags
