"""The paper's fourth experiment: f = 1 and u = 0 on a vessel network, against continuous elements.

Usage: python paper_4_vascular.py [FILE]. With no file, it takes a generated tree.
"""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from common import rates, save, say, side_by_side

import firedrake_netdg as nd

TOLERANCE = 1e-8


def problem(network):
    mesh, scheme = nd.NetworkMesh(network), nd.InteriorPenalty(penalty=10)
    return nd.Diffusion(mesh, source=1, bcs=[nd.Dirichlet(0)], scheme=scheme, layout="whole")


def main(network=None, levels=4):
    network = network or nd.vessel_tree(6)
    coarsest = network.refine(h=np.median(network.measures) / 4)
    reference = problem(coarsest.refine(levels + 2)).solve_continuous()
    fine_space = fd.FunctionSpace(reference.function_space().mesh(), "DG", 1)
    fd.PETSc.Options()["riesz_ksp_rtol"] = TOLERANCE
    say(f"        h  unknowns  relative L2 error  Riesz iterations to {TOLERANCE:g}")
    h, errors, iterations = [], [], []
    for level in range(levels):
        refined = coarsest.refine(level)
        solution = problem(refined).solve("riesz", options_prefix="riesz")
        difference = fd.Function(fine_space).interpolate(solution.u) - reference
        h.append(refined.measures.max())
        errors.append(fd.norm(difference) / fd.norm(reference))
        iterations.append(solution.iterations)
        say(f"{h[-1]:9.2e} {2 * len(refined.cells):9} {errors[-1]:18.2e} {iterations[-1]:17}")
    say("Rates:", rates(h, errors).round(2))

    figure, picture, graph = side_by_side(spatial=network.points.shape[1] == 3)
    solution.plot(ax=picture)
    graph.loglog(h, errors, "o-")
    graph.set(xlabel="h", ylabel="relative L2 error")
    save(figure, "vascular.png")
    return rates(h, errors), iterations


if __name__ == "__main__":
    given = sys.argv[1:] and not sys.argv[1].startswith("-")
    main(nd.read(Path(sys.argv[1])) if given else None)
