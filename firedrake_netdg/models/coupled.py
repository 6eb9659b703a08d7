"""A network in its surroundings."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from ..adaptivity.by_bounds import solve_by_bounds
from ..adaptivity.by_two_meshes import solve_by_two_meshes
from ..adaptivity.linear_problem import NONLINEAR, LinearProblem
from ..adaptivity.loop import require_accuracy_for
from ..adaptivity.transfer import Transfer
from ..aliases import Coefficient, FilePath, SolverParameters, Where
from ..diagnostics.range_check import RangeCheck
from ..diagnostics.rock_depth import DepthCheck
from ..diagnostics.vessels import VesselCheck
from ..errors import NetworkError
from ..forms.boundary import as_conditions
from ..forms.coefficients import as_scalar, is_zero
from ..forms.mirror import frozen
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..network.bulk import Bulk
from ..network.conditions import Condition
from ..network.schedule import Schedule
from ..parallel import total
from ..results.bounds import FluxBounds
from ..results.breakthrough import Breakthrough
from ..results.coupled import CoupledSolution, exchange_by_cell
from ..results.paraview import JointSeries
from ..results.places import JointFluxes, JointPlaces
from ..results.slices import plot_slice
from ..results.solution import Solution
from ..results.wells import WellResult, named_wells
from ..stepping.outlets import Outlet, curve_recording
from ..stepping.run import OutletPlaces, Recording, Runs
from ..stepping.step import common_tableau
from ..system.carried import Carried
from ..system.contribution import SteadyContribution, Step, StepContribution, solve_system
from ..system.form_parts import FormPart
from ..system.fracture_wall import FractureWall
from ..system.part import Part
from ..system.steady import Outcome
from ..system.vessel_wall import NearField, VesselWall
from ..system.wall import Wall
from ..system.wells.model_wells import Wells, well_readers
from ..system.wells.solute import WellMixing
from ..transaction import Attributes
from .components import Problem, as_component
from .diffusion import Diffusion
from .evolution import Evolution
from .inputs import Adaptive, require_same_ranks
from .observing import Observing
from .rock import Flow, StandardModel
from .transport import Transport

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes


BulkProblem = TypeVar("BulkProblem", bound=Problem)
NetworkProblem = TypeVar("NetworkProblem", bound=Problem)


class Coupled(Adaptive, Observing, Generic[BulkProblem, NetworkProblem]):
    """Two problems, and the wall between them, through which β (û − u) passes for each area.

    Parameters
    ----------
    bulk_problem, network_problem
        On a `BulkMesh` and on a `NetworkMesh`: each a `Diffusion`, a `TransientDiffusion`, a
        `Transport` or one of Firedrake's ``NonlinearVariationalProblem``s. `solve` finds the
        steady state of any two, and `step` and `run` need two models in time. A `BloodFlow` or
        its solution stands for the `Diffusion` with its viscosities.
    exchange
        β, a coefficient on the network, which may depend on its unknown. A fracture has it on
        each of its two sides. A UFL vector gives it for the first components of mixed unknowns.
    near_field
        For vessels, whether to correct for cells that are too wide to resolve the logarithm
        round them. That takes the bulk's κ. With residuals, give κ here. Either way, a result
        that is out of the range of that correction gets a warning.
    oncotic
        σ Δπ, a coefficient on the network: a fluid passes as β (û − u − oncotic).
    reflection
        σ, from 0 to 1: the fluid that passes the wall carries 1 − σ of a solute.

    Attributes
    ----------
    bulk, network
        The two problems, whose inputs may change as they may alone.
    exchanged : float
        What the steps so far have passed from the network into the bulk.

    Examples
    --------
    >>> import firedrake_netdg as nd
    >>> rock = nd.Bulk.from_segments([[(1, 0), (1, 1)]], h=0.5, box=[(0, 0), (2, 1)])
    >>> bcs = [nd.Dirichlet(3, "xmin"), nd.Dirichlet(0, "xmax")]
    >>> matrix = nd.Diffusion(nd.BulkMesh(rock), bcs=bcs)
    >>> flow = nd.Coupled(matrix, nd.Diffusion(nd.NetworkMesh(rock.network)), exchange=2).solve()
    >>> round(flow.flux("xmax"), 10)
    1.0
    """

    INPUTS = ("exchange", "near_field", "oncotic", "reflection")
    FIXED = dict.fromkeys(["mesh", "bulk", "network"], "Change its inputs, or make a new Coupled.")

    def __init__(
        self,
        bulk_problem: BulkProblem,
        network_problem: NetworkProblem,
        exchange: Coefficient,
        *,
        near_field: NearField = True,
        oncotic: Coefficient = 0,
        reflection: Coefficient = 0,
    ) -> None:
        self._components = as_component(bulk_problem), as_component(network_problem)
        self._meshes = bulk, network = self._components[0].mesh, self._components[1].mesh
        if not isinstance(bulk, BulkMesh) or not isinstance(network, NetworkMesh):
            raise NetworkError(
                "Coupled takes a problem on a BulkMesh, and then one on a NetworkMesh."
            )
        require_same_ranks(self._meshes)
        super().__init__(network)
        self.bulk, self.network = bulk_problem, network_problem
        self.exchange, self.near_field, self.exchanged = exchange, near_field, 0.0
        self.oncotic, self.reflection = oncotic, reflection
        self._has_fractures = network.given.dimension == bulk.given.dimension - 1
        self._standard: StandardModel | None = None
        self._aperture: Expr | None = None
        self._runs = Runs()
        self._check: RangeCheck = DepthCheck() if self._has_fractures else VesselCheck()
        # What each owned cell of the network gained through the wall, at the last solve or step.
        self._gains = np.zeros(network.partition.owned)
        self._wells = Wells()

    @classmethod
    def from_permeability(
        cls,
        rock: Bulk | BulkMesh,
        permeability: Coefficient,
        bcs: Iterable[Condition] = (),
        *,
        aperture: Coefficient = "aperture",
        fracture_permeability: Coefficient | None = None,
        viscosity: float | fd.Constant = 1.0,
        **options: Any,
    ) -> Coupled[Flow, Flow]:
        """Darcy flow in rock and in fractures that may conduct or block, as docs/rock.md has it.

        Parameters
        ----------
        permeability, bcs
            The rock's. Each condition also holds for the fractures that end where it is.
        aperture, fracture_permeability
            a and k, as coefficients on the network. By default k is a² / 12. A tensor
            gives it along the fracture and across it.
        options
            `degree`, `scheme`, `source` and `mean` for the rock's `Diffusion`. The fractures take
            the degree too, and `layout`, which is by default "whole".
            With `storage`, the rock's for each volume, it is a flow in time. The options are then
            those of `TransientDiffusion`, and `fracture_storage`, which is by default the same.
        """
        data = aperture, fracture_permeability, viscosity
        standard = StandardModel(rock, permeability, bcs, *data, **options)
        make = cast("type[Coupled[Flow, Flow]]", cls)
        model = make(standard.rock, standard.fractures, standard.exchange)
        model._standard, model._aperture = standard, standard.aperture  # noqa: SLF001
        return model

    def _inputs(self) -> list[object]:
        given = self.mesh.given
        radii = given.cell_data.get("radius"), given.point_data.get("radius")
        return [*super()._inputs(), *radii, type(self.near_field)]  # as True equals a κ of 1

    def _build(self) -> None:
        self._walls: dict[int, Wall] = {}
        self._carried: dict[tuple[Part, Part], Carried] = {}

    def _prepare(self) -> None:
        if annotate_tape():
            raise NetworkError("pyadjoint cannot record Coupled. Use stop_annotating() round it.")
        for mesh in self._meshes:
            mesh.require_unmoved("Coupled")
        if self._standard:
            self._standard.follow()
        solutes = [isinstance(model, Transport) for model in (self.bulk, self.network)]
        if (any(solutes) and not is_zero(self.oncotic)) or not (
            all(solutes) or is_zero(self.reflection)
        ):
            raise NetworkError(
                "oncotic= is for the Coupled of the flow, and reflection= for that of two "
                "Transports in that flow."
            )
        if isinstance(self.bulk, Transport) and isinstance(self.network, Transport):
            self.bulk.share_volume(self.network)

    def _couplings(self, index: int, bulk: Part, network: Part) -> list[Wall | Carried]:
        """The wall between the `index`-th components, and what the fluid carries through it."""
        self._read_inputs()
        wall = self._walls.get(index)
        if wall is None or wall.unknowns.parts != [bulk.unknowns, network.unknowns]:
            inputs = self.exchange, self.near_field, self.oncotic
            exchange, kappa, oncotic = (_component(given, index) for given in inputs)
            wall = self._walls[index] = (
                FractureWall(bulk, network, exchange, oncotic)
                if self._has_fractures
                else VesselWall(bulk, network, exchange, kappa, oncotic, self.reflection)
            )
        wall.attach(bulk, network)
        if bulk.wall_flow is None and network.wall_flow is None:
            return [wall]
        if (bulk, network) not in self._carried:
            self._carried = {(bulk, network): Carried(wall, self.reflection)}
        return [wall, self._carried[bulk, network]]

    def _pairs(self, bulk: Sequence[Part], network: Sequence[Part]) -> list[tuple[Part, Part]]:
        counts = len(bulk), len(network)
        count = len(self.exchange) if _is_vector(self.exchange) else max(counts)  # type: ignore[arg-type]
        if count > min(counts):
            raise NetworkError(
                f"The two unknowns have {counts[0]} and {counts[1]} components. Give the exchange "
                f"of the first {min(counts)} or fewer, as exchange=as_vector([...])."
            )
        return list(zip(bulk[:count], network[:count], strict=True))

    def share_solve(self) -> SteadyContribution[CoupledSolution | tuple[CoupledSolution, ...]]:
        """What the model brings to a steady solve."""
        self._prepare()
        bulk, network = (component.share_solve() for component in self._components)
        pairs = self._pairs(list(bulk.parts), list(network.parts))
        walls = [self._couplings(k, *pair) for k, pair in enumerate(pairs)]
        parts = dict.fromkeys(bulk.parts, "bulk") | dict.fromkeys(network.parts, "network")
        mean = next((part.mean for part in parts if part.mean is not None), None)
        for part in parts:
            part.mean = mean

        def result(found: Outcome) -> CoupledSolution | tuple[CoupledSolution, ...]:
            both = [cast(Solution, own.result(found)) for own in (bulk, network)]
            by_part = [own if isinstance(own, tuple) else (own,) for own in both]
            results = tuple(
                self._result(found, *each) for each in zip(walls, *by_part, strict=False)
            )
            return results if len(parts) > len(both) else results[0]

        own = [term for terms in walls for term in terms]
        wells = self._wells.joined([bulk.wells, network.wells])
        return SteadyContribution(
            parts=parts,
            couplings=[*bulk.couplings, *network.couplings, *own],
            wells=wells,
            state=[*bulk.state, *network.state, Attributes(self, "_gains")],
            result=result,
        )

    def _result(
        self, found: Outcome, terms: Sequence[Wall | Carried], bulk: Solution, network: Solution
    ) -> CoupledSolution:
        ours, theirs = fluxes = [found.fluxes[part] for part in terms[0].parts]
        for term in terms:
            term.book(fluxes)
        if ours and theirs:
            ours.volume = theirs.volume
            theirs.aperture = None if self._aperture is None else frozen(self._aperture)
        self._gains, self._last_wall = _network_gains(terms), terms[0]
        self._check.after_solve(terms[0], [bulk, network], found.reacting)
        return CoupledSolution(bulk, network, exchange_by_cell(self.mesh, self._gains))

    def solve(
        self,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        *,
        accuracy: float | None = None,
        goal: Where = None,
        max_cells: int | None = None,
    ) -> CoupledSolution:
        """As `Diffusion.solve`. Fieldsplit has the splits "bulk" and "network".

        For vector or mixed unknowns it returns a tuple, with each component that exchanges.
        With vessels, `accuracy` is an estimate, for the exchange and the tissue's mean.
        """

        def solve(model: Coupled) -> CoupledSolution:
            (found,) = solve_system([model.share_solve()], solver_parameters, options_prefix)
            return cast(CoupledSolution, found)

        if accuracy is None:
            require_accuracy_for(goal=goal, max_cells=max_cells)
            return solve(self)
        if self._has_fractures:
            return solve_by_bounds(self, solve, accuracy, goal, max_cells)
        if goal is not None or not isinstance(self.bulk, Diffusion):
            raise NetworkError(
                "With vessels, accuracy= needs a Diffusion in the tissue, and takes no goal: it is "
                "for the exchange and the tissue's mean. Or grade the mesh, with h_vessels=."
            )
        return solve_by_two_meshes(self, solve, accuracy, max_cells)

    def transfers(self) -> list[Transfer]:
        """For each part that is a Diffusion."""
        models = [model for model in (self.bulk, self.network) if isinstance(model, Diffusion)]
        return [Transfer(m.mesh, [bc.where for bc in as_conditions(m.bcs)]) for m in models]

    followers = transfers  # its released name

    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> Coupled:
        """The same problem on the new meshes. A network without a transfer stays as it is."""
        bulk = cast(Diffusion, self.bulk).transferred(transfers[:1], least_degree)
        network: Problem = self.network
        inside = transfers[1] if len(transfers) > 1 else Transfer.staying(self.mesh)
        if isinstance(network, Diffusion):
            network = network.transferred([inside], least_degree)
        exchange = inside.coefficient(self.exchange, "exchange")
        near_field = transfers[0].coefficient(self.near_field, "near_field")
        oncotic = inside.coefficient(self.oncotic, "oncotic")
        model = Coupled(bulk, network, exchange, near_field=near_field, oncotic=oncotic)
        model._aperture = inside.coefficient(self._aperture, "aperture")  # noqa: SLF001
        return model

    def after_solve(self) -> tuple[Expr, float]:
        """The tissue's κ in the last solve, and infinity if its vessels need finer cells, or 0."""
        kappa = cast(FormPart, self._last_wall.parts[0]).forms.kappa
        return kappa, np.inf if self._check.needs_finer_cells else 0.0

    def linear_problem(self) -> LinearProblem:
        """Rock and its fractures as they are now, which must be linear."""
        if not self._has_fractures:
            raise NetworkError("Vessels have no bounds. solve(accuracy=) estimates their error.")
        if not isinstance(self.bulk, Diffusion) or not isinstance(self.network, Diffusion):
            raise NetworkError("Bounds and accuracy= need a Diffusion in both rock and fractures.")
        if not is_zero(self.oncotic):
            raise NetworkError("Bounds and accuracy= in rock take no oncotic=.")
        self._prepare()
        exchange = as_scalar(self.mesh, self.exchange, "exchange")
        if self.network.is_unknown_of(exchange):
            raise NetworkError(NONLINEAR)
        return LinearProblem(
            [*self.bulk.linear_problem().parts, *self.network.linear_problem().parts], exchange
        )

    posed = linear_problem  # its released name

    def flux_bounds(self, where: Where = None) -> FluxBounds:
        """As `Diffusion.flux_bounds`, for rock with fractures."""
        return self.linear_problem().flux_bounds(where)

    @property
    def in_time(self) -> list[Evolution]:
        """The two models, which must be able to take steps."""
        if not isinstance(self.bulk, Evolution) or not isinstance(self.network, Evolution):
            raise NetworkError("These problems are steady, or one of them is. Use solve().")
        return [self.bulk, self.network]

    def share_step(self) -> StepContribution:
        """What the model brings to a step."""
        models = self.in_time
        self._prepare()
        both = bulk, network = [model.share_step() for model in models]
        parts = dict.fromkeys(bulk.parts, "bulk") | dict.fromkeys(network.parts, "network")
        terms = self._couplings(0, *parts)
        passed: list[np.ndarray] = []  # at each stage, through the wall's samples
        carried = [0.0]  # the same with the fluid, in all
        wells, through_wells = self._wells.joined([bulk.wells, network.wells]), [0.0]

        def begin(step: Step) -> None:
            bulk.begin(step)
            network.begin(step)

        def observe(duration: float) -> None:
            if wells and isinstance(wells.term, WellMixing):
                through_wells.append(duration * wells.term.crossing())
            passed.append(duration * terms[0].rates())
            carried.extend(duration * term.rates().sum() for term in terms[1:])
            bulk.observe(duration)
            network.observe(duration)

        def limit(step: Step) -> None:
            bulk.limit(step)
            network.limit(step)

        def finish(step: Step) -> None:
            bulk.finish(step)
            network.finish(step)
            if any(fluxes := [own.fluxes() for own in both]):
                for term in terms:
                    term.book(fluxes)
            self._gains = _network_gains(terms)
            self.exchanged += total(self.mesh.comm, np.sum(passed) + sum(carried)).item()
            self.exchanged += sum(through_wells)

        def check(step: Step) -> None:
            bulk.check(step)
            network.check(step)
            self._check.after_step(terms[0], np.sum(passed, axis=0), network.leaving, step)

        return StepContribution(
            parts=parts,
            couplings=[*terms, *bulk.couplings, *network.couplings],
            wells=wells,
            state=[*bulk.state, *network.state, Attributes(self, "_gains", "exchanged")],
            tableau=common_tableau(both),
            insists=bulk.insists or network.insists,
            begin=begin,
            observe=observe,
            limit=limit,
            finish=finish,
            check=check,
            at_outlets={**bulk.at_outlets, **network.at_outlets},
        )

    def step(self, dt: float) -> None:
        """Advance both models. The bulk's `solver_parameters` and `options_prefix` apply.

        If the step fails, both states and the time stay as they were.
        """
        self._runs.step([self], [self.share_step()], dt)

    def _stepped(self) -> list[Coupled]:
        return [self]

    def data(self) -> Iterator[tuple[str, Expr | Schedule, BaseMesh]]:
        return chain(super().data(), *(model.data() for model in self.in_time))

    def well_readers(self) -> dict[Hashable, Callable[[], float]]:
        return well_readers(lambda: self.wells, self.share_step().wells)

    def run(
        self,
        until: float,
        dt: float | None = None,
        output: FilePath | None = None,
        every: int = 1,
        *,
        outlets: OutletPlaces = None,
        accuracy: float | None = None,
    ) -> Breakthrough | dict[Hashable, Breakthrough] | tuple[fd.Function, fd.Function]:
        """As `Transport.run`. By default the curve is that of all the fluid that leaves both parts.

        `outlets` are places as in `CoupledSolution.flux`, but vessels' names prevail over tissue's.
        Two `TransientDiffusion`s carry no solute, so their run returns the two Functions `u`.
        """
        if outlets is not None and not any(isinstance(own, Transport) for own in self.in_time):
            raise NetworkError(
                "Only a Transport has a breakthrough curve, so leave out outlets=. For the flow at "
                "a place, observe a function that calls flux()."
            )
        return self._runs.run(self, [self], until, dt, output, every, outlets, accuracy)[0]

    @contextmanager
    def share_run(self, outlets: OutletPlaces) -> Iterator[Recording]:
        """What the model notes at each time of a run, and returns from it."""
        models = self.in_time
        self._prepare()
        with self._check.during_a_run():
            if any(isinstance(model, Transport) for model in models):
                yield curve_recording(outlets, partial(_joint_outlets, *models), models)
            else:
                yield Recording(lambda: None, lambda: tuple(model.function for model in models))

    def new_series(self, path: Path) -> JointSeries:
        return JointSeries(self._meshes, path)

    def record(self, series: JointSeries) -> None:
        series.parts[1].wells = self.wells
        series.write([model.function for model in self.in_time], float(self.in_time[0].time))

    def recorder(self, path: Path) -> Callable[[], None]:
        return partial(self.record, self.new_series(path))

    @property
    def wells(self) -> dict[Hashable, WellResult]:
        """By name, at the end of the last step."""
        return self.in_time[0].wells or self.in_time[1].wells

    @property
    def mass(self) -> float:
        """What both models hold now."""
        return sum(model.mass for model in self.in_time)

    def flux(self, where: Where = None) -> float:
        """What leaves both models now, at a place as in `CoupledSolution.flux`."""
        return JointFluxes(*self._meshes, *(model.fluxes for model in self.in_time)).at(where)

    def snapshot(self) -> CoupledSolution:
        """The present state, as a result that later steps do not change."""
        bulk, network = (model.snapshot() for model in self.in_time)
        return CoupledSolution(bulk, network, exchange_by_cell(self.mesh, self._gains))

    def write(self, path: FilePath) -> None:
        """Write the present state, as `CoupledSolution.write` does."""
        self.snapshot().write(path)

    def to_pyvista(self) -> pyvista.MultiBlock | None:
        """The present state, as `CoupledSolution.to_pyvista` has it."""
        return self.snapshot().to_pyvista()

    def plot(self, **options: Any) -> Axes | None:
        """Draw the present state, as `CoupledSolution.plot` does."""
        return plot_slice(
            *((model.mesh, model.function) for model in self.in_time), wells=self.wells, **options
        )


