"""Helpers that keep all MPI ranks on the same path, errors included."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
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


#: Whether `on_root` is running the present task, so that its errors reach all ranks.
is_on_root = ContextVar("is_on_root", default=False)


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    if comm.size == 1:
        return task()
    with shared_errors(comm):
        context = copy_context()
        context.run(is_on_root.set, True)
        result = context.run(task) if comm.rank == 0 else None
    sent = comm.bcast(result)
    return sent if result is None else result


def anywhere(comm: Comm, holds: bool | np.bool_) -> bool:
    """Whether something holds on any rank."""
    return any(comm.allgather(bool(holds)))


def gathered(comm: Comm, values: np.ndarray) -> np.ndarray:
    """The rows of every rank's array, in the order of the ranks."""
    return np.concatenate(comm.allgather(values))


def largest(comm: Comm, values: np.ndarray, initial: float = 0.0) -> float:
    """The maximum of `initial` and the entries on all ranks. Unlike MPI's, it keeps a NaN."""
    return float(np.max(comm.allgather(values.max(initial=initial))))


def extremes(comm: Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest entry on all ranks, or NaN if any entry is NaN."""
    ends = comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
    lows, highs = np.transpose(ends)
    return float(lows.min()), float(highs.max())


def total(comm: Comm, values: np.ndarray) -> np.ndarray:
    """The elementwise sum of an array over all ranks."""
    local = np.ascontiguousarray(values, dtype=float)
    summed = np.empty_like(local)
    comm.Allreduce(local, summed)
    return summed


def total_by(comm: Comm, groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of `values` in each of `count` groups, over all ranks."""
    return total(comm, np.bincount(groups.ravel(), values.ravel(), count))
