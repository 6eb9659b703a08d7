"""Filling triangles with Gmsh's tetrahedra: the script that child.py runs.

It imports nothing of the package, so that it starts fast.
"""

import os
import pickle
import sys
import threading
from pathlib import Path

import gmsh
import numpy as np

#: Gmsh's numbers for these kinds of element.
TRIANGLE, TETRAHEDRON = 2, 4


def fill(
    points: np.ndarray,
    surfaces: list[np.ndarray],
    is_outer: np.ndarray,
    places: list[tuple[np.ndarray, float, float]],
    h: float,
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, str]:
    """Points; each surface's triangles, which may have been cut; tetrahedra; and any error.

    Each place is some points, the size at them, and by how much of the distance that grows.
    """
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {
        "General.Terminal": 0,
        "General.AbortOnError": 0,
        "General.NumThreads": 1,  # for the same mesh in every run
        "Mesh.MeshSizeMax": h,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.MeshSizeExtendFromBoundary": 0,
        "Mesh.AngleToleranceFacetOverlap": 1e-9,  # fractures may meet at any angle
        "Mesh.Renumber": 0,
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    model = gmsh.model
    tags = np.array([model.addDiscreteEntity(2) for _ in surfaces])
    model.mesh.addNodes(2, tags[0], np.arange(len(points)) + 1, points.ravel())
    for tag, cells in zip(tags, surfaces, strict=True):
        model.mesh.addElementsByType(tag, TRIANGLE, [], cells.ravel() + 1)
    volume = model.geo.addVolume([model.geo.addSurfaceLoop(tags[is_outer])])
    marks = [[model.geo.addPoint(*point) for point in where] for where, _, _ in places]
    model.geo.synchronize()
    model.mesh.embed(2, tags[~is_outer], 3, volume)
    _grade(marks, places, h)
    model.mesh.generate(3)
    numbers, coordinates, _ = model.mesh.getNodes()
    points = np.zeros((int(numbers.max()), 3))
    points[numbers - 1] = coordinates.reshape(-1, 3)

    def cells_of(kind: int, tag: int, corners: int) -> np.ndarray:
        return model.mesh.getElementsByType(kind, tag)[1].astype(int).reshape(-1, corners) - 1

    surfaces = [cells_of(TRIANGLE, tag, 3) for tag in tags]
    return points, surfaces, cells_of(TETRAHEDRON, volume, 4), gmsh.logger.getLastError()


def _grade(marks: list[list[int]], places: list[tuple[np.ndarray, float, float]], h: float) -> None:
    field, thresholds = gmsh.model.mesh.field, []
    for tags, (_, size, growth) in zip(marks, places, strict=True):
        distance, threshold = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", tags)
        settings = {"InField": distance, "SizeMin": size, "SizeMax": h, "DistMin": size}
        for name, value in (settings | {"DistMax": size + (h - size) / growth}).items():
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
    draft = result.with_suffix(".draft")
    draft.write_bytes(pickle.dumps(fill(**pickle.loads(given.read_bytes()))))
    draft.rename(result)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
