"""VTK's legacy and XML files, through VTK's own readers."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..errors import counted, printable, warn
from ..network.network import Network
from ..network.topology import ragged_range
from .fields import with_cell_radius
from .headers import readable_copy, require_plausible_counts
from .text import FileError

_COUNTS = re.compile(
    rb"(?im)(?:^(?:POINTS|CELLS|CELL_TYPES|LINES|POLYGONS|VERTICES|POINT_DATA|CELL_DATA)[ \t]+"
    rb'|NumberOf(?:Points|Cells|Lines|Polys|Verts|Strips|Tuples)=" *)([0-9]+)(?:[ \t]+([0-9]+))?'
)
_VERTICES, _LINES, _TRIANGLE, _POLYGON = (1, 2), (3, 4), 5, 7


def read_vtk(path: Path) -> Network:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    with TemporaryDirectory() as folder:
        source = readable_copy(path, Path(folder))
        require_plausible_counts(path, source.read_bytes(), _COUNTS)
        dataset = _load(path, source)
    kinds, sizes, connectivity = _cells(dataset)
    points = vtk_to_numpy(dataset.GetPoints().GetData()).astype(float)
    if connectivity.min() < 0 or connectivity.max() >= len(points):
        raise FileError(f"{path}: a cell refers to a point that is not among the {len(points):,}.")
    first = np.cumsum(sizes) - sizes
    is_line, is_triangle = (
        np.isin(kinds, _LINES),
        np.isin(kinds, (_TRIANGLE, _POLYGON)) & (sizes == 3),
    )
    if (other := ~(is_line | is_triangle | np.isin(kinds, _VERTICES))).any():
        raise FileError(
            f"{path}: cell {np.argmax(other)} has the VTK type {kinds[other][0]}. Only lines, "
            "polylines and triangles are read; apply ParaView's Triangulate filter to surfaces."
        )
    if is_triangle.any():
        if is_line.any():
            warn(f"{path}: left out {counted(is_line.sum(), 'line')} beside the triangles.")
        parent = np.flatnonzero(is_triangle)
        cells = connectivity[first[parent, None] + np.arange(3)]
    else:
        parent, step = ragged_range(np.where(is_line, sizes - 1, 0).clip(min=0))
        cells = connectivity[(first[parent] + step)[:, None] + np.arange(2)]
    cell_data = _arrays(path, dataset.GetCellData(), len(sizes))
    point_data = _arrays(path, dataset.GetPointData(), len(points))
    data = with_cell_radius({n: v[parent] for n, v in cell_data.items()}, point_data, cells)
    if "length" in data["cell_data"] and (sizes[is_line] > 2).any():
        # That is the length of a whole polyline, whose points give each piece its own.
        data["cell_data"]["edge_length"] = data["cell_data"].pop("length")
    return Network(points, cells, cell_labels=parent, **data)


def _load(path: Path, source: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

    readers = {".vtp": vtkXMLPolyDataReader, ".vtu": vtkXMLUnstructuredGridReader}
    reader: Any = readers.get(path.suffix.lower(), vtkDataSetReader)()
    if isinstance(reader, vtkDataSetReader):
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    reader.SetFileName(str(source))
    # VTK reports a broken file as text, and carries on with what it has.
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    report = window.GetOutput()
    if report:
        text = report if isinstance(report, str) else report.decode(errors="replace")
        cause = (
            (text.strip().split("\n") + [""])[1]
            .rpartition("): ")[2]
            .replace(str(source), path.name)
        )
        raise FileError(f"{path}: VTK cannot read it: {printable(cause, 200)} Is it cut short?")
    dataset = reader.GetOutput()
    usable = dataset is not None and (
        dataset.IsA("vtkPolyData") or dataset.IsA("vtkUnstructuredGrid")
    )
    if not (usable and dataset.GetNumberOfCells() and dataset.GetNumberOfPoints()):
        raise FileError(f"{path}: it holds no lines or triangles. Is it cut short?")
    return dataset


def _cells(dataset: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The type and the size of each cell, and all their points."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if dataset.IsA("vtkPolyData"):
        parts = [dataset.GetVerts(), dataset.GetLines(), dataset.GetPolys(), dataset.GetStrips()]
        kinds = np.repeat([2, 4, _POLYGON, 6], [part.GetNumberOfCells() for part in parts])
    else:
        parts = [dataset.GetCells()]
        # VTK 9.6 renamed this method.
        newer = hasattr(dataset, "cell_types") and dataset.cell_types is not None
        kinds = (
            np.asarray(dataset.cell_types) if newer else vtk_to_numpy(dataset.GetCellTypesArray())
        )
    sizes = np.concatenate([np.diff(vtk_to_numpy(part.GetOffsetsArray())) for part in parts])
    points = np.concatenate([vtk_to_numpy(part.GetConnectivityArray()) for part in parts])
    return kinds, sizes.astype(int), points.astype(int)


def _arrays(path: Path, attributes: Any, count: int) -> dict[str, np.ndarray]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = {}
    for index in range(attributes.GetNumberOfArrays()):
        array = attributes.GetAbstractArray(index)
        name = array.GetName() or f"array_{index}"
        name = name if isinstance(name, str) else name.decode("cp1252", errors="replace")
        if array.GetNumberOfTuples() != count:
            raise FileError(f"{path}: the data '{printable(name)}' is incomplete. Is it cut short?")
        if array.IsNumeric():
            values = vtk_to_numpy(array)
            arrays[name] = values.astype(float if values.dtype.kind == "f" else np.int64)
        else:
            arrays[name] = np.array([array.GetValue(k) for k in range(count)], dtype=object)
    return arrays
