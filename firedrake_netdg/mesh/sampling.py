"""Functions as plain arrays: at the network's nodes, and on small straight pieces for drawing."""

from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..parallel import total_by
from .elements import barycentric, lattice, tabulate
from .network_mesh import NetworkMesh
from .partition import cell_values


def values_at(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A scalar Function at the same reference points in each cell on this rank."""
    return cell_values(function) @ tabulate(function.ufl_element(), points)


def node_values(mesh: NetworkMesh, function: fd.Function) -> np.ndarray:
    owned, count = mesh.partition.owned, len(mesh.network.points)
    values = values_at(function, lattice(mesh.network.dimension, 1))[:owned]
    nodes = mesh.partition.corner_ids[:owned]
    given = (nodes >= 0) & (nodes < count)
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


class Pieces(NamedTuple):
    """Points, cells, each cell's parent in the network, and data at the points."""

    points: np.ndarray
    cells: np.ndarray
    parent: np.ndarray
    data: dict[str, np.ndarray]


def pieces_of(
    mesh: NetworkMesh,
    function: fd.Function,
    linear: dict[str, np.ndarray] | None = None,
    cuts: int = 1,
    gather: bool = True,
) -> Pieces | None:
    """Those of all ranks on rank 0 and None elsewhere, or else each rank's own.

    Each cell has its own points, so jumps show, and is cut p or `cuts` times, so curvature does.
    `linear` holds more data, at the corners of each local cell.
    """
    dimension, owned = mesh.network.dimension, mesh.partition.owned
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
