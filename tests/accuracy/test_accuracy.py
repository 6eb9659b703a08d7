"""solve(accuracy=) is as accurate as it says."""

import json
import warnings

import firedrake as fd
import numpy as np
import pytest
import rock_cases
from comparisons import approx
from discs import DROP, discs, flow_problem
from paths import SAMPLES
from scipy.special import ellipk

import firedrake_netdg as nd
from firedrake_netdg.cli import main


def sheet(cells=4):
    """A unit square, standing in space."""
    return nd.Network([(0, 0), (1, 0)], [(0, 1)]).refine(h=1 / cells).extrude(1, cells)


def half_open(mesh, **options):
    """By symmetry and conformal mapping, a unit drop drives K(k') / K(k) through it."""
    outlet = nd.Dirichlet(0, lambda x: (x[0] > 1 - 1e-9) & (x[2] < 0.5))
    return nd.Diffusion(mesh, bcs=[nd.Dirichlet(1, "xmin"), outlet], **options)


def half_open_flow():
    """The square is the image of a half plane under an elliptic integral."""
    k = (2**0.5 - 1) ** 2
    a, b, c, d = -1 / k, -1, 1, k**-0.5  # the ends of the inlet and of the outlet
    m = (b - a) * (d - c) / ((c - a) * (d - b))
    return ellipk(m) / ellipk(1 - m)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_a_singular_outlet(accuracy):
    problem = half_open(nd.NetworkMesh(sheet()))
    flow, exact = problem.solve(accuracy=accuracy), half_open_flow()
    assert flow.bounds[0] < exact < flow.bounds[1]
    assert abs(flow.flux("xmax") / exact - 1) < flow.accuracy <= accuracy
    assert flow.error_by_cell.sum() == approx(flow.bounds[1] - flow.bounds[0])
    assert flow.mesh.num_cells < 2000 and problem.mesh.num_cells == 32 and problem.degree == 1


def test_sixty_discs_within_four_times_their_cells():
    problem = flow_problem(discs(60))
    flow = problem.solve(accuracy=0.0025, goal="xmax")
    assert flow.accuracy <= 0.0025 and flow.mesh.num_cells <= 4 * problem.mesh.num_cells
    assert flow.iterations < 35
    low, high = problem.flux_bounds("xmax")
    assert low < flow.bounds[0] < flow.flux("xmax") < flow.bounds[1] < high


@pytest.mark.validation
def test_twenty_discs_in_rock_within_200000_tetrahedra():
    flow = nd.Coupled.from_permeability(discs(20, nd.Bulk, 0), 1e-15, DROP).solve(accuracy=0.025)
    print(flow, flow.accuracy, flow.bounds)
    assert flow.accuracy <= 0.025 and flow.bulk.mesh.num_cells <= 200_000 and flow.iterations < 35


@pytest.mark.parametrize("degree", [1, 2])
def test_refining_by_the_gap_regains_the_smooth_rate(degree):
    """The paper's corner singularity, for which uniform meshes have the rate 0.5 in h."""
    from paper_3_low_regularity import singular_problem

    network, errors, counts = nd.l_shaped_network(2), [], []
    while len(network.cells) < (6000 if degree == 1 else 2500):
        problem, exact = singular_problem(network, 0.5, degree=degree, penalty=None)
        errors.append(problem.solve("direct").error(exact, "DG"))
        counts.append(len(network.cells))
        gaps = problem.linear_problem().goal_bounds(None).gaps[0]
        order = np.argsort(-gaps)
        network = network.refine(
            cells=gaps >= gaps[order][(gaps[order].cumsum() > 0.6 * gaps.sum()).argmax()]
        )
    late = np.array(counts) > counts[-1] / 4
    rate = -2 * np.polyfit(np.log(counts)[late], np.log(errors)[late], 1)[0]
    print(rate, counts, errors)
    assert rate > 0.95 * degree


