"""Diffusion and conduction into the rock, against closed forms and Sudicky's program."""

import mpmath
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from scipy.special import erfc

import firedrake_netdg as nd

DAY, YEAR = 86400.0, 3.15576e7


def fracture(length, speed, aperture, first=None, cells=40, is_plane=False):
    """One straight fracture, whose cells may grow from the `first`."""
    x = np.r_[0, np.geomspace(first, length, cells)] if first else np.linspace(0, length, cells + 1)
    network = nd.Network(np.column_stack([x, 0 * x]), np.arange(cells)[:, None] + [0, 1])
    network.cell_data["aperture"] = np.full(cells, aperture)
    mesh = nd.NetworkMesh(network.extrude(length / 10) if is_plane else network)
    bcs = [nd.Inflow(speed * aperture, "xmin"), nd.Dirichlet(0, "xmax")]
    return nd.Diffusion(mesh, bcs=bcs, layout="whole").solve()


def at(model, x):
    points = model.mesh.network.points[:, 0]
    ends = np.eye(model.mesh.whole.geometric_dimension)[0] * [[0], [points.max()]]
    return model.along(*ends, x)[1]


@pytest.mark.parametrize("depth", [None, 1e-6, 0.05, 1e3])
def test_the_modes_are_the_rocks(depth):
    rates, capacities = nd.MatrixDiffusion(0.01, 1e-10, depth).modes(1e-4, 1e-3)
    s = np.geomspace(1e-17, 1e-1, 200) * np.exp(1j)
    exact = 0.02 * np.sqrt(1e-10 / s) * np.tanh((depth or 1e9) * np.sqrt(s / 1e-10))
    found = (capacities * rates / (s[:, None] + rates)).sum(axis=1)
    assert (np.abs(found - exact) < 3e-3 * (np.abs(exact) + 1e-4)).all() and len(rates) < 35


@pytest.mark.parametrize("is_plane", [False, True])
def test_tangs_tritium(is_plane):
    flow = fracture(15, 0.01 / DAY, 1e-4, 0.05, is_plane=is_plane)
    model = nd.Transport(
        flow,
        diffusion=0.5 * 0.01 / DAY + 1.6e-9,
        decay=np.log(2) / (12.35 * YEAR),
        bcs=[nd.Dirichlet(1, "xmin")],
        matrix=nd.MatrixDiffusion(0.01, 1.6e-10),
    )
    table = {
        100: [0.249768, 0.042298, 0.000433, 0],
        1000: [0.552277, 0.280386, 0.057172, 0.001040],
        10_000: [0.701142, 0.489237, 0.233904, 0.048595],
    }
    x = np.array([0.5, 1, 2, 4])
    for days, exact in table.items():
        model.run(days * DAY, days * DAY / 20)
        assert at(model, x) == approx(exact, abs=0.003)
        assert model.mass == approx(model.added - model.left - model.decayed, rel=1e-9)
    assert model.in_matrix > 0.9 * model.mass
    nd.System(model).solve()
    assert at(model, x) == approx(np.exp(-0.691475 * x), abs=0.003)


@long_steps
@pytest.mark.parametrize("exponent", [10, 14])
def test_sudickys_program(data, exponent):
    path = data / f"benchmarks/matrix/craflush_tang_D1E-{exponent}.csv"
    times, x, c = np.loadtxt(path, delimiter=",", skiprows=1).T
    speed, diffusion = 0.75 / DAY, 10.0**-exponent
    matrix = nd.MatrixDiffusion(0.35, diffusion, (0.1 - 1.2e-4) / 2)
    flow, inlet = fracture(30, speed, 1.2e-4, 0.003, 70), [nd.Dirichlet(1, "xmin")]
    model = nd.Transport(flow, diffusion=0.76 * speed + diffusion, bcs=inlet, matrix=matrix)
    for time in np.unique(times):
        model.run(time, (time - float(model.time)) / 20)
        assert at(model, x[times == time]) == approx(c[times == time], abs=0.01)


@pytest.mark.parametrize(
    ("spacing", "cooled"),
    [
        (0.5, [0.200032, 0.570351, 0.938078, 0.999683, 1]),
        (1, [0.157578, 0.335062, 0.601708, 0.883763, 0.998762]),
        (2, [0.157299, 0.317316, 0.481678, 0.652172, 0.895470]),
        (np.inf, [0.157299, 0.317311, 0.479500, 0.617075, 0.751830]),
    ],
)
def test_gringartens_table(spacing, cooled):
    """Water of 50 °C into rock of 170 °C."""
    k, rock, water, length, flow = 2.7, 2.7e6, 4.184e6, 900, 2e-5
    unit = 4 * k * rock / (water * flow / length) ** 2
    matrix = nd.MatrixDiffusion(rock / water, k / rock, spacing * 2 * k * length / (water * flow))
    heat = nd.Transport(
        fracture(length, flow / 1e-3, 1e-3),
        bcs=[nd.Dirichlet(50, "xmin")],
        initial=170,
        matrix=matrix,
    )
    outlet = [
        heat.run(time * unit, time * unit / 40).concentrations[-1] for time in (0.25, 0.5, 1, 2, 5)
    ]
    assert (170 - np.array(outlet)) / 120 == approx(cooled, abs=0.003)


