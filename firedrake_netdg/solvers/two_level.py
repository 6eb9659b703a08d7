"""The two-level preconditioner."""

import firedrake as fd
import numpy as np
from firedrake.dmhooks import get_function_space
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from ..network import geometry
from ..parallel import total
from .scaling import largest_entry, safe_scale
from .splits import set_splits
from .subspace import Subspace, solve_in

#: Between two cells of one κ, the diagonal seldom differs by this factor.
ROUGH = 4

_DEFAULTS = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "hypre",
}
# hypre's own default, one sweep down and one up, costs half of PETSc's and converges as fast.
_HYPRE_DEFAULTS = {
    "mg_coarse_pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "mg_coarse_pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "mg_coarse_pc_hypre_boomeramg_no_CF": True,
}
_CONSTANTS_DEFAULTS = {
    name.removeprefix("mg_coarse_"): value
    for name, value in (_DEFAULTS | _HYPRE_DEFAULTS).items()
    if name.startswith("mg_coarse")
}
_FIELDSPLIT_DEFAULTS = {
    "mg_levels_pc_fieldsplit_type": "symmetric_multiplicative",
    "mg_levels_fieldsplit_ksp_type": "preonly",
    "mg_levels_fieldsplit_pc_type": "sor",
}


class TwoLevelPC(fd.PCBase):
    """A smoother on the DG matrix, then hypre on its projection to the continuous space.

    Select it with ``-pc_type python -pc_python_type firedrake_netdg.TwoLevelPC``. It is a PCMG
    under the prefix ``twolevel_``, so ``-twolevel_mg_levels_pc_type`` sets the smoother and
    ``-twolevel_mg_coarse_pc_type`` the coarse solver. ``-twolevel_degree`` is that of the
    continuous space, by default the DG space's lowest.

    Where κ is rough, a correction on the piecewise constants comes before and after the coarse
    one. ``-twolevel_constants`` turns it on or off, and its solver has that prefix.
    """

    @PETSc.Log.EventDecorator("NetDGTwoLevelSetUp")
    def initialize(self, pc: PETSc.PC) -> None:
        self._unknowns = unknowns = _unknowns(pc)
        prefix = pc.getOptionsPrefix() or ""
        options = PETSc.Options(prefix + "twolevel_")
        lowest = unknowns.elements[0].degree()
        degree = options.getInt("degree", lowest)
        if not 1 <= degree <= lowest:
            raise NetworkError(f"twolevel_degree is {degree}, but must be from 1 to {lowest}.")
        by_splits = options.getString("mg_levels_pc_type", "") == "fieldsplit"
        defaults = _DEFAULTS | (_FIELDSPLIT_DEFAULTS if by_splits else {})
        if _has_thin_triangles(unknowns.mesh):
            defaults["mg_levels_pc_type"] = "bjacobi"  # ILU(0) on each rank
        if options.getString("mg_coarse_pc_type", "hypre") == "hypre":
            defaults |= _HYPRE_DEFAULTS
        self._constants: Subspace | None = None
        self._wants_constants = (
            options.getBool("constants") if options.hasName("constants") else None
        )
        self._options = OptionsManager(defaults, prefix + "twolevel_")
        self.pc = PETSc.PC().create(comm=pc.comm)
        self.pc.incrementTabLevel(1, parent=pc)
        self.pc.setOptionsPrefix(prefix + "twolevel_")
        self.pc.setType("mg")
        self.pc.setMGLevels(2)
        self.pc.setMGInterpolation(1, unknowns.embedding(degree))
        self._options.set_from_options(self.pc)
        self._copy: PETSc.Mat | None = None
        self._set_matrix(pc)
        if by_splits:
            smoother = self.pc.getMGSmoother(1)
            smoother.setOperators(*self.pc.getOperators())
            smoother.pc.setType("fieldsplit")
            with self._options.inserted_options():
                set_splits(smoother.pc, unknowns, prefix)
        self._set_up()

    @PETSc.Log.EventDecorator("NetDGTwoLevelSetUp")
    def update(self, pc: PETSc.PC) -> None:
        self._set_matrix(pc)
        self._set_up()

    def _set_matrix(self, pc: PETSc.PC) -> None:
        """A matrix in SI units is too small for SOR and hypre, so they get a scaled copy."""
        matrix, self._scale = pc.getOperators()[1], 1.0
        largest = largest_entry(matrix.getDiagonal())
        if largest < 1e-3 or self._copy is not None:
            matrix = self._copy = matrix.copy(self._copy)
            self._scale = safe_scale(largest)
            matrix.scale(self._scale)
        self.pc.setOperators(matrix, matrix)

    def _set_up(self) -> None:
        with self._options.inserted_options():
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        matrix, wanted = self.pc.getOperators()[1], self._wants_constants
        if not (_is_rough(self._unknowns, matrix) if wanted is None else wanted):
            self._constants = None
            return
        prefix = self.pc.getOptionsPrefix()
        self._constants = self._constants or Subspace(
            self._unknowns.embedding(0), _CONSTANTS_DEFAULTS, f"{prefix}constants_"
        )
        self._constants.set_up(matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._constants is None:
            self.pc.apply(x, y)
        else:
            self._sweep(self._constants, x, y)
        y.scale(self._scale)

    def _sweep(self, constants: Subspace, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PCMG's cycle, forth and back, with one more subspace that is not nested in its own."""
        matrix, smoother = self.pc.getOperators()[1], self.pc.getMGSmoother(1)
        y.zeroEntries()
        smoother.solve(x, y)
        residual = matrix @ y
        residual.aypx(-1, x)
        constants.correct(y, residual)
        embedding, coarse = self.pc.getMGInterpolation(1), self.pc.getMGCoarseSolve()
        correction = embedding @ solve_in(embedding, coarse, residual)
        y.axpy(1, correction)
        residual.axpy(-1, matrix @ correction)
        constants.correct(y, residual)
        smoother.solve(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.applyTranspose(x, y)  # without the constants, which only speed it up
        y.scale(self._scale)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if hasattr(self, "pc"):
            self.pc.view(viewer)
            if self._constants:
                self._constants.ksp.view(viewer)


def _is_rough(unknowns: Unknowns, matrix: PETSc.Mat) -> bool:
    """Whether κ jumps between many neighbouring triangles, which the matrix's diagonal shows.

    Triangles of a large κ that share only a corner then have one continuous function between
    them, where each needs its own. Segments have no such corners.
    """
    mesh = getattr(unknowns.mesh, "network_mesh", None)
    if mesh is None or mesh.network.dimension == 1:
        return False
    pairs = mesh.pairs.cells[:: 1 + len(mesh.pairs.cells) // 50_000]
    pairs = pairs[(pairs < unknowns.owned_cells).all(axis=1)]
    sizes = np.abs(matrix.getDiagonal().array_r[unknowns.first_rows[pairs]])
    jumps = sizes.max(axis=1) > ROUGH * sizes.min(axis=1)
    count, sampled = total(mesh.comm, np.array([jumps.sum(), len(jumps)]))
    return bool(count > 0.02 * sampled)


def _has_thin_triangles(whole: fd.MeshGeometry) -> bool:
    """SOR hardly smooths along them. ILU does, but takes more memory and suits many ranks less."""
    mesh = getattr(whole, "network_mesh", None)
    if mesh is None or mesh.network.dimension == 1:
        return False
    cells = mesh.fine.cells
    sample = mesh.fine.points[cells[:: 1 + len(cells) // 50_000]]
    return bool((geometry.quality(sample) < 0.1).mean() > 1e-3)


def _unknowns(pc: PETSc.PC) -> Unknowns:
    """The numbering that our own solver attaches, or that of the space in a user's solve."""
    matrix = pc.getOperators()[1]
    if (attached := matrix.getAttr("netdg_unknowns")) is not None:
        return attached
    space = get_function_space(pc.getDM())
    element = space.ufl_element()
    if element.family() != "Discontinuous Lagrange" or space.value_shape or element.degree() < 1:
        raise NetworkError(
            "TwoLevelPC needs a scalar DG space of degree 1 or more. "
            "For a mixed system, use it inside each split of a fieldsplit."
        )
    if not matrix.getType().endswith("aij"):
        raise NetworkError(
            "TwoLevelPC needs an assembled matrix. In a matrix-free solve, set "
            "pmat_type to 'aij', or use it inside firedrake.AssembledPC."
        )
    return Unknowns(space)
