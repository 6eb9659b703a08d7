"""What a Network and a Bulk have in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from ..errors import listing
from . import geometry
from .conditions import Condition
from .topology import Topology


class Simplices(ABC):
    """Cells of one kind that share points, with data and tags."""

    points: np.ndarray
    cells: np.ndarray
    node_labels: np.ndarray
    cell_labels: np.ndarray
    domain_labels: np.ndarray | None
    cell_data: dict[str, np.ndarray]
    point_data: dict[str, np.ndarray]
    tags: dict[Hashable, np.ndarray]
    bcs: list[Condition]
    units: dict[str, str]
    #: What its file was read as, and what was chosen on the way, in words.
    reading: tuple[str, ...] = ()
    _box: np.ndarray | None

    @property
    def dimension(self) -> int:
        """1 for segments, 2 for triangles, 3 for tetrahedra."""
        return self.cells.shape[1] - 1

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.cells, len(self.points))

    @cached_property
    @abstractmethod
    def domains(self) -> np.ndarray:
        """The number of each cell's domain."""

    @property
    def num_domains(self) -> int:
        return int(self.domains.max()) + 1

    @cached_property
    def box(self) -> np.ndarray:
        """The lowest and the highest corner."""
        if self._box is not None:
            return self._box
        used = self.points[np.bincount(self.cells.ravel(), minlength=len(self.points)) > 0]
        return np.array([used.min(axis=0), used.max(axis=0)])

    @property
    def size(self) -> float:
        """The diagonal of the box, to which all tolerances are relative."""
        return float(geometry.norms(self.box[1] - self.box[0]))

    @property
    def measures(self) -> np.ndarray:
        """The size of each cell."""
        return geometry.measures(self.points[self.cells])

    def describe_nodes(self, nodes: np.ndarray) -> str:
        """Name some nodes for a message."""
        names = (
            f"node {self.node_labels[n]} {geometry.format_point(self.points[n])}" for n in nodes
        )
        return listing(names, len(nodes), most=3)

    @abstractmethod
    def describe_cells(self, cells: np.ndarray) -> str:
        """Name some cells for a message."""
