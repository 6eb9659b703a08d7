"""Coefficients and exchanges that depend on the unknown."""

import firedrake as fd
import irksome
import numpy as np
import pytest
from comparisons import approx
from references import star
from scipy.integrate import solve_ivp
from test_tissue import CG, ENDS, meshes, residuals
from tissue_cases import on_coarse_cells

import firedrake_netdg as nd
from firedrake_netdg.system.newton.problem import Jacobian

TEE = nd.Network([[0, 0], [1, 0], [3, 0], [1, 0.5]], [[0, 1], [1, 2], [1, 3]])
TIPS = np.array([2.0, 0.0, 0.5])


def kirchhoff(mesh=None, unit=1.0, level=0.0, **options):
    """With κ = exp(u), exp(u) is linear along each branch."""
    bcs = [nd.Dirichlet(level + TIPS, [0, 2, 3])]
    model = nd.Diffusion(mesh or nd.NetworkMesh(TEE, h=0.05), bcs=bcs, **options)
    model.kappa = unit * fd.exp(model.u - fd.Constant(level))
    return model


@pytest.fixture
def steps(monkeypatch):
    """The size of each of Newton's steps."""
    sizes, apply = [], Jacobian.apply
    monkeypatch.setattr(Jacobian, "apply", lambda *a: apply(*a) or sizes.append(a[3].norm(3)))
    return sizes


def is_quadratic(steps, curvature=10):
    """Once they are small, each step is about the square of the last, until rounding."""
    small = [(a, b) for a, b in zip(steps, steps[1:], strict=False) if 1e-7 < a < 3e-3]
    return bool(small) and all(b < curvature * a**2 + 1e-13 for a, b in small)


@pytest.mark.parametrize(
    "options",
    [
        {"layout": "domains"},
        {"layout": "whole", "unit": 1e-19, "level": 1e7},
        {"scheme": nd.Continuous()},
    ],
    ids=["domains", "si", "continuous"],
)
def test_kappa_of_u_gives_kirchhoffs_transform(options, steps):
    model = kirchhoff(degree=2, **options)
    flow, lengths = model.solve(), np.array([1, 2, 0.5])
    hub = np.exp(TIPS) @ (1 / lengths) / (1 / lengths).sum()
    exact = options.get("unit", 1) * (hub - np.exp(TIPS)) / lengths
    assert [flow.flux([tip]) for tip in (0, 2, 3)] == approx(exact, rel=2e-4)
    assert flow.node_values[1] - options.get("level", 0) == approx(np.log(hub), rel=1e-4)
    assert flow.balance["imbalance"] < 1e-7 and flow.iterations < 12
    assert np.array_equal(model.u.dat.data_ro, flow.u.dat.data_ro)
    assert "level" in options or is_quadratic(steps)


def test_a_gas_on_planes_starts_from_its_conditions():
    """κ = u is 0 where u starts. u² is linear."""
    mesh = nd.NetworkMesh(TEE.extrude(1, 2), h=0.25)
    gas = nd.Diffusion(mesh, bcs=[nd.Dirichlet(3e6, "xmin"), nd.Dirichlet(1e6, "xmax")])
    gas.kappa = 1e-15 * gas.u
    assert gas.solve("two-level").flux("xmax") == approx(1e-15 * 8e12 / 2 / 3, rel=2e-3)


def test_injection_opens_a_tight_joint():
    """κ rises 8,000-fold behind the front. The reference has finite volumes in ∫ κ dp."""

    def kappa(p, exp):
        return 1e-12 / 12e-3 * exp(9e-7 * (p - 3e7))

    def rate(t, p):
        potential = kappa(np.append(3e7, p), np.exp) / 9e-7
        flows = -np.diff(potential) / np.r_[0.125, [0.25] * 399]
        return -np.diff(np.append(flows, 0)) / 0.25 / 1e-11

    fine = solve_ivp(rate, (0, 100), np.full(400, 2e7), "LSODA", lband=1, uband=1, rtol=1e-6)
    mesh = nd.NetworkMesh(nd.Network([[0, 0], [100, 0]], [[0, 1]]), h=5)
    joint = nd.TransientDiffusion(mesh, storage=1e-11, initial=2e7, bcs=[nd.Dirichlet(3e7, [0])])
    joint.kappa = kappa(joint.u, fd.exp)
    with pytest.warns(nd.NetworkWarning, match="κ vary by a factor of .* within one cell at t"):
        joint.run(100, 10)
    assert joint.mass - 0.02 == approx(1e-9 * (fine.y[:, -1] - 2e7).mean(), rel=0.02)


