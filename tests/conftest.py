import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import petsctools
import pytest
import quick_kernels
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # or PETSc complains of pytest's options
# Allow Open MPI 4 and 5 to run as root, and to run three ranks on two cores.
for name in ("ALLOW_RUN_AS_ROOT", "ALLOW_RUN_AS_ROOT_CONFIRM", "MCA_rmaps_base_oversubscribe"):
    os.environ.setdefault(f"OMPI_{name}", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
# By default, a tenth of the time goes into collecting what UFL makes.
gc.set_threshold(50_000, 20, 20)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    if config.getoption("markexpr") != "validation":  # which checks the kernels that users get
        quick_kernels.use()


def pytest_collection_modifyitems(items):
    """The long studies take the steps of their published cases, and check their own errors."""
    for item in items:
        if item.get_closest_marker("validation"):
            item.add_marker(pytest.mark.filterwarnings("ignore:The steps of .* are too long"))


def pytest_collection_finish():
    """Spare the garbage collector all that was imported, and PyOP2 its queries of the compiler."""
    if compilation := sys.modules.get("pyop2.compilation"):
        compilation.set_default_compiler(petsctools.get_petscvariables()["CC"])
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def free_to_call_mpiexec():
    """Open MPI marks the environment of a lone process, and mpiexec refuses to start under that."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1:
        marks = r"(?m)^(?:PMIX_|ORTE_|OMPI_APP|OMPI_MCA_(?:ess|orte|pmix))\w*"
        for name in re.findall(marks, subprocess.check_output("env", text=True, errors="replace")):
            os.environ.pop(name, None)
            os.unsetenv(name)


@pytest.fixture
def data():
    """The folder of other people's networks, which README.md here lists."""
    if not os.environ.get("NETDG_DATA"):
        pytest.skip("NETDG_DATA does not name the folder of real networks")
    return Path(os.environ["NETDG_DATA"])


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def petsc_options():
    """Set options as the command line does, for one test."""
    from firedrake import PETSc

    options, names = PETSc.Options(), []

    def give(**values):
        for name, value in values.items():
            options[name] = value
            names.append(name)

    yield give
    for name in names:
        options.delValue(name)
