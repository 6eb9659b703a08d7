"""Functions as plain arrays: at the network's nodes, and on small straight pieces for drawing."""

from functools import cache
from typing import Any

import numpy as np

from ..parallel import total_by
from .elements import barycentric, lattice, tabulate
from .network_mesh import NetworkMesh
from .partition import cell_values


def values_at(function: Any, points: np.ndarray) -> np.ndarray:
    """A scalar Function at the same reference points in each cell on this rank."""
    return cell_values(function) @ tabulate(function.ufl_element(), points)


def node_values(mesh: NetworkMesh, function: Any) -> np.ndarray:
    owned, count = mesh.partition.owned, len(mesh.network.points)
    values = values_at(function, lattice(mesh.network.dimension, 1))[:owned]
    nodes = mesh.partition.corner_ids[:owned]
    given = nodes < count
    sums = total_by(mesh.comm, nodes[given], values[given], count)
    cells = total_by(mesh.comm, nodes[given], np.ones(given.sum()), count)
    means = sums / np.where(cells > 0, cells, np.nan)
    return means if mesh.fine.stand_in is None else means[mesh.fine.stand_in[:count]]


@cache
def _pieces(dimension: int, degree: int) -> np.ndarray:
    """The reference cell cut along its lattice, as numbers of lattice points."""
    steps = np.rint(lattice(dimension, degree) * degree).astype(int)
    number = {tuple(step): index for index, step in enumerate(steps.tolist())}
    shapes = {1: [[[0], [1]]], 2: [[[0, 0], [1, 0], [0, 1]], [[1, 0], [1, 1], [0, 1]]]}[dimension]
    pieces = [
        [number.get(tuple(step + offset)) for offset in shape] for step in steps for shape in shapes
    ]
    return np.array([piece for piece in pieces if None not in piece])


def gather_pieces(
    mesh: NetworkMesh, function: Any, linear: dict[str, np.ndarray] | None = None, cuts: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]] | None:
    """On rank 0: points, cells, each cell's parent in the network, and point data.

    Each cell has its own points, so jumps show, and is cut p or `cuts` times, so curvature does.
    `linear` holds more data, at the corners of each local cell.
    """
    dimension, owned = mesh.network.dimension, mesh.partition.owned
    degree = max(function.ufl_element().degree(), cuts)
    reference = lattice(dimension, degree)
    at_corners = {"points": mesh.partition.corners(), **(linear or {})}
    local = {name: barycentric(reference) @ data[:owned] for name, data in at_corners.items()}
    local["value"] = values_at(function, reference)[:owned]
    gathered = mesh.comm.gather((mesh.partition.cell_ids[:owned], local))
    if gathered is None:
        return None
    order = np.argsort(np.concatenate([ids for ids, _ in gathered]))
    data = {
        name: np.concatenate([part[name] for _, part in gathered])[order].reshape(
            -1, *own.shape[2:]
        )
        for name, own in local.items()
    }
    pieces = _pieces(dimension, degree)
    cells = (len(reference) * np.arange(len(order))[:, None, None] + pieces).reshape(
        -1, dimension + 1
    )
    return data.pop("points"), cells, np.repeat(mesh.fine.parent, len(pieces)), data
