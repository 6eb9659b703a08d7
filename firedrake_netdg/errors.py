"""The errors and warnings that bad input gives."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import NamedTuple


class NetworkError(ValueError):
    """Input that cannot be used. The message names the cause, the place and the remedy."""


class MissingExtra(NetworkError):
    """An optional package is not installed."""

    @classmethod
    def of(cls, job: str, package: str) -> "MissingExtra":
        return cls(f"{job} needs {package}. Install it with: pip install {package.lower()}")


@contextmanager
def prefixing_errors(
    prefix: str | Callable[[], str], once_as: type[NetworkError] | None = None
) -> Iterator[None]:
    """Put `prefix` and a colon before the message of any NetworkError that the block raises.

    The new error is a plain NetworkError, or of the class `once_as`. An error that has that class
    already is taken to have its prefix, and passes unchanged.
    """
    try:
        yield
    except NetworkError as error:
        if once_as and isinstance(error, once_as):
            raise
        text = prefix() if callable(prefix) else prefix
        raise (once_as or NetworkError)(f"{text}: {error}") from None


class NetworkWarning(UserWarning):
    """Input that was used, but not quite as it was given."""

    #: The text for the command line, if its remedy differs there.
    with_flags: str | None = None


class Remedy(NamedTuple):
    """What ends a warning, in terms of Python's arguments and of the command line's flags."""

    in_python: str
    at_command_line: str


_deferred = ContextVar[dict[str, NetworkWarning] | None]("deferred", default=None)


def warn(message: str, remedy: Remedy | None = None) -> None:
    """Give a NetworkWarning. A remedy that is the same for all callers may be in the `message`."""
    warning = NetworkWarning(f"{message} {remedy.in_python}" if remedy else message)
    if remedy:
        warning.with_flags = f"{message} {remedy.at_command_line}"
    if (deferred := _deferred.get()) is not None:
        deferred.setdefault(str(warning), warning)
    else:
        warnings.warn(warning, stacklevel=3)


@contextmanager
def warning_on_success() -> Iterator[None]:
    """Give the block's warnings at its end, each once, and none if it raises."""
    deferred: dict[str, NetworkWarning] = {}
    token = _deferred.set(deferred)
    try:
        yield
    finally:
        _deferred.reset(token)
    for warning in deferred.values():
        warnings.warn(warning, stacklevel=3)


def with_flags(warning: Warning | str) -> str:
    """The text of any warning, as the command line shows it."""
    return getattr(warning, "with_flags", None) or str(warning)


def listing(items: Iterable[object], total: int | None = None, most: int = 5) -> str:
    """Join the first few of `total` items for a message."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = ", ".join(printable(item) for item in islice(items, most))
    return shown + (f" and {total - most:,} more" if total > most else "")


def printable(item: object, width: int = 120) -> str:
    """Text from a user's file, shortened and without the power to control a terminal."""
    text = str(item)
    text = text if len(text) <= width else text[:width] + "..."
    return text if text.isprintable() else repr(text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
