"""FracMan's .fab files."""

import re
from pathlib import Path

import numpy as np

from ..errors import counted, warn
from .polygons import Fractures
from .text import Rows, as_label


def read_fab(path: Path, text: str) -> Fractures:
    rows = Rows.split(path, text)
    settings = {
        fields[0].lower(): row
        for row, fields in enumerate(rows.fields)
        if fields[0].lower().startswith("no_")
    }
    announced = {n: rows.count(r, "fractures", rows.fields[r][-1]) for n, r in settings.items()}
    if len(tessellated := _block(rows, "TESSFRACTURE")):
        raise tessellated.error(0, "tessellated fractures are not read. Export them as polygons.")
    body = _block(rows, "FRACTURE")
    shapes, heads, row = [], [], 0
    while row < len(body):
        count = body.count(row, "corners", body[row : row + 1].column(1, "number of corners")[0])
        corners = body.take(row + 1, count + 1, "corners and the normal")[:count]
        corners.require_width(4, "a corner's number and x, y, z")
        if (wrong := np.flatnonzero(corners.floats(0, "number") != np.arange(1, count + 1))).size:
            raise corners.error(wrong[0], f"expected corner {wrong[0] + 1} of {count}.")
        if body[row + count + 1 : row + count + 2].floats(0, "number")[0] != 0:
            raise body.error(
                row + count + 1, f"expected the normal (0, x, y, z) after {count} corners."
            )
        shapes.append(corners.points(1))
        heads.append(row)
        row += count + 2
    if not shapes:
        raise rows.error(len(rows), "there is no BEGIN FRACTURE block with polygons.")
    if announced.get("no_fractures", len(shapes)) != len(shapes):
        warn(
            f"{path}: the header announces {announced['no_fractures']:,} fractures, "
            f"but the file is whole and holds {len(shapes):,}."
        )
    headers = body.pick(heads)
    data = {"set": headers.integers(2, "set")}
    for index, fields in enumerate(_block(rows, "PROPERTIES").fields, 3):
        name = "_".join(
            re.sub(r"^.*\)|^.*=", "", " ".join(fields)).replace('"', "").lower().split()
        )
        if any(len(header) > index for header in headers.fields):
            data[name] = headers.floats(index, name, finite=False)
        else:
            warn(f"{path}: none of {counted(len(shapes), 'fracture')} has the property {name!r}.")
    return Fractures(shapes, [as_label(header[0]) for header in headers.fields], data)


def _block(rows: Rows, name: str) -> Rows:
    marks = {
        fields[0].upper(): row
        for row, fields in enumerate(rows.fields)
        if len(fields) == 2 and fields[1].upper() == name
    }
    if "BEGIN" not in marks:
        return rows[:0]
    if "END" not in marks:
        raise rows.error(len(rows), f"END {name} is missing. Is the file cut short?")
    if (
        sum(
            " ".join(fields).upper() == f"BEGIN {name}"
            for fields in rows.fields
            if len(fields) == 2
        )
        > 1
    ):
        raise rows.error(marks["BEGIN"], f"this is a second {name} block. Merge the two.")
    return rows[marks["BEGIN"] + 1 : marks["END"]]
