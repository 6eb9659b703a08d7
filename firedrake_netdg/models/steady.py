"""Steady diffusion, as the checked solve sees it."""

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.domains import DomainsLayout
from ..assembly.levelled import Levelled
from ..assembly.whole import WholeLayout
from ..forms.diffusion import DiffusionForms
from ..results.fluxes import Fluxes, FluxMeter
from ..solvers.checked import Equation
from ..solvers.linear import LinearSolver
from .anchoring import FixedMean

Layout = DomainsLayout | WholeLayout


class SteadyEquation(Equation):
    """It starts from one of the given values, so that an offset changes nothing but u's level."""

    def __init__(
        self,
        forms: DiffusionForms,
        layout: Layout,
        solver: LinearSolver,
        fixed_mean: FixedMean | None,
    ) -> None:
        super().__init__(Levelled(forms.mesh, layout.unknowns, forms.boundary.reference_level()))
        self._forms, self._layout, self._solver = forms, layout, solver
        self._fixed_mean, self._meter = fixed_mean, FluxMeter(forms, self.state)
        self._loaded_for = -1
        self._fluxes: Fluxes | None = None

    @property
    def load(self) -> PETSc.Vec:
        state = self.state
        if self._loaded_for != state.version:
            self._load = self._layout.vector(
                lambda v: self._forms.load(v, state.level, state.has_steps)
            )
            self._loaded_for = state.version
        return self._load

    def residual(self, change: PETSc.Vec | None) -> PETSc.Vec:
        self._fluxes = None
        residual = self.load.copy()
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
