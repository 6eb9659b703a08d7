"""Rewriting a form so that it shares its kernels with every form of the same structure.

Compiling a kernel takes about a second, and Firedrake compiles anew for each spelling of a
coefficient. So before we assemble a form, three kinds of subexpression get a stand-in:

1. A `coefficient` that is constant in each cell, or on each facet, becomes one Function.
2. A scalar that is the same everywhere, such as a number or sin(t), becomes an entry of a Constant.
3. Any other Function becomes a new one with the same data. A kernel takes its Functions in the
   order of their creation, which then no longer depends on the user's script.

The stand-ins are evaluated again before each assembly, so all inputs stay live. Derivatives and
pyadjoint's tape see the form as it was written.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as nodes
from firedrake.functionspaceimpl import WithGeometry as Space
from pyadjoint import no_annotations
from pyop2 import op2
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..mesh.functions import Functions, fill
from .evaluation import Evaluator, Unsupported, is_uniform, nodal_values
from .literals import rewritten, without_variables

T = TypeVar("T")


def coefficient(expression: Expr) -> Expr:
    """Mark an expression in a form as one coefficient. It must not stand under a derivative."""
    return expression if isinstance(expression, nodes.Zero) else ufl.variable(expression)


class StandIns:
    """A rewritten form, and the evaluation of its stand-ins.

    Attributes
    ----------
    terms
        A form for each kind of integral. Each is compiled alone, so that a change in the boundary's
        terms does not make new kernels for the cells.
    """

    @no_annotations
    def __init__(self, form: ufl.Form) -> None:
        self._updates: list[Callable[[], object]] = []
        self._in_cells: dict[Expr, Expr] = {}
        self._on_facets: dict[Expr, Expr] = {}
        self.terms: list[ufl.Form] = []
        for kind in dict.fromkeys(each.integral_type() for each in form.integrals()):
            self._functions: Functions = form.ufl_domains()[0].network_mesh.functions
            integrals = [self._with_coefficients(each) for each in form.integrals_by_type(kind)]
            self.terms.append(rewritten(self._with_scalars(ufl.Form(integrals)), _renewed))

    @property
    def form(self) -> ufl.Form:
        return ufl.Form([integral for term in self.terms for integral in term.integrals()])

    def update(self) -> None:
        for update in self._updates:
            update()

    def before(self, assemble: Callable[[], T]) -> Callable[[], T]:
        """A function that updates the stand-ins, and then assembles."""

        def run() -> T:
            self.update()
            return assemble()

        return run

    def _with_coefficients(self, integral: ufl.Integral) -> ufl.Integral:
        is_on_facets = integral.integral_type() != "cell"

        def rule(node: Expr) -> Expr | None:
            if not isinstance(node, nodes.Variable):
                return None
            expression = without_variables(node)
            terminals = list(traverse_unique_terminals(expression))
            fields = [t for t in terminals if isinstance(t, fd.Function) and not is_uniform(t)]
            if any(isinstance(t, nodes.Argument | nodes.GeometricFacetQuantity) for t in terminals):
                return expression
            facets = self._functions.facet_space if is_on_facets else None
            if fields and all(field.function_space() == facets for field in fields):
                return self._field(expression, facets, self._on_facets)
            families = {field.ufl_element().family() for field in fields}
            if is_cellwise_constant(expression) and families <= {"Discontinuous Lagrange"}:
                cells = self._functions.space("DG", 0, expression.ufl_shape)
                return self._field(expression, cells, self._in_cells)
            return expression

        return integral.reconstruct(rewritten(integral.integrand(), rule))

    def _field(self, expression: Expr, space: Space, known: dict[Expr, Expr]) -> Expr:
        """A Function in the `space` that follows the expression, if there can be one."""
        if expression not in known:
            known[expression] = self._new_field(expression, space)
        return known[expression]

    def _new_field(self, expression: Expr, space: Space) -> Expr:
        if isinstance(expression, fd.Function) and expression.function_space() == space:
            return fd.Function(space, val=expression.dat)
        if expression.ufl_shape != space.value_shape:
            return expression
        function = fd.Function(space)
        try:
            values = _node_by_node(expression, function, self._functions)
        except Unsupported:
            if space.ufl_element().family() != "Discontinuous Lagrange":
                return expression
            values = partial(nodal_values, expression, space)
        self._updates.append(lambda: fill(function, values()))
        return function

    def _with_scalars(self, form: ufl.Form) -> ufl.Form:
        evaluators: list[Evaluator] = []

        @cache
        def is_same_everywhere(node: Expr) -> bool:
            if node.ufl_operands:
                return all(map(is_same_everywhere, node.ufl_operands))
            return is_uniform(node) or isinstance(node, nodes.ConstantValue | nodes.MultiIndex)

        @cache
        def evaluator_of(node: Expr) -> Evaluator | None:
            if not is_same_everywhere(node) or isinstance(node, _NO_NUMBERS):
                return None
            try:
                return None if node.ufl_shape or node.ufl_free_indices else Evaluator(node)
            except Unsupported:
                return None

        def collect(node: Expr) -> Expr | None:
            if evaluator := evaluator_of(node):
                evaluators.append(evaluator)
            return node if evaluator else None

        rewritten(form, collect)
        if not evaluators:
            return form
        constant = fd.Constant(np.array([evaluate({}, ()) for evaluate in evaluators]))
        live = [(k, evaluate) for k, evaluate in enumerate(evaluators) if evaluate.leaves]

        def update() -> None:
            for k, evaluate in live:
                constant.dat.data[k] = evaluate({}, ())

        self._updates.append(update)
        entries = (constant[k] for k in range(len(evaluators)))
        return rewritten(form, lambda node: next(entries) if evaluator_of(node) else None)


_NO_NUMBERS = nodes.Condition, nodes.MultiIndex, nodes.Zero


def _node_by_node(
    expression: Expr, function: fd.Function, functions: Functions
) -> Callable[[], np.ndarray]:
    """For an expression of Functions that have the nodes of this `function`."""
    evaluator, space = Evaluator(expression), function.function_space()
    fields = [leaf for leaf in evaluator.leaves if not is_uniform(leaf)]
    for field in fields:
        if not isinstance(field, fd.Function):
            raise Unsupported
        is_alike = field.function_space() in (space, functions.space("DG", 0, field.ufl_shape))
        if not is_alike:
            raise Unsupported
    count = (space.node_set.size,)
    return lambda: evaluator({field: field.dat.data_ro for field in fields}, count)


def _renewed(node: Expr) -> Expr | None:
    if isinstance(node, fd.Function) and type(node.dat) is op2.Dat:
        return fd.Function(node.function_space(), val=node.dat)
    return None


@no_annotations
def assembled(form: ufl.Form) -> fd.Cofunction | float:
    """Assemble a linear form or an integral once, through its stand-ins."""
    shared = StandIns(form)
    shared.update()
    return fd.assemble(shared.form)
