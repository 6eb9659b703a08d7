"""Mesh rock that conforms to polygons or traces.

This module checks the box, the outline and the regions, and has `fractures` make the cells. It then
marks each region's cells and boundary facets, and refines towards the fractures on request.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ..errors import NetworkError, listing, printable
from ..network import geometry
from ..network.grading import Draft
from ..network.refinement import require_feasible, require_size
from ..network.selection import SIDES
from ..network.topology import Topology
from .fractures import DEFAULT_RESOLUTION, mesh_fractures
from .setting import Rock
from .shapes import checked, checked_box

if TYPE_CHECKING:
    from ..network.bulk import Bulk
    from ..network.network import Network

#: By default, cells at the rim of a patch are this much smaller than the others.
RIM_GRADING = 8


def mesh_rock(
    make: type[Bulk],
    make_network: type[Network],
    given: Sequence[ArrayLike],
    dimension: int,
    h: float | None,
    *,
    box: ArrayLike | None = None,
    outline: ArrayLike | None = None,
    regions: Mapping[str, ArrayLike] | None = None,
    h_rims: float | Mapping[str, float] | None = None,
    h_fractures: float | None = None,
    **options: Any,
) -> Bulk:
    if outline is not None:
        if box is not None or dimension != 1:
            raise NetworkError("An outline takes the place of the box, for traces in the plane.")
        outline = checked(outline, 1, "'outline'")
        if len(outline) < 3 or not shapely.Polygon(outline).is_valid:
            raise NetworkError("The outline crosses itself. Its corners must go round it in order.")
        box = [outline.min(axis=0), outline.max(axis=0)]
    if not len(given):
        raise NetworkError(
            "There are no fractures. For plain rock, give BulkMesh a Firedrake mesh."
        )
    names = {} if options.get("names") is None else dict(enumerate(options["names"]))
    corners = [
        checked(shape, dimension, names.get(k, k)) for k, shape in enumerate(given) if box is None
    ]
    limits = checked_box(box, np.concatenate(corners or [np.zeros((1, dimension + 1))]))
    extent = limits[1] - limits[0]
    size = float(geometry.norms(extent))
    if extent.min() <= 1e-6 * size:
        raise NetworkError("The fractures lie in one plane, which bounds no rock. Give a box.")
    h = size / DEFAULT_RESOLUTION if h is None else h
    require_size(h, 0, 1)
    require_feasible(5 * (extent / h).prod(), f"h = {h:g}")
    boxes = {name: _clipped(name, region, limits) for name, region in (regions or {}).items()}
    sizes = _rim_sizes(list(boxes), h_rims, h)
    rock = Rock(list(boxes.values()), sizes, outline)
    network, (points, cells) = mesh_fractures(
        make_network, given, dimension, h, box=limits, rock=rock, **options
    )
    assert cells is not None
    topology = Topology(cells, len(points))
    boundary, masks, tags = topology.facets[topology.boundary], {}, {}
    for name, region in boxes.items():
        within = ((points >= region[0] - 1e-7 * size) & (points <= region[1] + 1e-7 * size)).all(1)
        tags[name] = boundary[within[boundary].all(axis=1)]
        if (region[0] < region[1]).all():
            masks[name] = within[cells].all(axis=1)
    bulk = make(points, cells, cell_data=masks, tags=tags, network=network)
    if h_fractures is None:
        return bulk
    require_size(h_fractures, 10 * network.measures.sum(), dimension)
    draft = Draft(bulk, bulk.network)
    draft.grade_to_fractures(h_fractures)
    return cast("Bulk", draft.finished())


def _clipped(name: str, region: ArrayLike, box: np.ndarray) -> np.ndarray:
    """Clip a region to the box. It must keep a volume, or be a flat patch on one side."""
    corners = np.array(region, dtype=float)
    if corners.size == box.size and name not in (*SIDES, "fractures"):
        low, high = corners.reshape(box.shape)
        corners = np.array([np.maximum(low, box[0]), np.minimum(high, box[1])])
        flat = corners[0] == corners[1]
        is_patch = flat.sum() == 1 and (corners[0, flat] == box[:, flat]).any()
        if (corners[0] <= corners[1]).all() and (is_patch or not flat.any()):
            return corners
    raise NetworkError(
        f"The region {printable(name)!r} must be (lowest corner, highest corner) of a box that "
        f"reaches into the rock, or of a flat patch on one of its sides, and have a name of its "
        f"own. The rock spans {' to '.join(map(geometry.format_point, box))}."
    )


def _rim_sizes(
    names: list[str], h_rims: float | Mapping[str, float] | None, h: float
) -> list[float]:
    if not isinstance(h_rims, Mapping):
        h_rims = dict.fromkeys(names, h / RIM_GRADING if h_rims is None else h_rims)
    if unknown := [name for name in h_rims if name not in names]:
        raise NetworkError(f"h_rims names no region in {listing(unknown)}. Use {listing(names)}.")
    for size in h_rims.values():
        require_size(size, 1000 * h, 1)
    return [h_rims.get(name, h) for name in names]
