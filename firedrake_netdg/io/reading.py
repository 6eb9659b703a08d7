"""From a file to a network or a bulk."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import FilePath
from ..errors import NetworkError, listing, prefixing_errors
from ..meshing.rounding import EXACT, tolerance_for, widest_gap
from ..network import geometry, health
from ..network.bulk import Bulk
from ..network.network import Network
from ..network.spellings import METRES, as_unit
from ..parallel import on_root
from .bulks import as_bulk, as_fractures
from .copies import rejoined
from .elements import Elements, as_network, require_sound
from .fields import converted, find_column, require_roles_found
from .formats import FORMATS, parse
from .polygons import Fractures
from .source import Source
from .text import FileError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

Meshed = TypeVar("Meshed", Network, Bulk)


def read(
    path: FilePath,
    h: float | None = None,
    *,
    box: ArrayLike | None = None,
    edges: FilePath | None = None,
    encoding: str | None = None,
    comm: Comm | None = None,
    format: str | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    dimension: int | None = None,
    group: Hashable | Sequence[Hashable] = None,
    aperture: float | None = None,
    h_intersections: float | None = None,
    tolerance: float | None = None,
    timeout: float | None = None,
    soma: str | None = None,
    unit: str | None = None,
    seed: int | None = None,
    between: Sequence[str] | None = None,
) -> Network:
    """Read a network from any format in docs/formats.md. Its `reading` says what was chosen.

    Parameters
    ----------
    h, box, h_intersections, tolerance, timeout, between
        For files of polygons or traces, as in `Network.from_polygons`, but the default tolerance
        follows from the file's digits. Other networks are refined to `h`.
    edges
        The CSV table of edges, if its name does not follow from that of the nodes.
    encoding
        That of a text file. By default UTF-8, UTF-16 and Windows-1252 are told apart.
    comm
        Read on rank 0 only, and give every rank the network or the error.
    format
        The format's name, where the suffix and the values do not show it.
    columns
        The names of the columns of a table with no header. Or a dict with the file's own names
        for some of ours, such as ``{"radius": "r_mean"}``.
    dimension, group
        Of a mixed mesh, the lines (1) or the faces (2), or those in one or several groups.
    aperture
        The cell data "aperture", for all cells.
    soma
        "cylinder" gives a neuron's one-point soma the membrane of its sphere. As a "point", which
        is the default, it has none.
    unit
        That of the coordinates, such as "m". Data that states another unit is brought to it.
    seed
        For sets of random fractures, in place of the file's.
    """

    def task() -> Network:
        chosen = format, columns, dimension, group, soma, unit, seed
        source = as_source(path, encoding, edges, *chosen)
        meshing = {"h_intersections": h_intersections, "tolerance": tolerance, "timeout": timeout}
        network, size = read_unrefined(
            source, h, aperture, {"box": box, "between": between} | meshing
        )
        return network if size is None else network.refine(h=size)

    return task() if comm is None else on_root(comm, task)


def as_source(
    path: FilePath,
    encoding: str | None,
    edges: FilePath | None,
    format: str | None,
    columns: Sequence[str] | Mapping[str, str] | None,
    dimension: int | None,
    group: Hashable | Sequence[Hashable],
    soma: str | None = None,
    unit: str | None = None,
    seed: int | None = None,
) -> Source:
    if unit is not None and (unit := as_unit(str(unit))) not in METRES:
        raise NetworkError(f"{unit!r} is no known unit of length. Use one of {', '.join(METRES)}.")
    columns = columns.split(",") if isinstance(columns, str) else columns or ()
    names, roles = ((), columns) if isinstance(columns, Mapping) else (columns, {})
    edges = None if edges is None else Path(edges)
    return Source(
        Path(path), encoding, edges, format, names, roles, dimension, group, soma, unit, seed
    )


def read_unrefined(
    source: Source,
    h: float | None,
    aperture: float | None,
    meshing: dict[str, Any],
    may_ignore: Sequence[str] = (),
) -> tuple[Network, float | None]:
    """The network, and `h` again unless meshing fractures has used it."""
    meshing = {name: value for name, value in meshing.items() if value is not None}
    with prefixing_errors(str(source.path), once_as=FileError), _reporting_os_errors(source):
        network = parse(source)
        if isinstance(network, Elements):
            network = as_network(source, _joined_if_mixed(source, network))
        if isinstance(network, Fractures):
            network, h = _mesh(Network, source, network, h, meshing), None
        elif unused := [name for name in meshing if name not in may_ignore]:
            raise NetworkError(
                f"only polygons and traces are meshed or clipped, so leave out {listing(unused)}."
            )
        _complete(source, network, aperture)
    return network, h


def _joined_if_mixed(source: Source, elements: Elements) -> Elements:
    """A network alone is the user's to weld, but one in rock is found by the nodes it shares."""
    top = elements.dimensions.max(initial=0)
    if top < 2 or top - 1 not in elements.dimensions or (top == 2 and source.dimension != 1):
        return elements
    require_sound(elements)
    return rejoined(source, elements)


