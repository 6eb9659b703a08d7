"""Results on 2 and 3 ranks equal the serial ones, however the cells are dealt out."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import firedrake as fd
import near_field_cases as near
import numpy as np
import pytest
import time_cases
from comparisons import approx
from expected_warnings import long_steps
from paths import SAMPLES
from references import LAYOUTS, capillary_bed, star, star_flows, star_or_sheets, tip_conditions
from rock_cases import regular_3d, regular_rock
from test_blood import bed
from test_nonlinear import TEE, kirchhoff, reacting_residuals
from test_refinements import check_refinements
from test_rock import ACROSS, ALONG, crossed, planes
from test_rock import TIPS as INNER
from test_settling import slab
from test_species import drug_and_metabolite, heated_rock
from test_tissue import leaky, meshes, residuals
from test_wells import rock_with_wells
from tissue_cases import leaky_tube, on_coarse_cells, perfused_fork
from well_cases import pumped_discs

import firedrake_netdg as nd
from firedrake_netdg.network.selection import SIDES

WORLD = fd.COMM_WORLD
TIPS = [3.0, -1.0, 7.0, 0.5]

#: The rank of each cell.
PARTITIONS = {
    "petsc": None,
    # The junction is on every partition boundary, and each rank lacks some domain.
    "by domain": lambda network: network.domains % WORLD.size,
    "scattered": lambda network: np.random.default_rng(0).integers(
        WORLD.size, size=len(network.cells)
    ),
    "last rank empty": lambda network: network.domains % (WORLD.size - 1),
    "first rank empty": lambda network: 1 + network.domains % (WORLD.size - 1),
}


def distributed(network, partition="petsc"):
    parameters = None
    if PARTITIONS[partition]:
        ranks = PARTITIONS[partition](network)[: None if WORLD.rank == 0 else 0]
        shell = np.bincount(ranks, minlength=WORLD.size), np.argsort(ranks, kind="stable")
        parameters = {"partition": tuple(part.astype(fd.PETSc.IntType) for part in shell)}
    mesh = nd.NetworkMesh(network if WORLD.rank == 0 else None, distribution_parameters=parameters)
    if PARTITIONS[partition]:
        expected = np.bincount(PARTITIONS[partition](network), minlength=WORLD.size)
        assert WORLD.allgather(mesh.whole.cell_set.size) == expected.tolist()
    return mesh


def serial(network):
    return nd.NetworkMesh(network, comm=fd.COMM_SELF)


def problem(mesh, layout="whole", degree=1):
    bcs = [*tip_conditions(TIPS[:3]), nd.Inflow(2, "tip3")]
    return nd.Diffusion(mesh, degree, {0: 1, 1: 30, 2: 0.02, 3: 4}, 1, 0, 2, bcs, layout=layout)


def summary(solution):
    fluxes = [solution.flux(f"tip{k}") for k in range(4)] + [solution.flux("hub", domain=1)]
    return np.concatenate([solution.node_values, fluxes])


def assert_equal(found, expected):
    assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.fixture
def shared_folder():
    folder = WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None)
    yield Path(folder)
    WORLD.barrier()
    shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("dimension", [1, 2])
def test_any_partition_in_both_layouts(dimension, petsc_options):
    petsc_options(ksp_rtol=1e-12)  # a flux has the solver's error times the penalty
    network = star_or_sheets(dimension, 3)
    expected = summary(problem(serial(network)).solve())
    for partition in PARTITIONS:
        mesh = distributed(network, partition)
        assert fd.assemble(
            fd.Constant(1) * fd.dS(mesh.markers["hub"], domain=mesh.whole)
        ) == approx(6)
        for layout in LAYOUTS:
            for preset in ("direct", "two-level", "two-level-fieldsplit", "fieldsplit", "riesz"):
                solution = problem(mesh, layout).solve(preset)
                assert_equal(summary(solution), expected)
        part = solution.mixed.subfunctions[1]
        on_part = fd.conditional(fd.eq(mesh.field("domain"), 1), solution.u, 0)
        assert fd.assemble(part * fd.dx) == approx(fd.assemble(on_part * fd.dx))


@pytest.mark.parallel([2, 3])
def test_mixed_degrees_fixed_means_and_continuous_elements():
    network, degrees = star_or_sheets(1, 3), {0: 2, 1: 1, 2: 1, 3: 2}
    results = []
    for mesh in (
        serial(network),
        distributed(network, "scattered"),
        distributed(network, "first rank empty"),
    ):
        floating = nd.Diffusion(mesh, bcs=[nd.Inflow(1, "tip0"), nd.Inflow(-1, "hub")], mean=3)
        mixed = problem(mesh, "domains", degrees).solve()
        references = [
            floating.solve_continuous(),
            problem(mesh).solve_continuous(),
            nd.enrich(mixed.u),
        ]
        norms = [fd.norm(function) for function in references]
        results.append(
            np.concatenate([summary(mixed), floating.solve().node_values, mixed.edge_flows, norms])
        )
    assert_equal(np.array(results[1:]), results[0])


@pytest.mark.parallel([2, 3])
def test_errors_reach_every_rank(shared_folder):
    mesh = distributed(star_or_sheets(1), "by domain")

    def fails_on_one_rank(x):
        if WORLD.rank == 1:
            raise KeyError("only here")
        return x[0] > 0

    with pytest.raises(KeyError, match="only here"):
        nd.Diffusion(mesh, bcs=[nd.Dirichlet(0, fails_on_one_rank)]).solve()
    with pytest.raises(nd.NetworkError, match="kappa is not positive in 4 cells"):
        nd.Diffusion(mesh, kappa={0: 1, 1: -1, 2: 1, 3: 1}, bcs=[nd.Dirichlet(0)]).solve()
    with pytest.raises(nd.NetworkError, match="NaN"):
        source = fd.sqrt(
            0.5
            - mesh.field("domain") * (mesh.field("domain") - 2) ** 2 * (3 - mesh.field("domain"))
        )
        nd.Diffusion(mesh, source=source, bcs=[nd.Dirichlet(0)], layout="whole").solve()
    with pytest.raises(fd.ConvergenceError):
        problem(mesh).solve({"pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(nd.NetworkError, match="zero length"):
        nd.NetworkMesh(star([0, 0, 0]) if WORLD.rank == 0 else None)
    with pytest.raises(nd.NetworkError, match="No such file"):
        nd.read(shared_folder / "none.swc", comm=WORLD)
    solution = problem(mesh).solve()
    for name in ("a.pvd", "a.csv", "a.h5"):
        with pytest.raises(nd.NetworkError, match="Cannot write"):
            solution.write(SAMPLES / "fork.swc" / name)
    with pytest.raises(nd.NetworkError, match="Cannot write"):
        solution.plot(save=SAMPLES / "fork.swc" / "a.png")


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("partition", ["scattered", "first rank empty"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_files_do_not_depend_on_the_number_of_ranks(dimension, partition, shared_folder):
    network = star_or_sheets(dimension, 3)
    alone, together = (
        problem(serial(network)).solve(),
        problem(distributed(network, partition)).solve(),
    )
    for suffix in ("h5", "vtu"):
        alone.write(shared_folder / f"alone{WORLD.rank}.{suffix}")
        together.write(shared_folder / f"together.{suffix}")
    WORLD.barrier()
    spread = nd.load(shared_folder / "alone0.h5")
    for loaded in (
        spread,
        nd.load(shared_folder / "together.h5"),
        nd.load(shared_folder / "together.h5", fd.COMM_SELF),
    ):
        assert_equal(summary(loaded), summary(alone))
        assert_equal(summary(problem(loaded.mesh, "domains").solve()), summary(alone))
    first, second = (nd.read(shared_folder / name) for name in ("alone0.vtu", "together.vtu"))
    assert_equal(*(np.sort(written.point_data["u"][written.cells]) for written in (first, second)))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("dimension", [1, 2])
def test_transport_and_time_stepping(dimension):
    network, results = star_or_sheets(dimension, 3), []
    for mesh in (
        serial(network),
        distributed(network, "scattered"),
        distributed(network, "last rank empty"),
    ):
        flow = nd.Diffusion(mesh, bcs=tip_conditions(TIPS), layout="whole").solve()
        bcs = [nd.Dirichlet(1, "tip2"), nd.Robin(0.5, "hub")]
        transport = nd.Transport(flow, diffusion=0.01, bcs=bcs, bounds=(0, 1))
        curve = transport.run(1, 0.1)
        assert transport.mass == approx(transport.added - transport.left, rel=1e-10)
        heat = nd.TransientDiffusion(mesh, bcs=tip_conditions(TIPS))
        heat.run(0.2, 0.1)
        probes = fd.PointEvaluator(mesh.whole, network.points[network.cells].mean(axis=1))
        results.append(
            np.concatenate([transport.node_values, curve.concentrations, probes.evaluate(heat.u)])
        )
    assert_equal(np.array(results[1:]), results[0])


@pytest.mark.parallel([2, 3])
def test_two_level_iterations_stay_bounded():
    for network, bcs in [(nd.cube_network(6), None), (capillary_bed(8), ["inlet"])]:
        problem = nd.Diffusion(
            distributed(network), source=1, bcs=[nd.Dirichlet(0, bcs)], layout="whole"
        )
        assert problem.solve("two-level").iterations <= 15


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("dimension", [1, 2])
def test_refinement_edits_and_moves_agree_on_all_ranks(dimension):
    network = star_or_sheets(dimension, 3)
    network.cell_data["k"] = np.ones(len(network.cells))
    mesh, kappa = distributed(network, "first rank empty"), np.array([1, 1e-12, 1e-11, 1])
    bcs = tip_conditions(3e7 + np.array(TIPS[:3]))
    for layout in LAYOUTS:
        flow = nd.Diffusion(mesh, kappa="k", bcs=bcs, layout=layout)
        flow.solve()
        if WORLD.rank == 0:
            network.cell_data["k"][:] = kappa[network.domains]
        mesh.whole.coordinates.dat.data[:] *= 2
        expected = -star_flows(kappa * [1, 1, 1, 0], TIPS)[1][1:3].sum()
        expected *= (2.0**mesh.moves * 2) ** (dimension - 2)
        assert flow.solve("two-level").flux("tip0") / expected == approx(1)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("dimension", [1, 2])
def test_refining_on_the_ranks(dimension, shared_folder):
    for layout in LAYOUTS:
        check_refinements(dimension, layout, shared_folder)


SHORT_PATHS = "The cells round the well .* most paths that meet it are shorter"
#: Nothing diffuses in `traced`, whose results are only compared between ranks.
undiffused = pytest.mark.filterwarnings(
    r"ignore:At t = \S+, diffusion reaches about 0 into the rock"
)


def traced(flow):
    """The flows of a coupled problem, and where a tracer has gone in it."""
    parts = [
        nd.Transport(part, storage=0.1, initial=k)
        for k, part in enumerate([flow.bulk, flow.network])
    ]
    model = nd.Coupled(*parts, exchange=0.1)
    model.run(0.1, 0.05)
    line = flow.bulk.along(*(0.9 * flow.bulk.mesh.bulk.box + 0.01), 8)[1]
    return np.concatenate([flow.exchange_by_cell, line, [flow.flux("xmax"), model.exchanged]])


@long_steps
@undiffused
@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("dimension", [2, 3])
def test_fractures_in_rock(dimension, shared_folder):
    rock = planes(dimension, [ACROSS, ALONG, INNER], data={"k": [1e-3, 300, 20]})
    expected = traced(crossed(dimension, nd.BulkMesh(rock, fd.COMM_SELF)).solve())
    for layout, preset in [("whole", "two-level"), ("domains", "direct")]:
        flow = crossed(dimension, rock, layout=layout).solve(preset)
        assert traced(flow) == approx(expected, abs=1e-8)
    flow.write(shared_folder / "rock.h5"), flow.write(shared_folder / "rock.pvd"), flow.plot()
    assert nd.load(shared_folder / "rock.h5").flux("xmax") == approx(expected[-2])
    grids = flow.to_pyvista()
    assert grids is None if WORLD.rank else grids["bulk"].n_cells == len(rock.cells)


@pytest.mark.parallel([2, 3])
def test_one_seed_gives_one_network_and_one_tensor():
    read = partial(nd.read, SAMPLES / "sets.toml", 15, between=SIDES)
    alone = read()
    for points in WORLD.allgather(read(comm=WORLD).points):
        assert np.array_equal(points, alone.points)
    both = nd.NetworkMesh(alone), serial(alone)
    assert_equal(*(nd.equivalent_permeability(mesh, None) for mesh in both))


@pytest.mark.parallel([2, 3])
def test_stiff_walls_between_ranks_take_few_iterations():
    flow = regular_3d(regular_rock(0.2), 1e4).solve()
    assert "TwoLevel" in flow.solver and flow.iterations <= 35


@long_steps
@undiffused
@pytest.mark.parallel([2, 3])
def test_a_rank_with_no_fracture():
    rock, found = planes(2, [[(0.05, 0.1), (0.3, 0.2)]], h=0.1), []
    for bulk, network in [
        (nd.BulkMesh(rock, fd.COMM_SELF), serial(rock.network)),
        (nd.BulkMesh(rock), distributed(rock.network, "first rank empty")),
    ]:
        matrix = nd.Diffusion(bulk, bcs=[nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")])
        model = nd.Coupled(matrix, nd.Diffusion(network, layout="whole"), 1e6)
        found.append(traced(model.solve("two-level")))
    assert found[1] == approx(found[0], abs=1e-8)
    model.exchange = -1
    with pytest.raises(nd.NetworkError, match="negative"):
        model.solve()


@long_steps
@on_coarse_cells
@pytest.mark.parallel([2, 3])
def test_vessels_in_tissue():
    found = []
    for comm in (fd.COMM_SELF, WORLD):
        tissue, network = meshes(comm=comm)
        flows = [
            leaky(tissue, network, 300, near_field=corrects).solve("two-level")
            for corrects in (False, True)
        ]
        own = leaky(
            nd.BulkMesh(fd.Mesh(tissue.whole.coordinates.copy(deepcopy=True))), network, 300
        )
        *_, cells, vessels = residuals(lambda u: 0.2 * u / (0.3 + u), comm=comm)
        oxygen = nd.Coupled(cells, vessels, 3, near_field=2).solve()
        found.append([*traced(flows[1]), flows[0].exchange, own.solve().exchange, oxygen.exchange])
    assert found[1] == approx(found[0], abs=1e-8)


@pytest.mark.parallel([2, 3])
def test_every_rank_warns_of_the_near_field_as_one_alone_does():
    """The vessel is one cell, so some ranks have none of it."""
    for case in (
        lambda comm: near.beside_a_layer(50, comm=comm),
        lambda comm: near.with_own_uptake(50, comm=comm),
        lambda comm: near.beside_own_face(50, True, comm),
        lambda comm: near.filling(50, comm).step(100),
    ):
        alone, together = (near.warned(case, comm)[1] for comm in (fd.COMM_SELF, WORLD))
        assert together.split("near (")[0] == alone.split("near (")[0]  # places may tie
        assert together.split("Use")[1] == alone.split("Use")[1]


@long_steps
@pytest.mark.parallel([2, 3])
@on_coarse_cells
def test_nonlinear_systems():
    found = []
    for comm in (fd.COMM_SELF, WORLD):
        flow = kirchhoff(nd.NetworkMesh(TEE, h=0.25, comm=comm)).solve()
        # A polynomial, as the quadrature of a kink depends on how a rank numbers a cell's corners.
        species = drug_and_metabolite(lambda c: 2 * c + c**2, comm=comm)
        species.run(0.2, 0.1)
        masses = [model.mass for model in species.models]
        results = [*species.solve(), *reacting_residuals("vector", comm=comm).solve()]
        results += heated_rock(comm).solve("two-level")
        found.append([flow.flux([0]), *masses, *(result.exchange for result in results)])
    assert found[1] == approx(found[0], rel=1e-7)


@pytest.mark.parallel([2, 3])
def test_a_failed_newton_step_reaches_every_rank():
    model = nd.TransientDiffusion(distributed(star(), "last rank empty"), initial=1)
    model.source = model.u**2
    with pytest.raises(fd.ConvergenceError):
        model.step(5)
    assert model.run(0.1, 0.05).dat.data_ro == approx(1 / 0.9, rel=1e-4)


@pytest.mark.parallel([2, 3])
def test_blood():
    blood = bed()
    alone = nd.BloodFlow(serial(blood.mesh.network), blood.bcs, blood.haematocrit).solve()
    assert_equal(blood.solve().edge_flows, alone.edge_flows)


@pytest.mark.parallel([2, 3])
def test_accuracy(shared_folder):
    found, lines = [], [[(0, 0.3), (0.7, 0.6)], [(0.4, 0.1), (0.5, 0.9)]]
    rock = nd.Bulk.from_segments(lines, 0.3, box=[(0, 0), (1, 1)], data={"k": [1e3, 1e-4]})
    for comm in (fd.COMM_SELF, WORLD):
        mesh = nd.BulkMesh(rock, comm)
        x = fd.SpatialCoordinate(mesh.whole)
        k = fd.Function(fd.FunctionSpace(mesh.whole, "CG", 2)).interpolate(1 + x[0] * x[1])
        bcs = [nd.Dirichlet(2 + x[1] ** 3, "xmin"), nd.Dirichlet(0, "xmax")]
        model = nd.Coupled.from_permeability(mesh, k, bcs, aperture=1e-2, fracture_permeability="k")
        flow = model.solve(accuracy=0.002)
        vessels = slab([(7, -3)], 4.0, [1.0], -100, 100, comm=comm)[0]
        vessels.bulk.reaction = 1e-3
        found.append([*flow.bounds, flow.flux("xmax"), vessels.solve(accuracy=0.1).exchange])
    assert found[1] == approx(found[0], rel=1e-7) and flow.bulk.mesh.num_cells > len(rock.cells)
    flow.write(shared_folder / "refined.h5")
    loaded = nd.load(shared_folder / "refined.h5")
    assert (loaded.bounds, loaded.bulk.mesh.num_cells) == (flow.bounds, flow.bulk.mesh.num_cells)


@long_steps
@pytest.mark.parallel([2, 3])
def test_wells_particles_and_the_matrix(shared_folder):
    found, matrix = [], nd.MatrixDiffusion(0.01, 1e-11, 0.01)
    for comm in (fd.COMM_SELF, WORLD):
        flow = rock_with_wells(comm).solve()
        with pytest.warns(nd.NetworkWarning, match=SHORT_PATHS):
            times = nd.track(flow, 200, "I", porosity=1e-5, matrix=matrix).times
        discs = pumped_discs(-1e-6, comm)
        tracer = nd.Transport(discs.solve(), storage=1e-4, bcs=[nd.Inflow(1, "P")], matrix=matrix)
        curve = tracer.run(2e5, 1e5, outlets="P")
        test = nd.TransientDiffusion(discs.mesh, kappa="T", storage=1e-5, bcs=discs.bcs)
        test.step(1000)
        values = [own.wells["P"].value for own in (flow, tracer, test)]
        found.append([*values, np.median(times), tracer.in_matrix, curve.concentrations[-1]])
    assert found[1] == approx(found[0], rel=1e-6)
    flow.write(shared_folder / "wells.h5")
    flow.write(shared_folder / "wells.pvd")
    with pytest.warns(nd.NetworkWarning, match=SHORT_PATHS):
        loaded = nd.track(
            nd.load(shared_folder / "wells.h5"), 200, "I", porosity=1e-5, matrix=matrix
        )
    assert loaded.times == approx(times, rel=1e-6)


@long_steps
@on_coarse_cells
@pytest.mark.parallel([2, 3])
def test_oxygen_leaky_walls_and_drying_soil():
    found = []
    for comm in (fd.COMM_SELF, WORLD):
        oxygen, tube = perfused_fork(comm=comm).solve(), leaky_tube(-0.2, comm=comm)
        flow, options = tube.solve(), {"diffusion": 1e-3, "bounds": (0, np.inf)}
        blood = nd.Transport(flow.network, bcs=[nd.Dirichlet(1, 0)], **options)
        drug = nd.Coupled(nd.Transport(flow.bulk, **options), blood, 0.5, reflection=0.5)
        drug.run(0.06, 0.02)
        tube.bulk.kappa = 0.1 * fd.exp(3 * tube.bulk.u)
        found.append([oxygen.mean, oxygen.extraction, oxygen.hypoxic_fraction(20), flow.exchange])
        found[-1] += [drug.bulk.mass, drug.bulk.snapshot().norm(), tube.solve().exchange]
    assert found[1] == approx(found[0], rel=1e-6)


@pytest.mark.parallel([2, 3])
def test_a_timeout_stops_meshing_on_all_ranks_or_on_none(shared_folder):
    square, late = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], 1e-9
    with pytest.warns(nd.NetworkWarning, match="timeout is not applied"):
        network = nd.Network.from_polygons([square], 0.5, timeout=late if WORLD.rank else 1e3)
    assert WORLD.allgather(network.measures.sum()) == approx([1] * WORLD.size)
    if WORLD.rank == 0:  # alone, and so it must not wait for the others
        with pytest.warns(nd.NetworkWarning, match="timeout is not applied"):
            nd.Bulk.from_polygons([square], 1, box=[(0, 0, -1), (1, 1, 1)], timeout=late)
        np.savetxt(shared_folder / "square.csv", [np.ravel(square)], delimiter=",")
    with pytest.raises(nd.NetworkError, match="was stopped"):
        nd.read(shared_folder / "square.csv", comm=WORLD, timeout=late)


@pytest.mark.parallel([2, 3])
def test_all_ranks_take_the_steps_that_one_does(shared_folder):
    found = []
    for comm in (fd.COMM_SELF, WORLD):
        pumping = time_cases.theis(comm, rings=12, spokes=8).model
        mesh, t = time_cases.rod(1, 0.1, comm), fd.Constant(0)
        inlet = nd.Dirichlet(fd.exp(-((4 * t - 6) ** 2)), [0])
        options = {"diffusion": 0.01, "bcs": [inlet], "time": t}
        tracer = nd.Transport(time_cases.stream(mesh), matrix=nd.MatrixDiffusion(0.1, 1), **options)
        sorbing = nd.Transport(tracer.flow, stored=lambda c: c + c / (1 + abs(c)), initial=1)
        cases = [(pumping, [1e3, 1e5, 2e5], "P"), (tracer, [2, 3], (0.5, 0)), (sorbing, [1, 2], 1)]
        found.append([])
        for model, times, target in cases:
            _, tried = time_cases.counting_steps(model)
            history = model.observe(times, {"it": target}, accuracy=0.01)
            found[-1] += [len(tried), *tried, *history["it"]]
    assert found[1] == approx(found[0], rel=1e-6)
    history.write(shared_folder / "history.csv")
    assert len((shared_folder / "history.csv").read_text().splitlines()) == 3
