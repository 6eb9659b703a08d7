"""The solute that fluid takes through a wall, at the concentration upstream.

Each model's flow is constant on a facet, and has a constant divergence in a cell. The flow through
the wall is made so too, or a uniform concentration would not stay uniform.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import Coefficient
from ..assembly.matrices import times
from ..caching import Cached, derived
from ..errors import NetworkError
from ..forms.coefficients import as_scalar, is_zero, require_in_cells, sample, sample_at
from ..forms.mirror import Mirror
from ..mesh.partition import cell_values
from ..results.fluxes import Fluxes, WallFlow
from .form_parts import SolutePart
from .part import Coupling, Derivative, Part
from .vessel_wall import VesselWall, unhindered
from .wall import Wall


class Carried(Coupling):
    def __init__(self, wall: Wall, reflection: Coefficient) -> None:
        flow, bulk = wall.bulk.wall_flow, wall.bulk
        if not (
            isinstance(flow, WallFlow)
            and isinstance(bulk, SolutePart)
            and flow is wall.network.wall_flow
        ):
            raise NetworkError(
                "Fluid passes the wall, so both models must be Transports in the two parts of one "
                "coupled flow: Transport(flow.bulk) and Transport(flow.network). A checkpoint does "
                "not keep the wall, so solve a loaded flow again."
            )
        self.parts, self.wall = wall.parts, wall
        self._samples, self._fluid, self._mirror = flow.samples, bulk.volume * flow.rates, Mirror()
        self._reflection = self._mirror(as_scalar(wall.network.mesh, reflection, "reflection"))
        self._terms = Cached[tuple[PETSc.Mat, PETSc.Mat]](wall.unknowns.comm)

    def follow(self, inverse_step: float) -> None:
        rates = self._fluid
        if not is_zero(self._reflection):
            self._mirror.update(self.wall.unknowns.comm)
            rates = rates * (1 - self._reflected * self._unhindered(self._reflected))
        self._term, self._passing = self._terms.get(
            rates.tobytes(), lambda: self.wall.carried(self._samples, rates)
        )
        self.version = self._terms.version

    @derived(lambda self: self._mirror.version())
    def _reflected(self) -> np.ndarray:
        """σ at each sample."""
        samples, mesh = self._samples, self.wall.network.mesh
        values = sample(mesh, self._reflection)
        usable = (values.min(axis=1) >= 0) & (values.max(axis=1) <= 1)
        require_in_cells(mesh, usable, "reflection is not from 0 to 1", "Correct it.")
        return sample_at(mesh, self._reflection, samples.cells, samples.reference)

    def _unhindered(self, reflected: np.ndarray) -> np.ndarray | float:
        """The part of a reflection that the near field leaves.

        Solute piles up before the wall, or thins out behind it, and so more of it passes.
        """
        wall, samples = self.wall, self._samples
        if not isinstance(wall, VesselWall):
            return 1.0
        own, count = wall.samples, len(samples.network.partition.measures)
        areas = np.bincount(own.cells, own.measures, count).clip(min=1e-300)
        permeability, resistance = (
            (np.bincount(own.cells, own.measures * values, count) / areas)[samples.cells]
            for values in (wall.permeabilities, wall.near_resistances)
        )
        return unhindered(self._fluid / samples.measures, permeability, resistance, reflected)

    def derivatives(self, source: Part) -> list[Derivative]:
        if self._mirror.image(source.function) is not None:
            raise NetworkError("reflection cannot depend on an unknown.")
        return []

    @property
    def matrix(self) -> PETSc.Mat:
        return self._term

    def losses(self, with_rest: bool = True) -> np.ndarray:
        return times(self._term, self.rests() * with_rest)

    def links(self) -> np.ndarray:
        return self.wall.links(np.ones(len(self.wall.samples.cells), dtype=bool))

    def rates(self) -> np.ndarray:
        """What enters the bulk at each of some points."""
        return times(self._passing, self.rests())

    def gains(self) -> list[np.ndarray]:
        """What each owned cell of each part gains."""
        unknowns = self.wall.unknowns
        return [
            np.bincount(part.cell_of_row, -lost, part.owned_cells).astype(float)
            for part, lost in zip(unknowns.parts, unknowns.split(self.losses()), strict=True)
        ]

    def book(self, fluxes: Sequence[Fluxes | None]) -> None:
        """Add it to what the wall has entered in each part's fluxes."""
        for own, part, gains in zip(fluxes, self.parts, self.gains(), strict=True):
            if own and own.gains is not None:
                own.gains = own.gains + cell_values(part.mesh.functions.on_cells(gains))[:, 0]
        self.wall.book_facets(fluxes[0], self.rates())
