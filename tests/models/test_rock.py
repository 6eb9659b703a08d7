"""Fractures in permeable rock."""

from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from references import star_or_sheets
from rock_cases import CUBE, SQUARE, exact_problem, regular_3d, regular_rock, standard

import firedrake_netdg as nd
from firedrake_netdg.cli import main

both_dimensions = pytest.mark.parametrize("dimension", [2, 3])
DROP = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]


def planes(dimension, lines, h=0.3, scale=1.0, offset=0.0, **options):
    """Traces in the unit square, or the same swept through the unit cube."""
    if dimension == 2:
        shapes, box, make = lines, SQUARE, nd.Bulk.from_segments
    else:
        shapes = [[(*a, 0), (*b, 0), (*b, 1), (*a, 1)] for a, b in lines]
        box, make = CUBE, nd.Bulk.from_polygons
    shapes = [offset + scale * np.array(shape) for shape in shapes]
    return make(shapes, h * scale, box=offset + scale * np.array(box), **options)


ACROSS, ALONG = [(0.3, 0), (0.3, 1)], [(0, 0.6), (1, 0.6)]
TIPS = [(0.2, 0.2), (0.7, 0.8)]


def crossed(dimension, rock=None, **options):
    rock = rock or planes(dimension, [ACROSS, ALONG, TIPS], data={"k": [1e-3, 300, 20]})
    return standard(rock, 1, DROP, aperture=0.01, fracture_permeability="k", **options)


@both_dimensions
@pytest.mark.parametrize("degree", [1, 2])
def test_the_exact_solution_converges_at_the_optimal_rate(dimension, degree):
    errors, counts = [], []
    for h in (0.1, 0.05) if dimension == 2 else (0.16, 0.08):
        problem, p, p_f = exact_problem(dimension, degree, h, "whole")
        flow = problem.solve()
        errors.append([flow.bulk.error(p), flow.network.error(p_f)])
        counts.append([flow.bulk.mesh.num_cells, flow.network.mesh.num_cells])
        assert flow.iterations <= 35
    shrinks = np.divide(*counts[::-1]) ** (1 / np.array([dimension, dimension - 1]))
    assert (np.log(np.divide(*errors)) / np.log(shrinks) > degree + 0.75).all()


@both_dimensions
def test_a_barrier_and_a_conduit_in_si_units_far_from_the_origin(dimension):
    size, rock_k, a, mu = 50.0, 1e-14, 1e-3, 1e-3
    area = size ** (dimension - 1)
    bcs = [nd.Dirichlet(3e7 + 100, "xmin"), nd.Dirichlet(3e7, "xmax")]
    for line, k, conductance in [
        (ACROSS, 1e-19, area / (size / rock_k + a / 1e-19)),
        (ALONG, None, (area * rock_k + area / size * a**3 / 12) / size),
    ]:
        rock = planes(dimension, [line], scale=size, offset=4e5)
        model = standard(rock, rock_k, bcs, aperture=a, fracture_permeability=k, viscosity=mu)
        for preset in (None, "two-level"):
            flow = model.solve(preset)
            assert flow.flux("xmax") == approx(100 * conductance / mu, rel=1e-8)


@both_dimensions
def test_open_joints_in_tight_rock(dimension):
    """The joints' walls are 1e18 times as open as the rock. They lie across the flow."""
    lines = [ACROSS, [(0.6, 0.2), (0.6, 0.7)]]
    rock, viscosity = planes(dimension, lines, scale=1e3, offset=4e5), fd.Constant(1e-3)
    bcs = [nd.Dirichlet(3e7 + 100, "xmin"), nd.Dirichlet(3e7, "xmax")]
    model = standard(rock, 1e-20, bcs, aperture=1e-3, viscosity=viscosity)
    expected = 1e-20 * 1e3 ** (dimension - 2) * 100 / 1e-3
    flow = model.solve("two-level")
    assert flow.flux("xmax") / expected == approx(1, abs=1e-6) and flow.iterations <= 35
    viscosity.assign(2e-3)
    assert model.solve().flux("xmax") / expected == approx(0.5, abs=1e-6)

    matrix = nd.TransientDiffusion(flow.bulk.mesh, kappa=1e-17, storage=1e-11, bcs=bcs, initial=3e7)
    joints = nd.TransientDiffusion(flow.network.mesh, kappa=1e-7, storage=1e-13, initial=3e7)
    with pytest.warns(nd.NetworkWarning, match=r"At t = 1e\+06, diffusion reaches"):
        nd.Coupled(matrix, joints, exchange=0.2).step(1e6)
    for _ in range(5):
        nd.Coupled(matrix, joints, exchange=0.2).step(1e14)
    assert matrix.flux("xmax") / expected == approx(1, abs=1e-5)


