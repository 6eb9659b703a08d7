"""The measurements that run.py compares. Each warms its kernels on a small problem first."""

import gc
import json
import os
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import firedrake as fd
import networkx as nx
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse.linalg import spsolve

import firedrake_netdg as nd
from firedrake_netdg.assembly.whole import WholeLayout
from firedrake_netdg.forms.boundary import Boundary
from firedrake_netdg.forms.coefficients import as_coefficient
from firedrake_netdg.forms.diffusion import DiffusionForms

DATA = Path(os.environ.get("NETDG_DATA", ""))
ZERO = [nd.Dirichlet(0)]
REPEATS = 3


def cpu_time():
    """That of this process and of its finished children, such as Gmsh."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


clock = cpu_time if os.environ.get("NETDG_CPU_TIME") else time.perf_counter


def timed(task):
    gc.collect()
    PETSc.garbage_cleanup(fd.COMM_WORLD)
    fd.COMM_WORLD.barrier()
    start = clock()
    result = task()
    fd.COMM_WORLD.barrier()
    return clock() - start, result


def best(task):
    return min(timed(task)[0] for _ in range(REPEATS))


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def cube(cells, layout=None, preset=None, refinements=0, penalty=None, repeats=REPEATS):
    """From the Network to the fluxes. Each repeat has a new mesh, so that nothing is reused."""

    def solve(mesh):
        scheme = nd.InteriorPenalty(penalty=penalty)
        problem = nd.Diffusion(mesh, source=1, bcs=ZERO, scheme=scheme, layout=layout)
        solution = problem.solve(preset)
        assert solution.flux() > 0
        return problem, solution

    def mesh_of(network):
        return nd.NetworkMesh(network, refinements=refinements)

    PETSc.Log.begin()
    solve(mesh_of(nd.cube_network(2)))
    imported = peak_memory()
    solve(mesh_of(nd.cube_network(16 >> refinements)))  # larger networks have other defaults
    network, runs = nd.cube_network(cells >> refinements), []
    events = {
        name: PETSc.Log.Event(f"NetDG{name}")
        for name in ("Mesh", "DomainMeshes", "Forms", "Assembly", "SolverSetUp", "Solve", "Check")
    }
    for _ in range(repeats):
        before = {name: event.getPerfInfo()["time"] for name, event in events.items()}
        mesh_time, mesh = timed(
            lambda: mesh_of(nd.Network(network.points, network.cells, network.domains))
        )
        solve_time, (problem, solution) = timed(lambda mesh=mesh: solve(mesh))
        runs.append(
            {
                "time": mesh_time + solve_time,
                "solve": solve_time,
                "events": {
                    name: e.getPerfInfo()["time"] - before[name] for name, e in events.items()
                },
                "iterations": solution.iterations,
                "unknowns": solution.u.function_space().dim(),
                "memory": max(fd.COMM_WORLD.allgather(peak_memory() - imported)),
            }
        )
        del mesh, problem, solution
    return min(runs, key=lambda run: run["time"]) | {"memory": runs[0]["memory"]}


def rough_kappa():
    network, random = nd.cube_network(16), np.random.default_rng(0)
    mesh, count = nd.NetworkMesh(network), len(network.cells)
    fields = {
        "log-normal, one decade wide": 10 ** random.normal(0, 1, count),
        "log-uniform over six orders": 10 ** random.uniform(-6, 0, count),
        "two values 1e6 apart": np.where(random.random(count) < 0.5, 1, 1e-6),
    }
    return {
        name: nd.Diffusion(mesh, kappa=kappa, source=1, bcs=ZERO).solve().iterations
        for name, kappa in fields.items()
    }


def solving_again():
    """A new κ on a tree of 31 edges, in turns with Firedrake's solver on the same form."""
    mesh, random = nd.NetworkMesh(nd.vessel_tree(5)), np.random.default_rng(0)
    bcs = [nd.Dirichlet(1, "inlet"), nd.Dirichlet(0, "outlets")]
    problem = nd.Diffusion(mesh, bcs=bcs)
    space = fd.FunctionSpace(mesh.whole, "DG", 1)
    kappa = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 0)).assign(1)
    form = nd.interior_penalty(fd.TrialFunction(space), fd.TestFunction(space), mesh, kappa, bcs)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form), fd.Function(space))
    )

    def ours():
        problem.kappa = random.uniform(1, 2, 31)
        problem.solve().flux("outlets")

    def stock():
        kappa.dat.data[:] = random.uniform(1, 2, 31)
        solver.solve()

    rounds = [
        [timed(lambda t=t: [t() for _ in range(50)])[0] for t in (ours, stock)] for _ in range(7)
    ]
    return (np.min(rounds, axis=0) / 50).tolist()


