"""Inputs that are easily lost or misread: twin data, spellings, fields, somas and conditions."""

import json
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from paths import SAMPLES
from references import star

import firedrake_netdg as nd
from firedrake_netdg.cli import main


def fork():
    return nd.read(SAMPLES / "fork.dat")


def netdg(capsys, path, options):
    assert main(["solve", str(path), *options.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", ["diameter", "radius"])
@pytest.mark.parametrize("in_place", [True, False])
def test_radius_and_diameter_follow_each_other(name, in_place):
    network = fork()
    mesh = nd.NetworkMesh(network)
    data, bcs = mesh.network.cell_data, [nd.Dirichlet([1, 0, 0], [10, 30, 45])]
    kappas = (mesh.field("radius") ** 4, mesh.field("diameter") ** 4)
    problems = [nd.Diffusion(mesh, kappa=kappa, bcs=bcs, layout="whole") for kappa in kappas]
    before = np.array([problem.solve().flux([10]) for problem in problems])
    if in_place:
        data[name][:] *= 1.5
    else:
        data[name] = 1.5 * data[name]
    assert [problem.solve().flux([10]) for problem in problems] == approx(1.5**4 * before)
    assert network.cell_data["diameter"] == approx(2 * network.cell_data["radius"])


def test_blood_follows_the_diameter():
    blood, wide = nd.BloodFlow(nd.NetworkMesh(fork())), fork()
    narrow = blood.solve().node_values
    blood.mesh.network.cell_data["diameter"] *= 1.5
    for name in ("radius", "diameter"):
        wide.cell_data[name] *= 1.5
    expected = nd.BloodFlow(nd.NetworkMesh(wide)).solve().node_values
    assert blood.solve().node_values == approx(expected) and expected[0] < narrow[0] - 0.1


def test_a_radius_follows_a_column_in_another_unit():
    mesh = nd.NetworkMesh(nd.read(SAMPLES / "cases/units_nodes.csv"))
    mesh.network.cell_data["radius [um]"][:] = 7
    assert mesh.field("radius").dat.data_ro == approx(7e-3)


def test_edits_that_no_model_would_see_get_a_warning():
    network = fork()
    network.cell_data["diameter"][2] = 9
    blood = nd.BloodFlow(nd.NetworkMesh(network))
    with pytest.warns(nd.NetworkWarning, match="not twice.*1 place: it is 9 for 2.5 at index 2"):
        blood.solve()
    neuron = nd.NetworkMesh(nd.read(SAMPLES / "fork.swc"))
    neuron.network.point_data["radius"] *= 2
    with pytest.warns(nd.NetworkWarning, match="models read the cell data 'radius'"):
        neuron.field("radius")


@pytest.mark.filterwarnings("ignore:The network has duplicate cells")
def test_the_least_radius_holds_for_the_diameter(capsys):
    options = "--min-radius 50 --kappa diameter --dirichlet 10=1 --dirichlet 20=0"
    assert netdg(capsys, SAMPLES / "fork.dat", options)["fluxes"]["20"] == approx(100 / 30.5)


@pytest.mark.parametrize(
    ("unit", "metres"),
    [("um", 1e-6), ("μm", 1e-6), ("Microns", 1e-6), ("millimeters", 1e-3), ("metre", 1)],
)
def test_blood_takes_any_spelling_of_a_length(unit, metres):
    radius, length = 5e-6 / metres, 300e-6 / metres
    vessel = nd.Network([(0, 0), (length, 0)], [(0, 1)], None, {"radius": [radius]})
    vessel.units["length"] = unit
    human = {"plasma_viscosity": 1e-3, "cell_volume": 92e-18 / metres**3}
    blood = nd.BloodFlow(nd.NetworkMesh(vessel), [nd.Dirichlet([50, 0], [0, 1])], **human)
    assert blood.solve().flux([1]) == approx(50 * np.pi * radius**4 / (8 * 5.872438e-3 * length))
    blood.mesh.network.units["length"] = "pixel"
    with pytest.raises(nd.NetworkError, match="'pixel' is no known unit of length"):
        blood.solve()


def test_secombs_units_in_another_spelling():
    network = fork()
    network.units = {"length": "um", "pressure": "mm Hg", "flow": "nL/min", "viscosity": "cp"}
    flow, expected = (nd.BloodFlow(nd.NetworkMesh(n)).solve() for n in (network, fork()))
    assert flow.node_values == approx(expected.node_values) and flow.fluxes.volume == 1e6


def drawn(model, field):
    (lines,) = model.plot(field=field).collections
    plt.close()
    return lines.colorbar.ax.get_ylabel(), approx(lines.get_clim())


def extent(values):
    return np.min(values), np.max(values)


def test_bloods_results_are_fields(tmp_path):
    blood = nd.BloodFlow(nd.NetworkMesh(fork()))
    first, mesh = blood.solve(), blood.mesh
    field, lengths = mesh.field("haematocrit"), mesh.network.measures
    assert fd.assemble(field * fd.dx) == approx(first.haematocrit @ lengths)
    blood.haematocrit = 0.2
    second = blood.solve()
    mesh.refresh()
    assert fd.assemble(field * fd.dx) == approx(second.haematocrit @ lengths)
    first.write(tmp_path / "blood.h5")
    loaded = nd.load(tmp_path / "blood.h5")
    assert fd.assemble(loaded.mesh.field("viscosity") * fd.dx) == approx(first.viscosity @ lengths)
    for solution in (first, loaded):
        for name in ("haematocrit", "hematocrit"):
            assert drawn(solution, name) == ("haematocrit", extent(first.haematocrit))
        assert drawn(solution, "flow") == ("flow", extent(first.edge_flows))
    for model in (first, nd.TransientDiffusion(mesh)):
        assert drawn(model, "radius") == ("radius", (2.25, 4.25))
    with pytest.raises(nd.NetworkError, match="no field 'speed'.*haematocrit"):
        first.plot("speed")


def test_a_result_does_not_replace_the_networks_own_data():
    network = fork()
    network.cell_data["viscosity"] = np.full(4, 3.0)
    flow = nd.BloodFlow(nd.NetworkMesh(network)).solve()
    with pytest.warns(nd.NetworkWarning, match="network's own data, not the result"):
        assert flow.mesh.field("viscosity").dat.data_ro == approx(3)
    assert drawn(flow, "viscosity") == ("viscosity", extent(flow.viscosity))


def test_a_transmissivity_in_rock(in_tmp, capsys):
    """A fracture along the flow, in parallel with the rock."""
    Path("joint.csv").write_text("x0,y0,x1,y1,aperture,transmissivity\n0,1,4,1,2e-4,3e-6\n")
    options = "--box 0 0 4 2 --h 1 --rock 1e-7 --dirichlet xmin=1 --dirichlet xmax=0 --kappa"
    for kappa, note in [("transmissivity", "over the aperture"), ("0.015", "is 0.015")]:
        result = netdg(capsys, "joint.csv", f"{options} {kappa}")
        assert result["fluxes"]["xmax"] == approx((3e-6 + 2 * 1e-7) / 4)
        assert note in result["notes"][0]
    assert main(["solve", "joint.csv", *options.split(), "transmissivity", "--viscosity", "2"])
    assert "includes the viscosity" in capsys.readouterr().err


def input_resistance(network):
    """In MΩ, for lengths in µm, 100 Ω cm along the cell and 10 kΩ cm² across its membrane."""
    mesh = nd.NetworkMesh(network, h=10)
    r, bcs = mesh.field("radius"), [nd.Inflow(1, "soma")]
    cable = nd.Diffusion(mesh, 2, np.pi * r**2, 0, 2e-6 * np.pi * r, bcs=bcs, layout="whole")
    return cable.solve().node_values[network.tags["soma"].item()]


@pytest.mark.parametrize("tip", ["400 0 0", "0 400 0"])
def test_a_ball_and_stick_has_ralls_input_resistance(tip, in_tmp):
    Path("cell.swc").write_text(f"1 1 0 0 0 10 -1\n2 3 {tip} 1 1\n")
    stick, ball = np.pi * 2e-6**0.5 * np.tanh(400 * 2e-6**0.5), 1e-6 * 4 * np.pi * 10**2
    bare, whole = nd.read("cell.swc"), nd.read("cell.swc", soma="cylinder")
    assert "membrane is left out: soma='cylinder'" in bare.reading[-1]
    assert "cylinder of length 2r" in whole.reading[-1]
    assert input_resistance(bare) == approx(1 / stick)
    assert input_resistance(whole) == approx(1 / (stick + ball), rel=1e-5)
    assert whole.weld().num_domains == 3 and whole.tags["tips"].tolist() == [[1]]


def test_other_somas(in_tmp, capsys):
    bare, whole = (nd.read(SAMPLES / "cell.asc", soma=soma) for soma in ("point", "cylinder"))
    area = [2 * np.pi * n.cell_data["radius"] @ n.measures for n in (bare, whole)]
    assert area[1] - area[0] == approx(4 * np.pi * bare.point_data["radius"][0] ** 2)
    Path("three.swc").write_text("1 1 0 0 0 5 -1\n2 1 0 5 0 5 1\n3 1 0 -5 0 5 1\n4 3 9 0 0 1 1\n")
    assert len(nd.read("three.swc", soma="cylinder").cells) == 3
    assert "left out" not in " ".join(nd.read("three.swc").reading)
    assert netdg(capsys, SAMPLES / "fork.swc", "--soma cylinder")["cells"] == 5
    Path("none.swc").write_text("1 1 0 0 0 0 -1\n2 3 9 0 0 1 1\n")
    for path, soma, message in [
        ("none.swc", "cylinder", "no radius to make a cylinder"),
        ("three.swc", "sphere", "Give 'point' or 'cylinder'"),
        (SAMPLES / "fork.dat", "cylinder", "only a neuron has a soma"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            nd.read(path, soma=soma)


@pytest.mark.parametrize("layout", ["whole", "domains"])
@pytest.mark.parametrize(("node", "resistance"), [(0, 2), (1, 3)], ids=["junction", "leaf"])
def test_an_inflow_and_a_robin_condition_add_up(node, resistance, layout):
    mesh, expected = nd.NetworkMesh(star()), (5 + 4 * 0.5) / (4 + 1 / resistance)
    bcs = [nd.Inflow(5, [node]), nd.Robin(0.5, [node], coefficient=4), nd.Dirichlet(0, [2])]
    problem = nd.Diffusion(mesh, bcs=bcs, layout=layout)
    flow, heat = problem.solve(), nd.TransientDiffusion(mesh, bcs=bcs)
    heat.run(1000, 50)
    for result in (flow, heat):
        assert result.node_values[node] == approx(expected)
        assert result.flux([node]) == approx(-expected / resistance)
    assert problem.solve_continuous().dat.data_ro.max() == approx(expected)
    for other in (nd.Dirichlet(1, [node]), nd.Robin(1, [node])):
        with pytest.raises(nd.NetworkError, match="disagree"):
            nd.Diffusion(mesh, bcs=[*bcs, other]).solve()


@long_steps
def test_they_add_up_for_a_solute():
    bcs = [nd.Inflow(2, [1]), nd.Dirichlet(0, [2])]
    flow = nd.Diffusion(nd.NetworkMesh(star(), h=0.5), bcs=bcs, layout="whole").solve()
    for node in (0, 1):
        bcs = [nd.Inflow(5, [node]), nd.Robin(0.5, [node], coefficient=4)]
        tracer = nd.Transport(flow, 0, bcs=bcs)
        assert tracer.run(100, 2).concentrations[-1] == approx((5 + 4 * 0.5) / (4 + 2))
        assert tracer.mass == approx(tracer.added - tracer.left)


def test_they_add_up_for_blood():
    mesh, ends = nd.NetworkMesh(fork()), nd.Dirichlet([12, 10], [30, 45])
    both = [nd.Inflow(1.5, [10]), nd.Robin(20, [10], coefficient=0.1), ends]
    flow = nd.BloodFlow(mesh, both).solve()
    net = 1.5 - 0.1 * (flow.node_values[0] - 20)
    expected = nd.BloodFlow(mesh, [nd.Inflow(net, [10]), ends]).solve()
    assert flow.node_values == approx(expected.node_values)
    assert flow.haematocrit == approx(expected.haematocrit)


def test_they_add_up_on_the_command_line(capsys):
    result = netdg(capsys, SAMPLES / "fork.swc", "--inflow soma=6 --robin soma=1,2")
    assert result["range"] == approx([4, 4]) and result["fluxes"] == approx({"soma": 0}, abs=1e-9)
