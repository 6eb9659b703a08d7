"""Wells in a flow.

A well has one unknown u_well. What enters at its contacts is C (u_well − T u), where T u is the
mean round its wall and C is the inverse of the resistance that the cells miss. The well's own row
says that these add up to its rate, or else that u_well has its given value.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import block_diag, csr_array, vstack

from ...assembly.matrices import stacked, times
from ...assembly.scalars import Scalars, point_means
from ...caching import Cached, derived
from ...errors import NetworkError, printable
from ...network import geometry
from ...network.wells import Well, named
from ...results.fluxes import Fluxes
from ...results.wells import WellFlows, summed_wells
from ..form_parts import DiffusionPart
from ..part import Part
from .bore import BorePart, WellTerm, as_number
from .contacts import Contacts


class Piercing(NamedTuple):
    """A model's part, its wells, where they meet it, and what takes the result."""

    part: DiffusionPart
    wells: tuple[Well, ...]
    contacts: Contacts
    receive: Callable[[WellFlows, "WellWall | None"], None]


class WellWall(WellTerm):
    """The term of all wells in some parts.

    Attributes
    ----------
    sites, owners
        Where they meet each part, and for each contact there its well's place in `names`.
    last_rates
        What entered at each contact, at the end of the last solve or step.
    """

    is_symmetric = True

    def __init__(self, sites: Sequence[Piercing]) -> None:
        self.sites, mesh = sites, sites[0].part.mesh
        every = (well for site in sites for well in site.wells)
        self._wells = named(every, [site.part.mesh.given for site in sites])
        number = {well: k for k, well in enumerate(self._wells.values())}
        owners = [np.array([number[w] for w in s.wells])[s.contacts.wells] for s in sites]
        self._owner, self._ends = np.concatenate(owners), np.cumsum([0, *map(len, owners)])
        for (name, well), count in zip(
            self._wells.items(), np.bincount(self._owner, minlength=len(number)), strict=True
        ):
            if not count:
                raise NetworkError(
                    f"The well {printable(name)!r} meets nothing. The mesh spans "
                    f"{' to '.join(map(geometry.format_point, mesh.given.box))}. Check its path "
                    "and its units, lengthen it, or leave it out."
                    + " Its skin widens it, perhaps beyond its fractures."
                    * (well.skin < -3)
                )
        self.bore = BorePart(mesh, len(number))
        self.parts = [*(site.part for site in sites), self.bore]
        self._rows = Scalars(len(self._owner), mesh.comm)
        self._means = []
        for site, start, end in zip(sites, self._ends, self._ends[1:], strict=False):
            unknowns = site.part.unknowns
            own = point_means(site.part.mesh, unknowns, site.contacts.points)
            above, below = (csr_array((n, own.shape[1])) for n in (start, self._ends[-1] - end))
            self._means.append(self._rows.matrix(-vstack([above, own, below]), unknowns.size))
        self._terms = Cached[None]()
        self.names, self.owners = list(self._wells), owners

    def follow(self, inverse_step: float) -> None:
        bore, wells, time = self.bore, self._wells.items(), self.sites[0].part.time
        for _, well in wells:
            well.bore()
        bore.held_at = np.array(
            [np.inf if w.value is None else as_number(w.value, n, time) for n, w in wells]
        )
        bore.given = np.array(
            [0.0 if w.rate is None else as_number(w.rate, n, time) for n, w in wells]
        )
        self._is_held = np.isfinite(bore.held_at)
        versions = [site.part.version for site in self.sites], self._is_held.tolist()
        self._terms.get(versions, self._make_terms)
        self.version = self._terms.version

    def _make_terms(self) -> None:
        bore = self.bore
        blocks = [site.contacts.conductances(site.part) for site in self.sites]
        self._conductances = csr_array(block_diag(blocks))
        bore.diagonal = self._is_held * np.bincount(self._owner, self._conductances.diagonal())
        count = len(self._owner)
        free = csr_array((1.0 * ~self._is_held[self._owner], (np.arange(count), self._owner)))
        self._jump = stacked([[*self._means, self._rows.matrix(free, bore.unknowns.size)]])

    @derived(lambda self: self.version)
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        conductances = self._rows.matrix(self._conductances, self._rows.size)
        return self._jump.transposeMatMult(conductances @ self._jump)

    def _rates(self, with_rest: bool = True) -> np.ndarray:
        """What enters at each contact, on every rank."""
        levels = np.where(self._is_held, self.bore.held_at, self.bore.scalars.levels)[self._owner]
        jumps = []
        for site, start in zip(self.sites, self._ends, strict=False):
            points, part = site.contacts.points, site.part
            own = part.mesh.partition.gathered(part.state.level.dat.data_ro, points.cells)
            jumps.append(points.means(levels[start + points.rows] - own))
        rests = self._rows.everywhere(times(self._jump, self.rests())) if with_rest else 0
        rates = self._conductances @ (np.concatenate(jumps) + rests)
        self.bore.passing[:] = np.bincount(self._owner, np.abs(rates))
        return rates

    def losses(self, with_rest: bool = True) -> np.ndarray:
        return times(self._jump, self._rates(with_rest)[: self._rows.size], transposed=True)

    def meetings(self) -> list[tuple[Part, np.ndarray, np.ndarray]]:
        return [
            (site.part, own[site.contacts.points.rows], site.contacts.points.cells)
            for site, own in zip(self.sites, self.owners, strict=True)
        ]

    def finish(self, fluxes: Mapping[Part, Fluxes | None]) -> None:
        bore, rates = self.bore, self._rates()
        values = bore.scalars.levels + bore.scalars.by_component(bore.state.rest.array_r)
        values, entries = np.where(self._is_held, bore.held_at, values), []
        for site, start in zip(self.sites, self._ends, strict=False):
            rows, cells, _, shares = site.contacts.points
            own = self._owner[start + rows], cells, shares * rates[start + rows]
            entries.append((site.part.mesh, *own))
        shapes = {
            name: (well.bore().in_space(bore.mesh.given), float(well.radius))
            for name, well in self._wells.items()
        }
        given = np.where(self._is_held, np.nan, bore.given)
        for site, flows in zip(
            self.sites, summed_wells(shapes, values, entries, given), strict=True
        ):
            site.receive(flows, self if site is self.sites[0] else None)
            if own_fluxes := fluxes.get(site.part):
                own_fluxes.wells = flows
        self.last_rates = rates

    @property
    def given(self) -> np.ndarray:
        """Each well's given value, or else its given rate."""
        return np.where(self._is_held, self.bore.held_at, self.bore.given)

    @property
    def contact_conductances(self) -> np.ndarray:
        return self._conductances.sum(axis=1)
