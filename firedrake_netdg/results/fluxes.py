"""The scheme's conservative fluxes.

What leaves a cell through a facet is the scheme's own facet terms, with the test function 1 on that
cell. These fluxes add up to the net source in each cell, and to the junction source at each facet.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..aliases import Where
from ..assembly.levelled import Levelled
from ..assembly.samples import Samples
from ..assembly.whole import repeated
from ..forms.coefficients import domain_keys
from ..forms.diffusion import DiffusionForms
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_values
from ..network.merging import with_zero_length_flows
from ..network.network import Network
from ..network.topology import FACET_CORNERS
from ..parallel import total, total_by
from .wells import WellFlows, named_wells


class FluxMeter:
    """Measures the fluxes of a state, as often as it changes."""

    def __init__(self, forms: DiffusionForms, state: Levelled) -> None:
        self._forms, self._state = forms, state
        self.rest = rest = fd.Function(state.unknowns.whole_space)
        functions, level = forms.mesh.functions, state.level
        # The level's terms and the rest's go to separate components, so that neither is rounded.
        self._sides = repeated(
            lambda v: forms.outflow_at(level, v[0]) + forms.outflow(rest, v[1]),
            fd.VectorFunctionSpace(forms.mesh.whole, functions.side_space.ufl_element(), dim=2),
        )
        self._cells = repeated(
            lambda v: (
                forms.net_sources(level, v[0]) - forms.reactions(rest, v[1]) + forms.sources(v[2])
            ),
            functions.space("DG", 0, (3,)),
        )

    @no_annotations
    @PETSc.Log.EventDecorator("NetDGFluxes")
    def __call__(self) -> Fluxes:
        state, forms = self._state, self._forms
        state.unknowns.function(state.rest, into=self.rest)
        sides, cells = cell_values(self._sides()), cell_values(self._cells())[:, 0]
        outflows, sources = sides[..., 0] + sides[..., 1], cells[:, 0] + cells[:, 1]
        owned = forms.mesh.partition.owned
        moving = np.abs(sources[:owned]).sum() + np.abs(outflows[:owned]).sum()
        moving, supplied = total(
            forms.mesh.comm, np.array([moving, np.abs(cells[:owned, 2]).sum()])
        )
        if moving < 1e-14 * supplied:  # the reaction takes up the source, and this is its rounding
            outflows[:], sources[:] = 0, 0
        fluxes = Fluxes(forms.mesh, forms.open_facets, outflows, sources)
        fluxes.held = [facets for facets, _ in forms.boundary.dirichlet_parts]
        return fluxes


class WallFlow(NamedTuple):
    """What passes from a network into its bulk at each sample."""

    samples: Samples
    rates: np.ndarray
    is_on_fractures: bool


class Fluxes:
    """What leaves each cell through each of its facets.

    Attributes
    ----------
    open_facets
        The fine facets with a condition or a source.
    held
        Those of each Dirichlet condition.
    outflows, sources
        A (cells, facets) array, and the net source in each cell, for all cells on this rank.
    gains, wall
        In a coupled problem, what each cell gains through the wall, and that flow. At fractures,
        the rock has it in its `outflows` too.
    moves
        The mesh's count of moves when these were measured.
    volume
        Their unit of volume, in the mesh's unit of length cubed.
    aperture
        That of fractures, as the flow was solved with it, if it is known.
    wells
        What enters from wells, which is in neither `outflows` nor `sources`.
    """

    def __init__(
        self, mesh: BaseMesh, open_facets: np.ndarray, outflows: np.ndarray, sources: np.ndarray
    ) -> None:
        self._mesh, self.open_facets, self.moves = mesh, open_facets, mesh.moves
        self.outflows, self.sources = outflows, sources
        self.gains: np.ndarray | None = None
        self.wall: WallFlow | None = None
        self.volume = 1.0
        self.held: list[np.ndarray] = []
        self.aperture: Expr | None = None
        self.wells: WellFlows | None = None

    @property
    def claims(self) -> list[np.ndarray]:
        """The open facets, in groups by which condition a fracture that ends in several takes."""
        return [*self.held, self.open_facets]

    def through_flow(self) -> np.ndarray:
        """For each component, the mean of all that enters and all that leaves."""
        mesh, owned = self._mesh, self._mesh.partition.owned
        is_open = mesh.partition.at_sides(mesh.places.mask(self.open_facets))[:owned]
        gross = np.abs(self.sources[:owned])
        np.add.at(gross, np.nonzero(is_open)[0], np.abs(self.outflows[:owned][is_open]))
        return mesh.partition.total_by(mesh.given.topology.components, gross) / 2

    def at(self, where: Where, domain: Hashable | None) -> float:
        """What leaves the network at a place, or leaves one domain there."""
        mesh, cells = self._mesh, None
        if domain is not None:
            cells = mesh.partition.local(domain_keys(mesh, {domain: 0}, "domain", False)) == 0
        wells, rest = named_wells(self.wells, where)
        at_facets = sum(self.through(mesh.places.select(place), cells) for place in rest)
        return at_facets + self.into_wells(wells, domain)

    def into_wells(self, wells: list[int], domain: Hashable | None = None) -> float:
        if not wells or not self.wells:
            return 0.0
        chosen = np.isin(self.wells.wells, wells)
        if domain is not None:
            keys = domain_keys(self._mesh, {domain: 0}, "domain", False)
            chosen &= keys[self._mesh.fine.parent[self.wells.cells]] == 0
        return -float(self.wells.rates[chosen].sum())

    def through(self, facets: np.ndarray, cells: np.ndarray | None = None) -> float:
        """The total outflow at some fine facets, from all local cells or from a mask of them."""
        mesh = self._mesh
        chosen = mesh.partition.at_sides(mesh.places.mask(facets))
        if cells is not None:
            chosen &= cells[:, None]
        chosen[mesh.partition.owned :] = False
        return float(total(mesh.comm, self.outflows[chosen].sum())[0])

    def by_facet(self) -> np.ndarray:
        """What leaves the network at each fine facet."""
        mesh, owned = self._mesh, self._mesh.partition.owned
        facets = mesh.partition.facet_ids[:owned] + 1  # those within fine cells are left out
        return total_by(mesh.comm, facets, self.outflows[:owned], mesh.places.count + 1)[1:]

    def at_segment_ends(self) -> np.ndarray:
        """What leaves each of the network's segments at its first and at its second node."""
        mesh, owned = self._mesh, self._mesh.partition.owned
        corners, count = mesh.partition.corner_ids[:owned], len(mesh.given.cells)
        end = corners == mesh.fine.cells[mesh.partition.cell_ids[:owned], 1:]
        outer = (corners >= 0) & (corners < len(mesh.given.points))
        slots = (2 * mesh.partition.parents[:owned, None] + end)[outer]
        ends = total_by(mesh.comm, slots, self.outflows[:owned][outer], 2 * count).reshape(-1, 2)
        return (
            ends
            if mesh.fine.stand_in is None
            else with_zero_length_flows(cast(Network, mesh.given), ends)
        )

    def totals(self) -> list[float]:
        """The inflow, the outflow, the sources, and the sum of their sizes."""
        mesh, leaving = self._mesh, self.by_facet()
        if self.gains is not None:  # the cuts are no way out
            leaving = leaving[self.open_facets]
        if self.wells:
            leaving = np.append(leaving, -self.wells.by_well())
        owned = self.sources[: mesh.partition.owned]
        sources = total(mesh.comm, np.array([owned.sum(), np.abs(owned).sum()])).tolist()
        return [abs(float(leaving[leaving < 0].sum())), float(leaving[leaving > 0].sum()), *sources]

    def leaving(self) -> float:
        """The lesser of what enters and what leaves, with sources and sinks: what passes by."""
        inflow, outflow, sources, gross = self.totals()
        return min(inflow + (gross + sources) / 2, outflow + (gross - sources) / 2)

    def balance(self, stored: float = 0.0, gross_stored: float = 0.0) -> dict[str, float]:
        inflow, outflow, sources, gross = self.totals()
        result = {"inflow": inflow, "outflow": outflow, "sources": sources}
        if self.gains is not None:
            gains = self.gains[: self._mesh.partition.owned]
            net, both_ways = total(self._mesh.comm, np.array([gains.sum(), np.abs(gains).sum()]))
            result["wall"], gross = float(net), max(gross, float(both_ways))
        if self.wells:  # a shut well moves fluid, though none enters or leaves
            gross = max(gross, np.abs(self.wells.rates).sum() / 2)
        lost = inflow + sources + result.get("wall", 0) - outflow - stored
        return result | {"imbalance": abs(lost) / (max(inflow, outflow, gross, gross_stored) or 1)}


def flux_at_corners(mesh: BaseMesh, outflows: np.ndarray) -> np.ndarray:
    """The lowest-order Raviart-Thomas field with these outflows, at each cell's corners."""
    corners, d = mesh.partition.corners(), mesh.given.dimension
    opposite = d * (d + 1) // 2 - FACET_CORNERS[d + 1].sum(axis=1)
    pull = np.einsum("cf,cfx->cx", outflows, corners[:, opposite] - corners[:, :1])
    spread = outflows.sum(axis=1)[:, None, None] * (corners - corners[:, :1])
    return (spread - pull[:, None]) / (d * mesh.partition.measures[:, None, None])
