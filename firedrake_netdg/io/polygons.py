"""What the readers of fracture lists return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Fractures:
    """Polygons in 3D or polylines in 2D, not yet meshed."""

    shapes: list[np.ndarray]
    names: list[int | str] | None = None
    data: dict[str, np.ndarray] = field(default_factory=dict)
    box: np.ndarray | None = None
    unit: str | None = None
    #: Options of `Network.from_polygons` that the file sets.
    meshing: dict[str, Any] = field(default_factory=dict)
