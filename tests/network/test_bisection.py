"""Local refinement keeps sizes, tags, conformity and shapes."""

import numpy as np
import pytest
from comparisons import approx
from discs import discs

import firedrake_netdg as nd
from firedrake_netdg.network import geometry
from firedrake_netdg.network.grading import widths

CUBE = [(0, 0, 0), (1, 1, 1)]
PLANES = [
    [(0.1, 0.5, 0.2), (0.9, 0.5, 0.2), (0.9, 0.5, 0.8), (0.1, 0.5, 0.8)],
    [(0, 0.2, 0.4), (0.7, 0.2, 0.5), (0.7, 0.8, 0.5), (0, 0.8, 0.4)],
]


def tagged_sizes(given):
    return {k: geometry.measures(given.points[facets]).sum() for k, facets in given.tags.items()}


def facet_sizes(given):
    """By valence. A hanging node would add to the boundary."""
    topology = given.topology
    sizes = np.bincount(topology.valence, geometry.measures(given.points[topology.facets]))
    return np.delete(sizes, 2)


def worst(given):
    return geometry.quality(given.points[given.cells]).min()


def nearest(given, point, count):
    distances = geometry.norms(given.points[given.cells].mean(axis=1) - point)
    return distances <= np.sort(distances)[count]


def test_twelve_rounds_on_fractures():
    first = network = discs(30, h=15)
    first.point_data["height"] = first.points @ [1, 2, 3]
    first.cell_labels = np.arange(len(first.cells))
    tip = first.points[first.topology.facets[first.topology.valence.argmax(), 0]]
    for _ in range(12):
        network = network.refine(cells=nearest(network, tip, 30))
    assert np.bincount(network.cell_labels, network.measures) == approx(first.measures, rel=1e-10)
    assert network.measures.min() < 4.0**-10 * first.measures.mean()
    assert facet_sizes(network) == approx(facet_sizes(first), rel=1e-10)
    assert tagged_sizes(network) == approx(tagged_sizes(first), rel=1e-10)
    assert (network.domains == first.domains[network.cell_labels]).all()
    assert network.point_data["height"] == approx(network.points @ [1, 2, 3], rel=1e-12)
    shapes = [geometry.quality(n.points[n.cells]) for n in (network, first)]
    assert (shapes[0] > shapes[1][network.cell_labels] / 3).all()
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = nd.Diffusion(nd.NetworkMesh(network), source=1, bcs=bcs).solve("two-level")
    assert flow.iterations < 35


@pytest.mark.parametrize("dimension", [2, 3])
def test_twelve_rounds_in_rock(dimension):
    if dimension == 3:
        first = nd.Bulk.from_polygons(PLANES, 0.4, box=CUBE, data={"k": [1, 2]})
        tip = PLANES[1][1]
    else:
        lines, tip = [[(0, 0.3), (0.7, 0.6)], [(0.4, 0.1), (0.5, 0.9)]], (0.7, 0.6)
        first = nd.Bulk.from_segments(lines, 0.2, box=[(0, 0), (1, 1)], data={"k": [1, 2]})
    first.cell_data["number"], rock = np.arange(len(first.cells)), first
    for _ in range(12):
        rock = rock.refine(cells=nearest(rock, tip, 20))
    assert np.bincount(rock.cell_data["number"], rock.measures) == approx(first.measures, rel=1e-9)
    assert (rock.cell_labels == first.cell_labels[rock.cell_data["number"]]).all()
    assert rock.measures.min() < 2.0 ** (-9 * dimension) * first.measures.mean()
    assert facet_sizes(rock) == approx(facet_sizes(first), rel=1e-10)
    assert tagged_sizes(rock) == approx(tagged_sizes(first), rel=1e-10)
    assert worst(rock) > worst(first) / 10
    before, after = (each.network.cell_data["k"] @ each.network.measures for each in (first, rock))
    assert after == approx(before, rel=1e-12)
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    model = nd.Coupled.from_permeability(rock, 1e-6, bcs, aperture=1e-3, fracture_permeability="k")
    assert model.solve("two-level").iterations < 35


def test_all_cells_of_a_bulk_become_eight():
    block = nd.Bulk.around(nd.Network([(0, 0, 0), (0, 0, 2)], [(0, 1)]), 1, 1)
    finer = block.refine(2)
    assert len(finer.cells) == 64 * len(block.cells) and finer.network is block.network
    assert worst(finer) == approx(worst(block))


def test_some_segments_and_some_triangles_down_to_a_size():
    line = nd.Network([(0, 0), (1, 0), (3, 0)], [(0, 1), (1, 2)], cell_data={"length": [2, 2]})
    finer = line.refine(2, cells=np.array([False, True]))
    assert np.bincount(finer.cell_labels, finer.measures) == approx([2, 2])
    assert (finer.cell_labels == 1).sum() == 4
    sheets = nd.plane_network(2)
    chosen = sheets.cell_data["chosen"] = sheets.domains == 1
    finer = sheets.refine(h=0.1, cells=chosen)
    longest = geometry.edge_lengths(finer.points[finer.cells]).max(axis=1)
    assert longest[finer.cell_data["chosen"]].max() <= 0.1 < longest.max() / 3


def test_meshes_are_graded_to_vessels_and_to_fractures():
    vessel = nd.Network([(10, 20, 0), (60, 70, 100)], [(0, 1)], cell_data={"radius": [2]})
    tissue = nd.Bulk.around(vessel, 50, box=[(-100, -100, 0), (200, 200, 100)], h_vessels=6.25)
    along = vessel.points[0] + np.linspace(0, 1, 50)[:, None] * np.diff(vessel.points, axis=0)
    sizes = widths(tissue.points[tissue.cells])
    assert sizes[tissue.finder(along)[0]] == approx(6.25) and sizes.max() == approx(50)
    assert tissue.measures.sum() == approx(9e6)
    rock = nd.Bulk.from_polygons(PLANES, 0.4, box=CUBE, h_fractures=0.05)
    edges = geometry.edge_lengths(rock.network.points[rock.network.cells])
    assert edges.max() < 0.071 and np.median(edges) > 0.025
    assert geometry.edge_lengths(rock.points[rock.cells]).max() > 0.25


def test_cells_must_be_a_mask():
    with pytest.raises(nd.NetworkError, match="True or False for each"):
        nd.plane_network(2).refine(cells=[0, 1])
