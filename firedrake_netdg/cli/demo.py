"""The demo: flow through a vessel tree, the paper's cube, and fractured rock."""

from pathlib import Path

from firedrake.petsc import PETSc

import firedrake_netdg as nd

from ..errors import MissingExtra
from ..progress import stage


def run(folder: Path) -> None:
    say, show = PETSc.Sys.Print, PETSc.COMM_WORLD.rank == 0
    with stage("Solving on a vessel tree", show):
        mesh = nd.NetworkMesh(nd.vessel_tree(generations=8, radius=100e-6))
        flow = nd.Diffusion(
            mesh,
            kappa=nd.poiseuille(mesh.field("radius"), viscosity=3e-3),
            bcs=[nd.Dirichlet(8000, "inlet"), nd.Dirichlet(3000, "outlets")],
        ).solve()
        inflow, outflow = -flow.flux("inlet"), flow.flux("outlets")
    say(f"Vessel tree: {len(mesh.network.cells)} vessels, from 8000 Pa to 3000 Pa")
    say(f"  in {inflow * 1e9:.4f} µl/s, out {outflow * 1e9:.4f} µl/s")
    flow.write(folder / "vessel_tree.pvd")
    flow.plot(label="pressure (Pa)", save=folder / "vessel_tree.png")

    with stage("Solving on the cube", show):
        mesh = nd.NetworkMesh(nd.cube_network(12))
        cube = nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0)]).solve()
        outflow = cube.flux()
    say(f"Cube: {len(mesh.domains)} planes, {cube.u.function_space().dim():,} unknowns, f = 1")
    say(f"  {cube.iterations} iterations, sources {cube.balance['sources']:.6f}, out {outflow:.6f}")
    cube.write(folder / "cube.pvd")
    cube.plot(save=folder / "cube.png")

    drawn = "vessel_tree, cube and rock"
    try:
        _in_rock(folder, show)
    except MissingExtra as error:
        say(f"Rock is left out. {error}")
        drawn = "vessel_tree and cube"
    say(f"Wrote {drawn}, as .pvd and .png, to {folder}")


def _in_rock(folder: Path, show: bool) -> None:
    say = PETSc.Sys.Print
    with stage("Solving in fractured rock", show):
        traces = [[(0.1, 0.2), (0.9, 0.5)], [(0.2, 0.8), (0.95, 0.7)], [(0.6, 0), (0.45, 0.9)]]
        data = {"k": [1e4, 1e4, 1e-4]}
        rock = nd.Bulk.from_segments(traces, h=0.02, box=[(0, 0), (1, 1)], data=data)
        bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
        model = nd.Coupled.from_permeability(rock, 1, bcs, aperture=1e-3, fracture_permeability="k")
        water = model.solve()
        inflow, outflow = -water.flux("xmin"), water.flux("xmax")
    say(f"Rock: two open fractures, and a barrier that cuts them, in {len(rock.cells):,} triangles")
    say(f"  {water.iterations} iterations, in {inflow:.6f}, out {outflow:.6f}")
    with stage("Bounding the exact flow", show):
        lowest, highest = model.flux_bounds("xmax")
    say(f"  the exact flow lies between {lowest:.4f} and {highest:.4f}")
    water.write(folder / "rock.pvd")
    water.plot(label="pressure", save=folder / "rock.png")
