"""Every kind of Butcher tableau: its order, its balance, and the steps that it cannot take."""

import re

import firedrake as fd
import irksome
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import expecting
from scipy.linalg import eigvals

import firedrake_netdg as nd
from firedrake_netdg.solvers.tableaux import Tableau

HEUN = irksome.SSPButcherTableau(2, 2)
LOOSE = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 0.9}


def rod(cells):
    return nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)]), h=1 / cells)


def heated_rod(tableau, cells=16, **options):
    return nd.TransientDiffusion(rod(cells), bcs=[nd.Dirichlet(1, [0])], tableau=tableau, **options)


@pytest.mark.parametrize(
    ("tableau", "order"),
    [
        (irksome.LobattoIIIA(3), 4),
        (HEUN, 2),
        (irksome.SSPButcherTableau(3, 3), 3),
        (irksome.LobattoIIIA(2), 2),
        (irksome.QinZhang(), 2),
        (irksome.RadauIIA(2), 3),
    ],
    ids=["Lobatto", "Heun", "SSP3", "trapezoid", "QinZhang", "Radau"],
)
def test_the_order_with_data_that_depends_on_time(tableau, order):
    """u' + u = cos 3t."""
    t, errors = fd.Constant(0), []
    data = {"kappa": 1e-4, "reaction": 1, "source": fd.cos(3 * t), "time": t}
    for dt in (0.05, 0.025):
        t.assign(0)
        model = nd.TransientDiffusion(rod(4), tableau=tableau, **data)
        model.run(1, dt)
        errors.append(model.mass - (np.cos(3) + 3 * np.sin(3) - np.exp(-1)) / 10)
        assert model.balance["imbalance"] < 1e-10
    assert np.log2(errors[0] / errors[1]) == approx(order, abs=0.15)


@pytest.mark.parametrize("tableau", [irksome.RadauIIA(2), irksome.LobattoIIIA(2)], ids=type)
def test_a_loose_solve_by_irksome_shows_in_the_balance(tableau):
    exact, loose = heated_rod(tableau), heated_rod(tableau, solver_parameters=LOOSE)
    exact.run(0.3, 0.1)
    with pytest.warns(nd.NetworkWarning, match="loses over 0.1% of the flow"):
        loose.run(0.3, 0.1)
    assert abs(loose.mass / exact.mass - 1) > 0.1
    assert exact.balance["imbalance"] < 1e-10 and loose.balance["imbalance"] > 0.1


@pytest.mark.parametrize("tableau", [irksome.GaussLegendre(1), irksome.GaussLegendre(2)], ids=type)
def test_the_imbalance_is_the_mass_that_a_step_lost(tableau):
    """In a closed rod, all that is fed must be stored."""
    options = {"bcs": [nd.Inflow(3, [0])], "tableau": tableau, "solver_parameters": LOOSE}
    model = nd.TransientDiffusion(rod(16), **options)
    with expecting(["A step loses"] if tableau.num_stages > 1 else []):  # only Irksome warns
        model.step(0.1)
    lost = abs(3 - model.mass / 0.1)
    assert lost > 0.3 and model.balance["imbalance"] == approx(lost / 3)


def test_a_tableau_with_the_wrong_times_gets_a_warning():
    with pytest.warns(nd.NetworkWarning, match="not the sums of its rows"):
        heated_rod(Tableau([[0.5]], [1], [1]))


def test_rest_at_an_offset_is_no_imbalance():
    model = nd.TransientDiffusion(rod(16), initial=1e5, tableau=irksome.RadauIIA(2))
    assert model.run(3, 1).dat.data_ro == approx(1e5, rel=1e-12)
    with pytest.warns(nd.NetworkWarning, match="fluxes uncertain"):
        model.bcs = [nd.Dirichlet(1e5 + 1e-9, [0])]
        model.step(1)
        assert model.balance["imbalance"] < 1e-4


def longest_offered(model):
    with pytest.raises(nd.NetworkError, match="unstable") as error:
        model.step(1)
    return float(re.search(r"at most (\S+),", str(error.value))[1])


@pytest.mark.parametrize("unit", [1, 1e-20])
@pytest.mark.parametrize("cells", [2, 100])
def test_an_unstable_step_is_refused_with_the_longest_that_is_stable(cells, unit):
    """Linear elements on a closed rod decay at rates of up to 12 / h²."""
    model = nd.TransientDiffusion(
        rod(cells), kappa=unit, storage=unit, scheme=nd.Continuous(), initial=1, tableau=HEUN
    )
    longest = longest_offered(model)
    assert 0.96 < longest / (2 / (12 * cells**2)) < 1
    assert float(model.time) == 0 and model.u.dat.data_ro == approx(1)


@pytest.mark.parametrize("variant", ["SIPG", "NIPG"])
def test_the_longest_step_is_stable_until_kappa_grows(variant):
    kappa, scheme = fd.Constant(1), nd.InteriorPenalty(variant)
    model = heated_rod(HEUN, 30, kappa=kappa, scheme=scheme)
    longest, space = longest_offered(model), model.u.function_space()
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = nd.interior_penalty(u, v, model.mesh, bcs=model.bcs, scheme=scheme)
    matrices = [fd.assemble(a).petscmat[:, :] for a in (fd.lhs(form), u * v * fd.dx)]
    z = longest * eigvals(*matrices)
    assert np.abs(1 - z + z**2 / 2).max() < 1 < np.abs(1 - 1.05 * z + (1.05 * z) ** 2 / 2).max()
    assert np.abs(model.run(50 * longest, longest).dat.data_ro).max() < 1.5
    kappa.assign(2)
    assert longest_offered(model) == approx(longest / 2, rel=0.01)


def test_an_implicit_tableau_may_be_unstable_too():
    theta = Tableau([[0.25]], [1], [0.25])
    assert longest_offered(heated_rod(theta)) == approx(
        2 * longest_offered(heated_rod(HEUN)), rel=0.01
    )
