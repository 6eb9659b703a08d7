"""From a file's elements of several dimensions to one network."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..errors import NetworkError, counted, listing, printable
from ..network.network import Network
from ..network.topology import Topology, ragged_range
from .fields import Data, standardised
from .polygons import Fractures
from .source import Source

#: Each mask has an entry for every cell.
MOST_MASKS = 100
_NOUNS = ("point", "line", "face", "volume cell")


@dataclass
class Elements:
    """Points, polylines, polygons and solids, in the file's order.

    Attributes
    ----------
    dimensions, sizes, nodes
        Each element's dimension and number of nodes, and the nodes of all of them.
    groups
        By (dimension, number), the elements that belong to a group.
    names
        The names of groups, by the same key.
    domains
        The data that splits domains.
    is_strip
        Which faces are strips of triangles, and not outlines.
    is_polyhedron
        Which solids have a shape that their number of nodes does not tell.
    """

    points: np.ndarray
    dimensions: np.ndarray
    sizes: np.ndarray
    nodes: np.ndarray
    point_data: Data = field(default_factory=dict)
    cell_data: Data = field(default_factory=dict)
    groups: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    domains: str | None = None
    is_strip: np.ndarray | None = None
    is_polyhedron: np.ndarray | None = None

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def group_by(self, name: str, with_zero: bool = False) -> None:
        """Take each value of some data, for a group. In most formats 0 means none."""
        values = self.cell_data[name].ravel().astype(np.int64)
        keys, inverse = np.unique(
            np.column_stack([self.dimensions, values]), axis=0, return_inverse=True
        )
        order = np.argsort(inverse.ravel(), kind="stable")
        members = np.split(order, np.cumsum(np.bincount(inverse.ravel()))[:-1])
        self.groups = {
            (d, n): m for (d, n), m in zip(keys.tolist(), members, strict=True) if n or with_zero
        }

    def incidence(self, chosen: np.ndarray) -> csr_array:
        row, step = ragged_range(self.sizes[chosen])
        nodes = self.nodes[self.starts[chosen][row] + step]
        return csr_array((np.ones(len(row), int), (row, nodes)), (len(chosen), len(self.points)))

    def enclosing(self, chosen: np.ndarray, dimension: int) -> np.ndarray:
        """For each of some elements, how many of a higher dimension have all its nodes."""
        hosts = self.incidence(np.flatnonzero(self.dimensions == dimension))
        shared = (self.incidence(chosen) @ hosts.T).tocoo()
        return np.bincount(
            shared.row[shared.data >= self.sizes[chosen][shared.row]], minlength=len(chosen)
        )

    def simplices(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Elements of one dimension as simplices, and the element of each."""
        dimension, sizes = int(self.dimensions[chosen[0]]), self.sizes[chosen]
        row, step = ragged_range((sizes - dimension).clip(min=0))
        first = self.starts[chosen]
        places = (first[row] + step)[:, None] + np.arange(dimension + 1)
        if dimension != 2:
            return self.nodes[places], chosen[row]
        is_fan = np.ones(len(row), bool) if self.is_strip is None else ~self.is_strip[chosen][row]
        places[is_fan, 0] = first[row][is_fan]
        cells = self.nodes[places]
        # A fan folds over itself where a polygon is not convex.
        spokes = self.points[cells[:, 1:]] - self.points[cells[:, :1]]
        normals = np.cross(
            *np.pad(spokes, [(0, 0), (0, 0), (0, 3 - spokes.shape[2])]).swapaxes(0, 1)
        )
        whole = np.column_stack([np.bincount(row, part) for part in normals.T])[row]
        folds = np.einsum("cx,cx->c", normals, whole) <= 1e-12 * (whole**2).sum(axis=1)
        for index in np.unique(row[folds & is_fan & (sizes[row] > 3)]):
            corners = self.nodes[first[index] : first[index] + sizes[index]]
            start = np.searchsorted(row, index)
            cells[start : start + len(corners) - 2] = corners[_triangles(self.points[corners])]
        return cells, chosen[row]


def _triangles(corners: np.ndarray) -> np.ndarray:
    import shapely

    centred = corners - corners.mean(axis=0)
    flat = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    polygon = shapely.Polygon(np.column_stack([flat, np.arange(len(flat))]))
    parts = (
        shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
        if polygon.is_valid
        else []
    )
    if len(parts) != len(corners) - 2:
        raise NetworkError(f"the face at {corners[0].tolist()} crosses itself or has no area.")
    found = shapely.get_coordinates(parts).reshape(-1, 4, 1, 2)[:, :3]
    return ((found - flat) ** 2).sum(axis=3).argmin(axis=2)


def require_sound(elements: Elements) -> None:
    if elements.nodes.min() < 0 or elements.nodes.max() >= len(elements.points):
        raise NetworkError(
            f"a cell refers to a point that is not among the {len(elements.points):,}."
        )
    if not np.isfinite(elements.points).all():
        raise NetworkError("some points have NaN or infinite coordinates. Correct them.")


