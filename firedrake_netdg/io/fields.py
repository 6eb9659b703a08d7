"""The names that programs give to coordinates, lengths and radii."""

from typing import Any

import numpy as np

from .tables import key

AXIS_KEYS = [
    [pattern.format(axis) for pattern in ("{}", "pos{}", "{}pos", "coord{}", "{}coord")]
    for axis in "xyz"
]

#: Each quantity's other names, best first, with the factor that converts them.
_ALIASES: dict[str, dict[str, float]] = {
    "length": {"length": 1, "curvedlength": 1},
    "radius": {
        **dict.fromkeys(["radius", "radii", "avgradiusavg", "meanradius", "avgradius"], 1),
        "maximuminscribedsphereradius": 1,
        **dict.fromkeys(["diameter", "diam"], 0.5),
    },
}


def with_standard_names(data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The data, with "length" and "radius" added if it holds them under other names."""
    numeric = {key(n): v for n, v in data.items() if v.dtype.kind in "fiu" and v.ndim == 1}
    standard = {}
    for name, aliases in _ALIASES.items():
        if found := next((alias for alias in aliases if alias in numeric), None):
            standard[name] = numeric[found] * float(aliases[found])
    return standard | data


def with_cell_radius(
    cell_data: dict[str, np.ndarray], point_data: dict[str, np.ndarray], cells: np.ndarray
) -> dict[str, Any]:
    """Both kinds of data under standard names. A radius at the nodes gives each cell its mean."""
    cell_data, point_data = with_standard_names(cell_data), with_standard_names(point_data)
    radius = point_data.get("radius")
    if "radius" not in cell_data and radius is not None and radius.dtype.kind in "fiu":
        cell_data["radius"] = radius[cells].mean(axis=1)
    return {"cell_data": cell_data, "point_data": point_data}
