"""A bolus of contrast agent through a vessel tree. Its mean transit time is volume over flow."""

import warnings

import firedrake as fd
import numpy as np
from common import save, say, side_by_side

import firedrake_netdg as nd


def main():
    network = nd.vessel_tree(7, radius=50e-6)
    mesh = nd.NetworkMesh(network, h=50e-6)
    kappa = nd.poiseuille(mesh.field("radius"), viscosity=3e-3)
    pressures = [nd.Dirichlet(100, "inlet"), nd.Dirichlet(0, "outlets")]
    flow = nd.Diffusion(mesh, kappa=kappa, bcs=pressures, layout="whole").solve()
    volume = np.pi * network.cell_data["radius"] ** 2 @ network.measures
    expected = volume / flow.flux("outlets")

    t, peak = fd.Constant(0), 0.3 * expected
    injection = fd.exp(-((4 * (t / peak - 1)) ** 2))
    bolus = nd.Transport(flow, bcs=[nd.Dirichlet(injection, "inlet")], time=t)
    figure, picture, graph = side_by_side()
    early = bolus.run(0.9 * expected)
    bolus.plot(ax=picture, label="concentration")
    late = bolus.run(3 * expected)
    with warnings.catch_warnings():  # that the pulse entered late, which is subtracted here
        warnings.filterwarnings("ignore", "The pulse itself entered")
        measured = late.mean_transit_time("pulse") - peak
    say(f"Mean transit time {measured:.4f} s; volume over flow {expected:.4f} s")
    for curve in (early, late):
        graph.plot(curve.times, curve.concentrations, color="C0")
    graph.set(xlabel="time (s)", ylabel="concentration at the outlets")
    save(figure, "vessel_bolus.png")
    return measured, expected


if __name__ == "__main__":
    main()
