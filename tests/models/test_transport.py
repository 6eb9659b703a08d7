import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from references import capillary_bed, star_or_sheets
from scipy.special import erfc

import firedrake_netdg as nd
from firedrake_netdg.solvers.linear import LinearSolver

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
        assert transport.mass / (transport.added - transport.left - transport.decayed) == approx(
            1, abs=1e-10
        )
    assert min(transport.left, transport.decayed) > 0.05 * transport.added
    if not diffusion:
        assert transport.added / (-flow.flux(inlet) * 2 * transit) == approx(1)


@long_steps
@both_kinds
def test_two_inflows_give_their_flow_weighted_mean(dimension):
    transport = nd.Transport(
        mixing_flow(dimension), bcs=[nd.Dirichlet(2, "tip0"), nd.Dirichlet(10, "tip1")]
    )
    curves = transport.run(40, 1, outlets={"short": "tip2", "long": "tip3"})
    assert [curve.concentrations[-1] for curve in curves.values()] == approx([8, 8], abs=1e-9)
    with pytest.raises(nd.NetworkError, match="No fluid leaves at 'tip0'"):
        transport.run(50, 1, outlets="tip0")


@long_steps
def test_fluid_that_joins_or_leaves_at_a_junction_or_along_the_way():
    mesh = nd.NetworkMesh(star_or_sheets(1, 8))
    bcs = [nd.Inflow(1, "tip0"), nd.Inflow(3, "hub"), nd.Dirichlet(0, "tip2")]
    flow = nd.Diffusion(mesh, source={0: 1, 2: -2}, bcs=bcs, layout="whole").solve()
    transport = nd.Transport(flow, bcs=[nd.Dirichlet(2, "tip0"), nd.Dirichlet(6, "hub")])
    assert transport.run(40, 1).concentrations[-1] == approx((1 * 2 + 1 * 0 + 3 * 6) / 5)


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
    assert np.log2(errors[0] / errors[1]) == approx(degree + 1, abs=0.2)


def test_decay_and_solute_inflow_reach_their_steady_profile():
    transport = nd.Transport(rod_flow(40), storage=2, decay=0.5, bcs=[nd.Inflow(6, [0])])
    assert transport.run(40, 1).concentrations[-1] == approx(3 * np.exp(-2), rel=1e-4)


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
            assert transport.mass == approx(transport.added - transport.left, rel=1e-10)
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
    assert values == approx([1, 0.5, 0], abs=0.1) and transport.c.dat.data.min() >= -1e-14


def test_data_outside_the_bounds_is_refused():
    with pytest.raises(nd.NetworkError, match="enters reaches 2, outside the bounds"):
        nd.Transport(rod_flow(8), bcs=[nd.Dirichlet(2, [0])], bounds=(0, 1)).step(0.1)
    with pytest.raises(nd.NetworkError, match="initial concentration reaches -1"):
        nd.Transport(rod_flow(8), initial=-1, bounds=(0, 1))


def test_mean_transit_time_is_volume_over_flow():
    flow, inlet, transit = rough_flow(1)
    curve = nd.Transport(flow, bcs=[nd.Dirichlet(1, inlet)]).run(100 * transit, transit / 10)
    assert curve.mean_transit_time() == approx(transit, rel=0.01)


def test_a_step_factors_a_matrix_only_after_a_coefficient_changes(monkeypatch):
    t, decay = fd.Constant(0), fd.Constant(0)
    transport = nd.Transport(
        rod_flow(40), storage=2, decay=decay, time=t, bcs=[nd.Dirichlet(1 - fd.exp(-t), [0])]
    )
    transport.step(0.5)
    calls, set_matrix = [], LinearSolver.set_matrix
    monkeypatch.setattr(LinearSolver, "set_matrix", lambda *a: calls.append(1) or set_matrix(*a))
    assert transport.run(40, 0.5).concentrations[-1] == approx(1) and not calls
    decay.assign(0.25)
    assert transport.run(80, 0.5).concentrations[-1] == approx(np.exp(-1), rel=1e-4)
    assert len(calls) == 1


def forked_flow(dimension):
    """1 enters at tip 0. 0.9 leaves at tip 1 and 0.1 at tip 2, and arm 3 is a dead end."""
    mesh = nd.NetworkMesh(star_or_sheets(dimension, 4))
    bcs = [nd.Inflow(1, "tip0"), nd.Inflow(-0.9, "tip1"), nd.Dirichlet(0, "tip2")]
    return nd.Diffusion(mesh, bcs=bcs, layout="whole").solve()


