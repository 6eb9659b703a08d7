"""What users give to coupled models must arrive as they meant it."""

import re

import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from paths import ROOT, SAMPLES
from rock_cases import standard

import firedrake_netdg as nd

BOX = [(0, 0), (100, 40)]
DROP = [nd.Dirichlet(1e5, "xmin"), nd.Dirichlet(0, "xmax")]
ALONG, ACROSS, INNER = [(0, 20), (100, 20)], [(30, 0), (30, 40)], [(10, 20), (90, 20)]


def rock_with(line, h=10, **options):
    return nd.Bulk.from_segments(
        [line], h, **({"box": BOX, "data": {"aperture": [1e-4]}} | options)
    )


@pytest.mark.parametrize(
    "data, aperture",
    [
        ({}, 1e-4),
        ({"b": [1e-4], "aperture": [1]}, "b"),
        ({"aperture": [1e-4], "radius": [7]}, None),
    ],
)
def test_fractures_store_what_their_flows_aperture_holds(data, aperture):
    model = standard(rock_with(ALONG, data=data), 1e-22, DROP, aperture=aperture or "aperture")
    flow = model.solve()
    for values in model.network.mesh.network.cell_data.values():
        values *= 2
    assert nd.Transport(flow.network, initial=1).mass == approx(100 * 1e-4)


def test_a_radius_is_no_cross_section_of_a_trace():
    data = {"aperture": [1e-4], "radius": [7.0]}
    traces = nd.Network.from_segments([ALONG], 10, box=BOX, data=data)
    flow = nd.Diffusion(nd.NetworkMesh(traces), bcs=DROP, layout="whole").solve()
    assert nd.Transport(flow, initial=1).mass == approx(100 * 1e-4)
    unknown = nd.NetworkMesh(nd.Network(ALONG, [(0, 1)], cell_data=data))
    with pytest.warns(nd.NetworkWarning, match="both a radius and an aperture"):
        nd.Transport(nd.Diffusion(unknown, bcs=DROP, layout="whole").solve())


def test_arrays_dicts_and_conditions_that_change_in_place():
    rock, bcs = rock_with(ALONG), list(DROP)
    rock_k, apertures = np.full(len(rock.cells), 1e-12), np.full(len(rock.network.cells), 1e-3)
    k = {0: 1e-8}
    model = standard(rock, rock_k, bcs, aperture=apertures, fracture_permeability=k)
    assert model.solve().flux("xmax") == approx(1e3 * (40e-12 + 1e-11))
    rock_k *= 100
    apertures *= 3
    k[0], bcs[0] = 1e-6, nd.Dirichlet(2e5, "xmin")
    assert model.solve().flux("xmax") == approx(2e3 * (40e-10 + 3e-9))
    k[0] = np.eye(2)
    with pytest.raises(nd.NetworkError, match="fracture_permeability has changed in more than"):
        model.solve()


def test_tensors_for_rock_and_fractures():
    tensor = [[1e-9, 0], [0, 1e-19]]
    along = standard(rock_with(ALONG), 1e-14, DROP, fracture_permeability=tensor)
    assert along.solve().flux("xmax") == approx(1e3 * (40e-14 + 1e-13))
    rock = rock_with(ACROSS)
    across = standard(rock, 1e-14, DROP, fracture_permeability=np.flip(tensor))
    assert across.solve().flux("xmax") == approx(40e5 / (100 / 1e-14 + 1e-4 / 1e-19))
    by_cell = np.where(rock.centres[:, :1, None] < 30, np.diag([1e-14, 1e-13]), 2e-14 * np.eye(2))
    layered = standard(rock, by_cell, DROP)
    assert layered.solve().flux("xmax") == approx(40e5 / (30 / 1e-14 + 70 / 2e-14))
    by_cell[:, 0, 0] = 1e-15
    assert layered.solve().flux("xmax") == approx(40e5 / (100 / 1e-15))
    with pytest.raises(nd.NetworkError, match="2×2 tensor"):
        standard(rock, 1e-14, DROP, fracture_permeability=np.eye(3))


