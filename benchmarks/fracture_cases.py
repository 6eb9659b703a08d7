"""The measurements of meshing, as cases.py has those of networks."""

import json
import sys
from functools import partial

import firedrake as fd
import numpy as np
from cases import DATA, peak_memory, step_of_a_run, timed
from firedrake.petsc import PETSc
from scipy import stats

import firedrake_netdg as nd
from firedrake_netdg.io.formats.fracman import read_fab
from firedrake_netdg.io.source import Source
from firedrake_netdg.meshing import gmsh_worker, tetrahedra
from firedrake_netdg.meshing.sets import draw

BOX, CORNERS = [(0, 0, 0), (100, 100, 100)], 12
DROP = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
FRACMAN = DATA / "fractures/fracman_1000.fab"


def disc_set(count):
    """Uniform discs, a little above percolation, and their cell size. The largest reach 60."""
    smallest = 46.75 * count ** (-1 / 3)
    radius = stats.truncpareto(2.6, 60 / smallest, scale=smallest)
    data = {"aperture": stats.lognorm(0.5, scale=2e-4)}
    h = 100 * 3**0.5 / 30 * min(1, (1000 / count) ** (1 / 3))
    return nd.FractureSet(0, 0, 0, radius, count=count, data=data), h


def mesher(kind, count):
    family, h = disc_set(count)
    polygons, data = draw(family, BOX, 0, CORNERS)
    return lambda: kind.from_polygons(polygons, h, box=BOX, data=data)


def fluxes(network, kappa=None, scheme=None):
    mesh = nd.NetworkMesh(network)
    kappa = kappa or nd.cubic_law(mesh.field("aperture"))
    flow = nd.Diffusion(mesh, kappa=kappa, bcs=DROP, scheme=scheme).solve()
    return {"iterations": flow.iterations, "in": -flow.flux("xmin"), "out": flow.flux("xmax")}


def warm_up():
    network = mesher(nd.Network, 1000)().keep_anchored(DROP)
    fluxes(network), fluxes(network, "aperture")


def discs(count, repeats):
    warm_up()
    runs = [timed(mesher(nd.Network, count)) for _ in range(repeats)]
    network = runs[0][1].keep_anchored(DROP)
    solves = [timed(lambda: fluxes(network)) for _ in range(repeats)]
    times = {"meshing": min(run[0] for run in runs), "solving": min(run[0] for run in solves)}
    return times | {"triangles": len(runs[0][1].cells), "solved": len(network.cells)} | solves[0][1]


def from_statistics(count):
    """Only rank 0 meshes, and only the clusters that carry flow. DG would need over 24 GB."""
    warm_up()
    (family, h), comm = disc_set(count), fd.COMM_WORLD
    options = {"corners": CORNERS, "between": ["xmin", "xmax"]}
    meshing, network = timed(
        lambda: None if comm.rank else nd.Network.from_sets(family, BOX, h, **options)
    )
    result = {"meshing": meshing, "memory to mesh": peak_memory()}
    if network:
        result |= {"triangles": len(network.cells), "kept": len(set(network.cell_data["fracture"]))}
        print(result, file=sys.stderr, flush=True)
    solving, flow = timed(
        lambda: fluxes(network and network.keep_anchored(DROP), scheme=nd.Continuous())
    )
    return result | flow | {"solving": solving, "memory": comm.allreduce(peak_memory())}


def tetrahedra_alone(mesh):
    """The time that Gmsh takes for its own part of `mesh()`, in this process."""
    import gmsh

    times, in_child = [], tetrahedra.run_gmsh

    def here(job, timeout):
        time, result = timed(lambda: gmsh_worker.fill(**job))
        gmsh.finalize()
        times.append(time)
        return result

    tetrahedra.run_gmsh = here
    mesh()
    tetrahedra.run_gmsh = in_child
    return sum(times)


def discs_in_rock(count):
    time, rock = timed(mesh := mesher(nd.Bulk, count))
    return {"time": time, "Gmsh": tetrahedra_alone(mesh), "tetrahedra": len(rock.cells)}


