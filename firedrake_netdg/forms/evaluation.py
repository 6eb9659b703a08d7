"""Evaluating a UFL expression point by point with NumPy, which needs no compiled kernel."""

from collections.abc import Callable, Mapping
from functools import cache
from types import EllipsisType

import firedrake as fd
import numpy as np
import ufl.classes as nodes
from firedrake.functionspaceimpl import WithGeometry as Space
from pyadjoint import no_annotations
from scipy.special import erf
from ufl import AbstractFiniteElement as Element
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..mesh.elements import nodes_and_lumped_mass, tabulate
from ..mesh.partition import cell_values
from .literals import without_literals, without_variables

#: So many rows are evaluated at once, which keeps the temporary arrays small.
BATCH = 16_384

_OPERATIONS: dict[type, Callable[..., np.ndarray]] = {
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: np.power,
    nodes.MinValue: np.fmin,
    nodes.MaxValue: np.fmax,
    nodes.Abs: np.abs,
    nodes.Sqrt: np.sqrt,
    nodes.Exp: np.exp,
    nodes.Ln: np.log,
    nodes.Sin: np.sin,
    nodes.Cos: np.cos,
    nodes.Tan: np.tan,
    nodes.Sinh: np.sinh,
    nodes.Cosh: np.cosh,
    nodes.Tanh: np.tanh,
    nodes.Asin: np.arcsin,
    nodes.Acos: np.arccos,
    nodes.Atan: np.arctan,
    nodes.Atan2: np.arctan2,
    nodes.Erf: erf,
    nodes.Conj: np.conj,
    nodes.LT: np.less,
    nodes.LE: np.less_equal,
    nodes.GT: np.greater,
    nodes.GE: np.greater_equal,
    nodes.EQ: np.equal,
    nodes.NE: np.not_equal,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
    nodes.Conditional: np.where,
}
_NUMBERS = nodes.ScalarValue, nodes.Zero
_LEAVES = fd.Function, fd.Constant, nodes.SpatialCoordinate


class Unsupported(Exception):
    """The expression holds something that has no rule here, such as a gradient."""


def is_uniform(leaf: Expr) -> bool:
    """Whether a terminal is a Constant, or a Function with one value for the whole mesh."""
    is_real = isinstance(leaf, fd.Function) and leaf.ufl_element().family() == "Real"
    return is_real or isinstance(leaf, fd.Constant)


def value_of(leaf: fd.Constant | fd.Function) -> float:
    """That of a uniform scalar. UFL's own float() takes a hundred times as long."""
    return float(leaf.dat.data_ro[0])


def scalar_operations(expression: Expr) -> Expr:
    """A scalar expression, rewritten so that only its terminals have indices."""
    if all(
        type(node) in _OPERATIONS or (not node.ufl_operands and not node.ufl_shape)
        for node in unique_pre_traversal(expression)
    ):
        return expression
    if extract_type(expression, (nodes.Derivative, nodes.Restricted, nodes.BaseFormOperator)):
        raise Unsupported
    return expand_indices(apply_algebra_lowering(without_variables(expression)))


def split_index(node: Expr) -> tuple[Expr, tuple[int, ...]]:
    """A terminal of `scalar_operations`, and which of its components is meant."""
    if isinstance(node, nodes.Indexed):
        return node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
    return node, ()


class Evaluator:
    """An expression as a list of NumPy operations. It raises `Unsupported` if that is impossible.

    Attributes
    ----------
    leaves
        The Functions, Constants and coordinates in it.
    """

    def __init__(self, expression: Expr) -> None:
        self._shape = shape = expression.ufl_shape
        self.leaves: dict[Expr, None] = {}
        # Each step is an operation and the steps that give its operands, or else a terminal.
        self._steps: list[tuple[Callable[..., np.ndarray] | Expr, tuple[int, ...]]] = []
        self._positions: dict[Expr, int] = {}
        components = [expression[k] for k in np.ndindex(shape)] if shape else [expression]
        self._results = [self._add(scalar_operations(each)) for each in components]

    def _add(self, node: Expr) -> int:
        if node not in self._positions:
            if operation := _OPERATIONS.get(type(node)):
                step = operation, tuple(map(self._add, node.ufl_operands))
            else:
                step = leaf, _ = split_index(node)
                if isinstance(leaf, _LEAVES):
                    self.leaves[leaf] = None
                elif not isinstance(leaf, _NUMBERS):
                    raise Unsupported
            self._positions[node] = len(self._steps)
            self._steps.append(step)
        return self._positions[node]

    def __call__(self, values: Mapping[Expr, np.ndarray], points: tuple[int, ...]) -> np.ndarray:
        """Evaluate at an array of points of this shape.

        `values` has an array for each leaf: by point, and then by the leaf's own indices. A uniform
        leaf that it lacks has its present value.
        """
        result = np.empty((*points, len(self._results)))
        batches = [slice(k, k + BATCH) for k in range(0, points[0], BATCH)] if points else [...]
        with np.errstate(all="ignore"):
            for rows in batches:
                found = self._run({leaf: own[rows] for leaf, own in values.items()})
                for component, position in enumerate(self._results):
                    result[rows][..., component] = found[position]
        return result.reshape(*points, *self._shape) if points else result.reshape(self._shape)

    def _run(self, values: Mapping[Expr, np.ndarray]) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for source, numbers in self._steps:
            if not isinstance(source, Expr):
                found.append(source(*(found[k] for k in numbers)))
            elif isinstance(source, _NUMBERS):
                found.append(np.array(float(source)))
            elif source in values:
                index: tuple[EllipsisType | int, ...] = (..., *numbers)
                found.append(values[source][index])
            else:
                found.append(source.dat.data_ro.reshape(source.ufl_shape)[numbers])
        return found


@no_annotations
def nodal_values(expression: Expr, space: Space) -> np.ndarray:
    """The interpolant in a discontinuous Lagrange space, by local cell and node."""
    target = _scalar_element(space.ufl_element())
    try:
        evaluator = Evaluator(expression)
        varying = [leaf for leaf in evaluator.leaves if not is_uniform(leaf)]
        values = {leaf: _at_nodes(leaf, space.mesh(), target) for leaf in varying}
    except Unsupported:
        return cell_values(fd.Function(space).interpolate(without_literals(expression)))
    return evaluator(values, space.cell_node_list.shape)


def _scalar_element(element: Element) -> Element:
    return (element.sub_elements or [element])[0]


def _at_nodes(leaf: Expr, mesh: fd.MeshGeometry, target: Element) -> np.ndarray:
    function = mesh.coordinates if isinstance(leaf, nodes.SpatialCoordinate) else leaf
    element = function.ufl_element()
    if element.family() not in ("Lagrange", "Discontinuous Lagrange"):
        raise Unsupported
    own = cell_values(function)
    if own.shape[2:] != leaf.ufl_shape:  # as for a symmetric tensor
        raise Unsupported
    table = _basis_at_nodes(_scalar_element(element), target)
    if len(table) == 1:
        return own * table[0, 0]
    return np.moveaxis(np.tensordot(own, table, (1, 0)), -1, 1)


@cache
def _basis_at_nodes(source: Element, target: Element) -> np.ndarray:
    """Whole numbers are made exact, so that a value at a vertex is the one that was given."""
    table = tabulate(source, nodes_and_lumped_mass(target)[0])
    return np.where(np.abs(table - np.rint(table)) < 1e-13, np.rint(table), table)
