"""Particles against volumes, closed forms, dfnTrans and Transport."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from comparisons import approx
from discs import DROP, discs, flow_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from references import random_graph
from test_wells import rock_with_wells
from well_cases import HEIGHTS, aquifer, doublet, pumped_discs

import firedrake_netdg as nd


def assert_mean(particles, exact):
    """Within four standard errors, which must be small enough to tell."""
    error = 4 * particles.times.std() / np.sqrt(len(particles.times))
    assert particles.lost == 0 and error < 0.1 * exact
    assert particles.times.mean() == approx(exact, abs=error + 1e-9 * exact)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_the_mean_time_in_a_graph_is_the_swept_volume_over_the_flow(seed):
    network = random_graph(seed, extra=30)
    network.cell_data["radius"] = np.random.default_rng(seed).uniform(0.5, 1, len(network.cells))
    bcs = [nd.Inflow(2, [0]), nd.Inflow(1, [3]), nd.Dirichlet(1e9, [7, 11])]
    flow = nd.Diffusion(
        nd.NetworkMesh(network), kappa=network.measures, bcs=bcs, layout="whole"
    ).solve()
    volumes = np.pi * network.cell_data["radius"] ** 2 * network.measures
    particles = nd.track(flow, 200_000, seed=seed)
    assert_mean(particles, volumes[np.abs(flow.edge_flows) > 1e-9].sum() / flow.balance["inflow"])
    assert particles.reached([7]).mean() == approx(flow.flux([7]) / 3, abs=0.005)


def test_the_mean_time_in_random_discs():
    """Fractures with one intersection are all but stagnant, so they are given next to no volume."""
    network = discs(100, h=10)
    flow = flow_problem(network).solve()
    speeds = np.abs(flow.fluxes.outflows).sum(axis=1) / np.sqrt(flow.mesh.partition.measures)
    storage = flow.mesh.functions.on_cells(np.minimum(speeds / speeds.mean(), 1) + 1e-30)
    particles = nd.track(flow, 20_000, "xmin", storage=storage)
    assert_mean(particles, fd.assemble(storage * fd.dx) / flow.flux("xmax"))
    assert particles.ends[:, 0] == approx(100) and particles.lengths.min() > 100
    again = nd.track(flow, 20_000, "xmin", storage=storage)
    assert (again.times == particles.times).all()
    assert (nd.track(flow, 20_000, "xmin", storage=storage, seed=1).times != particles.times).any()


def test_sources_and_sinks():
    """The speed is 1 + x up to x = 1, and then falls to 0 at x = 2, where all has sunk."""
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (1, 0), (2, 0)], [(0, 1), (1, 2)]))
    flow = nd.Diffusion(mesh, source=[1, -2], bcs=[nd.Inflow(1, [0])], mean=0).solve()
    particles = nd.track(flow, 50_000, [(0.2, 0)])
    assert particles.times.min() == approx(np.log(2 / 1.2), rel=1e-3)
    assert_mean(particles, np.log(2 / 1.2) + 0.5)
    assert particles.ends[:, 0].mean() == approx(1.5, abs=0.01)
    assert_mean(nd.track(flow, 50_000), 1)


def test_the_doublets_first_and_median_arrivals():
    particles = nd.track(doublet(), 20_000, "I", storage=0.01)
    first = np.pi * 0.01 * 100**2 / 3e-3
    assert [particles.times.min(), np.median(particles.times)] == approx(
        [first, 3 * first], rel=0.02
    )
    assert particles.reached("P").mean() > 0.9


def test_a_shut_well_passes_particles_on():
    flow = pumped_discs(None).solve()
    particles, into = nd.track(flow, 20_000, storage=1e-4), flow.wells["P"].by_fracture
    assert np.isclose(particles.ends[:, 2], 10).mean() == approx(into["a"] / -into["b"], abs=0.015)
    assert_mean(particles, 1e-4 * flow.mesh.network.measures.sum() / -into["b"])


def test_dfntrans_four_rectangles(data):
    folder = data / "benchmarks/particles"
    nodes, cells, stored = (
        np.loadtxt(folder / f"dfntrans_4rect_{name}.csv", delimiter=",", skiprows=1)
        for name in ("nodes", "triangles", "particles")
    )
    cells = cells[:, :3].astype(int)
    aperture = np.exp(np.log(nodes[cells, 3]).mean(axis=1))
    mesh = nd.NetworkMesh(nd.Network(nodes[:, :3], cells, cell_data={"aperture": aperture}))
    bcs = [nd.Dirichlet(2e6, "xmin"), nd.Dirichlet(1e6, "xmax")]
    flow = nd.Diffusion(mesh, kappa=nd.cubic_law(aperture, 8.9e-4), bcs=bcs).solve()
    widths = nodes[cells, 3].mean(axis=1)
    assert widths @ mesh.network.measures == approx(3.789e-4, rel=1e-3)
    particles = nd.track(flow, 100_000, "xmin", storage=widths)
    found = [particles.times.mean(), *np.percentile(particles.times, [10, 25, 50, 75, 90])]
    print(found)
    assert found == approx([4.06, 1.83, 2.01, 2.32, 3.00, 5.29], rel=0.1)
    assert particles.lengths.mean() == approx(
        np.average(stored[:, 3], weights=stored[:, 0]), rel=0.05
    )


def test_particles_and_transport_converge_to_one_curve():
    gaps = []
    for cells in (6, 24):
        mesh = aquifer(1, cells)
        x, y, _ = fd.SpatialCoordinate(mesh.whole)
        flow = nd.Diffusion(mesh, kappa=fd.exp(2 * y + fd.sin(4 * x * y)), bcs=DROP).solve()
        curve = nd.Transport(flow, bcs=[nd.Dirichlet(1, "xmin")]).run(3, 0.25 / cells)
        arrived = np.searchsorted(np.sort(nd.track(flow, 20_000).times), curve.times) / 20_000
        gaps.append(np.abs(arrived - curve.concentrations).mean())
    assert gaps[1] < min(gaps[0] / 2, 0.003)


# The mean holds on any cells.
@pytest.mark.filterwarnings("ignore:The cells round the well '[IP]' are too wide")
def test_rock_with_its_fractures_and_wells_from_a_checkpoint(in_tmp):
    flow = rock_with_wells().solve()
    flow.write("flow.h5")
    particles = nd.track(nd.load("flow.h5"), 40_000, "I", porosity=1e-5)
    assert particles.reached("P").all() and 0 < (particles.resistances > 0).mean() < 1
    in_fracture = 1e-4 * flow.network.mesh.network.measures.sum()
    assert_mean(particles, (0.32 + in_fracture) / 1e-4)
    assert particles.times == approx(nd.track(flow, 40_000, "I", porosity=1e-5).times, rel=1e-6)
    starts = nd.track(flow, 4, [(20, 20, 10), (20, 20, 3)], porosity=1e-5)
    assert (starts.resistances[::2] > 0).all() and starts.lost == 0
    particles.write("paths.vtu")
    particles.write("paths.csv")
    paths = meshio.read("paths.vtu")
    assert len(np.unique(paths.cell_data["particle"][0])) == 1000
    assert np.loadtxt("paths.csv", delimiter=",", skiprows=1)[:, 0] == approx(particles.times)
    assert particles.plot(20, save="paths.png").name == "3d"


def test_a_stalled_particle_is_counted():
    tee = nd.Network([(0, 0), (1, 0), (2, 0), (1, 1)], [(0, 1), (1, 2), (1, 3)])
    flow = nd.Diffusion(nd.NetworkMesh(tee), bcs=DROP).solve()
    with pytest.warns(nd.NetworkWarning, match=r"2 particles of 4 stalled.*\(1, 0.5\)"):
        particles = nd.track(flow, 4, [(0.5, 0), (1, 0.5)])
    assert particles.lost == 2 and particles.times == approx([3, np.inf] * 2)
    with pytest.raises(nd.NetworkError, match="No fluid enters at 'xmax'"):
        nd.track(flow, 4, "xmax")
    with pytest.raises(nd.NetworkError, match="in no cell"):
        nd.track(flow, 4, [(0.5, 0.5)])


def tilted_fracture(drop):
    network = nd.Network.from_polygons([[(0, 0, 0), (30, 0, 10), (30, 30, 10), (0, 30, 0)]], h=2)
    bcs = [nd.Dirichlet(drop, "xmin"), nd.Dirichlet(0, "xmax")]
    return nd.Diffusion(nd.NetworkMesh(network), bcs=bcs).solve()


def test_particles_in_still_water_stay_where_they_are():
    with pytest.warns(nd.NetworkWarning, match="2 particles of 2 stalled"):
        particles = nd.track(tilted_fracture(0), 2, [(9.0, 5.0, 3.0)])
    assert np.isinf(particles.times).all() and particles.ends[1] == approx([9, 5, 3])


def test_points_just_off_a_fracture_are_projected_onto_it():
    flow, normal = tilted_fracture(1), np.array([-1, 0, 3]) / 10**0.5
    limit = 1e-3 * np.linalg.norm([30, 30, 10])
    starts = (9, 15, 3) + np.outer([0, 0.01, -0.99], limit * normal)
    assert nd.track(flow, 3, starts).times == approx([700] * 3)
    with pytest.raises(nd.NetworkError, match="in no cell.*within 0.044"):
        nd.track(flow, 1, [(9, 15, 3) + 1.01 * limit * normal])
    for count in (10**8, 10**12):
        with pytest.raises(nd.NetworkError, match="limit is 50,000,000 particles"):
            nd.track(flow, count, "xmin")


def test_wide_cells_round_a_well_warn():
    mesh, well = aquifer(1000, 20), nd.Well((3, 7), 0.1, rate=-1)
    flow = nd.Diffusion(mesh, bcs=[nd.Dirichlet(0), well]).solve()
    nd.track(flow, 50)
    with pytest.warns(nd.NetworkWarning, match="shorter than 3"):
        nd.track(flow, 50, [(13.0, 7.0)])
    passing = nd.Diffusion(mesh, bcs=[nd.Dirichlet(100, "xmin"), nd.Dirichlet(0, "xmax"), well])
    with pytest.warns(nd.NetworkWarning, match="by chance"):
        nd.track(passing.solve(), 200, [(-400.0, 7.0)])


def test_particles_start_in_a_shut_well_and_fractures_take_no_porosity():
    flow = pumped_discs(None).solve()
    fed = np.array(list(flow.wells["P"].by_fracture.values())).clip(min=0)
    heights = nd.track(flow, 1000, "P").ends[:, 2]
    assert [(abs(heights - z) < 1).mean() for z in HEIGHTS] == approx(fed / fed.sum(), abs=0.05)
    with pytest.raises(nd.NetworkError, match="porosity times their aperture"):
        nd.track(flow, 10, porosity=0.3)
