"""Preparing a file for another library's reader, which trusts its header and its encoding."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import NetworkError, printable
from ..network.refinement import SIZE_LIMIT
from .source import Source
from .text import FileError

if TYPE_CHECKING:
    from h5py import Dataset, Group

MOST_NESTING = 200


def require_plausible_counts(path: Path, data: bytes, counts: re.Pattern[bytes]) -> None:
    """Refuse counts, the groups of a pattern, beyond the limit or beyond what the file can hold.

    A second group may count the cells' points singly.
    """
    room = len(data) * (100 if b"compressor=" in data[:2000] else 1)
    for match in counts.finditer(data):
        for digits, limit in zip(match.groups(), (SIZE_LIMIT, 4 * SIZE_LIMIT), strict=False):
            if (count := int((digits or b"0")[:30])) > min(limit, room):
                line = data.count(b"\n", 0, match.end()) + 1
                bound = (
                    f"the limit of {SIZE_LIMIT:,}."
                    if count > limit
                    else "a file of this size can hold. Is the file cut short?"
                )
                raise FileError.at(path, line, f"{count:,} entries are more than {bound}")


def require_within_limit(shape: Sequence[int], what: str) -> None:
    """A flat list may count the cells' points singly."""
    if max(shape, default=0) > SIZE_LIMIT * (4 if len(shape) == 1 else 1):
        raise NetworkError(
            f"{what} has {max(shape):,} entries, which are more than the limit of {SIZE_LIMIT:,}."
        )


def require_plausible_dataset(item: "Dataset | Group") -> None:
    """An HDF5 dataset may claim any shape, and hold nothing."""
    if getattr(item, "shape", None):
        name = f"the array {printable(item.name)}"
        require_within_limit(item.shape, name)
        if not item.is_virtual and item.nbytes > 10**8 + 2000 * item.id.get_storage_size():
            raise NetworkError(f"{name} claims {item.size:,} values, but few were written.")


def require_whole_xml(path: Path, data: bytes) -> None:
    """Refuse XML that never closes, or is so deep that a recursive parser would crash on it."""
    markup, appended, _ = data.partition(b"<AppendedData")
    depth = 0
    for tag in re.finditer(
        rb"<!--.*?(?:-->|\Z)|<(/?)(?![!?])(?:[^<>\"']|\"[^\"<]*\"|'[^'<]*')*+>", markup, re.DOTALL
    ):
        if tag[1] is not None and not tag[0].endswith(b"/>"):
            depth += -1 if tag[1] else 1
        if depth > MOST_NESTING:
            line = data.count(b"\n", 0, tag.end()) + 1
            raise FileError.at(path, line, f"the XML is nested more than {MOST_NESTING} deep.")
    if (
        b"</VTKFile" not in data[-200:]
        if appended
        else depth > 0 and not re.search(rb"(?i)</(VTKFile|Xdmf)", data)
    ):
        raise FileError(f"{path}: the XML never closes. Is the file cut short?")


def readable_copy(source: Source, folder: Path) -> Path:
    """A text file as plain UTF-8, in `folder` if it is not that already. Binary files stay."""
    path, data = source.path, source.path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or data[:8].count(0) == 4
    if not wide and (b"\0" in data or re.search(rb'(?im)^BINARY|encoding="raw"', data)):
        return path
    text = source.text.lstrip()
    text = re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0"?>', text)
    if path.suffix.lower() == ".inp":
        text = "".join(f"{line.strip()}\n" for line in text.split("\n") if line.strip())
    plain = text.encode() + b"\n" * (not text.endswith("\n"))
    if plain == data:
        return path
    (folder / path.name).write_bytes(plain)
    return folder / path.name
