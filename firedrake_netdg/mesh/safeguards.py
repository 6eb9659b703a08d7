"""Habits from ordinary meshes that would go wrong in silence on a network.

Each wraps one function of Firedrake or PyOP2 for the whole process, and defers to it elsewhere.
"""

import ctypes
import ctypes.util
from collections.abc import Callable
from functools import wraps
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import functionspaceimpl
from pyop2 import compilation, global_kernel

from ..errors import NetworkError
from ..parallel import anywhere
from . import internals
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


def _keeping_subnormals(load: Callable[..., ctypes.CDLL]) -> Callable[..., ctypes.CDLL]:
    """A kernel that GCC built with -ffast-math makes the thread that loads it flush them to 0."""
    libm = ctypes.CDLL(ctypes.util.find_library("m"))

    @wraps(load)
    def loading(*arguments: object, **options: object) -> ctypes.CDLL:
        mode = ctypes.create_string_buffer(256)  # more than any system's fenv_t
        libm.fegetenv(mode)
        try:
            return load(*arguments, **options)
        finally:
            libm.fesetenv(mode)

    return loading


def install() -> None:
    fd.MeshGeometry.locate_cells_ref_coords_and_dists = _locate
    functionspaceimpl.get_shared_data = _shared_data
    compilation.load = global_kernel.load = _keeping_subnormals(compilation.load)
