"""A flow as the tables in which particles look up their velocities and their next cells.

A particle has a cell and barycentric coordinates. It changes cells at a *node*: a facet, a cell's
sink, or a well. There the fluid mixes completely, so the particle takes each *transition* out of
the node with a probability in proportion to its flow. Beside rock, a fracture's coordinates end in
a 0, so that all cells have as many.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..aliases import Coefficient
from ..assembly.traces import Sides
from ..forms.coefficients import as_scalar, require_positive, sample
from ..mesh.elements import mean_values
from ..mesh.ordering import Ordering
from ..network import geometry
from ..results.balancing import balanced_outflows
from ..results.conduits import are_tubes
from ..results.solution import Solution

#: In place of an entry side: the transition leads to anywhere in its cell, to a well, or out.
ANYWHERE, INTO_WELL, OUT = -1, -2, -3


class TransitionTable(NamedTuple):
    """For each transition: its node, its flow, and the cell and the side that it enters by."""

    nodes: np.ndarray
    flows: np.ndarray
    cells: np.ndarray
    sides: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[tuple[np.ndarray | int, ...]]) -> "TransitionTable":
        """Keep the transitions that carry a flow, in the order of their nodes."""
        rows = cls(
            *map(np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True))
        )
        kept = np.flatnonzero(rows.flows > 0)
        return cls(*(own[kept[np.argsort(rows.nodes[kept], kind="stable")]] for own in rows))


class FlowTables:
    """The tables of one flow, or of the flows in rock and its fractures, with their storages.

    Attributes
    ----------
    corners, outflows, facets
        By cell and corner; by cell and side, the flow and the node.
    capacities, sinks, walls
        By cell: its volume times its dimension; the part of its fluid that it loses in a unit of
        time, other than through its sides; and its walls' area over its volume.
    supplies
        What enters at each node, and for a sink's node what enters its cell.
    first_facets, first_sink, first_well
        The numbers of each kind of node.
    """

    def __init__(self, flows: Sequence[Solution], storages: Sequence[Coefficient]) -> None:
        self._orders = orders = Ordering.of([flow.mesh for flow in flows])
        self.width, volume = orders[0].cells.shape[1], flows[-1].fluxes.volume
        self.first_cells = np.cumsum([0, *(len(own.cells) for own in orders)])
        self.first_facets = np.cumsum([0, *(own.mesh.places.count for own in orders)])
        self.first_sink = int(self.first_facets[-1])
        self.first_well = self.first_sink + int(self.first_cells[-1])
        tables = [
            self._of_flow(*each)
            for each in zip(flows, storages, orders, self.first_facets, strict=False)
        ]
        self.corners, outflows, self.facets, sources, volumes, dimensions, self.walls = map(
            np.concatenate, zip(*tables, strict=True)
        )
        self.outflows, self.capacities = volume * outflows, dimensions * volumes
        self.wells = wells = next(filter(None, (flow.fluxes.wells for flow in flows)), None)
        self.volume = volume
        rates = np.array([well.rate for well in wells.results.values()] if wells else [])
        at_facets = np.bincount(self.facets.ravel(), outflows.ravel(), self.first_sink)
        is_open = np.concatenate([f.mesh.places.mask(f.fluxes.open_facets) for f in flows])
        self.supplies = volume * np.r_[-at_facets * is_open, sources, rates]
        cells, sides = np.nonzero(outflows < 0)
        rows: list[tuple[np.ndarray | int, ...]]
        rows = [(self.facets[cells, sides], -self.outflows[cells, sides], cells, sides)]
        rows.append((np.arange(len(self.supplies)), -self.supplies, 0, OUT))
        for flow, first in zip(flows, self.first_cells, strict=False):
            if own := flow.fluxes.wells:
                nodes, cells = self.first_well + own.wells, first + own.cells
                rows.append((nodes, volume * own.rates, cells, ANYWHERE))
                rows.append((self.first_sink + cells, -volume * own.rates, nodes, INTO_WELL))
        self.transitions = TransitionTable.joined(
            rows + (self._through_walls() if len(flows) > 1 else [])
        )
        self.supplies = self.supplies.clip(min=0)
        self._totals = np.bincount(
            self.transitions.nodes, self.transitions.flows, len(self.supplies)
        )
        self.sinks = self._totals[self.first_sink : self.first_well] / volumes
        self._counts = np.bincount(self.transitions.nodes, minlength=len(self.supplies))
        self._firsts = np.cumsum(self._counts) - self._counts
        self._sums = np.cumsum(self.transitions.flows / self._totals[self.transitions.nodes])
        # Row -1 stands for a node with no way out. It must exist even where nothing flows.
        self.transitions = TransitionTable(*(np.append(own, 0) for own in self.transitions))

    def _of_flow(
        self, flow: Solution, storage: Coefficient, order: Ordering, first: int
    ) -> tuple[np.ndarray, ...]:
        mesh, fluxes = flow.mesh, flow.fluxes
        mesh.require_unmoved("track")
        storage = as_scalar(mesh, storage, "storage")
        require_positive(mesh, storage, "storage")
        values = sample(mesh, storage)
        element = (
            mesh.functions.space("DG", 0).ufl_element().reconstruct(degree=2, variant="equispaced")
        )
        means = mesh.partition.gathered(
            values @ mean_values(element) if values.shape[1] > 1 else values[:, 0]
        )
        corners, d = mesh.fine.points[order.cells], mesh.given.dimension
        walls = 2 / means * (d < mesh.whole.geometric_dimension)
        if are_tubes(flow):
            walls = 2 * np.sqrt(np.pi / means)
        last = [(0, 0), (0, self.width - d - 1)]
        return (
            np.pad(geometry.in_space(corners), [*last, (0, 0)], "edge"),
            np.pad(order.by_side(balanced_outflows(mesh, fluxes)), last),
            np.pad(first + order.facets, last, "edge"),
            mesh.partition.gathered(fluxes.sources),
            means * geometry.measures(corners),
            np.full(len(means), d),
            walls,
        )

    def _through_walls(self) -> list[tuple[np.ndarray | int, ...]]:
        rock, fractures = self._orders
        facets = Sides(rock.mesh, fractures.mesh).facets
        own, walls = self.first_cells[1] + np.nonzero(facets >= 0)[0], facets[facets >= 0]
        cells = rock.mesh.fine.topology.facet_cell[walls]
        sides = (rock.facets[cells] == walls[:, None]).argmax(axis=1)
        flows = self.outflows[cells, sides]
        return [(walls, flows, own, self.width - 1), (self.first_sink + own, -flows, cells, sides)]

    def choose(self, nodes: np.ndarray, draw: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Choose a transition from each node, or -1. `draw` gives random numbers for the forks."""
        counts, rows = self._counts[nodes], self._firsts[nodes]
        if (forks := np.flatnonzero(counts > 1)).size:
            first, last = rows[forks], rows[forks] + counts[forks] - 1
            found = np.searchsorted(self._sums, self._sums[last] - draw(forks))
            rows[forks] = found.clip(first, last)
        return np.where(counts > 0, rows, -1)
