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

import gmsh
import numpy as np

Entity = tuple[int, int]


class Refusal(Exception):
    """A message, in which {} stands for some groups of fractures."""

    def __init__(self, message: str, fractures: Iterable[tuple[int, ...]]) -> None:
        super().__init__({"message": message, "fractures": list(fractures)})


def mesh_polygons(
    polygons: list[np.ndarray],
    box: np.ndarray,
    sticks_out: list[bool],
    negligible: list[float],
    h: float,
    h_intersections: float | None,
    reach: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, triangles, and the polygon that each triangle belongs to."""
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
    owner = _fragment(_add_polygons(polygons, box, sticks_out), negligible)
    if h_intersections is not None:
        _grade(owner, h, h_intersections)
    gmsh.model.mesh.generate(2)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    nodes = [gmsh.model.mesh.getElementsByType(2, tag)[1] for _, tag in owner]
    position = np.zeros(int(tags.max(initial=0)) + 1, dtype=int)
    position[tags] = np.arange(len(tags))
    cells = position[np.concatenate(nodes).astype(int)].reshape(-1, 3)
    counts = [len(piece) // 3 for piece in nodes]
    return coordinates.reshape(-1, 3), cells, np.repeat(list(owner.values()), counts)


def _add_polygons(
    polygons: list[np.ndarray], box: np.ndarray, sticks_out: list[bool]
) -> list[tuple[Entity, int]]:
    """Each polygon's parts inside the box."""
    occ, parts, (low, high) = gmsh.model.occ, [], box
    flat = low == high
    for index, corners in enumerate(polygons):
        try:
            points = [occ.addPoint(*corner) for corner in corners]
            lines = [occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
            entities = [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))]
            if sticks_out[index]:
                solid = (3, occ.addBox(*(low - flat), *(high - low + 2 * flat)))
                entities = occ.intersect(entities, [solid])[0]
        except Exception as error:  # Gmsh raises no narrower class
            message = f"Gmsh cannot build fracture {{}}: {error}. Correct or remove it."
            raise Refusal(message, [(index,)]) from None
        parts += [(entity, index) for entity in entities]
    return parts


def _fragment(parts: list[tuple[Entity, int]], negligible: list[float]) -> dict[Entity, int]:
    """Cut the parts along their intersections. Gives the shape of each piece.

    Where three planes nearly meet in a point, a speck can lie within reach of two of them.
    Two shapes may share a piece whose size is `negligible` for both.
    """
    entities = [entity for entity, _ in parts]
    try:
        children = gmsh.model.occ.fragment(entities, [])[1] if len(parts) > 1 else [entities]
    except Exception:
        children = []
    if len(children) != len(parts) or not parts:
        cause = gmsh.logger.getLastError()
        message = f"Gmsh cannot intersect fractures {{}} ({cause}). Try another tolerance."
        raise Refusal(message, [(index,) for index in range(len(negligible))])
    gmsh.model.occ.synchronize()
    owner: dict[Entity, int] = {}
    overlaps: dict[tuple[int, int], None] = {}
    for ((dimension, _), index), pieces in zip(parts, children, strict=True):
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


def _grade(owner: dict[Entity, int], h: float, finest: float) -> None:
    """Let cells grow from `finest` at the intersections to `h`, by about a third for each cell."""
    shapes_at = defaultdict(set)
    for piece, index in owner.items():
        for entity in gmsh.model.getBoundary([piece], combined=False, oriented=False):
            shapes_at[entity].add(index)
    shared = [entity for entity, shapes in shapes_at.items() if len(shapes) > 1]
    if not shared or finest >= h:
        return
    field = gmsh.model.mesh.field
    distance, threshold = field.add("Distance"), field.add("Threshold")
    field.setNumbers(distance, "CurvesList", [tag for _, tag in shared])
    longest = max(gmsh.model.occ.getMass(*entity) for entity in shared)
    field.setNumber(distance, "Sampling", int(2 * longest / finest) + 3)
    settings = {
        "SizeMin": finest,
        "SizeMax": h,
        "DistMin": finest,
        "DistMax": finest + 3 * (h - finest),
    }
    for name, value in {"InField": distance, **settings}.items():
        field.setNumber(threshold, name, value)
    field.setAsBackgroundMesh(threshold)


def _end_with_the_parent() -> None:
    os.read(0, 1)  # nothing is sent, so this returns when the pipe closes
    os._exit(1)


def main(given: Path, result: Path) -> None:
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    try:
        outcome = mesh_polygons(**pickle.loads(given.read_bytes()))
    except Refusal as refusal:
        (outcome,) = refusal.args
    draft = result.with_suffix(".draft")
    draft.write_bytes(pickle.dumps(outcome))
    draft.rename(result)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
