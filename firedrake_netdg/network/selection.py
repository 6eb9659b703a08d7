"""What a ``where`` argument selects."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import NetworkError, listing
from . import geometry
from .labels import find_labels, label_array
from .refinement import Refinement

if TYPE_CHECKING:
    from .network import Network

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")

#: How near a side of the box a facet must be, relative to the box's diagonal.
SIDE_TOLERANCE = 1e-6


def select(network: Network, where: Any, fine: Refinement | None = None) -> np.ndarray:
    """The facets of `fine` that `where` selects. Node labels keep their order."""
    fine = fine or Refinement.identity(network)
    topology = fine.topology
    if where is None:
        chosen = topology.boundary
    elif callable(where):
        chosen = topology.boundary[_test(where, fine)]
    else:
        chosen = topology.find(fine.subdivide_facets(named_facets(network, where)))
    if not chosen.size:
        raise NetworkError(_nothing_selected(network, where))
    return chosen


def _test(predicate: Any, fine: Refinement) -> np.ndarray:
    middles = fine.points[fine.topology.facets[fine.topology.boundary]].mean(axis=1)
    x = geometry.in_space(middles).T
    try:
        answer = np.asarray(predicate(x))
    except (ValueError, TypeError):  # `and`, `or` and the math module take one point at a time
        answer = np.array([predicate(point) for point in x.T])
    if answer.size and (answer.dtype != bool or answer.shape not in [(), x[0].shape]):
        raise NetworkError(
            f"The `where` predicate returned {answer.dtype} values of shape {answer.shape}. "
            "It must give True or False for each point, as `lambda x: x[0] < 1` does."
        )
    return np.broadcast_to(answer, x[0].shape).astype(bool)


def named_facets(network: Network, where: Any) -> np.ndarray:
    """A lone name is a tag before it is a node. In a list it is the other way round."""
    if isinstance(where, Hashable):
        if where in network.tags:
            return network.tags[where]
        is_node = find_labels(network.node_labels, label_array([where]))[0] >= 0
        if is_node or isinstance(where, str) or not isinstance(where, Iterable):
            where = [where]
    names = label_array(where if isinstance(where, np.ndarray) else list(where))
    if names.dtype == object and any(
        isinstance(name, bool) or not isinstance(name, Hashable) for name in names
    ):
        raise NetworkError(
            "`where` must hold node labels or tags, not a mask or coordinates. "
            "Use network.node_labels[mask], or a predicate such as `lambda x: x[0] < 1`."
        )
    nodes = find_labels(network.node_labels, names)
    tagged = [_tag(network, name) for name in names[nodes < 0].tolist()]
    return np.concatenate([_facets_at(network, nodes[nodes >= 0]), *tagged])


def _facets_at(network: Network, nodes: np.ndarray) -> np.ndarray:
    topology = network.topology
    if network.dimension == 2:
        boundary = topology.facets[topology.boundary]
        return boundary[np.isin(boundary, nodes).all(axis=1)]
    unused = nodes[topology.find(nodes[:, None]) < 0]
    if unused.size:
        raise NetworkError(
            f"No edge ends at {network.describe_nodes(unused)}. Choose a node of the network."
        )
    return nodes[:, None]


def _tag(network: Network, name: Any) -> np.ndarray:
    if name in network.tags:
        return network.tags[name]
    if name == "junctions":
        return network.topology.facets[network.topology.valence > 2]
    if name in SIDES:
        boundary = network.topology.facets[network.topology.boundary]
        return boundary[on_side(network, name, boundary)]
    raise NetworkError(
        f"There is no node or tag {name!r}. The nodes are "
        f"{listing(network.node_labels, len(network.node_labels))}; the tags are "
        f"{listing({**network.tags, **dict.fromkeys([*SIDES, 'junctions'])}, most=20)}."
    )


def on_side(
    network: Network, side: str, facets: np.ndarray, tolerance: float = SIDE_TOLERANCE
) -> np.ndarray:
    """Whether each facet lies in a side of the network's box."""
    axis, end = divmod(SIDES.index(side), 2)
    if axis >= network.points.shape[1]:
        return np.zeros(len(facets), dtype=bool)
    distance = np.abs(network.points[facets, axis] - network.box[end, axis])
    return (distance <= tolerance * network.size).all(axis=1)


def _nothing_selected(network: Network, where: Any) -> str:
    if where is None:
        return "The network has no boundary, so where=None selects nothing. Name some nodes."
    extent = " to ".join(map(geometry.format_point, network.box))
    if callable(where):
        return (
            "The `where` predicate selects nothing. It is tested at the middle of each boundary "
            f"facet, and the network spans {extent}. Select inner nodes by their labels."
        )
    shown = listing(where) if isinstance(where, list | np.ndarray) else repr(where)
    return (
        f"where={shown or '[]'} selects nothing: no boundary facet lies there. The network spans "
        f"{extent}. Choose another place, or give a predicate on the coordinates."
    )
