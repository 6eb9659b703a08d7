"""``netdg solve --until``."""

import json

import numpy as np
import pytest
from comparisons import approx

from firedrake_netdg.cli import main


@pytest.fixture
def rod(in_tmp):
    (in_tmp / "rod.swc").write_text("1 3 0 0 0 1 -1\n2 3 1 0 0 1 1\n")
    return ["solve", "rod.swc", "--h", "0.05"]


def test_a_rod_that_cools_has_its_series(rod, in_tmp, capsys):
    problem = "--dirichlet 1=0 --storage 2 --initial 3 --until 4 --observe 2 --observe 0.5,0,0"
    files = "-o history.csv -o history.png -o end.vtu --json"
    assert main([*rod, *problem.split(), *files.split()]) == 0
    t, end, middle = np.loadtxt("history.csv", delimiter=",", skiprows=1)[1:].T
    k = np.pi * (np.arange(200)[:, None] + 0.5)
    for x, found in (1, end), (0.5, middle):
        exact = (6 / k * np.sin(k * x) * np.exp(-(k**2) * t / 2)).sum(axis=0)
        assert found == approx(exact, abs=0.01)
    result = json.loads(capsys.readouterr().out)
    assert result["time"] == 4 and result["observed"]["2"] == approx(end[-1])
    assert (in_tmp / "history.png").exists() and (in_tmp / "end.vtu").exists()


def test_wells_are_observed_by_default_also_in_rock(in_tmp, capsys):
    (in_tmp / "trace.csv").write_text("x0,y0,x1,y1\n0,0.2,1,0.2\n")
    problem = "--box 0 0 1 1 --h 0.25 --aperture 0.01 --rock 1 --kappa 1 --storage 2"
    problem += " --until 50 --log-from 5"
    well = ["--well", "path=0.5,0.6 radius=0.01 rate=-1 name=P"]
    assert main(["solve", "trace.csv", *problem.split(), *well, "-o", "heads.csv"]) == 0
    t, head = np.loadtxt("heads.csv", delimiter=",", skiprows=1).T
    assert t[0] == 5 and np.diff(head) / np.diff(t) == approx(-1 / 2.02, rel=1e-3)
    assert "observed  P: " in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--storage 1", "--storage needs --until"),
        ("--until 1 --blood", "cannot be combined with --blood"),
        ("--until 1 --observe 7", "no well, node"),
        ("--until 1 --log-from 2", "must be before"),
    ],
)
def test_flags_that_do_not_fit(rod, flags, message, capsys):
    assert main([*rod, "--dirichlet", "1=0", *flags.split()]) == 1
    assert message in capsys.readouterr().err