def iterations(name):
    if name == "cube":
        meshes, data = (
            [nd.NetworkMesh(nd.cube_network(n)) for n in (2, 4, 8, 16, 32)],
            {"source": 1, "bcs": ZERO},
        )
    else:
        network = nd.read(DATA / f"vascular/secomb_{name}.dat")
        meshes = [nd.NetworkMesh(network, h) for h in (None, 16, 8, 4, 2)]
        data = {"kappa": network.cell_data["diameter"] ** 4, "bcs": network.bcs, "mean": 0}
    return [
        [
            nd.Diffusion(mesh, p, **data, layout="whole").solve("two-level").iterations
            for mesh in meshes
        ]
        for p in (1, 2, 3)
    ]


def assembly():
    """Our default scheme on the cube, and textbook SIPG on a square: 442,368 cells each."""

    def ours():
        mesh = nd.NetworkMesh(nd.cube_network(64))

        def assemble(again=None):
            if again is None:
                kappa = as_coefficient(mesh, 1, "kappa")
                forms, layout = (
                    DiffusionForms(mesh, 1, kappa, Boundary(mesh, ZERO)),
                    WholeLayout(mesh, 1),
                )
                again = layout.repeated_matrix(forms.operator, layout.empty_matrix())
            again()
            return again

        return assemble

    def stock():
        mesh = fd.UnitSquareMesh(432, 512)

        def assemble(matrix=None):
            space = fd.FunctionSpace(mesh, "DG", 1)
            u, v = fd.TrialFunction(space), fd.TestFunction(space)
            n, penalty = fd.FacetNormal(mesh), 20 / fd.FacetArea(mesh)
            a = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
            a -= fd.dot(fd.avg(fd.grad(u)), fd.jump(v, n)) * fd.dS
            a -= fd.dot(fd.avg(fd.grad(v)), fd.jump(u, n)) * fd.dS
            a += penalty * fd.jump(u) * fd.jump(v) * fd.dS
            a += (penalty * u * v - fd.dot(fd.grad(u), n) * v - fd.dot(fd.grad(v), n) * u) * fd.ds
            return fd.assemble(a, tensor=matrix)

        return assemble

    times = {}
    for _ in range(REPEATS):
        for prefix, make in [("", ours), ("stock ", stock)]:
            assemble = make()
            first, matrix = timed(assemble)
            times.setdefault(prefix + "first", []).append(first)
            times.setdefault(prefix + "again", []).append(best(lambda a=assemble, m=matrix: a(m)))
    return {name: min(values) for name, values in times.items()}


def networkx_tree():
    tree = nd.vessel_tree(16)
    graph = nd.Network(
        tree.points, tree.cells, cell_data={"weight": 1 / tree.measures}
    ).to_networkx()
    leaves = tree.tags["outlets"].ravel()

    def ours():
        mesh = nd.NetworkMesh(nd.Network.from_networkx(graph))
        return (
            nd.Diffusion(mesh, bcs=[nd.Dirichlet(1, [0]), nd.Dirichlet(0, leaves)])
            .solve()
            .node_values
        )

    def scipy():
        laplacian, free = nx.laplacian_matrix(graph), np.arange(1, leaves[0])
        return spsolve(laplacian[free][:, free], -laplacian[free][:, [0]].toarray().ravel())

    assert np.allclose(ours()[1 : leaves[0]], scipy(), rtol=0, atol=1e-8)
    return {"ours": best(ours), "scipy": best(scipy)}


