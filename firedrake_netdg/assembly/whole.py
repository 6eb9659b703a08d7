"""The whole layout: one space on ``mesh.whole``, assembled by Firedrake."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc

from ..forms.stand_ins import StandIns
from ..mesh import internals
from ..mesh.base import BaseMesh
from .layout import Bilinear, Layout, Linear
from .unknowns import Unknowns


class WholeLayout(Layout):
    def __init__(
        self, mesh: BaseMesh, degree: int, variant: str | None = None, continuous: bool = False
    ) -> None:
        self._mesh = mesh
        family, variant = ("CG", None) if continuous else ("DG", variant)
        self.space = fd.FunctionSpace(mesh.whole, family, degree, variant=variant)
        self.unknowns = Unknowns(self.space)

    def empty_matrix(self) -> PETSc.Mat:
        return self.unknowns.matrix(self._mesh.pairs.cells)

    def repeated_matrix(self, form: Bilinear, matrix: PETSc.Mat) -> Callable[[], object]:
        shared = StandIns(form(fd.TrialFunction(self.space), fd.TestFunction(self.space)))
        mat = internals.PreallocatedMat(matrix, self.space.dof_dset)
        target = internals.matrix_for(shared.terms[0], mat)
        assemblers = [get_assembler(term) for term in shared.terms]

        if not all(hasattr(assembler, "parloops") for assembler in assemblers):  # an Interpolate
            return shared.before(partial(get_assembler(shared.form).assemble, tensor=target))

        def assemble() -> None:
            mat.zero()
            for assembler in assemblers:
                assembler.execute_parloops(target)
            mat.assemble()

        return shared.before(assemble)

    def repeated_vector(self, form: Linear) -> Callable[[], PETSc.Vec]:
        repeat = repeated(form, self.space)

        def assemble() -> PETSc.Vec:
            vector = self.unknowns.vector()
            vector.array = repeat().dat.data_ro
            return vector

        return assemble


def repeated(form: Linear, space: Space) -> Callable[[], fd.Cofunction]:
    """A function that assembles ``form(v)`` as it then is, always into the same Cofunction."""
    shared, result = StandIns(form(fd.TestFunction(space))), fd.Cofunction(space.dual())
    return shared.before(internals.linear_assembler(shared.terms, result))
