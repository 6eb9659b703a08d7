"""Recovering the conductances of a vessel tree from a few pressures, with pyadjoint.

The unknown is one factor for each generation of vessels. The data are the inflow, and the
pressure at one node of each generation.
"""

import firedrake as fd
import numpy as np
from common import save, say, side_by_side
from firedrake.adjoint import pyadjoint

import firedrake_netdg as nd

TRUE_FACTORS = np.array([1.0, 0.4, 1.6, 0.7, 1.3])


def main():
    network = nd.vessel_tree(len(TRUE_FACTORS), dimension=2)
    mesh, bcs = nd.NetworkMesh(network), [nd.Inflow(1, "inlet"), nd.Dirichlet(0, "outlets")]
    healthy, generation = nd.poiseuille(mesh.field("radius")), mesh.field("generation")
    factor = TRUE_FACTORS[network.cell_data["generation"]]
    truth = nd.Diffusion(
        mesh, kappa=nd.poiseuille(network.cell_data["radius"]) * factor, bcs=bcs
    ).solve()
    probes = fd.VertexOnlyMesh(mesh.whole, network.points[[0, 1, 2, 4, 8]])
    at_probes = fd.FunctionSpace(probes, "DG", 0)
    data = fd.Function(at_probes).interpolate(truth.u)

    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        logs = [fd.Function(fd.FunctionSpace(mesh.whole, "R", 0)) for _ in TRUE_FACTORS]
        exponent = sum(fd.conditional(fd.eq(generation, k), m, 0) for k, m in enumerate(logs))
        V = fd.FunctionSpace(mesh.whole, "DG", 1)
        kappa = fd.Function(generation.function_space()).interpolate(healthy * fd.exp(exponent))
        p, v = fd.Function(V), fd.TestFunction(V)
        fd.solve(nd.interior_penalty(p, v, mesh, kappa, bcs) == 0, p)
        misfit = fd.assemble((fd.assemble(fd.interpolate(p, at_probes)) / data - 1) ** 2 * fd.dx)
        functional = pyadjoint.ReducedFunctional(misfit, [pyadjoint.Control(m) for m in logs])
        pyadjoint.pause_annotation()
        best = pyadjoint.minimize(functional, options={"ftol": 1e-14, "gtol": 1e-8})
    found = np.exp([float(m) for m in best])
    say("True factors     ", TRUE_FACTORS, "\nRecovered factors", found.round(4))

    figure, picture, graph = side_by_side(spatial=False)
    truth.plot(ax=picture, label="pressure")
    picture.plot(*network.points[[0, 1, 2, 4, 8]].T, "ro")
    graph.bar(range(len(found)), TRUE_FACTORS, color="0.8", label="true")
    graph.plot(found, "ro", label="recovered")
    graph.set(xlabel="generation", ylabel="conductance relative to Poiseuille's")
    graph.legend()
    save(figure, "inverse_conductance.png")
    return found


if __name__ == "__main__":
    main()
