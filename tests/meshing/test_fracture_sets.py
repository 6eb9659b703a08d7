"""Random networks have the statistics that were asked for."""

import json

import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES
from scipy import stats

import firedrake_netdg as nd
from firedrake_netdg.cli import main
from firedrake_netdg.meshing.intersections import estimated_intersections
from firedrake_netdg.meshing.polygons import Polygons
from firedrake_netdg.meshing.sets import draw

BOX = np.array([(0, 0, -50), (100, 80, 0)])
MAP = np.array([466_000, 6_692_000, -600])
ROOT = 0.5**0.5
TOML = SAMPLES / "sets.toml"


def drawn(*sets, box=BOX, seed=0):
    polygons, data = draw(sets, box, seed, None, to_mesh=False)
    return Polygons.of(polygons), data


@pytest.mark.parametrize(
    "dip, direction, down_the_slope",
    [
        (45, 0, (0, ROOT, -ROOT)),
        (45, 90, (ROOT, 0, -ROOT)),
        (30, 225, (-(0.375**0.5),) * 2 + (-0.5,)),
    ],
)
def test_planes_dip_where_a_geologist_expects(dip, direction, down_the_slope):
    family = nd.FractureSet(dip, direction, np.inf, 20, count=2)
    network = nd.Network.from_sets([family], BOX, 20)
    corners = network.points[network.cells]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    steepest = np.cross(normals, np.cross(normals, (0, 0, 1)))
    steepest /= np.linalg.norm(steepest, axis=1)[:, None]
    assert steepest == approx(np.broadcast_to(down_the_slope, steepest.shape), abs=1e-9)


@pytest.mark.parametrize("kappa", [0, 9.41, 2000])
def test_poles_follow_fisher(kappa):
    family = nd.FractureSet(70, 130, kappa, 1, count=20_000)
    cosines = np.abs(drawn(family)[0].normals @ family.normal)
    expected = 1 / np.tanh(kappa) - 1 / kappa if kappa else 0.5
    assert 1 - cosines.mean() == approx(1 - expected, rel=0.02)


def test_radii_have_their_moments_and_polygons_their_discs_area():
    law = stats.truncpareto(2.4, 564 / 30, scale=30)
    polygons, data = drawn(nd.FractureSet(0, 0, 5, law, count=100_000))
    assert data["radius"].mean() == approx(50.6268, rel=0.01)
    assert (data["radius"] ** 2).mean() == approx(3733.21, rel=0.03)
    assert polygons.areas == approx(np.pi * data["radius"] ** 2, rel=1e-12)


@pytest.mark.parametrize(
    "radius, wanted",
    [(6, 8), (stats.pareto(2.6, scale=3), 8), (stats.lognorm(0.5, scale=300), 100)],
    ids=["6", "power", "huge"],
)
def test_the_intensity_holds_in_the_box_and_up_to_its_sides(radius, wanted):
    def p32(polygons, box):
        return polygons.clipped(np.array(box), 0).areas.sum() / np.ptp(box, axis=0).prod()

    polygons = drawn(nd.FractureSet(60, 30, 3, radius, p32=wanted))[0]
    assert p32(polygons, BOX) == approx(wanted, rel=2e-3)
    for layer in (
        [(0, 0, -2), (100, 80, 0)],
        [(0, 0, -50), (2, 80, 0)],
        [(20, 20, -40), (80, 60, -10)],
    ):
        assert p32(polygons, layer) == approx(wanted, rel=0.06)
    assert p32(polygons, [(90, 70, -10), (100, 80, 0)]) == approx(wanted, rel=0.2)


@pytest.mark.filterwarnings("ignore:With this seed, the set 1 has .* times its p32")
def test_rare_large_faults_have_their_share_over_many_seeds():
    joints = nd.FractureSet(0, 0, 0, stats.rv_histogram(([1, 2], [4, 5, 6])), count=1)
    faults, none = nd.FractureSet(80, 30, 20, 500, p32=0.004), nd.FractureSet(0, 0, 0, 1, count=0)
    found = []
    for seed in range(300):
        polygons, data = drawn(joints, faults, none, seed=seed)
        found.append(polygons.clipped(BOX, 0).areas[data["set"] == 1].sum() / 4e5)
    assert np.mean(found) == approx(0.004, abs=3 * stats.sem(found))
    assert stats.sem(found) < 0.0005
    with pytest.warns(nd.NetworkWarning, match="the set 1 has 0 times its p32"):
        drawn(joints, faults, seed=found.index(0))


