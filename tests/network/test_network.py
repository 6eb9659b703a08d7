import pickle

import networkx as nx
import numpy as np
import pytest
from comparisons import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from references import star, star_or_sheets

import firedrake_netdg as nd
from firedrake_netdg.network import geometry
from firedrake_netdg.network.selection import select


def test_domains_run_through_kinks_and_stop_at_junctions_and_labels():
    points = [(0, 0), (1, 0), (1, 1), (2, 1), (1, 2), (1, 3)]
    cells = [(0, 1), (1, 2), (2, 3), (2, 4), (4, 5)]
    assert nd.Network(points, cells).domains.tolist() == [0, 0, 1, 2, 2]
    assert nd.Network(points, cells, domains=[7, 7, 7, 7, 3]).domains.tolist() == [1, 1, 2, 3, 0]


def test_triangles_that_share_only_a_point_are_apart():
    network = nd.Network([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, 1, 2), (0, 3, 4)])
    assert network.check().components == [1, 1]
    assert network.points.shape == (5, 3)


@pytest.mark.parametrize(
    "network, cells, domains, valence, size",
    [
        (nd.edge_network(3), 30, 10, {3: 1, 4: 1, 5: 1}, 3 + 2 * 2**0.5 + 4 * 1.25**0.5),
        (nd.plane_network(2), 80, 10, {3: 2, 4: 2, 5: 2}, 3 + 2 * 2**0.5 + 4 * 1.25**0.5),
        (nd.l_shaped_network(2), 56, 5, {3: 4}, 7),
        (nd.cube_network(), 432, 54, {4: 72}, 6),
    ],
)
def test_the_papers_geometries(network, cells, domains, valence, size):
    report = network.check()
    assert (report.cells, report.domains, report.findings) == (cells, domains, [])
    assert {n: count for n, count in report.valence.items() if n > 2} == valence
    assert network.measures.sum() == approx(size)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_vessel_tree_obeys_murrays_law(dimension):
    tree = nd.vessel_tree(5, radius=2.0, dimension=dimension)
    cubes = tree.cell_data["radius"] ** 3
    daughters = np.bincount(tree.cells[:, 0], cubes, len(tree.points))
    assert daughters[tree.cells[:15, 1]] == approx(cubes[:15])
    assert (
        cubes[0] == 8 and len(tree.tags["outlets"]) == 16 and tree.points.shape == (32, dimension)
    )


@pytest.mark.parametrize("dimension", [1, 2])
@settings(max_examples=15)
@given(h=st.integers(8, 300).map(lambda hundredths: hundredths / 100))
def test_refinement_keeps_geometry_tags_and_data(dimension, h):
    coarse = star_or_sheets(dimension, 1)
    coarse.point_data["x"], coarse.cell_data["arm"] = coarse.points[:, 0], coarse.domains
    fine = coarse.refine(h=h)
    assert geometry.edge_lengths(fine.points[fine.cells]).max() <= h * (1 + 1e-9)
    assert np.bincount(fine.domains, fine.measures) == approx([1, 2, 0.5, 1.5])
    assert (fine.cell_data["arm"] == fine.domains).all()
    assert fine.point_data["x"] == approx(fine.points[:, 0])
    hub = fine.topology.find(fine.tags["hub"])
    assert hub.tolist() == np.flatnonzero(fine.topology.valence == 4).tolist()
    boundary = geometry.measures(fine.points[fine.topology.facets[fine.topology.boundary]]).sum()
    assert boundary == approx(4 if dimension == 1 else 14)  # more would mean hanging nodes


def test_uniform_refinement_keeps_labels_and_shapes():
    fine = star(node_labels=["hub", 10, 20, 30, (1, 2)]).refine(2)
    assert len(fine.cells) == 16 and fine.node_labels[:6].tolist() == [
        "hub",
        10,
        20,
        30,
        (1, 2),
        31,
    ]
    assert nd.cube_network().refine().check().quality == approx((3**0.5 / 2,) * 3)


