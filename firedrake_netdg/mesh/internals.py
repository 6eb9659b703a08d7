"""The one module that relies on private parts of Firedrake and PyOP2.

It makes a mesh's interior facets into pairs of cells, and opens up the few other things that
assembly on separate meshes needs. Meshes that are not networks behave as before.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake import functionspacedata, tsfc_interface
from firedrake import mesh as fd_mesh
from firedrake.assemble import get_assembler
from firedrake.mesh import MeshTopology as Topology
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.MPI import Comm
from mpi4py.util.dtlib import from_numpy_dtype
from numpy.typing import ArrayLike
from pyop2 import global_kernel, op2
from pyop2.parloop import LegacyParloop
from tsfc import kernel_args
from ufl.core.expr import Expr

from ..errors import NetworkError
from ..parallel import anywhere
from ..release import unknown_firedrake
from .pairs import Pairs, find_pairs

#: A DMPlex keeps its labels through refinement and in files. Those of release 0.1 have the name.
_NETWORK, _TOPOLOGY = "firedrake_netdg", "network_topology"
_BULK = "bulk_topology"


def require_known_firedrake() -> None:
    """Refuse another kind of Firedrake, or one that lacks something which we use."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(
            f"This Firedrake computes in {np.dtype(PETSc.ScalarType)}, and firedrake_netdg needs "
            "real numbers in double precision. Use Firedrake's default build."
        )
    needed = {
        fd_mesh: ["_Facets.measure_set", "_Facets.subset", "_Facets._collect_unmarked_points"]
        + ["MeshTopology._interior_facet_numbers_classes_set", "MeshTopology.cell_closure"]
        + ["MeshGeometry.locate_cells_ref_coords_and_dists", "plex_from_cell_list"]
        + ["MeshTopology.dm_cell_types"],
        functionspacedata: ["get_facet_node_list", "get_map_cache", "get_entity_node_lists"],
        tsfc_interface: ["compile_form", "extract_firedrake_constants"],
        op2: ["Mat._init", "Parloop.arglist"],
        global_kernel: ["compile_global_kernel"],
        fd: ["Function._at"],
    }
    for module, paths in needed.items():
        for path in paths:
            found = module
            for name in path.split("."):
                found = getattr(found, name, None)
            if found is None:
                raise unknown_firedrake(f"{module.__name__}.{path} is missing")


require_known_firedrake()


class PairFacets(fd_mesh._Facets):
    """Interior facets with one row for each pair of cells."""

    def __init__(self, topology: Topology, pairs: Pairs) -> None:
        rows = op2.Set(pairs.classes, "FacetPairs", comm=topology.comm)
        markers = topology.interior_facets.unique_markers
        super().__init__(
            topology, pairs.facets, pairs.classes, rows, "interior",
            pairs.cells, pairs.local_facets, markers,
        )  # fmt: skip
        # By identity, as PyOP2 takes sets of one size for equal. Firedrake keeps them alive.
        self._widened: dict[int, op2.Subset] = {}

    def measure_set(self, *args: object, **kwargs: object) -> op2.Set:
        return self._all_pairs(super().measure_set(*args, **kwargs))

    def subset(self, markers: object) -> op2.Set:
        return self._all_pairs(super().subset(markers))

    def _all_pairs(self, rows: op2.Set) -> op2.Set:
        """Firedrake's subsets keep one row of each facet."""
        if rows is self.set:
            return rows
        if id(rows) not in self._widened:
            chosen = np.isin(self.facets, self.facets[rows.indices])
            widened = op2.Subset(self.set, np.flatnonzero(chosen))
            self._widened[id(rows)] = self._widened[id(widened)] = widened
        return self._widened[id(rows)]

    @property
    def point2facetnumber(self) -> np.ndarray:
        raise NetworkError(
            "PatchPC and PatchSNES know one pair of cells at each facet, so they cannot work on "
            "a network. Use firedrake_netdg.TwoLevelPC or firedrake.ASMStarPC."
        )


_stock_facet_node_list = functionspacedata.get_facet_node_list


