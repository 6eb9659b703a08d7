"""The flow through three fractures, with bounds that close as the mesh is refined."""

import matplotlib.pyplot as plt
import numpy as np
from common import save, say

import firedrake_netdg as nd

DROP = [nd.Dirichlet(1e5, "xmin"), nd.Dirichlet(0, "xmax")]


def main(accuracies=(0.04, 0.01, 0.003, 0.001)):
    # Three rectangles, each of which ends within the next.
    first = [(0, 10, 20), (60, 10, 20), (60, 70, 20), (0, 70, 20)]
    second = [(40, 40, 0), (40, 95, 0), (55, 95, 70), (55, 40, 70)]
    third = [(35, 0, 55), (100, 0, 55), (100, 60, 55), (35, 60, 55)]
    data = {"aperture": [2e-4, 3e-4, 1e-4]}
    mesh = nd.NetworkMesh(nd.Network.from_polygons([first, second, third], h=20, data=data))
    problem = nd.Diffusion(mesh, kappa=nd.cubic_law(mesh.field("aperture"), 1e-3), bcs=DROP)

    cells, bounds = [mesh.num_cells], [problem.flux_bounds("xmax")]
    for accuracy in accuracies:
        flow = problem.solve(accuracy=accuracy)
        cells.append(flow.mesh.num_cells)
        bounds.append(flow.bounds)
    for count, (lowest, highest) in zip(cells, bounds, strict=True):
        say(f"{count:6,} triangles: from {lowest:.5g} to {highest:.5g} m³/s")

    figure = plt.figure(figsize=(11, 4.5), layout="constrained")
    style = {"edgecolors": "k", "linewidths": 0.25, "label": "pressure (Pa)"}
    flow.mesh.network.point_data["pressure"] = flow.node_values
    flow.mesh.network.plot("pressure", ax=figure.add_subplot(121, projection="3d"), **style)
    graph = figure.add_subplot(122)
    graph.fill_between(cells, *np.transpose(bounds), alpha=0.3)
    graph.plot(cells, bounds, "o-", color="C0")
    graph.set(xlabel="triangles", ylabel="bounds on the flow (m³/s)")
    save(figure, "known_error.png")
    return np.array(bounds)


if __name__ == "__main__":
    main()
