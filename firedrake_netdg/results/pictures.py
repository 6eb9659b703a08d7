"""Pictures of Functions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.sampling import pieces_of
from ..parallel import shared_errors
from .slices import plot_slice
from .wells import WellResult, draw_wells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_function(
    mesh: BaseMesh,
    function: fd.Function,
    field: str | None = None,
    *,
    wells: Mapping[Hashable, WellResult] | None = None,
    **options: Any,
) -> Axes | None:
    """Draw the Function, unless `field` names one of the mesh's."""
    if field is not None and field != function.name():
        function = mesh.field(field)
        if function.ufl_shape:
            raise NetworkError(f"The field {field!r} is no scalar, so it cannot colour a picture.")
        options = {"label": field} | options
    if isinstance(mesh, BulkMesh):
        return plot_slice((mesh, function), wells=wells, **options)
    from ..network.drawing import cell_radii, draw  # matplotlib is slow to import

    # Pieces have one colour each, so a coarse mesh is cut finer to show its gradients.
    cuts = (5000 / mesh.num_cells) ** (1 / mesh.given.dimension)
    pieces = pieces_of(mesh, function, cuts=int(np.clip(cuts, 1, 16)))
    with shared_errors(mesh.comm):
        if pieces is None:
            return None
        points, cells, parent, data = pieces
        values, radii = data["value"][cells].mean(axis=1), cell_radii(mesh.given, parent)
        options = {
            "label": function.name(),
            "more": partial(draw_wells, wells=wells or {}),
        } | options
        axes = draw(points[cells], values, radii, **options)
    return axes
