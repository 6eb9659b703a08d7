"""Starling's and Kedem and Katchalsky's laws, bounds across a wall, and κ(u) round a vessel."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from scipy.optimize import brentq
from tissue_cases import at, leaky_tube, on_coarse_cells, straight_vessel

import firedrake_netdg as nd

SIDES = ["xmin", "xmax", "ymin", "ymax"]


@pytest.mark.validation
def test_baxter_and_jains_tumour():
    """An eighth of a ball, in cm, s and mmHg, with 200 cm² of wall in each cm³."""
    size, radius, kappa, permeability = 0.1, 5e-4, 4.13e-8, 2.8e-7
    spacing, oncotic = np.sqrt(2 * np.pi * radius / 200), 0.82 * (20 - 15)
    x, y = (own.ravel() for own in np.meshgrid(*[np.arange(spacing / 2, size, spacing)] * 2))
    x, y = (own[np.hypot(x, y) < 0.998 * size] for own in (x, y))
    tops = np.column_stack([x, y, np.sqrt((0.9988 * size) ** 2 - x**2 - y**2)])
    pairs = np.arange(2 * len(x)).reshape(2, -1).T
    data = {"radius": np.full(len(x), radius)}
    vessels = nd.Network(np.r_[tops * (1, 1, 0), tops], pairs, cell_data=data)
    block = nd.Bulk.around(vessels, size / 24, box=[(0, 0, 0), (size,) * 3])
    shrink = block.points.max(axis=1) / np.linalg.norm(block.points, axis=1).clip(1e-30)
    ball = nd.BulkMesh(nd.Bulk(block.points * shrink[:, None], block.cells, tags=block.tags))
    rim = nd.Dirichlet(0, ["xmax", "ymax", "zmax"])
    flow = nd.Coupled(
        nd.Diffusion(ball, kappa=kappa, bcs=[rim], scheme=nd.Continuous()),
        nd.Diffusion(nd.NetworkMesh(vessels, h=size / 24), kappa=1e-6, bcs=[nd.Dirichlet(15.6)]),
        permeability,
        oncotic=oncotic,
    ).solve()

    alpha, driving = size * np.sqrt(200 * permeability / kappa), 15.6 - oncotic
    r = np.array([0.1, 0.4, 0.6, 0.8])
    exact = driving * (1 - np.sinh(alpha * r) / (r * np.sinh(alpha)))
    assert at(flow.bulk, size * np.outer(r, [0.6, 0.64, 0.48])) == approx(exact, rel=0.02)
    oozing = np.pi / 2 * size * kappa * driving * (alpha / np.tanh(alpha) - 1)
    assert flow.exchange == approx(oozing, rel=0.02) and flow.balance["imbalance"] < 1e-8


def test_a_tube_filters_at_one_end_and_absorbs_at_the_other():
    oncotic = fd.Constant(0.0)
    model = leaky_tube(oncotic)
    for value in (0.2, 0.5):
        oncotic.assign(value)
        flow, z = model.solve(), np.linspace(0.1, 0.9, 5)
        exact = value + ((1 - value) * np.sinh(1 - z) - value * np.sinh(z)) / np.sinh(1)
        assert at(flow.network, np.outer(z - 0.5, [0, 0, 1])) == approx(exact, rel=0.002)
        assert flow.exchange == approx((1 - 2 * value) * np.tanh(0.5), abs=1e-3)


def solute(flow, reflection, **options):
    tissue = nd.Transport(flow.bulk, **options)
    blood = nd.Transport(flow.network, bcs=[nd.Dirichlet(1, 0)], **options)
    return nd.Coupled(tissue, blood, 0, reflection=reflection)


@pytest.mark.parametrize("reflection", [0, 0.5, 1])
def test_what_a_leaky_tube_reflects_is_concentrated(reflection):
    """With Q = cosh(1 − z) / sinh 1, c is (Q₀ / Q) to the power of σ."""
    model, z = solute(leaky_tube().solve(), 0.25), np.array([0.25, 0.5, 0.95])
    model.solve()
    model.reflection = reflection
    found, exact = model.solve(), (np.cosh(1) / np.cosh(1 - z)) ** reflection
    assert at(found.network, np.outer(z - 0.5, [0, 0, 1])) == approx(exact, rel=0.002)
    passed = (np.cosh(1) - np.cosh(1) ** reflection) / np.sinh(1)
    assert found.exchange == approx(passed, abs=1e-3) and found.balance["imbalance"] < 1e-8


def test_an_oncotic_pressure_may_depend_on_the_unknown():
    model = leaky_tube()
    model.oncotic = 0.75 * model.network.u
    flow = model.solve()
    assert flow.exchange == approx(np.tanh(0.25) / 2, rel=0.005) and flow.iterations <= 2


def test_each_option_needs_its_own_kind_of_model():
    flow = leaky_tube()
    for model, name, value, message in [
        (leaky_tube(), "reflection", 0.5, "reflection= for that of two"),
        (solute(flow.solve(), 0), "oncotic", 1, "oncotic= is for"),
        (solute(flow.solve(), 0), "reflection", 1.5, "not from 0 to 1"),
        (flow, "oncotic", np.nan, "oncotic"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            setattr(model, name, value)
            model.solve()


@on_coarse_cells
def test_a_drug_that_diffuses_keeps_its_bounds_and_its_mass():
    flow = leaky_tube(leak=0.2).solve()

    def dosed(bounds):
        drug = solute(flow, 0.5, diffusion=1e-3, bounds=bounds)
        drug.exchange, lowest = 0.5, 0
        for _ in range(8):
            drug.step(0.02)
            lowest = min(lowest, *(part.c.dat.data_ro.min() for part in (drug.bulk, drug.network)))
        return drug, lowest

    (free, undershoot), (bounded, lowest) = dosed(None), dosed((0, np.inf))
    assert undershoot < -1e-4 and lowest >= -1e-14
    parts = bounded.bulk, bounded.network
    assert bounded.mass == approx(sum(part.added - part.left for part in parts), rel=1e-9)
    assert bounded.bulk.mass == approx(free.bulk.mass, rel=0.02)


@on_coarse_cells
def test_bounds_that_the_true_solution_passes_warn():
    drug = solute(leaky_tube(leak=9).solve(), 1, bounds=(0, 1))
    with pytest.warns(nd.NetworkWarning, match="a reflection take it beyond"):
        drug.solve()


@pytest.mark.parametrize("inside", [-8.0, 3.0])
def test_the_near_field_follows_kappa_through_its_potential(inside):
    """With κ = exp(u), that is the potential too, and it falls as the logarithm of the distance."""
    radius, permeability = 0.005, 400.0
    tissue, network, _, _, r = straight_vessel(12, radius, through=(0.02, 0.01))
    resistance = np.log(0.5 / radius) / (2 * np.pi)
    conductance = 2 * np.pi * radius * permeability
    wall = brentq(lambda w: conductance * (inside - w) - (np.exp(w) - 1) / resistance, -9, 4)
    exact = conductance * (inside - wall)
    far = fd.ln(1 - exact / (2 * np.pi) * fd.ln(r / 0.5))
    soil = nd.Diffusion(tissue, bcs=[nd.Dirichlet(far, SIDES)], scheme=nd.Continuous())
    soil.kappa = fd.exp(soil.u)
    root = nd.Diffusion(network, kappa=1e6, bcs=[nd.Dirichlet(inside)])
    root.u.assign(inside)
    found = nd.Coupled(soil, root, permeability).solve()
    assert found.exchange == approx(exact, rel=0.02)
    root.bcs = [nd.Dirichlet(inside + 1e-3)]
    assert nd.Coupled(soil, root, permeability).solve().iterations <= 4


@long_steps
@pytest.mark.parametrize(
    ("bounds", "inlet", "source"), [((0, np.inf), 1, -1.5), ((0, 1), 1, 0.3), ((300, 311), 310, 10)]
)
def test_bounds_that_a_source_breaks_warn_at_any_offset(bounds, inlet, source):
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)]), h=0.05)
    flow = nd.Diffusion(mesh, bcs=[nd.Inflow(1, 0), nd.Dirichlet(0, 1)]).solve()
    options = {
        "bcs": [nd.Dirichlet(inlet, 0)],
        "bounds": bounds,
        "source": source,
        "initial": inlet,
    }
    for act in (nd.System.solve, lambda system: system.run(2, 0.1)):
        with pytest.warns(nd.NetworkWarning, match="Widen them"):
            act(nd.System(nd.Transport(flow, **options)))


@pytest.mark.parametrize("permeability", [0, 0.3])
def test_solute_piles_up_at_a_wall_that_absorbs_and_reflects(permeability):
    """Fluid enters the vessel at a speed of 1, from tissue that has c = 1 at a distance of 0.5."""
    radius, diffusion, passing = 0.005, 0.02, permeability + 0.1
    tissue, vessel, _, _, r = straight_vessel(10, radius, through=(0.02, 0.01))
    drop = radius * np.log(0.5 / radius)
    far = [nd.Dirichlet(radius * fd.ln(r / 0.5), SIDES)]
    flow = nd.Coupled(
        nd.Diffusion(tissue, bcs=far),
        nd.Diffusion(
            vessel, kappa=1e6, bcs=[nd.Dirichlet(-2 * drop, 0), nd.Dirichlet(-2 * drop - 1e-5, 1)]
        ),
        1 / drop,
    ).solve()
    exact = passing / (passing + (1 - passing) * np.exp(-drop / diffusion))
    held = [nd.Dirichlet(exact + (1 - exact) * (r / 0.5) ** (-radius / diffusion), SIDES)]
    outside = nd.Transport(flow.bulk, diffusion=diffusion, bcs=held)
    model = nd.Coupled(outside, nd.Transport(flow.network), permeability, reflection=0.9)
    assert model.solve().exchange / flow.exchange == approx(exact, rel=0.06)


@pytest.mark.parametrize("reflection", [0, 0.95])
def test_fluid_that_leaves_a_vessel_flushes_the_near_field(reflection):
    """It leaves at a speed of 1, with a Péclet number of 0.9 within the ring."""
    radius, diffusion, permeability = 0.005, 0.0175, 0.5
    tissue, vessel, _, _, r = straight_vessel(10, radius, through=(0.02, 0.01))
    drop = radius * np.log(0.5 / radius)
    ends = [nd.Dirichlet(2 * drop + 1e-5, 0), nd.Dirichlet(2 * drop, 1)]
    flow = nd.Coupled(
        nd.Diffusion(tissue, bcs=[nd.Dirichlet(-radius * fd.ln(r / 0.5), SIDES)]),
        nd.Diffusion(vessel, kappa=1e6, bcs=ends),
        1 / drop,
    ).solve()
    # The steady profile is a + b r^(R / D), with c = 0 at a distance of 0.5.
    at_wall = 1 - np.exp(-drop / diffusion)
    exact = (permeability + 1 - reflection) / (1 + permeability * at_wall)
    held = [nd.Dirichlet(exact * (1 - (r / 0.5) ** (radius / diffusion)), SIDES)]
    outside = nd.Transport(flow.bulk, diffusion=diffusion, bcs=held)
    inside = nd.Transport(flow.network, bcs=[nd.Dirichlet(1, 0)])
    model = nd.Coupled(outside, inside, permeability, reflection=reflection)
    assert model.solve().exchange / flow.exchange == approx(exact, rel=0.03)
