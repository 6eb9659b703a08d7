"""Triangulate a plane of rock so that the triangles follow its traces.

The outline, the regions' boxes and the traces form the skeleton of a single sheet, which is cut,
divided and triangulated as that of polygons is. The skeleton's edges that came from traces become
the network's cells. The rock's area and each trace's length are checked against the input.
"""

import numpy as np
import shapely

from ..errors import listing, warn
from ..network import geometry
from .atlas import Atlas
from .polygons import Polygons
from .setting import Failure, Meshed, Setting
from .sizes import Sizes, divided
from .skeleton import Skeleton, naming_tangles
from .triangles import triangulate

_ROUND_A_BOX = [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]


def mesh_section(
    ends: np.ndarray, owner: np.ndarray, meetings: np.ndarray, setting: Setting, noise: float
) -> Meshed:
    """`ends` are those of the traces' pieces, and `meetings` the points where traces meet."""
    rock = setting.rock
    assert rock
    outline = setting.box[_ROUND_A_BOX] if rock.outline is None else rock.outline
    outline = outline[geometry.norms(outline - np.roll(outline, 1, axis=0)) > noise]
    boxes = [region[_ROUND_A_BOX] for region in rock.regions]
    shapes = Polygons.of([geometry.in_space(shape) for shape in (outline, *boxes)])
    segments = np.concatenate([shapes.edges, geometry.in_space(ends)])
    atlas = Atlas(shapes.take(np.array([0])), np.empty((0, 2), dtype=int))
    spots = [meetings, *(_rim(region, outline, setting.box) for region in rock.regions)]
    spots = [np.repeat(geometry.in_space(points)[:, None], 2, axis=1) for points in spots]
    sizes = Sizes(setting.h, list(zip(spots, [setting.h_intersections, *rock.rims], strict=True)))
    # A trace as a whole is a feature, however finely it was digitised.
    count, edges = len(setting.names), geometry.measures(shapes.edges)
    trace_lengths = np.bincount(owner, geometry.measures(ends), count)
    features = np.r_[np.where(edges > noise, edges, np.inf), trace_lengths[owner]]
    rim_of = np.where(np.arange(len(segments)) < len(outline), 0, -1)
    with naming_tangles(np.r_[[-1] * len(shapes.corners), owner], setting.names):
        skeleton = Skeleton.of(segments, np.zeros(len(segments), int)).untangled(atlas, noise)
        skeleton = divided(skeleton, sizes, features)
        triangles = triangulate(skeleton, atlas, sizes, rim_of, setting.time_left)

    area = geometry.measures(triangles.points[triangles.cells]).sum()
    expected_area = shapes.areas[0]
    if not abs(area - expected_area) <= 1e-6 * expected_area + noise * shapes.perimeters[0]:
        raise Failure(f"The rock came out with the area {area:.8g}, not {expected_area:.8g}.")
    piece = skeleton.sources - len(shapes.corners)
    rows = np.flatnonzero((piece >= 0) & (skeleton.ends[:, 0] != skeleton.ends[:, 1]))
    points, cells, piece = triangles.points[:, :2], skeleton.ends[rows], piece[rows]
    along = np.diff(points[cells], axis=1) * np.diff(ends[piece], axis=1)
    cells = np.where(along.sum(axis=2) < 0, cells[:, ::-1], cells)
    lengths = geometry.measures(points[cells])
    slack = 1e-6 * trace_lengths + 4 * noise * np.bincount(owner, minlength=count)
    setting.require_all_meshed(np.bincount(owner[piece], lengths, count), trace_lengths, slack)
    first = np.sort(np.unique(skeleton.edges()[1][rows], return_index=True)[1])
    twice = np.setdiff1d(np.flatnonzero(lengths > 10 * noise), first)
    if twice.size:
        names = listing(setting.names[np.unique(owner[piece[twice]])])
        warn(
            f"Within the tolerance, fracture {names} runs along another for "
            f"{lengths[twice].sum():.2g} in all. The rock has one cut there, with the other's data."
        )
    return Meshed(points, cells[first], owner[piece[first]], triangles.cells)


def _rim(region: np.ndarray, outline: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the points at which a region's patch of the boundary ends.

    Corners of the box are left out, as the solution is not singular there.
    """
    covered = shapely.envelope(shapely.multipoints(region)) & shapely.LinearRing(outline)
    points = shapely.get_coordinates(shapely.line_merge(covered).boundary or shapely.Point())
    return points[(points[:, None] == box).sum(axis=(1, 2)) < 2]
