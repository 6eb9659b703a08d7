"""A file to read, with what the user said about it and what its reader chose."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ..errors import NetworkError, printable, warn
from ..network.spellings import same_unit
from .text import Rows, decode


@dataclass
class Source:
    """The arguments are those of `read`.

    Attributes
    ----------
    names, roles
        `columns`, if it is a list of names for a file with no header, or if it is a dict.
    notes
        What was chosen, in words.
    """

    path: Path
    encoding: str | None = None
    edges: Path | None = None
    format: str | None = None
    names: Sequence[str] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    dimension: int | None = None
    group: Hashable | Sequence[Hashable] = None
    soma: str | None = None
    unit: str | None = None
    seed: int | None = None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def text(self) -> str:
        return self.text_of(self.path)

    def text_of(self, path: Path) -> str:
        return decode(path.read_bytes(), path, self.encoding, self.note)

    def require_room(self, columns: int, rows: int) -> None:
        """Refuse data so sparse that its arrays would be out of all proportion to the file."""
        if columns * rows > 10**7 + 10 * self.path.stat().st_size:
            raise NetworkError(
                f"it has {columns:,} kinds of data for {rows:,} items, most of them with no value. "
                "Export only the data that you need."
            )

    def length_unit(self, own: str | None) -> str | None:
        """The coordinates' unit: the user's, or else the file's `own`."""
        if self.unit and own and not same_unit(own, self.unit):
            self.warn(
                f"its coordinates are in {printable(own)}, but are taken to be in {self.unit}, as "
                "unit= (--unit) says. That states their unit, and does not convert them."
            )
        return self.unit or own

    def rows(self, comment: str | None = None) -> Rows:
        return Rows.split(self.path, self.text, comment)

    def note(self, choice: str) -> None:
        if choice not in self.notes:
            self.notes.append(choice)

    def warn(self, doubt: str) -> None:
        warn(f"{self.path}: {doubt}")
