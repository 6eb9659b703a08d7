"""DUNE's grid format, DGF."""

import re

import numpy as np

from ...network.network import Network
from ...network.topology import Topology, ragged_range
from ..fields import Data, standardised
from ..source import Source
from ..text import Rows, is_number, split_fields

_BLOCKS = ("VERTEX", "SIMPLEX", "CUBE", "BOUNDARYSEGMENTS", "BOUNDARYDOMAIN")
_NAMES_IN_HEADER = re.compile(r"(?im)^[ \t]*%[ \t]*(vertex|element) parameters ?:(.*)$")


def read_dgf(source: Source) -> Network:
    lines = source.text.split("\n")
    # At the start of a line # closes a block, and after a row it starts a comment.
    plain = [re.split(r"%|(?<=\S)\s*[#:]", line.strip(), maxsplit=1)[0] for line in lines]
    rows = Rows.keep(source.path, [split_fields(line) for line in plain])
    blocks = _blocks(rows)
    if "VERTEX" not in blocks or not {"SIMPLEX", "CUBE"} & set(blocks):
        raise rows.error(len(rows), "a DGF network needs a VERTEX and a SIMPLEX block.")
    headers = {kind.lower(): names for kind, names in _NAMES_IN_HEADER.findall(source.text)}
    vertices, dimension, point_data, first = _table(
        blocks["VERTEX"], "vertex", (1, 2, 3), lines, headers.get("vertex", "")
    )
    name, widths = ("SIMPLEX", (2, 3)) if "SIMPLEX" in blocks else ("CUBE", (2, 4))
    elements, corners, cell_data, _ = _table(
        blocks[name], "cell", widths, lines, headers.get("element", "")
    )
    if {"SIMPLEX", "CUBE"} <= set(blocks) and any(
        is_number(row[0]) for row in blocks["CUBE"].fields
    ):
        raise blocks["CUBE"].error(0, "there are both simplices and cubes. Keep one kind.")
    labels = first + np.arange(len(vertices))
    points = vertices.points(0, dimension)
    cells = np.column_stack([elements.nodes(k, "corner", labels) for k in range(corners)])
    parent = np.arange(len(cells))
    if corners == 4:  # DUNE lists a square's corners by rows
        cells, parent = cells[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3), np.repeat(parent, 2)
        source.note("quadrilaterals cut into triangles")
    network = Network(
        points,
        cells,
        cell_data={name: values[parent] for name, values in cell_data.items()},
        point_data=point_data,
        node_labels=labels,
        cell_labels=parent,
        tags=_boundary_tags(blocks, points, cells, labels),
    )
    # DuMux's networks have the radius as their one parameter, and often no name for it.
    lone = network.cell_data.get("cell_parameter_0", np.zeros(1))
    fits = ((lone > 0) & (lone < network.size / 2)).all() and (lone != np.rint(lone)).any()
    if corners == 2 and len(cell_data) == 1 and fits:
        return standardised(source, network, None, "cellparameter0")
    return standardised(source, network)


def _blocks(rows: Rows) -> dict[str, Rows]:
    """Each block with its keyword as the first row."""
    blocks, start = {}, None
    for row, fields in enumerate(rows.fields):
        if fields[0].upper() in _BLOCKS:
            if start is not None:
                raise rows.error(start, "no line with # closes this block before the next.")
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
    block: Rows, kind: str, widths: tuple[int, ...], lines: list[str], header: str
) -> tuple[Rows, int, Data, int]:
    """A block's rows, their width without the parameters, the parameters, and the first index."""
    settings, comment, start = {"parameters": 0, "firstindex": 0, "dimension": 0}, "", 1
    while start < len(block) and (key := block.fields[start][0].lower()) in settings:
        settings[key] = block.count(start, key, block[start:][:1].column(1, f"value of {key}")[0])
        if key == "parameters":
            comment = re.sub(r"^\W*\w+\W+[0-9]+[\s;,]*[%#:]*", "", lines[block.lines[start] - 1])
        start += 1
    table, count = block[start:], settings["parameters"]
    width = len(table.fields[0]) - count if len(table) else 0
    if width not in widths:
        expected = " or ".join(map(str, widths))
        cause = f"a {kind} needs {expected} numbers, and then {count} parameters."
        raise block.error(start, cause + " Tetrahedra are no network." * (width == 4))
    table.require_width(width + count, f"a {kind}")
    values = [table.floats(width + k, f"parameter {k}", finite=False) for k in range(count)]
    data = _named_parameters(values, kind, width, comment, header)
    return table, width, data, settings["firstindex"]


def _named_parameters(
    values: list[np.ndarray], kind: str, width: int, comment: str, header: str
) -> Data:
    """Name the parameters by the comment after their count, or else by the file's header."""
    count = len(values)
    numbered: Data = {}
    if len(set(split_fields(comment))) != count:
        numbered = {f"{kind}_parameter_{k}": column for k, column in enumerate(values)}
    for names in map(_names, (comment, header)):
        # Some programs name the coordinates or the corners too.
        if len(names) in (count, count + width) and len(set(names[-count:])) == count:
            return numbered | dict(zip(names[-count:], values, strict=True))
    return numbered or dict(zip(split_fields(comment.lower()), values, strict=True))


def _names(text: str) -> list[str]:
    """Split a list of names. A unit in brackets belongs to the name before it."""
    pattern = r"(?:[^,;\[]|\[[^\[\]]*\])+" if "," in text else r"[^\s;\[]+(?:\s*\[[^\[\]]*\])?"
    return [name.strip().lower() for name in re.findall(pattern, text) if name.strip()]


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
        # A row may hold a chain of facets.
        size = cells.shape[1] - 1
        row, step = ragged_range(
            np.array([max(len(f) - size, 1) for f in segments.fields], dtype=int)
        )
        links = [segments.fields[r][1 + k : 1 + k + size] for r, k in zip(row, step, strict=True)]
        chain = Rows(segments.path, [segments.lines[r] for r in row], links)
        facets = topology.find(
            np.column_stack([chain.nodes(k, "corner", labels) for k in range(size)])
        )
        if (facets < 0).any():
            raise chain.error(int(np.argmin(facets)), "this is no facet of any cell.")
        ids[facets] = segments.integers(0, "boundary id")[row]
    return {int(number): topology.facets[ids == number] for number in np.unique(ids[ids != 0])}
