"""A network's data as Functions."""

import firedrake as fd
import numpy as np

from ..errors import NetworkError, listing
from ..network.network import Network
from ..network.refinement import Refinement
from .functions import Functions, scatter
from .partition import Partition


class Fields:
    def __init__(
        self, network: Network, fine: Refinement, partition: Partition, functions: Functions
    ) -> None:
        self._network, self._fine = network, fine
        self._partition, self._functions = partition, functions
        self._made: dict[str, fd.Function] = {}

    def data(self, name: str) -> tuple[bool, np.ndarray]:
        """Whether a field is cell data, and its values on the network."""
        network = self._network
        if name in network.cell_data:
            return True, np.asarray(network.cell_data[name])
        if name in network.point_data:
            return False, np.asarray(network.point_data[name])
        if name == "domain":
            return True, network.domains
        known = dict.fromkeys([*network.cell_data, *network.point_data, "domain"])
        raise NetworkError(f"There is no field {name!r}. Choose from: {listing(known, most=30)}.")

    def function(self, name: str) -> fd.Function:
        if name not in self._made:
            self._made[name] = self._make(name, *self.data(name))
        return self._made[name]

    def _make(self, name: str, on_cells: bool, values: np.ndarray) -> fd.Function:
        if values.dtype.kind not in "fiub":
            raise NetworkError(
                f"The field {name!r} holds text, such as {values[0]!r}, and a Function holds "
                "numbers. Add data with a number for each value."
            )
        if on_cells:
            return self._functions.on_cells(self._partition.local(values), name)
        at_corners = self._fine.interpolate(values.astype(float))[self._partition.corner_ids]
        return scatter(self._functions.space("CG", 1, values.shape[1:]), at_corners, name)
