"""A linear solve that returns a converged answer or raises."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from .presets import solver_options
from .scaling import largest_entry, safe_scale
from .splits import set_splits

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class LinearSolver:
    """PETSc's KSP, set up from a preset or a dict and then from the command line."""

    def __init__(
        self,
        unknowns: Unknowns,
        parameters: str | Mapping[str, Any] | None,
        prefix: str | None,
        symmetric: bool,
        default: str,
        split_by: str | None = None,
    ) -> None:
        self._unknowns, self._symmetric = unknowns, symmetric
        self._prefix = prefix + "_" if prefix and not prefix.endswith("_") else prefix or ""
        options = solver_options(parameters, self._prefix, symmetric, default)
        if split_by is not None:
            options["netdg_split_by"] = split_by
        self._options = OptionsManager(options, self._prefix)
        self._ksp = PETSc.KSP().create(comm=unknowns.comm)
        self.iterations = 0

    @property
    def is_direct(self) -> bool:
        return self._options.parameters["ksp_type"] in ("preonly", "none")

    @property
    def description(self) -> str:
        options = self._options.parameters
        pc = options["pc_python_type"] if options["pc_type"] == "python" else options["pc_type"]
        return f"{options['ksp_type']} with {pc}"

    def set_matrix(self, matrix: PETSc.Mat, preconditioning: PETSc.Mat | None = None) -> None:
        """Set up for these matrices, which are scaled in place."""
        preconditioning = matrix if preconditioning is None else preconditioning
        largest = largest_entry(matrix.getDiagonal())
        if not np.isfinite(largest):
            raise NetworkError("The matrix has NaN or infinite entries. Check the coefficients.")
        self._scale = safe_scale(largest)
        for each in [matrix] if preconditioning is matrix else [matrix, preconditioning]:
            each.scale(self._scale)
            each.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        preconditioning.setAttr("netdg_unknowns", self._unknowns)
        self._ksp.setOperators(matrix, preconditioning)
        with self._running(), PETSc.Log.Event("NetDGSolverSetUp"):
            if self._ksp.getType() is None:
                self._ksp.setOptionsPrefix(self._prefix or None)
                self._ksp.setFromOptions()
                if self._ksp.pc.getType() == "fieldsplit":
                    set_splits(self._ksp.pc, self._unknowns, self._prefix)
            self._ksp.setUp()

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with self._options.inserted_options():
                yield
        except PETSc.Error as error:
            if isinstance(error.__cause__, NetworkError):  # from our Python preconditioner
                raise error.__cause__ from None
            raise

    @PETSc.Log.EventDecorator("NetDGSolve")
    def solve(
        self, load: PETSc.Vec, defect: Callable[[PETSc.Vec], PETSc.Vec] | None = None
    ) -> PETSc.Vec:
        """Solve A x = load. `defect(x)` may give load - A x more accurately than the matrix."""
        if not np.isfinite(largest_entry(load)):
            raise NetworkError(
                "The right-hand side has NaN or infinite entries. "
                "Check the source, the junction source and the boundary values."
            )
        x = load.duplicate()
        x.zeroEntries()
        with self._running():
            self._ksp.solve(load * self._scale, x)
            self.iterations, reason = self._ksp.getIterationNumber(), self._ksp.getConvergedReason()
            if reason < 0:
                raise self._failure(f"{_REASONS[reason]} after {self.iterations} iterations")
            if self.is_direct or reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
                if defect is None or not self._limited_by_rounding(x):
                    defect = partial(self._matrix_defect, load)
                self._refine(x, defect)
        return x

    def _limited_by_rounding(self, x: PETSc.Vec) -> bool:
        """Whether the last digit of the matrix's entries can reach the tenth of the answer."""
        noise, effect = self._ksp.getOperators()[0].getDiagonal(), x.duplicate()
        noise.array *= np.finfo(float).eps * np.abs(x.array_r)
        self._ksp.pc.apply(noise, effect)
        return bool(effect.norm() > 1e-11 * x.norm())

    def _matrix_defect(self, load: PETSc.Vec, x: PETSc.Vec) -> PETSc.Vec:
        return load - self._ksp.getOperators()[0] @ x / self._scale

    def _refine(self, x: PETSc.Vec, defect: Callable[[PETSc.Vec], PETSc.Vec]) -> None:
        """Iterative refinement, which also tests an answer that no norm has yet been taken of."""
        correction, previous = x.duplicate(), np.inf
        for _ in range(10):
            self._ksp.pc.apply(defect(x) * self._scale, correction)
            x.axpy(1, correction)
            change = correction.norm() / (x.norm() or 1)
            if not 1e-10 < change < previous / 2:
                break
            previous = change
        if not change < 1e-8:
            raise self._failure(f"a step of refinement still changes the answer by {change:.1e}")

    def _failure(self, cause: str) -> Exception:
        other = "two-level" if self.is_direct else "direct"
        return fd.ConvergenceError(
            f"The solver ({self.description}) did not converge: {cause}. Try another preset, "
            f"such as {other!r}, and watch with -{self._prefix}ksp_monitor. "
            "A penalty given by hand may be too small: try penalty=None."
        )

    def destroy(self) -> None:
        self._ksp.destroy()
