"""Preparing a file for another library's reader, which trusts its header and its encoding."""

import codecs
import re
from pathlib import Path

from ..network.refinement import SIZE_LIMIT
from .source import Source
from .text import FileError

MOST_NESTING = 200


def require_plausible_counts(path: Path, data: bytes, counts: re.Pattern[bytes]) -> None:
    """Refuse counts, the groups of a pattern, beyond the limit or beyond what the file can hold."""
    for match in counts.finditer(data):
        for digits in filter(None, match.groups()):
            count = int(digits[:30])
            # Even compressed, an entry takes some room. A cell's points may be counted singly.
            if count > min(4 * SIZE_LIMIT, 1000 * len(data)):
                line = data.count(b"\n", 0, match.end()) + 1
                raise FileError(
                    f"{path}, line {line}: {count:,} entries are more than the limit of "
                    f"{SIZE_LIMIT:,}, or than a file of this size can hold."
                )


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
            raise FileError(
                f"{path}, line {line}: the XML is nested more than {MOST_NESTING} deep."
            )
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
