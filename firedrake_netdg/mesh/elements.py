"""Polynomials on the reference cell."""

from functools import cache
from itertools import product

import numpy as np
from finat.element_factory import create_element
from ufl import AbstractFiniteElement as Element


@cache
def lattice(dimension: int, degree: int) -> np.ndarray:
    """Equally spaced reference points, which determine a polynomial of this degree."""
    steps = [p[::-1] for p in product(range(degree + 1), repeat=dimension) if sum(p) <= degree]
    return np.array(steps) / max(degree, 1)


def barycentric(points: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - points.sum(axis=1), points])


def tabulate(element: Element, points: np.ndarray) -> np.ndarray:
    """The value of each basis function (rows) at each reference point (columns)."""
    return create_element(element).fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]


@cache
def change_of_basis(source: Element, target: Element) -> np.ndarray:
    """The matrix E for which ``coefficients @ E`` is the same polynomial in a richer basis."""
    points = lattice(target.cell.topological_dimension, target.degree())
    matrix = np.linalg.solve(tabulate(target, points).T, tabulate(source, points).T).T
    return np.where(np.abs(matrix) < 1e-13, 0, matrix)
