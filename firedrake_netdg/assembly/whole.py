"""The whole layout: one space on ``mesh.whole``, assembled by Firedrake."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from ..mesh import internals
from ..mesh.network_mesh import NetworkMesh
from .unknowns import Unknowns


class WholeLayout:
    def __init__(self, mesh: NetworkMesh, degree: int, variant: str | None = None) -> None:
        self._mesh = mesh
        self._space = fd.FunctionSpace(mesh.whole, "DG", degree, variant=variant)
        self.unknowns = Unknowns(self._space)

    def matrix(self, form: Callable[[Any, Any], Any], reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble ``form(u, v)``, into an earlier matrix if one is given."""
        matrix = self.unknowns.matrix(self._mesh.pairs.cells) if reuse is None else reuse
        a = form(fd.TrialFunction(self._space), fd.TestFunction(self._space))
        target = internals.PreallocatedMat(matrix, self._space.dof_dset)
        fd.assemble(a, tensor=internals.matrix_for(a, target))
        return matrix

    def vector(self, form: Callable[[Any], Any]) -> PETSc.Vec:
        """Assemble ``form(v)``."""
        return self.repeated_vector(form)()

    def repeated_vector(self, form: Callable[[Any], Any]) -> Callable[[], PETSc.Vec]:
        """A function that assembles ``form(v)`` with its coefficients as they then are."""
        linear = form(fd.TestFunction(self._space))
        assembler = None if linear.empty() else get_assembler(linear)

        def assemble() -> PETSc.Vec:
            vector = self.unknowns.vector()
            vector.array = 0 if assembler is None else assembler.assemble().dat.data_ro
            return vector

        return assemble
