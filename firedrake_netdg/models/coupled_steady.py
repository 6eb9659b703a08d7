"""Steady diffusion in a bulk and a network together."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.joint import JointState, block_diagonal
from ..assembly.wall import Wall
from ..errors import NetworkError
from ..mesh.partition import cell_values
from ..results.fluxes import Fluxes, WallFlow
from .anchoring import FixedMean, anchored_components, describe_component, unanchored
from .rock_depth import warn_if_shallow
from .steady import SteadyEquation, SteadyPart

#: Above this many unknowns, the bulk's own matrix is not kept beside the joint one.
WORTH_FREEING = 20_000


class CoupledEquation(SteadyEquation):
    state: JointState

    def __init__(self, parts: Sequence[SteadyPart], wall: Wall) -> None:
        super().__init__(parts, JointState(wall.unknowns, [part.state for part in parts]))
        self._wall = wall
        require_open_walls(wall, parts[0].forms.open_facets)

    def _start(self) -> None:
        lowest = np.full(self.state.count, np.inf)
        for part, groups in zip(self.parts, self.state.groups, strict=True):
            np.minimum.at(lowest, groups, part.forms.boundary.reference_levels())
        for part, groups in zip(self.parts, self.state.groups, strict=True):
            part.state.start_from(lowest[groups])

    def _matrix(self) -> PETSc.Mat:
        matrices = [part.matrix() for part in self.parts]
        self._wall.limit(matrices[0].getDiagonal().array_r)
        return self._join(matrices)

    def _join(self, matrices: list[PETSc.Mat]) -> PETSc.Mat:
        matrix = block_diagonal(*matrices)
        if matrices[0].size[0] > WORTH_FREEING:
            matrices[0].destroy()  # its Diffusion makes a new one for the next solve
        matrix.axpy(1, self._wall.matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix

    def _new_load(self) -> PETSc.Vec:
        load = self.state.unknowns.vector([part.load().array_r for part in self.parts])
        if any(part.state.has_steps for part in self.parts):
            load.array -= self._wall.losses(self._wall.rates(self.state, with_rest=False))
        return load

    def _fix_mean(self, mean: float | None) -> FixedMean | None:
        state = self.state
        anchors = state.joined([anchored_components(part.forms) for part in self.parts])
        if anchors.all():
            return None

        def describe(component: int) -> str:
            own = [np.flatnonzero(groups == component) for groups in state.groups]
            index = int(not own[0].size)
            name = describe_component(self.parts[index].forms.mesh, own[index][0])
            return f"the {['bulk', 'network'][index]}'s {name}"

        floating = np.flatnonzero(anchors == 0)
        if mean is None:
            remedy = "Add a condition to either problem, give it an exchange, or pass mean=0."
            raise unanchored(floating, describe, remedy)
        # The mean is the bulk's. The network's volumes count only where it is alone.
        volumes = np.concatenate([self.parts[0].volumes(), 1e-100 * self.parts[1].volumes()])
        return FixedMean(state, floating, volumes, mean, describe)

    def flow(self, enough: np.ndarray) -> np.ndarray:
        return self.state.joined([fluxes.through_flow() for fluxes in self.fluxes])

    def fluxes_with_exchange(self) -> list[Fluxes]:
        rates, rock = self._wall.rates(self.state), self.parts[0].forms
        add_exchange(self.fluxes, self._wall, rates)
        warn_if_shallow(self._wall, rock.kappa, rock.reaction, rates, self.fluxes[1].leaving)
        return self.fluxes


def require_open_walls(wall: Wall, open_facets: np.ndarray) -> None:
    if wall.sides and (taken := np.intersect1d(open_facets, wall.sides.facets)).size:
        place = wall.samples.bulk.places.describe(taken[0])
        raise NetworkError(
            f"The rock has a condition on a fracture, at {place}"
            ", where the exchange is its condition. Put it on the network's problem."
        )


def add_exchange(fluxes: Sequence[Fluxes | None], wall: Wall, rates: np.ndarray) -> None:
    """Book what passes the wall in the fluxes of the bulk and of the network."""
    samples = wall.samples
    meshes, flow = (samples.bulk, samples.network), WallFlow(samples, rates, wall.sides is not None)
    for own, mesh, gains in zip(fluxes, meshes, wall.gains(rates), strict=True):
        if own:
            own.gains, own.wall = cell_values(mesh.functions.on_cells(gains))[:, 0], flow
    if wall.sides and fluxes[0]:
        bulk, facets = samples.bulk, wall.sides.own()[1]
        by_side = np.bincount(samples.sides(), rates)
        entering = np.zeros(bulk.places.count)
        for some, values in bulk.comm.allgather((facets, by_side)):
            entering[some] = values
        fluxes[0].outflows = fluxes[0].outflows - bulk.partition.at_sides(entering)
