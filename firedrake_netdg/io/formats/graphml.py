"""GraphML. networkx would reorder and flip its edges, and drop all graphs but the first."""

import re

import numpy as np

from ...errors import NetworkError, counted, printable
from ...network.geometry import norms
from ...network.network import Network
from ..fields import AXIS_KEYS, Data, in_one_unit, standardised
from ..markup import Element, parse
from ..source import Source
from ..tables import as_columns, key
from ..text import FileError, as_labels, to_float

Value = str | float | None
_TRUTH = {"true": True, "false": False, "1": True, "0": False}


def read_graphml(source: Source) -> Network:
    document = parse(source)
    if hyperedge := next(document.below("hyperedge"), None):
        cause = "hyperedges are not read. Replace each by a node with edges."
        raise FileError.at(source.path, hyperedge.line, cause)
    nodes, edges = list(document.below("node")), list(document.below("edge"))
    if not edges:
        raise NetworkError("the graph has no edges.")
    if (graphs := sum(1 for _ in document.below("graph"))) > 1:
        source.note(f"all {counted(graphs, 'graph')} together")
    position: dict[str, int] = {}
    for index, node in enumerate(nodes):
        if (
            "id" not in node.attributes
            or position.setdefault(node.attributes["id"], index) != index
        ):
            cause = "each node needs an id of its own, also across graphs."
            raise FileError.at(source.path, node.line, cause)
    ends = [edge.attributes.get(end, "?") for edge in edges for end in ("source", "target")]
    for index, end in enumerate(ends):
        if end not in position:
            cause = f"the edge ends at node {printable(end)}, which is not among the nodes."
            raise FileError.at(source.path, edges[index // 2].line, cause)
    cells = np.array([position[end] for end in ends]).reshape(-1, 2)
    keys = {element.attributes.get("id", ""): element for element in document.below("key")}
    point_data, cell_data = _data(source, keys, nodes, "node"), _data(source, keys, edges, "edge")
    points, unit = _coordinates(source, point_data)
    # A node that only holds a graph is a frame round others.
    is_frame = np.array([bool(node.named("graph")) for node in nodes])
    is_frame[cells] = False
    points[is_frame] = np.nan_to_num(points[is_frame])
    if (bad := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        node = nodes[bad[0]]
        cause = f"node {printable(node.attributes['id'])} lacks a coordinate."
        raise FileError.at(source.path, node.line, cause)
    if bends := _bent_lengths(edges, points[cells]):
        cell_data.setdefault("length", np.array([bends.get(k, np.nan) for k in range(len(edges))]))
    ids = [edge.attributes.get("id", "") for edge in edges]
    network = Network(
        points,
        cells,
        cell_data=cell_data,
        point_data=point_data,
        node_labels=as_labels(list(position)),
        cell_labels=as_labels(ids) if all(ids) and len(set(ids)) == len(ids) else None,
        units={"length": unit} if unit else None,
    )
    return standardised(source, network)


def _data(source: Source, keys: dict[str, Element], owners: list[Element], kind: str) -> Data:
    def entry(declaration: Element, holder: Element) -> dict[str, Value]:
        if holder.children:
            return _yed_node(holder) if kind == "node" else {}
        attributes = declaration.attributes
        name = attributes.get("attr.name", attributes.get("id", ""))
        stated = attributes.get("attr.type")
        if stated in (None, "string") or not holder.text:
            return {name: holder.text or None} if "attr.name" in attributes or holder.text else {}
        try:
            if stated == "boolean":
                return {name: _TRUTH[holder.text.lower()]}
            is_whole = stated in ("int", "long", "integer") and re.fullmatch(
                r"-?\d{1,18}", holder.text
            )
            return {name: int(holder.text) if is_whole else to_float(holder.text)}
        except (KeyError, ValueError):
            text = printable(holder.text)
            cause = f"the {printable(name)} is '{text}', not a {printable(stated)}."
            raise FileError.at(source.path, holder.line, cause) from None

    defaults: dict[str, Value] = {}
    for declaration in keys.values():
        for default in declaration.named("default"):
            if declaration.attributes.get("for", "all") in (kind, "all"):
                defaults |= entry(declaration, default)
    used = {holder.attributes.get("key") for owner in owners for holder in owner.named("data")}
    source.require_room(len(used) + len(defaults), len(owners))
    rows = [dict(defaults) for _ in owners]
    for row, owner in zip(rows, owners, strict=True):
        for holder in owner.named("data"):
            if (name := holder.attributes.get("key", "")) not in keys:
                raise FileError.at(
                    source.path, holder.line, f"no key declares '{printable(name)}'."
                )
            row |= entry(keys[name], holder)
    return as_columns(rows)


def _number(element: Element, name: str, default: float = np.nan) -> float:
    try:
        return to_float(element.attributes[name])
    except (KeyError, ValueError):
        return default


def _yed_node(holder: Element) -> dict[str, Value]:
    """The centre and the label of a node that yEd drew. It stores the upper left corner."""
    label = next(holder.below("nodelabel"), None)
    found: dict[str, Value] = {"label": label.text} if label else {}
    if shape := next(holder.below("geometry"), None):
        for axis, extent in [("x", "width"), ("y", "height")]:
            found[axis] = _number(shape, axis) + _number(shape, extent, 0) / 2
    return found


def _bent_lengths(edges: list[Element], ends: np.ndarray) -> dict[int, float]:
    """The lengths of those edges that yEd drew with bends."""
    lengths = {}
    for index, edge in enumerate(edges if ends.shape[2] == 2 else ()):
        if bends := [[_number(point, axis) for axis in "xy"] for point in edge.below("point")]:
            path = np.array([ends[index, 0], *bends, ends[index, 1]])
            lengths[index] = float(norms(np.diff(path, axis=0)).sum())
    return lengths


def _coordinates(source: Source, data: Data) -> tuple[np.ndarray, str | None]:
    """Take the coordinates out of the nodes' data."""
    names = {key(name): name for name in data}
    names |= {role: name for role, name in source.roles.items() if name in data}
    axes = [next((names[k] for k in keys if k in names), None) for keys in AXIS_KEYS]
    try:
        if None not in axes[:2]:
            return in_one_unit(
                source, {name: data.pop(name).astype(float) for name in axes if name}
            )
        text = data.pop(
            next(names[k] for k in ("pos", "position", "coords", "coordinates") if k in names)
        )
        rows = [re.findall(r"[^\s,;()\[\]]+", position) for position in text]
        return np.array(rows, dtype=float).reshape(len(rows), -1), None
    except (StopIteration, KeyError, TypeError, ValueError):
        raise NetworkError(
            "the nodes have no usable coordinates. Give each the numbers x, y and z, or a text "
            "pos such as '1.5, 2, 0', or name them with columns= (--columns x=NAME,y=NAME)."
        ) from None
