"""The mass accounts of a solute: what a step adds, lets out, decays and passes between cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array

from ..assembly.links import Links
from ..caching import derived
from ..mesh.elements import mean_values
from ..system.form_parts import SolutePart
from ..system.multirate import MultirateTransfer
from ..system.wells.solute import Drainage


class _Weights(NamedTuple):
    """By owned row, for a concentration of 1: the mass held, and the rates at which it is lost."""

    capacities: np.ndarray
    losses: Sequence[np.ndarray]


class Solute:
    """One discretisation of a solute, with the flow's wells and the rock behind its fractures.

    Attributes
    ----------
    capacities
        The mass that each owned unknown stands for at a concentration of 1. It follows the
        storage only in `update_capacities`, so that the accounts see every change.
    """

    def __init__(
        self,
        part: SolutePart,
        links: Links | None,
        drainage: Drainage | None,
        transfer: MultirateTransfer | None = None,
    ) -> None:
        self.part, self.links, self.drainage, self.transfer = part, links, drainage, transfer
        self.forms, self.layout, self.state = forms, layout, _ = part.forms, part.layout, part.state
        # With a weight, these forms share their kernels with those of the outlets.
        everywhere = part.mesh.functions.on_facets(forms.open.chosen)
        self._bypass = layout.repeated_vector(lambda v: forms.bypass(everywhere * v))
        self._assemble_losses = [
            layout.repeated_vector(form)
            for form in (
                lambda c: forms.at_open_facets(c, 1),
                lambda c: forms.exits(c, everywhere),
                forms.decay,
            )
        ]
        #: By owned row: the rate at which the flow's sinks take a concentration of 1.
        self.sinks = np.empty(layout.unknowns.size)
        for element, cells, rows in layout.unknowns.blocks():
            self.sinks[rows] = np.outer(forms.advection.lost[cells], mean_values(element))
        self.update_capacities()

    @derived(lambda self: self.part.version)
    def _weights(self) -> _Weights:
        losses = [assemble().array_r.copy() for assemble in self._assemble_losses]
        return _Weights(self.part.mass.getRowSum().array_r.copy(), losses)

    def update_capacities(self) -> None:
        self.capacities = self._weights.capacities

    def by_cell(self, row_values: np.ndarray) -> np.ndarray:
        unknowns = self.layout.unknowns
        # On a rank with no cells, bincount gives integers.
        return np.bincount(unknowns.cell_of_row, row_values, unknowns.owned_cells).astype(float)

    def rates(self) -> np.ndarray:
        """By row, the solute that is being added, leaves and decays."""
        c = self.state.rest.array_r
        lost, exits, decay = (weights * c for weights in self._weights.losses)
        sinks = self.sinks * c
        exits += self._bypass().array_r
        added = self.part.load.array_r - lost + exits
        if self.drainage:
            added += self.drainage.entering()
            sinks += self.drainage.leaving() * c
        if self.transfer:
            decay += self.transfer.decaying()
        return np.array([added, exits + sinks, decay])

    @derived(lambda self: self.part.version)
    def _flux_matrix(self) -> csr_array:
        assert self.links
        return self.links.flux_matrix(self.part.operator, self.layout.unknowns)

    def along_links(self) -> np.ndarray:
        """The rate at which solute passes from cell to cell."""
        function = fd.Function(self.part.space)
        function.dat.data_wo[:] = self.state.rest.array_r
        return self._flux_matrix @ function.dat.data_ro_with_halos


@dataclass
class Ledger:
    """The mass that a step moved: in each owned cell, and from it along each of `Links`."""

    added: np.ndarray
    left: np.ndarray
    decayed: np.ndarray
    passed: np.ndarray


class Accounts:
    """Adds up the stages of one step. Make it before the step."""

    def __init__(self, solute: Solute) -> None:
        self._solute, c = solute, solute.state.rest.array_r
        self._moved, self._stored = np.zeros((3, len(c))), np.zeros(len(c))
        self._passed = np.zeros(solute.links.count if solute.links else 0)
        self._capacities, self._held = solute.capacities, solute.capacities * c

    def observe(self, duration: float) -> None:
        solute = self._solute
        solute.update_capacities()
        self._moved += duration * solute.rates()
        self._stored += duration * solute.capacities * solute.part.rate.array_r
        if solute.links:
            self._passed += duration * solute.along_links()

    @cached_property
    def ledger(self) -> Ledger:
        """Ask for it after the last stage. A limiter may then change it."""
        solute, (added, left, decayed) = self._solute, self._moved
        if solute.capacities is not self._capacities and not solute.part.stored:
            # A storage that grows fills at the concentration there.
            held = solute.capacities * solute.state.rest.array_r
            added = added + (held - self._held - self._stored)
        added, left, decayed = map(solute.by_cell, (added, left, decayed))
        return Ledger(added, left, decayed, self._passed)
