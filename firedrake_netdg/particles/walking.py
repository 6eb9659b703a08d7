"""Moving all particles at once, cell by cell.

In the lowest-order Raviart-Thomas field with the outflows F, a barycentric coordinate changes as
λ' = (λ ΣF - F) / (d V). So a path is straight in each cell, and its time is a logarithm.
"""

from itertools import combinations

import numpy as np

from ..network.geometry import ROUND_OFF
from .tables import ANYWHERE, INTO_WELL, OUT, FlowTables


class RandomNumbers:
    """Counter-based random numbers, by SplitMix64.

    Each depends only on the seed, the particle and a counter, and so not on how the particles are
    batched.
    """

    def __init__(self, seed: int, count: int) -> None:
        self._keys = np.random.default_rng(seed).integers(2**64, size=count, dtype=np.uint64)

    def __call__(self, particles: np.ndarray, counter: int) -> np.ndarray:
        """Return one uniform number for each particle, above 0 and below 1."""
        z = self._keys[particles] + np.uint64(counter * 0x9E3779B97F4A7C15 % 2**64)
        z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        return ((z ^ z >> np.uint64(31)) >> np.uint64(12)).astype(float) * 2.0**-52 + 2.0**-53

    def in_simplex(self, particles: np.ndarray, counter: int, is_used: np.ndarray) -> np.ndarray:
        """Uniform barycentric coordinates, in the corners that each one uses."""
        draws = [self(particles, counter + k) for k in range(is_used.shape[1])]
        weights = -np.log(np.column_stack(draws)) * is_used
        return weights / weights.sum(axis=1, keepdims=True)


