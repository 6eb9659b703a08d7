"""The one term that couples a network to its bulk: Σ over sides ∫ β (T u − û)(T v − v̂)."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..mesh.base import BaseMesh
from ..mesh.elements import nodes_and_lumped_mass
from ..network.topology import join
from ..parallel import anywhere, total
from .joint import JointState, JointUnknowns, stacked
from .samples import Samples
from .traces import Sides
from .unknowns import Unknowns, local_rows, sparse_matrix

#: A wall that is this much more open than the cells beside it resists nothing that they can show.
MOST_OPEN = 1e6


def times(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """A product, from owned rows to owned rows."""
    x, y = matrix.createVecs()[:: -1 if transposed else 1]
    x.array = values
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    return y.array_r.copy()


def scaled(matrix: PETSc.Mat, by_row: np.ndarray) -> PETSc.Mat:
    factors, result = matrix.createVecLeft(), matrix.copy()
    factors.array = by_row
    result.diagonalScale(factors)
    return result


def jump_matrix(
    samples: Samples, bulk: Unknowns, network: Unknowns, means: bool = False
) -> PETSc.Mat:
    """From joint unknowns to û − T u at each sample."""
    trace = samples.of_bulk(bulk, means)
    trace.scale(-1)
    return stacked([[trace, samples.of_network(network, means)]])


def cellwise(mesh: BaseMesh) -> Unknowns:
    return Unknowns(mesh.functions.space("DG", 0))


class Wall:
    """`sides` are those of fractures. Vessels have none.

    Attributes
    ----------
    conductances
        β times the area, for each sample.
    matrix
        The term, on the joint unknowns.
    """

    def __init__(
        self, samples: Samples, bulk: Unknowns, network: Unknowns, sides: Sides | None
    ) -> None:
        self.samples, self.sides = samples, sides
        self.unknowns = JointUnknowns(bulk, network, self)
        self.jump = jump_matrix(samples, bulk, network)

    def set_conductances(self, conductances: np.ndarray) -> None:
        self._given = conductances
        self._use(conductances)

    def _use(self, conductances: np.ndarray) -> None:
        self.conductances = conductances
        self.matrix = self.jump.transposeMatMult(scaled(self.jump, conductances))

    def limit(self, bulk_diagonal: np.ndarray) -> bool:
        """Hold a fracture's wall to MOST_OPEN times the rock's own terms. Says if that changed it.

        An open joint in granite has 1e14, times which the rounding of u outweighs the flow.
        """
        if self.sides is None:
            return False
        diagonal = np.append(np.abs(bulk_diagonal), np.zeros(self.unknowns.parts[1].size))
        limited = np.minimum(self._given, MOST_OPEN * times(self._squared_jump, diagonal))
        if has_changed := anywhere(self.unknowns.comm, (limited != self.conductances).any()):
            self._use(limited)
        return has_changed

    @cached_property
    def _squared_jump(self) -> PETSc.Mat:
        squares = local_rows(self.jump).power(2)
        return sparse_matrix(squares, self.unknowns.size, self.unknowns.comm)

    @cached_property
    def _cell_jump(self) -> PETSc.Mat:
        """On a fracture its entries are exactly ±1."""
        samples = self.samples
        return jump_matrix(samples, cellwise(samples.bulk), cellwise(samples.network))

    def rates(self, state: JointState, with_rest: bool = True) -> np.ndarray:
        """What passes from the network into the bulk at each sample."""
        levels = np.concatenate([part.level.dat.data_ro for part in state.parts])
        if self.sides is None:  # a mean's shares add up to 1 only to rounding
            levels -= max(state.comm.allgather(levels.max(initial=-np.inf)))
        jumps = times(self._cell_jump, levels)
        return self.conductances * (jumps + times(self.jump, state.rest.array_r) * with_rest)

    def losses(self, rates: np.ndarray) -> np.ndarray:
        """What each row loses by them."""
        return times(self.jump, rates, transposed=True)

    def gains(self, rates: np.ndarray) -> list[np.ndarray]:
        """What each owned cell of the bulk, and each of the network, gains by them."""
        lost = times(self._cell_jump, rates, transposed=True)
        return np.split(-lost, [self.samples.bulk.partition.owned])

    def components(self) -> list[np.ndarray]:
        """For each part, the joint component of each of its own."""
        samples = self.samples
        ours, theirs = (mesh.given.topology.components for mesh in (samples.bulk, samples.network))
        first, count = ours.max() + 1, ours.max() + theirs.max() + 2
        own = first + samples.network.partition.local(theirs)[samples.cells]
        links = own[samples.rows] * count + ours[samples.bulk_cells]
        links = np.unique(links[self.conductances[samples.rows] > 0])
        links = np.concatenate(samples.bulk.comm.allgather(links))
        return np.split(join(count, *np.divmod(links, count)), [first])

    # What the preconditioner needs, where the exchange is strong.

    def _spaces(self, degree: int, broken: Sequence[bool]) -> list[Unknowns]:
        meshes = self.samples.bulk, self.samples.network
        return [
            Unknowns(
                fd.FunctionSpace(mesh.whole, "DG" if is_broken else "CG", degree, variant="gll")
            )
            for mesh, is_broken in zip(meshes, broken, strict=True)
        ]

    def _at_nodes(self, sides: Sides, spaces: list[Unknowns]) -> tuple[PETSc.Mat, np.ndarray]:
        """The jump at each node of the fractures, and its conductance with a lumped mass."""
        nodes, fraction = nodes_and_lumped_mass(spaces[1].elements[0])
        samples = sides.samples(nodes, np.ones(len(nodes)))
        by_side = np.bincount(self.samples.sides(), self.conductances)
        return jump_matrix(samples, spaces[0], spaces[1]), fraction * by_side[samples.sides()]

    def lumped(self, degree: int) -> PETSc.Mat | None:
        """The term on the continuous spaces without the positive entries that mislead hypre."""
        if self.sides is None:
            return None
        jump, conductances = self._at_nodes(self.sides, self._spaces(degree, [False, False]))
        return jump.transposeMatMult(scaled(jump, conductances))

    def tied(self) -> PETSc.Mat:
        """The embedding of functions that exchange nothing."""
        return self._tied_nodes(self.sides) if self.sides else self._tied_averages()

    def _tied_nodes(self, sides: Sides) -> PETSc.Mat:
        """One for each group of unknowns that the traces identify."""
        unknowns = self.unknowns
        comm, degree = unknowns.comm, unknowns.lowest_degree
        spaces = self._spaces(degree, [not part.is_continuous for part in unknowns.parts])
        jump = self._at_nodes(sides, spaces)[0]
        pairs = np.concatenate(comm.allgather(jump.getValuesCSR()[1].reshape(-1, 2)))
        members, pairs = np.unique(pairs, return_inverse=True)
        groups = join(len(members), *pairs.reshape(-1, 2).T)
        start, end = jump.getOwnershipRangeColumn()
        ours = (members >= start) & (members < end)
        entries = np.ones(ours.sum()), (members[ours] - start, groups[ours])
        local = csr_array(entries, shape=(end - start, groups.max() + 1))
        # Groups are numbered by their first members, whose ranks own them.
        owned = ours[np.unique(groups, return_index=True)[1]].sum()
        return unknowns.embedding(degree, broken=True) @ sparse_matrix(local, int(owned), comm)

    def _tied_averages(self) -> PETSc.Mat:
        """Each continuous function of the bulk, with its mean round the wall on the network."""
        (bulk, network), samples = self._spaces(1, [False, False]), self.samples
        near = scaled(samples.of_network(network), self.conductances)
        sums = times(near, np.ones(len(samples.cells)), transposed=True)
        average = scaled(near.transposeMatMult(samples.of_bulk(bulk)), 1 / np.where(sums, sums, 1))
        ours, theirs = (part.embedding(1) for part in self.unknowns.parts)
        return stacked([[ours], [theirs @ average]])

    def is_strong(self, matrix: PETSc.Mat, scale: float) -> bool:
        """Whether the term outweighs the bulk's own in some row of a matrix `scale` times ours."""
        ours, whole = (
            self.unknowns.split(m.getDiagonal().array_r)[0] for m in (self.matrix, matrix)
        )
        return bool(total(self.unknowns.comm, (scale * ours > 0.5 * whole).sum())[0])
