"""Parallel vessels through a slab that is one cell thick, with exchanges that are known.

κ is 1 at the vessels. Each case gives the model's exchange over the exact one.
"""

import re

import firedrake as fd
import numpy as np
import pytest
from scipy.special import comb, factorial, i0e, ive, k0e, kve

import firedrake_netdg as nd

CG = nd.Continuous()
SIDES = ["xmin", "xmax", "ymin", "ymax"]
AT = (7.0, -3.0)


def warned(task, *arguments, **options):
    """The result, and the one warning that came with it."""
    with pytest.warns(nd.NetworkWarning) as caught:
        result = task(*arguments, **options)
    (message,) = (str(each.message) for each in caught if each.category is nd.NetworkWarning)
    return result, message


def stated(message, words):
    """The number that a warning has in the place of {} among some words."""
    before, after = map(re.escape, words.split("{}"))
    return float(re.search(before + r"(-?[\d.]+(?:e[-+]\d+)?)\b" + after, message)[1])


def named_cells(message):
    return stated(message, "Use cells of about {}")


def slab(h, places=(AT,), radius=4.0, box=((-200, -200), (200, 200)), comm=fd.COMM_WORLD):
    points = [(*place, z) for place in places for z in (0, h)]
    cells = np.arange(len(points)).reshape(-1, 2)
    network = nd.Network(points, cells, cell_data={"radius": [radius] * len(places)})
    block = nd.Bulk.around(network, h, box=[(*box[0], 0), (*box[1], h)])
    return nd.BulkMesh(block, comm), nd.NetworkMesh(network, comm=comm)


def held(network, values=1.0, kind=nd.Diffusion, **options):
    """Vessels that conduct so well that each has one value."""
    nodes = np.arange(len(network.network.points))
    values = np.resize(np.repeat(values, 2), len(nodes))
    return kind(network, kappa=1e9, bcs=[nd.Dirichlet(values, nodes)], **options)


def per_length(tissue, network, values=1.0, xi=1.0, near_field=True, **terms):
    """What leaves the first vessel."""
    bulk = nd.Diffusion(tissue, scheme=CG, **terms)
    flow = nd.Coupled(bulk, held(network, values), xi, near_field=near_field).solve()
    return flow.exchange_by_cell[0] / network.network.measures[0]


