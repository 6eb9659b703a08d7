"""Lagrange and Raviart-Thomas bases on the reference simplex, of any dimension from 0."""

from functools import cache

import numpy as np
from FIAT import create_quadrature, ufc_simplex

from ..mesh.elements import barycentric, lattice, quadrature
from .problem import DATA_DEGREE, Data


@cache
def rule(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Few points, and the positive fraction of the simplex that each stands for."""
    if not dimension:
        return np.zeros((1, 0)), np.ones(1)
    fewest = create_quadrature(ufc_simplex(dimension), degree)
    if (weights := fewest.get_weights()).min() <= 0:
        return quadrature(dimension, degree)
    return fewest.get_points(), weights / weights.sum()


def _powers(dimension: int, degree: int) -> np.ndarray:
    return np.rint(lattice(dimension, degree) * degree).astype(int)


def _monomials(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.prod(points[:, None] ** powers.clip(min=0), axis=2)


def _slopes(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    steps = np.eye(points.shape[1], dtype=int)
    return np.stack([powers @ step * _monomials(points, powers - step) for step in steps], axis=1)


@cache
def _to_nodal(dimension: int, degree: int) -> np.ndarray:
    return np.linalg.inv(_monomials(lattice(dimension, degree), _powers(dimension, degree)))


def lagrange(degree: int, points: np.ndarray) -> np.ndarray:
    """The basis of the lattice's nodes (columns) at some points (rows)."""
    dimension = points.shape[1]
    return _monomials(points, _powers(dimension, degree)) @ _to_nodal(dimension, degree)


def gradients(degree: int, points: np.ndarray) -> np.ndarray:
    """By point, direction and node."""
    dimension = points.shape[1]
    return _slopes(points, _powers(dimension, degree)) @ _to_nodal(dimension, degree)


def projection(degree: int, points: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """From values at a rule's points (columns) to the nodes of the nearest polynomial (rows)."""
    weighted = lagrange(degree, points).T * fractions
    return np.linalg.solve(weighted @ lagrange(degree, points), weighted)


def at_points(data: Data, points: np.ndarray) -> np.ndarray:
    """By simplex and point, of which there is one if the data are constant."""
    if not data.varies:
        return data.values
    first = data.values[:, :1]  # an offset must cost no digits
    return first + np.einsum("qn,cn...->cq...", lagrange(DATA_DEGREE, points), data.values - first)


def on_side(points: np.ndarray, side: int) -> np.ndarray:
    """Points of a facet, in the cell that has it as this side."""
    return np.insert(barycentric(points), side, 0, axis=1)[:, 1:]


@cache
def side_nodes(dimension: int, degree: int) -> np.ndarray:
    """For each side, the cell's nodes on it, in the order of the facet's own lattice."""
    own = lattice(dimension - 1, degree)
    return np.array([lagrange(degree, on_side(own, k)).argmax(1) for k in range(dimension + 1)])


def raviart_thomas(degree: int, points: np.ndarray) -> np.ndarray:
    """A basis whose divergence has this degree, by function, point and direction."""
    dimension = points.shape[1]
    powers = _powers(dimension, degree)
    scalars = _monomials(points, powers).T[:, :, None]
    radial = scalars[powers.sum(axis=1) == degree] * (points - 1 / (dimension + 1))
    return np.concatenate([*(scalars * axis for axis in np.eye(dimension)), radial])


@cache
def weak_gradient(dimension: int, degree: int) -> np.ndarray:
    """The mean of -u div τ + λ τ·n, by τ and by the nodes of the cell and then of each side."""
    points, fractions = rule(dimension, 2 * degree + 1)
    inner = np.einsum(
        "tqx,q,qxn->tn", raviart_thomas(degree, points), fractions, gradients(degree, points)
    )
    normals = -dimension * np.vstack([-np.ones(dimension), np.eye(dimension)])
    points, fractions = rule(dimension - 1, 2 * degree + 1)
    outer = []
    for side, normal in enumerate(normals):
        leaving = raviart_thomas(degree, on_side(points, side)) @ normal * fractions
        outer.append(leaving @ lagrange(degree, points))
        inner -= leaving @ lagrange(degree, on_side(points, side))
    return np.hstack([inner, *outer])