def at_outlets(transport):
    curves = transport.run(400, 10, outlets={tip: tip for tip in ("tip1", "tip2")})
    assert transport.mass == approx(transport.added - transport.left, rel=1e-9)
    return [curve.concentrations[-1] for curve in curves.values()]


@long_steps
@both_kinds
@pytest.mark.parametrize("degree, diffusion", [(0, 0), (1, 0), (1, 1e-9)])
@pytest.mark.parametrize(
    "condition, expected", [(nd.Inflow(1, "hub"), 1), (nd.Robin(2, "hub", coefficient=3), 1.5)]
)
def test_solute_added_at_a_junction_mixes_into_the_flow(
    dimension, degree, diffusion, condition, expected
):
    transport = nd.Transport(forked_flow(dimension), degree, diffusion=diffusion, bcs=[condition])
    assert at_outlets(transport) == approx([expected] * 2, abs=1e-5)
    assert transport.c.dat.data_ro.max() < expected * 1.001


@long_steps
@both_kinds
@pytest.mark.parametrize("diffusion", [0, fd.Constant(0), 1e-6, 1e-2, 1])
def test_a_concentration_at_an_inner_node_holds_downstream(dimension, diffusion):
    transport = nd.Transport(
        forked_flow(dimension), diffusion=diffusion, bcs=[nd.Dirichlet(1, "hub")]
    )
    assert at_outlets(transport) == approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_a_point_source_with_diffusion_converges_at_the_full_rate(degree):
    """Upstream of the source c falls as exp(x / D). With Danckwerts' inlet, it all leaves."""
    errors = []
    for cells in (16, 32):
        line = nd.Network([(-1, 0), (0, 0), (1, 0)], [(0, 1), (1, 2)])
        mesh = nd.NetworkMesh(line, h=1 / cells)
        flow = nd.Diffusion(mesh, bcs=[nd.Inflow(1, [0]), nd.Dirichlet(0, [2])], layout="whole")
        transport = nd.Transport(flow.solve(), degree, diffusion=0.5, bcs=[nd.Inflow(1, [1])])
        transport.run(1e4, 1e3)
        exact = fd.exp(2 * fd.min_value(fd.SpatialCoordinate(mesh.whole)[0], 0))
        errors.append(fd.norm(transport.c - exact))
    assert np.log2(errors[0] / errors[1]) == approx(degree + 1, abs=0.15)


@long_steps
def test_solute_added_at_an_outlet_leaves_at_once():
    transport = nd.Transport(rod_flow(8), bcs=[nd.Inflow(3, [1])])
    assert transport.run(2, 1).concentrations[-1] == approx(1.5)
    assert (transport.mass, transport.added, transport.left) == approx((0, 6, 6), abs=1e-12)


def test_solute_added_where_nothing_carries_it_is_reported():
    with pytest.warns(nd.NetworkWarning, match="no fluid passes.*node 4"):
        transport = nd.Transport(forked_flow(1), bcs=[nd.Inflow(3, "tip3")])
    transport.run(2, 1)
    assert transport.mass == approx(6)


@long_steps
@pytest.mark.parametrize("courant", [0.3, 4, 20])
def test_bounds_leave_the_background_ahead_of_a_front_alone(courant):
    states = []
    for bounds in (None, (0, 1)):
        transport = nd.Transport(
            rod_flow(400), storage=2, initial=0.2, bcs=[nd.Dirichlet(1, [0])], bounds=bounds
        )
        transport.run(0.6, courant / 100)
        points = [(x, 0) for x in np.linspace(2.5, 3.9, 30)]
        states.append(fd.PointEvaluator(transport.mesh.whole, points).evaluate(transport.c))
        assert transport.mass == approx(1.6 + 0.6 * 2 * 0.8)
    assert states[1] == approx(0.2, abs=1e-6 + 2 * np.abs(states[0] - 0.2).max())


@pytest.mark.parametrize("degree", [0, 1])
def test_data_that_must_break_the_bounds_is_an_error(degree):
    still = nd.Diffusion(rod_flow(8).mesh, bcs=[nd.Dirichlet(0)], layout="whole").solve()
    transport = nd.Transport(still, degree, source=1, bounds=(0, 1))
    with pytest.raises(nd.NetworkError, match=r"At t = 1.*outside the bounds \(0, 1\) in 1 cell"):
        transport.run(2, 0.25)
    assert (float(transport.time), transport.mass, transport.left) == approx((1, 4, 0))


