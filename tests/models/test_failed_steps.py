"""A step or a solve that fails, in any phase, leaves everything as it was."""

import re
from itertools import count

import firedrake as fd
import irksome
import numpy as np
import pytest
from comparisons import approx
from test_reuse import Inputs, filtering, floors, rock, solute, with_wells
from tissue_cases import on_coarse_cells

import firedrake_netdg as nd
from firedrake_netdg.solvers.irksome_stepper import IrksomeStepper
from firedrake_netdg.solvers.linear import LinearSolver
from firedrake_netdg.stepping.limiting import Limiting
from firedrake_netdg.stepping.outlets import Outlet
from firedrake_netdg.stepping.step import Clock
from firedrake_netdg.system.form_parts import FormPart
from firedrake_netdg.system.multirate import MultirateTransfer
from firedrake_netdg.system.wall import Wall
from firedrake_netdg.system.wells.flow import WellWall
from firedrake_netdg.system.wells.solute import WellMixing

#: A failure is injected after each call of these in turn. Together they cover every phase.
PHASES = [
    (FormPart, "follow"),
    (LinearSolver, "solve"),
    (IrksomeStepper, "advance"),
    (MultirateTransfer, "extrapolate"),
    *((Limiting, name) for name in ("predict", "correct", "redistribute")),
    *((term, "finish") for term in (WellWall, WellMixing)),
    (Wall, "gains"),
    (Outlet, "end_step"),
    (Clock, "set"),
]


def pumping(t, **options):
    data = {"kappa": 1 + t, "storage": 0.001 * (1 + t), "time": t}
    return [nd.TransientDiffusion(floors(), **data, **options)]


def wells(t):
    return pumping(t, bcs=with_wells(Inputs({})))


def coupled_stages(t):
    return pumping(t, bcs=[nd.Dirichlet(1 + t, "xmin")], tableau=irksome.RadauIIA(2))


def nonlinear(t):
    (model,) = pumping(t, bcs=[nd.Dirichlet(1 + t, "xmin")])
    model.kappa = 1 + t + 0.1 * model.u**2
    return [model]


def bounded(t, **options):
    model = solute(Inputs({}), bounds=(0, 1), time=t, **options)
    model.storage = 0.01 * (1 + t)
    return [model]


def matrix(t):
    return bounded(t, matrix=nd.MatrixDiffusion(0.1, 0.01))


def system(t):
    models = [*matrix(t), *bounded(t)]
    return [nd.System(*models), *models]


def flow_in_rock(t):
    model = rock(Inputs({}), storage=0.001 * (1 + t), time=t)
    return [model, model.bulk, model.network]


def leaky_vessels(t):
    flow = filtering()
    cells = nd.Transport(flow.bulk, storage=0.2, diffusion=0.1, time=t)
    blood = nd.Transport(flow.network, bcs=[nd.Dirichlet(1, [0, 2, 3])], time=t)
    return [nd.Coupled(cells, blood, 0.5 + t), cells, blood]


def state_of(models):
    """All that a user can read."""
    found = []
    for model in models:
        names = "time", "mass", "added", "left", "decayed", "in_matrix", "exchanged"
        found += [float(getattr(model, name, 0)) for name in names]
        found += [
            x for well in getattr(model, "wells", {}).values() for x in (well.value, well.rate)
        ]
        if isinstance(model, nd.TransientDiffusion):
            found += [model.flux(), model.balance["storage"]]
        if isinstance(model, nd.Transport):
            found += list(np.ravel(model.outlet(None).history))
        if hasattr(model, "function"):
            found += list(model.function.dat.data_ro)
    return np.array(found)


@on_coarse_cells
@pytest.mark.parametrize(
    "case", [wells, coupled_stages, nonlinear, bounded, matrix, system, flow_in_rock, leaky_vessels]
)
def test_a_failure_in_any_phase_of_a_step_leaves_no_trace(case, monkeypatch):
    models, untroubled = case(fd.Constant(0)), case(fd.Constant(0))
    for own in (models, untroubled, untroubled):
        own[0].step(0.25)
    before, calls = state_of(models), []

    def failing(original):
        def method(*arguments, **options):
            result = original(*arguments, **options)
            calls.append(original)
            if len(calls) == last_call:
                raise KeyboardInterrupt
            return result

        return method

    for owner, name in PHASES:
        monkeypatch.setattr(owner, name, failing(getattr(owner, name)))
    for last_call in count(1):  # noqa: B007
        calls.clear()
        try:
            models[0].step(0.25)
            break
        except KeyboardInterrupt:
            assert state_of(models) == approx(before, rel=1e-12, abs=1e-13), calls[-1]
    assert last_call > 5
    assert state_of(models) == approx(state_of(untroubled), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("case", [bounded, matrix, system])
def test_data_outside_the_bounds_fail_a_step_and_a_solve_without_a_trace(case):
    models = case(fd.Constant(0))
    inlet = fd.Constant(1)
    models[-1].bcs = [nd.Dirichlet(inlet, "xmin")]
    models[0].step(0.25)
    before = state_of(models)
    inlet.assign(5)
    for fail in (lambda: models[0].step(0.25), nd.System(models[-1]).solve):
        with pytest.raises(nd.NetworkError, match="that enters reaches 5"):
            fail()
        assert state_of(models) == approx(before, rel=1e-12, abs=1e-13)
    inlet.assign(1)
    models[0].step(0.25)
    last = models[-1]
    assert last.mass == approx(last.added - last.left - last.decayed, rel=1e-9)


def test_an_input_that_is_refused_and_taken_back_leaves_the_accounts():
    (model,) = matrix(fd.Constant(0))
    model.step(0.25)
    before, rock = state_of([model]), model.matrix
    model.matrix = None
    with pytest.raises(nd.NetworkError, match="cannot be replaced"):
        model.step(0.25)
    model.matrix = rock
    model.flux()
    assert state_of([model])[1:6] == approx(before[1:6], rel=1e-8)


@pytest.mark.parametrize("restart", [0, 0.5])
def test_a_run_after_the_clock_was_set_back_rewinds_its_series(restart, tmp_path):
    model, path = nd.TransientDiffusion(floors(), source=1), tmp_path / "a.pvd"
    model.run(1, 0.25, path)
    model.time.assign(restart)
    model.u.assign(10 + restart)
    model.run(0.75, 0.25, path)
    entries = re.findall(r'timestep="([^"]*)"[^>]*file="([^"]*)"', path.read_text())
    assert [float(time) for time, _ in entries] == [0, 0.25, 0.5, 0.75]
    for time, file in entries:
        expected = float(time) + 10 * (float(time) >= restart)
        assert nd.read(tmp_path / file).point_data["u"] == approx(expected, abs=1e-10)


def test_a_run_of_two_flows_returns_their_states_and_has_no_curve():
    model, rock_part, fractures = flow_in_rock(fd.Constant(0))
    first, second = model.run(0.5, 0.25)
    assert first is rock_part.u and second is fractures.u and second.dat.data_ro.min() > 1
    with pytest.raises(nd.NetworkError, match="Only a Transport has a breakthrough curve"):
        model.run(1, 0.25, outlets="xmax")
