"""Steps in the change of what is stored, and what a storage that depends on u loses."""

import firedrake as fd
import irksome
import numpy as np
import pytest
import time_cases as cases
from comparisons import approx
from expected_warnings import long_steps
from time_cases import rod

import firedrake_netdg as nd

steep = pytest.mark.filterwarnings("ignore:The unknown makes κ vary")


@steep
@long_steps
@pytest.mark.parametrize("days, dt", [(0.2, 0.1), (0.2, None), (1, 1)])
def test_dry_loam_gains_the_rain_that_falls(days, dt):
    soil, water = cases.rain(-660)
    before = water()
    assert soil.mass == approx(before, rel=1e-12)
    soil.run(days, dt)
    assert water() - before == approx(0.5 * days, rel=1e-6) and soil.mass == approx(water())
    assert soil.balance["storage"] == approx(0.5, rel=1e-6) and soil.balance["imbalance"] < 1e-6


@long_steps
def test_a_storage_that_depends_on_u_shows_what_it_loses():
    soil, water = cases.rain(-200, stored=False, tableau=irksome.BackwardEuler())
    before = water()
    with pytest.warns(nd.NetworkWarning, match="do not conserve mass.*stored=") as caught:
        soil.run(0.4, 0.05)
    gain = water() - before
    assert sum("conserve" in str(own.message) for own in caught) == 1
    assert soil.balance["lost"] == approx(0.2 - gain, rel=1e-3) and gain < 0.19
    assert soil.balance["imbalance"] == approx(0.2 / gain - 1, rel=0.01)


@steep
def test_chosen_steps_lose_too_little_to_warn():
    soil, water = cases.rain(-200, stored=False)
    before = water()
    soil.run(0.4)
    assert water() - before == approx(0.2, rel=1e-3)


@long_steps
@pytest.mark.parametrize("degree, dt", [(1, 1), (1, 0.1), (1, None), (0, 0.1)])
def test_a_freundlich_front_conserves_mass_and_has_the_speed_of_its_shock(degree, dt):
    model = cases.freundlich(degree)
    model.run(2, dt, accuracy=None if dt else 0.01)
    held = fd.assemble((model.c + fd.max_value(model.c, 0) ** 0.7) * fd.dx(degree=2 * degree + 4))
    assert model.added - model.left == approx(held, rel=1e-6) and model.mass == approx(held)
    x, c = model.along((0, 0), (2, 0))
    assert dt == 1 or np.interp(-0.5, -c, x) == approx(1, abs=0.03)


def test_a_linear_law_gives_what_its_storage_does():
    def heated(**options):
        return nd.TransientDiffusion(rod(1, 0.25), bcs=[nd.Inflow(1, [0])], **options).run(1, 0.1)

    expected = heated(storage=3).dat.data_ro
    assert heated(stored=lambda u: 1e3 + 3 * u).dat.data_ro == approx(expected, abs=1e-8)


def test_a_law_may_hold_the_time_and_another_unknown():
    """Nothing flows, so (1 + t + b) a stays 1 while b = t."""
    mesh, t = rod(1, 1), fd.Constant(0)
    a = nd.TransientDiffusion(mesh, kappa=0, initial=1, time=t)
    b = nd.TransientDiffusion(mesh, kappa=0, source=1, time=t)
    a.stored = (1 + t + b.u) * a.u
    nd.System(a, b).run(2)
    assert a.node_values == approx([0.2, 0.2], rel=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"stored": 2}, "must depend on the model's u"),
        ({"stored": lambda u: u**3, "storage": 2}, "place of storage"),
        ({"stored": lambda u: u**3, "tableau": irksome.RadauIIA(2)}, "diagonally implicit"),
        ({"stored": lambda u: -u, "initial": 1}, "falls as u rises"),
        ({"stored": lambda u: u**0.5, "initial": -1}, "NaN or infinite.*max_value"),
    ],
)
def test_laws_that_cannot_work_are_refused(options, message):
    with pytest.raises(nd.NetworkError, match=message):
        nd.TransientDiffusion(rod(1, 1), **options).step(1)


def test_the_limiter_is_refused():
    with pytest.raises(nd.NetworkError, match="degree=0"):
        cases.freundlich(bounds=(0, 1))