@long_steps
@both_kinds
def test_degree_0_never_overshoots_and_is_backward_euler(dimension):
    transport = nd.Transport(mixing_flow(dimension), 0, bcs=[nd.Dirichlet(1, ["tip0", "tip1"])])
    for dt in (1e-3, 0.1, 10):
        transport.step(dt)
        assert np.abs(transport.c.dat.data_ro - 0.5).max() <= 0.5 + 1e-13
    tank = nd.Transport(rod_flow(1), 0, bcs=[nd.Dirichlet(1, [0])])
    assert tank.run(3, 1).concentrations == approx(1 - (2 / 3) ** np.arange(4))


def test_degree_0_does_not_diffuse_on_triangles():
    with pytest.raises(nd.NetworkError, match="degree 0 would diffuse at a wrong rate"):
        nd.Transport(mixing_flow(2), 0, diffusion=1)


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_storage_may_depend_on_time(bounds):
    t, still = fd.Constant(0), nd.Diffusion(rod_flow(4).mesh, mean=0, layout="whole").solve()
    transport = nd.Transport(still, storage=1 + t, source=1, time=t, bounds=bounds)
    transport.run(1, 0.05)
    assert transport.node_values == approx(np.log(2), rel=1e-4)
    assert [transport.mass, transport.added] == approx([8 * np.log(2)] * 2, rel=1e-4)


def pulse(length=0.3, **options):
    t = fd.Constant(0)
    bcs = [nd.Dirichlet(fd.conditional(t < length, 1, 0), [0])]
    return nd.Transport(rod_flow(40), storage=2, bcs=bcs, time=t, **options)


@pytest.mark.parametrize("options", [{}, {"degree": 0}, {"bounds": (0, 1)}])
def test_a_pulse_that_ends_with_a_step_is_delivered_whole(options):
    transport = pulse(**options)
    for _ in range(6):
        transport.step(0.1)
    assert transport.added == approx(2 * 0.3, rel=1e-12)


@long_steps
@pytest.mark.parametrize(
    "length, until, response, message",
    [
        (0.3, 20, "step", "no response to a step"),
        (99, 20, "pulse", "no response to a pulse"),
        (99, 1, "step", "incomplete|reached the outlet|no response"),
        (99, 4.1, "step", "incomplete"),
        (0.3, 4.3, "pulse", "incomplete"),
        (0.3, 1, "pulse", "incomplete|reached the outlet"),
    ],
)
def test_a_transit_time_needs_a_whole_curve_of_its_kind(length, until, response, message):
    curve = pulse(length).run(until, 0.1)
    for each in (curve, nd.Breakthrough(curve.times, curve.concentrations)):
        with pytest.raises(nd.NetworkError, match=message):
            each.mean_transit_time(response)


@long_steps
def test_a_curve_that_levels_off_before_a_slow_path_arrives_is_incomplete():
    network = nd.Network([(0, 0), (1, 0)], [(0, 1), (0, 1)], cell_data={"length": [1, 30]})
    bcs = [nd.Dirichlet(1, [0]), nd.Dirichlet(0, [1])]
    flow = nd.Diffusion(nd.NetworkMesh(network, h=0.1), bcs=bcs, layout="whole").solve()
    with pytest.raises(nd.NetworkError, match="incomplete"):
        nd.Transport(flow, bcs=bcs[:1]).run(20, 0.1).mean_transit_time()


@pytest.mark.parametrize("length, response, expected", [(99, "step", 4), (0.3, "pulse", 4.15)])
def test_a_second_run_continues_the_transit_time(length, response, expected):
    transport = pulse(length)
    transport.step(0.1)
    transport.run(3.9, 0.1)
    late = transport.run(20, 0.1)
    assert late.times[0] == 3.9 and late.mean_transit_time(response) == approx(expected, 1e-3)
    transport = pulse(length)
    transport.run(3.9, 0.1)
    with pytest.raises(nd.NetworkError, match="starts at t = 3.9"):
        transport.run(20, 0.1, outlets=[1]).mean_transit_time(response)


def test_a_step_on_a_background():
    transport = nd.Transport(rod_flow(40), storage=2, initial=0.2, bcs=[nd.Dirichlet(1, [0])])
    assert transport.run(20, 0.1).mean_transit_time() == approx(4, rel=1e-3)
