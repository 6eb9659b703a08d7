"""A table of nodes and a table of edges."""

import re
from pathlib import Path

import numpy as np

from ..network.network import Network
from .fields import AXIS_KEYS, with_cell_radius
from .tables import Table, key, split_table
from .text import FileError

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
]


def _is_node_header(fields: list[str]) -> bool:
    keys = set(map(key, fields))
    return all(keys & set(names) for names in AXIS_KEYS[:2])


def _is_edge_header(fields: list[str]) -> bool:
    keys = set(map(key, fields))
    return any(keys >= set(pair) for pair in _END_KEYS)


def is_node_or_edge_table(path: Path, text: str) -> bool:
    head = "\n".join(text.split("\n", 200)[:200])
    return split_table(path, head, lambda f: _is_edge_header(f) or _is_node_header(f)) is not None


def partner(path: Path) -> Path:
    """The other table: the same name with "nodes" and "edges" exchanged."""
    for old, new in [
        ("edge", "node"),
        ("node", "edge"),
        ("edges", "vertices"),
        ("vertices", "edges"),
    ]:
        for match in re.finditer(old, path.name, re.IGNORECASE):
            name = (path.name[: match.start()] + new + path.name[match.end() :]).lower()
            for other in sorted(path.parent.iterdir()):
                if other.name.lower() == name:
                    return other
    raise FileError(
        f"{path}: this is one of two tables, and the other was not found. Name them like "
        "a_nodes.csv and a_edges.csv, or pass the table of edges as edges= (--edges)."
    )


def read_tables(first: tuple[Path, str], second: tuple[Path, str]) -> Network:
    """The two tables, as (path, text), in either order."""
    edge_rows = split_table(*second, _is_edge_header)
    if edge_rows is None:
        first, second = second, first
        edge_rows = split_table(*second, _is_edge_header)
    if edge_rows is None:
        pairs = ", ".join("/".join(pair) for pair in _END_KEYS)
        raise FileError(f"{first[0]}, line 1: no header names the ends of the edges. Use {pairs}.")
    node_rows = split_table(*first, _is_node_header)
    if node_rows is None:
        raise FileError(f"{first[0]}, line 1: no header names the coordinates. Use x, y and z.")
    nodes, edges = Table(node_rows), Table(edge_rows)

    axes = [nodes.find(*names) for names in AXIS_KEYS]
    points = [nodes.rows.floats(k, nodes.names[k]) for k in axes if k is not None]
    name = nodes.find("id", "nodeid", "node", "vertexid", "vertex", "name", "label", "index")
    if name is None:
        name = nodes.find("") if nodes.keys[0] == "" and nodes.keys.count("") == 1 else None
    if name is None:
        raise node_rows.error(0, "no column names the nodes. Add one that is called id.")
    labels = nodes.rows.node_labels(name)
    ends = [edges.find(end) or 0 for end in next(p for p in _END_KEYS if set(p) <= set(edges.keys))]
    cells = np.column_stack([edges.rows.nodes(k, edges.names[k], labels) for k in ends])
    name = edges.find("id", "edgeid", "edge", "segmentid", "segment", "name")
    return Network(
        np.column_stack(points),
        cells,
        node_labels=labels,
        cell_labels=None if name is None else edges.rows.labels(name, "edge's name"),
        **with_cell_radius(edges.data(), nodes.data(), cells),
    )