def test_a_dict_by_region():
    regions = {"shale": [(50, 0), (100, 40)], "sand": [(80, 0), (100, 40)]}
    mesh = nd.BulkMesh(rock_with(ACROSS, regions=regions, h_rims={}))
    flow = standard(mesh, {None: 1e-14, "shale": 1e-16, "sand": 1e-12}, DROP).solve()
    assert flow.flux("xmax") == approx(40e5 / (50 / 1e-14 + 30 / 1e-16 + 20 / 1e-12))
    for k, message in [
        ({"shale": 1}, "no value outside its regions.*key None"),
        ({"sand": 1, "shale": 1, None: 1}, "sand applies to no cell"),
        ({"clay": 1, None: 1}, "clay.*regions are: shale, sand"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            standard(mesh, k, DROP)


def test_the_equivalent_permeability_takes_an_aperture():
    rock, expected = rock_with(ALONG, data={}), 1e-3**3 / 12 / 40
    with_rock = nd.equivalent_permeability(nd.BulkMesh(rock), "x", 1e-12, aperture=1e-3)
    assert with_rock == approx(expected + 1e-12)
    bare = nd.NetworkMesh(rock.network)
    assert nd.equivalent_permeability(bare, "x", aperture=1e-3) == approx(expected)
    filled = nd.equivalent_permeability(bare, "x", aperture=1e-3, fracture_permeability=1e-10)
    assert filled == approx(1e-13 / 40)
    with pytest.raises(nd.NetworkError, match="kappa takes the place of aperture"):
        nd.equivalent_permeability(bare, "x", 1, aperture=1e-3)


def test_water_falls_under_its_own_weight():
    """The manual's example of hydraulic head."""
    page = (ROOT / "docs/rock.md").read_text()
    names = {"nd": nd}
    exec(re.search(r"(?s)## Gravity.*?```python\n(.*?)```", page)[1], names)
    assert names["head"].flux("ymin") == approx(1.308e-6)


def test_the_permeability_of_a_vertical_section():
    mesh = nd.BulkMesh(nd.read_bulk(SAMPLES / "cases/section_xz.msh"))
    for axis in "xz":
        found = nd.equivalent_permeability(mesh, axis, 3, aperture=1e-9, fracture_permeability=3)
        assert found == approx(3, rel=0.01)
    with pytest.raises(nd.NetworkError, match="go by its file's axes"):
        nd.equivalent_permeability(mesh, None, 3, aperture=1)


def test_uniform_rock_in_an_outline_has_its_own_permeability():
    outline = [(0, 0), (100, 0), (100, 10), (0, 40)]
    rock = rock_with([(30, 5), (40, 5)], 4, box=None, outline=outline, data={"aperture": [1e-9]})
    assert nd.equivalent_permeability(nd.BulkMesh(rock), "x", 1e-15) == approx(1e-15, rel=1e-3)


def test_a_fractures_node_by_its_index_is_a_place_of_the_coupled_flow():
    rock = rock_with(INNER)
    node = int(np.argmin(np.linalg.norm(rock.network.points - (50, 20), axis=1)))
    rock.network.tags["well"] = [node]
    model = standard(rock, 1e-16, [nd.Dirichlet(0, "xmin"), nd.Dirichlet(0, "xmax")])
    model.network.bcs = [nd.Inflow(-1e-12, [node])]
    flow = model.solve()
    assert flow.network.node_values.argmin() == node
    assert flow.flux("well") == approx(1e-12) == flow.flux([node])
    assert flow.flux(["xmin", "well"]) == approx(-flow.flux("xmax"))
    with pytest.raises(nd.NetworkError, match="In the bulk: .*xmin.* In the network: .*well"):
        flow.flux("spring")
    parts = nd.Transport(flow.bulk, 0, initial=3), nd.Transport(flow.network, 0, initial=3)
    assert nd.Coupled(*parts, 0).run(1e3, 1e3, outlets="well").concentrations == approx([3, 3])


def test_a_fracture_in_a_corner_belongs_to_the_side_whose_condition_it_takes(in_tmp):
    model = standard(rock_with([(0, 0), (100, 40)]), 1e-18, DROP)
    flow = model.solve()
    assert flow.flux("ymax") == approx(0, abs=1e-9 * flow.flux("xmax"))
    model.bulk.bcs = [nd.Inflow(1e-20, "ymax"), nd.Dirichlet(1e5, "ymin"), *DROP]
    model.solve().write("flow.h5")
    flow, through = nd.load("flow.h5"), 1e5 * 1e-12 / 12 / np.hypot(100, 40)
    assert flow.flux("ymax") == approx(-1e-18)
    assert [flow.flux("xmax"), -flow.flux("ymin")] == approx([through] * 2, rel=0.01)
    sides = sum(flow.flux(side) for side in ("xmin", "xmax", "ymin", "ymax"))
    assert sides == approx(0, abs=1e-8 * through)


def test_a_predicate_takes_a_fractures_end_by_where_that_end_is():
    rock, joint = rock_with(ALONG), 1e3 * 1e-12 / 12
    flow = standard(rock, 1e-20, DROP).solve()
    assert flow.flux(lambda x: (x[0] > 99.99) & (x[1] > 21.5)) == approx(1e3 * 20e-20, rel=0.1)
    assert flow.flux(lambda x: (x[0] > 99.99) & (x[1] < 21.5)) == approx(joint, rel=1e-5)
    for edge, expected in ((21.5, 0), (18.5, joint)):
        outlet = nd.Dirichlet(0, lambda x, edge=edge: (x[0] > 99.99) & (x[1] > edge))
        flow = standard(rock, 1e-20, [DROP[0], outlet]).solve()
        assert flow.flux(outlet.where) == approx(expected, abs=1e-3 * joint)


def test_conditions_that_add_up_in_the_rock_do_so_at_a_fractures_end():
    bcs = [
        nd.Inflow(1, "xmin"),
        nd.Robin(0, "xmin", coefficient=0.02),
        nd.Inflow(2, "xmin"),
        DROP[1],
    ]
    flow = standard(rock_with(ALONG), 1, bcs, aperture=10, fracture_permeability=1).solve()
    assert flow.network.flux("xmax") == approx(10 * 3 * 0.01 / (0.01 + 0.02))


@long_steps
def test_a_curve_has_the_fluid_that_leaves_by_sinks():
    rock = rock_with(INNER, regions={"in": [(20, 25), (24, 29)], "out": [(76, 25), (80, 29)]})
    flow = standard(rock, 1e-14, source={"in": 1e-9, "out": -1e-9}, mean=0).solve()
    parts = (nd.Transport(part, 0, initial=200) for part in (flow.bulk, flow.network))
    heat = nd.Coupled(*parts, exchange=0)
    assert heat.run(3e4, 1e4).concentrations == approx([200] * 4)
    assert heat.bulk.left == approx(200 * 16e-9 * 3e4)


@long_steps
def test_transport_of_a_higher_degree_than_its_flow_settles():
    lines = [[(0, 3), (7, 6)], [(4, 1), (5, 9)], [(3, 8), (10, 7)], [(6, 2), (9, 3)]]
    data = {"aperture": [1e-4, 2e-4, 1.5e-4, 3e-4]}
    rock = nd.Bulk.from_segments(lines, 1, box=[(0, 0), (10, 10)], data=data)
    flow, inlet = standard(rock, 1e-14, DROP).solve(), [nd.Dirichlet(1, "xmin")]
    parts = (
        nd.Transport(flow.bulk, 2, storage=0.05, bcs=inlet),
        nd.Transport(flow.network, 2, bcs=inlet),
    )
    nd.Coupled(*parts, exchange=0).run(1000 / flow.flux("xmax"), 10 / flow.flux("xmax"))
    assert max(np.abs(part.c.dat.data_ro - 1).max() for part in parts) < 1e-6


def vessel_in_tissue(**options):
    ends, radius = [(20, 30, 0), (25, 22, 50)], {"radius": [4.0]}
    vessel = nd.Network(ends, [(0, 1)], cell_data=radius, tags={"in": [0], "out": [1]}, **options)
    tissue = nd.BulkMesh(nd.Bulk.around(vessel, 10, box=[(0, 0, 0), (50, 50, 50)]))
    return tissue, nd.NetworkMesh(vessel, 10)


@long_steps
@pytest.mark.parametrize("degree", [0, 1])
def test_tissue_that_drains_into_a_vessel_is_flushed(degree):
    tissue, vessel = vessel_in_tissue()
    lymph = nd.Diffusion(tissue, bcs=[nd.Dirichlet(1, "xmin")])
    drain = nd.Diffusion(vessel, kappa=1e4, bcs=[nd.Dirichlet(0, "out")], layout="whole")
    flow = nd.Coupled(lymph, drain, 1).solve()
    assert flow.flux("out") == approx(-flow.flux("xmin"))
    parts = (
        nd.Transport(flow.bulk, degree, bcs=[nd.Dirichlet(1, "xmin")]),
        nd.Transport(flow.network, degree),
    )
    model, turnover = nd.Coupled(*parts, 0), 50**3 / flow.flux("out")
    model.run(turnover, turnover / 10, outlets={"vein": "out"})
    if not degree:
        assert parts[0].c.dat.data_ro.min() >= 0 and parts[0].c.dat.data_ro.max() <= 1 + 1e-7
    assert model.mass == approx(parts[0].added - parts[1].left, rel=1e-8)
    model.run(1e6 * turnover, 1e5 * turnover)
    assert max(np.abs(part.c.dat.data_ro - 1).max() for part in parts) < 1e-4


@long_steps
def test_tissue_that_was_solved_alone_takes_the_bloods_unit_of_volume():
    units = {"length": "µm", "pressure": "mmHg", "flow": "nl/min", "viscosity": "cP"}
    tissue, vessel = vessel_in_tissue(units=units)
    blood = nd.BloodFlow(vessel, [nd.Dirichlet(30, "in"), nd.Dirichlet(20, "out")]).solve()
    bcs = [nd.Dirichlet(0, "xmin"), nd.Dirichlet(10, "xmax")]
    lymph = nd.Diffusion(tissue, kappa=2e-6, bcs=bcs).solve()
    model = nd.Coupled(nd.Transport(lymph, 0, initial=1), nd.Transport(blood, 0), 0)
    with pytest.warns(nd.NetworkWarning, match="taken to be so too"):
        model.run(0.5, 0.25)
    assert model.bulk.left == approx(0.5 * 1e6 * 2e-6 * 10 * 50)
