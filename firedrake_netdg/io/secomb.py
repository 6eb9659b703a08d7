"""Secomb's network.dat."""

from pathlib import Path

import numpy as np

from ..errors import counted, listing, warn
from ..network.conditions import Condition, Dirichlet, Inflow
from ..network.network import Network
from .text import Rows, is_number

#: Secomb's programs let blood flow through segments of these types only.
FLOWING_TYPES = (4, 5)


def read_secomb(path: Path, text: str) -> Network:
    rows = Rows.split(path, text)
    segments, end = _table(rows, _segment_count_row(rows), "segments")
    nodes, end = _table(rows, end, "nodes")
    labels = nodes.node_labels(0)
    cells = np.column_stack([segments.nodes(2, "start", labels), segments.nodes(3, "end", labels)])
    diameter = segments.floats(4, "diameter")
    data = {"type": segments.integers(1, "type"), "diameter": diameter, "radius": diameter / 2}
    for index, name in [(5, "flow"), (6, "hematocrit")]:
        if any(len(row) > index and is_number(row[index]) for row in segments.fields):
            data[name] = segments.floats(index, name, finite=False)
    names = segments.labels(0, "segment's name")
    flowing = np.isin(data["type"], FLOWING_TYPES)
    if flowing.any() and not flowing.all():
        warn(
            f"{path}: left out {counted((~flowing).sum(), 'segment')} whose type is not 4 or 5, "
            f"as Secomb's programs do: {listing(names[~flowing])}."
        )
    kept = flowing if flowing.any() else ~flowing

    boundary, end = _table(rows, end, "boundary nodes")
    if end < len(rows) and len(rows.fields[end]) > 2 and all(map(is_number, rows.fields[end][:3])):
        raise rows.error(end, f"there are more boundary nodes than the {len(boundary)} announced.")
    node, value = boundary.nodes(0, "boundary node", labels), boundary.floats(2, "pressure or flow")
    is_pressure = boundary.integers(1, "boundary type") == 0
    in_use = np.isin(node, cells[kept])
    if not in_use.all():
        warn(f"{path}: no segment ends at boundary node {listing(labels[node[~in_use]])}.")
    bcs: list[Condition] = []
    tags = {}
    for tag, kind, chosen in [
        ("pressure", Dirichlet, is_pressure),
        ("inflow", Inflow, ~is_pressure),
    ]:
        if (chosen := chosen & in_use).any():
            bcs.append(kind(value[chosen], labels[node[chosen]].tolist()))
            tags[tag] = node[chosen]
    return Network(
        nodes.points(1),
        cells[kept],
        cell_data={name: values[kept] for name, values in data.items()},
        node_labels=labels,
        cell_labels=names[kept],
        tags=tags,
        bcs=bcs,
    )


def _segment_count_row(rows: Rows) -> int:
    """The count stands above the first column header that a segment follows."""
    for row in range(1, min(len(rows) - 2, 40)):
        count, header, first = rows.fields[row : row + 3]
        is_segment = len(first) >= 5 and all(map(is_number, first[:5]))
        if is_number(count[0]) and not is_number(header[0]) and is_segment:
            return row
    raise rows.error(
        6, "expected the number of segments, a header and the segments, as in Secomb's network.dat."
    )


def _table(rows: Rows, start: int, what: str) -> tuple[Rows, int]:
    """A count, a header and that many rows. Also gives the row after them."""
    count = rows.count(start, what)
    if start + 1 < len(rows) and is_number(rows.fields[start + 1][0]):
        raise rows.error(
            start + 1, f"expected the column names of the {what}. Is the count before them right?"
        )
    return rows.take(start + 2, count, what) if count else rows[:0], start + 2 + count
