"""Time steps of a bulk and a network together."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import Where
from ..assembly.joint import stacked
from ..assembly.unknowns import Unknowns
from ..assembly.wall import jump_matrix, scaled
from ..errors import NetworkError, warn
from ..network.cutting import rims_on
from ..parallel import total
from ..results.fluxes import WallFlow
from ..solvers.joint_stepper import JointStepper
from ..solvers.linear import LinearSolver
from ..solvers.stepper import Tableau
from .coupled_steady import add_exchange, require_open_walls
from .diffusion import stepping_solver
from .evolution import Evolution, Share
from .exchange import Exchange
from .outlets import Outlet
from .transport import Transport


class CoupledSteps:
    """Serves for as long as neither model is built again."""

    def __init__(self, bulk: Evolution, shares: Sequence[Share], exchange: Exchange) -> None:
        self.exchange, wall = exchange, exchange.wall
        require_open_walls(wall, shares[0].open_facets)
        symmetric = all(share.is_symmetric for share in shares)
        default = stepping_solver(bulk.mesh, wall.unknowns.global_size, symmetric)
        options = bulk.solver_parameters, bulk.options_prefix, symmetric, default
        self.stepper = JointStepper(
            [share.stepper for share in shares],
            wall,
            lambda has_changed: exchange.update(shares[0].kappa, has_changed),
            _carried(shares, exchange.unknowns),
            lambda: LinearSolver(wall.unknowns, *options),
        )

    def advance(self, shares: Sequence[Share], start: float, dt: float) -> float:
        """Returns what passed from the network into the bulk."""
        stepper, passed = self.stepper, np.zeros(1)
        stepper.state.share()
        stepper.prepare(dt)

        def observe(span: float) -> None:
            passed[:] += span * (stepper.rates().sum() + stepper.carried().sum())
            for share in shares:
                share.observe(span)

        stepper.advance(_common_tableau(shares), start, dt, observe)
        for share in shares:
            share.finish(start + dt)
        if any(share.fluxes for share in shares):
            fluxes = [share.fluxes() if share.fluxes else None for share in shares]
            add_exchange(fluxes, self.exchange.wall, stepper.rates())
        return total(stepper.state.comm, passed).item()

    def warn_if_unresolved(self, duration: float) -> None:
        """Whether the wall has filled the rock's nodes on it, which could pass nothing on."""
        wall, bulk = self.exchange.wall, self.stepper.parts[0]
        if wall.sides is None:
            return
        entering = wall.unknowns.split(wall.matrix.getDiagonal().array_r)[0]
        held, onwards = (np.abs(m.getDiagonal().array_r) for m in (bulk.mass, bulk.operator))
        is_stuck = (onwards * duration < held) & (held < entering * duration)
        counts = np.array([is_stuck.sum(), np.count_nonzero(entering)])
        stuck, on_wall = total(wall.unknowns.comm, counts)
        if stuck > on_wall / 2:
            warn(
                f"In a time of {duration:.3g}, diffusion reaches less than a tenth of the way into "
                "the cells beside the fractures. So their size sets what the rock takes up, and "
                "that is too much. Mesh it with cells as small as √(D t), or set exchange=0."
            )


def joint_outlets(models: Sequence[Evolution], where: Where) -> list[Outlet]:
    """Each Transport's part of a place."""
    bulk, network = (model.mesh for model in models)
    facets: Sequence[np.ndarray | None] = None, None
    if where is not None and network.given.dimension < bulk.given.dimension - 1:
        facets = np.empty(0, dtype=int), network.places.select(where)
    elif where is not None:
        chosen = bulk.places.select(where)
        facets = chosen, rims_on(bulk.given, chosen, network.fine)
    return [
        model.outlet(own)
        for model, own in zip(models, facets, strict=True)
        if isinstance(model, Transport)
    ]


def _common_tableau(shares: Sequence[Share]) -> Tableau:
    """One that the user or the degree asks for, or else the first default."""
    chosen = [share.tableau for share in shares if share.insists]
    if len(chosen) == 2 and not np.array_equal(chosen[0].A, chosen[1].A):
        raise NetworkError(
            "The two models need different time steppers. Give them the same tableau, or for "
            "Transport either degree 0 in both or in neither."
        )
    return [*chosen, shares[0].tableau][0]


def _carried(
    shares: Sequence[Share], unknowns: tuple[Unknowns, Unknowns]
) -> tuple[PETSc.Mat, PETSc.Mat] | None:
    """The fluid that passes the wall takes the concentration upstream with it."""
    flow, other = (share.wall_flow for share in shares)
    if flow is None and other is None:
        return None
    if not isinstance(flow, WallFlow) or flow is not other:
        raise NetworkError(
            "Fluid passes the wall, so both models must be Transports in the two parts of one "
            "coupled flow: Transport(flow.bulk) and Transport(flow.network). A checkpoint does "
            "not keep the wall, so solve a loaded flow again."
        )
    samples, rates = flow.samples, shares[0].volume * flow.rates
    # Each model's flow is constant on a facet, and has a constant divergence in a cell. The
    # exchange must be so too, or a uniform concentration would not stay uniform.
    if flow.has_sides:
        side = samples.sides()
        rates = (np.bincount(side, rates) / np.bincount(side, samples.measures))[side]
        rates = rates * samples.measures
    bulk = samples.of_bulk(unknowns[0], means=not flow.has_sides)
    network = samples.of_network(unknowns[1], means=not flow.has_sides)
    upstream = stacked([[scaled(bulk, rates.clip(max=0)), scaled(network, rates.clip(min=0))]])
    return jump_matrix(samples, *unknowns, means=not flow.has_sides), upstream
