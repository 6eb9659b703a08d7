"""Flux-corrected transport, which keeps a concentration within its bounds.

A step of degree 0 makes no new extremes. The step of higher degree differs from it by antidiffusive
fluxes between neighbouring cells and to the outside. Where a cell's mean leaves the bounds, the
fluxes that took it there are cut back, in sweeps, until all means are within them. Each cell's
slope is then scaled until its Bernstein coefficients are too. Mass is conserved cell by cell.
"""

from itertools import count

import numpy as np

from ..assembly.links import Links
from ..errors import NetworkError
from ..forms.coefficients import require_in_cells
from ..mesh.base import BaseMesh
from ..mesh.elements import change_of_basis
from ..mesh.partition import cell_values
from ..parallel import anywhere, gathered, largest
from .solute import Ledger, Solute

#: After this many sweeps, each cuts more than it must, so that loops of fluxes come to an end.
EXACT_SWEEPS = 1000


class Bounds:
    def __init__(self, mesh: BaseMesh, bounds: tuple[float, float]) -> None:
        if np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1]:
            raise NetworkError(f"bounds is {bounds!r}. Give (lowest, highest), such as (0, 1).")
        self._mesh, (self.low, self.high) = mesh, bounds

    def size(self, values: np.ndarray) -> float:
        """What rounding is relative to."""
        return largest(self._mesh.comm, np.abs(values), abs(self.low))

    def clip(self, values: np.ndarray) -> np.ndarray:
        return values.clip(self.low, self.high)

    def _outside(self, values: np.ndarray) -> np.ndarray:
        slack = 1e-9 * self.size(values)
        return (values < self.low - slack) | (values > self.high + slack)

    def require_within(self, values: np.ndarray, name: str) -> None:
        """Limiting cannot mend data that lies outside the bounds."""
        for value in gathered(self._mesh.comm, values[self._outside(values)][:1]):
            raise NetworkError(f"{name} reaches {value:g}, outside {self}. Widen them.")

    def require_kept(self, means: np.ndarray) -> None:
        """The step of degree 0 makes no new extremes, so only the data can take it outside."""
        holds = np.ones(len(self._mesh.partition.parents), dtype=bool)
        holds[: len(means)] = ~self._outside(means)
        require_in_cells(
            self._mesh,
            holds,
            f"The sources, the decay or the conditions take the concentration outside {self}",
            "Widen the bounds, or correct that data.",
        )

    def __str__(self) -> str:
        return f"the bounds ({self.low:g}, {self.high:g})"


class FluxCorrection:
    """Cell means first, and then slopes. Mass only ever moves between neighbours.

    The two steps differ by fluxes between cells and to the outside. Where a cell's mean leaves
    the bounds, those that took it there are cut back, and only as far as needed.
    """

    def __init__(self, bounds: Bounds, solute: Solute, links: Links) -> None:
        self._bounds, self._solute, self._links = bounds, solute, links
        self._mesh = solute.forms.mesh
        self._nodes = solute.part.space.cell_node_list[: self._mesh.partition.owned]
        # A polynomial lies between its least and its greatest Bernstein coefficient.
        element = solute.part.space.ufl_element()
        bernstein = type(element)("Bernstein", element.cell, element.degree())
        self._to_bernstein = change_of_basis(element, bernstein)

    def _volumes(self) -> np.ndarray:
        return self._solute.by_cell(self._solute.capacities)

    def means(self) -> np.ndarray:
        solute = self._solute
        return solute.by_cell(solute.capacities * solute.state.rest.array_r) / self._volumes()

    def correct(self, ledger: Ledger, safe_means: np.ndarray, safe_ledger: Ledger) -> None:
        """Limit the state after a step, and book in its ledger what that changes."""
        links, volumes, means = self._links, self._volumes(), self.means()
        owned, outside = len(means), len(self._mesh.partition.parents)
        between = safe_ledger.passed - ledger.passed
        kept, undecayed = safe_ledger.left - ledger.left, safe_ledger.decayed - ledger.decayed
        added = volumes * (means - safe_means) - np.bincount(links.cells, between, owned)
        gains = np.concatenate([between, kept, undecayed, added - kept - undecayed])
        cells = np.concatenate([links.cells, np.tile(np.arange(owned), 3)])
        others = np.concatenate([links.neighbours, np.full(3 * owned, outside)])
        limited, withheld = self._cut(means, safe_means, volumes, gains, cells, others)
        _, kept, undecayed, added = np.split(withheld, links.count + owned * np.arange(3))
        ledger.left += kept
        ledger.decayed += undecayed
        ledger.added -= added
        self.flatten(limited)

    def _cut(
        self,
        means: np.ndarray,
        safe_means: np.ndarray,
        volumes: np.ndarray,
        gains: np.ndarray,
        cells: np.ndarray,
        others: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means within the bounds, and how much of each of the cells' gains that withholds."""
        bounds, mesh = self._bounds, self._mesh
        means, left, noise = means.copy(), gains.copy(), 1e-12 * bounds.size(means)
        low, high = bounds.low, bounds.high
        sizes = [np.bincount(cells, (sign * gains).clip(min=0), len(means)) for sign in (1, -1)]
        for sweep in count():
            if sweep == EXACT_SWEEPS:  # cutting more must take no cell beyond its safe mean
                low, high = np.sort([bounds.clip(means), safe_means], axis=0)
            excess = means - means.clip(low, high)
            cause = np.where(excess > 0, *sizes)
            wrong = (np.abs(excess) > noise) & (cause > noise * volumes)
            if not anywhere(mesh.comm, wrong.any()):
                break
            # The fraction to cut from a cell's gains if positive, and from its losses if negative.
            cut = np.zeros(len(means))
            cut[wrong] = excess[wrong] * volumes[wrong] / cause[wrong]
            cut = (cut * max(sweep - EXACT_SWEEPS, 1)).clip(-1, 1)
            if mesh.comm.size > 1:
                cut = cell_values(mesh.functions.on_cells(cut))[:, 0]
            cut = np.append(cut, 0)
            is_cut = cut != 0
            touched = np.flatnonzero(is_cut[cells] | is_cut[others])
            cell, sign = cells[touched], np.sign(left[touched])
            fraction = np.maximum(sign * cut[cell], -sign * cut[others[touched]]).clip(min=0)
            withheld = fraction * left[touched]
            left[touched] -= withheld
            np.subtract.at(means, cell, withheld / volumes[cell])
            for size, direction in zip(sizes, (1, -1), strict=True):
                np.subtract.at(size, cell, (direction * withheld).clip(min=0))
                size[cut[: len(means)] == direction] = 0  # whatever rounding left
        return bounds.clip(means), gains - left

    def flatten(self, means: np.ndarray) -> None:
        """Give the cells these means, and as much of their slopes as the bounds allow."""
        bounds, c = self._bounds, self._solute.state.rest
        slopes = c.array_r[self._nodes] - self.means()[:, None]
        extremes = slopes @ self._to_bernstein
        room = np.where(extremes > 0, bounds.high - means[:, None], means[:, None] - bounds.low)
        too_far = np.abs(extremes) > room
        factor = np.divide(room, np.abs(extremes), out=np.ones_like(room), where=too_far)
        c.array[self._nodes] = means[:, None] + factor.min(axis=1, keepdims=True) * slopes
