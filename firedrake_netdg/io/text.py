"""The one place that turns a user's file into lines, fields and numbers."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import NetworkError, counted, printable
from ..network.labels import find_labels, label_array, repeated_labels
from ..network.refinement import SIZE_LIMIT

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: What word processors and spreadsheets put in place of a space, a minus or nothing.
_LOOKALIKES = {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
NOT_UTF8 = "not UTF-8, so taken for Windows-1252; encoding= chooses another"
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}(?=([.,]0*)?$)")


class FileError(NetworkError):
    """A NetworkError that already names its file."""

    @classmethod
    def at(cls, path: Path, line: int, cause: str) -> FileError:
        return cls(f"{path}, line {line}: {cause}")


def decode(data: bytes, path: Path, encoding: str | None, note: Callable[[str], None]) -> str:
    """Text in the encoding that is given or marked; else UTF-16, UTF-8 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None:
        even, odd = data[:400:2].count(0), data[1:400:2].count(0)
        if max(even, odd) > min(len(data), 400) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise FileError(f"{path}: there is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise FileError(f"{path}: not {encoding} text ({error}). Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        note(NOT_UTF8)
    if "\0" in text:
        raise FileError(f"{path}: this is a binary file. Export it as text (ASCII).")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    text = unicodedata.normalize("NFC", text)  # two files may spell the same accent differently
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def to_float(field: str) -> float:
    """A number, also with a decimal comma or Fortran's D exponent. Raises ValueError."""
    if "_" in field:
        raise ValueError(field)
    try:
        return float(field)
    except ValueError:
        return float(field.replace(",", ".").replace("D", "e").replace("d", "e"))


def is_padded(field: str) -> bool:
    """Whether a whole number has leading zeros, as a code such as 007 has."""
    return len(field) > 1 and field[0] == "0" and field.isdigit()


def _floats(fields: list[str]) -> np.ndarray:
    if "_" not in "".join(fields):
        with suppress(ValueError):  # plain numbers need no Python loop
            return np.array(fields, dtype=float)
    return np.array(list(map(to_float, fields)))


def is_number(field: str) -> bool:
    try:
        to_float(field)
    except ValueError:
        return False
    return True


def split_fields(line: str) -> list[str]:
    """Split at spaces, tabs and semicolons, and at commas unless they are decimal commas."""
    fields = line.replace(";", " ").split()
    if "," in line and any("," in (f[0], f[-1]) or f.count(",") > 1 for f in fields):
        return line.replace(";", " ").replace(",", " ").split()
    return fields


@dataclass(frozen=True)
class Rows:
    """Lines of a file, split into fields, with their line numbers for messages."""

    path: Path
    lines: Sequence[int]
    fields: Sequence[list[str]]

    @classmethod
    def split(cls, path: Path, text: str, comment: str | None = None) -> Rows:
        """The lines that are not empty once their comments are gone."""
        lines = text.split("\n")
        if comment:
            lines = [line.partition(comment)[0] for line in lines]
        return cls.keep(path, [split_fields(line) for line in lines])

    @classmethod
    def keep(cls, path: Path, fields: list[list[str]]) -> Rows:
        """The rows that hold something, of one row for each line."""
        return cls(
            path, [n for n, row in enumerate(fields, 1) if row], [row for row in fields if row]
        )

    def __len__(self) -> int:
        return len(self.fields)

    def __getitem__(self, part: slice) -> Rows:
        return Rows(self.path, self.lines[part], self.fields[part])

    def pick(self, rows: Sequence[int] | np.ndarray) -> Rows:
        return Rows(self.path, [self.lines[r] for r in rows], [self.fields[r] for r in rows])

    def under(self, names: Sequence[str]) -> Rows:
        """With a header."""
        return Rows(self.path, [*self.lines[:1], *self.lines] or [1], [list(names), *self.fields])

    def error(self, row: int, cause: str) -> FileError:
        """An error at a row; past the end, at the last one."""
        line = self.lines[min(row, len(self) - 1)] if len(self) else 1
        return FileError.at(self.path, line, cause)

    def count(self, row: int, what: str, field: str | None = None) -> int:
        """The number of things that a row announces, in `field` or else at its start."""
        if row >= len(self):
            raise self.error(row, f"the file ends before the number of {what}. Is it cut short?")
        field = self.fields[row][0] if field is None else field
        if not re.fullmatch(r"\+?[0-9]{1,99}([.,]0*)?", field):
            raise self.error(row, f"expected the number of {what}, but found '{printable(field)}'.")
        count = int(re.split("[.,]", field)[0])
        if count > SIZE_LIMIT:
            raise self.error(row, f"{count:,} {what} are more than the limit of {SIZE_LIMIT:,}.")
        return count

    def take(self, start: int, count: int, what: str) -> Rows:
        if start + count > len(self):
            found = max(len(self) - start, 0)
            raise self.error(
                len(self), f"the file ends after {found:,} of {count:,} {what}. Is it cut short?"
            )
        return self[start : start + count]

    def column(self, index: int, what: str) -> list[str]:
        try:
            return [row[index] for row in self.fields]
        except IndexError:
            row = next(r for r, fields in enumerate(self.fields) if len(fields) <= index)
            found = counted(len(self.fields[row]), "field")
            raise self.error(row, f"the {what} is missing: the line ends after {found}.") from None

    def floats(self, index: int, what: str, finite: bool = True, gaps: bool = False) -> np.ndarray:
        """With `gaps`, a missing value is NaN."""
        fields = self.column(index, what)
        if gaps:
            fields, finite = ["nan" if f.lower() in MISSING else f for f in fields], False
        try:
            values = _floats(fields)
        except ValueError:
            values = np.array([to_float(field) if is_number(field) else np.nan for field in fields])
            wrong = np.array([not is_number(field) for field in fields])
        else:
            wrong = np.zeros(len(fields), dtype=bool)
        wrong |= finite & ~np.isfinite(values)
        if wrong.any():
            row = int(np.argmax(wrong))
            raise self.error(row, f"the {what} is '{printable(fields[row])}', not a finite number.")
        return values

    def numbers(self, row: int, start: int = 0) -> np.ndarray:
        """The fields of one row, as numbers."""
        column = [[field] for field in self.fields[row][start:]]
        return Rows(self.path, [self.lines[row]] * len(column), column).floats(0, "value")

    def integers(self, index: int, what: str) -> np.ndarray:
        values = self.floats(index, what)
        if (bad := np.flatnonzero((values != np.rint(values)) | (np.abs(values) >= 2**53))).size:
            field = printable(self.fields[bad[0]][index])
            raise self.error(
                bad[0], f"the {what} is '{field}', not a whole number of up to 15 digits."
            )
        return values.astype(np.int64)

    def points(self, start: int, dimension: int = 3) -> np.ndarray:
        axes = enumerate("xyz"[:dimension], start)
        return np.column_stack([self.floats(index, f"{axis} coordinate") for index, axis in axes])

    def labels(self, index: int, what: str, padded: bool = False) -> np.ndarray:
        """Names: integers where they read as such, and else text. 007 is 7 only if `padded`."""
        fields = self.column(index, what)
        if "" in fields:
            raise self.error(fields.index(""), f"the {what} is empty.")
        joined = " " + " ".join(fields)
        if re.fullmatch("[0-9 -]+", joined) and (padded or not re.search(" 0[0-9]", joined)):
            with suppress(ValueError, OverflowError):
                return np.array(fields, dtype=np.int64)
        return label_array([as_label(field, padded) for field in fields])

    def node_labels(self, index: int, padded: bool = False) -> np.ndarray:
        labels = self.labels(index, "node's name", padded)
        if (again := repeated_labels(labels)).size:
            raise self.error(
                again[0], f"node {printable(labels[again[0]])} is listed a second time."
            )
        return labels

    def nodes(self, index: int, what: str, labels: np.ndarray) -> np.ndarray:
        """The position among `labels` of the node that each row names."""
        wanted = self.labels(index, what)
        nodes = find_labels(labels, wanted)
        if (nodes < 0).any():  # a spreadsheet may have taken the zeros off in one of two tables
            plain = label_array([as_label(str(label), padded=True) for label in labels])
            nodes = np.where(nodes < 0, find_labels(plain, self.labels(index, what, True)), nodes)
        if (missing := np.flatnonzero(nodes < 0)).size:
            name = printable(wanted[missing[0]])
            raise self.error(
                missing[0], f"the {what} is node {name}, which is not among the nodes."
            )
        return nodes

    def require_width(self, width: int, what: str) -> None:
        for row, fields in enumerate(self.fields):
            if len(fields) != width:
                raise self.error(
                    row, f"expected {what} ({counted(width, 'field')}), but found {len(fields)}."
                )


def as_label(field: str, padded: bool = False) -> int | str:
    match = _INTEGER.match(field)
    return int(match.group()) if match and (padded or not is_padded(field)) else field


def as_labels(fields: list[str]) -> list[int | str]:
    """As text, all of them, if two would otherwise be one."""
    labels = [as_label(field) for field in fields]
    return labels if len(set(labels)) == len(set(fields)) else list(fields)
