"""What a system is made of: parts, and couplings between them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..assembly.levelled import Levelled
from ..errors import NetworkError
from ..forms.coefficients import cells_where
from ..results.fluxes import Fluxes, WallFlow
from .storage import Stored


class Derivative(NamedTuple):
    """How the losses in the rows of some parts change with the unknowns of others.

    `matrix` gives it at the present state: the same object, untouched, if it has not changed.
    `picard`, if there is one, gives a safer matrix for use far from the solution.
    """

    rows: Sequence[Part]
    columns: Sequence[Part]
    matrix: Callable[[], PETSc.Mat]
    picard: Callable[[], PETSc.Mat] | None = None


class Part(ABC):
    """One scalar unknown on one mesh, with its own terms M u' + A u = b.

    Attributes
    ----------
    function
        The unknown as users' coefficients see it, if any can.
    version, data_version
        They count the changes of M and A, and those of any data.
    rate
        u' at the last stage of a step.
    held
        The owned rows whose values are given.
    mean
        That of a steady u where nothing else fixes its level.
    wall_flow
        The fluid that passes its wall, or True if some does but is not known.
    stored
        What it stores, if its steps are taken in the change of that. M is then its derivative.
    """

    #: Whether the state's levels enter the residual.
    gains_from_levels = False
    is_symmetric = only_diffuses = False
    #: Whether each point of a wall exchanges with its nearest node, so that none overshoots.
    meets_walls_at_nodes = False
    #: Whether `shortened` takes the place of a line search.
    shortens_steps = False
    #: Whether so little fluid passes its wall that a solute needs no model beyond it.
    may_stand_alone = False
    #: Whether u has a true zero, so that a difference can be small against u itself.
    is_absolute = False

    def __init__(self, state: Levelled, function: fd.Function | None) -> None:
        self.state, self.function = state, function
        self.mesh, self.unknowns = state.mesh, state.unknowns
        self.version = self.data_version = 0
        self.rate: PETSc.Vec = None
        self.held = np.zeros(0, dtype=int)
        self.mean: float | None = None
        self.wall_flow: WallFlow | bool | None = None
        self.stored: Stored | None = None

    @property
    @abstractmethod
    def operator(self) -> PETSc.Mat:
        """A."""

    @property
    def mass(self) -> PETSc.Mat:
        """M."""
        raise NetworkError("A steady problem cannot be stepped. Use solve().")

    @property
    @abstractmethod
    def load(self) -> PETSc.Vec:
        """b, less A times the state's level."""

    def residual(self) -> PETSc.Vec:
        """b - A u."""
        residual = self.operator @ self.state.rest
        residual.aypx(-1, self.load)
        return residual

    def storing(self) -> np.ndarray:
        """M u′ by owned row, at the last stage of a step."""
        return self.stored.rate if self.stored else (self.mass @ self.rate).array_r

    def follow(self, time: float | None = None) -> None:  # noqa: B027
        """Read the data, at a new `time` if one is given."""

    def give_up_operator(self, is_copied: bool) -> None:  # noqa: B027
        """A solver now has A, or a copy of it, and may change it."""

    def stiffness(self, inverse_step: float) -> np.ndarray | None:
        """The size of each diagonal entry of M / Δt + A, if A holds all of its own terms."""
        return None

    def derivatives(self, source: Part) -> list[Derivative]:
        """Those of its coefficients by the unknown of a part, which may be itself."""
        return []

    def fluxes(self) -> Fluxes | None:
        """Those of the present state, if its terms are known."""
        return None

    def through_flow(self, stage_step: float) -> np.ndarray:
        """What enters and leaves each component, in a stage that lasts `stage_step`."""
        return np.zeros(self.state.count)

    def dissipation(self) -> np.ndarray:
        """∫ κ ∇u·∇u over each component, if the part only diffuses."""
        return np.zeros(self.state.count)

    def given_levels(self) -> np.ndarray:
        """For each component, a value that its conditions give, or infinity."""
        return np.full(self.state.count, np.inf)

    def anchors(self, unknowns: Sequence[fd.Function]) -> np.ndarray:
        """Whether anything fixes the level in each component. Coefficients may hold `unknowns`."""
        return np.ones(self.state.count, dtype=bool)

    def publish(self) -> None:
        """Put the state into the `function`."""
        if self.function is None:
            return
        if self.function.function_space() == self.unknowns.space:
            self.function.dat.data_wo[:] = self.state.values().array_r
        else:
            self.unknowns.function(self.state.values(), into=self.function)

    def show(self, values: np.ndarray) -> None:
        """Put these values into the `function`."""
        if self.function is not None:
            self.function.dat.data_wo[:] = values

    def saved(self) -> Any:
        shown = None if self.function is None else self.function.dat.data_ro.copy()
        return self.state.saved(), self.rate, shown, self.stored and self.stored.rate

    def restore(self, saved: Any) -> None:
        state, self.rate, shown, storing = saved
        if self.stored:
            self.stored.rate = storing
        self.state.restore(state)
        self.show(shown)

    def shortened(self, falls: np.ndarray) -> np.ndarray:
        """How far its rows may go of a step of Newton's."""
        return falls

    def read_function(self) -> None:
        """Take the state from the `function`, and keep its level."""
        if (function := self.function) is not None:
            is_alike = function.function_space() == self.unknowns.space
            values = function.dat.data_ro if is_alike else self.unknowns.values(function)
            self.state.rest.array = values - self.state.level_by_row()

    def directions(self, trial: Expr) -> dict[fd.Function, Expr]:
        """How each Function that shows this unknown changes when that changes by `trial`."""
        return {} if self.function is None else {self.function: trial}

    @cached_property
    def space(self) -> Space:
        """The unknown's space, on the whole mesh in either layout."""
        unknowns = self.unknowns
        if len(unknowns.elements) > 1:
            raise NetworkError(
                "Where coefficients depend on an unknown, all domains must have one degree."
            )
        if unknowns.space.ufl_element().family() != "Mixed":
            return unknowns.space
        return fd.FunctionSpace(unknowns.mesh, unknowns.elements[0])

    @cached_property
    def from_space(self) -> PETSc.Mat | None:
        """The matrix from `space` to the part's own numbering, if the two differ."""
        is_own = self.space is self.unknowns.space
        return None if is_own else self.unknowns.embedding(self.unknowns.lowest_degree, True)


