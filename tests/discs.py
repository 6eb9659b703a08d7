"""Uniform discs in a cube, a little above percolation."""

from scipy import stats

import firedrake_netdg as nd

BOX = [(0, 0, 0), (100, 100, 100)]
DROP = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]


def discs(count, kind=nd.Network, seed=1, anchors=DROP, **options):
    smallest = 46.75 * count ** (-1 / 3)
    radius = stats.truncpareto(2.6, 60 / smallest, scale=smallest)
    data = {"aperture": stats.lognorm(0.5, scale=2e-4)}
    family = nd.FractureSet(0, 0, 0, radius, count=count, data=data)
    made = kind.from_sets(family, BOX, seed=seed, corners=12, **options)
    return made.keep_anchored(anchors) if kind is nd.Network else made


def flow_problem(network, degree=1, bcs=DROP):
    mesh = nd.NetworkMesh(network)
    kappa = nd.cubic_law(mesh.field("aperture"), viscosity=1e-3)
    return nd.Diffusion(mesh, degree, kappa, bcs=list(bcs), layout="whole")
