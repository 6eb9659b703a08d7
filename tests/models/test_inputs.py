"""An input is read anew, or changing it raises."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from references import LAYOUTS, star, star_flows, star_or_sheets, tip_conditions

import firedrake_netdg as nd

TIPS = [3.0, -1.0, 7.0, 0.5]


def rod(**data):
    return nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)], cell_data=data), h=0.125)


def ends():
    return [nd.Dirichlet(1, [0]), nd.Dirichlet(0, [1])]


def steady_flux(heat):
    for _ in range(3):
        heat.step(1e6)
    return heat.flux([1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_degree_and_layout_of_a_steady_problem(layout):
    problem = nd.Diffusion(rod(), source=2, bcs=[nd.Dirichlet(0)], layout=layout)
    x = fd.SpatialCoordinate(problem.mesh.whole)[0]
    assert problem.solve().error(x * (1 - x)) > 1e-4
    problem.degree = 3
    assert problem.solve().error(x * (1 - x)) < 1e-13
    problem.layout = "both"
    with pytest.raises(nd.NetworkError, match="no layout 'both'"):
        problem.solve()


@pytest.mark.parametrize("model", ["steady", "transient"])
def test_edits_of_the_networks_data(model):
    mesh = rod(k=[1.0])
    for kappa, factor in [("k", 1), (2 * mesh.field("k"), 2)]:
        problem = nd.Diffusion(mesh, kappa=kappa, bcs=ends())
        heat = nd.TransientDiffusion(mesh, kappa=kappa, bcs=ends())

        def flux(problem=problem, heat=heat):
            return problem.solve().flux([1]) if model == "steady" else steady_flux(heat)

        mesh.network.cell_data["k"] = np.array([3.0])
        assert flux() == approx(3 * factor)
        mesh.network.cell_data["k"][0] = 5
        assert flux() == approx(5 * factor)


def test_edits_that_the_mesh_cannot_follow():
    network = star(cell_data={"k": np.ones(4), "length": np.full(4, 3.0)})
    mesh = nd.NetworkMesh(network)
    problem = nd.Diffusion(mesh, kappa="k", bcs=[nd.Dirichlet(0)], layout="whole")
    network.cell_data["k"] = np.full(4, 2.0)
    with pytest.warns(nd.NetworkWarning, match="'k' was set after.*mesh.network"):
        problem.solve()
    mesh.network.cell_data["k"] = np.ones(3)
    with pytest.raises(nd.NetworkError, match="one entry for each of 4 cells"):
        problem.solve()
    mesh.network.cell_data["length"][0] = 4
    with pytest.raises(nd.NetworkError, match="'length'.*new NetworkMesh"):
        problem.solve()


def test_every_argument_of_a_transient_model():
    bcs, kappa = ends(), np.array([2.0])
    heat = nd.TransientDiffusion(rod(), bcs=bcs)
    assert steady_flux(heat) == approx(1)
    for change, flux in [
        (lambda: setattr(heat, "kappa", kappa), 2),
        (lambda: kappa.fill(4), 4),
        (lambda: setattr(bcs[0], "value", 2), 8),
        (lambda: setattr(heat, "source", 2), 9),
        (lambda: bcs.pop(0), 2),
        (lambda: setattr(heat, "bcs", [nd.Inflow(5, [0]), nd.Robin(0, [1])]), 7),
    ]:
        change()
        assert steady_flux(heat) == approx(flux)
    heat.bcs, heat.storage = [], 4
    heat.u.assign(1)
    heat.step(3)
    assert heat.node_values == approx(2.5)


@long_steps
def test_every_argument_of_a_transport():
    mesh = rod()
    problem = nd.Diffusion(mesh, bcs=ends(), layout="whole")
    tracer = nd.Transport(problem.solve(), 2, bcs=[nd.Dirichlet(1, [0])])
    problem.kappa = 4
    for name, value, outlet in [
        ("bcs", [nd.Dirichlet(3, [0])], 3),
        ("source", 1, 4),
        ("flow", problem.solve(), 3.25),
        ("source", 0, 3),
        ("decay", 4, 3 * np.exp(-1)),
        ("storage", 2, 3 * np.exp(-2)),
    ]:
        setattr(tracer, name, value)
        curve = tracer.run(float(tracer.time) + 30, 1)
        assert curve.concentrations[-1] == approx(outlet, rel=1e-5)
        assert tracer.mass == approx(tracer.added - tracer.left - tracer.decayed)
    tracer.flow = nd.Diffusion(rod(), bcs=ends(), layout="whole").solve()
    with pytest.raises(nd.NetworkError, match="another mesh"):
        tracer.step(1)


def test_what_cannot_be_replaced_says_what_to_do():
    problem = nd.Diffusion(rod(), bcs=ends(), layout="whole")
    heat, tracer = nd.TransientDiffusion(problem.mesh), nd.Transport(problem.solve())
    cases = [(model, "mesh") for model in (problem, heat, tracer)] + [(heat, "u"), (tracer, "c")]
    cases += [(model, name) for model in (heat, tracer) for name in ("degree", "initial", "time")]
    for model, name in cases:
        with pytest.raises(nd.NetworkError, match=f"The {name} of this .* cannot be replaced. \\w"):
            setattr(model, name, 2)
    heat.u += 1
    heat.step(1)
    assert heat.node_values == approx(1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("solve_first", [False, True])
@pytest.mark.parametrize("scheme", [None, nd.InteriorPenalty(penalty=30)])
def test_scaled_coordinates(layout, dimension, solve_first, scheme):
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    problem = nd.Diffusion(mesh, bcs=tip_conditions(TIPS), scheme=scheme, layout=layout)
    expected = star_flows(1, TIPS)[1][1]
    before = problem.solve() if solve_first else None
    mesh.whole.coordinates.dat.data[:] *= 1e-3
    assert problem.solve().flux("tip1") == approx(expected * 1e3 ** (2 - dimension))
    if before:
        assert before.flux("tip1") == approx(expected)
        with pytest.raises(nd.NetworkError, match="before it was moved"):
            nd.Transport(before)


def test_a_mesh_that_moves_under_a_transient_model():
    heat = nd.TransientDiffusion(rod(), bcs=ends())
    heat.step(1)
    heat.mesh.whole.coordinates.dat.data[:] *= 4
    assert steady_flux(heat) == approx(0.25)
    with pytest.warns(nd.NetworkWarning, match="predicate sees the network's own"):
        heat.flux(lambda x: x[0] > 0.5)


def test_domains_that_are_moved_apart_are_refused():
    mesh = nd.NetworkMesh(star())
    mesh.domains[0].coordinates.dat.data[:] += 1
    with pytest.raises(nd.NetworkError, match="no longer meet"):
        nd.Diffusion(mesh, bcs=[nd.Dirichlet(0)]).solve()


@pytest.mark.parametrize("name", ["kappa", "storage", "diffusion"])
def test_a_coefficient_that_turns_negative_is_an_error(name):
    mesh, t = rod(), fd.Constant(0)
    if name == "diffusion":
        flow = nd.Diffusion(mesh, bcs=ends(), layout="whole").solve()
        model = nd.Transport(flow, diffusion=1 - t, bcs=ends(), time=t)
    else:
        model = nd.TransientDiffusion(mesh, bcs=ends(), time=t, **{name: 1 - t})
    model.run(0.9, 0.3)
    before = model.node_values
    with pytest.raises(nd.NetworkError, match=f"At t = 1.*{name} is not positive"):
        model.step(0.3)
    assert float(t) == 0.9 and (model.node_values == before).all()
