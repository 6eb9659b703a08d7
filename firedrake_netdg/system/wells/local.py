"""Two discretisations of the few cells round some wells, as SciPy's matrices on one rank."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...assembly.scalars import point_means
from ...assembly.unknowns import local_rows
from ...assembly.whole import WholeLayout
from ...bounds.numbering import Numbering
from ...bounds.polynomials import lagrange, rule
from ...bounds.problem import Data, Problem, Site, Subdomain
from ...bounds.terms import Conduction
from ...forms.boundary import Boundary
from ...forms.diffusion import DiffusionForms
from ...forms.scheme import InteriorPenalty
from ...mesh.elements import mean_values
from ...mesh.network_mesh import NetworkMesh
from ...network.conditions import Dirichlet
from ...network.refinement import Refinement
from ...network.wells import Points


class Local(NamedTuple):
    """The operator, with 0 given on the tag "held"; and from its unknowns to some means.

    Those are over each source, and over each cell, whose `parents` are the given ones.
    """

    operator: csr_array
    sources: csr_array
    cells: csr_array
    parents: np.ndarray


def _cell_means(numbers: np.ndarray, means: np.ndarray, count: int) -> csr_array:
    starts = np.arange(len(numbers) + 1) * len(means)
    return csr_array((np.tile(means, len(numbers)), numbers.ravel(), starts), (len(numbers), count))


def by_scheme(
    mesh: NetworkMesh, sources: Points, kappa: np.ndarray, degree: int, scheme: InteriorPenalty
) -> Local:
    """As a model has it."""
    boundary = Boundary(mesh, [Dirichlet(0, "held")] * bool(mesh.given.tags["held"].size))
    own = mesh.functions.on_cells(mesh.partition.local(kappa))
    forms = DiffusionForms(mesh, degree, own, boundary, scheme)
    layout = WholeLayout(mesh, degree, "gll", forms.is_continuous)
    unknowns, operator = layout.unknowns, local_rows(layout.matrix(forms.operator))
    numbers = unknowns.numbers[np.argsort(mesh.partition.cell_ids)]
    cells = _cell_means(numbers, mean_values(unknowns.elements[0]), unknowns.size)
    return Local(operator, point_means(mesh, unknowns, sources), cells, mesh.fine.parent)


def by_quadratics(fine: Refinement, held: np.ndarray, sources: Points, kappa: np.ndarray) -> Local:
    """Continuous ones, without the cost of a Firedrake mesh. Each cell's points must be sorted."""
    topology, dimension = fine.topology, fine.cells.shape[1] - 1
    facets = topology.cell_facets[:, :: -1 if dimension == 1 else 1]  # opposite each corner
    is_held = np.isin(facets, topology.find(fine.subdivide_facets(held)))
    subdomain = Subdomain(
        fine.points[fine.cells], facets, ~is_held, Data.constant(kappa[fine.parent])
    )
    numbering = Numbering(Problem([subdomain]), 2, False, [])
    term = Conduction(subdomain, 2).term(numbering)
    used, numbers = np.unique(numbering.unknowns[term.nodes], return_inverse=True)
    numbers, blocks = numbers.reshape(term.nodes.shape), term.matrix.swapaxes(1, 2) @ term.matrix
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
    operator = csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
    is_given = np.isin(used, numbering.unknowns[numbering.nodes(Site.of_sides(subdomain, is_held))])
    operator += diags_array(1e10 * is_given * operator.diagonal())
    values = lagrange(2, sources.weights[:, 1:]) * sources.shares[:, None]
    places = np.repeat(sources.rows, values.shape[1]), numbers[sources.cells].ravel()
    means = csr_array((values.ravel(), places), (sources.count, len(used)))
    points, fractions = rule(dimension, 2)
    cells = _cell_means(numbers, fractions @ lagrange(2, points), len(used))
    return Local(operator, means, cells, fine.parent)
