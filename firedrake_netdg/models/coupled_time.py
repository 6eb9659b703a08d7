"""Time steps of a bulk and a network together."""

from collections.abc import Sequence

import numpy as np

from ..aliases import Where
from ..assembly.carried import Carried, across_fractures, across_vessels
from ..assembly.wall import Wall
from ..errors import NetworkError
from ..parallel import total
from ..results.fluxes import WallFlow
from ..results.places import JointPlaces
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
        self._carried = _carried(shares, wall)
        self.stepper = JointStepper(
            [share.stepper for share in shares],
            wall,
            lambda has_changed: exchange.update(shares[0].kappa, has_changed),
            self._carried,
            lambda: LinearSolver(wall.unknowns, *options),
        )

    def advance(self, shares: Sequence[Share], start: float, dt: float) -> float:
        """Returns what passed from the network into the bulk."""
        stepper, wall = self.stepper, self.exchange.wall
        diffused, carried = np.zeros(len(wall.conductances)), np.zeros(1)
        stepper.state.share()
        stepper.prepare(dt)

        def observe(span: float) -> None:
            diffused[:] += span * stepper.rates()
            carried[:] += span * stepper.carried().sum()
            for share in shares:
                share.observe(span)

        stepper.advance(_common_tableau(shares), start, dt, observe)
        for share in shares:
            share.finish(start + dt)
        if any(share.fluxes for share in shares):
            fluxes = [share.fluxes() if share.fluxes else None for share in shares]
            add_exchange(fluxes, wall, stepper.rates())
        #: What diffused at each of the wall's samples in the last step.
        self.diffused = diffused
        return total(stepper.state.comm, diffused.sum() + carried).item()

    def gains(self) -> np.ndarray:
        """What each owned cell of the network gains through the wall, at the last step's end."""
        wall = self.exchange.wall
        gains = wall.gains(self.stepper.rates())[1]
        if self._carried:
            gains -= np.bincount(self._carried.cells, self.stepper.carried(), len(gains))
        return gains


def joint_outlets(models: Sequence[Evolution], where: Where) -> list[Outlet]:
    """Each Transport's part of a place."""
    facets: Sequence[np.ndarray | None] = None, None
    if where is not None:
        bulk = models[0]
        claims = bulk.flow.fluxes.claims if isinstance(bulk, Transport) else []
        places = JointPlaces(bulk.mesh, models[1].mesh, claims)
        place = places.select(where, network_first=not places.has_fractures)
        facets = place.in_bulk, np.flatnonzero(place.shares)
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


def _carried(shares: Sequence[Share], wall: Wall) -> Carried | None:
    flow, other = (share.wall_flow for share in shares)
    if flow is None and other is None:
        return None
    if not isinstance(flow, WallFlow) or flow is not other:
        raise NetworkError(
            "Fluid passes the wall, so both models must be Transports in the two parts of one "
            "coupled flow: Transport(flow.bulk) and Transport(flow.network). A checkpoint does "
            "not keep the wall, so solve a loaded flow again."
        )
    carry = across_fractures if flow.has_sides else across_vessels
    return carry(wall, flow.samples, shares[0].volume * flow.rates)
