"""`observe`, `History` and `Schedule`."""

import csv

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from time_cases import counting_steps, rod

import firedrake_netdg as nd


def filling(**options):
    """u = t + x² / 2, which the elements and the steps have exactly."""
    mesh = rod(2, 0.5)
    mesh.network.tags["end"] = np.array([[1]])
    initial = fd.SpatialCoordinate(mesh.whole)[0] ** 2 / 2
    return nd.TransientDiffusion(mesh, 2, bcs=[nd.Inflow(2, [1])], initial=initial, **options)


def test_nodes_points_and_functions_at_times_in_any_order():
    model, times = filling(), np.array([3, 0, 1, 1, 0.25])
    what = {"a": 0, "b": "end", "c": (0.7, 1e-4), "d": (1, 0, 0), "e": lambda: model.node_values}
    history = model.observe(times, what)
    assert list(history) == list(what) and np.array_equal(history.times, times)
    for name, x in {"a": 0, "b": 2, "c": 0.7, "d": 1}.items():
        assert history[name] == approx(times + x**2 / 2, abs=1e-9)
    assert history["e"] == approx(times[:, None] + [0, 2], abs=1e-9) and float(model.time) == 3
    assert model.observe(3, 1)[1] == approx([5])


@pytest.mark.parametrize(
    "times, what, message",
    [
        ([1, np.nan], [0], "finite numbers"),
        ([], [0], "list of times"),
        ([-1, 1], [0], "already at t = 0"),
        ([1], [], "nothing to observe"),
        ([1], ["P"], "no well, node"),
        ([1], {"far": (1, 0.5)}, "not on the mesh"),
        ([0], {"text": lambda: "wet"}, "must return a number"),
    ],
)
def test_what_cannot_be_observed_is_refused_before_any_step(times, what, message):
    model = filling()
    with pytest.raises(nd.NetworkError, match=message):
        model.observe(times, what)
    assert float(model.time) == 0


def test_a_table_and_a_picture(in_tmp):
    history = nd.History(np.array([1.0, 10]), {"=P": np.array([-2.0, -3]), "$v": np.eye(2)})
    history.write("heads.csv")
    rows = list(csv.reader((in_tmp / "heads.csv").read_text().splitlines()))
    assert rows[0] == ["time", "'=P", "$v_0", "$v_1"] and rows[2] == ["10.0", "-3.0", "0.0", "1.0"]
    axes = history.plot(log=True, save="heads.png")
    assert axes.get_yscale() == "log" and axes.lines[0].get_ydata().tolist() == [2, 3]
    assert (in_tmp / "heads.png").stat().st_size > 1000
    with pytest.raises(nd.NetworkError, match=".csv"):
        history.write("heads.txt")


@pytest.mark.parametrize("dt", [None, 0.7])
@pytest.mark.parametrize("linear", [False, True])
def test_a_schedule_delivers_its_integral(linear, dt):
    random = np.random.default_rng(0)
    times, values = np.arange(21.0), 5 + random.random(21)
    bcs = [nd.Inflow(nd.Schedule(times, values, linear=linear), [0])]
    model = nd.TransientDiffusion(rod(1, 0.5), bcs=bcs)
    taken, _ = counting_steps(model)
    model.run(20, dt)
    if linear:
        assert model.mass == approx(np.trapezoid(values, times), rel=5e-3 if dt else 1e-3)
    else:
        assert model.mass == approx(values[:-1].sum(), rel=1e-9)
        assert set(times[1:]) <= set(np.cumsum(taken).round(9))


def test_a_reading_at_a_jump_has_the_value_before_it():
    bcs = [nd.Robin(nd.Schedule([0, 1], [2, 5]), [0], coefficient=nd.Schedule([0], [1e6]))]
    model = nd.TransientDiffusion(rod(1, 1), kappa=1e6, bcs=bcs)
    assert model.observe([0, 1, 1.01, 2], [0])[0] == approx([0, 2, 5, 5], abs=3e-3 * 5)


def test_a_lone_step_across_a_jump_warns():
    model = nd.TransientDiffusion(
        rod(1, 1), bcs=[nd.Inflow(nd.Schedule([0, 1, 2], [1, 0, 1]), [0])]
    )
    model.step(1)
    with pytest.warns(nd.NetworkWarning, match="passes a jump in the Inflow condition, at t = 2"):
        model.step(1.5)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: nd.Schedule([0, 1], [1]), "a value for each time"),
        (lambda: nd.Schedule([0, 2, 2], [1, 2, 3]), "must rise.*entry 2"),
        (lambda: nd.Schedule([0, 1], [1, np.nan]), "Entry 1"),
        (lambda: nd.TransientDiffusion(rod(1, 1), bcs=[nd.Inflow(LATE)]), "starts at t = 5"),
        (lambda: nd.TransientDiffusion(rod(1, 1), source=LATE), "for conditions and wells"),
        (lambda: nd.Diffusion(rod(1, 1), bcs=[nd.Dirichlet(LATE)]).solve(), "steady problem"),
    ],
)
def test_bad_schedules_are_refused(make, message):
    with pytest.raises(nd.NetworkError, match=message):
        make()


LATE = nd.Schedule([5], [1])
