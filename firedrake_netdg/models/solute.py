"""One discretisation of a solute's transport: its steps, and where they move its mass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..assembly.levelled import Levelled
from ..assembly.links import Links
from ..assembly.whole import WholeLayout
from ..forms.coefficients import require_positive
from ..forms.mirror import Mirror
from ..forms.transport import TransportForms
from ..solvers.linear import LinearSolver
from ..solvers.stepper import Dynamics, FormStepper, Tableau

#: Called at each stage of a step, with the time that the stage stands for.
Observer: TypeAlias = Callable[[float], None]


@dataclass
class Ledger:
    """The mass that a step moved: in each owned cell, and from it along each of `Links`."""

    added: np.ndarray
    left: np.ndarray
    decayed: np.ndarray
    passed: np.ndarray


class Solute:
    def __init__(
        self,
        forms: TransportForms,
        layout: WholeLayout,
        state: Levelled,
        mirror: Mirror,
        time: fd.Constant,
        new_solver: Callable[[], LinearSolver],
        links: Links | None = None,
    ) -> None:
        self.forms, self.layout, self.state, self._links = forms, layout, state, links
        dynamics = Dynamics(
            forms.mass, forms.operator, layout.repeated_vector(forms.load), self._update
        )
        self.stepper = FormStepper(dynamics, layout, state, mirror, time, new_solver)
        self._bypass = layout.repeated_vector(forms.bypass)
        # The rates at which solute is lost, each as a vector to multiply c with.
        self._assemble_rates = [
            layout.repeated_vector(form)
            for form in (
                lambda c: forms.at_open_facets(c, 1),
                lambda c: forms.exits(c, 1),
                lambda c: forms.advection.sinks(c, 1, forms.degree),
                forms.decay,
            )
        ]
        self._version = -1
        self._follow_matrices()

    def _update(self) -> None:
        require_positive(self.forms.mesh, self.forms.storage, "storage")
        self.forms.update()

    def _follow_matrices(self) -> None:
        stepper = self.stepper
        if self._version != stepper.version:
            self._rates = [assemble().array_r.copy() for assemble in self._assemble_rates]
            ones = stepper.mass.createVecRight()
            ones.set(1)
            #: The mass that each owned unknown stands for at a concentration of 1.
            self.capacities = (stepper.mass @ ones).array_r.copy()
            if self._links:
                self._fluxes = self._links.flux_matrix(stepper.operator, self.layout.unknowns)
            self._version = stepper.version

    def by_cell(self, row_values: np.ndarray) -> np.ndarray:
        unknowns = self.layout.unknowns
        # On a rank with no cells, bincount gives integers.
        return np.bincount(unknowns.cell_of_row, row_values, unknowns.owned_cells).astype(float)

    def rates(self) -> np.ndarray:
        """By row, the solute that is being added, leaves and decays."""
        self._follow_matrices()
        lost, exits, sinks, decay = (rate * self.state.rest.array_r for rate in self._rates)
        exits += self._bypass().array_r
        return np.array([self.stepper.load.array_r - lost + exits, exits + sinks, decay])

    def advance(
        self, tableau: Tableau, start: float, dt: float, watch: Observer = lambda span: None
    ) -> Ledger:
        observe, close = self.open_ledger(watch)
        self.stepper.advance(tableau, start, dt, observe)
        return close()

    def open_ledger(self, watch: Observer) -> tuple[Observer, Callable[[], Ledger]]:
        """What to call at each stage of a step, which calls `watch` too, and what after it."""
        c, stepper = self.state.rest, self.stepper
        moved = np.zeros((3, c.local_size))
        passed = np.zeros(self._links.count if self._links else 0)
        version, held, stored = stepper.version, self.capacities * c.array_r, np.zeros(c.local_size)

        def observe(span: float) -> None:
            watch(span)
            moved[:] += span * self.rates()
            stored[:] += span * self.capacities * stepper.rate.array_r
            if self._links:
                passed[:] += span * (self._fluxes @ self._with_halo(self.state.rest))

        def close() -> Ledger:
            if stepper.version != version:  # a storage that grows fills at the concentration there
                moved[0] += self.capacities * self.state.rest.array_r - held - stored
            added, left, decayed = map(self.by_cell, moved)
            return Ledger(added, left, decayed, passed)

        return observe, close

    def _with_halo(self, vector: PETSc.Vec) -> np.ndarray:
        function = fd.Function(self.layout.space)
        function.dat.data_wo[:] = vector.array_r
        return function.dat.data_ro_with_halos
