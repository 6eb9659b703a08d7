import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from paths import ROOT
from references import LAYOUTS, capillary_bed, graph_laplacian, star_or_sheets, tip_conditions

import firedrake_netdg as nd

PRESETS = ["direct", "hypre", "fieldsplit", "riesz", "two-level", "two-level-fieldsplit"]
TWO_LEVEL = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_atol": 0, "pc_type": "python"} | {
    "pc_python_type": "firedrake_netdg.TwoLevelPC"
}


def sheets(layout="whole", cells=4, degree=1, **options):
    mesh = nd.NetworkMesh(star_or_sheets(2, cells))
    kappa = {0: 1, 1: 30, 2: 0.02, 3: 4}
    return nd.Diffusion(
        mesh, degree, kappa, 1, bcs=tip_conditions([3, -1, 7, 0]), layout=layout, **options
    )


def assert_same(solution, reference):
    assert solution.u.dat.data == approx(reference.u.dat.data, abs=1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("variant", ["SIPG", "IIPG", "NIPG"])
def test_presets_agree(layout, variant):
    problem = sheets(layout, scheme=nd.InteriorPenalty(variant))
    direct = problem.solve("direct")
    for preset in PRESETS[1:]:
        solution = problem.solve(preset)
        assert_same(solution, direct)
        assert solution.iterations > 1
        assert solution.solver.startswith("cg" if variant == "SIPG" else "gmres")


def test_the_default_is_direct_only_where_that_is_faster():
    assert sheets(cells=2).solve().solver == "preonly with cholesky"
    assert sheets(cells=24).solve().solver == "cg with firedrake_netdg.TwoLevelPC"
    for network, solver in [(nd.vessel_tree(13), "preonly with lu"), (capillary_bed(14), "cg")]:
        solution = nd.Diffusion(nd.NetworkMesh(network), bcs=[nd.Dirichlet(2, "inlet")]).solve()
        assert solution.solver.startswith(solver) and solution.node_values == approx(2)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_two_level_iterations_are_bounded(degree):
    for cells in (2, 4, 8):
        mesh = nd.NetworkMesh(nd.cube_network(cells))
        problem = nd.Diffusion(mesh, degree, source=1, bcs=[nd.Dirichlet(0)], layout="whole")
        assert problem.solve("two-level").iterations <= 15


@pytest.mark.parametrize("layout", LAYOUTS)
def test_fieldsplit_is_bounded_as_a_smoother_and_not_alone(layout):
    problems = [sheets(layout, cells) for cells in (2, 16)]
    alone, smoother = ([p.solve(name).iterations for p in problems] for name in PRESETS[2::3])
    assert max(smoother) <= 15 and smoother[1] <= smoother[0] + 2
    assert alone[1] > 1.5 * alone[0]


def test_thin_triangles_get_a_stronger_smoother():
    cube = nd.cube_network(4)
    mesh = nd.NetworkMesh(nd.Network(cube.points * [1, 1, 0.01], cube.cells))
    problem = nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0)], layout="whole")
    with_sor = problem.solve({"pc_type": "python", "twolevel_mg_levels_pc_type": "sor"})
    assert problem.solve("two-level").iterations < with_sor.iterations / 2


def test_two_level_takes_degrees_that_differ():
    problem = sheets("domains", degree={0: 2, 1: 1, 2: 1, 3: 2})
    assert_same(problem.solve("two-level"), problem.solve("direct"))


@pytest.mark.parametrize("preset", ["fieldsplit", "two-level-fieldsplit"])
def test_splitting_by_a_cell_field(preset, petsc_options, tmp_path):
    network = capillary_bed()
    network.cell_data["kind"] = np.array(["artery", "capillary", "vein"])[np.arange(300) * 3 // 300]
    bcs = [nd.Dirichlet(1, "inlet"), nd.Dirichlet(0, "outlet")]
    problem = nd.Diffusion(nd.NetworkMesh(network), bcs=bcs)
    direct = problem.solve()
    petsc_options(ksp_view=f"ascii:{tmp_path}/view")
    assert_same(problem.solve(preset, split_by="kind"), direct)
    assert "total splits = 3" in (tmp_path / "view").read_text()
    with pytest.raises(nd.NetworkError, match="no field 'sort'"):
        problem.solve(preset, split_by="sort")


@pytest.mark.parametrize("preset", PRESETS)
def test_metres_behave_as_microns(preset):
    metres = capillary_bed(3)
    radius, iterations = metres.cell_data["radius"], []
    expected = graph_laplacian(metres, (radius / radius.max()) ** 4, {0: 1}, inflows={26: 1e4})
    for unit in (1, 1e6):
        kappa = (radius * unit) ** 4
        mesh = nd.NetworkMesh(nd.Network(metres.points * unit, metres.cells), h=20e-6 * unit)
        bcs = [nd.Dirichlet(1, [0]), nd.Inflow(1e4 * kappa.max() / unit, [26])]
        solution = nd.Diffusion(mesh, 2, kappa, bcs=bcs, layout="whole").solve(preset)
        assert solution.node_values == approx(expected, rel=1e-7)
        iterations.append(solution.iterations)
    assert iterations[0] == approx(iterations[1], rel=0.05, abs=1)


@pytest.mark.parametrize("scale", [1, 1e-23])
@pytest.mark.parametrize("smoother", ["sor", "fieldsplit"])
def test_two_level_in_a_users_own_solve(scale, smoother):
    mesh, bcs = nd.NetworkMesh(star_or_sheets(2, 4)), tip_conditions([3, -1, 7, 0])
    space = fd.FunctionSpace(mesh.whole, "DG", 2)
    kappa, u = fd.Constant(scale), fd.Function(space)
    form = nd.interior_penalty(fd.TrialFunction(space), fd.TestFunction(space), mesh, kappa, bcs)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form), u),
        solver_parameters=TWO_LEVEL | {"twolevel_mg_levels_pc_type": smoother},
    )
    reference = nd.Diffusion(mesh, 2, bcs=bcs, layout="whole").solve()
    for factor in (1, 50):
        kappa.assign(scale * factor), u.assign(0)
        solver.solve()
        assert u.dat.data == approx(reference.u.dat.data, abs=1e-7)
        assert solver.snes.ksp.getIterationNumber() <= 15