def as_network(source: Source, elements: Elements) -> Network | Fractures:
    if not np.isin(elements.dimensions, (1, 2)).any():
        kinds = listing(f"{_NOUNS[d]}s" for d in np.unique(elements.dimensions)) or "nothing"
        raise NetworkError(f"it holds no lines or faces, but only {kinds}. Export the network too.")
    require_sound(elements)
    chosen = _choose(source, elements)
    dimension = int(elements.dimensions[chosen[0]])
    if (short := chosen[elements.sizes[chosen] <= dimension]).size:
        source.warn(
            f"left out {counted(short.size, 'cell')} with too few points: {listing(short)}."
        )
        chosen = np.setdiff1d(chosen, short)
    if not chosen.size:
        raise NetworkError("no line or face has enough points.")
    if dimension == 2 and (fractures := loose_polygons(source, elements, chosen)):
        return fractures
    cells, parent = elements.simplices(chosen)
    if dimension == 2 and len(cells) > len(chosen):
        source.note(f"{counted((elements.sizes[chosen] > 3).sum(), 'face')} cut into triangles")
    data = {name: values[parent] for name, values in elements.cell_data.items()}
    data |= group_masks(source, elements, parent, data.get(elements.domains or ""))
    network = Network(
        elements.points,
        cells,
        domains=data.get(elements.domains or ""),
        cell_data=data,
        point_data=elements.point_data,
        # Only Gmsh's and AVS's elements come with groups, and those are counted by dimension.
        cell_labels=np.searchsorted(chosen, parent) if elements.domains else parent,
        tags=group_tags(source, elements, Topology(cells, len(elements.points)), dimension - 1),
    )
    if (elements.dimensions > dimension).any():  # its box is the rock's
        network = network.derive(
            network.points, cells, np.arange(len(cells)), box=_box(elements, network)
        )
        network = network.restrict(np.arange(len(cells)))
        if (network.node_labels != np.arange(len(network.points))).any():
            source.note(
                "the network's nodes are named by their place among all the file's points, from "
                "0, so network.points[i] is the node network.node_labels[i]"
            )
    # A polyline's length is that of them all, and its points give each piece its own.
    return standardised(source, network, np.full(len(cells), len(cells) == len(chosen)))


def _box(elements: Elements, network: Network) -> np.ndarray:
    used = network.points[elements.nodes]
    return np.array([used.min(axis=0), used.max(axis=0)])


def _describe(elements: Elements) -> str:
    counts = np.bincount(elements.dimensions, minlength=4)
    kinds = ", ".join(counted(counts[d], _NOUNS[d]) for d in (1, 2, 3) if counts[d])
    groups = [elements.names.get(key, key[1]) for key in elements.groups if key[0] in (1, 2)]
    return kinds + f" (groups {listing(dict.fromkeys(groups), most=12)})" * bool(groups)


def _choose(source: Source, elements: Elements) -> np.ndarray:
    """The elements that make the network: those asked for, or else the fractures in a volume."""
    dimensions, top = elements.dimensions, int(elements.dimensions.max())
    if source.group is not None:
        return _groups(source, elements)
    for dimension in [source.dimension] if source.dimension else (2, 1):
        chosen = np.flatnonzero(dimensions == dimension)
        if chosen.size and dimension < top:
            chosen = inner_elements(source, elements, chosen, top)
        if chosen.size:
            break
    else:
        raise NetworkError(
            f"it holds {_describe(elements)}, and no lines or faces of the dimension asked for "
            "lie inside the others. Choose some with group= (--group) or dimension= (--dimension)."
        )
    if len(chosen) < (dimensions > 0).sum():
        source.note(f"{counted(len(chosen), _NOUNS[dimension])} of {_describe(elements)}")
    lines = np.flatnonzero(dimensions == 1)
    if dimension == top == 2 and lines.size and not source.dimension:
        hosts = elements.enclosing(lines, 2)
        centred = elements.points - elements.points.mean(axis=0)
        spread = np.linalg.svd(centred, compute_uv=False)
        is_flat = len(spread) < 3 or spread[2] <= 1e-9 * spread[0]
        if elements.domains:  # lines on a surface's edges are its tags
            lines = inner_elements(source, elements, lines, 2) if is_flat else lines[hosts == 0]
        if lines.size:
            source.warn(
                f"read the faces, and left out {counted(lines.size, 'line')} beside them. "
                "If those are the fractures, pass dimension=1 (--dimension 1); "
                "dimension=2 confirms the faces."
            )
    return chosen


