"""Vessels in tissue."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from tissue_cases import CUBE, krogh, masri, on_coarse_cells, straight_vessel

import firedrake_netdg as nd

CG = nd.Continuous()
both_schemes = pytest.mark.parametrize("scheme", [CG, None], ids=["continuous", "DG"])
ENDS = [nd.Dirichlet(2, [0]), nd.Dirichlet(1, [2, 3])]


def fork(scale=1.0, offset=0.0, **data):
    points = [[-0.4, 0.03, -0.1], [0.02, -0.05, 0.04], [0.35, 0.3, 0.2], [0.3, -0.35, -0.25]]
    data = {"radius": scale * np.array([0.02, 0.015, 0.01])} | data
    return nd.Network(offset + scale * np.array(points), [[0, 1], [1, 2], [1, 3]], cell_data=data)


def leaky(tissue, network, exchange=3, kappa=1.0, level=0.0, scheme=CG, layout="whole", **options):
    ends = [nd.Dirichlet(level + bc.value, bc.where) for bc in ENDS]
    return nd.Coupled(
        nd.Diffusion(tissue, kappa=kappa, bcs=[nd.Dirichlet(level, "xmax")], scheme=scheme),
        nd.Diffusion(network, kappa=kappa * network.size**2, bcs=ends, layout=layout),
        exchange,
        **options,
    )


def meshes(cells=6, scale=1.0, offset=0.0, **options):
    network = fork(scale, offset)
    block = nd.Bulk.around(network, scale / cells, box=offset + scale * CUBE)
    return nd.BulkMesh(block, **options), nd.NetworkMesh(network, scale / 8, **options)


@pytest.mark.parametrize("slope", [(0, 0), (0.3, -0.2)], ids=["upright", "slanted"])
def test_the_example_of_masri_kuchta_and_riviere_converges(slope):
    errors = []
    for cells in (6, 12, 24):
        flow, u, u_hat = masri(cells, CG, slope)
        errors.append([flow.bulk.error(u), flow.network.error(u_hat)])
    assert (np.log2(np.divide(errors[0], errors[2])) / 2 > 1.3).all()


@both_schemes
@pytest.mark.parametrize("through", [(0, 0), (0.05, 0), (0.05, 0.05), (0.03, 0.07)])
def test_cells_ten_times_the_radius_give_kroghs_exchange(scheme, through):
    flow, _, exchange = krogh(10, 0.01, scheme, through=through)
    assert flow.exchange == approx(exchange, rel=0.03)
    assert -flow.network.flux() == approx(flow.exchange, rel=1e-6)
    assert flow.bulk.balance["wall"] == approx(flow.exchange, rel=1e-10)


def test_without_the_correction_the_exchange_is_far_too_large():
    with pytest.warns(nd.NetworkWarning, match="10 times the vessels' radius.*near_field=True"):
        flow, _, exchange = krogh(10, 0.01, CG, near_field=False, through=(0.03, 0.07))
    assert flow.exchange > 1.3 * exchange


def test_units_offsets_layouts_and_solvers_change_nothing():
    expected = leaky(*meshes()).solve()
    assert expected.balance["imbalance"] < 1e-10
    assert expected.bulk.flux("xmax") == approx(expected.exchange, rel=1e-10)
    size, k = 2e-4, 3e-15
    model = leaky(*meshes(6, size, 0.3), 3 * k / size, k, level=1e5, layout="domains")
    for preset in (None, "two-level", "fieldsplit"):
        found = model.solve(preset).exchange_by_cell / (k * size)
        assert found == approx(expected.exchange_by_cell, rel=1e-6)


def test_a_firedrake_mesh_and_a_changed_radius():
    tissue, network = meshes()
    whole = fd.BoxMesh(6, 6, 6, 1, 1, 1)
    whole.coordinates.dat.data[:] -= 0.5
    model = leaky(nd.BulkMesh(whole), network, exchange=1e-6)
    first = model.solve()
    assert first.exchange == approx(leaky(tissue, network, 1e-6).solve().exchange, rel=1e-5)
    network.network.cell_data["radius"] = 2 * network.network.cell_data["radius"]
    assert model.solve().exchange == approx(2 * first.exchange, rel=1e-5)
    whole.coordinates.dat.data[:] *= 2
    with pytest.raises(nd.NetworkError, match="has been moved"):
        model.solve()


@pytest.mark.parametrize("near_field", [True, pytest.param(False, marks=on_coarse_cells)])
def test_iterations_stay_few_as_the_wall_opens(near_field):
    model = leaky(*meshes(10), near_field=near_field)
    for model.exchange in np.array([1e-3, 0.2, 20, 200]) / (2 * np.pi * 0.015):
        assert model.solve("two-level").iterations <= 20


@long_steps
@on_coarse_cells
@both_schemes
def test_a_drug_leaves_with_the_fluid_and_by_diffusion(scheme):
    flow = leaky(*meshes(4), scheme=scheme).solve()

    def drug(initial):
        tissue = nd.Transport(
            flow.bulk, storage=0.2, diffusion=0.1, decay=0.5 - initial / 2, initial=initial
        )
        blood = nd.Transport(flow.network, bcs=[nd.Dirichlet(1, [0, 2, 3])], initial=initial)
        tissue.bcs = [nd.Dirichlet(initial, "xmax")]
        return nd.Coupled(tissue, blood, exchange=0.5)

    full = drug(1)
    full.run(1, 0.5)
    assert max(np.abs(part.c.dat.data_ro - 1).max() for part in (full.bulk, full.network)) < 1e-7
    model = drug(0)
    model.run(0.5, 0.1)
    tissue, blood = model.bulk, model.network
    assert blood.mass == approx(blood.added - blood.left - model.exchanged, rel=1e-8)
    assert tissue.mass + tissue.left + tissue.decayed - tissue.added == approx(
        model.exchanged, rel=1e-10
    )
    assert model.exchanged > 0.4 * flow.exchange


def test_tissue_clears_into_clean_blood():
    """Well-mixed tissue and fast blood: the mass falls as exp(-2π R L ξ t / φ V)."""
    tissue, network, *_ = straight_vessel(4, 0.02, through=(0.1, 0.05))
    flow = nd.Diffusion(network, kappa=1e4, bcs=[nd.Dirichlet([1, 0], [0, 1])]).solve()
    store = nd.TransientDiffusion(tissue, kappa=1e3, storage=0.25, initial=1, scheme=CG)
    model = nd.Coupled(store, nd.Transport(flow), exchange=2)
    model.run(1, 0.02)
    assert store.mass == approx(0.25 * np.exp(-2 * np.pi * 0.02 * 2 / 0.25), rel=1e-3)
    assert store.balance["wall"] < 0 and store.balance["imbalance"] < 1e-8
    assert model.mass + model.network.left == approx(0.25, rel=1e-10)


def residuals(uptake, **options):
    tissue, network = meshes(**options)
    u, c = (
        fd.Function(fd.FunctionSpace(m.whole, f, 1)) for m, f in [(tissue, "CG"), (network, "DG")]
    )
    v, w = (fd.TestFunction(each.function_space()) for each in (u, c))
    form = 2 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + uptake(u) * v * fd.dx
    vessels = fd.NonlinearVariationalProblem(nd.interior_penalty(c, w, network, bcs=ENDS), c)
    return tissue, network, fd.NonlinearVariationalProblem(form, u), vessels


def test_a_nonlinear_residual_is_the_linear_problem_of_its_own_solution(petsc_options, in_tmp):
    tissue, network, cells, vessels = residuals(lambda u: 0.2 * u / (0.3 + u))
    model = nd.Coupled(cells, vessels, exchange=3, near_field=2)
    oxygen = model.solve()
    linear = nd.Coupled(
        nd.Diffusion(tissue, kappa=2, reaction=0.2 / (0.3 + oxygen.bulk.u), scheme=CG),
        nd.Diffusion(network, bcs=ENDS, layout="whole"),
        exchange=3,
    ).solve()
    assert 2 < oxygen.iterations < 10 and oxygen.bulk.error(linear.bulk.u) < 1e-6
    assert oxygen.exchange_by_cell == approx(linear.exchange_by_cell, rel=1e-5)
    oxygen.write("oxygen.pvd"), oxygen.write("oxygen.h5"), oxygen.plot(y=0.1, save="oxygen.png")
    assert nd.load("oxygen.h5").bulk.norm() == approx(oxygen.bulk.norm())
    cells.u.assign(0)
    assert model.solve({"pc_type": "fieldsplit"}).exchange == approx(oxygen.exchange)
    assert model.solve().exchange == approx(oxygen.exchange)
    cells.u.assign(0)
    petsc_options(snes_max_it=1)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT"):
        model.solve()
    assert not cells.u.dat.data_ro.any()
    model.near_field = True
    with pytest.raises(nd.NetworkError, match="near_field=κ"):
        model.solve()


def test_a_residual_keeps_its_strong_conditions():
    tissue, network, cells, vessels = residuals(lambda u: 0.2 * u / (0.3 + u))
    bc = fd.DirichletBC(cells.u.function_space(), 0.1, "on_boundary")
    held = fd.NonlinearVariationalProblem(cells.F, cells.u, bcs=bc)
    oxygen = nd.Coupled(held, vessels, exchange=3, near_field=2).solve()
    assert oxygen.bulk.u.dat.data_ro[bc.nodes] == approx(0.1) and oxygen.exchange > 0.1


def test_bad_vessels_are_named():
    tissue, _ = meshes()

    def solve(network):
        return leaky(tissue, nd.NetworkMesh(network)).solve()

    with pytest.warns(nd.NetworkWarning, match=r"% of the vessels' length lies outside.*edge 1"):
        assert solve(fork(offset=0.3)).balance["imbalance"] < 1e-10
    with pytest.warns(nd.NetworkWarning, match="in one unit"):
        solve(fork(radius=[2e-8] * 3))
    bare = fork()
    del bare.cell_data["radius"]
    for network, message in [
        (fork(offset=3), "No vessel lies in the bulk"),
        (fork(radius=[20.0] * 3), "in one unit"),
        (fork(radius=[0.02, np.nan, 0.01]), "radius is not positive.*edge 1"),
        (bare, "needs the data 'radius'"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            solve(network)


@pytest.mark.parametrize("given, meant", [(np.True_, True), (np.False_, False), (0, False)])
def test_near_field_takes_any_kind_of_switch(given, meant):
    model = leaky(*meshes(), exchange=3e-3, kappa=1e-3, near_field=meant)
    expected = model.solve().exchange
    model.near_field = not meant
    assert model.solve().exchange != approx(expected, rel=0.01)
    model.near_field = given
    assert model.solve().exchange == approx(expected, rel=1e-10)


def test_near_field_of_one_is_a_kappa():
    model = leaky(*meshes(), exchange=3e-2, kappa=1e-3)
    model.solve()
    model.near_field = 1
    with pytest.warns(nd.NetworkWarning, match=r"takes 1e\+03 times the κ.*as near_field"):
        model.solve()
    model.near_field = np.ones(model.bulk.mesh.num_cells, dtype=bool)
    with pytest.raises(nd.NetworkError, match="array of booleans"):
        model.solve()


def test_a_loaded_flow_says_how_to_couple_it(in_tmp):
    tissue, _ = meshes(scale=1e-3)
    blood = nd.BloodFlow(nd.NetworkMesh(fork(1e-3)), ENDS)
    blood.solve().write("blood.h5")
    cells = nd.Diffusion(tissue, kappa=1e-15, bcs=[nd.Dirichlet(0)], scheme=CG)
    loaded = nd.load("blood.h5")
    with pytest.raises(nd.NetworkError, match=r"BloodFlow\(solution.mesh, bcs\)"):
        nd.Coupled(cells, loaded, 1e-13)
    again = nd.Coupled(cells, nd.BloodFlow(loaded.mesh, ENDS), 1e-13).solve()
    assert again.exchange == approx(nd.Coupled(cells, blood, 1e-13).solve().exchange)


def test_a_block_with_no_margin_warns_and_one_with_it_keeps_its_size():
    vessel = nd.Network([(0, 0, 0), (0, 0, 6)], [(0, 1)], cell_data={"radius": [0.5]})
    with pytest.warns(nd.NetworkWarning, match="shrinks as h is refined"):
        assert nd.Bulk.around(vessel, 2).box.tolist() == [[-2, -2, -2], [2, 2, 8]]
    for h in (2, 1):
        assert nd.Bulk.around(vessel, h, 3).box.tolist() == [[-3, -3, -3], [3, 3, 9]]


@pytest.mark.parametrize(
    "data", [{"cell_data": {"radius": [2]}}, {"point_data": {"radius": [2, 2]}}]
)
def test_a_block_reaches_to_the_walls_but_not_past_a_vessels_end(data):
    vessel = nd.Network([(0, 0, 0), (0, 0, 6)], [(0, 1)], **data)
    assert nd.Bulk.around(vessel, 2, margin=0).box.tolist() == [[-2, -2, 0], [2, 2, 6]]


@pytest.mark.parametrize("margin", [0, 100])
@pytest.mark.parametrize("end", [(0, 0, 350), (0, 0, 50)], ids=["roof", "loop"])
def test_a_block_holds_a_tortuous_vessel(margin, end):
    data = {"radius": [5.0], "length": [750.0]}
    vessel = nd.Network([(0, 0, 50), end], [(0, 1)], cell_data=data)
    tissue = nd.BulkMesh(nd.Bulk.around(vessel, 100, margin))
    leak = nd.Coupled(
        nd.Diffusion(tissue, bcs=[nd.Dirichlet(0)], scheme=CG),
        nd.Diffusion(nd.NetworkMesh(vessel), kappa=1e4, bcs=[nd.Dirichlet(1, [0])]),
        exchange=1e-7,
    )
    assert leak.solve().exchange == approx(2 * np.pi * 5 * 750 * 1e-7, rel=1e-3)
