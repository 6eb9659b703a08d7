"""Running Gmsh in a process of its own.

There it can be stopped, and neither changes nor reads the user's signals, options or models.
"""

import importlib.util
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..errors import MissingExtra, NetworkError, printable

WORKER = Path(__file__).with_name("gmsh_worker.py")


def run_gmsh(
    job: dict[str, object], timeout: float
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, str]:
    """What the worker gives for a job. Raises TimeoutError if it has to be stopped."""
    if importlib.util.find_spec("gmsh") is None:
        raise MissingExtra(
            f"{MissingExtra.of('Meshing rock in 3D', 'Gmsh')}. It has no wheel for Linux on ARM. "
            "There, install your system's python3-gmsh, and put its gmsh.py on PYTHONPATH."
        )
    with TemporaryDirectory() as folder:
        given, result, log = (Path(folder) / name for name in ("job", "result", "log"))
        given.write_bytes(pickle.dumps(job))
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", str(WORKER), str(given), str(result)]
        with (
            log.open("wb") as output,
            subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, env=environment
            ) as child,
        ):
            try:
                child.wait(timeout if timeout < math.inf else None)
            except subprocess.TimeoutExpired:
                raise TimeoutError from None
            finally:
                child.kill()
        if not result.exists():
            last = log.read_text(errors="replace").strip().rpartition("\n")[2]
            if "Error" in last:  # Python's, and no crash
                raise NetworkError(f"Gmsh cannot run: {printable(last, 200)}. Try 'import gmsh'.")
            return np.empty(0), [], np.empty(0), f"it stopped with the status {child.returncode}"
        return pickle.loads(result.read_bytes())
