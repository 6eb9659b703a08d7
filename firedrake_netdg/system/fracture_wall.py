"""The two sides of each fracture, along which the rock is cut.

On each side, T u is the trace of the rock's unknown, and β (û − T u) passes for each area.
"""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..aliases import Coefficient
from ..assembly.matrices import scaled, times
from ..assembly.samples import Samples
from ..assembly.traces import Sides
from ..assembly.unknowns import Unknowns, local_rows, sparse_matrix
from ..caching import Cached
from ..errors import NetworkError
from ..mesh.elements import nodes_and_lumped_mass, quadrature
from ..network.topology import join
from ..parallel import gathered
from ..results.fluxes import Fluxes
from .form_parts import FormPart
from .part import Part
from .wall import Wall, jump_matrix, sample_degree, upstream

#: A wall that is this much more open than the cells beside it resists nothing that they can show.
MOST_OPEN = 1e6


class FractureWall(Wall):
    ties_a_surface = True

    def __init__(
        self, bulk: Part, network: Part, exchange: Coefficient, oncotic: Coefficient = 0
    ) -> None:
        self.sides = Sides(bulk.mesh, network.mesh)
        rule = quadrature(network.mesh.given.dimension, 2 * sample_degree(bulk, network))
        self._checked, self._anchors = Cached[None](), Cached[np.ndarray]()
        super().__init__(bulk, network, exchange, oncotic, self.sides.samples(*rule))

    def attach(self, bulk: Part, network: Part) -> None:
        if isinstance(bulk, FormPart):
            self._checked.get(bulk, lambda: self._require_no_condition(bulk))
        super().attach(bulk, network)

    def _require_no_condition(self, bulk: FormPart) -> None:
        if (taken := np.intersect1d(bulk.forms.open_facets, self.sides.facets)).size:
            raise NetworkError(
                f"The rock has a condition on a fracture, at {bulk.mesh.places.describe(taken[0])}"
                ", where the exchange is its condition. Put it on the network's problem."
            )

    def follow(self, inverse_step: float) -> None:
        super().follow(inverse_step)
        if not self.bulk.unknowns.is_continuous:
            self.bulk.state.anchors = self._anchors.get(self.version, self._stiffest_rows)

    def _stiffest_rows(self) -> np.ndarray:
        """The rest must be smallest on the fracture, where the exchange multiplies its rounding."""
        rock, given = self.bulk.unknowns, self.permeabilities * self.samples.measures
        rows = rock.numbers[: rock.owned_cells] - rock.start
        stiffest = times(self._squared_jump, given, transposed=True)[rows].argmax(axis=1)
        return rows[np.arange(len(rows)), stiffest]

    def _conductances(self, inverse_step: float) -> np.ndarray:
        """At most MOST_OPEN times the rock's own terms.

        An open joint in granite has 1e14, times which the rounding of u outweighs the flow.
        """
        given, stiffness = (
            self.permeabilities * self.samples.measures,
            self.bulk.stiffness(inverse_step),
        )
        if stiffness is None:
            return given
        diagonal = np.append(stiffness, np.zeros(self.network.unknowns.size))
        return np.minimum(given, MOST_OPEN * times(self._squared_jump, diagonal))

    def _by_permeability(self) -> np.ndarray:
        measures = self.samples.measures
        return measures * (self.conductances == self.permeabilities * measures)

    @cached_property
    def _squared_jump(self) -> PETSc.Mat:
        squares = local_rows(self.jump).power(2)
        return sparse_matrix(squares, self.unknowns.size, self.unknowns.comm)

    def book_facets(self, bulk: Fluxes | None, rates: np.ndarray) -> None:
        if bulk:
            rock, by_side = self.bulk.mesh, np.bincount(self.samples.sides(), rates)
            entering = np.zeros(rock.places.count)
            for facets, values in rock.comm.allgather((self.sides.own()[1], by_side)):
                entering[facets] = values
            bulk.outflows = bulk.outflows - rock.partition.at_sides(entering)

    def carried(self, samples: Samples, rates: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The flow's `samples` may be too few for the solute's degree, so it takes its own."""
        sides, own = samples.sides(), self.samples
        by_area = np.bincount(sides, rates) / np.bincount(sides, samples.measures)
        values = own.of_bulk(self.bulk.unknowns), own.of_network(self.network.unknowns)
        passing = upstream(*values, by_area[own.sides()] * own.measures)
        return self.jump.transposeMatMult(passing), passing

    def _at_nodes(self, spaces: list[Unknowns]) -> tuple[PETSc.Mat, np.ndarray]:
        """The jump at each node of the fractures, and its conductance with a lumped mass."""
        rock, fractures = spaces
        nodes, fraction = nodes_and_lumped_mass(fractures.elements[0])
        samples = self.sides.samples(nodes, np.ones(len(nodes)))
        by_side = np.bincount(self.samples.sides(), self.conductances)
        return jump_matrix(samples, rock, fractures), fraction * by_side[samples.sides()]

    def lumped(self, degree: int) -> PETSc.Mat:
        jump, conductances = self._at_nodes(self._spaces(degree, [False, False]))
        return jump.transposeMatMult(scaled(jump, conductances))

    def tied(self) -> PETSc.Mat:
        """One function for each group of unknowns that the traces identify."""
        unknowns = self.unknowns
        comm, degree = unknowns.comm, unknowns.lowest_degree
        spaces = self._spaces(degree, [not part.is_continuous for part in unknowns.parts])
        jump = self._at_nodes(spaces)[0]
        pairs = gathered(comm, jump.getValuesCSR()[1].reshape(-1, 2))
        members, pairs = np.unique(pairs, return_inverse=True)
        groups = join(len(members), *pairs.reshape(-1, 2).T)
        start, end = jump.getOwnershipRangeColumn()
        ours = (members >= start) & (members < end)
        entries = np.ones(ours.sum()), (members[ours] - start, groups[ours])
        local = csr_array(entries, shape=(end - start, groups.max() + 1))
        # Groups are numbered by their first members, whose ranks own them.
        owned = ours[np.unique(groups, return_index=True)[1]].sum()
        return unknowns.embedding(degree, broken=True) @ sparse_matrix(local, int(owned), comm)
