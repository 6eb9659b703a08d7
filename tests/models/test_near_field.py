"""The range of the vessels' near field. Warnings are errors, so a solve without one is a check."""

import re
import runpy

import firedrake as fd
import irksome
import near_field_cases as cases
import numpy as np
import pytest
from comparisons import approx
from near_field_cases import (
    CG,
    SIDES,
    filled,
    filling,
    held,
    named_cells,
    per_length,
    slab,
    stated,
    warned,
)
from paths import ROOT
from tissue_cases import bricks, krogh, unstructured

import firedrake_netdg as nd

HELD_FACE = nd.Dirichlet(0, "ymin")
LAYER = "κ changes within the rings, by a factor of {}"
NEIGHBOUR = "{} times a lone vessel's length"
FACE = "boundary is only {} times the rings' radius away"
UPTAKE = "{} times the depth of uptake"
TIME = "{} times the depth that diffusion reaches"
SPACING = "the rings have {} times the tissue's volume"
#: The cells of the cases with uptake, whose block is 260 wide, are 6 to a side.
NARROWED = np.cbrt(50 * (260 / 6) ** 2)
#: For each: the model's exchange over the exact one on cells of a size; and for cells of 50, the
#: words of the warning and the ratio in them.
OUT_OF_RANGE = {
    "open layer": (cases.beside_a_layer, LAYER, 100),
    "layer of 3 κ": (lambda h: cases.beside_a_layer(h, 3), LAYER, 3),
    "tight layer": (lambda h: cases.beside_a_layer(h, 0.01), LAYER, 100),
    "artery and vein": (cases.pair, NEIGHBOUR, 1 + np.sqrt(1 - (15 / 54) ** 2)),
    "two arteries": (lambda h: cases.pair(h, sign=1), NEIGHBOUR, 1 + np.sqrt(1 - (15 / 54) ** 2)),
    "closed face": (lambda h: cases.beside_a_face(h, None), FACE, 10 / 50),
    "held face": (lambda h: cases.beside_a_face(h, HELD_FACE), FACE, 10 / 50),
    "uptake": (cases.with_uptake, UPTAKE, NARROWED / 10),
    "own uptake": (cases.with_own_uptake, UPTAKE, NARROWED / 10),
    "early times": (cases.early, TIME, 50 / 300**0.5),
    "no correction": (lambda h: cases.alone(h, False), "{} times the vessels' radius", 50 / 4),
}
UNREFINED = {
    "Robin face": (
        lambda h: cases.beside_a_face(h, nd.Robin(0, "ymin", coefficient=100)),
        FACE,
        10 / 50,
    ),
    "own strong condition": (lambda h: cases.beside_own_face(h, False), FACE, 10 / 50),
    "own weak condition": (lambda h: cases.beside_own_face(h, True), FACE, 10 / 50),
    "stream": (cases.in_a_stream, "{} times the depth of diffusion against", 50 / (2 / 0.2)),
    "1 for True": (lambda h: cases.alone(h, near_field=1, kappa=0.01), "takes {} times the κ", 100),
    "lattice": (
        lambda h: np.divide(*cases.lattice(h)[::-1]),
        SPACING,
        np.pi * (50**2 - 5**2) / 150**2,
    ),
}
IN_THE_MANUAL = {
    "open layer": 7.8,
    "artery and vein": 0.53,
    "closed face": 1.2,
    "held face": 0.59,
    "uptake": 0.48,
    "early times": 0.59,
    "stream": 0.48,
    "no correction": 1.5,
    "lattice": 0.84,
}


@pytest.mark.parametrize("name", [*OUT_OF_RANGE, *UNREFINED])
def test_the_warning_states_the_ratio_and_the_answer_is_off(name):
    case, words, expected = (OUT_OF_RANGE | UNREFINED)[name]
    ratio, message = warned(case, 50)
    assert stated(message, words) == approx(expected, rel=0.03)
    assert re.search(r"edge \d \(nodes \d, \d\), near \(", message) and abs(ratio - 1) > 0.1
    if name in IN_THE_MANUAL:
        assert float(f"{ratio:.2g}") == IN_THE_MANUAL[name]


def test_a_layer_within_the_cells():
    """The vessel's own cell has a mean of the two κ."""
    ratio, message = warned(cases.beside_a_layer, 50, interface=10)
    assert ratio > 5 and 10 < stated(message, LAYER) <= 100


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_the_cells_that_it_names_are_enough(name):
    case, *_ = OUT_OF_RANGE[name]
    h = named_cells(warned(case, 50)[1])
    assert case(400 / (2 * np.ceil(200 / h))) == approx(1, rel=0.07)  # with a plane at y = 0


