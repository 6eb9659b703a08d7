"""Amira and Avizo spatial graphs, line sets and skeletons, in ASCII."""

import re

import numpy as np

from ...errors import counted
from ...network import geometry
from ...network.network import Network
from ...network.topology import ragged_range
from ..fields import Data, standardised
from ..source import Source
from ..text import Rows
from ..units import as_unit

#: By (place, name), the rows of some data and their width.
Sections = dict[tuple[str, str], tuple[Rows, int]]

_DECLARATION = re.compile(r"(\w+) ?\{ ?(\w+) ?(?:\[ ?([0-9]{1,3}) ?\])? (\w+) ?\} ?=? ?(@[0-9]+)")
_CUT = " Is the file cut short?"
_REQUIRED = {
    "VertexCoordinates": ("VERTEX", 3),
    "EdgeConnectivity": ("EDGE", 2),
    "NumEdgePoints": ("EDGE", 1),
    "EdgePointCoordinates": ("POINT", 3),
}


def read_amira(source: Source) -> Network:
    rows = source.rows(comment="#")
    sections = _sections(rows)
    names, whole = {name for _, name in sections}, None
    if "LineIdx" in names or "NeighbourList" in names:
        network = _on_vertices(source, rows, sections)
    else:
        for name, (place, width) in _REQUIRED.items():
            if (place, name) not in sections or sections[place, name][1] != width:
                raise rows.error(
                    0,
                    f"no {place} data {name} is declared, so this is no spatial graph, "
                    "and it is no line set or skeleton either.",
                )
        source.note("a spatial graph")
        network = _spatial_graph(sections)
        whole = np.bincount(network.cell_labels)[network.cell_labels] == 1
    if unit := re.search(r'Units\s*\{\s*Coordinates\s+"([^"]+)"', source.text):
        network.units["length"] = as_unit(unit[1])
    return standardised(source, network, whole, "thickness")


def _values(sections: Sections, place: str) -> Data:
    data = {}
    for (own, name), (section, width) in sections.items():
        if own == place:
            values = np.column_stack([section.floats(k, name, finite=False) for k in range(width)])
            data[name] = values[:, 0] if width == 1 else values
    return data


def _on_vertices(source: Source, rows: Rows, sections: Sections) -> Network:
    """A line set lists polylines that end in -1, and a skeleton each vertex's neighbours."""
    if sections.get(("VERTICES", "Coordinates"), (None, 0))[1] != 3:
        raise rows.error(0, "no data Coordinates is declared on the Vertices.")
    points = sections.pop(("VERTICES", "Coordinates"))[0].points(0)
    name, listed = next(
        (n, s) for (_, n), (s, _) in sections.items() if n in ("LineIdx", "NeighbourList")
    )
    lowest = -1 if name == "LineIdx" else 0
    nodes = lowest + listed.nodes(0, "vertex", np.arange(lowest, len(points)))
    if name == "LineIdx":
        source.note("a line set")
        first = np.flatnonzero((nodes[:-1] >= 0) & (nodes[1:] >= 0))
        cells = np.column_stack([nodes[first], nodes[first + 1]])
        labels = np.cumsum(nodes < 0)[first]
    else:
        source.note("a skeleton")
        counts = sections.pop(("VERTICES", "NeighbourCount"), (rows[:0], 0))[0].integers(0, "count")
        if len(counts) != len(points) or counts.min(initial=0) < 0 or counts.sum() != len(nodes):
            raise listed.error(
                0, "the NeighbourCount of the vertices does not add up to this list."
            )
        pairs = np.column_stack([ragged_range(counts)[0], nodes])
        # Each edge is listed from both its ends.
        first = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)[1]
        cells, labels = pairs[np.sort(first)], None
    return Network(points, cells, point_data=_values(sections, "VERTICES"), cell_labels=labels)


def _spatial_graph(sections: Sections) -> Network:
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
    data = {place: _values(sections, place) for place in ("VERTEX", "EDGE", "POINT")}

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
    return Network(
        np.concatenate([vertices, points[inner]]),
        node[pieces],
        cell_data=cell_data,
        point_data={
            name: np.concatenate([values, np.full((inner.sum(), *values.shape[1:]), np.nan)])
            for name, values in data["VERTEX"].items()
        },
        cell_labels=edge,
    )


def _sections(rows: Rows) -> Sections:
    starts = [row for row, fields in enumerate(rows.fields) if re.fullmatch("@[0-9]+", fields[0])]
    spans = {
        rows.fields[a][0]: (a, b) for a, b in zip(starts, [*starts[1:], len(rows)], strict=False)
    }
    sizes, sections = {}, {}
    for row, fields in enumerate(rows.fields[: starts[0] if starts else None]):
        if fields[0].lower() == "define" and len(fields) == 3:
            sizes[fields[1].upper()] = rows.count(row, f"{fields[1]} entries", fields[2])
        elif re.fullmatch("n[A-Z][a-z]+", fields[0]) and len(fields) == 2:  # as in nVertices 3
            sizes[fields[0][1:].upper()] = rows.count(row, f"{fields[0][1:]} entries", fields[1])
        elif match := _DECLARATION.match(" ".join(fields)):
            place, _, width, name, marker = match.groups("1")
            size = sizes.get(place.upper().replace("EDGEDATA", "EDGES"))
            if size == 0:
                continue
            if size is None or not int(width):
                raise rows.error(row, f"nothing above defines the number of {place} entries.")
            if marker not in spans:
                is_last = all(int(other[1:]) < int(marker[1:]) for other in spans)
                raise rows.error(row, f"the data of {name} is missing." + _CUT * is_last)
            start, end = spans[marker]
            if name == "LineIdx":  # some programs put a polyline on each line
                body = range(start + 1, end)
                lines = [rows.lines[r] for r in body for _ in rows.fields[r]]
                section = Rows(rows.path, lines, [[f] for r in body for f in rows.fields[r]])
            else:
                section = rows[start + 1 : end]
            if len(section) != size:
                ending = _CUT * (end == len(rows) and len(section) < size)
                raise rows.error(
                    end - 1, f"{name} has {len(section):,} entries in place of {size:,}.{ending}"
                )
            section.require_width(int(width), f"an entry of {name}")
            sections[place.upper(), name] = (section, int(width))
    return sections
