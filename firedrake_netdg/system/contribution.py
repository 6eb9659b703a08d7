"""What a model brings to a solve or to a step, whether it is alone in that or not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

from ..results.fluxes import Fluxes
from ..solvers.tableaux import Tableau
from .part import Coupling, Part
from .steady import Outcome
from .wells.bore import WellTerm

Result = TypeVar("Result", covariant=True)


class WellContribution:
    """Where wells meet a model's parts. A `Coupled` joins the sites, so the term is made late."""

    def __init__(self, sites: Sequence[Any], make: Callable[[Any], WellTerm]) -> None:
        self.sites, self._make = sites, make

    @cached_property
    def term(self) -> WellTerm:
        return self._make(self.sites)


@dataclass(frozen=True)
class SteadyContribution(Generic[Result]):
    """`parts` gives the name of each part's split, and `result` makes what the user gets."""

    parts: dict[Part, str]
    couplings: Sequence[Coupling]
    result: Callable[[Outcome], Result]
    wells: WellContribution | None = None


@dataclass(frozen=True)
class StepContribution:
    """`parts` and `couplings` are as in `SteadyContribution`.

    Attributes
    ----------
    tableau, insists
        That which the model takes alone, and whether no other will do.
    observe, finish, judge
        To call at each stage with the time that it stands for; then with the time at the end; and
        when all models have finished, to warn.
    fluxes, leaving
        At the end: the fluxes in which to book an exchange, and the size of what leaves otherwise.
    """

    parts: dict[Part, str]
    couplings: Sequence[Coupling]
    tableau: Tableau
    insists: bool
    finish: Callable[[float], None]
    observe: Callable[[float], None] = lambda stage_step: None
    judge: Callable[[float], None] = lambda dt: None
    fluxes: Callable[[], Fluxes | None] = lambda: None
    leaving: Callable[[], float] = lambda: 0.0
    wells: WellContribution | None = None
