"""Polynomials on the reference cell."""

from functools import cache
from itertools import product

import numpy as np
from FIAT import create_quadrature, ufc_simplex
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


@cache
def quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Reference points, and the positive fraction of the cell that each stands for."""
    rule = create_quadrature(
        ufc_simplex(dimension), degree, "canonical" if degree > 2 else "default"
    )
    return rule.get_points(), rule.get_weights() / rule.get_weights().sum()


@cache
def mean_values(element: Element) -> np.ndarray:
    points, fractions = quadrature(element.cell.topological_dimension, element.degree())
    return tabulate(element, points) @ fractions


def nodes_and_lumped_mass(element: Element) -> tuple[np.ndarray, float]:
    """A Lagrange element's nodes, and the least diagonal that outweighs its mass on a unit cell."""
    duals = create_element(element).fiat_equivalent.dual_basis()
    points, fractions = quadrature(element.cell.topological_dimension, 2 * element.degree())
    basis = tabulate(element, points)
    nodes = np.array([next(iter(dual.get_point_dict())) for dual in duals])
    return nodes, float(np.linalg.eigvalsh(basis * fractions @ basis.T).max())