def test_where_takes_tags_labels_and_sides():
    network = star(node_labels=[5, 1, "b", (0, 1), 9], tags={1: [4], "pair": [2, 3]})
    cases = [
        (1, [4]),
        ([1], [1]),
        (5, [0]),
        ((0, 1), [3]),
        ((9, 5), [4, 0]),
        (["b", "xmax"], [2, 1]),
    ]
    for where, nodes in [*cases, ("pair", [2, 3]), ("junctions", [0]), (None, [1, 2, 3, 4])]:
        assert network.topology.facets[select(network, where), 0].tolist() == nodes


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_round_trip(kind):
    graph = kind()
    graph.add_nodes_from(
        [("a", {"pos": (0, 0), "p": 1.5}), ((1, 2), {"pos": (3, 4)}), (7, {"pos": (3, 0)})]
    )
    graph.add_edge("a", (1, 2), radius=2.0, name="aorta")
    graph.add_edge((1, 2), 7, radius=1.0)
    if graph.is_multigraph():
        graph.add_edge((1, 2), 7, radius=0.5)
    network = pickle.loads(pickle.dumps(nd.Network.from_networkx(graph)))
    assert network.measures.tolist() == [5, 4, 4][: graph.number_of_edges()]
    assert network.cell_data["name"].tolist()[:2] == ["aorta", ""]
    back = network.to_networkx()
    assert list(back.edges(data="radius")) == list(graph.edges(data="radius"))
    assert back.nodes["a"] == {"pos": [0, 0], "p": 1.5} and np.isnan(back.nodes[7]["p"])


LINE = [(0, 0), (1, 0)], [(0, 1)]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: nd.Network([(0, 0), (1, np.nan)], [(0, 1)], node_labels="ab"), "NaN.*node b"),
        (lambda: nd.Network(LINE[0], [(0, 2)]), "Cell 0 refers to point 2"),
        (lambda: nd.Network(LINE[0], [(0, 0.5)]), "refers to point 0.5"),
        (lambda: nd.Network(LINE[0], []), "no cells"),
        (lambda: nd.Network(LINE[0], [(0, 1, 0, 1)]), "2 or 3 columns"),
        (lambda: nd.Network([(0, 0), (1,)], LINE[1]), "table of numbers"),
        (lambda: nd.Network(*LINE, cell_data={"r": [1, 2]}), "'r' has shape"),
        (lambda: nd.Network(*LINE, node_labels=[3, 3]), "3 occurs again"),
        (lambda: nd.Network(*LINE, tags={"in": [5]}), "tag 'in'"),
        (lambda: nd.Network(*LINE).refine(h=0), "positive"),
        (lambda: nd.Network(*LINE).refine(h=1e-12), "1.0e\\+12 cells"),
        (lambda: nd.Network(*LINE).refine(0.1), "whole number"),
        (lambda: nd.vessel_tree(3).extrude(), "xy-plane"),
        (lambda: nd.vessel_tree(60), "limit"),
        (lambda: nd.cube_network().to_networkx(), "no graph"),
        (lambda: nd.Network.from_networkx(nx.path_graph(2)), "'pos' at node 0, 1"),
        (
            lambda: nd.NetworkMesh(nd.Network([(0, 0), (0, 0)], [(0, 1)])),
            "Every segment has zero length",
        ),
        (lambda: nd.NetworkMesh(nd.Network([(0, 0), (1, 0), (2, 0)], [(0, 1, 2)])), "zero-size"),
        (lambda: nd.NetworkMesh(nd.Network(np.eye(3), [(0, 1, 2), (2, 1, 0)])), "duplicate"),
        (lambda: nd.NetworkMesh("a.dgf"), "needs a Network"),
    ],
)
def test_bad_networks_are_explained(make, message):
    with pytest.raises(nd.NetworkError, match=message):
        make()


def test_a_length_below_the_chord_is_not_used_silently():
    with pytest.warns(nd.NetworkWarning, match="edge 0.*same units"):
        assert nd.Network(*LINE, cell_data={"length": [1e-3]}).refine().measures.sum() == 1
