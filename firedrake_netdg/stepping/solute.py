"""One discretisation of a solute's transport: its steps, and where they move its mass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..aliases import SolverParameters
from ..assembly.links import Links
from ..solvers.tableaux import Tableau
from ..system.equations import Equations
from ..system.form_parts import SolutePart
from ..system.multirate import MultirateTransfer
from ..system.part import Coupling, Part
from ..system.stepper import Stepper
from ..system.wells.solute import Drainage, WellMixing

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
        self, part: SolutePart, parameters: SolverParameters, prefix: str, links: Links | None
    ) -> None:
        self.part, self._options, self._links = part, (parameters, prefix), links
        self.forms, self.layout, self.state = forms, layout, _ = part.forms, part.layout, part.state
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
        #: The flow's wells, and the rock behind the fractures.
        self.drainage: Drainage | None = None
        self.memory: MultirateTransfer | None = None
        self._follow_matrices()

    @cached_property
    def _stepper(self) -> Stepper:
        parts: dict[Part, str] = {self.part: ""}
        couplings: list[Coupling] = [self.memory] if self.memory else []
        if self.mixing:
            parts = {self.part: "0", self.mixing.bore: "wells"}
            couplings.append(self.mixing)
        return Stepper(Equations(parts, couplings), *self._options)

    @cached_property
    def mixing(self) -> WellMixing | None:
        """For the steps that it takes alone."""
        return WellMixing([self.drainage]) if self.drainage else None

    def _follow_matrices(self) -> None:
        part = self.part
        if self._version != part.version:
            self._rates = [assemble().array_r.copy() for assemble in self._assemble_rates]
            ones = part.mass.createVecRight()
            ones.set(1)
            #: The mass that each owned unknown stands for at a concentration of 1.
            self.capacities = (part.mass @ ones).array_r.copy()
            if self._links:
                self._fluxes = self._links.flux_matrix(part.operator, self.layout.unknowns)
            self._version = part.version

    def by_cell(self, row_values: np.ndarray) -> np.ndarray:
        unknowns = self.layout.unknowns
        # On a rank with no cells, bincount gives integers.
        return np.bincount(unknowns.cell_of_row, row_values, unknowns.owned_cells).astype(float)

    def rates(self) -> np.ndarray:
        """By row, the solute that is being added, leaves and decays."""
        self._follow_matrices()
        lost, exits, sinks, decay = (rate * self.state.rest.array_r for rate in self._rates)
        exits += self._bypass().array_r
        added = self.part.load.array_r - lost + exits
        if self.drainage:
            added += self.drainage.entering()
            sinks += self.drainage.leaving() * self.state.rest.array_r
        return np.array(
            [added, exits + sinks, decay + (self.memory.decaying() if self.memory else 0)]
        )

    def advance(
        self, tableau: Tableau, start: float, dt: float, watch: Observer = lambda duration: None
    ) -> Ledger:
        observe, close = self.open_ledger(watch)
        self._stepper.advance(tableau, start, dt, observe)
        return close()

    def open_ledger(self, watch: Observer) -> tuple[Observer, Callable[[], Ledger]]:
        """What to call at each stage of a step, which calls `watch` too, and what after it."""
        c, part = self.state.rest, self.part
        moved = np.zeros((3, c.local_size))
        passed = np.zeros(self._links.count if self._links else 0)
        version, held, stored = part.version, self.capacities * c.array_r, np.zeros(c.local_size)

        def observe(duration: float) -> None:
            watch(duration)
            moved[:] += duration * self.rates()
            stored[:] += duration * self.capacities * part.rate.array_r
            if self._links:
                passed[:] += duration * (self._fluxes @ self._with_halo(self.state.rest))

        def close() -> Ledger:
            if part.version != version:  # a storage that grows fills at the concentration there
                moved[0] += self.capacities * self.state.rest.array_r - held - stored
            added, left, decayed = map(self.by_cell, moved)
            return Ledger(added, left, decayed, passed)

        return observe, close

    def _with_halo(self, vector: PETSc.Vec) -> np.ndarray:
        function = fd.Function(self.part.space)
        function.dat.data_wo[:] = vector.array_r
        return function.dat.data_ro_with_halos
