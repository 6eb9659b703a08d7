"""What one fracture does to another in rock, against solves that resolve their thickness."""

import re
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from resolved_rock import through_bricks, through_strips
from rock_cases import standard

import firedrake_netdg as nd

DROP = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
GRANITE, JOINT = 1e-18, 1e-3
OPEN = JOINT**2 / 12
BOX = np.array([(-50, -20, 0), (50, 20, 10)])


def joint_and(span, aperture, k, dimension=2, top=10, joint_k=OPEN, rock_k=GRANITE, **options):
    """A joint along x, and a second fracture in x = 0 over a `span` of y."""
    data = {"aperture": [JOINT, aperture], "k": [joint_k, k]}
    lines = [[(-50, 0), (50, 0)], [(0, span[0]), (0, span[1])]]
    if dimension == 2:
        rock = nd.Bulk.from_segments(lines, 3, box=BOX[:, :2], data=data)
    else:
        tops = zip(lines, (10, top), strict=True)
        planes = [[(*a, 0), (*b, 0), (*b, z), (*a, z)] for (a, b), z in tops]
        rock = nd.Bulk.from_polygons(planes, 8, box=BOX, data=data, h_intersections=3)
    return standard(rock, rock_k, DROP, fracture_permeability="k", **options)


def resolved(span, aperture, k, is_filled, dimension=2, top=10, joint_k=OPEN, rock_k=GRANITE):
    joint = (-50, -JOINT / 2, 0), (50, JOINT / 2, 10), joint_k
    other = (-aperture / 2, span[0], 0), (aperture / 2, span[1], top), k
    slabs = [(low[:dimension], high[:dimension], k) for low, high, k in (joint, other)]
    slabs, fine = slabs[:: 1 if is_filled else -1], min(aperture, JOINT) / 20
    if top == 10:  # nothing varies along z
        flat = [(low[:2], high[:2], k) for low, high, k in slabs]
        return 10 ** (dimension - 2) * through_bricks(BOX[:, :2], rock_k, flat, [fine] * 2)
    return through_bricks(BOX, rock_k, slabs, [aperture / 4, JOINT, 0.1], growth=1.9)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "span, aperture, k, is_filled",
    [
        ((-2, 2), 1e-6, 1e-12 / 12, False),
        ((0, 15), 0.1, 1e-18, True),
        ((-20, 20), 0.5, 1e-15, True),
        ((-20, 20), 1e-4, 1e-16, True),
    ],
    ids=["an open crack", "a vein that ends", "gouge", "a thin vein that cuts"],
)
def test_a_joint_meets_another_fracture(dimension, span, aperture, k, is_filled):
    flow = joint_and(span, aperture, k, dimension).solve("two-level")
    expected = resolved(span, aperture, k, is_filled, dimension)
    assert flow.flux("xmax") == approx(expected, rel=0.05) and flow.iterations <= 35


def test_gouge_that_cuts_only_a_part_of_a_joint():
    case = (-20, 20), 0.5, 1e-15
    flow = joint_and(*case, dimension=3, top=6).solve()
    assert flow.flux("xmax") == approx(resolved(*case, True, 3, top=6), rel=0.05)


def test_without_the_ties_gouge_would_not_cut():
    model = joint_and((-20, 20), 0.5, 1e-15)
    model.network.junction_exchange = None
    assert model.solve().flux("xmax") == approx(JOINT * OPEN / 100, rel=1e-3)


def test_the_rule_holds_for_hydraulic_conductivities():
    """Gouge of 1e-9 m/s and 0.1 mm has the numbers of an open crack in m²."""
    scale = 1e7
    model = joint_and((-20, 20), 1e-4, 1e-16 * scale, joint_k=OPEN * scale, rock_k=GRANITE * scale)
    expected = scale * resolved((-20, 20), 1e-4, 1e-16, True)
    assert model.solve().flux("xmax") == approx(expected, rel=0.05)


def test_open_cracks_take_nothing_from_a_joint():
    cracks = [[(x, -1), (x, 1)] for x in np.linspace(-48, 48, 40)]
    data = {"aperture": [JOINT] + [1e-5] * 40}
    rock = nd.Bulk.from_segments([[(-50, 0), (50, 0)], *cracks], 3, box=BOX[:, :2], data=data)
    found = nd.equivalent_permeability(nd.BulkMesh(rock), "x", GRANITE)
    assert found == approx(JOINT * OPEN / 40 + GRANITE, rel=1e-6)


def conduit(*line):
    return line, 0.02, 1e-6


def barrier(*line, k=1e-11):
    return line, 0.1, k


ALONG, ACROSS = conduit((-6, 0), (6, 0)), barrier((0, -4), (0, 4))


