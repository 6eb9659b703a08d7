"""The splits of PCFIELDSPLIT: one for each domain, or for each value of a cell field."""

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.unknowns import Unknowns
from ..errors import NetworkError

#: PETSc walks a linked list of splits, and extracts a submatrix for each.
MOST_SPLITS = 2000


def set_splits(pc: PETSc.PC, unknowns: Unknowns, prefix: str) -> None:
    """Number the splits from 0, by increasing value of the field ``-netdg_split_by``."""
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
