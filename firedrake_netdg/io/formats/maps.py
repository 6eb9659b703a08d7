"""Trace maps from geographic software: GeoJSON, and shapefiles through pyshp."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from ...errors import NetworkError, counted, listing, printable
from ..polygons import Fractures
from ..source import Source
from ..tables import as_columns
from ..text import FileError
from ..units import as_unit

_DEGREES = re.compile(r"(?i)CRS:?84|EPSG:+(?:4326|4258|4269|4283|4167|4979)\b")


def read_geojson(source: Source) -> Fractures:
    try:
        document = json.loads(source.text)
    except json.JSONDecodeError as error:
        ends = error.pos >= len(source.text.rstrip()) or error.msg.startswith("Unterminated")
        remedy = "Is the file cut short?" if ends else "Correct the JSON there."
        raise FileError(f"{source.path}, line {error.lineno}: {error.msg}. {remedy}") from None
    except (RecursionError, ValueError):
        raise NetworkError("the JSON is nested too deeply, or has too long a number.") from None
    if not isinstance(document, dict) or "type" not in document:
        raise NetworkError("this JSON is no GeoJSON. Read a graph's JSON with networkx.")
    features = document.get(
        "features", [document if "geometry" in document else {"geometry": document}]
    )
    fractures = _traces(source, features)
    if "crs" not in document or _DEGREES.search(str(document["crs"])):  # the standard's default
        warn_of_degrees(source, fractures)
    return fractures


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            encoding = f"cp{encoding}" if str(encoding).isdigit() else encoding or "utf-8"
            with shapefile.Reader(source.path, encoding=encoding, encodingErrors="replace") as file:
                shapes = [s.__geo_interface__ if s.shapeType else None for s in file.iterShapes()]
                rows = (
                    [r.as_dict() for r in file.iterRecords()]
                    if ".dbf" in beside
                    else [{}] * len(shapes)
                )
        features = [{"geometry": s, "properties": r} for s, r in zip(shapes, rows, strict=True)]
    except Exception as error:  # pyshp lets any error of its parsing through
        raise NetworkError(f"pyshp cannot read it ({printable(error)}). Export it again.") from None
    fractures = _traces(source, features)
    projection = beside[".prj"].read_text("latin-1") if ".prj" in beside else ""
    if not re.match(r"\s*(PROJ|COMP|LOCAL)", projection):
        warn_of_degrees(source, fractures)
    elif units := re.findall(r'UNIT\["([^"]*)"', projection):
        fractures.unit = as_unit(units[-1])
    return fractures


def warn_of_degrees(source: Source, fractures: Fractures) -> None:
    if (np.abs(np.concatenate(fractures.shapes)) <= [360, 90]).all():
        source.warn(
            "the coordinates seem to be degrees of longitude and latitude, so lengths and angles "
            "will be wrong. Project the map to metres, or state its coordinate system."
        )


def _lines(geometry: Mapping[str, list]) -> Iterator[list]:
    if geometry["type"] == "LineString":
        yield geometry["coordinates"]
    elif geometry["type"] == "MultiLineString":
        yield from geometry["coordinates"]
    elif geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _lines(part)


def _traces(source: Source, features: list[dict]) -> Fractures:
    """One trace for each line. The parts of a feature share its number and its properties."""
    shapes, names, rows, others = [], [], [], []
    number = 0
    try:
        for number, feature in enumerate(features):
            lines = [
                line for line in _lines(feature.get("geometry") or {"type": None}) if len(line)
            ]
            shapes += [
                np.array([point[:2] for point in line], dtype=float).reshape(len(line), 2)
                for line in lines
            ]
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
    source.require_room(len({name for row in rows for name in row}), len(rows))
    return Fractures(shapes, list(names), as_columns(rows))
