"""The cable equation on a branching neuron, against Rall's equivalent cylinder.

With d^(3/2) conserved at each fork and all tips equally far in length constants, the tree
behaves as one cylinder. Lengths are in the trunk's length constant, times in the membrane's.
"""

import numpy as np
from common import save, say, side_by_side

import firedrake_netdg as nd

LEVELS, LENGTH = 4, 1.2


def rall_tree():
    points, cells, diameters, tips = [np.zeros(2)], [], [], [(0, 1.0, np.pi / 2)]
    for level in range(LEVELS):
        branches, tips = tips, []
        for start, d, angle in branches:
            step = LENGTH / LEVELS * np.sqrt(d) * np.array([np.cos(angle), np.sin(angle)])
            cells.append((start, len(points)))
            points.append(points[start] + step)
            diameters.append(d)
            for share, turn in [(0.65, 0.5), (0.35, -0.8)]:
                tips.append((len(points) - 1, d * share ** (2 / 3), angle + turn / (1 + level / 2)))
    return nd.Network(points, cells, cell_data={"radius": np.array(diameters) / 2})


def cylinder(t):
    """The voltage at the soma of a sealed cylinder, after a unit current is switched on there."""
    decay = 1 + (np.pi * np.arange(1, 2000)[:, None] / LENGTH) ** 2
    return (
        1 / np.tanh(LENGTH) - (np.exp(-t) + 2 * (np.exp(-decay * t) / decay).sum(axis=0)) / LENGTH
    )


def main():
    mesh = nd.NetworkMesh(rall_tree(), h=0.05)
    d = 2 * mesh.field("radius")
    neuron = nd.TransientDiffusion(
        mesh, 2, kappa=d**2, reaction=d, storage=d, bcs=[nd.Inflow(1, [0])]
    )
    times = np.linspace(0.25, 2.5, 10)
    soma = neuron.observe(times, {"soma": 0})["soma"]
    error = np.abs(soma / cylinder(times) - 1).max()
    say(f"The soma's voltage is within {error:.1e} of the equivalent cylinder's")

    figure, picture, graph = side_by_side(spatial=False)
    neuron.plot(ax=picture, label="voltage")
    fine = np.linspace(0, times[-1], 200)
    graph.plot(fine, cylinder(fine), label="Rall's cylinder")
    graph.plot(times, soma, "o", label="the tree")
    graph.set(xlabel="time", ylabel="voltage at the soma")
    graph.legend()
    save(figure, "cable.png")
    return error


if __name__ == "__main__":
    main()
