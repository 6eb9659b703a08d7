"""Changes that take effect together or not at all."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol


class Restorable(Protocol):
    """Anything with a state that a solve or a step changes. Neither method may communicate."""

    def saved(self) -> Any: ...

    def restore(self, saved: Any) -> None: ...


class Attributes:
    """Some attributes of an object, which are replaced when they change and never edited."""

    def __init__(self, owner: object, *names: str) -> None:
        self._owner, self._names = owner, names

    def saved(self) -> list[object]:
        return [getattr(self._owner, name) for name in self._names]

    def restore(self, saved: list[object]) -> None:
        for name, value in zip(self._names, saved, strict=True):
            setattr(self._owner, name, value)


@contextmanager
def transaction(items: Iterable[Restorable]) -> Iterator[None]:
    """Restore all of the items if the block raises or is interrupted."""
    saved = [(item, item.saved()) for item in items]
    try:
        yield
    except BaseException:
        for item, state in saved:
            item.restore(state)
        raise
