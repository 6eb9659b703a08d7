"""The steady state of a system, A u = b.

A linear system takes one checked solve, and any other takes Newton's method. Each component starts
from a value that its conditions give, so that an offset in the data costs no digits.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..aliases import SolverParameters
from ..assembly.matrices import block_diagonal
from ..caching import derived
from ..errors import NetworkError
from ..forms.coefficients import as_numbers
from ..results.fluxes import Fluxes
from ..solvers.checked import Equation, solve_checked
from ..solvers.defaults import diffusion_solver, general_solver
from ..solvers.linear import LinearSolver
from .anchoring import FixedMean, describe_component, remedy_on, unanchored
from .equations import Equations
from .form_parts import DiffusionPart, FormPart
from .newton.method import Newton
from .newton.snes import without_snes
from .part import Part


@dataclass(frozen=True)
class Outcome:
    """Each part's unknowns and fluxes, how they were found, and `Equations.reacting`."""

    values: dict[Part, PETSc.Vec]
    fluxes: dict[Part, Fluxes | None]
    iterations: int
    description: str
    reacting: Set[Part]


def solve_steady(
    equations: Equations,
    parameters: SolverParameters,
    prefix: str | None,
    split_by: str | None = None,
) -> Outcome:
    """By one checked linear solve, or by Newton's method from the parts' Functions."""
    mesh, unknowns = equations.main_mesh, equations.unknowns
    default = diffusion_solver(mesh, unknowns.global_size)
    if not equations.only_diffuses:
        has_splits = len(set(unknowns.names)) > 1
        default = general_solver(mesh, unknowns.global_size, has_splits, unknowns.lowest_degree)
    solver = equations.new_solver(without_snes(parameters), prefix, default, split_by)
    try:
        equations.note_rate(None)
        for term in equations.couplings:
            term.begin_stage(np.inf)
        equations.follow_couplings(0)
        equations.regroup()
        problem = _Steady(equations, solver)
        if equations.is_linear:
            values = problem.solve(by_riesz_map=parameters == "riesz")
            method: LinearSolver | Newton = solver
        else:
            method = Newton(equations, solver, parameters, prefix)
            values = problem.solve_by(method)
        for term in equations.couplings:
            term.end_stage()
    finally:
        solver.destroy()
    parts = equations.parts
    return Outcome(
        dict(zip(parts, unknowns.vectors(values.array_r.copy()), strict=True)),
        dict(zip(parts, problem.fluxes(), strict=True)),
        method.iterations,
        method.description,
        equations.reacting,
    )


class _Steady(Equation):
    """It starts from a given value, so that an offset changes nothing but u's level."""

    def __init__(self, equations: Equations, solver: LinearSolver) -> None:
        super().__init__(equations.state)
        self._equations, self._solver, self._parts = equations, solver, equations.parts
        self.gains_from_levels = equations.gains_from_levels
        self._fluxes: list[Fluxes | None] | None = None
        self._fixed_mean = _fix_mean(equations)
        state = equations.state
        lowest = np.full(state.count, np.inf)
        for part, groups in zip(self._parts, state.groups, strict=True):
            np.minimum.at(lowest, groups, part.given_levels())
        for part, groups in zip(self._parts, state.groups, strict=True):
            part.state.start_from(lowest[groups] if part.gains_from_levels else 0.0 * groups)

    def solve_by(self, newton: Newton) -> PETSc.Vec:
        for part in self._parts:
            part.read_function()
        try:
            newton.solve()
        finally:
            newton.destroy()
        return self.state.values()

    def solve(self, by_riesz_map: bool) -> PETSc.Vec:
        equations, fixed_mean = self._equations, self._fixed_mean
        with PETSc.Log.Event("NetDGAssembly"):
            matrices = [equations.take_operator()]
            if by_riesz_map:
                matrices.append(equations.with_couplings(_riesz_map(self._parts)))
            load = self._load
        if fixed_mean:
            fixed_mean.require_balance(load)
            for matrix in reversed(matrices):
                fixed_mean.tie(matrix)
        self._solver.set_matrix(*matrices)
        solve_checked(self, self._solver)
        values = self.state.values()
        if fixed_mean:
            fixed_mean.shift(values)
        return values

    @derived(lambda self: self.state.version)
    def _load(self) -> PETSc.Vec:
        return self._equations.load()

    def residual(self, change: PETSc.Vec | None) -> PETSc.Vec:
        self._fluxes, residual = None, self._load.copy()
        if change is not None:
            residual.axpy(-1, self._solver.product(self.state.rest))
        if self._fixed_mean:
            self._fixed_mean.untie(residual, self.state.rest)
            self._fixed_mean.balanced(residual)
        return residual

    def fluxes(self) -> list[Fluxes | None]:
        """Each part's, in the state whose residual was taken last."""
        self._fluxes = self._fluxes or [part.fluxes() for part in self._parts]
        return self._fluxes

    def flow(self, enough: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self.fluxes(), strict=True)
        flows = [own.through_flow() if own else part.through_flow(np.inf) for part, own in pairs]
        return self._equations.state.joined(flows)

    def least_flow(self) -> np.ndarray:
        return self._equations.least_flow()


def _riesz_map(parts: Sequence[Part]) -> PETSc.Mat:
    maps = [p.layout.matrix(p.forms.inner_product) for p in parts if isinstance(p, DiffusionPart)]
    if len(maps) < len(parts):
        raise NetworkError("'riesz' is for diffusion alone, without wells. Take another preset.")
    return block_diagonal(maps) if len(maps) > 1 else maps[0]


def _fix_mean(equations: Equations) -> FixedMean | None:
    """For the components that nothing anchors, which are an error unless they have a mean."""
    state, parts, names = equations.state, equations.parts, equations.unknowns.names
    functions = [function for part in parts for function in part.directions(0)]
    floating = np.flatnonzero(state.joined([part.anchors(functions) for part in parts]) == 0)
    if not floating.size:
        return None

    is_alone = sum(name != "wells" for name in names) == 1

    def describe(component: int) -> str:
        k = next(k for k, groups in enumerate(state.groups) if component in groups)
        own = describe_component(parts[k].mesh, np.flatnonzero(state.groups[k] == component)[0])
        owner = names[k] if names[k].isalpha() else f"model {names[k].replace('_', chr(32))}"
        return own if is_alone else f"the {owner}'s {own}"

    means = np.full(state.count, np.nan)
    for part, groups in zip(parts[::-1], state.groups[::-1], strict=True):
        if part.mean is not None:
            means[groups] = as_numbers(part.mean, "mean")
    if not equations.is_linear:
        remedy = "Add a condition: mean= cannot fix the level of a nonlinear problem."
        raise unanchored(floating, describe, remedy)
    if (bare := floating[np.isnan(means[floating])]).size:
        remedy = "Add a condition to either problem, give it an exchange, or pass mean=0."
        raise unanchored(bare, describe, remedy_on(parts[0].mesh) if is_alone else remedy)
    # The mean is the bulk's. A network's volumes count only where it is alone.
    top, volumes = equations.main_mesh.given.dimension, []
    for part in parts:
        own = np.zeros(part.unknowns.size)
        if isinstance(part, FormPart):
            own = part.layout.vector(lambda v: v * fd.dx).array_r
        volumes.append(own * (1 if part.mesh.given.dimension == top else 1e-100))
    return FixedMean(state, floating, np.concatenate(volumes), means, describe)
