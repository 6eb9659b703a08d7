"""What a job of meshing was asked for, and what it gives."""

from __future__ import annotations

import os
import sys
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import NetworkError, counted, listing, warn
from ..network import geometry
from ..network.refinement import require_size
from ..network.selection import SIDE_TOLERANCE
from ..parallel import is_on_root
from .rounding import EXACT

#: A gap below this fraction of the box's diagonal, or a few times the tolerance, is a near miss.
NEAR = 1e-3


@dataclass(frozen=True)
class Rock:
    """The boxes that its mesh follows, the cell size at each one's rim, and its outline."""

    regions: list[np.ndarray]
    rims: list[float]
    outline: np.ndarray | None

    def moved(self, origin: np.ndarray) -> Rock:
        outline = None if self.outline is None else self.outline - origin
        return Rock([region - origin for region in self.regions], self.rims, outline)


@dataclass(frozen=True)
class Setting:
    """The options of one job of meshing, with all sizes as distances.

    The `box` is centred on the origin, which is the point `centre` in the user's coordinates.
    `size` is the box's diagonal, and `reach` is the tolerance times that size.
    """

    names: np.ndarray
    box: np.ndarray
    centre: np.ndarray
    size: float
    reach: float
    h: float
    h_intersections: float | None
    rock: Rock | None
    timeout: float | None
    between: list[str] | None
    started: float = field(default_factory=time.monotonic)
    #: One rank's clock must not stop it where the other ranks would wait for it for ever.
    may_stop: bool = field(default_factory=lambda: _is_alone() or is_on_root.get())

    @property
    def noise(self) -> float:
        """The distance within which points are merged.

        It is never below the rounding of the user's coordinates, so that cells keep a size when
        they are moved back there.
        """
        rounding = 8 * geometry.ROUND_OFF * float(np.abs(self.centre).max())
        return max(float(np.clip(self.reach, EXACT / 100 * self.size, EXACT * self.size)), rounding)

    @property
    def side_reach(self) -> float:
        """What is this near to a side of the box lies in it."""
        return max(self.reach, SIDE_TOLERANCE * self.size)

    @property
    def near(self) -> float:
        """The widest gap that is reported as a near miss."""
        return max(NEAR * self.size, 3 * self.reach)

    def require_feasible(self, measure: float, dimension: int) -> None:
        require_size(self.h, measure, dimension)
        if self.h_intersections is not None:
            require_size(self.h_intersections, measure / self.size ** (dimension - 1), 1)

    def time_left(self, usual: float = np.inf) -> float:
        """Return the seconds left of the `timeout`, or `usual` without one. Raise if none are."""
        if not self.may_stop:
            return np.inf
        if self.timeout is None:
            return usual
        if (left := self.started + self.timeout - time.monotonic()) <= 0:
            raise out_of_time(self.timeout)
        return left

    def report_outside(self, outside: np.ndarray) -> None:
        if outside.all():
            raise NetworkError(
                "No fracture lies in the box. Give it as (lowest corner, highest corner)."
            )
        if outside.any():
            count = counted(outside.sum(), "fracture")
            warn(f"Left out {count} outside the box: {listing(self.names[outside])}.")

    def require_all_meshed(
        self, meshed: np.ndarray, expected: np.ndarray, slack: np.ndarray
    ) -> None:
        """Raise a Failure unless each fracture has its expected length or area, within `slack`."""
        wrong = (np.abs(meshed - expected) > slack) | ((meshed == 0) & (expected > 0))
        if wrong.any():
            raise Failure(
                f"The mesher did not mesh all of fracture {listing(self.names[wrong])}: the first "
                f"has a size of {meshed[wrong][0]:.8g} in place of {expected[wrong][0]:.8g}."
            )


def _is_alone() -> bool:
    """Whether this is the only MPI rank. Before MPI has started, only its launcher can say."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        return mpi.COMM_WORLD.size == 1
    names = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"
    return all(os.environ.get(name, "1") == "1" for name in names)


class Failure(NetworkError):
    """Meshing went wrong in a way that merging points a little further apart may cure."""


def out_of_time(seconds: float) -> NetworkError:
    return NetworkError(
        f"Meshing had not finished after {seconds:.3g} s, and was stopped. Take a larger h, or if "
        "it just needs longer, pass timeout= (--timeout)."
    )


class Meshed(NamedTuple):
    """Points, the fractures' cells, the fracture of each, and the rock's cells if it has any."""

    points: np.ndarray
    cells: np.ndarray
    owner: np.ndarray
    rock: np.ndarray | None = None
