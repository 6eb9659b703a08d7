"""Finer meshes, and the transfer of a model's inputs to them.

Cell data are copied to each cell's children. A Function is prolonged: it keeps its polynomials, as
the new cells are nested in the old. Expressions of the coordinates are posed on the new mesh.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..aliases import Where
from ..errors import NetworkError
from ..forms.boundary import as_conditions
from ..mesh.base import BaseMesh, own_copy
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.elements import barycentric, nodes_and_lumped_mass, tabulate
from ..mesh.functions import scatter
from ..mesh.network_mesh import NetworkMesh
from ..mesh.partition import cell_values
from ..network.bulk import Bulk
from ..network.conditions import Condition, Robin
from ..network.grading import Draft
from ..network.network import Network
from ..network.refinement import Refinement
from ..network.selection import SIDES, Side
from ..network.topology import FACET_CORNERS

_KEPT_BY_REFINEMENT = (
    ufl.classes.SpatialCoordinate,
    ufl.classes.FacetNormal,
    ufl.classes.CellNormal,
)


def is_named(mesh: BaseMesh, where: Where) -> bool:
    """Whether a place is the same on finer cells, as nodes and predicates on planes are not."""
    if where is None or mesh.given.dimension == 1:
        return True
    names = where if isinstance(where, list | tuple | set) else [where]
    known = {*mesh.given.tags, *SIDES, "junctions"}
    is_tag = isinstance(where, Hashable) and where in known
    return is_tag or all(
        not name.width if isinstance(name, Side) else isinstance(name, str) and name in known
        for name in names
    )


class Transfer:
    """Takes inputs from a mesh to a finer one, which `adopt` gives it.

    Attributes
    ----------
    given
        A copy of the old mesh's cells, with a tag for each of the `places` that has no name.
    """

    def __init__(self, old: BaseMesh, places: Iterable[Where] = ()) -> None:
        self.old, self.given = old, own_copy(old.given)
        if isinstance(self.given, Network) and self.given.dimension > 1:
            self.given = self.given.made_of(old.fine)
        self._tags: dict[int, str] = {}
        for where in places:
            if not is_named(old, where):
                self._tags[id(where)] = name = f"place {len(self.given.tags)}"
                self.given.tags[name] = old.fine.topology.facets[old.places.select(where)]
        #: Functions on the old mesh, and what stands for them on the new.
        self.functions: dict[fd.Function, fd.Function] = {}

    @classmethod
    def staying(cls, mesh: BaseMesh) -> "Transfer":
        """To the same mesh, on which nothing needs to change."""
        transfer = cls(mesh)
        transfer.new = mesh
        return transfer

    def adopt(self, new: BaseMesh, parent: np.ndarray) -> None:
        """`parent` is the old fine cell of each new one."""
        self.new, self._parent = new, parent
        self._given_parent = np.arange(len(new.given.cells))
        self._given_parent[new.fine.parent] = self.old.fine.parent[parent]
        results = self.old.fields.results
        new.fields.results = {
            name: values[self._given_parent]
            for name, values in results.items()
            if not name.endswith("_by_cell")
        }

    def where(self, where: Where) -> Where:
        return self._tags.get(id(where), where)

    def conditions(self, bcs: Iterable[Condition]) -> list[Condition]:
        transferred = []
        for bc in as_conditions(bcs):
            data = {"value": bc.value} | (
                {"coefficient": bc.coefficient} if isinstance(bc, Robin) else {}
            )
            for key, value in data.items():
                name = f"The {type(bc).__name__} condition's {key}"
                if isinstance(value, Expr | Mapping):
                    data[key] = self.coefficient(value, name)
                elif (
                    np.array(value).ndim
                    and self.old.given.dimension > 1
                    and self.new is not self.old
                ):
                    raise _cannot_transfer(name, "it has a number for each facet")
            transferred.append(replace(bc, where=self.where(bc.where), **data))
        return transferred

    def coefficient(self, value: Any, name: str) -> Any:
        if self.new is self.old:
            return value
        if isinstance(value, Mapping):
            return {key: self.coefficient(item, f"{name}[{key!r}]") for key, item in value.items()}
        if isinstance(value, Expr):
            return self._expression(value, name)
        is_by_cell = np.ndim(value) in (1, 3)
        return np.asarray(value)[self._given_parent] if is_by_cell else value

    def _expression(self, expression: Expr, name: str) -> Expr:
        stand_ins = {}
        for quantity in extract_type(expression, ufl.classes.GeometricQuantity):
            if not isinstance(quantity, _KEPT_BY_REFINEMENT):
                raise _cannot_transfer(name, f"it holds the mesh's {type(quantity).__name__}")
            stand_ins[quantity] = type(quantity)(self.new.whole)
        for function in extract_coefficients(expression):
            if function not in self.functions:
                self.functions[function] = self.function(function, name)
            stand_ins[function] = self.functions[function]
        return ufl.replace(expression, stand_ins)

    def function(self, function: fd.Function, name: str) -> fd.Function:
        """The same polynomials on the new cells."""
        space, new = function.function_space(), self.new
        element = (space.ufl_element().sub_elements or [space.ufl_element()])[0]
        if element.family() == "Real":
            same = fd.Function(fd.FunctionSpace(new.whole, space.ufl_element()))
            same.dat.data_wo[...] = function.dat.data_ro
            return same
        is_by_side = space == self.old.functions.side_space
        if not is_by_side and element.family() not in ("Lagrange", "Discontinuous Lagrange"):
            raise _cannot_transfer(name, f"it holds a Function of the family {element.family()}")
        values = self._of_parents(cell_values(function))
        if is_by_side:  # sides within the old cells tie nothing
            sides = FACET_CORNERS[values.shape[1]]
            far = [np.setdiff1d(range(len(sides)), corners)[0] for corners in sides]
            lies_on = (np.abs(self._in_parents()[:, :, far]) < 1e-5)[:, sides].all(axis=2)
            own = np.take_along_axis(values, lies_on.argmax(axis=2), axis=1)
            return new.functions.on_sides(np.where(lies_on.any(axis=2), own, np.inf))
        if element.degree() and len(values):
            nodes = barycentric(nodes_and_lumped_mass(element)[0]) @ self._in_parents()
            basis = tabulate(element, nodes[..., 1:].reshape(-1, nodes.shape[2] - 1))
            basis, first = basis.reshape(-1, *nodes.shape[:2]), values[:, :1]
            values = first + np.einsum("ocn,co...->cn...", basis, values - first)
        return scatter(fd.FunctionSpace(new.whole, space.ufl_element()), values, function.name())

    def _of_parents(self, local: np.ndarray) -> np.ndarray:
        """From values by local old cell to those of each local new cell's parent."""
        return self.old.partition.gathered(local)[self._parent[self.new.partition.cell_ids]]

    def _in_parents(self) -> np.ndarray:
        """The barycentric coordinates of each local new cell's corners, which are 0, 1/2 or 1."""
        frames = self._of_parents(self.old.partition.corners())
        inverses = np.linalg.pinv(frames[:, 1:] - frames[:, :1])
        halves = np.rint(2 * (self.new.partition.corners() - frames[:, :1]) @ inverses)
        return np.dstack([2 - halves.sum(axis=2), halves]) / 2