def test_a_vessel_that_is_shorter_than_the_cells():
    """Slender-body theory gives its exchange, less the image in the faces of the cube."""

    def over_exact(**grading):
        vessel = nd.Network([(7, -3, -20), (7, -3, 20)], [(0, 1)], cell_data={"radius": [2.0]})
        block = nd.Bulk.around(vessel, 50, box=[(-200,) * 3, (200,) * 3], **grading)
        tissue = nd.Diffusion(nd.BulkMesh(block), bcs=[nd.Dirichlet(0)], scheme=CG)
        found = nd.Coupled(tissue, held(nd.NetworkMesh(vessel)), 100).solve().exchange
        return found * ((np.log(2 * 40 / 2) - 1) / (2 * np.pi * 40) - 0.874 / (800 * np.pi))

    ratio, message = warned(over_exact)
    # The samples are Gauss points, which lie 0.21 of the length from its ends.
    assert stated(message, "end is only {} times") == approx(0.2113 * 40 / 50, rel=0.01)
    assert abs(ratio - 1) > 0.1
    assert over_exact(h_vessels=named_cells(message)) == approx(1, rel=0.1)


@pytest.mark.parametrize(
    "case",
    [
        lambda: cases.alone(50),
        lambda: cases.beside_a_layer(50, distance=55),
        lambda: cases.pair(50, apart=100),
        lambda: cases.with_uptake(25, depth=80),
        lambda: cases.early(12.5, 3000),
    ],
)
def test_cases_in_range_are_right(case):
    assert case() == approx(1, rel=0.05)


def test_a_kappa_of_a_hundred_to_one_across_the_vessel():
    assert cases.anisotropic(50) == approx(1, rel=0.06)


def test_a_tight_wall_never_warns():
    assert cases.pair(50, xi=1e-3) == approx(1, rel=0.01)
    assert cases.alone(50, near_field=False, xi=1e-3) == approx(1, rel=0.01)
    found = per_length(*slab(50), xi=1e-4, reaction=0.01)
    assert found == approx(2 * np.pi * 4e-4, rel=0.01)


def test_uptake_that_is_saturated_has_no_depth():
    """Its slope at u = 0 would give a depth of 1."""
    ratio = cases.with_own_uptake(50, depth=1, half_at=1e-6, width=200)
    assert ratio / cases.screened(1) == approx(1e-6 * 400**2, rel=1e-4)


@pytest.mark.parametrize("h", [75, 50])
def test_rings_that_fill_the_tissue_bias_its_mean(h):
    (drop, exact), message = warned(cases.lattice, h)
    assert stated(message, SPACING) == approx(np.pi * (h**2 - 5**2) / 150**2, rel=0.01)
    assert drop > 1.1 * exact
    for finer in (12.5, named_cells(message)):
        assert np.divide(*cases.lattice(finer)) == approx(1, rel=0.02)


def test_a_mean_that_is_small_against_the_drop_is_biased_sooner():
    """The drop itself is within 6 %. The vessel passes 1 for each unit of length."""
    (drop, exact), message = warned(cases.lattice, 25, blood=0.4)
    assert stated(message, "peaks amount to {}") == approx((25**2 - 5**2) / 4 / 150**2, rel=0.01)
    assert stated(message, "tissue's mean of {}") == approx(0.4 - drop, rel=0.01)
    assert 0.4 - drop < 0.9 * (0.4 - exact)
    for finer in (12.5, named_cells(message)):
        assert np.divide(*cases.lattice(finer, blood=0.4)) == approx(1, rel=0.02)


def test_steps_warn_once_and_a_long_run_not_at_all():
    model = filling(25)
    _, message = warned(model.step, 100)
    assert "From t = 0 to 100" in message
    assert stated(message, TIME) == approx(25 / 100**0.5, rel=0.01)
    assert model.exchanged / 25 < 0.8 * filled(100) and "accuracy" not in message
    for _ in range(8):
        model.step(100)
    model = filling(25)
    model.run(10_000, 500)
    assert model.exchanged / 25 == approx(filled(10_000), rel=0.05)


def test_a_tableau_that_does_not_end_on_a_stage_is_checked_too():
    model = filling(25)
    model.bulk.tableau = irksome.GaussLegendre(1)
    assert stated(warned(model.step, 100)[1], TIME) == approx(25 / 100**0.5, rel=0.01)


def test_after_solve_says_whether_finer_cells_are_needed():
    tissue, network = slab(50)
    model = nd.Coupled(nd.Diffusion(tissue, reaction=0.01, scheme=CG), held(network), 1)
    warned(model.solve)
    assert model.after_solve()[1] == np.inf
    model.bulk.reaction = 1e-5
    model.solve()
    assert model.after_solve()[1] == 0
    tissue, network = slab(25, radius=50.0, box=[(-100, -100), (100, 100)])
    model = nd.Coupled(nd.Diffusion(tissue, source=-1e-6, scheme=CG), held(network), 1)
    assert "lumen" in warned(model.solve)[1] and model.after_solve()[1] == 0


def test_a_late_jump_warns_and_a_steady_start_does_not():
    tissue, network = slab(50)
    bcs, level = [nd.Dirichlet(0, SIDES)], fd.Constant(1)
    steady = nd.Coupled(nd.Diffusion(tissue, bcs=bcs, scheme=CG), held(network), 1).solve()
    model = nd.Coupled(
        nd.TransientDiffusion(tissue, bcs=bcs, initial=steady.bulk.u, scheme=CG),
        nd.TransientDiffusion(network, kappa=1e9, bcs=[nd.Dirichlet(level)], initial=1),
        exchange=1,
    )
    for _ in range(20):
        model.step(10)
    assert model.exchanged == approx(200 * steady.exchange)
    level.assign(5)
    assert "From t = 200 to 210" in warned(model.step, 10)[1]


