"""Sizes and shapes of simplices, given their corners as a (C, d + 1, g) array."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: Sizes below this fraction of the coordinates are rounding error.
ROUND_OFF = 16 * np.finfo(float).eps


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def measures(corners: np.ndarray) -> np.ndarray:
    """Volumes, areas or lengths, and 1 for points."""
    if corners.shape[1] == 1:
        return np.ones(len(corners))
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return norms(edges[:, 0])
    edges = in_space(edges) if edges.shape[2] < 3 else edges
    across = np.cross(edges[:, 0], edges[:, 1])
    if corners.shape[1] == 3:
        return norms(across) / 2
    return np.abs(np.einsum("cx,cx->c", across, edges[:, 2])) / 6


def edge_lengths(corners: np.ndarray) -> np.ndarray:
    """The length of the edge opposite each corner of a triangle; a segment's, twice; or all six."""
    count = corners.shape[1]
    if count == 4:
        ends = zip(*np.triu_indices(4, 1), strict=True)
        return np.column_stack([norms(corners[:, i] - corners[:, j]) for i, j in ends])
    return np.column_stack([norms(corners[:, k - 1] - corners[:, k - 2]) for k in range(count)])


def degenerate(corners: np.ndarray) -> np.ndarray:
    """Whether each cell's height vanishes in the rounding of its coordinates."""
    sizes, flat = measures(corners), np.zeros(len(corners), dtype=bool)
    # A bound from the largest coordinate of all rules out nearly every cell at little cost.
    largest = max(corners.max(initial=0), -corners.min(initial=0))
    suspects = np.flatnonzero(
        sizes <= ROUND_OFF * largest * (4 * largest) ** (corners.shape[1] - 2)
    )
    corners = corners[suspects]
    noise = ROUND_OFF * np.abs(corners).max(axis=(1, 2))
    sides = [measures(np.delete(corners, k, axis=1)) for k in range(corners.shape[1])]
    base = np.max(sides, axis=0)
    flat[suspects] = sizes[suspects] <= noise * base
    return flat


def quality(corners: np.ndarray) -> np.ndarray:
    """1 for an equilateral triangle or tetrahedron, falling to 0 for a flat one."""
    squares = (edge_lengths(corners) ** 2).sum(axis=1)
    if corners.shape[1] == 4:
        return 6 * np.sqrt(2) * measures(corners) / (squares / 6) ** 1.5
    return 4 * np.sqrt(3) * measures(corners) / np.where(squares > 0, squares, 1)


def perpendicular(directions: np.ndarray) -> np.ndarray:
    """A unit vector at right angles to each unit vector, in the xy-plane."""
    normal = np.zeros_like(directions)
    normal[:, 0], normal[:, 1] = -directions[:, 1], directions[:, 0]
    normal[norms(normal) < 1e-100, 0] = 1
    return normal / norms(normal)[:, None]


def normals(corners: np.ndarray) -> np.ndarray:
    """A unit normal of each segment in the plane, or of each triangle in space."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return perpendicular(edges[:, 0] / norms(edges))
    across = np.cross(edges[:, 0], edges[:, 1])
    return across / norms(across)[:, None]


def from_axis(points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The distance from the line through two points."""
    along = axes[..., 1, :] - axes[..., 0, :]
    return norms(np.cross(points - axes[..., 0, :], along)) / norms(along)


def nearest_points(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric weights of a close point in each cell, and the distance to it."""
    weights = projected(points, corners).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    spokes = corners - points[:, None]
    return weights, norms(np.einsum("ck,ckx->cx", weights, spokes))


def projected(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The barycentric weights of each point's projection onto its cell's line or plane."""
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    rest = np.einsum("cx,cxk->ck", points - corners[:, 0], inverses)
    return np.column_stack([1 - rest.sum(axis=1), rest])


def in_space(points: np.ndarray, dimension: int = 3) -> np.ndarray:
    """Points padded with zeros to at least `dimension` coordinates."""
    missing = max(dimension - points.shape[-1], 0)
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, missing)])


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.8g}" for x in point) + ")"


def kd_tree(points: np.ndarray) -> "KDTree":
    """SciPy's KDTree, safe to build after a solve.

    A kernel that was loaded before this package makes the process flush subnormal numbers to 0.
    SciPy splits at the number next to a coordinate, and would then recurse for ever at exactly 0.
    """
    from scipy.spatial import KDTree

    return KDTree(points + 1e-200)


def pairs_within(points: np.ndarray, centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The (point, cell) pairs that may be within reach, searched by octave of cell size."""
    tree, octaves = kd_tree(points), np.ceil(np.log2(reach))
    pairs = [np.empty((2, 0), dtype=int)]
    for octave in np.unique(octaves):
        cells = np.flatnonzero(octaves == octave)
        near = tree.sparse_distance_matrix(
            kd_tree(centres[cells]), reach[cells].max(), output_type="ndarray"
        )
        pairs.append(np.array([near["i"], cells[near["j"]]]))
    return np.hstack(pairs)
