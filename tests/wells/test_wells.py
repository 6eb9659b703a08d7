"""Wells against Thiem, Theis and resolved solves."""

import json

import firedrake as fd
import meshio
import numpy as np
import pytest
from comparisons import approx
from discs import DROP, discs
from expected_warnings import expecting, long_steps
from near_field_cases import stated, warned
from paths import SAMPLES
from scipy.special import exp1, k0
from well_cases import (
    HEIGHTS,
    RADIUS,
    aquifer,
    exact_discs,
    pumped_discs,
    thiem_problem,
    three_discs,
)

import firedrake_netdg as nd
from firedrake_netdg.cli import main
from firedrake_netdg.system.wells.screen import pieces_by_cell


def resistance(flow, kappa=1.0, outer=1.0):
    """In Thiem's units, from a circle of the `outer` radius."""
    return 2 * np.pi * kappa * flow.wells["well"].value + np.log(outer)


@pytest.mark.parametrize("radii", [0.7, 3, 10, 100, 1000])
@pytest.mark.parametrize(("degree", "scheme"), [(1, None), (2, None), (1, nd.Continuous())])
def test_thiem_wherever_the_well_lies(radii, degree, scheme):
    h, cells = radii * RADIUS, 20 if radii > 1 else 40
    mesh, outer = aquifer(cells * h, cells), cells * h / 2
    for place in [(0, 0), (0.5, 0), (0.5, 0.5), (0.67, 0.33), (0.02, 0.91)]:
        flow = thiem_problem(mesh, h * np.array(place), degree=degree, scheme=scheme).solve()
        assert resistance(flow, outer=outer) == approx(np.log(outer / RADIUS), rel=0.01)
        assert flow.flux() == approx(1) and flow.flux("well") == approx(-1)


@pytest.mark.parametrize(("tilt", "skin"), [(30, 0), (60, 3), (80, -2)])
def test_an_oblique_well_with_a_skin_in_si_units_on_a_map(tilt, skin):
    home = np.array([466_000, 6_692_000, -500])
    flat = aquifer(200, 20).network
    mesh = nd.NetworkMesh(nd.Network(flat.points + home, flat.cells))
    axis = 30 * np.array([np.sin(np.radians(tilt)), 0, np.cos(np.radians(tilt))])
    at = home + np.array([3, 1, 0])
    flow = thiem_problem(mesh, at, [at - axis, at + axis], 1e-9, skin=skin).solve()
    ellipse = RADIUS * (1 + 1 / np.cos(np.radians(tilt))) / 2
    assert resistance(flow, 1e-9, 100) == approx(np.log(100 / ellipse) + skin, rel=0.01)


def test_a_plane_of_rock_with_a_tensor():
    mesh = nd.BulkMesh(fd.RectangleMesh(30, 15, 300, 150))
    x, y = fd.SpatialCoordinate(mesh.whole) - fd.Constant((153, 72))
    heads = nd.Dirichlet(-fd.ln(x**2 / 4 + y**2 + 1e-30) / (8 * np.pi))
    problem = nd.Diffusion(
        mesh, kappa=np.diag([4, 1]), bcs=[heads, nd.Well((153, 72), RADIUS, rate=1)]
    )
    assert resistance(problem.solve(), 2, 75) == approx(np.log(75 / (0.75 * RADIUS)), rel=0.01)


@pytest.mark.parametrize("rate", [None, -1e-5])
def test_three_discs_shut_and_pumped(rate):
    flow = pumped_discs(rate).solve()
    (head, inflows), well = exact_discs(rate or 0), flow.wells["P"]
    assert well.value == approx(head, abs=0.01 * max(abs(head - 10), 1))
    found = [well.by_fracture[name] for name in "abc"]
    assert found == approx(inflows, abs=0.01 * np.abs(inflows).max()) and well.rate == (rate or 0)
    assert flow.balance["imbalance"] < 1e-9