def test_tissue_that_does_not_diffuse():
    """Only the fluid that sweeps the vessel's width can take solute from it."""
    passed, message = warned(cases.passed_to_a_stream, 50, speed=0.2, diffusion=0)
    assert "κ is 0" in message and "exchange=0" in message
    assert stated(message, "its flow takes {}") == approx(2 * 4 * 0.2 / (2 * np.pi * 4), rel=0.01)
    assert passed > 5 * (2 * 4 * 0.2)


def test_fluid_that_leaves_the_vessel():
    ratio, message = warned(cases.with_outflow, 50)
    peclet = 5 * (np.log(50 / 4) + 0.135) / (2 * np.pi)
    assert stated(message, "Péclet number of {}") == approx(peclet, rel=0.05)
    assert ratio == approx(1, rel=0.02)  # the exchange is right, but the rings hide the profile


@pytest.mark.parametrize("place, share", [((100, 0), 1 / 2), ((0, 0), 1 / 4), ((100, 2), 2 / 3)])
def test_only_the_wall_in_the_tissue_exchanges(place, share):
    meshes = slab(50, [place], box=[(0, 0), (200, 200)])
    found = per_length(*meshes, xi=1e-5, bcs=[nd.Dirichlet(0, ["xmax", "ymax"])])
    assert found == approx(share * 2 * np.pi * 4e-5, rel=1e-3)


@pytest.mark.parametrize("low, share", [((-200, 0), 1 / 2), ((0, 0), 1 / 4)])
def test_planes_of_symmetry_cut_an_open_vessel(low, share):
    tissue, network = slab(25, [(0, 0)], box=[low, (200, 200)])
    sides = ["xmax", "ymax"] + ["xmin"] * bool(low[0])
    bcs = [nd.Dirichlet(cases.potential(tissue, (0, 0)), sides)]
    found = per_length(tissue, network, cases.resistance(-np.log(4), xi=10), 10, bcs=bcs)
    assert found == approx(share, rel=0.03)


#: The cells, the shear, and the largest errors of continuous degree 1, DG, and continuous degree 2.
MESHES = {
    "cubic": (lambda: bricks(10, 10, 10), (0, 0), [0.01, 0.015, 0.015]),
    "Gmsh": (lambda: unstructured(0.1), (0, 0), [0.01, 0.015, 0.015]),
    "sheared by 20°": (lambda: bricks(10, 10, 10), (0.3, -0.2), [0.01, 0.01, 0.01]),
    "sheared by 43°": (lambda: bricks(10, 10, 10), (0.8, 0.5), [0.04, 0.03, 0.01]),
    "flat along the vessel": (lambda: bricks(5, 5, 50), (0, 0), [0.06, 0.055, 0.01]),
    "flat across it": (lambda: bricks(50, 5, 5), (0, 0), [0.02, 0.01, 0.01]),
    "long along it": (lambda: bricks(20, 20, 2), (0, 0), [0.035, 0.03, 0.025]),
    "long across it": (lambda: bricks(2, 20, 20), (0, 0), [0.07, 0.05, 0.025]),
}


@pytest.mark.parametrize(
    "column", [0, *(pytest.param(k, marks=pytest.mark.validation) for k in (1, 2))]
)
@pytest.mark.parametrize("name", MESHES)
def test_kroghs_exchange_on_other_meshes(name, column):
    (make, slope, errors), (scheme, degree) = MESHES[name], [(CG, 1), (None, 1), (CG, 2)][column]
    block = make()
    for through in [(0, 0), (0.05, 0.05), (-0.021, 0.012)]:
        flow, _, q = krogh(10, 0.01, scheme, 1e3, degree, through=through, slope=slope, block=block)
        assert flow.exchange == approx(q, rel=errors[column])


def test_cells_flattened_a_hundred_to_one_warn():
    place = {"through": (0.03, 0.07), "block": bricks(4, 4, 400)}
    (flow, _, q), message = warned(krogh, 10, 0.01, CG, **place)
    diagonal, ring = 2**0.5 / 4, np.cbrt(1 / (4 * 4 * 400))
    assert stated(message, "flat, and {} times") == approx(diagonal / (2 * ring), rel=0.01)
    assert flow.exchange > 1.1 * q


@pytest.mark.validation
def test_the_manuals_root_is_in_range(in_tmp):
    page = (ROOT / "docs/roots.md").read_text()
    (in_tmp / "page.py").write_text("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)))
    assert -runpy.run_path("page.py")["plant"].exchanged == approx(0.1 * 0.5, rel=1e-3)


@pytest.mark.validation
def test_the_manual_is_in_range(in_tmp):
    page = (ROOT / "docs/tissue.md").read_text()
    (in_tmp / "page.py").write_text("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)))
    flow = runpy.run_path("page.py")["flow"]
    assert flow.bulk.flux() == approx(flow.exchange)
