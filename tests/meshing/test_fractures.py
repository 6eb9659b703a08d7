import signal
import subprocess
import sys

import numpy as np
import pytest
from comparisons import approx

import firedrake_netdg as nd
from firedrake_netdg.meshing import child, fractures, planes, tetrahedra


def rectangle(normal, level, first=(0, 1), second=(0, 1)):
    corners = [(level, first[a], second[b]) for a, b in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    return np.roll(np.array(corners, dtype=float), normal, axis=1)


CUBE = [(0, 0, 0), (1, 1, 1)]
FLOOR = rectangle(2, 0.5)
SLANT = [(0, 0, 0), (0, 1, 0), (1, 1, 1), (1, 0, 1)]
NOTCHED = [
    (0.5, y, z)
    for y, z in [(0, 0), (1, 0), (1, 1), (0.7, 1), (0.7, 0.2), (0.3, 0.2), (0.3, 1), (0, 1)]
]


def junction_lengths(network):
    ends = network.points[network.topology.facets]
    lengths, valence = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), network.topology.valence
    return {n: lengths[valence == n].sum() for n in set(valence.tolist()) if n > 2}


def sizes(network):
    return np.bincount(network.cell_data["fracture"], network.measures)


HARD = {
    "X": ([rectangle(0, 0.5)], [1], {4: 1}, 1),
    "T": ([rectangle(0, 0.5, second=(0.5, 1))], [0.5], {3: 1}, 1),
    "L": ([rectangle(0, 1, second=(0.5, 1))], [0.5], {}, 1),
    "inside": ([rectangle(0, 0.5, first=(0.2, 0.6))], [0.4], {4: 0.4}, 1),
    "through a line": ([rectangle(0, 0.5), SLANT], [1, 2**0.5], {6: 1}, 1),
    "through a point": ([rectangle(0, 0.5), rectangle(1, 0.5)], [1, 1], {4: 3}, 1),
    "one point": ([[(0.5, 0.5, 0.5), (0.5, 0, 1), (0.5, 1, 1)]], [0.25], {}, 2),
    "non-convex": ([NOTCHED], [0.68], {4: 0.6}, 1),
    "a thousandth apart": ([rectangle(2, 0.501), rectangle(0, 0.5)], [1, 1], {4: 2}, 1),
    "a near miss": ([rectangle(0, 0.5, second=(0.501, 1))], [0.499], {}, 2),
    "short by round-off": ([rectangle(0, 0.5, second=(0.5 + 1e-9, 1))], [0.5], {3: 1}, 1),
    "long by round-off": ([rectangle(0, 0.5, second=(0.5 - 1e-9, 1))], [0.5], {3: 1}, 1),
    "side by side": ([rectangle(2, 0.5, first=(1, 2))], [1], {}, 1),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("scale, shift", [(1, 0), (1e-5, 0), (100, (6.1e5, 4.7e6, -300))])
def test_hard_geometry(case, scale, shift):
    others, areas, junctions, components = HARD[case]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] if scale > 1 else np.eye(3)
    polygons = [np.array(polygon) @ turn * scale + shift for polygon in [FLOOR, *others]]
    network = nd.Network.from_polygons(polygons, h=0.3 * scale)
    assert sizes(network) / scale**2 == approx([1, *areas], rel=1e-6)
    assert {n: length / scale for n, length in junction_lengths(network).items()} == approx(
        junctions
    )
    assert len(network.check().components) == components and network.check().ok


def test_the_papers_cube_from_six_squares():
    squares = [rectangle(normal, level) for normal in range(3) for level in (1 / 3, 2 / 3)]
    network = nd.Network.from_polygons(squares, h=0.2)
    assert (network.num_domains, network.check().junctions) == (54, 36)
    assert junction_lengths(network) == approx({4: 12})


def test_clipping_tags_and_data():
    polygons = [rectangle(2, 0.5, (-1, 2), (0.2, 0.8)), NOTCHED, rectangle(0, 5)]
    with pytest.warns(nd.NetworkWarning, match="1 fracture outside the box: far"):
        network = nd.Network.from_polygons(
            polygons,
            0.2,
            box=[(0, 0, 0.3), (1, 1, 2)],
            names=["a", "b", "far"],
            data={"aperture": [1, 2, 3]},
        )
    assert network.measures @ network.cell_data["aperture"] == approx(0.6 + 2 * 0.42)
    assert set(network.cell_data["fracture"][network.cell_data["aperture"] == 2]) == {"b"}
    lengths = {
        n: np.linalg.norm(np.diff(network.points[f], axis=1), axis=2).sum()
        for n, f in network.tags.items()
    }
    assert lengths == approx({"xmin": 0.6, "xmax": 0.6, "ymin": 0.7, "ymax": 0.7, "zmin": 0.6})


