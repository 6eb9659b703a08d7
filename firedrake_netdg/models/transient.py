"""Time-dependent diffusion, stepped by Irksome."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import NetworkError
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_scalar
from ..forms.diffusion import DiffusionForms, quadrature_degree
from ..forms.scheme import InteriorPenalty
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Condition
from ..solvers.presets import solver_options
from .diffusion import default_solver
from .evolution import Evolution, checked_storage, require_step


class TransientDiffusion(Evolution):
    """s ∂u/∂t - div(κ grad u) + r u = f, on ``mesh.whole``.

    Parameters
    ----------
    mesh, degree, kappa, source, reaction, junction_source, bcs, scheme
        As for `Diffusion`. Any of them may depend on `time`.
    storage, initial
        s, and u at the start.
    time
        The Constant that stands for t in the data. By default a new one starts at 0.
    tableau
        One of Irksome's Butcher tableaux. The default, ``Alexander()``, is L-stable, of order 3.
    solver_parameters, options_prefix
        A preset or a dict, for each stage's solve.

    Attributes
    ----------
    u : Function
        The present state.
    """

    def __init__(
        self,
        mesh: NetworkMesh,
        degree: int = 1,
        kappa: Any = 1,
        source: Any = 0,
        reaction: Any = 0,
        junction_source: Any = 0,
        bcs: Iterable[Condition] = (),
        scheme: InteriorPenalty | None = None,
        *,
        storage: Any = 1,
        initial: Any = 0,
        time: Any = None,
        tableau: Any = None,
        solver_parameters: str | Mapping[str, Any] | None = None,
        options_prefix: str = "transient_",
    ) -> None:
        import irksome

        if solver_parameters in ("fieldsplit", "riesz"):
            raise NetworkError(f"{solver_parameters!r} is for steady solves. Use 'two-level'.")
        super().__init__(mesh, degree, initial, time, "u")
        self.u, space = self._state, self._state.function_space()
        forms = DiffusionForms(
            mesh,
            degree,
            as_coefficient(mesh, kappa, "kappa", default=None),
            Boundary(mesh, bcs),
            scheme,
            source=as_scalar(mesh, source, "source"),
            reaction=as_scalar(mesh, reaction, "reaction"),
            junction_source=as_scalar(mesh, junction_source, "junction_source"),
        )
        v, storage = fd.TestFunction(space), checked_storage(mesh, storage)
        rate = (
            storage * irksome.Dt(self.u) * v * fd.dx(degree=quadrature_degree(2 * degree, storage))
        )
        tableau = tableau or irksome.Alexander()
        by_stage = tableau.is_diagonally_implicit and not tableau.is_explicit
        options = solver_options(
            solver_parameters,
            options_prefix,
            symmetric=by_stage and forms.scheme.variant == "SIPG",
            default=default_solver(mesh, space.dim()) if by_stage else "direct",
        )
        self._dt = fd.Constant(1.0)
        self._stepper = irksome.TimeStepper(
            rate + forms.residual(self.u, v),
            tableau,
            self.time,
            self._dt,
            self.u,
            stage_type="dirk" if by_stage else "deriv",
            # The problem is linear, and a Newton solve would stop on an absolute tolerance.
            solver_parameters={"snes_type": "ksponly", "mat_type": "aij"} | options,
            options_prefix=options_prefix,
        )

    def step(self, dt: float) -> None:
        self._dt.assign(require_step(dt))
        self._stepper.advance()
        if not np.isfinite(self.u.dat.norm):
            raise fd.ConvergenceError(
                f"u is NaN or infinite after t = {float(self.time):g}. Check the data at that time."
            )
        self.time.assign(float(self.time) + dt)

    def run(
        self, until: float, dt: float, output: str | PathLike[str] | None = None, every: int = 1
    ) -> Any:
        """Take equal steps of at most `dt`, writing each `every`-th to a .pvd series. Returns u."""
        for _ in self._march(until, dt, output, every):
            pass
        return self.u
