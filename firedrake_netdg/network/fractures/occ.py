"""Intersecting and meshing with Gmsh's OpenCASCADE kernel."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...errors import NetworkError, counted, listing, printable
from ...progress import stage
from ..geometry import in_space
from .shapes import rim, sticks_out

Entity = tuple[int, int]


def mesh_shapes(
    shapes: list[np.ndarray],
    names: np.ndarray,
    box: np.ndarray,
    h: float,
    h_intersections: float | None,
    reach: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, cells, and the shape that each cell belongs to."""
    dimension = shapes[0].shape[1] - 1
    options = {
        "General.Terminal": 0,
        "General.AbortOnError": 0,  # the check of areas then names what failed
        "General.NumThreads": 1,  # for the same mesh in every run
        "Geometry.ToleranceBoolean": reach,
        "Mesh.MeshSizeMax": h,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.MinimumLineNodes": 2,
        "Mesh.ElementOrder": 1,
        "Mesh.RecombineAll": 0,
    }
    with _model(options) as gmsh:
        with stage(f"Intersecting {counted(len(shapes), 'fracture')}"):
            parts = _add_shapes(gmsh, shapes, names, box, reach)
            owner = _fragment(gmsh, parts, names, [reach * rim(shape) for shape in shapes])
        if h_intersections is not None:
            _grade(gmsh, owner, h, h_intersections)
        with stage(f"Meshing {counted(len(owner), 'piece')}"):
            gmsh.model.mesh.generate(dimension)
            tags, coordinates, _ = gmsh.model.mesh.getNodes()
            # Gmsh numbers lines 1 and triangles 2.
            nodes = [gmsh.model.mesh.getElementsByType(dimension, tag)[1] for _, tag in owner]
    position = np.zeros(int(tags.max(initial=0)) + 1, dtype=int)
    position[tags] = np.arange(len(tags))
    cells = position[np.concatenate(nodes).astype(int)].reshape(-1, dimension + 1)
    counts = [len(piece) // (dimension + 1) for piece in nodes]
    return coordinates.reshape(-1, 3), cells, np.repeat(list(owner.values()), counts)


@contextmanager
def _model(options: dict[str, float]) -> Iterator[Any]:
    """A model of our own, which leaves a Gmsh that the user has started as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise NetworkError(
            f"Meshing fractures needs Gmsh ({error}). Install it with: pip install gmsh"
        ) from None
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current = gmsh.model.getCurrent()
    before = {name: gmsh.option.getNumber(name) for name in options}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("firedrake_netdg")
    try:
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)


def _add_shapes(
    gmsh: Any, shapes: list[np.ndarray], names: np.ndarray, box: np.ndarray, reach: float
) -> list[tuple[Entity, int]]:
    """Each shape's parts inside the box."""
    occ, parts = gmsh.model.occ, []
    low, high = in_space(box)
    flat = low == high
    for index, corners in enumerate(shapes):
        try:
            points = [occ.addPoint(*corner) for corner in in_space(corners)]
            if len(points) == 2:
                entities = [(1, occ.addLine(*points))]
            else:
                lines = [
                    occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)
                ]
                entities = [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))]
            if sticks_out(corners, box, reach):
                solid = (3, occ.addBox(*(low - flat), *(high - low + 2 * flat)))
                entities = occ.intersect(entities, [solid])[0]
        except Exception as error:  # Gmsh raises no narrower class
            raise NetworkError(
                f"Gmsh cannot build fracture {printable(names[index])}: {error}. "
                "Correct or remove it."
            ) from None
        parts += [(entity, index) for entity in entities]
    return parts


def _fragment(
    gmsh: Any, parts: list[tuple[Entity, int]], names: np.ndarray, negligible: list[float]
) -> dict[Entity, int]:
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
        raise NetworkError(
            f"Gmsh cannot intersect fractures {listing(names)} ({gmsh.logger.getLastError()}). "
            "Try another tolerance."
        )
    gmsh.model.occ.synchronize()
    owner: dict[Entity, int] = {}
    overlaps: dict[str, None] = {}
    for ((dimension, _), index), pieces in zip(parts, children, strict=True):
        for piece in pieces:
            if piece[0] != dimension or (first := owner.setdefault(piece, index)) == index:
                continue
            if gmsh.model.occ.getMass(*piece) > min(negligible[first], negligible[index]):
                overlaps[f"{names[first]} and {names[index]}"] = None
    if overlaps:
        raise NetworkError(
            f"Fractures {listing(overlaps)} overlap in the same plane or line, so the overlap "
            "has no single aperture. Merge them, or trim one."
        )
    return owner


def _grade(gmsh: Any, owner: dict[Entity, int], h: float, finest: float) -> None:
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
    field.setNumbers(
        distance, "CurvesList" if shared[0][0] else "PointsList", [t for _, t in shared]
    )
    if shared[0][0]:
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
