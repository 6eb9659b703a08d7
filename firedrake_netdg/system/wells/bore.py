"""The part that holds one value for each well."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ...assembly.scalars import Scalars, ScalarState
from ...errors import NetworkError, printable
from ...mesh.base import BaseMesh
from ...network.schedule import Schedule
from ...results.fluxes import Fluxes
from ..part import Coupling, Part


def as_number(value: Any, name: Hashable, time: fd.Constant | None) -> float:
    """A well's rate or value as it is now. A steady problem has no `time`."""
    if isinstance(value, Schedule):
        return value(time)
    try:
        if isinstance(value, str) or (
            isinstance(value, Expr)
            and not isinstance(value, fd.Function)
            and extract_domains(value)
        ):
            raise TypeError
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise NetworkError(
        f"The well {printable(name)!r} takes a finite number, a Schedule, or an expression of "
        f"Constants such as the time, but has {printable(value)}."
    )


class BorePart(Part):
    """`diagonal` u = `given`, to which its coupling adds. It stores nothing."""

    is_symmetric = only_diffuses = gains_from_levels = True

    def __init__(self, mesh: BaseMesh, count: int) -> None:
        self.scalars = ScalarState(mesh, count)
        super().__init__(cast(Any, self.scalars), None)
        self.diagonal, self.given, self.passing = np.zeros((3, count))
        #: The values of those that have a given one, and infinity.
        self.held_at = np.full(count, np.inf)

    @property
    def _unknowns(self) -> Scalars:
        return self.scalars.unknowns

    @property
    def operator(self) -> PETSc.Mat:
        return self._unknowns.diagonal(self.diagonal)

    @cached_property
    def mass(self) -> PETSc.Mat:  # type: ignore[override]
        return self._unknowns.diagonal(0.0)

    @property
    def load(self) -> PETSc.Vec:
        target = np.where(np.isfinite(self.held_at), self.held_at, 0)
        return self._unknowns.vector(self.given + self.diagonal * (target - self.scalars.levels))

    def through_flow(self, stage_step: float) -> np.ndarray:
        return self.passing

    def given_levels(self) -> np.ndarray:
        return self.held_at

    def anchors(self, unknowns: Sequence[fd.Function]) -> np.ndarray:
        return self.diagonal > 0


class WellTerm(Coupling):
    """Between the parts that wells pass through and, last in `parts`, the wells' own."""

    bore: BorePart
    names: list[Hashable]

    @abstractmethod
    def finish(self, fluxes: Mapping[Part, Fluxes | None]) -> None:
        """Hand what passes now to the models, and enter it in any of the parts' `fluxes`."""

    @abstractmethod
    def meetings(self) -> list[tuple[Part, np.ndarray, np.ndarray]]:
        """For each of the other parts: itself, some wells, and a fine cell that each meets."""

    def links(self) -> np.ndarray:
        starts = np.cumsum([0, *(part.state.count for part in self.parts[:-1])])
        pairs = []
        for start, (part, wells, cells) in zip(starts, self.meetings(), strict=False):
            components = part.mesh.given.topology.components[part.mesh.fine.parent[cells]]
            pairs.append(np.column_stack([start + components, starts[-1] + wells]))
        return np.concatenate(pairs)
