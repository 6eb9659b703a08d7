"""What a Network and a Bulk have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..errors import listing
from ..summaries import html_table
from . import geometry
from .conditions import Condition
from .grids import Grid, as_numbers
from .topology import Topology

if TYPE_CHECKING:
    import pyvista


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

    def to_pyvista(self) -> pyvista.UnstructuredGrid:
        """The cells with all their data, and a field for each tag that is 1 at its points.

        Text becomes the rank of each value, and the grid's ``user_dict`` has the values.
        """
        texts: dict[str, np.ndarray] = {}
        tagged = {
            f"tag {name}": np.isin(np.arange(len(self.points)), facets)
            for name, facets in self.tags.items()
        }
        on_cells = as_numbers({"domain": self.domains} | self.cell_data, texts)
        on_points = as_numbers(self.point_data | tagged, texts)
        return Grid.of(self.points, self.cells, on_points, on_cells, texts).to_pyvista("domain")

    def _repr_html_(self) -> str:
        rows = {
            "box": " to ".join(map(geometry.format_point, self.box)),
            ("length", "area", "volume")[self.dimension - 1]: f"{self.measures.sum():.6g}",
            "units": listing((f"{name}: {unit}" for name, unit in self.units.items()), most=12),
            "cell data": listing(self.cell_data, most=12),
            "point data": listing(self.point_data, most=12),
            "tags": listing(self.tags, most=12),
            "read as": "; ".join(self.reading),
            "repairs": "; ".join(getattr(self, "repairs", ())),
        }
        return html_table(repr(self).strip("<>"), rows.items())

    def describe_nodes(self, nodes: np.ndarray) -> str:
        """Name some nodes for a message."""
        names = (
            f"node {self.node_labels[n]} {geometry.format_point(self.points[n])}" for n in nodes
        )
        return listing(names, len(nodes), most=3)

    @abstractmethod
    def describe_cells(self, cells: np.ndarray) -> str:
        """Name some cells for a message."""