def known_error(count):
    def problem():
        mesh = nd.NetworkMesh(mesher(nd.Network, count)().keep_anchored(DROP))
        return nd.Diffusion(mesh, kappa=nd.cubic_law(mesh.field("aperture")), bcs=DROP)

    warm_up()
    problem().solve(accuracy=0.5)
    tasks = {
        "default": lambda: problem().solve().flux("xmax"),
        "accurate": lambda: problem().solve(accuracy=0.01).flux("xmax"),
    }
    times = {name: min(timed(task)[0] for _ in range(2)) for name, task in tasks.items()}
    fresh = [problem() for _ in range(4)]
    times["solve"] = min(timed(own.solve)[0] for own in fresh[:2])
    times["bounds"] = min(timed(partial(own.flux_bounds, "xmax"))[0] for own in fresh[2:])
    return times


def bounds_in_rock(count):
    rock = mesher(nd.Bulk, count)()
    models = [nd.Coupled.from_permeability(rock, 1e-15, DROP) for _ in range(3)]
    models[0].solve(), models[0].flux_bounds("xmax")
    bounds = timed(lambda: models[1].flux_bounds("xmax"))[0]
    return {"solve": timed(models[2].solve)[0], "bounds": bounds}


def field_study(count):
    warm_up()
    network = mesher(nd.Network, count)().keep_anchored(DROP)
    paths = {"I": [(30, 48, 0), (33, 52, 100)], "P": [(72, 50, 0), (68, 47, 100)]}

    def flow(rates):
        mesh = nd.NetworkMesh(network)
        wells = [nd.Well(paths[name], 0.038, rate=rate, name=name) for name, rate in rates.items()]
        return nd.Diffusion(
            mesh, kappa=nd.cubic_law(mesh.field("aperture")), bcs=DROP + wells
        ).solve()

    def best(task):
        return min((timed(task) for _ in range(4)), key=lambda run: run[0])

    (solve, plain), (with_wells, pumped) = (
        best(partial(flow, r)) for r in ({}, {"I": 1e-12, "P": -1e-12})
    )
    found = {"solve": solve, "wells": with_wells, "more": pumped.iterations - plain.iterations}
    found["crossings"] = sum(len(well.by_fracture) for well in pumped.wells.values())
    found["particles"] = best(lambda: nd.track(plain, 100_000, "xmin"))[0]
    for name, matrix in {"step": None, "matrix": nd.MatrixDiffusion(0.01, 1e-19)}.items():
        tracer = nd.Transport(plain, bcs=DROP[:1], matrix=matrix)
        found[name] = best(partial(tracer.step, 1e10))[0]
    return found


def steps_on_discs(count):
    mesh = nd.NetworkMesh(mesher(nd.Network, count)().keep_anchored(DROP))
    kappa = nd.cubic_law(mesh.field("aperture"))
    pressure = nd.TransientDiffusion(mesh, kappa=kappa, storage=1e-10, bcs=DROP)
    tracer = nd.Transport(nd.Diffusion(mesh, kappa=kappa, bcs=DROP).solve(), bcs=DROP[:1])
    return {
        "pressure": step_of_a_run(pressure, pressure.time, 1e4, 20),
        "tracer": step_of_a_run(tracer, tracer.time, 1e10, 20),
    }


def bisection(bricks):
    block = nd.Bulk.around(nd.Network([(0, 0, 0), (1, 1, 1)], [(0, 1)]), 1 / bricks, 0)
    runs = (timed(lambda: block.refine(cells=block.centres[:, 0] < 0.2)) for _ in range(3))
    time, finer = min(runs, key=lambda run: run[0])
    return {"time": time, "cells": len(finer.cells)}


def fracman():
    warm_up()
    meshing, network = timed(lambda: nd.read(FRACMAN, h=10))
    solving, result = timed(lambda: fluxes(network.keep_anchored(DROP), "transmissivity"))
    return {"meshing": meshing, "solving": solving, "triangles": len(network.cells)} | result


def by_opencascade():
    import gmsh

    polygons = []
    for polygon in read_fab(Source(FRACMAN)).shapes:  # too warped for Gmsh as they are
        spokes = polygon - polygon.mean(axis=0)
        normal = np.linalg.svd(spokes)[2][2]
        polygons.append(polygon - np.outer(spokes @ normal, normal))

    def mesh():
        occ, surfaces = gmsh.model.occ, []
        for polygon in polygons:
            points = [occ.addPoint(*corner) for corner in polygon]
            lines = [occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
            surfaces.append((2, occ.addPlaneSurface([occ.addCurveLoop(lines)])))
        occ.fragment(surfaces, [])
        occ.synchronize()
        gmsh.model.mesh.generate(2)
        return len(gmsh.model.mesh.getElementsByType(2)[0])

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 10)
    return dict(zip(["time", "triangles"], timed(mesh), strict=True))


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
