"""Problems in time with closed forms. Each gives its model, what to observe, and exact values."""

from typing import NamedTuple

import cable
import firedrake as fd
import numpy as np
from scipy.special import erfc, erfcx, exp1

import firedrake_netdg as nd

YEAR = 3.156e7


class Case(NamedTuple):
    model: object
    times: np.ndarray
    target: object
    exact: np.ndarray

    def observed(self, **options):
        return self.model.observe(self.times, {"it": self.target}, **options)["it"]


def rod(length, h, comm=fd.COMM_WORLD, **data):
    return nd.NetworkMesh(nd.Network([(0, 0), (length, 0)], [(0, 1)], cell_data=data), h, comm)


def stream(mesh, rate=1.0):
    bcs = [nd.Inflow(rate, [0]), nd.Dirichlet(0, [1])]
    return nd.Diffusion(mesh, bcs=bcs, layout="whole").solve()


def aquifer(rings, spokes):
    """A disc whose cells grow from its centre, 0.5 to 15,000 m from it."""
    radii, angles = np.geomspace(0.5, 15e3, rings), 2 * np.pi * np.arange(spokes) / spokes
    angles = angles + np.pi / spokes * np.arange(rings)[:, None]
    points = (radii[:, None] * np.exp(1j * angles)).ravel()
    number = 1 + np.arange(rings * spokes).reshape(rings, spokes)
    following = np.roll(number, -1, axis=1)
    cells = [
        np.column_stack([np.zeros(spokes, int), number[0], following[0]]),
        np.dstack([number[:-1], following[:-1], number[1:]]).reshape(-1, 3),
        np.dstack([following[:-1], following[1:], number[1:]]).reshape(-1, 3),
    ]
    points = np.r_[0, points]
    return nd.Network(np.c_[points.real, points.imag, 0 * points.real], np.concatenate(cells))


def theis(comm=fd.COMM_WORLD, rings=34, spokes=20):
    """Pumping and recovery, each read over five decades."""
    transmissivity, storativity, rate, radius, stop = 5e-3, 2e-4, 9e-3, 0.1, 1e5
    well = nd.Well((0.01, 0.02), radius, rate=nd.Schedule([0, stop], [-rate, 0]), name="P")
    mesh = nd.NetworkMesh(aquifer(rings, spokes), comm=comm)
    model = nd.TransientDiffusion(mesh, kappa=transmissivity, storage=storativity, bcs=[well])
    ages = np.geomspace(1, stop, 66)

    def head(t):
        spread = radius**2 * storativity / (4 * transmissivity * t)
        return -rate / (4 * np.pi * transmissivity) * exp1(spread)

    exact = np.r_[head(ages), head(stop + ages) - head(ages)]
    return Case(model, np.r_[ages, stop + ages], "P", exact)


def ogata_banks(**options):
    """A step at the inlet of a column, seen halfway along it."""
    dispersion, x, times = 0.02, 1.0, np.linspace(0.1, 2, 39)
    bcs = [nd.Dirichlet(1, [0])]
    model = nd.Transport(stream(rod(2, 0.025)), diffusion=dispersion, bcs=bcs, **options)
    ahead, behind = ((x + sign * times) / np.sqrt(4 * dispersion * times) for sign in (-1, 1))
    exact = (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2
    return Case(model, times, (x, 0), exact)


def neretnieks(**options):
    """A fracture between endless rock, seen at its outlet."""
    aperture, length, rate, times = 1e-4, 100, 1e-9, YEAR * np.linspace(0.5, 5, 19)
    flow = stream(rod(length, 2, aperture=[aperture]), rate)
    rock = nd.MatrixDiffusion(0.005, 1e-11)
    model = nd.Transport(flow, bcs=[nd.Dirichlet(1, [0])], matrix=rock, **options)
    uptake = 0.005 * np.sqrt(1e-11) * length / rate
    return Case(model, times, 1, erfc(uptake / np.sqrt(times - aperture * length / rate)))


def rall():
    mesh, times = nd.NetworkMesh(cable.rall_tree(), h=0.05), np.geomspace(0.01, 5, 30)
    d = 2 * mesh.field("radius")
    model = nd.TransientDiffusion(mesh, kappa=d**2, reaction=d, storage=d, bcs=[nd.Inflow(1, [0])])
    return Case(model, times, 0, cable.cylinder(times))


def bolus(width=2.0, centre=18.0):
    """A tracer in a capillary, and the dose that it must be given."""
    flow, t = stream(rod(6e-4, 2e-5, radius=[4e-6]), 1.4e-13), fd.Constant(0)
    inlet = nd.Dirichlet(fd.exp(-(((t - centre) / width) ** 2)), [0])
    return nd.Transport(flow, bcs=[inlet], time=t), 1.4e-13 * width * np.sqrt(np.pi)


def rain(start, stored=True, **options):
    """Half a centimetre a day on a closed column of loam. Gives the model, and its water."""
    mesh = rod(30, 1)
    soil = nd.TransientDiffusion(
        mesh, initial=start, bcs=[nd.Inflow(0.5, [0])], scheme=nd.Continuous(), **options
    )
    psi = fd.variable(soil.u + fd.SpatialCoordinate(mesh.whole)[0])
    filled = (1 + (0.04 * fd.max_value(-psi, 1)) ** 1.6) ** -0.375
    soil.kappa = 50 * fd.sqrt(filled) * (1 - (1 - filled ** (1 / 0.375)) ** 0.375) ** 2
    if stored:
        soil.stored = 0.35 * filled
    else:
        soil.storage = fd.diff(0.35 * filled, psi)
    return soil, lambda: fd.assemble(0.35 * filled * fd.dx(degree=6))


def freundlich(degree=1, **options):
    """A front that sharpens itself, and moves at half of the water's speed."""
    return nd.Transport(
        stream(rod(2, 0.05)),
        degree,
        diffusion=0.01,
        bcs=[nd.Dirichlet(1, [0])],
        stored=lambda c: c + fd.max_value(c, 0) ** 0.7,
        **options,
    )


def fisher(law):
    mesh = rod(100, 4)
    seed = fd.exp(-((fd.SpatialCoordinate(mesh.whole)[0] / 5) ** 2))
    cells = nd.TransientDiffusion(mesh, kappa=0.013, initial=seed)
    cells.source = 0.012 * law(cells.u) * (1 - cells.u)
    return cells


def counting_steps(model):
    """The lengths of the steps that the model takes from now on, and of those that it tries."""
    taken, tried, step = [], [], model.step

    def counted(dt):
        tried.append(dt)
        step(dt)
        taken.append(dt)

    model.step = counted
    return taken, tried
