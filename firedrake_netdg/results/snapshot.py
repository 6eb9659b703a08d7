"""The present state of a model in time, as a result."""

from collections.abc import Hashable

import firedrake as fd

from ..mesh.base import BaseMesh
from . import checkpoint
from .fluxes import Fluxes
from .solution import Solution
from .wells import WellResult


class Snapshot(Solution):
    """It goes into files under its Function's name, and at its time."""

    @classmethod
    def of(
        cls,
        mesh: BaseMesh,
        function: fd.Function,
        fluxes: Fluxes | None,
        time: float,
        wells: dict[Hashable, WellResult],
    ) -> Solution:
        snapshot = cls(
            *Solution.without_fluxes(mesh, function, 0, "").stored()._replace(fluxes=fluxes)
        )
        snapshot.time, snapshot.name, snapshot.wells = time, function.name(), wells
        return snapshot

    def stored(self) -> checkpoint.Stored:
        """Without fluxes: storage unbalances them, so they must not pass for a steady flow's."""
        return super().stored()._replace(fluxes=None)
