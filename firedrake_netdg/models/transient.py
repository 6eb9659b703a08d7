"""Time-dependent diffusion."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations
from ufl.core.expr import Expr

from ..aliases import Coefficient, FilePath, SolverParameters, Where
from ..caching import derived
from ..diagnostics.steep_cells import check_kappa
from ..diagnostics.wells import WellCheck
from ..errors import NetworkError, warn
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_scalar, is_zero, require_positive
from ..forms.diffusion import DiffusionForms
from ..forms.mirror import Mirror, leaves
from ..forms.scheme import Continuous, InteriorPenalty
from ..mesh.base import BaseMesh
from ..network.conditions import Condition
from ..network.wells import split_wells
from ..parallel import total
from ..results.fluxes import Fluxes
from ..results.snapshot import Snapshot
from ..results.solution import Solution
from ..solvers.checked import EPSILON, IMBALANCE
from ..solvers.irksome_stepper import IrksomeStepper
from ..solvers.stability import stable_size
from ..solvers.tableaux import Tableau, inside_the_step, is_diagonally_implicit, is_stiffly_accurate
from ..stepping.other_tableaux import IrksomeStages, StabilityLimit
from ..stepping.run import OutletPlaces, Recording
from ..system.contribution import Step, StepContribution, WellContribution
from ..system.form_parts import DiffusionPart
from ..system.steady import Outcome
from ..transaction import Attributes, Restorable
from .diffusion import as_ties
from .evolution import Evolution
from .inputs import require_degree, warn_if_cut

#: Irksome's solves are not refined. A step that loses more of the flow than this gets a warning.
MOST_LOST = 1e-3


class TransientDiffusion(Evolution):
    """s ∂u/∂t - div(κ grad u) + r u = f, on ``mesh.whole``.

    Each argument is an attribute too. Every step reads it anew, or else replacing it raises.

    Parameters
    ----------
    mesh, degree, kappa, source, reaction, junction_source, bcs, scheme, junction_exchange
        As for `Diffusion`. Each may depend on `time` and on `u`. With κ = 0 nothing diffuses.
    storage, initial
        s, and u at the start.
    stored
        What a unit holds, in place of s u: an expression of the model's `u`, or a function that
        makes one from it. The steps then conserve its integral, which is `mass`.
    time
        The Constant that stands for t in the data. By default a new one starts at 0.
    tableau
        One of Irksome's Butcher tableaux. The default, ``Alexander()``, is L-stable, of order 3.
        An explicit one refuses steps that are too long to be stable.
    solver_parameters, options_prefix
        A preset or a dict, for each stage's solve.

    Attributes
    ----------
    u : Function
        The present state.
    """

    _part: DiffusionPart

    INPUTS = (
        *("kappa", "source", "reaction", "junction_source", "bcs", "scheme", "storage"),
        *("stored", "junction_exchange", "tableau", "solver_parameters", "options_prefix"),
    )

    def __init__(
        self,
        mesh: BaseMesh,
        degree: int = 1,
        kappa: Coefficient = 1,
        source: Coefficient = 0,
        reaction: Coefficient = 0,
        junction_source: Coefficient = 0,
        bcs: Iterable[Condition] = (),
        scheme: InteriorPenalty | None = None,
        *,
        storage: Coefficient = 1,
        initial: Coefficient = 0,
        time: fd.Constant | None = None,
        tableau: Tableau | None = None,
        solver_parameters: SolverParameters = None,
        options_prefix: str = "transient_",
        junction_exchange: Coefficient | None = None,
        stored: Coefficient | Callable[[fd.Function], Expr] | None = None,
    ) -> None:
        super().__init__(
            mesh, require_degree(degree), initial, time, "u", isinstance(scheme, Continuous)
        )
        self._well_check = WellCheck()
        self.u, self.junction_exchange = self.function, junction_exchange
        self.kappa, self.source, self.reaction = kappa, source, reaction
        self.junction_source, self.bcs, self.scheme = junction_source, bcs, scheme
        self.storage, self.stored, self.tableau = storage, stored, tableau
        self.solver_parameters, self.options_prefix = solver_parameters, options_prefix
        self._read_inputs()

    def _terms(self, prepare: Callable[[Expr], Expr]) -> tuple[DiffusionForms, Expr]:
        """The steady terms and the storage, with `prepare` applied to each coefficient."""
        mesh = self.mesh
        source, reaction, junction_source, storage = (
            prepare(as_scalar(mesh, getattr(self, name), name))
            for name in ("source", "reaction", "junction_source", "storage")
        )
        kappa = as_coefficient(mesh, self.kappa, "kappa", default=None)
        kappa, own = prepare(kappa), prepare(self.u) if self.u in leaves(kappa) else None
        boundary = Boundary(mesh, split_wells(self.bcs)[0], prepare, self.time)
        require_positive(mesh, storage, "storage")
        terms = (self.scheme, source, reaction, junction_source)
        ties = as_ties(mesh, self.junction_exchange)
        ties = None if ties is None else prepare(ties)
        if (is_still := is_zero(self.kappa)) and boundary.dirichlet:
            raise NetworkError("kappa is not positive, so a Dirichlet condition would not act.")
        role = "diffusion" if is_still else "kappa"
        forms = DiffusionForms(mesh, self.degree, kappa, boundary, *terms, None, role, ties, own)
        if forms.is_continuous != self._layout.unknowns.is_continuous:
            raise NetworkError("The space of u cannot change. Make a new model with this scheme.")
        return forms, storage

    def _build(self) -> None:
        import irksome

        if self.solver_parameters in ("fieldsplit", "riesz"):
            raise NetworkError(f"{self.solver_parameters!r} is for steady solves. Use 'two-level'.")
        self._kappa_was_steep = False
        self._tableau = self.tableau or irksome.Alexander()
        _warn_if_inconsistent(self._tableau)
        mirror = Mirror()
        forms, storage = self._terms(mirror)
        if stored := self._new_stored(mirror):
            self._require_fit_for_stored()
            storage = stored.slope
        self._part = DiffusionPart(
            forms, self._layout, self._state, mirror, self.u, storage, self.time, stored=stored
        )
        self._follow_storage(self._part)
        self._fluxes: Fluxes | None = None
        # Over the last step's stages: what each component lost, and the gross rate of storage.
        self._lost: np.ndarray | None = None
        self._was_by_irksome = False
        self._is_diagonal = is_diagonally_implicit(self._tableau)
        self._ends_on_a_stage = is_stiffly_accurate(self._tableau)
        is_stable = stable_size(self._tableau) == np.inf
        self._stability = None if is_stable else StabilityLimit(self._part, self._tableau)

    def _require_fit_for_stored(self) -> None:
        if not (isinstance(self.storage, int | float) and self.storage == 1):
            raise NetworkError("stored takes the place of storage. Leave out one of them.")
        if not (is_diagonally_implicit(self._tableau) and is_stiffly_accurate(self._tableau)):
            raise NetworkError(
                "stored needs a diagonally implicit tableau whose last stage ends the step, as the "
                "default's does."
            )

    @derived(lambda self: self._part)
    def _irksome(self) -> IrksomeStages:
        forms, storage = self._terms(lambda expression: expression)
        if self._part.stored or forms.boundary.schedules:
            raise NetworkError(
                "stored and a Schedule need a diagonally implicit tableau, as the default is, and "
                "pyadjoint cannot record them."
            )

        def residual(rate: Expr, v: Expr) -> ufl.Form:
            return forms.mass(storage, rate, v) + forms.residual(self.u, v)

        options = self.solver_parameters, self.options_prefix
        kind = self._part.is_symmetric, not self._part.derivatives(self._part)
        stepper = IrksomeStepper(residual, self.u, self.time, self._tableau, *options, *kind)
        return IrksomeStages(self._part, stepper)

    def _own_wells(self) -> WellContribution | None:
        return self._wells.of_flow(self._part, self.bcs)

    def _own_state(self) -> list[Restorable]:
        return [*super()._own_state(), Attributes(self, "_fluxes", "_lost", "_was_by_irksome")]

    def _require_usable_tableau(self, has_wells: bool) -> None:
        """For a step with other models, or with wells."""
        if has_wells and annotate_tape():
            raise NetworkError("pyadjoint cannot record wells. Use stop_annotating() round it.")
        if not self._is_diagonal or self._stability:
            raise NetworkError(
                "Coupled steps need a diagonally implicit tableau that is stable for steps of any "
                "length, as the default is."
            )
        if has_wells and not self._ends_on_a_stage:
            raise NetworkError(
                "Wells need a tableau whose last stage ends the step, as the default's does."
            )

    def share_step(self, *, alone: bool = False) -> StepContribution:
        self._read_inputs()
        self._read_state()
        if alone:
            warn_if_cut(self.mesh, self.kappa)
        if (wells := self._own_wells()) or not alone:
            self._require_usable_tableau(bool(wells))
        by_irksome, part, losses = annotate_tape() or not self._is_diagonal, self._part, []
        has_final_rate = self._ends_on_a_stage and not by_irksome

        def observe(duration: float) -> None:
            if alone and not has_final_rate:
                stored = part.storing()
                rows = duration * (part.residual().array_r - stored), np.abs(duration * stored)
                losses.append([self._state.by_component(values) for values in rows])

        @no_annotations
        def finish(step: Step) -> None:
            self._publish()
            self._fluxes, self._lost, self._was_by_irksome = None, None, by_irksome
            if not has_final_rate:
                part.follow(step.start + step.dt * inside_the_step([1], step.start, step.dt)[0])
                part.rate = None
                # A coupled step does not show its wall's stages.
                self._lost = np.sum(losses, axis=0) / step.dt if alone else np.full((2, 1), np.nan)

        def check(step: Step) -> None:
            self._kappa_was_steep = self._kappa_was_steep or check_kappa(part, step.end)
            self._well_check.after(self._wells.term, step.dt, step.is_reported)
            self._formulas.after_step(self.u)
            self._warn_if_mass_is_lost()

        own = StepContribution(
            parts={part: ""},
            wells=wells,
            state=self._own_state(),
            tableau=self._tableau,
            insists=self.tableau is not None,
            integrator=self._irksome if by_irksome else None,
            begin=lambda step: self._stability.require(step) if self._stability else None,
            observe=observe,
            finish=finish,
            check=check,
            fluxes=self._present_fluxes,
            leaving=lambda: self._present_fluxes().leaving(),
        )
        return self._with_loss(own)

    def _finish_solve(self, found: Outcome) -> None:
        self._admit_state()
        self._fluxes = found.fluxes[self._part]
        check_kappa(self._part)
        self._well_check.after(self._wells.term, np.inf)

    @property
    def mass(self) -> float:
        """∫ s u, or the integral of `stored`."""
        self._read_inputs()
        self._read_state()
        if stored := self._part.stored:
            self._part.follow()
            return total(self.mesh.comm, stored.amounts.sum()).item()
        return (self._part.mass @ self._state.values()).sum()

    def _rounding(self) -> float:
        """What the last digit of u is worth in the fluxes."""
        sizes = self._part.operator.getDiagonal().array_r * self.u.dat.data_ro
        return float(EPSILON * np.sqrt(self._state.by_component(sizes**2).sum()))

    def _step_imbalance(self, flow: float) -> float:
        """What the last step lost, over what was stored or else over the `flow`."""
        if self._lost is None:
            return 0.0
        lost, stored = np.abs(self._lost).sum(axis=1)
        # At rest, all that moves is rounding.
        return float(lost / (max(stored, flow, self._rounding() / IMBALANCE) or 1))

    def _warn_if_mass_is_lost(self) -> None:
        if not self._was_by_irksome or self._step_imbalance(0) <= MOST_LOST:
            return  # measuring the flow costs more
        if self._step_imbalance(max(self._part.fluxes().totals())) > MOST_LOST:
            warn(
                f"A step loses over {MOST_LOST:.1%} of the flow, so u is wrong: see `balance`. "
                "Leave out ksp_rtol and ksp_atol, or take the 'direct' solver."
            )

    def _admit_state(self) -> None:
        self._state.relevel()
        self._fluxes = self._part.rate = self._lost = None

    def _present_fluxes(self) -> Fluxes:
        self._read_state()
        if self._fluxes is None:
            self._fluxes = self._part.fluxes()
            self._fluxes.wells = self._wells.flows
            if self._was_by_irksome:
                noise = self._rounding()
                if noise > IMBALANCE * self._fluxes.through_flow().sum() > 0:
                    warn(
                        f"Rounding in u leaves fluxes uncertain by about {noise:.1e}. Subtract "
                        "u's level from the data, or take the default tableau."
                    )
        return self._fluxes

    @property
    def fluxes(self) -> Fluxes:
        return self._present_fluxes()

    def snapshot(self) -> Solution:
        return Snapshot.of(self.mesh, self.u, self.fluxes, float(self.time), self.wells)

    def flux(self, where: Where = None, domain: Hashable | None = None) -> float:
        """What leaves per unit of time at the end of the last step, as `Solution.flux` has it."""
        return self._present_fluxes().at(where, domain)

    @property
    def balance(self) -> dict[str, float]:
        """As `Solution.balance`, at the end of the last step, with the rate of "storage" too.

        Where no stage lies at the end of the step, or Irksome took it, the storage is what the
        other three leave. The imbalance is then that of the whole step, over its stages.

        If the storage depends on u, "lost" is the mass that all steps so far have lost by that, and
        the imbalance is at least that over the mass that they stored.
        """
        found = self._balance()
        if loss := self._loss:
            found |= {"lost": loss.lost, "imbalance": max(found["imbalance"], loss.fraction)}
        return found

    def _balance(self) -> dict[str, float]:
        fluxes, part = self._present_fluxes(), self._part
        if part.rate is None:
            steady = fluxes.balance()
            stored = (
                steady["inflow"] + steady["sources"] + steady.get("wall", 0) - steady["outflow"]
            )
            imbalance = self._step_imbalance(max(fluxes.totals()))
            return steady | {"imbalance": imbalance, "storage": stored}
        rates = part.storing()
        stored, gross = total(self.mesh.comm, np.array([rates.sum(), np.abs(rates).sum()]))
        return fluxes.balance(stored, gross) | {"storage": float(stored)}

    def run(
        self,
        until: float,
        dt: float | None = None,
        output: FilePath | None = None,
        every: int = 1,
        *,
        accuracy: float | None = None,
    ) -> fd.Function:
        """Step to the time `until`, and return u.

        Parameters
        ----------
        dt, accuracy
            With no `dt`, the steps are chosen so that the error of each is within `accuracy` of the
            unknown's range, by default 0.001. With both, `dt` is the longest step. With `dt` alone,
            the steps are equal and at most that long, and the run warns if they are too long.
        output, every
            A .pvd file, to whose series every so many steps are written.
        """
        return self._runs.run(self, [self], until, dt, output, every, None, accuracy)[0]

    @contextmanager
    def share_run(self, outlets: OutletPlaces) -> Iterator[Recording]:
        yield Recording(lambda: None, lambda: self.u)


def _warn_if_inconsistent(tableau: Tableau) -> None:
    a, b, c = (np.asarray(part, dtype=float) for part in (tableau.A, tableau.b, tableau.c))
    if abs(b @ (a.sum(axis=1) - c)) > 1e-8:  # as in Irksome's PEPRK(4, 2, 5)
        warn(
            "The tableau's times c are not the sums of its rows, so with data that depends on "
            "time it may be of order 1 only. Take another tableau."
        )
