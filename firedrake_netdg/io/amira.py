"""Amira and Avizo spatial graphs, in ASCII."""

import re
from pathlib import Path

import numpy as np

from ..errors import counted
from ..network import geometry
from ..network.network import Network
from ..network.topology import ragged_range
from .fields import with_standard_names
from .text import Rows

_DECLARATION = re.compile(r"(\w+) ?\{ ?(\w+) ?(?:\[ ?([0-9]{1,3}) ?\])? (\w+) ?\} ?=? ?(@[0-9]+)")
_REQUIRED = {
    "VertexCoordinates": ("VERTEX", 3),
    "EdgeConnectivity": ("EDGE", 2),
    "NumEdgePoints": ("EDGE", 1),
    "EdgePointCoordinates": ("POINT", 3),
}


def read_amira(path: Path, text: str) -> Network:
    rows = Rows.split(path, text, comment="#")
    sections = _sections(rows)
    for name, (place, width) in _REQUIRED.items():
        if (place, name) not in sections or sections[place, name][1] != width:
            raise rows.error(0, f"no {place} data {name} is declared, so this is no spatial graph.")
    vertex_rows, edge_rows, count_rows, point_rows = (
        sections.pop((place, name))[0] for name, (place, _) in _REQUIRED.items()
    )
    vertices, points = vertex_rows.points(0), point_rows.points(0)
    ends = np.column_stack([edge_rows.nodes(k, "end", np.arange(len(vertices))) for k in (0, 1)])
    counts = count_rows.integers(0, "number of points")
    if not counts.size or not 2 <= counts.min() <= counts.max() <= counts.sum() == len(points):
        raise count_rows.error(
            0,
            f"each edge needs 2 points or more, and all together {counted(len(points), 'point')}.",
        )
    data: dict[str, dict[str, np.ndarray]] = {"VERTEX": {}, "EDGE": {}, "POINT": {}}
    for (place, name), (section, width) in sections.items():
        values = np.column_stack([section.floats(k, name, finite=False) for k in range(width)])
        data.get(place, {})[name] = values[:, 0] if width == 1 else values

    # An edge's first and last point stand for its vertices, though not always in that order.
    last = np.cumsum(counts) - 1
    first = last - counts + 1
    tips = points[np.column_stack([first, last])]
    gaps = [geometry.norms(tips - vertices[pair]).sum(axis=1) for pair in (ends, ends[:, ::-1])]
    ends = np.where((gaps[1] < gaps[0])[:, None], ends[:, ::-1], ends)
    inner = np.ones(len(points), dtype=bool)
    inner[first] = inner[last] = False
    node = len(vertices) + np.cumsum(inner) - 1
    node[first], node[last] = ends.T
    edge, step = ragged_range(counts - 1)
    pieces = np.column_stack([first[edge] + step, first[edge] + step + 1])

    cell_data = {name: values[edge] for name, values in data["EDGE"].items()}
    cell_data |= {name: values[pieces].mean(axis=1) for name, values in data["POINT"].items()}
    named = with_standard_names(cell_data)
    if "thickness" in cell_data:
        named.setdefault("radius", cell_data["thickness"])
    if "length" in named:  # that of a whole edge, whose points already give each piece its own
        named["edge_length"] = named.pop("length")
    return Network(
        np.concatenate([vertices, points[inner]]),
        node[pieces],
        cell_data=named,
        point_data={
            name: np.concatenate([values, np.full((inner.sum(), *values.shape[1:]), np.nan)])
            for name, values in data["VERTEX"].items()
        },
        cell_labels=edge,
    )


def _sections(rows: Rows) -> dict[tuple[str, str], tuple[Rows, int]]:
    """The rows and the width of each declared (place, name)."""
    starts = [row for row, fields in enumerate(rows.fields) if re.fullmatch("@[0-9]+", fields[0])]
    spans = {
        rows.fields[a][0]: (a, b) for a, b in zip(starts, [*starts[1:], len(rows)], strict=False)
    }
    sizes, sections = {}, {}
    for row, fields in enumerate(rows.fields[: starts[0] if starts else None]):
        if fields[0].lower() == "define" and len(fields) == 3:
            sizes[fields[1].upper()] = rows.count(row, f"{fields[1]} entries", fields[2])
        elif match := _DECLARATION.match(" ".join(fields)):
            place, _, width, name, marker = match.groups("1")
            if place.upper() not in sizes or marker not in spans or not int(width):
                raise rows.error(row, f"the data of {name} is missing. Is the file cut short?")
            start, end = spans[marker]
            if end - start - 1 != sizes[place.upper()]:
                raise rows.error(
                    end - 1,
                    f"{name} has {end - start - 1:,} entries in place of {sizes[place.upper()]:,}. "
                    "Is the file cut short?",
                )
            rows[start + 1 : end].require_width(int(width), f"an entry of {name}")
            sections[place.upper(), name] = (rows[start + 1 : end], int(width))
    return sections