def test_options_override_presets_under_their_own_prefix_only(petsc_options):
    problem = sheets()
    direct = problem.solve()
    petsc_options(flow_pc_type="jacobi", rough_ksp_rtol=1e-2)
    assert problem.solve().solver == direct.solver
    assert_same(problem.solve(options_prefix="flow"), direct)
    assert problem.solve("direct", "flow_").solver == "cg with jacobi"
    assert problem.solve("two-level", "rough").iterations < problem.solve("two-level").iterations
    assert "ksp_rtol" not in fd.PETSc.Options()


def test_an_unsymmetric_preconditioner_gets_gmres(petsc_options):
    direct = sheets().solve("direct")
    petsc_options(pc_fieldsplit_type="multiplicative")
    solution = sheets().solve("fieldsplit")
    assert solution.solver == "gmres with fieldsplit"
    assert_same(solution, direct)


def test_two_level_is_tuned_by_options():
    problem = sheets(degree=2)
    default = problem.solve("two-level").iterations
    assert problem.solve(TWO_LEVEL | {"twolevel": {"degree": 1}}).iterations > default
    assert problem.solve(TWO_LEVEL | {"twolevel_mg_levels_ksp_max_it": 4}).iterations < default


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"pc_type": "none", "ksp_max_it": 3}, "DIVERGED_MAX_IT after 3"),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, "still changes"),
        ({"pc_type": "jacobi", "ksp_convergence_test": "skip", "ksp_max_it": 3}, "still changes"),
    ],
)
def test_an_unconverged_solve_raises(parameters, message):
    with pytest.raises(fd.ConvergenceError, match=message):
        sheets().solve(parameters)


def test_an_unknown_preset_is_refused():
    with pytest.raises(nd.NetworkError, match="no solver preset 'amg'.*two-level"):
        sheets().solve("amg")


def test_a_script_takes_petsc_options_from_its_command_line():
    script = (
        "import firedrake_netdg as nd;"
        "mesh = nd.NetworkMesh(nd.plane_network(2));"
        "problem = nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0)]);"
        "problem.solve(); problem.solve('two-level', 'second')"
    )
    options = "-ksp_view -pc_type fieldsplit -fieldsplit_3_pc_type lu -log_view"
    options += " -second_ksp_converged_reason"
    command = [sys.executable, "-c", script, *options.split()]
    output = subprocess.check_output(command, text=True, cwd=ROOT)
    assert "total splits = 10" in output
    assert output.count("type: lu") == 1 and output.count("type: hypre") == 9
    assert "Linear second_ solve converged" in output
    for event in ("NetDGMesh", "NetDGJunctionAssembly", "NetDGTwoLevelSetUp", "NetDGSolve"):
        assert event in output


@pytest.mark.parametrize("kind", ["a decade", "six orders", "two values"])
def test_kappa_that_is_random_by_triangle_takes_few_iterations(kind):
    network, random = nd.cube_network(8), np.random.default_rng(0)
    count = len(network.cells)
    kappa = {
        "a decade": 10 ** random.normal(0, 1, count),
        "six orders": 10 ** random.uniform(-6, 0, count),
        "two values": np.where(random.random(count) < 0.5, 1, 1e-6),
    }[kind]
    problem = nd.Diffusion(
        nd.NetworkMesh(network), kappa=kappa, source=1, bcs=[nd.Dirichlet(0)], layout="whole"
    )
    solution, direct = problem.solve(), problem.solve("direct")
    assert solution.iterations <= 22
    assert problem.solve({"twolevel_constants": False}).iterations > 35
    assert solution.error(direct.u) < 1e-7 * direct.norm()
