"""Runs that choose their steps, against closed forms and against far shorter steps."""

import firedrake as fd
import irksome
import numpy as np
import pytest
import time_cases as cases
from comparisons import approx
from scipy.integrate import solve_ivp
from time_cases import YEAR, counting_steps, rod, stream

import firedrake_netdg as nd

CASES = [cases.theis, cases.ogata_banks, cases.neretnieks, cases.rall]


@pytest.mark.parametrize("make", CASES)
def test_the_defaults_give_the_closed_form_and_the_error_follows_the_accuracy(make):
    case = make()
    found, scale = case.observed(), np.ptp(np.r_[0, case.exact])
    assert found == approx(case.exact, abs=0.01 * scale)
    resolved = make().observed(accuracy=2e-5)
    for accuracy in 1e-2, 1e-3, 1e-4:
        own = found if accuracy == 1e-3 else make().observed(accuracy=accuracy)
        assert own == approx(resolved, abs=3 * accuracy * scale)


def test_the_pumping_test_takes_at_most_100_steps_and_shares_their_factors():
    case = cases.theis()
    taken, tried = counting_steps(case.model)
    case.observed()
    assert len(tried) <= 100 and np.count_nonzero(np.diff(tried)) < len(taken) / 2 + 5
    assert 1e5 in np.cumsum(taken).round(6)


@pytest.mark.parametrize("width", [2, 0.3 / 1.665], ids=["a frame", "a hundredth of the run"])
def test_a_smooth_bolus_delivers_its_dose(width):
    model, dose = cases.bolus(width)
    taken, _ = counting_steps(model)
    model.run(30)
    assert model.added == approx(dose, rel=1e-3) and len(taken) < 250
    assert model.added - model.left - model.mass == approx(0, abs=1e-10 * dose)


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize("kind", ["schedule", "condition", "in space and time"])
def test_a_pulse_of_a_millionth_of_the_run_is_found(kind, start):
    mesh, t = rod(1, 0.25), fd.Constant(start)
    on, x = start + 7e5, fd.SpatialCoordinate(mesh.whole)[0]
    data = {
        "schedule": {"bcs": [nd.Inflow(nd.Schedule([start, on, on + 1], [0, 3, 0]), [0])]},
        "condition": {"source": fd.conditional(fd.And(t > on, t < on + 1), 6 * x, 0)},
        "in space and time": {"source": 3 / np.sqrt(np.pi) * fd.exp(-((t - on - x / 9) ** 2))},
    }[kind]
    model = nd.TransientDiffusion(mesh, initial=1e5, time=t, **data)
    model.run(start + 1e6)
    assert model.mass - 1e5 == approx(3, rel=0.01) and float(t) == start + 1e6


def test_values_between_steps_follow_data_that_the_model_has_no_lag_behind():
    t, times = fd.Constant(0), np.linspace(0, 20, 201)
    model = nd.TransientDiffusion(rod(1, 1), kappa=1e9, bcs=[nd.Dirichlet(fd.sin(t))], time=t)
    assert model.observe(times, [0])[0] == approx(np.sin(times), abs=6e-3)


def test_a_small_disturbance_on_a_large_gradient_is_resolved():
    mesh, times = rod(1, 0.05), np.array([0.02, 0.1, 0.5])
    x = fd.SpatialCoordinate(mesh.whole)[0]
    bcs = [nd.Dirichlet(0, [0]), nd.Dirichlet(50, [1])]
    model = nd.TransientDiffusion(mesh, 2, bcs=bcs, initial=50 * x + fd.sin(np.pi * x))
    found = model.observe(times, {"middle": (0.5, 0)})["middle"]
    assert found - 25 == approx(np.exp(-(np.pi**2) * times), abs=1e-3)


def test_a_system_of_very_different_sizes_against_scipy():
    """Robertson's reactions, whose second species stays below 4e-5."""

    def rates(a, b, c):
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    mesh, times = rod(1, 1), np.geomspace(1e-4, 1e3, 15)
    models = [nd.TransientDiffusion(mesh, kappa=0, initial=value) for value in (1, 0, 0)]
    for model, source in zip(models, rates(*(own.u for own in models)), strict=True):
        model.source = source
    history = nd.System(*models).observe(times, {"all": lambda: [own.mass for own in models]})
    exact = solve_ivp(
        lambda t, y: rates(*y), (0, 1e3), [1, 0, 0], "Radau", times, rtol=1e-8, atol=1e-13
    ).y.T
    assert (np.abs(history["all"] - exact) < 3e-3 * np.ptp(exact, axis=0)).all()


def test_a_coupled_flow_with_a_schedule_at_the_rock_and_at_its_fracture():
    rock = nd.Bulk.from_segments([[(0, 0.5), (1, 0.5)]], h=0.25, box=[(0, 0), (1, 1)])
    bcs = [nd.Inflow(nd.Schedule([0, 2], [1.5, 0]), "xmin")]
    model = nd.Coupled.from_permeability(rock, 1, bcs, aperture=0.1, storage=2)
    history = model.observe([0, 1, 30], {"mass": lambda: model.mass, "corner": (1, 1)})
    assert history["mass"] == approx(1.5 * 1.1 * np.array([0, 1, 2]), rel=1e-6)
    assert history["corner"][-1] == approx(1.5, rel=1e-3)


