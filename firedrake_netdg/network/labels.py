"""Users' own names for nodes and edges: any hashable values, held in arrays."""

from collections.abc import Sequence

import numpy as np


def label_array(labels: Sequence[object] | np.ndarray) -> np.ndarray:
    """An integer array if the labels allow it, and otherwise an array of objects."""
    if isinstance(labels, np.ndarray) and labels.ndim == 1:
        if labels.dtype.kind in "iu":
            return labels.astype(np.int64)
        labels = labels.tolist()
    if set(map(type, labels)) <= {int, np.int64, np.int32}:
        try:
            return np.array(labels, dtype=np.int64)
        except OverflowError:
            pass
    return np.fromiter(labels, dtype=object, count=len(labels))


def find_labels(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The first position of each wanted label, or -1."""
    if labels.dtype.kind == wanted.dtype.kind == "i" and len(labels):
        order = np.argsort(labels, kind="stable")
        found = order[np.searchsorted(labels[order], wanted).clip(max=len(labels) - 1)]
        return np.where(labels[found] == wanted, found, -1)
    position = dict(zip(labels[::-1].tolist(), range(len(labels) - 1, -1, -1), strict=True))
    found = np.array([position.get(label, -1) for label in wanted.ravel().tolist()], dtype=int)
    return found.reshape(wanted.shape)


def repeated_labels(labels: np.ndarray) -> np.ndarray:
    """The positions of labels that have occurred before."""
    return np.flatnonzero(find_labels(labels, labels) != np.arange(len(labels)))


def extend_labels(labels: np.ndarray, count: int) -> np.ndarray:
    """`count` labels: the given ones, then integers that none of them equals."""
    if labels.dtype.kind == "i":
        largest = int(labels.max())
    else:
        largest = max((int(x) for x in labels if isinstance(x, int | np.integer)), default=-1)
    fresh = largest + 1 + np.arange(count - len(labels))
    return np.concatenate([labels, fresh.astype(labels.dtype)])
