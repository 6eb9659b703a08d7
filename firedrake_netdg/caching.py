"""The one way to keep a derived value up to date.

A value is stored with the *versions* of the inputs that it came from, and is computed again when
they differ. A version is anything that compares equal only while its input is unchanged, such as a
counter of changes or the bytes of an array.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .parallel import anywhere

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

T = TypeVar("T")
_NEVER = object()


class Cached(Generic[T]):
    """A value with the versions of the inputs that it came from.

    Parameters
    ----------
    comm
        Give it if the versions may differ between ranks. All ranks then compute together.

    Attributes
    ----------
    version
        Counts the computations, so that further values can depend on this one.

    Examples
    --------
    >>> square = Cached()
    >>> [square.get(x, lambda: x**2) for x in (3, 3, 4)], square.version
    ([9, 9, 16], 2)
    """

    def __init__(self, comm: Comm | None = None) -> None:
        self._comm, self.version = comm, 0
        self._versions: object = _NEVER
        self._value: list[T] = []

    def get(self, versions: object, compute: Callable[[], T]) -> T:
        """Return the value for these versions. If `compute` raises, no value is kept."""
        is_stale = versions != self._versions
        if is_stale if self._comm is None else anywhere(self._comm, is_stale):
            self.forget()  # this frees the old value's memory
            self._value = [compute()]
            self._versions, self.version = versions, self.version + 1
        return self._value[0]

    def forget(self) -> None:
        self._versions, self._value = _NEVER, []


class Same:
    """A version that is an object's identity, for objects on which == means something else."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.item is self.item


def derived(versions: Callable[[Any], object]) -> Callable[[Callable[[Any], T]], _Derived[T]]:
    """Make a method into a `Cached` attribute, whose inputs have the ``versions(self)``."""
    return lambda compute: _Derived(versions, compute)


class _Derived(Generic[T]):
    def __init__(self, versions: Callable[[Any], object], compute: Callable[[Any], T]) -> None:
        self._versions, self._compute, self.__doc__ = versions, compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._slot = f"_cached_{name}"

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        if (cached := getattr(instance, self._slot, None)) is None:
            setattr(instance, self._slot, cached := Cached[T]())
        return cached.get(self._versions(instance), lambda: self._compute(instance))