def _facet_node_list(
    mesh: Topology, kind: str, cell_nodes: np.ndarray, offsets: object
) -> np.ndarray:
    facets = getattr(mesh, kind)
    if isinstance(facets, PairFacets):
        return cell_nodes.take(facets.facet_cell, axis=0).reshape(-1, 2 * cell_nodes.shape[1])
    is_ours = isinstance(vars(mesh).get("interior_facets"), PairFacets) or mesh.name == _BULK
    if is_ours and offsets is None and (facets.facet_cell >= 0).all():  # as Firedrake's, but faster
        width = facets.facet_cell.shape[1] * cell_nodes.shape[1]
        return cell_nodes.take(facets.facet_cell, axis=0).reshape(-1, width)
    if kind == "interior_facets" and has_junctions(mesh):
        raise NetworkError(
            "This mesh has facets with three or more cells, but no NetworkMesh made it, so dS "
            "would miss pairs of cells. In place of MeshHierarchy, RelabeledMesh, Submesh, "
            "ExtrudedMesh or load_mesh, use Network.refine, tags, mesh.domains, "
            "Network.extrude or firedrake_netdg.load."
        )
    return _stock_facet_node_list(mesh, kind, cell_nodes, offsets)


def has_junctions(topology: Topology) -> bool:
    """Whether this rank has a facet with three or more cells."""
    plex = topology.topology_dm
    return (
        isinstance(plex, PETSc.DMPlex)
        and plex.getMaxSizes()[1] > 2
        and _most_cells_at_a_facet(topology) > 2
    )


def _most_cells_at_a_facet(topology: Topology) -> int:
    start, end = topology.topology_dm.getHeightStratum(1)
    points = topology.cell_closure
    return int(np.bincount(points[(points >= start) & (points < end)]).max(initial=0))


functionspacedata.get_facet_node_list = _facet_node_list


def cell_facet_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex point of each local facet of each cell."""
    dimension = mesh.topological_dimension
    return mesh.cell_closure[:, -(dimension + 2) : -1]


def pairs_of(mesh: fd.MeshGeometry) -> Pairs:
    stock = mesh.topology.interior_facets
    return find_pairs(cell_facet_points(mesh), stock.facets, stock.classes)


def expose_pairs(mesh: fd.MeshGeometry) -> Pairs:
    """Make ``dS`` visit every pair of cells round each facet of a new mesh."""
    topology = mesh.topology
    stock = topology.interior_facets
    pairs = pairs_of(mesh)
    facets = topology.interior_facets = PairFacets(topology, pairs)
    topology._interior_facet_numbers_classes_set = (pairs.facets, pairs.classes, facets.set)
    # The coordinates' maps were prepared before the swap.
    map_caches = topology._shared_data_cache["get_map_cache"].values()
    if not map_caches or any(maps.pop(stock.set, True) is not None for maps in map_caches):
        raise unknown_firedrake("its caches of facet maps have changed")
    for maps in map_caches:
        maps[facets.set] = None
    return pairs


def distributed_mesh(
    points: np.ndarray, cells: np.ndarray, comm: Comm, name: str, **options: object
) -> tuple[fd.MeshGeometry, np.ndarray, np.ndarray]:
    """A mesh, the input number of each of its cells, and those of each cell's corners."""
    dimension = cells.shape[1] - 1
    plex = fd_mesh.plex_from_cell_list(dimension, cells, points, comm, name=f"{name}_topology")
    if name == "network":
        plex.createLabel(_NETWORK)
    origin = np.arange(plex.getChart()[1], dtype=PETSc.IntType)
    # The default name spells out a given partition. If ranks differ in that, a checkpoint hangs.
    mesh = fd.Mesh(plex, name=name, distribution_name=name, comm=comm, **options)
    if comm.size > 1:
        serial, origin = origin, np.empty(plex.getChart()[1], dtype=origin.dtype)
        arguments = (from_numpy_dtype(origin.dtype), serial, origin, MPI.REPLACE)
        mesh.sfBC.bcastBegin(*arguments)
        mesh.sfBC.bcastEnd(*arguments)
    closure = mesh.cell_closure
    return mesh, origin[closure[:, -1]], origin[closure[:, : dimension + 1]] - len(cells)


