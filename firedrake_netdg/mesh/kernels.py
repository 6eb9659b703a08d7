"""Two additions to PyOP2's compiling of kernels, for the whole process."""

import ctypes
import ctypes.util
import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

from mpi4py import MPI
from pyop2 import compilation, global_kernel

T = TypeVar("T")


def _announced(generate: Callable[..., T]) -> Callable[..., T]:
    """PyOP2 generates code only for a kernel that is not in its cache on disk."""

    @wraps(generate)
    def generating(*arguments: object, **options: object) -> T:
        _announce()
        return generate(*arguments, **options)

    return generating


@cache
def _announce() -> None:
    from tqdm import tqdm

    if MPI.COMM_WORLD.rank == 0 and sys.stderr and sys.stderr.isatty():
        tqdm.write(
            "Compiling kernels. This happens once for each kind of problem, and later runs reuse "
            "them.",
            file=sys.stderr,
        )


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
    global_kernel.generate = _announced(global_kernel.generate)
    compilation.load = global_kernel.load = _keeping_subnormals(compilation.load)
