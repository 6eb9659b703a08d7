"""Triangulate clipped polygons, and fill the rock between them with tetrahedra.

In rock, the faces of the box and of the regions are further polygons. All edges and intersections
form the skeleton, which is cut where it crosses itself and divided to the local size. The sheets
are then triangulated together, and each triangle goes to the fracture that holds its patch.
"""

from itertools import product

import numpy as np

from ..errors import NetworkError, counted, listing
from ..network import geometry
from ..progress import stage
from .atlas import Atlas
from .intersections import Intersections, intersect
from .polygons import Polygons
from .setting import Meshed, Setting
from .sizes import Sizes, divided
from .skeleton import Skeleton, naming_tangles
from .tetrahedra import fill_with_tetrahedra
from .triangles import Triangles, triangulate


def mesh_planes(fractures: Polygons, numbers: np.ndarray, setting: Setting, noise: float) -> Meshed:
    """Mesh polygons, merging points within `noise`. `numbers` indexes the setting's names."""
    polygons, rock, count = fractures, setting.rock, len(fractures)
    if rock:  # first, so that their corners stay where they are
        faces = [face for box in (setting.box, *rock.regions) for face in _faces(box)]
        polygons, numbers = Polygons.of(faces) + fractures, np.r_[[-1] * len(faces), numbers]
    found = intersect(polygons, noise, setting.reach)
    atlas, sizes = Atlas(polygons, found.coplanar), _sizes(found, numbers, setting, noise)
    segments = np.concatenate([polygons.edges, np.repeat(found.ends, 2, axis=0)])
    sources, lengths = np.r_[polygons.owner, found.pairs.ravel()], geometry.measures(segments)
    rim_of = np.r_[polygons.owner, np.full(found.pairs.size, -1)]
    with naming_tangles(numbers[sources], setting.names):
        with stage(f"Cutting the intersections of {counted(count, 'fracture')}"):
            skeleton = Skeleton.of(segments, atlas.sheet[sources]).untangled(atlas, noise)
            skeleton = divided(skeleton, sizes, np.where(lengths > noise, lengths, np.inf))
        with stage(f"Meshing {counted(count, 'fracture')}"):
            triangles = triangulate(skeleton, atlas, sizes, rim_of, setting.time_left)
    points, cells = triangles.points, triangles.cells
    negligible = np.zeros(len(setting.names))
    negligible[numbers[-count:]] = noise * fractures.perimeters
    owner = _owners(triangles, numbers, setting.names, negligible)
    meshed = Meshed(points, cells, owner)
    if rock:
        is_outer = np.isin(triangles.patches, triangles.inside[triangles.inside[:, 1] < 6, 0])
        with stage("Meshing the rock"):
            meshed = fill_with_tetrahedra(meshed, is_outer, sizes, setting)
    return meshed


def _sizes(found: Intersections, numbers: np.ndarray, setting: Setting, noise: float) -> Sizes:
    between_fractures = (numbers[found.pairs] >= 0).all(axis=1) & (found.lengths > noise)
    places = [(found.ends[between_fractures], setting.h_intersections)]
    if rock := setting.rock:
        rims = (_rim(region, setting.box) for region in rock.regions)
        places += zip(rims, rock.rims, strict=True)
    return Sizes(setting.h, places)


def _owners(
    triangles: Triangles, numbers: np.ndarray, names: np.ndarray, negligible: np.ndarray
) -> np.ndarray:
    """The fracture of each cell, or -1. Two may share a patch that is `negligible` for both."""
    patch, fracture = triangles.inside[:, 0], numbers[triangles.inside[:, 1]]
    patch, fracture = patch[fracture >= 0], fracture[fracture >= 0]
    owner = np.full(triangles.patches.max() + 1, len(names))
    np.minimum.at(owner, patch, fracture)
    if (shared := fracture != owner[patch]).any():
        areas = np.bincount(triangles.patches, geometry.measures(triangles.points[triangles.cells]))
        pairs = np.column_stack([owner[patch], fracture])[shared]
        if (pairs := pairs[areas[patch[shared]] > negligible[pairs].min(axis=1)]).size:
            described = (f"{a} and {b}" for a, b in names[np.unique(pairs, axis=0)])
            raise NetworkError(
                f"Fractures {listing(described)} overlap in the same plane, so the overlap has no "
                "single aperture. Merge them, or trim one."
            )
    return np.where(owner < len(names), owner, -1)[triangles.patches]


def _faces(box: np.ndarray) -> list[np.ndarray]:
    """Return the six faces of a box, or the single face of a flat one."""
    faces = []
    for axis, end in product(range(3), range(2)):
        ends = np.roll([(end, 0, 0), (end, 1, 0), (end, 1, 1), (end, 0, 1)], axis, axis=1)
        face = box[ends, range(3)]
        if (np.ptp(face, axis=0) > 0).sum() == 2 and (not end or box[0, axis] < box[1, axis]):
            faces.append(face)
    return faces


def _rim(region: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the edges at which a region's patch of the boundary ends within a side of the box.

    Those along an edge of the box are left out, as the solution is not singular there.
    """
    edges = Polygons.of(_faces(region)).edges
    sides = (edges[:, :, None] == box).all(axis=1).sum(axis=(1, 2))
    return edges[sides == 1]
