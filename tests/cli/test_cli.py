import json
import os
import pty
import re
import subprocess
import sys
import termios

import pytest
from comparisons import approx
from paths import ROOT
from references import graph_laplacian

import firedrake_netdg as nd
from firedrake_netdg.cli import main

SAMPLES = ROOT / "tests" / "samples"
NETDG = [sys.executable, "-m", "firedrake_netdg"]


def run(*arguments, prefix=(), **options):
    command = [*prefix, *NETDG, *map(str, arguments)]
    options = options or {"capture_output": True}
    return subprocess.run(command, text=True, cwd=ROOT, timeout=600, **options)


#: The warnings that the samples give, which the command must print. Any other is an error.
EXPECTED = [
    "The network has duplicate cells",
    "The network has coincident or nearly coincident nodes",
    "'xm..' selects the 1 boundary node on that side",
    "Left out 1 fracture outside the box",
    r".*the soma \(sample 1\) has no segment",
    "The solution is out of the range of the vessels' near field",
]
pytestmark = [pytest.mark.filterwarnings(f"always:{words}") for words in EXPECTED]


@pytest.fixture
def netdg(capsys, monkeypatch):
    """Run in this process. Gives the exit status, the output and the errors."""
    monkeypatch.setattr(sys, "argv", ["netdg"])

    def call(command, sample, options=""):
        try:
            status = main([command, str(SAMPLES / sample), *options.split()])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def solved(netdg, sample, options=""):
    status, output, _ = netdg("solve", sample, f"{options} --json")
    assert status == 0
    return json.loads(output)


@pytest.mark.parametrize(
    "arguments", [["--help"], ["solve", "--help"], ["check", SAMPLES / "fork.vtk"]]
)
def test_help_and_check_do_not_import_firedrake(arguments):
    result = run(*arguments, prefix=["env", "PYTHONPROFILEIMPORTTIME=1"])
    modules = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "firedrake_netdg" in modules
    assert not modules & {"firedrake", "petsc4py", "mpi4py", "matplotlib"}


def test_check_and_its_repairs(netdg, tmp_path):
    (tmp_path / "a.swc").write_text("1 1 0 0 0 1 -1\n2 3 0 0 0 0 1\n3 3 1 0 0 0 2\n")
    status, output, _ = netdg("check", tmp_path / "a.swc")
    assert status == 0 and "zero-size cells (1): edge 2 (nodes 1, 2)" in output
    status, output, _ = netdg("check", tmp_path / "a.swc", "--collapse --min-radius 0.1 --json")
    assert status == 0 and json.loads(output)["findings"] == []
    assert (
        "kappa is not positive"
        in netdg("solve", tmp_path / "a.swc", "--collapse --kappa poiseuille")[2]
    )
    assert (
        len(
            solved(netdg, tmp_path / "a.swc", "--collapse --min-radius 0.1 --kappa poiseuille")[
                "repairs"
            ]
        )
        == 2
    )


def test_with_no_conditions_it_solves_the_papers_problem_and_says_so(netdg):
    status, output, _ = netdg("solve", "fork.swc")
    total = nd.read(SAMPLES / "fork.swc").measures.sum()
    assert (
        status == 0
        and "f = 1 and u = 0" in output
        and f"outflow   {total:.6g} at boundary" in output
    )


def test_it_uses_the_files_conditions(netdg):
    result = solved(netdg, "fork.dat", "--kappa poiseuille --viscosity 30 --degree 2 --h 10")
    network = nd.read(SAMPLES / "fork.dat")
    exact = graph_laplacian(
        network,
        1333 * 0.006 * nd.poiseuille(network.cell_data["radius"], 30),
        {2: 12.5, 3: 10},
        0,
        {0: 1.5},
    )
    assert result["range"] == approx([exact.min(), exact.max()])
    assert list(result["fluxes"].values()) == approx([1.5, -1.5])
    assert (
        result["unknowns"] == 3 * result["cells"] == 48 and result["balance"]["imbalance"] < 1e-10
    )


