"""The paper's first experiment: a manufactured solution on ten edges."""

from math import pi, sqrt

import firedrake as fd
from common import laplacian, report

import firedrake_netdg as nd


def exact_solution(mesh):
    y, domain = fd.SpatialCoordinate(mesh.whole)[1], mesh.field("domain")
    wave, fork = fd.cos(2 * pi * y), 2 + sqrt(2) / 2
    # The paper prints the slope √1.25 / 8, which breaks Kirchhoff's law.
    twigs = fd.conditional(domain < 7, fork - 1 + sqrt(5) / 8 * (y - 2) + wave, fork)
    return fd.conditional(
        domain < 1, y + wave, fd.conditional(domain < 3, 2 + (y - 1) / sqrt(2), twigs)
    )


def errors(networks, solution, variant, degree, penalty, layout=None):
    scheme = nd.InteriorPenalty(variant, penalty, overpenalise=variant != "SIPG")
    found = {"DG": [], "L2": []}
    for network in networks:
        mesh = nd.NetworkMesh(network)
        u = solution(mesh)
        problem = nd.Diffusion(
            mesh,
            degree,
            source=-laplacian(u, mesh),
            bcs=[nd.Dirichlet(u)],
            scheme=scheme,
            layout=layout,
        )
        result = problem.solve("direct")
        for norm, values in found.items():
            values.append(result.error(u, norm))
    return found


def main(cells=(8, 16, 32, 64), degrees=(1, 2, 3)):
    networks = [nd.edge_network(n) for n in cells]
    table = {
        f"{variant} p={p}": errors(networks, exact_solution, variant, p, penalty=10 * p)
        for variant in ("SIPG", "IIPG", "NIPG")
        for p in degrees
    }
    report("edge_network", [sqrt(2) / n for n in cells], table)
    return table


if __name__ == "__main__":
    main()
