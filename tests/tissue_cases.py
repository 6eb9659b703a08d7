"""Vessels in tissue, with solutions that are known."""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import firedrake_netdg as nd

CUBE = np.array([[-0.5] * 3, [0.5] * 3])
NEAR_FIELD = "solution is out of the range of the vessels' near field"
#: For tests of solvers and of accounts, which hold however wide the cells are round the vessels.
on_coarse_cells = pytest.mark.filterwarnings(
    f"ignore:.*{NEAR_FIELD}:firedrake_netdg.NetworkWarning"
)


def bricks(*counts):
    """The cube, in so many bricks along x, y and z."""
    block = nd.Bulk.around(nd.Network(CUBE, [[0, 1]]), 1, box=[(0, 0, 0), counts])
    return nd.Bulk(block.points / counts - 0.5, block.cells)


def unstructured(h):
    """The cube as Gmsh meshes it."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", h)
        gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.model.occ.addBox(*CUBE[0], 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        tags, points, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(4)[1]
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], corners).reshape(-1, 4)
    return nd.Bulk(points.reshape(-1, 3)[order], cells)


def straight_vessel(cells, radius, through=(0, 0), slope=(0, 0), block=None):
    """A vessel of length 1 between two faces of a block, which it meets at right angles.

    With a slope, the block is sheared and all is turned, so that the vessel is askew to the cells
    and to the axes. Gives both meshes, for each the length along the vessel, and r.
    """
    turn = Rotation.from_rotvec([*slope, slope[0]]).as_matrix()
    middle, direction = turn @ [*through, 0], turn[:, 2]
    ends = [middle - direction / 2, middle + direction / 2]
    vessel = nd.Network(ends, [[0, 1]], cell_data={"radius": [radius]})
    block = block or nd.Bulk.around(vessel, 1 / cells, box=CUBE)
    points = (block.points + np.outer(block.points[:, 2], [*slope, 0])) @ turn.T
    tissue = nd.BulkMesh(nd.Bulk(points, block.cells, tags=block.tags))
    network, axis = nd.NetworkMesh(vessel, h=1 / cells), fd.Constant(direction)
    x, x_hat = (fd.SpatialCoordinate(m.whole) - fd.Constant(middle) for m in (tissue, network))
    across = x - fd.dot(x, axis) * axis
    return tissue, network, fd.dot(x, axis), fd.dot(x_hat, axis), fd.sqrt(fd.dot(across, across))


def masri(cells, scheme, slope=(0, 0), **options):
    """The example of Masri, Kuchta and Riviere. Returns the solution and the exact ones."""
    radius, g = 0.05, 0.5
    tissue, network, z, z_hat, r = straight_vessel(cells, radius, slope=slope)
    profile = g * (1 - radius * fd.ln(fd.max_value(r / radius, 1)))
    u, u_hat = profile * (2 + fd.sin(np.pi * z)), 2 + fd.sin(np.pi * z_hat)
    area = np.pi * radius**2
    source = area * np.pi**2 * fd.sin(np.pi * z_hat) + 2 * np.pi * radius * g * u_hat
    f = profile * np.pi**2 * fd.sin(np.pi * z)
    problem = nd.Coupled(
        nd.Diffusion(tissue, source=f, bcs=[nd.Dirichlet(u)], scheme=scheme),
        nd.Diffusion(network, kappa=area, source=source),
        exchange=1,
        **options,
    )
    return problem.solve(), u, u_hat


def krogh(cells, radius, scheme, permeability=1e3, degree=1, near_field=True, **place):
    """Tissue that consumes 1 within a distance of 0.6. Gives the solution, u and the exchange."""
    tissue, network, _, _, r = straight_vessel(cells, radius, **place)
    q = np.pi * 0.6**2
    wall = 1 - q / (2 * np.pi * radius * permeability)
    u = wall + (r**2 - radius**2) / 4 - 0.6**2 / 2 * fd.ln(fd.max_value(r / radius, 1))
    sides = nd.Dirichlet(u, ["xmin", "xmax", "ymin", "ymax"])
    problem = nd.Coupled(
        nd.Diffusion(tissue, degree, source=-1, bcs=[sides], scheme=scheme),
        nd.Diffusion(network, degree, kappa=1e5, bcs=[nd.Dirichlet(1)]),
        permeability,
        near_field=near_field,
    )
    return problem.solve(), u, q * network.network.measures.sum()


def perfused_fork(haematocrits=(0.1, 0.5), micron=1.0, offset=0.0, comm=fd.COMM_WORLD):
    """Oxygen round a fork, whose first branch takes a quarter of the blood."""
    points = np.array([(0, 0, 0), (100, 0, 0), (200, 50, 0), (200, -50, 0)]) * micron + offset
    data = {
        "radius": np.array([5, 3, 4]) * micron,
        "flow": np.array([4e4, 1e4, 3e4]) * micron**3,
        "hematocrit": [0.4, *haematocrits],
    }
    units = {"length": "µm" if micron == 1 else "m"}
    fork = nd.Network(points, [(0, 1), (1, 2), (1, 3)], cell_data=data, units=units)
    tissue = nd.BulkMesh(nd.Bulk.around(fork, 13 * micron, 25 * micron), comm=comm)
    return nd.Oxygen(nd.NetworkMesh(fork, comm=comm), tissue, 50, consumption=1e-3)


def leaky_tube(oncotic=0, leak=1.0, comm=fd.COMM_WORLD):
    """A tube from the pressure 1 to 0, in tissue that stays at 0: p'' = leak (p − π)."""
    line = nd.Network([(0, 0, -0.5), (0, 0, 0.5)], [(0, 1)], cell_data={"radius": [0.02]})
    tissue = nd.BulkMesh(nd.Bulk.around(line, 1 / 6, box=CUBE), comm=comm)
    tube = nd.NetworkMesh(line, h=0.025, comm=comm)
    return nd.Coupled(
        nd.Diffusion(tissue, kappa=1e5, bcs=[nd.Dirichlet(0, ["xmin", "xmax", "ymin", "ymax"])]),
        nd.Diffusion(tube, 2, bcs=[nd.Dirichlet(1, 0), nd.Dirichlet(0, 1)]),
        leak / (2 * np.pi * 0.02),
        oncotic=oncotic,
    )


def at(solution, points):
    return np.array([solution.along(x, x + 1, [0.0])[1][0] for x in np.asarray(points, float)])
