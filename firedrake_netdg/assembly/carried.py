"""The solute that fluid takes through a wall, at the concentration upstream.

Each model's flow is constant on a facet, and has a constant divergence in a cell. The flow through
the wall is made so too, or a uniform concentration would not stay uniform.
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..mesh.elements import quadrature, tabulate
from .joint import block_diagonal, stacked
from .samples import Samples
from .unknowns import Unknowns, sparse_matrix
from .wall import Wall, cellwise, scaled, times


class Carried(NamedTuple):
    """The term on the joint unknowns; the matrix from them to what enters the bulk at some points;
    and the local network cell of each point.
    """

    term: PETSc.Mat
    passing: PETSc.Mat
    cells: np.ndarray


def across_fractures(wall: Wall, samples: Samples, rates: np.ndarray) -> Carried:
    """`rates` are at the flow's `samples`, which may be too few for the solute's degree."""
    by_area = np.bincount(samples.sides(), rates) / np.bincount(samples.sides(), samples.measures)
    own, (bulk, network) = wall.samples, wall.unknowns.parts
    rates = by_area[own.sides()] * own.measures
    passing = _upstream(own.of_bulk(bulk), own.of_network(network), rates)
    return Carried(wall.jump.transposeMatMult(passing), passing, own.cells)


def across_vessels(wall: Wall, samples: Samples, rates: np.ndarray) -> Carried:
    """Cells gain the mean upstream, but lose their own values, or slopes could grow for ever."""
    bulk, network = wall.unknowns.parts
    ring, axis = samples.of_bulk(bulk, means=True), samples.of_network(network, means=True)
    inwards, outwards = (-rates).clip(min=0), rates.clip(min=0)
    losses = [
        times(samples.of_bulk(cellwise(samples.bulk)), inwards, transposed=True),
        times(samples.of_network(cellwise(samples.network)), outwards, transposed=True),
    ]
    term = stacked(
        [
            [None, ring.transposeMatMult(scaled(axis, -outwards))],
            [axis.transposeMatMult(scaled(ring, -inwards)), None],
        ]
    )
    drained = block_diagonal(*map(_drained, wall.unknowns.parts, losses))
    term.axpy(1, drained, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return Carried(term, _upstream(ring, axis, rates), samples.cells)


def _upstream(bulk: PETSc.Mat, network: PETSc.Mat, rates: np.ndarray) -> PETSc.Mat:
    return stacked([[scaled(bulk, rates.clip(max=0)), scaled(network, rates.clip(min=0))]])


def _drained(unknowns: Unknowns, losses: np.ndarray) -> PETSc.Mat:
    """The mean of c v in each owned cell, times the fluid that it loses."""
    (element,) = unknowns.elements
    points, fractions = quadrature(element.cell.topological_dimension, 2 * element.degree())
    basis, cells = tabulate(element, points), np.flatnonzero(losses)
    blocks = losses[cells, None, None] * (basis * fractions @ basis.T)
    rows, columns = np.broadcast_arrays(
        unknowns.numbers[cells, :, None] - unknowns.start, unknowns.numbers[cells, None]
    )
    entries = blocks.ravel(), (rows.ravel(), columns.ravel())
    local = csr_array(entries, shape=(unknowns.size, unknowns.global_size))
    return sparse_matrix(local, unknowns.size, unknowns.comm)
