"""Refining until the bounds on a flux are close."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ...aliases import Where
from ...errors import NetworkError, warn
from ...mesh.base import BaseMesh
from ...network import geometry
from ...network.conditions import Condition, Inflow
from ...progress import stage
from ...results.coupled import CoupledSolution
from ...results.solution import Solution
from .following import Follower, Halving, is_named
from .posed import Posed

#: Each round halves the cells that hold this part of the gap.
MARKED = 0.9
#: The default limit of cells, by their dimension. At degree 2 each takes about 8 GB.
MOST_CELLS = {1: 1_000_000, 2: 1_000_000, 3: 250_000}
MOST_ROUNDS = 80
#: Degree 1 needs several times the cells and the time for the same bounds.
LEAST_DEGREE = 2


class Refinable(Protocol):
    def posed(self) -> Posed: ...
    def followed(self, followers: Sequence[Follower], least_degree: int) -> Self: ...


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
        known = f"to {100 * reached:.2g} %" if reached < 1 else "not even in its size"
        warn(
            f"The result is known {known} on {cells:,} cells, not to the {100 * self.accuracy:g} % "
            f"that was asked for: {cause}."
        )

    @property
    def at_limit(self) -> str:
        return f"more refinement would pass max_cells = {self.cells:,} (--max-cells)"


def require_accuracy_for(**options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise NetworkError(f"{given[0]} needs accuracy=, such as 0.01 for 1 %.")


class Refiner:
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
        self.goal, self.target, self.obstacle, self._rounds = goal, target, "", 0
        self.posed = first = model.posed()
        self._given = [forms.boundary.conditions for forms in first.parts]
        is_kept = callable(goal) or any(is_named(mesh, goal) for mesh in first.meshes)
        if len(first.parts) > 1 and not is_kept:
            raise NetworkError("In rock, name the goal by a tag, a side or a predicate.")
        if min(forms.degree for forms in first.parts) < LEAST_DEGREE:
            self._adopt([Follower.staying(mesh) for mesh in first.meshes])
        self.measure()

    def _adopt(self, followers: Sequence[Follower]) -> None:
        self.model = self.model.followed(followers, LEAST_DEGREE)
        self.posed = self.model.posed()

    @property
    def cells(self) -> int:
        return self.posed.meshes[0].num_cells

    def measure(self) -> None:
        shares = None if self.goal is None else self.posed.shares(self.goal)
        self.found = self.posed.bracket(shares)

    def error(self, flux: float | None = None) -> float:
        """The most that a flux, by default the best one, can be off, as a part of the true one."""
        low, high = self.found[:2]
        flux = (low + high) / 2 if flux is None else flux
        off = max(flux - low, high - flux) if self.goal is not None else high - low
        if off <= 1e-9 * self.found.scale:
            return off / (self.found.scale or 1)
        size = min(abs(low), abs(high)) * (low * high > 0) if self.goal is not None else abs(high)
        return off / size if size else np.inf

    def close_in(self, error: float) -> None:
        """Until the bounds are so close, or there is an obstacle."""
        while self.error() > error and not self.obstacle:
            self.refine(self.error() / error)

    def refine(self, excess: float) -> None:
        """One round, to lower the gap by about this factor if one can."""
        meshes, self._rounds = self.posed.meshes, self._rounds + 1
        note = f"Refining {self.cells:,} cells, which are right to {100 * self.error():.2g} %"
        with stage(note, meshes[0].comm.rank == 0):
            goal = [self.goal] * (len(meshes) == 1 and not callable(self.goal))
            followers = [
                Follower(forms.mesh, [*(bc.where for bc in forms.boundary.conditions), *goal])
                for forms in self.posed.parts
            ]
            chosen = _marked(meshes, self.found.gaps, min(MARKED, 2.2 * (1 - 1 / excess) + 0.1))
            if self._rounds > MOST_ROUNDS or not any(own.any() for own in chosen):
                self.obstacle = "refinement no longer helps, as at a singular place"
            elif (halving := Halving(followers, chosen)).count > self.target.cells:
                self.obstacle = self.target.at_limit
            else:
                halving.mesh()
                self.goal = followers[0].where(self.goal)
                self._adopt(followers)
                self.measure()

    def warn_of_moved_places(self) -> None:
        """Conditions stay on the facets that they first had, which a predicate may have cut."""
        for given, forms in zip(self._given, self.posed.parts, strict=True):
            mesh, fine = forms.mesh, forms.mesh.fine
            for bc, followed in zip(given, forms.boundary.conditions, strict=True):
                if callable(bc.where):
                    now, first = (mesh.places.select(each.where) for each in (bc, followed))
                    moved, whole = (
                        geometry.measures(fine.points[fine.topology.facets[facets]]).sum()
                        for facets in (np.setxor1d(now, first), first)
                    )
                    if moved > self.target.accuracy * whole:
                        warn(
                            f"The {type(bc).__name__} condition holds on whole facets of the first "
                            f"mesh, which differ from its predicate by {moved / whole:.0%}. The "
                            "accuracy is for those. Give that mesh nodes where the place ends."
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


def solve_to(
    model: Refinable,
    solve: Callable[[Any], Result],
    accuracy: float,
    goal: Where,
    max_cells: object,
) -> Result:
    posed = model.posed()
    target = Target.checked(accuracy, max_cells, MOST_CELLS[posed.meshes[0].given.dimension])
    place = default_goal(posed.parts[0].boundary.conditions) if goal is None else goal
    refiner = Refiner(model, place, target)
    # A flux that the conditions fix, or a default that has no bounds, is no guide.
    if place is not None and (refiner.found.is_given or (goal is None and refiner.found.caveat)):
        refiner.goal = None
        refiner.measure()
    wanted = accuracy * (1 if refiner.goal is None else 0.8)
    while True:
        refiner.close_in(wanted)
        result = solve(refiner.model)
        reached = refiner.error(None if refiner.goal is None else result.flux(refiner.goal))
        if reached <= accuracy or refiner.obstacle:
            break
        wanted = refiner.error() * min(0.8, 0.9 * accuracy / reached)
        if refiner.error() < 1e-3 * accuracy:
            refiner.obstacle = "the scheme's own flux does not come between its bounds"
    posed, found = refiner.posed, refiner.found
    gaps = posed.by_given_cell(found)
    bounds = None if refiner.goal is None else posed.as_bounds(found)
    if bounds is None and goal is not None and (callable(goal) or is_named(posed.meshes[0], goal)):
        bounds = posed.as_bounds(posed.bracket(posed.shares(goal)))
    result.note_error(reached, bounds if bounds and bounds.is_guaranteed else None, gaps)
    refiner.warn_of_moved_places()
    if reached > accuracy:
        target.warn_of_miss(reached, refiner.cells, refiner.obstacle)
    if found.caveat:
        warn(f"The accuracy is an estimate, and the result has no bounds: {found.caveat}.")
    return result