class Coupling(ABC):
    """A term between parts. Its arrays and its matrix have their rows in turn."""

    parts: Sequence[Part]
    #: Counts the changes of `matrix`.
    version = 0
    is_symmetric = False
    #: Whether it has a state of its own.
    has_state = False

    def follow(self, inverse_step: float) -> None:  # noqa: B027
        """Read the data, after the parts have. The argument is about 1 / Δt, or 0 if steady."""

    @property
    def matrix(self) -> PETSc.Mat | None:
        """From the parts' unknowns to `losses`, with the coefficients as they are."""
        return None

    @abstractmethod
    def losses(self, with_rest: bool = True) -> np.ndarray:
        """What each row loses by the term, at the parts' states or at their levels alone."""

    def derivatives(self, source: Part) -> list[Derivative]:
        """What `matrix` lacks of the derivative by the unknown of any part."""
        return []

    def links(self) -> np.ndarray:
        """The pairs of components that it joins, counted through its parts in turn."""
        return np.zeros((0, 2), dtype=int)

    def turnover(self) -> np.ndarray:
        """For each row, the size of what the term moves."""
        return np.abs(self.losses())

    def begin_stage(self, stage_step: float) -> None:  # noqa: B027
        """Start a stage whose step is aᵢᵢ Δt, or infinite if steady. It comes before `follow`.

        This and the next six methods are for a term with a state of its own.
        """

    def end_stage(self) -> None:  # noqa: B027
        """The parts now have the stage's values, or the steady ones."""

    def extrapolate(self, weights: np.ndarray) -> None:  # noqa: B027
        """Add these times the rates of the step's stages so far."""

    def error_load(self, weights: np.ndarray) -> np.ndarray | None:
        """What an error of these times its stages' rates gives to each row, in the last stage."""
        return None

    def own_error(self, errors: np.ndarray) -> float:
        """The largest error of its state on this rank, given that of its parts' rows."""
        return 0.0

    def saved(self) -> Any:
        return None

    def restore(self, saved: Any) -> None:  # noqa: B027
        """Go back to what was `saved`."""

    def rests(self) -> np.ndarray:
        return np.concatenate([part.state.rest.array_r for part in self.parts])


def describe_rows(part: Part, is_chosen: np.ndarray) -> str:
    """The network's cells that hold the chosen rows of a part, in words. It is collective."""
    holds = np.zeros(len(part.mesh.partition.parents), dtype=bool)
    holds[part.unknowns.cell_of_row[is_chosen]] = True
    return part.mesh.given.describe_cells(cells_where(part.mesh, holds))
