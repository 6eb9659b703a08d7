"""Tables with a row for each fracture, segment or point of a trace, under a header."""

import re

import numpy as np
import shapely

from ...errors import NetworkError
from ...network.geometry import norms
from ...network.network import Network
from ...network.repair import coincident
from ..fields import in_one_unit, standardised
from ..planes import describe_axes, flattened, plane_axes
from ..polygons import Fractures
from ..source import Source
from ..tables import Table, is_comment, key, renamed, split_table
from ..text import FileError, Rows, is_number
from . import layouts
from .maps import warn_of_degrees

#: The key of a coordinate's column, such as startx, x0 or yend: an axis, and an end.
_COORDINATE = re.compile(
    r"(start|end|from|to|begin|src|dst|source|target|cent(?:er|re)|pt|point|p?[0-9]{1,3}|)([xyz])"
    r"(start|end|from|to|begin|src|dst|source|target|[0-9]{1,3}|)"
)
_LAST = ("end", "to", "dst", "target")
_ID_KEYS = ("fid", "id", "fracture", "name", "trace", "traceid", "fractureid", "line", "lineid")
_MAP_AXES = {
    "lon": "x",
    "longitude": "x",
    "easting": "x",
    "lat": "y",
    "latitude": "y",
    "northing": "y",
}
_ELLIPSE_KEYS = ("majoraxis", "minoraxis", "majoraxisangle", "strikeangle", "dipangle")
#: Traces with x, y and z leave their plane by at most this fraction of their extent.
FLAT = 1e-4


def read_list(source: Source) -> Network | Fractures:
    def is_header(fields: list[str]) -> bool:
        return _is_header(renamed(fields, source.roles))

    path, text = source.path, source.text
    rows = split_table(path, text, lambda row: is_header(row) or _is_data(row), source.roles)
    if rows is None:
        raise FileError.at(
            path,
            1,
            "found no header of a table of nodes (id, x, y) or edges (source, target), and no rows "
            "of fracture coordinates.",
        )
    has_header = _is_header(rows.fields[0])
    if source.names:
        return _named(source, rows[has_header:].under(source.names))
    if has_header:
        return _named(source, rows)
    found = layouts.recognised(source, rows)
    return _named(source, found) if isinstance(found, Rows) else found


def _is_data(fields: list[str]) -> bool:
    """Tell whether a row is mostly numbers.

    That is enough, so that a damaged first row is not taken for a title.
    """
    numbers = sum(map(is_number, fields))
    return numbers >= 3 and 2 * numbers > len(fields)


def _keys(fields: list[str]) -> list[str]:
    return [_MAP_AXES.get(key(field), key(field)) for field in fields]


def _is_header(fields: list[str]) -> bool:
    keys = _keys(fields)
    axes = [match[2] for match in map(_COORDINATE.fullmatch, keys) if match]
    if axes and is_comment(fields[0]) and axes.count("x") != axes.count("y"):
        return False  # a sentence that lists some coordinates
    return len(axes) >= 3 - any(name in _ID_KEYS for name in keys)


