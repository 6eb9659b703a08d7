"""Hexahedra, wedges and pyramids as tetrahedra that conform.

Every quadrilateral is cut along the diagonal from its lowest-numbered node, so neighbours agree.
A cell is then the cone from its own lowest node over its triangles.
"""

from dataclasses import replace

import numpy as np

from ..errors import NetworkError, counted, listing
from ..network.cutting import with_means
from .elements import Elements
from .source import Source

#: By the number of nodes, the faces in one orientation. A triangle repeats its last node.
_FACES = {
    5: [[0, 3, 2, 1], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]],
    6: [[0, 2, 1, 1], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def tetrahedra(source: Source, elements: Elements) -> tuple[Elements, np.ndarray, np.ndarray]:
    """The elements with faces to match and any added points, the tetrahedra, and their elements."""
    is_solid, sizes = elements.dimensions == 3, elements.sizes
    is_other = is_solid & ~np.isin(sizes, [4, *_FACES])
    if elements.is_polyhedron is not None:
        is_other |= elements.is_polyhedron & (sizes != 4)
    if is_other.any():
        raise NetworkError(
            f"it holds {counted(is_other.sum(), 'volume cell')} other than tetrahedra, hexahedra, "
            f"wedges and pyramids: {listing(np.flatnonzero(is_other))}. Tetrahedralize the mesh."
        )
    simple = np.flatnonzero(is_solid & (sizes == 4))
    parts = [(elements.nodes[_places(elements, simple, 4)], simple)]
    for size in _FACES:
        if (chosen := np.flatnonzero(is_solid & (sizes == size))).size:
            elements, *part = _split(elements, chosen, size)
            parts.append((part[0], part[1]))
    cells, parent = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if len(parts) > 1:
        source.note(f"{counted(is_solid.sum() - len(simple), 'volume cell')} cut into tetrahedra")
        places = _places(elements, np.flatnonzero((elements.dimensions == 2) & (sizes == 4)), 4)
        nodes = elements.nodes.copy()
        nodes[places] = _from_lowest(nodes[places])
        elements = replace(elements, nodes=nodes)
    order = np.argsort(parent, kind="stable")
    return elements, cells[order], parent[order]


def _places(elements: Elements, chosen: np.ndarray, size: int) -> np.ndarray:
    return elements.starts[chosen, None] + np.arange(size)


def _from_lowest(quads: np.ndarray) -> np.ndarray:
    turn = quads.argmin(axis=-1)[..., None] + np.arange(4)
    return np.take_along_axis(quads, turn % 4, axis=-1)


def _split(
    elements: Elements, chosen: np.ndarray, size: int
) -> tuple[Elements, np.ndarray, np.ndarray]:
    corners = elements.nodes[_places(elements, chosen, size)]
    faces = _from_lowest(corners[:, _FACES[size]])
    triangles = faces[:, :, [[0, 1, 2], [0, 2, 3]]].reshape(len(chosen), -1, 3)
    apex = corners.min(axis=1)
    cones, is_real, folds = _cones(elements.points, triangles, apex)
    if folds.any():  # a warped cell may still be seen whole from its centre
        apex[folds] = len(elements.points) + np.arange(folds.sum())
        elements = replace(
            elements,
            points=with_means(elements.points, corners[folds]),
            point_data={n: with_means(v, corners[folds]) for n, v in elements.point_data.items()},
        )
        cones, is_real, folds = _cones(elements.points, triangles, apex)
    if folds.any():
        raise NetworkError(
            f"{counted(folds.sum(), 'volume cell')} cannot be cut into tetrahedra, being flat, "
            f"tangled or too warped: {listing(chosen[folds])}. Mesh it again."
        )
    return elements, cones[is_real], np.repeat(chosen, is_real.sum(axis=1))


def _cones(
    points: np.ndarray, triangles: np.ndarray, apex: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's cones, those of four different nodes, and whether any is flat or inside out."""
    cones = np.insert(triangles, 0, apex[:, None], axis=2)
    is_real = np.diff(np.sort(cones, axis=2), axis=2).min(axis=2) > 0
    volumes = np.linalg.det(points[triangles] - points[apex, None, None]) * is_real
    whole = volumes.sum(axis=1, keepdims=True)
    return cones, is_real, (is_real & (volumes * whole <= 1e-6 * whole**2)).any(axis=1)
