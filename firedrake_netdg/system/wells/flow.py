"""Wells in a flow: each contact passes a conductance times the well's value less its own mean."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import block_diag, csr_array, vstack

from ...assembly.matrices import stacked, times
from ...assembly.scalars import Scalars, in_cells, point_means
from ...errors import NetworkError, printable, warn
from ...forms.coefficients import at_centres
from ...network import geometry
from ...network.wells import Well, named
from ...results.fluxes import Fluxes
from ...results.wells import WellFlows, summed_wells
from ..form_parts import DiffusionPart
from ..part import Part
from .bore import BorePart, WellTerm, as_number
from .contacts import Contacts

#: The part of a well's flow, or of its drawdown, whose doubt gets a warning.
MOST_DOUBTED, TOLERATED = 0.5, 0.1


class Piercing(NamedTuple):
    """A model's part, its wells, where they meet it, and what takes the result."""

    part: DiffusionPart
    wells: tuple[Well, ...]
    contacts: Contacts
    receive: Callable[[WellFlows], None]


class WellWall(WellTerm):
    is_symmetric = True

    def __init__(self, sites: Sequence[Piercing]) -> None:
        self._sites, mesh = sites, sites[0].part.mesh
        every = (well for site in sites for well in site.wells)
        self._wells = named(every, [site.part.mesh.given for site in sites])
        number = {well: k for k, well in enumerate(self._wells.values())}
        owners = [np.array([number[w] for w in s.wells])[s.contacts.wells] for s in sites]
        self._owner, self._ends = np.concatenate(owners), np.cumsum([0, *map(len, owners)])
        for name, count in zip(
            self._wells, np.bincount(self._owner, minlength=len(number)), strict=True
        ):
            if not count:
                raise NetworkError(
                    f"The well {printable(name)!r} meets nothing. The mesh spans "
                    f"{' to '.join(map(geometry.format_point, mesh.given.box))}. Check its path "
                    "and its units, lengthen it, or leave it out."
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
        self._seen: object = None
        self._given: np.ndarray | None = None
        self._age, self._said = np.zeros(len(number)), set[object]()

    def follow(self, pace: float) -> None:
        bore, wells = self.bore, self._wells.items()
        for _, well in wells:
            well.bore()
        bore.held_at = np.array(
            [np.inf if w.value is None else as_number(w.value, n) for n, w in wells]
        )
        bore.given = np.array([0.0 if w.rate is None else as_number(w.rate, n) for n, w in wells])
        self._is_held = np.isfinite(bore.held_at)
        if (
            now := ([site.part.version for site in self._sites], self._is_held.tolist())
        ) == self._seen:
            return
        blocks = [site.contacts.conductances(site.part) for site in self._sites]
        self._conductances = csr_array(block_diag(blocks))
        bore.diagonal = self._is_held * np.bincount(self._owner, self._conductances.diagonal())
        count = len(self._owner)
        free = csr_array((1.0 * ~self._is_held[self._owner], (np.arange(count), self._owner)))
        self._jump = stacked([[*self._means, self._rows.matrix(free, bore.unknowns.size)]])
        vars(self).pop("matrix", None)
        self._seen, self.version = now, self.version + 1

    @cached_property
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        conductances = self._rows.matrix(self._conductances, self._rows.size)
        return self._jump.transposeMatMult(conductances @ self._jump)

    def _rates(self, with_rest: bool = True) -> np.ndarray:
        """What enters at each contact, on every rank."""
        levels = np.where(self._is_held, self.bore.held_at, self.bore.scalars.levels)[self._owner]
        jumps = []
        for site, start in zip(self._sites, self._ends, strict=False):
            points, part = site.contacts.points, site.part
            own = in_cells(part.mesh, part.state.level.dat.data_ro, points.cells)
            jumps.append(points.means(levels[start + points.rows] - own))
        rests = self._rows.everywhere(times(self._jump, self.rests())) if with_rest else 0
        rates = self._conductances @ (np.concatenate(jumps) + rests)
        self.bore.passing[:] = np.bincount(self._owner, np.abs(rates))
        return rates

    def losses(self, with_rest: bool = True) -> np.ndarray:
        return times(self._jump, self._rates(with_rest)[: self._rows.size], transposed=True)

    def links(self) -> np.ndarray:
        owners = np.split(self._owner, self._ends[1:-1])
        points = [site.contacts.points for site in self._sites]
        return self._links([(own[p.rows], p.cells) for own, p in zip(owners, points, strict=True)])

    def finish(self, fluxes: Mapping[Part, Fluxes | None], elapsed: float) -> None:
        bore, rates = self.bore, self._rates()
        values = bore.scalars.levels + bore.scalars.by_component(bore.state.rest.array_r)
        values, entries = np.where(self._is_held, bore.held_at, values), []
        for site, start in zip(self._sites, self._ends, strict=False):
            rows, cells, _, shares = site.contacts.points
            own = self._owner[start + rows], cells, shares * rates[start + rows]
            entries.append((site.part.mesh, *own))
        shapes = {
            name: (well.bore().in_space(bore.mesh.given), float(well.radius))
            for name, well in self._wells.items()
        }
        given = np.where(self._is_held, np.nan, bore.given)
        for site, flows in zip(
            self._sites, summed_wells(shapes, values, entries, given), strict=True
        ):
            site.receive(flows)
            if own_fluxes := fluxes.get(site.part):
                own_fluxes.wells = flows
        self._judge(rates, elapsed)

    def _judge(self, rates: np.ndarray, elapsed: float) -> None:
        owner, given = self._owner, np.where(self._is_held, self.bore.held_at, self.bore.given)
        if self._given is not None:  # a small change is that of a smooth history
            self._age[~np.isclose(given, self._given, rtol=0.3, atol=0)] = 0
        self._age, self._given = self._age + elapsed, given
        weights = self._conductances.sum(axis=1).clip(min=0)
        weights /= np.bincount(owner, weights)[owner]
        is_active = np.bincount(owner, np.abs(rates)) > 1e-6 * np.abs(rates).sum()
        early = np.zeros(len(owner))
        for site, start, end in zip(self._sites, self._ends, self._ends[1:], strict=False):
            contacts, own = site.contacts, slice(start, end)
            for mask, cause in contacts.doubts():
                share = np.bincount(owner[own], weights[own] * mask, len(given))
                self._warn(
                    share * is_active > MOST_DOUBTED,
                    cause,
                    "may be off by tens of per cent",
                    elapsed,
                )
            if elapsed < np.inf and (part := site.part).storage is not None:
                points = contacts.points
                storage = points.means(
                    in_cells(part.mesh, at_centres(part.mesh, part.storage), points.cells)
                )
                # Theis's cone has reached 1.5 √(D t). The resistance counts ln r beyond that.
                reach = 1.5 * np.sqrt(contacts.kappas / storage * self._age[owner[own]])
                beyond = (
                    np.log1p((0.15 * contacts.sizes / reach) ** 2).clip(max=2 * contacts.logarithms)
                    / 2
                )
                early[own] = beyond / (contacts.logarithms - beyond + 1)
        error = np.bincount(owner, weights * early) * is_active
        effect = f"is about {100 * error.max():.0f} % too large, until later"
        self._warn(
            error > TOLERATED,
            "the change of pressure has not yet crossed its cells",
            effect,
            elapsed,
        )

    def _warn(self, holds: np.ndarray, cause: str, effect: str, elapsed: float) -> None:
        names: list[Hashable] = list(self._wells)
        for name in (names[k] for k in np.flatnonzero(holds)):
            if elapsed == np.inf or (name, cause) not in self._said:
                self._said.add((name, cause))
                warn(
                    f"The resistance round the well {printable(name)!r} {effect}, as {cause}. "
                    "Refine the cells round it, with refine(cells=)."
                )
