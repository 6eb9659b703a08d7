"""Offsets and contrasts cost a solve none of its digits, or it says that they did."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from references import LAYOUTS, WIDTHS, lattice, star_flows, star_mesh_reduction, star_or_sheets

import firedrake_netdg as nd


def two_values(network, weak, seed=0):
    return np.where(np.random.default_rng(seed).random(len(network.cells)) < 0.5, 1, weak)


def wall(network, weak):
    x = network.points[network.cells, 0]
    return np.where((x.min(axis=1) < 27.5) & (x.max(axis=1) > 27.5), weak, 1)


def across(network, kappa, offset=0.0, drop=1.0, **options):
    bcs = [nd.Dirichlet([offset + drop, offset], [0, len(network.points) - 1])]
    return nd.Diffusion(nd.NetworkMesh(network), kappa=kappa, bcs=bcs, **options)


def assert_is_right(solution, kappa, offset=0.0, drop=1.0):
    network = solution.mesh.network
    u, conductance = star_mesh_reduction(network, kappa)
    drop = (offset + drop) - offset
    assert np.abs((solution.node_values - offset) / drop - u).max() < 1e-6
    ends = [-solution.flux([0]), solution.flux([len(u) - 1])]
    assert np.array(ends) / (conductance * drop) == approx(1, abs=1e-5)
    assert solution.balance["imbalance"] < 1e-6


@pytest.mark.parametrize(
    "pattern, weak, offset, preset",
    [(two_values, 1e-9, 1e5, None), (wall, 1e-9, 1e5, "direct"), (two_values, 1e-12, 0, None)]
    + [(wall, 1e-12, 3e7, "two-level"), (two_values, 1e-12, 3e7, "direct")],
)
def test_nearly_closed_throats(pattern, weak, offset, preset):
    network = lattice(55)
    kappa = pattern(network, weak)
    assert_is_right(across(network, kappa, offset).solve(preset), kappa, offset)


@pytest.mark.parametrize("layout, examples", [("whole", 40), ("domains", 4)])
def test_any_offset_contrast_and_units(layout, examples):
    @settings(max_examples=examples)
    @given(
        seed=st.integers(0, 10**6),
        offset=st.sampled_from([0, -1, 1e5, 3e7]),
        orders=st.integers(0, 12),
        graded=st.booleans(),
        units=st.sampled_from([(1, 1, 1), (1e-6, 1e-23, 1e3), (1e3, 1e8, 1e-9)]),
        preset=st.sampled_from([None, "two-level"]),
    )
    def check(seed, offset, orders, graded, units, preset):
        length, conductivity, drop = units
        network = lattice(9 if layout == "whole" else 4, length)
        spread = 10 ** (-orders * np.random.default_rng(seed).random(len(network.cells)))
        kappa = conductivity * (spread if graded else two_values(network, 10.0**-orders, seed))
        solution = across(network, kappa, offset * drop, drop, layout=layout).solve(preset)
        assert_is_right(solution, kappa, offset * drop, drop)

    check()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("preset", ["direct", "two-level"])
def test_a_sheet_between_two_faults(layout, preset):
    """The fluid crosses a fault, a good sheet that nothing else holds, and another fault."""
    points = [(0, 0), (1, 0), (1.5, 0), (2.5, 0), (2.5, 2), (2.5, 3), (3.5, 0)]
    cells, kappa = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (3, 6)], [1, 1e-11, 1, 1e-11, 1, 1]
    trace = nd.Network(points, cells, cell_data={"k": kappa}, tags={"in": [0], "out": [5]})
    mesh = nd.NetworkMesh(trace.refine(h=0.2).extrude(2, 8))
    bcs = [nd.Dirichlet(3e7 + 1, "in"), nd.Dirichlet(fd.Constant(3e7), "out")]
    flow = nd.Diffusion(mesh, kappa="k", bcs=bcs, layout=layout).solve(preset)
    assert flow.node_values[6] - 3e7 == approx(0.8, abs=1e-6)
    assert np.array([-flow.flux("in"), flow.flux("out")]) / (2 / 2.5e11) == approx(1)


@pytest.mark.parametrize("preset", ["direct", "two-level"])
def test_an_offset_changes_nothing_but_the_level(preset):
    network = lattice(12)
    low, high = (across(network, two_values(network, 1e-3), g).solve(preset) for g in (0, 2**30))
    assert (low.edge_flows == high.edge_flows).all() and low.iterations == high.iterations


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("anchor", ["robin", "reaction", "mean"])
def test_a_level_that_no_dirichlet_value_gives(dimension, anchor):
    bcs = [nd.Inflow(1e-6, "tip0"), nd.Inflow(-1e-6, "tip1")]
    data = {
        "robin": {"bcs": [*bcs, nd.Robin(3e7, "tip2", coefficient=1e-9)]},
        "reaction": {"bcs": bcs, "reaction": 1e-9, "source": 3e7 * 1e-9},
        "mean": {"bcs": bcs, "mean": 3e7},
    }[anchor]
    flow = nd.Diffusion(nd.NetworkMesh(star_or_sheets(dimension)), layout="whole", **data).solve()
    assert flow.node_values == approx(3e7, abs=1e-4)
    assert flow.flux("hub", domain=0) / 1e-6 == approx(1, abs=1e-6)


def test_each_component_balances_against_its_own_flow():
    one = lattice(8)
    both = nd.Network(
        np.vstack([one.points, one.points + 9]), np.vstack([one.cells, one.cells + 64])
    )
    bcs = [nd.Dirichlet([1, 0, 1e-9, 0], [0, 63, 64, 127])]
    flow = nd.Diffusion(nd.NetworkMesh(both), bcs=bcs, layout="whole").solve("two-level")
    assert flow.flux([127]) / flow.flux([63]) / 1e-9 == approx(1, abs=1e-6)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("preset", ["direct", "two-level"])
def test_no_flow_is_no_imbalance(dimension, preset):
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    for data in [
        {"bcs": [nd.Dirichlet(1e5 / 3)]},
        {"bcs": [nd.Robin(fd.Constant(0.1), "tip0")]},
        {"reaction": 3, "source": 1},
        {"mean": 7},
    ]:
        flow = nd.Diffusion(mesh, layout="whole", **data).solve(preset)
        assert flow.balance["imbalance"] == 0 and abs(flow.flux()) < 1e-25


def test_a_solve_that_cannot_balance_says_so():
    network = lattice(9)
    with pytest.warns(nd.NetworkWarning, match=r"balances only to \d.*raise the smallest kappa"):
        across(network, two_values(network, 1e-19), layout="whole").solve()


def test_a_default_that_fails_gives_way_to_the_direct_solver(petsc_options):
    petsc_options(twolevel_mg_coarse_pc_type="none", twolevel_mg_levels_ksp_richardson_scale=9)
    network = lattice(55)
    solution = across(network, 1).solve()
    assert solution.solver == "preonly with cholesky"
    assert_is_right(solution, 1)


def test_a_tolerance_that_the_user_set_is_respected():
    problem = nd.Diffusion(
        nd.NetworkMesh(star_or_sheets(2, 8)),
        bcs=[nd.Dirichlet(k, f"tip{k}") for k in range(4)],
        layout="whole",
    )
    exact = star_flows(1, np.arange(4), WIDTHS)[1][0]
    strict = problem.solve("two-level")
    for loose in ({"ksp_rtol": 1e-3}, {"ksp_atol": 1e-3}):
        solution = problem.solve({"pc_type": "python"} | loose)
        assert solution.iterations <= strict.iterations / 2
        assert np.abs(solution.node_values - strict.node_values).max() > 1e-6
        assert solution.flux("tip0") == approx(exact, rel=0.5)
    network = lattice(9)
    with pytest.warns(nd.NetworkWarning, match="less exact than the tolerance of 1e-08"):
        problem = across(network, two_values(network, 1e-12), layout="whole")
        problem.solve({"pc_type": "python", "ksp_rtol": 1e-8})
