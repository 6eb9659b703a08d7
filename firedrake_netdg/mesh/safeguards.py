"""Habits from ordinary meshes that would go wrong in silence on a network.

Each wraps one function of Firedrake or PyOP2 for the whole process, and defers to it elsewhere.
"""

from functools import wraps
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import functionspaceimpl

from ..errors import NetworkError
from ..parallel import anywhere
from . import internals, kernels
from .locator import Locator

_stock_locate = fd.MeshGeometry.locate_cells_ref_coords_and_dists
_stock_shared_data = functionspaceimpl.get_shared_data


@wraps(_stock_locate)
def _locate(mesh: fd.MeshGeometry, *arguments: Any, **options: Any) -> tuple[np.ndarray, ...]:
    """The search behind PointEvaluator, VertexOnlyMesh and interpolation between meshes."""
    if internals.is_network(mesh):
        return Locator(mesh)(*arguments, **options)
    return _stock_locate(mesh, *arguments, **options)


@wraps(_stock_shared_data)
def _shared_data(
    topology: fd.mesh.MeshTopology, element: ufl.AbstractFiniteElement, *more: object
) -> object:
    joins_normals = element.sobolev_space in (ufl.HDiv, ufl.HDivDiv)
    if joins_normals and anywhere(topology.comm, internals.has_junctions(topology)):
        raise NetworkError(
            f"A {element.family()} space has one flux at each facet, so it cannot conserve mass "
            "where three or more cells meet. Solve with Diffusion, whose fluxes do, or use "
            "BrokenElement with a multiplier in 'HDiv Trace'."
        )
    return _stock_shared_data(topology, element, *more)


def install() -> None:
    fd.MeshGeometry.locate_cells_ref_coords_and_dists = _locate
    functionspaceimpl.get_shared_data = _shared_data
    kernels.install()
