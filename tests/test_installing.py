"""What happens on a machine that is not like this one."""

import os
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from paths import ROOT

from firedrake_netdg.mesh import internals


def run(*command, **variables):
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_a_firedrake_with_other_internals_or_complex_numbers_is_refused(monkeypatch):
    monkeypatch.delattr(fd.mesh._Facets, "subset")  # noqa: SLF001
    with pytest.raises(ImportError, match="_Facets.subset is missing. Use Firedrake 2026.10"):
        internals.require_known_firedrake()
    monkeypatch.setattr(fd.PETSc, "ScalarType", np.complex128)
    with pytest.raises(ImportError, match="computes in complex128"):
        internals.require_known_firedrake()


def test_the_next_release_is_refused_before_any_of_its_modules_is_imported(tmp_path):
    record = tmp_path / "firedrake-2027.4.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: firedrake\nVersion: 2027.4.0\n")
    script = """
import sys, firedrake_netdg as nd
from firedrake_netdg.cli import main
sys.modules["pyop2"] = None
for name in nd.__all__:
    try:
        getattr(nd, name)
    except ImportError as error:
        print(error)
assert main(["demo"]) == 1 and "firedrake" not in sys.modules
"""
    done = run(sys.executable, "-c", script, PYTHONPATH=f"{tmp_path}{os.pathsep}{ROOT}")
    (message,) = set(done.stdout.splitlines())
    assert "Firedrake 2027.4.0" in message and "Use Firedrake 2026.10" in message
    assert done.returncode == 0 and message[:-1] in done.stderr


def test_the_install_script_refuses_another_system_and_says_what_to_do(tmp_path):
    (tmp_path / "release").write_text("ID=fedora\nVERSION_ID=41\n")
    script = ROOT / "scripts/install-firedrake.sh"
    done = run(script, tmp_path / "venv", OS_RELEASE=str(tmp_path / "release"))
    assert done.returncode == 1 and "Debian 12 only, not on fedora 41" in done.stderr
    image = "firedrakeproject/firedrake:2026.10.0"
    assert image in done.stderr and image in (ROOT / "docs/install.md").read_text()


def test_an_extra_without_a_wheel_is_left_out_unless_it_is_needed(tmp_path):
    config = tmp_path / "setup.cfg"
    config.write_text(
        "[options]\ninstall_requires = numpy\n[options.extras_require]\nrare = absent-here\n"
    )
    command = sys.executable, ROOT / "scripts/install_dependencies.py", "--config", config
    optional, needed = (
        run(*command, *extras, PIP_NO_INDEX="1") for extras in (["--optional", "rare"], ["rare"])
    )
    assert optional.returncode == 0 and "Going on without absent-here" in optional.stdout
    assert needed.returncode == 1


@pytest.mark.parametrize("target", ["demo", "install", "test"])
def test_only_the_lint_installs_its_tools(target):
    commands = run("make", "-n", "-C", ROOT, target).stdout
    assert "install_dependencies.py" in commands and " lint" not in commands