def test_cells_are_finer_near_intersections():
    network = nd.Network.from_polygons([FLOOR, rectangle(0, 0.5)], 0.2, h_intersections=0.02)
    distance = np.abs(network.points[network.cells].mean(axis=1) - 0.5)[:, ::2].max(axis=1)
    assert (
        network.measures[distance < 0.03].max()
        < 0.02**2
        < network.measures[distance > 0.4].min() / 10
    )


def test_a_slightly_warped_polygon_is_flattened_and_keeps_its_tags():
    warped = np.array(SLANT) + [(0, 0, 0.004), (0, 0, 0), (0, 0, 0), (0, 0, 0)]
    with pytest.warns(nd.NetworkWarning, match="Fracture 1 is not planar"):
        network = nd.Network.from_polygons([FLOOR, warped], 0.3, box=[(0, 0, -1), (1, 1, 2)])
    assert sizes(network) == approx([1, 2**0.5], rel=2e-3)
    at_side = network.topology.facet_cell[network.topology.find(network.tags["xmin"])]
    assert set(network.cell_data["fracture"][at_side]) == {0, 1}


@pytest.mark.parametrize(
    "other, message",
    [
        (rectangle(2, 0.5, (0.5, 2)), "floor and other overlap"),
        (FLOOR[::-1], "floor and other overlap"),
        (rectangle(0, 0.5)[[0, 2, 1, 3]], "other crosses itself"),
        ([(0, 0, 0), (1, 0, 0), (1, 1, 0.4), (0, 1, 0)], "other is not planar"),
        ([(0, 0, 0), (1, 1, 1), (2, 2, 2)], "other has no area"),
        ([(0, 0, 0)] * 3, "other has no size"),
        ([(0, 0, 0), (1, 1, np.nan), (2, 0, 2)], "other has NaN"),
        ([(0, 0), (1, 1), (2, 0)], "other needs three or more corners"),
    ],
)
def test_impossible_fractures_are_refused_by_name(other, message):
    with pytest.raises(nd.NetworkError, match=message):
        nd.Network.from_polygons([FLOOR, other], 0.3, names=["floor", "other"])


def test_a_piece_that_the_mesher_loses_is_noticed(monkeypatch):
    def losing(*job):
        points, cells, owner, rock = planes.mesh_planes(*job)
        kept = (owner == 0) | (points[cells, 2].mean(axis=1) < 0)
        return points, cells[kept], owner[kept], rock

    monkeypatch.setattr(fractures, "mesh_planes", losing)
    with pytest.raises(nd.NetworkError, match="did not mesh all of fracture b.* 0.5 in place of 1"):
        nd.Network.from_polygons([FLOOR, rectangle(0, 0.5)], 0.3, names=["a", "b"])


@pytest.mark.parametrize("fault", ["an error", "a hole", "a stray cell"])
def test_rock_that_gmsh_fails_on_is_refused_with_its_fractures(fault, monkeypatch):
    def failing(*job):
        points, surfaces, rock, _ = child.run_gmsh(*job)
        at_fracture = np.isin(rock, surfaces[-1][0]).sum(axis=1) == 3
        rock = rock[~at_fracture] if fault == "a hole" else np.r_[rock, rock[:1]]
        return points, surfaces, rock, "it gave up" * (fault == "an error")

    monkeypatch.setattr(tetrahedra, "run_gmsh", failing)
    with pytest.raises(nd.NetworkError, match="Gmsh .*fracture floor. Try another tolerance"):
        nd.Bulk.from_polygons([FLOOR], 1, box=CUBE, names=["floor"])


def test_traces():
    traces = [[(-1, 0.5), (2, 0.5)], [(0.5, 0), (0.5, 1)], [(0.8, 0.5 + 1e-10), (0.8, 0.9)]]
    network = nd.Network.from_segments(traces, 0.1, box=[(0, 0), (1, 1)], h_intersections=0.02)
    assert sizes(network) == approx([1, 1, 0.4])
    assert {n: c for n, c in network.check().valence.items() if n != 2} == {1: 5, 3: 1, 4: 1}
    assert network.points[network.tags["xmax"][0, 0]] == approx([1, 0.5])
    with pytest.raises(nd.NetworkError, match="0 and 3 overlap"):
        nd.Network.from_segments([*traces, [(0, 0.5), (0.2, 0.5)]], 0.1)


def test_a_users_own_gmsh_session_is_left_as_it_was():
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.model.add("mine")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
    nd.Bulk.from_polygons([FLOOR], 0.5, box=CUBE)
    state = gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeMax")
    gmsh.finalize()
    assert state == ("mine", 7)


