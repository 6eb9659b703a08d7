"""Plain UFL on mesh.whole, with Firedrake's own solvers and its ecosystem."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from firedrake.adjoint import pyadjoint
from paths import ROOT
from references import (
    LAYOUTS,
    WIDTHS,
    distance_from_hub,
    star_flows,
    star_or_sheets,
    tip_conditions,
)

import firedrake_netdg as nd

both_kinds = pytest.mark.parametrize("dimension", [1, 2])
TIPS = np.array([1.0, 0.0, 2.0, 0.5])


def setting(dimension, cells=2, degree=1, **options):
    mesh = nd.NetworkMesh(star_or_sheets(dimension, cells, **options))
    space = fd.FunctionSpace(mesh.whole, "DG", degree)
    return mesh, fd.Function(space), fd.TestFunction(space)


def linear_on_arms(mesh, tips):
    """The solution of Laplace's equation with these values at the tips."""
    hub, flows = star_flows(1, tips)
    slopes = fd.Function(mesh.field("domain").function_space())
    slopes.dat.data[:] = -flows[mesh.field("domain").dat.data_ro.astype(int)]
    return hub + slopes * distance_from_hub(mesh)


@both_kinds
def test_measures_visit_every_pair(dimension):
    mesh, _, _ = setting(dimension)
    one, dS, hub = fd.Constant(1), fd.dS(domain=mesh.whole), mesh.markers["hub"]
    differences = sum((i - j) ** 2 for i in range(4) for j in range(i))
    for measure in (mesh.dJ, mesh.dJ("hub"), mesh.dJ(degree=3), dS(hub)):
        assert fd.assemble(one * measure) == approx(6)
        assert fd.assemble(nd.jump(mesh.field("domain")) ** 2 * measure) == approx(differences)
    assert fd.assemble(mesh.valence("+") * mesh.dJ) == approx(24)
    together = fd.assemble(one * dS + 10 * one * dS(hub) + 100 * one * mesh.dJ)
    assert together == approx(fd.assemble(one * dS) + 660)
    assert fd.assemble(one * fd.ds(mesh.markers["tip1"], domain=mesh.whole)) == approx(1)
    with pytest.raises(nd.NetworkError, match="no junction there"):
        mesh.dJ("tip0")


def test_dj_by_tag_leaves_out_other_junctions():
    coarse = nd.edge_network()
    mesh = nd.NetworkMesh(
        nd.Network(coarse.points, coarse.cells, tags={8: [2], "right": [3]}), h=0.3
    )
    counts = [
        fd.assemble(fd.Constant(1) * m)
        for m in (mesh.dJ, mesh.dJ(8), mesh.dJ("right"), mesh.dJ([1]))
    ]
    assert counts == approx([19, 6, 10, 3])
    assert fd.assemble(fd.Constant(1) * fd.dS(8, domain=mesh.whole)) == approx(6)


@both_kinds
def test_markers_serve_dirichletbc(dimension):
    mesh, _, _ = setting(dimension)
    space = fd.FunctionSpace(mesh.whole, "CG", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    bcs = [fd.DirichletBC(space, value, mesh.markers[f"tip{k}"]) for k, value in enumerate(TIPS)]
    fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == 0, u, bcs=bcs)
    assert fd.norm(u - linear_on_arms(mesh, TIPS)) < 1e-12


def test_ordinary_meshes_are_unaffected():
    setting(2)
    square = fd.UnitSquareMesh(4, 4)
    x = fd.SpatialCoordinate(square)
    u = fd.Function(fd.FunctionSpace(square, "DG", 1)).interpolate(x[0] + 2 * x[1])
    assert type(square.interior_facets) is fd.mesh._Facets
    assert fd.assemble(fd.Constant(1) * fd.dS(domain=square)) == approx(6 + 4 * 2**0.5)
    assert fd.assemble(fd.jump(u) ** 2 * fd.dS) < 1e-25
    with pytest.warns(FutureWarning):
        assert u.at(0.3, 0.1) == approx(0.5)


@both_kinds
def test_newton_against_the_kirchhoff_transform(dimension):
    """With κ = 1 + u, w = u + u²/2 is harmonic."""
    errors = []
    for cells in (4, 8):
        mesh, u, v = setting(dimension, cells, 2)
        residual = nd.interior_penalty(u, v, mesh, 1 + u, tip_conditions(TIPS))
        solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, u))
        solver.solve()
        assert solver.snes.getIterationNumber() <= 8
        errors.append(fd.norm(u + 1 - fd.sqrt(1 + 2 * linear_on_arms(mesh, TIPS + TIPS**2 / 2))))
    assert np.log2(errors[0] / errors[1]) > 2.7 and errors[1] < 1e-3


