"""Refining until the bounds on a flux are close."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..aliases import Where
from ..errors import NetworkError, warn
from ..mesh.base import BaseMesh
from ..mesh.elements import barycentric, quadrature
from ..network import geometry
from ..network.conditions import Condition, Inflow
from ..network.selection import holds_at
from ..progress import stage
from ..results.coupled import CoupledSolution
from ..results.solution import Solution
from .linear_problem import LinearProblem
from .transfer import MeshRefinement, Transfer, is_named

#: Each round halves the cells that hold this part of the gap.
MARKED = 0.9
#: The default limit of cells, by their dimension. At degree 2 each takes about 8 GB.
MOST_CELLS = {1: 1_000_000, 2: 1_000_000, 3: 250_000}
MOST_ROUNDS = 80
#: A gap below this part of all that flows is rounding.
NOISE = 1e-9
#: Degree 1 needs several times the cells and the time for the same bounds.
LEAST_DEGREE = 2


class Refinable(Protocol):
    def linear_problem(self) -> LinearProblem: ...
    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> Self: ...


Model = TypeVar("Model", bound=Refinable)
Result = TypeVar("Result", Solution, CoupledSolution)


class Target(NamedTuple):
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
        warn(
            f"On {cells:,} cells the result may be off by {error}, and {100 * self.accuracy:g} % "
            f"was asked for: {cause}."
        )

    @property
    def at_limit(self) -> str:
        return f"more refinement would pass max_cells = {self.cells:,} (--max-cells)"


def require_accuracy_for(**options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise NetworkError(f"{given[0]} needs accuracy=, such as 0.01 for 1 %.")


class BoundsEstimator:
    """A model on ever finer meshes.

    Attributes
    ----------
    model, goal, found
        As they are now. With no goal, the error is the square of that in the energy norm.
    obstacle
        Why it can go no further, or "".
    """

    def __init__(self, model: Refinable, goal: Where, target: Target) -> None:
        self.model: Any = model
        self.goal, self.target, self.obstacle = goal, target, ""
        self.linear_problem = first = model.linear_problem()
        self._history: list[tuple[int, float]] = []
        for forms in first.parts:
            for bc in forms.boundary.conditions:
                _warn_if_cut(forms.mesh, bc.where, f"A {type(bc).__name__} condition", target)
        if not any(bc.where is goal for bc in first.parts[0].boundary.conditions):
            _warn_if_cut(first.meshes[0], goal, "The goal", target)
        is_kept = callable(goal) or any(is_named(mesh, goal) for mesh in first.meshes)
        if len(first.parts) > 1 and not is_kept:
            raise NetworkError("In rock, name the goal by a tag, a side or a predicate.")
        if min(forms.degree for forms in first.parts) < LEAST_DEGREE:
            self._adopt([Transfer.staying(mesh) for mesh in first.meshes])
        self.measure()

    def _adopt(self, transfers: Sequence[Transfer]) -> None:
        self.model = self.model.transferred(transfers, LEAST_DEGREE)
        self.linear_problem = self.model.linear_problem()

    @property
    def cells(self) -> int:
        return self.linear_problem.meshes[0].num_cells

    def measure(self) -> None:
        shares = None if self.goal is None else self.linear_problem.shares(self.goal)
        self.found = self.linear_problem.goal_bounds(shares)

    def error(self, flux: float | None = None) -> float:
        """The most that a flux, by default the best one, can be off, as a part of the true one."""
        low, high = self.found[:2]
        flux = (low + high) / 2 if flux is None else flux
        off = max(flux - low, high - flux) if self.goal is not None else high - low
        size = min(abs(low), abs(high)) * (low * high > 0) if self.goal is not None else abs(high)
        if off <= NOISE * self.found.scale and off >= size:  # nothing flows there
            return 0.0
        return off / size if size else np.inf

    def close_in(self, error: float) -> None:
        """Until the bounds are so close, or there is an obstacle."""
        while self.error() > error and not self.obstacle:
            self.refine(self.error() / error)

    def refine(self, excess: float) -> None:
        """One round, to lower the gap by about this factor if one can."""
        meshes = self.linear_problem.meshes
        note = f"Refining {self.cells:,} cells, which are right to {100 * self.error():.2g} %"
        with stage(note, meshes[0].comm.rank == 0):
            goal = [self.goal] * (len(meshes) == 1)
            transfers = [
                Transfer(forms.mesh, [*(bc.where for bc in forms.boundary.conditions), *goal])
                for forms in self.linear_problem.parts
            ]
            chosen = _marked(meshes, self.found.gaps, min(MARKED, 2.2 * (1 - 1 / excess) + 0.1))
            if self._has_stalled() or not any(own.any() for own in chosen):
                self.obstacle = "refinement no longer helps, as at a singular place or by rounding"
            elif (refinement := MeshRefinement(transfers, chosen)).count > self.target.cells:
                self.obstacle = self.target.at_limit
            else:
                refinement.mesh()
                self.goal = transfers[0].where(self.goal)
                self._adopt(transfers)
                self.measure()

    def _has_stalled(self) -> bool:
        gap = self.found.highest - self.found.lowest
        self._history.append((self.cells, gap))
        earlier = [own for cells, own in self._history if 1000 < cells <= self.cells / 8]
        is_slow = bool(earlier) and 0.7 * earlier[-1] < gap < earlier[-1]
        return is_slow or len(self._history) > MOST_ROUNDS or gap <= NOISE * self.found.scale / 10


def _warn_if_cut(mesh: BaseMesh, where: Where, subject: str, target: Target) -> None:
    """Places stay on the facets that they first had, which a predicate may cut."""
    if not callable(where) or mesh.given.dimension == 1:
        return
    topology, (points, fractions) = mesh.fine.topology, quadrature(mesh.given.dimension - 1, 9)
    corners = mesh.fine.points[topology.facets[topology.boundary]]
    places = (barycentric(points) @ corners).reshape(-1, corners.shape[2])
    shares = holds_at(where, places).reshape(len(corners), -1) @ fractions
    chosen, sizes = holds_at(where, corners.mean(axis=1)), geometry.measures(corners)
    if (
        (moved := sizes @ np.abs(shares - chosen))
        > max(target.accuracy, 1e-9) * (sizes @ chosen)
        > 0
    ):
        warn(
            f"{subject} has whole facets of the first mesh, which differ from its predicate by "
            f"about {moved / (sizes @ chosen):.0%}. The accuracy is for those, and flux() on the "
            "result may select others. Give that mesh nodes where the place ends."
        )


def _marked(
    meshes: Sequence[BaseMesh], gaps: Sequence[np.ndarray], part: float
) -> list[np.ndarray]:
    """The fewest cells with this part of the gap, but none that the coordinates cannot halve."""
    every = np.concatenate(gaps)
    ranked = np.sort(every)[::-1]
    # Cells that are alike go together, so that no partition's rounding decides between them.
    least = ranked[np.argmax(np.cumsum(ranked) >= part * every.sum())]
    chosen = []
    for mesh, own in zip(meshes, gaps, strict=True):
        cells = np.flatnonzero(own > least * (1 - 1e-6))
        corners = mesh.fine.points[mesh.fine.cells[cells]]
        longest = geometry.edge_lengths(corners).max(axis=1, initial=0)
        heights = geometry.measures(corners) / longest ** (mesh.given.dimension - 1)
        noise = 1e3 * geometry.ROUND_OFF * np.abs(mesh.fine.points).max()
        chosen.append(np.isin(np.arange(len(own)), cells[heights > noise]))
    return chosen


def default_goal(bcs: Sequence[Condition]) -> Where:
    """The last of several places with given values. The flux at a lone one says nothing of u."""
    held = [bc.where for bc in bcs if not isinstance(bc, Inflow)]
    return held[-1] if len(held) > 1 else None


def solve_by_bounds(
    model: Refinable,
    solve: Callable[[Any], Result],
    accuracy: float,
    goal: Where,
    max_cells: object,
) -> Result:
    linear_problem = model.linear_problem()
    target = Target.checked(
        accuracy, max_cells, MOST_CELLS[linear_problem.meshes[0].given.dimension]
    )
    place = default_goal(linear_problem.parts[0].boundary.conditions) if goal is None else goal
    estimator = BoundsEstimator(model, place, target)
    # A flux that the conditions fix, or a default that has no bounds, is no guide.
    if place is not None and (
        estimator.found.is_given or (goal is None and estimator.found.is_singular)
    ):
        estimator.goal = None
        estimator.measure()
    agrees = True
    wanted = accuracy * (1 if estimator.goal is None else 0.8)
    while True:
        estimator.close_in(wanted)
        result = solve(estimator.model)
        reached = estimator.error(None if estimator.goal is None else result.flux(estimator.goal))
        if reached <= accuracy or estimator.obstacle:
            break
        wanted = estimator.error() * min(0.8, 0.9 * accuracy / reached)
        if estimator.error() < 1e-3 * accuracy:
            agrees, estimator.obstacle = (
                False,
                "the scheme's own flux does not come between its bounds",
            )
    linear_problem, found = estimator.linear_problem, estimator.found
    gaps = linear_problem.by_given_cell(found)
    bounds = None if estimator.goal is None else linear_problem.as_bounds(found)
    if (
        bounds is None
        and goal is not None
        and (callable(goal) or is_named(linear_problem.meshes[0], goal))
    ):
        bounds = linear_problem.as_bounds(linear_problem.goal_bounds(linear_problem.shares(goal)))
    result.note_error(reached, bounds if agrees and bounds and bounds.is_guaranteed else None, gaps)
    if reached > accuracy:
        target.warn_of_miss(reached, estimator.cells, estimator.obstacle)
    if found.caveat:
        warn(f"The accuracy is an estimate, and the result has no bounds: {found.caveat}.")
    return result