def two_sets(**data):
    data = {"aperture": stats.lognorm(0.5, scale=2e-4), "t": lambda r: 2e-9 * r**0.8} | data
    return [
        nd.FractureSet(85, 10, 20, stats.uniform(10, 20), p32=0.03, data=data, name="joints"),
        nd.FractureSet(5, 0, 50, 25, count=4, data=data | {"aperture": 1e-3}, name="bedding"),
    ]


def test_one_seed_gives_one_network_wherever_it_lies():
    network = nd.Network.from_sets(two_sets(), BOX, 15, seed=3)
    data = network.cell_data
    joints = data["set"] == "joints"
    assert network.measures[joints].sum() / 4e5 == approx(0.03, rel=0.15)
    assert set(data["aperture"][~joints]) == {1e-3} and data["t"] == approx(
        2e-9 * data["radius"] ** 0.8
    )
    again = nd.Network.from_sets(two_sets(more=stats.norm()), BOX, 15, seed=3)
    assert np.array_equal(again.points, network.points)
    assert np.array_equal(again.cell_data["aperture"], data["aperture"])
    moved = nd.Bulk.from_sets(two_sets(), BOX + MAP, 15, seed=3).network
    for each in (moved, nd.Network.from_sets(two_sets(), BOX, 15, seed=4)):
        areas = [np.bincount(n.cell_data["fracture"], n.measures).tolist() for n in (each, network)]
        assert (areas[0] == approx(areas[1])) == (each is moved)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"dip": 120}, "dip from 0 to 90"),
        ({"kappa": -1}, "kappa of 0 or more"),
        ({"count": 3}, "either p32 or count"),
        ({"radius": stats.norm(10, 1)}, "positive radius"),
        ({"radius": stats.lognorm}, "frozen distribution"),
        ({"radius": stats.pareto(1.9)}, "over 1,000 times as large"),
        ({"radius": 1e-3}, "would take about 1.3e.10 fractures"),
        ({"radius": 1e3, "p32": 1e-9}, "holds no fracture"),
        ({"data": {"aperture": "wide"}}, "function of the radius for 'aperture'"),
        ({"data": {"aperture": lambda r: r[:2]}}, "set 0: .*one finite number"),
    ],
)
def test_bad_sets_are_refused(changes, message):
    given = {"dip": 0, "dip_direction": 0, "kappa": 1, "radius": 10, "p32": 0.1} | changes
    with pytest.raises(nd.NetworkError, match=message):
        nd.Network.from_sets([nd.FractureSet(**given)], BOX)


def test_clusters_without_flow_are_left_out_before_meshing():
    family = nd.FractureSet(0, 0, 0, 14, p32=0.09, data={"aperture": 1e-4})
    whole, joined = (
        nd.Network.from_sets(family, BOX, 10, between=sides) for sides in (None, ("xmin", "xmax"))
    )
    cluster = whole.topology.components
    ends = (
        cluster[whole.topology.facet_cell[whole.topology.find(whole.tags[s])]]
        for s in ("xmin", "xmax")
    )
    flowing = whole.cell_data["fracture"][np.isin(cluster, np.intersect1d(*ends))]
    assert set(joined.cell_data["fracture"]) == set(flowing) < set(whole.cell_data["fracture"])
    assert "join no two of xmin, xmax" in joined.repairs[0]
    found = [nd.equivalent_permeability(nd.NetworkMesh(each), "x") for each in (whole, joined)]
    assert found[0] == approx(found[1], rel=5e-3)
    for axis in (1, "z", None):
        with pytest.raises(nd.NetworkError, match="max, .*min were left out"):
            nd.equivalent_permeability(nd.NetworkMesh(joined.refine()), axis)
    traces = [[(0, 1), (6, 1)], [(5, 0.5), (10, 3)], [(0, 4), (9, 4)]]
    kept = nd.Network.from_segments(traces, box=[(0, 0), (10, 5)], between=["xmin", "xmax"])
    assert set(kept.cell_data["fracture"]) == {0, 1}
    with pytest.raises(nd.NetworkError, match="does not percolate"):
        nd.Network.from_segments(traces, box=[(0, 0), (10, 5)], between=["ymin", "ymax"])
    with pytest.raises(nd.NetworkError, match="every fracture carries flow"):
        nd.Bulk.from_sets(family, BOX, between=["xmin", "xmax"])


