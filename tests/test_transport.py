import firedrake as fd
import numpy as np
import pytest
from references import capillary_bed, star_or_sheets
from scipy.special import erfc

import firedrake_netdg as nd
from firedrake_netdg.assembly.whole import WholeLayout

both_kinds = pytest.mark.parametrize("dimension", [1, 2])


def mixing_flow(dimension, cells=4):
    """1 and 3 enter at tips 0 and 1, and leave at tips 2 and 3."""
    mesh = nd.NetworkMesh(star_or_sheets(dimension, cells))
    bcs = [nd.Inflow(1, "tip0"), nd.Inflow(3, "tip1"), nd.Dirichlet(0, ["tip2", "tip3"])]
    return nd.Diffusion(mesh, bcs=bcs, layout="whole").solve()


def rough_flow(dimension):
    """A flow with no symmetry, which an iterative solver leaves slightly out of balance."""
    network = capillary_bed(4) if dimension == 1 else nd.cube_network(2)
    places = ("inlet", "outlet") if dimension == 1 else ("xmin", "zmax")
    kappa = np.random.default_rng(0).lognormal(0, 1.5, len(network.cells))
    kappa *= 1e-19 if dimension == 1 else 1
    bcs = [nd.Dirichlet(101_000, places[0]), nd.Dirichlet(100_000, places[1])]
    flow = nd.Diffusion(nd.NetworkMesh(network), kappa=kappa, bcs=bcs, layout="whole").solve(
        "two-level"
    )
    section = np.pi * network.cell_data["radius"] ** 2 if dimension == 1 else np.ones(len(kappa))
    return flow, places[0], section @ network.measures / flow.flux(places[1])


def rod_flow(cells):
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (4, 0)], [(0, 1)]), h=4 / cells)
    return nd.Diffusion(mesh, bcs=[nd.Inflow(2, [0]), nd.Dirichlet(0, [1])], layout="whole").solve()


@both_kinds
@pytest.mark.parametrize("degree, diffusion", [(1, 0), (2, 1e-9)])
def test_a_uniform_concentration_stays_uniform(dimension, degree, diffusion):
    flow, inlet, transit = rough_flow(dimension)
    transport = nd.Transport(
        flow, degree, diffusion=diffusion, initial=1, bcs=[nd.Dirichlet(1, inlet)]
    )
    transport.run(10 * transit, transit)
    assert np.abs(transport.c.dat.data - 1).max() < 1e-10


@both_kinds
@pytest.mark.parametrize("diffusion, bounds", [(0, None), (1e-9, None), (0, (0, 1))])
def test_mass_balances_at_every_step(dimension, diffusion, bounds):
    flow, inlet, transit = rough_flow(dimension)
    transport = nd.Transport(
        flow, diffusion=diffusion, decay=0.5 / transit, bcs=[nd.Dirichlet(1, inlet)], bounds=bounds
    )
    for _ in range(12):
        transport.step(transit / 6)
        assert transport.mass / (
            transport.added - transport.left - transport.decayed
        ) == pytest.approx(1, abs=1e-10)
    assert min(transport.left, transport.decayed) > 0.05 * transport.added
    if not diffusion:
        assert transport.added / (-flow.flux(inlet) * 2 * transit) == pytest.approx(1)


@both_kinds
def test_two_inflows_give_their_flow_weighted_mean(dimension):
    transport = nd.Transport(
        mixing_flow(dimension), bcs=[nd.Dirichlet(2, "tip0"), nd.Dirichlet(10, "tip1")]
    )
    curves = transport.run(40, 1, outlets={"short": "tip2", "long": "tip3"})
    assert [curve.concentrations[-1] for curve in curves.values()] == pytest.approx(
        [8, 8], abs=1e-9
    )
    with pytest.raises(nd.NetworkError, match="No fluid leaves at 'tip0'"):
        transport.run(50, 1, outlets="tip0")


def test_fluid_that_joins_or_leaves_at_a_junction_or_along_the_way():
    mesh = nd.NetworkMesh(star_or_sheets(1, 8))
    bcs = [nd.Inflow(1, "tip0"), nd.Inflow(3, "hub"), nd.Dirichlet(0, "tip2")]
    flow = nd.Diffusion(mesh, source={0: 1, 2: -2}, bcs=bcs, layout="whole").solve()
    transport = nd.Transport(flow, bcs=[nd.Dirichlet(2, "tip0"), nd.Dirichlet(6, "hub")])
    assert transport.run(40, 1).concentrations[-1] == pytest.approx((1 * 2 + 1 * 0 + 3 * 6) / 5)


