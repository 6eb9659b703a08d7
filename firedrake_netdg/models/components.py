"""The components of a `Coupled` or a `System`.

Our own models are components as they stand. A `BloodFlow` and a user's residual get an adapter.
"""

from dataclasses import replace
from typing import Protocol, TypeAlias

import firedrake as fd

from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..results.coupled import CoupledSolution
from ..results.solution import Solution
from ..system.contribution import SteadyContribution
from ..system.residual import Residual
from ..system.steady import Outcome
from .blood.flow import BloodFlow, BloodSolution

#: What a steady solve gives for one model. A residual with several components has a tuple.
Result: TypeAlias = Solution | CoupledSolution | tuple[Solution | CoupledSolution, ...]


class ComponentModel(Protocol):
    @property
    def mesh(self) -> BaseMesh: ...

    def share_solve(self) -> SteadyContribution[Result]: ...


Problem: TypeAlias = ComponentModel | BloodFlow | BloodSolution | fd.NonlinearVariationalProblem


def as_component(problem: Problem) -> ComponentModel:
    if isinstance(problem, fd.NonlinearVariationalProblem):
        return _OwnProblem(problem)
    if isinstance(problem, BloodFlow | BloodSolution):
        return _Blood(problem)
    if isinstance(problem, Solution):
        raise NetworkError(
            "A Solution, loaded or not, keeps its results but not its conditions, and the wall "
            "changes the results. Pose the problem again on its mesh, as in "
            "BloodFlow(solution.mesh, bcs), or carry a solute in it with Transport(solution)."
        )
    if not hasattr(problem, "share_solve"):
        raise NetworkError(
            f"Cannot couple a {type(problem).__name__}. Give a Diffusion, a TransientDiffusion, "
            "a Transport, a BloodFlow or a NonlinearVariationalProblem."
        )
    return problem


class _OwnProblem:
    """Its result is a Solution without fluxes, or a tuple with one for each component."""

    def __init__(self, problem: fd.NonlinearVariationalProblem) -> None:
        self._residual = Residual(problem)
        self.mesh = self._residual.mesh

    def share_solve(self) -> SteadyContribution[Solution | tuple[Solution, ...]]:
        if not self._residual.is_current:
            self._residual = Residual(self._residual.problem)
        self._residual.prepare()
        return SteadyContribution(
            parts=dict.fromkeys(self._residual.parts, ""),
            couplings=[self._residual],
            result=self._result,
        )

    def _result(self, found: Outcome) -> Solution | tuple[Solution, ...]:
        functions = [part.function.copy(deepcopy=True) for part in self._residual.parts]
        record = found.iterations, found.description
        results = tuple(Solution.without_fluxes(self.mesh, u, *record) for u in functions)
        return results if len(results) > 1 else results[0]


class _Blood:
    """The `Diffusion` with the viscosities that the blood has when it is solved alone."""

    def __init__(self, blood: BloodFlow | BloodSolution) -> None:
        self._blood, self.mesh = blood, blood.mesh

    def share_solve(self) -> SteadyContribution[Solution]:
        alone = self._blood.solve() if isinstance(self._blood, BloodFlow) else self._blood
        share = alone.problem.share_solve()

        def result(found: Outcome) -> Solution:
            solution = share.result(found)
            solution.add_results(haematocrit=alone.haematocrit, viscosity=alone.viscosity)
            solution.fluxes.volume = alone.fluxes.volume
            return solution

        return replace(share, result=result)