def test_rock_that_only_stores_or_reacts_still_exchanges():
    """Its cells take up what the wall lets through, though true rock would not."""
    rock = planes(2, [ALONG])
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    given = {"kappa": 1e9, "bcs": [nd.Dirichlet(1)], "layout": "whole"}
    sink = nd.Diffusion(bulk, kappa=1e-30, reaction=1e9)
    with pytest.warns(nd.NetworkWarning, match="Against its reaction, diffusion reaches"):
        assert nd.Coupled(sink, nd.Diffusion(network, **given), 3).solve().exchange == approx(6)
    store = nd.TransientDiffusion(bulk, kappa=1e-30, storage=1e9)
    model = nd.Coupled(
        store, nd.TransientDiffusion(network, kappa=1e9, bcs=given["bcs"], initial=1), 3
    )
    with pytest.warns(nd.NetworkWarning, match="At t = 0.5, diffusion reaches"):
        model.step(0.5)
    assert model.exchanged == approx(3)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("layout", ["domains", "whole"])
def test_branches_meet_through_their_conductances(dimension, layout):
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    values, ties = np.array([3.0, -1.0, 7.0, 0.5]), np.array([0.1, 5.0, 2.0, 1e-3])
    bcs = [nd.Dirichlet(value, f"tip{k}") for k, value in enumerate(values)]
    problem = nd.Diffusion(mesh, bcs=bcs, junction_source=2, layout=layout)
    problem.junction_exchange = dict(enumerate(ties))
    g = 1 / (np.bincount(mesh.network.domains, mesh.network.measures) + 1 / ties)
    middle = (g @ values + 2) / g.sum()
    flow = problem.solve()
    assert [flow.flux(f"tip{k}") for k in range(4)] == approx(g * (middle - values))
    problem.junction_exchange = 0
    with pytest.raises(nd.NetworkError, match="junction_exchange is not positive"):
        problem.solve()


def test_a_junctions_exchange_may_change_in_time():
    mesh, tie = nd.NetworkMesh(star_or_sheets(1)), fd.Constant(1)
    bcs = [nd.Dirichlet(1, "tip0"), nd.Dirichlet(0, "tip1")]
    heat = nd.TransientDiffusion(mesh, bcs=bcs, junction_exchange=tie)
    for value in (1, 0.25):
        tie.assign(value)
        heat.run(float(heat.time) + 4000, 200)
        assert heat.flux("tip1") == approx(1 / (3 + 2 / value))


def test_a_barrier_cuts_the_conduit_that_it_crosses():
    rock = planes(2, [ACROSS, ALONG], h=0.1, data={"k": [1e-8, 1e4]})
    model = standard(rock, 1e-6, DROP, aperture=0.01, fracture_permeability="k")
    assert model.solve().flux("xmax") < 1e-5
    model.network.junction_exchange = None
    assert model.solve().flux("xmax") == approx(100, rel=1e-3)


@both_dimensions
def test_solvers_layouts_and_degrees_agree(dimension, petsc_options):
    expected = crossed(dimension).solve("direct")
    petsc_options(fieldsplit_bulk_pc_type="lu", fieldsplit_network_pc_type="lu")
    for layout, preset in [("domains", "two-level"), ("whole", "fieldsplit")]:
        flow = crossed(dimension, layout=layout).solve(preset)
        assert flow.exchange_by_cell == approx(expected.exchange_by_cell, abs=1e-6)
        assert flow.flux("xmax") == approx(expected.flux("xmax"), rel=1e-7)
        assert max(part.balance["imbalance"] for part in (flow, flow.bulk, flow.network)) < 1e-7
    assert fd.PETSc.Options().used("fieldsplit_network_pc_type")
    if dimension == 2:
        model = crossed(2)
        model.bulk.degree = 2
        for model.bulk.scheme in (None, nd.Continuous()):
            flow = model.solve("two-level")
            assert flow.flux("xmax") == approx(model.solve("direct").flux("xmax"), rel=1e-7)
            assert flow.flux("xmax") == approx(expected.flux("xmax"), rel=0.05)