@pytest.mark.parametrize("rate", [None, -1e-5])
def test_three_discs_in_tight_rock(rate):
    rock = three_discs(nd.Bulk, 25, box=[(-120, -120, 0), (120, 120, 40)])
    alone = pumped_discs(rate)
    well, mesh = alone.bcs[-1], nd.NetworkMesh(rock.network)
    fractures = nd.Diffusion(mesh, kappa="T", bcs=alone.bcs)
    model = nd.Coupled(nd.Diffusion(nd.BulkMesh(rock), kappa=1e-13, bcs=[well]), fractures, 1e-3)
    flow, (head, inflows) = model.solve(), exact_discs(rate or 0)
    assert flow.wells["P"].value == approx(head, abs=0.01 * max(abs(head - 10), 1))
    found = list(flow.wells["P"].by_fracture.values())
    assert found == approx(inflows, abs=0.01 * np.abs(inflows).max())
    assert flow.balance["imbalance"] < 1e-6 and flow.flux("P") == approx(-(rate or 0), abs=1e-12)


@pytest.mark.parametrize("scheme", [None, nd.Continuous()])
def test_thiem_in_rock_alone(scheme):
    mesh = nd.BulkMesh(fd.BoxMesh(12, 12, 2, 120, 120, 20))
    problem = thiem_problem(mesh, (63, 58), scheme=scheme, skin=1)
    problem.bcs[0].where = lambda x: (x[2] > 1e-9) & (x[2] < 20 - 1e-9)
    problem.bcs[1].rate = 20
    assert resistance(problem.solve(), outer=60) == approx(np.log(60 / RADIUS) + 1, rel=0.03)


def test_at_and_beside_an_intersection_and_a_tip():
    """Two planes that cross at right angles share the flow, and a rim halves the angle."""
    planes = [[(-100, -100, 0), (100, -100, 0), (100, 100, 0), (-100, 100, 0)]]
    planes.append(np.array(planes[0])[:, [2, 1, 0]])
    found = []
    for h, offset in [(25, 0), (25, 1), (25, 6), (7, 0), (7, 1), (7, 6)]:
        mesh = nd.NetworkMesh(nd.Network.from_polygons(planes, h, data={"T": [1, 3]}))
        path = np.array([(-9, 3, -9), (9, 3, 9)]) + [offset, 0, 0]
        flow = nd.Diffusion(
            mesh, kappa="T", bcs=[nd.Dirichlet(0), nd.Well(path, RADIUS, rate=1)]
        ).solve()
        found.append([flow.wells["well"].value, flow.wells["well"].by_fracture[0]])
    ellipse = RADIUS * (1 + 2**0.5) / 2
    assert 8 * np.pi * found[0][0] == approx(np.log(107.87 / ellipse), rel=0.01)
    coarse, fine = np.split(np.array(found), 2)
    assert coarse[:, 0] == approx(fine[:, 0], rel=0.01) and coarse[1:] == approx(fine[1:], rel=0.01)
    assert coarse[0, 1] == approx(0.25, abs=0.1)  # walls that overlap share their flow roughly
    mesh = aquifer(200, 10)
    x = fd.SpatialCoordinate(mesh.whole)
    heads = -fd.ln(x[0] ** 2 + (x[1] + 100) ** 2 + 1e-30) / (2 * np.pi)
    bcs = [nd.Dirichlet(heads, ["xmin", "xmax", "ymax"]), nd.Well((0, -100), RADIUS, rate=1)]
    assert resistance(nd.Diffusion(mesh, bcs=bcs).solve(), 0.5, 100) == approx(
        np.log(100 / RADIUS), rel=0.01
    )


def test_two_wells_within_one_cell():
    wells = [nd.Well((x, 2), RADIUS, rate=q, name=n) for x, q, n in [(4, 1, "I"), (6, -1, "P")]]
    found = nd.Diffusion(aquifer(200, 20), bcs=wells, mean=0).solve().wells
    assert np.pi * (found["I"].value - found["P"].value) == approx(np.log(2 / RADIUS), rel=0.01)


