"""Grids for PyVista, summaries in HTML, the files of models in time, and the tutorial."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista as pv
from comparisons import approx
from expected_warnings import long_steps
from paths import ROOT
from rock_cases import standard

import firedrake_netdg as nd

EXAMPLES = ROOT / "examples"
NASTY = "<script>$µ$ & 'x'</script>"
DROP = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]


def fork():
    return nd.Network(
        [(0, 0), (1, 0), (2, 1), (2, -1)],
        [(0, 1), (1, 2), (1, 3)],
        cell_data={"radius": [3.0, 2.0, 1.0], NASTY: ["vein", "µ", "artery"]},
        point_data={"u": [0.0, 10.0, 20.0, 20.0], "strain": np.ones((4, 2, 2))},
        node_labels=["a", "b", "c", NASTY],
        tags={NASTY: [2, 3]},
    )


def table(path):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.fixture(scope="module")
def in_rock():
    rock = nd.Bulk.from_segments([[(0, 0.6), (0.7, 0.4)]], 0.2, box=[(0, 0), (1, 1)])
    return standard(rock, 1, DROP, aperture=0.01, fracture_permeability=300).solve()


def test_networks_and_bulks_have_all_their_data():
    grid = fork().to_pyvista()
    assert grid.compute_cell_sizes()["Length"] == approx([1, 2**0.5, 2**0.5])
    assert [grid.user_dict[NASTY][k] for k in grid.cell_data[NASTY]] == ["vein", "µ", "artery"]
    assert grid[f"tag {NASTY}"].tolist() == [0, 0, 1, 1] and grid["strain"].shape == (4, 4)
    block = nd.Bulk.around(fork(), 1, box=[(0, -1, -1), (2, 1, 2)]).to_pyvista()
    assert np.abs(block.compute_cell_sizes()["Volume"]).sum() == approx(12)


def test_a_solutions_grid_is_that_of_its_paraview_file(in_tmp):
    flow = nd.Diffusion(nd.NetworkMesh(fork(), h=0.5), 2, bcs=DROP, layout="whole").solve()
    flow.write("flow.vtu")
    grid, read = flow.to_pyvista(), pv.read("flow.vtu")
    assert grid.active_scalars_name == "u" and np.array_equal(grid.cells, read.cells)
    for ours, theirs in ((grid.point_data, read.point_data), (grid.cell_data, read.cell_data)):
        assert sorted(ours) == sorted(theirs)
        assert all(np.array_equal(ours[name], theirs[name]) for name in theirs)
    assert grid["input_u"] == approx(10 * grid.points[:, 0], abs=1e-12)
    assert grid["u"][grid.points[:, 0] == 1] == approx(1 - 1 / (1 + 0.5**0.5))


def test_summaries_keep_names_as_text(in_rock):
    lonely = nd.Network([(0, 0), (1, 0), (5, 5)], [(0, 1)], node_labels=["a", "b", NASTY])
    flow = nd.Diffusion(nd.NetworkMesh(fork()), bcs=DROP, layout="whole").solve()
    for item, words in [
        (fork(), NASTY),
        (lonely.check(), NASTY),
        (in_rock.bulk.mesh.bulk, "fractures"),
        (flow, f"outflow{1 / (1 + 0.5**0.5):.6g}"),
        (in_rock, f"outflow{in_rock.flux('xmax'):.6g}"),
    ]:
        page = ElementTree.fromstring(item._repr_html_())  # noqa: SLF001
        assert {node.tag for node in page.iter()} == {"table", "thead", "tbody", "tr", "th", "td"}
        assert words in "".join(page.itertext())


def test_the_exchange_goes_into_tables_and_grids(in_rock, in_tmp):
    in_rock.write("flow.csv")
    written = np.array(table("flow_network_edges.csv")["exchange_by_cell"], dtype=float)
    assert written == approx(in_rock.exchange_by_cell) and written.sum() > 0.1
    assert in_rock.to_pyvista()["network"]["exchange_by_cell"] == approx(written)
    plane = [(0, 0, 0.5), (0.7, 0, 0.5), (0.7, 1, 0.5), (0, 1, 0.5)]
    rock = nd.Bulk.from_polygons([plane], 0.5, box=[(0, 0, 0), (1, 1, 1)])
    flow = standard(rock, 1, DROP, aperture=0.01, fracture_permeability=300).solve()
    flow.write("solid.csv")
    cells = table("solid_network_cells.csv")
    assert sum(map(float, cells["exchange_by_cell"])) == approx(-flow.network.flux("xmin"))
    assert list(map(int, cells["node_2"])) == rock.network.cells[:, 2].tolist()


def test_a_model_in_time_writes_its_state_and_goes_on_from_it(in_tmp):
    heat = nd.TransientDiffusion(nd.NetworkMesh(fork(), h=0.5), bcs=DROP)
    heat.run(0.5, 0.25)
    for name in ("heat.pvd", "heat.csv", "heat.h5"):
        heat.write(name)
    assert pv.get_reader("heat.pvd").time_values == [0.5] and "flux" in heat.to_pyvista().point_data
    assert list(map(float, table("heat_nodes.csv")["u"])) == approx(heat.node_values)
    loaded = nd.load("heat.h5")
    again = nd.TransientDiffusion(loaded.mesh, bcs=DROP, initial=loaded.u)
    again.time.assign(loaded.time)
    for model in (heat, again):
        model.run(1, 0.25)
    assert again.node_values == approx(heat.node_values)
    with pytest.raises(nd.NetworkError, match="no fluxes"):
        nd.Transport(loaded)


@long_steps
def test_coupled_models_in_time_have_fluxes_and_files(in_rock, in_tmp):
    rock, cracks = in_rock.bulk.mesh, in_rock.network.mesh
    parts = (
        nd.TransientDiffusion(rock, bcs=DROP),
        nd.TransientDiffusion(cracks, kappa=3, bcs=DROP[:1]),
    )
    heat = nd.Coupled(*parts, exchange=6e4)
    heat.run(100, 10)
    assert [heat.flux("xmax"), -heat.flux("xmin")] == approx([in_rock.flux("xmax")] * 2)

    inlet = [nd.Dirichlet(2, "xmin")]
    parts = [
        nd.Transport(flow, diffusion=0.1, bcs=inlet) for flow in (in_rock.bulk, in_rock.network)
    ]
    tracer = nd.Coupled(*parts, exchange=0.1)
    tracer.run(0.3, 0.1)
    tracer.step(1e-6)
    before, gain = tracer.mass, -tracer.flux()
    tracer.step(1e-6)
    assert (tracer.mass - before) / 1e-6 == approx(gain, rel=1e-4)
    tracer.run(100, 10)
    assert tracer.flux("xmax") == approx(2 * in_rock.flux("xmax"))
    tracer.write("tracer.csv"), tracer.write("tracer.h5")
    assert list(map(float, table("tracer_bulk_nodes.csv")["c"])) == approx(parts[0].node_values)
    assert nd.load("tracer.h5").exchange_by_cell == approx(2 * in_rock.exchange_by_cell, rel=1e-5)
    assert tracer.to_pyvista()["bulk"]["c"] == approx(2)


def test_the_tutorial_is_stored_without_outputs():
    cells = json.loads((EXAMPLES / "tutorial.ipynb").read_text())["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.validation
def test_the_tutorial_runs_to_its_picture(monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES.parent))
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": EXAMPLES}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not any("NetworkWarning" in output.get("text", "") for output in outputs)
    shown = [output["data"] for output in outputs if "data" in output]
    assert sum("text/html" in data for data in shown) == 4 and len(shown[-1]["image/png"]) > 50_000
