"""VTK's legacy and XML files, through VTK's own readers."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from ...errors import NetworkError, printable
from ..elements import Elements
from ..headers import readable_copy, require_plausible_counts, require_whole_xml
from ..source import Source
from ..text import FileError

if TYPE_CHECKING:
    from vtkmodules.vtkCommonDataModel import vtkDataSet, vtkDataSetAttributes

_COUNTS = re.compile(
    rb"(?im)(?:^(?:POINTS|CELLS|CELL_TYPES|LINES|POLYGONS|VERTICES|POINT_DATA|CELL_DATA)[ \t]+"
    rb'|NumberOf(?:Points|Cells|Lines|Polys|Verts|Strips|Tuples|Components)\s*=\s*["\'] *)'
    rb"([0-9]+)(?:[ \t]+([0-9]+))?"
)
_STRIP, _POLYGON, _PIXEL, _VOXEL, _POLYHEDRON = 6, 7, 8, 11, 42
#: The dimension of each first-order type.
_DIMENSIONS = {1: 0, 2: 0, 3: 1, 4: 1, 5: 2, _STRIP: 2, _POLYGON: 2, _PIXEL: 2, 9: 2}
_DIMENSIONS |= dict.fromkeys([10, _VOXEL, 12, 13, 14, 15, 16, _POLYHEDRON], 3)
#: What programs call the number of a cell's material.
_GROUPS = ("MaterialIDs", "gmsh:physical", "CellEntityIds", "physical", "material")


def read_vtk(source: Source) -> Elements:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    dataset = _load(source)
    kinds, sizes, nodes = _cells(dataset)
    if (other := ~np.isin(kinds, list(_DIMENSIONS))).any():
        raise NetworkError(
            f"cell {np.argmax(other)} has the VTK type {kinds[other][0]}. Only first-order cells "
            "are read; apply ParaView's Tessellate or Triangulate filter."
        )
    if sizes.sum() != len(nodes) or sizes.min() < 0:
        raise NetworkError("its cells' offsets do not fit their connectivity. Export it again.")
    points = vtk_to_numpy(dataset.GetPoints().GetData()).astype(float)
    elements = Elements(
        points,
        np.array([_DIMENSIONS.get(kind, 0) for kind in range(43)])[kinds],
        sizes,
        _as_outlines(kinds, sizes, nodes),
        _arrays(source.path, dataset.GetPointData(), len(points)),
        _arrays(source.path, dataset.GetCellData(), len(sizes)),
        is_strip=kinds == _STRIP,
        is_polyhedron=kinds == _POLYHEDRON,
    )
    integers = (name for name, values in elements.cell_data.items() if values.dtype.kind == "i")
    if source.group is not None and (name := next((n for n in integers if n in _GROUPS), None)):
        elements.group_by(name, with_zero=True)
    return elements


def _as_outlines(kinds: np.ndarray, sizes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Put the corners of pixels and voxels in order round each face. VTK lists them by rows."""
    starts = np.cumsum(sizes) - sizes
    pixels, voxels = (starts[(kinds == k) & (sizes == n)] for k, n in [(_PIXEL, 4), (_VOXEL, 8)])
    third = np.concatenate([pixels + 2, voxels + 2, voxels + 6])
    nodes[third], nodes[third + 1] = nodes[third + 1], nodes[third]
    return nodes


def _load(source: Source) -> "vtkDataSet":
    with TemporaryDirectory() as folder:
        path = readable_copy(source, Path(folder))
        data = path.read_bytes()
        require_plausible_counts(source.path, data, _COUNTS)
        is_xml = data.lstrip().startswith(b"<")
        if is_xml:
            require_whole_xml(source.path, data)
        kind = "legacy" if not is_xml else "poly" if b"<PolyData" in data[:5000] else "grid"
        dataset, cause = _run_reader(path, kind)
        is_known = dataset is not None and (
            dataset.IsA("vtkPolyData") or dataset.IsA("vtkUnstructuredGrid")
        )
        if not cause and not (
            is_known and dataset.GetNumberOfCells() and dataset.GetNumberOfPoints()
        ):
            raise NetworkError(
                "it holds no lines or faces. Export it as an unstructured grid with cells."
            )
        if not cause:
            return dataset
        # If more bytes at its end change the complaint, the reader had run out of them.
        padded = Path(folder) / "padded.vtk"
        padded.write_bytes(data.rstrip(b"\n") + b" 0" * (len(data) + 1000))
        last_word = f": {(data[-99:].split() or [b''])[-1].decode(errors='replace').lower()} "
        is_short = not is_xml and (
            last_word in f"{cause} " or _run_reader(padded, kind)[1] != cause
        )
    remedy = "Is the file cut short?" if is_short else "Correct it there, or export it again."
    raise NetworkError(f"VTK cannot read it: {printable(cause, 200)}. {remedy}")


def _run_reader(path: Path, kind: str) -> tuple["vtkDataSet", str]:
    """The data set, and the reader's first complaint."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

    readers = {"poly": vtkXMLPolyDataReader, "grid": vtkXMLUnstructuredGridReader}
    reader = readers.get(kind, vtkDataSetReader)()
    if isinstance(reader, vtkDataSetReader):
        for arrays in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{arrays}On")()
    reader.SetFileName(str(path))
    # VTK reports a broken file as text, and carries on with what it has.
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
        dataset = reader.GetOutput()  # after a failure, this tries again
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    report = window.GetOutput() or ""
    text = report if isinstance(report, str) else report.decode(errors="replace")
    cause = (
        (text.strip().split("\n") + [""])[1]
        .rpartition("): ")[2]
        .partition(" for file")[0]
        .replace(str(path), "")
        .strip(" .")
    )
    return dataset, cause or text.strip()


def _cells(dataset: "vtkDataSet") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The type and the size of each cell, and all their points."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if dataset.IsA("vtkPolyData"):
        parts = [dataset.GetVerts(), dataset.GetLines(), dataset.GetPolys(), dataset.GetStrips()]
        kinds = np.repeat([2, 4, _POLYGON, _STRIP], [part.GetNumberOfCells() for part in parts])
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


def _arrays(path: Path, attributes: "vtkDataSetAttributes", count: int) -> dict[str, np.ndarray]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = {}
    for index in range(attributes.GetNumberOfArrays()):
        array = attributes.GetAbstractArray(index)
        name = array.GetName() or f"array_{index}"
        name = name if isinstance(name, str) else name.decode("cp1252", errors="replace")
        if array.GetNumberOfTuples() != count:
            raise FileError(f"{path}: the data '{printable(name)}' has too few values.")
        if array.IsNumeric():
            values = vtk_to_numpy(array)
            arrays[name] = values.astype(float if values.dtype.kind == "f" else np.int64)
        else:
            arrays[name] = np.array([array.GetValue(k) for k in range(count)], dtype=object)
    return arrays