def test_a_law_without_a_slope_is_named():
    model = nd.TransientDiffusion(nd.NetworkMesh(star()))
    model.source = 1 - fd.sqrt(abs(model.u))
    with pytest.raises(nd.NetworkError, match="no finite slope"):
        model.step(1)


def test_a_condition_may_radiate_and_a_source_may_anchor():
    mesh = nd.NetworkMesh(nd.Network([[0, 0], [2, 0]], [[0, 1]]), h=1)
    rod = nd.Diffusion(mesh, layout="whole")
    rod.bcs = [nd.Dirichlet(3, [0]), nd.Inflow(-(rod.u**4), [1])]
    assert rod.solve().node_values == approx([3, 1])
    rod.bcs, rod.source = [], 10 - rod.u - rod.u**3
    assert rod.solve().node_values == approx([2, 2])
    rod.source, rod.kappa, rod.mean = 0, 1 + rod.u**2, 0
    with pytest.raises(nd.NetworkError, match="cannot fix the level of a nonlinear"):
        rod.solve()
    rod.degree = 2
    with pytest.raises(nd.NetworkError, match="no longer fits"):
        rod.solve()


def test_snes_options_apply_and_never_hide_a_wrong_answer(petsc_options, capfd):
    model = kirchhoff(layout="whole")
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT after 2"):
        model.solve({"snes_max_it": 2})
    assert not model.u.dat.data_ro.any()
    with pytest.warns(nd.NetworkWarning, match="balances only to"):
        model.solve({"snes_type": "ksponly"})
    model.u.assign(0)
    petsc_options(gas_snes_monitor=None, gas_pc_type="hypre", gas_snes_linesearch_type="l2")
    flow = model.solve(options_prefix="gas")
    assert flow.solver == "newtonls, gmres with hypre" and "SNES Function" in capfd.readouterr().out
    assert flow.flux([0]) == approx(kirchhoff(layout="whole").solve().flux([0]), rel=1e-5)


def warm_rod(h, **options):
    """With κ = 1 + u², u + u³ / 3 is linear where there is no source."""
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)]), h=h)
    model = nd.Diffusion(mesh, bcs=[nd.Dirichlet(2, "xmin"), nd.Dirichlet(0, "xmax")], **options)
    model.kappa = 1 + model.u**2
    return model


def test_the_solution_does_not_depend_on_the_first_guess():
    found = []
    for guess in (0, 0.7, 2, 3):
        model = warm_rod(0.2, source=3)
        model.u.assign(guess)
        found.append(model.solve().u.dat.data_ro)
    assert np.ptp(found, axis=0).max() / 2 < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "newtontr"},
        {"snes_type": "qn"},
        {"snes_linesearch_type": "nleqerr"},
        {"snes_lag_preconditioner": 3},
        {"snes_lag_jacobian": 3},
        {"snes_fd": None},
        {"snes_mf_operator": None},
        {"snes_ksp_ew": None, "pc_type": "hypre"},
        {"snes_convergence_test": "skip", "snes_max_it": 12},
    ],
    ids=str,
)
def test_an_option_of_snes_takes_effect_and_gives_the_same_answer(options, steps):
    warm_rod(0.05).solve({"pc_type": options.get("pc_type", "lu")})
    usual = steps.copy()
    steps.clear()
    assert warm_rod(0.05).solve(options).flux("xmax") == approx(2 + 8 / 3, rel=1e-6)
    assert steps != usual


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"snes_max_funcs": 2}, fd.ConvergenceError, "DIVERGED_FUNCTION_COUNT"),
        ({"snes_type": "ngmres", "snes_max_it": 50}, fd.ConvergenceError, "Leave out snes_type"),
        ({"snes_max_it": 1, "snes_error_if_not_converged": None}, fd.ConvergenceError, "MAX_IT"),
        ({"snes_type": "vinewtonrsls"}, nd.NetworkError, "snes_type vinewtonrsls is not supported"),
        ({"snes_linesearch_type": "none such"}, nd.NetworkError, "options snes_linesearch_type"),
        ({"snes_convergence_test": "skip", "snes_max_it": 2}, nd.NetworkWarning, "balances only"),
        ({"snes_maxit": 2}, nd.NetworkWarning, "did not use snes_maxit"),
    ],
)
def test_an_option_of_snes_that_prevents_an_answer_is_named(options, error, words):
    with pytest.raises(error, match=words):
        warm_rod(0.05).solve(options)