@pytest.mark.parametrize(
    ("drop", "decay", "years", "outlet"), [(60, 1 / 28.8, 1000, 0.150), (300, 0, 50, 0.820)]
)
@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_fracture_in_granite_on_the_default_mesh(drop, decay, years, outlet, is_coupled):
    rock = nd.Bulk.from_segments(
        [[(0, 0), (100, 0)]], box=[(0, -20), (100, 20)], data={"aperture": [1e-4]}
    )
    bcs = [nd.Dirichlet(drop, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = nd.Coupled.from_permeability(rock, 1e-22, bcs, viscosity=1e-3).solve()
    matrix, inlet = nd.MatrixDiffusion(0.005, 1e-11), [nd.Dirichlet(1, "xmin")]
    model = nd.Transport(flow.network, decay=np.log(2) * decay / YEAR, bcs=inlet, matrix=matrix)
    if is_coupled:
        model = nd.Coupled(nd.Transport(flow.bulk, storage=0.005), model, exchange=0)
    curve = model.run(years * YEAR, years * YEAR / 50, outlets="xmax")
    assert curve.concentrations[-1] == approx(outlet, rel=0.02)


def test_a_closed_matrix_retards_by_its_volume_and_decays_from_its_start():
    flow, matrix = fracture(10, 1, 0.01), nd.MatrixDiffusion(0.1, 0.01, 0.2)
    curve = nd.Transport(flow, bcs=[nd.Dirichlet(1, "xmin")], matrix=matrix).run(300, 3)
    assert curve.mean_transit_time() == approx(10 * (1 + 0.04 / 0.01), rel=1e-3)
    still = nd.Transport(
        fracture(10, 0, 0.01), decay=0.1 + np.arange(40) * 1e-9, initial=2, matrix=matrix
    )
    still.run(10, 0.25)
    assert still.mass == approx(1 / np.e, rel=1e-3) and still.decayed == approx(1 - still.mass)


@pytest.mark.parametrize("depth", [None, 0.3, 3, 30, 300])
def test_the_delays_of_particles(depth):
    particles = nd.track(
        fracture(1, 1, 0.1), 40_000, "xmin", matrix=nd.MatrixDiffusion(0.05, 0.1, depth)
    )
    assert particles.resistances == approx(20)

    def arrived(s):
        return (
            mpmath.exp(-mpmath.sqrt(0.1 * s) * mpmath.tanh((depth or 1e9) * mpmath.sqrt(10 * s)))
            / s
        )

    for delay in (0.02, 0.1, 0.5, 4, 100):
        exact = float(mpmath.invertlaplace(arrived, delay, method="dehoog"))
        assert (particles.times < 1 + delay).mean() == approx(exact, abs=0.008)
    assert depth or exact == approx(erfc(0.1**0.5 / 20))


def test_what_has_no_matrix_is_refused():
    with pytest.raises(nd.NetworkError, match="diffusion is -1"):
        nd.MatrixDiffusion(0.1, -1)
    tubes = nd.Diffusion(nd.NetworkMesh(nd.vessel_tree(2)), bcs=[nd.Dirichlet(1, "inlet")]).solve()
    with pytest.raises(nd.NetworkError, match="not round tubes"):
        nd.Transport(tubes, matrix=nd.MatrixDiffusion(0.1, 1))
    model = nd.Transport(fracture(1, 1, 0.1), matrix=nd.MatrixDiffusion(0.1, 1))
    model.step(1)
    model.matrix = None
    with pytest.raises(nd.NetworkError, match="cannot be replaced"):
        model.step(1)


def test_bounds_hold_with_a_matrix():
    flow, granite = fracture(100, 1e-4, 1e-4, cells=10), nd.MatrixDiffusion(0.005, 1e-11)
    free, bounded = (
        nd.Transport(flow, bcs=[nd.Dirichlet(1, "xmin")], matrix=granite, bounds=bounds)
        for bounds in (None, (0, 1))
    )
    for model in (free, bounded):
        model.run(4e5, 5e4)
    assert free.c.dat.data_ro.min() < -1e-4 < -1e-14 <= bounded.c.dat.data_ro.min()
    assert bounded.mass == approx(bounded.added - bounded.left, rel=1e-9)
    assert bounded.mass == approx(free.mass, rel=0.01)
