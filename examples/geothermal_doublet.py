"""Thirty years of a geothermal doublet in one fault, which the rock on both sides heats."""

import numpy as np
from common import save, say, side_by_side
from scipy.special import erfc

import firedrake_netdg as nd

YEAR, RATE, APART, HOT, COLD = 3.156e7, 0.015, 400, 170, 50
CONDUCTIVITY, ROCK, WATER = 2.7, 2.7e6, 4.184e6


def in_an_endless_fault(times):
    """Lauwerier's solution along each streamline of a doublet."""
    angles = np.pi * (np.arange(400) + 0.5) / 400
    ways = np.pi * (np.sin(angles) - angles * np.cos(angles)) / np.sin(angles) ** 3
    uptake = np.sqrt(CONDUCTIVITY * ROCK / times[:, None]) * APART**2 / (WATER * RATE)
    return HOT - (HOT - COLD) * erfc(uptake * ways).mean(axis=1)


def main(h=20):
    square = 2000 * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])
    fault = nd.Network.from_polygons([square], 8 * h, data={"aperture": [2e-3]})
    middles = fault.points[fault.cells].mean(axis=1)
    fault = fault.refine(h=1.5 * h, cells=np.linalg.norm(middles, axis=1) < 1.2 * APART)
    wells = [
        nd.Well((-APART / 2, 0), 0.1, rate=RATE, name="injector"),
        nd.Well((APART / 2, 0), 0.1, rate=-RATE, name="producer"),
    ]
    flow = nd.Diffusion(nd.NetworkMesh(fault), kappa=1e-3, bcs=wells, mean=0).solve()

    rock = nd.MatrixDiffusion(storage=ROCK / WATER, diffusion=CONDUCTIVITY / ROCK)
    heat = nd.Transport(flow, bcs=[nd.Dirichlet(COLD, "injector")], initial=HOT, matrix=rock)
    years = np.linspace(0.5, 30, 60)
    produced = heat.observe(years * YEAR, ["producer"], accuracy=0.01)["producer"]
    say(f"After 30 years the water comes up at {produced[-1]:.1f} °C.")
    say(f"The rock has given {-heat.in_matrix * WATER / 3.6e12:.0f} GWh.")

    figure, picture, graph = side_by_side(spatial=False)
    heat.plot(ax=picture, label="temperature (°C)", cmap="coolwarm", vmin=COLD, vmax=HOT)
    picture.set(xlim=(-600, 600), ylim=(-500, 500))
    exact = in_an_endless_fault(years * YEAR)
    graph.plot(years, produced, label="here")
    graph.plot(years[::4], exact[::4], "k.", label="closed form")
    graph.set(xlabel="years", ylabel="produced water (°C)")
    graph.legend()
    save(figure, "geothermal_doublet.png")
    return produced, exact


if __name__ == "__main__":
    main()
