"""Explicit repairs. Each returns a new network and says what it changed."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from itertools import chain

import numpy as np

from ..errors import NetworkError, counted
from . import geometry
from .conditions import Condition, Inflow
from .core import AnyNetwork, NetworkCore
from .refinement import Refinement
from .selection import select
from .topology import Topology, join, ragged_range, repeated_cells
from .wells import crossings, split_wells

#: Points nearer than this fraction of the network's size count as one.
TOLERANCE = 1e-6

_ORIGIN = "\0origin"

logger = logging.getLogger("firedrake_netdg")


def weld(network: AnyNetwork, tolerance: float) -> AnyNetwork:
    reach = absolute(network, tolerance)
    origin = np.sort(network.cells, axis=1)[:, :2] @ [len(network.points), 1]
    marked = network.derive(network.points, network.cells, np.arange(len(network.cells)))
    marked.cell_data[_ORIGIN] = origin
    welded, change = _merge(marked, coincident(network.points, reach), reach)
    splits = 0
    while len(hanging := hanging_nodes(welded, reach)):
        welded, count = _split_at(welded, hanging)
        if not count:
            break
        splits += count
    change += f"; joined {counted(splits, 'node')} to an edge"
    doubled = _made_coincident(welded, welded.cell_data.pop(_ORIGIN), reach)
    if doubled.size:
        change += f"; merged {counted(doubled.size, 'segment')} into coinciding ones"
        welded = welded.restrict(np.setdiff1d(np.arange(len(welded.cells)), doubled))
    if tolerance > TOLERANCE:
        welded.near_misses = tuple(miss for miss in welded.near_misses if miss[2] > reach)
    return report(welded, f"weld: {change}")


def _made_coincident(network: NetworkCore, origin: np.ndarray, reach: float) -> np.ndarray:
    """The segments on top of an earlier one that had other nodes, given as `origin`, before."""
    if network.dimension != 1:
        return np.empty(0, dtype=int)
    lengths, chords = network.measures, geometry.measures(network.points[network.cells])
    # Where a curved edge runs is unknown, so it coincides only with one of the same length.
    curve = np.where(lengths > chords * (1 + 1e-3) + 2 * reach, lengths, 0)
    course = np.column_stack([np.sort(network.cells, axis=1), curve])
    # The second of two parallel edges can only coincide with the second of two others.
    stated = np.unique(np.column_stack([course, origin]), axis=0, return_inverse=True)[1].ravel()
    rank = np.empty(len(stated), dtype=int)
    rank[np.argsort(stated, kind="stable")] = ragged_range(np.bincount(stated))[1]
    first = np.unique(np.column_stack([course, rank]), axis=0, return_index=True)[1]
    return np.setdiff1d(np.arange(len(rank)), first)


def collapse(network: AnyNetwork, tolerance: float) -> AnyNetwork:
    return report(*collapsed(network, tolerance))


def collapsed(network: AnyNetwork, tolerance: float) -> tuple[AnyNetwork, str]:
    reach = max(absolute(network, tolerance), geometry.ROUND_OFF * np.abs(network.points).max())
    if network.dimension == 1:
        short = network.cells[network.measures <= reach]
    else:
        edges = network.topology.facets
        short = edges[geometry.measures(network.points[edges]) <= reach]
    merged, change = _merge(network, first_of_group(len(network.points), short), reach)
    flat = zero_size_cells(merged)
    if flat.size:
        merged = _remove_flat(merged, flat)
        change += f"; removed {counted(flat.size, 'flat triangle')}"
    return merged, f"collapse: {change}"


def at_least(network: AnyNetwork, field: str, least: float) -> AnyNetwork:
    """Raise the values of a field that are smaller than `least`, or missing."""
    raised = network.derive(network.points, network.cells, np.arange(len(network.cells)))
    holders = [data for data in (raised.cell_data, raised.point_data) if field in data]
    if not holders or any(data[field].dtype.kind not in "fiu" for data in holders):
        raise NetworkError(f"There is no field {field!r} of numbers to raise.")
    count = sum(int((~(data[field] >= least)).sum()) for data in holders)
    for data in holders:
        data[field] = np.fmax(data[field], least)
    return report(raised, f"{field}: raised {counted(count, 'value')} to {least:g}")


def keep_largest(network: AnyNetwork) -> AnyNetwork:
    sizes = np.bincount(network.topology.components, network.measures)
    return _keep(network, np.argmax(sizes), "keep_largest")


def keep_anchored(network: AnyNetwork, bcs: Sequence[Condition]) -> AnyNetwork:
    conditions, wells = split_wells(bcs)
    anchors = [select(network, bc.where) for bc in conditions if not isinstance(bc, Inflow)]
    if not anchors and all(well.value is None for well in wells):
        raise NetworkError(
            "No component is anchored, as there is no Dirichlet or Robin condition. Give one."
        )
    components, count = network.topology.components, network.topology.components.max() + 1
    # Each well joins what it crosses. The wells are numbered after the components.
    fine = Refinement.identity(network)
    crossed = [components[crossings(well.bore(), network, fine)[0].cells] for well in wells]
    links = np.repeat(count + np.arange(len(wells)), [len(own) for own in crossed])
    groups = join(count + len(wells), links, np.concatenate([links[:0], *crossed]))
    held = [count + k for k, well in enumerate(wells) if well.value is not None]
    cells = network.topology.facet_cell[np.concatenate([links[:0], *anchors])]
    kept = np.isin(groups[:count], groups[np.r_[components[cells], held].astype(int)])
    if not kept.any():
        raise NetworkError("No component is anchored, as the wells with a value meet nothing.")
    return _keep(network, np.flatnonzero(kept), "keep_anchored")


def _keep(network: AnyNetwork, components: np.ndarray | np.integer, name: str) -> AnyNetwork:
    keep = np.isin(network.topology.components, components)
    removed = np.flatnonzero(~keep)
    lost = np.unique(network.topology.components[removed])
    change = f"{name}: removed {counted(lost.size, 'component')}"
    if removed.size:
        change += f" with {counted(removed.size, 'cell')}: {network.describe_cells(removed)}"
    return report(network.restrict(np.flatnonzero(keep)), change)


def report(network: AnyNetwork, change: str) -> AnyNetwork:
    logger.warning(change)
    network.repairs += (change,)
    return network


def absolute(network: NetworkCore, tolerance: float) -> float:
    """A tolerance as a distance."""
    if not 0 <= tolerance < 1:
        raise NetworkError(
            f"The tolerance {tolerance:g} must be from 0 to below 1. "
            f"It is a fraction of the network's size, which is {network.size:g}."
        )
    return tolerance * network.size


def zero_size_cells(network: NetworkCore) -> np.ndarray:
    corners = network.points[network.cells]
    flat = geometry.degenerate(corners)
    if network.dimension == 1 and flat.any():
        flat &= network.measures <= geometry.measures(corners)
    return np.flatnonzero(flat)


def coincident(points: np.ndarray, reach: float) -> np.ndarray:
    """For each point, the first of the points that it is within `reach` of, through any chain."""
    # Equal points go first, as n of them would make n² pairs.
    distinct, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    near = first[geometry.kd_tree(distinct).query_pairs(reach, output_type="ndarray")]
    equal = np.column_stack([np.arange(len(points)), first[inverse.ravel()]])
    return first_of_group(len(points), np.concatenate([equal, near]))


def first_of_group(count: int, pairs: np.ndarray) -> np.ndarray:
    group = join(count, *pairs.T)
    return np.unique(group, return_index=True)[1][group]


def _merge(network: AnyNetwork, target: np.ndarray, reach: float) -> tuple[AnyNetwork, str]:
    """Move points onto their targets, and drop the cells that vanish or double up."""
    cells = target[network.cells]
    vanish = (cells == np.roll(cells, 1, axis=1)).any(axis=1)
    if network.dimension == 1:
        chords = geometry.measures(network.points[network.cells])
        vanish &= network.measures <= np.maximum(chords, reach)  # a true loop stays
    else:
        vanish[repeated_cells(cells)] = True
    if vanish.all():
        raise NetworkError("This repair would remove every cell. Use a smaller tolerance.")
    moved = np.flatnonzero(target != np.arange(len(target)))
    change = f"merged {counted(moved.size, 'node')} into others"
    if moved.size:
        change += f" ({network.describe_nodes(moved)})"
    change += f"; removed {counted(vanish.sum(), 'cell')}"
    if unused := len(target) - len(np.unique(network.cells)):
        change += f" and {counted(unused, 'unused node')}"
    return network.restrict(np.flatnonzero(~vanish), target), change


def hanging_nodes(network: NetworkCore, reach: float) -> np.ndarray:
    """Rows of (start, end, node) where a node touches the inside of an edge."""
    points = network.points
    if network.dimension == 1:  # where a curved edge really runs is unknown
        chords = geometry.measures(points[network.cells])
        edges = network.cells[network.measures <= chords * (1 + 1e-3)]
    else:
        edges = network.topology.facets
    start, along = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    length = geometry.norms(along)
    tree, middle, radius = geometry.kd_tree(points), start + along / 2, length / 2 - reach / 2
    suspects = np.flatnonzero(radius > 0)
    counts = tree.query_ball_point(middle[suspects], radius[suspects], return_length=True)
    suspects, counts = suspects[counts > 0], counts[counts > 0]
    found = tree.query_ball_point(middle[suspects], radius[suspects])
    edge, node = np.repeat(suspects, counts), np.fromiter(chain.from_iterable(found), dtype=int)
    offset = points[node] - start[edge]
    fraction = np.einsum("ij,ij->i", offset, along[edge]) / length[edge] ** 2
    touches = geometry.norms(offset - fraction[:, None] * along[edge]) <= reach
    touches &= (edges[edge] != node[:, None]).all(axis=1) & np.isin(node, network.cells)
    rows = np.column_stack([edges[edge], node])[touches]
    if network.dimension == 2:  # a sliver's own corner does not hang
        own = repeated_cells(np.concatenate([network.cells, rows])) - len(network.cells)
        rows = np.delete(rows, own[own >= 0], axis=0)
    return rows


def _split_at(network: AnyNetwork, hanging: np.ndarray) -> tuple[AnyNetwork, int]:
    """Split edges at hanging nodes, but no cell twice. Returns how many were split."""
    cells, count = network.cells, len(network.points)
    edges = Topology(np.column_stack([cells, cells[:, :1]])[:, :3], count)
    cell_edges = edges.cell_facets[:, [2]] if network.dimension == 1 else edges.cell_facets
    node = np.full(len(edges.facets), -1)
    node[edges.find(hanging[:, :2])] = hanging[:, 2]
    pending = np.where(node[cell_edges] >= 0, cell_edges, -1)
    node[pending[(pending >= 0) & (pending < pending.max(axis=1, keepdims=True))]] = -1
    cut, side = np.nonzero(node[cell_edges] >= 0)
    edge = cell_edges[cut, side]
    parent = np.concatenate([np.arange(len(cells)), cut])
    new_cells = cells[parent]
    for rows, end in [(cut, 0), (len(cells) + np.arange(len(cut)), 1)]:
        replaced = cells[cut] == edges.facets[edge, end, None]
        new_cells[rows] = np.where(replaced, node[edge, None], cells[cut])
    cell_data = {name: data[parent] for name, data in network.cell_data.items()}
    tags = dict(network.tags)
    if network.dimension == 2:
        for name, facets in tags.items():
            middle = node[edges.find(facets)]
            halves = [np.column_stack([end, middle])[middle >= 0] for end in facets.T]
            tags[name] = np.concatenate([facets[middle < 0], *halves])
    elif "length" in cell_data:
        chords = geometry.measures(network.points[new_cells])
        cell_data["length"] = np.where(np.isin(parent, cut), chords, cell_data["length"])
    split = network.derive(network.points, new_cells, parent, cell_data=cell_data, tags=tags)
    return split, int((node >= 0).sum())


def _remove_flat(network: AnyNetwork, flat: np.ndarray) -> AnyNetwork:
    """Remove triangles whose corner lies on their long edge, and close the gap."""
    cells = network.cells[flat]
    apex = geometry.edge_lengths(network.points[cells]).argmax(axis=1)
    hanging = np.take_along_axis(cells, (apex[:, None] + [1, 2, 3]) % 3, axis=1)
    # Splitting the long edge there also turns the flat triangle into two with a point twice.
    while (pending := network.topology.find(hanging[:, :2]) >= 0).any():
        network, _ = _split_at(network, hanging[pending])
    return network.restrict(np.setdiff1d(np.arange(len(network.cells)), zero_size_cells(network)))
