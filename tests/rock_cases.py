"""The benchmarks of Flemisch et al. (2018) and Berre et al. (2021), and an exact solution."""

import firedrake as fd
import numpy as np

import firedrake_netdg as nd

SQUARE, CUBE = [(0, 0), (1, 1)], [(0, 0, 0), (1, 1, 1)]
standard = nd.Coupled.from_permeability


def exact_problem(dimension, degree, h, layout=None, scheme=None):
    """A fracture along y = 0, with a jump across it. Returns the problem and both solutions."""
    if dimension == 2:
        rock = nd.Bulk.from_segments([[(0, 0), (1, 0)]], h, box=[(0, -0.5), (1, 0.5)])
    else:
        plane = [(0, 0, 0), (1, 0, 0), (1, 0, 0.5), (0, 0, 0.5)]
        rock = nd.Bulk.from_polygons([plane], h, box=[(0, -0.5, 0), (1, 0.5, 0.5)])
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    conductance, exchange = 0.6, 4.0
    x, y = fd.SpatialCoordinate(bulk.whole)[0], fd.SpatialCoordinate(bulk.whole)[1]
    bulk.bulk.cell_data["side"] = np.sign(rock.centres[:, 1])
    side = bulk.field("side")
    b = conductance / 2 + 0.7 * side
    p = ((1 + b / exchange) * fd.cosh(y) + b * fd.sinh(side * y)) * fd.cos(x)
    p_f = fd.cos(fd.SpatialCoordinate(network.whole)[0])
    problem = nd.Coupled(
        nd.Diffusion(bulk, degree, bcs=[nd.Dirichlet(p)], scheme=scheme),
        nd.Diffusion(network, degree, conductance, bcs=[nd.Dirichlet(p_f)], layout=layout),
        exchange,
    )
    return problem, p, p_f


def hydrocoin(h=20):
    top = [(1600, 150), (1200, 100), (800, 150), (400, 100), (0, 150)]
    rock = nd.Bulk.from_segments(
        [[(400, 100), (1500, -1000)], [(1200, 100), (1000, -1000)]],
        h,
        outline=[(0, -1000), (1600, -1000), *top],
        data={"aperture": [5 * 2**0.5, 33 / 5**0.5]},
    )
    mesh = nd.BulkMesh(rock)
    head = nd.Dirichlet(
        fd.SpatialCoordinate(mesh.whole)[1], lambda x: (x[1] > 99) & (abs(x[0] - 800) < 799.9)
    )
    return standard(mesh, 1e-8, [head], fracture_permeability=1e-6)


def regular_2d(k, h=0.015):
    spans = {0.5: (0, 1), 0.75: (0.5, 1), 0.625: (0.5, 0.75)}
    lines = [[(at, end) for end in ends] for at, ends in spans.items()]
    rock = nd.Bulk.from_segments(lines + [np.flip(line, 1) for line in lines], h, box=SQUARE)
    bcs = [nd.Inflow(1, "xmin"), nd.Dirichlet(1, "xmax")]
    return standard(rock, 1, bcs, aperture=1e-4, fracture_permeability=k)


def complex_2d(h=0.012):
    lines = [
        (0.05, 0.416, 0.22, 0.0624),
        (0.05, 0.275, 0.25, 0.135),
        (0.15, 0.63, 0.45, 0.09),
        (0.15, 0.9167, 0.4, 0.5),
        (0.65, 0.8333, 0.849723, 0.167625),
        (0.7, 0.235, 0.849723, 0.167625),
        (0.6, 0.38, 0.85, 0.2675),
        (0.35, 0.9714, 0.8, 0.7143),
        (0.75, 0.9574, 0.95, 0.8155),
        (0.15, 0.8363, 0.4, 0.9727),
    ]
    k = np.where(np.isin(range(10), [3, 4]), 1e-4, 1e4)
    rock = nd.Bulk.from_segments(lines, h, box=SQUARE, data={"k": k})
    bcs = [nd.Dirichlet(4, "ymax"), nd.Dirichlet(1, "ymin")]
    return standard(rock, 1, bcs, aperture=1e-4, fracture_permeability="k")