def test_iterations_are_few_for_any_fracture_and_any_exchange():
    model = regular_3d(regular_rock(0.25, h_rims=0.1), 1)
    model.network.junction_exchange = None
    for model.network.kappa in (1e-4, 1, 1e4):
        for model.exchange in (1e-2, 1e2, 1e8):
            flow = model.solve("two-level")
            assert flow.iterations <= 35 and flow.flux("out") == approx(0.1875, rel=1e-6)


@both_dimensions
def test_diffusion_on_a_firedrake_mesh_matches_continuous_elements(dimension):
    whole = fd.UnitSquareMesh(8, 8) if dimension == 2 else fd.UnitCubeMesh(4, 4, 4)
    mesh, x = nd.BulkMesh(whole), fd.SpatialCoordinate(whole)
    bcs = [nd.Dirichlet(x[1], 1), nd.Inflow(2, "xmax"), nd.Robin(1, 3, coefficient=3)]
    kappa = fd.Constant(np.eye(dimension) + 0.3)
    problem = nd.Diffusion(mesh, 2, kappa, x[0], reaction=0.5, bcs=bcs)
    flow, reference = problem.solve(), problem.solve_continuous()
    assert mesh.whole is whole and flow.error(reference) < 5e-3 * flow.norm()
    assert flow.flux(2) == approx(-2) and flow.balance["imbalance"] < 1e-10
    assert flow.fluxes.outflows.sum(axis=1) == approx(flow.fluxes.sources, abs=1e-10)
    problem.scheme = nd.Continuous()
    with pytest.raises(nd.NetworkError, match="needs a continuous space"):
        nd.interior_penalty(
            flow.u, fd.TestFunction(flow.u.function_space()), mesh, scheme=problem.scheme
        )
    flow = problem.solve()
    assert flow.error(reference) < 5e-3 * flow.norm() and flow.balance["imbalance"] < 1e-10


def test_a_fracture_of_one_cell_is_split_so_that_it_opens():
    cube = fd.UnitCubeMesh(3, 3, 3)
    given = nd.BulkMesh(cube).bulk
    inner = given.topology.facets[
        (np.abs(given.points - 0.5) < 0.4).all(1)[given.topology.facets].all(1)
    ]
    fracture = nd.Network(given.points[inner[0]], [[0, 1, 2]], cell_data={"aperture": [0.1]})
    rock = nd.Bulk(
        given.points, given.cells, point_data={"x": given.points[:, 0]}, network=fracture
    )
    assert len(rock.network.cells) == 3 and len(rock.tags["fractures"]) == 6
    assert rock.measures.sum() == approx(1) and len(rock.cells) == len(given.cells) + 4
    assert rock.point_data["x"] == approx(rock.points[:, 0])
    assert rock.network.measures.sum() == approx(fracture.measures.sum())


@both_dimensions
def test_regions_are_masks_and_tags_with_graded_rims(dimension):
    regions = {
        "top": [(0, 0.8, 0)[:dimension], (1, 2, 1)[:dimension]],
        "well": [(0, 0.1, 0.2)[:dimension], (0, 0.35, 0.6)[:dimension]],
    }
    rock = planes(dimension, [TIPS], regions=regions, h_rims={"well": 0.03})
    mesh = nd.BulkMesh(rock)
    assert rock.measures[rock.cell_data["top"]].sum() == approx(0.2)
    well = fd.assemble(fd.Constant(1) * fd.ds(mesh.markers["well"], domain=mesh.whole))
    assert well == approx(0.25 * 0.4 ** (dimension - 2))
    assert len(rock.tags["well"]) > 3 * len(
        planes(dimension, [TIPS], regions=regions, h_rims={}).tags["well"]
    )
    assert rock.network.measures.sum() == approx(np.hypot(0.5, 0.6))


