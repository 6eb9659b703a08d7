"""FracMan's .fab files."""

import re

import numpy as np

from ...errors import counted
from ..polygons import Fractures
from ..source import Source
from ..text import Rows, as_label
from ..units import as_unit


def read_fab(source: Source) -> Fractures:
    rows = source.rows()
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
        if row + count + 2 > len(body):
            raise body.error(row, f"the block ends before these {count} corners and their normal.")
        corners = body[row + 1 : row + 1 + count]
        corners.require_width(4, "a corner's number and x, y, z")
        numbers = corners.floats(0, "number")
        first = 0 if count and not numbers[0] else 1
        if (wrong := np.flatnonzero(numbers != first + np.arange(count))).size:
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
        source.warn(
            f"the header announces {announced['no_fractures']:,} fractures, "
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
            source.warn(f"none of {counted(len(shapes), 'fracture')} has the property {name!r}.")
    names = [as_label(header[0], padded=True) for header in headers.fields]
    units = [as_unit(f[-1]) for f in _block(rows, "FORMAT").fields if f[0].lower() == "length_unit"]
    return Fractures(shapes, names, data, unit=units[0] if units else None)


def _block(rows: Rows, name: str) -> Rows:
    marks = {
        fields[0].upper(): row
        for row, fields in enumerate(rows.fields)
        if len(fields) == 2 and fields[1].upper() == name
    }
    if "BEGIN" not in marks:
        return rows[:0]
    if "END" not in marks:
        goes_on = any(row[0].upper() == "BEGIN" for row in rows.fields[marks["BEGIN"] + 1 :])
        raise rows.error(
            len(rows), f"END {name} is missing." + " Is the file cut short?" * (not goes_on)
        )
    if sum(" ".join(fields).upper() == f"BEGIN {name}" for fields in rows.fields) > 1:
        raise rows.error(marks["BEGIN"], f"this is a second {name} block. Merge the two.")
    return rows[marks["BEGIN"] + 1 : marks["END"]]
