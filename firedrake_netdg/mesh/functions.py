"""Making spaces, and Functions from arrays."""

from functools import cache, cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space

from .partition import Partition


class Functions:
    """Functions with one value for each cell, facet, or side: a cell at one of its facets."""

    def __init__(self, whole: fd.MeshGeometry, partition: Partition) -> None:
        self._whole, self._partition = whole, partition
        self.space = cache(self._space)

    def _space(
        self, family: str, degree: int, shape: tuple[int, ...] = (), variant: str | None = None
    ) -> Space:
        if len(shape) > 1:
            return fd.TensorFunctionSpace(self._whole, family, degree, shape=shape, variant=variant)
        if shape:
            return fd.VectorFunctionSpace(self._whole, family, degree, shape[0], variant=variant)
        return fd.FunctionSpace(self._whole, family, degree, variant=variant)

    @cached_property
    def facet_space(self) -> Space:
        has_point_facets = self._whole.topological_dimension == 1
        return self.space("CG", 1) if has_point_facets else self.space("HDiv Trace", 0)

    @cached_property
    def side_space(self) -> Space:
        return fd.FunctionSpace(self._whole, fd.BrokenElement(self.facet_space.ufl_element()))

    def on_cells(self, local_values: np.ndarray, name: str | None = None) -> fd.Function:
        return fill(
            fd.Function(self.space("DG", 0, local_values.shape[1:]), name=name), local_values
        )

    def on_facets(
        self, fine_values: np.ndarray, name: str | None = None, within: float = 0
    ) -> fd.Function:
        """`within` is the value on facets that lie inside a fine cell."""
        return scatter(self.facet_space, self._partition.at_sides(fine_values, within), name)

    def on_sides(self, local_values: np.ndarray, name: str | None = None) -> fd.Function:
        return scatter(self.side_space, local_values, name)

    def sum_round_facets(self, side_values: np.ndarray) -> fd.Function:
        return fill(fd.Function(self.facet_space), self.sums_round_facets(side_values))

    def sums_round_facets(self, side_values: np.ndarray) -> np.ndarray:
        """Add up values over the cells at each facet. The halo holds them all for owned facets."""
        nodes = self.facet_space.cell_node_list
        return np.bincount(nodes.ravel(), np.broadcast_to(side_values, nodes.shape).ravel())

    def largest_round_facets(self, side_values: np.ndarray) -> fd.Function:
        function, nodes = fd.Function(self.facet_space), self.facet_space.cell_node_list
        largest = np.full(self.facet_space.node_set.total_size, -np.inf)
        np.maximum.at(largest, nodes.ravel(), np.broadcast_to(side_values, nodes.shape).ravel())
        return fill(function, largest)


def fill(function: fd.Function, local_values: np.ndarray) -> fd.Function:
    """Set a Function from the values of this rank's nodes, which may go on into the halo."""
    data = function.dat.data_wo
    data[...] = local_values[: len(data)].reshape(data.shape)
    return function


def scatter(space: Space, local_values: np.ndarray, name: str | None = None) -> fd.Function:
    """The Function with these degrees of freedom in each local cell."""
    function = fd.Function(space, name=name)
    function.dat.data_wo_with_halos[space.cell_node_list[: len(local_values)]] = local_values
    return function
