"""PETSc's SNES, set up from the user's options."""

from collections.abc import Mapping
from typing import NamedTuple

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ...aliases import SolverParameters
from ...errors import NetworkError, listing, warn
from ...solvers.presets import as_prefix, own_options
from .attempt import Attempt, Reason, Steps
from .problem import Jacobian

#: The methods that need only a residual and a Jacobian. The others need bounds, grids or domains.
METHODS = ("newtonls", "newtontr", "ksponly", "qn", "ngmres", "anderson", "nrichardson", "ncg")
#: PETSc's own tests see only the largest part, so they apply only if the user sets them.
_DEFAULTS = {"snes_rtol": 0.0, "snes_atol": 0.0, "snes_stol": 0.0, "snes_linesearch_max_it": 20}
MOST_CAUTIOUS_STEPS = 100


def _is_for_snes(name: str) -> bool:
    return name.startswith(("snes_", "npc_"))


def without_snes(parameters: SolverParameters) -> SolverParameters:
    """What the linear solver takes of a user's options."""
    if not isinstance(parameters, Mapping):
        return parameters
    given = own_options(parameters)
    return {name: value for name, value in given.items() if not _is_for_snes(name)} or None


class Result(NamedTuple):
    reason: int
    iterations: int


class Snes:
    """Runs attempts. One SNES serves them all, unless an attempt has changed its settings.

    Attributes
    ----------
    given
        The names of the options that the user has set, in a dict or on the command line.
    """

    def __init__(
        self, jacobian: Jacobian, parameters: SolverParameters, prefix: str | None
    ) -> None:
        self._jacobian, self.prefix = jacobian, as_prefix(prefix)
        own = {name: value for name, value in own_options(parameters).items() if _is_for_snes(name)}
        self._options, self._unchecked = OptionsManager(_DEFAULTS | own, self.prefix), set(own)
        chosen = self._options.parameters
        self.given = {name for name in chosen if _is_for_snes(name)} - (set(_DEFAULTS) - set(own))
        self.method = str(chosen.get("snes_type", "newtonls"))
        self._is_tested = chosen.get("snes_convergence_test") != "skip"
        self._snes: PETSc.SNES | None = None
        if self.method not in METHODS:
            raise NetworkError(
                f"snes_type {self.method} is not supported. Take one of {', '.join(METHODS)}."
            )

    def run(self, attempt: Attempt) -> Result:
        self._attempt, self._is_changed = attempt, False
        try:
            with self._options.inserted_options():
                snes = self._snes = self._snes or self._new_snes()
                if attempt.steps is Steps.CAUTIOUS and "snes_max_it" not in self.given:
                    snes.setTolerances(max_it=MOST_CAUTIOUS_STEPS)
                self._follow_attempt(snes)
                snes.solve(None, attempt.x)
                self._warn_of_unused()
            result = Result(snes.reason, snes.its)
        except PETSc.Error as error:
            result = self._explained(error)
        if self._is_changed:
            self.destroy()
        return result

    def _explained(self, error: PETSc.Error) -> Result:
        """PETSc raises what a callback raised, and its own errors, which come from the options."""
        snes, cause, self._snes = self._snes, error.__cause__, None
        if isinstance(cause, NetworkError) and snes:
            self._attempt.trouble = str(cause)
            return Result(Reason.DIVERGED_JACOBIAN_DOMAIN, snes.its)
        if cause is not None:
            raise cause from None
        if snes and snes.reason < 0:  # with snes_error_if_not_converged
            return Result(snes.reason, snes.its)
        if not self.given:
            raise error
        last = str(error).strip().split("\n")[-1].partition("] ")[2]
        if snes and snes.its:
            self._attempt.trouble = f"PETSc says: {last}"
            return Result(Reason.DIVERGED_INNER, snes.its)
        raise NetworkError(
            f"PETSc cannot solve with the options {listing(sorted(self.given), most=10)}: "
            f"{last.rstrip('.')}. Correct them, or leave them out."
        ) from None

    def _new_snes(self) -> PETSc.SNES:
        matrix = self._jacobian.matrix
        snes = PETSc.SNES().create(comm=matrix.comm)
        snes.setOptionsPrefix(self.prefix or None)
        snes.setFunction(lambda *args: self._attempt.function(*args), matrix.createVecLeft())
        snes.setJacobian(lambda *args: self._attempt.jacobian(*args), matrix)
        # The user's KSP options are for the linear solver within this preconditioner.
        snes.ksp.setOptionsPrefix(self.prefix + "netdg_newton_")
        snes.ksp.setType("fgmres" if "snes_mf_operator" in self.given else "preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self._jacobian)
        snes.setFromOptions()
        if self.given & {"snes_fd", "snes_fd_color"}:
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if self._is_tested:
            snes.setConvergenceTest(self._converged)
        if snes.getUseEW():
            snes.ksp.setPreSolve(lambda ksp, *_: setattr(self._jacobian, "reduction", ksp.rtol))
        return snes

    def _converged(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        reason = self._attempt.converged(snes, count, norms)
        self._follow_attempt(snes)
        return reason

    def _follow_attempt(self, snes: PETSc.SNES) -> None:
        if self._attempt.needs_full_steps and self.method == "newtonls" and not self._is_changed:
            self._is_changed = True
            snes.getLineSearch().setType("basic")
            snes.setLineSearchPreCheck(lambda _, falls: self._attempt.shorten(snes, falls))

    def _warn_of_unused(self) -> None:
        options = PETSc.Options()
        unused = sorted(name for name in self._unchecked if not options.used(self.prefix + name))
        self._unchecked = set()
        if unused:
            warn(f"PETSc did not use {listing(unused)}. Correct the spelling, or leave it out.")

    def destroy(self) -> None:
        if self._snes:
            self._snes.destroy()
        self._snes = None