@both_dimensions
def test_files_and_pictures(dimension, in_tmp):
    flow = crossed(dimension).solve()
    for name in ("flow.pvd", "flow.vtu", "flow.csv", "flow.h5"):
        flow.write(name)
    files = [entry.get("file") for entry in ElementTree.parse("flow.pvd").iter("DataSet")]
    assert [len(meshio.read(file).cells[0]) for file in files] == [
        part.mesh.num_cells for part in (flow.bulk, flow.network)
    ]
    loaded, line = nd.load("flow.h5"), ((0.01, 0.1, 0.3)[:dimension], (1.2, 0.9, 0.8)[:dimension])
    assert loaded.flux("xmax") == approx(flow.flux("xmax"))
    assert loaded.bulk.balance == approx(flow.bulk.balance, abs=1e-12)
    assert loaded.exchange_by_cell == approx(flow.exchange_by_cell)
    distances, values = flow.bulk.along(*line, 13)
    assert loaded.bulk.along(*line, distances)[1] == approx(values, nan_ok=True)
    assert np.isnan(values).tolist() == [False] * 10 + [True] * 3
    x = np.linspace(*line, 13)[1:10]
    assert values[1:10] == approx(fd.PointEvaluator(flow.bulk.mesh.whole, x).evaluate(flow.bulk.u))
    axes = loaded.plot(save="flow.png")
    assert len(axes.collections[0].get_segments()) > 8 and (in_tmp / "flow.png").exists()
    assert 0.9 < axes.images[0].get_array().max() < 1.1


@long_steps
@pytest.mark.parametrize("degree", [0, 1])
def test_a_tracer_passes_between_rock_and_fractures(degree, in_tmp):
    flow = crossed(2).solve()
    inlet = [nd.Dirichlet(1, "xmin")]

    def tracer(initial, diffusion=0.0):
        rock = nd.Transport(
            flow.bulk, degree, storage=0.2, bcs=inlet, initial=initial, diffusion=diffusion
        )
        cracks = nd.Transport(flow.network, degree, storage=0.01, bcs=inlet, initial=initial)
        return nd.Coupled(rock, cracks, exchange=10 * diffusion)

    full = tracer(1)
    full.run(0.3, 0.1)
    assert max(np.abs(part.c.dat.data_ro - 1).max() for part in (full.bulk, full.network)) < 1e-8
    model = tracer(0, 0.01 * degree)
    curve = model.run(5, 0.5, "c.pvd")
    rock, cracks = model.bulk, model.network
    assert model.mass == approx(rock.added + cracks.added - rock.left - cracks.left, rel=1e-10)
    assert rock.mass == approx(rock.added - rock.left + model.exchanged, rel=1e-10)
    assert abs(model.exchanged) > 1e-3 and 0.1 < curve.concentrations[-1] < 1.01
    assert len(list(ElementTree.parse("c.pvd").iter("DataSet"))) == 22
    with pytest.raises(nd.NetworkError, match="one part of a coupled one"):
        rock.step(1)


@long_steps
def test_the_transit_time_is_the_volume_over_the_flow_across_runs():
    flow = crossed(2).solve()
    inlet, volume = [nd.Dirichlet(1, "xmin")], 0.2 + 0.01 * flow.network.mesh.network.measures.sum()
    rock = nd.Transport(flow.bulk, 0, storage=0.2, bcs=inlet)
    model = nd.Coupled(rock, nd.Transport(flow.network, 0, storage=0.01, bcs=inlet), 0)
    expected, places = volume / flow.flux("xmax"), {"all": None, "right": "xmax"}
    with pytest.raises(nd.NetworkError, match="incomplete"):
        model.run(expected, expected / 4, outlets=places)["right"].mean_transit_time()
    curves = model.run(60 * expected, expected / 4, outlets=places)
    assert curves["right"].concentrations == approx(curves["all"].concentrations)
    assert curves["right"].mean_transit_time() == approx(expected, rel=0.01)
    with pytest.raises(nd.NetworkError, match="No fluid leaves"):
        model.run(61 * expected, expected, outlets="xmin")


@both_dimensions
def test_flow_takes_no_short_cut_through_the_rock_where_fractures_meet(dimension):
    rock = planes(dimension, [[(0, 0.4), (0.8, 0.5)], [(0.2, 0.3), (1, 0.7)]])
    matrix = nd.Diffusion(nd.BulkMesh(rock), kappa=1e-5)
    cracks = nd.Diffusion(nd.NetworkMesh(rock.network), bcs=DROP, junction_exchange=100)
    flow = nd.Coupled(matrix, cracks, exchange=1e3).solve()
    assert np.abs(flow.exchange_by_cell).sum() < 1e-3 * flow.network.flux("xmax")


def test_flat_tetrahedra_get_a_stronger_smoother():
    mesh = nd.BulkMesh(fd.BoxMesh(8, 8, 8, 1, 1, 0.02))
    problem = nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0, "xmax")])
    flow, plain = problem.solve(), problem.solve({"twolevel_mg_levels_pc_type": "sor"})
    assert flow.iterations < 0.7 * plain.iterations and flow.flux() == approx(0.02)


