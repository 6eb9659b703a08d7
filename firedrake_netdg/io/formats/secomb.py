"""Secomb's network.dat."""

import re
from pathlib import Path

import numpy as np

from ...errors import counted, listing
from ...network import repair
from ...network.conditions import Dirichlet, Inflow
from ...network.laws import SECOMB_UNITS
from ...network.network import Network
from ..source import Source
from ..text import Rows, is_number

#: The types of segment that Secomb's programs let blood flow through.
FLOWING_TYPES = {"secomb": (4, 5), "angioadapt": (3, 4, 5)}
#: FlowEstimate's type of boundary node at which only the flow's direction is known.
DIRECTION_ONLY = -2


def is_secomb(path: Path, head: str) -> bool:
    """Whether a file starts with its layout or, should that be damaged, with its words."""
    has_words = re.search(r"(?i)number of segments|box dimensions|segname", head)
    return bool(has_words) or _segment_count_row(Rows.split(path, head)) is not None


def read_secomb(source: Source) -> Network:
    rows = source.rows()
    if (start := _segment_count_row(rows)) is None:
        raise rows.error(
            6,
            "expected the number of segments, a header and the segments, as in Secomb's "
            "network.dat. If this is another format, say which with format= (--format).",
        )
    segments, end = _table(rows, start, "segments")
    nodes, end = _table(rows, end, "nodes")
    labels = nodes.node_labels(0, padded=True)
    cells = np.column_stack([segments.nodes(2, "start", labels), segments.nodes(3, "end", labels)])
    diameter = segments.floats(4, "diameter")
    data = {"type": segments.integers(1, "type"), "diameter": diameter, "radius": diameter / 2}
    for index, name in [(5, "flow"), (6, "hematocrit")]:
        if any(len(row) > index and is_number(row[index]) for row in segments.fields):
            data[name] = segments.floats(index, name, finite=False)
    names = segments.labels(0, "segment's name", padded=True)
    types = FLOWING_TYPES[str(source.format)]
    flowing = np.isin(data["type"], types)
    if flowing.any() and not flowing.all():
        other = " AngioAdapt lets type 3 flow too: use format='angioadapt'." * (
            3 in data["type"][~flowing]
        )
        source.warn(
            f"left out {counted((~flowing).sum(), 'segment')} whose type is none of "
            f"{listing(types)}, as Secomb's programs do: {listing(names[~flowing])}.{other}"
        )
    kept = flowing if flowing.any() else ~flowing
    source.note("radius from the diameter, halved")
    network = Network(
        nodes.points(1),
        cells[kept],
        cell_data={name: values[kept] for name, values in data.items()},
        node_labels=labels,
        cell_labels=names[kept],
        units=SECOMB_UNITS,
    )
    if end >= len(rows):
        source.warn(
            "it ends after the nodes, so it has no boundary conditions. Is it cut short? "
            "Otherwise give your own."
        )
        return network
    boundary, end = _table(rows, end, "boundary nodes")
    spare = [row[0] for row in rows.fields[end:] if len(row) > 2 and all(map(is_number, row[:3]))]
    if spare:
        source.warn(
            f"left out the rows after the {counted(len(boundary), 'boundary node')} announced, as "
            f"Secomb's programs do: node {listing(spare)}. To use them, raise that count."
        )
    _add_conditions(source, network, boundary)
    return network


def _add_conditions(source: Source, network: Network, boundary: Rows) -> None:
    labels = network.node_labels
    node, value = boundary.nodes(0, "boundary node", labels), boundary.floats(2, "pressure or flow")
    kind, in_use = boundary.integers(1, "boundary type"), np.isin(node, network.cells)
    if not in_use.all():
        source.warn(f"no segment ends at boundary node {listing(labels[node[~in_use]])}.")
    if (open_ended := kind == DIRECTION_ONLY).any():
        source.warn(
            f"boundary type -2 gives only the flow's direction, so it is no condition: node "
            f"{listing(labels[node[open_ended]])}. It is closed, unless you give it one."
        )
    is_pressure, is_flow = in_use & (kind == 0), in_use & (kind != 0) & ~open_ended
    if is_flow.any():
        topology = network.topology
        component = topology.components[topology.facet_cell[topology.find(node[:, None])]]
        is_free = is_flow & ~np.isin(component, component[is_pressure | open_ended])
        texts = boundary.pick(np.flatnonzero(is_free)).column(2, "flow")
        value[is_free] = _balanced(network, value[is_free], component[is_free], texts)
    for tag, condition, chosen in [
        ("pressure", Dirichlet, is_pressure),
        ("inflow", Inflow, is_flow),
    ]:
        if chosen.any():
            network.bcs.append(condition(value[chosen], labels[node[chosen]].tolist()))
            network.tags[tag] = np.unique(node[chosen])[:, None]
    for column, name in [(3, "hematocrit"), (4, "po2")]:
        rows = boundary.fields
        if len(boundary) and all(len(row) > column and is_number(row[column]) for row in rows):
            network.point_data[name] = np.full(len(labels), np.nan)
            network.point_data[name][node] = boundary.floats(column, name, finite=False)


def _balanced(
    network: Network, flows: np.ndarray, component: np.ndarray, texts: list[str]
) -> np.ndarray:
    """Adjust inflows that cancel only to their last printed digit, so that they cancel exactly.

    Each component's remainder is spread over its flows in proportion to their size.
    """
    if not len(flows):
        return flows
    digits = [
        re.fullmatch(r"[^.,eEdD]*[.,]?([0-9]*)(?:[eEdD]([+-]?[0-9]{1,2}))?", text) for text in texts
    ]
    steps = np.array([10.0 ** (int(m[2] or 0) - len(m[1])) if m else 0 for m in digits])
    # 10 beside 5.696 has lost its zeros, but 1.00e+1 beside 5.70e-1 has not.
    steps = np.where([bool(m and m[2]) for m in digits], steps, steps.min())
    net, gross, slack = (np.bincount(component, part) for part in (flows, np.abs(flows), steps / 2))
    mended = (np.abs(net) > 1e-6 * gross) & (np.abs(net) <= np.minimum(slack, 0.01 * gross))
    change = mended * net / np.fmax(gross, 1e-300)
    if mended.any():
        repair.report(
            network,
            f"inflows: those of {counted(mended.sum(), 'component')} cancelled only to the file's "
            f"rounding, and were balanced by up to {np.abs(change).max():.1e} of each",
        )
    return flows - np.abs(flows) * change[component]


def _segment_count_row(rows: Rows) -> int | None:
    """The count stands above the first column header that a segment follows."""
    for row in range(1, min(len(rows) - 2, 40)):
        count, header, first = rows.fields[row : row + 3]
        is_segment = len(first) >= 5 and all(map(is_number, first[:5]))
        if is_number(count[0]) and not is_number(header[0]) and is_segment:
            return row
    return None


def _table(rows: Rows, start: int, what: str) -> tuple[Rows, int]:
    """Read a count, a header and that many rows. Return those rows, and the index of the next."""
    count = rows.count(start, what)
    if start + 1 < len(rows) and is_number(rows.fields[start + 1][0]):
        raise rows.error(
            start + 1, f"expected the column names of the {what}. Is the count before them right?"
        )
    return rows.take(start + 2, count, what) if count else rows[:0], start + 2 + count
