"""Water uptake by roots in wet soil: benchmarks M3.1 and M3.2 (a) of Schnepf et al. (2020).

Usage: root_uptake.py [ROOTS.rsml]. With no file it takes one vertical root. Units are cm and days.
"""

import sys

import firedrake as fd
import numpy as np
from common import save, say, side_by_side

import firedrake_netdg as nd

SOIL, AXIAL = -200, 0.0432


def solve(roots, collar=-500, radial=1.728e-4):
    """The pressure head at each node, and the water that the collar draws."""
    mesh = nd.NetworkMesh(roots, h=0.25)
    # The total head, pressure plus height, has no flow at the tips.
    z = fd.SpatialCoordinate(mesh.whole)[2]
    wall = 2 * np.pi * mesh.field("radius") * radial
    bcs = [nd.Dirichlet(collar + z, "collar")]
    flow = nd.Diffusion(mesh, 2, AXIAL, source=wall * (SOIL + z), reaction=wall, bcs=bcs).solve()
    return flow.node_values - roots.points[:, 2], flow.flux("collar")


def main(path=None):
    if path:
        roots, setting = nd.read(path), {}
    else:
        line = [(0, 0, 0), (0, 0, -50)]
        roots = nd.Network(line, [(0, 1)], cell_data={"radius": [0.2]}, tags={"collar": [0]})
        roots, setting = roots.refine(h=1), {"collar": -1000, "radial": 1.73e-4}
    roots.point_data["pressure head (cm)"], uptake = solve(roots, **setting)
    say(f"The collar draws {uptake:.6f} cm³ a day")
    figure, picture, graph = side_by_side()
    roots.plot("pressure head (cm)", ax=picture)
    graph.plot(roots.point_data["pressure head (cm)"], roots.points[:, 2], ".")
    graph.set(xlabel="pressure head (cm)", ylabel="z (cm)")
    save(figure, "root_uptake.png")
    return uptake


if __name__ == "__main__":
    main(*sys.argv[1:2])
