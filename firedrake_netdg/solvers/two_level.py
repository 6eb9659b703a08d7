"""The two-level preconditioner, with continuous elements as the coarse space of DG.

One application smooths on the DG matrix A, corrects by P (Pᵀ A P)⁻¹ Pᵀ, and smooths again. P embeds
the continuous functions, on which the jump terms vanish, and one cycle of hypre's BoomerAMG stands
in for the inverse. The smoother removes the jumps, so the iterations stay bounded under refinement.
"""

from collections.abc import Callable, Mapping
from functools import partial

import firedrake as fd
from firedrake.dmhooks import get_function_space
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..assembly.joint import JointUnknowns, StiffTerm
from ..assembly.matrices import ANY_PATTERN, Block, placed
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from ..parallel import anywhere
from .hard_spots import has_thin_cells, is_rough, round_slivers
from .scaling import largest_entry, safe_scale
from .splits import for_each_split, set_splits
from .subspace import Subspace, compacted, solve_in

_DEFAULTS = {
    "pc_mg_galerkin": "none",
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
# Its default coarsening makes dense coarse matrices on tetrahedra.
_HYPRE_IN_3D = {
    "mg_coarse_pc_hypre_boomeramg_coarsen_type": "HMIS",
    "mg_coarse_pc_hypre_boomeramg_interp_type": "ext+i",
    "mg_coarse_pc_hypre_boomeramg_P_max": 4,
}
_FACTORS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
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
    Where a wall's exchange is strong, so does one on the functions that exchange nothing, under
    the prefix ``twolevel_tied_``.
    """

    @PETSc.Log.EventDecorator("NetDGTwoLevelSetUp")
    def initialize(self, pc: PETSc.PC) -> None:
        self._unknowns = unknowns = _unknowns(pc)
        prefix = pc.getOptionsPrefix() or ""
        options = PETSc.Options(prefix + "twolevel_")
        self._joint = unknowns if isinstance(unknowns, JointUnknowns) else JointUnknowns([unknowns])
        self._main = self._joint.parts[0]
        lowest = unknowns.lowest_degree
        self._degree = degree = options.getInt("degree", lowest)
        if not 1 <= degree <= lowest:
            raise NetworkError(f"twolevel_degree is {degree}, but must be from 1 to {lowest}.")
        by_splits = options.getString("mg_levels_pc_type", "") == "fieldsplit"
        defaults = _DEFAULTS | (_FIELDSPLIT_DEFAULTS if by_splits else {})
        if has_thin_cells(self._main):
            defaults["mg_levels_pc_type"] = "bjacobi"  # ILU(0) on each rank
        if options.getString("mg_coarse_pc_type", "hypre") == "hypre":
            defaults |= _HYPRE_DEFAULTS
        self._coarse_defaults = _DEFAULTS | _HYPRE_DEFAULTS
        if self._main.mesh.topological_dimension == 3:
            self._coarse_defaults |= _HYPRE_IN_3D
            defaults |= _HYPRE_IN_3D if _HYPRE_DEFAULTS.keys() <= defaults.keys() else {}
        if self._joint.walls and pc.comm.size > 1:
            # Two ranks would each close the whole of a jump across a stiff wall, and so reverse it.
            defaults["mg_levels_ksp_richardson_scale"] = 0.8
        self._made: dict[object, Subspace] = {}
        self._subspaces: list[Subspace] = []
        self._wants_constants = (
            options.getBool("constants") if options.hasName("constants") else None
        )
        defaults = for_each_split(defaults, unknowns, prefix + "twolevel_", "mg_levels_")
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
        self._slivers = round_slivers(self._main, self.pc.getOperators()[1])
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
        self._given_scale = matrix.getAttr("netdg_scale")
        largest = largest_entry(matrix.getDiagonal())
        if largest < 1e-3 or self._copy is not None:
            matrix = self._copy = matrix.copy(self._copy)
            self._scale = safe_scale(largest)
            matrix.scale(self._scale)
        self.pc.setOperators(matrix, matrix)

    def _set_up(self) -> None:
        matrix, wanted = self.pc.getOperators()[1], self._wants_constants
        scale = self._scale * (self._given_scale or 1.0)
        embedding = self.pc.getMGInterpolation(1)
        coarse, diagonal, stiff = matrix.ptap(embedding), matrix.getDiagonal(), []
        for wall in self._joint.walls:
            term = self._placed(wall, wall.matrix, self._joint.sizes)
            if (lumped := wall.lumped(self._degree)) is not None:
                sizes = [part.continuous_size(self._degree) for part in self._joint.parts]
                coarse.axpy(-scale, term.ptap(embedding), ANY_PATTERN)
                coarse.axpy(scale, self._placed(wall, lumped, sizes), ANY_PATTERN)
            own, bulk = scale * term.getDiagonal(), self._joint.positions(wall.unknowns)[0]
            outweighs = own.array_r > 0.5 * matrix.getDiagonal().array_r
            stiff += [wall] * anywhere(self._joint.comm, self._joint.split(outweighs)[bulk].any())
            diagonal.axpy(-1, own)  # its jumps are not κ's
        self.pc.getMGCoarseSolve().setOperators(compacted(coarse))
        with self._options.inserted_options():
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        hypre = {
            name.removeprefix("mg_coarse_"): value
            for name, value in self._coarse_defaults.items()
            if name.startswith("mg_coarse")
        }
        self._subspaces = []
        for wall in stiff:
            # On fractures it is a surface's problem, whose stiff junctions mislead hypre.
            defaults = _FACTORS if wall.ties_a_surface else hypre
            self._add("tied", partial(self._tied, wall), defaults, wall)
        if self._slivers is not None:
            self._add("slivers", lambda: self._slivers, _FACTORS)
        if is_rough(self._main, diagonal.array_r) if wanted is None else wanted:
            self._add("constants", lambda: self._unknowns.embedding(0), hypre)

    def _placed(self, wall: StiffTerm, matrix: PETSc.Mat, sizes: list[int]) -> PETSc.Mat:
        where = self._joint.positions(wall.unknowns)
        return placed([Block(matrix, where, where)], sizes)

    def _tied(self, wall: StiffTerm) -> PETSc.Mat:
        rows = self._joint.positions(wall.unknowns)
        return placed([Block(wall.tied(), rows, None)], self._joint.sizes)

    def _add(
        self,
        name: str,
        embedding: Callable[[], PETSc.Mat],
        defaults: Mapping[str, object],
        wall: StiffTerm | None = None,
    ) -> None:
        if (key := (name, wall)) not in self._made:
            self._made[key] = Subspace(
                embedding(), defaults, f"{self.pc.getOptionsPrefix()}{name}_"
            )
        self._made[key].set_up(self.pc.getOperators()[1])
        self._subspaces.append(self._made[key])

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._sweep if self._subspaces else self.pc.apply)(x, y)
        y.scale(self._scale)

    def _sweep(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PCMG's cycle, forth and back, with more subspaces that are not nested in its own."""
        matrix, smoother = self.pc.getOperators()[1], self.pc.getMGSmoother(1)
        y.zeroEntries()
        smoother.solve(x, y)
        residual = matrix @ y
        residual.aypx(-1, x)
        for subspace in self._subspaces:
            subspace.correct(y, residual)
        embedding, coarse = self.pc.getMGInterpolation(1), self.pc.getMGCoarseSolve()
        correction = embedding @ solve_in(embedding, coarse, residual)
        y.axpy(1, correction)
        residual.axpy(-1, matrix @ correction)
        for subspace in reversed(self._subspaces):
            subspace.correct(y, residual)
        smoother.solve(x, y)
        PETSc.garbage_cleanup(matrix.comm)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.applyTranspose(x, y)  # without the other subspaces, which only speed it up
        y.scale(self._scale)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if hasattr(self, "pc"):
            self.pc.view(viewer)
            for subspace in self._subspaces:
                subspace.ksp.view(viewer)


def _unknowns(pc: PETSc.PC) -> Unknowns | JointUnknowns:
    """The numbering that our own solver attaches, or that of the space in a user's solve."""
    matrix = pc.getOperators()[1]
    if (attached := pc.getAttr("netdg_unknowns") or matrix.getAttr("netdg_unknowns")) is not None:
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