def test_conditions_by_tag_node_and_side(netdg, tmp_path):
    options = "--inflow 7=2 --dirichlet node:3=-1e0 --robin ymax=0,0 --source -1e-1 --kappa radius"
    outputs = " ".join(f"-o {tmp_path}/a.{suffix}" for suffix in ("pvd", "csv", "png", "h5"))
    result = solved(netdg, "fork.dgf", f"{options} {outputs}")
    lost = 0.1 * nd.read(SAMPLES / "fork.dgf").measures.sum()
    assert result["fluxes"] == approx({"7": -2, "node:3": 2 - lost, "ymax": 0})
    assert {p.name for p in tmp_path.iterdir()} == {
        "a",
        "a.pvd",
        "a_nodes.csv",
        "a_edges.csv",
        "a.png",
        "a.h5",
    }


def test_fractures(netdg):
    options = "--h 0.3 --kappa transmissivity --dirichlet xmin=3 --dirichlet xmax=0 --keep-anchored"
    assert solved(netdg, "cross.fab", options)["fluxes"]["xmax"] / 2.5e-7 == approx(2)


@pytest.mark.parametrize(
    "sample, options, message",
    [
        ("none.swc", "", "No such file"),
        ("fork.swc", "--kappa speed", "no field 'speed'"),
        ("fork.swc", "--dirichlet 99=1", "no node or tag 99"),
        ("fork.swc", "--dirichlet 1", "WHERE=VALUE"),
        ("fork.swc", "--inflow 1=1", "anchors component 0"),
        ("fork.swc", "--degree 0", "at least 1"),
        ("fork.swc", "--h -1", "not positive"),
        ("fork.swc", "--viscosity 2", "--kappa poiseuille"),
        ("fork.swc", "-o a.txt", "must end in"),
        ("fork.swc", f"-o {SAMPLES}/fork.swc/a.vtu", "Cannot write"),
        ("fork.swc", "--solver fast", "no solver preset"),
    ],
)
def test_a_mistake_gives_one_message(netdg, sample, options, message):
    status, _, errors = netdg("solve", sample, options)
    assert status != 0 and errors.count("error:") == 1 and message in errors


def test_solving_without_firedrake_says_how_to_get_it(netdg, monkeypatch):
    monkeypatch.setitem(sys.modules, "firedrake", None)
    status, _, errors = netdg("solve", "fork.dat")
    assert status == 1 and "Activate Firedrake's environment" in errors


def test_petsc_options_pass_through():
    result = run(
        "solve", "-ksp_converged_reason", SAMPLES / "fork.swc", "-pc_type", "hypre", "-kps_view"
    )
    assert "CONVERGED_RTOL" in result.stdout and "cg with hypre" in result.stdout
    assert "did not use -kps_view" in result.stderr


@pytest.mark.parametrize(
    "options, message",
    [("-pc_type nonsense", "nonsense"), ("-pc_type none -ksp_max_it 1", "did not converge")],
)
def test_a_solver_failure_has_no_traceback(options, message):
    result = run("solve", SAMPLES / "fork.swc", *options.split())
    assert (
        result.returncode == 1 and message in result.stderr and len(result.stderr.splitlines()) == 1
    )


def test_under_mpiexec():
    mpiexec = ["mpiexec", "-n", "2"]
    result = json.loads(run("solve", SAMPLES / "fork.dat", "--json", prefix=mpiexec).stdout)
    assert result["ranks"] == 2 and list(result["fluxes"].values()) == approx([1.5, -1.5])
    failed = run("solve", SAMPLES / "none.dat", prefix=mpiexec)
    assert (
        failed.returncode
        and failed.stderr.count("netdg: error") == 1
        and "Traceback" not in failed.stderr
    )


def test_progress_shows_at_a_terminal_only():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    run("check", SAMPLES / "cross.fab", stderr=terminal, stdout=subprocess.DEVNULL)
    os.write(terminal, b"end")
    assert b"Intersecting 2 fractures" in os.read(screen, 10_000)
    assert run("check", SAMPLES / "cross.fab").stderr == ""


def test_demo(tmp_path):
    result = run("demo", "-o", tmp_path)
    assert "sources 6.000000, out 6.000000" in result.stdout
    assert {p.name for p in tmp_path.glob("*.*")} == {
        "cube.png",
        "cube.pvd",
        "rock.png",
        "rock.pvd",
        "rock_bulk.pvd",
        "rock_network.pvd",
        "vessel_tree.png",
        "vessel_tree.pvd",
    }


def test_it_says_what_a_file_was_read_as(netdg):
    for command in ("check", "solve"):
        output = netdg(command, "cases/units_nodes.csv")[1]
        assert "tables of nodes and edges" in output and "length in mm" in output
        assert "radius from 'radius [um]', brought to mm" in output


