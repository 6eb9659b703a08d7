"""A small solution for each kind of checkpoint, and all that one holds as plain data.

Run as a script with a folder and a format's number, it writes those of the installed release.
"""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import firedrake_netdg as nd

SAMPLES = Path(__file__).with_name("samples")
ACROSS = [nd.Dirichlet(7, "xmin"), nd.Dirichlet(1, "xmax")]


def square(is_cut):
    """Two unit squares side by side, perhaps with a fracture between them."""
    points = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]
    cells = [(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)]
    fracture = nd.Network([(1, 0), (1, 1)], [(0, 1)], cell_data={"aperture": [0.01]})
    data, network = {"k": [1.0, 1.0, 2.0, 2.0]}, fracture if is_cut else None
    return nd.BulkMesh(nd.Bulk(points, cells, None, data, network=network, units={"length": "m"}))


def fractured_square():
    rock = square(is_cut=True)
    fracture = nd.Diffusion(nd.NetworkMesh(rock.bulk.network), layout="whole")
    return nd.Coupled(nd.Diffusion(rock, kappa="k", bcs=ACROSS), fracture, exchange=4)


def blood_in_a_fork():
    return nd.BloodFlow(nd.NetworkMesh(nd.read(SAMPLES / "fork.dat")))


def refined():
    mesh = nd.NetworkMesh(nd.read(SAMPLES / "fork_nodes.csv"), refinements=2)
    bcs = [nd.Inflow(2, ["inlet"]), nd.Dirichlet(1, [17])]
    return nd.Diffusion(mesh, source=0.5, bcs=bcs, layout="whole").solve()


def tissue_round(network):
    return nd.BulkMesh(nd.Bulk.around(network, 50, box=[(-20, -45, -25), (80, 45, 25)]))


def leaky_vessels():
    blood = blood_in_a_fork()
    block, bcs = tissue_round(blood.mesh.network), [nd.Dirichlet(0, "zmax")]
    tissue = nd.Diffusion(block, kappa=1e-3, bcs=bcs, scheme=nd.Continuous())
    return nd.Coupled(tissue, blood, exchange=1e-6).solve()


