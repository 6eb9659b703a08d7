"""A model's wells, from one solve or step to the next."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from ...caching import Cached
from ...errors import NetworkError, listing, printable
from ...mesh.partition import cell_means
from ...network.conditions import Condition, Dirichlet, Inflow
from ...network.wells import split_wells
from ...results.wells import WellFlows, WellResult, named_wells
from ..contribution import WellContribution
from ..form_parts import DiffusionPart
from .contacts import Contacts
from .flow import Piercing, WellWall
from .solute import Drainage


class Wells:
    """It keeps what is costly to find.

    Attributes
    ----------
    flows, term
        Those of the last solve or step. Of the models that share a term, only the first has it.
    """

    def __init__(self) -> None:
        self.flows: WellFlows | None = None
        self.term: WellWall | None = None
        self._contacts, self._share = Cached[Contacts](), Cached[WellContribution]()

    def saved(self) -> WellFlows | None:
        return self.flows

    def restore(self, saved: WellFlows | None) -> None:
        self.flows = saved

    @property
    def results(self) -> dict[Hashable, WellResult]:
        return self.flows.results if self.flows else {}

    def receive(self, flows: WellFlows, term: WellWall | None = None) -> None:
        self.flows, self.term = flows, term

    def of_flow(self, part: DiffusionPart, bcs: Iterable[Condition]) -> WellContribution | None:
        if not (wells := split_wells(bcs)[1]):
            self.flows = self.term = None
            return None
        forms, bores = part.forms, [well.bore() for well in wells]
        held = forms.boundary.dirichlet.chosen.tobytes()
        key = (
            bores,
            forms.degree,
            forms.scheme,
            held,
            forms.penalties.follows_unknown,
            part.mesh.moves,
        )
        contacts = self._contacts.get(key, lambda: Contacts.of(part, bores))
        return self.share([Piercing(part, tuple(wells), contacts, self.receive)])

    def joined(self, shares: Sequence[WellContribution | None]) -> WellContribution | None:
        """One well in several models is one unknown."""
        return self.share([site for share in shares if share for site in share.sites])

    def share(self, sites: Sequence[Piercing | Drainage]) -> WellContribution | None:
        return self._share.get(sites, lambda: WellContribution(sites)) if sites else None


def well_readers(
    results: Callable[[], Mapping[Hashable, WellResult]],
    contribution: WellContribution | None,
) -> dict[Hashable, Callable[[], float]]:
    """By name. Before the first step, a well has the mean of the cells that it meets."""

    def read(name: Hashable, index: int) -> float:
        if name in results():
            return results()[name].value
        found = []
        for part, owners, cells in term.meetings():
            means = cell_means(part.function)
            found.append(part.mesh.partition.gathered(means, cells[owners == index]))
        return float(np.concatenate(found).mean())

    if not contribution:
        return {}
    term = contribution.term
    return {name: partial(read, name, index) for index, name in enumerate(term.names)}


def solute_conditions(
    bcs: Iterable[Condition], flows: WellFlows | None
) -> tuple[list[Condition], dict[Hashable, list[Condition]]]:
    """Those at facets, and those in each of a flow's wells."""
    (conditions, wells), names = split_wells(bcs), list(flows.results) if flows else []
    at_facets, by_well = [], dict[Hashable, list[Condition]]()
    for well in wells:
        name = "well" if well.name is None else well.name
        if name not in names or well.rate is not None:
            raise NetworkError(
                f"A solute has the wells of its flow, here {listing(names) or 'none'}, and in them "
                f"only a value. Write Dirichlet(concentration, {printable(name)!r})."
            )
        by_well.setdefault(name, []).extend([well] * (well.value is not None))
    for bc in conditions:
        numbers, rest = named_wells(flows, getattr(bc, "where", None))
        if numbers and (rest or not isinstance(bc, Dirichlet | Inflow)):
            raise NetworkError(
                f"The well {printable(names[numbers[0]])!r} takes a Dirichlet condition or an "
                "Inflow, which names only wells."
            )
        at_facets += [bc] * (not numbers)
        for number in numbers:
            by_well.setdefault(names[number], []).append(bc)
    return at_facets, by_well
