"""What a model contributes to a solve or to a step, and the system that several of them make."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..aliases import SolverParameters
from ..errors import NetworkError
from ..results.fluxes import Fluxes
from ..solvers.tableaux import Tableau
from ..transaction import Restorable, transaction
from .equations import Equations
from .part import Coupling, Part
from .steady import Outcome, solve_steady
from .wells.bore import WellTerm
from .wells.flow import Piercing, WellWall
from .wells.solute import Drainage, WellMixing

Result = TypeVar("Result", covariant=True)


class WellContribution:
    """Where wells meet a model's parts. A `Coupled` joins the sites, so the term is made late."""

    def __init__(self, sites: Sequence[Piercing | Drainage]) -> None:
        self.sites = sites

    @cached_property
    def term(self) -> WellTerm:
        flows = [site for site in self.sites if isinstance(site, Piercing)]
        solutes = [site for site in self.sites if isinstance(site, Drainage)]
        if flows and solutes:
            raise NetworkError("A well cannot join a flow to a solute. Give it to one of the two.")
        return WellWall(flows) if flows else WellMixing(solutes)


@dataclass(frozen=True, kw_only=True)
class Contribution:
    """A model's terms.

    Attributes
    ----------
    parts
        Its unknowns, each with the name of its split.
    state
        What else a solve or a step changes, such as the model's mass accounts.
    """

    parts: dict[Part, str]
    couplings: Sequence[Coupling] = ()
    wells: WellContribution | None = None
    state: Sequence[Restorable] = ()


@dataclass(frozen=True, kw_only=True)
class SteadyContribution(Contribution, Generic[Result]):
    """`result` makes what the user gets."""

    result: Callable[[Outcome], Result]


class Integrator(Protocol):
    """Takes the stages of one step, as `Stepper` does."""

    def advance(
        self, tableau: Tableau, start: float, dt: float, observe: Callable[[float], None]
    ) -> None: ...


class Step(NamedTuple):
    """A step that is being taken.

    Attributes
    ----------
    reacting
        The parts that react with each other in it.
    is_reported
        Whether the user asked for this step, or for values within it.
    """

    start: float
    dt: float
    tableau: Tableau
    reacting: Set[Part]
    is_reported: bool

    @property
    def end(self) -> float:
        return self.start + self.dt


def _nothing(_: object) -> None:
    pass


@dataclass(frozen=True, kw_only=True)
class StepContribution(Contribution):
    """What the model does in each phase of a step. All models end a phase before the next starts.

    Attributes
    ----------
    tableau, insists
        The tableau that the model takes alone, and whether no other will do.
    integrator
        What takes the stages, if `Stepper` cannot.
    begin
        Runs before the stages.
    observe
        Runs at each stage, with the duration that the stage covers.
    limit
        May change the new state. The wells' results are taken after it.
    finish
        Publishes the state, and closes the accounts.
    check
        May warn, once the clocks have advanced.
    fluxes, leaving
        At the end: the fluxes in which to book an exchange, and the size of what leaves otherwise.
    at_outlets
        For a part with curves: the most that a change in its rows changes one of them.
    """

    tableau: Tableau
    insists: bool
    integrator: Integrator | None = None
    begin: Callable[[Step], None] = _nothing
    observe: Callable[[float], None] = _nothing
    limit: Callable[[Step], None] = _nothing
    finish: Callable[[Step], None] = _nothing
    check: Callable[[Step], None] = _nothing
    fluxes: Callable[[], Fluxes | None] = lambda: None
    leaving: Callable[[], float] = lambda: 0.0
    at_outlets: Mapping[Part, Callable[[np.ndarray], float]] = field(default_factory=dict)


class Terms(NamedTuple):
    """The terms of one or more models. Among several, each one's splits get its number."""

    parts: dict[Part, str]
    couplings: list[Coupling]
    wells: list[WellTerm]

    @classmethod
    def of(cls, contributions: Sequence[Contribution]) -> "Terms":
        parts = {
            part: name if len(contributions) == 1 and name else f"{number}_{name}".rstrip("_")
            for number, own in enumerate(contributions)
            for part, name in own.parts.items()
        }
        wells = [own.wells.term for own in contributions if own.wells]
        couplings = [coupling for own in contributions for coupling in own.couplings]
        return cls(parts | {term.bore: "wells" for term in wells}, [*couplings, *wells], wells)

    def equations(self) -> Equations:
        return Equations(self.parts, self.couplings)

    def state(self, contributions: Sequence[Contribution]) -> list[Restorable]:
        """All that a solve or a step of these contributions changes."""
        return [
            *self.parts,
            *self.couplings,
            *(item for own in contributions for item in own.state),
        ]


def solve_system(
    contributions: Sequence[SteadyContribution[Result]],
    parameters: SolverParameters,
    prefix: str | None,
    split_by: str | None = None,
) -> list[Result]:
    """Each model's steady result. If anything fails, all models stay as they were."""
    terms = Terms.of(contributions)
    with transaction(terms.state(contributions)):
        found = solve_steady(terms.equations(), parameters, prefix, split_by)
        for term in terms.wells:
            term.finish(found.fluxes)
        return [own.result(found) for own in contributions]
