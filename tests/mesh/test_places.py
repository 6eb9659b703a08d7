"""Sides, data as places, and segments of zero length."""

import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from paths import SAMPLES
from references import LAYOUTS, lattice, star_or_sheets

import firedrake_netdg as nd

CASES = SAMPLES / "cases"


def flux(network, inlet, outlet):
    bcs = [nd.Dirichlet(1, inlet), nd.Dirichlet(0, outlet)]
    return nd.Diffusion(nd.NetworkMesh(network), bcs=bcs, layout="whole").solve().flux(outlet)


def test_a_side_takes_inner_nodes_and_its_name_alone_says_that_it_does_not():
    network = nd.read(CASES / "partial_nodes.csv")
    with pytest.warns(nd.NetworkWarning, match="leaves out 2 inner nodes.*Side"):
        assert flux(network, "xmin", "xmax") == approx(0.5)
    assert flux(network, nd.Side("xmin"), nd.Side("xmax")) == approx(1.5)
    assert nd.equivalent_permeability(nd.NetworkMesh(network), "x", 1) == approx(1.5)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_sides_width(dimension):
    network = lattice(5) if dimension == 1 else lattice(5).extrude(1, 1)
    wide = nd.Side("xmin", width=1.1 / network.size)
    assert flux(network, wide, nd.Side("xmax")) == approx(5 / 3)
    with pytest.raises(nd.NetworkError, match="no side 'left'"):
        nd.Side("left")


def test_data_on_nodes_is_a_place():
    network = lattice(4)
    x = network.points[:, 0]
    network.point_data |= {"pore.left": x == 0, "porelabel": np.where(x == 3, 2.0, -1)}
    network.point_data["kind"] = np.where(x == 3, "vein", "artery")
    for outlet in ("poreLabel=2", "porelabel:2", "kind=vein"):
        assert flux(network, "pore.left", outlet) == approx(4 / 3)
    with pytest.raises(nd.NetworkError, match="not just true or false.*porelabel=2"):
        flux(network, "pore.left", "porelabel")


def test_on_planes_the_messages_say_what_selects_inner_edges():
    network = star_or_sheets(2)
    inner = network.topology.facets[network.topology.valence == 4]
    for where in (inner[0].tolist(), lambda x: (x[0] == 0) & (x[1] == 0)):
        with pytest.raises(nd.NetworkError, match="boundary edges only.*network.tags"):
            flux(network, where, "tip0")
    network.tags["well"] = inner.tolist()
    assert flux(network, "well", "tip0") == approx(1)


def with_zero_lengths():
    """a-b and c-d-e have no length. The twig f-g has none either, and is a domain of its own."""
    points = [(0, 0), (0, 0), (1, 0), (1, 0), (1, 0), (3, 0), (3, 0), (1, 4), (4, 0)]
    cells = [(0, 1), (1, 2), (3, 2), (3, 4), (4, 5), (5, 6), (3, 7), (5, 8)]
    kappa = [np.nan, 1, np.nan, 1, 1, 1, 1, 1]
    return nd.Network(points, cells, cell_data={"k": kappa}, node_labels=list("abcdefghi"))


@long_steps
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("inlet", ["a", "b"])
def test_a_segment_of_zero_length_joins_its_nodes(layout, inlet, tmp_path):
    with pytest.warns(nd.NetworkWarning, match="4 segments of zero length are taken as one"):
        mesh = nd.NetworkMesh(with_zero_lengths(), h=0.6)
    bcs = [nd.Inflow(7, inlet), nd.Dirichlet(0, ["h", "i"])]
    flow = nd.Diffusion(mesh, kappa="k", bcs=bcs, layout=layout).solve()
    flow.write(tmp_path / "a.h5")
    for result in (flow, nd.load(tmp_path / "a.h5")):
        assert result.node_values == approx([19, 19, 12, 12, 12, 4, 4, 0, 0], abs=1e-9)
        assert result.edge_flows == approx([7, 7, -7, 4, 4, 0, 3, 4], abs=1e-9)
        assert result.flux("a") == result.flux(["a", "b"]) == approx(-7)
    tracer = nd.Transport(flow, bcs=[nd.Dirichlet(1, "b")])
    assert tracer.run(60, 2).concentrations[-1] == approx(1)


def test_a_lone_segment_of_zero_length_needs_no_anchor():
    network = nd.Network([(5, 5), (5, 5), (0, 0), (2, 0)], [(0, 1), (2, 3)])
    with pytest.warns(nd.NetworkWarning, match="zero length"):
        mesh = nd.NetworkMesh(network)
    flow = nd.Diffusion(mesh, bcs=[nd.Dirichlet([1, 0], [2, 3])]).solve()
    assert flow.edge_flows == approx([0, 0.5]) and np.isnan(flow.node_values[:2]).all()
    with pytest.raises(nd.NetworkError, match="Only segments of zero length end at node 0"):
        flow.flux([0])


def test_weld_merges_what_it_makes_coincide_but_not_what_was_parallel():
    welded = nd.read(CASES / "two_paths.vtk").weld()
    assert (len(welded.cells), welded.measures.sum()) == (3, 20)
    assert flux(welded, [0], "xmax") == approx(0.08)
    # A pair of parallel edges, and another path along them with a node in between.
    points = [(0, 0), (4, 0), (0, 0), (1, 0), (4, 0), (4, 3)]
    welded = nd.Network(points, [(0, 1), (1, 0), (2, 3), (3, 4), (4, 5)]).weld()
    assert welded.measures.sum() == 11 and flux(welded, [0], [5]) == approx(1 / 5)
