"""The scales against which the errors of a run's steps are measured."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..system.newton.convergence import ABSENT
from ..system.part import Part

#: A change counts as at least this fraction of the unknown's range, and this fraction of its size.
LEAST_CHANGE, LEAST_RANGE = 0.01, 1e-7


class Extent(NamedTuple):
    """An unknown's lowest and highest values so far, and its largest change since the start."""

    lowest: float
    highest: float
    change: float

    @property
    def size(self) -> float:
        return max(self.highest, -self.lowest)

    @property
    def range(self) -> float:
        return max(self.highest - self.lowest, LEAST_RANGE * self.size)


class Ranges:
    """Follows the unknowns that users see. That of a well stores nothing, and so is left out."""

    def __init__(self) -> None:
        self._origins: dict[fd.Function, np.ndarray] = {}
        self._extents: dict[fd.Function, Extent] = {}
        #: By unknown: a change that is known to come later.
        self.expected: dict[fd.Function, float] = {}

    def include(self, parts: Iterable[Part]) -> None:
        """Start from the present state of any part that is new."""
        new = [p for p in parts if p.function is not None and p.function not in self._origins]
        for part in new:
            self._origins[part.function] = part.state.values().array_r.copy()
            self._extents[part.function] = Extent(np.inf, -np.inf, 0.0)
        if new:
            self.keep(self.measure(dict.fromkeys(new, 0.0))[0])

    def measure(self, errors: Mapping[Part, float]) -> tuple[dict[Part, Extent], dict[Part, float]]:
        """The extents with the present state, and the largest of the `errors` over all ranks."""
        parts, own = [part for part in errors if part.function is not None], []
        for part in parts:
            values, old = part.state.values().array_r, self._extents[part.function]
            change = np.abs(values - self._origins[part.function]).max(initial=old.change)
            ends = -values.min(initial=old.lowest), values.max(initial=old.highest)
            own.append([*ends, change, errors[part]])
        found = dict(zip(parts, np.max(parts[0].mesh.comm.allgather(own), axis=0), strict=True))
        extents = {part: Extent(-own[0], own[1], own[2]) for part, own in found.items()}
        return extents, {part: own[3] for part, own in found.items()}

    def keep(self, extents: Mapping[Part, Extent]) -> None:
        self._extents |= {part.function: extent for part, extent in extents.items()}

    def scales(self, extents: Mapping[Part, Extent], of_change: bool) -> dict[Part, float]:
        """Each part's range. `of_change` leaves out most of a range that it had at the start."""
        least = max(ABSENT * max(own.size for own in extents.values()), 1e-290)
        return {
            part: max(
                max(own.change, LEAST_CHANGE * own.range) if of_change else own.range,
                LEAST_RANGE * own.size,
                1e-3 * self.expected.get(part.function, 0.0),
                least,
            )
            for part, own in extents.items()
        }
