"""Steady diffusion, as the checked solve sees it."""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..assembly.layout import Layout
from ..assembly.levelled import Levelled
from ..forms.coefficients import as_numbers
from ..forms.diffusion import DiffusionForms
from ..results.fluxes import Fluxes, FluxMeter
from ..solvers.checked import Equation, solve_checked
from ..solvers.linear import LinearSolver
from .anchoring import FixedMean, floating_components


class SteadyEquation(Equation):
    """Keeps its assemblers, so that solving again with new values builds no form."""

    def __init__(self, forms: DiffusionForms, layout: Layout, matrix: PETSc.Mat) -> None:
        super().__init__(state := Levelled(forms.mesh, layout.unknowns))
        self.forms, self._layout, self._matrix = forms, layout, matrix
        self._assemble = layout.repeated_matrix(forms.operator, matrix)
        self._loads = cache(
            lambda steps: layout.repeated_vector(lambda v: forms.load(v, state.level, steps))
        )
        self._meter = FluxMeter(forms, state)
        self._fluxes: Fluxes | None = None

    def solve(self, solver: LinearSolver, mean: float | None, by_riesz_map: bool) -> fd.Function:
        """It starts from a given value, so that an offset changes nothing but u's level."""
        self._solver, self._fixed_mean = solver, self._find_floating(mean)
        self.state.start_from(self.forms.boundary.reference_level())
        with PETSc.Log.Event("NetDGAssembly"):
            self._assemble()
            matrices = [self._matrix]
            if by_riesz_map:
                matrices.append(self._layout.matrix(self.forms.inner_product))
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
        return self._layout.unknowns.function(x)

    def _find_floating(self, mean: float | None) -> FixedMean | None:
        floating = floating_components(self.forms, allowed=mean is not None)
        if not floating.size:
            return None
        volumes, unknowns = self._layout.vector(lambda v: v * fd.dx), self._layout.unknowns
        return FixedMean(
            self.forms.mesh, unknowns, floating, volumes, float(as_numbers(mean, "mean"))
        )

    def _assemble_load(self) -> None:
        self._load, self._loaded_for = self._loads(self.state.has_steps)(), self.state.version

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
    def fluxes(self) -> Fluxes:
        """Those of the state whose residual was taken last."""
        self._fluxes = self._fluxes or self._meter()
        return self._fluxes

    def flow(self, enough: np.ndarray) -> np.ndarray:
        return self.fluxes.through_flow()