@both_kinds
def test_two_species(dimension):
    """a and b exchange at the rate 1/2: their sum is harmonic, their difference decays."""
    mesh, u, _ = setting(dimension, 8)
    pair = fd.Function(u.function_space() * u.function_space())
    (a, b), (v, w) = fd.split(pair), fd.TestFunctions(pair.function_space())
    difference = np.cosh(WIDTHS)
    residual = (
        nd.interior_penalty(a, v, mesh, bcs=tip_conditions((TIPS + difference) / 2))
        + nd.interior_penalty(b, w, mesh, bcs=tip_conditions((TIPS - difference) / 2))
        + (a - b) / 2 * (v - w) * fd.dx
    )
    split = {
        "pc_type": "python",
        "pc_python_type": "firedrake_netdg.TwoLevelPC",
        "ksp_type": "preonly",
    }
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit", "fieldsplit": split}
    fd.solve(residual == 0, pair, solver_parameters=options)
    assert fd.norm(a + b - linear_on_arms(mesh, TIPS)) < 1e-8
    assert fd.norm(a - b - fd.cosh(distance_from_hub(mesh))) < 1e-2


@both_kinds
def test_irksome_reaches_the_order_of_its_method(dimension):
    """u is linear on each arm, so all of the error is the time step's."""
    mesh, u, v = setting(dimension, 1)
    import irksome

    t, dt, shape = fd.Constant(0), fd.Constant(1), linear_on_arms(mesh, TIPS)
    bcs = [nd.Dirichlet(shape * fd.exp(-t), [f"tip{k}" for k in range(4)])]
    form = (irksome.Dt(u) + u) * v * fd.dx + nd.interior_penalty(u, v, mesh, 1e-4, bcs)
    stepper, errors = irksome.TimeStepper(form, irksome.RadauIIA(2), t, dt, u), []
    for count in (4, 8):
        u.interpolate(shape), t.assign(0), dt.assign(1 / count)
        for _ in range(count):
            stepper.advance()
            t.assign(float(t) + float(dt))
        errors.append(fd.norm(u - shape * np.exp(-1)))
    assert np.log2(errors[0] / errors[1]) == approx(3, abs=0.1)


@both_kinds
def test_pyadjoint_through_kappa_and_the_penalty(dimension):
    mesh, u, v = setting(dimension)
    random = np.random.default_rng(0)
    kappa, direction = (fd.Function(mesh.field("domain").function_space()) for _ in range(2))
    kappa.dat.data[:], direction.dat.data[:] = random.uniform(0.5, 2, (2, len(kappa.dat.data)))
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            fd.solve(
                nd.interior_penalty(u, v, mesh, kappa, tip_conditions(TIPS)) - v * fd.dx == 0, u
            )
            objective = fd.assemble(u**2 * fd.dx + 1e3 * nd.jump(u) ** 2 * fd.dS)
            with pytest.raises(nd.NetworkError, match="pyadjoint cannot record"):
                nd.Diffusion(mesh, bcs=tip_conditions(TIPS)).solve()
        finally:
            pyadjoint.pause_annotation()
        functional = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(kappa))
        assert pyadjoint.taylor_test(functional, kappa, direction) == approx(2, abs=0.05)


@both_kinds
def test_matrix_free_solve(dimension):
    mesh, u, v = setting(dimension)
    options = {"mat_type": "matfree", "ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "python"}
    options |= {"pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "python"}
    options |= {"assembled_pc_python_type": "firedrake_netdg.TwoLevelPC", "snes_type": "ksponly"}
    for parameters in (options, options | {"pc_type": "none"}):
        u.assign(0)
        fd.solve(
            nd.interior_penalty(u, v, mesh, 1, tip_conditions(TIPS)) == 0,
            u,
            solver_parameters=parameters,
        )
        assert fd.norm(u - linear_on_arms(mesh, TIPS)) < 1e-9


@both_kinds
@pytest.mark.filterwarnings("ignore:The ``Function.at`` method is deprecated:FutureWarning")
def test_point_evaluation_finds_the_right_one_of_close_branches(dimension):
    network = nd.Network(
        [(0, 0), (1, 0), (1, 0.01), (1, -0.02), (-1, 0)], [(0, k) for k in range(1, 5)]
    )
    network = network if dimension == 1 else network.extrude(1, 2)
    mesh = nd.NetworkMesh(network, h=0.4)
    x = fd.SpatialCoordinate(mesh.whole)
    u = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 1)).interpolate(
        10 * mesh.field("domain") + x[0]
    )
    points = network.points[network.cells].mean(axis=1) * 0.9
    expected = 10 * network.domains + points[:, 0]
    assert fd.PointEvaluator(mesh.whole, points).evaluate(u) == approx(expected)
    assert u.at(points) == approx(expected) and u.at(*points[1]) == approx(expected[1])
    assert u(tuple(points[2])) == approx(expected[2])
    assert u.at(points[0] + 5, dont_raise=True) is None
    with pytest.raises(fd.PointNotInDomainError):
        u.at(points[0] + 5)


def test_a_domain_is_an_ordinary_mesh():
    mesh, _, _ = setting(2)
    areas = [fd.assemble(fd.Constant(1) * fd.dx(domain=domain)) for domain in mesh.domains]
    assert areas == approx(WIDTHS)


