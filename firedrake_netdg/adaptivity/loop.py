"""The adaptive loop: estimate the error, mark cells, refine them, and transfer the model.

The estimator is its argument. `by_bounds` has guaranteed bounds on a flux, for linear problems in
fractures and rock. `by_two_meshes` takes the change from one mesh to the next, for vessels.
"""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import NetworkError, warn
from ..mesh.base import BaseMesh
from ..progress import stage
from .transfer import MeshRefinement, Transfer

STALLED = "refinement no longer helps, as at a singular place or by rounding"


class Target(NamedTuple):
    """The relative error that was asked for, and the most cells that it may take."""

    accuracy: float
    cells: int

    @classmethod
    def checked(cls, accuracy: object, max_cells: object, default: int) -> "Target":
        if not isinstance(accuracy, Real) or not 0 < float(accuracy) < 1:
            raise NetworkError(f"accuracy is {accuracy!r}. Give a fraction, such as 0.01 for 1 %.")
        if max_cells is not None and not (isinstance(max_cells, Real) and float(max_cells) >= 1):
            raise NetworkError(f"max_cells is {max_cells!r}. Give a positive number.")
        return cls(float(accuracy), int(min(float(max_cells or default), 2e9)))

    def warn_of_miss(self, reached: float, cells: int, cause: str) -> None:
        error = f"{100 * reached:.2g} %" if reached < 1 else "more than its own size"
        error = error if reached < np.inf else "an unknown amount"
        warn(
            f"On {cells:,} cells the result may be off by {error}, and {100 * self.accuracy:g} % "
            f"was asked for: {cause}."
        )


class Estimator(Protocol):
    """Holds a model, and knows its error on the present mesh."""

    @property
    def mesh(self) -> BaseMesh:
        """The mesh whose cells count against the limit."""

    def error(self) -> float:
        """The relative error."""

    def marked(self, excess: float) -> list[np.ndarray]:
        """Masks of the cells to refine, to lower the error by this factor, or [] if none helps.

        There is one for the first of the `transfers`, and in rock one for the second too.
        """

    def transfers(self) -> list[Transfer]:
        """One from each of the model's meshes."""

    def move(self, transfers: Sequence[Transfer]) -> None:
        """Take the model to the new meshes, and estimate its error there."""


def adapt(estimator: Estimator, tolerance: float, most_cells: int) -> str:
    """Refine until the error is within the `tolerance`. Returns what prevented that, or ""."""
    while (error := estimator.error()) > tolerance:
        note = f"Refining {estimator.mesh.num_cells:,} cells"
        note += f", which are right to {100 * error:.2g} %" if error < 1 else ""
        with stage(note, estimator.mesh.comm.rank == 0):
            marked = estimator.marked(error / tolerance)
            if not any(cells.any() for cells in marked):
                return STALLED
            transfers = estimator.transfers()
            refinement = MeshRefinement(transfers[: len(marked)], marked)
            if refinement.count > most_cells:
                return f"more refinement would pass max_cells = {most_cells:,} (--max-cells)"
            refinement.mesh()
            estimator.move(transfers)
    return ""


def bulk_threshold(indicators: np.ndarray, fraction: float) -> float:
    """Dörfler's marking: the fewest indicators that hold this fraction of the sum are above it.

    Equal cells go together, so that no partition's rounding decides between them.
    """
    ranked = np.sort(indicators)[::-1]
    return (1 - 1e-6) * ranked[np.argmax(np.cumsum(ranked) >= fraction * ranked.sum())]


def require_accuracy_for(**options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise NetworkError(f"{given[0]} needs accuracy=, such as 0.01 for 1 %.")
