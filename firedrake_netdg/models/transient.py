"""Time-dependent diffusion."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating
from ufl.core.expr import Expr

from ..aliases import Coefficient, FilePath, SolverParameters, Where
from ..errors import NetworkError, warn
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_scalar, is_zero, require_positive
from ..forms.diffusion import DiffusionForms
from ..forms.mirror import Mirror, leaves
from ..forms.scheme import Continuous, InteriorPenalty
from ..mesh.base import BaseMesh
from ..network.conditions import Condition
from ..network.wells import split_wells
from ..parallel import extremes, total
from ..results.fluxes import Fluxes
from ..results.snapshot import Snapshot
from ..results.solution import Solution
from ..solvers.checked import EPSILON, IMBALANCE
from ..solvers.irksome_stepper import IrksomeStepper
from ..solvers.linear import LinearSolver
from ..solvers.stability import longest_step, stable_size
from ..solvers.tableaux import Tableau, inside_the_step
from ..stepping.step import OutletPlaces, Recording, Steps
from ..system.contribution import StepContribution, WellContribution
from ..system.equations import Equations
from ..system.form_parts import DiffusionPart
from ..system.stepper import Stepper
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
        *("junction_exchange", "tableau", "solver_parameters", "options_prefix"),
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
    ) -> None:
        super().__init__(
            mesh, require_degree(degree), initial, time, "u", isinstance(scheme, Continuous)
        )
        self.u, self.junction_exchange = self.function, junction_exchange
        self.kappa, self.source, self.reaction = kappa, source, reaction
        self.junction_source, self.bcs, self.scheme = junction_source, bcs, scheme
        self.storage, self.tableau = storage, tableau
        self.solver_parameters, self.options_prefix = solver_parameters, options_prefix
        self._steps = Steps()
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
        boundary = Boundary(mesh, split_wells(self.bcs)[0], prepare)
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
        self._tableau = self.tableau or irksome.Alexander()
        _warn_if_inconsistent(self._tableau)
        mirror = Mirror()
        self._forms, storage = self._terms(mirror)
        self._part = DiffusionPart(
            self._forms, self._layout, self._state, mirror, self.u, storage, self.time
        )
        self._fluxes: Fluxes | None = None
        # Over the last step's stages: what each component lost, and the gross rate of storage.
        self._lost: np.ndarray | None = None
        self._is_always_stable = stable_size(self._tableau) == np.inf
        self._longest_step = (-1, np.inf)  # with the version of the matrices that it is for
        for name in ("_irksome", "_stepper"):
            vars(self).pop(name, None)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(Equations({self._part: ""}), self.solver_parameters, self.options_prefix)

    @cached_property
    def _irksome(self) -> IrksomeStepper:
        forms, storage = self._terms(lambda expression: expression)

        def residual(rate: Expr, v: Expr) -> ufl.Form:
            return forms.mass(storage, rate, v) + forms.residual(self.u, v)

        options = self.solver_parameters, self.options_prefix
        kind = self._part.is_symmetric, self._stepper.equations.is_linear
        return IrksomeStepper(residual, self.u, self.time, self._tableau, *options, *kind)

    @property
    def _goes_by_stage(self) -> bool:
        coefficients = np.asarray(self._tableau.A, dtype=float)
        return not np.triu(coefficients, 1).any() and bool((coefficients.diagonal() > 0).all())

    def _advance(self, start: float, dt: float) -> None:
        if not is_zero(self.kappa):
            warn_if_cut(self.mesh)
        if self._share_wells():
            if annotate_tape():
                raise NetworkError("pyadjoint cannot record wells. Use stop_annotating() round it.")
            return self._steps.take([self], dt)
        self._fluxes, times = None, start + dt * inside_the_step(self._tableau.c, start, dt)
        if not self._is_always_stable:
            self._require_stable(times, dt)
        if by_irksome := annotate_tape() or not self._goes_by_stage:
            self._advance_by_irksome(start, dt, times)
        else:
            self._advance_by_stage(start, dt)
        self._look_at(start + dt * inside_the_step([1], start, dt))
        if by_irksome and self._loses_mass():
            warn(
                f"A step loses over {MOST_LOST:.1%} of the flow, so u is wrong: see `balance`. "
                "Leave out ksp_rtol and ksp_atol, or take the 'direct' solver."
            )

    def _require_stable(self, times: np.ndarray, dt: float) -> None:
        part, equations = self._part, self._stepper.equations
        with stop_annotating():
            self._read_state()
        for time in times:
            self._look_at([time])
            if self._longest_step[0] != part.version or not equations.is_linear:
                solver = LinearSolver(part.unknowns, "direct", "netdg_mass_", True, "direct")
                jacobian = equations.jacobian(np.inf, equations.derivatives())
                longest = longest_step(self._tableau, part.mass, jacobian, solver)
                solver.destroy()
                self._longest_step = part.version, longest
            if dt > (longest := self._longest_step[1]):
                raise NetworkError(
                    f"A step of {dt:.3g} is unstable with this tableau, on this mesh. Take steps "
                    f"of at most {0.99 * longest:.3g}, or an implicit tableau, as the default is."
                )

    @property
    def _ends_on_a_stage(self) -> bool:
        last = np.asarray(self._tableau.A, dtype=float)[-1]
        return np.allclose(last, np.asarray(self._tableau.b, dtype=float), rtol=0, atol=1e-12)

    def _advance_by_stage(self, start: float, dt: float) -> None:
        self._read_state()
        part, losses, measures = self._part, [], not self._ends_on_a_stage

        def observe(span: float) -> None:
            if measures:
                losses.append(self._loss(part.residual(), part.rate, span / dt))

        self._stepper.advance(self._tableau, start, dt, observe)
        self._finish_stages()
        self._lost = np.sum(losses, axis=0) if measures else None

    def _loss(self, supplied: PETSc.Vec, rate: PETSc.Vec, weight: float) -> np.ndarray:
        """A stage's part in `_lost`."""
        stored = (self._part.mass @ rate).array_r
        rows = weight * (supplied.array_r - stored), np.abs(weight * stored)
        return np.array([self._state.by_component(values) for values in rows])

    def _finish_stages(self) -> None:
        self._fluxes = None
        self._publish(self._state.values())
        if not self._ends_on_a_stage:
            self._part.rate = None
            self._lost = np.full((2, 1), np.nan)  # a coupled step does not show its wall's stages

    def _share_wells(self) -> WellContribution | None:
        return self._wells.of_flow(self._part, self.bcs)

    def share_step(self) -> StepContribution:
        self._read_inputs()
        self._read_state()
        if not (self._goes_by_stage and self._is_always_stable):
            raise NetworkError(
                "Coupled steps need a diagonally implicit tableau that is stable for steps of any "
                "length, as the default is."
            )
        if (wells := self._share_wells()) and not self._ends_on_a_stage:
            raise NetworkError(
                "Wells need a tableau whose last stage ends the step, as the default's does."
            )
        return StepContribution(
            {self._part: ""},
            [],
            self._tableau,
            insists=self.tableau is not None,
            finish=lambda time: self._finish_stages(),
            fluxes=self._present_fluxes,
            leaving=lambda: self._present_fluxes().leaving(),
            wells=wells,
        )

    @property
    def mass(self) -> float:
        """∫ s u."""
        self._read_inputs()
        self._read_state()
        return (self._part.mass @ self._state.values()).sum()

    def _look_at(self, times: Iterable[float]) -> None:
        with stop_annotating():
            before = float(self.time)
            for time in times:
                self._part.follow(time)
            self.time.assign(before)

    def _advance_by_irksome(self, start: float, dt: float, times: np.ndarray) -> None:
        """For stages that are coupled or explicit, and for pyadjoint's tape."""
        self._look_at(times)  # checks the data
        part = self._part
        low, high = extremes(self.mesh.comm, dt * part.stiffness(1 / dt))
        if high > 1e9 * low:
            warn(
                f"The conductances span {high / low:.0e}, so rounding may spoil this step. Only "
                "diagonally implicit steps that pyadjoint does not record are refined."
            )
        with stop_annotating():
            self._read_state()
        self._irksome.advance(start, dt, size=high)
        with stop_annotating():
            lost = self._lost_by_irksome(dt, times)
            self._read_state()
        self._fluxes, part.rate, self._lost = None, None, lost

    def _lost_by_irksome(self, dt: float, times: np.ndarray) -> np.ndarray:
        """Put its stages into our own equations. The state is still that before the step."""
        part, rates, end = self._part, self._irksome.rates(), self._part.shown()
        changes = dt * np.asarray(self._tableau.A, dtype=float) @ rates
        change, rate, losses = self._layout.unknowns.vector(), self._layout.unknowns.vector(), []
        weights = np.asarray(self._tableau.b, dtype=float)
        for stage, time in enumerate(times):
            part.show(self._state.values().array_r + changes[stage])  # coefficients may hold u
            try:
                self._look_at([time])
            finally:
                part.show(end)
            change.array, rate.array = changes[stage], rates[stage]
            supplied = part.residual() - part.operator @ change
            losses.append(self._loss(supplied, rate, weights[stage]))
        return np.sum(losses, axis=0)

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

    def _loses_mass(self) -> bool:
        if self._step_imbalance(0) <= MOST_LOST:  # measuring the flow costs more
            return False
        return self._step_imbalance(max(self._part.fluxes().totals())) > MOST_LOST

    def _read_state(self) -> bool:
        if not super()._read_state():
            return False
        self._state.relevel()
        self._fluxes = self._part.rate = self._lost = None
        return True

    def _present_fluxes(self) -> Fluxes:
        self._read_state()
        if self._fluxes is None:
            self._fluxes = self._part.fluxes()
            self._fluxes.wells = self._wells.flows
            if "_irksome" in vars(self) and self._part.rate is None:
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
        """
        fluxes, part = self._present_fluxes(), self._part
        if part.rate is None:
            steady = fluxes.balance()
            stored = (
                steady["inflow"] + steady["sources"] + steady.get("wall", 0) - steady["outflow"]
            )
            imbalance = self._step_imbalance(max(fluxes.totals()))
            return steady | {"imbalance": imbalance, "storage": stored}
        rates = (part.mass @ part.rate).array_r
        stored, gross = total(self.mesh.comm, np.array([rates.sum(), np.abs(rates).sum()]))
        return fluxes.balance(stored, gross) | {"storage": float(stored)}

    def run(
        self, until: float, dt: float, output: FilePath | None = None, every: int = 1
    ) -> fd.Function:
        """Take equal steps of at most `dt`, writing each `every`-th to a .pvd series. Returns u."""
        return self._runs.run(self, [self], until, dt, output, every, None)[0]

    @contextmanager
    def share_run(self, outlets: OutletPlaces) -> Iterator[Recording]:
        """What the model notes at each time of a run, and returns from it."""
        yield Recording(lambda: None, lambda: self.u)


def _warn_if_inconsistent(tableau: Tableau) -> None:
    a, b, c = (np.asarray(part, dtype=float) for part in (tableau.A, tableau.b, tableau.c))
    if abs(b @ (a.sum(axis=1) - c)) > 1e-8:  # as in Irksome's PEPRK(4, 2, 5)
        warn(
            "The tableau's times c are not the sums of its rows, so with data that depends on "
            "time it may be of order 1 only. Take another tableau."
        )
