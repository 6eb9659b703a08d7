"""Helpers that keep all MPI ranks on the same path, errors included."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

T = TypeVar("T")


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for other in comm.allgather(None):
        if other is not None:
            raise other


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__} on another rank: {error}")


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    if comm.size == 1:
        return task()
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    sent = comm.bcast(result)
    return sent if result is None else result


def anywhere(comm: Comm, holds: bool | np.bool_) -> bool:
    """Whether something holds on any rank."""
    return any(comm.allgather(bool(holds)))


def total(comm: Comm, values: np.ndarray) -> np.ndarray:
    """The elementwise sum of an array over all ranks."""
    local = np.ascontiguousarray(values, dtype=float)
    summed = np.empty_like(local)
    comm.Allreduce(local, summed)
    return summed


def total_by(comm: Comm, groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of `values` in each of `count` groups, over all ranks."""
    return total(comm, np.bincount(groups.ravel(), values.ravel(), count))
