"""The mean transit time is the volume over the flow, or says why it may not be."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps

import firedrake_netdg as nd

INLET = [nd.Dirichlet(1, [0])]


@pytest.fixture(scope="module")
def fork():
    """A flow of 3 parts into 2 and 1. The outlets' times are 1 + 1 and 1 + 4."""
    network = nd.Network([(0, 0), (3, 0), (3, 2), (7, 0)], [(0, 1), (1, 2), (1, 3)])
    bcs = [nd.Inflow(3, [0]), nd.Dirichlet(0, [2, 3])]
    return nd.Diffusion(nd.NetworkMesh(network, h=0.1), bcs=bcs, layout="whole").solve()


@long_steps
@pytest.mark.parametrize("dt", [0.3, 3, 100])
@pytest.mark.parametrize("options", [{}, {"degree": 0}, {"bounds": (0, 1)}], ids=str)
def test_a_step_gives_it_however_long_the_time_steps(fork, dt, options):
    curve = nd.Transport(fork, bcs=INLET, **options).run(20 + 25 * dt, dt)
    assert curve.mean_transit_time() == approx(3, rel=1e-4)


@long_steps
@pytest.mark.parametrize("degree", [0, 1])
def test_so_does_each_outlet_and_a_pulse(fork, degree):
    curves = nd.Transport(fork, degree, bcs=INLET).run(1000, 50, outlets={"a": [2], "b": [3]})
    assert [curve.mean_transit_time() for curve in curves.values()] == approx([2, 5], rel=1e-4)
    t = fd.Constant(0)
    pulse = nd.Transport(
        fork, degree, bcs=[nd.Dirichlet(fd.conditional(t < 50, 1, 0), [0])], time=t
    )
    with pytest.warns(nd.NetworkWarning, match="entered at a mean time of 25"):
        assert pulse.run(1000, 50).mean_transit_time("pulse") == approx(25 + 3, rel=1e-4)
    filled = nd.Transport(fork, degree, initial={0: 1.0})
    assert filled.run(1000, 50, outlets=[3]).mean_transit_time("pulse") == approx(4.5, rel=0.01)


@long_steps
def test_a_curve_without_exact_accounts_warns_of_long_steps(fork):
    curve = nd.Transport(fork, bcs=INLET, bounds=(0, 1)).run(1000, 50, outlets=[3])
    for each in (curve, nd.Breakthrough(curve.times, curve.concentrations)):
        with pytest.warns(nd.NetworkWarning, match="steps are too long"):
            each.mean_transit_time()


@long_steps
@pytest.mark.parametrize("outlets", [None, [1]], ids=["all", "one of two"])
def test_tissue_that_still_fills_is_noticed(outlets):
    """It holds 100 times what the vessels do, behind a wall that takes a long time."""
    ends = [(0.3, 0.5, 0), (0.3, 0.5, 1), (0.8, 0.5, 0), (0.8, 0.5, 1)]
    network = nd.Network(ends, [(0, 1), (2, 3)], cell_data={"radius": [0.04] * 2})
    tissue = nd.BulkMesh(nd.Bulk.around(network, 0.25, box=[(0, 0, 0), (1, 1, 1)]))
    bcs = [nd.Inflow(0.5, [0, 2]), nd.Dirichlet(0, [1, 3])]
    flow = nd.Diffusion(nd.NetworkMesh(network, h=0.1), bcs=bcs, layout="whole").solve()
    store = nd.TransientDiffusion(tissue, scheme=nd.Continuous())
    model = nd.Coupled(store, nd.Transport(flow, bcs=[nd.Dirichlet(1, [0, 2])]), exchange=1e-4)
    with pytest.warns(
        nd.NetworkWarning, match=rf"from 0.01\d* to about {2.02 if outlets else 1.01}"
    ):
        model.run(0.2, 0.01, outlets=outlets).mean_transit_time()
    curve = model.run(1e6, 2e4, outlets=outlets)
    assert curve.mean_transit_time() == approx(1 + 2 * np.pi * 0.04**2, rel=1e-3)
