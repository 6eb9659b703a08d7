"""Diffusion from fractures into rock is right, or warns that the cells are too thick."""

import re

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from rock_cases import standard
from scipy.special import erfc

import firedrake_netdg as nd

YEAR, APERTURE, LENGTH, POROSITY, DIFFUSION = 3.156e7, 1e-4, 100.0, 0.005, 1e-11
STRONTIUM = np.log(2) / (28.8 * YEAR)


def graded_rock():
    depths = np.geomspace(2e-3, 20, 14)
    ys, xs = np.r_[-depths[::-1], 0, depths], np.linspace(0, LENGTH, 26)
    corner = (len(ys) * np.arange(25)[:, None] + np.arange(len(ys) - 1)).reshape(-1, 1, 1)
    cells = corner + np.array([[0, len(ys), len(ys) + 1], [0, len(ys) + 1, 1]])
    line = np.c_[xs, 0 * xs], np.c_[0:25, 1:26]
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=2).reshape(-1, 2)
    return nd.Bulk(points, cells.reshape(-1, 3), network=nd.Network(*line))


def plain_rock(h=None):
    return nd.Bulk.from_segments([[(0, 0), (LENGTH, 0)]], h, box=[(0, -20), (LENGTH, 20)])


def tracer(rock, drop, decay, inlet=1, **options):
    """With the water's travel time, and the coefficient of Tang, Frind and Sudicky (1981)."""
    bcs = [nd.Dirichlet(drop, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = standard(rock, 1e-22, bcs, aperture=APERTURE, viscosity=1e-3).solve()
    model = nd.Coupled(
        nd.Transport(flow.bulk, storage=POROSITY, diffusion=DIFFUSION, decay=decay),
        nd.Transport(flow.network, decay=decay, bcs=[nd.Dirichlet(inlet, "xmin")], **options),
        exchange=1e-3,
    )
    travel = APERTURE * LENGTH / flow.flux("xmax")
    return model, travel, POROSITY * DIFFUSION**0.5 * travel / APERTURE


def stated(caught):
    """The depth of diffusion, the cells' thickness, and their ratio."""
    (warning,) = caught
    words = r"reaches about (\S+) into.* are (\S+) thick, or (\S+) times"
    depth, thickness, ratio = map(float, re.search(words, str(warning.message)).groups())
    assert ratio == approx(thickness / depth, rel=0.1)  # the two lengths have two digits
    return depth, thickness, ratio


def named_cells(caught):
    return float(re.search(r"fractures about (\S+) thick", str(caught[0].message))[1])


@long_steps
def test_graded_rock_gives_tangs_curves_and_no_warning():
    model, travel, k = tracer(graded_rock(), 60, STRONTIUM)
    expected = np.exp(-STRONTIUM * travel - 2 * k * STRONTIUM**0.5)
    assert model.run(500 * YEAR, 10 * YEAR).concentrations[-1] == approx(expected, rel=0.02)
    model, travel, k = tracer(graded_rock(), 300, 0)
    expected = erfc(k / (50 * YEAR - travel) ** 0.5)
    assert model.run(50 * YEAR, 5 * YEAR).concentrations[-1] == approx(expected, rel=0.02)


def test_decay_sets_the_depth_however_long_the_run():
    model, travel, k = tracer(plain_rock(), 60, STRONTIUM)
    with pytest.warns(nd.NetworkWarning, match="diffusion reaches about 0.1") as caught:
        found = model.run(1e5 * YEAR, 1e4 * YEAR).concentrations[-1]
    too_much = (-np.log(found) - STRONTIUM * travel) / (2 * k * STRONTIUM**0.5)
    assert too_much > 3 and stated(caught)[0] == approx((DIFFUSION / STRONTIUM) ** 0.5, rel=0.05)


def test_a_small_excess_that_adds_up_along_a_long_way():
    decay = 7e-12
    model, travel, k = tracer(plain_rock(), 1.9, decay)
    with pytest.warns(nd.NetworkWarning, match="of the solute outlasts the decay") as caught:
        found = model.run(1e13, 1e12).concentrations[-1]
    assert stated(caught)[0] == approx((DIFFUSION / decay) ** 0.5, rel=0.05)
    exact = np.exp(-decay * travel - 2 * k * decay**0.5)
    assert found < exact / 1.25
    found = (
        tracer(plain_rock(named_cells(caught)), 1.9, decay)[0].run(1e13, 1e12).concentrations[-1]
    )
    assert found == approx(exact, rel=0.1)


@long_steps
def test_an_early_arrival_counts_in_a_long_run_and_after_a_long_wait():
    with pytest.warns(nd.NetworkWarning, match="fracture 0 are .* thick"):
        tracer(plain_rock(), 300, 0)[0].run(1000 * YEAR, 20 * YEAR)
    t = fd.Constant(0)
    model = tracer(plain_rock(), 300, 0, fd.conditional(t > 1e6 * YEAR, 1, 0), time=t)[0]
    model.step(1e6 * YEAR)
    with pytest.warns(nd.NetworkWarning, match="diffusion reaches"):
        model.step(20 * YEAR)


def test_short_first_steps_of_a_run_that_nothing_leaves_in_are_no_fault():
    models = [tracer(graded_rock(), 60, 0)[0] for _ in range(2)]
    models[0].bulk.storage = models[1].bulk.storage = 0.3
    models[0].run(0.003 * YEAR, 1e-4 * YEAR)
    with pytest.warns(nd.NetworkWarning, match="diffusion reaches"):
        models[1].step(1e-4 * YEAR)


@long_steps
def test_thick_cells_that_hold_most_of_the_solute_warn_though_they_take_little_of_the_flow():
    model, travel, k = tracer(plain_rock(10), 1e7, 0)
    with pytest.warns(nd.NetworkWarning, match="of the solute's mass is in such cells"):
        model.run(YEAR, YEAR / 4)
    assert model.bulk.mass > 10 * 4 * POROSITY * LENGTH * np.sqrt(DIFFUSION * YEAR / np.pi)


def half_space(scheme, depth, h, in_time):
    """The uptake from a crack that is held at 1, over the exact one."""
    box = [(0, 0.5 - 10 * h), (20 * h, 0.5 + 10 * h)]
    rock = nd.Bulk.from_segments([[(0, 0.5), (20 * h, 0.5)]], h, box=box)
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    if in_time:
        crack = nd.TransientDiffusion(network, storage=1e9, initial=1)
        model = nd.Coupled(nd.TransientDiffusion(bulk, kappa=depth**2, scheme=scheme), crack, 1e4)
        model.run(1, 0.1)
        return model.exchanged / (20 * h * 4 * depth / np.pi**0.5)
    held = nd.Diffusion(network, kappa=1e6, bcs=[nd.Dirichlet(1)], layout="whole")
    steady = nd.Coupled(nd.Diffusion(bulk, kappa=depth**2, reaction=1, scheme=scheme), held, 1e4)
    return steady.solve().exchange / (20 * h * 2 * depth)


@pytest.mark.parametrize("scheme", [None, nd.Continuous()], ids=["DG", "continuous"])
@pytest.mark.parametrize("in_time", [True, False], ids=["in time", "steady"])
def test_uptake_is_that_of_a_half_space_or_warns_with_the_cells_that_it_needs(scheme, in_time):
    assert half_space(scheme, 0.05, 0.05, in_time) == approx(1, rel=0.05)
    with pytest.warns(nd.NetworkWarning, match="diffusion reaches") as caught:
        assert half_space(scheme, 0.002, 0.05, in_time) > 2
    depth, thickness, _ = stated(caught)
    # A half-space has taken its present rate times twice its age.
    assert depth == approx(0.002 * (2**0.5 if in_time else 1), rel=0.05)
    assert 0.025 < thickness < 0.06
    if scheme is None:  # the layer is a sixth of the cell, and should be a quarter of the depth
        assert named_cells(caught) == approx(6 * depth / 4, rel=0.05)
    assert half_space(scheme, 0.002, named_cells(caught), in_time) == approx(1, rel=0.1)