def test_solving_a_large_rock_again():
    model = crossed(2, planes(2, [ALONG], h=0.015, data={"k": [300]}))
    assert model.solve().flux("xmax") == approx(1 + 3)
    model.bulk.kappa = 2
    assert model.solve().flux("xmax") == approx(2 + 3)
    with pytest.warns(nd.NetworkWarning, match="sealed walls"):
        assert model.bulk.solve().flux("xmax") == approx(2)


@long_steps
def test_solute_diffuses_from_a_fracture_into_the_rock():
    """The steady solution of Tang, Frind and Sudicky (1981), with decay in the rock."""
    rock = nd.Bulk.from_segments([[(0, 0), (1, 0)]], 0.05, box=[(0, -0.1), (1, 0.1)])
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    flow = nd.Diffusion(network, bcs=DROP).solve()
    matrix = nd.TransientDiffusion(bulk, 2, kappa=fd.Constant([[1e-6, 0], [0, 0.04]]), reaction=4)
    model = nd.Coupled(matrix, nd.Transport(flow, 2, storage=0.01, bcs=DROP[:1]), exchange=2)
    uptake = 2 / (1 / 2 + 1 / (0.4 * np.tanh(1)))
    assert model.run(10, 0.5).concentrations[-1] == approx(np.exp(-uptake), rel=1e-3)


def test_a_fracture_and_its_rock_even_out():
    rock, beta = planes(2, [[(0, 0.5), (1, 0.5)]]), fd.Constant(0)
    matrix = nd.TransientDiffusion(nd.BulkMesh(rock), kappa=1e5, storage=2, initial=1e6)
    crack = nd.TransientDiffusion(nd.NetworkMesh(rock.network), storage=0.5, initial=1e6 + 1)
    model = nd.Coupled(matrix, crack, beta)
    model.step(1)
    beta.assign(0.1)
    model.run(3, 0.05)
    assert model.exchanged == approx(0.4 * (1 - np.exp(-0.2 * 2.5 * 2)), rel=1e-4)
    assert model.mass == approx(2.5e6 + 0.5, rel=1e-13)
    assert crack.balance["wall"] < 0 and crack.balance["imbalance"] < 1e-8


def test_the_equivalent_permeability_of_layers():
    mesh = nd.BulkMesh(planes(3, [ALONG], data={"aperture": [0.01]}))
    found = [nd.equivalent_permeability(mesh, x, 2, fracture_permeability=0.02) for x in "xy"]
    assert found == approx([2 + 0.01 * 0.02, 1 / (1 / 2 + 0.01 / 0.02)])


def test_the_command_line(in_tmp, capsys):
    (in_tmp / "traces.csv").write_text("x0,y0,x1,y1,aperture\n0,0.6,1,0.6,0.1\n0,0.2,1,0.2,0.2\n")
    options = "--rock 1e-4 --box 0 0 1 1 --h 0.1 --dirichlet xmin=1 --dirichlet xmax=0 -o flow.pvd"
    assert main(["solve", "traces.csv", *options.split()]) == 0
    outflow = float(capsys.readouterr().out.split("outflow")[2].split()[0])
    assert outflow == approx(1e-4 + (0.1**3 + 0.2**3) / 12, rel=1e-5)
    assert (in_tmp / "flow_bulk.pvd").exists()


def test_inputs_are_read_at_every_solve():
    rock = planes(2, [ACROSS])
    model = standard(rock, 1, DROP, aperture=0.1, fracture_permeability=0.1)
    assert model.solve().flux("xmax") == approx(1 / 2)
    model.bulk.kappa, model.exchange = 0.5, np.full(len(rock.network.cells), 0.5)
    assert model.solve().flux("xmax") == approx(1 / 6)
    model.bulk.bcs, model.bulk.mean = [nd.Inflow(1, "xmin"), nd.Inflow(-1, "xmax")], 5
    flow = model.solve()
    assert fd.assemble(flow.bulk.u * fd.dx) == approx(5)
    assert np.ptp(flow.bulk.node_values) == approx(6)


def test_the_junctions_and_the_fractures_ends_follow_their_inputs():
    model = crossed(2)
    model.solve()
    fractures = model.network.mesh.network
    fresh = standard(model.bulk.mesh, 1, DROP, aperture=0.01, fracture_permeability=300)
    expected = fresh.solve().flux("xmax")
    fractures.cell_data["k"] = np.full(len(fractures.cells), 300.0)
    assert model.solve().flux("xmax") == approx(expected)
    model.bulk.bcs = [nd.Dirichlet(3, "xmin"), nd.Dirichlet(1, "xmax")]
    assert model.solve().flux("xmax") == approx(2 * expected)
    model.network.bcs, model.bulk.bcs = [], DROP
    assert model.solve().network.flux() == approx(0, abs=1e-12)