@pytest.mark.parametrize(
    "strips, rock_k, most",
    [
        ([conduit((-6, -3), (6, 3)), ACROSS], 1e-15, 1.05),
        ([ALONG, barrier((-9, -3.3), (9, 3.3))], 1e-15, 1.1),
        ([ALONG, conduit((-6, -3), (6, 3)), ACROSS], 1e-15, 1.5),
        ([ALONG, barrier((-2, -4), (2, 4), k=1e-10), ACROSS], 1e-15, 2),
        ([ALONG, conduit((-6, -3), (6, 3)), conduit((0, -4), (0, 4))], 1e-15, 1.01),
        ([barrier((0, 0), (-2, 4)), barrier((0, 0), (2, 4)), ALONG], 1e-15, 1.01),
        ([ALONG, barrier((0, 0), (0, -4)), barrier((0, 0), (0, 4))], 1e-15, 1.05),
        ([barrier((-3, -4), (0, 0), k=1e-13), barrier((-3, 4), (1.5, -2), k=1e-14)], 1e-10, 1.05),
        ([barrier((-6, 0), (0, 0), k=1e-8), ACROSS], 1e-12, 1.1),
    ],
    ids=[
        "an oblique conduit",
        "a barrier at 20 degrees",
        "two conduits and a barrier",
        "a conduit and two barriers",
        "three conduits",
        "two barriers end on one side",
        "two barriers end on both sides",
        "a barrier ends on a barrier",
        "a filled conduit ends on a barrier",
    ],
)
def test_fractures_through_one_point(strips, rock_k, most):
    box, (lines, apertures, k) = [(-5, -3), (5, 3)], zip(*strips, strict=True)
    data = {"aperture": apertures, "k": k}
    rock = nd.Bulk.from_segments(lines, 0.3, box=box, data=data, h_intersections=0.1)
    found = standard(rock, rock_k, DROP, fracture_permeability="k").solve().flux("xmax")
    ratio = found / through_strips(box, rock_k, strips, 0.1, 0.002)
    assert 1 / most < ratio < most


@pytest.mark.parametrize("width, length", [(0.5, 2), (0.05, 0.3)])
def test_a_joint_that_meets_a_filled_stretch_end_on(width, length):
    ends, box = [-5, 0, length, 5], [(-5, -3), (5, 3)]
    apertures, k = [JOINT, width, JOINT], [OPEN, 1e-15, OPEN]
    lines = [[(a, 0), (b, 0)] for a, b in pairwise(ends)]
    rock = nd.Bulk.from_segments(lines, box=box, data={"aperture": apertures, "k": k})
    slabs = [
        ((x[0], -a / 2), (y[0], a / 2), own)
        for (x, y), a, own in zip(lines, apertures, k, strict=True)
    ]
    found = standard(rock, 1e-20, DROP, fracture_permeability="k").solve().flux("xmax")
    assert found == approx(through_bricks(box, 1e-20, slabs, [JOINT / 20] * 2), rel=0.05)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tip_within_a_faults_filling_warns_with_the_tolerance_that_joins_it(dimension):
    lines = [[(-5, 0), (-0.04, 0)], [(0.05, 0), (5, 0)], [(0, -3), (0, 3)]]
    options = {"data": {"aperture": [JOINT, JOINT, 0.1], "k": [OPEN, OPEN, 1e-14]}, "h": 1}
    make, box = nd.Bulk.from_segments, np.array([(-5, -3, 0), (5, 3, 1)])[:, :dimension]
    if dimension == 3:
        make, lines = (
            nd.Bulk.from_polygons,
            [[(*a, 0), (*b, 0), (*b, 1), (*a, 1)] for a, b in lines],
        )
    with pytest.warns(nd.NetworkWarning, match="tip of fractures 0, 1 .* of fracture 2") as caught:
        standard(make(lines, box=box, **options), 1e-19, DROP, fracture_permeability="k")
    tolerance = float(re.search(r"tolerance of (\S+)\.$", str(caught[0].message))[1])
    rock = make(lines, box=box, tolerance=tolerance, **options)
    flow = standard(rock, 1e-19, DROP, fracture_permeability="k").solve()
    assert flow.flux("xmax") == approx(1e-14 * np.pi / 2 / np.log(0.8 / np.pi / JOINT), rel=0.02)


def test_anisotropic_gouge_is_isotropic_gouge_of_another_thickness():
    def flow(aperture, k):
        rock = joint_and((-20, 20), aperture, 1).bulk.mesh
        model = standard(rock, 1e-22, DROP, fracture_permeability={0: OPEN, 1: k})
        return model.solve().flux("xmax")

    assert flow(0.1, np.diag([1e-16, 1e-14])) == approx(resolved((-20, 20), 1, 1e-15, True), 0.05)


def test_the_ties_follow_the_filling_and_the_viscosity():
    viscosity = fd.Constant(1)
    model = joint_and((-20, 20), 0.5, 1e-15, viscosity=viscosity)
    cut = model.solve().flux("xmax")
    viscosity.assign(1e-3)
    assert model.solve().flux("xmax") == approx(1e3 * cut)
    data = model.network.mesh.network.cell_data
    data["aperture"], data["k"] = np.full((2, len(data["k"])), [[JOINT], [OPEN]])
    assert model.solve().flux("xmax") == approx(1e3 * JOINT * OPEN / 100, rel=1e-3)


def test_continuous_rock_warns_of_its_short_cut():
    with pytest.warns(nd.NetworkWarning, match="short cut") as caught:
        flow = joint_and((-20, 20), 0.5, 1e-15, scheme=nd.Continuous()).solve()
    stated = float(re.search(r"through (\S+) times", str(caught[0].message))[1])
    assert flow.flux("xmax") / resolved((-20, 20), 0.5, 1e-15, True) == approx(stated, rel=0.3)
