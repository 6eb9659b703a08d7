"""Intersecting and meshing with Gmsh's OpenCASCADE kernel: the script that child.py runs.

It imports nothing of the package, so that it starts fast.
"""

import os
import pickle
import sys
import threading
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

Entity = tuple[int, int]
#: Gmsh's element types, by dimension.
_SIMPLEX = {1: 1, 2: 2, 3: 4}


class Refusal(Exception):
    """A message, in which {} stands for some groups of fractures."""

    def __init__(self, message: str, fractures: Iterable[tuple[int, ...]]) -> None:
        super().__init__({"message": message, "fractures": list(fractures)})


def mesh_shapes(
    shapes: list[np.ndarray],
    box: np.ndarray,
    sticks_out: list[bool],
    negligible: list[float],
    h: float,
    h_intersections: float | None,
    reach: float,
    rock: dict[str, Any] | None,
) -> tuple[np.ndarray, ...]:
    """Points, the cells of polygons or segments, the shape of each, and the rock's cells."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {
        "General.Terminal": 0,
        "General.AbortOnError": 0,  # the check of areas then names what failed
        "General.NumThreads": 1,  # for the same mesh in every run
        "Geometry.ToleranceBoolean": reach,
        "Mesh.MeshSizeMax": h,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.MinimumLineNodes": 2,
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    dimension = min(len(shapes[0]) - 1, 2)
    parts = _add_polygons(shapes, box, sticks_out) if dimension == 2 else _add_segments(shapes)
    solids = _add_rock(box, rock["regions"], rock["outline"]) if rock else []
    owner = _fragment(parts, solids, negligible)
    grading = [(_intersections(owner), h_intersections or h)]
    if rock:
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        rims = [_rim(region, box, dimension) for region in rock["regions"]]
        grading += zip(rims, rock["rims"], strict=True)
    _grade([(where, size) for where, size in grading if where and size < h], h)
    gmsh.model.mesh.generate(dimension + bool(rock))
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    position = np.zeros(int(tags.max(initial=0)) + 1, dtype=int)
    position[tags] = np.arange(len(tags))

    def cells(dimension: int, tag: int = -1) -> np.ndarray:
        nodes = gmsh.model.mesh.getElementsByType(_SIMPLEX[dimension], tag)[1]
        return position[nodes.astype(int)].reshape(-1, dimension + 1)

    pieces = [cells(*entity) for entity in owner]
    owners = np.repeat(list(owner.values()), [len(piece) for piece in pieces])
    return coordinates.reshape(-1, 3), np.concatenate(pieces), owners, cells(dimension + 1)


def _add_face(corners: np.ndarray) -> Entity:
    occ = gmsh.model.occ
    points = [occ.addPoint(*corner, *[0] * (3 - len(corner))) for corner in corners]
    lines = [occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _add_box(low: np.ndarray, high: np.ndarray) -> Entity:
    """A solid, or where it is flat a rectangle or a line."""
    occ = gmsh.model.occ
    low, high = (np.append(corner, 0)[:3] for corner in (low, high))
    spans = np.diag(high - low)[high > low]
    if len(spans) == 3:
        return 3, occ.addBox(*low, *(high - low))
    if len(spans) == 2:
        return _add_face(low + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ spans)
    return 1, occ.addLine(occ.addPoint(*low), occ.addPoint(*high))


def _add_rock(
    box: np.ndarray, regions: list[np.ndarray], outline: np.ndarray | None
) -> list[Entity]:
    if outline is None:
        return [_add_box(*corners) for corners in (box, *regions)]
    solids = [_add_face(outline)]
    for region in regions:
        solids += gmsh.model.occ.intersect([_add_box(*region)], [_add_face(outline)])[0]
    return solids


def _add_segments(segments: list[np.ndarray]) -> list[tuple[Entity, int]]:
    occ = gmsh.model.occ
    lines = (occ.addLine(occ.addPoint(*start), occ.addPoint(*end)) for start, end in segments)
    return [((1, line), index) for index, line in enumerate(lines)]


def _add_polygons(
    polygons: list[np.ndarray], box: np.ndarray, sticks_out: list[bool]
) -> list[tuple[Entity, int]]:
    """Each polygon's parts inside the box."""
    occ, parts, (low, high) = gmsh.model.occ, [], box
    flat = low == high
    for index, corners in enumerate(polygons):
        try:
            entities = [_add_face(corners)]
            if sticks_out[index]:
                solid = _add_box(low - flat, high + flat)
                entities = occ.intersect(entities, [solid])[0]
        except Exception as error:  # Gmsh raises no narrower class
            message = f"Gmsh cannot build fracture {{}}: {error}. Correct or remove it."
            raise Refusal(message, [(index,)]) from None
        parts += [(entity, index) for entity in entities]
    return parts


