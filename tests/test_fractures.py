import numpy as np
import pytest

import firedrake_netdg as nd
from firedrake_netdg.network.fractures import occ


def rectangle(normal, level, first=(0, 1), second=(0, 1)):
    corners = [(level, first[a], second[b]) for a, b in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    return np.roll(np.array(corners, dtype=float), normal, axis=1)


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
    assert sizes(network) / scale**2 == pytest.approx([1, *areas], rel=1e-6)
    assert {n: length / scale for n, length in junction_lengths(network).items()} == pytest.approx(
        junctions
    )
    assert len(network.check().components) == components and network.check().ok


def test_the_papers_cube_from_six_squares():
    squares = [rectangle(normal, level) for normal in range(3) for level in (1 / 3, 2 / 3)]
    network = nd.Network.from_polygons(squares, h=0.2)
    assert (network.num_domains, network.check().junctions) == (54, 36)
    assert junction_lengths(network) == pytest.approx({4: 12})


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
    assert network.measures @ network.cell_data["aperture"] == pytest.approx(0.6 + 2 * 0.42)
    assert set(network.cell_data["fracture"][network.cell_data["aperture"] == 2]) == {"b"}
    lengths = {
        n: np.linalg.norm(np.diff(network.points[f], axis=1), axis=2).sum()
        for n, f in network.tags.items()
    }
    assert lengths == pytest.approx(
        {"xmin": 0.6, "xmax": 0.6, "ymin": 0.7, "ymax": 0.7, "zmin": 0.6}
    )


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
    assert sizes(network) == pytest.approx([1, 2**0.5], rel=2e-3)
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


def test_a_piece_that_gmsh_loses_is_noticed(monkeypatch):
    fragment = occ._fragment
    monkeypatch.setattr(occ, "_fragment", lambda *args: dict(list(fragment(*args).items())[:-1]))
    with pytest.raises(nd.NetworkError, match="did not mesh all of fracture b.* 0.5 in place of 1"):
        nd.Network.from_polygons([FLOOR, rectangle(0, 0.5)], 0.3, names=["a", "b"])


def test_traces():
    traces = [[(-1, 0.5), (2, 0.5)], [(0.5, 0), (0.5, 1)], [(0.8, 0.5 + 1e-10), (0.8, 0.9)]]
    network = nd.Network.from_segments(traces, 0.1, box=[(0, 0), (1, 1)], h_intersections=0.02)
    assert sizes(network) == pytest.approx([1, 1, 0.4])
    assert {n: c for n, c in network.check().valence.items() if n != 2} == {1: 5, 3: 1, 4: 1}
    assert network.points[network.tags["xmax"][0, 0]] == pytest.approx([1, 0.5])
    with pytest.raises(nd.NetworkError, match="0 and 3 overlap"):
        nd.Network.from_segments([*traces, [(0, 0.5), (0.2, 0.5)]], 0.1)


def test_a_users_own_gmsh_session_is_left_as_it_was():
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.model.add("mine")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
    nd.Network.from_polygons([FLOOR], 0.3)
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
    assert nd.Diffusion(nd.NetworkMesh(kept), bcs=bcs).solve().flux("xmax") == pytest.approx(1)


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
    assert nd.equivalent_permeability(mesh, "x") / along == pytest.approx(1)
    assert nd.equivalent_permeability(mesh, 1) / (along + 5e-4**3 / 12 * 1.3 / 8) == pytest.approx(
        1
    )
    assert nd.equivalent_permeability(mesh, "z") == 0


def test_equivalent_permeability_of_traces():
    network = nd.Network.from_segments([[(0, 0), (4, 3)]], 1, data={"aperture": [2.0]})
    assert nd.equivalent_permeability(nd.NetworkMesh(network), "x") == pytest.approx(
        8 / 12 / 5 * 4 / 3
    )
