"""From raw polygons or traces to a conforming network."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import NetworkError, counted, listing, warn
from .. import geometry, repair
from ..labels import label_array
from ..network import Network
from ..refinement import require_size
from ..selection import SIDES, on_side
from ..topology import FACET_CORNERS, Topology, join
from ..validation import checked_data
from . import shapes
from .occ import mesh_shapes

#: With no h, there are this many cells across the diagonal of the box.
DEFAULT_RESOLUTION = 30


def mesh_fractures(
    given: Sequence[ArrayLike],
    dimension: int,
    h: float | None,
    *,
    h_intersections: float | None = None,
    box: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    tolerance: float = 1e-7,
) -> Network:
    labels = np.arange(len(given)) if names is None else label_array(names)
    if labels.dtype == object:  # of one kind, so that they can be sorted
        labels = label_array([str(label) for label in labels])
    if not len(given) or len(labels) != len(given):
        raise NetworkError(
            f"There are {counted(len(given), 'fracture')} and {counted(len(labels), 'name')}. "
            "Give at least one fracture, and one name for each."
        )
    properties = checked_data(data or {}, len(given), "fracture") | {"fracture": labels}
    corners = [
        shapes.checked(shape, dimension, name) for shape, name in zip(given, labels, strict=True)
    ]
    limits = shapes.checked_box(box, np.concatenate(corners))
    size = float(geometry.norms(limits[1] - limits[0]))
    if not 0 <= tolerance < 1:
        raise NetworkError(f"The tolerance {tolerance:g} must be a small fraction of the box.")
    reach = tolerance * size

    # OpenCASCADE's tolerances are absolute, so it works near the origin, at a size near 1,000.
    centre, unit = limits.mean(axis=0), 2.0 ** np.frexp(size / 1000)[1]
    local_box = limits - centre
    corners = shapes.cleaned([shape - centre for shape in corners], labels, local_box, reach)
    expected = np.array([shapes.clipped_measure(shape, local_box) for shape in corners])
    slack = 1e-6 * expected + 4 * reach * np.array([shapes.rim(shape) for shape in corners])
    outside = (expected <= slack) & [shapes.sticks_out(s, local_box, reach) for s in corners]
    if outside.all():
        raise NetworkError(
            "No fracture lies in the box. Give it as (lowest corner, highest corner)."
        )
    if outside.any():
        count = counted(outside.sum(), "fracture")
        warn(f"Left out {count} outside the box: {listing(labels[outside])}.")
    h = size / DEFAULT_RESOLUTION if h is None else h
    require_size(h, expected.sum(), dimension)
    if h_intersections is not None:
        require_size(h_intersections, expected.sum() / size, 1)

    inside = np.flatnonzero(~outside)
    points, cells, owner = mesh_shapes(
        [corners[index] / unit for index in inside],
        labels[inside],
        local_box / unit,
        h / unit,
        h_intersections and h_intersections / unit,
        reach / unit,
    )
    owner = inside[owner]
    network = Network(
        points[:, : dimension + 1] * unit + centre,
        cells,
        domains=owner,
        cell_data={name: values[owner] for name, values in properties.items()},
        box=limits,
    )
    network = _without_point_contacts(repair.collapsed(network, 0)[0])
    _require_all_meshed(network, labels, np.where(outside, 0, expected), slack)
    network.domain_labels = network.cell_data["fracture"]
    network.tags = _side_tags(network)
    return network


def _require_all_meshed(
    network: Network, labels: np.ndarray, expected: np.ndarray, slack: np.ndarray
) -> None:
    straight = geometry.measures(network.points[network.cells])
    meshed = np.bincount(np.asarray(network.domain_labels), straight, len(labels))
    wrong = np.flatnonzero((np.abs(meshed - expected) > slack) | ((meshed == 0) & (expected > 0)))
    if wrong.size:
        raise NetworkError(
            f"Gmsh did not mesh all of fracture {listing(labels[wrong])}: the first has a size of "
            f"{meshed[wrong[0]]:.8g} in place of {expected[wrong[0]]:.8g}. "
            "Try another tolerance, or move these fractures slightly."
        )


def _without_point_contacts(network: Network) -> Network:
    """Give planes that touch in a single point a node each, as no flow passes through a point."""
    if network.dimension == 1:
        return network
    cells = network.cells
    corner = 3 * np.arange(len(cells))[:, None, None] + FACET_CORNERS[3]
    corner = np.take_along_axis(corner, cells.ravel()[corner].argsort(axis=2), axis=2)
    first = np.empty((len(network.topology.facets), 2), dtype=int)
    first[network.topology.cell_facets] = corner
    fans = join(cells.size, corner.ravel(), first[network.topology.cell_facets].ravel())
    points = np.empty((fans.max() + 1, 3))
    points[fans] = network.points[cells.ravel()]
    return network.derive(
        points, fans.reshape(-1, 3), np.arange(len(cells)), node_labels=None, cell_labels=None
    )


def _side_tags(network: Network) -> dict[Any, np.ndarray]:
    """The boundary on each side of the box, and the intersections that lie in it."""
    topology: Topology = network.topology
    differs = network.domains[topology.facet_cell[topology.cell_facets]] != network.domains[:, None]
    rim = topology.valence != 2
    rim[topology.cell_facets[differs]] = True
    facets = topology.facets[rim]
    tags = {side: facets[on_side(network, side, facets)] for side in SIDES}
    return {side: tagged for side, tagged in tags.items() if tagged.size}
