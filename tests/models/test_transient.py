from xml.etree import ElementTree

import firedrake as fd
import irksome
import meshio
import numpy as np
import pytest
from comparisons import approx
from firedrake.adjoint import pyadjoint
from references import WIDTHS, distance_from_hub, star_flows, star_or_sheets, tip_conditions
from scipy.optimize import brentq

import firedrake_netdg as nd
from firedrake_netdg.solvers.linear import LinearSolver


@pytest.mark.parametrize("dimension", [1, 2])
def test_an_eigenmode_of_a_star_decays_at_its_rate(dimension, tmp_path):
    """sin k(L - r) / sin kL on each arm meets Kirchhoff's law where Σ cot kL = 0."""
    k = brentq(lambda k: (1 / np.tan(k * WIDTHS)).sum(), 0.1, np.pi / 2 - 1e-9)
    mesh = nd.NetworkMesh(star_or_sheets(dimension, 6))
    length = fd.Function(mesh.field("domain").function_space())
    length.dat.data[:] = WIDTHS[mesh.field("domain").dat.data_ro.astype(int)]
    mode = fd.sin(k * (length - distance_from_hub(mesh))) / fd.sin(k * length)
    model = nd.TransientDiffusion(
        mesh, 2, kappa=3, storage=2, initial=mode, bcs=tip_conditions([0] * 4)
    )
    u = model.run(0.5, dt=0.021, output=tmp_path / "mode.pvd", every=10)
    decay = np.exp(-1.5 * k**2 * 0.5)
    assert fd.norm(u - decay * mode) < 2e-4 * fd.norm(u)
    series = {
        float(s.get("timestep")): s.get("file")
        for s in ElementTree.parse(tmp_path / "mode.pvd").iter("DataSet")
    }
    assert list(series) == approx([0, 5 / 24, 10 / 24, 0.5])
    first, *_, last = (
        meshio.read(tmp_path / name).point_data["u"].max() for name in series.values()
    )
    assert last / first == approx(decay, rel=1e-3)


def test_a_later_run_continues_its_series(tmp_path):
    model = nd.TransientDiffusion(nd.NetworkMesh(star_or_sheets(1)), source=1)
    for until in (1, 3):
        model.run(until, dt=1, output=tmp_path / "u.pvd")
    series = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    values = [meshio.read(tmp_path / s.get("file")).point_data["u"].mean() for s in series]
    assert [float(s.get("timestep")) for s in series] == [0, 1, 2, 3] == approx(values)


@pytest.mark.parametrize("preset", [None, "two-level"])
def test_data_may_depend_on_time_in_any_units(preset):
    mesh, t = nd.NetworkMesh(star_or_sheets(1)), fd.Constant(1)
    model = nd.TransientDiffusion(
        mesh,
        kappa=1e-23,
        storage=1e-20,
        time=t,
        bcs=[nd.Inflow(1e-20 * t, "hub")],
        solver_parameters=preset,
    )
    assert fd.assemble(model.run(3, dt=0.5) * fd.dx) == approx((3**2 - 1) / 2)
    assert float(t) == 3


