"""XDMF as the one plain grid that meshio reads. Of a time series, that is the last step."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import NetworkError, counted, printable
from ..headers import require_plausible_dataset, require_within_limit
from ..source import Source

_TOPOLOGIES = (
    *("Polyvertex", "Polyline", "Triangle", "Quadrilateral"),
    *("Tetrahedron", "Hexahedron", "Wedge", "Pyramid", "Mixed"),
)
_SPELLINGS = {name.lower(): name for name in _TOPOLOGIES}


def plain_copy(source: Source, folder: Path) -> Path:
    """Write the mesh and its data into `folder` as one uniform grid, and return the file."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", source.text))
    except ElementTree.ParseError as error:
        raise NetworkError(f"{error}. Correct the XML there.") from None
    grids = [_parts(root, grid) for grid in _last_time_steps(source, root.findall("Domain/Grid"))]
    every = [*grids, *(list(grid) for grid in root.iter("Grid"))]
    geometry, topology = (
        next((part for parts in every for part in parts if part.tag == tag), None)
        for tag in ("Geometry", "Topology")
    )
    if geometry is None or topology is None:
        raise NetworkError("it has no Grid with a Geometry and a Topology.")
    own = [parts for parts in grids if all(p.tag != "Topology" or p is topology for p in parts)]
    if len(own) < len(grids):
        source.warn(
            f"read the first grid, and left out {counted(len(grids) - len(own), 'other')}. "
            "Save all cells in one grid, or as .vtu or .msh."
        )
    for name in {"Type", "TopologyType"} & set(topology.keys()):
        topology.set(name, _SPELLINGS.get(topology.attrib[name].lower(), topology.attrib[name]))
    plain = Element("Xdmf", Version="3.0")
    grid = ElementTree.SubElement(ElementTree.SubElement(plain, "Domain"), "Grid")
    grid.extend([geometry, topology, *(p for parts in own for p in parts if p.tag == "Attribute")])
    for number, item in enumerate(dict.fromkeys(grid.iter("DataItem"))):
        _copy_heavy_data(source, item, folder / f"{number}.h5")
    ElementTree.ElementTree(plain).write(folder / "plain.xdmf")
    return folder / "plain.xdmf"


def _last_time_steps(source: Source, grids: list[Element]) -> list[Element]:
    """The grids, with each collection in time replaced by its last step."""
    found = []
    for grid in grids:
        members = grid.findall("Grid")
        if members and grid.get("CollectionType", "").lower() == "temporal":
            source.note(f"the last of {counted(len(members), 'time step')}")
            members = members[-1:]
        elif len(members) > 1:
            raise NetworkError("its mesh is in several pieces. Merge them, as ParaView can.")
        found += _last_time_steps(source, members) if members else [grid]
    return found


def _parts(root: Element, grid: Element) -> list[Element]:
    """Return a grid's children, with those that it includes by position or by a grid's name."""
    parts = []
    for part in grid:
        pointer = part.get("xpointer", "")
        if match := re.fullmatch(r"element\(/1((?:/[0-9]{1,9})+)\)", pointer):
            part = root
            for step in map(int, match[1].split("/")[1:]):
                if not 0 < step <= len(part):
                    raise NetworkError(f"it includes {printable(pointer)}, which is not there.")
                part = part[step - 1]
        elif match := re.search(r"""Grid\[@Name=["']([^"']*)["']\]/\*""", pointer):
            named = (other for other in root.iter("Grid") if other.get("Name") == match[1])
            parts += [p for other in named for p in other if p.tag in ("Geometry", "Topology")]
        parts.append(part)
    return parts


def _copy_heavy_data(source: Source, item: Element, copy: Path) -> None:
    """Copy an array of an HDF5 file, or the hyperslab "|start:stride:count" of it."""
    import h5py

    shape = [int(n[:30]) for n in re.findall("[0-9]+", item.get("Dimensions", ""))]
    require_within_limit(shape, "an array")
    text = (item.text or "").strip()
    if item.get("Format") == "Binary":
        item.text = str(source.path.resolve().parent / text)
    if item.get("Format") != "HDF":
        return
    address, _, slab = text.partition("|")
    name, _, inner = address.rpartition(":")
    if not (path := source.path.parent / name).is_file():
        raise NetworkError(f"its arrays are in {printable(name)}, which is not beside it.")
    try:
        with h5py.File(path, "r") as file, h5py.File(copy, "w") as out:
            limits = zip(*(map(int, part.split()) for part in slab.split(":")[:3]), strict=True)
            window = tuple(slice(start, start + step * n, step) for start, step, n in limits)
            require_plausible_dataset(file[inner])
            values = file[inner][window]
            out["values"] = np.reshape(values, shape) if slab else values
    except NetworkError:
        raise
    except (KeyError, OSError, TypeError, ValueError, AttributeError) as error:
        raise NetworkError(
            f"the array {printable(text)} cannot be read ({printable(error)}). Export it again."
        ) from None
    item.text = f"{copy.name}:/values"