def sotra(data, h=8):
    path = data / "fractures/flemisch_sotra_2d.csv"
    rock = nd.read_bulk(path, h, box=[(0, 0), (700, 600)], aperture=0.01)
    bcs = [nd.Dirichlet(1_013_250, "xmin"), nd.Dirichlet(0, "xmax")]
    return standard(rock, 1e-14, bcs, fracture_permeability=1e-8, viscosity=1e-3)


def single_3d(h=6.5):
    regions = {
        "layer": [(0, 0, 0), (100, 100, 10)],
        "in": [(0, 0, 90), (0, 100, 100)],
        "out": [(0, 0, 0), (100, 0, 10)],
    }
    rock = nd.Bulk.from_polygons(
        [[(0, 0, 80), (100, 0, 20), (100, 100, 20), (0, 100, 80)]],
        h,
        box=[(0, 0, 0), (100, 100, 100)],
        regions=regions,
        h_rims={"in": h / 5, "out": h / 5},
    )
    kappa = np.where(rock.cell_data["layer"], 1e-5, 1e-6)
    bcs = [nd.Dirichlet(4, "in"), nd.Dirichlet(1, "out")]
    return standard(rock, kappa, bcs, aperture=0.01, fracture_permeability=0.1)


def regular_squares():
    spans = {0.5: (0, 1), 0.75: (0.5, 1), 0.625: (0.5, 0.75)}
    squares = [[(at, a, a), (at, b, a), (at, b, b), (at, a, b)] for at, (a, b) in spans.items()]
    return [np.roll(square, axis, 1) for square in squares for axis in range(3)]


def regular_rock(h=0.07, **options):
    regions = {"in": [(0, 0, 0), (0.25,) * 3], "out": [(0.875,) * 3, (1, 1, 1)]}
    return nd.Bulk.from_polygons(regular_squares(), h, box=CUBE, regions=regions, **options)


def regular_3d(rock, k, **options):
    x, y, z = rock.centres.T
    tight = (x > 0.5) & (y < 0.5) | (x > 0.75) & (y > 0.5) & (y < 0.75) & (z > 0.5)
    tight |= (x > 0.625) & (x < 0.75) & (y > 0.5) & (y < 0.625) & (z > 0.5) & (z < 0.75)
    bcs = [nd.Inflow(1, "in"), nd.Dirichlet(1, "out")]
    kappa = np.where(tight, 0.1, 1)
    return standard(rock, kappa, bcs, aperture=1e-4, fracture_permeability=k, **options)


def field_3d(data, h=30):
    regions = {
        "in": [(-500, 1200, 300), (-200, 1500, 500)],
        "west": [(-500, 100, -100), (-500, 400, 100)],
        "east": [(350, 100, -100), (350, 400, 100)],
    }
    box = [(-500, 100, -100), (350, 1500, 500)]
    rims = {"west": h / 8, "east": h / 8}
    rock = nd.read_bulk(
        data / "fractures/berre_case4.csv", h, box=box, regions=regions, h_rims=rims
    )
    inlet = nd.Inflow(1, lambda x: (x[0] < -200) & (x[1] > 1200) & (x[2] > 300) & (x[2] < 499.99))
    problem = standard(rock, 1, aperture=0.01, fracture_permeability=1e4)
    problem.bulk.bcs = [inlet, nd.Dirichlet(0, "west"), nd.Dirichlet(0, "east")]
    problem.network.bcs = []  # the study closes the fractures' edges
    return problem


def distance(solution, start, end, along, reference):
    """The relative L² distance along a line."""
    length = np.linalg.norm(np.subtract(end, start))
    values = solution.along(start, end, np.clip(along, 0, length))[1]
    return (
        np.trapezoid((values - reference) ** 2, along) / np.trapezoid(reference**2, along)
    ) ** 0.5