def test_bad_input_is_explained():
    mesh = nd.NetworkMesh(star_or_sheets(1))
    with pytest.raises(nd.NetworkError, match="storage is not positive"):
        nd.TransientDiffusion(mesh, storage={0: 1})
    model = nd.TransientDiffusion(mesh)
    for arguments, message in [
        ((1, 0), "time step"),
        ((0, 1), "later time"),
        ((1, 1, "a.vtu"), "suffix .pvd"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            model.run(*arguments)


def heated_star(dimension=1, cells=2, offset=0, **options):
    bcs = tip_conditions(offset + np.array([3.0, -1.0, 7.0, 0.5]))
    mesh = nd.NetworkMesh(star_or_sheets(dimension, cells))
    return nd.TransientDiffusion(mesh, bcs=bcs, initial=offset, **options)


@pytest.mark.parametrize("tableau", [None, irksome.RadauIIA(2)], ids=["ours", "irksome"])
def test_options_under_any_prefix_give_the_same_answer(tableau, petsc_options):
    expected = heated_star(cells=30, tableau=tableau).run(1, 0.25).dat.data_ro
    petsc_options(heat_pc_type="jacobi")
    heat = heated_star(cells=30, tableau=tableau, options_prefix="heat")
    assert heat.run(1, 0.25).dat.data_ro == approx(expected, abs=1e-6)
    heat.solver_parameters = {"ksp_type": "preonly"}
    with pytest.raises(fd.ConvergenceError):
        heat.step(100)


@pytest.mark.parametrize("preset", [None, "two-level", "hypre"])
def test_tiny_coefficients_on_many_unknowns(preset):
    states = [
        heated_star(2, 26, kappa=unit, storage=unit, solver_parameters=preset).run(0.2, 0.1)
        for unit in (1, 1e-20)
    ]
    assert states[0].function_space().dim() > 20_000
    assert states[1].dat.data_ro == approx(states[0].dat.data_ro, abs=1e-7)


@pytest.mark.parametrize("dimension", [1, 2])
def test_flux_and_balance(dimension):
    """u = t + r²/2 on every arm, so the flux at a tip is its length, and all of it is stored."""
    mesh, t = nd.NetworkMesh(star_or_sheets(dimension)), fd.Constant(0)
    exact = t + distance_from_hub(mesh) ** 2 / 2
    bcs = [nd.Dirichlet(exact, [f"tip{k}" for k in range(4)])]
    for tableau in (None, irksome.GaussLegendre(1), irksome.RadauIIA(2)):
        t.assign(0)
        heat = nd.TransientDiffusion(mesh, 2, bcs=bcs, initial=exact, time=t, tableau=tableau)
        heat.run(1, 0.5)
        assert [heat.flux(f"tip{k}") for k in range(4)] == approx(-WIDTHS)
        assert heat.balance == approx(
            {"inflow": 5, "outflow": 0, "sources": 0, "storage": 5, "imbalance": 0}, abs=1e-6
        )


def test_fluxes_keep_their_digits_at_a_large_offset():
    kappa = np.array([1, 1e-10, 1e-10, 1e-10])
    heat = heated_star(offset=3e7, kappa=dict(enumerate(kappa)), storage=1e-12)
    heat.run(1e4, 1e3)
    flows = star_flows(kappa, [3.0, -1.0, 7.0, 0.5])[1]
    assert heat.flux("tip0") / -flows[1:].sum() == approx(1, abs=1e-6)
    assert heat.balance["imbalance"] < 1e-6
    heat.tableau = irksome.RadauIIA(2)
    with pytest.warns(nd.NetworkWarning, match="rounding may spoil"):
        heat.step(1e3)
    with pytest.warns(nd.NetworkWarning, match="fluxes uncertain"):
        heat.flux("tip0")


def test_coming_to_rest_is_no_imbalance():
    mesh = nd.NetworkMesh(star_or_sheets(1))
    heat = nd.TransientDiffusion(mesh, initial={0: 1e5 + 5, 1: 1e5, 2: 1e5, 3: 1e5})
    assert heat.run(400, 4).dat.data_ro == approx(1e5 + 1, abs=1e-9)


def test_fixed_coefficients_are_factored_once(monkeypatch):
    calls, set_matrix = [], LinearSolver.set_matrix
    monkeypatch.setattr(LinearSolver, "set_matrix", lambda *a: calls.append(1) or set_matrix(*a))
    t = fd.Constant(0)
    heat = heated_star(source=fd.sin(t), time=t)
    for until in (0.3, 0.7, 1.9):
        heat.run(until, 0.1)
    assert len(calls) == 1


@pytest.mark.parametrize("tableau", [None, irksome.RadauIIA(2)], ids=["ours", "irksome"])
def test_storage_and_a_pulse_in_time(tableau):
    mesh, t = nd.NetworkMesh(star_or_sheets(1)), fd.Constant(0)
    source = fd.conditional(t < 0.3, 1, 0)
    heat = nd.TransientDiffusion(mesh, source=source, storage=1 + t, time=t, tableau=tableau)
    assert heat.run(1, 0.1).dat.data_ro == approx(np.log(1.3), rel=1e-4)


@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_pyadjoint_with_changing_steps_and_data(kind):
    mesh = nd.NetworkMesh(star_or_sheets(1))
    kappa = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 0)).assign(2)
    t = fd.Constant(0) if kind == "Constant" else fd.Function(fd.FunctionSpace(mesh.whole, "R", 0))
    source = fd.Constant(1)

    def objective(conductivity):
        t.assign(0.0), source.assign(1.0)
        bcs = [nd.Dirichlet(fd.sin(3 * t), "tip0")]
        heat = nd.TransientDiffusion(mesh, kappa=conductivity, source=source, bcs=bcs, time=t)
        heat.run(0.2, 0.1)
        source.assign(-2.0)
        return fd.assemble(heat.run(1, 0.4) ** 2 * fd.dx)

    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            recorded = objective(kappa)
        finally:
            pyadjoint.pause_annotation()
        functional = pyadjoint.ReducedFunctional(recorded, pyadjoint.Control(kappa))
        assert functional(kappa) == approx(objective(2), rel=1e-8)
        slope = (objective(2.001) - objective(1.999)) / 0.002
        assert functional.derivative().dat.data_ro.sum() == approx(slope, rel=1e-5)
