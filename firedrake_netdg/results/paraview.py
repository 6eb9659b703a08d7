"""ParaView files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import replacing
from ..io.results import write_pvd, write_vtu
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import gather_pieces
from ..parallel import on_root


class ParaViewSeries:
    """name.pvd, with a file name/name_k.vtu for each time; or a lone name.vtu."""

    def __init__(self, mesh: NetworkMesh, path: Path) -> None:
        self._mesh, self._path = mesh, path
        self._files: dict[float, str] = {}

    def write(self, function: Any, name: str, time: float, **at_corners: np.ndarray) -> None:
        pieces = gather_pieces(self._mesh, function, at_corners)
        on_root(self._mesh.comm, lambda: self._write(pieces, name, time))

    def _write(self, pieces: Any, name: str, time: float) -> None:
        points, cells, parent, point_data = pieces
        network, path = self._mesh.network, self._path
        point_data = {name: point_data.pop("value"), **point_data}
        cell_data = {}
        for field, values in ({"domain": network.domains} | network.cell_data).items():
            values = np.asarray(values)
            if values.dtype.kind not in "fiub":  # ParaView colours by numbers
                values = np.unique(values.astype(str), return_inverse=True)[1]
            cell_data[field] = values[parent]
        if path.suffix.lower() == ".vtu":
            with replacing(path) as (draft,):
                write_vtu(draft, points, cells, point_data, cell_data)
            return
        file = f"{path.stem}/{path.stem}_{len(self._files)}.vtu"
        with replacing(path.parent / file, path) as (data, index):
            write_vtu(data, points, cells, point_data, cell_data)
            write_pvd(index, self._files | {time: file})
        self._files[time] = file
