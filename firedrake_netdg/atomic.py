"""Writing that leaves the old files whole if it fails."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from .errors import NetworkError


def draft_of(path: Path) -> Path:
    """An unused name beside `path`, whose folder then exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise IsADirectoryError(0, "It is a folder")
    return path.with_name(f".{uuid4().hex}{path.suffix}")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise NetworkError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None


@contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Give drafts to write, and move them into place once all are written."""
    drafts = []
    try:
        with explained(paths[0]):
            drafts = [draft_of(path) for path in paths]
            yield drafts
            for draft, path in zip(drafts, paths, strict=True):
                os.replace(draft, path)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
