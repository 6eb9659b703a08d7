"""Formulas that the cells do not resolve."""

import re
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_netdg as nd
from firedrake_netdg.forms.intervals import Enclosure

OUTLET, CORNER = nd.Dirichlet(0, "xmax"), np.array([466_000.0, 6_692_000.0, -600.0])


@cache
def square():
    """It is 1 km wide, and lies at map coordinates. Also gives x and y from its middle."""
    corners = CORNER + [(-500, -500, 0), (500, -500, 0), (500, 500, 0), (-500, 500, 0)]
    mesh = nd.NetworkMesh(nd.Network.from_polygons([corners]))
    x = fd.SpatialCoordinate(mesh.whole) - fd.Constant(CORNER)
    return mesh, x[0], x[1]


def band(x, width):
    return fd.conditional(abs(x - 13.7) < width / 2, 1, 0)


def test_an_inflow_on_two_metres_of_an_edge_warns_with_its_integral():
    mesh, _, y = square()
    width = fd.Constant(2)
    model = nd.Diffusion(mesh, kappa=1e-6, bcs=[nd.Inflow(1e-6 * band(y, width), "xmin"), OUTLET])
    for _ in range(2):
        with pytest.warns(nd.NetworkWarning, match="formula of the Inflow condition") as caught:
            model.solve()
    low, high = map(float, re.search(r"between (\S+) and (\S+),", str(caught[0].message)).groups())
    assert 1.7e-6 < low <= 2e-6 <= high < 2.3e-6
    width.assign(600)
    assert model.solve().flux("xmax") == approx(6e-4, rel=0.1)


def test_a_narrow_source_barrier_or_given_value_warns():
    mesh, x, y = square()
    spot, drop = fd.exp(-((x - 101) ** 2 + (y - 13.7) ** 2)), [nd.Dirichlet(1, "xmin"), OUTLET]
    heated = nd.Dirichlet(300 + band(y, 2), "xmin"), nd.Dirichlet(300, "xmax")
    for name, options in [
        ("the source", {"source": spot, "bcs": drop}),
        ("1 / kappa", {"kappa": 1 - 0.9999 * band(x, 1), "bcs": drop}),
        ("the Dirichlet condition", {"bcs": heated}),
    ]:
        with pytest.warns(nd.NetworkWarning, match=f"do not resolve the formula of {name}"):
            nd.Diffusion(mesh, **options).solve()


def test_a_model_in_time_warns_once_of_a_source_and_of_its_initial_value():
    mesh, x, y = square()
    spot = fd.exp(-((x - 101) ** 2 + (y - 13.7) ** 2))
    with pytest.warns(nd.NetworkWarning, match="formula of the initial value"):
        model = nd.TransientDiffusion(mesh, initial=20 + spot, source=spot)
    with pytest.warns(nd.NetworkWarning, match="formula of the source") as caught:
        model.run(4, 1)
    assert len(caught) == 1


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("width", [0.2, 20, 40])
def test_a_barrier_through_cells_warns_where_the_flow_is_wrong(width, degree):
    mesh, x, _ = square()
    kappa, drop = 1e-3 - 0.9999e-3 * band(x, width), [nd.Dirichlet(1, "xmin"), OUTLET]
    with pytest.warns(nd.NetworkWarning, match="formula of 1 / kappa"):
        flow = nd.Diffusion(mesh, degree, kappa, bcs=drop).solve()
    assert flow.flux("xmax") > 1.2 * 1000 / (width / 1e-7 + (1000 - width) / 1e-3)


def test_a_steep_kappa_that_a_high_degree_resolves_is_quiet():
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)]))
    kappa, drop = fd.exp(4 * fd.SpatialCoordinate(mesh.whole)[0]), [nd.Dirichlet(1, "xmin"), OUTLET]
    exact = 4 / (1 - np.exp(-4))
    assert nd.Diffusion(mesh, 5, kappa, bcs=drop).solve().flux("xmax") == approx(exact, rel=0.01)


def test_a_long_thin_source_warns():
    mesh, x, _ = square()
    with pytest.warns(nd.NetworkWarning, match="formula of the source"):
        nd.Diffusion(mesh, source=band(x, 0.05), bcs=[OUTLET]).solve()


def test_a_narrow_pulse_between_the_regular_checks_warns():
    (mesh, _, y), t = square(), fd.Constant(0)
    pulse = band(y, 2) * fd.conditional(abs(t - 6) < 1.5, 1, 0)
    model = nd.TransientDiffusion(mesh, bcs=[nd.Inflow(pulse, "xmin")], time=t)
    model.run(4, 1)
    with pytest.warns(nd.NetworkWarning, match="formula of the Inflow"):
        model.step(1)


@settings(max_examples=20)
@given(st.floats(-9, 9), st.floats(-9, 9), st.floats(1e-3, 9))
def test_the_bounds_hold_at_every_point_of_a_box(a, b, width):
    mesh, x, y = square()
    low = CORNER + [[a, b, 0]]
    places = np.random.default_rng(0).uniform(low, low + width, (200, 3))
    p, q = (places - CORNER).T[:2]
    r = fd.as_vector([x, y])
    for formula, values in [
        (fd.sin(x) * fd.cos(3 * y) - x**3, np.sin(p) * np.cos(3 * q) - p**3),
        (fd.exp(-fd.dot(r, r)) + 1 / x, np.exp(-p * p - q * q) + 1 / p),
        (
            fd.sqrt(abs(x * y)) * fd.max_value(x, fd.tanh(y)),
            abs(p * q) ** 0.5 * np.maximum(p, np.tanh(q)),
        ),
        (
            fd.conditional(fd.And(x < 1, fd.Not(y > x)), x**2, -y),
            np.where((p < 1) & (q <= p), p**2, -q),
        ),
    ]:
        enclosure, slack = Enclosure(formula), 1e-7 * np.abs(values)
        lowest, highest = enclosure(np.zeros(1, int), low, low + width)
        assert (lowest <= values + slack).all() and (values - slack <= highest).all()
        assert enclosure(np.zeros(200, int), places, places)[0] == approx(
            values, abs=1e-9, rel=1e-7
        )
