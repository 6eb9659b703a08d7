"""The clip-and-redistribute limiter, for steps that have no monotone step of degree 0.

Each cell's mean is clipped to the bounds. The mass that this removes or adds goes to the cell's
neighbours that have room for it, and any rest to its whole component. So mass is conserved if the
component has room, but not cell by cell.
"""

import numpy as np

from ..assembly.links import Links
from ..errors import warn
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_values
from ..parallel import anywhere, largest, total
from .flux_correction import Bounds, FluxCorrection
from .solute import Ledger, Solute

SWEEPS = 8
#: The parts of all solute that may be moved without a warning, and that beyond the neighbours.
STEADY, IN_TIME, FAR = 0.05, 0.2, 0.02


class Redistribution:
    def __init__(self, mesh: BaseMesh) -> None:
        self._mesh, self._links = mesh, Links(mesh)
        #: So far: what was moved, what of that went far, and what has passed through.
        self._amounts = np.zeros(3)
        self._has_warned = False

    def saved(self) -> tuple[np.ndarray, bool]:
        return self._amounts.copy(), self._has_warned

    def restore(self, saved: tuple[np.ndarray, bool]) -> None:
        self._amounts, self._has_warned = saved

    def confine(
        self, bounds: Bounds, solute: Solute, slopes: FluxCorrection | None, ledger: Ledger | None
    ) -> None:
        """Limit the solute's state. What its component lacks is booked in the `ledger`."""
        comm, c, volumes = self._mesh.comm, solute.state.rest, solute.by_cell(solute.capacities)
        before = solute.by_cell(solute.capacities * c.array_r)
        above, far = self._spread(before - bounds.low * volumes, volumes)
        masses = bounds.low * volumes + above
        if np.isfinite(bounds.high):
            room, further = self._spread(bounds.high * volumes - masses, volumes)
            masses, far = bounds.high * volumes - room, far + further
        means = bounds.clip(masses / volumes)
        if slopes:
            slopes.flatten(means)
        else:
            c.array = solute.part.unknowns.by_row(means)
        moved, passed = means * volumes - before, np.zeros(len(means))
        if ledger is not None:  # a step that overshoots has let too much leave, or too little
            made, leaving = self._of_component(moved), self._of_component(np.abs(ledger.left))
            share = (made / np.where(leaving > 0, leaving, np.inf)).clip(-1, 1)
            passed = np.abs(ledger.added) + np.abs(ledger.left)
            ledger.left -= share * np.abs(ledger.left)
            ledger.added += (made - share * leaving) * volumes / self._of_component(volumes)
        # Amounts count from the lower bound, so that an offset hides nothing.
        held = np.abs(before - bounds.low * volumes).sum()
        sums = [np.abs(moved).sum() / 2, far, passed.sum() / 2, held, np.abs(before).sum()]
        self._judge(bounds, ledger is None, *total(comm, np.array(sums)))

    def _judge(self, bounds: Bounds, is_steady: bool, *sums: float) -> None:
        moved, far, passed, held, absolute = sums
        if is_steady:
            self._amounts[:], self._has_warned = 0, False
        self._amounts += moved, far, passed * min(held / (absolute or 1), 1)
        near, far = self._amounts[:2] / (max(self._amounts[2], held) or np.inf)
        if (near > (STEADY if is_steady else IN_TIME) or far > FAR) and not self._has_warned:
            self._has_warned = True
            warn(
                f"To keep {bounds}, {100 * max(near, far):.2g} % of the solute has been moved or "
                "removed, so it no longer fits its fluxes. Widen them if sources or a reflection "
                "take it beyond. Otherwise take smaller cells or steps."
            )

    def _of_neighbours(self, values: np.ndarray) -> np.ndarray:
        """For each owned cell, their sum."""
        mesh, links = self._mesh, self._links
        if mesh.comm.size > 1:
            values = cell_values(mesh.functions.on_cells(values))[:, 0]
        return np.bincount(links.cells, values[links.neighbours], mesh.partition.owned)

    def _of_component(self, values: np.ndarray) -> np.ndarray:
        partition, components = self._mesh.partition, self._mesh.given.topology.components
        totals = partition.total_by(components, values)[components]
        return partition.local(totals)[: partition.owned]

    def _spread(self, masses: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, float]:
        """Masses that are not negative, with the same sum in each component that has any.

        Then what the neighbours could not make up.
        """
        comm = self._mesh.comm
        tiny = 1e-14 * largest(comm, np.abs(masses) / volumes)
        for _ in range(SWEEPS):
            if not anywhere(comm, (masses < -tiny * volumes).any()):
                break
            offers = masses.clip(min=0) + tiny * volumes
            offered = self._of_neighbours(offers)
            debts = masses.clip(max=0) * (offered > 0)
            masses = (
                masses
                - debts
                + offers * self._of_neighbours(debts / np.where(offered > 0, offered, 1))
            )
        owed, held = (self._of_component(own.clip(min=0)) for own in (-masses, masses))
        kept = (1 - owed / np.where(held > 0, held, np.inf)).clip(min=0)
        return masses.clip(min=0) * kept, -masses.clip(max=0).sum()
