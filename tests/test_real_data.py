"""Other people's networks, against their own results. NETDG_DATA names their folder."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import expecting, read_expecting
from references import graph_laplacian

import firedrake_netdg as nd
from firedrake_netdg.network.geometry import kd_tree

BRAIN, MESENTERY = "vascular/secomb_brain_gagnon2015_solved.dat", "vascular/secomb_mesentery546.dat"


def assert_matches_the_graph_laplacian(network, law):
    """With a source, and u = 0 at the leaves and at one node of each component."""
    network = network if network.measures.all() else network.collapse()
    kappa, topology = law(network), network.topology
    firsts = network.cells[np.unique(topology.components, return_index=True)[1], 0]
    held = np.union1d(topology.facets[topology.boundary, 0], firsts)
    bcs = [nd.Dirichlet(0, network.node_labels[held])]
    solution = nd.Diffusion(nd.NetworkMesh(network), 2, kappa, 1, bcs=bcs, layout="whole").solve()
    used = np.unique(network.cells)
    held = np.union1d(held, np.setdiff1d(np.arange(len(network.points)), used))
    exact = graph_laplacian(network, kappa, dict.fromkeys(held, 0), source=1)
    assert np.abs(solution.node_values - exact)[used].max() < 1e-8 * exact.max()


def assert_holds_a_paraboloid(network):
    """In any one plane, the square of the distance from a point has the Laplacian 4."""
    mesh, centre = nd.NetworkMesh(network), network.points[0]
    x = fd.SpatialCoordinate(mesh.whole) - fd.Constant(centre)
    problem = nd.Diffusion(mesh, 2, source=-4, bcs=[nd.Dirichlet(fd.dot(x, x))], layout="whole")
    exact = ((network.points - centre) ** 2).sum(axis=1)
    assert problem.solve().node_values == approx(exact, abs=1e-8 * exact.max())


@pytest.mark.parametrize("preset", ["direct", "two-level"])
def test_secombs_flows(data, preset):
    network = nd.read(data / BRAIN)
    mesh = nd.NetworkMesh(network)
    flow = nd.Diffusion(mesh, kappa=mesh.field("diameter") ** 4, bcs=network.bcs, mean=0).solve(
        preset
    )
    assert len(flow.edge_flows) == 4881
    assert np.abs(flow.edge_flows - network.cell_data["flow"]).max() < 0.00051


@pytest.mark.parametrize("name", [BRAIN, MESENTERY])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_two_level_iterations_on_secombs_networks(data, name, degree):
    network = nd.read(data / name)
    for h in (None, 8):
        kappa = network.cell_data["diameter"] ** 4
        problem = nd.Diffusion(nd.NetworkMesh(network, h), degree, kappa, bcs=network.bcs, mean=0)
        assert problem.solve("two-level").iterations <= 15


@pytest.mark.parametrize(
    "name, nodes, cells",
    [
        (BRAIN, 4104, 4881),
        (MESENTERY, 972, 1130),
        ("vascular/dumux_cortex.dgf", 1746, 1735),
        ("vascular/brain_arteries_smooth.vtk", 12709, 12708),
        ("vascular/vesselgraph_nodes.csv", 2970, 3062),
        ("neurons/neuromorpho_NMO_49821.swc", 5799, 5798),
        ("neurons/flywire_720575940661214849.swc", 2559, 2558),
        ("neurons/neurom_Neuron.swc", 847, 846),
    ],
)
def test_every_network_of_segments_matches_the_graph_laplacian(data, name, nodes, cells):
    network = nd.read(data / name)
    assert (len(network.points), len(network.cells)) == (nodes, cells)
    assert_matches_the_graph_laplacian(network, lambda n: n.cell_data["radius"] ** 4)


def test_dumux_pressures(data):
    network = nd.read(data / "fractures/dumux_fracture2d3d.msh")
    mesh = nd.NetworkMesh(network)
    problem = nd.Diffusion(mesh, bcs=[nd.Dirichlet(1e5, "xmin"), nd.Dirichlet(2e5, "xmax")])
    reference = meshio.read(data / "fractures/dumux_fracture2d3d_box_reference.vtu")
    nearest = kd_tree(reference.points).query(mesh.whole.coordinates.dat.data_ro)[1]
    assert (
        np.abs(
            problem.solve_continuous().dat.data_ro - reference.point_data["p"].ravel()[nearest]
        ).max()
        < 0.52
    )
    flow = problem.solve()
    assert fd.assemble(flow.u * fd.dx) / network.measures.sum() == approx(145_281, abs=10)
    assert flow.flux("xmin") == approx(-flow.flux("xmax"), rel=1e-8)


def test_dfnworks_areas_and_intersections(data):
    network = nd.read(data / "fractures/dfnworks_tpl_polygons.dat")
    fracture, topology = network.cell_data["fracture"], network.topology
    areas = np.loadtxt(data / "fractures/dfnworks_tpl_surface_area_Final.dat", skiprows=1)
    assert [f"{a:.6g}" for a in np.bincount(fracture, network.measures)[1:]] == [
        f"{a:.6g}" for a in areas
    ]
    listed = np.loadtxt(data / "fractures/dfnworks_tpl_intersection_list.dat", skiprows=1)
    touches = np.zeros((len(topology.facets), len(areas) + 1))
    touches[topology.cell_facets, fracture[:, None]] = 1
    lengths = np.linalg.norm(np.diff(network.points[topology.facets], axis=1)[:, 0], axis=1)
    shared = np.triu(touches.T @ (lengths[:, None] * touches), 1)
    listed = listed[listed[:, 1] > 0]
    ours = shared[tuple(np.sort(listed[:, :2].astype(int), axis=1).T)]
    assert np.count_nonzero(shared) == len(listed) == 19
    # dfnWorks cuts a line into ceil(2 L / h) steps, with h = 0.1 here, and drops those steps
    # that come too near an edge. It lists what is left.
    steps = np.ceil(2 * ours / 0.1)
    dropped = np.rint(steps * (1 - listed[:, 5] / ours))
    assert dropped[dropped != 0].tolist() == [3, 5, 3, 5]
    assert ours * (1 - dropped / steps) == approx(listed[:, 5], rel=1e-9)


@pytest.mark.parametrize(
    "name, axis, iterations, documented",
    [
        ("berre_case2.csv", "x", 9, [3.1e-4, 8.4e-5]),
        ("berre_case4.csv", "y", 17, [2.0e-3, 8.3e-4]),
        ("flemisch_sotra_2d.csv", "x", 7, [7.0e-5, 1.3e-5]),
        ("porepy_example3_connected.fab", "y", 13, [1.2e-3, 5.0e-4]),
    ],
)
def test_benchmark_fractures(data, name, axis, iterations, documented):
    bcs = [nd.Dirichlet(1, f"{axis}min"), nd.Dirichlet(0, f"{axis}max")]
    network, differences = read_expecting(data / "fractures" / name).keep_anchored(bcs), []
    for times, degree in [(0, 2), (0, 1), (1, 1)]:
        mesh = nd.NetworkMesh(network.refine(times))
        # The source and the reaction keep traces from being solved exactly.
        rate = 10 / network.size**2
        problem = nd.Diffusion(mesh, degree, 1, rate, rate, bcs=bcs, layout="whole")
        solution = problem.solve("two-level")
        assert solution.iterations <= (30 if times else iterations + 3)
        assert solution.balance["imbalance"] < 1e-8
        differences.append(solution.error(problem.solve_continuous()) / solution.norm())
    assert differences[2] < 0.6 * differences[1] < 0.01
    assert (differences[1:] < 1.25 * np.array(documented)).all()  # the cells vary


def test_berre_case4_has_its_published_area(data):
    assert nd.read(data / "fractures/berre_case4.csv").measures.sum() == approx(
        6_074_075.005, abs=1e-3
    )


@pytest.mark.validation
def test_a_thousand_fractures(data):
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    network = nd.read(data / "fractures/fracman_1000.fab", h=10)
    assert len(set(network.cell_data["fracture"])) == 1000
    flow = nd.Diffusion(
        nd.NetworkMesh(network.keep_anchored(bcs)), kappa="transmissivity", bcs=bcs
    ).solve()
    assert flow.flux("xmax") / -flow.flux("xmin") == approx(1, rel=1e-7)


@pytest.mark.parametrize(
    "name, options, cells, size",
    [
        ("vascular/secomb_tumor1998.dat", {}, 104, 7465.6787),
        ("vascular/secomb_tumorlow.dat", {}, 15, 3101.8592),
        ("vascular/secomb_angioadapt.dat", {}, 4, None),
        ("vascular/secomb_angioadapt.dat", {"format": "angioadapt"}, 6, None),
        ("vascular/vesselvio_vertices.csv", {}, 3249, None),
        ("roots/dumux_lupine.dgf", {}, 1738, 1.5558504),
        ("roots/cplantbox_lupinus.dgf", {}, 150, 0.61802936),
        ("pores/F42A_link2.dat", {}, 2856, None),
        ("pores/pergeos_flooded.am", {}, 301, None),
        ("pores/openpnm_1.vtp", {}, 12, 12),
        ("neurons/nat_Neurites.am", {}, 290, None),
        ("neurons/nat_testneuron_lineset.am", {"columns": {"radius": "Data2"}}, 1320, None),
        ("neurons/morphio_markers.asc", {}, 10, None),
        ("fractures/pp_algeroyna_1to10.csv", {"tolerance": 0}, None, 39.576110),
        ("fractures/fractopo_KB7.geojson", {}, None, 460.69189),
        ("fractures/fracpaq_102.txt", {"tolerance": 0}, None, 20798.937),
        ("fractures/f123_square_1x1_frac_fork.msh", {"dimension": 1}, None, 1.677051),
        ("fractures/dumux_durlofsky.msh", {"dimension": 1}, 100, 27.736108),
        ("fractures/f123_cube_1x1x1_frac.msh", {}, None, 1),
        ("fractures/ogs_single_fracture.vtu", {}, 324, 200),
    ],
)
def test_files_of_other_codes_are_read_whole_and_solve(data, name, options, cells, size):
    network = read_expecting(data / name, **options)
    if cells is not None:
        assert len(network.cells) == cells
    if size is not None:
        assert network.measures.sum() == approx(size, rel=1e-7)
    if network.dimension == 1:
        random = np.random.default_rng(0)
        with expecting(["The given length of 1 edge is less than"] * ("vesselvio" in name)):
            assert_matches_the_graph_laplacian(
                network, lambda n: random.uniform(1, 100, len(n.cells))
            )
    else:
        assert_holds_a_paraboloid(network)


def test_flows_that_balance_to_their_rounding(data):
    network = nd.read(data / "vascular/secomb_tumor1998.dat")
    assert "rounding" in network.repairs[0]
    flow = nd.Diffusion(nd.NetworkMesh(network), bcs=network.bcs, mean=0).solve()
    assert flow.balance["imbalance"] < 1e-10 and flow.balance["inflow"] == approx(30, 1e-4)


def test_welding_vmtks_paths_leaves_one_trunk(data):
    report = nd.read(data / "vascular/coronary_left.vtp").weld().check()
    assert report.cells == report.nodes - 1 and len(report.components) == 1


def test_a_lupins_water_potential(data):
    import root_uptake

    head, uptake = root_uptake.solve(nd.read(data / "benchmarks/roots/m32_lupin.rsml"))
    reference = np.loadtxt(data / "benchmarks/roots/m32a_reference.csv", delimiter=",")[1]
    assert np.abs(head - reference).max() < 1e-3 and uptake == approx(1.363622, abs=1e-6)
