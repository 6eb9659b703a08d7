"""Compiling kernels sooner, as the tests' meshes are too small to repay a full optimisation."""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import petsctools

#: PyOP2's own flags for GCC, with less optimisation and no warnings.
FLAGS = ["-fPIC", "-std=gnu11", "-march=native", "-ffast-math", "-O1", "-w"]


def use():
    """Call it before Firedrake is imported. Child processes inherit the settings."""
    # PyOP2 caches the generated code, so loopy's caches of the steps in between are never read.
    os.environ.setdefault("LOOPY_NO_CACHE", "1")
    if "PYOP2_CFLAGS" not in os.environ:
        os.environ["PYOP2_CFLAGS"] = " ".join(["-O1", "-w", *_precompiled_headers()])


def _precompiled_headers():
    """Reading petsc.h takes GCC longer than compiling a kernel. It ignores an unfit copy."""
    compiler = petsctools.get_petscvariables()["CC"]
    if "Free Software" not in subprocess.check_output([compiler, "--version"], text=True):
        return []
    # The path is part of each kernel's key in the cache, so it must stay the same.
    name = f"netdg-headers-{os.getuid()}-{hashlib.md5(sys.prefix.encode()).hexdigest()[:8]}"
    folder = Path(tempfile.gettempdir()) / name
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        return []
    # Several ranks may do this at once.
    source, compiled = (folder / f"{os.getpid()}{suffix}" for suffix in (".h", ".gch"))
    source.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    subprocess.run([compiler, *FLAGS, *includes, "-c", source, "-o", compiled], check=True)
    source.replace(folder / "kernel.h")
    compiled.replace(folder / "kernel.h.gch")
    return ["-include", str(folder / "kernel.h")]
