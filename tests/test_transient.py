from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
from references import WIDTHS, distance_from_hub, star_or_sheets, tip_conditions
from scipy.optimize import brentq

import firedrake_netdg as nd


@pytest.mark.parametrize("dimension", [1, 2])
def test_an_eigenmode_of_a_star_decays_at_its_rate(dimension, tmp_path):
    """sin k(L - r) / sin kL on each arm meets Kirchhoff's law where Σ cot kL = 0."""
    k = brentq(lambda k: (1 / np.tan(k * WIDTHS)).sum(), 0.1, np.pi / 2 - 1e-9)
    mesh = nd.NetworkMesh(star_or_sheets(dimension, 6))
    length = fd.Function(mesh.field("domain").function_space())
    length.dat.data[:] = WIDTHS[mesh.field("domain").dat.data_ro.astype(int)]
    mode = fd.sin(k * (length - distance_from_hub(mesh))) / fd.sin(k * length)
    model = nd.TransientDiffusion(
        mesh, 2, kappa=3, storage=2, initial=mode, bcs=tip_conditions([0] * 4)
    )
    u = model.run(0.5, dt=0.021, output=tmp_path / "mode.pvd", every=10)
    decay = np.exp(-1.5 * k**2 * 0.5)
    assert fd.norm(u - decay * mode) < 2e-4 * fd.norm(u)
    series = {
        float(s.get("timestep")): s.get("file")
        for s in ElementTree.parse(tmp_path / "mode.pvd").iter("DataSet")
    }
    assert list(series) == pytest.approx([0, 5 / 24, 10 / 24, 0.5])
    first, *_, last = (
        meshio.read(tmp_path / name).point_data["u"].max() for name in series.values()
    )
    assert last / first == pytest.approx(decay, rel=1e-3)


def test_a_later_run_continues_its_series(tmp_path):
    model = nd.TransientDiffusion(nd.NetworkMesh(star_or_sheets(1)), source=1)
    for until in (1, 3):
        model.run(until, dt=1, output=tmp_path / "u.pvd")
    series = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    values = [meshio.read(tmp_path / s.get("file")).point_data["u"].mean() for s in series]
    assert [float(s.get("timestep")) for s in series] == [0, 1, 2, 3] == pytest.approx(values)


@pytest.mark.parametrize("preset", [None, "two-level"])
def test_data_may_depend_on_time_in_any_units(preset):
    mesh, t = nd.NetworkMesh(star_or_sheets(1)), fd.Constant(1)
    model = nd.TransientDiffusion(
        mesh,
        kappa=1e-23,
        storage=1e-20,
        time=t,
        bcs=[nd.Inflow(1e-20 * t, "hub")],
        solver_parameters=preset,
    )
    assert fd.assemble(model.run(3, dt=0.5) * fd.dx) == pytest.approx((3**2 - 1) / 2)
    assert float(t) == 3


def test_bad_input_is_explained():
    mesh = nd.NetworkMesh(star_or_sheets(1))
    with pytest.raises(nd.NetworkError, match="storage is not positive"):
        nd.TransientDiffusion(mesh, storage={0: 1})
    model = nd.TransientDiffusion(mesh)
    for arguments, message in [
        ((1, 0), "time step"),
        ((0, 1), "later time"),
        ((1, 1, "a.vtu"), "suffix .pvd"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            model.run(*arguments)
