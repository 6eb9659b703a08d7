"""Oxygen, against closed forms and against its own laws written out anew."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES
from scipy.optimize import brentq
from tissue_cases import at, on_coarse_cells, perfused_fork

import firedrake_netdg as nd

NANOLITRE_A_MINUTE = 1e6 / 60
UNITS = {"length": "µm"}


def content(p, haematocrit=0.4):
    return 0.5 * haematocrit * p**3 / (p**3 + 38**3) + 3.1e-5 * p


def test_the_content_is_that_of_greens():
    from firedrake_netdg.models.oxygen.laws import Hill

    p, blood, hill = np.array([20.0, 38, 50, 100]), np.ones(4), Hill(38, 3)
    held = hill.carried(p, blood, 0.4 * blood)[0]
    assert held == approx([0.026069, 0.101178, 0.140538, 0.192696], abs=1e-6)
    assert hill.pressure(held, blood, 0.4 * blood, 0 * p, 0 * p + 500) == approx(p, rel=1e-12)


def capillary(h=10.0, flow=2e4, length=400.0, side=50.0):
    """One vessel with a radius of 3 µm along a square prism."""
    data = {"radius": [3.0], "flow": [flow], "hematocrit": [0.4]}
    vessel = nd.Network([(0, 0, 0), (0, 0, length)], [(0, 1)], cell_data=data, units=UNITS)
    box = [(-side / 2, -side / 2, 0), (side / 2, side / 2, length)]
    return nd.NetworkMesh(vessel), nd.BulkMesh(nd.Bulk.around(vessel, h, box=box))


@pytest.mark.parametrize("flow", [2e4, -2e4])
def test_one_vessel_loses_its_content_linearly_and_its_tissue_follows_krogh(flow):
    """As Krogh did, this leaves out the diffusion along the vessel."""
    demand, area, across = 1e-3, 50**2, fd.Constant(np.diag([0.06, 0.06, 1e-4]))
    terms = {"diffusivity": across, "consumption": demand, "half_consumption": 1e-4}
    model = nd.Oxygen(*capillary(6.25, flow), 90, **terms)
    found, lost = model.solve(), demand * area
    along = np.array([100.0, 150, 200, 250, 300])
    travelled = along if flow > 0 else 400 - along
    blood = at(found.network, [(0, 0, z) for z in along])
    assert content(90) - content(blood) == approx(lost * travelled / 2e4, rel=0.01)
    assert found.extraction == approx(lost * 400 / (2e4 * content(90)), rel=1e-4)

    wall, reach = blood - 1.74 * lost, area / np.pi
    for r in (12, 18):  # at 22.5°, a square cell of tissue does not differ from Krogh's cylinder
        krogh = wall - demand / 0.06 * (reach / 2 * np.log(r / 3) - (r**2 - 9) / 4)
        points = [(r * np.cos(np.pi / 8), r * np.sin(np.pi / 8), z) for z in along]
        assert blood - at(found.bulk, points) == approx(blood - krogh, rel=0.02)


@pytest.mark.parametrize("haematocrits", [(0.1, 0.5), (0.0, 1.6 / 3)])
def test_a_fork_that_parts_red_cells_unevenly_has_one_po2(haematocrits):
    found = perfused_fork(haematocrits).solve()
    starts = at(found.network, [(100 + 2e-6, side * 1e-6, 0) for side in (1, -1)])
    assert starts == approx(at(found.network, [(100 - 1e-6, 0, 0)])[0], rel=1e-6)
    ends = at(found.network, [(200, 50, 0), (200, -50, 0)])
    assert ends[0] < ends[1] < starts[0] < 50

    leaving = 1e4 * content(ends[0], haematocrits[0]) + 3e4 * content(ends[1], haematocrits[1])
    assert 4e4 * content(50) - leaving == approx(-found.bulk.balance["sources"], rel=1e-8)
    assert found.balance["imbalance"] < 1e-8
    p = found.bulk.u
    assert fd.assemble(1e-3 * p / (10.5 + p) * fd.dx) == approx(found.exchange, rel=0.01)


def test_blood_that_meets_comes_to_the_po2_of_its_whole_content():
    data = {"radius": [4] * 3, "flow": [1e4, 3e4, 4e4], "hematocrit": [0.1, 0.5, 0.4]}
    points = [(0, 50, 0), (0, -50, 0), (100, 0, 0), (200, 0, 0)]
    network = nd.Network(points, [(0, 2), (1, 2), (2, 3)], cell_data=data, units=UNITS)
    tissue = nd.BulkMesh(nd.Bulk.around(network, 25, 25))
    sealed = {"consumption": 1e-12, "wall_resistance": 1e9}
    found = nd.Oxygen(nd.NetworkMesh(network), tissue, {0: 95, 1: 20}, **sealed).solve()
    mixed = (content(95, 0.1) + 3 * content(20, 0.5)) / 4
    exact = brentq(lambda p: content(p) - mixed, 20, 95)
    assert found.network.node_values[3] == approx(exact, rel=1e-6)


def test_si_units_and_an_offset_change_nothing():
    first, second = perfused_fork().solve(), perfused_fork(micron=1e-6, offset=0.5).solve()
    assert second.mean == approx(first.mean, rel=1e-5)
    assert second.exchange == approx(1e-18 * first.exchange, rel=1e-5)
    assert second.iterations <= first.iterations + 1


@on_coarse_cells
def test_a_secomb_file_is_taken_as_it_is_and_blood_flow_gives_the_same():
    network = nd.read(SAMPLES / "fork.dat")
    vessels, tissue = nd.NetworkMesh(network), nd.BulkMesh(nd.Bulk.around(network, 20, 20))
    blood = nd.BloodFlow(vessels)
    flow, found = blood.solve(), nd.Oxygen(blood, tissue).solve()
    inlet = np.nanmax(network.point_data["po2"])
    entering = flow.balance["inflow"] * NANOLITRE_A_MINUTE * content(inlet, flow.haematocrit[0])
    assert found.network.balance["inflow"] == approx(entering, rel=1e-8)
    network.cell_data |= {"flow": flow.edge_flows, "hematocrit": flow.haematocrit}
    for given in (flow, nd.NetworkMesh(network)):
        assert nd.Oxygen(given, tissue).solve().mean == approx(found.mean, rel=1e-8)


@on_coarse_cells
@pytest.mark.parametrize(("demand", "half"), [(1e-2, 1), (1e-1, 0.01), (1e-6, 10)])
def test_it_converges_within_the_range_however_hypoxic(demand, half):
    model = nd.Oxygen(*capillary(flow=500), 50, consumption=demand, half_consumption=half)
    found = model.solve()
    for part in (found.bulk, found.network):
        assert 0 <= part.u.dat.data_ro.min() <= part.u.dat.data_ro.max() <= 50
    assert found.balance["imbalance"] < 1e-7 and found.extraction <= 1 + 1e-7
    assert (found.hypoxic_fraction() > 0.7) == (found.extraction > 0.99) == (demand > 1e-3)


def test_the_hypoxic_fraction_is_the_volume_below_a_level():
    found = nd.Oxygen(*capillary(), 60, consumption=1e-3).solve()
    places = np.random.default_rng(0).uniform(-25, 25, (150, 2))
    lines = [found.bulk.along((x, y, 0), (x, y, 400), np.arange(2, 400, 4))[1] for x, y in places]
    values = np.ravel(lines)
    assert found.mean == approx(values.mean(), rel=0.005)
    for level in np.quantile(values, [0.1, 0.6]):
        assert found.hypoxic_fraction(level) == approx((values < level).mean(), abs=0.015)


def test_inputs_that_change_are_followed():
    demand = fd.Constant(1e-3)
    model = nd.Oxygen(*capillary(), 90, consumption=demand)
    model.solve()
    demand.assign(5e-4)
    model.inlet, model.p50, model.wall_resistance = 70, 26, 3.0
    fresh = nd.Oxygen(*capillary(), 70, consumption=5e-4, p50=26, wall_resistance=3.0)
    assert model.solve().mean == approx(fresh.solve().mean, rel=1e-9)


@pytest.mark.validation
def test_accuracy_refines_until_the_mean_settles():
    def model(h):
        return nd.Oxygen(*capillary(h, length=50.0), 60, consumption=4e-3, half_consumption=1)

    with pytest.warns(nd.NetworkWarning, match="accuracy="):
        coarse = model(50).solve()
    found, resolved = model(50).solve(accuracy=0.02), model(1.8).solve()
    assert found.accuracy <= 0.02 and found.mean == approx(resolved.mean, rel=0.03)
    assert coarse.mean != approx(resolved.mean, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inlet": None}, "enters at .* without a PO2"),
        ({"inlet": 13_000}, "133.3 Pa"),
        ({"inlet": {7: 50}}, "names no node"),
        ({"consumption": -1}, "consumption is negative"),
        ({"half_consumption": 0}, "half_consumption is 0"),
        ({"wall_resistance": [1, 2]}, "one for each segment"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(nd.NetworkError, match=message):
        nd.Oxygen(*capillary(25), **{"inlet": 50} | options).solve()


def test_the_capacity_and_the_solubility_set_the_content():
    model = nd.Oxygen(*capillary(6.25), 60, consumption=1e-4, capacity=0.45, solubility=1e-3)
    found = model.solve()

    def own_content(p):
        return 0.45 * 0.4 * p**3 / (p**3 + 38**3) + 1e-3 * p

    ends = own_content(found.network.node_values)
    assert found.network.balance["inflow"] == approx(2e4 * own_content(60))
    assert 2e4 * (ends[0] - ends[1]) == approx(found.exchange)


def test_likely_mistakes_warn():
    with pytest.raises(nd.NetworkWarning, match="Krogh's Dα"):
        nd.Oxygen(*capillary(25), 50, diffusivity=2000).solve()
    with pytest.raises(nd.NetworkWarning, match="red cells fail to balance"):
        perfused_fork((0.1, 0.1)).solve()


def test_wide_cells_warn_only_if_the_po2_drops():
    def mean(h, demand):
        return nd.Oxygen(*capillary(h), 50, consumption=demand).solve().mean

    assert mean(25, 1e-5) == approx(mean(6.25, 1e-5), rel=0.002)
    with pytest.warns(nd.NetworkWarning, match="wide against the vessels' spacing"):
        coarse = mean(25, 1e-3)
    assert coarse < 0.9 * mean(6.25, 1e-3)


@pytest.mark.parametrize(("unit", "flow"), [("nl/min", 1.2), ("um^3/min", 1.2e6), ("mm³/s", 2e-5)])
def test_given_flows_are_in_their_stated_unit(unit, flow):
    vessels, tissue = capillary(25, flow)
    vessels.network.units["flow"] = unit
    model = nd.Oxygen(vessels, tissue, 50, consumption=1e-5)
    assert model.solve().network.balance["inflow"] == approx(2e4 * content(50))
    vessels.network.units["flow"] = "drops"
    with pytest.raises(nd.NetworkError, match="no known unit of flow"):
        model.solve()


@pytest.mark.parametrize(("demand", "half", "p50"), [(4e-4, 1, 26), (5e-3, 0.1, 38)])
def test_a_hypoxic_tumour_converges_from_its_own_start(data, demand, half, p50):
    network = nd.read(data / "vascular/secomb_tumor1998.dat")
    meshes = nd.NetworkMesh(network), nd.BulkMesh(nd.Bulk.around(network, 20, 0))
    too_coarse = pytest.warns(nd.NetworkWarning, match="times the depth of uptake")
    with too_coarse if demand > 1e-3 else nullcontext():
        found = nd.Oxygen(*meshes, consumption=demand, half_consumption=half, p50=p50).solve()
    assert found.iterations <= 15 and found.hypoxic_fraction() > 0.1
    assert found.exchange == approx(-found.bulk.balance["sources"], rel=1e-8)
    assert found.balance["imbalance"] < 1e-4  # the file's flows are rounded