def test_isolated_clusters_are_named_and_can_be_removed():
    island = rectangle(2, 0.9, (0.4, 0.6))
    network = nd.Network.from_polygons([FLOOR, island], 0.3, names=["floor", "island"])
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    with pytest.raises(nd.NetworkError, match="fracture island.*keep_anchored"):
        nd.Diffusion(nd.NetworkMesh(network), bcs=bcs).solve()
    kept = network.keep_anchored(bcs)
    assert "fracture island" in kept.repairs[0]
    assert nd.Diffusion(nd.NetworkMesh(kept), bcs=bcs).solve().flux("xmax") == approx(1)


def test_equivalent_permeability_of_parallel_plates():
    """Each plate along the flow adds b³ / 12 over the spacing. Those across it add nothing."""
    plates = [
        rectangle(2, 1, (0, 4), (0, 3)),
        rectangle(2, 1.5, (0, 4), (0, 3)),
        rectangle(0, 2, (0, 3), (0.5, 1.8)),
    ]
    apertures = np.array([1e-4, 2e-4, 5e-4])
    network = nd.Network.from_polygons(
        plates, 1, box=[(0, 0, 0), (4, 3, 2)], data={"aperture": apertures}
    )
    mesh = nd.NetworkMesh(network)
    along = (apertures[:2] ** 3).sum() / 12 / 2
    assert nd.equivalent_permeability(mesh, "x") / along == approx(1)
    assert nd.equivalent_permeability(mesh, 1) / (along + 5e-4**3 / 12 * 1.3 / 8) == approx(1)
    with pytest.raises(nd.NetworkError, match="zmin.*selects nothing.*larger width"):
        nd.equivalent_permeability(mesh, "z")
    apart = nd.Network([(0, 0), (1, 1), (2, 0), (3, 1)], [(0, 1), (2, 3)])
    assert nd.equivalent_permeability(nd.NetworkMesh(apart), "x", kappa=1) == 0


def test_equivalent_permeability_of_traces():
    network = nd.Network.from_segments([[(0, 0), (4, 3)]], 1, data={"aperture": [2.0]})
    assert nd.equivalent_permeability(nd.NetworkMesh(network), "x") == approx(8 / 12 / 5 * 4 / 3)


def tee(seed, width):
    """A wall that stands on a floor of 100 by 100, turned at random. They meet along `width`."""
    ends = (50 - width / 2, 50 + width / 2)
    polygons = [rectangle(2, 0, (0, 100), (0, 100)), rectangle(0, 40, ends, (0, 50))]
    return np.array(polygons) @ np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]


@pytest.mark.parametrize("decimals, width", [(2, 100), (3, 60), (4, 100)])
def test_a_rounded_tee_joins_along_its_whole_length(decimals, width, tmp_path):
    for seed in range(12):
        np.savetxt(tmp_path / "a.csv", tee(seed, width).reshape(2, -1), f"%.{decimals}f", ",")
        network = nd.read(tmp_path / "a.csv", h=20)
        assert junction_lengths(network) == approx({3: width}, abs=5 * 10.0**-decimals)
        assert network.check().findings == [] and network.check().cell_size[0] > 1


@pytest.mark.parametrize("other", ["L", "side by side", "X"])
def test_other_rounded_contacts(other, tmp_path):
    polygons, _, junctions, _ = HARD[other]
    for seed in range(3):
        turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
        rows = (np.array([FLOOR, *polygons]) @ turn * 100).reshape(-1, 12)
        np.savetxt(tmp_path / "a.csv", rows, "%.6g", ",")
        network = nd.read(tmp_path / "a.csv", h=30)
        assert len(network.check().components) == 1
        assert junction_lengths(network) == approx(dict.fromkeys(junctions, 100), abs=0.01)


def test_a_gap_that_was_typed_stays_open_and_is_reported(tmp_path):
    wall = rectangle(0, 0.5, second=(0.501, 1))
    np.savetxt(tmp_path / "a.csv", [FLOOR.ravel(), wall.ravel()], "%g", ",")
    report = nd.read(tmp_path / "a.csv", h=0.3).check()
    assert len(report.components) == 2 and "0 and 1 (0.001 apart)" in str(report)
    joined = nd.read(tmp_path / "a.csv", h=0.3, tolerance=1e-3, aperture=2, h_intersections=0.1)
    assert junction_lengths(joined) == approx({3: 1}) and not joined.near_misses
    assert "closed 1 gap" in joined.repairs[0] and (joined.cell_data["aperture"] == 2).all()


def test_traces_with_one_decimal_that_nearly_meet_get_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("x0,y0,x1,y1\n0.3,0.2,90.3,30.2\n40.4,13.6,55.7,70.1\n")
    with pytest.warns(nd.NetworkWarning, match="0 and 1 miss each other.*tolerance=0.0018"):
        assert len(nd.read(tmp_path / "a.csv").check().components) == 2
    assert len(nd.read(tmp_path / "a.csv", tolerance=0.0018).check().components) == 1


