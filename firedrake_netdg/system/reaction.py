"""The Jacobian's terms that come from coefficients which depend on an unknown.

UFL differentiates each form by the Function that stands for that unknown in its coefficients.
"""

from collections.abc import Callable

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..caching import derived
from ..forms.mirror import Leaf, Window
from ..forms.stand_ins import StandIns
from .part import Part


def derivative_by(
    source: Part, build: Callable[[], ufl.Form | Expr], image: Callable[[Leaf], Leaf | None]
) -> ufl.Form | Expr | None:
    """That of what `build` makes, which sees each Function as its `image`. None if it is 0."""
    if all(image(function) is None for function in source.directions(ufl.zero())):
        return None
    directions, built = source.directions(fd.TrialFunction(source.space)), build()
    terms = [
        expand_derivatives(ufl.derivative(built, seen, direction))
        for function, direction in directions.items()
        if (seen := image(function)) is not None
    ]
    terms = [term for term in terms if not (term.empty() if hasattr(term, "empty") else term == 0)]
    return sum(terms[1:], terms[0]) if terms else None


class Reaction:
    """The matrix of a bilinear form. It is assembled again only when a coefficient has changed.

    `rows` and `columns` lead from the form's spaces to the parts' numberings, where they differ.
    A form that `is_ours` is assembled through stand-ins, and a user's as it is.
    """

    def __init__(
        self,
        form: ufl.Form,
        rows: PETSc.Mat | None,
        columns: PETSc.Mat | None,
        is_ours: bool = False,
    ) -> None:
        self._window, self._rows, self._columns = Window(), rows, columns
        self._window(form)
        self._shared = StandIns(form) if is_ours else None
        form = self._shared.form if self._shared else form
        self._assemble = get_assembler(form, mat_type="aij").assemble
        self._comm = form.arguments()[0].function_space().comm
        self._tensor: fd.matrix.Matrix | None = None

    def __call__(self) -> PETSc.Mat:
        self._window.update(self._comm)
        return self._matrix

    @derived(lambda self: self._window.version())
    @no_annotations
    def _matrix(self) -> PETSc.Mat:
        if self._shared:
            self._shared.update()
        self._tensor = self._assemble(tensor=self._tensor)
        return renumbered(self._tensor.petscmat, self._rows, self._columns)


def renumbered(matrix: PETSc.Mat, rows: PETSc.Mat | None, columns: PETSc.Mat | None) -> PETSc.Mat:
    if columns is not None:
        matrix = matrix @ columns.transpose(PETSc.Mat())
    return matrix if rows is None else rows @ matrix