def large_network(shape, edges):
    """From arrays to the solution, on a binary tree or on a cubic lattice full of cycles."""

    def solve(count, preset=None):
        if shape == "tree":
            tree = nd.vessel_tree(int(np.log2(count)) + 1)
            points, cells = tree.points[: count + 1], tree.cells[:count]
        else:
            n = int(np.cbrt(count / 3)) + 2
            index = np.arange(n**3).reshape(n, n, n)
            ends = [[np.delete(index, end, axis).ravel() for end in (-1, 0)] for axis in range(3)]
            cells = np.hstack(ends).T
            points, cells = (
                np.argwhere(index >= 0),
                cells[np.argsort(cells[:, 1], kind="stable")[:count]],
            )
        bcs = [nd.Dirichlet([1, 0], [0, int(cells[-1, 1])])]
        return timed(
            lambda: nd.Diffusion(nd.NetworkMesh(nd.Network(points, cells)), bcs=bcs).solve(preset)
        )[0]

    solve(2000), solve(2000, "two-level")
    before = peak_memory()
    first, memory = solve(edges), peak_memory() - before
    return {"time": min(first, solve(edges)), "memory": memory}


def reading(nodes):
    number = np.arange(1, nodes + 1)
    table = np.column_stack(
        [number, 0 * number, np.random.default_rng(0).random((nodes, 4)), number // 2]
    )
    with tempfile.NamedTemporaryFile(suffix=".swc") as file:
        np.savetxt(file.name, table, "%d %d %.6f %.6f %.6f %.6f %d")
        return best(lambda: nd.read(file.name))


def trace_map(count):
    """Polylines of ten pieces that cross each other a few times, against Shapely's noding alone."""
    import shapely

    random = np.random.default_rng(0)
    angles = random.uniform(0, np.pi, (count, 1)) + random.normal(0, 0.2, (count, 11))
    lines = np.stack([np.cos(angles), np.sin(angles)], axis=2).cumsum(axis=1)
    lines += random.uniform(0, 4 * count**0.5, (count, 1, 2))
    table = np.column_stack([np.repeat(np.arange(count), 11), lines.reshape(-1, 2)])
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, table, "%d,%.4f,%.4f", header="id,x,y")
        ours = best(lambda: nd.read(file.name))
    return {"ours": ours, "shapely": best(lambda: shapely.union_all(shapely.linestrings(lines)))}


def time_steps(shape):
    """One step of each model on the same mesh, once its matrix is factored."""
    network = nd.vessel_tree(14) if shape == "tree" else nd.cube_network(16)
    inlet, outlet = ("inlet", "outlets") if shape == "tree" else ("xmin", "xmax")
    mesh, bcs = nd.NetworkMesh(network), [nd.Dirichlet(1, inlet), nd.Dirichlet(0, outlet)]
    flow = nd.Diffusion(mesh, bcs=bcs).solve()
    dt = network.measures.sum() / flow.flux(outlet) / 100
    models = {
        "heat": nd.TransientDiffusion(mesh, bcs=bcs),
        "transport": nd.Transport(flow, storage=1, bcs=bcs[:1]),
        "bounded": nd.Transport(flow, storage=1, bcs=bcs[:1], bounds=(0, 1)),
    }
    times = {}
    for name, model in models.items():
        model.step(dt)
        times[name] = best(lambda model=model: [model.step(dt) for _ in range(10)]) / 10
    return times


