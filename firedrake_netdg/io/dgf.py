"""DUNE's grid format, DGF."""

import re
from pathlib import Path

import numpy as np

from ..network.network import Network
from ..network.topology import Topology
from .text import Rows, is_number

_BLOCKS = ("VERTEX", "SIMPLEX", "CUBE", "BOUNDARYSEGMENTS", "BOUNDARYDOMAIN")


def read_dgf(path: Path, text: str) -> Network:
    # Keep the comment after "parameters", which names them.
    text = re.sub(r"(?im)^([ \t]*parameters[ \t]+\S+?[ \t]*)[%#]", r"\1 ", text)
    rows = Rows.split(path, text, comment="%")
    blocks = _blocks(rows)
    if "VERTEX" not in blocks or not {"SIMPLEX", "CUBE"} & set(blocks):
        raise rows.error(len(rows), "a DGF network needs a VERTEX and a SIMPLEX block.")
    vertices, dimension, point_data, first = _table(blocks["VERTEX"], "vertex", (1, 2, 3))
    name, widths = ("SIMPLEX", (2, 3)) if "SIMPLEX" in blocks else ("CUBE", (2,))
    elements, corners, cell_data, _ = _table(blocks[name], "cell", widths)
    labels = first + np.arange(len(vertices))
    points = vertices.points(0, dimension)
    cells = np.column_stack([elements.nodes(k, "corner", labels) for k in range(corners)])
    return Network(
        points,
        cells,
        cell_data=cell_data,
        point_data=point_data,
        node_labels=labels,
        tags=_boundary_tags(blocks, points, cells, labels),
    )


def _blocks(rows: Rows) -> dict[str, Rows]:
    """Each block with its keyword as the first row."""
    blocks, start = {}, None
    for row, fields in enumerate(rows.fields):
        if start is None and fields[0].upper() in _BLOCKS:
            start = row
        elif start is not None and fields[0].startswith("#"):
            name = rows.fields[start][0].upper()
            if name in blocks:
                raise rows.error(start, f"this is a second {name} block.")
            blocks[name], start = rows[start:row], None
    if start is not None:
        raise rows.error(start, "no line with # closes this block. Is the file cut short?")
    return blocks


def _table(
    block: Rows, kind: str, widths: tuple[int, ...]
) -> tuple[Rows, int, dict[str, np.ndarray], int]:
    """A block's rows, their width without the parameters, the parameters, and the first index."""
    settings, names, start = {"parameters": 0, "firstindex": 0, "dimension": 0}, [], 1
    while start < len(block) and (key := block.fields[start][0].lower()) in settings:
        settings[key] = block.count(start, key, block[start:][:1].column(1, f"value of {key}")[0])
        if key == "parameters":
            names = block.fields[start][2:]
        start += 1
    table, count = block[start:], settings["parameters"]
    width = len(table.fields[0]) - count if len(table) else 0
    if width not in widths:
        expected = " or ".join(map(str, widths))
        raise block.error(start, f"a {kind} needs {expected} numbers, and then {count} parameters.")
    table.require_width(width + count, f"a {kind}")
    if len(set(names)) != count:
        names = [f"{kind}_parameter_{k}" for k in range(count)]
    data = {
        name.lower(): table.floats(k, name, finite=False) for k, name in enumerate(names, width)
    }
    return table, width, data, settings["firstindex"]


def _boundary_tags(
    blocks: dict[str, Rows], points: np.ndarray, cells: np.ndarray, labels: np.ndarray
) -> dict[int, np.ndarray]:
    """A facet's id comes from its boundary segment, else its first box, else the default."""
    topology = Topology(cells, len(points))
    ids = np.zeros(len(topology.facets), dtype=int)
    if "BOUNDARYDOMAIN" in blocks:
        domain, dimension = blocks["BOUNDARYDOMAIN"][1:], points.shape[1]
        corners = points[topology.facets[topology.boundary]]
        is_box = np.array([is_number(row[0]) for row in domain.fields], dtype=bool)
        for default in domain.pick(np.flatnonzero(~is_box)).integers(1, "default boundary id"):
            ids[topology.boundary] = default
        boxes = domain.pick(np.flatnonzero(is_box)[::-1])
        extents = (boxes.points(1, dimension), boxes.points(1 + dimension, dimension))
        for number, low, high in zip(boxes.integers(0, "boundary id"), *extents, strict=True):
            ids[topology.boundary[((corners >= low) & (corners <= high)).all(axis=(1, 2))]] = number
    if "BOUNDARYSEGMENTS" in blocks:
        segments = blocks["BOUNDARYSEGMENTS"][1:]
        ends = [segments.nodes(k, "corner", labels) for k in range(1, cells.shape[1])]
        facets = topology.find(np.column_stack(ends))
        if (facets < 0).any():
            raise segments.error(int(np.argmin(facets)), "this is no facet of any cell.")
        ids[facets] = segments.integers(0, "boundary id")
    return {int(number): topology.facets[ids == number] for number in np.unique(ids[ids != 0])}
