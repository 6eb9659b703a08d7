"""The mesher on degenerate geometry, and how it sizes its cells."""

import re
import warnings

import degenerate
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import expecting, read_expecting
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import SAMPLES
from rock_cases import standard

import firedrake_netdg as nd
from firedrake_netdg.meshing import fractures, planes
from firedrake_netdg.meshing.setting import Failure
from firedrake_netdg.network import geometry

SEEDS = st.integers(0, 499)
MAP = np.array([466_000, 6_692_000, -600])


@settings(max_examples=40)
@given(SEEDS)
def test_polygons_on_a_lattice(seed):
    degenerate.check(seed, with_rock=False)


@settings(max_examples=8)
@given(SEEDS)
def test_polygons_on_a_lattice_in_rock(seed):
    degenerate.check(seed)


@settings(max_examples=60)
@given(SEEDS)
def test_traces_on_a_lattice_with_and_without_rock(seed):
    degenerate.check_traces(seed)


@pytest.mark.validation
def test_all_500_cases():
    for seed in range(500):
        degenerate.check(seed), degenerate.check_traces(seed)


def test_faults_and_traces_with_slight_kinks():
    for seed in range(60):
        degenerate.check_fault(seed), degenerate.check_kinked_traces(seed)


def test_faults_with_slight_kinks_in_rock():
    for seed in range(6):
        degenerate.check_fault(seed, with_rock=True)


def test_curved_surfaces_of_triangles():
    for seed in range(8):
        degenerate.check_surface(seed, with_rock=seed < 2)


@pytest.mark.validation
def test_1000_faults_and_traces_with_slight_kinks():
    for seed in range(1000):
        degenerate.check_fault(seed), degenerate.check_kinked_traces(seed)
    for seed in range(200):
        degenerate.check_fault(seed, with_rock=True)
        degenerate.check_surface(seed, with_rock=seed < 20)


@pytest.mark.parametrize("seed", [8, 53, 81, 84])
def test_a_later_attempt_at_meshing_opens_no_seam(seed, monkeypatch):
    distances = []

    def failing_twice(*job):
        distances.append(job[-1])
        if len(distances) <= 2:
            raise Failure("Gmsh gave up.")
        return planes.mesh_planes(*job)

    monkeypatch.setattr(fractures, "mesh_planes", failing_twice)
    degenerate.check_fault(seed)
    assert distances[2] < distances[0] / 10


@pytest.mark.parametrize(
    "name, corner, flow",
    [("panels_rounded.csv", (33, 100, 100), 1.66), ("one_decimal_blocks.csv", (100,) * 3, 2.05)],
)
def test_rounded_panels_carry_their_flow(name, corner, flow):
    network = nd.read(SAMPLES / "cases" / name, box=[(0, 0, 0), corner])
    assert len(network.check().components) == 1
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    solution = nd.Diffusion(nd.NetworkMesh(network), bcs=bcs, layout="whole").solve()
    assert solution.flux("xmax") == approx(flow, rel=0.02)


@pytest.mark.parametrize("gap", [1e-6, 1e-5, 1e-4, -5e-6, -1e-5, -3e-5, -1e-4])
def test_a_tip_that_just_misses_or_overshoots_in_rock(gap):
    traces = [[(3, 10), (27, 10)], [(10, 20), (15, 10 + gap)]]
    rock = nd.Bulk.from_segments(traces, box=[(0, 0), (30, 25)])
    assert rock.network.measures.sum() == approx(24 + np.hypot(5, 10 - gap), rel=2e-7)
    assert rock.network.topology.components.max() == (gap > 4e-6)


def test_maps_rounded_to_centimetres_mesh_in_rock_as_without(tmp_path):
    for seed in range(10):
        random = np.random.default_rng(seed)
        lines = random.uniform(0, 30, (60, 1, 2)) + random.normal(0, 1.5, (60, 5, 2)).cumsum(axis=1)
        rows = np.column_stack([np.repeat(range(60), 5), lines.reshape(-1, 2) + MAP[:2]])
        np.savetxt(tmp_path / "a.csv", rows, "%d,%.2f,%.2f", header="id,x,y", comments="")
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", degenerate.RUNS_ALONG)
            warnings.filterwarnings("ignore", "The rock lies on only one side of fracture")
            alone, rock = nd.read(tmp_path / "a.csv"), nd.read_bulk(tmp_path / "a.csv")
        shared = re.findall(r"along another for (\S+)", " ".join(str(w.message) for w in caught))
        lost = alone.measures.sum() - rock.network.measures.sum()
        assert lost == approx(sum(map(float, shared)), rel=0.05, abs=1e-5)
        assert lost < 0.005 * alone.measures.sum()


def random_discs(seed, count):
    random = np.random.default_rng(seed)
    return (
        random.uniform(10, 90, (count, 3)),
        random.uniform(15, 30, count),
        random.normal(size=(count, 3)),
    )


def test_discs_in_rock_at_map_coordinates():
    family = nd.FractureSet(0, 0, 0, 18, count=50)
    here, there = (nd.Bulk.from_sets(family, [at, at + 100], 25, seed=9) for at in (0 * MAP, MAP))
    assert there.network.measures.sum() == approx(here.network.measures.sum(), rel=1e-7)


def test_intersections_that_end_inside_a_fracture_get_their_size():
    network = nd.Network.from_ellipses(*random_discs(0, 25), h=6, h_intersections=1)
    junctions = network.topology.facets[network.topology.valence > 2]
    lengths = geometry.measures(network.points[junctions])
    assert lengths.max() < 1.01 and lengths.mean() > 0.8
    assert np.median(network.measures) < 3 and network.measures.max() > 10
    assert (geometry.quality(network.points[network.cells]) < 0.1).mean() < 0.01


