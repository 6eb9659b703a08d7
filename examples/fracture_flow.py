"""From a list of polygons to flow and permeability, with no meshing by hand."""

import numpy as np
from common import OUTPUT, say

import firedrake_netdg as nd

BCS = [nd.Dirichlet(1e4, "xmin"), nd.Dirichlet(0, "xmax")]  # Pa


def random_fractures(count=30, h=4.0):
    """Octagons in a box of 100 m, without the clusters that reach neither end."""
    random = np.random.default_rng(3)
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    octagon = np.column_stack([np.cos(angles), np.sin(angles)])
    planes = np.linalg.qr(random.normal(size=(count, 3, 2)))[0].transpose(0, 2, 1)
    radii = random.uniform(20, 40, (count, 1, 1))
    polygons = random.uniform(10, 90, (count, 1, 3)) + radii * octagon @ planes
    apertures = random.lognormal(np.log(2e-4), 0.3, count)
    network = nd.Network.from_polygons(
        polygons, h, box=[(0, 0, 0), (100, 100, 100)], data={"aperture": apertures}
    )
    return network.keep_anchored(BCS)


def solve_flow(mesh):
    kappa = nd.cubic_law(mesh.field("aperture"), viscosity=1e-3)
    return nd.Diffusion(mesh, kappa=kappa, bcs=BCS, layout="whole").solve()


def main(h=4.0):
    mesh = nd.NetworkMesh(random_fractures(h=h))
    flow, permeability = solve_flow(mesh), nd.equivalent_permeability(mesh, "x")
    say(f"{mesh.network}\nIn {-flow.flux('xmin'):.4e} m³/s, out {flow.flux('xmax'):.4e} m³/s")
    say(f"Equivalent permeability along x: {permeability:.3e} m²")
    flow.plot(label="pressure (Pa)", save=OUTPUT / "fracture_flow.png")
    return flow, permeability


if __name__ == "__main__":
    main()
