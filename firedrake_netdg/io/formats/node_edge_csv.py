"""A table of nodes and a table of edges."""

import re
from pathlib import Path

import numpy as np

from ...errors import printable
from ...network.labels import repeated_labels
from ...network.network import Network
from ..fields import AXIS_KEYS, in_one_unit, standardised
from ..source import Source
from ..tables import Table, key, split_table
from ..text import FileError, Rows

_END_KEYS = [
    ("node1id", "node2id"),
    ("node1", "node2"),
    ("source", "target"),
    ("from", "to"),
    ("fromnode", "tonode"),
    ("startnode", "endnode"),
    ("start", "end"),
    ("n1", "n2"),
    ("u", "v"),
    *((f"{name}1", f"{name}2") for name in ("vertex", "v", "pore", "point")),
    *((f"{name}0", f"{name}1") for name in ("node", "vertex", "n", "v")),
    ("sourceid", "targetid"),
    ("src", "dst"),
    ("nodea", "nodeb"),
]
_ID_KEYS = ("id", "nodeid", "node", "vertexid", "vertex", "name", "label", "index")
_PARTNERS = [("edge", "node"), ("edges", "vertices"), ("edge", "vertex"), ("link", "node")]
_PARTNERS += [("segment", "node"), ("throat", "pore")]


def _is_node_header(fields: list[str]) -> bool:
    keys = set(map(key, fields))
    return all(keys & set(names) for names in AXIS_KEYS[:2])


def _is_edge_header(fields: list[str]) -> bool:
    keys = set(map(key, fields))
    return any(keys >= set(pair) for pair in _END_KEYS)


def is_one_of_two(source: Source, head: str) -> bool:
    """Whether a file's first lines are those of nodes or edges, and not points along traces."""
    path, roles = source.path, source.roles
    if split_table(path, head, _is_edge_header, roles) is not None:
        return True
    rows = split_table(path, head, _is_node_header, roles)
    if rows is None or _partner(path):
        return rows is not None
    keys = list(map(key, rows.fields[0]))
    ids = [keys.index(name) for name in ("id", "fid", "name", "trace", "fracture") if name in keys]
    return not ids or not repeated_labels(rows[1:].labels(ids[0], "id")).size


def _partner(path: Path) -> Path | None:
    """The other table: the same name with "nodes" and "edges" exchanged."""
    for old, new in [*_PARTNERS, *(pair[::-1] for pair in _PARTNERS)]:
        for match in re.finditer(old, path.name, re.IGNORECASE):
            name = (path.name[: match.start()] + new + path.name[match.end() :]).lower()
            for other in sorted(path.parent.iterdir()):
                if other.name.lower() == name:
                    return other
    return None


def read_tables(source: Source) -> Network:
    """The file may be either of the two."""
    first, roles = (source.path, source.text), source.roles
    own_edges = split_table(*first, _is_edge_header, roles)
    if (other := source.edges or _partner(source.path)) is None:
        missing = "nodes, with their coordinates," if own_edges else "edges"
        raise FileError(
            f"{source.path}: this is one of two tables, and that of the {missing} was not found. "
            "Name them like a_nodes.csv and a_edges.csv, or read the nodes with edges= (--edges)."
        )
    second = other, source.text_of(other)
    edge_rows = split_table(*second, _is_edge_header, roles)
    if edge_rows is None:
        first, edge_rows = second, own_edges
    if edge_rows is None:
        pairs = ", ".join("/".join(pair) for pair in _END_KEYS[:9])
        raise FileError.at(
            other,
            1,
            f"no header names the ends of the edges. Use {pairs}, or name them "
            "with columns= (--columns source=NAME,target=NAME).",
        )
    node_rows = split_table(*first, _is_node_header, roles)
    if node_rows is None:
        raise FileError.at(first[0], 1, "no header names the coordinates. Use x, y and z.")
    nodes, edges = Table(node_rows), Table(edge_rows)
    source.note(f"nodes from {node_rows.path.name}, edges from {edge_rows.path.name}")

    axes = [k for names in AXIS_KEYS if (k := nodes.find(*names)) is not None]
    points, unit = in_one_unit(
        source, {nodes.names[k]: nodes.rows.floats(k, nodes.names[k]) for k in axes}
    )
    ends = [edges.find(end) or 0 for end in next(p for p in _END_KEYS if set(p) <= set(edges.keys))]
    name = nodes.find(*_ID_KEYS)
    if name is None and nodes.keys[0] == "" and nodes.keys.count("") == 1:
        name = nodes.find("")
    labels = (
        _row_numbers(source, nodes, edges.rows, ends)
        if name is None
        else nodes.rows.node_labels(name)
    )
    cells = np.column_stack([edges.rows.nodes(k, edges.names[k], labels) for k in ends])
    name = edges.find("id", "edgeid", "edge", "segmentid", "segment", "name")
    network = Network(
        points,
        cells,
        cell_data=edges.data(),
        point_data=nodes.data(),
        node_labels=labels,
        cell_labels=None if name is None else edges.rows.labels(name, "edge's name"),
        units={"length": unit} if unit else None,
    )
    return standardised(source, network)


def _row_numbers(source: Source, nodes: Table, edges: Rows, ends: list[int]) -> np.ndarray:
    """The nodes' rows as their names, counted from 0 or from 1 as the edges show."""
    count, used = len(nodes.rows), np.concatenate([edges.labels(k, "end") for k in ends])
    # A first column that counts the rows is an id under a name that we do not know.
    own = nodes.rows.labels(0, "id") if all(row[0] for row in nodes.rows.fields) else np.empty(0)
    is_axis = any(nodes.keys[0] in names for names in AXIS_KEYS)
    distinct = set(own.tolist())
    if not is_axis and len(distinct) == len(own) and set(used.tolist()) <= distinct:
        source.note(f"the nodes are named by {printable(nodes.names[0])!r}")
        return own
    starts = [
        s for s in (0, 1) if used.dtype.kind == "i" and s <= used.min() and used.max() < count + s
    ]
    if len(starts) != 1:
        cause = (
            "the edges fit rows counted from 0 and from 1" if starts else "the edges fit no rows"
        )
        raise nodes.rows.error(0, f"no column names the nodes, and {cause}. Add a column id.")
    source.note(f"the nodes are named by their rows, from {starts[0]}")
    return starts[0] + np.arange(count)
