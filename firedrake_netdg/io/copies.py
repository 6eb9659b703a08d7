"""Meshes that list a node several times: once for each cell, or for each wall of a fracture."""

from dataclasses import replace

import numpy as np

from ..errors import counted, listing
from ..network import geometry
from ..network.repair import coincident
from ..network.topology import Topology
from .elements import Elements
from .source import Source


def rejoined(source: Source, elements: Elements) -> Elements:
    """With one node at each place, except along slits that hold no fracture."""
    top, nodes = int(elements.dimensions.max()), elements.nodes
    used, target = np.unique(nodes), np.arange(len(elements.points))
    target[used] = used[_first_there(elements.points[used])]
    if (target[used] == used).all():
        return elements
    of_cells = nodes[np.repeat(elements.dimensions == top, elements.sizes)]
    if np.bincount(of_cells).max() == 1:
        where = "the cells share no nodes"
    else:
        where = "the nodes are split along fractures"
        is_on_fracture = np.isin(target, _fracture_nodes(elements, target, top))
        target = np.where(is_on_fracture, target, np.arange(len(target)))
    if not (copies := used[target[used] != used]).size:
        return elements
    source.note(f"{where}, so {counted(copies.size, 'node')} joined to others at the same place")
    point_data, cell_data = dict(elements.point_data), dict(elements.cell_data)
    for name, values in elements.point_data.items():
        is_real = values.dtype.kind == "f"
        if not np.array_equal(values[copies], values[target[copies]], equal_nan=is_real):
            means = point_data.pop(name)[nodes[elements.starts.clip(max=len(nodes) - 1)]]
            if is_real:
                means = (elements.incidence(np.arange(len(means))) @ values).T
                means = (means / elements.sizes.clip(min=1)).T
            cell_data[f"{name}_of_nodes" if name in cell_data else name] = means
    if moved := [name for name in elements.point_data if name not in point_data]:
        source.note(f"point data that differs between them is cell data: {listing(moved)}")
    return replace(elements, nodes=target[nodes], point_data=point_data, cell_data=cell_data)


def _first_there(points: np.ndarray) -> np.ndarray:
    return coincident(points, 1e-12 * float(geometry.norms(np.ptp(points, axis=0))))


def _fracture_nodes(elements: Elements, target: np.ndarray, top: int) -> np.ndarray:
    """Those of elements that would lie between two cells. Two on each other bound a slit."""
    joined = replace(elements, nodes=target[elements.nodes])
    lower = np.flatnonzero(elements.dimensions == top - 1)
    between = lower[(joined.enclosing(lower, top) == 2) & (elements.enclosing(lower, top) < 2)]
    is_alone = joined.enclosing(between, top - 1) == 1
    return joined.incidence(between[is_alone]).indices


def warn_of_slits(source: Source, points: np.ndarray, topology: Topology) -> None:
    """Boundary facets that lie on each other."""
    facets = topology.facets[topology.boundary]
    first = _first_there(points[facets].mean(axis=1))
    if (nodes := np.unique(facets[first != np.arange(len(first))])).size:
        named = (f"node {n} {geometry.format_point(points[n])}" for n in nodes)
        source.warn(
            f"the mesh is split at {listing(named, len(nodes), most=3)}, with no fracture there, "
            "so nothing flows across. If it should, merge those nodes, or add the fracture's cells."
        )
