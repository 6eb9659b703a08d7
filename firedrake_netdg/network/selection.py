"""What a ``where`` argument selects."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ..aliases import Where
from ..errors import NetworkError, counted, listing, printable, warn
from . import geometry
from .labels import find_labels, label_array
from .refinement import Refinement
from .validation import checked_tags

if TYPE_CHECKING:
    from .simplices import Simplices

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")

#: How near a side of the box a facet must be, relative to the box's diagonal.
SIDE_TOLERANCE = 1e-6

#: The point data of a cross-section with its points in space. Its sides go by those axes.
FILE_COORDINATES = "file_coordinates"

_INNER_EDGES = (
    "On planes, node labels and predicates select boundary edges only. For inner edges, use "
    "'junctions', Side(), or a tag with their pairs of points: network.tags['well'] = [(0, 1)]."
)


@dataclass(frozen=True)
class Side:
    """A `where` for every node on a side of the network's box, or on planes for every edge.

    Parameters
    ----------
    name
        "xmin" to "zmax". That name alone selects only the boundary there.
    width
        How far from the side they may lie, as a fraction of the box's diagonal.
    """

    name: str
    width: float = 0

    def __post_init__(self) -> None:
        if self.name not in SIDES:
            raise NetworkError(f"There is no side {self.name!r}. Use one of {', '.join(SIDES)}.")
        if not isinstance(self.width, Real) or not 0 <= self.width < 0.5:
            raise NetworkError(
                f"The width {self.width!r} must be from 0 to below 0.5. "
                "It is a fraction of the network's size."
            )

    def facets(self, network: Simplices) -> np.ndarray:
        """With the network's own tag of this name, which may lie just off the box."""
        topology = network.topology
        chosen = on_side(network, self.name, topology.facets, max(self.width, SIDE_TOLERANCE))
        if self.name in network.tags:
            chosen[topology.find(_tagged(network, self.name))] = True
        return topology.facets[chosen]


def select(
    network: Simplices, where: Where, fine: Refinement | None = None, pieces: int = 1
) -> np.ndarray:
    """The facets of `fine` that `where` selects. Node labels keep their order.

    Each edge of `fine` may stand for several `pieces`, on which a predicate must agree.
    """
    fine = fine or Refinement.identity(network)
    topology = fine.topology
    if where is None:
        chosen = topology.boundary
    elif callable(where):
        ends = fine.points[topology.facets[topology.boundary]]
        along = (np.arange(pieces)[:, None] + 0.5) / pieces
        middles = (1 - along) * ends[:, :1] + along * ends[:, -1:]
        middles = middles if ends.shape[1] < 3 else ends.mean(axis=1)
        passes = holds_at(where, middles.reshape(-1, ends.shape[2])).reshape(-1, pieces)
        if (divided := passes.any(axis=1) & ~passes.all(axis=1)).any():
            raise NetworkError(
                f"The `where` predicate holds on only a part of {counted(divided.sum(), 'edge')}, "
                f"as at {geometry.format_point(ends[divided][0].mean(axis=0))}, but with "
                "refinements= a place consists of whole edges of the coarse mesh. Give that mesh "
                "nodes where the place ends, for example with h=."
            )
        chosen = topology.boundary[passes[:, 0]]
    else:
        facets = named_facets(network, where)
        chosen = topology.find(fine.subdivide_facets(facets))
        if (chosen < 0).any():
            nodes = network.describe_nodes(facets[chosen < 0, 0])
            raise NetworkError(
                f"Only segments of zero length end at {nodes}, "
                "so it can take no condition. Remove them with network.collapse()."
            )
    if not chosen.size:
        raise NetworkError(_nothing_selected(network, where))
    return chosen


def holds_at(predicate: Callable[[np.ndarray], object], middles: np.ndarray) -> np.ndarray:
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


def named_facets(network: Simplices, where: Where) -> np.ndarray:
    """A lone name is a tag before it is a node. In a list it is the other way round."""
    if isinstance(where, Hashable):
        if where in network.tags:
            return _tagged(network, where)
        is_node = find_labels(network.node_labels, label_array([where]))[0] >= 0
        if is_node or isinstance(where, str) or not isinstance(where, Iterable):
            where = [where]
    assert isinstance(where, Iterable)
    names = label_array(where if isinstance(where, np.ndarray) else list(where))
    if names.dtype == object and any(
        isinstance(name, bool) or not isinstance(name, Hashable) for name in names
    ):
        raise NetworkError(
            "`where` must hold node labels or tags, not a mask or coordinates. "
            "Use network.node_labels[mask], or a predicate such as `lambda x: x[0] < 1`."
        )
    nodes = find_labels(network.node_labels, names)
    tagged = [_named(network, name) for name in names[nodes < 0].tolist()]
    return np.concatenate([_facets_at(network, nodes[nodes >= 0]), *tagged])


def _facets_at(network: Simplices, nodes: np.ndarray) -> np.ndarray:
    topology = network.topology
    if network.dimension > 1:
        boundary = topology.facets[topology.boundary]
        return boundary[np.isin(boundary, nodes).all(axis=1)]
    unused = nodes[topology.find(nodes[:, None]) < 0]
    if unused.size:
        raise NetworkError(
            f"No edge ends at {network.describe_nodes(unused)}. Choose a node of the network."
        )
    return nodes[:, None]


def _tagged(network: Simplices, name: Hashable) -> np.ndarray:
    """A tag may have been set after the network was made, and so be unchecked."""
    checked_tags({name: network.tags[name]}, network)
    return np.array(network.tags[name], dtype=np.int64).reshape(-1, network.dimension)