@pytest.mark.parametrize("rock_k", [None, 1e-15])
def test_the_tensor_of_parallel_fractures_askew_to_the_box(rock_k):
    """With this seed, no disc's rim lies in the box."""
    family = nd.FractureSet(55, 125, np.inf, 50_000, p32=0.06, data={"aperture": 1e-4})
    if rock_k:
        mesh = nd.BulkMesh(nd.Bulk.from_sets(family, BOX + MAP, 25, seed=1))
        network = mesh.bulk.network
    else:
        mesh = nd.NetworkMesh(network := nd.Network.from_sets(family, BOX + MAP, 25, seed=1))
    along = network.measures.sum() / 4e5 * 1e-12 / 12
    expected = along * (np.eye(3) - np.outer(family.normal, family.normal)) + (
        rock_k or 0
    ) * np.eye(3)
    assert nd.equivalent_permeability(mesh, None, rock_k) == approx(expected, abs=1e-6 * along)


def test_a_file_of_sets_gives_the_same_network(capsys):
    sets = [
        nd.FractureSet(
            85,
            10,
            20,
            stats.truncpareto(2.4, 10, scale=12),
            p32=0.08,
            name="joints",
            data={"aperture": stats.lognorm(0.5, scale=2e-4)},
        ),
        nd.FractureSet(
            5, 0, 50, 30, count=6, data={"aperture": lambda r: 2e-5 * r**0.5}, name="bedding"
        ),
    ]
    for seed in (None, 4):
        read = nd.read(TOML, 15, seed=seed)
        made = nd.Network.from_sets(sets, BOX, 15, seed=seed or 3, between=["xmin", "xmax"])
        assert np.array_equal(read.points, made.points)
        assert all(
            np.array_equal(read.cell_data[name], own) for name, own in made.cell_data.items()
        )
    options = (
        "--seed 4 --h 15 --kappa cubic --dirichlet xmin=1 --dirichlet xmax=0 --layout whole --json"
    )
    assert main(["solve", str(TOML), *options.split()]) == 0
    flow = json.loads(capsys.readouterr().out)["fluxes"]["xmax"]
    assert flow == approx(40 * nd.equivalent_permeability(nd.NetworkMesh(made), "x"))
    rock = nd.read_bulk(TOML, 25, seed=4)
    assert rock.network.measures.sum() > made.measures.sum()


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("p32 =", "P32 =", "set 0 has no use for P32. Its keys are dip"),
        ("dip = 5\n", "", "set 1 needs dip"),
        ("dip = 5", "dip = '5'", "in set 1: The set bedding .* not '5'"),
        ('"lognorm"', '"os"', "aperture of set 0 names 'os', which is no continuous distribution"),
        ("s = 0.5", "sigma = 0.5", "no use for sigma. Its keys are s, loc, scale"),
        ("c = 10", "c = 0.1", "truncpareto does not allow"),
        ("data.aperture = { f", "data.width = { f", "lacks the data width"),
        ("kappa = 20", "kappa = 20,5", "no TOML.*line 9"),
        ("[100, 80, 0]", "[100, 80]", "must be two corners"),
        ('["xmin", "xmax"]', '"xmin"', "two or more sides"),
    ],
)
def test_faults_in_a_file_of_sets(old, new, message, tmp_path):
    (tmp_path / "a.toml").write_text(TOML.read_text().replace(old, new))
    with pytest.raises(nd.NetworkError, match=message):
        nd.read(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "law",
    [
        stats.rice(2, scale=2),
        stats.betaprime(9, 9, scale=5),
        stats.f(29, 18, scale=4),
        stats.Uniform(a=3, b=7),
        stats.exp(stats.Normal(mu=1.5, sigma=0.3)),
    ],
    ids=["rice", "betaprime", "f", "Uniform", "exp(Normal)"],
)
def test_any_law_of_scipy_gives_radii_and_data(law):
    data = drawn(nd.FractureSet(45, 0, 10, law, count=2000, data={"width": law}))[1]
    assert min(stats.kstest(data[name], law.cdf).pvalue for name in ("radius", "width")) > 1e-3
    polygons, data = drawn(nd.FractureSet(45, 0, 10, law, p32=0.5))
    assert polygons.clipped(BOX, 0).areas.sum() / 4e5 == approx(0.5, rel=0.01)
    # Far from the sides, large discs are no more common than in the law.
    inner = (np.abs(polygons.centres - BOX.mean(axis=0)) < np.ptp(BOX, axis=0) / 2).all(axis=1)
    assert stats.kstest(data["radius"][inner], law.cdf).pvalue > 1e-3


