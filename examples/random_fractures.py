"""From the statistics of three sets of fractures to the tensor of their permeability. In SI."""

import numpy as np
from common import OUTPUT, say
from scipy import stats

import firedrake_netdg as nd

SIDES = ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]


def main(size=200.0):
    radius = stats.truncpareto(2.4, 15, scale=8)
    data = {"aperture": lambda r: 2e-5 * r**0.5}
    sets = [
        nd.FractureSet(85, 10, 10, radius, p32=0.05, data=data, name="east-west"),
        nd.FractureSet(90, 100, 8, radius, p32=0.03, data=data, name="north-south"),
        nd.FractureSet(10, 240, 6, radius, p32=0.04, data=data, name="sheeting"),
    ]
    network = nd.Network.from_sets(sets, [(0, 0, -size), (size, size, 0)], seed=1, between=SIDES)
    mesh = nd.NetworkMesh(network)
    tensor = nd.equivalent_permeability(mesh, None)
    say(f"{len(set(network.cell_data['fracture'])):,} fractures carry flow, in {network}")
    say(f"Principal permeabilities, in m²: {np.linalg.eigvalsh(tensor)}")

    bcs = [nd.Dirichlet(1e4, "xmin"), nd.Dirichlet(0, "xmax")]
    mesh = nd.NetworkMesh(network.keep_anchored(bcs))
    flow = nd.Diffusion(mesh, kappa=nd.cubic_law(mesh.field("aperture"), 1e-3), bcs=bcs).solve()
    flow.plot(label="pressure (Pa)", save=OUTPUT / "random_fractures.png")
    return tensor, flow.flux("xmax") * 1e-3 / (1e4 * size)


if __name__ == "__main__":
    main()