def refined_mesh(coarse: fd.MeshGeometry, times: int) -> tuple[fd.MeshGeometry, np.ndarray]:
    """Halve every cell on its own rank. Also gives the coarse cell that each new one lies in.

    The halo is refined along with the rest. That is far cheaper than growing a new one.
    """
    plex = coarse.topology_dm.clone()
    for name in ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets"):
        plex.removeLabel(name)
    for _ in range(times):
        plex.setRefinementUniform(True)
        plex = plex.refine()
    plex.setName(_TOPOLOGY)
    mesh = fd.Mesh(
        plex,
        name="network",
        distribution_name="network",
        comm=coarse.comm,
        reorder=False,  # PETSc keeps the children of a cell together
        distribution_parameters=fd_mesh.DISTRIBUTION_PARAMETERS_NOOP,
    )
    mesh.topology._distribution_parameters = dict(coarse.topology._distribution_parameters)
    mesh.topology._grown_halos = coarse.topology._grown_halos
    children = 2 ** (times * coarse.topological_dimension)
    return mesh, np.argsort(coarse.cell_closure[:, -1])[mesh.cell_closure[:, -1] // children]


def _set_label(mesh: fd.MeshGeometry, name: str, strata: dict[int, np.ndarray]) -> None:
    """Each stratum's points must be sorted and distinct."""
    mesh.topology_dm.createLabel(name)
    label = mesh.topology_dm.getLabel(name)
    for value, points in strata.items():
        label.setStratumIS(value, PETSc.IS().createGeneral(points, PETSc.COMM_SELF))


def mark_facets(mesh: fd.MeshGeometry, sides: dict[int, np.ndarray]) -> None:
    """Give markers to facets, each chosen by a mask over (cell, local facet)."""
    points = cell_facet_points(mesh)
    _set_label(
        mesh, "Face Sets", {marker: np.unique(points[mask]) for marker, mask in sides.items()}
    )
    # DirichletBC looks for the marker on a facet's vertices too.
    mesh.topology_dm.labelComplete(mesh.topology_dm.getLabel("Face Sets"))
    mesh.exterior_facets.unique_markers = mesh.interior_facets.unique_markers = sorted(sides)


def submeshes(mesh: fd.MeshGeometry, groups: np.ndarray, count: int) -> Iterator[fd.MeshGeometry]:
    """One mesh for each group of cells."""
    with _narrowed_labels(mesh) as narrow:
        for group in range(count):
            closure = mesh.cell_closure[groups == group]
            narrow(np.unique(closure))
            _set_label(mesh, "domain", {1: np.sort(closure[:, -1])})
            submesh = fd.Submesh(
                mesh, subdomain_id=1, label_name="domain", name=f"domain_{group}", reorder=False
            )
            mesh.topology_dm.removeLabel("domain")
            expose_pairs(submesh)  # a domain can meet itself at a junction
            yield submesh


# For each submesh, Firedrake would walk through all of its parent's cells again.
fd_mesh.MeshTopology.dm_cell_types = cached_property(fd_mesh.MeshTopology.dm_cell_types.fget)
fd_mesh.MeshTopology.dm_cell_types.__set_name__(fd_mesh.MeshTopology, "dm_cell_types")


@contextmanager
def _narrowed_labels(mesh: fd.MeshGeometry) -> Iterator[Callable[[np.ndarray], None]]:
    """Keep the largest labels to some points. PETSc reads all of them for each submesh."""
    plex, members = mesh.topology_dm, {}
    for name in ("pyop2_core", "interior_facets"):
        members[name] = np.zeros(plex.getChart()[1], dtype=bool)
        if plex.getStratumSize(name, 1):
            members[name][plex.getStratumIS(name, 1).indices] = True

    def narrow(points: np.ndarray) -> None:
        for name, is_member in members.items():
            _set_label(mesh, name, {1: points[is_member[points]]})

    try:
        yield narrow
    finally:
        narrow(np.arange(plex.getChart()[1], dtype=PETSc.IntType))


def parent_cells(parent: fd.MeshGeometry, children: list[fd.MeshGeometry]) -> list[np.ndarray]:
    """For each submesh, the parent's number of each of its cells."""
    number = np.empty(parent.num_cells(), dtype=PETSc.IntType)
    number[parent.cell_closure[:, -1]] = np.arange(len(number))
    return [
        number[child.topology_dm.getSubpointIS().indices[child.cell_closure[:, -1]]]
        if child.num_cells()
        else number[:0]
        for child in children
    ]


def boundary_sides(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the local facet of each boundary facet that this rank owns, as columns."""
    facets = mesh.exterior_facets
    owned = facets.set.size
    return facets.facet_cell[:owned], facets.local_facet_dat.data_ro.reshape(-1, 1)


def marked_sides(mesh: fd.MeshGeometry) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each boundary marker, the cells and local facets of what this rank owns of it."""
    facets, (cells, sides) = mesh.exterior_facets, boundary_sides(mesh)
    rows = {int(marker): facets.subset((marker,)).owned_indices for marker in facets.unique_markers}
    return {marker: (cells[row, 0], sides[row, 0]) for marker, row in rows.items()}


def is_network(mesh: fd.MeshGeometry) -> bool:
    """Whether a mesh is a network's, or was refined, cut, relabelled or loaded from one."""
    element = mesh.ufl_coordinate_element()
    is_straight = element.degree() == 1 and element.cell.is_simplex
    if not is_straight or not 0 < mesh.topological_dimension < mesh.geometric_dimension:
        return False
    plex = mesh.topology_dm
    return plex.hasLabel(_NETWORK) or plex.getName() == _TOPOLOGY or has_junctions(mesh.topology)


def local_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates of each cell's corners, read without communication."""
    return mesh.coordinates.dat._data[mesh.coordinates.function_space().cell_node_list]


_stock_at = fd.Function._at


def _at(function: fd.Function, point: ArrayLike, *more: ArrayLike, **options: object) -> object:
    """``Function.at`` has a search of its own, so on networks it goes through PointEvaluator."""
    mesh = function.function_space().mesh()
    if not isinstance(mesh, fd.MeshGeometry) or not anywhere(mesh.comm, is_network(mesh)):
        return _stock_at(function, point, *more, **options)
    points = np.array((point, *more) if more else point, dtype=float)
    rows = points.reshape(-1, points.shape[-1])
    evaluator = fd.PointEvaluator(
        mesh, rows, tolerance=options.get("tolerance"), missing_points_behaviour="ignore"
    )
    found = evaluator.evaluate(function)
    values = list(zip(*found, strict=True) if isinstance(found, tuple) else found)
    first_part = found[0] if isinstance(found, tuple) else found
    for missing in np.flatnonzero(np.isnan(first_part.reshape(len(rows), -1)).all(axis=1)):
        if not options.get("dont_raise"):
            raise fd.PointNotInDomainError(mesh, rows[missing])
        values[missing] = None
    return values[0] if points.ndim == 1 else values


fd.Function._at = _at


class _AnyPattern(op2.Sparsity):
    """Stands in for the sparsity that PyOP2 would spend most of a first assembly on."""

    def __new__(cls, dataset: op2.DataSet) -> _AnyPattern:
        return object.__new__(cls)

    def __init__(self, dataset: op2.DataSet) -> None:
        self._dsets, self._dims, self._blocks = (dataset, dataset), (((1, 1),),), [[self]]
        self.comm = self.lcomm = self.rcomm = dataset.comm
        self._nested = False

    def __contains__(self, maps: object) -> bool:
        return True


class PreallocatedMat(op2.Mat):
    """A PETSc matrix that parloops can add to, through maps into `dataset`."""

    def __init__(self, handle: PETSc.Mat, dataset: op2.DataSet) -> None:
        self.handle = handle
        super().__init__(_AnyPattern(dataset), PETSc.ScalarType)

    def _init(self) -> None:
        self._blocks = [[self]]

    def zero(self) -> None:
        self.handle.zeroEntries()  # PyOP2 would assemble first, which frees the unused room


def matrix_for(form: ufl.Form, mat: PreallocatedMat) -> fd.matrix.Matrix:
    """A tensor that Firedrake's ``assemble`` accepts for the form."""
    return fd.matrix.Matrix(form, mat)


@dataclass(frozen=True)
class CompiledIntegral:
    """A kernel ``(tensor, *inputs)``: inputs are "coordinates", "facets", or coefficients."""

    kernel: op2.Kernel
    integral_type: str
    inputs: list[str | fd.Function | fd.Constant]


def compile_integrals(form: ufl.Form) -> Iterator[CompiledIntegral]:
    """The element kernel of each integral type in a form."""
    all_constants = tsfc_interface.extract_firedrake_constants(form)
    for _, info in tsfc_interface.compile_form(form, "form"):
        coefficients = (
            form.coefficients()[number].subfunctions[part]
            for number, parts in info.coefficient_numbers
            for part in parts
        )
        constants = (all_constants[number] for number in info.constant_numbers)
        inputs: list[str | fd.Function | fd.Constant] = []
        for argument in info.arguments[1:]:
            match argument:
                case kernel_args.CoordinatesKernelArg():
                    inputs.append("coordinates")
                case kernel_args.CoefficientKernelArg():
                    inputs.append(next(coefficients))
                case kernel_args.ConstantKernelArg():
                    inputs.append(next(constants))
                case kernel_args.InteriorFacetKernelArg() | kernel_args.ExteriorFacetKernelArg():
                    inputs.append("facets")
                case _:
                    raise NetworkError(
                        f"A coefficient needs {type(argument).__name__}, which the domains layout "
                        "cannot supply. Interpolate it into a Function, or use layout='whole'."
                    )
        yield CompiledIntegral(info.kernel, info.integral_type, inputs)


class Loop:
    """A parloop that adds to its first argument, for a caller who keeps the halos up to date.

    PyOP2's bookkeeping for one call costs as much as the kernel does on hundreds of cells.
    """

    def __init__(self, kernel: op2.Kernel, rows: op2.Set, *arguments: object) -> None:
        self._loop = loop = LegacyParloop(kernel, rows, *arguments)
        function = global_kernel.compile_global_kernel(loop.global_kernel, loop.comm)
        self.run = partial(function, 0, rows.size, *loop.arglist)


def linear_assembler(terms: list[ufl.Form], result: fd.Cofunction) -> Callable[[], fd.Cofunction]:
    """Firedrake's for a sum, but on one rank without the bookkeeping for halos, as in `Loop`."""
    assemblers = [get_assembler(term) for term in terms]

    def by_firedrake() -> fd.Cofunction:
        result.dat.data_wo[...] = 0
        for assembler in assemblers:
            result.dat.data[...] += assembler.assemble().dat.data_ro
        return result

    # An Interpolate in a form leaves it with no parloops of its own.
    if not all(hasattr(assembler, "parloops") for assembler in assemblers):
        return by_firedrake

    def with_halos() -> fd.Cofunction:
        result.dat.zero()
        for assembler in assemblers:
            assembler.execute_parloops(result)
        return result

    @cache
    def compiled() -> list[tuple[op2.Parloop, Callable[..., None]]]:
        compile_kernel = global_kernel.compile_global_kernel
        loops = [loop for assembler in assemblers for loop in assembler.parloops(result)]
        return [(loop, compile_kernel(loop.global_kernel, loop.comm)) for loop in loops]

    def assemble() -> fd.Cofunction:
        result.dat.data_wo[...] = 0
        for loop, kernel in compiled():
            kernel(0, loop.iterset.size, *loop.arglist)
        return result

    return with_halos if result.comm.size > 1 else assemble


def constants_in(expression: Expr) -> list[fd.Constant]:
    return list(tsfc_interface.extract_firedrake_constants(expression))
