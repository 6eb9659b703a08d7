"""Roots dry their soil by Richards' equation: benchmark C1.2 (a) of Schnepf et al. (2020).

Usage: drying_soil.py [ROOTS]. With no file it takes a taproot with laterals. Units are cm and days,
and the unknowns are total heads: the pressure head ψ plus the height.
"""

import sys

import firedrake as fd
import numpy as np
from common import save, say, side_by_side

import firedrake_netdg as nd

POT, START, WILTING = [(-4, -4, -15), (4, 4, 0)], -659.8, -15_290
AXIAL, RADIAL = 0.0432, 1.728e-4


def loam(pressure_head, n=1.6, alpha=0.04, saturated=50, residual=0.08, porosity=0.43):
    """The conductivity and the water content, after van Genuchten and Mualem."""
    m = 1 - 1 / n
    filled = (1 + (alpha * fd.max_value(-pressure_head, 1)) ** n) ** -m
    conductivity = saturated * fd.sqrt(filled) * (1 - (1 - filled ** (1 / m)) ** m) ** 2
    return conductivity, residual + (porosity - residual) * filled


def demand(time, cos=fd.cos):
    return 6.4 * (1 - cos(2 * np.pi * time))


def transpire(roots, h=1.0, days=3, accuracy=0.01):
    """What the collar draws over time, the water that the soil has lost, and the model."""
    pot, plant = nd.BulkMesh(nd.Bulk.around(roots, h, box=POT)), nd.NetworkMesh(roots, h=h / 2)
    soil = nd.TransientDiffusion(pot, scheme=nd.Continuous(), initial=START)
    soil.kappa, soil.stored = loam(soil.u - fd.SpatialCoordinate(pot.whole)[2])

    xylem = nd.TransientDiffusion(plant, kappa=AXIAL, storage=1e-10, initial=START)
    # A valve so wide that the collar is at the wilting point whenever it passes less.
    xylem.bcs = [nd.Inflow(-fd.min_value(demand(xylem.time), xylem.u - WILTING), "collar")]

    model, water = nd.Coupled(soil, xylem, RADIAL), soil.mass
    times, what = np.linspace(0, days, 121), {"uptake": lambda: xylem.flux("collar")}
    history = model.observe(times, what, accuracy=accuracy)
    return history, water - soil.mass, model


def taproot():
    depths = np.arange(11.0)
    angles = 2.4 * depths[1:8]
    tips = np.column_stack([3 * np.cos(angles), 3 * np.sin(angles), -1.5 - depths[1:8]])
    segments = [(k, k + 1) for k in range(10)] + [(k, 10 + k) for k in range(1, 8)]
    points = np.r_[np.outer(depths, [0, 0, -1]), tips]
    return nd.Network(points, segments, cell_data={"radius": [0.1] * 10 + [0.04] * 7})


def in_centimetres(roots):
    scale = {"m": 100, "cm": 1, "mm": 0.1}[roots.units["length"]]
    data = {"radius": scale * roots.cell_data["radius"]}
    return nd.Network(scale * roots.points, roots.cells, cell_data=data)


def main(path=None, **setting):
    roots = in_centimetres(nd.read(path)) if path else taproot()
    roots.tags["collar"] = np.array([[roots.points[:, 2].argmax()]])
    history, lost, model = transpire(roots, **setting)
    times, drawn = history.times, history["uptake"]
    say(f"The roots take up {-model.exchanged:.3f} cm³, and the soil loses {lost:.3f} cm³")
    figure, picture, graph = side_by_side(spatial=False)
    model.plot(y=0, ax=picture, label="total head (cm)")
    graph.plot(times, demand(times, np.cos), ":", label="demand")
    graph.plot(times, drawn, label="uptake")
    graph.set(xlabel="days", ylabel="cm³ a day")
    graph.legend()
    save(figure, "drying_soil.png")
    return -model.exchanged, lost, history


if __name__ == "__main__":
    main(*sys.argv[1:2])