def test_rounded_traces_join_whether_they_overshoot_or_fall_short(tmp_path):
    for seed in range(12):
        turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0]
        traces = (np.array([[(0, 0), (100, 0)], [(40, 0), (55, 70)]]) + 3.3) @ turn
        np.savetxt(tmp_path / "a.csv", traces.reshape(2, 4), "%.2f", ",", header="x0,y0,x1,y1")
        valence = nd.read(tmp_path / "a.csv").check().valence
        assert (valence[1], valence[3]) == (3, 1)


def test_polylines_against_shapely():
    import shapely

    random = np.random.default_rng(0)
    lines = [random.uniform(0, 9, 2) + random.normal(0, 0.5, (9, 2)).cumsum(0) for _ in range(60)]
    with pytest.warns(nd.NetworkWarning, match="Left out .* fractures outside the box"):
        network = nd.Network.from_segments(lines, np.inf, box=[(1, 1), (8, 8)], tolerance=0)
    noded = shapely.union_all([shapely.LineString(line) for line in lines]) & shapely.box(
        1, 1, 8, 8
    )
    assert network.measures.sum() == approx(noded.length)
    ends = shapely.get_coordinates([shapely.get_point(p, k) for p in noded.geoms for k in (0, -1)])
    valence = np.unique(ends, axis=0, return_counts=True)[1]
    assert network.check().valence[4] == (valence == 4).sum() > 100


def test_a_tolerance_longer_than_a_polylines_pieces():
    x = np.linspace(0, 10, 1001)
    lines = [np.column_stack([x, np.sin(x)]), np.column_stack([0 * x + 4, x - 0.7])]
    network = nd.Network.from_segments(lines, tolerance=0.01)
    assert network.check().valence[1] == 3 and len(network.check().components) == 1
    apart = nd.Network.from_segments(lines, tolerance=0.002).check()
    assert len(apart.components) == 2 and "fractures that nearly meet (1): 0 and 1" in str(apart)


def test_discs_and_ellipses():
    area = 16 * np.sin(np.pi / 16)
    discs = nd.Network.from_ellipses([(0, 0, 0)] * 2, [2, 1], [(0, 0, 3), (1, 1, 0)], 1, corners=32)
    assert sizes(discs) == approx([4 * area, area])
    assert junction_lengths(discs) == approx({4: 2})
    ellipse = nd.Network.from_ellipses((0, 0, 0), [(3, 1)], (1, 0, 0), 1, major_axes=(0, 0, 1))
    assert ellipse.measures.sum() == approx(3 * np.pi)
    assert ellipse.box[1] / ellipse.box[1, 1] == approx([0, 1, 3])
    with pytest.raises(nd.NetworkError, match="Ellipse 0 needs major_axes"):
        nd.Network.from_ellipses((0, 0, 0), [(3, 1)], (1, 0, 0))


def test_meshing_and_the_process_leave_each_other_alone():
    script = """
import signal, gmsh, firedrake_netdg as nd
def ours(): return len(nd.Bulk.from_polygons([[(0, 0, 0), (1, 0, 0), (0, 1, 1)]], 0.3).cells)
def handlers(): return [l for l in open("/proc/self/status") if l.startswith(("SigIgn", "SigCgt"))]
def cube():
    gmsh.clear(); gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1); gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    return len(gmsh.model.mesh.getNodes()[0])
alone = ours()
before = handlers()
assert (ours(), handlers(), gmsh.isInitialized()) == (alone, before, 0)
gmsh.initialize()
nodes = cube()
assert ours() == alone and cube() == nodes
gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.1)
assert ours() == alone
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_meshing_is_stopped_after_its_time_or_by_ctrl_c(monkeypatch):
    with pytest.raises(nd.NetworkError, match="after 0.01 s, and was stopped.*timeout="):
        nd.Network.from_polygons([FLOOR], 1e-3, timeout=0.01)
    with pytest.raises(nd.NetworkError, match="after 3 s, and was stopped"):
        nd.Bulk.from_polygons([FLOOR], 0.008, box=CUBE, timeout=3)
    children, start = [], subprocess.Popen

    def interrupted(*arguments, **options):
        children.append(start(*arguments, **options))
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        return children[0]

    monkeypatch.setattr(subprocess, "Popen", interrupted)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            nd.Bulk.from_polygons([FLOOR], 0.008, box=CUBE)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert children[0].wait() == -signal.SIGKILL


def test_rounded_panels_that_share_their_corners_stay_joined_as_arrays():
    a, b = (512441.54, 6712373.89, -420.12), (512449.33, 6712347.66, -495.3)
    first = [(512345.68, 6712345.43, -420.12), a, b, (512353.46, 6712319.2, -495.3)]
    second = [a, (512537.7, 6712401.36, -420.12), (512545.48, 6712375.13, -495.3), b]
    assert len(nd.Network.from_polygons([first, second]).check().components) == 1
