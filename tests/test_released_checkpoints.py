"""Released checkpoints open, whole. tests/checkpoints.py wrote them.

Those in samples/format_2 are from commit d8189a5, and those in samples/format_3 from 83257a9.
"""

import json

import checkpoints
import h5py
import numpy as np
import pytest
from comparisons import approx
from references import graph_laplacian

import firedrake_netdg as nd

FOLDER, WITH_WELLS = checkpoints.SAMPLES / "format_2", checkpoints.SAMPLES / "format_3"
#: A file has the lowest version that can hold it.
LOWER_VERSIONS = {"accuracy": 2, "in_time": 2}


@pytest.mark.parametrize(
    "version, kind", [(v, kind) for v, kinds in checkpoints.KINDS.items() for kind in kinds]
)
def test_it_holds_all_that_was_solved_and_can_be_written_again(version, kind, tmp_path):
    folder = checkpoints.SAMPLES / f"format_{version}"
    recorded = dict(map(json.loads, (folder / "contents.jsonl").read_text().splitlines()))
    with h5py.File(folder / f"{kind}.h5") as file:
        assert file["firedrake_netdg"].attrs["format_version"] == LOWER_VERSIONS.get(kind, version)
    loaded = nd.load(folder / f"{kind}.h5")
    loaded.write(tmp_path / "again.h5")
    for solution in (loaded, nd.load(tmp_path / "again.h5")):
        found = checkpoints.contents(solution)
        for name, value in recorded[kind].items():
            if not isinstance(value, str):
                size = np.abs(np.nan_to_num(value)).max(initial=0)
                value = approx(value, abs=1e-12 * size, nan_ok=True)
            assert found[name] == value, name


def test_a_refined_mesh_solves_again():
    mesh = nd.load(FOLDER / "refined.h5").mesh
    flow = nd.Diffusion(mesh, bcs=[nd.Dirichlet([1, 4], ["inlet", 17])], layout="whole").solve()
    assert mesh.refinements == 2
    assert flow.node_values == approx(graph_laplacian(mesh.network, 1, {0: 1, 2: 4}))


def test_rock_solves_again_as_resistances_in_series():
    bulk, rock = nd.load(FOLDER / "bulk.h5"), nd.load(FOLDER / "rock.h5")
    again = nd.Diffusion(bulk.mesh, kappa="k", bcs=checkpoints.ACROSS).solve()
    assert [bulk.flux("xmax"), again.flux("xmax")] == approx([6 / (1 + 1 / 2)] * 2)
    matrix = nd.Diffusion(rock.bulk.mesh, kappa="k", bcs=checkpoints.ACROSS)
    again = nd.Coupled(matrix, nd.Diffusion(rock.network.mesh, layout="whole"), 4).solve()
    assert [rock.flux("xmax"), again.flux("xmax")] == approx([6 / (1 + 2 / 4 + 1 / 2)] * 2)


def test_a_loaded_flow_carries_a_solute_into_its_well():
    flow = nd.load(WITH_WELLS / "wells.h5")
    tracer = nd.Transport(flow, diffusion=1e-3, bcs=[nd.Dirichlet(3, "xmin")])
    assert nd.System(tracer).solve()[0].flux("P1") == approx(3 * 2)


def test_blood_carries_a_solute_in_its_own_units():
    tracer = nd.Transport(nd.load(FOLDER / "blood.h5"), 0, bcs=[nd.Dirichlet(1, "inflow")])
    tracer.step(1e-3)
    assert tracer.added == approx(1.5e6 * 1e-3)  # 1.5 nl a minute, in µm³