def cooling(tableau=None):
    """(1 + u) u' = -u², so that log u - 1 / u falls by t."""
    model = nd.TransientDiffusion(nd.NetworkMesh(star()), initial=1, tableau=tableau)
    model.storage, model.source = 1 + model.u, -(model.u**2)
    return model


@pytest.mark.parametrize("tableau", [None, irksome.RadauIIA(2)], ids=["ours", "irksome"])
def test_a_storage_and_a_source_of_u_keep_the_order(tableau):
    errors = []
    for dt in (0.2, 0.1):
        u = (model := cooling(tableau)).run(1, dt).dat.data_ro.mean()
        errors.append(abs(np.log(u) - 1 / u + 2))
    assert 2.6 < np.log2(errors[0] / errors[1]) < 3.4
    found = model.balance
    assert found["storage"] == approx(
        found["inflow"] + found["sources"] - found["outflow"], rel=1e-6
    )


def test_a_step_that_fails_leaves_all_as_it_was():
    """u' = u² blows up at t = 1."""
    model = nd.TransientDiffusion(nd.NetworkMesh(star()), initial=1)
    model.source = model.u**2
    model.step(0.1)
    before = model.u.dat.data_ro.copy()
    with pytest.raises(fd.ConvergenceError, match="shorter step"):
        model.step(5)
    assert np.array_equal(model.u.dat.data_ro, before) and float(model.time) == 0.1
    assert model.run(0.5, 0.02).dat.data_ro == approx(2, rel=1e-3)


@on_coarse_cells
@pytest.mark.parametrize(("shape", "oncotic"), [(1, 0), (1, 0.1), (fd.Identity(3), 0.1)])
def test_an_exchange_and_a_near_field_of_the_unknown_are_implicit(steps, shape, oncotic):
    """A tensor is taken on the ring, as data would be. A scalar has its Kirchhoff potential."""
    tissue, network = meshes()
    cells = nd.Diffusion(tissue, reaction=0.5, scheme=CG)
    vessels = nd.Diffusion(network, bcs=ENDS)

    def wall(u):
        return {"exchange": 3 * (1 + 2 * u**2), "oncotic": oncotic * u**2}

    cells.kappa = 0.2 * (1 + 3 * cells.u**2) * shape
    found = nd.Coupled(cells, vessels, **wall(vessels.u)).solve()
    assert is_quadratic(steps, curvature=30)  # it varies from 0.5 to 20 with the step's direction
    if not isinstance(shape, int):
        cells.kappa = 0.2 * (1 + 3 * found.bulk.u**2) * shape
    frozen = nd.Coupled(cells, vessels, **wall(found.network.u)).solve()
    assert found.exchange_by_cell == approx(frozen.exchange_by_cell, rel=1e-4)
    assert found.balance["imbalance"] < 1e-9 and found.bulk.balance["imbalance"] < 1e-9


@on_coarse_cells
def test_the_walls_slopes_are_exact_where_kappa_is_steep_at_it(steps):
    """A Dirichlet condition would bring a penalty, whose margin the Jacobian leaves out."""
    tissue, network = meshes()
    cells = nd.Diffusion(tissue, bcs=[nd.Robin(0, coefficient=30)], scheme=CG)
    vessels = nd.Diffusion(network, kappa=0.3, source=2, bcs=[nd.Dirichlet(1, 0)])
    cells.kappa = 0.3 + 3 * cells.u**2
    nd.Coupled(cells, vessels, 8 * vessels.u**2 + 1, oncotic=0.3 * vessels.u).solve()
    assert is_quadratic(steps)


@on_coarse_cells
def test_own_residuals_follow_their_unknowns_and_constants(steps):
    _, network, cells, _ = residuals(lambda u: 0.2 * u / (0.3 + u))
    flow, inlet = nd.Diffusion(network, bcs=ENDS).solve(), fd.Constant(2)

    def model():
        blood = nd.Transport(flow, bcs=[nd.Dirichlet(inlet, [0, 2, 3])])
        form = blood.residual(fd.TestFunction(blood.c.function_space()))
        vessels = fd.NonlinearVariationalProblem(form, blood.c)
        return nd.Coupled(cells, vessels, 1 + blood.c**2, near_field=0.1 + cells.u**2)

    old = model()
    first = old.solve().exchange
    assert is_quadratic(steps) and old.solve().exchange == approx(first, rel=1e-8)
    inlet.assign(0.5)
    assert old.solve().exchange == approx(model().solve().exchange, rel=1e-8)
    assert old.solve().exchange < 0.8 * first


