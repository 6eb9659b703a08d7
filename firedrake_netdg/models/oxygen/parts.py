"""The two unknowns of Oxygen: the PO2 P in the blood, and p in the tissue.

    vessel    Q dC(P)/ds = −q
    tissue    −div(Dα grad p) = q δ − M p / (p + pc)

C is the blood's oxygen content, and q is what a unit of length loses through the wall. These are
the equations of the Secomb group's program GreensV4.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, diags_array
from ufl.core.expr import Expr

from ...assembly.levelled import Levelled
from ...assembly.unknowns import Unknowns, sparse_matrix
from ...forms.stand_ins import assembled, coefficient
from ...mesh.functions import scatter
from ...mesh.network_mesh import NetworkMesh
from ...mesh.partition import cell_values
from ...parallel import gathered
from ...results.fluxes import Fluxes
from ...system.form_parts import DiffusionPart
from ...system.part import Derivative, Part
from .laws import Hill
from .perfusion import Perfusion


class TissuePart(DiffusionPart):
    """Diffusion and Michaelis–Menten uptake. That is taken at the nodes, so as not to pass 0."""

    is_absolute = True

    def __init__(self, plain: DiffusionPart, demand: Expr, half: float) -> None:
        super().__init__(plain.forms, plain.layout, plain.state, plain.mirror, plain.function)
        self._demand, self._half = demand, half
        self._demands = self.layout.vector(lambda v: coefficient(demand) * v * fd.dx).array_r.copy()

    def _shares(self) -> np.ndarray:
        """Of the demand. Below 0 it is the tangent, so that the law is concave throughout."""
        p = self.state.values().array_r
        return p / (self._half + p.clip(min=0))

    def residual(self) -> PETSc.Vec:
        residual = super().residual()
        residual.array -= self._demands * self._shares()
        return residual

    def derivatives(self, source: Part) -> list[Derivative]:
        def slopes() -> PETSc.Mat:
            unknowns, p = self.unknowns, self.state.values().array_r.clip(min=0)
            own, shape = (
                self._demands * self._half / (self._half + p) ** 2,
                (unknowns.size, unknowns.global_size),
            )
            rows = csr_array(
                (own, unknowns.start + np.arange(len(p)), np.arange(len(p) + 1)), shape
            )
            return sparse_matrix(rows, unknowns.size, unknowns.comm)

        return super().derivatives(source) + [Derivative([self], [self], slopes)] * (source is self)

    def sink(self) -> Expr:
        return self._demand * self.function / (self._half + ufl.max_value(self.function, 0))

    def anchors(self, unknowns: Sequence[fd.Function]) -> np.ndarray:
        return Part.anchors(self, unknowns)

    def fluxes(self) -> Fluxes:
        fluxes, shares = super().fluxes(), fd.Function(self.space)
        shares.dat.data_wo[:] = self._shares()
        v = fd.TestFunction(self.mesh.functions.space("DG", 0))
        fluxes.sources = -cell_values(assembled(coefficient(self._demand) * shares * v * fd.dx))[
            :, 0
        ]
        return fluxes

    def through_flow(self, span: float) -> np.ndarray:
        return self.state.by_component(self._demands * np.abs(self._shares()))


class BloodPart(Part):
    """Upwind elements of degree 1 for the oxygen that the flow carries. Every rank has all of it.

    At a node, all that arrives comes to one PO2, at which each outflow takes its own red cells.
    """

    meets_walls_at_nodes = shortens_steps = True

    def __init__(self, mesh: NetworkMesh, blood: Perfusion, inlets: np.ndarray, hill: Hill) -> None:
        space = fd.FunctionSpace(mesh.whole, "DG", 1, variant="equispaced")
        super().__init__(Levelled(mesh, Unknowns(space)), fd.Function(space, name="u"))
        fine, self._hill, count = mesh.fine, hill, len(mesh.fine.points)
        flows = blood.flows[fine.parent]
        self._nodes = np.where(flows[:, None] < 0, fine.cells[:, ::-1], fine.cells)
        self._blood, self._cells = np.abs(flows), np.abs(flows) * blood.haematocrits[fine.parent]
        tables = mesh.partition.corner_ids, self.unknowns.numbers
        corners, numbers = map(mesh.partition.gathered, tables)
        #: The unknowns at each cell's upstream end and at its downstream end.
        self._rows = np.where(corners[:, :1] == self._nodes[:, :1], numbers, numbers[:, ::-1])
        enters, self._inlets = np.flatnonzero(np.isfinite(inlets)), inlets[np.isfinite(inlets)]
        fed = [
            blood.supplied(own)[enters].clip(min=0)
            for own in (blood.flows, blood.flows * blood.haematocrits)
        ]
        # What arrives at nodes: from each cell, and then from each inlet.
        self._ends = np.r_[self._nodes[:, 1], enters]
        self._arriving = np.r_[self._blood, fed[0]], np.r_[self._cells, fed[1]]
        volumes, cells = (np.bincount(self._ends, own, count) for own in self._arriving)
        self._is_reached = volumes > 0
        self._mixing = np.where(self._is_reached, volumes, 1), cells
        self._open = fine.topology.find(np.flatnonzero(blood.is_open)[:, None])
        # So that blood which neither flows nor meets the tissue has a value.
        self._leak = 1e-14 * hill.solubility * self._blood.max()

    @cached_property
    def operator(self) -> PETSc.Mat:  # type: ignore[override]
        return self._owned(self._leak * diags_array(np.ones(self.unknowns.global_size)))

    @cached_property
    def load(self) -> PETSc.Vec:  # type: ignore[override]
        return 0 * self.state.rest

    def _owned(self, matrix: csr_array) -> PETSc.Mat:
        start, size = self.unknowns.start, self.unknowns.size
        return sparse_matrix(csr_array(matrix)[start : start + size], size, self.unknowns.comm)

    def pressures(self) -> tuple[np.ndarray, np.ndarray]:
        """At both ends of each cell, and at each node."""
        p = gathered(self.mesh.comm, self.state.values().array_r)[self._rows]
        arriving, ends, count = np.r_[p[:, 1], self._inlets], self._ends, len(self._is_reached)
        oxygen = np.bincount(ends, self._hill.carried(arriving, *self._arriving)[0], count)
        low, high = np.where(self._is_reached, [[np.inf], [-np.inf]], 0)
        flowing = self._arriving[0] > 0
        np.minimum.at(low, ends[flowing], arriving[flowing])
        np.maximum.at(high, ends[flowing], arriving[flowing])
        return p, self._hill.pressure(oxygen, *self._mixing, low, high)

    def _carried(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each cell's node and at its two ends; the slopes of those; the nodes' PO2."""
        p, mixed = self.pressures()
        levels = np.column_stack([mixed[self._nodes[:, 0]], p])
        return *self._hill.carried(levels, self._blood[:, None], self._cells[:, None]), mixed

    def residual(self) -> PETSc.Vec:
        entering, first, last = self._carried()[0].T
        gains, middle = np.empty(self.unknowns.global_size), (first + last) / 2
        gains[self._rows] = np.column_stack([entering - middle, middle - last])
        residual = super().residual()
        residual.array += gains[self.unknowns.start :][: self.unknowns.size]
        return residual

    def derivatives(self, source: Part) -> list[Derivative]:
        return [Derivative([self], [self], self._jacobian)] * (source is self)

    def _jacobian(self) -> PETSc.Mat:
        _, slopes, mixed = self._carried()
        (entering, first, last), (up, down), (start, end) = slopes.T, self._rows.T, self._nodes.T
        size, count = self.unknowns.global_size, len(mixed)
        entries = np.r_[first, last, -first, last] / 2
        within = csr_array(
            (entries, (np.r_[up, up, down, down], np.r_[up, down, up, down])), (size, size)
        )
        mixing = self._hill.carried(mixed, *self._mixing)[1]
        to_nodes = csr_array((last / mixing[end], (end, down)), (count, size))
        return self._owned(within - csr_array((entering, (up, start)), (size, count)) @ to_nodes)

    def shortened(self, falls: np.ndarray) -> np.ndarray:
        """Hill's curve is an S, across which steps would swing. They stop at their content."""
        p, cells = self.state.values().array_r, self.unknowns.cell_of_row
        blood, red = (
            own[self.mesh.partition.cell_ids[cells]] for own in (self._blood, self._cells)
        )
        volumes = np.where(blood > 0, blood, 1), red
        held, slope = self._hill.carried(p, *volumes)
        low, high = np.sort([p, p - falls], axis=0)
        ends = [self._hill.carried(own, *volumes)[0] for own in (low, high)]
        aim = held - slope * falls
        reached = self._hill.pressure(aim.clip(*ends), *volumes, low, high)
        return np.where((ends[0] < aim) & (aim < ends[1]) & (high - low > 0.01), p - reached, falls)

    def _by_local_corner(self, upstream: np.ndarray, downstream: np.ndarray) -> np.ndarray:
        ids, corners = self.mesh.partition.cell_ids, self.mesh.partition.corner_ids
        return np.where(corners == self._nodes[ids, :1], upstream[ids, None], downstream[ids, None])

    def fluxes(self) -> Fluxes:
        entering, _, last = self._carried()[0].T
        outflows = self._by_local_corner(-entering, last)
        return Fluxes(self.mesh, self._open, outflows, np.zeros(len(outflows)))

    def through_flow(self, span: float) -> np.ndarray:
        return self.fluxes().through_flow()

    def result(self) -> fd.Function:
        """Each cell that has a flow starts at its node's PO2, which is the more exact."""
        p, mixed = self.pressures()
        start = self._nodes[:, 0]
        first = np.where((self._blood > 0) & self._is_reached[start], mixed[start], p[:, 0])
        return scatter(self.unknowns.space, self._by_local_corner(first, p[:, 1]), "PO2")
