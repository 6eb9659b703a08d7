"""Segments of zero length. Their two nodes are one point, and both keep their names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from ..errors import NetworkError
from .core import NetworkCore
from .geometry import degenerate
from .refinement import Refinement
from .repair import first_of_group, zero_size_cells


def without_zero_length(network: NetworkCore, fine: Refinement) -> Refinement:
    """The fine cells that have a length, joined where those without one were."""
    if network.dimension != 1 or not (zero := zero_size_cells(network)).size:
        return fine
    if zero.size == len(network.cells):
        raise NetworkError("Every segment has zero length. Check the coordinates.")
    stand_in = first_of_group(len(fine.points), network.cells[zero])
    kept = ~np.isin(fine.parent, zero)
    cells, parent = stand_in[fine.cells[kept]], fine.parent[kept]
    return replace(fine, cells=cells, parent=parent, stand_in=stand_in)


def without_empty_domains(network: NetworkCore, domains: np.ndarray) -> np.ndarray:
    """A domain that has no length goes to a neighbour, as there can be no mesh of it."""
    if network.dimension != 1 or not degenerate(network.points[network.cells]).any():
        return domains
    zero = zero_size_cells(network)
    solid = np.setdiff1d(np.arange(len(domains)), zero)
    if not solid.size:
        return domains
    group = first_of_group(len(network.points), network.cells[zero])
    nearby = np.full(len(group), domains[solid[0]])
    nearby[group[network.cells[solid]]] = domains[solid, None]
    is_empty = ~np.isin(domains, domains[solid])
    merged = np.where(is_empty, nearby[group[network.cells[:, 0]]], domains)
    return np.unique(merged, return_inverse=True)[1]


def with_zero_length_flows(network: NetworkCore, end_fluxes: np.ndarray) -> np.ndarray:
    """Fill in what those segments carry, from the balance at their nodes.

    What passes to the outside does so at a leaf among the merged nodes, or else at the first.
    """
    from scipy.sparse.linalg import spsolve

    zero = zero_size_cells(network)
    count, ends = len(network.points), network.cells[zero]
    group = first_of_group(count, ends)
    is_leaf = np.bincount(network.cells.ravel(), minlength=count) == 1
    by_preference = np.lexsort((~is_leaf, group))
    exits = by_preference[np.unique(group[by_preference], return_index=True)[1]]
    inner = np.setdiff1d(np.arange(count), exits)
    if inner.size:
        rows = np.repeat(np.arange(len(zero)), 2)
        signs = np.tile([1.0, -1.0], len(zero))
        drops = coo_array((signs, (rows, ends.ravel())), (len(zero), count)).tocsc()[:, inner]
        arriving = np.bincount(network.cells.ravel(), end_fluxes.ravel(), count)
        flows = drops @ np.atleast_1d(spsolve((drops.T @ drops).tocsc(), arriving[inner]))
        end_fluxes[zero] = np.column_stack([-flows, flows])
    return end_fluxes
