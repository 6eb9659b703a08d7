"""The measurements of coupled problems, as cases.py has those of networks."""

import json
import sys
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
from cases import DATA, best, peak_memory, timed
from firedrake.petsc import PETSc
from fracture_cases import tetrahedra_alone

import firedrake_netdg as nd
from firedrake_netdg.system.vessel_wall import VesselWall

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import rock_cases  # noqa: E402

CORTEX = DATA / "vascular/secomb_brain_gagnon2015_solved.dat"


def rock(h, repeats):
    """Berre et al.'s case 2, conductive, from polygons to fluxes."""

    def solve(h):
        flow = rock_cases.regular_3d(rock_cases.regular_rock(h), 1e4).solve()
        assert flow.flux("out") > 0
        unknowns = sum(part.u.function_space().dim() for part in (flow.bulk, flow.network))
        return {"cells": flow.bulk.mesh.num_cells, "unknowns": unknowns}

    solve(0.4)
    before = peak_memory()
    (time, result), memory = timed(lambda: solve(h)), peak_memory() - before
    times = [time] + [timed(lambda: solve(h))[0] for _ in range(repeats - 1)]
    return result | {"time": min(times), "memory": memory}


def rock_again():
    """The peak memory after 10 solves of one model, and after 40."""
    model, peaks = rock_cases.regular_3d(rock_cases.regular_rock(0.15), 1e4), []
    for _ in range(40):
        model.solve()
        peaks.append(peak_memory())
    return peaks[9], peaks[-1]


def rock_by_gmsh(h):
    return min(tetrahedra_alone(lambda: rock_cases.regular_rock(h)) for _ in range(3))


def tissue():
    """On new meshes, whose making is not timed: the coupled solve, and the tissue's alone."""
    network = nd.read(CORTEX)

    def coupled(h):
        vessels, block = nd.NetworkMesh(network), nd.BulkMesh(nd.Bulk.around(network, h, h))
        radius = vessels.field("radius")
        kappa = nd.poiseuille(radius, 3, units=network.units)

        def solve():
            cells = nd.Diffusion(block, bcs=[nd.Dirichlet(0)], scheme=nd.Continuous())
            blood = nd.Diffusion(vessels, kappa=kappa, bcs=network.bcs)
            return nd.Coupled(cells, blood, 0.2 / (2 * np.pi * radius)).solve()

        time, flow = timed(solve)
        return time, flow.bulk.u.function_space().dim()

    def alone(h):
        whole = nd.BulkMesh(nd.Bulk.around(network, h, h)).whole

        def solve():
            space = fd.FunctionSpace(whole, "CG", 1)
            u, v = fd.TrialFunction(space), fd.TestFunction(space)
            options = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-10}
            equation = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == v * fd.dx
            bc = fd.DirichletBC(space, 0, "on_boundary")
            fd.solve(equation, fd.Function(space), bc, solver_parameters=options)

        return timed(solve)[0]

    coupled(30), alone(30)
    time, unknowns = coupled(10.7)
    return {"coupled": time, "alone": alone(10.7), "unknowns": unknowns}


def oxygen():
    """The cortex on new meshes, whose making is not timed: Oxygen, and a linear coupled solve."""
    network = nd.read(CORTEX)

    def meshes(h):
        return nd.NetworkMesh(network), nd.BulkMesh(nd.Bulk.around(network, h, 5))

    def linear(vessels, block):
        kappa = nd.poiseuille(vessels.field("radius"), 3, units=network.units)
        cells = nd.Diffusion(block, reaction=1e-3, scheme=nd.Continuous())
        return nd.Coupled(cells, nd.Diffusion(vessels, kappa=kappa, bcs=network.bcs), 0.01).solve()

    def both(h):
        first, second = meshes(h), meshes(h)
        time, found = timed(nd.Oxygen(*first).solve)
        return time, timed(lambda: linear(*second))[0], found.iterations

    with warnings.catch_warnings():  # these cells only compile the kernels
        warnings.filterwarnings("ignore", r"The \w+ is out of the range", nd.NetworkWarning)
        both(30)
    return both(12)


def wall_average():
    """The cortex in one block, cut into eight times the segments."""
    network, times = nd.read(CORTEX), []
    block = nd.BulkMesh(nd.Bulk.around(network, 20, 20))
    for refinements in (0, 3):
        mesh = nd.NetworkMesh(network.refine(h=20).refine(refinements))
        tissue, vessels = nd.Diffusion(block, scheme=nd.Continuous()), nd.Diffusion(mesh)
        parts = tissue.discretised(), vessels.discretised()
        times.append(best(lambda parts=parts: VesselWall(*parts, 1, True)))
    return times


def blood():
    network = nd.read(DATA / "vascular/secomb_mesentery546.dat")

    def linear():
        mesh = nd.NetworkMesh(network)
        kappa = nd.poiseuille(mesh.field("radius"), 3, units=network.units)
        return timed(lambda: nd.Diffusion(mesh, kappa=kappa, bcs=network.bcs).solve())[0]

    def rheology():
        mesh = nd.NetworkMesh(network)
        return timed(lambda: nd.BloodFlow(mesh).solve())[0]

    return [min(task() for _ in range(3)) for task in (rheology, linear)]


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
