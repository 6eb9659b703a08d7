"""Round vessels, solve(accuracy=) cures what the near field's correction cannot."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from scipy.special import i0e, k0e

import firedrake_netdg as nd

SIDES, H = ("xmin", "xmax", "ymin", "ymax"), 50.0


def slab(places, radius, values, low, high, exchange=1.0, comm=fd.COMM_WORLD):
    """Upright vessels at given values, in one layer of bricks."""
    ends = [(*place, z) for place in places for z in (0, H)]
    data = {"radius": [radius] * len(places)}
    network = nd.Network(ends, np.arange(len(ends)).reshape(-1, 2), cell_data=data)
    tissue = nd.BulkMesh(nd.Bulk.around(network, H, box=[(low, low, 0), (high, high, H)]), comm)
    bcs = [nd.Dirichlet(np.repeat(values, 2), list(range(len(ends))))]
    vessels = nd.Diffusion(nd.NetworkMesh(network, comm=comm), kappa=1e9, bcs=bcs)
    model = nd.Coupled(nd.Diffusion(tissue, scheme=nd.Continuous()), vessels, exchange)
    return model, fd.SpatialCoordinate(tissue.whole)


def for_a_length(model):
    result = model.solve(accuracy=0.02)
    assert result.accuracy <= 0.02 and result.bounds is None
    return result.exchange_by_cell[0] / H


def test_a_layer_that_conducts_well():
    mirrored = -99 / 101
    u = 1 / (40 * np.pi) - (np.log(2) + mirrored * np.log(40)) / 2 / np.pi
    model, x = slab([(7, 20)], 2.0, [u], -200, 200, exchange=10)
    own, image = (fd.ln((x[0] - 7) ** 2 + (x[1] - y) ** 2 + 1e-9) / 4 / np.pi for y in (20, -20))
    outside = -fd.conditional(x[1] > 0, own + mirrored * image, (1 + mirrored) * own)
    model.bulk.kappa = np.where(model.bulk.mesh.bulk.centres[:, 1] > 0, 1, 100)
    model.bulk.bcs = [nd.Dirichlet(outside, side) for side in SIDES]
    with pytest.warns(nd.NetworkWarning, match=r"solve\(accuracy="):
        assert model.solve().exchange / H > 5
    assert for_a_length(model) == approx(1, rel=0.02)


def test_an_artery_beside_a_vein():
    model, x = slab([(-0.5, -3), (14.5, -3)], 5.0, [1.0, -1.0], -300, 300)
    exact = 1 / (1 / (10 * np.pi) + np.log(3) / 2 / np.pi)
    squares = [(x[0] - at) ** 2 + (x[1] + 3) ** 2 for at in (14.5, -0.5)]
    model.bulk.bcs = [nd.Dirichlet(exact * fd.ln(squares[0] / squares[1]) / 4 / np.pi, SIDES)]
    assert for_a_length(model) == approx(exact, rel=0.02)


def test_uptake_within_a_short_depth():
    model, _ = slab([(7, -3)], 4.0, [1.0], -400, 400)
    model.bulk.reaction = 0.01
    resistance = 1 / (8 * np.pi) + i0e(0.4) * k0e(0.4) / 2 / np.pi
    assert for_a_length(model) == approx(1 / resistance, rel=0.02)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_the_mean_in_a_lattice_of_vessels(offset):
    model, _ = slab([(76, 73)], 5.0, [offset], 0, 150)
    model.bulk.source = -(150.0**-2)
    exact = 1 / (10 * np.pi) + (np.log(30) - 1.3105 + np.pi / 900) / 2 / np.pi
    u = model.solve(accuracy=0.02).bulk.u
    assert offset - fd.assemble(u * fd.dx) / (150**2 * H) == approx(exact, rel=0.02)


def test_a_nonlinear_tissue_follows_and_the_limit_holds():
    model, _ = slab([(7, -3)], 4.0, [1.0], -100, 100)
    model.bulk.reaction = 0.01 / (1 + model.bulk.u**2)
    with pytest.warns(nd.NetworkWarning) as caught:
        result = model.solve(accuracy=0.02, max_cells=2000)
    assert "max_cells = 2,000" in str(caught[-1].message) and result.accuracy > 0.02
    u = result.bulk.u
    assert fd.assemble(0.01 * u / (1 + u**2) * fd.dx) == approx(result.exchange, rel=1e-4)
    with pytest.raises(nd.NetworkError, match="Vessels have no bounds"):
        model.flux_bounds()


@pytest.mark.validation
def test_a_sheath_that_no_cell_touches():
    model, x = slab([(13, 7)], 0.5, [1.0], -100, 100, exchange=1e4)
    squares = (x[0] - 13) ** 2 + (x[1] - 7) ** 2
    model.bulk.kappa = fd.conditional(squares < 9, 0.1, 1)
    exact = 2 * np.pi / (10 * np.log(6) + np.log(100 / 3))
    model.bulk.bcs = [nd.Dirichlet(exact * fd.ln(1e4 / squares) / 4 / np.pi, SIDES)]
    assert model.solve(accuracy=0.1).exchange / H == approx(exact, rel=0.1)


@pytest.mark.validation
def test_flat_cells_are_made_round():
    well = nd.Network([(3.3, 1.7, 0), (3.3, 1.7, 1)], [(0, 1)], cell_data={"radius": [0.1]})
    box = [(-100, -100, 0), (100, 100, 1)]
    graded = nd.Bulk.around(well, 20, box=box, h_vessels=0.5)
    assert np.ptp(graded.points[graded.cells[graded.finder(well.points)[0]]], axis=1).max() < 0.9
    mesh = nd.BulkMesh(nd.Bulk.around(well, 20, box=box))
    x = fd.SpatialCoordinate(mesh.whole)
    heads = nd.Dirichlet(-fd.ln(((x[0] - 3.3) ** 2 + (x[1] - 1.7) ** 2) / 0.01) / 2, SIDES)
    inside = nd.Diffusion(nd.NetworkMesh(well), kappa=1e9, bcs=[nd.Dirichlet(0)])
    model = nd.Coupled(nd.Diffusion(mesh, bcs=[heads], scheme=nd.Continuous()), inside, 1e6)
    result = model.solve(accuracy=0.02)
    assert result.exchange == approx(2 * np.pi, rel=0.025) and result.accuracy > 0.01


def test_a_thin_layer_at_a_face_sets_the_mean():
    model, _ = slab([(113, 7)], 4.0, [0.1], 0, 200, exchange=1e-6)
    model.bulk.reaction, model.bulk.bcs = 1 / 36, [nd.Dirichlet(1, "xmin")]
    u = model.solve(accuracy=0.05).bulk.u
    assert fd.assemble(u * fd.dx) / (200 * H) == approx(6, rel=0.05)
