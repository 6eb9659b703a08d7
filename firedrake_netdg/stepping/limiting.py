"""Keeping a solute within its bounds, by the limiter that suits the step.

A solute that steps alone has a monotone step of degree 0, against which `FluxCorrection` limits.
Walls, reactions and the matrix leave no such step, and neither has a steady solve. Those take
`Redistribution`.
"""

from functools import cached_property

from ..parallel import largest
from ..solvers.tableaux import Tableau
from ..system.contribution import Contribution, Step, Terms, WellContribution
from ..system.stepper import Stepper
from .flux_correction import Bounds, FluxCorrection
from .redistribution import Redistribution
from .solute import Accounts, Ledger, Solute

#: Backward Euler with the data of the step's middle, which brings in as much as two stages do.
_LOW_ORDER = Tableau([[1]], [1], [0.5])


class Limiting:
    """`low_order` is the solute at degree 0, which may be the `solute` itself.

    Its solver takes the options with the `prefix`.
    """

    def __init__(
        self,
        bounds: Bounds,
        solute: Solute,
        low_order: Solute,
        redistribution: Redistribution,
        prefix: str,
    ) -> None:
        self._bounds, self._solute, self._low = bounds, solute, low_order
        self._redistribution, self._prefix = redistribution, prefix
        self._correction = FluxCorrection(bounds, solute, solute.links) if solute.links else None
        self._entering = [low_order.layout.repeated_vector(f) for f in low_order.forms.entries()]

    def admit(self, name: str) -> None:
        """Refuse a state that the user gave if it is outside the bounds, and limit its slopes."""
        self._bounds.require_within(self._solute.state.rest.array_r, name)
        if correction := self._correction:
            correction.flatten(self._bounds.clip(correction.means()))

    @cached_property
    def _low_order_stepper(self) -> Stepper:
        part, drainage = self._low.part, self._low.drainage
        wells = WellContribution([drainage]) if drainage else None
        own = Contribution(parts={part: ""}, wells=wells)
        return Stepper(Terms.of([own]).equations(), None, self._prefix)

    def predict(self, step: Step) -> None:
        """Take the step of degree 0 that `correct` needs."""
        if self._correction:
            self._low.state.rest.array = self._correction.means()
            accounts = Accounts(self._low)
            self._low_order_stepper.advance(_LOW_ORDER, step.start, step.dt, accounts.observe)
            self._low_order_ledger = accounts.ledger
            self._clip_low_order()

    def correct(self, ledger: Ledger) -> None:
        """Limit the state after a step that it took alone, and enter that in its `ledger`."""
        if self._correction:
            self._correction.correct(ledger, self._low.state.rest.array_r, self._low_order_ledger)
        else:
            self._clip_low_order()

    def redistribute(self, ledger: Ledger | None) -> None:
        """Limit the state after any other step, or after a steady solve, which has no `ledger`."""
        self._require_entering_within()
        self._redistribution.confine(self._bounds, self._solute, self._correction, ledger)

    def _clip_low_order(self) -> None:
        means = self._low.state.rest
        self._require_entering_within()
        self._bounds.require_kept(means.array_r)
        means.array = self._bounds.clip(means.array_r)

    def _require_entering_within(self) -> None:
        self._low.part.follow()
        fluid, solute = (assemble().array_r.copy() for assemble in self._entering)
        enters = fluid > 1e-9 * largest(self._low.part.mesh.comm, fluid)
        self._bounds.require_within(solute[enters] / fluid[enters], "The concentration that enters")
