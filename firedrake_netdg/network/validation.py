"""Checks on the arrays that a Network is made from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, counted

if TYPE_CHECKING:
    from .simplices import Simplices


def _table(values: ArrayLike, name: str, widths: tuple[int, ...]) -> np.ndarray:
    expected = f"{name} must be a table of numbers with {widths[-2]} or {widths[-1]} columns"
    try:
        table = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise NetworkError(f"{expected}: {error}") from None
    if not table.size:
        raise NetworkError(f"There are no {name}. A network needs a segment or a triangle.")
    if table.ndim != 2 or table.shape[1] not in widths:
        raise NetworkError(f"{expected}, but the shape is {table.shape}.")
    return table


def checked_points(points: ArrayLike) -> np.ndarray:
    return _table(points, "points", (1, 2, 3))


def checked_cells(
    cells: ArrayLike, num_points: int, widths: tuple[int, ...] = (2, 3)
) -> np.ndarray:
    table = _table(cells, "cells", widths)
    valid = (table >= 0) & (table < num_points) & (table == np.rint(table))
    if not valid.all():
        cell, corner = np.argwhere(~valid)[0]
        raise NetworkError(
            f"Cell {cell} refers to point {table[cell, corner]:g}, "
            f"but the points are numbered from 0 to {num_points - 1}."
        )
    return table.astype(np.int64)


def checked_data(data: Mapping[str, ArrayLike], count: int, kind: str) -> dict[str, np.ndarray]:
    arrays = {name: np.array(values) for name, values in data.items()}
    for name, values in arrays.items():
        if values.shape[:1] != (count,):
            raise NetworkError(
                f"The {kind} data {name!r} has shape {values.shape}, "
                f"but needs one entry for each of {counted(count, kind)}."
            )
    return arrays


def checked_tags(tags: Mapping[Any, ArrayLike], network: Simplices) -> dict[Any, np.ndarray]:
    checked = {}
    for name, given in tags.items():
        facets = np.array(given, dtype=np.int64).reshape(-1, network.dimension)
        found = network.topology.find(facets)
        missing = (found < 0) | ((facets < 0) | (facets >= len(network.points))).any(axis=1)
        if missing.any():
            raise NetworkError(
                f"The tag {name!r} holds the points {facets[missing][0].tolist()}, which are no "
                "facet. Tag ends of segments, or edges of triangles."
            )
        checked[name] = network.topology.facets[np.unique(found)]
    return checked