def _cannot_transfer(name: str, cause: str) -> NetworkError:
    return NetworkError(
        f"{name} cannot follow to a finer mesh, as {cause}. Give it as cell or point data, as an "
        "expression of the coordinates, or as a CG or DG Function."
    )


class MeshRefinement:
    """Halves all edges of some fine cells of one mesh, or of rock and its fractures.

    Attributes
    ----------
    count
        The number of cells that this gives.
    """

    def __init__(self, transfers: Sequence[Transfer], chosen: Sequence[np.ndarray]) -> None:
        self._followers, given = transfers, transfers[0].given
        self._finer: Draft | Refinement
        if isinstance(given, Bulk):
            network = cast(Network, transfers[1].given) if len(transfers) > 1 else given.network
            self._finer = Draft(given, network)
            has_vessels = network is not None and not given.is_cut
            self._finer.narrow(chosen[0]) if has_vessels else self._finer.halve(*chosen)
        else:
            is_line = given.dimension == 1
            fine = transfers[0].old.fine if is_line else Refinement.identity(given)
            self._finer, self._pieces = fine.halved(chosen[0]), 1 + chosen[0]
        self.count = len(self._finer.cells)

    def mesh(self) -> None:
        """Give each transfer its new mesh."""
        first, finer, comm = self._followers[0], self._finer, self._followers[0].old.comm
        if isinstance(finer, Draft):
            bulk = cast(Bulk, finer.finished())
            first.adopt(BulkMesh(bulk, comm), finer.parent)
            for transfer in self._followers[1:]:
                parent = cast(Refinement, finer.fractures).parent
                transfer.adopt(NetworkMesh(bulk.network, comm=comm), parent)
        elif first.given.dimension == 1:  # results still go by the network's own edges
            parent = np.repeat(np.arange(len(self._pieces)), self._pieces)
            first.adopt(NetworkMesh.of_cells(first.given, finer, comm), parent)
        else:
            network = cast(Network, first.given).made_of(finer)
            first.adopt(NetworkMesh(network, comm=comm), finer.parent)
