"""Discs round a well, in fractures and in rock."""

import firedrake as fd
import numpy as np

import firedrake_netdg as nd

RADIUS = 0.038
#: Three discs: transmissivities, radii, heads on their rims, skins and heights.
T, R, HEADS, SKINS = np.array([(1e-6, 4e-6, 2e-7), (50, 100, 20), (10, 12, 9), (0, 2, -1)])
HEIGHTS = (10, 20, 30)


def aquifer(side, cells, comm=fd.COMM_WORLD):
    """A flat square about the origin."""
    ticks = np.linspace(-side / 2, side / 2, cells + 1)
    sheet = nd.Network(np.column_stack([ticks, 0 * ticks]), np.arange(cells)[:, None] + [0, 1])
    sheet = sheet.extrude(side, cells)
    return nd.NetworkMesh(
        nd.Network(sheet.points[:, [0, 2]] - [0, side / 2], sheet.cells), comm=comm
    )


def thiem_problem(mesh, at, path=None, kappa=1.0, radius=RADIUS, degree=1, scheme=None, **well):
    """The boundary has Thiem's heads for a unit rate, so the well should have -ln r / 2πT."""
    x = fd.SpatialCoordinate(mesh.whole)
    heads = -fd.ln((x[0] - at[0]) ** 2 + (x[1] - at[1]) ** 2 + 1e-30) / (4 * np.pi * kappa)
    bcs = [nd.Dirichlet(heads), nd.Well(at if path is None else path, radius, rate=1, **well)]
    return nd.Diffusion(mesh, degree, kappa, bcs=bcs, scheme=scheme)


def three_discs(kind=nd.Network, h=12, **options):
    centres, normals = [(0, 0, z) for z in HEIGHTS], [(0, 0, 1)] * 3
    return kind.from_ellipses(centres, R, normals, h, data={"T": T}, names=list("abc"), **options)


def rims(mesh):
    """A rim with a Robin condition of T / (σ R) resists as the skin σ does."""
    bcs = []
    for t, radius, head, skin, z in zip(T, R, HEADS, SKINS + 1, HEIGHTS, strict=True):

        def rim(x, z=z):
            return abs(x[2] - z) < 1e-6

        bcs.append(
            nd.Robin(head, rim, coefficient=t / (skin * radius))
            if skin
            else nd.Dirichlet(head, rim)
        )
    return bcs


def pumped_discs(rate, comm=fd.COMM_WORLD):
    """The well has the skin -1, and the rims make up each disc's own."""
    mesh = nd.NetworkMesh(three_discs(), comm=comm)
    well = nd.Well([(0, 0, 0), (0, 0, 40)], RADIUS, rate=rate, skin=-1, name="P")
    return nd.Diffusion(mesh, kappa="T", bcs=[*rims(mesh), well])


def exact_discs(rate):
    """The well's head, and what enters each disc."""
    indices = 2 * np.pi * T / (np.log(R / RADIUS) + SKINS)
    head = (indices @ HEADS + rate) / indices.sum()
    return head, indices * (head - HEADS)


def graded(network, points, ratio, smallest):
    """Cells are at most `ratio` times as wide as they are far from the nearest point."""
    while True:
        corners = network.points[network.cells]
        distances = np.linalg.norm(corners.mean(axis=1)[:, None, :2] - points, axis=2).min(axis=1)
        wide = np.sqrt(2 * network.measures) > np.maximum(ratio * distances, smallest)
        if not wide.any():
            return network
        network = network.refine(cells=wide)


def doublet(apart=100.0, rate=1e-3, ratio=0.1):
    """The boundary has the heads of an endless plane."""
    places = np.array([(-apart / 2, 0.3), (apart / 2, 0.3)])
    mesh = nd.NetworkMesh(graded(aquifer(20 * apart, 10).network, places, ratio, apart / 100))
    x = fd.SpatialCoordinate(mesh.whole)
    squares = [(x[0] - a) ** 2 + (x[1] - b) ** 2 + 1e-30 for a, b in places]
    heads = nd.Dirichlet(rate * fd.ln(squares[1] / squares[0]) / (4e-4 * np.pi))
    wells = [
        nd.Well(p, 0.1, rate=q, name=n) for p, q, n in zip(places, (rate, -rate), "IP", strict=True)
    ]
    return nd.Diffusion(mesh, kappa=1e-4, bcs=[heads, *wells]).solve()
