"""CSV files, as spreadsheets in any locale save them."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..errors import printable
from .text import FileError, Rows, is_number, to_float

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def is_comment(text: str) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, start like comments but stand for numbers."""
    return bool(re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", text))


def split_table(path: Path, text: str, is_start: Callable[[list[str]], bool]) -> Rows | None:
    """The rows from the first that `is_start` accepts, by whichever delimiter finds one."""
    lines = text.split("\n", 200)[:200]
    for number, line in enumerate(lines):
        if is_comment(line) and not is_start(_fields(line.lstrip("# "), ",")):
            continue
        for delimiter in "\t;,| ":
            if is_start(_fields(line, delimiter)):
                return _split(path, text, delimiter, number)
    return None


def _fields(line: str, delimiter: str) -> list[str]:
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
    body = io.StringIO(text.split("\n", skip)[-1])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    lines: list[int] = []
    fields, widths = [], []
    try:
        for whole_row in reader:
            row = _trimmed(whole_row)
            if row and not (lines and len(row) == 1 and is_comment(row[0])):
                lines.append(skip + reader.line_num)
                fields.append(row)
                widths.append(len(whole_row))
    except csv.Error as error:
        raise FileError(f"{path}, line {skip + reader.line_num}: {error}.") from None
    rows = Rows(path, lines, fields)
    # Spreadsheets may drop a row's empty last fields, but under a header not only the last row's.
    has_header = len(rows) > 1 and not is_number(fields[0][-1])
    if has_header and widths[-1] < min(len(fields[0]), *widths[:-1]):
        raise rows.error(len(rows), "the last row has too few fields. Is the file cut short?")
    return rows


def require_plain_numbers(rows: Rows, numbers: list[list[str]]) -> None:
    """Refuse 1,234 unless other numbers show that the comma is a decimal one.

    `numbers` holds the fields of each row that are to be read as numbers.
    """
    commas = [(r, f) for r, row in enumerate(numbers) for f in row if "," in f and is_number(f)]
    grouped = [(row, field) for row, field in commas if _GROUPED.fullmatch(field)]
    has_points = any("." in field and is_number(field) for row in numbers for field in row)
    if grouped and (has_points or len(grouped) == len(commas)):
        row, field = grouped[0]
        raise rows.error(
            row,
            f"'{field}' may be {field.replace(',', '.')} or {field.replace(',', '')}. "
            "Save the file with decimal points and without thousands separators.",
        )


def key(name: str) -> str:
    """A column's name without case, punctuation, or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[][^()\[\]]*[)\]]", "", name).lower())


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
            if index in self._used or not (name or any(fields)):
                continue
            if name in data:
                raise self._all.error(0, f"two columns are called '{printable(name)}'. Rename one.")
            data[name or f"column_{index + 1}"] = self._values(fields, name)
        return data

    def _values(self, fields: list[str], name: str) -> np.ndarray:
        try:
            return np.array([np.nan if f.lower() in _MISSING else to_float(f) for f in fields])
        except ValueError:
            if key(name) in ("length", "radius", "diameter"):
                row = next(
                    r
                    for r, f in enumerate(fields)
                    if f.lower() not in _MISSING and not is_number(f)
                )
                raise self.rows.error(
                    row, f"the {printable(name)} is '{printable(fields[row])}', not a number."
                ) from None
            return np.array(fields, dtype=object)