def step_of_a_run(model, clock, dt, count):
    """The mean over `count` steps, after two that compile and factor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The steps of", nd.NetworkWarning)
        model.run(float(clock) + 2 * dt, dt)
        return timed(lambda: model.run(float(clock) + count * dt, dt))[0] / count


def neuron():
    """The 3,413 segments of a pyramidal cell's apical tree and its soma, in µm, ms and mV."""
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    from hodgkin_huxley import gate_rates

    cell = nd.read(DATA / "neurons/neuromorpho_NMO_49821.swc")
    cell = cell.restrict(np.isin(cell.cell_data["type"], (1, 4)))
    mesh, soma, dt = nd.NetworkMesh(cell), [cell.node_labels[0]], 0.025
    r = mesh.field("radius")
    cable = {"kappa": 5e4 * r**2, "storage": r, "bcs": [nd.Inflow(3e4, soma)]}
    passive = nd.TransientDiffusion(mesh, reaction=0.1 * r, **cable)
    times = {"passive": step_of_a_run(passive, passive.time, dt, 100)}
    (part,), solver = passive.share_step().parts, PETSc.KSP().create()
    solver.setOperators(part.mass + dt * part.operator)
    solver.setType("preonly"), solver.pc.setType("lu"), solver.pc.setFactorOrdering("rcm")
    x, b = part.mass.createVecLeft(), part.mass.getRowSum()
    times["solve"] = best(lambda: [solver.solve(b, x) for _ in range(100)]) / 100

    voltage = nd.TransientDiffusion(mesh, **cable)
    at_rest = [opens / (opens + closes) for opens, closes in gate_rates(0, np.exp)]
    gates = [nd.TransientDiffusion(mesh, kappa=0, initial=value) for value in at_rest]
    v, (m, h, n) = voltage.u, (gate.u for gate in gates)
    voltage.source = r * (120 * m**3 * h * (115 - v) + 36 * n**4 * (-12 - v) + 0.3 * (10.613 - v))
    for gate, (opens, closes) in zip(gates, gate_rates(v), strict=True):
        gate.source = opens * (1 - gate.u) - closes * gate.u
    return times | {"active": step_of_a_run(nd.System(voltage, *gates), voltage.time, dt, 60)}


def first_run(shape):
    network = nd.vessel_tree(8) if shape == "tree" else nd.cube_network(2)
    return timed(lambda: nd.Diffusion(nd.NetworkMesh(network), source=1, bcs=ZERO).solve())[0]


def newton(cells):
    """Solving again on the cube: a linear problem, and one with κ(u) by Newton's method."""
    mesh = nd.NetworkMesh(nd.cube_network(cells))
    linear, gas = (nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(1)]) for _ in range(2))
    gas.kappa, counts = 0.02 * gas.u**2, []

    def solve():
        gas.u.assign(1)
        counts.append(gas.solve().iterations)

    return {"linear": best(linear.solve), "nonlinear": best(solve), "count": counts[-1]}


def formulas(cells):
    """The check of a source, an inflow and a κ that are formulas, within a first solve."""
    from firedrake_netdg.diagnostics.formulas import FormulaCheck  # the last release has none

    def solve():
        mesh = nd.NetworkMesh(nd.cube_network(cells))
        x, y, z = fd.SpatialCoordinate(mesh.whole)
        bcs = [nd.Inflow(fd.conditional(y < 0.52, 1, 0), "xmin"), nd.Dirichlet(0, "xmax")]
        source = fd.exp(-30 * ((x - 0.5) ** 2 + (y - 0.4) ** 2 + (z - 0.3) ** 2))
        model = nd.Diffusion(mesh, kappa=2 + fd.sin(9 * z), source=source, bcs=bcs)
        solving, flow = timed(model.solve)
        part = model.discretised()
        return solving, timed(lambda: FormulaCheck(part).after_solve(flow.u))[0]

    return np.min([solve() for _ in range(REPEATS + 1)], axis=0).tolist()


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
