"""A spike along the squid's giant axon, after Hodgkin and Huxley (1952), at 18.5 °C.

Units are cm, ms and mV from rest, and so µF, mS and µA. They computed a speed of 18.8 m/s.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import save, say

import firedrake_netdg as nd

RADIUS, RESISTIVITY, WARMTH = 0.0238, 35.4e-3, 3 ** ((18.5 - 6.3) / 10)


def gate_rates(v, exp=fd.exp):
    """For each of the gates m, h and n, the rates at which it opens and closes at 6.3 °C."""
    return [
        ((2.5 - v / 10) / (exp(2.5 - v / 10) - 1), 4 * exp(-v / 18)),
        (0.07 * exp(-v / 20), 1 / (exp(3 - v / 10) + 1)),
        (0.1 * (1 - v / 10) / (exp(1 - v / 10) - 1), 0.125 * exp(-v / 80)),
    ]


def axon(radius, length, cells):
    mesh = nd.NetworkMesh(nd.Network([[0, 0], [length, 0]], [[0, 1]]), h=length / cells)
    shock = 60 * fd.exp(-((fd.SpatialCoordinate(mesh.whole)[0] / (length / 8)) ** 2))
    voltage = nd.TransientDiffusion(mesh, 2, kappa=radius / (2 * RESISTIVITY), initial=shock)
    at_rest = [opens / (opens + closes) for opens, closes in gate_rates(0, np.exp)]
    gates = [nd.TransientDiffusion(mesh, 2, kappa=0, initial=value) for value in at_rest]
    v, (m, h, n) = voltage.u, (gate.u for gate in gates)
    voltage.source = 120 * m**3 * h * (115 - v) + 36 * n**4 * (-12 - v) + 0.3 * (10.613 - v)
    for gate, (opens, closes) in zip(gates, gate_rates(v), strict=True):
        gate.source = WARMTH * (opens * (1 - gate.u) - closes * gate.u)
    return nd.System(voltage, *gates)


def spike(radius=RADIUS, length=5.0, cells=40, accuracy=1e-3):
    """Its speed in m/s, and the voltage along the axon at three times."""
    system, fronts, profiles = axon(radius, length, cells), [], []
    for time in (0.6, 1.2, 1.8):
        system.run(time, accuracy=accuracy)
        x, v = system.models[0].along((0, 0), (length, 0), 4000)
        last = np.flatnonzero(v > 40)[-1]
        fronts.append(np.interp(40, v[[last + 1, last]], x[[last + 1, last]]))
        profiles.append((time, x, v))
    return 10 * (fronts[2] - fronts[1]) / 0.6, profiles


def main():
    speed, profiles = spike()
    say(f"The spike travels at {speed:.2f} m/s")
    figure, graph = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for time, x, v in profiles:
        graph.plot(x, v, label=f"{time} ms")
    graph.set(xlabel="distance (cm)", ylabel="voltage above rest (mV)")
    graph.legend()
    save(figure, "hodgkin_huxley.png")
    return speed


if __name__ == "__main__":
    main()
