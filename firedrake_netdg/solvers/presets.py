"""Named sets of PETSc options, and how they combine with a user's own."""

from collections.abc import Mapping

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from ..aliases import SolverParameters
from ..errors import NetworkError

TWO_LEVEL = "firedrake_netdg.TwoLevelPC"
TOLERANCE = 1e-10

_PRESETS: dict[str, dict[str, object]] = {
    "direct": {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2,  # minimum fill; on networks, Scotch takes longer than the factors
    },
    "hypre": {"pc_type": "hypre"},
    "riesz": {"pc_type": "hypre"},
    "fieldsplit": {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        "fieldsplit_ksp_type": "preonly",
        "fieldsplit_pc_type": "hypre",
        "ksp_max_it": 10_000,  # with no coarse space, the count grows under refinement
    },
    "two-level": {"pc_type": "python", "pc_python_type": TWO_LEVEL},
    "two-level-fieldsplit": {
        "pc_type": "python",
        "pc_python_type": TWO_LEVEL,
        "twolevel_mg_levels_pc_type": "fieldsplit",
    },
}
#: On one rank, PETSc's own factors beat MUMPS where they hardly fill in. Only a default.
_TREE: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
}
#: With no cycle, eliminating from the leaves inwards fills nothing in, and is quick to find.
_FOREST = _TREE | {"pc_factor_mat_ordering_type": "rcm"}
#: For transport in a large bulk, where factors would fill in. Mass balances to its tolerance.
_ILU: dict[str, object] = {"pc_type": "bjacobi", "ksp_rtol": 1e-13, "ksp_max_it": 300}
#: For several parts that may hold advection. Each split's own solver follows from its mesh.
_BLOCKS: dict[str, object] = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
_PRESET_OF_PC = {
    "lu": "direct",
    "cholesky": "direct",
    "hypre": "hypre",
    "fieldsplit": "fieldsplit",
    "python": "two-level",
}
#: Preconditioners, and kinds of fieldsplit, with which CG stalls.
_UNSYMMETRIC = ("asm", "gasm", "multiplicative", "schur")


def as_prefix(prefix: str | None) -> str:
    """With the closing underscore that Firedrake adds."""
    return prefix + "_" if prefix and not prefix.endswith("_") else prefix or ""


def own_options(parameters: SolverParameters) -> dict[str, object]:
    """The options in a user's dict, without nesting. A preset's name has none."""
    return flatten_parameters(dict(parameters)) if isinstance(parameters, Mapping) else {}


def solver_options(
    parameters: SolverParameters, prefix: str, symmetric: bool, default: str
) -> dict[str, object]:
    """A preset or a dict, completed with defaults that suit the preconditioner finally chosen."""
    name, given = default, own_options(parameters)
    if isinstance(parameters, str) and parameters in _PRESETS:
        name = parameters
    elif not isinstance(parameters, Mapping | None):
        raise NetworkError(
            f"There is no solver preset {parameters!r}. "
            f"Use a dict of PETSc options, or one of: {', '.join(_PRESETS)}."
        )
    if given.pop("mat_type", "aij") != "aij":
        raise NetworkError(
            "This solver assembles an aij matrix. For another mat_type, "
            "pass interior_penalty's form to Firedrake's solve."
        )
    preset = (_PRESETS | {"tree": _TREE, "forest": _FOREST, "ilu": _ILU, "blocks": _BLOCKS})[name]

    def chosen(option: str, fallback: object) -> str:
        return PETSc.Options(prefix).getString(option, given.get(option, fallback))

    # -pc_type jacobi must not inherit the direct preset's single application.
    pc = chosen("pc_type", preset["pc_type"])
    if pc != preset["pc_type"]:
        preset = _PRESETS.get(_PRESET_OF_PC.get(pc, ""), {"ksp_max_it": 10_000})
    elif name == "direct" and symmetric and "pc_type" not in given:
        preset = preset | {"pc_type": "cholesky"}
    kind = (
        chosen("pc_fieldsplit_type", preset.get("pc_fieldsplit_type", "additive"))
        if pc == "fieldsplit"
        else pc
    )
    krylov = {
        "ksp_type": "cg" if symmetric and kind not in _UNSYMMETRIC else "gmres",
        "ksp_rtol": TOLERANCE,
        "ksp_atol": 0.0,  # any other value would depend on the units
        "ksp_max_it": 1000,
    }
    options = krylov | preset | given
    return ({"ksp_gmres_restart": 100} if options["ksp_type"] == "gmres" else {}) | options
