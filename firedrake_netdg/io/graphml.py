"""GraphML, through networkx."""

import re
from pathlib import Path
from xml.parsers import expat

import numpy as np

from ..errors import printable
from ..network.graphs import columns
from ..network.labels import find_labels, label_array
from ..network.network import Network
from .fields import AXIS_KEYS, with_cell_radius
from .tables import key
from .text import FileError, as_label, is_number, to_float


def read_graphml(path: Path, text: str) -> Network:
    import networkx as nx

    text = re.sub(r"^\s*<\?xml[^>]*>", lambda m: "\n" * m.group().count("\n"), text)  # now decoded
    node_lines = _check_structure(path, text)
    try:
        graph = nx.parse_graphml(text, force_multigraph=True, edge_key_type=str)
    except Exception as error:  # networkx lets the errors of its conversions through
        raise FileError(f"{path}: not valid GraphML ({printable(error)}).") from None
    if not graph.number_of_edges():
        raise FileError(f"{path}: the graph has no edges.")
    defaults = graph.graph.get("node_default", {}), graph.graph.get("edge_default", {})
    edges = list(graph.edges(keys=True, data=True))
    point_data = _numeric(columns([defaults[0] | data for _, data in graph.nodes(data=True)]))
    cell_data = _numeric(columns([defaults[1] | edge[3] for edge in edges]))
    names = label_array(list(graph))
    points = _coordinates(path, point_data)
    if (bad := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        name = names[bad[0]]
        raise FileError(
            f"{path}, line {node_lines[name]}: node {printable(name)} lacks a coordinate."
        )
    cells = find_labels(names, label_array([end for edge in edges for end in edge[:2]])).reshape(
        -1, 2
    )
    ids = [edge[2] for edge in edges]
    named = all(isinstance(name, str) for name in ids) and len(set(ids)) == len(ids)
    return Network(
        points,
        cells,
        node_labels=[as_label(name) for name in graph],
        cell_labels=[as_label(name) for name in ids] if named else None,
        **with_cell_radius(cell_data, point_data, cells),
    )


def _check_structure(path: Path, text: str) -> dict[str, int]:
    """The line of each node. networkx gives no lines, and invents the nodes that are missing."""
    parser = expat.ParserCreate()
    nodes: dict[str, int] = {}
    ends: dict[str, int] = {}

    def fail(line: int, cause: str) -> FileError:
        return FileError(f"{path}, line {line}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        line, tag = parser.CurrentLineNumber, tag.rpartition(":")[2]
        if tag == "node":
            if "id" not in attributes or attributes["id"] in nodes:
                raise fail(line, "each node needs an id of its own.")
            nodes[attributes["id"]] = line
        elif tag == "edge":
            for end in ("source", "target"):
                ends.setdefault(attributes.get(end, "?"), line)

    def entity(*_: object) -> None:
        raise fail(parser.CurrentLineNumber, "XML entities are not read. Write out their text.")

    parser.StartElementHandler, parser.EntityDeclHandler = start, entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise fail(error.lineno, f"{expat.ErrorString(error.code)}. Is the XML whole?") from None
    for name, line in ends.items():
        if name not in nodes:
            raise fail(
                line, f"the edge ends at node {printable(name)}, which is not among the nodes."
            )
    return nodes


def _numeric(data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Many programs declare every attribute a string."""
    for name, values in data.items():
        if values.dtype == object and all(
            isinstance(v, str) and (not v or is_number(v)) for v in values
        ):
            data[name] = np.array([to_float(value or "nan") for value in values])
    return {str(name): values for name, values in data.items()}


def _coordinates(path: Path, data: dict[str, np.ndarray]) -> np.ndarray:
    """Take the coordinates out of the nodes' data."""
    names = {key(name): name for name in data}
    axes = [next((names[k] for k in keys if k in names), None) for keys in AXIS_KEYS]
    try:
        if None not in axes[:2]:
            return np.column_stack([data.pop(name) for name in axes if name]).astype(float)
        text = data.pop(names["pos"])
        return np.array([re.findall(r"[^\s,;()\[\]]+", position) for position in text], dtype=float)
    except (KeyError, TypeError, ValueError):
        raise FileError(
            f"{path}: the nodes have no usable coordinates. Give each the numbers x, y and z, "
            "or a text pos such as '1.5, 2, 0'."
        ) from None
