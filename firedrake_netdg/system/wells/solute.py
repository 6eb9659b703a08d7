"""Wells in transport, with complete mixing.

A well's concentration is (Σ qᵢ cᵢ + s) / Q. It draws the flows qᵢ from cells with the mean
concentrations cᵢ, s is the solute that it is given, and Q is all of the fluid that passes it. Each
of its outflows has that concentration.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ...assembly.matrices import drained, stacked, times
from ...assembly.unknowns import sparse_matrix
from ...errors import NetworkError, printable
from ...mesh.elements import mean_values
from ...network.conditions import Condition, Inflow
from ...parallel import total
from ...results.fluxes import Fluxes
from ...results.wells import WellFlows, summed_wells
from ..form_parts import SolutePart
from ..part import Part
from .bore import BorePart, WellTerm, as_number


class Drainage:
    """One solute's part, the fluid that wells pass to it, and its conditions by well.

    Attributes
    ----------
    drawn, fed
        By owned row and well: the fluid that the well takes from that row's cell, or gives to it.
    passing, injected, produced
        For each well, over all parts: all of its fluid, and what enters and leaves at its head.
    supplies
        The solute that each well is now given.
    """

    def __init__(
        self,
        part: SolutePart,
        flows: WellFlows,
        given: Mapping[Hashable, Sequence[Condition]],
        receive: Callable[[WellFlows], None],
    ) -> None:
        self.part, self.flows, self.given, self.receive = part, flows, given, receive
        unknowns, partition = part.unknowns, part.mesh.partition
        results = flows.results.values()
        self.passing = part.volume * np.array([well.passing for well in results])
        rates = part.volume * np.array([well.rate for well in results])
        self.injected, self.produced = rates.clip(min=0), (-rates).clip(min=0)
        self.supplies = np.zeros(len(rates))
        position = np.full(len(part.mesh.fine.cells), -1)
        position[partition.cell_ids[: partition.owned]] = np.arange(partition.owned)
        own = position[flows.cells] >= 0
        cells, fluid = position[flows.cells[own]], part.volume * flows.rates[own]
        means, rows = mean_values(unknowns.elements[0]), unknowns.numbers[cells] - unknowns.start
        places = rows.ravel(), np.repeat(flows.wells[own], len(means))
        self.drawn, self.fed = (
            csr_array(
                (np.outer(own.clip(min=0), means).ravel(), places), (unknowns.size, len(rates))
            )
            for own in (-fluid, fluid)
        )
        self.lost = np.bincount(cells, (-fluid).clip(min=0), partition.owned)

    def per_fluid(self, values: np.ndarray) -> np.ndarray:
        return values / np.where(self.passing > 0, self.passing, np.inf)

    def leaving(self, wells: Sequence[int] | None = None) -> np.ndarray:
        """By row, the fluid that is pumped out; or for some wells, that which each one samples."""
        shares = self.per_fluid(self.produced)
        if wells is not None:
            shares = np.isin(range(len(shares)), wells) * np.where(self.produced > 0, shares, 1)
        return self.drawn @ shares

    def entering(self) -> np.ndarray:
        """By row, the solute that comes from the wells' heads."""
        return self.fed @ self.per_fluid(self.supplies)


