"""Blood's viscosity, and its red cells at branches."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES

import firedrake_netdg as nd
from firedrake_netdg.cli import main
from firedrake_netdg.models.blood import red_cells
from firedrake_netdg.models.blood.rheology import relative_viscosity

HUMAN = {"plasma_viscosity": 1e-3, "cell_volume": 92e-18}


def vessels(points, cells, diameters):
    """In metres, from µm."""
    radii = np.array(diameters) * 0.5e-6
    return nd.NetworkMesh(nd.Network(np.array(points) * 1e-6, cells, cell_data={"radius": radii}))


def fan(diameters):
    """A parent, and daughters that end at the nodes from 2."""
    count = len(diameters) - 1
    points = [[-100, 0], [0, 0], *([100, 40 * k] for k in range(count))]
    return vessels(points, [[0, 1], *([2 + k, 1] for k in range(count))], diameters)


def bed(order=None, seed=0):
    """A grid with flows that reverse, nodes of four vessels, and a dead end."""
    random, index = np.random.default_rng(seed), np.arange(36).reshape(6, 6)
    cells = np.array([*zip(index[:-1].ravel(), index[1:].ravel(), strict=True), (14, 36)])
    cells = np.vstack([cells, np.column_stack([index[:, :-1].ravel(), index[:, 1:].ravel()])])
    points = np.vstack([np.argwhere(index >= 0) * 80.0, [200, 200]])
    diameters = random.uniform(3, 14, len(cells))
    order = np.arange(len(cells)) if order is None else order
    flipped = np.where((order != np.arange(len(order)))[:, None], cells[order, ::-1], cells[order])
    bcs = [nd.Dirichlet([6000, 5500, 2000], [0, 5, 35]), nd.Inflow(-2e-14, [20])]
    return nd.BloodFlow(vessels(points, flipped, diameters[order]), bcs, {0: 0.5, 5: 0.3})


@pytest.mark.parametrize(
    ("diameter", "haematocrit", "published"),
    [(5, 0.2, 6.517247), (10, 0.45, 5.872438), (20, 0.6, 5.008320), (100, 0.45, 2.531539)],
)
def test_one_vessel_has_the_viscosity_of_the_law(diameter, haematocrit, published):
    mesh = vessels([[0, 0], [300, 0]], [[0, 1]], [diameter])
    flow = nd.BloodFlow(mesh, [nd.Dirichlet([1e5 + 50, 1e5], [0, 1])], haematocrit, **HUMAN).solve()
    assert flow.viscosity == approx([published * 1e-3], rel=1e-6)
    expected = 50 * np.pi * (diameter * 1e-6) ** 4 / (128 * published * 1e-3 * 300e-6)
    assert flow.edge_flows / expected == approx(1, rel=1e-6)


def test_the_laws_at_their_singular_and_their_well_known_points():
    d = np.linspace(8, 8.1, 100_001)
    assert np.abs(np.diff(relative_viscosity(d, np.array(0.3), "in vivo"))).max() < 2e-6
    d = np.geomspace(3, 1000, 500)
    glass = relative_viscosity(d, np.array(0.45), "in vitro")
    assert 6 < d[glass.argmin()] < 7.5 and glass[-1] == approx(3.2, rel=0.01)
    mesh = fan([10, 8, 1.1])
    with pytest.warns(nd.NetworkWarning, match="singular in 1 vessel.*edge 2"):
        flow = nd.BloodFlow(mesh, [nd.Dirichlet([1, 0, 0], [0, 2, 3])], **HUMAN).solve()
    assert 0 < flow.edge_flows[2] / flow.edge_flows[1] < 1e-6


@pytest.mark.parametrize(("fraction", "published"), [(0.02, 0), (0.1, 0.04438), (0.5, 0.546719)])
def test_red_cells_part_at_a_bifurcation(fraction, published):
    bcs = [nd.Dirichlet(0, [0]), nd.Inflow([-1e-12 * fraction, 1e-12 * (fraction - 1)], [2, 3])]
    blood = nd.BloodFlow(fan([15, 8, 12]), bcs)
    shares = blood.solve().haematocrit / 0.45 * [1, fraction, 1 - fraction]
    assert shares == approx([1, published, 1 - published], abs=1e-6)
    blood.phase_separation = False
    assert blood.solve().haematocrit == approx(0.45)


@pytest.mark.parametrize("seed", range(4))
def test_red_cells_balance_whatever_the_numbering(seed):
    flow, order = bed(seed=seed).solve(), np.random.default_rng(1).permutation(61)
    other = bed(order, seed).solve()
    assert other.haematocrit == approx(flow.haematocrit[order], abs=1e-8)
    cells, carried = flow.mesh.network.cells, flow.edge_flows * flow.haematocrit
    net = np.bincount(cells[:, 0], carried, 37) - np.bincount(cells[:, 1], carried, 37)
    assert np.abs(np.delete(net, [0, 5, 20, 35])).max() < 1e-9 * np.abs(carried).max()
    assert flow.haematocrit[30] == 0 and np.ptp(flow.haematocrit) > 0.5


def test_a_solution_keeps_its_results_and_feeds_other_models(in_tmp):
    flow = bed().solve()
    for name in ("blood.h5", "blood.vtu", "blood.csv"):
        flow.write(name)
    assert nd.load("blood.h5").haematocrit == approx(flow.haematocrit)
    assert meshio.read("blood.vtu").cell_data["viscosity"][0] == approx(flow.viscosity)
    assert "haematocrit" in (in_tmp / "blood_edges.csv").read_text()
    tracer = nd.Transport(flow, 0, bcs=[nd.Dirichlet(1, [0, 5])])
    assert tracer.run(2000, 100).concentrations[-1] == approx(1, abs=1e-3)
    block = nd.BulkMesh(nd.Bulk.around(flow.mesh.network, 100e-6, margin=100e-6))
    tissue = nd.Diffusion(block, kappa=1e-15, bcs=[nd.Dirichlet(0)], scheme=nd.Continuous())
    leak = nd.Coupled(tissue, flow, exchange=1e-18).solve()
    walls = 2 * np.pi * flow.mesh.network.cell_data["radius"] * flow.mesh.network.measures
    pressures = flow.node_values[flow.mesh.network.cells].mean(axis=1)
    assert leak.exchange_by_cell / (1e-18 * walls * pressures) == approx(1, rel=1e-4)


def test_a_secomb_files_blood_carries_solute_in_microns_and_minutes(in_tmp):
    network = nd.read(SAMPLES / "fork.dat")
    blood = nd.BloodFlow(nd.NetworkMesh(network))
    blood.solve().write("blood.h5")
    flow, inlet = nd.load("blood.h5"), [nd.Dirichlet(1)]
    nanolitres = 1e-6 * np.pi * network.cell_data["radius"] ** 2 @ network.measures
    minutes = nanolitres / flow.balance["inflow"]
    curve = nd.Transport(flow, bcs=inlet).run(20 * minutes, minutes / 10)
    assert curve.mean_transit_time() == approx(minutes, rel=0.01)
    with pytest.warns(nd.NetworkWarning, match="nl/min"):
        nd.Transport(blood.solve().problem.solve())

    block = nd.BulkMesh(nd.Bulk.around(network, network.size / 3, margin=network.size / 3))
    tissue = nd.Diffusion(block, bcs=[nd.Dirichlet(0)], scheme=nd.Continuous())
    leak = nd.Coupled(tissue, blood, exchange=1e-7).solve()
    assert leak.network.haematocrit == approx(flow.haematocrit)
    full = nd.Transport(leak.network, bcs=inlet, initial=1)
    drug = nd.Coupled(nd.Transport(leak.bulk, storage=0.2), full, exchange=0)
    drug.step(minutes)
    assert drug.exchanged == approx(1e6 * leak.exchange * minutes)


def test_the_command_line(in_tmp, capsys):
    (in_tmp / "one.swc").write_text("1 0 0 0 0 5 -1\n2 0 300 0 0 5 1\n")
    options = "--blood --haematocrit 0.3 --dirichlet 1=100 --dirichlet 2=0"
    assert main(["solve", "one.swc", *options.split()]) == 0
    assert "Haematocrits range from 0.3 to 0.3" in capsys.readouterr().out


def test_bad_blood_is_refused(monkeypatch):
    mesh, bcs = fan([15, 8, 12]), [nd.Dirichlet([1, 0, 0], [0, 2, 3])]
    for options, message in [
        ({"haematocrit": 45}, "Give a fraction"),
        ({"haematocrit": {9: 0.4}}, "names no node"),
        ({"law": "in silico"}, "no law"),
        ({"plasma_viscosity": 1.2}, "1 cP is 0.001"),
        ({"cell_volume": 55}, "1 fl is 1e-18"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            nd.BloodFlow(mesh, bcs, **options).solve()
    with pytest.raises(nd.NetworkError, match="network.units"):
        nd.BloodFlow(fan([15e6, 8e6, 12e6]), bcs).solve()
    with pytest.raises(nd.NetworkError, match="anchors"):
        nd.BloodFlow(mesh).solve()
    monkeypatch.setattr(red_cells, "MOST_PASSES", 3)
    with pytest.raises(fd.ConvergenceError, match="did not settle"):
        bed().solve()
