"""Files, graphs and pictures from a solution."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import h5py
import matplotlib.pyplot as plt
import meshio
import networkx as nx
import numpy as np
import pytest
from comparisons import approx
from paths import SAMPLES
from references import WIDTHS, star, star_flows, star_or_sheets, tip_conditions

import firedrake_netdg as nd

TIPS = [3.0, -1.0, 7.0, 0.5]
HUB, FLOWS = star_flows(1, TIPS)
NASTY = 'a<b>&"µ"\x01'


def solved(dimension, degree=1):
    network = star_or_sheets(dimension)
    network.cell_data |= {"radius": network.domains + 1.0, NASTY: network.domains}
    return nd.Diffusion(
        nd.NetworkMesh(network, h=0.4), degree, bcs=tip_conditions(TIPS), layout="whole"
    ).solve()


@pytest.mark.parametrize("dimension, degree", [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_paraview_files_hold_value_flux_radius_and_domain(dimension, degree, tmp_path):
    solved(dimension, degree).write(tmp_path / "new" / "r&d.pvd")
    (entry,) = ElementTree.parse(tmp_path / "new" / "r&d.pvd").iter("DataSet")
    written = nd.read(tmp_path / "new" / entry.get("file"))  # by VTK itself
    arm = written.cell_data["domain"]
    assert np.bincount(arm, written.measures) == approx(WIDTHS)
    assert (written.cell_data["radius"] == arm + 1).all() and 'a<b>&"µ"\ufffd' in written.cell_data
    across = written.points[written.cells] * [1, 1, 0]
    r = np.linalg.norm(across, axis=2)
    assert written.point_data["u"][written.cells] == approx(HUB - FLOWS[arm, None] * r)
    outward = across.sum(axis=1) / r.sum(axis=1, keepdims=True)
    assert written.point_data["flux"][written.cells[:, 0]] == approx(
        FLOWS[arm, None] * outward, abs=1e-9
    )


def test_tables_keep_labels_as_text(tmp_path):
    labels = ["hub", "=1+1", "@SUM(A1)", 'a,"b"\nc', -4]
    network = star(
        node_labels=labels,
        cell_labels=["+x", 2, 3, 4],
        cell_data={"flow": [9] * 4, "=A1": list("-abc")},
    )
    solution = nd.Diffusion(
        nd.NetworkMesh(network, h=0.3), bcs=[nd.Dirichlet(TIPS, labels[1:])]
    ).solve()
    solution.write(tmp_path / "out.csv")
    with (
        open(tmp_path / "out_nodes.csv", newline="") as a,
        open(tmp_path / "out_edges.csv", newline="") as b,
    ):
        nodes, edges = list(csv.DictReader(a)), list(csv.DictReader(b))
    assert [row["id"] for row in nodes] == ["hub", "'=1+1", "'@SUM(A1)", 'a,"b"\nc', "-4"]
    assert [float(row["u"]) for row in nodes] == approx([HUB, *TIPS])
    assert [float(row["flow"]) for row in edges] == approx(FLOWS)
    assert (edges[0]["id"], edges[0]["'=A1"], edges[0]["input_flow"]) == ("'+x", "'-", "9")
    assert nd.read(tmp_path / "out_nodes.csv").cell_data["flow"] == approx(FLOWS)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_results_go_back_onto_the_graph(kind):
    graph = kind()
    graph.add_nodes_from((name, {"pos": (x, 0)}) for x, name in enumerate("abc"))
    graph.add_edges_from([("a", "b", {"k": 4}), ("c", "b", {"k": 1})])
    graph.add_edge("c", "b", k=3 if graph.is_multigraph() else 4)
    mesh = nd.NetworkMesh(nd.Network.from_networkx(graph), h=0.3)
    solution = nd.Diffusion(
        mesh, kappa="k", bcs=[nd.Dirichlet([2, 0], ["a", "c"])], layout="whole"
    ).solve()
    assert solution.to_networkx(graph) is graph
    for result in (graph, solution.to_networkx()):
        assert dict(result.nodes(data="u")) == approx({"a": 2, "b": 1, "c": 0}, abs=2e-12)
        for *_, edge in result.edges(data=True):
            assert edge["flow"] == approx(edge["k"] * (-1 if edge["from"] == "c" else 1))
    with pytest.raises(nd.NetworkError, match="no edge"):
        solution.to_networkx(kind())


@pytest.mark.parametrize("name", ["a.pvd", "a.vtu", "a.csv", "a.h5"])
def test_a_failed_write_leaves_the_old_files_whole(name, tmp_path, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    solved(1).write(tmp_path / name)
    before = files()
    monkeypatch.setattr(
        meshio.vtu, "write", lambda path, _: Path(path).write_text("half") and full_disk()
    )
    monkeypatch.setattr(csv, "writer", full_disk)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(nd.NetworkError, match="Cannot write .*No space"):
        solved(1, 2).write(tmp_path / name)
    assert files() == before


def assert_is_the_star(loaded):
    assert [loaded.flux(f"tip{k}") for k in range(4)] == approx(FLOWS)
    assert loaded.node_values[0] == approx(HUB)
    assert fd.assemble(fd.Constant(1) * loaded.mesh.dJ) == approx(6)
    assert fd.assemble(
        fd.Constant(1) * fd.dS(loaded.mesh.markers["hub"], domain=loaded.mesh.whole)
    ) == approx(6)
    for layout in ("whole", "domains"):
        again = nd.Diffusion(loaded.mesh, bcs=tip_conditions(TIPS), layout=layout).solve()
        assert again.error(loaded.u) < 1e-11


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_checkpoint_has_its_junctions_again(dimension, tmp_path):
    solution = solved(dimension, 2)
    solution.write(tmp_path / "a.h5")
    nd.load(tmp_path / "a.h5").write(tmp_path / "b.h5")
    loaded = nd.load(tmp_path / "b.h5")
    assert_is_the_star(loaded)
    assert loaded.node_values == approx(solution.node_values)
    assert (loaded.mesh.network.cell_data[NASTY] == solution.mesh.network.domains).all()


def test_a_checkpoint_of_format_1_opens():
    """The file is the solution of fork_nodes.csv at h = 0.5, with these conditions."""
    loaded = nd.load(SAMPLES / "format_1.h5")
    network = loaded.mesh.network
    assert (
        network.node_labels.tolist() == ["inlet", "fork", 17, "Süd"]
        and network.point_data["région"][2] == "veine"
    )
    bcs = [nd.Inflow(2, ["inlet"]), nd.Dirichlet(1, [17])]
    assert loaded.edge_flows == approx([2, 2, 0, 0], abs=1e-10)
    assert loaded.node_values == approx([8.5, 5.5, 1, 5.5])
    assert nd.Diffusion(loaded.mesh, bcs=bcs).solve().error(loaded.u) < 1e-11


def test_foreign_and_newer_checkpoints_are_refused(tmp_path):
    solved(1).write(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["firedrake_netdg"].attrs["format_version"] = 4
    with pytest.raises(nd.NetworkError, match="format version 4.*Upgrade"):
        nd.load(tmp_path / "a.h5")
    with pytest.raises(nd.NetworkError, match="not a whole checkpoint"):
        nd.load(SAMPLES / "fork.swc")


@pytest.mark.parametrize("dimension, projection", [(1, "rectilinear"), (2, "3d")])
def test_a_solutions_picture(dimension, projection, tmp_path):
    axes = solved(dimension).plot(save=tmp_path / "u.png")
    (drawn,) = axes.collections
    assert axes.name == projection and drawn.colorbar.ax.get_ylabel() == "u"
    assert drawn.get_clim() == approx((-1, 7), abs=0.15)
    assert plt.imread(tmp_path / "u.png").std() > 0.05
    plt.close()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_networks_picture_has_widths_by_radius(dimension):
    tree = nd.vessel_tree(3, dimension=dimension)
    tree.cell_data["$\\bad$"] = tree.cell_data["generation"]
    axes = tree.plot("$\\bad$")
    widths = np.array(axes.collections[0].get_linewidths())
    assert widths / widths[0] == approx(tree.cell_data["radius"])
    axes.figure.canvas.draw()
    plt.close()
    with pytest.raises(nd.NetworkError, match="no field 'speed'"):
        tree.plot("speed")
