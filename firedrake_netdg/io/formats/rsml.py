"""RSML root systems."""

import numpy as np

from ...errors import NetworkError, counted, printable
from ...network.geometry import kd_tree
from ...network.network import Network
from ..fields import standardised
from ..markup import Element, parse
from ..source import Source
from ..text import FileError, is_number, to_float
from ..units import as_unit


def read_rsml(source: Source) -> Network:
    document = parse(source)
    roots = list(document.below("root"))
    if not roots:
        raise NetworkError("it holds no root. An RSML file has a scene with plants and roots.")
    index = {id(root): number for number, root in enumerate(roots)}
    parents = {index[id(child)]: index[id(root)] for root in roots for child in root.named("root")}
    lines = [_polyline(source, root) for root in roots]
    counts = np.array([len(line) for line in lines])
    starts, points = np.cumsum(counts) - counts, np.concatenate(lines)
    inner = np.arange(len(points)) - 1
    inner[starts], order, guessed = -1, np.zeros(len(roots), dtype=int), 0
    trees = {}
    for child, parent in sorted(parents.items()):
        order[child], node = order[parent] + 1, _properties(roots[child]).get("parent-node", -1)
        if not 0 <= node < counts[parent]:
            if parent not in trees:
                trees[parent] = kd_tree(lines[parent])
            node, guessed = trees[parent].query(lines[child][0])[1], guessed + 1
        inner[starts[child]] = starts[parent] + int(node)
    if guessed:
        source.note(
            f"{counted(guessed, 'lateral')} with no parent-node joined to the nearest point"
        )

    data = {"root": np.repeat(np.arange(len(roots)), counts), "order": np.repeat(order, counts)}
    for root, start, line in zip(roots, starts, lines, strict=True):
        for name, values in (_properties(root) | _functions(source, root, line)).items():
            if not name.startswith("parent-"):
                name = f"input_{name}" if name in ("root", "order") else name
                name = f"root_{name}" if name == "length" else name  # it is no segment's
                if name not in data:
                    source.require_room(len(data), len(points))
                    data[name] = np.full(len(points), np.nan)
                data[name][start : start + len(line)] = values
    outer = np.flatnonzero(inner >= 0)
    if not outer.size:
        raise NetworkError("no root has two points, so there are no segments.")
    unit = next((as_unit(element.text) for element in document.below("unit")), None)
    network = Network(
        points if points[:, 2].any() else points[:, :2],
        np.column_stack([inner[outer], outer]),
        cell_data={name: values[outer] for name, values in data.items()},
        point_data=data,
        tags={
            "collar": np.intersect1d(np.flatnonzero(inner < 0), inner),
            "tips": np.setdiff1d(outer, inner),
        },
        units={"length": unit} if unit else None,
    )
    source.note("each segment has the data of its outer node")
    return standardised(source, network)


def _number(source: Source, element: Element, text: str | None, what: str) -> float:
    if text is None or not is_number(text):
        cause = f"the {printable(what)} is '{printable(text or '')}', not a number."
        raise FileError(f"{source.path}, line {element.line}: {cause}")
    return to_float(text)


def _polyline(source: Source, root: Element) -> np.ndarray:
    lines = [line for shape in root.named("geometry") for line in shape.named("polyline")]
    points = [
        [_number(source, p, p.attributes.get(x, "0" if x == "z" else None), x) for x in "xyz"]
        for line in lines[:1]
        for p in line.named("point")
    ]
    if not points or not (np.abs(points) < 1e100).all():
        raise FileError(f"{source.path}, line {root.line}: this root has no polyline of points.")
    return np.array(points)


def _properties(root: Element) -> dict[str, float]:
    """Those that are numbers."""
    entries = (entry for group in root.named("properties") for entry in group.children)
    texts = {entry.tag: entry.attributes.get("value", entry.text) for entry in entries}
    return {name: to_float(text) for name, text in texts.items() if is_number(text)}


def _functions(source: Source, root: Element, line: np.ndarray) -> dict[str, np.ndarray]:
    """Each function at the root's points, from samples there, evenly spread, or by length."""
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    found = {}
    for function in (f for group in root.named("functions") for f in group.children):
        name, samples = function.attributes.get("name", "function"), function.named("sample")
        texts = [sample.attributes.get("value", sample.text) for sample in samples]
        if not texts or not all(map(is_number, texts)):
            source.warn(
                f"left out the function {printable(name)} on line {function.line}: no numbers."
            )
            continue
        values, domain = np.array(list(map(to_float, texts))), function.attributes.get("domain")
        if domain == "length":
            at = [_number(source, s, s.attributes.get("position"), "position") for s in samples]
            values = np.interp(arc, at, values)
        elif domain == "uniform":
            values = np.interp(arc, np.linspace(0, arc[-1], len(values)), values)
        elif len(values) != len(line):
            raise FileError(
                f"{source.path}, line {function.line}: {printable(name)} has "
                f"{counted(len(values), 'sample')} for {counted(len(line), 'point')}."
            )
        found[name] = values
    return found