def read_bulk(
    path: FilePath,
    h: float | None = None,
    *,
    encoding: str | None = None,
    comm: Comm | None = None,
    format: str | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    dimension: int | None = None,
    group: Hashable | Sequence[Hashable] = None,
    aperture: float | None = None,
    unit: str | None = None,
    seed: int | None = None,
    **meshing: Any,
) -> Bulk:
    """Read a mesh of volume cells, or of faces in any one plane. The arguments are those of `read`.

    Its inner faces or lines become `.network`, and its groups become masks and tags. A file of
    polygons or traces is meshed, with `h` and the other options of `Bulk.from_polygons`.
    """

    def task() -> Bulk:
        source = as_source(
            path, encoding, None, format, columns, dimension, group, None, unit, seed
        )
        options = {name: value for name, value in meshing.items() if value is not None}
        with prefixing_errors(str(source.path), once_as=FileError), _reporting_os_errors(source):
            content = parse(source)
            if isinstance(content, Elements):
                content = as_fractures(source, content) or content
            if isinstance(content, Network):
                raise NetworkError("it holds a network alone. Use read(), and Bulk.around.")
            if isinstance(content, Fractures):
                bulk = _mesh(Bulk, source, content, h, options)
            elif unused := [*options, *["h"] * (h is not None)]:
                raise NetworkError(f"it is meshed already, so leave out {listing(unused)}.")
            else:
                bulk = as_bulk(source, content)
            if source.unit:
                bulk.units["length"] = source.unit
            if bulk.network is not None:
                bulk.network.units = bulk.units = bulk.units or bulk.network.units
                _complete(source, bulk.network, aperture)
        bulk.reading = (FORMATS[str(source.format)].title, *source.notes)
        return bulk

    return task() if comm is None else on_root(comm, task)


@contextmanager
def _reporting_os_errors(source: Source) -> Iterator[None]:
    """Turn an OSError into a FileError that names the file which could not be read."""
    try:
        yield
    except OSError as error:
        raise FileError(f"{error.filename or source.path}: {error.strerror or error}.") from None


def _complete(source: Source, network: Network, aperture: float | None) -> None:
    if aperture is not None:
        if not 0 < aperture < np.inf:
            raise NetworkError(f"the aperture is {aperture!r}, but must be positive.")
        source.note(
            f"aperture {aperture:g}" + ", not the file's" * ("aperture" in network.cell_data)
        )
        network.cell_data["aperture"] = np.full(len(network.cells), float(aperture))
    if unit := source.length_unit(network.units.get("length")):
        network.units["length"] = unit
    for finding in list(health.scale_findings(network)):
        if finding.kind.startswith("lengths"):
            network.cell_data["file_length"] = network.cell_data.pop("length")
            source.note("length from the chords, as the file's ('file_length') cannot fit")
            finding = replace(finding, remedy=f"The chords are used instead. {finding.remedy}")
        source.warn(f"it has {finding}")
    network.reading = (FORMATS[str(source.format)].title, *source.notes)


def _mesh(
    kind: type[Meshed],
    source: Source,
    fractures: Fractures,
    h: float | None,
    options: dict[str, Any],
) -> Meshed:
    data, shapes = dict(fractures.data), fractures.shapes
    unit = source.length_unit(fractures.unit)
    require_roles_found(source, data)
    for quantity in ("aperture", "radius"):
        if name := find_column(source, data, quantity):
            data[quantity] = converted(source, data, name, quantity, unit)
    if "length" in data:  # that of a whole fracture, which would pass for each cell's
        data["fracture_length"] = data.pop("length")
    if source.format == "sets" and "box" in options:
        raise NetworkError("its discs fill its own box. Change that in the file.")
    options = {"names": fractures.names, "data": data, "box": fractures.box} | options
    options = {
        k: v for k, v in fractures.meshing.items() if k != "between" or kind is Network
    } | options
    if "outline" in options:
        options["box"] = None
    corners, gap = np.concatenate(shapes or [np.zeros((1, 2))]), 0.0
    if "tolerance" not in options and all(map(len, shapes)) and (np.abs(corners) < 1e50).all():
        limits = (
            corners if options["box"] is None else np.resize(options["box"], (2, corners.shape[1]))
        )
        size, gap = float(geometry.norms(np.ptp(limits, axis=0))), widest_gap(shapes)
        options["tolerance"] = tolerance = tolerance_for(shapes, gap, size)
        if tolerance > EXACT:
            source.note(f"tolerance {tolerance:.2g} of the size, from the file's digits")
    mesh = kind.from_segments if corners.shape[1] == 2 else kind.from_polygons
    network = mesh(shapes, h, **options)
    meshed = network.network if isinstance(network, Bulk) else network
    misses = [(a, b) for a, b, apart in (meshed.near_misses if meshed else ()) if apart < gap / 2]
    if misses and options["tolerance"] == EXACT and EXACT * size < gap < 0.01 * size:
        source.warn(
            f"its coordinates have so few digits that they are taken to be exact, but fractures "
            f"{listing(f'{a} and {b}' for a, b in misses)} miss each other by less than the last "
            f"digit. If they should meet, pass tolerance={gap / size:.2g} (--tolerance)."
        )
    network.units = {"length": unit} if unit else {}
    return network
