"""The health check and the repairs."""

import numpy as np
import pytest
from comparisons import approx

import firedrake_netdg as nd


def messy():
    points = [(0, 0), (1, 0), (1, 0), (2, 0), (2 + 1e-9, 0), (2, 1), (0.5, 1e-9), (0.5, 1), (9, 9)]
    return nd.Network(
        points,
        [(0, 1), (1, 2), (2, 3), (4, 5), (6, 7), (5, 4)],
        cell_data={"radius": [1, 1, 0, 1, 2, 1]},
        node_labels=list("abcdefghi"),
        tags={"far": [4]},
        bcs=[nd.Dirichlet([1], ["a"]), nd.Inflow([2, 3], ["d", "e"])],
    )


def kinds(network):
    return {finding.kind: finding.count for finding in network.check().findings}


def test_check_finds_each_defect_and_gives_a_remedy():
    report = messy().check()
    assert kinds(messy()) == {
        "zero-size cells": 1,
        "coincident or nearly coincident nodes": 2,
        "nodes that touch an edge": 1,
        "unused nodes": 1,
        "cells apart from the largest component": 3,
        "duplicate cells": 1,
        "non-positive radii": 1,
    }
    assert report.ok and report.components == [3, 2, 1] and report.valence == {1: 4, 2: 4}
    assert "edge 1 (nodes b, c). Each one's nodes are one point; network.collapse()" in str(report)


def test_collapse_removes_only_what_has_no_size(caplog):
    network = messy().collapse()
    assert network.check().ok and network.node_labels.tolist() == list("abdefgh")
    assert network.measures.sum() == approx(messy().measures.sum())
    assert (
        "merged 1 node into others (node c" in caplog.text and "1 unused node" in network.repairs[0]
    )


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_weld_is_relative_and_carries_tags_and_conditions(scale):
    given = messy()
    network = given.derive(given.points * scale, given.cells, np.arange(6)).weld()
    assert network.check().components == [6]
    assert network.node_labels[network.tags["far"]].tolist() == [["d"]]
    assert network.bcs[1].where == ["d", "d"]
    assert network.cell_data["radius"][network.cell_labels == 0].tolist() == [1, 1]
    assert len(given.weld(1e-12).check().components) == 3


def test_a_loop_and_a_curved_edge_survive_repairs():
    network = nd.Network(
        [(0, 0), (1, 0), (1, 0)], [(0, 1), (1, 1), (1, 2)], cell_data={"length": [1, 2, 3]}
    )
    assert network.check().ok
    assert network.weld().collapse().measures.tolist() == [1, 2, 3]


def test_sheets_with_different_meshes_are_welded_along_their_edges():
    floor = nd.Network([(-1, 0), (0, 0), (1, 0)], [(0, 1), (1, 2)]).extrude(1, 2)
    wall = nd.Network([(0, 0), (0, 1)], [(0, 1)]).extrude(1, 5)
    both = nd.Network(
        np.vstack([floor.points, wall.points]),
        np.vstack([floor.cells, wall.cells + len(floor.points)]),
    )
    assert len(both.check().components) == 2
    report = both.weld().check()
    assert (report.findings, report.domains, report.valence[3]) == ([], 3, 6)
    assert both.weld().measures.sum() == approx(3)


def test_collapse_removes_flat_and_duplicate_triangles_and_leaves_no_gap():
    points = [(0, 0), (2, 0), (1, 0), (1, 1), (1, -1)]
    network = nd.Network(points, [(0, 1, 2), (0, 2, 3), (2, 1, 3), (0, 1, 4), (3, 2, 0)])
    assert kinds(network)["zero-size cells"] == kinds(network)["duplicate cells"] == 1
    report = network.collapse().check()
    assert (report.findings, report.valence) == ([], {1: 4, 2: 4})


def test_keeping_components():
    network = messy().collapse()
    assert network.keep_largest().node_labels.tolist() == list("abd")
    kept = network.keep_anchored([nd.Robin(0, "far"), nd.Inflow(1, ["g"])])
    assert kept.node_labels.tolist() == list("ef") and [bc.where for bc in kept.bcs] == [["e"]]
    assert "removed 2 components with 3 cells" in kept.repairs[-1]
    assert network.keep_anchored().node_labels.tolist() == list("abd")
    with pytest.raises(nd.NetworkError, match="no Dirichlet or Robin"):
        network.keep_anchored([])


def test_coordinates_of_zero_can_be_checked_after_a_solve():
    """Compiled kernels change how the process treats the numbers next to 0."""
    nd.Diffusion(nd.NetworkMesh(nd.edge_network()), bcs=[nd.Dirichlet(1)]).solve()
    points = [*((0, y) for y in range(40)), (100, 39)]
    assert not nd.Network(points, [(k, k + 1) for k in range(40)]).check().findings
