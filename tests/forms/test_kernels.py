"""Coefficients share their kernels however they are spelled, and stay live."""

import os
import pty
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
import ufl
from comparisons import approx
from paths import ROOT

import firedrake_netdg as nd
from firedrake_netdg.forms import evaluation
from firedrake_netdg.forms.literals import without_literals
from firedrake_netdg.forms.stand_ins import StandIns, assembled, coefficient
from firedrake_netdg.mesh.partition import cell_values

SIX_SPELLINGS = """
import os, pathlib, numpy as np, firedrake as fd, firedrake_netdg as nd
network = nd.cube_network(3)
network.cell_data["aperture"] = np.full(len(network.cells), 0.5)
mesh = nd.NetworkMesh(network)
a = mesh.field("aperture")
for kappa in 2, "aperture", fd.Constant(3), 3 * a**2, a**3 / (12 * 1e-3), a**2.5 / (12 * 2e-3):
    nd.Diffusion(mesh, kappa=kappa, bcs=[nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]).solve()
    print(len(list(pathlib.Path(os.environ["PYOP2_CACHE_DIR"]).rglob("*.so"))))
"""


def at_a_terminal(script, cache):
    """What the script prints, and what it shows on a terminal."""
    folders = {
        "PYOP2_CACHE_DIR": cache / "pyop2",
        "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": cache / "tsfc",
    }
    screen, terminal = pty.openpty()
    command, variables = [sys.executable, "-c", script], os.environ | folders | {"PYTHONPATH": ROOT}
    printed = subprocess.check_output(command, env=variables, stderr=terminal, text=True)
    os.write(terminal, b".")  # so that there is something to read
    shown = os.read(screen, 10_000).decode()
    os.close(screen)
    os.close(terminal)
    return printed, shown


def test_six_spellings_of_kappa_compile_one_set_of_kernels_once(tmp_path):
    printed, shown = at_a_terminal(SIX_SPELLINGS, tmp_path)
    assert printed.split() == ["6"] * 6 and shown.count("Compiling kernels") == 1
    printed, shown = at_a_terminal(SIX_SPELLINGS, tmp_path)
    assert printed.split() == ["6"] * 6 and "Compiling" not in shown


@pytest.fixture(scope="module")
def mesh():
    network = nd.cube_network(3)
    network.cell_data["a"] = np.linspace(1, 2, len(network.cells))
    network.point_data["r"] = np.linspace(0, 3, len(network.points))
    return nd.NetworkMesh(network)


def load(mesh, expression):
    v = fd.TestFunction(mesh.functions.space("DG", 0))
    return coefficient(expression) * v * fd.dx(degree=2)


def test_no_number_reaches_the_form_that_is_compiled(mesh):
    x, t = fd.SpatialCoordinate(mesh.whole), fd.Constant(0.3)

    def bump(height, centre, width, power):
        distance = (x[0] - centre) ** 2 + (x[1] - height) ** 2
        return height * fd.exp(-distance / width) + (centre + x[1]) ** power

    spellings = [bump(2, 0.5, 0.5, 1.5), bump(7.5, 3, 0.1, 0.3), bump(fd.sin(t), t, 2, 1 + t)]
    assert len({StandIns(load(mesh, own)).form.signature() for own in spellings}) == 1
    assert len({without_literals(load(mesh, own)).signature() for own in spellings[:2]}) == 1
    for own in spellings:
        expected = fd.assemble(load(mesh, own)).dat.data_ro
        assert assembled(load(mesh, own)).dat.data_ro == approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", ["by cell", "by the mesh", "uniform", "formula"])
def test_stand_ins_follow_their_inputs(mesh, kind):
    a, t = mesh.field("a").copy(deepcopy=True), fd.Constant(1.0)
    factor = {
        "by cell": a**1.5,
        "by the mesh": a * fd.CellVolume(mesh.whole),
        "uniform": 2,
        "formula": a * fd.SpatialCoordinate(mesh.whole)[0],
    }[kind]
    form = load(mesh, fd.exp(t) * factor)
    shared = StandIns(form)
    for value in (2.0, -0.5):
        t.assign(value)
        a.dat.data[:] *= 3
        found = shared.before(lambda: fd.assemble(shared.form))()
        assert found.dat.data_ro == approx(fd.assemble(form).dat.data_ro, rel=1e-12)


def test_numpy_evaluates_as_firedrake_interpolates(mesh, monkeypatch):
    monkeypatch.setattr(evaluation, "BATCH", 7)
    x, a, r = fd.SpatialCoordinate(mesh.whole), mesh.field("a"), mesh.field("r")
    c, s = fd.Constant([[1, 2, 3], [4, 5, 6], [7, 8, 10]]), (0.1 + x[0] + x[1]) / 3
    functions = "sqrt exp ln sin cos tan sinh cosh tanh asin acos atan erf"
    is_inside = ufl.Or(ufl.And(x[0] < 0.4, ufl.Not(x[1] >= 0.6)), ufl.And(a > 1.7, ufl.ne(a, 9)))
    parts = [getattr(ufl, name)(s) for name in functions.split()]
    parts += [ufl.atan2(x[2], a), ufl.min_value(r, a), ufl.max_value(r, a), abs(r - 1) ** a]
    parts += [ufl.conditional(is_inside, r, a), ufl.dot(c * x, x), ufl.inv(c * a)[0, 1]]
    vector, space = ufl.as_vector(parts), mesh.functions.space("DG", 2, (len(parts),), "equispaced")
    assert len(evaluation.Evaluator(vector).leaves) == 4
    expected = cell_values(fd.Function(space).interpolate(vector))
    assert evaluation.nodal_values(vector, space) == approx(expected, rel=1e-12, abs=1e-13)


def test_what_numpy_cannot_evaluate_is_interpolated(mesh):
    height = fd.Function(mesh.functions.space("CG", 1))
    height.dat.data[:] = mesh.whole.coordinates.dat.data_ro[:, 2]
    slopes = evaluation.nodal_values(2 * fd.grad(height)[2], mesh.functions.space("DG", 0))
    assert set(slopes.round(10).ravel()) == {0, 2}
