"""Pictures of networks and of values on cells, with matplotlib."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..atomic import replacing
from ..errors import NetworkError, listing
from . import geometry
from .core import NetworkCore
from .refinement import refine
from .simplices import Simplices

_LIGHT = np.array([2, -6, 3]) / 7


def plot_network(network: NetworkCore, field: str | None, **options: Any) -> Axes:
    fine = refine(network)  # so that loops show
    data = {"domain": network.domains} | network.point_data | network.cell_data
    field = field or ("radius" if "radius" in data else "domain")
    if (
        field not in data
        or np.ndim(data[field]) != 1
        or np.asarray(data[field]).dtype.kind not in "fiub"
    ):
        raise NetworkError(
            f"There is no field {field!r} of numbers. There are: {listing(data, most=30)}."
        )
    values = np.asarray(data[field], dtype=float)
    if field in network.point_data and field not in network.cell_data:
        values = fine.interpolate(values)[fine.cells].mean(axis=1)
    else:
        values = values[fine.parent]
    corners = fine.points[fine.cells]
    return draw(corners, values, cell_radii(network, fine.parent), **{"label": field} | options)


def cell_radii(network: Simplices, cells: np.ndarray) -> np.ndarray | None:
    if "radius" in network.cell_data:
        return np.asarray(network.cell_data["radius"])[cells]
    if "radius" in network.point_data:
        return np.asarray(network.point_data["radius"])[network.cells[cells]].mean(axis=1)
    return None


def draw(
    corners: np.ndarray,
    values: np.ndarray,
    radii: np.ndarray | None,
    *,
    label: str,
    ax: Any = None,
    save: str | PathLike[str] | None = None,
    more: Callable[[Axes], None] = lambda ax: None,
    **style: Any,
) -> Axes:
    """Draw cells in 2D if they share one z, and otherwise in 3D. `style` goes to the collection."""
    corners = geometry.in_space(corners)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    if ax is None:
        figure = plt.figure(figsize=(7, 5.5), layout="constrained")
        ax = figure.add_subplot(projection=None if low[2] == high[2] else "3d")
    spatial = ax.name == "3d"
    if corners.shape[1] == 2:
        usable = radii is not None and radii.dtype.kind in "fiu" and np.nanmax(radii) > 0
        widths = np.fmax(7 * radii / np.nanmax(radii), 0.4) if radii is not None and usable else 1.5
        kind: Any = Line3DCollection if spatial else LineCollection
        defaults = {"linewidths": widths, "capstyle": "round"}
    else:
        kind = Poly3DCollection if spatial else PolyCollection
        defaults = {"linewidths": 0, "antialiaseds": False}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    collection = kind(corners if spatial else corners[..., :2], array=values, **defaults | style)
    collection.set_clim(*limits)
    ax.add_collection(collection, autolim=False)
    margin = 0.04 * np.maximum(high - low, 0.1 * (high - low).max())
    for axis, start, end in zip("xyz"[: 2 + spatial], low - margin, high + margin, strict=False):
        ax.set(**{f"{axis}lim": (start, end), f"{axis}label": axis})
    if spatial:
        ax.set_box_aspect(high - low + 2 * margin, zoom=0.95)
        ax.locator_params(nbins=5)
    else:
        ax.set_aspect("equal")
    bar = ax.figure.colorbar(collection, ax=ax, shrink=0.7, pad=0.08 if spatial else 0.03)
    bar.set_label(label, parse_math=False)
    if spatial and corners.shape[1] == 3:
        _shade(collection, corners, values)
    more(ax)
    if save is not None:
        save_figure(ax, save)
    return ax


def save_figure(ax: Axes, path: str | PathLike[str]) -> None:
    """Write the figure that holds `ax`. If that fails, an older file stays whole."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    with replacing(Path(path)) as (draft,):
        figure.savefig(draft, dpi=120, format=draft.suffix[1:] or "png")


def _shade(collection: Any, corners: np.ndarray, values: np.ndarray) -> None:
    """Darken triangles that face away from the light, or planes of one colour would merge."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ _LIGHT) / np.fmax(geometry.norms(normals), 1e-300)
    colours = collection.to_rgba(values)
    colours[:, :3] *= 0.6 + 0.4 * facing[:, None]
    collection.set_array(None)
    collection.set_facecolor(colours)
