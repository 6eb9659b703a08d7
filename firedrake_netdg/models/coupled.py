"""A network in its surroundings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from ..aliases import Coefficient, FilePath, SolverParameters, Where
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..network.bulk import Bulk
from ..network.conditions import Condition
from ..results.breakthrough import Breakthrough
from ..results.coupled import CoupledSolution, exchange_by_cell
from ..results.paraview import JointSeries
from ..results.places import JointFluxes
from ..results.slices import plot_slice
from ..results.solution import Solution
from ..solvers.linear import LinearSolver
from .blood import BloodFlow, BloodSolution
from .coupled_newton import CoupledResidual, mesh_of, unknowns_of
from .coupled_steady import CoupledEquation
from .coupled_time import CoupledSteps, joint_outlets
from .diffusion import FEW_UNKNOWNS, Diffusion
from .evolution import Evolution, march, require_step
from .exchange import Exchange, NearField
from .inputs import Model
from .near_field.watch import NearFieldWatch
from .outlets import record_curves
from .rock import StandardModel
from .rock_depth import DepthWatch
from .transport import Transport

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes

Problem: TypeAlias = Diffusion | Evolution | fd.NonlinearVariationalProblem


class Coupled(Model):
    """Two problems, and the wall between them, through which β (û − u) passes for each area.

    Parameters
    ----------
    bulk_problem, network_problem
        On a `BulkMesh` and on a `NetworkMesh`. Two `Diffusion`s, or two of Firedrake's
        ``NonlinearVariationalProblem``s, are for `solve`. Two out of `TransientDiffusion` and
        `Transport` are for `step` and `run`. A `BloodFlow` or its solution stands for the
        `Diffusion` with its viscosities.
    exchange
        β, a coefficient on the network. A fracture has it on each of its two sides.
    near_field
        For vessels, whether to correct for cells that are too wide to resolve the logarithm
        round them. That takes the bulk's κ. With residuals, give κ here. Either way, a result
        whose exchange is likely wrong by 10 % or more gets a warning.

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

    INPUTS = ("exchange", "near_field")
    FIXED = dict.fromkeys(["mesh", "bulk", "network"], "Change its inputs, or make a new Coupled.")

    def __init__(
        self,
        bulk_problem: Problem,
        network_problem: Problem | BloodFlow | BloodSolution,
        exchange: Coefficient,
        *,
        near_field: NearField = True,
    ) -> None:
        problems = bulk_problem, network_problem
        kinds = [_kind(problem) for problem in problems]
        if any(type(problem) is Solution for problem in problems):
            raise NetworkError(
                "A Solution, loaded or not, keeps its results but not its conditions, and the wall "
                "changes the results. Pose the problem again on its mesh, as in "
                "BloodFlow(solution.mesh, bcs), or carry a solute in it with Transport(solution)."
            )
        if None in kinds or kinds[0] != kinds[1]:
            raise NetworkError(
                f"Cannot couple a {type(bulk_problem).__name__} to a "
                f"{type(network_problem).__name__}. Give two Diffusions, two "
                "NonlinearVariationalProblems, or any two of TransientDiffusion and Transport."
            )
        bulk, network = (mesh_of(p) if kinds[0] == "residual" else p.mesh for p in problems)
        if not isinstance(bulk, BulkMesh) or not isinstance(network, NetworkMesh):
            raise NetworkError(
                "Coupled takes a problem on a BulkMesh, and then one on a NetworkMesh."
            )
        if bulk.comm.Compare(network.comm) > 1:  # neither identical nor congruent
            raise NetworkError("The two meshes must be on the same MPI ranks. Give both one comm.")
        super().__init__(network)
        self._kind, self._meshes = kinds[0], (bulk, network)
        self.bulk: Any = bulk_problem
        self.network: Any = network_problem
        self.exchange, self.near_field, self.exchanged = exchange, near_field, 0.0
        self._series: dict[Path, JointSeries] = {}
        self._standard: StandardModel | None = None
        self._near_field = NearFieldWatch()
        self._depth = DepthWatch()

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
    ) -> Coupled:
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
        """
        data = aperture, fracture_permeability, viscosity
        standard = StandardModel(rock, permeability, bcs, *data, **options)
        model = cls(standard.rock, standard.fractures, standard.exchange)
        model._standard = standard  # noqa: SLF001
        return model

    def _inputs(self) -> list[object]:
        given = self.mesh.given
        radii = given.cell_data.get("radius"), given.point_data.get("radius")
        return [*super()._inputs(), *radii, type(self.near_field)]  # as True equals a κ of 1

    def _build(self) -> None:
        self._exchange: Exchange | None = None
        self._steps: CoupledSteps | None = None

    def _current_exchange(self, unknowns: Sequence[Unknowns]) -> Exchange:
        if annotate_tape():
            raise NetworkError("pyadjoint cannot record Coupled. Use stop_annotating() round it.")
        for mesh in self._meshes:
            mesh.require_unmoved("Coupled")
        self._read_inputs()
        pair = unknowns[0], unknowns[1]
        if self._exchange is None or self._exchange.unknowns != pair:
            self._exchange = Exchange(self._meshes, pair, self.exchange, self.near_field)
        return self._exchange

    def solve(
        self, solver_parameters: SolverParameters = None, options_prefix: str | None = None
    ) -> CoupledSolution:
        """As `Diffusion.solve`. Fieldsplit has the splits "bulk" and "network"."""
        if self._kind == "in time":
            raise NetworkError("These problems depend on time. Use step() or run().")
        if self._kind == "residual":
            return self._solve_residuals(solver_parameters, options_prefix)
        if self._standard:
            self._standard.follow()
        given = self.network.solve() if isinstance(self.network, BloodFlow) else self.network
        problems = self.bulk, given.problem if isinstance(given, BloodSolution) else given
        parts = [problem.discretised() for problem in problems]
        exchange = self._current_exchange([part.state.unknowns for part in parts])
        exchange.update(parts[0].forms.kappa, has_changed=True)
        unknowns = exchange.wall.unknowns
        solver = LinearSolver(
            unknowns,
            solver_parameters,
            options_prefix,
            symmetric=all(part.forms.scheme.variant == "SIPG" for part in parts),
            default="direct" if unknowns.global_size < FEW_UNKNOWNS else "two-level",
        )
        equation = CoupledEquation(parts, exchange.wall)
        mean = next((problem.mean for problem in problems if problem.mean is not None), None)
        values = unknowns.vectors(
            equation.solve(solver, mean, solver_parameters == "riesz").array.copy()
        )
        fluxes = equation.fluxes_with_exchange()
        bulk, network = (
            problem.solution(*results, solver)
            for problem, *results in zip(problems, values, fluxes, strict=True)
        )
        if self._standard:
            fluxes[1].aperture = self._standard.present_aperture()
        self._near_field.after_solve(exchange, parts[0].forms, self.bulk.bcs, [bulk.u, network.u])
        if isinstance(given, BloodSolution):
            network.add_results(haematocrit=given.haematocrit, viscosity=given.viscosity)
            fluxes[0].volume = fluxes[1].volume = given.fluxes.volume
        return CoupledSolution(bulk, network, exchange_by_cell(self.mesh, fluxes[1].gains))

    def _solve_residuals(self, parameters: SolverParameters, prefix: str | None) -> CoupledSolution:
        problems = self.bulk, self.network
        exchange = self._current_exchange([unknowns_of(problem) for problem in problems])
        exchange.update(None, has_changed=True)
        residual = CoupledResidual(problems, exchange.wall)
        x, count, solver = residual.solve(parameters, prefix)
        bulk, network = (
            Solution.without_fluxes(mesh, problem.u.copy(deepcopy=True), count, solver)
            for mesh, problem in zip(self._meshes, problems, strict=True)
        )
        self._near_field.after_newton(exchange, problems)
        gains = exchange.wall.gains(residual.rates(x))[1]
        return CoupledSolution(bulk, network, exchange_by_cell(self.mesh, gains))

    def _models(self) -> tuple[Evolution, Evolution]:
        if self._kind != "in time":
            raise NetworkError("These problems are steady. Use solve().")
        if float(self.bulk.time) != float(self.network.time):
            raise NetworkError(
                f"The bulk is at t = {float(self.bulk.time):g}, and the network at "
                f"{float(self.network.time):g}. Step them only together, or set time.assign()."
            )
        if isinstance(self.bulk, Transport) and isinstance(self.network, Transport):
            self.bulk.share_volume(self.network)
        return self.bulk, self.network

    def step(self, dt: float) -> None:
        """Advance both models. The bulk's `solver_parameters` and `options_prefix` apply."""
        models = self._models()
        start, dt = float(models[0].time), require_step(dt)
        shares = [model.share_step() for model in models]
        exchange = self._current_exchange([share.stepper.state.unknowns for share in shares])
        steps, steppers = self._steps, [share.stepper for share in shares]
        if steps is None or steps.exchange is not exchange or steps.stepper.parts != steppers:
            steps = self._steps = CoupledSteps(models[0], shares, exchange)
        end = start
        try:
            self.exchanged += steps.advance(shares, start, dt)
            end += dt
        finally:
            for model in models:
                model.time.assign(end)
        self._depth.note(exchange.wall, shares, steps.diffused, end, dt)
        self._near_field.after_step(exchange, models, shares[0], steps.stepper, dt)

    def run(
        self,
        until: float,
        dt: float,
        output: FilePath | None = None,
        every: int = 1,
        *,
        outlets: Where | Mapping[Hashable, Where] = None,
    ) -> Breakthrough | dict[Hashable, Breakthrough]:
        """As `Transport.run`. By default the curve is that of all the fluid that leaves both parts.

        `outlets` are places as in `CoupledSolution.flux`, but vessels' names prevail over tissue's.
        """
        models = self._models()
        steps = march(
            self, [model.time for model in models], self._series, until, dt, output, every
        )
        with self._depth.during_a_run(), self._near_field.during_a_run():
            return record_curves(outlets, partial(joint_outlets, models), steps, models)

    def new_series(self, path: Path) -> JointSeries:
        return JointSeries(self._meshes, path)

    def record(self, series: JointSeries) -> None:
        series.write([model.function for model in self._models()], float(self.bulk.time))

    @property
    def mass(self) -> float:
        """What both models hold now."""
        return sum(model.mass for model in self._models())

    def flux(self, where: Where = None) -> float:
        """What leaves both models now, at a place as in `CoupledSolution.flux`."""
        return JointFluxes(*self._meshes, *(model.fluxes for model in self._models())).at(where)

    def _snapshots(self) -> CoupledSolution:
        bulk, network = (model.snapshot() for model in self._models())
        gains = self._steps.gains() if self._steps else np.zeros(self.mesh.partition.owned)
        return CoupledSolution(bulk, network, exchange_by_cell(self.mesh, gains))

    def write(self, path: FilePath) -> None:
        """Write the present state, as `CoupledSolution.write` does."""
        self._snapshots().write(path)

    def to_pyvista(self) -> pyvista.MultiBlock | None:
        """The present state, as `CoupledSolution.to_pyvista` has it."""
        return self._snapshots().to_pyvista()

    def plot(self, **options: Any) -> Axes | None:
        """Draw the present state, as `CoupledSolution.plot` does."""
        return plot_slice(*((model.mesh, model.function) for model in self._models()), **options)


def _kind(problem: object) -> str | None:
    kinds = {
        "steady": (Diffusion, BloodFlow, BloodSolution),
        "in time": Evolution,
        "residual": fd.NonlinearVariationalProblem,
    }
    return next((name for name, kind in kinds.items() if isinstance(problem, kind)), None)  # type: ignore[arg-type]
