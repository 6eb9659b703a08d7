"""A solute in a solved flow."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from math import isclose
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from ..aliases import Coefficient, FilePath, SolverParameters, Where
from ..assembly.levelled import Levelled
from ..assembly.links import Links
from ..assembly.whole import WholeLayout
from ..caching import derived
from ..diagnostics.steep_cells import check_decay
from ..errors import NetworkError, warn
from ..forms.advection import Advection
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_scalar, require_positive
from ..forms.literals import without_literals, without_variables
from ..forms.mirror import Mirror, leaves
from ..forms.transport import TransportForms
from ..mesh.base import BaseMesh
from ..network.conditions import Condition
from ..network.matrix import MatrixDiffusion
from ..parallel import anywhere, total
from ..results.balancing import balanced_outflows
from ..results.breakthrough import Breakthrough
from ..results.conduits import cross_section, is_nearly_sealed, require_fractures
from ..results.fluxes import Fluxes, flux_at_corners
from ..results.solution import Solution
from ..results.wells import named_wells
from ..solvers.presets import as_prefix
from ..solvers.tableaux import BACKWARD_EULER, TWO_STAGES, Tableau
from ..stepping.flux_correction import Bounds
from ..stepping.limiting import Limiting
from ..stepping.outlets import Outlet, curve_recording
from ..stepping.redistribution import Redistribution
from ..stepping.run import OutletPlaces, Recording
from ..stepping.solute import Accounts, Ledger, Solute
from ..system.contribution import Step, StepContribution, WellContribution
from ..system.equations import require_carried
from ..system.form_parts import SolutePart
from ..system.multirate import MultirateTransfer
from ..system.part import Coupling, Part
from ..system.steady import Outcome
from ..system.wells.model_wells import solute_conditions
from ..system.wells.solute import Drainage
from ..transaction import Attributes, Restorable
from .evolution import Evolution
from .inputs import require_degree


class Transport(Evolution):
    """A ∂c/∂t + div(q c - A D grad c) + A λ c = f, with complete mixing at junctions.

    Each argument is an attribute too. Every step reads it anew, or else replacing it raises.

    Parameters
    ----------
    flow
        The Solution whose conservative flux is q.
    degree
        That of c. Degree 0 takes backward Euler steps, and never overshoots.
    storage
        A. By default a vessel's π r² from the field "radius", a fracture's aperture, or else 1.
        In a bulk it is the porosity: by default that field, or else 1.
    stored
        What a unit holds, dissolved and sorbed, in place of A c in the first term: an expression of
        the model's `c`, or a function that makes one from it. `mass` is then its integral.
    diffusion, decay, source
        D, λ and f. D may be 0 in some cells or in all. Each may depend on `time` and on `c`.
    bcs
        `Dirichlet` sets the concentration of the fluid that enters or passes there, and holds
        against diffusion. Elsewhere, fluid enters clean and leaves freely. `Inflow` and `Robin`
        add solute to the fluid that passes. The flow's wells are places too.
    matrix
        A `MatrixDiffusion`, for the rock on both sides of fractures. It starts at `initial` too.
    initial, time
        c at the start, and the Constant that stands for t in the data.
    bounds
        (lowest, highest), within which c stays. The highest may be infinite.
    solver_parameters, options_prefix
        A preset or a dict. The default is "direct", whose factors all steps share, or ILU
        in a large bulk.

    Attributes
    ----------
    c : Function
        The present concentration.
    added, left, decayed : float
        The solute so far that came in (net of diffusion out), flowed out, and decayed.
    """

    INPUTS = (
        *("flow", "storage", "diffusion", "decay", "source", "bcs", "bounds", "matrix"),
        *("stored", "solver_parameters", "options_prefix"),
    )

    def __init__(
        self,
        flow: Solution,
        degree: int = 1,
        *,
        storage: Coefficient | None = None,
        diffusion: Coefficient = 0,
        decay: Coefficient = 0,
        source: Coefficient = 0,
        bcs: Iterable[Condition] = (),
        initial: Coefficient = 0,
        time: fd.Constant | None = None,
        bounds: tuple[float, float] | None = None,
        solver_parameters: SolverParameters = None,
        options_prefix: str = "transport_",
        matrix: MatrixDiffusion | None = None,
        stored: Coefficient | Callable[[fd.Function], Expr] | None = None,
    ) -> None:
        _require_no_tape()
        super().__init__(_mesh_of(flow), require_degree(degree, lowest=0), initial, time, "c")
        self.c = self.function
        self.flow, self.storage, self.diffusion, self.decay = flow, storage, diffusion, decay
        self.source, self.bcs, self.bounds = source, bcs, bounds
        self.solver_parameters, self.options_prefix = solver_parameters, options_prefix
        self.matrix, self.stored = matrix, stored
        self.added = self.left = self.decayed = 0.0
        self._shared_volume: float | None = None
        self._outlets: dict[object, Outlet] = {}
        self._redistribution: Redistribution | None = None
        self._transfer: MultirateTransfer | None = None
        self._was_assigned = False  # c, since the last step
        self._has_stepped = self._is_steady = False
        self._read_inputs()

    def _inputs(self) -> list[object]:
        return [*super()._inputs(), self._shared_volume]

    @property
    def _volume(self) -> float:
        return self._shared_volume or self.flow.fluxes.volume

    @property
    def _tableau(self) -> Tableau:
        return TWO_STAGES if self.degree else BACKWARD_EULER

    def share_volume(self, blood: "Transport") -> None:
        """Take the flow in the unit of volume of the vessels that this tissue is coupled to."""
        ours, theirs = self.flow.fluxes, blood.flow.fluxes
        if ours.volume != theirs.volume and self._shared_volume != theirs.volume:
            if ours.volume != 1:
                raise NetworkError(
                    "The tissue's flow is in nl/min, but the vessels' is in cubed lengths. "
                    "Take both from one Coupled, or solve the vessels with BloodFlow."
                )
            if anywhere(self.mesh.comm, ours.outflows.any()):
                warn(
                    "The blood's flow is in nl/min, so the tissue's is taken to be so too, though "
                    "it was solved alone. Solving both in one Coupled, with exchange=0 for a "
                    "sealed wall, says so."
                )
        self._shared_volume = None if ours.volume == theirs.volume else theirs.volume

    def _advection(self) -> Advection:
        mesh = self.mesh
        if _mesh_of(self.flow) is not mesh or self.flow.fluxes.moves != mesh.moves:
            raise NetworkError(
                "The flow belongs to another mesh, or to this one before it was moved. "
                "Solve the flow again on the model's mesh, and set it as the model's flow."
            )
        return self._balanced_flow

    @derived(lambda self: (self.flow, self._volume))
    def _balanced_flow(self) -> Advection:
        mesh, fluxes, volume = self.mesh, self.flow.fluxes, self._volume
        outflows = volume * balanced_outflows(mesh, fluxes)
        sources, is_open = volume * fluxes.sources, mesh.places.mask(fluxes.open_facets)
        return Advection(mesh, outflows, flux_at_corners(mesh, outflows), sources, is_open)

    def _build(self) -> None:
        mesh, mirror, advection = self.mesh, Mirror(), self._advection()
        storage = cross_section(self.flow) if self.storage is None else self.storage
        conditions, in_wells = solute_conditions(self.bcs, self.flow.fluxes.wells)
        storage = mirror(as_scalar(mesh, storage, "storage"))
        require_positive(mesh, storage, "storage")
        terms = (
            storage,
            mirror(as_coefficient(mesh, self.diffusion, "diffusion", default=None)),
            mirror(as_scalar(mesh, self.decay, "decay")),
            mirror(as_scalar(mesh, self.source, "source")),
            Boundary(mesh, conditions, mirror, self.time),
        )
        if (stored := self._new_stored(mirror)) and self.bounds is not None:
            raise NetworkError(
                "The limiter of bounds= would not conserve what is stored=. Leave out the bounds. "
                "With degree=0, the concentration does not overshoot."
            )
        bounds = None if self.bounds is None else Bounds(mesh, self.bounds)
        links = Links(mesh) if bounds and self.degree else None

        def new_solute(state: Levelled, layout: WholeLayout) -> Solute:
            is_ours = layout is self._layout
            forms = TransportForms(advection, layout.space.ufl_element().degree(), *terms, is_ours)
            c, fluxes = self.c if is_ours else None, self.flow.fluxes
            part = SolutePart(forms, layout, state, mirror, c, storage, self.time, stored=stored)
            part.wall_flow = None if fluxes.gains is None else fluxes.wall or True
            part.volume, wells = self._volume, fluxes.wells
            drainage = Drainage(part, wells, in_wells, self._wells.receive) if wells else None
            return Solute(
                part, links, drainage, self._new_transfer(part, terms[2]) if is_ours else None
            )

        low_order = solute = new_solute(self._state, self._layout)
        limiting = None
        if links:
            layout = WholeLayout(mesh, 0)
            low_order = new_solute(Levelled(mesh, layout.unknowns), layout)
        if bounds:
            self._redistribution = self._redistribution or Redistribution(mesh)
            prefix = as_prefix(self.options_prefix) + "bounds_"
            limiting = Limiting(bounds, solute, low_order, self._redistribution, prefix)
        self._adopt(solute, limiting)

    def _new_transfer(self, part: SolutePart, decay: Expr) -> MultirateTransfer | None:
        """The rock keeps what it holds, unless it is another one."""
        matrix, old = self.matrix, self._transfer
        is_same = matrix == (old and old.rock)
        if self._has_stepped and not is_same:
            raise NetworkError(
                "The matrix holds what earlier steps gave it, so it cannot be replaced."
            )
        if matrix is None:
            return None
        require_fractures(self.flow, matrix)
        if self.c in leaves(part.mirror.originals(decay)):
            raise NetworkError("In the matrix, the decay cannot depend on the concentration.")
        part.may_stand_alone = is_nearly_sealed(self.flow)
        transfer = MultirateTransfer(part, matrix, decay)
        if old and is_same:
            transfer.zones = old.zones
        else:
            transfer.start_at(self.c.dat.data_ro)
        return transfer

    def _adopt(self, solute: Solute, limiting: Limiting | None) -> None:
        """Go on with new terms, now that building them can no longer fail."""
        held = self._held() if self._has_stepped else None
        self._solute, self._part, self._limiting = solute, solute.part, limiting
        self._transfer = solute.transfer
        self._follow_storage(solute.part)
        if held is not None:
            self.added += self._held() - held  # a new storage fills at the concentration there
        for outlet in self._outlets.values():
            outlet.attach(solute)
        if not solute.drainage:
            self._wells.flows = None
        self._read_state()
        self._apply_bounds()

    def _own_couplings(self) -> list[Coupling]:
        return [self._transfer] if self._transfer else []

    def _own_wells(self) -> WellContribution | None:
        return self._wells.share([self._solute.drainage] if self._solute.drainage else [])

    def _own_state(self) -> list[Restorable]:
        accounts = Attributes(self, "added", "left", "decayed", "_has_stepped", "_is_steady")
        state = [*super()._own_state(), accounts, Attributes(self._solute, "capacities")]
        return [*state, *self._outlets.values(), *filter(None, [self._redistribution])]

    def _admit_state(self) -> None:
        self._is_steady, self._was_assigned = False, True
        self._apply_bounds()

    def _apply_bounds(self) -> None:
        if self._limiting:
            self._limiting.admit(f"The {'' if self._has_stepped else 'initial '}concentration")
            self._publish()
        for outlet in self._outlets.values():
            outlet.update()

    def _read_all(self) -> None:
        """Before its first step, or with its clock set back, the model starts as a new one does."""
        self._read_inputs()
        self._read_state()
        now = float(self.time)
        if not self._has_stepped:
            self._part.follow()
            self._solute.update_capacities()
            if self._transfer and not self._is_steady:
                self._transfer.start_at(self.c.dat.data_ro)
        elif now >= (last := self._outlets[None].history[-1][0]) or isclose(
            now, last, rel_tol=1e-12
        ):
            return
        elif self._transfer and self._was_assigned:
            warn(
                "The clock and c were set back, but the matrix still holds what earlier steps gave "
                "it. To start again with fresh rock, make a new Transport."
            )
        self.started_empty = not anywhere(self.mesh.comm, self.c.dat.data_ro.any())
        for outlet in self._outlets.values():
            outlet.restart(now)

    def _held(self) -> float:
        held = self._solute.capacities @ self.c.dat.data_ro
        if stored := self._part.stored:
            self._part.follow()
            held = stored.amounts.sum()
        return total(
            self.mesh.comm, held + (self._transfer.held().sum() if self._transfer else 0)
        ).item()

    @property
    def mass(self) -> float:
        """∫ A c, or the integral of `stored`: the solute in the model, with that `in_matrix`."""
        if not self._has_stepped:
            self._read_all()
        return self._held()

    @property
    def in_matrix(self) -> float:
        """What the `matrix` holds. If that is endless, what it has gained since the start."""
        if not self._has_stepped:
            self._read_all()
        return total(self.mesh.comm, self._transfer.held().sum()).item() if self._transfer else 0.0

    @property
    def capacity(self) -> float:
        return super().capacity + (self._transfer.capacity if self._transfer else 0)

    @property
    def fluxes(self) -> Fluxes:
        """The solute's, through each facet."""
        self._read_inputs()
        self._read_state()
        self._part.follow()
        fluxes = self._solute.part.fluxes()
        fluxes.wells = self._wells.flows
        return fluxes

    def flux(self, where: Where = None) -> float:
        """The rate at which solute leaves at a place, with the flow and by diffusion."""
        return self.fluxes.at(where, None)

    def _finish_solve(self, found: Outcome) -> None:
        if fluxes := found.fluxes[self._part]:
            check_decay(self._part, self._part.unknowns.function(found.values[self._part]), fluxes)
        self._solute.update_capacities()
        self._is_steady = True
        self._warn_of_reactions(found.reacting)
        if self._limiting:
            self._limiting.redistribute(None)
        for outlet in self._outlets.values():
            outlet.update()

    def _warn_of_reactions(self, reacting: Set[Part]) -> None:
        if self._transfer and self._part in reacting:
            warn(
                "Species react with each other in the fractures alone, not in their matrix. A "
                "daughter then lacks all that its parent makes there."
            )

    def share_step(self, *, alone: bool = False) -> StepContribution:
        _require_no_tape()
        self.outlet(None)
        solute, limiting, outlets = self._solute, self._limiting, list(self._outlets.values())
        accounts, has_low_order = Accounts(solute), alone and not self._transfer

        def begin(step: Step) -> None:
            for outlet in outlets:
                outlet.begin_step()
            if limiting and has_low_order:
                limiting.predict(step)

        def observe(duration: float) -> None:
            accounts.observe(duration)
            for outlet in outlets:
                outlet.observe(duration)

        def limit(step: Step) -> None:
            if limiting:
                ledger = accounts.ledger
                unlimited = ledger.left.copy()
                limiting.correct(ledger) if has_low_order else limiting.redistribute(ledger)
                if self.degree or not has_low_order:
                    for outlet in outlets:
                        outlet.correct(ledger.left - unlimited)

        def check(step: Step) -> None:
            self._was_assigned = False
            self._formulas.after_step(self.c)
            self._warn_of_reactions(step.reacting)

        own = StepContribution(
            parts={solute.part: ""},
            couplings=self._own_couplings(),
            wells=self._own_wells(),
            state=self._own_state(),
            tableau=self._tableau,
            insists=True,
            begin=begin,
            observe=observe,
            limit=limit,
            finish=lambda step: self._book(accounts.ledger, step),
            check=check,
            leaving=lambda: abs(total(self.mesh.comm, solute.rates()[1].sum()).item()),
            at_outlets={solute.part: lambda rows: max(own.mean_of(rows) for own in outlets)},
        )
        return self._with_loss(own)

    def residual(self, v: Expr) -> ufl.Form:
        """The steady terms for `c` as UFL, for a solve of your own.

        They follow the data's Constants and Functions. The penalties do so in `Coupled` and
        `System`; for Firedrake's own solvers, ask again when the diffusion has changed.
        """
        self._read_inputs()
        part, forms = self._part, self._solute.forms
        require_carried([part], [])
        if self._solute.drainage or self._transfer:
            raise NetworkError(
                "Wells and the matrix are no UFL. Solve the model itself, in a System."
            )
        part.follow()
        vars(self.c)["netdg_follow"] = part.follow
        form = without_variables(forms.operator(self.c, v) - forms.load(v))
        return without_literals(part.mirror.originals(form))

    def _book(self, ledger: Ledger, step: Step) -> None:
        self._publish()
        sums = [part.sum() for part in (ledger.added, ledger.left, ledger.decayed)]
        added, left, decayed = total(self.mesh.comm, np.array(sums)).tolist()
        self.added += added
        self.left += left
        self.decayed += decayed
        self._has_stepped = True
        for outlet in self._outlets.values():
            outlet.end_step(step.end, step.tableau, added)

    def outlet(self, facets: np.ndarray | None, wells: Sequence[int] = ()) -> Outlet:
        """Once asked for, some fine facets and wells are recorded at every later step."""
        self._read_all()
        key = None if facets is None else (np.unique(facets).tobytes(), *wells)
        if key not in self._outlets:
            is_whole = not self._has_stepped
            self._outlets[key] = Outlet(self._solute, facets, wells, is_whole, float(self.time))
        return self._outlets[key]

    def run(
        self,
        until: float,
        dt: float | None = None,
        output: FilePath | None = None,
        every: int = 1,
        *,
        outlets: OutletPlaces = None,
        accuracy: float | None = None,
    ) -> Breakthrough | dict[Hashable, Breakthrough]:
        """Step to the time `until`, as `TransientDiffusion.run` does.

        Returns the breakthrough curve of all that leaves, or of the place `outlets`.
        For a dict of places, it returns a dict of curves.
        """
        (curves,) = self._runs.run(self, [self], until, dt, output, every, outlets, accuracy)
        return cast(Breakthrough | dict[Hashable, Breakthrough], curves)

    @contextmanager
    def share_run(self, outlets: OutletPlaces) -> Iterator[Recording]:

        def outlets_at(where: Where) -> list[Outlet]:
            wells, rest = named_wells(self.flow.fluxes.wells, where)
            facets = (
                self.mesh.places.select(rest[0]) if rest and where is not None else np.zeros(0, int)
            )
            return [self.outlet(None if where is None else facets, wells)]

        yield curve_recording(outlets, outlets_at, [self])


def _mesh_of(flow: Solution) -> BaseMesh:
    if not isinstance(flow, Solution):
        raise NetworkError("Transport needs a solved flow: Diffusion(...).solve().")
    return flow.mesh


def _require_no_tape() -> None:
    if annotate_tape():
        raise NetworkError("pyadjoint cannot record Transport. Use stop_annotating() round it.")