def test_a_seed_keeps_its_network():
    polygons, data = drawn(*two_sets(), seed=3)
    found = len(polygons), polygons.corners.sum(), data["radius"].sum(), data["aperture"].sum()
    assert found == approx((28, 28662.78876, 586.8650592, 0.01048661058))


@pytest.mark.parametrize(
    "name, message",
    [
        ("p32_80.toml", "about 3e.10 intersections, and the limit is 5,000,000"),
        ("count_5000_big.toml", "about .e.09 intersections"),
        ("thin_box.toml", "set 0: The box is so thin"),
    ],
)
def test_sets_beyond_the_limits_are_refused(name, message):
    with pytest.raises(nd.NetworkError, match=message):
        nd.read(SAMPLES / "cases" / name)


def test_the_limits_pass_100_000_discs_and_stop_dense_ones():
    radius = stats.truncpareto(2.6, 60, scale=1.007)  # as in the benchmark
    family = nd.FractureSet(0, 0, 0, radius, count=100_000)
    polygons, cube = (
        draw(family, [(0, 0, 0), (100, 100, 100)], 0, 12)[0],
        np.outer([0, 100], [1] * 3),
    )
    assert estimated_intersections(Polygons.of(polygons), cube, 1e-5) < 5e6
    walls = [nd.FractureSet(90, direction, np.inf, 200, count=3000) for direction in (0, 90)]
    with pytest.raises(nd.NetworkError, match="about .e.07 intersections"):
        nd.Network.from_sets(walls, BOX)
    with pytest.raises(nd.NetworkError, match="over the limit of 20,000,000"):
        drawn(nd.FractureSet(0, 0, np.inf, 1, p32=1), box=[(0, 0, 0), (1e4, 1e4, 1e-3)])
    normals = np.random.default_rng(0).normal(size=(4000, 3))
    with pytest.raises(nd.NetworkError, match="about 8e.06 intersections"):
        nd.Network.from_ellipses(normals[::-1], 100, normals)


def test_a_file_of_sets_with_an_endless_key(tmp_path):
    (tmp_path / "a.toml").write_text("seed = 1\na" + '.b . "c"' * 10_000 + " = 1\n")
    with pytest.raises(nd.NetworkError, match="line 2: a key has more than 200 dotted parts"):
        nd.read(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "encoding, name", [("cp1251", "трещины"), ("gbk", "节理"), ("cp949", "절리")]
)
def test_a_file_of_sets_that_is_not_utf8(encoding, name, tmp_path):
    (tmp_path / "a.toml").write_text(TOML.read_text().replace("joints", name), encoding)
    with pytest.warns(nd.NetworkWarning, match="TOML must be UTF-8.*encoding="):
        nd.read(tmp_path / "a.toml", 30)
    assert name in nd.read(tmp_path / "a.toml", 30, encoding=encoding).cell_data["set"]
