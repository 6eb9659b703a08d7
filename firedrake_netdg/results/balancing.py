"""Removing from a flow's fluxes the imbalance that its solver's tolerance and rounding leave.

This is a projection. Each facet's mean outflow is subtracted from its sides. One graph Laplacian
over the cells then gives the smallest correction that makes each cell balance.
"""

import numpy as np
from firedrake.petsc import PETSc

from ..assembly.unknowns import Unknowns
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_values
from ..solvers.linear import LinearSolver
from .fluxes import Fluxes


def balanced_outflows(mesh: BaseMesh, fluxes: Fluxes) -> np.ndarray:
    """The nearest outflows that cancel at each closed facet and add up to each cell's source.

    Without this, a uniform concentration would drift by the flow's residual.
    """
    is_open = mesh.places.mask(fluxes.open_facets)
    # The weight of each cell at a facet in the mean over that facet, if it is closed.
    weight = mesh.partition.at_sides(~is_open / mesh.fine.topology.valence, within=0.5)

    def closed(sides: np.ndarray) -> np.ndarray:
        return sides - weight * cell_values(mesh.functions.sum_round_facets(sides))

    outflows = closed(fluxes.outflows)
    unknowns = Unknowns(mesh.functions.space("DG", 0))
    defect = unknowns.vector()
    sources, through_cuts = fluxes.sources, np.zeros(outflows.shape)
    if fluxes.gains is not None:  # the exchange stays as it is, for both parts must agree on it
        sources, through_cuts = sources + fluxes.gains, (weight == 1) * fluxes.outflows
    if fluxes.wells:
        sources = sources + fluxes.wells.by_local_cell(mesh)
    defect.array = (sources - outflows.sum(axis=1))[: mesh.partition.owned]
    solver = LinearSolver(
        unknowns, {"pc_type": "hypre", "ksp_rtol": 1e-8}, "balance_", True, "hypre"
    )
    solver.set_matrix(_laplacian(mesh, unknowns, weight, is_open))
    potential = cell_values(mesh.functions.on_cells(solver.solve(defect).array_r))
    solver.destroy()
    return outflows + through_cuts + closed(np.broadcast_to(potential, outflows.shape))


def _laplacian(
    mesh: BaseMesh, unknowns: Unknowns, weight: np.ndarray, is_open: np.ndarray
) -> PETSc.Mat:
    """What each cell loses when each side carries its cell's potential, less the facet's mean."""
    pairs, number, owned = mesh.pairs, unknowns.numbers, mesh.partition.owned
    components = mesh.given.topology.components
    opened = components[mesh.fine.parent[mesh.fine.topology.facet_cell[is_open]]]
    sealed = np.delete(mesh.fine.first_cells(components), opened)
    diagonal = (1 - weight).sum(axis=1) + mesh.partition.one_within(sealed)
    cells, others = pairs.cells.ravel(), pairs.cells[:, ::-1].ravel()
    ours = cells < owned
    coupling = -weight[cells, pairs.local_facets.ravel()][ours]
    matrix = unknowns.matrix(pairs.cells)
    matrix.setValuesRCV(number[:owned], number[:owned], diagonal[:owned, None], addv=True)
    matrix.setValuesRCV(number[cells[ours]], number[others[ours]], coupling[:, None], addv=True)
    matrix.assemble()
    return matrix
