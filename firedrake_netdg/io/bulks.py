"""From a file's elements of several dimensions to a bulk, with the network in it."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..errors import NetworkError, counted
from ..network import geometry
from ..network.bulk import Bulk
from ..network.network import Network
from ..network.selection import FILE_COORDINATES, SIDE_TOLERANCE, SIDES
from ..network.topology import Topology
from .copies import rejoined, warn_of_slits
from .elements import (
    Elements,
    as_network,
    group_masks,
    group_tags,
    inner_elements,
    loose_polygons,
    require_sound,
)
from .planes import describe_axes, plane_axes
from .polygons import Fractures
from .solids import tetrahedra
from .source import Source


def as_fractures(source: Source, elements: Elements) -> Fractures | None:
    """Faces that share no edge and no plane are fractures, whose rock is yet to be meshed."""
    faces = np.flatnonzero((elements.dimensions == 2) & (elements.sizes > 2))
    if not faces.size or (elements.dimensions > 2).any():
        return None
    require_sound(elements)
    points = geometry.in_space(elements.points[np.unique(elements.simplices(faces)[0])])
    return None if _is_flat(points) else loose_polygons(source, elements, faces)


def as_bulk(source: Source, given: Elements) -> Bulk:
    top = int(given.dimensions.max(initial=0))
    if top < 2:
        raise NetworkError("it holds no triangles or tetrahedra. Use read(), and Bulk.around.")
    require_sound(given)
    elements = rejoined(source, given)
    has_copies = elements is not given
    if top == 3:
        elements, cells, parent = tetrahedra(source, elements)
    else:
        cells, parent = elements.simplices(np.flatnonzero(elements.dimensions == 2))
    points, point_data = elements.points, elements.point_data
    data = {name: values[parent] for name, values in elements.cell_data.items()}
    data |= group_masks(source, elements, parent, data.get(elements.domains or ""))
    topology = Topology(cells, len(points))
    warn_of_slits(source, points, topology)
    tags = group_tags(source, elements, topology, top - 1)
    used = np.unique(cells)
    axes = np.eye(3) if top == 3 else _plane(geometry.in_space(points[used]))
    network = _network(source, elements, top)
    if network is None and not elements.groups and (lower := elements.dimensions == top - 1).any():
        kind = counted(lower.sum(), "face" if top == 3 else "line")
        doubt = f"left out {kind} in the boundary; dimension={top - 1} takes them as fractures"
        # Flow123d's output has the copies, and no elements that only bound the rock.
        source.warn(f"{doubt}.") if has_copies else source.note(doubt)
    points = geometry.in_space(points)
    box = np.array([points[used].min(axis=0), points[used].max(axis=0)])
    is_section = top == 2 and axes[2].any()
    if is_section:
        source.note(
            f"a cross-section: {describe_axes(axes)}. Sides keep the names of the file's axes, "
            f"as do the components of its data, and {FILE_COORDINATES!r} holds its points"
        )
        tags = _sides(points, topology, box) | tags
        point_data = point_data | {FILE_COORDINATES: points}
    if network is not None and top == 2:
        own, flat = geometry.in_space(network.points), points[used] @ axes
        network = network.derive(
            own @ axes,
            network.cells,
            np.arange(len(network.cells)),
            box=[flat.min(axis=0), flat.max(axis=0)],
        )
        if is_section:
            network.tags = _sides(own, network.topology, box) | network.tags
            network.point_data[FILE_COORDINATES] = own
    if has_copies:
        points, cells = points[used], np.searchsorted(used, cells)
        point_data = {name: values[used] for name, values in point_data.items()}
        tags = {name: np.searchsorted(used, facets) for name, facets in tags.items()}
    domains = data.get(elements.domains or "")
    return Bulk(points @ axes, cells, domains, data, point_data, tags=tags, network=network)


def _is_flat(points: np.ndarray) -> bool:
    """A tilted plane is only as flat as the file's digits."""
    normal = np.cross(*plane_axes(points).T)
    return bool(np.ptp(points @ normal) <= 1e-5 * np.ptp(points, axis=0).max())


def _plane(points: np.ndarray) -> np.ndarray:
    if not _is_flat(points):
        raise NetworkError(
            "its faces do not lie in one plane, and it has no volume cells. "
            "If they are fractures, use read()."
        )
    return plane_axes(points)


def _sides(points: np.ndarray, topology: Topology, box: np.ndarray) -> dict[Hashable, np.ndarray]:
    """A section's boundary on each side of its box. Along its normal it has no sides."""
    boundary, extent = topology.facets[topology.boundary], box[1] - box[0]
    reach = SIDE_TOLERANCE * geometry.norms(extent)
    is_near = (np.abs(points[boundary][:, :, None] - box) <= reach).all(axis=1) & (extent > reach)
    return {side: boundary[is_near[:, k % 2, k // 2]] for k, side in enumerate(SIDES)}


def _network(source: Source, elements: Elements, top: int) -> Network | None:
    """The fractures if there are any, or else the lines."""
    inside = {
        dimension: inner_elements(source, elements, chosen, top)
        for dimension in range(top - 1, 0, -1)
        if (chosen := np.flatnonzero(elements.dimensions == dimension)).size
    }
    present = [dimension for dimension, chosen in inside.items() if chosen.size]
    if not present and source.group is None and source.dimension is None:
        return None
    if len(present) > 1 and source.group is None and source.dimension is None:
        source.warn(
            f"took the inner faces as the network, and left out {counted(len(inside[1]), 'line')}."
            " dimension=1 takes the lines, and dimension=2 confirms the faces."
        )
    dimension = source.dimension or (present[0] if source.group is None else None)
    network = as_network(
        replace(source, dimension=dimension or (1 if top == 2 else None)), elements
    )
    assert isinstance(network, Network)  # only a file without cells round them has loose polygons
    return network