def _named(source: Source, rows: Rows) -> Network | Fractures:
    """Read a table by the names of its columns, in any order. Other columns become data."""
    box = None
    if len(rows) > 2 and len(rows.fields[1]) == 4 < len(rows.fields[2]) == len(rows.fields[0]) == 5:
        box, rows = rows.numbers(1).reshape(2, 2), rows.pick([0, *range(2, len(rows))])
        if not layouts.encloses(box, rows[1:]):
            raise rows.error(0, "the row below is too short for a trace, and is no box round them.")
    table = Table(rows)
    is_geographic = any(name.startswith("lon") for name in table.keys if name in _MAP_AXES)
    table.keys = _keys(table.names)
    ends: dict[str, dict[str, str]] = {}
    for match in filter(None, map(_COORDINATE.fullmatch, table.keys)):
        ends.setdefault(match[1] + match[3], {})[match[2]] = match[0]
    axes = {"".join(sorted(found)) for found in ends.values()}
    if axes not in ({"xy"}, {"xyz"}) or (len(ends) > 2 and axes == {"xy"}):
        raise rows.error(0, "a trace needs x and y at both ends: START_X, START_Y, END_X, END_Y.")
    order = sorted(ends, key=lambda end: (end in _LAST, len(end) * (len(ends) > 2), end))
    columns = [table.find(ends[end][axis]) or 0 for end in order for axis in min(axes)]
    values = {
        table.names[k]: table.rows.floats(k, table.names[k], gaps=index >= 9)
        for index, k in enumerate(columns)
    }
    coordinates, unit = in_one_unit(source, values)
    corners = coordinates.reshape(len(coordinates), len(ends), -1)
    name = table.find(*_ID_KEYS)
    names = None if name is None else table.rows.labels(name, "id")
    if len(ends) == 1 and set(_ELLIPSE_KEYS) <= set(table.keys):
        found = [table.find(name) for name in (*_ELLIPSE_KEYS, "numpoints")]
        sizes = [table.rows.floats(k, table.names[k]) for k in found if k is not None]
        angles = " ".join(table.names[k or 0] for k in found[2:5])
        in_degrees = bool(re.search("(?i)deg|°", angles))
        fractures = layouts.ellipses(source, np.column_stack([coordinates, *sizes]), in_degrees)
    elif len(ends) == 1:
        fractures = _polylines(source, table, corners[:, 0, : 2 if is_geographic else 3], names)
    elif len(ends) == 2:
        if (traces := _as_traces(source, table, corners)) is None:
            return _segments(source, table, corners, names, unit)
        source.format, fractures = "traces", Fractures(list(traces))
    else:
        source.format = "polygons"
        fractures = Fractures([polygon[~np.isnan(polygon).all(axis=1)] for polygon in corners])
    if source.format != "polylines":
        fractures.names = None if names is None else names.tolist()
        fractures.data = table.data()
    fractures.data = {name.lower(): values for name, values in fractures.data.items()}
    fractures.box, fractures.unit = box, unit
    if is_geographic:
        warn_of_degrees(source, fractures)
    return fractures


def _as_traces(source: Source, table: Table, corners: np.ndarray) -> np.ndarray | None:
    """Return the ends of the segments in their common plane, if they are traces.

    Traces may cross. The result is None for segments in space, which only meet at their ends.
    """
    if source.format == "segments":
        return None
    if corners.shape[2] == 2:
        return corners
    if not source.format and {"radius", "diameter"} & set(table.keys):
        return None
    points, apart = corners.reshape(-1, 3), "format='segments' keeps them apart"
    if not (rise := np.ptp(points[:, 2])):
        source.note(f"z is the same everywhere, so they may cross; {apart}")
        return corners[:, :, :2]
    if (np.abs(points) < 1e50).all():
        slack = FLAT * float(norms(np.ptp(points, axis=0)))
        axes = np.eye(3)[:, :2] if rise <= slack else plane_axes(points)
        traces, spread = corners @ axes, np.ptp(points @ np.cross(*axes.T))
        if spread <= slack and (source.format or _meet_between_ends(traces, slack)):
            tell = source.note if rise <= slack or source.format else source.warn
            tell(
                f"the segments lie within {spread:.2g} of one plane, so they are traces that may "
                f"cross, and {describe_axes(axes)}; {apart}"
            )
            return traces
    if source.format:
        raise NetworkError(
            "z differs between the traces, and they lie in no one plane. Use format='segments', "
            "or leave out z."
        )
    return None


def _meet_between_ends(traces: np.ndarray, slack: float) -> bool:
    lines = shapely.linestrings(traces)
    a, b = shapely.STRtree(lines).query(lines, "dwithin", slack)
    gaps = norms(traces[a, :, None] - traces[b, None]).min(axis=(1, 2))
    return bool((gaps > 2 * slack).any())


def _segments(
    source: Source, table: Table, corners: np.ndarray, names: np.ndarray | None, unit: str | None
) -> Network:
    source.format = "segments"
    source.note("ends with equal coordinates are one node")
    points = corners.reshape(-1, corners.shape[2])
    first, cells = np.unique(coincident(points, 0), return_inverse=True)
    network = Network(
        points[first],
        cells.reshape(-1, 2),
        cell_data=table.data(),
        cell_labels=names,
        units={"length": unit} if unit else None,
    )
    return standardised(source, network)


def _polylines(
    source: Source, table: Table, points: np.ndarray, names: np.ndarray | None
) -> Fractures:
    """A row for each point. Those that follow each other with one id make a trace."""
    if names is None:
        raise table.rows.error(0, "points need a column id, which is the same along each trace.")
    source.format = "polylines"
    starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
    if (lone := starts[np.diff(starts, append=len(names)) == 1]).size:
        raise table.rows.error(
            lone[0], "this trace has one point. Its points must follow each other."
        )
    data = {name: values[starts] for name, values in table.data().items()}
    if data:
        source.note("each trace has the data of its first point")
    return Fractures(flattened(source, np.split(points, starts[1:])), names[starts].tolist(), data)
