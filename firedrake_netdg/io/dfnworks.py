"""dfnWorks' polygons.dat."""

import re
from pathlib import Path

from .polygons import Fractures
from .text import Rows


def read_dfnworks(path: Path, text: str) -> Fractures:
    lines = text.split("\n")
    plain = [
        re.sub(r",\s|[{}:;]", " ", line if "." not in line else line.replace(",", " "))
        for line in lines
    ]
    rows = Rows.keep(path, [line.split() for line in plain])
    start = next((r for r, row in enumerate(rows.fields) if row[0].lower() == "npolygons"), 0)
    count = rows.count(start, "polygons", (rows[start:].column(-1, "count") or [""])[0])
    polygons = rows.take(start + 1, count, "polygons")
    if len(rows) > start + 1 + count:
        raise rows.error(start + 1 + count, f"there are more than the {count} polygons announced.")
    shapes = []
    for row in range(count):
        corners, numbers = polygons.count(row, "corners"), polygons.numbers(row, 1)
        line = lines[polygons.lines[row] - 1]
        if len(numbers) != 3 * corners or line.count("{") != line.count("}"):
            raise polygons.error(row, f"expected {corners} corners {{x, y, z}}. Is the line whole?")
        shapes.append(numbers.reshape(-1, 3))
    return Fractures(shapes, list(range(1, count + 1)))
