"""PorePy's CSV files of polygons in 3D or traces in 2D."""

import re
from pathlib import Path

import numpy as np

from .polygons import Fractures
from .tables import key, require_plain_numbers, split_table
from .text import FileError, Rows, is_number


def read_porepy(path: Path, text: str) -> Fractures:
    rows = split_table(path, text, lambda row: len(row) >= 4 and all(map(is_number, row[1:])))
    if rows is None:
        raise FileError(
            f"{path}, line 1: found no header of a table of nodes (id, x, y) or edges (source, "
            "target), and no rows of fracture coordinates."
        )
    require_plain_numbers(rows, list(rows.fields))
    above = text.split("\n", rows.lines[0] - 1)[:-1]
    header = next((re.split(r"[,;\t|]", line) for line in above[::-1] if key(line)), [])
    if len(rows.fields[-1]) < 9 and len(rows.fields[0]) < 9 and len(rows.fields[0]) != 6:
        return _traces(rows, [key(name) for name in header if key(name)])
    box = rows.numbers(0).reshape(2, 3) if len(rows.fields[0]) == 6 else None
    rows = rows[box is not None :]
    for row, fields in enumerate(rows.fields):
        if len(fields) % 3 or len(fields) < 9:
            raise rows.error(
                row, f"a polygon needs x, y, z for 3 corners or more, not {len(fields)} numbers."
            )
    return Fractures([rows.numbers(row).reshape(-1, 3) for row in range(len(rows))], box=box)


def _traces(rows: Rows, header: list[str]) -> Fractures:
    """Rows of [id,] x0, y0, x1, y1, perhaps under a box."""
    width = len(rows.fields[-1])
    if width not in (4, 5):
        raise rows.error(len(rows), f"a trace needs an id and x0, y0, x1, y1, not {width} fields.")
    box = None
    if len(rows.fields[0]) == 4 and len(rows) > 1:
        first = rows.numbers(0).reshape(2, 2)
        rest = rows[1:].points(width - 4, 2), rows[1:].points(width - 2, 2)
        encloses = all(((ends >= first[0]) & (ends <= first[1])).all() for ends in rest)
        if width == 5:
            box, rows = first, rows[1:]
        elif encloses and len(header) != 4:
            raise rows.error(
                0,
                "this row encloses all the others, so it may be a box or a trace. For a box, "
                "start each trace's row with an id; for a trace, put x0,y0,x1,y1 above it.",
            )
    rows.require_width(width, "a trace")
    order = [0, 1, 2, 3]
    if len(header) == width:  # honour x0, x1, y0, y1
        xs = [k for k, name in enumerate(header[-4:]) if "x" in name]
        ys = [k for k in order if k not in xs]
        if len(xs) == 2:
            order = [xs[0], ys[0], xs[1], ys[1]]
    ends = np.column_stack([rows.floats(width - 4 + k, "coordinate") for k in order])
    names = rows.labels(0, "id").tolist() if width == 5 else None
    return Fractures(list(ends.reshape(-1, 2, 2)), names, box=box)
