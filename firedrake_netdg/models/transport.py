"""A solute in a solved flow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from ..assembly.whole import WholeLayout
from ..errors import NetworkError
from ..forms.advection import AdvectionForms
from ..forms.boundary import Boundary, Region
from ..forms.coefficients import as_coefficient, as_scalar, frozen, is_zero
from ..forms.diffusion import DiffusionForms, quadrature_degree
from ..mesh.internals import constants_in
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Condition
from ..results.fluxes import flux_at_corners
from ..results.solution import Solution
from ..solvers.linear import LinearSolver
from .balancing import balanced_outflows
from .evolution import Evolution, checked_storage, require_step
from .limiter import Limiter

#: Alexander's two-stage method: L-stable, of order 2, and with one matrix for both stages.
GAMMA = 1 - 0.5**0.5


@dataclass(frozen=True)
class Breakthrough:
    """The flow-weighted concentration that leaves at an outlet, over time."""

    times: np.ndarray
    concentrations: np.ndarray

    def mean_transit_time(self, response: str = "step") -> float:
        """From the whole response to a "step" at the inlet, or to a "pulse" at the start."""
        t, c = self.times - self.times[0], self.concentrations
        if response not in ("step", "pulse") or not c.any():
            raise NetworkError(
                "A transit time needs a 'step' or a 'pulse' that reached the outlet."
            )
        if response == "step":
            return float(np.trapezoid(1 - c / c[-1], t))
        return float(np.trapezoid(t * c, t) / np.trapezoid(c, t))


class Transport(Evolution):
    """A ∂c/∂t + div(q c - A D grad c) + A λ c = f, with complete mixing at junctions.

    Parameters
    ----------
    flow
        The Solution whose conservative flux is q.
    degree
        That of c.
    storage
        A. By default π r² from the field "radius", or else "aperture", or else 1.
    diffusion, decay, source
        D, λ and f. D is either 0 or positive everywhere.
    bcs
        `Dirichlet` gives the concentration of the fluid that enters, and holds against diffusion.
        Elsewhere, fluid enters clean and leaves freely. `Inflow` and `Robin` add solute.
    initial, time
        c at the start, and the Constant that stands for t in the data.
    bounds
        (lowest, highest), to which c is limited after each step. The highest may be infinite.
    solver_parameters, options_prefix
        A preset or a dict. The default is "direct", whose factors all steps share.

    Attributes
    ----------
    c : Function
        The present concentration.
    added, left, decayed : float
        The solute so far that came in (net of diffusion out), flowed out, and decayed.
    """

    def __init__(
        self,
        flow: Solution,
        degree: int = 1,
        *,
        storage: Any = None,
        diffusion: Any = 0,
        decay: Any = 0,
        source: Any = 0,
        bcs: Iterable[Condition] = (),
        initial: Any = 0,
        time: Any = None,
        bounds: tuple[float, float] | None = None,
        solver_parameters: str | Mapping[str, Any] | None = None,
        options_prefix: str = "transport_",
    ) -> None:
        if not isinstance(flow, Solution):
            raise NetworkError("Transport needs a solved flow: Diffusion(...).solve().")
        if annotate_tape():
            raise NetworkError("pyadjoint cannot record Transport. Use stop_annotating() round it.")
        mesh, fluxes = flow.mesh, flow.fluxes
        super().__init__(mesh, degree, initial, time, "c")
        self.c = self._state
        self.added = self.left = self.decayed = 0.0
        outflows = balanced_outflows(mesh, fluxes)
        self._advection = AdvectionForms(
            mesh,
            degree,
            outflows,
            flux_at_corners(mesh, outflows),
            fluxes.sources,
            fluxes.open_facets,
        )
        storage = frozen(
            checked_storage(mesh, _cross_section(mesh) if storage is None else storage)
        )
        self._diffuses = not is_zero(diffusion)
        # With no diffusion, κ only shares out what Inflow and Robin conditions add at a junction.
        spread = as_coefficient(mesh, diffusion, "diffusion", None) if self._diffuses else 1
        self._forms = DiffusionForms(
            mesh,
            degree,
            storage * spread,
            Boundary(mesh, bcs),
            source=as_scalar(mesh, source, "source"),
            reaction=storage * as_scalar(mesh, decay, "decay"),
        )
        self._layout = layout = WholeLayout(mesh, degree)
        dx = fd.dx(degree=quadrature_degree(2 * degree, storage))
        self._mass = layout.matrix(lambda c, v: storage * c * v * dx)
        self._capacities = self._column_sums(self._mass)
        space = self.c.function_space()
        self._load = layout.repeated_vector(self._load_form)
        self._solver = LinearSolver(
            layout.unknowns, solver_parameters, options_prefix, False, "direct"
        )
        operator = self._operator_form(fd.TrialFunction(space), fd.TestFunction(space))
        self._inputs = [*operator.coefficients(), *constants_in(operator)]
        self._operator = self._stage_matrix = None
        self._assembled_for: list[Any] | None = None
        self._factored_for = 0.0
        self._limiter = None
        if bounds is not None:
            self._limiter = Limiter(mesh, space, self._capacities.array_r, bounds)
            self._limiter.require_within(self.c.dat.data_ro, "The initial concentration")
            self._limiter.apply(self.c)
            self._entering = layout.vector(lambda v: self._advection.entries(fd.Constant(1), v))
            value = self._forms.boundary.dirichlet_value
            self._entering_solute = layout.repeated_vector(
                lambda v: self._advection.entries(value, v)
            )

    def _operator_form(self, c: Any, v: Any) -> ufl.Form:
        advection, forms = self._advection, self._forms
        rest = forms.operator(c, v) if self._diffuses else forms.reactions(c, v) + forms.robin(c, v)
        return advection.within(c, v) + advection.exits(c, v) + advection.sinks(c, v) + rest

    def _load_form(self, v: Any) -> ufl.Form:
        forms = self._forms
        entries = self._advection.entries(forms.boundary.dirichlet_value, v)
        return entries + (forms.load(v) if self._diffuses else forms.natural_load(v))

    def _column_sums(self, matrix: PETSc.Mat) -> PETSc.Vec:
        ones, sums = matrix.createVecs()
        ones.set(1)
        matrix.multTranspose(ones, sums)
        return sums

    @property
    def mass(self) -> float:
        """∫ A c: the solute in the network now."""
        with self.c.dat.vec_ro as c:
            return float(self._capacities.dot(c))

    def _versions(self) -> list[Any]:
        """Something that changes whenever a coefficient of the matrix does."""
        return [
            c.dat.data_ro.tobytes() if isinstance(c, fd.Constant) else c.dat.dat_version
            for c in self._inputs
        ]

    def _prepare(self, dt: float) -> None:
        """Assemble only if a coefficient has changed, and factor only then or for a new dt."""
        if any(self.mesh.comm.allgather(self._versions() != self._assembled_for)):
            layout, advection, forms = self._layout, self._advection, self._forms
            self._operator = layout.matrix(self._operator_form, self._operator)
            # The rates at which c is lost, each as a vector to multiply c with.
            self._losses = [
                layout.vector(
                    lambda c: forms.boundary_loss(c) if self._diffuses else forms.robin(c, 1)
                ),
                layout.vector(lambda c: advection.exits(c, 1) + advection.sinks(c, 1)),
                layout.vector(lambda c: forms.reactions(c, 1)),
            ]
            self._assembled_for = self._versions()
            self._factored_for = 0.0
        if dt != self._factored_for:
            assert self._operator is not None
            self._stage_matrix = self._operator.copy(self._stage_matrix)
            self._stage_matrix.scale(GAMMA * dt)
            self._stage_matrix.axpy(1, self._mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._solver.set_matrix(self._stage_matrix)
            self._factored_for = dt

    def step(self, dt: float) -> None:
        start, known = float(self.time), self._layout.unknowns.vector()
        dt = require_step(dt)
        with self.c.dat.vec_ro as c:
            self._mass.mult(c, known)
        totals = np.zeros(4)
        for fraction, weight in [(GAMMA, 1 - GAMMA), (1, GAMMA)]:
            self.time.assign(start + fraction * dt)
            self._prepare(dt)
            load = self._load()
            stage = self._solver.solve(known + GAMMA * dt * load)
            known += weight * dt * (load - self._operator @ stage)
            totals += (
                weight * dt * np.array([load.sum(), *(loss.dot(stage) for loss in self._losses)])
            )
        self.c.dat.data_wo[:] = stage.array_r
        self.added += totals[0] - totals[1]
        self.left += totals[2]
        self.decayed += totals[3]
        if self._limiter:
            self._limiter.require_inflow_within(self._entering_solute(), self._entering)
            # A long step can wash out more than there was, and then too much has left.
            self.left += self._limiter.apply(self.c)

    def run(
        self,
        until: float,
        dt: float,
        output: str | PathLike[str] | None = None,
        every: int = 1,
        *,
        outlets: Any = None,
    ) -> Breakthrough | dict[Any, Breakthrough]:
        """Take equal steps of at most `dt`, writing each `every`-th to a .pvd series.

        Returns the breakthrough curve of all that leaves, or of the place `outlets`.
        For a dict of places, it returns a dict of curves.
        """
        places = outlets if isinstance(outlets, Mapping) else {None: outlets}
        probes = [self._probe(where) for where in places.values()]
        times, values = [], []
        for _ in self._march(until, dt, output, every):
            times.append(float(self.time))
            with self.c.dat.vec_ro as c:
                values.append([probe.dot(c) for probe in probes])
        curves = [Breakthrough(np.array(times), curve) for curve in np.transpose(values)]
        return dict(zip(places, curves, strict=True)) if places is outlets else curves[0]

    def _probe(self, where: Any) -> PETSc.Vec:
        """The vector that averages c over the fluid that leaves at a place."""
        chosen = np.full(len(self.mesh.fine.topology.facets), where is None)
        if where is not None:
            chosen[self.mesh.places.select(where)] = True
        indicator = Region(self.mesh, chosen).indicator
        probe = self._layout.vector(lambda c: self._advection.exits(c, indicator))
        if not (outflow := probe.sum()) > 0 and where is not None:
            raise NetworkError(f"No fluid leaves at {where!r}, so it has no breakthrough curve.")
        return probe / (outflow or 1)


def _cross_section(mesh: NetworkMesh) -> Any:
    fields = {*mesh.network.cell_data, *mesh.network.point_data}
    if mesh.network.dimension == 1 and "radius" in fields:
        return np.pi * mesh.field("radius") ** 2
    return "aperture" if "aperture" in fields else 1
