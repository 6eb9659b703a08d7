"""The estimator for linear problems in fractures and rock: guaranteed bounds on a flux.

Each cell's share in the width of the bounds is its error indicator. The bounds need no solution,
so the problem itself is solved only when they are close.
"""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ..aliases import Where
from ..errors import NetworkError, warn
from ..mesh.base import BaseMesh
from ..mesh.elements import barycentric, quadrature
from ..network import geometry
from ..network.conditions import Condition, Inflow
from ..network.selection import holds_at
from ..results.coupled import CoupledSolution
from ..results.solution import Solution
from .linear_problem import LinearProblem
from .loop import Target, adapt, bulk_threshold
from .transfer import Transfer, is_named

#: Each round halves the cells that hold this part of the gap.
MARKED = 0.9
#: The default limit of cells, by their dimension. At degree 2 each takes about 8 GB.
MOST_CELLS = {1: 1_000_000, 2: 1_000_000, 3: 250_000}
MOST_ROUNDS = 80
#: A gap below this part of all that flows is rounding.
NOISE = 1e-9
#: Degree 1 needs several times the cells and the time for the same bounds.
LEAST_DEGREE = 2


class Bounded(Protocol):
    """A model that has bounds."""

    def linear_problem(self) -> LinearProblem: ...

    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> Self: ...


Model = TypeVar("Model", bound=Bounded)
Result = TypeVar("Result", Solution, CoupledSolution)


class BoundsEstimator(Generic[Model]):
    """An `Estimator`. With no `goal`, its error is the square of that in the energy norm.

    Attributes
    ----------
    model, problem, goal, found
        The model, its linear problem, the place of the flux, and the bounds, on the present mesh.
    obstacle
        Why it can be refined no further, or "".
    """

    def __init__(self, model: Model, goal: Where, target: Target) -> None:
        self.model, self.goal, self._target, self.obstacle = model, goal, target, ""
        first = model.linear_problem()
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
            self.move([Transfer.staying(mesh) for mesh in first.meshes])
        else:
            self.measure(first)

    @property
    def mesh(self) -> BaseMesh:
        return self.problem.meshes[0]

    def measure(self, problem: LinearProblem) -> None:
        self.problem = problem
        self.found = problem.goal_bounds(None if self.goal is None else problem.shares(self.goal))

    def error(self, flux: float | None = None) -> float:
        """The most that a flux, by default the best one, can be off, relative to the true one."""
        low, high = self.found[:2]
        flux = (low + high) / 2 if flux is None else flux
        off = max(flux - low, high - flux) if self.goal is not None else high - low
        size = min(abs(low), abs(high)) * (low * high > 0) if self.goal is not None else abs(high)
        if off <= NOISE * self.found.scale and off >= size:  # nothing flows there
            return 0.0
        return off / size if size else np.inf

    def marked(self, excess: float) -> list[np.ndarray]:
        """The last round takes no more cells than it needs."""
        if self._has_stalled():
            return []
        fraction = min(MARKED, 2.2 * (1 - 1 / excess) + 0.1)
        least = bulk_threshold(np.concatenate(self.found.gaps), fraction)
        pairs = zip(self.problem.meshes, self.found.gaps, strict=True)
        return [_if_divisible(mesh, gaps > least) for mesh, gaps in pairs]

    def transfers(self) -> list[Transfer]:
        parts = self.problem.parts
        goal = [self.goal] * (len(parts) == 1)
        return [
            Transfer(forms.mesh, [*(bc.where for bc in forms.boundary.conditions), *goal])
            for forms in parts
        ]

    def move(self, transfers: Sequence[Transfer]) -> None:
        self.goal = transfers[0].where(self.goal)
        self.model = self.model.transferred(transfers, LEAST_DEGREE)
        self.measure(self.model.linear_problem())

    def close_in(self, tolerance: float) -> None:
        """Refine until the bounds are so close, or there is an obstacle."""
        self.obstacle = self.obstacle or adapt(self, tolerance, self._target.cells)

    def _has_stalled(self) -> bool:
        gap, count = self.found.highest - self.found.lowest, self.mesh.num_cells
        self._history.append((count, gap))
        earlier = [own for cells, own in self._history if 1000 < cells <= count / 8]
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


def _if_divisible(mesh: BaseMesh, marked: np.ndarray) -> np.ndarray:
    """The marked cells, without those that are too small for the coordinates to halve."""
    corners = mesh.fine.points[mesh.fine.cells[marked]]
    longest = geometry.edge_lengths(corners).max(axis=1, initial=0)
    heights = geometry.measures(corners) / longest ** (mesh.given.dimension - 1)
    marked[marked] = heights > 1e3 * geometry.ROUND_OFF * np.abs(mesh.fine.points).max()
    return marked


def default_goal(bcs: Sequence[Condition]) -> Where:
    """The last of several places with given values. The flux at a lone one says nothing of u."""
    held = [bc.where for bc in bcs if not isinstance(bc, Inflow)]
    return held[-1] if len(held) > 1 else None


def solve_by_bounds(
    model: Model, solve: Callable[[Model], Result], accuracy: float, goal: Where, max_cells: object
) -> Result:
    """Refine until the solution's own flux at the `goal` is certain to the `accuracy`."""
    problem = model.linear_problem()
    target = Target.checked(accuracy, max_cells, MOST_CELLS[problem.meshes[0].given.dimension])
    place = default_goal(problem.parts[0].boundary.conditions) if goal is None else goal
    estimator = BoundsEstimator(model, place, target)
    # A flux that the conditions fix, or a default that has no bounds, is no guide.
    is_no_guide = estimator.found.is_given or (goal is None and estimator.found.is_singular)
    if place is not None and is_no_guide:
        estimator.goal = None
        estimator.measure(estimator.problem)
    agrees, tolerance = True, accuracy * (1 if estimator.goal is None else 0.8)
    while True:
        estimator.close_in(tolerance)
        result = solve(estimator.model)
        reached = estimator.error(None if estimator.goal is None else result.flux(estimator.goal))
        if reached <= accuracy or estimator.obstacle:
            break
        # The solution's flux is not the middle of the bounds, so they must be closer still.
        tolerance = estimator.error() * min(0.8, 0.9 * accuracy / reached)
        if estimator.error() < 1e-3 * accuracy:
            agrees = False
            estimator.obstacle = "the scheme's own flux does not come between its bounds"
    problem, found = estimator.problem, estimator.found
    bounds = None if estimator.goal is None else problem.as_bounds(found)
    if bounds is None and goal is not None and (callable(goal) or is_named(estimator.mesh, goal)):
        bounds = problem.as_bounds(problem.goal_bounds(problem.shares(goal)))
    is_certain = agrees and bounds and bounds.is_guaranteed
    result.note_error(reached, bounds if is_certain else None, problem.by_given_cell(found))
    if reached > accuracy:
        target.warn_of_miss(reached, estimator.mesh.num_cells, estimator.obstacle)
    if found.caveat:
        warn(f"The accuracy is an estimate, and the result has no bounds: {found.caveat}.")
    return result
