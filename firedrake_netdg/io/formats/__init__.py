"""The formats that we read, and which of them a file is in."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ...errors import NetworkError
from ...network.network import Network
from ..elements import Elements
from ..polygons import Fractures
from ..source import Source
from ..tables import split_table
from ..text import FileError
from . import (
    amira,
    dfnworks,
    dgf,
    fracman,
    graphml,
    lists,
    maps,
    meshes,
    msh,
    neurons,
    pores,
    rsml,
    secomb,
    sets,
    skan,
    swc,
    vtk,
)
from . import node_edge_csv as tables
from .foreign import refuse_foreign


class Format(NamedTuple):
    title: str
    read: Callable[[Source], Network | Fractures | Elements]
    suffixes: tuple[str, ...] = ()


FORMATS = {
    "secomb": Format("Secomb's network.dat", secomb.read_secomb),
    "angioadapt": Format("AngioAdapt's network.dat", secomb.read_secomb),
    "swc": Format("an SWC neuron", swc.read_swc, (".swc", ".eswc")),
    "morphio": Format("a Neurolucida or HDF5 morphology", neurons.read_morphology, (".asc", ".h5")),
    "dgf": Format("a DUNE grid", dgf.read_dgf, (".dgf",)),
    "rsml": Format("an RSML root system", rsml.read_rsml, (".rsml",)),
    "graphml": Format("GraphML", graphml.read_graphml, (".graphml",)),
    "amira": Format("an Amira file", amira.read_amira, (".am",)),
    "tables": Format("tables of nodes and edges", tables.read_tables),
    "segments": Format("a table of segments", lists.read_list),
    "skan": Format("skan's table of branches", skan.read_skan),
    "statoil": Format("a Statoil pore network", pores.read_statoil),
    "openpnm": Format("OpenPNM's table", pores.read_openpnm),
    "vtk": Format("a VTK file", vtk.read_vtk, (".vtk", ".vtu", ".vtp")),
    "gmsh": Format("a Gmsh mesh", msh.read_msh, (".msh",)),
    "avs": Format("an AVS mesh", meshes.read_avs, (".inp",)),
    "xdmf": Format("an XDMF mesh", meshes.read_xdmf, (".xdmf", ".xmf")),
    "polygons": Format("fracture polygons", lists.read_list),
    "ellipses": Format("elliptic fractures", lists.read_list),
    "fracman": Format("FracMan's polygons", fracman.read_fab, (".fab",)),
    "dfnworks": Format("dfnWorks' polygons", dfnworks.read_dfnworks),
    "sets": Format("sets of random fractures", sets.read_sets, (".toml",)),
    "traces": Format("fracture traces", lists.read_list),
    "polylines": Format("fracture traces, with a point in each row", lists.read_list),
    "fracpaq": Format("fracture traces, with a polyline in each row", lists.read_list),
    "geojson": Format("fracture traces in GeoJSON", maps.read_geojson, (".geojson", ".json")),
    "shapefile": Format("fracture traces in a shapefile", maps.read_shapefile, (".shp",)),
}
MESHES = ("vtk", "gmsh", "avs", "xdmf")
_TABLES = (".csv", ".tsv", ".txt")


def parse(source: Source) -> Network | Fractures | Elements:
    """Read a file with the reader of its format, and leave that format's name in the source."""
    if not source.path.stat().st_size:
        raise NetworkError("the file is empty.")
    if source.format is None:
        source.format = _recognise(source)
    elif source.format not in FORMATS:
        raise NetworkError(
            f"there is no format {source.format!r}. Use one of {', '.join(FORMATS)}."
        )
    if source.format not in MESHES and (source.dimension or source.group is not None):
        raise NetworkError("only a mesh has dimensions and groups to choose from.")
    if source.soma not in (None, "point", "cylinder"):
        raise NetworkError(f"the soma is {source.soma!r}. Give 'point' or 'cylinder'.")
    if source.soma and source.format not in ("swc", "morphio"):
        raise NetworkError("only a neuron has a soma, so leave out soma= (--soma).")
    if source.seed is not None and source.format != "sets":
        raise NetworkError("only sets of fractures are random, so leave out seed= (--seed).")
    if source.dimension not in (None, 1, 2):
        raise NetworkError(
            f"the dimension is {source.dimension!r}. Give 1 for lines or 2 for faces."
        )
    read = FORMATS[source.format].read if source.format else lists.read_list
    if source.names and read is not lists.read_list:
        raise NetworkError("only a table with no header takes a list of columns. Use a dict here.")
    try:
        return read(source)
    except FileError as error:
        if source.format or source.names or source.path.suffix.lower() != ".dat":
            raise
        # Many programs write .dat, so the fault of one guess is not the file's.
        cause = str(error).removeprefix(f"{source.path}, ")
        raise NetworkError(
            "it is in no format that is recognised. Name one with format= (--format), or export "
            f"it as CSV. Reading it as a table stopped at {cause}"
        ) from None


def _recognise(source: Source) -> str | None:
    """Name a file's format from its suffix and its first lines.

    The result is None for a list of fractures or segments, whose reader tells them apart.
    """
    path, suffix = source.path, source.path.suffix.lower()
    refuse_foreign(path)
    by_suffix = {suffix: name for name, kind in FORMATS.items() for suffix in kind.suffixes}
    if suffix in by_suffix:
        return by_suffix[suffix]
    if source.edges is not None:
        return "tables"
    if suffix not in (".dat", *_TABLES):
        raise NetworkError(
            f"no format has the suffix {suffix!r}. Use one of "
            f"{', '.join(['.dat', *_TABLES, *by_suffix])}, or say which with format= (--format)."
        )
    head = "\n".join(source.text.split("\n", 200)[:200])
    if re.search(r"(?i)\bn(polygons|rectangles)\b", head[:2000]):
        return "dfnworks"
    if pores.STATOIL_NAME.search(path.name):
        return "statoil"
    if suffix == ".dat":
        return "secomb" if not source.names and secomb.is_secomb(path, head) else None
    if split_table(path, head, pores.is_openpnm_header) is not None:
        return "openpnm"
    if split_table(path, head, skan.is_skan_header) is not None:
        return "skan"
    return "tables" if not source.names and tables.is_one_of_two(source, head) else None
