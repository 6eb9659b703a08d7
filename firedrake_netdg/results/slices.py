"""Pictures of a bulk: a plane through it, with its network."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from ..aliases import FilePath
from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..mesh.sampling import Pieces, pieces_of, values_in_bulk
from ..network import geometry
from ..network.topology import FACET_CORNERS
from ..parallel import shared_errors
from .wells import WellResult, draw_wells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

PIXELS = 400


def plot_slice(
    bulk: tuple[BaseMesh, fd.Function],
    network: tuple[BaseMesh, fd.Function] | None = None,
    *,
    label: str | None = None,
    ax: Any = None,
    save: FilePath | None = None,
    wells: Mapping[Hashable, WellResult] | None = None,
    **style: Any,
) -> Axes | None:
    """x=, y= or z= places the plane, and the rest of `style` goes to the image."""
    if "field" in style:
        raise NetworkError(
            "A picture of both parts shows their solution. For a field, draw the part that has "
            "it: .network.plot(field=) or .bulk.plot(field=)."
        )
    mesh, function = bulk
    normal, level = _plane(mesh, {name: style.pop(name) for name in "xyz" if name in style})
    box, axes = geometry.in_space(mesh.given.box), np.delete(range(3), normal)
    steps = (np.arange(PIXELS) + 0.5) / PIXELS
    points = np.full((PIXELS**2, 3), level)
    grid = np.meshgrid(*(box[0, axis] + steps * (box[1, axis] - box[0, axis]) for axis in axes))
    points[:, axes] = np.reshape(grid, (2, -1)).T
    values = values_in_bulk(mesh, function, points[:, : mesh.given.dimension])
    pieces = network and pieces_of(*network)
    with shared_errors(mesh.comm):
        if mesh.comm.rank:
            return None
        import matplotlib.pyplot as plt

        from ..network.drawing import save_figure

        ax = ax or plt.figure(figsize=(7, 5.5), layout="constrained").add_subplot()
        if pieces and "norm" not in style:
            both = np.concatenate([values, pieces.data["value"]])
            style = {"vmin": np.nanmin(both), "vmax": np.nanmax(both)} | style
        extent = box[:, axes].T.ravel()
        image = ax.imshow(values.reshape(PIXELS, -1), origin="lower", extent=extent, **style)
        if network and pieces:
            _draw_network(image, network[0], pieces, normal, level)
        ax.set(xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])
        draw_wells(ax, wells or {})
        if mesh.given.dimension == 3:
            ax.set_title(f"{'xyz'[normal]} = {level:.4g}")
        bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, pad=0.03)
        bar.set_label(label or function.name(), parse_math=False)
        if save is not None:
            save_figure(ax, save)
    return ax


def _plane(mesh: BaseMesh, given: dict[str, float]) -> tuple[int, float]:
    box = geometry.in_space(mesh.given.box)
    name, level = next(iter(given.items()), ("z", box[:, 2].mean()))
    normal = "xyz".index(name)
    if len(given) > mesh.given.dimension - 2 or not box[0, normal] <= level <= box[1, normal]:
        raise NetworkError(
            "A slice through tetrahedra is one of x=, y= and z=, and triangles take none. The "
            f"bulk spans {' to '.join(map(geometry.format_point, mesh.given.box))}."
        )
    return normal, float(level)


def _draw_network(
    image: AxesImage, mesh: BaseMesh, pieces: Pieces, normal: int, level: float
) -> None:
    """Fractures where they meet the plane, and all vessels, seen along its normal."""
    from matplotlib.collections import LineCollection

    from ..network.drawing import cell_radii

    nodes = np.column_stack([geometry.in_space(pieces.points), pieces.data["value"]])[pieces.cells]
    widths: Any = 1.5
    if mesh.given.dimension == 2:
        edges = nodes[:, FACET_CORNERS[3]]
        heights = edges[..., normal] - level
        crosses = (heights[..., 0] > 0) != (heights[..., 1] > 0)
        (start, end), (low, high) = edges[crosses].swapaxes(0, 1), heights[crosses].T
        nodes = (start + (low / (low - high))[:, None] * (end - start)).reshape(-1, 2, 4)
    elif (radii := cell_radii(mesh.given, pieces.parent)) is not None:
        widths = np.fmax(5 * radii / np.nanmax(radii), 0.6)
    lines, ax = np.delete(nodes[..., :3], normal, axis=2), image.axes
    outlines = LineCollection(list(lines), colors="white", linewidths=widths + 1, capstyle="round")
    colours = image.to_rgba(nodes[..., 3].mean(axis=1))
    inner = LineCollection(list(lines), colors=colours, linewidths=widths, capstyle="round")
    for collection in (outlines, inner):
        ax.add_collection(collection, autolim=False)
