"""RSML root systems."""

import re

import numpy as np

from ...errors import NetworkError, counted, printable
from ...network.geometry import kd_tree, norms
from ...network.network import Network
from ...network.spellings import METRES
from ..fields import Data, find_column, standardised
from ..markup import Element, parse
from ..source import Source
from ..text import FileError, is_number, to_float
from ..units import as_unit, ratio

#: By <software>. The first give pixels per unit, and diameters in pixels whatever they declare.
_ALL_IN_PIXELS = "(?i)smart ?root|archisimple"
_BY_PIXEL_SIZE = "(?i)hydroroot"
_NOT_IN_PIXELS = "(?i)plantbox|rootbox|friendly RSML converter"


def read_rsml(source: Source) -> Network:
    document = parse(source)
    every = list(document.below("root"))
    roots = [root for root in every if next(root.below("point"), None)]
    if not roots:
        raise NetworkError("it holds no root. An RSML file has a scene with plants and roots.")
    if len(roots) < len(every):
        source.note(f"left out {counted(len(every) - len(roots), 'root')} with no points")
    index = {id(root): number for number, root in enumerate(roots)}
    parents = {
        index[id(child)]: index[id(root)]
        for root in roots
        for child in root.named("root")
        if id(child) in index
    }
    lines = [_polyline(source, root) for root in roots]
    counts = np.array([len(line) for line in lines])
    starts, points = np.cumsum(counts) - counts, np.concatenate(lines)
    inner = np.arange(len(points)) - 1
    inner[starts], order = -1, np.zeros(len(roots), dtype=int)
    for child, node in _joints(source, roots, lines, parents).items():
        order[child] = order[parents[child]] + 1
        inner[starts[child]] = starts[parents[child]] + node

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
    scale, unit = _to_real_size(source, document, data)
    points = points * scale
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


def _joints(
    source: Source, roots: list[Element], lines: list[np.ndarray], parents: dict[int, int]
) -> dict[int, int]:
    """For each lateral in order, the point of its parent that it joins."""
    trees = {parent: kd_tree(lines[parent]) for parent in set(parents.values())}
    nearest = {c: int(trees[parents[c]].query(lines[c][0])[1]) for c in sorted(parents)}
    stated = {
        child: int(node)
        for child, parent in parents.items()
        if 0 <= (node := _properties(roots[child]).get("parent-node", -1)) < len(lines[parent])
    }
    given, least = (
        sum(norms(lines[parents[c]][nodes[c]] - lines[c][0]) for c in stated)
        for nodes in (stated, nearest)
    )
    # A lateral may well start a segment or two from its node.
    steps = [norms(np.diff(lines[parents[c]], axis=0)).max(initial=0) for c in stated]
    if given > 2 * (least + sum(steps)):
        source.warn(
            f"its parent-node values do not fit its geometry: {len(stated):,} joints would be "
            f"{given:.3g} long, against {least:.3g}. "
            "Each lateral is joined to its parent's nearest point."
        )
        return nearest
    if guessed := len(nearest) - len(stated):
        source.note(
            f"{counted(guessed, 'lateral')} with no parent-node joined to the nearest point"
        )
    return nearest | stated


def _entry(elements: list[Element], tag: str) -> str:
    return next((child.text for element in elements for child in element.named(tag)), "")


def _to_real_size(source: Source, document: Element, data: Data) -> tuple[float, str | None]:
    """The coordinates' factor and unit. Diameters and radii in `data` are brought to that unit."""
    metadata = list(document.below("metadata"))
    unit, software = as_unit(_entry(metadata, "unit")) or None, _entry(metadata, "software")
    scale = _pixel_size(source, _entry(metadata, "resolution"), unit, software)
    unit = source.length_unit(unit)
    declared = {
        _entry([entry], "label").lower(): as_unit(_entry([entry], "unit"))
        for entry in document.below("property-definition", "function-definition")
    }
    taken = find_column(source, data, "radius")
    for name in [n for n in data if n == taken or n.lower() in ("diameter", "radius")]:
        own = declared.get(name.lower())
        if own not in METRES or re.search(_ALL_IN_PIXELS, software):
            data[name] = data[name] * scale
        elif unit and (factor := ratio(own, unit)):
            data[name] = data[name] * factor
            if factor != 1:
                source.note(f"{printable(name)} brought from {own} to {unit}")
        else:
            source.warn(
                f"the {printable(name)} is in {own}, but the coordinates have no unit of length, "
                "so it is used as it is. State theirs with unit= (--unit)."
            )
    return scale, unit


def _pixel_size(source: Source, text: str, unit: str | None, software: str) -> float:
    """Return the factor to real lengths. Programs disagree on what <resolution> means."""
    resolution = to_float(text) if is_number(text) else np.nan
    if not text or resolution == 1:
        return 1.0
    if unit not in METRES or re.search(_NOT_IN_PIXELS, software):
        why = f"as {printable(software)} writes real lengths" if unit in METRES else "with no unit"
        source.note(f"the resolution {printable(text)} is not used, {why}")
        return 1.0
    if not 1e-50 < resolution < 1e50:
        source.warn(
            f"the resolution '{printable(text)}' is no positive number, so the coordinates are "
            f"taken to be in {unit} already. If they are pixels, correct it."
        )
        return 1.0
    divides, multiplies = (re.search(p, software) for p in (_ALL_IN_PIXELS, _BY_PIXEL_SIZE))
    is_size = multiplies or (not divides and resolution < 1)
    done = (
        f"the coordinates are pixels of {resolution:g} {unit}"
        if is_size
        else f"the coordinates are pixels, at {resolution:g} to the {unit}"
    )
    source.note(f"{done}, and were brought to {unit}")
    if not (divides or multiplies):
        source.warn(
            f"what the software '{printable(software)}' means by <resolution> is not known. It is "
            f"assumed that {done}. Check the size; if they are in {unit} already, set it to 1."
        )
    return resolution if is_size else 1 / resolution


def _number(source: Source, element: Element, text: str | None, what: str) -> float:
    if text is None or not is_number(text):
        cause = f"the {printable(what)} is '{printable(text or '')}', not a number."
        raise FileError.at(source.path, element.line, cause)
    return to_float(text)


def _polyline(source: Source, root: Element) -> np.ndarray:
    lines = [line for shape in root.named("geometry") for line in shape.named("polyline")]
    points = [
        [_number(source, p, p.attributes.get(x, "0" if x == "z" else None), x) for x in "xyz"]
        for line in lines[:1]
        for p in line.named("point")
    ]
    if not points or not (np.abs(points) < 1e100).all():
        raise FileError.at(source.path, root.line, "this root has no polyline of points.")
    return np.array(points)


def _properties(root: Element) -> dict[str, float]:
    """Return those properties of a root that are numbers."""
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
            counts = f"{counted(len(values), 'sample')} for {counted(len(line), 'point')}"
            raise FileError.at(source.path, function.line, f"{printable(name)} has {counts}.")
        found[name] = values
    return found
