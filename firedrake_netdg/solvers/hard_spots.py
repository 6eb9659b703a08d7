"""Finding what SOR and the continuous space cannot cope with."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..assembly.unknowns import Unknowns, sparse_matrix
from ..network import geometry
from ..parallel import total

#: Between two cells of one κ, the diagonal seldom differs by this factor.
ROUGH = 4
#: The quality below which a tetrahedron is a sliver.
SLIVER = 0.2
#: A greater share of them is too many to factor.
FEW_SLIVERS = 0.03
#: In such a mesh, a tenth of the cells are this many times narrower than the widest.
DEEPLY_GRADED = 50


def is_rough(unknowns: Unknowns, diagonal: np.ndarray) -> bool:
    """Whether κ jumps between many neighbouring triangles, which the matrix's diagonal shows.

    Triangles of a large κ that share only a corner then have one continuous function between
    them, where each needs its own. Segments have no such corners.
    """
    mesh = getattr(unknowns.mesh, "network_mesh", None)
    if mesh is None or mesh.given.dimension == 1 or unknowns.is_continuous:
        return False
    pairs = mesh.pairs.cells[:: 1 + len(mesh.pairs.cells) // 50_000]
    pairs = pairs[(pairs < unknowns.owned_cells).all(axis=1)]
    sizes = np.abs(diagonal[unknowns.first_rows[pairs]])
    jumps = sizes.max(axis=1) > ROUGH * sizes.min(axis=1)
    count, sampled = total(mesh.comm, np.array([jumps.sum(), len(jumps)]))
    return bool(count > 0.02 * sampled)


def has_thin_cells(unknowns: Unknowns) -> bool:
    """SOR hardly smooths along them. ILU does, but takes more memory and suits many ranks less."""
    mesh = getattr(unknowns.mesh, "network_mesh", None)
    if mesh is None or mesh.given.dimension == 1:
        return False
    cells = mesh.fine.cells
    corners = mesh.fine.points[cells[:: 1 + len(cells) // 50_000]]
    quality, sizes = geometry.quality(corners), geometry.measures(corners)
    if mesh.given.dimension == 3:
        # Bisection leaves flatter cells than a mesher does, at each step of its grading.
        is_graded = np.quantile(sizes, 0.1) < sizes.max() / DEEPLY_GRADED**3
        return not unknowns.is_continuous and bool(
            is_graded or (quality < SLIVER).mean() > FEW_SLIVERS
        )
    return bool((quality < 0.1).mean() > 1e-3)


def round_slivers(unknowns: Unknowns, matrix: PETSc.Mat) -> PETSc.Mat | None:
    """The embedding of the unknowns near the flattest tetrahedra, which have the first rows.

    Fractures that meet at small angles leave a few, and each costs iterations.
    """
    mesh = getattr(unknowns.mesh, "network_mesh", None)
    if mesh is None or mesh.given.dimension != 3 or unknowns.is_continuous:
        return None
    quality = geometry.quality(mesh.partition.corners()[: unknowns.owned_cells])
    count = total(mesh.comm, (quality < SLIVER).sum())[0]
    if not 0 < count < FEW_SLIVERS * mesh.num_cells:
        return None
    near = matrix.createVecRight()
    near.array = 0
    near.array[: unknowns.size] = unknowns.by_row(quality < SLIVER)
    for _ in range(2):  # their neighbours, and theirs, across walls too
        near.array = (near.array_r != 0) * np.random.default_rng(0).uniform(1, 2, near.local_size)
        near = matrix @ near
    rows = np.flatnonzero(near.array_r)
    counts = mesh.comm.allgather(len(rows))
    columns = sum(counts[: mesh.comm.rank]) + np.arange(len(rows))
    local = csr_array((np.ones(len(rows)), (rows, columns)), shape=(near.local_size, sum(counts)))
    return sparse_matrix(local, len(rows), mesh.comm)
