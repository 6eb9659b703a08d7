"""AVS and XDMF meshes, through meshio."""

import re
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from ...errors import NetworkError, listing, printable
from ..elements import Elements
from ..headers import readable_copy, require_plausible_counts, require_whole_xml
from ..source import Source
from .xdmf import plain_copy

if TYPE_CHECKING:
    from meshio import Mesh

_AVS_COUNTS = re.compile(rb"\A(?:#.*\n)*\s*([0-9]+)\s+([0-9]+)")
_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
_DIMENSIONS |= dict.fromkeys(["tetra", "hexahedron", "wedge", "pyramid"], 3)


def read_avs(source: Source) -> Elements:
    return _convert(source, _load(source, "avsucd", _checked_avs))


def read_xdmf(source: Source) -> Elements:
    require_whole_xml(source.path, source.text.encode())
    return _convert(source, _load(source, "xdmf", plain_copy))


def _convert(source: Source, mesh: "Mesh") -> Elements:
    blocks = mesh.cells
    if not blocks or (others := {block.type for block in blocks} - set(_DIMENSIONS)):
        kinds = listing(sorted(others)) if blocks else "no"
        raise NetworkError(f"it holds {kinds} cells. Export first-order lines or faces.")
    counts = [len(block.data) for block in blocks]
    data = {re.sub("^(gmsh|avsucd):", "", n): np.concatenate(v) for n, v in mesh.cell_data.items()}
    elements = Elements(
        mesh.points.astype(float),
        np.repeat([_DIMENSIONS[block.type] for block in blocks], counts),
        np.repeat([block.data.shape[1] for block in blocks], counts),
        np.concatenate([block.data.ravel() for block in blocks]).astype(np.int64),
        {name: values for name, values in mesh.point_data.items() if not name.startswith("gmsh:")},
        data,
        domains=next((name for name in ("physical", "material") if name in data), None),
    )
    if elements.domains:
        elements.group_by(elements.domains)
    elif source.group is not None and "MaterialIDs" in data:
        elements.group_by("MaterialIDs", with_zero=True)
    return elements


def _checked_avs(source: Source, folder: Path) -> Path:
    path = readable_copy(source, folder)
    data = path.read_bytes()
    require_plausible_counts(source.path, data, _AVS_COUNTS)
    if head := _AVS_COUNTS.match(data):
        lines, needed = data.count(b"\n", head.end()) - 1, int(head[1]) + int(head[2])
        if lines < needed:
            raise NetworkError(f"it ends after {lines:,} of {needed:,} rows. Is it cut short?")
    return path


def _load(source: Source, module: str, prepare: Callable[[Source, Path], Path]) -> "Mesh":
    """Read with one of meshio's modules. `prepare` checks the file, and may copy it to a folder."""
    import meshio

    with TemporaryDirectory() as folder, redirect_stderr(StringIO()) as complaints:
        path = prepare(source, Path(folder))
        try:
            with warnings.catch_warnings(action="ignore"):
                mesh = getattr(meshio, module).read(str(path))
        except Exception as error:  # meshio lets any error of its parsing through
            raise NetworkError(
                f"meshio cannot read it as {module} ({type(error).__name__}: {printable(error)}). "
                "Check that it is in this format, and that no cell refers to a missing node."
            ) from None
    if complaint := " ".join(complaints.getvalue().split()):
        source.warn(printable(complaint, 200))
    return mesh
