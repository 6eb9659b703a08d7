"""The paper's second experiment: the first one, extruded into ten planes."""

from math import pi, sqrt

import firedrake as fd
import paper_1_edge_network as edges
from common import report

import firedrake_netdg as nd


def exact_solution(mesh):
    return edges.exact_solution(mesh) * fd.sin(2 * pi * fd.SpatialCoordinate(mesh.whole)[2])


def main(cells=(4, 8, 16, 32), degrees=(1, 2, 3)):
    networks = [nd.plane_network(n) for n in cells]
    table = {
        f"{variant} p={p}": edges.errors(networks, exact_solution, variant, p, penalty=20 * p)
        for variant in ("SIPG", "IIPG", "NIPG")
        for p in degrees
    }
    report("plane_network", [sqrt(3) / n for n in cells], table)
    return table


if __name__ == "__main__":
    main()