def test_bad_problems_are_refused():
    rock = planes(2, [ACROSS, TIPS], names=["fault", "joint"])
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    matrix, cracks = nd.Diffusion(bulk, bcs=DROP), nd.Diffusion(network)
    part = rock.network.restrict(np.flatnonzero(rock.network.cell_data["fracture"] == "fault"))
    for arguments, message in [
        ((matrix, cracks, {"fault": 1, "joint": -1}), "exchange is negative.*joint"),
        ((matrix, cracks, 0), "anchors the network's component.*fault"),
        ((nd.Diffusion(bulk), cracks, 1), "anchors the bulk's component"),
        ((matrix, nd.Diffusion(nd.NetworkMesh(rock.network, h=0.05)), 1), "do not conform.*fault"),
        ((matrix, nd.Diffusion(nd.NetworkMesh(part)), 1), "has no fracture"),
        ((nd.Diffusion(bulk, bcs=[nd.Dirichlet(0, "fractures")]), cracks, 1), "on a fracture"),
        ((cracks, matrix, 1), "BulkMesh, and then"),
        ((matrix, network, 1), "Cannot couple a NetworkMesh"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            nd.Coupled(*arguments).solve()
    with pytest.warns(nd.NetworkWarning, match="sealed walls"):
        nd.Diffusion(bulk, bcs=DROP, mean=0).solve()


@both_dimensions
def test_bad_geometry_is_named(dimension):
    with pytest.warns(nd.NetworkWarning, match="outside the box: far"):
        planes(dimension, [TIPS, [(2, 0), (3, 1)]], names=["near", "far"])
    with pytest.warns(nd.NetworkWarning, match="one side of fracture skin.*enlarge"):
        rock = planes(dimension, [ALONG, [(0, 0), (1, 0)]], names=["inner", "skin"])
    flow = standard(rock, 1, DROP, aperture=0.1, fracture_permeability=30).solve("two-level")
    assert flow.flux("xmax") == approx(1 + 2 * 3)
    with pytest.raises(nd.NetworkError, match="region 'lost'"):
        planes(dimension, [TIPS], regions={"lost": [(2,) * dimension, (3,) * dimension]})
    rock, other = (planes(dimension, [line]) for line in (ACROSS, TIPS))
    with pytest.raises(nd.NetworkError, match="does not conform"):
        nd.Bulk(rock.points, rock.cells, network=other.network)
    clipped = planes(dimension, [[(-1, 0.5), (0.5, 0.5)]])
    assert clipped.network.measures.sum() == approx(0.5)


@both_dimensions
def test_a_gmsh_file_with_rock_and_fractures(dimension, tmp_path):
    rock = planes(dimension, [ALONG])
    points, number = np.unique(rock.points, axis=0, return_inverse=True)
    cells, kinds = number.ravel()[rock.cells], ("line", "triangle", "tetra")[dimension - 2 :]
    walls, inlet = (
        np.unique(np.sort(number.ravel()[rock.tags[t]]), axis=0) for t in ("fractures", "xmin")
    )
    blocks = [(kinds[1], cells), (kinds[0], walls), (kinds[0], inlet)]
    groups = [np.full(len(block), k + 1) for k, (_, block) in enumerate(blocks)]
    names = {"granite": [1, dimension], "fault": [2, dimension - 1], "in": [3, dimension - 1]}
    data = {"gmsh:physical": groups, "gmsh:geometrical": groups}
    meshio.write(
        tmp_path / "a.msh",
        meshio.Mesh(points, blocks, cell_data=data, field_data=names),
        "gmsh22",
        binary=False,
    )
    read = nd.read_bulk(tmp_path / "a.msh", aperture=0.5)
    assert read.cell_data["granite"].all() and read.network.cell_data["fault"].all()
    flow = standard(read, 1, [nd.Dirichlet(1, "in"), DROP[1]]).solve()
    assert flow.flux("xmax") == approx(1 + 0.5**3 / 12)
    with pytest.raises(nd.NetworkError, match="meshed already"):
        nd.read_bulk(tmp_path / "a.msh", h=1)
