"""Users' own residuals on a bulk and a network, solved together by SNES."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..aliases import SolverParameters
from ..assembly.joint import block_diagonal
from ..assembly.unknowns import Unknowns
from ..assembly.wall import Wall, scaled, times
from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..solvers.presets import as_prefix, solver_options
from ..solvers.splits import set_splits
from .diffusion import FEW_UNKNOWNS

_NEWTON = {"snes_rtol": 1e-10, "snes_atol": 0.0, "snes_stol": 1e-12, "snes_linesearch_type": "bt"}
#: A network's block may hold advection, and is cheap to factor.
_BLOCKS = {
    "ksp_type": "gmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_network_pc_type": "lu",
    "fieldsplit_network_pc_factor_mat_solver_type": "mumps",
}
_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


def mesh_of(problem: fd.NonlinearVariationalProblem) -> BaseMesh:
    space = problem.u.function_space()
    if space.value_shape or space.ufl_element().family() not in (
        "Lagrange",
        "Discontinuous Lagrange",
    ):
        raise NetworkError("Each coupled residual needs a scalar unknown in a CG or a DG space.")
    if problem.restrict or not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise NetworkError("A coupled residual takes only DirichletBC, and no restrict=True.")
    return getattr(space.mesh(), "network_mesh", None) or BulkMesh(space.mesh())


class CoupledResidual:
    """Each row is divided by its first diagonal entry, so both parts count alike in any units."""

    def __init__(self, problems: Sequence[fd.NonlinearVariationalProblem], wall: Wall) -> None:
        self._problems, self._wall, self._unknowns = problems, wall, wall.unknowns
        free = [np.ones(part.size) for part in wall.unknowns.parts]
        for problem, rows in zip(problems, free, strict=True):
            for bc in problem.bcs:
                bc.apply(problem.u)
                rows[bc.nodes[bc.nodes < len(rows)]] = 0
        self._free = np.concatenate(free)
        self._exchange = scaled(wall.matrix, self._free)
        self._scale = np.ones(len(self._free))
        self._matrix = self._jacobian()
        diagonal = np.abs(self._matrix.getDiagonal().array_r)
        self._scale = 1 / np.where(diagonal > 0, diagonal, 1)

    def _take(self, x: PETSc.Vec) -> None:
        for problem, values in zip(self._problems, self._unknowns.split(x.array_r), strict=True):
            problem.u.dat.data_wo[:] = values

    def rates(self, x: PETSc.Vec) -> np.ndarray:
        return self._wall.conductances * times(self._wall.jump, x.array_r)

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._take(x)
        own = np.concatenate([fd.assemble(problem.F).dat.data_ro for problem in self._problems])
        result.array = self._scale * self._free * (own + self._wall.losses(self.rates(x)))

    def _jacobian(self) -> PETSc.Mat:
        blocks = [fd.assemble(p.J, bcs=p.bcs, mat_type="aij").petscmat for p in self._problems]
        matrix = block_diagonal(*blocks)
        matrix.axpy(1, self._exchange, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return scaled(matrix, self._scale)

    def _fill(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, matrix: PETSc.Mat) -> None:
        self._take(x)
        self._jacobian().copy(matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        operator.assemble()  # with -snes_mf_operator it is another
        PETSc.garbage_cleanup(matrix.comm)

    def solve(self, parameters: SolverParameters, prefix: str | None) -> tuple[PETSc.Vec, int, str]:
        """The joint solution, Newton's iterations, and the solver in words."""
        unknowns, prefix = self._unknowns, as_prefix(prefix)
        chooses = PETSc.Options(prefix).hasName("pc_type") or isinstance(parameters, str)
        given = dict(parameters) if isinstance(parameters, Mapping) else {}
        if not chooses and "pc_type" not in given and unknowns.global_size >= FEW_UNKNOWNS:
            parameters = _BLOCKS | given
        options = OptionsManager(
            _NEWTON | solver_options(parameters, prefix, False, "direct"), prefix
        )
        start = unknowns.vector([problem.u.dat.data_ro for problem in self._problems])
        x, snes = start.copy(), PETSc.SNES().create(comm=unknowns.comm)
        snes.setFunction(self._residual, unknowns.vector())
        snes.setJacobian(self._fill, self._matrix)
        self._matrix.setAttr("netdg_unknowns", unknowns)
        options.set_from_options(snes)
        with options.inserted_options():
            if snes.ksp.pc.getType() == "fieldsplit":
                set_splits(snes.ksp.pc, unknowns, prefix)
            snes.solve(None, x)
        reason, count = snes.getConvergedReason(), snes.getIterationNumber()
        description = f"{snes.getType()}, {snes.ksp.getType()} with {snes.ksp.pc.getType()}"
        snes.destroy()
        self._take(x if reason > 0 else start)
        if reason <= 0:
            raise fd.ConvergenceError(
                f"The solver ({description}) did not converge: {_REASONS[reason]} after {count} "
                f"iterations. Start nearer the solution, and watch with -{prefix}snes_monitor."
            )
        return x, count, description


def unknowns_of(problem: fd.NonlinearVariationalProblem) -> Unknowns:
    return Unknowns(problem.u.function_space())
