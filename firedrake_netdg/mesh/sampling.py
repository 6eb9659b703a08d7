"""Functions as plain arrays: at the network's nodes, and on small straight pieces for drawing."""

from collections.abc import Callable
from functools import cache
from itertools import permutations
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError
from ..network.bulk import Bulk
from ..network.geometry import norms
from ..parallel import total, total_by
from .base import BaseMesh
from .elements import barycentric, lattice, tabulate
from .partition import cell_values


def values_at(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A scalar Function at the same reference points in each cell on this rank."""
    return cell_values(function) @ tabulate(function.ufl_element(), points)


def node_values(mesh: BaseMesh, function: fd.Function) -> np.ndarray:
    owned, count = mesh.partition.owned, len(mesh.given.points)
    values = values_at(function, lattice(mesh.given.dimension, 1))[:owned]
    nodes = mesh.partition.corner_ids[:owned]
    given = (nodes >= 0) & (nodes < count)
    sums = total_by(mesh.comm, nodes[given], values[given], count)
    cells = total_by(mesh.comm, nodes[given], np.ones(given.sum()), count)
    means = sums / np.where(cells > 0, cells, np.nan)
    return means if mesh.fine.stand_in is None else means[mesh.fine.stand_in[:count]]


def node_reader(mesh: BaseMesh, function: fd.Function, node: int) -> Callable[[], float]:
    """A function that gives the present one of `node_values`, without finding the others."""
    node = node if mesh.fine.stand_in is None else mesh.fine.stand_in[node]
    cells, corners = np.nonzero(mesh.partition.corner_ids[: mesh.partition.owned] == node)
    weights = tabulate(function.ufl_element(), lattice(mesh.given.dimension, 1)).T[corners]
    weights /= total(mesh.comm, np.array(len(cells)))
    rows = function.function_space().cell_node_list[cells]
    return lambda: total(mesh.comm, np.sum(function.dat.data_ro_with_halos[rows] * weights)).item()


def values_in_bulk(mesh: BaseMesh, function: fd.Function, points: np.ndarray) -> np.ndarray:
    """On every rank, with NaN outside. On a cut, the value is that of either side."""
    mesh.require_unmoved("the search for points")
    partition, (cells, weights) = mesh.partition, cast(Bulk, mesh.given).finder(points)
    local = np.full(mesh.num_cells + 1, -1)
    local[partition.cell_ids[: partition.owned]] = np.arange(partition.owned)
    ours, values = np.flatnonzero(local[cells] >= 0), np.zeros(len(points))
    nodal = cell_values(function)
    if ours.size:
        own, given = local[cells[ours]], mesh.fine.cells[cells[ours]]
        order = (partition.corner_ids[own, 1:, None] == given[:, None]).argmax(axis=2)
        basis = tabulate(function.ufl_element(), np.take_along_axis(weights[ours], order, axis=1))
        values[ours] = np.einsum("pn,np->p", nodal[own], basis)
    return np.where(cells >= 0, total(mesh.comm, values), np.nan)


def line_values(
    mesh: BaseMesh, function: fd.Function, start: ArrayLike, end: ArrayLike, points: int | ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    ends, dimension = np.array([start, end], dtype=float), mesh.whole.geometric_dimension
    if ends.shape != (2, dimension) or not 0 < (length := norms(ends[1] - ends[0])) < np.inf:
        raise NetworkError(f"A line needs two different points of {dimension} coordinates each.")
    given = np.asarray(points)
    distances = given.astype(float) if given.ndim else np.linspace(0, length, int(given))
    x = ends[0] + np.outer(distances / length, ends[1] - ends[0])
    if isinstance(mesh.given, Bulk):
        return distances, values_in_bulk(mesh, function, x)
    before = mesh.whole.tolerance
    evaluator = fd.PointEvaluator(mesh.whole, x, tolerance=1e-6, missing_points_behaviour="ignore")
    values, mesh.whole.tolerance = evaluator.evaluate(function), before
    return distances, values


@cache
def _pieces(dimension: int, degree: int) -> np.ndarray:
    """The reference cell cut along its lattice, as numbers of lattice points."""
    steps = np.rint(lattice(dimension, degree) * degree).astype(int)
    number = {tuple(step): index for index, step in enumerate(steps.tolist())}
    moves = np.diff(np.eye(dimension, dtype=int), axis=0, prepend=0)  # Freudenthal's subdivision
    shapes = [np.cumsum([0 * moves[0], *order], axis=0) for order in permutations(moves)]
    pieces = [
        [number.get(tuple(step + offset)) for offset in shape] for step in steps for shape in shapes
    ]
    return np.array([piece for piece in pieces if None not in piece])


class Pieces(NamedTuple):
    """Points, cells, each cell's parent in the network, and data at the points."""

    points: np.ndarray
    cells: np.ndarray
    parent: np.ndarray
    data: dict[str, np.ndarray]


def pieces_of(
    mesh: BaseMesh,
    function: fd.Function,
    linear: dict[str, np.ndarray] | None = None,
    cuts: int = 1,
    gather: bool = True,
) -> Pieces | None:
    """Those of all ranks on rank 0 and None elsewhere, or else each rank's own.

    Each cell has its own points, so jumps show, and is cut p or `cuts` times, so curvature does.
    `linear` holds more data, at the corners of each local cell.
    """
    dimension, owned = mesh.given.dimension, mesh.partition.owned
    degree = max(function.ufl_element().degree(), cuts)
    reference = lattice(dimension, degree)
    at_corners = {"points": mesh.partition.corners(), **(linear or {})}
    local = {name: barycentric(reference) @ data[:owned] for name, data in at_corners.items()}
    local["value"] = values_at(function, reference)[:owned]
    own = mesh.partition.cell_ids[:owned], local
    if (parts := mesh.comm.gather(own) if gather else [own]) is None:
        return None
    cell_ids = np.concatenate([ids for ids, _ in parts])
    order = np.argsort(cell_ids, kind="stable")
    data = {
        name: np.concatenate([part[name] for _, part in parts])[order].reshape(-1, *own.shape[2:])
        for name, own in local.items()
    }
    pieces = _pieces(dimension, degree)
    cells = len(reference) * np.arange(len(order))[:, None, None] + pieces
    parent = np.repeat(mesh.fine.parent[cell_ids[order]], len(pieces))
    return Pieces(data.pop("points"), cells.reshape(-1, dimension + 1), parent, data)
