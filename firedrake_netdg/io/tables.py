"""CSV files, as spreadsheets in any locale save them."""

import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import printable
from ..network.graphs import columns
from .text import MISSING, FileError, Rows, is_number, is_padded, to_float
from .units import split_unit

_CODE = re.compile("[0-9]+[dD][0-9]+")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def is_comment(text: str) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, start like comments but stand for numbers."""
    return bool(re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", text))


def split_table(
    path: Path,
    text: str,
    is_start: Callable[[list[str]], bool],
    roles: Mapping[str, str] | None = None,
) -> Rows | None:
    """The rows from the first that `is_start` accepts, by whichever delimiter finds one.

    `roles` are the file's own names for some of ours.
    """
    lines = text.split("\n", 200)[:200]
    for number, line in enumerate(lines):
        for delimiter in "\t;,| ":
            if is_comment(line) and not _may_be_header(lines[number:], delimiter):
                continue
            if is_start(renamed(_fields(line, delimiter), roles)):
                rows = _split(path, text, delimiter, number)
                return Rows(path, rows.lines, [renamed(rows.fields[0], roles), *rows.fields[1:]])
    return None


def _may_be_header(lines: list[str], delimiter: str) -> bool:
    """Whether the comment in the first line has a name for each field of the next row."""
    names = _fields(lines[0], delimiter)
    rows = (_fields(line, delimiter) for line in lines[1:] if not is_comment(line))
    width = len(next(filter(None, rows), names))
    fits = width == len(names) if delimiter == " " else 1 < width <= len(names)
    return fits and 2 * sum(map(is_number, names)) < len(names)


def renamed(names: list[str], roles: Mapping[str, str] | None) -> list[str]:
    """A header with our names for coordinates, ids and ends. Data keeps the file's names."""
    data = ("radius", "diameter", "length", "aperture")
    ours = {key(theirs): role for role, theirs in (roles or {}).items() if role not in data}
    units = [f" [{unit}]" if (unit := split_unit(name)[1]) else "" for name in names if ours]
    return [ours[key(n)] + units[k] if ours and key(n) in ours else n for k, n in enumerate(names)]


def _attached(text: str, delimiter: str) -> str:
    """Between spaces, the mark of a comment must not pass for a column."""
    return re.sub(r"^ *#[# ]*", "#", text, count=1) if delimiter == " " else text


def _fields(line: str, delimiter: str) -> list[str]:
    line = _attached(line, delimiter)
    try:
        return _trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
    except csv.Error:
        return []


def _trimmed(row: list[str]) -> list[str]:
    row = [field.strip() for field in row]
    while row and not row[-1]:
        row.pop()
    return row


def _split(path: Path, text: str, delimiter: str, skip: int) -> Rows:
    body = io.StringIO(_attached(text.split("\n", skip)[-1], delimiter))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    lines: list[int] = []
    fields, widths = [], []
    try:
        for whole_row in reader:
            row = _trimmed(whole_row)
            # Without a space, #1 in a row of several fields may be a name.
            is_prose = len(row) == 1 or delimiter.join(row[:2]).startswith("# ")
            if row and not (lines and is_prose and is_comment(row[0])):
                lines.append(skip + reader.line_num)
                fields.append(row)
                widths.append(len(whole_row))
    except csv.Error as error:
        raise FileError.at(path, skip + reader.line_num, f"{error}.") from None
    rows = Rows(path, lines, fields)
    # Spreadsheets may drop a row's empty last fields, but under a header not only the last row's.
    has_header = len(rows) > 1 and not is_number(fields[0][-1])
    if has_header and widths[-1] < min(len(fields[0]), *widths[:-1]):
        raise rows.error(len(rows), "the last row has too few fields. Is the file cut short?")
    if has_header and len(set(widths)) == 1:  # a last column may have values and no name
        fields[0] += [""] * (max(map(len, fields)) - len(fields[0]))
    return rows


def require_plain_numbers(rows: Rows, numbers: list[list[str]]) -> None:
    """Refuse 1,234 unless other numbers show that the comma is a decimal one.

    `numbers` holds the fields of each row that are to be read as numbers.
    """
    commas = [(r, f) for r, row in enumerate(numbers) for f in row if "," in f and is_number(f)]
    grouped = [(row, field) for row, field in commas if _GROUPED.fullmatch(field)]
    has_points = any("." in field and is_number(field) for row in numbers for field in row)
    if commas and not grouped:  # beside 0,5, the point in 1.200 may group thousands
        dotted = [(r, f) for r, row in enumerate(numbers) for f in row if "." in f]
        grouped = [
            (r, f.replace(".", ",")) for r, f in dotted if _GROUPED.fullmatch(f.replace(".", ","))
        ]
    if grouped and (has_points or len(grouped) == len(commas)):
        row, field = grouped[0]
        raise rows.error(
            row,
            f"'{field}' may be {field.replace(',', '.')} or {field.replace(',', '')}. "
            "Save the file with decimal points and without thousands separators.",
        )


def key(name: str) -> str:
    """A column's name without case, punctuation or unit."""
    return re.sub(r"[\W_]", "", split_unit(name)[0].lower())


def as_numbers(fields: list[str]) -> np.ndarray | None:
    """A column's numbers, unless it holds text or codes, such as 007 or 1D2."""
    if any(is_padded(field) or _CODE.fullmatch(field) for field in fields):
        return None
    try:
        return np.array([np.nan if f.lower() in MISSING else to_float(f) for f in fields])
    except ValueError:
        return None


def as_columns(rows: Sequence[Mapping[str, object]]) -> dict[str, np.ndarray]:
    """Attributes as arrays. Many programs store their numbers as text."""
    data = columns(rows)
    for name, values in data.items():
        if values.dtype == object and (numbers := as_numbers(list(map(str, values)))) is not None:
            data[name] = numbers
    return data


class Table:
    """Rows under a header."""

    def __init__(self, rows: Rows) -> None:
        self._all, self.names = rows, rows.fields[0]
        self.keys = [key(name) for name in self.names]
        width, body = len(self.names), rows[1:]
        for row, fields in enumerate(body.fields):
            if len(fields) > width:
                raise body.error(
                    row,
                    f"there are {len(fields)} fields under {width} column names. Quote any "
                    "decimal commas, or separate the fields with semicolons.",
                )
        self.rows = Rows(rows.path, body.lines, [f + [""] * (width - len(f)) for f in body.fields])
        if not len(body):
            raise rows.error(0, "there are no rows under the header.")
        require_plain_numbers(self.rows, list(self.rows.fields))
        self._used: set[int] = set()

    def find(self, *keys: str) -> int | None:
        """The column with the first of these keys that occurs. It is then no longer data."""
        for wanted in keys:
            if self.keys.count(wanted) > 1:
                raise self._all.error(0, f"two columns are called '{wanted}'. Rename one.")
            if wanted in self.keys:
                self._used.add(self.keys.index(wanted))
                return self.keys.index(wanted)
        return None

    def data(self) -> dict[str, np.ndarray]:
        """The other columns: numbers if all entries are, and otherwise text."""
        data = {}
        for index, name in enumerate(self.names):
            fields = self.rows.column(index, name)
            if index in self._used or not (name.strip("#") or any(fields)):
                continue
            if name in data:
                raise self._all.error(0, f"two columns are called '{printable(name)}'. Rename one.")
            if key(name) in ("length", "radius", "diameter", "aperture"):
                values = self.rows.floats(index, printable(name), gaps=True)
            elif (values := as_numbers(fields)) is None:  # type: ignore[assignment]
                values = np.array(fields, dtype=object)
            data[name or f"column_{index + 1}"] = values
        return data
