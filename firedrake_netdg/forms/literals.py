"""Keeping numbers out of a kernel's text, so that one compiled kernel serves for all values."""

from collections.abc import Callable
from typing import TypeVar
from zlib import crc32

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

Formula = TypeVar("Formula", Expr, ufl.Form)


def rewritten(formula: Formula, rule: Callable[[Expr], Expr | None]) -> Formula:
    """Replace each outermost subexpression for which the `rule` gives another.

    The rule sees each occurrence of a number anew. It does not see the numbers that give a formula
    its shape: a whole exponent, the order of a Bessel function, and the -1 of a subtraction.
    UFL sorts operands by their numbers too, so they are visited in an order that ignores those.
    """
    done: dict[Expr, Expr] = {}

    outlines: dict[Expr, int] = {}

    def visit(node: Expr) -> Expr:
        if isinstance(node, nodes.ScalarValue):
            return node if (new := rule(node)) is None else new
        if node not in done:
            new = rule(node)
            if new is None and node.ufl_operands and not isinstance(node, nodes.BaseFormOperator):
                operands = list(node.ufl_operands)
                for k in sorted(
                    range(len(operands)), key=lambda k: _outline(operands[k], outlines)
                ):
                    if not _is_structure(node, operands[k]):
                        operands[k] = visit(operands[k])
                new = MultiFunction.reuse_if_untouched(None, node, *operands)
            done[node] = node if new is None else new
        return done[node]

    return map_integrands(visit, formula)


def _outline(node: Expr, known: dict[Expr, int]) -> int:
    """A hash of the structure, which is 0 for all that is made of numbers and Constants."""
    if isinstance(node, nodes.ScalarValue | fd.Constant):
        return 0
    if isinstance(node, nodes.MultiIndex):
        return sum(1 + int(k) for k in node if isinstance(k, nodes.FixedIndex))
    if node not in known:
        parts = sorted(_outline(own, known) for own in node.ufl_operands)
        is_number = parts and not any(parts)
        known[node] = 0 if is_number else crc32(f"{type(node).__name__}{parts}".encode())
    return known[node]


def _is_structure(parent: Expr, operand: Expr) -> bool:
    if not isinstance(operand, nodes.ScalarValue):
        return False
    if isinstance(parent, nodes.Power):
        return operand is parent.ufl_operands[1] and float(operand).is_integer()
    if isinstance(parent, nodes.BesselFunction):
        return operand is parent.ufl_operands[0]
    return isinstance(parent, nodes.Product) and float(operand) == -1


def without_variables(formula: Formula) -> Formula:
    """The same formula without `ufl.variable`. Nothing may still be differentiated by one."""

    def rule(node: Expr) -> Expr | None:
        return without_variables(node.ufl_operands[0]) if isinstance(node, nodes.Variable) else None

    return rewritten(formula, rule)


def without_literals(formula: Formula) -> Formula:
    """The same formula with its numbers in a Constant. Its other terminals stay, for pyadjoint."""
    numbers: list[float] = []

    def collect(node: Expr) -> None:
        if isinstance(node, nodes.ScalarValue):
            numbers.append(float(node))

    rewritten(formula, collect)
    if not numbers:
        return formula
    constant = fd.Constant(np.array(numbers))
    entries = (constant[k] for k in range(len(numbers)))
    return rewritten(formula, lambda n: next(entries) if isinstance(n, nodes.ScalarValue) else None)
