"""Flows and haematocrits on a graph, each of which depends on the other.

It is a fixed-point iteration. Kirchhoff's laws give the flows for the present viscosities. The
balance of red cells at each node, with phase separation at the branches, then gives the
haematocrits, and so the new viscosities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, diags_array, eye_array
from scipy.sparse.linalg import spsolve

from ...network.laws import STAGNANT
from .rheology import red_cell_fraction

TOLERANCE = 1e-11
MOST_PASSES = 5000
#: The viscosity is infinite at a haematocrit of 1.
PACKED = 0.99


@dataclass(frozen=True)
class Circuit:
    """Vessels between nodes, and the conditions by node.

    Attributes
    ----------
    pressures
        NaN where none is given.
    inflows, leaks
        What enters at a free node is inflows - leaks × its pressure.
    entering
        The haematocrit of blood that enters.
    """

    edges: np.ndarray
    diameters: np.ndarray
    entering: np.ndarray
    pressures: np.ndarray
    inflows: np.ndarray
    leaks: np.ndarray

    def flows(self, conductances: np.ndarray) -> np.ndarray:
        count, free = len(self.pressures), np.isnan(self.pressures)
        rows = np.repeat(np.arange(len(self.edges)), 2)
        signs = np.resize([1.0, -1.0], len(rows))
        drop = coo_array(
            (signs, (rows, self.edges.ravel())), shape=(len(self.edges), count)
        ).tocsr()
        matrix = (drop.T @ diags_array(conductances) @ drop + diags_array(self.leaks)).tocsr()
        p = np.where(free, 0, self.pressures)
        if free.any():
            p[free] = spsolve(matrix[free][:, free].tocsc(), (self.inflows - matrix @ p)[free])
        return conductances * (drop @ p)

    def haematocrits(self, flows: np.ndarray, guess: np.ndarray, separate: bool) -> np.ndarray:
        """Those with which red cells balance at every node, when they part as `guess` has it."""
        count, moving = len(self.pressures), np.abs(flows) > STAGNANT * np.abs(flows).max()
        q, d = np.abs(flows[moving]), self.diameters[moving]
        tail, head = np.where(flows[:, None] > 0, self.edges, self.edges[:, ::-1])[moving].T
        arriving, leaving = np.bincount(head, q, count), np.bincount(tail, q, count)
        is_open = ~np.isnan(self.pressures) | (self.inflows != 0) | (self.leaks != 0)
        supplied = is_open * (leaving - arriving).clip(min=0)
        passing = np.fmax(np.where(is_open, np.maximum(arriving, leaving), leaving), 1e-300)
        shares = q / leaving[tail]
        if separate:
            cells = np.bincount(head, q * guess[moving], count) + supplied * self.entering
            mixed = (cells / np.fmax(arriving + supplied, 1e-300)).clip(0, PACKED)
            widest_in, widest_out = np.zeros((2, count))
            np.maximum.at(widest_in, head, d)
            np.maximum.at(widest_out, tail, d)
            parent = np.where(widest_in > 0, widest_in, widest_out)
            shares = _parted(tail, shares, d, mixed[tail], parent[tail])
        shares = shares * (leaving / passing)[tail]
        onward = coo_array((shares, (head, tail)), shape=(count, count))
        at_nodes = spsolve((eye_array(count) - onward).tocsc(), supplied * self.entering)
        result = np.zeros(len(flows))
        result[moving] = shares * at_nodes[tail] / q
        return result


def _parted(
    node: np.ndarray, fractions: np.ndarray, d: np.ndarray, mixed: np.ndarray, parent: np.ndarray
) -> np.ndarray:
    """Each daughter against all the others together, so that their order plays no part."""
    rest = np.bincount(node, fractions)[node] - fractions
    squares = np.bincount(node, fractions * d**2)[node] - fractions * d**2
    other = np.sqrt(np.where(rest > 1e-9, squares.clip(min=0) / np.fmax(rest, 1e-9), d**2))
    shares = red_cell_fraction(fractions, mixed, parent, d, other)
    sums = np.bincount(node, shares)[node]
    return np.where(sums > 0, shares / np.fmax(sums, 1e-300), fractions)


def balanced_haematocrits(
    circuit: Circuit, conductances: Callable[[np.ndarray], np.ndarray], separate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The haematocrits, and how far each is from settled. All of that is 0 if they converged.

    Plain iteration swings for ever. So each pass goes part of the way, and less of it whenever
    the swings have stopped shrinking.
    """
    guess = np.full(len(circuit.edges), np.median(circuit.entering))
    factor, best, since = 0.5 if separate else 1.0, np.inf, 0
    for _ in range(MOST_PASSES):
        flows = circuit.flows(conductances(guess.clip(0, PACKED)))
        found = circuit.haematocrits(flows, guess, separate)
        # The haematocrit of a trickle is as uncertain as the trickle is.
        weights = np.minimum(np.abs(flows) / (1e-3 * np.abs(flows).max() or 1), 1)
        change = weights * np.abs(found - guess)
        if change.max() < TOLERANCE:
            return found, 0 * change
        best, since = (change.max(), 0) if change.max() < 0.9 * best else (best, since + 1)
        if since * factor > 15:
            factor, best, since = max(factor / 2, 0.02), np.inf, 0
        guess += factor * (found - guess)
    return found, change