def test_every_kind_of_input_follows():
    network = nd.plane_network(2)
    network.cell_data["k"] = 1.0 + np.arange(len(network.cells)) % 3
    network.point_data["f"] = network.points[:, 2]
    mesh = nd.NetworkMesh(network, h=0.6)
    x, z = fd.SpatialCoordinate(mesh.whole), network.points[:, 2]
    quadratic = fd.Function(fd.FunctionSpace(mesh.whole, "CG", 2)).interpolate(x[2] ** 2)
    bottom = np.flatnonzero(z == z.min()).tolist()
    problem = nd.Diffusion(
        mesh,
        2,
        kappa=network.cell_data["k"].copy(),
        source={0: "f", 1: 2.0, 2: quadratic},
        reaction=mesh.field("k") * fd.Constant(0.1),
        junction_source=x[2],
        bcs=[nd.Dirichlet(1 + x[0], bottom), nd.Robin(2, "zmax", coefficient=1 + quadratic)],
        junction_exchange=mesh.field("k") * 5,
    )
    low, high = problem.flux_bounds(bottom)
    flow = problem.solve(accuracy=(high - low) / abs(low) / 10, goal=bottom)
    assert flow.mesh.num_cells > mesh.num_cells
    assert low < flow.bounds[0] < flow.bounds[1] < high
    assert flow.bounds[0] < flow.flux("zmin") < flow.bounds[1]


def test_segments_keep_their_edges():
    roots = nd.Network(
        [(0, 0), (0, -50), (9, -50)], [(0, 1), (1, 2)], node_labels=["top", "a", "b"]
    )
    problem = nd.Diffusion(nd.NetworkMesh(roots), reaction=[4, 4], bcs=[nd.Dirichlet(1, "top")])
    flow = problem.solve(accuracy=1e-5, goal="top")
    assert flow.end_fluxes[0, 0] == approx(-2, rel=1e-5) and flow.error_by_cell.shape == (2,)


def test_where_the_flux_is_given_the_energy_guides():
    problem = half_open(nd.NetworkMesh(sheet()))
    problem.bcs[0] = nd.Inflow(1, "xmin")
    drops = []
    for options in [{}, {"accuracy": 1e-3}, {"accuracy": 1e-5, "goal": "xmax"}]:
        flow = problem.solve(**options)
        drops.append(fd.assemble(flow.u * (1 - fd.SpatialCoordinate(flow.mesh.whole)[0]) * fd.dx))
    assert drops[1] == approx(drops[2], rel=1e-3) and drops[0] != approx(drops[2], rel=3e-3)
    assert flow.bounds == approx((1, 1), rel=1e-9)


def test_rock_keeps_its_fractures_ties_and_apertures(in_tmp):
    model = rock_cases.complex_2d(0.1)
    flow = model.solve(accuracy=0.005)
    low, high = rock_cases.complex_2d(0.01).flux_bounds("ymin")
    assert flow.accuracy <= 0.005 and max(low, flow.bounds[0]) < min(high, flow.bounds[1])
    assert model.solve().flux("ymin") != approx(flow.flux("ymin"), rel=0.005)
    volume = 1e-4 * flow.network.mesh.network.measures.sum()
    assert nd.Transport(flow.network, initial=1).mass == approx(volume)
    flow.write("flow.h5")
    loaded = nd.load("flow.h5")
    assert (loaded.bounds, loaded.accuracy) == (flow.bounds, flow.accuracy)
    assert (loaded.bulk.mesh.bulk.cells == flow.bulk.mesh.bulk.cells).all()
    assert (loaded.bounds.error_by_cell[1] == flow.network.error_by_cell).all()
    flow.write("flow.pvd")
    assert b"error_by_cell" in (in_tmp / "flow_bulk/flow_bulk_0.vtu").read_bytes()
    assert flow.bulk.plot("error_by_cell") is not None and "exact flux" in flow._repr_html_()


def test_the_permeability_of_rock_with_one_crack():
    """A short open crack adds π c² times the rock's own, along itself."""
    crack, tensors = [[(-0.06, -0.08), (0.06, 0.08)]], []
    for h, options in [(0.2, {"accuracy": 1e-4}), (0.2, {})]:
        rock = nd.BulkMesh(nd.Bulk.from_segments(crack, h, box=[(-1, -1), (1, 1)]))
        options |= {"aperture": 1e-4, "fracture_permeability": 1e9}
        tensors.append(nd.equivalent_permeability(rock, None, 1, **options))
    exact = np.eye(2) + np.pi * 0.01 / 4 * np.outer((0.6, 0.8), (0.6, 0.8))
    assert tensors[0] == approx(exact, abs=1.5e-4) and tensors[1] != approx(exact, abs=1.5e-4)
    along = nd.equivalent_permeability(rock, "y", 1, accuracy=1e-4, **options)
    assert along == approx(exact[1, 1], abs=1.5e-4)


