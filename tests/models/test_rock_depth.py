"""Diffusion from fractures into rock is right, or says how wrong it is."""

import re
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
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


def plain_rock():
    return nd.Bulk.from_segments([[(0, 0), (LENGTH, 0)]], box=[(0, -20), (LENGTH, 20)])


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


def stated_factor(caught):
    (warning,) = caught
    return float(re.search(r"about (\S+) times", str(warning.message))[1])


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
    assert too_much > 3 and stated_factor(caught) == approx(too_much, rel=0.25)


def test_a_small_excess_that_adds_up_along_a_long_way():
    decay = 7e-12
    model, travel, k = tracer(plain_rock(), 1.9, decay)
    with pytest.warns(nd.NetworkWarning, match="too low by a factor of") as caught:
        found = model.run(1e13, 1e12).concentrations[-1]
    stated = float(re.search(r"factor of (\S+)", str(caught[0].message))[1])
    assert stated_factor(caught) < 1.11
    assert 1.25 < stated < np.exp(-decay * travel - 2 * k * decay**0.5) / found < stated**2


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


@pytest.mark.parametrize("scheme", [None, nd.Continuous()], ids=["DG", "continuous"])
@pytest.mark.parametrize("depth", [0.05, 0.002])
def test_uptake_is_that_of_a_half_space_or_warns_by_how_much(scheme, depth):
    rock = nd.Bulk.from_segments([[(0, 0.5), (1, 0.5)]], 0.05, box=[(0, 0), (1, 1)])
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    crack = nd.TransientDiffusion(network, storage=1e9, initial=1)
    in_time = nd.Coupled(nd.TransientDiffusion(bulk, kappa=depth**2, scheme=scheme), crack, 1e4)
    held = nd.Diffusion(network, kappa=1e6, bcs=[nd.Dirichlet(1)], layout="whole")
    steady = nd.Coupled(nd.Diffusion(bulk, kappa=depth**2, reaction=1, scheme=scheme), held, 1e4)

    def over_a_run():
        in_time.run(1, 0.1)
        return in_time.exchanged / (4 * depth / np.pi**0.5)

    for over_exact in (over_a_run, lambda: steady.solve().exchange / (2 * depth)):
        with nullcontext() if depth > 0.01 else pytest.warns(nd.NetworkWarning) as caught:
            ratio = over_exact()
        assert ratio == (approx(stated_factor(caught), rel=0.3) if caught else approx(1, rel=0.05))