def potential(tissue, place):
    """That of a line which gives off 1 for each unit of length."""
    x = fd.SpatialCoordinate(tissue.whole)[0], fd.SpatialCoordinate(tissue.whole)[1]
    centre = fd.Constant(place)
    return -fd.ln((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 + 1e-9) / (4 * np.pi)


def resistance(logarithm, radius=4.0, xi=1.0):
    return (1 / (radius * xi) + logarithm) / (2 * np.pi)


def alone(h, near_field=True, kappa=1.0, xi=1.0):
    tissue, network = slab(h)
    terms = {"kappa": kappa, "bcs": [nd.Dirichlet(potential(tissue, AT), SIDES)]}
    u = resistance(-np.log(4), xi=xi)
    return per_length(tissue, network, u, xi * kappa, near_field, **terms) / kappa


def beside_a_layer(h, ratio=100.0, distance=20.0, interface=0.0, comm=fd.COMM_WORLD):
    """The layer y < interface has a κ of `ratio`. A mirror image gives the exact solution."""
    place, image = (7, interface + distance), (7, interface - distance)
    tissue, network = slab(h, [place], 2.0, comm=comm)
    above, a = fd.SpatialCoordinate(tissue.whole)[1] > interface, (1 - ratio) / (1 + ratio)
    own, a_ = potential(tissue, place), fd.Constant(a)
    exact = fd.conditional(above, own + a_ * potential(tissue, image), (1 + a_) * own)
    kappa = np.where(tissue.bulk.centres[:, 1] > 0, 1, ratio)
    kappa = fd.conditional(above, 1, ratio) if interface else kappa
    u = resistance(-np.log(2) - a * np.log(2 * distance), 2, 10)
    return per_length(tissue, network, u, 10, kappa=kappa, bcs=[nd.Dirichlet(exact, SIDES)])


def beside_a_face(h, condition, distance=10.0):
    """The face y = 0 is closed, or has a condition that holds it at 0."""
    tissue, network = slab(h, [(7, distance)], 2.0, box=[(-200, 0), (200, 200)])
    sign = -1 if condition else 1
    exact = potential(tissue, (7, distance)) + fd.Constant(sign) * potential(tissue, (7, -distance))
    bcs = [nd.Dirichlet(exact, ["xmin", "xmax", "ymax"]), *[condition] * bool(condition)]
    u = resistance(-np.log(2) - sign * np.log(2 * distance), 2, 10)
    return per_length(tissue, network, u, 10, bcs=bcs)


def pair(h, sign=-1, apart=15.0, xi=1.0):
    """An artery and a vein, or with a positive sign two arteries."""
    places = [(7 - apart / 2, -3), (7 + apart / 2, -3)]
    tissue, network = slab(h, places, 4.0)
    exact = potential(tissue, places[0]) + fd.Constant(sign) * potential(tissue, places[1])
    u = resistance(-np.log(4) - sign * np.log(apart), xi=xi)
    return per_length(tissue, network, [u, sign * u], xi, bcs=[nd.Dirichlet(exact, SIDES)])


def screened(depth):
    return resistance(i0e(4 / depth) * k0e(4 / depth))


def with_uptake(h, depth=10.0):
    box = [(-8 * depth - h,) * 2, (8 * depth + h,) * 2]
    return per_length(*slab(h, box=box), reaction=depth**-2) * screened(depth)


def with_own_uptake(h, depth=10.0, half_at=1e3, width=130, comm=fd.COMM_WORLD):
    """Michaelis and Menten's law, which is linear far below `half_at`."""
    tissue, network = slab(h, box=[(-width,) * 2, (width,) * 2], comm=comm)
    u = fd.Function(fd.FunctionSpace(tissue.whole, "CG", 1))
    v = fd.TestFunction(u.function_space())
    uptake = fd.Constant(half_at / depth**2) * u / (fd.Constant(half_at) + abs(u))
    cells = (fd.inner(fd.grad(u), fd.grad(v)) + uptake * v) * fd.dx(degree=2)
    return _by_newton(fd.NonlinearVariationalProblem(cells, u), network) * screened(depth)


def beside_own_face(h, is_weak, comm=fd.COMM_WORLD):
    """A residual holds the face y = 0, which is 10 away. The others are far, and closed."""
    tissue, network = slab(h, [(7, 10)], 2.0, box=[(-200, 0), (200, 200)], comm=comm)
    u = fd.Function(fd.FunctionSpace(tissue.whole, "CG", 1))
    bcs, v = [nd.Dirichlet(0, "ymin")] * is_weak, fd.TestFunction(u.function_space())
    strong = [fd.DirichletBC(u.function_space(), 0, tissue.markers["ymin"])] * (not is_weak)
    form = nd.interior_penalty(u, v, tissue, bcs=bcs, scheme=CG)
    problem = fd.NonlinearVariationalProblem(form, u, strong)
    return _by_newton(problem, network) * resistance(np.log(10), 2)


def _by_newton(cells, network):
    c = fd.Function(fd.FunctionSpace(network.whole, "DG", 1))
    w = fd.TestFunction(c.function_space())
    blood = nd.interior_penalty(c, w, network, kappa=1e9, bcs=[nd.Dirichlet(1)])
    model = nd.Coupled(cells, fd.NonlinearVariationalProblem(blood, c), 1, near_field=1)
    return model.solve().exchange / network.network.measures[0]


def anisotropic(h, kappa=(100.0, 1.0, 7.0)):
    """Stretched so that κ is 1, the wall is an ellipse, which acts with its mean half-axis."""
    tissue, network = slab(h)
    x, mean = fd.SpatialCoordinate(tissue.whole), np.sqrt(kappa[0] * kappa[1])
    squares = sum((x[k] - AT[k]) ** 2 / kappa[k] for k in (0, 1))
    bcs = [nd.Dirichlet(-fd.ln(squares + 1e-9) / (4 * np.pi * mean), SIDES)]
    u = resistance(-np.log(2 * (kappa[0] ** -0.5 + kappa[1] ** -0.5)) / mean, xi=100)
    return per_length(tissue, network, u, 100, kappa=np.diag(kappa), bcs=bcs)


def lattice(h, spacing=150.0, blood=0.0):
    """One cell of a square lattice in tissue that consumes. Gives the mean drop over the exact."""
    tissue, network = slab(h, [(76, 73)], 5.0, box=[(0, 0), (spacing, spacing)])
    bulk = nd.Diffusion(tissue, source=-1 / spacing**2, scheme=CG)
    mean = fd.assemble(nd.Coupled(bulk, held(network, blood), 1).solve().bulk.u * fd.dx)
    exact = resistance(np.log(spacing / 5) - 1.3105 + np.pi * 25 / spacing**2, 5)
    return blood - mean / (spacing**2 * h), exact


def filling(h, comm=fd.COMM_WORLD, width=400):
    """Empty tissue round a vessel that is held at 1 from t = 0."""
    tissue, network = slab(h, box=[(-width,) * 2, (width,) * 2], comm=comm)
    blood = held(network, kind=nd.TransientDiffusion, initial=1)
    return nd.Coupled(nd.TransientDiffusion(tissue, scheme=CG), blood, 1)


def early(h, time=300):
    model = filling(h, width=max(100, 4 * time**0.5))
    model.run(time, time / 10)
    return model.exchanged / h / filled(time)


def filled(time, order=6):
    """What a unit of length of that vessel has passed, by Stehfest's inverse Laplace transform."""
    k, j = np.ogrid[1 : 2 * order + 1, 1 : order + 1]
    terms = j ** (order + 1.0) * comb(order, j) * comb(2 * j, j) * comb(j, k - j)
    k = k.ravel()
    weights, s = (-1) ** (order + k) * terms.sum(axis=1) / factorial(order), k * np.log(2) / time
    return np.log(2) / time * weights @ (1 / (s**2 * screened(s**-0.5)))


def _settled(model):
    model.run(1e8, 1e7)
    return model.exchanged / 1e8 / model.mesh.network.measures[0]


def passed_to_a_stream(h, speed, diffusion=1.0):
    """What a unit of length passes in the steady state, where clean fluid crosses the vessel."""
    tissue, network = slab(h, box=[(-100, -100), (200, 100)])
    drop = [nd.Dirichlet(300 * speed, "xmin"), nd.Dirichlet(0, "xmax")]
    solute = nd.Transport(nd.Diffusion(tissue, bcs=drop, scheme=CG).solve(), diffusion=diffusion)
    return _settled(nd.Coupled(solute, held(network, kind=nd.TransientDiffusion), 1))


def in_a_stream(h, speed=0.2):
    """The exact resistance is the wall's mean of exp(x / L) K₀(r / L), where L = 2κ / speed."""
    n, a = np.arange(-20, 21), 4 * speed / 2
    logarithm = ((-1.0) ** n * ive(n, a) ** 3 * kve(n, a)).sum() * np.exp(2 * a)
    return passed_to_a_stream(h, speed) * resistance(logarithm)


def with_outflow(h, outflow=5.0):
    """Fluid leaves a vessel at c = 1. c falls linearly in (r / R)^(Q / 2πκ), to 0 at r = 100."""
    tissue, network = slab(h, box=[(-100, -100), (100, 100)])
    line, wall = fd.Constant(outflow) * potential(tissue, AT), resistance(0)
    water = nd.Diffusion(tissue, bcs=[nd.Dirichlet(line, SIDES)], scheme=CG)
    flow = nd.Coupled(water, held(network, outflow * resistance(-np.log(4))), 1).solve()
    power, fall = outflow / (2 * np.pi), 1 / outflow + wall
    diffused = 1 / (fall * (100 / 4) ** power - 1 / outflow)
    exact = 1 + diffused * (1 / outflow - fall * fd.exp(-line) / 4**power)
    cells = nd.Transport(flow.bulk, diffusion=1, bcs=[nd.Dirichlet(exact, SIDES)])
    blood = nd.Transport(flow.network, diffusion=1e6, bcs=[nd.Dirichlet(1)])
    return _settled(nd.Coupled(cells, blood, 1)) / (outflow + diffused)
