"""The splits of PCFIELDSPLIT: by domain, by the values of a cell field, or by part."""

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.joint import JointUnknowns
from ..assembly.scalars import Scalars
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from .presets import TWO_LEVEL

#: PETSc walks a linked list of splits, and extracts a submatrix for each.
MOST_SPLITS = 2000


def _named(unknowns: JointUnknowns) -> dict[str, JointUnknowns]:
    """The parts in each split."""
    pairs = list(zip(unknowns.names, unknowns.parts, strict=True))
    return {own: JointUnknowns([p for name, p in pairs if name == own]) for own in unknowns.names}


def for_each_split(
    options: dict[str, object], unknowns: Unknowns | JointUnknowns, prefix: str, stem: str = ""
) -> dict[str, object]:
    """PETSc applies fieldsplit_pc_type and the like to numbered splits only, so name each."""
    if not isinstance(unknowns, JointUnknowns):
        return options
    stem, splits = stem + "fieldsplit_", _named(unknowns)
    typed = {
        k.removeprefix(prefix): v
        for k, v in PETSc.Options().getAll().items()
        if k.startswith(prefix + stem)
    }
    shared = {
        name.removeprefix(stem): value
        for name, value in (options | typed).items()
        if name.startswith(stem) and not name.startswith(tuple(f"{stem}{s}_" for s in splits))
    }
    if not shared and options.get("pc_type") != "fieldsplit":
        return options
    added: dict[str, object] = {}
    for name, parts in splits.items():
        own = f"{stem}{name}_"
        is_chosen = "pc_type" in shared or own + "pc_type" in options | typed
        chosen = ({} if is_chosen else _own_solver(parts)) | shared
        added |= {own + option: value for option, value in chosen.items()}
    return added | options


def _own_solver(split: JointUnknowns) -> dict[str, object]:
    """A network's block may hold advection, and is cheap to factor."""
    first = split.parts[0]
    if (
        isinstance(first, Scalars)
        or first.mesh.topological_dimension < first.mesh.geometric_dimension
    ):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    if split.lowest_degree and not all(part.is_continuous for part in split.parts):
        return {"pc_type": "python", "pc_python_type": TWO_LEVEL}
    return {"pc_type": "hypre"}


def describe_splits(pc: PETSc.PC, unknowns: Unknowns | JointUnknowns) -> None:
    """Tell each split's preconditioner its unknowns, which the two-level one needs."""
    if isinstance(unknowns, JointUnknowns) and pc.getType() == "fieldsplit":
        for ksp, split in zip(pc.getFieldSplitSubKSP(), _named(unknowns).values(), strict=False):
            ksp.pc.setAttr("netdg_unknowns", split if len(split.parts) > 1 else split.parts[0])


def set_splits(pc: PETSc.PC, unknowns: Unknowns | JointUnknowns, prefix: str) -> None:
    """Those of one part are numbered from 0, by increasing value of the field -netdg_split_by."""
    if isinstance(unknowns, JointUnknowns):
        numbers = unknowns.split(np.arange(unknowns.size, dtype=PETSc.IntType) + unknowns.start)
        for name, parts in _named(unknowns).items():
            own = np.concatenate([numbers[k] for k in unknowns.positions(parts)])
            pc.setFieldSplitIS((name, PETSc.IS().createGeneral(own, comm=unknowns.comm)))
        return
    name = PETSc.Options(prefix).getString("netdg_split_by", "domain")
    mesh = getattr(unknowns.mesh, "network_mesh", None)
    if mesh is None:
        raise NetworkError("Splitting by domain or by field needs a space on a NetworkMesh.")
    on_cells, values = mesh.fields.data(name)
    if not on_cells or values.ndim != 1:
        raise NetworkError(f"Cannot split by {name!r}. Choose cell data with one value per cell.")
    distinct, split = np.unique(values, return_inverse=True)
    if len(distinct) > MOST_SPLITS:
        raise NetworkError(
            f"Splitting by {name!r} gives {len(distinct):,} splits, and the limit is "
            f"{MOST_SPLITS:,}. Pass split_by= a cell field with few values, or use 'two-level'."
        )
    split = unknowns.by_row(mesh.partition.local(split))
    order = np.argsort(split, kind="stable").astype(PETSc.IntType)
    groups = np.split(
        order + unknowns.start, np.searchsorted(split[order], range(1, len(distinct)))
    )
    for number, rows in enumerate(groups):
        pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(rows, comm=unknowns.comm)))
