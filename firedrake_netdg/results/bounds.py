"""Bounds on a flux, as users get them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


class FluxBounds(tuple[float, float]):
    """(lowest, highest).

    Attributes
    ----------
    is_guaranteed
        Whether the exact flux lies between the two. Otherwise they are an estimate.
    error_by_cell
        What each cell adds to the gap between them: an array, or the rock's and the fractures'.
    """

    is_guaranteed: bool
    error_by_cell: np.ndarray | tuple[np.ndarray, ...]

    @classmethod
    def of(cls, ends: np.ndarray, gaps: list[np.ndarray], is_guaranteed: bool = True) -> FluxBounds:
        bounds = cls(map(float, ends))
        bounds.is_guaranteed = is_guaranteed
        bounds.error_by_cell = tuple(gaps) if len(gaps) > 1 else gaps[0]
        return bounds


def error_record(accuracy: float | None, bounds: FluxBounds | None) -> dict[str, np.ndarray]:
    """For a checkpoint."""
    known = {"accuracy": accuracy, "bounds": bounds}
    return {name: np.array(value) for name, value in known.items() if value is not None}


def error_rows(accuracy: float | None, bounds: FluxBounds | None) -> list[tuple[str, str]]:
    """For a summary."""
    return [] if accuracy is None else [("accuracy", describe_error(accuracy, bounds))]


def describe_error(accuracy: float, bounds: Sequence[float] | None) -> str:
    if bounds is None:
        return f"about {100 * accuracy:.2g} %, as an estimate"
    return f"{100 * accuracy:.2g} %: the exact flux is from {bounds[0]:.6g} to {bounds[1]:.6g}"
