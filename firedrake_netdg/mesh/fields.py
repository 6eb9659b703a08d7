"""A network's data as Functions."""

import firedrake as fd
import numpy as np

from ..errors import NetworkError, listing, warn
from ..io.twins import TwinData
from ..network.refinement import Refinement
from ..network.simplices import Simplices
from ..network.validation import checked_data
from ..parallel import anywhere, on_root
from .functions import Functions, scatter
from .partition import Partition


class Fields:
    """Each Function follows its data, whenever it is asked for and at every `refresh`."""

    def __init__(
        self, network: Simplices, fine: Refinement, partition: Partition, functions: Functions
    ) -> None:
        self._network, self._fine = network, fine
        self._partition, self._functions = partition, functions
        self._made: dict[str, tuple[fd.Function, tuple[bool, np.ndarray]]] = {}
        self._origin: tuple[Simplices, dict[str, object]] | None = None
        self._twins = TwinData(network)
        #: Arrays by cell from the latest solve that had any, such as blood's "haematocrit".
        self.results: dict[str, np.ndarray] = {}
        #: Counts the changes.
        self.version = 0

    def watch(self, origin: Simplices) -> None:
        """Notice data that is replaced in the network which this one was copied from."""
        self._origin = origin, {**origin.point_data, **origin.cell_data}

    def data(self, name: str) -> tuple[bool, np.ndarray]:
        """Whether a field is cell data, and its values on the network."""
        network = self._network
        if name in network.cell_data:
            return True, np.asarray(network.cell_data[name])
        if name in network.point_data:
            return False, np.asarray(network.point_data[name])
        if name == "domain":
            return True, network.domains
        if name in self.results:
            return True, self.results[name]
        known = dict.fromkeys([*network.cell_data, *network.point_data, *self.results, "domain"])
        raise NetworkError(f"There is no field {name!r}. Choose from: {listing(known, most=30)}.")

    def function(self, name: str) -> fd.Function:
        self._follow_twins()
        if name in self.results and self._is_own(name):
            warn(
                f"The field {name!r} is the network's own data, not the result of that name. "
                f"For the result, use the array solution.{name}, or rename the data."
            )
        return self._function(name)

    def _is_own(self, name: str) -> bool:
        network = self._network
        return self._partition.comm.bcast(name in network.cell_data or name in network.point_data)

    def _follow_twins(self) -> None:
        for doubt in self._partition.comm.bcast(self._twins.follow()):
            warn(doubt)

    def _function(self, name: str) -> fd.Function:
        comm, kind = self._partition.comm, type(self._network).__name__
        if anywhere(comm, self._is_replaced_in_origin(name)):
            warn(
                f"The data {name!r} was set after {kind}Mesh had copied the {kind.lower()}, so the "
                f"mesh does not have those values. Set it in mesh.{kind.lower()}, or mesh again."
            )
        if name in self._made and not anywhere(comm, self._has_changed(name)):
            return self._made[name][0]
        on_cells, values = on_root(comm, lambda: self.data(name))
        if self._is_own(name) and comm.rank:
            (self._network.cell_data if on_cells else self._network.point_data)[name] = values
        function = self._make(name, on_cells, values)
        if name in self._made:
            self.version += 1
            old = self._made[name][0]
            if old.function_space() != function.function_space():
                raise NetworkError(
                    f"The data {name!r} has changed its shape, or moved between points and cells, "
                    "after a Function was made of it. Store it under a new name."
                )
            function = old.assign(function)  # expressions hold on to the old Function
        self._made[name] = function, (on_cells, values.copy())
        return function

    def refresh(self) -> None:
        network = self._network
        self._follow_twins()
        for name in self._made:
            is_gone = all(
                name not in d for d in (network.cell_data, network.point_data, self.results)
            )
            if not anywhere(self._partition.comm, is_gone):
                self._function(name)

    def _has_changed(self, name: str) -> bool:
        (on_cells, values), (was_on_cells, seen) = self.data(name), self._made[name][1]
        return (on_cells, values.dtype, values.tobytes()) != (
            was_on_cells,
            seen.dtype,
            seen.tobytes(),
        )

    def _is_replaced_in_origin(self, name: str) -> bool:
        if self._origin is None:
            return False
        origin, seen = self._origin
        now = origin.cell_data.get(name, origin.point_data.get(name))
        replaced, seen[name] = now is not None and now is not seen.get(name), now
        ours = self._network.cell_data.get(name, self._network.point_data.get(name))
        return replaced and now is not ours

    def _make(self, name: str, on_cells: bool, values: np.ndarray) -> fd.Function:
        if values.dtype.kind not in "fiub":
            raise NetworkError(
                f"The field {name!r} holds text, such as {values[0]!r}, and a Function holds "
                "numbers. Add data with a number for each value."
            )
        count = len(self._network.cells if on_cells else self._network.points)
        checked_data({name: values}, count, "cell" if on_cells else "point")
        if on_cells:
            return self._functions.on_cells(self._partition.local(values), name)
        at_corners = self._partition.at_corners(self._fine.interpolate(values.astype(float)))
        return scatter(self._functions.space("CG", 1, values.shape[1:]), at_corners, name)
