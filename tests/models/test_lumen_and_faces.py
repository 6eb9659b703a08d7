"""Wide lumens, pierced faces and thin slabs, against closed forms. κ is 1. Warnings are errors."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from near_field_cases import CG, held, named_cells, per_length, resistance, slab, stated, warned
from scipy.integrate import quad
from scipy.special import j0, kve, y0

import firedrake_netdg as nd
from firedrake_netdg.network.lumen import tissue_fraction

SQUARE = [(-100, -100), (100, 100)]
OUTSIDE = 200**2 - np.pi * 50**2
#: The part of a piece of vessel between its end and its first sample.
GAUSS = (1 - 3**-0.5) / 2
PIERCED = "a pierced face that holds u is only {} times"
WIDE, CROWDED = "radius is {} times the depth of diffusion", "it has {} of what the tissue"


def outside(depth, radius, xi):
    """The resistance of a wall, and of tissue with uptake that lies only outside it."""
    z = radius / depth
    return resistance(kve(0, z) / (z * kve(1, z)), radius, xi)


def in_block(ends, radius, h, box):
    vessel = nd.Network(ends, [[0, 1]], cell_data={"radius": [radius]})
    return nd.BulkMesh(nd.Bulk.around(vessel, h, box=box)), nd.NetworkMesh(vessel)


def pierced(h, thickness, xi=0.5, radius=4.0, width=200, condition=None):
    """Each term of the sine series across the slab acts as an uptake."""
    box = [(-width, -width, 0), (width, width, thickness)]
    tissue, network = in_block([(7, -3, 0), (7, -3, thickness)], radius, h, box)
    bulk = nd.Diffusion(tissue, bcs=[condition or nd.Dirichlet(0)], scheme=CG)
    waves = np.pi * np.arange(1, 400_000, 2)
    exact = (8 * thickness / waves**2 / outside(thickness / waves, radius, xi)).sum()
    return nd.Coupled(bulk, held(network), xi).solve().exchange / exact


@pytest.mark.parametrize(
    "h, thickness, xi, expected",
    [(50, 30, 0.5, 0.48), (50, 100, 0.5, 0.68), (50, 200, 0.5, 0.79), (50, 100, 500, 0.39)],
)
def test_a_vessel_that_pierces_a_held_face(h, thickness, xi, expected):
    ratio, message = warned(pierced, h, thickness, xi)
    assert round(ratio, 2) == expected
    piece = min(h, thickness)
    assert stated(message, PIERCED) == approx(GAUSS * piece / np.cbrt(h * h * piece), rel=0.01)


def test_a_pierced_robin_face_warns_only_if_it_is_stiff():
    stiff, slack = (nd.Robin(0, ["zmin", "zmax"], coefficient=c) for c in (100, 1e-3))
    ratio, message = warned(pierced, 50, 100, condition=stiff)
    assert stated(message, PIERCED) == approx(GAUSS, rel=0.01) and ratio < 0.8
    assert pierced(50, 100, condition=slack) < ratio


def test_piercing_is_cured_by_the_cells_named_or_by_a_tight_wall():
    h = named_cells(warned(pierced, 50, 30)[1])
    assert pierced(h, 30, width=40) == approx(1, rel=0.1)
    assert pierced(50, 100, xi=0.01) == approx(1, rel=0.05)


@pytest.mark.parametrize("xi", [0.05, 0.5])
def test_a_wide_lumen_conducts_to_a_held_face(xi):
    ratio, message = warned(pierced, 20, 100, xi, 40)
    assert ratio == approx(1.15, abs=0.04) and "lumen conducts" in message
    # The median of the samples within 40 of a face is one of the two in the cell at that face.
    distance = 40 / stated(message, "radius is {} times the distance")
    assert min(abs(distance / 20 - np.array([GAUSS, 1 - GAUSS]))) < 0.01


def test_a_vessel_in_the_plane_of_a_thin_slab():
    tissue, network = in_block([(190, 0, 10), (190, 400, 10)], 4, 50, [(0, 0, 0), (400, 400, 20)])
    bcs = [nd.Dirichlet(0, ["xmin", "xmax"])]
    found, message = warned(per_length, tissue, network, xi=500, bcs=bcs)
    ratio = found * (190 * 210 / 400 / 20 + resistance(np.log(20 / (2 * np.pi * 4)), xi=500))
    assert round(ratio, 1) == 1.2
    ring = np.cbrt(50 * 50 * 20)
    assert stated(message, "boundary is only {} times") == approx(10 / ring, rel=0.01)


def wide(h, mask):
    tissue, network = slab(h, radius=100.0, box=[(-350, -350), (350, 350)])
    return tissue, network, tissue_fraction(tissue.bulk) if mask else 1.0


def uptake(mask, xi=100):
    tissue, network, fraction = wide(20, mask)
    return per_length(tissue, network, xi=xi, reaction=fraction / 50**2) * outside(50, 100, xi)


def own_uptake(mask):
    tissue, network, fraction = wide(20, mask)
    tissue.bulk.cell_data["fraction"] = fraction * np.ones(len(tissue.bulk.cells))
    u = fd.Function(fd.FunctionSpace(tissue.whole, "CG", 1))
    c = fd.Function(fd.FunctionSpace(network.whole, "DG", 1))
    v, w = fd.TestFunction(u.function_space()), fd.TestFunction(c.function_space())
    cells = (fd.inner(fd.grad(u), fd.grad(v)) + tissue.field("fraction") * u * v / 50**2) * fd.dx
    blood = nd.interior_penalty(c, w, network, kappa=1e9, bcs=[nd.Dirichlet(1)])
    problems = fd.NonlinearVariationalProblem(cells, u), fd.NonlinearVariationalProblem(blood, c)
    return nd.Coupled(*problems, 1, near_field=1).solve().exchange / 20 * outside(50, 100, 1)


def passed(bulk, network, xi, until, steps):
    blood = nd.TransientDiffusion(network, kappa=1e6, bcs=[nd.Dirichlet(1)], initial=1)
    model = nd.Coupled(bulk, blood, xi)
    model.run(until, until / steps)
    return model.exchanged / network.network.measures[0]


def decay(mask):
    tissue, network, fraction = wide(25, mask)
    still = nd.Diffusion(tissue, bcs=[nd.Dirichlet(0)], scheme=CG).solve()
    solute = nd.Transport(still, storage=fraction, diffusion=1 / fraction, decay=50.0**-2)
    return passed(solute, network, 1, 1e6, 5) / 1e6 * outside(50, 100, 1)


def sudden_start(mask):
    """Against the integral of Bessel functions for the space outside a cylinder held at 1."""
    tissue, network, fraction = wide(25, mask)

    def integrand(log):
        k = np.exp(log)
        return -np.expm1(-0.3 * k**2) / k**2 / (j0(k) ** 2 + y0(k) ** 2)

    tail = 0.3 * np.pi / 2 * (np.pi / 2 - np.arctan(-y0(np.exp(-10))))
    exact = 8 / np.pi * 100**2 * (quad(integrand, -10, 12)[0] + tail)
    bulk = nd.TransientDiffusion(tissue, storage=fraction, scheme=CG)
    return passed(bulk, network, 10, 3000, 10) / exact


def crowded(mask):
    tissue, network = slab(25, radius=50.0, box=SQUARE)
    return tissue, network, tissue_fraction(tissue.bulk) if mask else 1.0


def consumption(mask):
    tissue, network, fraction = crowded(mask)
    return per_length(tissue, network, source=-fraction / OUTSIDE / 10) * 10


def filling(mask, until=1e7):
    tissue, network, fraction = crowded(mask)
    bulk = nd.TransientDiffusion(tissue, storage=fraction, scheme=CG)
    exact = -OUTSIDE * np.expm1(-until * 1e-4 * 2 * np.pi * 50 / OUTSIDE)
    return passed(bulk, network, 1e-4, until, 10) / exact


@pytest.mark.parametrize(
    "case, expected, words, figure",
    [
        *((case, 1.5, WIDE, 100 / 50) for case in (uptake, own_uptake, decay)),
        *((case, 1.2, CROWDED, 1 - OUTSIDE / 200**2) for case in (consumption, filling)),
    ],
)
def test_the_lumen_warns_and_the_fraction_cures_it(case, expected, words, figure):
    ratio, message = warned(case, False)
    assert round(ratio, 1) == expected and "tissue_fraction" in message
    assert stated(message, words) == approx(figure, rel=0.03)
    assert case(True) == approx(1, rel=0.03)


@pytest.mark.parametrize(
    "case, words, figure",
    [
        (lambda mask: uptake(mask, xi=1e-4), WIDE, 100 / 50),
        (lambda mask: filling(mask, until=1e5), CROWDED, 1 - OUTSIDE / 200**2),
    ],
)
def test_behind_a_tight_wall_the_lumen_warns_though_the_exchange_is_right(case, words, figure):
    ratio, message = warned(case, False)
    assert [ratio, case(True)] == approx([1, 1], rel=0.02)
    assert stated(message, words) == approx(figure, rel=0.03)


def test_a_lumen_stores_after_a_sudden_start():
    ratio, message = warned(sudden_start, False)
    assert round(ratio, 1) == 1.5 and "tissue_fraction" in message
    # The exchange changes in less than the run's time, and in more than a step's.
    assert 100 / 3000**0.5 < stated(message, WIDE) < 100 / 300**0.5
    assert sudden_start(True) == approx(1, rel=0.03)


def test_behind_a_tight_wall_the_lumen_shows_in_u():
    def mean(mask):
        tissue, network, fraction = crowded(mask)
        bulk = nd.Diffusion(tissue, reaction=1e-5 * fraction, scheme=CG)
        return nd.Coupled(bulk, held(network), 1e-6).solve().bulk.u.dat.data_ro.mean()

    exact = 1 / (1 + 1e-5 * OUTSIDE / (2 * np.pi * 50 * 1e-6))
    assert warned(mean, False)[0] < 0.85 * exact and mean(True) == approx(exact, rel=0.03)


@pytest.mark.parallel([2, 3])
def test_every_rank_warns_of_the_lumen_as_one_alone_does():
    def message(comm):
        meshes = slab(25, radius=50.0, box=SQUARE, comm=comm)
        x = fd.SpatialCoordinate(meshes[0].whole)
        terms = {"source": -1e-4 * (1 + x[0] / 200), "reaction": 1e-4}
        return warned(per_length, *meshes, **terms)[1]

    assert "lumen acts" in (alone := message(fd.COMM_SELF))
    assert message(fd.COMM_WORLD) == alone


def test_the_fraction_leaves_out_a_slanted_cone_in_two_pieces():
    points = 1e3 + np.outer([0, 0.3, 1], [4, 4, 2])
    cone = nd.Network(points, [[0, 1], [2, 1]], point_data={"radius": [1, 1.3, 2]})
    block = nd.Bulk.around(cone, 0.5, margin=2)
    filled = (1 - tissue_fraction(block)) @ block.measures
    assert filled == approx(np.pi * 6 * (1 + 2 + 4) / 3, rel=0.02)
    with pytest.raises(nd.NetworkError, match="radius"):
        tissue_fraction(block, nd.Network(points, [[0, 1]]))
    with pytest.raises(nd.NetworkError, match="Network of segments"):
        tissue_fraction(nd.Bulk(block.points, block.cells))
