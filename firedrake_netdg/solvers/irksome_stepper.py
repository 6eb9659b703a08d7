"""Irksome's stepper, for what ours cannot do: coupled or explicit stages, and pyadjoint's tape."""

import copy
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..aliases import SolverParameters
from ..forms.literals import without_literals, without_variables
from ..mesh.internals import constants_in
from ..parallel import anywhere
from .presets import as_prefix, solver_options
from .scaling import safe_scale
from .tableaux import Tableau, inside_the_step


class IrksomeStepper:
    """Steps ``residual(Dt(u), v) == 0``."""

    def __init__(
        self,
        residual: Callable[[Expr, Expr], ufl.Form],
        u: fd.Function,
        time: fd.Constant,
        tableau: Tableau,
        parameters: SolverParameters,
        prefix: str,
        symmetric: bool,
        is_linear: bool,
    ) -> None:
        import irksome

        space = u.function_space()
        self._u, real = u, fd.FunctionSpace(space.mesh(), "R", 0)
        form = residual(irksome.Dt(u), fd.TestFunction(space))
        # The tape does not record a Constant's changes, so each gets a Function in its place.
        self._time, self._dt, self._scale = (fd.Function(real, val=1.0) for _ in range(3))
        self._twins = {
            constant: [fd.Function(real, val=value) for value in constant.values()]
            for constant in constants_in(form)
            if constant is not time
        }
        twins = {c: _shaped(parts, c.ufl_shape) for c, parts in self._twins.items()}
        form = without_literals(without_variables(ufl.replace(form, twins | {time: self._time})))
        form = ufl.Form([i.reconstruct(self._scale * i.integrand()) for i in form.integrals()])

        coefficients = np.asarray(tableau.A, dtype=float)
        by_stage = not np.triu(coefficients, 1).any() and bool(coefficients.diagonal().any())
        tableau = copy.copy(tableau)
        vars(tableau)["c"] = inside_the_step(tableau.c, 0, 1)
        prefix = as_prefix(prefix)
        options = solver_options(parameters, prefix, by_stage and symmetric and is_linear, "direct")
        chosen = PETSc.Options(prefix)
        if options["ksp_type"] == "preonly" or chosen.getString("ksp_type", "") == "preonly":
            is_factored = chosen.getString("pc_type", options.get("pc_type", "")) in (
                "lu",
                "cholesky",
            )
            if not is_factored:  # one application of a preconditioner is no solve
                options |= {"snes_type": "newtonls", "snes_atol": 0, "snes_rtol": 1e-10}
        if not is_linear:
            newton = {"snes_type": "newtonls", "snes_atol": 0, "snes_rtol": 1e-11}
            options = newton | {"snes_stol": 1e-9} | options
        self._by_stage = by_stage
        self._stepper = irksome.TimeStepper(
            form,
            tableau,
            self._time,
            self._dt,
            u,
            # There are no strong conditions, but Irksome's default kind needs A to be invertible.
            **({"stage_type": "dirk"} if by_stage else {"stage_type": "deriv", "bc_type": "ODE"}),
            # A Newton solve would stop on an absolute tolerance.
            solver_parameters={"snes_type": "ksponly", "mat_type": "aij"} | options,
            options_prefix=prefix,
        )

    def advance(self, start: float, dt: float, size: float) -> None:
        """`size` is that of the matrix's largest entry."""
        values = [(self._time, start), (self._dt, dt), (self._scale, safe_scale(size))]
        for constant, parts in self._twins.items():
            values += zip(parts, constant.values(), strict=True)
        for function, value in values:
            if float(function) != value:
                function.assign(float(value))
        self._stepper.advance()
        if anywhere(self._u.comm, not np.isfinite(self._u.dat.data_ro).all()):
            raise fd.ConvergenceError(
                f"u is NaN or infinite after t = {start:g}. Check the data at that time."
            )

    def rates(self) -> np.ndarray:
        """u' at each stage of the last step, in the rows that this rank owns."""
        stages = self._stepper.ks if self._by_stage else self._stepper.stages.subfunctions
        return np.array([stage.dat.data_ro for stage in stages])


def _shaped(parts: list[fd.Function], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return parts[0]
    size = len(parts) // shape[0]
    rows = [_shaped(parts[k : k + size], shape[1:]) for k in range(0, len(parts), size)]
    return ufl.as_tensor(rows)