@pytest.mark.parametrize("path", [(3.3, 0), [(2.3, -1), (4.3, 1)]])
def test_a_trace(path):
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (10, 0)], [(0, 1)]))
    flow = nd.Diffusion(mesh, kappa=2, bcs=[nd.Dirichlet(0), nd.Well(path, 0.05, value=1)]).solve()
    assert flow.wells["well"].rate == approx(2 / 3.3 + 2 / 6.7, rel=0.005)


def test_theis_and_the_recovery():
    rate, transmissivity, storage, time = 15 / 86400, 7.5e-5, 1e-3, fd.Constant(0)
    well = nd.Well((0.7, 0.4), 0.1, rate=fd.conditional(time < 8000, -rate, 0))
    test = nd.TransientDiffusion(
        aquifer(300, 60), 1, transmissivity, bcs=[well], storage=storage, time=time
    )

    def drawdown(r, t):
        return rate * exp1(r**2 * storage / (4 * transmissivity * t)) / (4 * np.pi * transmissivity)

    for until in (4000, 8000, 12000):
        test.run(until, 250)
        exact = [
            drawdown(r, until) - (until > 8000 and drawdown(r, until - 8000)) for r in (0.1, 30)
        ]
        found = test.wells["well"].value, test.along((0.7, 0.4, 0), (30.7, 0.4, 0), [30])[1][0]
        assert -np.array(found) == approx(exact, rel=0.02)
        assert (
            test.mass == approx(-rate * min(until, 8000), rel=1e-8)
            and test.balance["imbalance"] < 1e-8
        )
    well.rate = -rate
    with pytest.warns(nd.NetworkWarning, match="not yet crossed its cells"):
        test.step(0.1)


def test_inputs_may_change_between_solves():
    problem = thiem_problem(aquifer(100, 10), (1, 2))
    well = problem.bcs[1]
    first = problem.solve().wells["well"].value
    well.rate, well.value = None, first
    assert problem.solve().wells["well"].rate == approx(1, rel=1e-8)
    well.value, well.rate, well.skin = None, 1, 2 * np.pi
    assert problem.solve().wells["well"].value == approx(first + 1, rel=1e-6)
    problem.kappa, problem.bcs[0].value = 4, problem.bcs[0].value / 4
    assert problem.solve("two-level").wells["well"].value == approx((first + 1) / 4, rel=1e-6)
    problem.bcs.remove(well)
    assert problem.solve().wells == {}


def test_a_random_network_converges_and_keeps_what_the_well_joins():
    well, values = nd.Well([(52, 47, 5), (45, 55, 95)], RADIUS, rate=-1e-3), []
    for options in [{}, {"h": 2.5, "degree": 2}]:
        degree = options.pop("degree", 1)
        network = discs(150, nd.Network, anchors=[*DROP, well], **options)
        kappa = nd.cubic_law(network.cell_data["aperture"], 1e-7)
        bcs = [nd.Dirichlet(0, ["xmin", "xmax"]), well]
        values.append(
            nd.Diffusion(nd.NetworkMesh(network), degree, kappa, bcs=bcs).solve().wells["well"]
        )
    assert values[0].value == approx(values[1].value, rel=0.02) and len(values[0].by_fracture) > 2


@long_steps
def test_a_shut_well_carries_solute_between_fractures():
    flow = pumped_discs(None).solve()
    tracer = nd.Transport(
        flow, 0, storage=1e-4, bcs=[nd.Dirichlet(1, lambda x: x[2] == HEIGHTS[1])]
    )
    curve = tracer.run(1e8, 2e6, outlets="P")
    assert curve.concentrations[-1] == approx(1, rel=1e-3) == tracer.wells["P"].value
    assert tracer.wells["P"].by_fracture == approx(flow.wells["P"].by_fracture, rel=1e-3)
    assert tracer.mass == approx(tracer.added - tracer.left, rel=1e-9)
    assert tracer.mass == approx(1e-4 * flow.mesh.network.measures.sum(), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 2)}])
