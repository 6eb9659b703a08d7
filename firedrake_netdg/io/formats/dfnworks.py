"""dfnWorks' polygons.dat, and its input of rectangles by their coordinates."""

import re

from ..polygons import Fractures
from ..source import Source
from ..text import Rows


def read_dfnworks(source: Source) -> Fractures:
    path, lines = source.path, source.text.split("\n")
    # Two commas in a corner's braces separate its coordinates. Other commas may be decimal ones.
    plain = [
        re.sub(r"\{([^{},;]*),([^{},;]*),([^{},;]*)\}", _without_commas, line) for line in lines
    ]
    plain = [
        re.sub(r",\s|[{}:;]", " ", line.replace(",", " ") if "." in line else line)
        for line in plain
    ]
    rows = Rows.keep(path, [line.split() for line in plain])
    words = [row[0].lower() for row in rows.fields]
    start = next((r for r, word in enumerate(words) if word in ("npolygons", "nrectangles")), 0)
    count = rows.count(start, "polygons", (rows[start:].column(-1, "count") or [""])[0])
    if are_rectangles := words[start] == "nrectangles":
        start += words[start + 1 : start + 2] == ["coordinates"]
    polygons = rows.take(start + 1, count, "polygons")
    if len(rows) > start + 1 + count:
        raise rows.error(start + 1 + count, f"there are more than the {count} polygons announced.")
    shapes = []
    for row in range(count):
        corners = 4 if are_rectangles else polygons.count(row, "corners")
        numbers = polygons.numbers(row, 0 if are_rectangles else 1)
        line = lines[polygons.lines[row] - 1]
        if len(numbers) != 3 * corners or line.count("{") != line.count("}"):
            raise polygons.error(row, f"expected {corners} corners {{x, y, z}}. Is the line whole?")
        shapes.append(numbers.reshape(-1, 3))
    return Fractures(shapes, list(range(1, count + 1)), unit="m")


def _without_commas(corner: re.Match[str]) -> str:
    parts = corner.groups()
    return (
        " " + " ".join(parts) + " " if all(len(part.split()) == 1 for part in parts) else corner[0]
    )
