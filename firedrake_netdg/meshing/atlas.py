"""Lay the planes of all polygons side by side in one plane, the atlas.

Coplanar neighbours are joined into sheets. Each sheet takes an orthonormal frame from its largest
polygon, and a square three times its extent. The squares are packed in shelves, from the widest
down. Sheets thus never touch, and one call of a planar algorithm serves all of them.
"""

import numpy as np

from ..network.geometry import norms
from ..network.topology import join
from .arrays import first_in_each_group
from .polygons import Polygons


class Atlas:
    """A *sheet* is a polygon with all its neighbours in the same plane.

    Attributes
    ----------
    sheet
        That of each polygon.
    low, high
        The corners of the rectangle that holds each sheet, in the atlas.
    """

    def __init__(self, polygons: Polygons, coplanar: np.ndarray) -> None:
        self.sheet = join(len(polygons), *coplanar.T)
        largest = first_in_each_group(self.sheet, np.argsort(-polygons.areas, kind="stable"))
        # The first axis follows the longest edge, and with it the rows of inner points.
        along = polygons.edges[:, 1] - polygons.edges[:, 0]
        order = np.lexsort((-norms(along), polygons.owner))
        normals = polygons.normals[largest]
        second = np.cross(normals, along[order[polygons.starts[largest]]])
        second /= norms(second)[:, None]
        self._axes = np.stack([np.cross(second, normals), second], axis=1)
        self._origins, self._places = polygons.centres[largest], np.zeros((len(largest), 2))

        sheets = self.sheet[polygons.owner]
        flat = self.flatten(polygons.corners, sheets)
        low, high = np.zeros((2, len(largest), 2))
        np.minimum.at(low, sheets, flat)
        np.maximum.at(high, sheets, flat)
        self._places = _shelved(3 * (high - low).max(axis=1)) - (low + high) / 2
        self.low, self.high = low + self._places, high + self._places

    def __len__(self) -> int:
        return len(self._places)

    def flatten(self, points: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        """Map points in space to the atlas, each by the frame of its sheet."""
        offsets = points - self._origins.take(sheets, 0)
        flat = np.einsum("pij,pj->pi", self._axes.take(sheets, 0), offsets)
        return flat + self._places.take(sheets, 0)

    def lift(self, flat: np.ndarray, sheets: np.ndarray) -> np.ndarray:
        """Map points of the atlas back into space. This is the inverse of `flatten`."""
        flat = flat - self._places.take(sheets, 0)
        return self._origins.take(sheets, 0) + np.einsum("pi,pij->pj", flat, self._axes[sheets])


def _shelved(widths: np.ndarray) -> np.ndarray:
    """Pack squares of these widths in shelves, from the widest down, and return their centres."""
    order = np.argsort(-widths, kind="stable")
    widths = widths[order]
    left = np.cumsum(widths) - widths
    shelf = left // np.sqrt(widths @ widths)
    _, first, row = np.unique(shelf, return_index=True, return_inverse=True)
    bottom = np.cumsum(widths[first]) - widths[first]
    middles = np.empty((len(widths), 2))
    middles[order] = np.column_stack([left - left[first][row], bottom[row]]) + widths[:, None] / 2
    return middles - middles.mean(axis=0)
