"""A day's pumping from a random fracture network, seen in the well and in two shut boreholes."""

import numpy as np
from common import save, say, side_by_side
from scipy import stats

import firedrake_netdg as nd

RATE, STORATIVITY = 1e-4, 2e-5


def main(count=250, days=1):
    data = {"transmissivity": stats.lognorm(1, scale=3e-6)}
    joints = nd.FractureSet(0, 0, 0, stats.uniform(15, 25), count=count, data=data)
    places = {"P": (100, 100), "A": (125, 110), "B": (55, 80)}
    wells = [nd.Well([(*xy, 10), (*xy, 90)], 0.038, name=name) for name, xy in places.items()]
    wells[0].rate = -RATE
    bcs = [nd.Dirichlet(0, ["xmin", "xmax", "ymin", "ymax"]), *wells]
    network = nd.Network.from_sets(joints, [(0, 0, 0), (200, 200, 100)], h=12)
    mesh = nd.NetworkMesh(network.keep_anchored(bcs))
    test = nd.TransientDiffusion(mesh, kappa="transmissivity", storage=STORATIVITY, bcs=bcs)

    heads = test.observe(np.geomspace(20, 86400 * days, 40), list(places))
    drawdowns = [-heads[name][-1] for name in places]
    inflows = sorted(test.wells["P"].by_fracture.values())
    say(f"In the end the well is drawn down by {drawdowns[0]:.3f} m.")
    say(f"The best of its {len(inflows)} fractures gives {-inflows[0] / RATE:.0%} of the water.")

    figure, picture, graph = side_by_side()
    test.plot(ax=picture, label="head (m)", vmin=-drawdowns[1])
    heads.plot(log=True, ax=graph)
    graph.set(xlabel="time (s)", ylabel="drawdown (m)", ylim=(1e-3, None))
    save(figure, "pumping_test.png")
    steady = nd.Diffusion(mesh, kappa="transmissivity", bcs=bcs).solve()
    return drawdowns, [-steady.wells[name].value for name in places]


if __name__ == "__main__":
    main()