def test_a_doublet_in_a_closed_plane_has_the_volume_over_the_flow(options):
    wells = [nd.Well((x, 1), RADIUS, rate=q, name=n) for x, q, n in [(-20, 3, "I"), (25, -3, "P")]]
    flow = nd.Diffusion(aquifer(100, 8), bcs=wells, mean=0).solve()
    tracer = nd.Transport(flow, storage=0.3, diffusion=0.5, bcs=[nd.Dirichlet(2, "I")], **options)
    curve = tracer.run(16_000, 100, outlets="P")
    assert curve.mean_transit_time() == approx(1000, rel=0.01)
    assert tracer.added == approx(6 * 16_000, rel=1e-4) and tracer.flux("P") == approx(6, rel=1e-3)
    assert tracer.mass == approx(tracer.added - tracer.left, rel=1e-9)


def rock_with_wells(comm=fd.COMM_WORLD):
    plane = [(0, 0, 8), (40, 0, 12), (40, 40, 12), (0, 40, 8)]
    rock = nd.Bulk.from_polygons(
        [plane], 8, box=[(0, 0, 0), (40, 40, 20)], data={"aperture": [1e-4]}
    )
    places = {"I": (11, 12, 1e-4), "S": (20, 29, None), "P": (30, 19, -1e-4)}
    wells = [
        nd.Well([(x, y, 2), (x, y, 25)], RADIUS, rate=q, name=n) for n, (x, y, q) in places.items()
    ]
    mesh = nd.BulkMesh(rock, comm)
    return nd.Coupled.from_permeability(mesh, 5e-15, wells, viscosity=1e-3, mean=0)


@long_steps
def test_rock_and_fractures_share_their_wells(in_tmp):
    flow = rock_with_wells().solve()
    assert 0.2e-4 < flow.wells["I"].by_fracture[0] < 0.8e-4 and flow.balance["inflow"] == approx(
        1e-4
    )
    parts = (
        nd.Transport(flow.bulk, 0, storage=0.01),
        nd.Transport(flow.network, 0, bcs=[nd.Dirichlet(1, "I")]),
    )
    tracer = nd.Coupled(*parts, 0)
    curve = tracer.run(1e8, 2e6, "tracer.pvd", 50, outlets="P")
    assert curve.mean_transit_time() == approx((320 + 0.16) / 1e-4, rel=0.01)
    assert sum(part.added for part in parts) == approx(1e4)
    assert parts[0].mass == approx(parts[0].added - parts[0].left + tracer.exchanged, rel=1e-6)
    flow.write("flow.h5")
    flow.write("flow.pvd")
    assert repr(nd.load("flow.h5").wells) == repr(flow.wells)
    lines = meshio.read("flow_network/flow_network_0_wells.vtu")
    assert lines.cell_data["rate"][0] == approx([1e-4, 0, -1e-4])
    assert "_wells.vtu" in (in_tmp / "tracer.pvd").read_text()
    for ax in (flow.plot(y=12), flow.network.plot()):
        assert [text.get_text() for text in ax.texts] == [" I", " S", " P"]


@pytest.mark.parametrize(
    ("well", "message"),
    [
        ({"path": [(500, 0, -1), (500, 0, 1)]}, "'W' meets nothing.*Check its path"),
        ({"path": [(-5, 1, 0), (20, 7, 0.01)]}, "'W' runs along.*Move or tilt"),
        ({"path": (1, 1), "rate": 1, "value": 2}, "both a rate and a value"),
        ({"path": (1, 1), "rate": "fast"}, "'W' takes a finite number"),
        ({"path": (1, 1), "name": "xmin"}, "name of a tag or a side"),
        ({"path": [1, 2, 3, 4]}, "needs a path"),
    ],
)
def test_bad_wells_are_named(well, message):
    with pytest.raises(nd.NetworkError, match=message):
        bcs = [nd.Dirichlet(0), nd.Well(**{"radius": 0.1, "name": "W"} | well)]
        nd.Diffusion(aquifer(100, 4), bcs=bcs).solve()


