"""Reading networks from files, and writing results. One module for each format."""

from __future__ import annotations

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ..errors import NetworkError
from ..network.network import Network
from ..parallel import on_root
from . import meshes, node_edge_csv
from .amira import read_amira
from .dfnworks import read_dfnworks
from .dgf import read_dgf
from .fracman import read_fab
from .graphml import read_graphml
from .polygons import Fractures
from .porepy import read_porepy
from .secomb import read_secomb
from .swc import read_swc
from .text import FileError, decode
from .vtk import read_vtk

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

_TEXT_READERS: dict[str, Callable[[Path, str], Network | Fractures]] = {
    ".swc": read_swc,
    ".dgf": read_dgf,
    ".graphml": read_graphml,
    ".am": read_amira,
    ".fab": read_fab,
}
_TABLES, _VTK = (".csv", ".tsv"), (".vtk", ".vtu", ".vtp")


def read(
    path: str | PathLike[str],
    h: float | None = None,
    *,
    box: ArrayLike | None = None,
    edges: str | PathLike[str] | None = None,
    encoding: str | None = None,
    comm: Comm | None = None,
) -> Network:
    """Read a network from any format in docs/formats.md, which the suffix chooses.

    Parameters
    ----------
    h, box
        For files of polygons or traces, as in `Network.from_polygons`. Others are refined to `h`.
    edges
        The CSV table of edges, if its name does not follow from that of the nodes.
    encoding
        That of a text file. By default UTF-8, UTF-16 and Windows-1252 are told apart.
    comm
        Read on rank 0 only, and give every rank the network or the error.
    """
    if comm is not None:
        return on_root(comm, lambda: read(path, h, box=box, edges=edges, encoding=encoding))
    network, h = read_unrefined(
        Path(path), h, box, None if edges is None else Path(edges), encoding
    )
    return network if h is None else network.refine(h=h)


def read_unrefined(
    path: Path, h: float | None, box: ArrayLike | None, edges: Path | None, encoding: str | None
) -> tuple[Network, float | None]:
    """The network, and `h` again unless meshing fractures has used it."""
    try:
        content = _read(path, edges, encoding)
        if isinstance(content, Fractures):
            return _mesh(content, h, box), None
        if box is not None:
            raise NetworkError("only polygons and traces can be clipped to a box.")
        return content, h
    except OSError as error:
        raise FileError(f"{error.filename or path}: {error.strerror or error}.") from None
    except FileError:
        raise
    except NetworkError as error:
        raise FileError(f"{path}: {error}") from None


def _read(path: Path, edges: Path | None, encoding: str | None) -> Network | Fractures:
    suffix = path.suffix.lower()
    if not path.stat().st_size:
        raise NetworkError("the file is empty.")
    if suffix in _VTK:
        return read_vtk(path)
    if suffix in meshes.SUFFIXES:
        return meshes.read_mesh(path)
    known = [".dat", *_TEXT_READERS, *_TABLES, *_VTK, *meshes.SUFFIXES]
    if suffix not in known and edges is None and not path.is_dir():
        raise NetworkError(f"no format has the suffix {suffix!r}. Use one of {', '.join(known)}.")
    text = decode(path.read_bytes(), path, encoding)
    if suffix in _TEXT_READERS:
        return _TEXT_READERS[suffix](path, text)
    if suffix == ".dat" and edges is None:
        is_polygons = re.search(r"(?i)\bnpolygons\b", text[:2000])
        return (read_dfnworks if is_polygons else read_secomb)(path, text)
    if edges is None and not node_edge_csv.is_node_or_edge_table(path, text):
        return read_porepy(path, text)
    other = edges or node_edge_csv.partner(path)
    return node_edge_csv.read_tables(
        (path, text), (other, decode(other.read_bytes(), other, encoding))
    )


def _mesh(fractures: Fractures, h: float | None, box: ArrayLike | None) -> Network:
    in_plane = bool(fractures.shapes) and fractures.shapes[0].shape[1] == 2
    return (Network.from_segments if in_plane else Network.from_polygons)(
        fractures.shapes,
        h,
        names=fractures.names,
        data=fractures.data,
        box=fractures.box if box is None else box,
    )