def own_residuals():
    vessels, problems = blood_in_a_fork().mesh, []
    for mesh, family, source in [(tissue_round(vessels.network), "CG", 0), (vessels, "DG", 3)]:
        space = fd.FunctionSpace(mesh.whole, family, 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        form = (100 * fd.inner(fd.grad(u), fd.grad(v)) + (u + u**3 - source) * v) * fd.dx
        problems.append(fd.NonlinearVariationalProblem(form, u))
    return nd.Coupled(*problems, exchange=0.1, near_field=False).solve()


def two_floors():
    floors = [[(0, 0, z), (8, 0, z), (8, 6, z), (0, 6, z)] for z in (1, 3)]
    data = {"T": [1.0, 3.0], "aperture": [0.01, 0.02]}
    return nd.NetworkMesh(nd.Network.from_polygons(floors, 3, names=["low", "high"], data=data))


def with_wells():
    pump = nd.Well([(2, 3, 0), (2.5, 3, 4)], 0.05, rate=-2, skin=1, name="P1")
    shut = nd.Well([(6, 1, 0), (6, 1, 4)], 0.04, name=("shut", 2))
    return [nd.Dirichlet(7, "xmin"), pump, shut]


def wells_in_fractures():
    return nd.Diffusion(two_floors(), kappa="T", bcs=with_wells(), layout="whole")


def well_in_rock():
    rock = nd.Bulk.from_segments([[(6, 0), (6, 8)]], h=1, box=[(0, 0), (8, 8)])
    bcs = [nd.Dirichlet(7, "xmin"), nd.Well([(2.4, 4.1)], 0.05, value=1, name="P1")]
    return nd.Coupled.from_permeability(rock, 1, bcs, aperture=0.1, fracture_permeability=50)


def pumping():
    options = {"kappa": "T", "storage": 0.01, "initial": 7, "bcs": with_wells()}
    model = nd.TransientDiffusion(two_floors(), **options)
    model.step(5)
    return model.snapshot()


def oxygen():
    vessels = blood_in_a_fork()
    tissue = nd.BulkMesh(nd.Bulk.around(vessels.mesh.network, 8, margin=5))
    return nd.Oxygen(vessels, tissue, inlet=60, consumption=1e-4)


#: By format: what the release that introduced it could store for the first time.
KINDS = {
    2: {
        "refined": refined,
        "bulk": lambda: nd.Diffusion(square(is_cut=False), kappa="k", bcs=ACROSS).solve(),
        "rock": lambda: fractured_square().solve(),
        "vessels": leaky_vessels,
        "blood": lambda: blood_in_a_fork().solve(),
        "residuals": own_residuals,
    },
    3: {
        "wells": lambda: wells_in_fractures().solve(),
        "well_in_rock": lambda: well_in_rock().solve(),
        "accuracy": lambda: fractured_square().solve(accuracy=0.05),
        "in_time": pumping,
    },
}


def contents(solution):
    """By name: numbers as flat lists, and all else as text."""
    found = {"accuracy": solution.accuracy, "bounds": solution.bounds and np.array(solution.bounds)}
    if not isinstance(solution, nd.CoupledSolution):
        return {name: _plain(value) for name, value in (found | _of_one_mesh(solution)).items()}
    found["exchange_by_cell"] = solution.exchange_by_cell
    found = {name: _plain(value) for name, value in found.items()}
    for part in ("bulk", "network"):
        found |= {f"{part} {k}": value for k, value in contents(getattr(solution, part)).items()}
    return found


def _plain(value):
    is_numbers = isinstance(value, np.ndarray | float) and np.asarray(value).dtype.kind in "fiub"
    text = value.tolist() if isinstance(value, np.ndarray) else value
    return np.ravel(value).astype(float).tolist() if is_numbers else str(text)


def _of_one_mesh(solution):
    mesh, given = solution.mesh, solution.mesh.given
    found = {"mesh": type(mesh).__name__, "num_cells": mesh.num_cells, "norm": solution.norm()}
    for name in ("points", "cells", "node_labels", "cell_labels", "domains", "units", "reading"):
        found[name] = getattr(given, name)
    for kind in ("cell_data", "point_data", "tags"):
        found |= {f"{kind} {name}": values for name, values in getattr(given, kind).items()}
    for k, bc in enumerate(given.bcs):
        found[f"bc {k} {type(bc).__name__} at {bc.where}"] = bc.value
    if getattr(given, "network", None):
        found["points of its network"] = given.network.points
    for name in ("node_values", "degrees", "iterations", "solver", "haematocrit", "viscosity"):
        found[name] = getattr(solution, name, None)
    found |= {"time": solution.time, "error_by_cell": getattr(solution, "error_by_cell", None)}
    if solution.stored().fluxes is None:
        return found | {"volume": "no fluxes"}
    found["volume"] = solution.fluxes.volume
    for name, well in solution.wells.items():
        numbers = [well.value, well.rate, well.passing, well.radius, solution.flux(name)]
        found[f"well {name}"] = np.r_[numbers, well.path.ravel(), list(well.by_fracture.values())]
        found[f"fractures of {name}"] = list(well.by_fracture)
    terms = ("inflow", "outflow", "sources", "wall")
    found["balance"] = np.array([solution.balance.get(term, 0) for term in terms])
    found["flux by facet"] = solution.fluxes.by_facet()
    return found | {"edge_flows": solution.edge_flows if given.dimension == 1 else None}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    with open(folder / "contents.jsonl", "w") as record:
        for kind, solve in KINDS[int(sys.argv[2])].items():
            solution = solve()
            solution.write(folder / f"{kind}.h5")
            print(json.dumps([kind, contents(solution)]), file=record)