def _fragment(
    parts: list[tuple[Entity, int]], solids: list[Entity], negligible: list[float]
) -> dict[Entity, int]:
    """Cut the parts along their intersections. Gives the shape of each piece.

    Where three planes nearly meet in a point, a speck can lie within reach of two of them.
    Two shapes may share a piece whose size is `negligible` for both.
    """
    entities = [entity for entity, _ in parts] + solids
    try:
        children = gmsh.model.occ.fragment(entities, [])[1] if len(entities) > 1 else [entities]
    except Exception:
        children = []
    if len(children) != len(entities) or not parts:
        cause = gmsh.logger.getLastError()
        message = f"Gmsh cannot intersect fractures {{}} ({cause}). Try another tolerance."
        raise Refusal(message, [(index,) for index in range(len(negligible))])
    gmsh.model.occ.synchronize()
    owner: dict[Entity, int] = {}
    overlaps: dict[tuple[int, int], None] = {}
    for ((dimension, _), index), pieces in zip(parts, children, strict=False):
        for piece in pieces:
            if piece[0] != dimension or (first := owner.setdefault(piece, index)) == index:
                continue
            if gmsh.model.occ.getMass(*piece) > min(negligible[first], negligible[index]):
                overlaps[first, index] = None
    if overlaps:
        raise Refusal(
            "Fractures {} overlap in the same plane, so the overlap has no single aperture. "
            "Merge them, or trim one.",
            overlaps,
        )
    return owner


def _intersections(owner: dict[Entity, int]) -> list[Entity]:
    shapes_at = defaultdict(set)
    for piece, index in owner.items():
        for entity in gmsh.model.getBoundary([piece], combined=False, oriented=False):
            shapes_at[entity].add(index)
    return [entity for entity, shapes in shapes_at.items() if len(shapes) > 1]


def _rim(region: np.ndarray, box: np.ndarray, dimension: int) -> list[Entity]:
    """Where a region's part of the boundary ends within a side. At an edge it is not singular."""
    model, slack = gmsh.model, 1e-6 * np.ptp(box, axis=0).max()
    low, high = (np.append(corner, 0)[:3] for corner in region)
    inside = model.getEntitiesInBoundingBox(*(low - slack), *(high + slack), dimension)
    outer = model.getBoundary(model.getEntities(dimension + 1), oriented=False)
    patch = sorted(set(inside) & set(outer))

    def sides(entity: Entity) -> int:
        limits = np.reshape(model.getBoundingBox(*entity), (2, 1, 3))
        return (np.abs(limits - box) < slack).all(axis=0)[:, : dimension + 1].sum()

    return [ridge for ridge in model.getBoundary(patch, oriented=False) if sides(ridge) < 2]


def _grade(places: list[tuple[list[Entity], float]], h: float) -> None:
    """Let cells grow from a size at some curves or points to `h`, by about a third for each."""
    field, thresholds = gmsh.model.mesh.field, []
    for entities, finest in places:
        distance, threshold = field.add("Distance"), field.add("Threshold")
        are_curves = entities[0][0] == 1
        kind = "CurvesList" if are_curves else "PointsList"
        field.setNumbers(distance, kind, [tag for _, tag in entities])
        if are_curves:
            longest = max(gmsh.model.occ.getMass(*entity) for entity in entities)
            field.setNumber(distance, "Sampling", int(2 * longest / finest) + 3)
        settings = {
            "SizeMin": finest,
            "SizeMax": h,
            "DistMin": finest,
            "DistMax": finest + 3 * (h - finest),
        }
        for name, value in {"InField": distance, **settings}.items():
            field.setNumber(threshold, name, value)
        thresholds.append(threshold)
    if thresholds:
        smallest = field.add("Min")
        field.setNumbers(smallest, "FieldsList", thresholds)
        field.setAsBackgroundMesh(smallest)


def _end_with_the_parent() -> None:
    os.read(0, 1)  # nothing is sent, so this returns when the pipe closes
    os._exit(1)


def main(given: Path, result: Path) -> None:
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    try:
        outcome = mesh_shapes(**pickle.loads(given.read_bytes()))
    except Refusal as refusal:
        (outcome,) = refusal.args
    draft = result.with_suffix(".draft")
    draft.write_bytes(pickle.dumps(outcome))
    draft.rename(result)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
