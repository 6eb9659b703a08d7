"""The splits of PCFIELDSPLIT: by domain, by the values of a cell field, or bulk and network."""

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.joint import JointUnknowns
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError

#: PETSc walks a linked list of splits, and extracts a submatrix for each.
MOST_SPLITS = 2000


def set_splits(pc: PETSc.PC, unknowns: Unknowns | JointUnknowns, prefix: str) -> None:
    """Number the splits from 0, by increasing value of the field ``-netdg_split_by``."""
    if isinstance(unknowns, JointUnknowns):
        parts = unknowns.split(np.arange(unknowns.size, dtype=PETSc.IntType) + unknowns.start)
        for name, own in zip(("bulk", "network"), parts, strict=True):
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
