"""The domains layout: a mixed space over one mesh for each domain, assembled by our parloops.

Each integrand is compiled once, on ``mesh.whole``. Its kernel then runs over each domain's
cells and boundary facets, and over the interface facets of each pair of domains, with those
meshes' coordinates and into those spaces' blocks of the mixed matrix.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, product

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc
from pyop2 import op2

from ..forms.mirror import Leaf
from ..forms.stand_ins import StandIns
from ..mesh import internals
from ..mesh.network_mesh import NetworkMesh
from ..parallel import gathered
from .layout import Bilinear, Layout, Linear
from .unknowns import Unknowns, node_count


def mixed_space(mesh: NetworkMesh, degrees: Sequence[int], variant: str | None = None) -> Space:
    return fd.MixedFunctionSpace(
        [
            fd.FunctionSpace(domain, "DG", p, variant=variant)
            for domain, p in zip(mesh.domains, degrees, strict=True)
        ]
    )


class Patch:
    """Cells or facets whose one or two sides each lie in one domain.

    Parameters
    ----------
    domains
        The domain of each side.
    cells, domain_cells : (rows, sides) arrays
        Each side's cell, numbered in ``mesh.whole`` and in its domain's mesh.
    local_facets : (rows, sides) array or None
    """

    def __init__(
        self,
        mesh: NetworkMesh,
        domains: tuple[int, ...],
        cells: np.ndarray,
        domain_cells: np.ndarray,
        local_facets: np.ndarray | None,
    ) -> None:
        self.domains, self._cells = domains, cells
        self.set = op2.Set(len(cells), "DomainPatch", comm=mesh.comm)
        self._maps: dict[object, op2.Map] = {}
        dats, maps = [], []
        for domain, own_cells in zip(domains, domain_cells.T, strict=True):
            coordinates = mesh.domains[domain].coordinates
            space = coordinates.function_space()
            dats.append(coordinates.dat)
            maps.append(self._map(space.node_set, space.cell_node_list[own_cells]))
        self._inputs = {
            "coordinates": op2.MixedDat(dats)(op2.READ, op2.MixedMap(maps))
            if len(domains) == 2
            else dats[0](op2.READ, maps[0])
        }
        if local_facets is not None:
            facets = op2.Dat(op2.DataSet(self.set, len(domains)), local_facets, np.uintc)
            self._inputs["facets"] = facets(op2.READ)

    def _map(self, target: op2.Set, nodes: np.ndarray) -> op2.Map:
        arity = int(np.prod(nodes.shape[1:]))
        return op2.Map(self.set, target, arity, nodes.reshape(-1, arity))

    def argument(self, source: str | op2.Global | op2.Constant | fd.Function) -> object:
        """The parloop argument for one of a kernel's inputs."""
        if isinstance(source, str):
            return self._inputs[source]
        if not isinstance(source, fd.Function):
            return source(op2.READ)
        space = source.function_space()
        if (key := space.ufl_element()) not in self._maps:
            self._maps[key] = self._map(space.node_set, space.cell_node_list[self._cells])
        return source.dat(op2.READ, self._maps[key])

    def rows(self, unknowns: Unknowns, kind: int, target: op2.Set) -> op2.Map:
        """The map to the mixed space. A side of another degree goes to the spare last entry."""
        if kind not in self._maps:
            nodes = unknowns.local[self._cells, : node_count(unknowns.elements[kind])]
            nodes[unknowns.kind[self._cells] != kind] = unknowns.local_size
            self._maps[kind] = self._map(target, nodes)
        return self._maps[kind]


class Loops:
    """The parloops of one form. Its coefficients' halos are exchanged once for all of them."""

    def __init__(self) -> None:
        self._by_event: dict[str, list[internals.Loop]] = defaultdict(list)
        self._fields: dict[fd.Function, None] = {}
        self.stand_ins: list[StandIns] = []
        self._reals: list[tuple[fd.Function, op2.Global]] = []

    def watch(
        self, source: str | Leaf, sides: int
    ) -> str | op2.Global | op2.Constant | fd.Function:
        """A kernel's input, as `Patch.argument` takes it."""
        if isinstance(source, str):
            return source
        if isinstance(source, fd.Constant):
            return source.dat
        if source.ufl_element().family() == "Real":  # the kernel takes a copy for each side
            copies = op2.Global(sides * source.dat.cdim, dtype=float, comm=source.comm)
            self._reals.append((source, copies))
            return copies
        self._fields[source] = None
        return source

    def add(self, loop: internals.Loop, patch: Patch) -> None:
        event = "NetDGJunctionAssembly" if len(set(patch.domains)) > 1 else "NetDGDomainAssembly"
        self._by_event[event].append(loop)

    def run(self) -> None:
        for shared in self.stand_ins:
            shared.update()
        for real, copies in self._reals:
            copies.data[:] = np.resize(real.dat.data_ro, copies.data.shape)
        for field in self._fields:
            field.dat.global_to_local_begin(op2.READ)
            field.dat.global_to_local_end(op2.READ)
        for event, loops in self._by_event.items():
            with PETSc.Log.Event(event):
                for loop in loops:
                    loop.run()