class Walk:
    """The particles' paths through one flow.

    Attributes
    ----------
    times, lengths, resistances, ends, exits
        By particle. Its exit is a node, or -1 if it is lost.
    trail
        For each step of the particles that are `shown`: their numbers, times and places.
    """

    def __init__(self, tables: FlowTables, random: RandomNumbers, shown: np.ndarray) -> None:
        self._tables, self._random, self._shown, count = tables, random, shown, len(shown)
        self.times, self.lengths, self.resistances = np.zeros((3, count))
        self.ends, self.exits = np.zeros((count, 3)), np.full(count, -1)
        self.trail: list[tuple[np.ndarray, ...]] = []
        width, corners, outflows = tables.width, tables.corners, tables.outflows
        self._edges = list(combinations(range(width), 2))
        squares = [((corners[:, i] - corners[:, j]) ** 2).sum(axis=1) for i, j in self._edges]
        outflows = outflows * (np.abs(outflows) > ROUND_OFF * np.abs(outflows).max())
        by_cell = outflows.sum(axis=1), tables.capacities, tables.sinks, tables.walls
        self._table = np.column_stack([outflows, *by_cell, *squares])
        self.is_used = np.ones((len(corners), width), dtype=bool)
        self.is_used[tables.first_cells[1] :, -1] = False
        # The coordinates on the side that is left become those on the side that is entered.
        orders = [
            np.insert(np.delete(range(width), a), b, a) for a in range(width) for b in range(width)
        ]
        self._turns = np.array(orders)

    def _places(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pkx->px", weights, self._tables.corners[cells])

    def _note(
        self, ids: np.ndarray, cells: np.ndarray, weights: np.ndarray, times: np.ndarray
    ) -> None:
        if (own := np.flatnonzero(self._shown[ids])).size:
            self.trail.append((ids[own], times[own], self._places(cells[own], weights[own])))

    def run(self, ids: np.ndarray, cells: np.ndarray, weights: np.ndarray, most_steps: int) -> None:
        """Move these particles until they have all left or are lost."""
        sums = np.zeros((3, len(ids)))  # time, length and resistance
        self._note(ids, cells, weights, sums[0])
        for step in range(1, most_steps + 1):
            if not len(ids):
                return
            weights, sides, is_sunk, is_stalled = self._cross(ids, cells, weights, sums, 16 * step)
            self._note(ids, cells, weights, sums[0])
            tables, width = self._tables, self._tables.width
            nodes = tables.facets.ravel()[cells * width + sides]
            nodes[is_sunk], sides[is_sunk] = tables.first_sink + cells[is_sunk], width - 1
            nodes, entered, entries = self.pass_on(ids, nodes, 16 * step + 1)
            nodes[is_stalled | (step == most_steps)] = -1
            if (is_over := (entries == OUT) | (nodes < 0)).any():
                over, goes_on = np.flatnonzero(is_over), np.flatnonzero(~is_over)
                self.end(ids[over], cells[over], weights[over], nodes[over], sums[:, over])
                ids, weights, sums = ids[goes_on], weights[goes_on], sums[:, goes_on]
                sides, entered, entries = sides[goes_on], entered[goes_on], entries[goes_on]
            turns = self._turns.take(sides * width + entries.clip(min=0), axis=0)
            cells, weights = entered, weights.ravel()[turns + width * np.arange(len(ids))[:, None]]
            if (fed := np.flatnonzero(entries == ANYWHERE)).size:
                weights[fed] = self._random.in_simplex(
                    ids[fed], 16 * step + 3, self.is_used[cells[fed]]
                )
                self._note(ids[fed], cells[fed], weights[fed], sums[0, fed])

    def end(
        self,
        ids: np.ndarray,
        cells: np.ndarray,
        weights: np.ndarray,
        nodes: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        self.times[ids], self.lengths[ids], self.resistances[ids] = sums
        self.ends[ids], self.exits[ids] = self._places(cells, weights), nodes

    def pass_on(self, ids: np.ndarray, nodes: np.ndarray, counter: int) -> tuple[np.ndarray, ...]:
        """Return the last node, or -1 if it has no way out, and the cell and side of entry."""
        table = self._tables.transitions
        taken = self._tables.choose(nodes, lambda some: self._random(ids[some], counter))
        nodes, cells, entries = (
            np.where(taken < 0, -1, nodes),
            table.cells[taken],
            table.sides[taken],
        )
        if (wells := np.flatnonzero((entries == INTO_WELL) & (taken >= 0))).size:
            nodes[wells], cells[wells], entries[wells] = self.pass_on(
                ids[wells], cells[wells], counter + 1
            )
        return nodes, cells, entries

    def _cross(
        self,
        ids: np.ndarray,
        cells: np.ndarray,
        weights: np.ndarray,
        sums: np.ndarray,
        counter: int,
    ) -> tuple[np.ndarray, ...]:
        """Return the new coordinates, the side reached, and who sinks or stalls before it."""
        width, table = self._tables.width, np.ascontiguousarray(self._table.take(cells, axis=0).T)
        flows, (spread, capacities, sinks, walls) = table[:width], table[width : width + 4]
        weights = np.ascontiguousarray(weights.T)
        falls = flows - weights * spread
        with np.errstate(divide="ignore", invalid="ignore"):
            reaches = np.where((falls > 0) & (flows > 0), weights / falls, np.inf)
            reach, sides = reaches.min(axis=0), np.zeros(len(ids), dtype=int)
            for side in range(1, width):
                sides[reaches[side] == reach] = side
            growth = spread * reach
            times = np.where(np.abs(growth) > 1e-12, np.log1p(growth) / spread, reach) * capacities
            is_stalled, is_sunk = ~np.isfinite(times), np.zeros(len(ids), dtype=bool)
            if (some := np.flatnonzero(sinks)).size:  # fluid is lost evenly from all of the cell
                lives = -np.log(self._random(ids[some], counter)) / sinks[some]
                some, lives = (each[~(times[some] <= lives)] for each in (some, lives))
                growth = spread[some] * lives / capacities[some]
                reach[some] = (
                    lives / capacities[some] * np.where(growth, np.expm1(growth) / growth, 1)
                )
                times[some], is_sunk[some], is_stalled[some] = lives, True, False
        reach[is_stalled] = times[is_stalled] = 0
        steps = falls * reach
        squares = sum(
            steps[i] * steps[j] * own
            for (i, j), own in zip(self._edges, table[width + 4 :], strict=True)
        )
        sums += [times, np.sqrt(np.abs(squares)), walls * times]
        weights = (weights - steps).clip(min=0)
        through = np.flatnonzero(~(is_sunk | is_stalled))
        weights[sides[through], through] = 0
        return np.ascontiguousarray((weights / weights.sum(axis=0)).T), sides, is_sunk, is_stalled
