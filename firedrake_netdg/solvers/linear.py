"""PETSc's KSP on a scaled matrix. It returns a converged answer or raises."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..aliases import SolverParameters
from ..assembly.joint import JointUnknowns
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from ..parallel import anywhere, extremes
from .presets import TOLERANCE, as_prefix, own_options, solver_options
from .scaling import largest_entry, safe_scale
from .splits import describe_splits, for_each_split, set_splits

_Reason = PETSc.KSP.ConvergedReason
_REASONS = {code: name for name, code in vars(_Reason).items() if name.isupper()}
#: A failed solve changes none of these options if the user has set it.
_DECISIVE = ("pc_type", "ksp_type", "ksp_max_it", "mat_mumps_icntl_14")
#: The most workspace that MUMPS gets beyond its own estimate, in per cent.
MOST_ROOM = 5000


class LinearSolver:
    """Set up from a preset or a dict, and then from the command line.

    Attributes
    ----------
    iterations
        Those of all solves so far.
    diagonal, contrast
        The sizes of the owned diagonal entries, and the largest of all over the smallest.
    """

    def __init__(
        self,
        unknowns: Unknowns | JointUnknowns,
        parameters: SolverParameters,
        prefix: str | None,
        symmetric: bool,
        default: str,
        split_by: str | None = None,
    ) -> None:
        self._unknowns, self._symmetric, self._prefix = unknowns, symmetric, as_prefix(prefix)
        options = solver_options(parameters, self._prefix, symmetric, default)
        options = for_each_split(options, unknowns, self._prefix)
        if split_by is not None:
            options["netdg_split_by"] = split_by
        typed = PETSc.Options(self._prefix)
        own = own_options(parameters)
        self._given = {name for name in _DECISIVE if name in own or typed.hasName(name)}
        self._is_our_choice = parameters is None and not self._given - {"mat_mumps_icntl_14"}
        self._create(options)
        self.iterations = 0

    def _create(self, options: dict[str, object]) -> None:
        self._options = OptionsManager(options, self._prefix)
        self._ksp = PETSc.KSP().create(comm=self._unknowns.comm)
        self._tests_convergence, self._is_reused, self._has_failed = True, False, False

    @property
    def _is_krylov(self) -> bool:
        return self._options.parameters["ksp_type"] not in ("preonly", "none")

    @property
    def is_factored(self) -> bool:
        return self._options.parameters["pc_type"] in ("lu", "cholesky")

    @property
    def checks_itself(self) -> bool:
        """Whether an answer is a solver's, and not a few applications of a preconditioner."""
        return self.is_factored or (self._is_krylov and self._tests_convergence)

    @property
    def tolerance(self) -> float:
        """The fall in the residual that the options settle for."""
        if not self._is_krylov or self.is_factored:
            return 0.0
        return max(self._ksp.rtol, self._reached)

    @property
    def description(self) -> str:
        options = self._options.parameters
        pc = options["pc_python_type"] if options["pc_type"] == "python" else options["pc_type"]
        return f"{options['ksp_type']} with {pc}"

    def set_matrix(self, matrix: PETSc.Mat, preconditioning: PETSc.Mat | None = None) -> None:
        """Set up for these matrices, which are scaled in place."""
        preconditioning = matrix if preconditioning is None else preconditioning
        diagonal = abs(matrix.getDiagonal())
        smallest, largest = extremes(self._unknowns.comm, diagonal.array_r)
        if not np.isfinite(largest):
            raise NetworkError("The matrix has NaN or infinite entries. Check the coefficients.")
        self.diagonal = diagonal.array_r.copy()
        self.contrast = largest / max(smallest, 1e-100 * largest, 1e-300)
        self._scale = safe_scale(largest)
        for each in [matrix] if preconditioning is matrix else [matrix, preconditioning]:
            each.scale(self._scale)
            each.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        preconditioning.setAttr("netdg_unknowns", self._unknowns)
        preconditioning.setAttr("netdg_scale", self._scale)
        self._set_up(matrix, preconditioning)

    def replace_matrix(self, matrix: PETSc.Mat) -> None:
        """As `set_matrix`. If it has the last one's pattern, the analysis of that serves again."""
        if self._has_failed:  # MUMPS does not recover
            self._create(dict(self._options.parameters))
        if self._ksp.getType() and _have_one_pattern(old := self._ksp.getOperators()[0], matrix):
            matrix.copy(old, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            matrix, self._is_reused = old, True
        self.set_matrix(matrix)

    def _set_up(self, matrix: PETSc.Mat, preconditioning: PETSc.Mat) -> None:
        self._ksp.setOperators(matrix, preconditioning)
        with self._running(), PETSc.Log.Event("NetDGSolverSetUp"):
            if self._ksp.getType() is None:
                self._ksp.setOptionsPrefix(self._prefix or None)
                self._ksp.setFromOptions()
                if self._ksp.pc.getType() == "fieldsplit":
                    set_splits(self._ksp.pc, self._unknowns, self._prefix)
            self._ksp.setUp()
            describe_splits(self._ksp.pc, self._unknowns)

    def _recover(self, reason: int) -> bool:
        """After a failed solve, set up a way that may succeed. Returns whether there is one."""
        options = dict(self._options.parameters)
        room = int(options.get("mat_mumps_icntl_14", 20))  # per cent more than MUMPS's estimate
        if self._lacks_workspace() and room < MOST_ROOM and "mat_mumps_icntl_14" not in self._given:
            options["mat_mumps_icntl_14"] = 4 * room
        elif reason == _Reason.DIVERGED_INDEFINITE_PC and "ksp_type" not in self._given:
            # Incomplete factors of a positive definite matrix need not be definite.
            options = {"ksp_gmres_restart": 100} | options | {"ksp_type": "gmres"}
        elif not (self._is_reused and self.is_factored):  # another matrix's pivots may not suit
            return self.strengthen()
        self._start_again(options)
        return True

    def _lacks_workspace(self) -> bool:
        """MUMPS delays small pivots, as a stiff wall makes them, and may outgrow its estimate."""
        is_mumps = self.is_factored and self._ksp.pc.getFactorSolverType() == "mumps"
        return is_mumps and self._ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY

    def strengthen(self) -> bool:
        """Change to the direct solver, unless the user chose this one. Returns whether it did."""
        if self.is_factored or not self._is_our_choice:
            return False
        self._start_again(solver_options("direct", self._prefix, self._symmetric, "direct"))
        return True

    def _start_again(self, options: dict[str, object]) -> None:
        old = self._ksp
        self._create(options)
        self._set_up(*old.getOperators())
        old.destroy()

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with self._options.inserted_options():
                yield
        except PETSc.Error as error:
            if isinstance(error.__cause__, NetworkError):  # from our Python preconditioner
                raise error.__cause__ from None
            raise

    def product(self, x: PETSc.Vec) -> PETSc.Vec:
        """The matrix as it was given, times x."""
        y = self._ksp.getOperators()[0] @ x
        y.scale(1 / self._scale)
        return y

    @PETSc.Log.EventDecorator("NetDGSolve")
    def solve(self, load: PETSc.Vec, reduction: float | None = None) -> PETSc.Vec:
        """Solve A x = load. For a correction, a smaller `reduction` of the residual may do."""
        if not np.isfinite(largest_entry(load)):
            raise NetworkError(
                "The right-hand side has NaN or infinite entries. "
                "Check the source, the junction source and the boundary values."
            )
        # On several ranks, PETSc frees what Python has let go only when all of them ask it to.
        PETSc.garbage_cleanup(load.comm)
        ksp, x = self._ksp, load.duplicate()
        x.zeroEntries()
        tolerance = ksp.rtol
        if reduction is not None:
            ksp.rtol = float(np.clip(reduction, TOLERANCE, 1e-2))
        ksp.setConvergenceHistory(1, reset=True)
        with self._running():
            ksp.solve(load * self._scale, x)
        ksp.rtol, reason, self._count = tolerance, ksp.getConvergedReason(), ksp.its
        self.iterations += self._count
        self._tests_convergence = reason != _Reason.CONVERGED_ITS
        self._reached = 0.0
        if reason == _Reason.CONVERGED_ATOL and ksp.norm:
            self._reached = ksp.norm / ksp.getConvergenceHistory()[0]
        if reason < 0 or not np.isfinite(largest_entry(x)):
            if self._recover(reason):
                return self.solve(load)
            self._has_failed = True
            cause = _REASONS[reason] if reason < 0 else "NaN or infinite values"
            raise self.failure(f"{cause} after {self._count} iterations")
        return x

    def may_be_off(self, trusted_contrast: float) -> bool:
        """Whether the last answer may have errors that hardly show in its residual.

        A cluster that weak links hold can be at the wrong level and yet lose almost nothing.
        A preconditioner that needs few iterations finds such errors, if rounding lets it.
        """
        if self.is_factored:
            return self.contrast > trusted_contrast
        return not self.checks_itself or self.contrast > (1e8 if self._count < 40 else 1e4)

    def failure(self, cause: str) -> Exception:
        other = "two-level" if self.is_factored else "direct"
        return fd.ConvergenceError(
            f"The solver ({self.description}) did not converge: {cause}. Try another preset, "
            f"such as {other!r}, and watch with -{self._prefix}ksp_monitor. "
            "A penalty given by hand may be too small: try penalty=None."
        )

    def destroy(self) -> None:
        self._ksp.destroy()


def _have_one_pattern(first: PETSc.Mat, second: PETSc.Mat) -> bool:
    pairs = zip(first.getValuesCSR()[:2], second.getValuesCSR()[:2], strict=True)
    return not anywhere(first.comm.tompi4py(), not all(np.array_equal(*pair) for pair in pairs))