class DomainsLayout(Layout):
    def __init__(self, mesh: NetworkMesh, degrees: np.ndarray, variant: str | None) -> None:
        self._mesh = mesh
        self.unknowns = unknowns = Unknowns(mixed_space(mesh, degrees.tolist(), variant))
        self._kinds = np.unique(degrees, return_inverse=True)[1]
        self._spaces = [fd.FunctionSpace(mesh.whole, element) for element in unknowns.elements]
        self._entries = op2.Set(unknowns.local_size + 1, "MixedEntries", comm=mesh.comm)
        # PETSc ignores the spare entry, because its global number is negative.
        self._numbers = np.append(unknowns.lgmap.indices, PETSc.IntType(-1))
        self._domain = mesh.partition.local(mesh.network.domains)
        self._domain_cell = np.empty(len(self._domain), dtype=PETSc.IntType)
        for cells in unknowns.cells:
            self._domain_cell[cells] = np.arange(len(cells))

    @cached_property
    def _patches(self) -> dict[str, list[Patch]]:
        mesh, pairs = self._mesh, self._mesh.pairs
        cells, facets = pairs.cells[: pairs.classes[1]], pairs.local_facets[: pairs.classes[1]]
        order = np.argsort(self._domain[cells], axis=1, kind="stable")  # halves the patches
        return {
            "cell": self._split(np.arange(mesh.partition.owned)[:, None], None),
            "exterior_facet": self._split(*internals.boundary_sides(mesh.whole)),
            "interior_facet": self._split(
                *(np.take_along_axis(a, order, 1) for a in (cells, facets))
            ),
        }

    def _split(self, cells: np.ndarray, local_facets: np.ndarray | None) -> list[Patch]:
        """Group rows by their domains. Parloops are collective, so all ranks make all groups."""
        shape = (len(self._kinds),) * cells.shape[1]
        keys = np.ravel_multi_index(tuple(self._domain[cells].T), shape)
        everywhere = np.unique(gathered(self._mesh.comm, np.unique(keys)))
        order = np.argsort(keys, kind="stable")
        groups = np.split(order, np.searchsorted(keys[order], everywhere))[1:]
        return [
            Patch(
                self._mesh,
                tuple(map(int, np.unravel_index(key, shape))),
                cells[rows],
                self._domain_cell[cells[rows]],
                None if local_facets is None else local_facets[rows],
            )
            for key, rows in zip(everywhere, groups, strict=True)
        ]

    def _add_loops(
        self, loops: Loops, form: ufl.Form, kinds: tuple[int, ...], output: Callable[..., object]
    ) -> None:
        """Those that add a form to ``output(*maps)``, for arguments of the elements `kinds`."""
        loops.stand_ins.append(shared := StandIns(form))
        for integral in chain.from_iterable(map(internals.compile_integrals, shared.terms)):
            sides = 1 + (integral.integral_type == "interior_facet")
            inputs = [loops.watch(source, sides) for source in integral.inputs]
            for patch in self._with_kinds(integral.integral_type, kinds):
                maps = (patch.rows(self.unknowns, kind, self._entries) for kind in kinds)
                arguments = output(*maps), *map(patch.argument, inputs)
                loops.add(internals.Loop(integral.kernel, patch.set, *arguments), patch)

    def _with_kinds(self, integral_type: str, kinds: tuple[int, ...]) -> Iterator[Patch]:
        for patch in self._patches[integral_type]:
            if set(kinds) <= {self._kinds[domain] for domain in patch.domains}:
                yield patch

    def empty_matrix(self) -> PETSc.Mat:
        matrix = self.unknowns.matrix(self._mesh.pairs.cells)
        numbering = PETSc.LGMap().create(self._numbers, comm=self._mesh.comm)
        matrix.setLGMap(numbering, numbering)
        return matrix

    def repeated_matrix(self, form: Bilinear, matrix: PETSc.Mat) -> Callable[[], object]:
        target, loops = internals.PreallocatedMat(matrix, op2.DataSet(self._entries)), Loops()
        for (row, tests), (column, trials) in product(enumerate(self._spaces), repeat=2):
            a = form(fd.TrialFunction(trials), fd.TestFunction(tests))
            self._add_loops(loops, a, (row, column), lambda *maps: target(op2.INC, maps))

        def assemble() -> None:
            matrix.zeroEntries()
            loops.run()
            matrix.assemble()

        return assemble

    def repeated_vector(self, form: Linear) -> Callable[[], PETSc.Vec]:
        target, loops = op2.Dat(self._entries), Loops()
        for kind, space in enumerate(self._spaces):
            linear = form(fd.TestFunction(space))
            self._add_loops(loops, linear, (kind,), lambda rows: target(op2.INC, rows))

        def assemble() -> PETSc.Vec:
            target.zero()
            loops.run()
            vector = self.unknowns.vector()
            vector.zeroEntries()
            vector.setValues(self._numbers[:-1], target.data_ro[:-1], addv=True)
            vector.assemble()
            return vector

        return assemble
