"""PorePy's CSV files of polygons in 3D or traces in 2D."""

import re
from pathlib import Path

import numpy as np

from .polygons import Fractures
from .tables import Table, is_comment, key, require_plain_numbers, split_table
from .text import FileError, Rows, is_number

#: The key of a coordinate's column, such as startx, x0 or yend: an axis, and an end.
_COORDINATE = re.compile(
    r"(start|end|from|to|begin|p?[0-9]|)([xyz])(start|end|from|to|begin|[0-9]|)"
)
_ID_KEYS = ("fid", "id", "fracture", "name")


def read_porepy(path: Path, text: str) -> Fractures:
    rows = split_table(path, text, lambda row: _is_header(row) or _is_data(row))
    if rows is None:
        raise FileError(
            f"{path}, line 1: found no header of a table of nodes (id, x, y) or edges (source, "
            "target), and no rows of fracture coordinates."
        )
    if _is_header(rows.fields[0]):
        return _named_traces(rows)
    rows = rows.pick([r for r, row in enumerate(rows.fields) if not is_comment(row[0])])
    require_plain_numbers(rows, list(rows.fields))
    if len(rows) and len(rows.fields[0]) < 6:
        return _traces(rows)
    box = rows.numbers(0).reshape(2, 3) if len(rows) and len(rows.fields[0]) == 6 else None
    rows = rows[box is not None :]
    for row, fields in enumerate(rows.fields):
        if len(fields) % 3 or len(fields) < 9:
            raise rows.error(
                row, f"a polygon needs x, y, z for 3 corners or more, not {len(fields)} numbers."
            )
    return Fractures([rows.numbers(row).reshape(-1, 3) for row in range(len(rows))], box=box)


def _is_data(fields: list[str]) -> bool:
    """Mostly numbers is enough, so that a damaged first row is not taken for a title."""
    numbers = sum(map(is_number, fields))
    return numbers >= 3 and 2 * numbers > len(fields)


def _is_header(fields: list[str]) -> bool:
    return sum(bool(_COORDINATE.fullmatch(key(field))) for field in fields) >= 3


def _named_traces(rows: Rows) -> Fractures:
    """Traces under a header, in any order of columns. Other columns become data."""
    box = None
    if len(rows) > 2 and len(rows.fields[1]) == 4 < len(rows.fields[2]) == len(rows.fields[0]) == 5:
        box, rows = rows.numbers(1).reshape(2, 2), rows.pick([0, *range(2, len(rows))])
        if not _encloses(box, rows[1:]):
            raise rows.error(0, "the row below is too short for a trace, and is no box round them.")
    table = Table(rows)
    ends: dict[str, dict[str, str]] = {}
    for match in filter(None, map(_COORDINATE.fullmatch, table.keys)):
        ends.setdefault(match[1] + match[3], {})[match[2]] = match[0]
    if [sorted(axes) for axes in ends.values()] != [["x", "y"]] * 2:
        raise rows.error(0, "a trace needs x and y at both ends: START_X, START_Y, END_X, END_Y.")
    order = sorted(ends, key=lambda end: (end in ("end", "to"), end))
    columns = [table.find(ends[end][axis]) or 0 for end in order for axis in "xy"]
    corners = np.column_stack([table.rows.floats(k, table.names[k]) for k in columns])
    name = table.find(*_ID_KEYS)
    names = None if name is None else table.rows.labels(name, "id").tolist()
    data = {name.lower(): values for name, values in table.data().items()}
    return Fractures(list(corners.reshape(-1, 2, 2)), names, data, box)


def _traces(rows: Rows) -> Fractures:
    """Rows of [id,] x0, y0, x1, y1, perhaps under a box."""
    width, box = len(rows.fields[-1]), None
    if width not in (4, 5):
        raise rows.error(len(rows), f"a trace needs an id and x0, y0, x1, y1, not {width} fields.")
    if len(rows.fields[0]) == 4 and len(rows) > 1:
        first = rows.numbers(0).reshape(2, 2)
        if width == 5:
            box, rows = first, rows[1:]
        elif _encloses(first, rows[1:]):
            raise rows.error(
                0,
                "this row encloses all the others, so it may be a box or a trace. For a box, "
                "start each trace's row with an id; for a trace, put x0,y0,x1,y1 above it.",
            )
    rows.require_width(width, "a trace")
    names = rows.labels(0, "id").tolist() if width == 5 else None
    return Fractures(list(_ends(rows)), names, box=box)


def _ends(rows: Rows) -> np.ndarray:
    width = len(rows.fields[-1])
    return np.stack([rows.points(width - 4, 2), rows.points(width - 2, 2)], axis=1)


def _encloses(box: np.ndarray, traces: Rows) -> bool:
    ends = _ends(traces)
    return bool(((ends >= box[0]) & (ends <= box[1])).all())