def test_what_would_ignore_a_well_refuses_it():
    problem = thiem_problem(aquifer(100, 4), (1, 1))
    for attempt in (problem.flux_bounds, problem.solve_continuous):
        with pytest.raises(nd.NetworkError, match="(?i)well"):
            attempt()


@pytest.mark.parametrize("rock", [[], ["--rock", "1e-9"]])
def test_the_command_line(rock, capsys):
    network = nd.read(SAMPLES / "cross.fab", 1)
    low, high = (
        ",".join(map(str, network.box.T @ w + (0.1, 0.23, 0.05))) for w in ([0.9, 0.1], [0.3, 0.7])
    )
    words = [
        "solve",
        str(SAMPLES / "cross.fab"),
        "--h",
        "1",
        "--kappa",
        "1",
        "--dirichlet",
        "xmin=0",
    ]
    words += ["--well", f"name=P path={low}:{high} radius=1e-3 rate=-2e-3", *rock]
    assert main([*words, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["fluxes"] == approx({"xmin": -2e-3}) and result["wells"]["P"]["value"] < 0
    assert main(words) == 0 and "well      P: value" in capsys.readouterr().out


def layered_rock(heights):
    """A square of 200, with sand from z = 0 to 1."""
    box = fd.BoxMesh(10, 10, len(heights) - 1, 200, 200, len(heights) - 1)
    points, cells = (
        box.coordinates.dat.data_ro - [100, 100, 0],
        box.coordinates.cell_node_map().values,
    )
    points[:, 2] = np.array(heights)[points[:, 2].round().astype(int)]
    is_sand = np.abs(points[cells, 2].mean(axis=1) - 0.5) < 0.5
    return nd.BulkMesh(nd.Bulk(points, cells, cell_data={"K": np.where(is_sand, 1e-4, 1e-8)}))


@pytest.mark.parametrize("path", [(3, 7), [(3, 7, 0), (3, 7, 1)], [(3, 7, -2), (3, 7, 3.3)]])
def test_a_thin_layer_of_sand_gives_most_of_the_water(path):
    sides = nd.Dirichlet(0, ["xmin", "xmax", "ymin", "ymax"])
    bcs = [sides, nd.Well(path, 0.1, value=-10)]
    flow = nd.Diffusion(layered_rock([-25, -12, 0, 1, 12, 25]), kappa="K", bcs=bcs).solve()
    assert flow.flux("well") == approx(20 * np.pi * 1e-4 / np.log(107.87 / 0.1), rel=0.03)


@pytest.mark.parametrize("along", [1, 0.1])
def test_packer_intervals_that_are_shorter_than_a_cell(along):
    """With a tensor, the same in stretched coordinates."""
    box, stretch = fd.BoxMesh(10, 10, 10, 200, 200, 200), np.array([1, 1, along**0.5])
    mesh = nd.BulkMesh(
        nd.Bulk(box.coordinates.dat.data_ro * stretch, box.coordinates.cell_node_map().values)
    )
    kappa = 1 if along == 1 else np.diag([1, 1, along])
    for length in (0.5, 3, 10):
        logarithm = np.log(2 * length / RADIUS) - 1
        capacity = 2 * np.pi * length / logarithm * (1 + 0.178 / logarithm**2)
        if length < 1:
            capacity = RADIUS * (8 + 6.95 * (length / (2 * RADIUS)) ** 0.76)
        path = np.array([(103, 107, 101 - length / 2), (103, 107, 101 + length / 2)]) * stretch
        bcs = [nd.Dirichlet(0), nd.Well(path, RADIUS, value=1)]
        flow = nd.Diffusion(mesh, kappa=kappa, bcs=bcs, scheme=nd.Continuous()).solve()
        exact = along**0.5 / (1 / capacity - 0.874 / (400 * np.pi))
        assert flow.wells["well"].rate == approx(exact, rel=0.08 if length < 1 else 0.05)


def test_what_the_resistance_cannot_show_warns():
    mesh, bcs = aquifer(1000, 10), [nd.Dirichlet(0), nd.Well((3, 7), 0.1, rate=-1, name="P")]
    for options, cause in [
        ({"reaction": 1}, "confines its cone"),
        ({"kappa": np.diag([30, 1, 1])}, "30 times larger in one direction.*Stretch"),
    ]:
        with pytest.warns(nd.NetworkWarning, match=cause):
            nd.Diffusion(mesh, bcs=bcs, **options).solve()
    with pytest.warns(nd.NetworkWarning, match="drawdown in the well 'O'"):
        nd.TransientDiffusion(mesh, bcs=[*bcs, nd.Well((30, 7), 0.1, name="O")]).step(600)
    rock = layered_rock([-25, -12, 0, 12, 25])
    steep, bcs[0] = fd.exp(fd.SpatialCoordinate(rock.whole)[2] / 5), nd.Dirichlet(0, "xmin")
    with expecting(["kappa changes within a cell", "formula of 1 / kappa"]):
        nd.Diffusion(rock, kappa=steep, bcs=bcs).solve()


def test_a_cone_within_a_cell_warns_with_its_ratio_and_refining_mends_it():
    """Hantush's drawdown for a leaky aquifer is K₀(r / B) / 2π, here with B = 1."""
    points = [(-100, -100), (100, -100), (0, 200 * 3**0.5 / 2 - 100)]
    plane = nd.Network(np.pad(points, [(0, 0), (0, 1)]), [(0, 1, 2)]).refine(4)
    bcs = [nd.Well((3, -37), 0.1, rate=1)]

    def over_exact(network):
        flow = nd.Diffusion(nd.NetworkMesh(network), reaction=1, bcs=bcs).solve()
        return flow.wells["well"].value * 2 * np.pi / k0(0.1)

    ratio, message = warned(over_exact, plane)
    assert stated(message, "radius is {} times") == approx(0.15 * 200 / 16 / 1.12, rel=0.01)
    assert ratio > 1.1 and "refine(cells=)" in message
    for reach in (30, 15, 8, 5, 4, 3):
        middles = plane.points[plane.cells].mean(axis=1)
        plane = plane.refine(cells=np.linalg.norm(middles - (3, -37, 0), axis=1) < reach)
    assert over_exact(plane) == approx(1, rel=0.02)


@pytest.mark.parametrize(("rate", "bc"), [(None, nd.Dirichlet(1, "P")), (-1, nd.Inflow(1, "P"))])
def test_a_solutes_condition_that_a_well_would_drop_is_refused(rate, bc):
    with pytest.raises(nd.NetworkError, match="The well 'P' (injects nothing|has an Inflow)"):
        nd.Transport(pumped_discs(rate).solve(), storage=1, bcs=[bc]).step(1)


def survey(count):
    z = np.linspace(-3, 3, count)
    return np.column_stack([2 + 0.1 * z, 5 + 0.02 * z * z, z + 0.011])


@pytest.mark.parametrize("kind", ["fracture", "trace", "rock"])
def test_a_dense_survey_gives_what_a_sparse_one_gives(kind):
    if kind == "rock":
        mesh = nd.BulkMesh(nd.Bulk.around(nd.Network([(0, 0, -4), (9, 9, 4)], [(0, 1)]), 1.5, 0))
        assert len(pieces_by_cell(mesh.bulk, survey(3000))) < 50
    elif kind == "trace":
        mesh = nd.NetworkMesh(nd.Network([(0, 5, 0), (9, 5, 0)], [(0, 1)]), h=1)
    else:
        mesh = nd.NetworkMesh(nd.Network.from_polygons([[(0, 0, 0), (9, 0, 0), (0, 19, 0)]], 2))
    wells = (nd.Well(survey(count), 0.01, rate=1) for count in (101, 5000))
    sparse, dense = (nd.Diffusion(mesh, bcs=[nd.Dirichlet(0), w]).solve() for w in wells)
    assert dense.wells["well"].value == approx(sparse.wells["well"].value, rel=1e-3)
    with pytest.raises(nd.NetworkError, match="100,001 points, and the limit is 100,000"):
        nd.Well(survey(100_001), 0.01)