@pytest.mark.parametrize("degree", [0, 1])
def test_bounds_hold_and_mass_balances(degree):
    inlet = nd.Dirichlet(nd.Schedule([0, 0.3], [1, 0]), [0])
    model = nd.Transport(stream(rod(1, 0.05)), degree, bcs=[inlet], bounds=(0, 1))
    curve = model.run(4, accuracy=None if degree else 0.01)
    assert -1e-14 < curve.concentrations.min() < curve.concentrations.max() < 1 + 1e-14
    assert model.added - model.left - model.mass == approx(0, abs=1e-10 * 0.3)
    assert model.added == approx(0.3, rel=1e-6)


def test_wells_the_matrix_and_bounds_together_balance_mass():
    wells = [nd.Well((-30, 1), 0.1, rate=1, name="in"), nd.Well((30, 1), 0.1, rate=-1, name="out")]
    square = 100 * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])
    mesh = nd.NetworkMesh(nd.Network.from_polygons([square], h=20))
    flow = nd.Diffusion(mesh, bcs=wells, mean=0, layout="whole").solve()
    inlet, rock = nd.Dirichlet(nd.Schedule([0, 2e3], [1, 0]), "in"), nd.MatrixDiffusion(0.1, 1e-3)
    model = nd.Transport(flow, diffusion=0.1, bcs=[inlet], matrix=rock, bounds=(0, 1))
    history = model.observe([0, 1e3, 2e3, 2e4], ["in", "out"], accuracy=0.01)
    assert history["in"] == approx([0, 1, 1, 0], abs=1e-9) and 0.01 < history["out"][-1] < 0.2
    assert model.added - model.left - model.mass == approx(0, abs=1e-10 * 2e3)


def test_dt_with_an_accuracy_is_the_longest_step_and_a_later_run_goes_on():
    model = cases.rall().model
    taken, _ = counting_steps(model)
    model.run(3, 0.1, accuracy=1e-3)
    assert max(taken) == approx(0.1) and min(taken) < 0.01 and float(model.time) == 3
    model.run(5)
    assert model.node_values[0] == approx(cases.cable.cylinder(np.array([5.0]))[0], rel=2e-3)


def test_growth_without_bound_stops_the_run_and_its_remedy_works():
    cells = cases.fisher(lambda u: u)
    with pytest.raises(
        fd.ConvergenceError, match=r"grow without bound.*max_value\(u, 0\)"
    ) as error:
        cells.run(2000, accuracy=0.01)
    assert f"t = {float(cells.time):.6g}" in str(error.value) and "shorter" not in str(error.value)
    cured = cases.fisher(lambda u: fd.max_value(u, 0))
    u = cured.run(2000).dat.data_ro
    assert u.min() > -0.01 and u.max() == approx(1, abs=0.01)


def test_an_interrupted_run_keeps_its_last_good_step():
    model, masses = cases.rall().model, {}

    def mass():
        masses[float(model.time)] = model.mass
        if len(masses) == 10:
            raise KeyboardInterrupt
        return 0

    with pytest.raises(KeyboardInterrupt):
        model.observe([5], {"mass": mass})
    assert model.mass == masses[float(model.time)]
    model.step(0.1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"accuracy": 0}, "accuracy is 0"),
        ({"accuracy": "1 %"}, "accuracy"),
        ({}, "Give run.. a dt"),
    ],
)
def test_what_cannot_be_chosen_is_refused(options, message):
    model = nd.TransientDiffusion(rod(1, 1), source=1, tableau=irksome.GaussLegendre(1))
    with pytest.raises(nd.NetworkError, match=message):
        model.run(1, **options)
    assert float(model.time) == 0


@pytest.mark.parametrize("dt", [5, 10])
def test_equal_steps_that_miss_a_pulse_warn_once_and_say_by_how_much(dt):
    model, dose = cases.bolus()
    with pytest.warns(nd.NetworkWarning, match="miss how the Dirichlet condition") as caught:
        model.run(30, dt)
    assert len(caught) == 1 and f"{1 - model.added / dose:.0%}" in str(caught[0].message)


def test_equal_steps_warn_only_if_they_are_too_long():
    with pytest.warns(nd.NetworkWarning, match="estimated error of .*Leave out dt") as caught:
        cases.neretnieks().model.run(5 * YEAR, YEAR)
    assert len(caught) == 1
    cases.neretnieks().model.run(5 * YEAR, YEAR / 20)
    model, _ = cases.bolus()
    model.run(5, 1)  # long before the bolus
    model.run(30, 0.5)


def test_a_run_takes_the_very_steps_that_step_does():
    run, stepped = cases.rall().model, cases.rall().model
    run.run(1, 0.125)
    for _ in range(8):
        stepped.step(0.125)
    assert np.array_equal(run.u.dat.data_ro, stepped.u.dat.data_ro)