def test_what_cannot_work_says_so():
    mesh, u, v = setting(2)
    residual = nd.interior_penalty(u, v, mesh, 1, tip_conditions(TIPS))
    patch = {"pc_type": "python", "pc_python_type": "firedrake.PatchPC"}
    patch |= {"patch_pc_patch_construct_type": "star", "patch_pc_patch_construct_dim": 0}
    with pytest.raises(fd.PETSc.Error) as caught:
        fd.solve(
            residual == 0,
            u,
            solver_parameters=patch,
        )
    assert "PatchPC and PatchSNES" in str(caught.value.__cause__)
    with pytest.raises(NotImplementedError, match="diagonal"):
        fd.assemble(fd.derivative(residual, u), diagonal=True)
    with pytest.raises(nd.NetworkError, match="no NetworkMesh made it"):
        fd.assemble(fd.Constant(1) * fd.dS(domain=fd.MeshHierarchy(mesh.whole, 1)[1]))
    copy = fd.Submesh(setting(1)[0].whole)
    with pytest.raises(nd.NetworkError, match="no NetworkMesh made it"):
        fd.assemble(nd.jump(fd.TestFunction(fd.FunctionSpace(copy, "DG", 1))) * fd.dS)
    vector = fd.VectorFunctionSpace(mesh.whole, "DG", 1)
    with pytest.raises(nd.NetworkError, match="each component"):
        nd.interior_penalty(fd.Function(vector), fd.TestFunction(vector), mesh)


@both_kinds
@pytest.mark.parametrize("layout", LAYOUTS)
def test_coefficients_in_the_real_space(dimension, layout):
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    two = fd.Function(fd.FunctionSpace(mesh.whole, "R", 0), val=2.0)
    bcs = [nd.Dirichlet(two * tip, f"tip{k}") for k, tip in enumerate(TIPS)]
    flow = nd.Diffusion(mesh, kappa=two, junction_source=two, bcs=bcs, layout=layout).solve()
    assert flow.flux("tip1") == approx(star_flows(2, 2 * TIPS, injected=2)[1][1])


@pytest.mark.parametrize("name", ["enrich", "solve_continuous"])
def test_pyadjoint_refuses_what_it_cannot_see_into(name):
    mesh, u, _ = setting(1)
    other = fd.Function(u.function_space()).assign(3)
    u.assign(2)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            problem = nd.Diffusion(mesh, source=u, bcs=[nd.Dirichlet(0)])
            result = nd.enrich(u) if name == "enrich" else problem.solve_continuous()
            objective = fd.assemble(result * other * fd.dx)
        finally:
            pyadjoint.pause_annotation()
        beside = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(other))
        assert beside(other) == approx(objective)
        assert beside.derivative().dat.data_ro.sum() == approx(objective / 3)
        through = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(u))
        for call in (through.derivative, lambda: through(other)):
            with pytest.raises(nd.NetworkError, match=f"cannot differentiate or replay {name}"):
                call()


def test_raviart_thomas_spaces_are_refused_at_junctions_only():
    mesh, _, _ = setting(2)
    for family in ("RT", "BDM"):
        with pytest.raises(nd.NetworkError, match="cannot conserve mass"):
            fd.FunctionSpace(mesh.whole, family, 1)
    broken = fd.BrokenElement(fd.FiniteElement("RT", fd.triangle, 1))
    assert fd.FunctionSpace(mesh.whole, broken).dim() == 3 * len(mesh.network.cells)
    assert fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "RT", 1).dim() == 5


@both_kinds
@pytest.mark.parametrize("has_junction", [True, False])
def test_point_evaluation_on_meshes_derived_from_a_network(dimension, has_junction, tmp_path):
    points = [(0, 0), (1, 0.03), (1, -0.03), (-1, 0)]
    network = nd.Network(points, [(0, 1), (0, 2), (0, 3)][: 2 + has_junction])
    whole = nd.NetworkMesh(network if dimension == 1 else network.extrude(1, 2), h=0.4).whole
    with fd.CheckpointFile(str(tmp_path / "a.h5"), "w") as file:
        file.save_mesh(whole)
    with fd.CheckpointFile(str(tmp_path / "a.h5"), "r") as file:
        loaded = file.load_mesh("network")
    where = np.array([(x, side * 0.03 * x, 0.3) for x in (0.1, 0.4, 0.9) for side in (1, -1)])
    for mesh in (loaded, fd.MeshHierarchy(whole, 1)[1]):
        y = fd.Function(fd.FunctionSpace(mesh, "DG", 1)).interpolate(fd.SpatialCoordinate(mesh)[1])
        found = fd.PointEvaluator(mesh, where[:, : dimension + 1]).evaluate(y)
        assert found == approx(where[:, 1])


def test_a_solve_leaves_subnormal_numbers_alone():
    script = (
        "import firedrake_netdg as nd, numpy as np;"
        "nd.Diffusion(nd.NetworkMesh(nd.edge_network()), bcs=[nd.Dirichlet(1)]).solve();"
        "print(np.nextafter(0, 1) * 2)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)
    assert output.split()[-1] == b"1e-323"
