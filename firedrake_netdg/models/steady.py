"""Steady diffusion, as the checked solve sees it."""

from collections.abc import Sequence
from functools import cache, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..assembly.layout import Layout
from ..assembly.levelled import Levelled, State
from ..forms.diffusion import DiffusionForms
from ..results.fluxes import Fluxes, FluxMeter
from ..solvers.checked import Equation, solve_checked
from ..solvers.linear import LinearSolver
from .anchoring import FixedMean, describe_component, floating_components


class SteadyPart:
    """A problem on one mesh. It keeps its assemblers, so that solving again builds no form."""

    def __init__(self, forms: DiffusionForms, layout: Layout, matrix: PETSc.Mat) -> None:
        self.forms, self._layout, self._matrix = forms, layout, matrix
        self.state = state = Levelled(forms.mesh, layout.unknowns)
        self._assemble = layout.repeated_matrix(forms.operator, matrix)
        self._loads = cache(
            lambda steps: layout.repeated_vector(lambda v: forms.load(v, state.level, steps))
        )
        self.meter = FluxMeter(forms, state)

    def matrix(self) -> PETSc.Mat:
        self._assemble()
        return self._matrix

    def riesz_map(self) -> PETSc.Mat:
        return self._layout.matrix(self.forms.inner_product)

    def load(self) -> PETSc.Vec:
        """For what u has above its level."""
        return self._loads(self.state.has_steps)()

    def volumes(self) -> np.ndarray:
        return self._layout.vector(lambda v: v * fd.dx).array_r.copy()


class SteadyEquation(Equation):
    """One solve of one part. A subclass joins two."""

    def __init__(self, parts: Sequence[SteadyPart], state: State) -> None:
        super().__init__(state)
        self.parts = parts
        self._fluxes: list[Fluxes] | None = None

    def solve(self, solver: LinearSolver, mean: float | None, by_riesz_map: bool) -> PETSc.Vec:
        """It starts from a given value, so that an offset changes nothing but u's level."""
        self._solver, self._fixed_mean = solver, self._fix_mean(mean)
        self._start()
        with PETSc.Log.Event("NetDGAssembly"):
            matrices = [self._matrix()]
            if by_riesz_map:
                matrices.append(self._join([part.riesz_map() for part in self.parts]))
            self._assemble_load()
        if self._fixed_mean:
            self._fixed_mean.require_balance(self._load)
            for matrix in reversed(matrices):
                self._fixed_mean.tie(matrix)
        try:
            solver.set_matrix(*matrices)
            solve_checked(self, solver)
        finally:
            solver.destroy()
        x = self.state.values()
        if self._fixed_mean:
            self._fixed_mean.shift(x)
        return x

    def _start(self) -> None:
        self.parts[0].state.start_from(self.parts[0].forms.boundary.reference_levels())

    def _matrix(self) -> PETSc.Mat:
        return self.parts[0].matrix()

    def _join(self, matrices: list[PETSc.Mat]) -> PETSc.Mat:
        return matrices[0]

    def _new_load(self) -> PETSc.Vec:
        return self.parts[0].load()

    def _fix_mean(self, mean: float | None) -> FixedMean | None:
        (part,) = self.parts
        floating = floating_components(part.forms, allowed=mean is not None)
        if mean is None or not floating.size:
            return None
        describe = partial(describe_component, part.forms.mesh)
        return FixedMean(self.state, floating, part.volumes(), mean, describe)

    def _assemble_load(self) -> None:
        self._load, self._loaded_for = self._new_load(), self.state.version

    def residual(self, change: PETSc.Vec | None) -> PETSc.Vec:
        if self._loaded_for != self.state.version:
            self._assemble_load()
        self._fluxes, residual = None, self._load.copy()
        if change is not None:
            residual.axpy(-1, self._solver.product(self.state.rest))
        if self._fixed_mean:
            self._fixed_mean.untie(residual, self.state.rest)
            self._fixed_mean.balanced(residual)
        return residual

    @property
    def fluxes(self) -> list[Fluxes]:
        """Each part's, in the state whose residual was taken last."""
        self._fluxes = self._fluxes or [part.meter() for part in self.parts]
        return self._fluxes

    def flow(self, enough: np.ndarray) -> np.ndarray:
        return self.fluxes[0].through_flow()