def test_it_stops_at_its_limit_and_says_what_it_reached():
    with pytest.warns(
        nd.NetworkWarning, match=r"cells the result may be off by \S+ %.*max_cells = 100"
    ):
        flow = half_open(nd.NetworkMesh(sheet())).solve(accuracy=1e-6, max_cells=100)
    assert flow.mesh.num_cells <= 100 and flow.accuracy > 1e-6
    assert flow.bounds[0] < half_open_flow() < flow.bounds[1]


def test_a_predicate_that_cuts_a_facet_is_named():
    with pytest.warns(nd.NetworkWarning, match="whole facets of the first mesh"):
        half_open(nd.NetworkMesh(sheet(3))).solve(accuracy=1e-3)


def test_bad_requests():
    mesh = nd.NetworkMesh(sheet())
    with pytest.raises(nd.NetworkError, match="kappa cannot follow.*CellDiameter"):
        half_open(mesh, kappa=fd.CellDiameter(mesh.whole)).solve(accuracy=1e-3)
    with pytest.raises(nd.NetworkError, match="Give a fraction"):
        half_open(mesh).solve(accuracy=5)
    with pytest.raises(nd.NetworkError, match="goal needs accuracy"):
        half_open(mesh).solve(goal="xmin")


@pytest.mark.parametrize("rock", [[], ["--rock", "1e-3"]])
def test_the_command_line(rock, capsys):
    words = ["solve", str(SAMPLES / "cross.fab"), "--h", "1", "--kappa", "1", "--accuracy", "0.02"]
    words += ["--dirichlet", "xmin=1", "--dirichlet", "xmax=0", *rock]
    assert main([*words, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["accuracy"] <= 0.02
    assert result["fluxes"]["xmax"] == approx(np.mean(result["bounds"]), rel=0.02)
    assert main(words) == 0 and "the exact flux is from" in capsys.readouterr().out


def test_the_energy_does_not_depend_on_the_datum():
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (300, 0)], [(0, 1)]))
    aquifer = nd.Diffusion(mesh, reaction=0.01, source=0.01 * 1000, bcs=[nd.Dirichlet(998, [0])])
    assert aquifer.solve(accuracy=0.01).flux([0]) == approx(0.2, rel=0.01)


def test_small_features_of_a_formula_are_found():
    line = nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)]))
    plug = fd.conditional(abs(fd.SpatialCoordinate(line.whole)[0] - 0.37) < 0.01, 1e-4, 1)
    plugged = nd.Diffusion(line, kappa=plug, bcs=DROP)
    with pytest.warns(nd.NetworkWarning, match="do not resolve"):
        plugged.flux_bounds("xmax")
    mesh = nd.NetworkMesh(sheet())
    x, _, z = fd.SpatialCoordinate(mesh.whole)
    spot = fd.exp(-((x - 0.31) ** 2 + (z - 0.57) ** 2) / 0.002**2) / (np.pi * 0.002**2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The accuracy is an estimate")
        assert plugged.solve(accuracy=0.01).flux("xmax") == approx(1 / 200.98, rel=0.01)
        flow = nd.Diffusion(mesh, source=spot, bcs=DROP).solve(accuracy=0.01)
    assert flow.flux("xmax") == approx(1.31, rel=0.01)


def test_a_singular_place_ends_the_refinement():
    """Through an open wall, the rock's condition reaches a fracture's closed end in a point."""
    rock = nd.Bulk.from_segments([[(0, 0.4), (1, 0.6)]], 0.06, box=rock_cases.SQUARE)
    model = nd.Coupled.from_permeability(rock, 1e-15, DROP, aperture=1e-4)
    model.network.bcs = []
    with pytest.warns(nd.NetworkWarning, match="no longer helps"):
        assert model.solve(accuracy=0.01).bulk.mesh.num_cells < 100_000


def test_a_permeability_that_the_cells_overstate_warns():
    traces = [[(x, y), (x + 0.4, y + 0.02)] for x in (0.06, 0.52) for y in (0.2, 0.5, 0.8)]
    rock = nd.BulkMesh(nd.Bulk.from_segments(traces, 0.3, box=[(0, 0), (1, 1)]))
    options = {"aperture": 1e-3, "fracture_permeability": 1e9}
    exact = nd.equivalent_permeability(rock, "x", 1, accuracy=0.01, **options)
    with pytest.warns(nd.NetworkWarning, match="Give accuracy="):
        assert nd.equivalent_permeability(rock, "x", 1, **options) > 1.1 * exact
    with pytest.warns(nd.NetworkWarning, match="Give accuracy="):
        nd.equivalent_permeability(rock, None, 1, **options)
