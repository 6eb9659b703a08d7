"""Running Gmsh in a process of its own.

There it can be stopped, and neither changes nor reads the user's signals, options or models.
"""

import importlib.util
import os
import pickle
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...errors import MissingExtra, NetworkError, listing, printable

WORKER = Path(__file__).with_name("gmsh_worker.py")


def run_gmsh(job: dict[str, object], names: np.ndarray, timeout: float) -> tuple[np.ndarray, ...]:
    """The worker's arrays for a job. `names` are those of its fractures, for messages."""
    if importlib.util.find_spec("gmsh") is None:
        raise MissingExtra.of("Meshing fractures", "Gmsh")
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
                child.wait(timeout)
            except subprocess.TimeoutExpired:
                raise NetworkError(
                    f"Gmsh had not meshed the fractures after {timeout:.3g} s, and was stopped. "
                    "Fractures that nearly touch can stall it, so try a larger tolerance. If it "
                    "just needs longer, pass timeout= (--timeout)."
                ) from None
            finally:
                child.kill()
        if not result.exists():
            last = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise NetworkError(
                f"Gmsh stopped with the status {child.returncode} ({printable(last, 200)}). "
                "Check that 'import gmsh' works, or try another tolerance."
            )
        outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, tuple):
        return outcome
    groups = (" and ".join(map(printable, names[list(group)])) for group in outcome["fractures"])
    raise NetworkError(outcome["message"].replace("{}", listing(groups), 1))