@pytest.mark.parametrize("degree", [1, 2])
def test_ogata_banks(degree):
    velocity, diffusion, errors = 1, 0.05, []

    def exact(x, t):
        spread = 2 * np.sqrt(diffusion * t)
        behind = np.exp(velocity * x / diffusion) * erfc((x + velocity * t) / spread)
        return (erfc((x - velocity * t) / spread) + behind) / 2

    for cells in (80 // degree, 160 // degree):
        flow = rod_flow(cells)
        space = fd.FunctionSpace(flow.mesh.whole, "DG", 4)
        x = fd.Function(space).interpolate(flow.mesh.whole.coordinates[0]).dat.data_ro
        start, end = (fd.Function(space, val=exact(x, t)) for t in (0.5, 1.5))
        transport = nd.Transport(
            flow, degree, storage=2, diffusion=diffusion, initial=start, bcs=[nd.Dirichlet(1, [0])]
        )
        transport.run(1, dt=cells ** -((degree + 1) / 2))  # as the steps are of second order
        errors.append(fd.norm(transport.c - end))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)


def test_decay_and_solute_inflow_reach_their_steady_profile():
    transport = nd.Transport(rod_flow(40), storage=2, decay=0.5, bcs=[nd.Inflow(6, [0])])
    assert transport.run(40, 1).concentrations[-1] == pytest.approx(3 * np.exp(-2), rel=1e-4)


@both_kinds
@pytest.mark.parametrize("dt", [0.01, 0.3, 30])
def test_bounds_hold_where_the_plain_scheme_overshoots(dimension, dt):
    flow, overshoots = mixing_flow(dimension), {}
    for bounds in (None, (0, 1)):
        transport = nd.Transport(flow, bcs=[nd.Dirichlet(1, ["tip0", "tip1"])], bounds=bounds)
        worst = 0
        for _ in range(20):
            transport.step(dt)
            corners = fd.Function(transport.c.function_space().reconstruct(variant="equispaced"))
            worst = max(worst, np.abs(corners.interpolate(transport.c).dat.data - 0.5).max() - 0.5)
            assert transport.mass == pytest.approx(transport.added - transport.left, rel=1e-10)
        overshoots[bounds] = worst
    assert overshoots[0, 1] < 1e-13 and 1e-3 < overshoots[None] < 0.7


def test_bounds_keep_a_front_sharp_and_in_place():
    transport = nd.Transport(
        rod_flow(80), storage=2, bcs=[nd.Dirichlet(1, [0])], bounds=(0, np.inf)
    )
    transport.run(2, 0.02)
    values = fd.PointEvaluator(transport.mesh.whole, [(1.7, 0), (2, 0), (2.3, 0)]).evaluate(
        transport.c
    )
    assert values == pytest.approx([1, 0.5, 0], abs=0.1) and transport.c.dat.data.min() >= -1e-14


def test_data_outside_the_bounds_is_refused():
    with pytest.raises(nd.NetworkError, match="enters reaches 2, outside the bounds"):
        nd.Transport(rod_flow(8), bcs=[nd.Dirichlet(2, [0])], bounds=(0, 1)).step(0.1)
    with pytest.raises(nd.NetworkError, match="initial concentration reaches -1"):
        nd.Transport(rod_flow(8), initial=-1, bounds=(0, 1))


def test_mean_transit_time_is_volume_over_flow():
    flow, inlet, transit = rough_flow(1)
    curve = nd.Transport(flow, bcs=[nd.Dirichlet(1, inlet)]).run(100 * transit, transit / 10)
    assert curve.mean_transit_time() == pytest.approx(transit, rel=0.01)


def test_a_step_assembles_a_matrix_only_after_a_coefficient_changes(monkeypatch):
    t, decay = fd.Constant(0), fd.Constant(0)
    transport = nd.Transport(
        rod_flow(40), storage=2, decay=decay, time=t, bcs=[nd.Dirichlet(1 - fd.exp(-t), [0])]
    )
    transport.step(1)
    calls, matrix = [], WholeLayout.matrix
    monkeypatch.setattr(WholeLayout, "matrix", lambda *args: calls.append(1) or matrix(*args))
    assert transport.run(40, 0.5).concentrations[-1] == pytest.approx(1) and not calls
    decay.assign(0.25)
    assert transport.run(80, 0.5).concentrations[-1] == pytest.approx(np.exp(-1), rel=1e-4)
    assert len(calls) == 1
