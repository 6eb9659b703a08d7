"""Preparing a file for another library's reader, which trusts its header and its encoding."""

import codecs
import re
from pathlib import Path

from ..network.refinement import SIZE_LIMIT
from .text import FileError, decode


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


def readable_copy(path: Path, folder: Path) -> Path:
    """A text file as plain UTF-8, in `folder` if it is not that already. Binary files stay."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or data[:8].count(0) == 4
    if not wide and (b"\0" in data or re.search(rb'(?im)^BINARY|encoding="raw"', data)):
        return path
    text = decode(data, path).lstrip()
    text = re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0"?>', text)
    if path.suffix.lower() in (".msh", ".inp"):
        text = "".join(f"{line.strip()}\n" for line in text.split("\n") if line.strip())
    plain = text.encode() + b"\n" * (not text.endswith("\n"))
    if plain == data:
        return path
    (folder / path.name).write_bytes(plain)
    return folder / path.name