def test_poiseuille_works_in_a_secomb_files_units(netdg):
    result = solved(netdg, "cases/secomb_units.dat", "--kappa poiseuille --viscosity 3")
    assert result["range"] == approx([10, 10.1528], abs=5e-5)


def test_whole_sides(netdg):
    options = "--dirichlet xmin=1 --dirichlet xmax=0"
    assert "Side('xmin') or --whole-sides" in netdg("solve", "cases/partial_nodes.csv", options)[2]
    result = solved(netdg, "cases/partial_nodes.csv", f"{options} --whole-sides")
    assert result["fluxes"]["xmax"] == approx(1.5)


def test_solve_warns_of_findings_that_change_its_answer(netdg):
    options = "--dirichlet xmin=1 --dirichlet xmax=0 --json"
    assert "coincident nodes (2)" in netdg("solve", "cases/two_paths.vtk", options)[2]
    _, output, errors = netdg("solve", "cases/two_paths.vtk", f"{options} --weld")
    assert json.loads(output)["fluxes"]["xmax"] == approx(0.08) and "warning" not in errors


def test_options_that_say_how_to_read(netdg):
    options = "--dirichlet xmin=1 --dirichlet xmax=0 --kappa aperture"
    for sample, reading, flux in [
        ("traces_aperture_last.csv", "--columns x0,y0,x1,y1,aperture --h-intersections 0.1", 1e-5),
        ("polyline_rows.txt", "--format fracpaq --aperture 3 --tolerance 1e-4 --box 0 0 6 1.9", 0),
        ("rock_and_fracture.msh", "--dimension 1 --aperture 3", 3 / 2**0.5),
        ("rock_and_fracture.msh", "--group rock --aperture 3", 3),
    ]:
        result = solved(netdg, f"cases/{sample}", f"{options} {reading}")
        assert result["fluxes"]["xmax"] == approx(flux)
    errors = netdg("solve", "cases/detached_soma.swc", "--dirichlet soma=1")[2]
    assert "error: The tag 'soma' selects nothing: it has no segment" in errors


def test_oxygen_is_that_of_the_model(netdg):
    options = "--oxygen --h 10 --margin 15 --po2 70 --consumption 1e-3 --p50 30"
    network, result = nd.read(SAMPLES / "fork.dat"), solved(netdg, "fork.dat", options)
    tissue = nd.BulkMesh(nd.Bulk.around(network, 10, 15))
    blood = nd.BloodFlow(nd.NetworkMesh(network))
    with pytest.warns(nd.NetworkWarning, match=r"lie close together.*solve\(accuracy=0.02\)"):
        found = nd.Oxygen(blood, tissue, 70, consumption=1e-3, p50=30).solve()
    assert (result["mean"], result["extraction"]) == approx((found.mean, found.extraction))


def test_a_warning_names_flags_and_they_end_it(netdg):
    options = "--oxygen --margin 15 --po2 70 --consumption 1e-3"
    errors = netdg("solve", "fork.dat", f"{options} --h 10")[2]
    assert "out of the range" in errors and "Give --accuracy 0.02, which" in errors
    assert "accuracy=" not in errors and "Bulk" not in errors
    h = re.search(r"or --h ([\d.]*\d)", errors)[1]
    status, _, errors = netdg("solve", "fork.dat", f"{options} --h {h}")
    assert status == 0 and "out of the range" not in errors


def test_the_flow_factor_scales_the_oxygen_that_enters(netdg, data):
    """Oxygen enters in proportion to the flow and to what the blood holds."""
    path, options = data / "benchmarks/oxygen/greens_brain_network.dat", "--oxygen --h 30"
    scaled = "--flow-factor 1.333 --capacity 1 --solubility 6.2e-5"
    results = [solved(netdg, path, f"{options} {more}") for more in ("", scaled)]
    usual, more = (result["exchange"] / result["extraction"] for result in results)
    assert more / usual == approx(2 * 1.333)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--po2 40", "--oxygen must go with --po2"),
        ("--oxygen --rock 1", "--oxygen excludes --rock"),
        ("--oxygen --degree 2", "--oxygen takes no --kappa"),
        ("--oxygen --flow-factor 2", "these flows are solved for"),
    ],
)
def test_options_that_do_not_go_with_oxygen(netdg, options, message):
    status, _, errors = netdg("solve", "fork.dat", options)
    assert status and message in errors
