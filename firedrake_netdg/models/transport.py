"""A solute in a solved flow."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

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
from ..errors import NetworkError, warn
from ..forms.advection import Advection
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_scalar, require_positive, sample
from ..forms.mirror import Mirror, leaves
from ..forms.transport import TransportForms
from ..mesh.base import BaseMesh
from ..network.conditions import Condition
from ..network.matrix import MatrixDiffusion
from ..parallel import anywhere, extremes, largest, total
from ..results.balancing import balanced_outflows
from ..results.breakthrough import Breakthrough
from ..results.conduits import cross_section, is_nearly_sealed, require_fractures
from ..results.fluxes import Fluxes, flux_at_corners
from ..results.solution import Solution
from ..results.wells import named_wells
from ..solvers.presets import as_prefix
from ..solvers.tableaux import BACKWARD_EULER, Tableau
from ..stepping.flux_correction import Bounds, FluxCorrection
from ..stepping.outlets import Outlet, curve_recording
from ..stepping.redistribution import Redistribution
from ..stepping.solute import Ledger, Solute
from ..stepping.step import OutletPlaces, Recording
from ..system.contribution import SteadyContribution, StepContribution, WellContribution
from ..system.equations import require_carried
from ..system.form_parts import SolutePart
from ..system.multirate import ImmobileZones, MultirateTransfer
from ..system.part import Coupling
from ..system.steady import Outcome
from ..system.wells.model_wells import solute_conditions
from ..system.wells.solute import Drainage
from .evolution import Evolution
from .inputs import require_degree

_GAMMA = 1 - 0.5**0.5
#: Alexander's two-stage method: L-stable, of order 2, and with one matrix for both stages.
_TWO_STAGES = Tableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA], [_GAMMA, 1])
#: Backward Euler with the data of the step's middle, which brings in as much as those two stages.
_SAFE_STEP = Tableau([[1]], [1], [0.5])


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
        *("solver_parameters", "options_prefix"),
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
    ) -> None:
        _require_no_tape()
        super().__init__(_mesh_of(flow), require_degree(degree, lowest=0), initial, time, "c")
        self.c = self.function
        self.flow, self.storage, self.diffusion, self.decay = flow, storage, diffusion, decay
        self.source, self.bcs, self.bounds = source, bcs, bounds
        self.solver_parameters, self.options_prefix = solver_parameters, options_prefix
        self.matrix = matrix
        self._reservoirs: tuple[MatrixDiffusion, ImmobileZones] | None = None
        self.added = self.left = self.decayed = 0.0
        self._shared_volume: float | None = None
        self._outlets: dict[object, Outlet] = {}
        self._limiter: FluxCorrection | None = None
        self._has_stepped = False
        self._read_inputs()

    def _inputs(self) -> list[object]:
        return [*super()._inputs(), self._shared_volume]

    @property
    def _volume(self) -> float:
        return self._shared_volume or self.flow.fluxes.volume

    @property
    def _tableau(self) -> Tableau:
        return _TWO_STAGES if self.degree else BACKWARD_EULER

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
            Boundary(mesh, conditions, mirror),
        )
        self._bounds = None if self.bounds is None else Bounds(mesh, self.bounds)
        links = Links(mesh) if self._bounds and self.degree else None

        def solute(
            state: Levelled, layout: WholeLayout, options: SolverParameters, prefix: str
        ) -> Solute:
            is_ours = layout is self._layout
            forms = TransportForms(advection, layout.space.ufl_element().degree(), *terms, is_ours)
            c, fluxes = self.c if is_ours else None, self.flow.fluxes
            part = SolutePart(forms, layout, state, mirror, c, storage, self.time)
            part.wall_flow = None if fluxes.gains is None else fluxes.wall or True
            part.volume = self._volume
            made = Solute(part, options, prefix, links)
            if fluxes.wells:
                made.drainage = Drainage(part, fluxes.wells, in_wells, self._wells.receive)
            return made

        held = self.mass if self._has_stepped else None
        self._solute = solute(
            self._state, self._layout, self.solver_parameters, self.options_prefix
        )
        self._part, self._limiter, self._safe = self._solute.part, None, self._solute
        self._add_matrix(storage, terms[2])
        if self._bounds and links:
            layout = WholeLayout(mesh, 0)
            state = Levelled(mesh, layout.unknowns)
            self._safe = solute(state, layout, None, as_prefix(self.options_prefix) + "bounds_")
            self._limiter = FluxCorrection(self._bounds, self._solute, links)
        if self._bounds:
            self._entering = [
                self._safe.layout.repeated_vector(f) for f in self._safe.forms.entries()
            ]
        if held is not None:
            self.added += self.mass - held  # a new storage fills at the concentration there
        self._published = None
        self._read_state()
        for outlet in self._outlets.values():
            outlet.attach(self._solute)

    def _add_matrix(self, aperture: Expr, decay: Expr) -> None:
        matrix, part = self.matrix, self._solute.part
        if self._has_stepped and matrix != (self._reservoirs and self._reservoirs[0]):
            raise NetworkError(
                "The matrix holds what earlier steps gave it, so it cannot be replaced."
            )
        if matrix is None:
            self._reservoirs = None
            return
        require_fractures(self.flow, matrix)
        if self.c in leaves(part.mirror.originals(decay)):
            raise NetworkError("In the matrix, the decay cannot depend on the concentration.")
        if not self._has_stepped:
            modes = matrix.modes(*extremes(self.mesh.comm, sample(self.mesh, aperture)))
            self._reservoirs = matrix, ImmobileZones(*modes, is_endless=matrix.depth is None)
        self._solute.memory = MultirateTransfer(part, cast(Any, self._reservoirs)[1], decay)
        part.may_stand_alone = is_nearly_sealed(self.flow)

    def _own_couplings(self) -> list[Coupling]:
        return [self._solute.memory] if self._solute.memory else []

    def _share_wells(self) -> WellContribution | None:
        return self._wells.share([self._solute.drainage] if self._solute.drainage else [])

    def _read_state(self) -> bool:
        if not super()._read_state():
            return False
        if self._reservoirs and not self._has_stepped:
            self._reservoirs[1].start_at(self.c.dat.data_ro)
        if self._bounds:
            try:
                name = "The concentration" if self._has_stepped else "The initial concentration"
                self._bounds.require_within(self.c.dat.data_ro, name)
            except NetworkError:
                self._published = None
                raise
            if self._limiter:
                self._limiter.flatten(self._bounds.clip(self._limiter.means()))
                self._publish(self._state.rest)
        return True

    @property
    def mass(self) -> float:
        """∫ A c: the solute in the network now, with that `in_matrix`."""
        own = total(self.mesh.comm, self._solute.capacities @ self.c.dat.data_ro).item()
        return own + self.in_matrix

    @property
    def in_matrix(self) -> float:
        """What the `matrix` holds. If that is endless, what it has gained since the start."""
        memory = self._solute.memory
        return total(self.mesh.comm, memory.held().sum()).item() if memory else 0.0

    @property
    def capacity(self) -> float:
        return super().capacity + (self._solute.memory.capacity if self._solute.memory else 0)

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

    def _advance(self, start: float, dt: float) -> None:
        self._begin_step()
        try:
            ledger = self._take_step(start, dt)
        except BaseException:
            self._published = None  # so that the state is read again from c, which is unchanged
            raise
        if self._solute.mixing:
            self._solute.mixing.finish({}, dt)
        self._book(ledger, start + dt)

    def _begin_step(self) -> None:
        _require_no_tape()
        self._read_state()
        if not self._has_stepped:
            self.outlet(None)
        for outlet in self._outlets.values():
            outlet.begin_step()

    def _watch(self, span: float) -> None:
        for outlet in self._outlets.values():
            outlet.observe(span)

    def _leaving(self) -> float:
        return abs(total(self.mesh.comm, self._solute.rates()[1].sum()).item())

    def share_solve(self) -> SteadyContribution[Solution]:
        share = super().share_solve()

        def result(found: Outcome) -> Solution:
            if self._bounds:
                self._confine(None, self._bounds)
                found.values[self._part].array = self._state.rest.array_r
            return share.result(found)

        return replace(share, result=result)

    def _require_entering_within(self, bounds: Bounds) -> None:
        self._safe.part.follow()
        fluid, solute = (assemble().array_r.copy() for assemble in self._entering)
        enters = fluid > 1e-9 * largest(self.mesh.comm, fluid)
        bounds.require_within(solute[enters] / fluid[enters], "The concentration that enters")

    def _confine(self, ledger: Ledger | None, bounds: Bounds) -> None:
        """After a step with other unknowns, or a steady solve."""
        self._require_entering_within(bounds)
        unlimited = 0 if ledger is None else ledger.left.copy()
        self._confinement.confine(bounds, self._solute, self._limiter, ledger)
        if ledger is not None:
            for outlet in self._outlets.values():
                outlet.correct(ledger.left - unlimited)

    @cached_property
    def _confinement(self) -> Redistribution:
        return Redistribution(self.mesh)

    def share_step(self) -> StepContribution:
        self._read_inputs()
        self._begin_step()
        observe, close = self._solute.open_ledger(self._watch)

        def finish(time: float) -> None:
            ledger = close()
            if self._bounds:
                self._confine(ledger, self._bounds)
            self._book(ledger, time)

        return StepContribution(
            {self._part: ""},
            self._own_couplings(),
            self._tableau,
            insists=True,
            finish=finish,
            observe=observe,
            leaving=self._leaving,
            wells=self._share_wells(),
        )

    def residual(self, v: Expr) -> ufl.Form:
        """The steady terms for `c` as UFL, for a solve of your own.

        They follow the data's Constants and Functions. The penalties do so in `Coupled` and
        `System`; for Firedrake's own solvers, ask again when the diffusion has changed.
        """
        self._read_inputs()
        part, forms = self._part, self._solute.forms
        require_carried([part], [])
        if self._solute.drainage or self._solute.memory:
            raise NetworkError(
                "Wells and the matrix are no UFL. Solve the model itself, in a System."
            )
        part.follow()
        vars(self.c)["netdg_follow"] = part.follow
        return part.mirror.originals(forms.operator(self.c, v) - forms.load(v))

    def _book(self, ledger: Ledger, time: float) -> None:
        self._publish(self._state.rest)
        sums = [part.sum() for part in (ledger.added, ledger.left, ledger.decayed)]
        added, left, decayed = total(self.mesh.comm, np.array(sums)).tolist()
        self.added += added
        self.left += left
        self.decayed += decayed
        self._has_stepped = True
        for outlet in self._outlets.values():
            outlet.end_step(time, self._tableau, added)

    def _take_step(self, start: float, dt: float) -> Ledger:
        tableau, limiter = self._tableau, self._limiter
        if not self._bounds:
            return self._solute.advance(tableau, start, dt, self._watch)
        if self._solute.memory:
            ledger = self._solute.advance(tableau, start, dt, self._watch)
            self._confine(ledger, self._bounds)
            return ledger
        means = self._safe.state.rest
        if limiter:
            means.array = limiter.means()
            safe_ledger = self._safe.advance(_SAFE_STEP, start, dt)
        else:
            safe_ledger = self._safe.advance(tableau, start, dt, self._watch)
        self._require_entering_within(self._bounds)
        self._bounds.require_kept(means.array_r)
        means.array = self._bounds.clip(means.array_r)
        if not limiter:
            return safe_ledger
        ledger = self._solute.advance(tableau, start, dt, self._watch)
        unlimited = ledger.left.copy()
        limiter.correct(ledger, means.array_r, safe_ledger)
        for outlet in self._outlets.values():
            outlet.correct(ledger.left - unlimited)
        return ledger

    def outlet(self, facets: np.ndarray | None, wells: Sequence[int] = ()) -> Outlet:
        """Once asked for, some fine facets and wells are recorded at every later step."""
        self._read_inputs()
        self._read_state()
        key = None if facets is None else (np.unique(facets).tobytes(), *wells)
        if key not in self._outlets:
            is_whole = not self._has_stepped
            self._outlets[key] = Outlet(self._solute, facets, wells, is_whole, float(self.time))
        return self._outlets[key]

    def run(
        self,
        until: float,
        dt: float,
        output: FilePath | None = None,
        every: int = 1,
        *,
        outlets: OutletPlaces = None,
    ) -> Breakthrough | dict[Hashable, Breakthrough]:
        """Take equal steps of at most `dt`, writing each `every`-th to a .pvd series.

        Returns the breakthrough curve of all that leaves, or of the place `outlets`.
        For a dict of places, it returns a dict of curves.
        """
        return self._runs.run(self, [self], until, dt, output, every, outlets)[0]

    @contextmanager
    def share_run(self, outlets: OutletPlaces) -> Iterator[Recording]:
        """What the model notes at each time of a run, and returns from it."""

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
