"""Ready-made networks: the paper's geometries and a vessel tree."""

from collections.abc import Sequence

import numpy as np

from ..errors import NetworkError
from . import geometry
from .network import Network
from .refinement import Refinement, require_feasible


def edge_network(cells_per_edge: int = 1) -> Network:
    """The paper's ten edges in the plane. Domain i is its Ω(i+1)."""
    junctions = [(0, 1), (-1, 2), (1, 2)]
    tips = [(-1.5, 3), (-0.5, 3), (0.5, 3), (1.5, 3), (-1, 3), (0.5, 2), (1.5, 2)]
    starts = [0, 1, 1, 2, 2, 3, 3, 2, 3, 3]
    coarse = Network([(0, 0), *junctions, *tips], np.column_stack([starts, np.arange(1, 11)]))
    _require_count(cells_per_edge, "cells_per_edge", 10 * cells_per_edge)
    fine = Refinement.identity(coarse).split_segments(np.full(10, cells_per_edge))
    return Network(fine.points, fine.cells)


def plane_network(cells_per_side: int = 1) -> Network:
    """The paper's ten planes: `edge_network`, extruded to a height of 1."""
    return edge_network(cells_per_side).extrude(1.0, cells_per_side)


def l_shaped_network(cells_per_side: int = 1) -> Network:
    """The paper's low-regularity geometry.

    Domain 0 is the L in z = 0. Domains 1 and 2 are the halves of the plane x = -1 below
    and above it, and 3 and 4 those of y = -1.
    """
    squares = [((0, 0, 0), 2), ((-1, 0, 0), 2), ((0, -1, 0), 2)]
    squares += [((-1, 0, -1), 0), ((-1, 0, 0), 0), ((0, -1, -1), 1), ((0, -1, 0), 1)]
    return _unit_squares(squares, cells_per_side, scale=1)


def cube_network(cells_per_side: int = 2) -> Network:
    """The 54 inner faces of a unit cube that is cut into 27."""
    squares = [
        (tuple(np.roll((level, a, b), normal)), normal)
        for normal in range(3)
        for level in (1, 2)
        for a, b in np.ndindex(3, 3)
    ]
    return _unit_squares(squares, cells_per_side, scale=3)


def _unit_squares(squares: Sequence[tuple[tuple[int, ...], int]], n: int, scale: int) -> Network:
    """Mesh squares given as (lowest corner, normal axis), and divide all sizes by `scale`."""
    _require_count(n, "cells_per_side", 2 * len(squares) * n**2)
    grid = np.column_stack(
        [np.zeros((n + 1) ** 2, int), *np.divmod(np.arange((n + 1) ** 2), n + 1)]
    )
    corner = np.flatnonzero((grid < n).all(axis=1))
    triangles = (corner[:, None, None] + [[0, n + 1, n + 2], [0, n + 2, 1]]).reshape(-1, 3)
    lattice = np.concatenate(
        [n * np.array(origin) + np.roll(grid, normal, axis=1) for origin, normal in squares]
    )
    keys = np.ravel_multi_index((lattice + n).T, (4 * n + 1,) * 3)
    _, first, point = np.unique(keys, return_index=True, return_inverse=True)
    cells = point.reshape(len(squares), -1)[:, triangles].reshape(-1, 3)
    return Network(lattice[first] / (n * scale), cells)


def vessel_tree(
    generations: int = 7, radius: float = 1.0, dimension: int = 3, seed: int = 0
) -> Network:
    """A random binary tree of 2**generations - 1 vessels that obeys Murray's law.

    At each fork r³ = r₁³ + r₂³, and the angles are those of least work. The root has the
    given `radius`. The network has the cell data "radius" and "generation", and the tags
    "inlet" and "outlets".
    """
    _require_count(generations, "generations", 2.0 ** min(generations, 99))
    if dimension not in (2, 3) or not radius > 0:
        raise NetworkError("A vessel tree needs a dimension of 2 or 3, and a positive radius.")
    random = np.random.default_rng(seed)
    up = np.eye(3)[dimension - 1]
    points, radii = [np.zeros((1, 3))], []
    start, heading, r = points[0], up[None], np.array([float(radius)])
    across = np.array([[1.0, 0, 0]])
    for _ in range(generations):
        end = start + heading * (r * random.uniform(14, 20, len(r)))[:, None]
        points.append(end)
        radii.append(r)
        share = random.uniform(0.3, 0.7, len(r))
        ratio = np.cbrt(np.column_stack([share, 1 - share]))
        angle = np.arccos((1 + ratio**4 - ratio[:, ::-1] ** 4) / (2 * ratio**2)) * [1, -1]
        cos, sin = np.cos(angle).reshape(-1, 1), np.sin(angle).reshape(-1, 1)
        start, ahead, across = (np.repeat(a, 2, axis=0) for a in (end, heading, across))
        heading, across = cos * ahead + sin * across, cos * across - sin * ahead
        if dimension == 3:  # each fork lies across the one before
            across = np.cross(heading, across) + random.uniform(-0.5, 0.5, cos.shape) * across
            across /= geometry.norms(across)[:, None]
        r = (r[:, None] * ratio).ravel()
    ends = np.arange(1, 2**generations)
    return Network(
        np.concatenate(points)[:, :dimension],
        np.column_stack([ends // 2, ends]),
        cell_data={"radius": np.concatenate(radii), "generation": np.log2(ends).astype(int)},
        tags={"inlet": [0], "outlets": ends[2 ** (generations - 1) - 1 :]},
    )


def _require_count(count: int, name: str, cells: float) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise NetworkError(f"{name} is {count!r}, but must be a whole number, at least 1.")
    require_feasible(cells, f"{name} = {count}")
