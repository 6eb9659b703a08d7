import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from firedrake.petsc import PETSc
from pyop2 import global_kernel
from references import distance_from_hub, star, star_or_sheets

import firedrake_netdg as nd
from firedrake_netdg.assembly.unknowns import Unknowns


def everything(mesh, layout, degree=2):
    """A problem with every kind of term."""
    x = fd.SpatialCoordinate(mesh.whole)
    bcs = [nd.Dirichlet(x[0], "tip0"), nd.Inflow(2, "tip1"), nd.Robin(1, "tip2", coefficient=3)]
    scheme = nd.InteriorPenalty("NIPG")
    return nd.Diffusion(mesh, degree, 3 + x[1], x[0] * x[1], {1: 2}, 1, bcs, scheme, layout)


@pytest.mark.parametrize("dimension", [1, 2])
def test_layouts_agree(dimension):
    mesh = nd.NetworkMesh(star_or_sheets(dimension, 3))
    domains, whole = (everything(mesh, layout).solve() for layout in ("domains", "whole"))
    assert (
        np.abs(domains.u.dat.data - whole.u.dat.data).max() < 1e-10 * np.abs(whole.u.dat.data).max()
    )
    assert domains.balance["imbalance"] < 1e-10


@pytest.mark.parametrize("layout", ["domains", "whole"])
def test_mixed_solution_lives_on_one_mesh_for_each_domain(layout):
    mesh = nd.NetworkMesh(star_or_sheets(1))
    solution = nd.Diffusion(mesh, 2, source=1, bcs=[nd.Dirichlet(0)], layout=layout).solve()
    assert [part.function_space().mesh() for part in solution.mixed.subfunctions] == list(
        mesh.domains
    )
    for k, part in enumerate(solution.mixed.subfunctions):
        moment = fd.assemble(part * fd.SpatialCoordinate(mesh.domains[k])[0] * fd.dx)
        here = fd.conditional(
            fd.eq(mesh.field("domain"), k), fd.SpatialCoordinate(mesh.whole)[0], 0
        )
        assert moment == approx(fd.assemble(here * solution.u * fd.dx))


def test_the_domains_layout_assembles_on_the_domains_own_meshes():
    """Stretching one domain's mesh changes the answer, which a permuted matrix would not."""
    mesh = nd.NetworkMesh(star([1.0, 1.0, 1.0]))
    mesh.domains[0].coordinates.dat.data[:] *= 3
    solution = nd.Diffusion(mesh, bcs=[nd.Dirichlet([1, 0, 0], [1, 2, 3])]).solve()
    assert solution.node_values[0] == approx((1 / 3) / (1 / 3 + 2))


@pytest.mark.parametrize("dimension", [1, 2])
def test_degrees_may_differ_by_domain(dimension):
    """u is a parabola on domain 0 and linear elsewhere, so these degrees hold it exactly."""
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    r = distance_from_hub(mesh)
    exact = {0: 1 + 3 * r - r**2, 1: 1 - r, 2: 1 - r, 3: 1 - r}
    bcs = [nd.Dirichlet([3, -1, 0.5, -0.5][k], f"tip{k}") for k in range(4)]
    solution = nd.Diffusion(mesh, {0: 2, 1: 1, 2: 1, 3: 2}, source={0: 2}, bcs=bcs).solve()
    assert solution.error(exact) < 1e-11
    assert [part.ufl_element().degree() for part in solution.mixed.subfunctions] == [2, 1, 1, 2]
    assert solution.flux("tip0") == approx(-1)


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that are asked for, whether or not they are cached."""
    seen, original = set(), global_kernel.compile_global_kernel

    def record(kernel, comm):
        seen.add(kernel.cache_key)
        return original(kernel, comm)

    monkeypatch.setattr(global_kernel, "compile_global_kernel", record)
    return seen


def test_kernels_do_not_multiply_with_domains(kernels):
    counts = []
    for arms in (3, 12):
        kernels.clear()
        mesh = nd.NetworkMesh(star(np.linspace(1, 2, arms)), h=0.5)
        kappa = {k: 1.0 + k for k in range(arms)}
        nd.Diffusion(mesh, 1, kappa, 1, bcs=[nd.Dirichlet(k, [k + 1]) for k in range(arms)]).solve(
            "hypre"
        )
        counts.append(len(kernels))
    assert 0 < counts[0] == counts[1] < 8 + 3  # and the fluxes, which every solve checks


def test_default_layout_follows_the_numbers_of_domains_and_cells():
    layouts = [nd.Diffusion(nd.NetworkMesh(star(np.ones(arms)))).layout for arms in (128, 129)]
    assert layouts == ["domains", "whole"]
    meshes = [nd.NetworkMesh(star(np.ones(3)), h=h) for h in (2e-4, 1e-4)]
    assert [nd.Diffusion(mesh).layout for mesh in meshes] == ["domains", "whole"]


@pytest.mark.parametrize("layout", ["domains", "whole"])
def test_solving_again_reuses_the_matrix_and_compiles_nothing(layout, kernels, monkeypatch):
    made, make = [], Unknowns.matrix
    monkeypatch.setattr(Unknowns, "matrix", lambda *a: made.append(make(*a)) or made[-1])
    mesh = nd.NetworkMesh(star_or_sheets(1))
    kappa, value = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 0)).assign(1), fd.Constant(1)
    bcs = [nd.Dirichlet(value, "tip0"), nd.Dirichlet(0, "tip1")]
    problem = nd.Diffusion(mesh, kappa=kappa, bcs=bcs, layout=layout)
    first = problem.solve()
    compiled = set(kernels)
    kappa.assign(2), value.assign(5)
    second = problem.solve()
    problem.kappa, bcs[1].value = 3, 2
    third = problem.solve()
    assert kernels == compiled and len(made) == 1
    assert made[0].getInfo(PETSc.Mat.InfoType.LOCAL)["mallocs"] == 0
    assert [s.flux("tip1") for s in (first, second, third)] == approx([1 / 3, 10 / 3, 3])