@pytest.mark.parametrize("apart", [3e-6, 1e-5])
def test_three_planes_that_nearly_share_a_line_share_no_cell(apart):
    def plane(angle, x):
        c, s = np.cos(angle), np.sin(angle)
        return [(x - c, 0, -s), (x + c, 0, s), (x + c, 1, s), (x - c, 1, -s)]

    network = nd.Network.from_polygons([plane(0, 0), plane(0.01, 0), plane(1.5, apart)], 0.5)
    bcs = [nd.Dirichlet(1, lambda x: x[0] < -0.999), nd.Dirichlet(0, lambda x: x[0] > 0.999)]
    flow = nd.Diffusion(nd.NetworkMesh(network), bcs=bcs, layout="whole").solve()
    assert flow.balance["inflow"] == approx(1, rel=1e-4)


def test_whole_numbers_are_sizes_too():
    discs = [(0, 0, 0), (4, 1, 2)], [10, 9], [(0, 0, 1), (1, 0, 0)]
    whole, real = (
        nd.Network.from_ellipses(*discs, 6 * one, h_intersections=2 * one) for one in (1, 1.0)
    )
    assert np.array_equal(whole.points, real.points)


def test_the_default_meshs_error_in_what_a_small_open_disc_adds_to_rock():
    """A perfect conductor along the flow adds 16 r³ / 3 V."""
    box = [(0, 0, 0), (100, 80, 60)]
    rock = nd.Bulk.from_ellipses([(50, 40, 30)], [5], [(0, 0, 1)], box=box)
    found = nd.equivalent_permeability(nd.BulkMesh(rock), "x", 1e-18, aperture=1e-3) / 1e-18 - 1
    assert abs(found / (16 * 5**3 / 3 / 48e4) - 1) < 0.65


def test_a_narrow_strip_is_resolved_in_rock():
    """A strip of the width 4 r stands for a borehole of the radius r, with Thiem's drawdown."""
    apertures, rate, viscosity = np.array([1e-4, 2e-4, 3e-4]), 1e-4, 1e-3
    planes = [[(-50, -50, z), (50, -50, z), (50, 50, z), (-50, 50, z)] for z in (-10, -20, -30)]
    strip = [(-0.1, 0, 0), (0.1, 0, 0), (0.1, 0, -35), (-0.1, 0, -35)]
    options = {"box": [(-50, -50, -40), (50, 50, 0)], "data": {"aperture": [*apertures, 0.05]}}
    far = [nd.Dirichlet(0, ["xmin", "xmax", "ymin", "ymax"])]
    thiem = rate * viscosity * 12 / (2 * np.pi * (apertures**3).sum()) * np.log(50 * 1.0787 / 0.05)
    for finest, within in ((0.05, 0.02), (None, 0.05)):
        rock = nd.Bulk.from_polygons([*planes, strip], 20, h_intersections=finest, **options)
        model = standard(rock, 1e-18, far, viscosity=viscosity)
        model.network.bcs = [*far, nd.Inflow(-rate / 0.2, "zmax")]
        assert -model.solve().network.node_values.min() == approx(thiem, rel=within)


def test_a_default_disc_conducts_as_a_round_one():
    def flow(corners):
        bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
        box, discs = [(15, 15, 15), (85, 85, 85)], random_discs(1, 30)
        network = nd.Network.from_ellipses(
            *discs, 5, corners=corners, box=box, between=["xmin", "xmax"]
        )
        return nd.Diffusion(nd.NetworkMesh(network), bcs=bcs, layout="whole").solve().flux("xmax")

    round_ones = flow(96)
    assert flow(None) == approx(round_ones, rel=0.015) and flow(16) < 0.98 * round_ones


def test_a_polygon_that_the_box_cuts_in_two_and_a_keyhole():
    fork = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    prongs = nd.Network.from_polygons([np.pad(fork, (0, 1))[:-1]], 0.4, box=[(0, 2, -1), (3, 4, 1)])
    assert prongs.measures.sum() == approx(2) and len(prongs.check().components) == 2
    ring = [(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)]
    holed = nd.Network.from_polygons([np.pad(ring, (0, 1))[:-1]], 0.4)
    rim = geometry.measures(holed.points[holed.topology.facets[holed.topology.boundary]])
    assert (holed.measures.sum(), rim.sum()) == approx((8, 16))


@pytest.mark.parametrize(
    "name",
    [
        *(
            "berre_case2.csv",
            "flemisch_sotra_2d.csv",
            "dfnworks_tpl_polygons.dat",
            "fracpaq_102.txt",
        ),
        *("pp_algeroyna_1to10.csv", "fractopo_KB7.geojson", "pp_fractures_3d.vtu"),
        *(
            pytest.param(name, marks=pytest.mark.validation)
            for name in ("berre_case4.csv", "porepy_example3_connected.fab")
        ),
    ],
)
def test_real_fractures_mesh_with_their_rock_as_without(data, name):
    alone = read_expecting(data / "fractures" / name)
    with expecting([degenerate.RUNS_ALONG] * (name == "fracpaq_102.txt")):
        rock = read_expecting(data / "fractures" / name, nd.read_bulk)
    assert rock.network.measures.sum() == approx(alone.measures.sum(), rel=1e-4)
    assert rock.measures.sum() == approx(np.ptp(rock.box, axis=0).prod())
