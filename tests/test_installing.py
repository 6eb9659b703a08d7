"""What happens on a machine that is not like this one."""

import os
import shutil
import subprocess
import sys
from configparser import ConfigParser

import firedrake as fd
import numpy as np
import pytest
from packaging.requirements import Requirement
from paths import ROOT

import firedrake_netdg as nd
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


def install(folder, system, **commands):
    """Run the install script with these commands for apt, and no others."""
    (folder / "release").write_text("ID={}\nVERSION_ID={}\n".format(*system.split()))
    for name in [
        "bash",
        "cat",
        "dirname",
        "env",
        "grep",
        "id",
        "mkdir",
        "realpath",
        "sed",
        "tail",
        "tee",
        "touch",
    ]:
        (folder / name).symlink_to(shutil.which(name))
    for name, text in {"sudo": 'exec "$@"', **commands}.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    script, release = ROOT / "scripts/install-firedrake.sh", str(folder / "release")
    return run(script, folder / "venv", OS_RELEASE=release, PATH=str(folder))


def test_without_apt_the_install_script_says_what_to_do(tmp_path):
    done = install(tmp_path, "fedora 41")
    assert done.returncode == 1 and "apt, which fedora 41 does not have" in done.stderr
    image = "firedrakeproject/firedrake:2026.10.0"
    assert image in done.stderr and image in (ROOT / "docs/install.md").read_text()


@pytest.mark.parametrize("system", ["debian 12", "debian 13", "ubuntu 24.04"])
def test_with_apt_it_tries_and_names_the_stage_that_fails(tmp_path, system):
    done = install(tmp_path, system, **{"apt-get": "echo No mirror; exit 100"})
    assert (f"untested on {system}" in done.stdout) == system.startswith("ubuntu")
    assert done.returncode == 1 and "stage 'System packages' failed" in done.stderr
    log = tmp_path / "venv/build.log"
    assert str(log) in done.stderr and "No mirror" in done.stderr and "No mirror" in log.read_text()


def test_a_second_try_goes_on_from_the_stages_that_finished(tmp_path):
    script = f"""set -euo pipefail; cd {tmp_path}; progress=. log=log; . {ROOT}/scripts/stages.sh
        one() {{ echo 1 >>ran; }}
        two() {{ test -e mended; echo 2 >>ran; }}
        three() {{ sleep 0.2; echo 3 >>ran; }}
        four() {{ echo 4 >>ran; }}
        stage one One; side_by_side two Two three Three; stage four Four"""
    first = run("bash", "-c", script)
    assert first.returncode == 1 and "stage 'Two' failed" in first.stderr
    assert "Three: finished in 0:0" in first.stdout
    (tmp_path / "mended").touch()
    assert run("bash", "-c", script).returncode == 0
    assert (tmp_path / "ran").read_text().split() == ["1", "3", "2", "4"]


@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
def test_the_fractures_extra_asks_for_gmsh_only_where_it_has_a_wheel(machine):
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    listed = map(Requirement, config["options.extras_require"]["fractures"].strip().splitlines())
    system = {"sys_platform": "linux", "platform_machine": machine}
    needed = {each.name for each in listed if not each.marker or each.marker.evaluate(system)}
    assert needed == {"pythoncdt"} | ({"gmsh"} if machine == "x86_64" else set())


def test_without_gmsh_only_tetrahedra_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    square, box = [[(0, 0, 0.5), (1, 0, 0.5), (1, 1, 0.5), (0, 1, 0.5)]], [(0, 0, 0), (1, 1, 1)]
    assert len(nd.Network.from_polygons(square, h=0.5).cells) > 2
    assert len(nd.Bulk.from_segments([[(0, 0), (1, 1)]], h=0.5).cells) > 2
    with pytest.raises(nd.NetworkError, match="needs Gmsh.*Linux on ARM"):
        nd.Bulk.from_polygons(square, h=0.5, box=box)


def test_an_extra_without_a_wheel_is_left_out_unless_it_is_needed(tmp_path):
    config = tmp_path / "setup.cfg"
    config.write_text(
        "[options]\ninstall_requires = numpy\n[options.extras_require]\nrare = absent-here\n"
        'elsewhere = absent-here; platform_machine == "none"\n'
    )
    command = sys.executable, ROOT / "scripts/install_dependencies.py", "--config", config
    optional, needed = (
        run(*command, *extras, PIP_NO_INDEX="1") for extras in (["--optional", "rare"], ["rare"])
    )
    assert optional.returncode == 0 and "Going on without absent-here" in optional.stdout
    assert needed.returncode == 1
    assert run(*command, "elsewhere", PIP_NO_INDEX="1").returncode == 0


@pytest.mark.parametrize("target", ["demo", "install", "test"])
def test_only_the_lint_installs_its_tools(target):
    commands = run("make", "-n", "-C", ROOT, target).stdout
    assert "install_dependencies.py" in commands and " lint" not in commands
