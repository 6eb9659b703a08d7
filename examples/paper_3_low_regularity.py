"""The paper's third experiment: a corner singularity r^s, with a source on the junctions."""

from math import pi, sqrt

import firedrake as fd
from common import laplacian, report

import firedrake_netdg as nd


def singular_problem(network, exponent, with_junction_source=True, degree=1, penalty=20):
    """The problem and its solution."""
    mesh = nd.NetworkMesh(network)
    (x, y, z), domain, s = (
        fd.SpatialCoordinate(mesh.whole),
        mesh.field("domain"),
        fd.Constant(exponent),
    )
    angle = fd.atan2(y - x, x + y) + pi / 4  # from -π/2 to π, with no branch cut on the L
    singular = (x**2 + y**2) ** (s / 2) * fd.sin(s * angle)
    u = singular + fd.conditional(domain < 3, z, z**2)
    # The two halves of each upright plane cancel, which leaves the flux out of the L.
    source = -fd.conditional(x < y, singular.dx(0), singular.dx(1))
    problem = nd.Diffusion(
        mesh,
        degree,
        source=fd.conditional(domain < 1, 0, -laplacian(u, mesh)),
        junction_source=source if with_junction_source else 0,
        bcs=[nd.Dirichlet(u)],
        scheme=nd.InteriorPenalty(penalty=penalty),
    )
    return problem, u


def error(cells, exponent, with_junction_source=True):
    problem, u = singular_problem(nd.l_shaped_network(cells), exponent, with_junction_source)
    return problem.solve().error(u, "DG")


def main(cells=(4, 8, 16, 32)):
    table = {f"s={s}": {"DG": [error(n, s) for n in cells]} for s in (0.25, 0.5, 0.75)}
    report("low_regularity", [sqrt(2) / n for n in cells], table)
    return table


if __name__ == "__main__":
    main()