class WellMixing(WellTerm):
    def __init__(self, sites: Sequence[Drainage]) -> None:
        self._sites, first = sites, sites[0]
        self.bore = bore = BorePart(first.part.mesh, len(first.passing))
        bore.gains_from_levels = bore.only_diffuses = False
        bore.diagonal = np.where(first.passing > 0, first.passing, first.passing.max() or 1)
        self.parts, self.names = [*(site.part for site in sites), bore], list(first.flows.results)

    def follow(self, inverse_step: float) -> None:
        first = self._sites[0]
        supplies, time = np.zeros(len(first.passing)), first.part.time
        for k, name in enumerate(first.flows.results):
            given = dict.fromkeys(bc for site in self._sites for bc in site.given.get(name, ()))
            values = {as_number(bc.value, name, time) for bc in given if not isinstance(bc, Inflow)}
            added = sum(as_number(bc.value, name, time) for bc in given if isinstance(bc, Inflow))
            least = 1e-9 * first.passing[k]
            for is_wrong, cause in [
                (len(values) > 1, "has two concentrations. Remove one"),
                (
                    any(values) and first.injected[k] <= least,
                    "injects nothing, so it takes no concentration. An Inflow adds solute to it",
                ),
                (
                    added and first.passing[k] - first.produced[k] <= least,
                    "has an Inflow, but no flow into the model to carry it. Remove the condition",
                ),
            ]:
                if is_wrong:
                    raise NetworkError(f"The well {printable(name)!r} {cause}.")
            supplies[k] = first.injected[k] * sum(values) + added
        self.bore.given = supplies
        for site in self._sites:
            site.supplies = supplies

    @cached_property
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        count, scalars = len(self._sites), self.bore.scalars.unknowns
        blocks: list[list[PETSc.Mat]] = [[None] * (count + 1) for _ in range(count + 1)]
        for k, site in enumerate(self._sites):
            drawn, fed = (
                sparse_matrix(-own, scalars.size, scalars.comm) for own in (site.drawn, site.fed)
            )
            blocks[k][k] = drained(site.part.unknowns, site.lost)
            blocks[k][count], blocks[count][k] = fed, drawn.transpose(PETSc.Mat())
        blocks[count][count] = scalars.diagonal(0.0)
        return stacked(blocks)

    def losses(self, with_rest: bool = True) -> np.ndarray:
        return times(self.matrix, self.rests() * with_rest)

    def meetings(self) -> list[tuple[Part, np.ndarray, np.ndarray]]:
        return [(site.part, site.flows.wells, site.flows.cells) for site in self._sites]

    def _mixed(self) -> np.ndarray:
        """From the present concentrations, which a limiter may have changed."""
        drawn = sum(site.part.state.rest.array_r @ site.drawn for site in self._sites)
        return self._sites[0].per_fluid(total(self.bore.mesh.comm, drawn) + self.bore.given)

    def crossing(self) -> float:
        """The solute that the wells take from the other parts to the first."""
        site = self._sites[0]
        c, mixed = site.part.state.rest.array_r, self._mixed()
        gained = site.fed @ mixed - site.entering() - c * (site.drawn.sum(axis=1) - site.leaving())
        return total(site.part.mesh.comm, gained.sum()).item()

    def finish(self, fluxes: Mapping[Part, Fluxes | None]) -> None:
        first, mixed, entries, beside = self._sites[0], self._mixed(), [], []
        for site in self._sites:
            part, (_, wells, cells, fluid) = site.part, site.flows
            rows = part.unknowns.numbers[: part.unknowns.owned_cells] - part.unknowns.start
            means = part.state.rest.array_r[rows] @ mean_values(part.unknowns.elements[0])
            own = part.mesh.partition.gathered(means, cells)
            rates = part.volume * fluid * np.where(fluid > 0, mixed[wells], own)
            entries.append((part.mesh, wells, cells, rates))
            if cells.size:
                beside.append((wells, own))
        # A well with no flow shows what stands round it. The network is last, and prevails.
        for wells, own in beside:
            counts = np.bincount(wells, minlength=len(mixed))
            is_still = (first.passing == 0) & (counts > 0)
            mixed[is_still] = np.bincount(wells, own, len(mixed))[is_still] / counts[is_still]
        shapes = {name: (well.path, well.radius) for name, well in first.flows.results.items()}
        for site, flows in zip(self._sites, summed_wells(shapes, mixed, entries), strict=True):
            site.receive(flows)
            if own_fluxes := fluxes.get(site.part):
                own_fluxes.wells = flows
