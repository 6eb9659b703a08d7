"""What both layouts offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from .unknowns import Unknowns

#: Makes a form of a test function, or of a trial and a test function.
Linear: TypeAlias = Callable[[Expr], ufl.Form]
Bilinear: TypeAlias = Callable[[Expr, Expr], ufl.Form]


class Layout(ABC):
    unknowns: Unknowns

    @abstractmethod
    def empty_matrix(self) -> PETSc.Mat:
        """With room for any form."""

    @abstractmethod
    def repeated_matrix(self, form: Bilinear, matrix: PETSc.Mat) -> Callable[[], object]:
        """A function that fills `matrix` anew, with the coefficients as they then are."""

    @abstractmethod
    def repeated_vector(self, form: Linear) -> Callable[[], PETSc.Vec]:
        """A function that gives a new vector, with the coefficients as they then are."""

    def matrix(self, form: Bilinear) -> PETSc.Mat:
        matrix = self.empty_matrix()
        self.repeated_matrix(form, matrix)()
        return matrix

    def vector(self, form: Linear) -> PETSc.Vec:
        return self.repeated_vector(form)()
