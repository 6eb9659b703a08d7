"""Writing results: ParaView files and CSV tables. Names from users' files stay text in both."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..network.grids import Grid


def write_vtu(path: Path, grid: Grid) -> None:
    import meshio

    mesh = meshio.Mesh(
        grid.points,
        [(("line", "triangle", "tetra")[grid.cells.shape[1] - 2], grid.cells)],
        point_data={_xml_text(name): values for name, values in grid.point_data.items()},
        cell_data={_xml_text(name): [values] for name, values in grid.cell_data.items()},
    )
    meshio.vtu.write(str(path), mesh)


def _legal(name: object) -> str:
    """Those characters that XML forbids become U+FFFD."""
    return re.sub("[\0-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(name))


def _xml_text(name: object) -> str:
    """meshio writes names as they are."""
    text = _legal(name)
    return re.sub("""[&<>"'\x7f-\U0010ffff]""", lambda match: f"&#{ord(match.group())};", text)


def write_pvtu(path: Path, files: list[str], part: Grid) -> None:
    """An index of the parts of one grid, which have data like this one."""
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    groups = {
        "PPointData": part.point_data,
        "PCellData": part.cell_data,
        "PPoints": {"Points": np.empty((0, 3))},
    }
    for tag, arrays in groups.items():
        group = ElementTree.SubElement(grid, tag)
        for name, values in arrays.items():
            kind = values.dtype.name.capitalize().replace("Uint", "UInt")
            width = str(int(np.prod(values.shape[1:])))
            ElementTree.SubElement(
                group, "PDataArray", type=kind, Name=_legal(name), NumberOfComponents=width
            )
    for file in files:
        ElementTree.SubElement(grid, "Piece", Source=file)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_pvd(path: Path, *parts: Mapping[float, str]) -> None:
    """An index of files by time, for each part of a model."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for part, files in enumerate(parts):
        for time, name in files.items():
            when = repr(float(time))
            ElementTree.SubElement(collection, "DataSet", timestep=when, part=str(part), file=name)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_csv(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Numbers with all their digits, and text that a spreadsheet will not run."""
    values = [
        column.tolist() if column.dtype.kind in "fiub" else list(map(_cell, column.tolist()))
        for column in columns.values()
    ]
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_cell, columns))
        writer.writerows(zip(*values, strict=True))


def _cell(value: object) -> object:
    if isinstance(value, int | float):
        return value
    text = str(value)
    return "'" + text if re.match(r"[\t\r]|\s*[=+\-@]", text) else text
