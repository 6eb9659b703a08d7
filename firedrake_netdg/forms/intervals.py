"""Interval arithmetic on a UFL formula: bounds on its values within boxes of coordinates.

Each operation maps bounds on its operands to bounds on its result. So the bounds hold at every
point of a box, however narrow a feature is. They close in on the true range as the box shrinks.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl.classes as nodes
from scipy.special import erf
from ufl.core.expr import Expr

from ..mesh.partition import cell_values
from .evaluation import Unsupported, is_uniform, scalar_operations, split_index

#: The lowest and the highest value. For a condition: whether it surely holds, and whether it may.
Interval: TypeAlias = tuple[np.ndarray, np.ndarray]


def _hull(values: Iterable[np.ndarray]) -> Interval:
    candidates = list(values)
    return reduce(np.fmin, candidates), reduce(np.fmax, candidates)


def _with_zero(a: Interval) -> list[np.ndarray]:
    """Where a function that is monotonic on either side of 0 can have its extremes."""
    return [*a, np.clip(0.0, *a)]


def _product(a: Interval, b: Interval) -> Interval:
    if a is b:
        return _hull(x * x for x in _with_zero(a))
    return _hull(x * y for x in a for y in b)


def _reciprocal(a: Interval) -> Interval:
    has_pole = (a[0] < 0) & (a[1] >= 0)
    return np.where(has_pole, -np.inf, 1 / a[1]), np.where(has_pole, np.inf, 1 / a[0])


def _sine(a: Interval) -> Interval:
    peak = np.pi * (np.ceil(a[0] / np.pi - 0.5) + 0.5)
    return _hull(np.sin(np.minimum(x, a[1])) for x in (a[0], peak, peak + np.pi))


def _of(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Interval], Interval]:
    return lambda a: _hull(map(function, _with_zero(a)))


_RULES: dict[type, Callable[..., Interval]] = {
    nodes.Sum: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    nodes.Product: _product,
    nodes.Division: lambda a, b: _product(a, _reciprocal(b)),
    nodes.Power: lambda a, b: _hull(x**y for x in _with_zero(a) for y in b),
    nodes.MinValue: lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    nodes.MaxValue: lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    nodes.Sin: _sine,
    nodes.Cos: lambda a: _sine((a[0] + np.pi / 2, a[1] + np.pi / 2)),
    nodes.Abs: _of(np.abs),
    nodes.Sqrt: _of(np.sqrt),
    nodes.Exp: _of(np.exp),
    nodes.Ln: _of(np.log),
    nodes.Sinh: _of(np.sinh),
    nodes.Cosh: _of(np.cosh),
    nodes.Tanh: _of(np.tanh),
    nodes.Atan: _of(np.arctan),
    nodes.Erf: _of(erf),
    nodes.LT: lambda a, b: (a[1] < b[0], a[0] < b[1]),
    nodes.LE: lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
    nodes.GT: lambda a, b: (a[0] > b[1], a[1] > b[0]),
    nodes.GE: lambda a, b: (a[0] >= b[1], a[1] >= b[0]),
    nodes.EQ: lambda a, b: ((a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])),
    nodes.AndCondition: lambda a, b: (a[0] & b[0], a[1] & b[1]),
    nodes.OrCondition: lambda a, b: (a[0] | b[0], a[1] | b[1]),
    nodes.NotCondition: lambda a: (~a[1], ~a[0]),
    nodes.Conditional: lambda c, a, b: (
        np.fmin(np.where(c[1], a[0], np.inf), np.where(c[0], np.inf, b[0])),
        np.fmax(np.where(c[1], a[1], -np.inf), np.where(c[0], -np.inf, b[1])),
    ),
}


class Enclosure:
    """Bounds a scalar formula. A Function in it counts with its mean over the cell's nodes."""

    def __init__(self, formula: Expr) -> None:
        self._given = formula

    @cached_property
    def _formula(self) -> Expr:
        return scalar_operations(self._given)

    def __call__(self, cells: np.ndarray, low: np.ndarray, high: np.ndarray) -> Interval:
        """For boxes with these lowest and highest corners, each in one of the local `cells`."""

        def leaf(node: Expr, index: tuple[int, ...]) -> Interval:
            if isinstance(node, nodes.SpatialCoordinate):
                return low[:, index[0]], high[:, index[0]]
            if is_uniform(node):
                value = node.dat.data_ro.reshape(node.ufl_shape)[index]
            else:
                value = cell_values(node)[cells].mean(axis=1)[(..., *index)]
            return value, value

        return enclose(self._formula, leaf, cells.shape)


def enclose(
    formula: Expr, leaf: Callable[[Expr, tuple[int, ...]], Interval], shape: tuple[int, ...]
) -> Interval:
    """Bounds on a formula of `scalar_operations`, as two arrays of this shape.

    `leaf` gives those on one component of a Function, of a Constant or of the coordinates.
    """
    found: dict[Expr, Interval] = {}

    def bounds(node: Expr) -> Interval:
        if node not in found:
            rule = _RULES.get(type(node))
            found[node] = rule(*map(bounds, node.ufl_operands)) if rule else terminal(node)
        return found[node]

    def terminal(node: Expr) -> Interval:
        node, index = split_index(node)
        if isinstance(node, nodes.ScalarValue | nodes.Zero):
            return (value := np.array(float(node))), value
        if not isinstance(node, fd.Function | fd.Constant | nodes.SpatialCoordinate):
            raise Unsupported
        return leaf(node, index)

    with np.errstate(all="ignore"):
        lowest, highest = (np.broadcast_to(own, shape) for own in bounds(formula))
    return np.where(np.isnan(lowest), -np.inf, lowest), np.where(np.isnan(highest), np.inf, highest)
