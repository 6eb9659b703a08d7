"""Trace maps from geographic software: GeoJSON, and shapefiles through pyshp."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...errors import NetworkError, counted, listing, printable
from ..planes import flattened
from ..polygons import Fractures
from ..source import Source
from ..tables import as_columns
from ..text import FileError
from ..units import as_unit

if TYPE_CHECKING:
    from pyproj import CRS
    from shapefile import Shape


def read_geojson(source: Source) -> Fractures:
    try:
        document = json.loads(source.text)
    except json.JSONDecodeError as error:
        ends = error.pos >= len(source.text.rstrip()) or error.msg.startswith("Unterminated")
        remedy = "Is the file cut short?" if ends else "Correct the JSON there."
        raise FileError.at(source.path, error.lineno, f"{error.msg}. {remedy}") from None
    except (RecursionError, ValueError):
        raise NetworkError("the JSON is nested too deeply, or has too long a number.") from None
    if not isinstance(document, dict) or "type" not in document:
        raise NetworkError("this JSON is no GeoJSON. Read a graph's JSON with networkx.")
    features = document.get(
        "features", [document if "geometry" in document else {"geometry": document}]
    )
    system = document.get("crs")
    for part in ("properties", "name"):
        system = system.get(part) if isinstance(system, dict) else system
    return _with_crs(source, _traces(source, features), str(system or ""))


def read_shapefile(source: Source) -> Fractures:
    try:
        import shapefile
    except ImportError:
        raise NetworkError("shapefiles need pyshp. Install it with: pip install pyshp") from None
    beside = {
        p.suffix.lower(): p for p in source.path.parent.iterdir() if p.stem == source.path.stem
    }
    data = source.path.read_bytes()
    if len(data) < max(2 * int.from_bytes(data[24:28], "big"), 100) and data[:4] == b"\0\0'\n":
        raise NetworkError("it is shorter than its header says. Is the file cut short?")
    encoding = source.encoding or (".cpg" in beside and beside[".cpg"].read_text("latin-1").strip())
    try:
        with warnings.catch_warnings(action="ignore"):
            encoding = f"cp{encoding}" if str(encoding).isdigit() else encoding or "utf-8"
            with shapefile.Reader(source.path, encoding=encoding, encodingErrors="replace") as file:
                shapes = [_geometry(s) for s in file.iterShapes()]
                rows = (
                    [r.as_dict() for r in file.iterRecords()]
                    if ".dbf" in beside
                    else [{}] * len(shapes)
                )
        features = [{"geometry": s, "properties": r} for s, r in zip(shapes, rows, strict=True)]
    except Exception as error:  # pyshp lets any error of its parsing through
        raise NetworkError(f"pyshp cannot read it ({printable(error)}). Export it again.") from None
    system = beside[".prj"].read_text("utf-8-sig", "replace") if ".prj" in beside else ""
    return _with_crs(source, _traces(source, features), system)


def _geometry(shape: "Shape") -> dict | None:
    """Return a shape as a GeoJSON geometry. pyshp's own conversion would drop z."""
    if shape.shapeTypeName != "POLYLINEZ" or not shape.points:
        return shape.__geo_interface__ if shape.shapeType else None
    points = np.column_stack([np.array(shape.points)[:, :2], shape.z])
    return {"type": "MultiLineString", "coordinates": np.split(points, list(shape.parts)[1:])}


def _with_crs(source: Source, fractures: Fractures, name: str) -> Fractures:
    """Flatten the traces, and give them the unit of their coordinate reference system."""
    system = _parse_crs(source, name.strip())
    units = re.findall(r'UNIT\["([^"]*)"', name) if re.match(r"\s*(PROJ|LOCAL)", name) else []
    if system is None and units:  # its text shows that much without pyproj
        fractures.unit = as_unit(units[-1])
    elif system is None or system.is_geographic:
        if (system or not source.unit) and warn_of_degrees(source, fractures):
            fractures.shapes = [trace[:, :2] for trace in fractures.shapes]  # z is no angle
    elif system.axis_info:
        fractures.unit = as_unit(system.axis_info[0].unit_name)
        _warn_of_scale(source, system, fractures.shapes[0][0])
    fractures.shapes = flattened(source, fractures.shapes)
    return fractures


def _parse_crs(source: Source, name: str) -> "CRS | None":
    if not name:
        return None
    try:
        import pyproj
    except ImportError:
        source.note("its coordinate system is not checked without pyproj: pip install pyproj")
        return None
    try:
        return pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        source.note(f"the coordinate system {printable(name, 40)!r} is not one that pyproj knows")
        return None


def _warn_of_scale(source: Source, system: "CRS", point: np.ndarray) -> None:
    """Warn if the projection distorts lengths at a point by more than 1 %.

    Web Mercator's metres, for example, are half a metre long at 60° of latitude.
    """
    import pyproj

    if not system.is_projected:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            projection = pyproj.Proj(system)
            factors = projection.get_factors(*projection(point[0], point[1], inverse=True))
    except pyproj.exceptions.ProjError:
        return
    scale = max(factors.meridional_scale, factors.parallel_scale, key=lambda s: abs(s - 1))
    if 0.01 < abs(scale - 1) < np.inf:
        source.warn(
            f"in {printable(system.name)}, lengths here are {scale:.3g} times those on the ground. "
            "Project the map to a local system, such as UTM."
        )


def warn_of_degrees(source: Source, fractures: Fractures) -> bool:
    """Warn if the coordinates seem to be longitudes and latitudes, and return whether they do."""
    points = np.concatenate(fractures.shapes)[:, :2]
    if not (np.abs(points) <= [360, 90]).all():
        return False
    source.warn(
        "the coordinates seem to be degrees of longitude and latitude, so lengths and angles "
        "will be wrong. Project the map to metres, or state its coordinate system."
    )
    return True


def _lines(geometry: Mapping[str, list]) -> Iterator[list]:
    if geometry["type"] == "LineString":
        yield geometry["coordinates"]
    elif geometry["type"] == "MultiLineString":
        yield from geometry["coordinates"]
    elif geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _lines(part)


def _points(line: list) -> np.ndarray:
    width = 3 if all(len(point) > 2 and point[2] is not None for point in line) else 2
    return np.array([point[:width] for point in line], dtype=float).reshape(len(line), width)


def _traces(source: Source, features: list[dict]) -> Fractures:
    """One trace for each line. The parts of a feature share its number and its properties."""
    shapes, names, rows, others = [], [], [], []
    number = 0
    try:
        for number, feature in enumerate(features):
            lines = [
                line for line in _lines(feature.get("geometry") or {"type": None}) if len(line)
            ]
            shapes += [_points(line) for line in lines]
            names += [number] * len(lines)
            rows += [dict(feature.get("properties") or {})] * len(lines)
            others += [number] * (not lines)
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
        raise NetworkError(
            f"feature {number} has no valid geometry. Correct or remove it."
        ) from None
    if not shapes:
        raise NetworkError("it holds no lines. Export the traces as LineStrings.")
    if others:
        source.warn(f"left out {counted(len(others), 'feature')} with no line: {listing(others)}.")
    if len({shape.shape[1] for shape in shapes}) > 1:
        source.warn("only some traces have a z, so all are projected onto the xy-plane.")
        shapes = [shape[:, :2] for shape in shapes]
    source.require_room(len({name for row in rows for name in row}), len(rows))
    return Fractures(shapes, list(names), as_columns(rows))
