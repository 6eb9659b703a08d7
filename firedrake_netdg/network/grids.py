"""Cells with their data, as ParaView's files and PyVista take them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..errors import MissingExtra
from .geometry import in_space

if TYPE_CHECKING:
    import pyvista

#: VTK's numbers for lines, triangles and tetrahedra, by their number of corners.
_CELL_TYPES = {2: 3, 3: 5, 4: 10}


@dataclass(frozen=True)
class Grid:
    """Points in space, and data that are numbers. A text field is the rank of each value.

    Attributes
    ----------
    texts
        For each text field, its values in sorted order.
    """

    points: np.ndarray
    cells: np.ndarray
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    texts: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        cells: np.ndarray,
        point_data: Mapping[str, np.ndarray],
        cell_data: Mapping[str, np.ndarray],
        texts: dict[str, np.ndarray],
    ) -> Grid:
        """From data that `as_numbers` has made."""
        data = ({k: _in_columns(v) for k, v in each.items()} for each in (point_data, cell_data))
        return cls(in_space(points), cells, next(data), next(data), texts)

    def to_pyvista(self, shown: str) -> pyvista.UnstructuredGrid:
        """Its plot has the colours of the field `shown`."""
        cells = {_CELL_TYPES[self.cells.shape[1]]: np.array(self.cells, dtype=np.int64)}
        grid = require_pyvista().UnstructuredGrid(cells, np.array(self.points))
        for own, data in ((grid.point_data, self.point_data), (grid.cell_data, self.cell_data)):
            for name, values in data.items():
                own.set_array(np.array(values), name)
        grid.user_dict = {name: values.tolist() for name, values in self.texts.items()}
        grid.set_active_scalars(shown, preference="point")
        return grid


def as_numbers(
    data: Mapping[str, np.ndarray], texts: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Viewers colour by numbers. The values of each text field are added to `texts`."""
    numbers = {}
    for name, given in data.items():
        numbers[str(name)] = values = np.asarray(given)
        if values.dtype.kind not in "fiub":
            texts[str(name)], ranks = np.unique(values.astype(str), return_inverse=True)
            numbers[str(name)] = ranks.reshape(values.shape)
    return numbers


def _in_columns(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.uint8) if values.dtype == bool else values
    return values.reshape(len(values), np.prod(values.shape[1:])) if values.ndim > 2 else values


def require_pyvista() -> ModuleType:
    try:
        import pyvista
    except ImportError:
        raise MissingExtra.of("to_pyvista", "PyVista") from None
    return pyvista