def _network_gains(terms: Sequence[Wall | Carried]) -> np.ndarray:
    return np.sum([term.gains()[1] for term in terms], axis=0)


def _is_vector(coefficient: object) -> bool:
    return isinstance(coefficient, Expr) and len(coefficient.ufl_shape) == 1


def _component(coefficient: Coefficient, index: int) -> Coefficient:
    return cast(Expr, coefficient)[index] if _is_vector(coefficient) else coefficient


def _joint_outlets(bulk: Evolution, network: Evolution, where: Where) -> list[Outlet]:
    """Each Transport's part of a place."""
    facets: Sequence[np.ndarray | None] = None, None
    carriers = [model for model in (bulk, network) if isinstance(model, Transport)]
    wells, rest = named_wells(
        next(filter(None, (m.flow.fluxes.wells for m in carriers)), None), where
    )
    if not rest:
        facets = [np.zeros(0, dtype=int)] * 2
    elif where is not None:
        claims = bulk.flow.fluxes.claims if isinstance(bulk, Transport) else []
        places = JointPlaces(bulk.mesh, network.mesh, claims)
        place = places.select(rest[0], network_first=not places.has_fractures)
        facets = place.in_bulk, np.flatnonzero(place.shares)
    pairs = zip((bulk, network), facets, strict=True)
    return [model.outlet(own, wells) for model, own in pairs if isinstance(model, Transport)]
