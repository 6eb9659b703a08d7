"""Formats that we know and do not read, so that a refusal can name them."""

import re
from pathlib import Path

from ...errors import NetworkError

_TABLES = "Export its nodes and edges as two CSV tables."
_MESH = "Convert it to .vtu or .msh, for example with meshio or ParaView."
_NEURON = "Export the morphology as SWC."
_IMAGE = "Extract its skeleton as a graph first."
_MAP = "Export the traces as GeoJSON or as a shapefile."

_BY_SUFFIX = {
    ".xlsx .xls .ods": ("a spreadsheet", "Save its sheets as CSV."),
    ".mat": ("a MATLAB file", _TABLES),
    ".pkl .pickle .gpickle .npz .npy": ("a Python object", "Load it, and make a Network of it."),
    ".gml .gexf .dot .net": ("a graph", "Read it with networkx, and use Network.from_networkx."),
    ".pnm": ("an OpenPNM project", "Export the network as CSV or VTK."),
    ".hoc .nml .nrn": ("a NEURON or NeuroML model", _NEURON),
    ".tif .tiff .nii .nrrd .mha .mhd .dcm .png .vti": ("an image", _IMAGE),
    ".stl .obj .ply .off .e .exo .med .mesh .cgns .ts": ("a mesh in another format", _MESH),
    ".geo .step .stp .brep .iges": ("a geometry", "Mesh it with Gmsh, and read the .msh."),
    ".pvd .pvtu .pvtp .vtm": ("an index of VTK files", "Read one .vtu or .vtp that has it all."),
    ".gpkg .kml .dxf .svg": ("a map or a drawing", _MAP),
    ".gz .zip .bz2 .xz .tar": ("an archive", "Unpack it."),
}
_BY_CONTENT = [
    (".inp", rb"(?im)^\s*\[(CONDUITS|SUBCATCHMENTS)\]", "a SWMM sewer model", _TABLES),
    (".inp", rb"(?im)^\s*\[(JUNCTIONS|PIPES|RESERVOIRS|TITLE)\]", "an EPANET model", _TABLES),
    (".inp", rb"(?im)^\*(NODE|HEADING|ELEMENT)\b", "an Abaqus model", _MESH),
    (".msh", rb"\A\s*\(\d+ ", "a Fluent mesh", _MESH),
    (".msh", rb"\A\s*\$NOD\s", "a mesh in Gmsh's format 1", "Save it again with Gmsh."),
    (".msh", rb"\A\s*#FEM_MSH", "an OpenGeoSys 5 mesh", _MESH),
    (".am", rb"\A[^\n]*BINARY", "a binary Amira file", "Save it as ASCII."),
    (".am", rb"define\s+Lattice", "an Amira image", _IMAGE),
    (".asc", rb"(?i)\A\s*ncols\s", "an ESRI raster", _IMAGE),
    (".dat", rb"\AV3 MicroBrightField", "a binary Neurolucida file", "Save it as .asc."),
    (".dgf", rb"(?im)\A(?![\s\S]*^\s*vertex)[\s\S]*^\s*interval", "a structured DUNE grid", _MESH),
    (".h5", rb"firedrake_netdg", "a checkpoint", "Open it with firedrake_netdg.load."),
]


def refuse_foreign(path: Path) -> None:
    suffix = path.suffix.lower()
    found = [what for suffixes, what in _BY_SUFFIX.items() if suffix in suffixes.split()]
    with path.open("rb") as file:
        head = file.read(-1 if suffix == ".h5" else 4000)
    found += [(k, r) for s, mark, k, r in _BY_CONTENT if s == suffix and re.search(mark, head)]
    if found:
        kind, remedy = found[0]
        raise NetworkError(f"this is {kind}, which is not read. {remedy}")
