"""Fill the space between the box's sides and the fractures with Gmsh's tetrahedra.

The triangles are scaled by a power of two, which changes no digit, and go to Gmsh as discrete
surfaces. The size grows from the places with a size of their own, and from unusually small
triangles. The result must have no flat cell, every triangle as a face, and the box's volume.
"""

import numpy as np

from ..errors import NetworkError, listing, printable
from ..network import geometry
from ..network.topology import Topology
from .child import run_gmsh
from .setting import Failure, Meshed, Setting, out_of_time
from .sizes import FEATURE_GROWTH, GROWTH, Sizes

#: The rock is graded towards triangles below this part of the size that was asked for.
SMALL = 0.35


def fill_with_tetrahedra(
    surfaces: Meshed, is_outer: np.ndarray, sizes: Sizes, setting: Setting
) -> Meshed:
    """The `surfaces` have the owner -1 where they are no fracture."""
    points, cells, owner, _ = surfaces
    used, cells = np.unique(cells, return_inverse=True)
    points, cells = points[used], cells.reshape(-1, 3)
    keys = 2 * owner + is_outer
    order = np.argsort(keys, kind="stable")
    keys, starts = np.unique(keys[order], return_index=True)
    unit, h = 2.0 ** np.frexp(setting.size)[1], min(setting.h, setting.size)
    places = [(where, size, GROWTH) for where, size in sizes.places]
    places += _features(points, cells, sizes)
    job = {
        "points": points / unit,
        "surfaces": np.split(cells[order], starts[1:]),
        "is_outer": keys % 2 == 1,
        "places": [(where / unit, size / unit, growth) for where, size, growth in places],
        "h": h / unit,
    }
    expected = 10 * len(cells) + 5 * (np.ptp(setting.box, axis=0) / h).prod()
    usual = 30 + 1e-3 * expected  # over ten times what Gmsh needs
    try:
        points, parts, rock, error = run_gmsh(job, setting.time_left(usual))
    except TimeoutError:
        late = out_of_time(setting.timeout or usual)
        raise NetworkError(
            f"{late} The thinnest cells are in {_thinnest(surfaces, setting)}."
        ) from None
    if error:
        raise Failure(
            f"Gmsh could not mesh the rock ({printable(error, 200)}). The thinnest cells are in "
            f"{_thinnest(surfaces, setting)}."
        )
    owner = np.repeat(keys // 2, [len(part) for part in parts])
    meshed = Meshed(points * unit, np.concatenate(parts), owner, rock)
    _require_solid(meshed, rock, setting)
    return meshed


def _require_solid(meshed: Meshed, rock: np.ndarray, setting: Setting) -> None:
    points, cells, owner, _ = meshed
    is_bad = np.zeros(len(points), dtype=bool)
    is_bad[rock[geometry.degenerate((points + setting.centre)[rock])]] = True
    is_bad[cells[Topology(rock, len(points)).find(cells) < 0]] = True
    if is_bad.any():
        near = np.unique(owner[is_bad[cells].any(axis=1) & (owner >= 0)])
        raise Failure(
            f"Gmsh left flat cells, or cells that cross a fracture, near "
            f"{geometry.format_point(points[is_bad][0] + setting.centre)}, at "
            f"{f'fracture {listing(setting.names[near])}' if near.size else 'the box or a region'}."
        )
    volume, expected = geometry.measures(points[rock]).sum(), np.ptp(setting.box, axis=0).prod()
    if not abs(volume - expected) <= 1e-6 * expected:
        raise Failure(
            f"Gmsh meshed rock of the volume {volume:.8g} in place of {expected:.8g}. The thinnest "
            f"cells are in {_thinnest(meshed, setting)}."
        )


def _thinnest(surfaces: Meshed, setting: Setting) -> str:
    """Name the fractures with the thinnest triangles, for a message."""
    corners = surfaces.points[surfaces.cells[surfaces.owner >= 0]]
    heights = geometry.measures(corners) / geometry.edge_lengths(corners).max(axis=1)
    owners = surfaces.owner[surfaces.owner >= 0][heights < 3 * heights.min()]
    return f"fracture {listing(setting.names[np.unique(owners)])}"


def _features(
    points: np.ndarray, cells: np.ndarray, sizes: Sizes
) -> list[tuple[np.ndarray, float, float]]:
    """The points whose triangles are much smaller than was asked for, by octave of their size."""
    longest = np.repeat(geometry.edge_lengths(points[cells]).max(axis=1), 3)
    local = np.bincount(cells.ravel(), longest) / np.bincount(cells.ravel())
    small = np.flatnonzero(local < SMALL * sizes(points))
    octaves = np.ceil(np.log2(local[small] / sizes.h))
    return [
        (points[small[octaves == octave]], sizes.h * 2**octave, FEATURE_GROWTH)
        for octave in np.unique(octaves)
    ]