def inner_elements(source: Source, elements: Elements, chosen: np.ndarray, top: int) -> np.ndarray:
    """Without the boundary of the cells round them, and without helpers that have no group."""
    dimension = elements.dimensions[chosen[0]]
    names = {key: elements.names.get(key, "") for key in elements.groups if key[0] == dimension}
    inner = chosen[elements.enclosing(chosen, top) != 1] if dimension + 1 == top else chosen
    # Gmsh's -save_all also writes the faces between layers, and every curve.
    are_helpers = elements.domains == "physical" and elements.groups and not names
    if inner.size and are_helpers and source.dimension != dimension:
        kind = counted(inner.size, f"ungrouped {_NOUNS[dimension]}")
        source.note(f"left out {kind}; dimension={dimension} takes them")
        return inner[:0]
    if not inner.size and not names and source.dimension == dimension:
        return chosen  # asked for, and so a fracture in the boundary
    is_inner = np.bincount(inner, minlength=len(elements.sizes)) > 0
    # Flow123d starts the name of each boundary group with a dot.
    has_dots = any(name.startswith(".") for name in elements.names.values())
    members = [
        elements.groups[key]
        if has_dots or re.search("(?i)frac|fault", name)
        else elements.groups[key][is_inner[elements.groups[key]]]
        for key, name in names.items()
        if not name.startswith(".")
    ]
    return np.unique(np.concatenate([inner[:0], *members])) if names else inner


def _groups(source: Source, elements: Elements) -> np.ndarray:
    wanted = source.group if isinstance(source.group, list | tuple) else [source.group]
    keys = []
    for group in wanted:
        found = [
            key
            for key in elements.groups
            if key[0] in ([source.dimension] if source.dimension else (1, 2))
            and group in (key[1], elements.names.get(key, key[1]))
        ]
        if not found:
            raise NetworkError(
                f"there is no group {group!r} of lines or faces. It holds {_describe(elements)}."
            )
        keys += found
    if len({dimension for dimension, _ in keys}) != 1:
        raise NetworkError("those groups have both lines and faces. Choose with dimension= too.")
    chosen = np.unique(np.concatenate([elements.groups[key] for key in keys]))
    source.note(f"{counted(len(chosen), _NOUNS[keys[0][0]])} of {_describe(elements)}")
    return chosen


def group_masks(
    source: Source, elements: Elements, parent: np.ndarray, first: np.ndarray | None
) -> Data:
    """One for each group that has a name, or that the data of first groups does not show whole."""
    position, wanted = np.full(len(elements.sizes), -1), {}
    position[parent] = np.arange(len(parent))
    for key, rows in elements.groups.items():
        cells = position[rows][position[rows] >= 0]
        is_hidden = first is not None and (first[cells] != key[1]).any()
        if cells.size and (key in elements.names or is_hidden):
            wanted[elements.names.get(key, f"physical_{key[1]}")] = rows
    if len(wanted) <= MOST_MASKS:
        return {name: np.isin(parent, rows) for name, rows in wanted.items()}
    source.note(f"{len(wanted):,} groups are too many for a mask each, so 'groups' lists them")
    names: list[list[str]] = [[] for _ in elements.sizes]
    for name, rows in wanted.items():
        for row in rows.tolist():
            names[row].append(name)
    return {"groups": np.array([", ".join(own) for own in names], dtype=object)[parent]}


def group_tags(
    source: Source, elements: Elements, topology: Topology, dimension: int
) -> dict[Hashable, np.ndarray]:
    """Groups of facets, under their numbers and their names."""
    tags: dict[Hashable, np.ndarray] = {}
    names: dict[Hashable, np.ndarray] = {}
    is_part = source.group is not None or (elements.dimensions > dimension + 1).any()
    for key in sorted(key for key in elements.groups if key[0] == dimension and elements.domains):
        facets = elements.simplices(elements.groups[key])[0]
        stray = topology.find(facets) < 0
        if stray.any() and not is_part:
            name = printable(elements.names.get(key, key[1]))
            source.warn(f"{stray.sum():,} members of group {name} are on no cell.")
        tags[key[1]] = facets[~stray]
        if key in elements.names:
            names[elements.names[key]] = facets[~stray]
    return tags | names


def loose_polygons(source: Source, elements: Elements, chosen: np.ndarray) -> Fractures | None:
    """Polygons that share no edge are no mesh, but whole fractures."""
    sizes = elements.sizes[chosen]
    has_strips = elements.is_strip is not None and elements.is_strip.any()
    if (sizes == 3).all() or has_strips or elements.domains or (elements.dimensions > 2).any():
        return None
    cells, parent = elements.simplices(chosen)
    topology = Topology(cells, len(elements.points))
    if (parent[topology.facet_cell[topology.cell_facets]] != parent[:, None]).any():
        return None
    source.note("the faces share no edge, so each is a fracture, to be intersected")
    if elements.point_data:
        source.warn(
            f"meshing the polygons leaves out the point data {listing(elements.point_data)}."
        )
    first = elements.starts[chosen]
    shapes = [elements.points[elements.nodes[a : a + n]] for a, n in zip(first, sizes, strict=True)]
    return Fractures(shapes, chosen.tolist(), {n: v[chosen] for n, v in elements.cell_data.items()})