@pytest.mark.parametrize("wall", [1e-9, 1e-13])
def test_tissue_behind_a_tight_wall_balances_its_own_flow(wall):
    """Well mixed, 1 - p = p²."""
    tree = nd.vessel_tree(3, radius=5e-6, dimension=3)
    bcs = [nd.Dirichlet(4000, "inlet"), nd.Dirichlet(2000, "outlets")]
    flow = nd.BloodFlow(nd.NetworkMesh(tree, h=50e-6), bcs).solve()
    tissue = nd.BulkMesh(nd.Bulk.around(tree, tree.size / 12, tree.size / 12))
    area = 2 * np.pi * tree.cell_data["radius"] @ tree.measures
    k = fd.Constant(wall * area / tissue.bulk.measures.sum())
    space = fd.FunctionSpace(tissue.whole, "CG", 1)
    p, w = fd.Function(space), fd.TestFunction(space)
    form = (1e-9 * fd.inner(fd.grad(p), fd.grad(w)) + k * p * abs(p) * w) * fd.dx(degree=2)
    blood = nd.Transport(flow, bcs=[nd.Dirichlet(1, "inlet")])
    found = nd.Coupled(
        fd.NonlinearVariationalProblem(form, p), blood, wall, near_field=1e-9
    ).solve()
    assert p.dat.data_ro == approx((5**0.5 - 1) / 2, rel=1e-3)
    assert found.exchange == approx(fd.assemble(k * p * p * fd.dx(degree=2)), rel=1e-6)
    assert found.network.balance["wall"] == approx(-found.exchange)


def two_solutes(mesh, family, kind):
    if kind == "vector":
        return fd.Function(fd.VectorFunctionSpace(mesh.whole, family, 1, dim=2))
    return fd.Function(fd.MixedFunctionSpace([fd.FunctionSpace(mesh.whole, family, 1)] * 2))


def reacting_residuals(kind, **options):
    """In the tissue a turns into b, which is held at 0.1 on the boundary."""
    tissue, network = meshes(**options)
    u, c = two_solutes(tissue, "CG", kind), two_solutes(network, "DG", kind)
    v, w = (fd.TestFunction(each.function_space()) for each in (u, c))
    form = (2 * fd.inner(fd.grad(u), fd.grad(v)) + u[0] ** 2 * (v[0] - v[1])) * fd.dx
    held = fd.DirichletBC(u.function_space().sub(1), 0.1, "on_boundary")
    vessels = sum(nd.interior_penalty(c[k], w[k], network, bcs=ENDS) for k in range(2))
    problems = (
        fd.NonlinearVariationalProblem(form, u, held),
        fd.NonlinearVariationalProblem(vessels, c),
    )
    return nd.Coupled(*problems, fd.as_vector([3, 1 + c[0] ** 2]), near_field=2)


@on_coarse_cells
@pytest.mark.parametrize("kind", ["vector", "mixed"])
def test_own_residuals_may_have_components(kind, steps):
    found = reacting_residuals(kind).solve()
    assert is_quadratic(steps)
    tissue, network = found[0].bulk.mesh, found[0].network.mesh
    cells = nd.Diffusion(tissue, kappa=2, scheme=CG)
    cells.reaction = cells.u
    a = nd.Coupled(cells, nd.Diffusion(network, bcs=ENDS, layout="whole"), 3).solve()
    assert found[0].exchange_by_cell == approx(a.exchange_by_cell, rel=1e-7)
    p, v = fd.Function(cells.u.function_space()), fd.TestFunction(cells.u.function_space())
    form = (2 * fd.inner(fd.grad(p), fd.grad(v)) - a.bulk.u**2 * v) * fd.dx
    own = fd.NonlinearVariationalProblem(
        form, p, fd.DirichletBC(p.function_space(), 0.1, "on_boundary")
    )
    vessels = nd.Diffusion(network, bcs=ENDS, layout="whole")
    b = nd.Coupled(own, vessels, 1 + a.network.u**2, near_field=2).solve()
    assert found[1].exchange_by_cell == approx(b.exchange_by_cell, rel=1e-7)
