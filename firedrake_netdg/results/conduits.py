"""What a flow says of the cells that carry a solute or a particle."""

import numpy as np

from ..aliases import Coefficient
from ..errors import NetworkError, warn
from ..mesh.bulk_mesh import BulkMesh
from ..network.laws import are_secombs
from ..network.matrix import MatrixDiffusion
from ..parallel import total
from .solution import Solution


def are_tubes(flow: Solution) -> bool:
    given, fluxes = flow.mesh.given, flow.fluxes
    fields = {*given.cell_data, *given.point_data}
    is_cut_into_rock = fluxes.aperture is not None or (fluxes.wall and fluxes.wall.is_on_fractures)
    return (
        given.dimension == 1
        and "radius" in fields
        and not ("fracture" in fields or is_cut_into_rock)
    )


def cross_section(flow: Solution) -> Coefficient:
    """The default storage."""
    mesh = flow.mesh
    fields = {*mesh.given.cell_data, *mesh.given.point_data}
    if isinstance(mesh, BulkMesh):
        return "porosity" if "porosity" in fields else 1
    if flow.fluxes.aperture is not None:
        return flow.fluxes.aperture
    if are_tubes(flow):
        if "aperture" in fields:
            warn(
                "The network has both a radius and an aperture, and is taken for tubes. "
                "Give storage='aperture' for fractures, or storage=pi * radius**2 to confirm."
            )
        if are_secombs(mesh.given.units) and flow.fluxes.volume == 1:
            warn(
                "The default storage is in µm², but this file's flows are in nl/min. Give "
                "storage=1e-6 * pi * radius**2 for times in minutes, or solve with BloodFlow."
            )
        return np.pi * mesh.field("radius") ** 2
    return "aperture" if "aperture" in fields else 1


def require_fractures(flow: Solution, matrix: object) -> None:
    if not isinstance(matrix, MatrixDiffusion):
        raise NetworkError(f"matrix is {matrix!r}. Give a MatrixDiffusion.")
    if isinstance(flow.mesh, BulkMesh) or (
        are_tubes(flow) and "aperture" not in flow.mesh.given.cell_data
    ):
        raise NetworkError(
            "matrix= is the rock on both sides of fractures, not round tubes or in a bulk."
        )


def is_nearly_sealed(flow: Solution) -> bool:
    """Whether a network's wall passes less than a thousandth of its flow."""
    mesh, fluxes = flow.mesh, flow.fluxes
    if fluxes.gains is None:
        return True
    passing = total(mesh.comm, np.abs(fluxes.gains[: mesh.partition.owned]).sum()).item()
    return passing <= 1e-3 * max(fluxes.totals())
