"""The whole layout: one space on ``mesh.whole``, assembled by Firedrake."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..mesh import internals
from ..mesh.network_mesh import NetworkMesh
from .unknowns import Unknowns


class WholeLayout:
    def __init__(self, mesh: NetworkMesh, degree: int, variant: str | None = None) -> None:
        self._mesh = mesh
        self.space = fd.FunctionSpace(mesh.whole, "DG", degree, variant=variant)
        self.unknowns = Unknowns(self.space)

    def matrix(self, form: Callable[[Any, Any], Any], reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble ``form(u, v)``, into an earlier matrix if one is given."""
        matrix = self.unknowns.matrix(self._mesh.pairs.cells) if reuse is None else reuse
        a = form(fd.TrialFunction(self.space), fd.TestFunction(self.space))
        target = internals.PreallocatedMat(matrix, self.space.dof_dset)
        fd.assemble(a, tensor=internals.matrix_for(a, target))
        return matrix

    def vector(self, form: Callable[[Any], Any]) -> PETSc.Vec:
        """Assemble ``form(v)``."""
        return self.repeated_vector(form)()

    def repeated_vector(self, form: Callable[[Any], Any]) -> Callable[[], PETSc.Vec]:
        """A function that assembles ``form(v)`` with its coefficients as they then are."""
        repeat = repeated(form, self.space)

        def assemble() -> PETSc.Vec:
            vector = self.unknowns.vector()
            vector.array = repeat().dat.data_ro
            return vector

        return assemble


def repeated(form: Callable[[Expr], ufl.Form], space: Space) -> Callable[[], fd.Cofunction]:
    """A function that assembles ``form(v)`` as it then is, always into the same Cofunction."""
    linear, result = form(fd.TestFunction(space)), fd.Cofunction(space.dual())
    if linear.empty():
        return lambda: result
    return partial(get_assembler(linear).assemble, tensor=result)
