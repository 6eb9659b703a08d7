"""Sizes and shapes of segments and triangles, given their corners as a (C, d + 1, g) array."""

from typing import Any

import numpy as np

#: Sizes below this fraction of the coordinates are rounding error.
ROUND_OFF = 16 * np.finfo(float).eps


def norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def measures(corners: np.ndarray) -> np.ndarray:
    """The area of triangles, the length of segments, and 1 for points."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 1:
        return np.ones(len(corners))
    if corners.shape[1] == 2:
        return norms(edges[:, 0])
    return norms(np.cross(edges[:, 0], edges[:, 1])) / 2


def edge_lengths(corners: np.ndarray) -> np.ndarray:
    """The length of the edge opposite each corner of a triangle; a segment's, twice."""
    return norms(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1))


def degenerate(corners: np.ndarray) -> np.ndarray:
    """Whether each cell's height vanishes in the rounding of its coordinates."""
    noise = ROUND_OFF * np.abs(corners).reshape(len(corners), -1).max(axis=1)
    base = edge_lengths(corners).max(axis=1) if corners.shape[1] == 3 else 1
    return measures(corners) <= noise * base


def quality(corners: np.ndarray) -> np.ndarray:
    """1 for an equilateral triangle, falling to 0 for a flat one."""
    squares = (edge_lengths(corners) ** 2).sum(axis=1)
    return 4 * np.sqrt(3) * measures(corners) / np.where(squares > 0, squares, 1)


def perpendicular(directions: np.ndarray) -> np.ndarray:
    """A unit vector at right angles to each unit vector, in the xy-plane."""
    normal = np.zeros_like(directions)
    normal[:, 0], normal[:, 1] = -directions[:, 1], directions[:, 0]
    normal[norms(normal) < 1e-100, 0] = 1
    return normal / norms(normal)[:, None]


def in_space(points: np.ndarray, dimension: int = 3) -> np.ndarray:
    """Points padded with zeros to at least `dimension` coordinates."""
    missing = max(dimension - points.shape[-1], 0)
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, missing)])


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.8g}" for x in point) + ")"


def kd_tree(points: np.ndarray) -> Any:
    """SciPy's KDTree, safe to build after a solve.

    A kernel that was loaded before this package makes the process flush subnormal numbers to 0.
    SciPy splits at the number next to a coordinate, and would then recurse for ever at exactly 0.
    """
    from scipy.spatial import KDTree

    return KDTree(points + 1e-200)
