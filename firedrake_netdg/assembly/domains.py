"""The domains layout: a mixed space over one mesh for each domain, assembled by our parloops.

Each integrand is compiled once, on ``mesh.whole``. Its kernel then runs over each domain's
cells and boundary facets, and over the interface facets of each pair of domains, with those
meshes' coordinates and into those spaces' blocks of the mixed matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2

from ..mesh import internals
from ..mesh.network_mesh import NetworkMesh
from .unknowns import Unknowns, node_count


def mixed_space(mesh: NetworkMesh, degrees: Sequence[int], variant: str | None = None) -> Any:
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
        # With no core part, a parloop waits for its halos before it starts.
        self.set = op2.Set((0, len(cells), len(cells)), "DomainPatch", comm=mesh.comm)
        self._maps: dict[Any, op2.Map] = {}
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

    def argument(self, source: Any) -> Any:
        """The parloop argument for one of a kernel's inputs."""
        if isinstance(source, str):
            return self._inputs[source]
        if isinstance(source, fd.Constant):
            return source.dat(op2.READ)
        if source.ufl_element().family() == "Real":  # the kernel takes a copy for each side
            values = np.tile(source.dat.data_ro.ravel(), len(self.domains))
            return op2.Global(len(values), values, comm=self.set.comm)(op2.READ)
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


class DomainsLayout:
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
        everywhere = np.unique(np.concatenate(self._mesh.comm.allgather(np.unique(keys))))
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

    def _run(self, form: Any, kinds: tuple[int, ...], output: Callable[..., Any]) -> None:
        """Add a form to ``output(*maps)``, wherever its arguments have the elements `kinds`."""
        for integral in internals.compile_integrals(form) if not form.empty() else ():
            for patch in self._with_kinds(integral.integral_type, kinds):
                maps = (patch.rows(self.unknowns, kind, self._entries) for kind in kinds)
                inputs = map(patch.argument, integral.inputs)
                with PETSc.Log.Event(_EVENTS[len(set(patch.domains))]):
                    op2.parloop(integral.kernel, patch.set, output(*maps), *inputs)

    def _with_kinds(self, integral_type: str, kinds: tuple[int, ...]) -> Iterator[Patch]:
        for patch in self._patches[integral_type]:
            if set(kinds) <= {self._kinds[domain] for domain in patch.domains}:
                yield patch

    def matrix(self, form: Callable[[Any, Any], Any], reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble ``form(u, v)``, into an earlier matrix if one is given."""
        if reuse is None:
            matrix = self.unknowns.matrix(self._mesh.pairs.cells)
            numbering = PETSc.LGMap().create(self._numbers, comm=self._mesh.comm)
            matrix.setLGMap(numbering, numbering)
        else:
            matrix = reuse
            matrix.zeroEntries()
        target = internals.PreallocatedMat(matrix, op2.DataSet(self._entries))
        for (row, tests), (column, trials) in product(enumerate(self._spaces), repeat=2):
            a = form(fd.TrialFunction(trials), fd.TestFunction(tests))
            self._run(a, (row, column), lambda *maps: target(op2.INC, maps))
        matrix.assemble()
        return matrix

    def vector(self, form: Callable[[Any], Any]) -> PETSc.Vec:
        """Assemble ``form(v)``."""
        target = op2.Dat(self._entries)
        for kind, space in enumerate(self._spaces):
            self._run(form(fd.TestFunction(space)), (kind,), lambda rows: target(op2.INC, rows))
        vector = self.unknowns.vector()
        vector.zeroEntries()
        vector.setValues(self._numbers[:-1], target.data_ro[:-1], addv=True)
        vector.assemble()
        return vector


_EVENTS = {1: "NetDGDomainAssembly", 2: "NetDGJunctionAssembly"}