def _named(network: Simplices, name: Hashable) -> np.ndarray:
    if isinstance(name, Side):
        return name.facets(network)
    if name in network.tags:
        return _tagged(network, name)
    if name == "junctions":
        return network.topology.facets[network.topology.valence > 2]
    if isinstance(name, str) and name in SIDES:
        return _boundary_on(network, name)
    if isinstance(name, str) and (marked := _marked_nodes(network, name)) is not None:
        return _facets_at(network, np.intersect1d(np.flatnonzero(marked), network.cells))
    data = f" The nodes' data is {listing(network.point_data, most=12)}." * bool(network.point_data)
    raise NetworkError(
        f"There is no node or tag {name!r}. The nodes are "
        f"{listing(network.node_labels, len(network.node_labels))}; the tags are "
        f"{listing({**network.tags, **dict.fromkeys([*SIDES, 'junctions'])}, most=20)}.{data}"
    )


def _boundary_on(network: Simplices, side: str) -> np.ndarray:
    topology = network.topology
    there = on_side(network, side, topology.facets)
    chosen, others = there & (topology.valence == 1), there & (topology.valence > 1)
    if chosen.any() and others.any():
        kind = "node" if network.dimension == 1 else "edge"
        warn(
            f"{side!r} selects the {counted(chosen.sum(), f'boundary {kind}')} on that side, and "
            f"leaves out {counted(others.sum(), f'inner {kind}')} there. To take them all, use "
            f"Side({side!r}) or --whole-sides."
        )
    return topology.facets[chosen]


def _marked_nodes(network: Simplices, text: str) -> np.ndarray | None:
    """The nodes at which the data "name" is true, or at which "name=value" holds."""
    names = {str(name).lower(): name for name in network.point_data}
    names |= {name: name for name in network.point_data}
    for name, value in [(text, None), *re.findall(r"^(.+?)\s*[=:]+\s*(.+)$", text)]:
        found = names.get(name, names.get(name.lower()))
        if found is None or (data := np.asarray(network.point_data[found])).ndim != 1:
            continue
        words = np.char.lower(data.astype(str))
        if value is None and np.isin(words, ["0", "1", "0.0", "1.0", "true", "false"]).all():
            return np.isin(words, ["1", "1.0", "true"])
        if value is None:
            values = np.unique(data.astype(str))
            raise NetworkError(
                f"The data {printable(name)!r} is not just true or false. Choose one of its values "
                f"({listing(values)}), as in '{printable(name)}={printable(values[-1])}'."
            )
        is_number = data.dtype.kind in "fiu" and re.fullmatch(r"[+-]?\d+(\.\d*)?", value)
        return data == float(value) if is_number else words == value.lower()
    return None


def is_section(network: Simplices) -> bool:
    return network.points.shape[1] == 2 and FILE_COORDINATES in network.point_data


def on_side(
    network: Simplices, side: str, facets: np.ndarray, tolerance: float = SIDE_TOLERANCE
) -> np.ndarray:
    """Whether each facet lies in a side of the network's box."""
    axis, end = divmod(SIDES.index(side), 2)
    if is_section(network):
        heights = network.point_data[FILE_COORDINATES][:, axis]
        there = heights[np.ravel(network.tags.get(side, [])).astype(int)][:1]
        distance = np.abs(heights[facets, None] - there)
        return (distance <= tolerance * network.size).any(axis=2).all(axis=1)
    if axis >= network.points.shape[1]:
        return np.zeros(len(facets), dtype=bool)
    distance = np.abs(network.points[facets, axis] - network.box[end, axis])
    return (distance <= tolerance * network.size).all(axis=1)


def _nothing_selected(network: Simplices, where: Where) -> str:
    on_planes = network.dimension > 1
    if where is None:
        remedy = _INNER_EDGES if on_planes else "Name some nodes."
        return f"The network has no boundary, so where=None selects nothing. {remedy}"
    extent = " to ".join(map(geometry.format_point, network.box))
    if callable(where):
        remedy = _INNER_EDGES if on_planes else "Select inner nodes by their labels."
        return (
            "The `where` predicate selects nothing. It is tested at the middle of each boundary "
            f"facet, and the network spans {extent}. {remedy}"
        )
    side = where.name if isinstance(where, Side) else where
    if is_section(network) and isinstance(side, str) and side in SIDES:
        others = [name for name in SIDES if len(network.tags.get(name, ()))]
        return (
            f"Nothing lies on {side!r}. The sides of a cross-section keep the names of its file's "
            f"axes, and this reaches {listing(others, most=6) or 'none'}."
        )
    if isinstance(where, Side):
        return (
            f"{where} selects nothing: no {'edge' if on_planes else 'node'} lies there. The "
            f"network's box spans {extent}. Give the side a larger width (--side-width)."
        )
    if isinstance(where, Hashable) and where in network.tags and not on_planes:
        return f"The tag {where!r} selects nothing: it has no segment. Choose another place."
    shown = listing(where) if isinstance(where, list | np.ndarray) else repr(where)
    remedy = _INNER_EDGES if on_planes else "Choose another place."
    if isinstance(where, str) and where in SIDES:
        remedy = f"Side({where!r}, width) also takes inner facets (--whole-sides, --side-width)."
    return (
        f"where={shown or '[]'} selects nothing: no boundary facet lies there. The network spans "
        f"{extent}. {remedy}"
    )
