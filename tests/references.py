"""Small networks, and answers that owe nothing to the DG scheme."""

import mpmath
import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

import firedrake_netdg as nd

LAYOUTS = ["domains", "whole"]
WIDTHS = np.array([1.0, 2.0, 0.5, 1.5])


def star(lengths=WIDTHS, **options):
    """Edges in the plane from node 0 to the nodes 1, 2, ..."""
    count = len(lengths)
    angles = 2 * np.pi * np.arange(count) / count + 0.3 * np.sin(np.arange(count))
    tips = np.column_stack([np.cos(angles), np.sin(angles)]) * np.reshape(lengths, (-1, 1))
    return nd.Network([(0, 0), *tips], [(0, k + 1) for k in range(count)], **options)


def star_or_sheets(dimension, cells=2, lengths=WIDTHS):
    """`star` or its extrusion to a height of 1, with the tags "hub" and "tip0", "tip1", ..."""
    tags = {"hub": [0]} | {f"tip{k}": [k + 1] for k in range(len(lengths))}
    network = star(lengths, tags=tags).refine(h=1 / cells)
    return network if dimension == 1 else network.extrude(1.0, cells)


def distance_from_hub(mesh):
    import firedrake as fd

    x = fd.SpatialCoordinate(mesh.whole)
    return fd.sqrt(x[0] ** 2 + x[1] ** 2)


def tip_conditions(values):
    return [nd.Dirichlet(value, f"tip{k}") for k, value in enumerate(values)]


def star_flows(kappa, tips, lengths=WIDTHS, injected=0.0):
    """The value at the hub, and the flow towards each tip."""
    conductance = np.asarray(kappa) / lengths
    hub = (conductance @ tips + injected) / conductance.sum()
    return hub, conductance * (hub - np.asarray(tips))


def _graph_system(network, kappa, source, inflows):
    count, (start, end) = len(network.points), network.cells.T
    conductance = kappa / network.measures
    load = np.bincount(network.cells.ravel(), np.repeat(source * network.measures / 2, 2), count)
    for node, inflow in inflows.items():
        load[node] += inflow
    return count, start, end, conductance, load


def graph_laplacian(network, kappa, values, source=0.0, inflows=None):
    """The exact nodal values, for κ and f constant on each edge."""
    count, start, end, conductance, load = _graph_system(network, kappa, source, inflows or {})
    links = coo_array((conductance, (start, end)), shape=(count, count))
    matrix = (diags_array((links + links.T).sum(axis=1)) - links - links.T).tocsr()
    u = np.zeros(count)
    u[list(values)] = list(values.values())
    free = np.setdiff1d(np.arange(count), list(values))
    u[free] = spsolve(matrix[free][:, free], (load - matrix @ u)[free])
    return u


def precise_graph_laplacian(network, kappa, values, source=0.0):
    """The same in 50 digits, since doubles lose as many as the conductances span."""
    count, start, end, conductance, load = _graph_system(network, kappa, source, {})
    with mpmath.workdps(50):
        matrix, right = mpmath.zeros(count), mpmath.matrix(load.tolist())
        for a, b, g in zip(start.tolist(), end.tolist(), conductance.tolist(), strict=True):
            for row, other in [(a, b), (b, a)]:
                if row not in values:
                    matrix[row, row] += g
                    matrix[row, other] -= g
        for node, value in values.items():
            matrix[node, node], right[node] = 1, value
        return np.array([float(x) for x in mpmath.lu_solve(matrix, right)])


def linear_elements_flow(network, kappa, inlet, outlet):
    """The flow between nodes at 1 and nodes at 0, on triangles, by the cotangent formula.

    It bounds the exact flow from above.
    """
    corners = network.points[network.cells]
    sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    local = np.einsum("cix,cjx,c->cij", sides, sides, kappa / (4 * network.measures))
    rows, columns = np.repeat(network.cells, 3, axis=1), np.tile(network.cells, 3)
    matrix = coo_array((local.ravel(), (rows.ravel(), columns.ravel()))).tocsr()
    u, free = np.zeros(len(network.points)), np.setdiff1d(network.cells, np.r_[inlet, outlet])
    u[inlet] = 1
    u[free] = spsolve(matrix[free][:, free], -(matrix @ u)[free])
    return u @ matrix @ u


def random_graph(seed, nodes=24, extra=8):
    """A graph in space with cycles, a hub of valence 12, and lengths over three orders."""
    random = np.random.default_rng(seed)
    parents = [0] * 12 + [int(random.integers(1, k)) for k in range(13, nodes)]
    points = np.zeros((nodes, 3))
    for node, parent in enumerate(parents, 1):
        direction = random.normal(size=3)
        points[node] = points[parent] + 10 ** random.uniform(-3, 0) * direction / np.linalg.norm(
            direction
        )
    loops = [random.choice(np.arange(1, nodes), 2, replace=False) for _ in range(extra)]
    return nd.Network(points, [*zip(parents, range(1, nodes), strict=True), *loops])


def capillary_bed(n=5, seed=0):
    """A jittered lattice in metres with radii of microns, an "inlet" and an "outlet"."""
    random, index = np.random.default_rng(seed), np.arange(n**3).reshape(n, n, n)
    points = 50e-6 * (np.argwhere(index >= 0) + random.uniform(-0.3, 0.3, (n**3, 3)))
    cells = np.concatenate(
        [
            np.column_stack([np.delete(index, end, axis).ravel() for end in (-1, 0)])
            for axis in range(3)
        ]
    )
    radius = random.uniform(1.5e-6, 4e-6, len(cells))
    return nd.Network(
        points, cells, cell_data={"radius": radius}, tags={"inlet": [0], "outlet": [n**3 - 1]}
    )


def lattice(n, spacing=1.0):
    """n by n nodes in the plane, numbered row by row."""
    index = np.arange(n * n).reshape(n, n)
    ends = [[np.delete(index, end, axis).ravel() for end in (-1, 0)] for axis in range(2)]
    return nd.Network(spacing * np.argwhere(index >= 0), np.hstack(ends).T)


def star_mesh_reduction(network, kappa):
    """The values for 1 at the first node and 0 at the last, and the flow between them.

    It eliminates the graph Laplacian's nodes in extended precision and without one subtraction,
    so every digit holds at any contrast.
    """
    count = len(network.points)
    links, u = np.zeros((count, count), dtype=np.longdouble), np.zeros(count, dtype=np.longdouble)
    for ends in (network.cells, network.cells[:, ::-1]):
        np.add.at(links, tuple(ends.T), kappa / network.measures)
    eliminated = []
    for node in range(1, count - 1):
        others = np.flatnonzero(links[node])
        others = others[(others > node) | (others == 0)]
        weights = links[node, others] / links[node, others].sum()
        links[np.ix_(others, others)] += np.outer(weights, links[node, others])
        eliminated.append((node, others, weights))
    u[0] = 1
    for node, others, weights in reversed(eliminated):
        u[node] = weights @ u[others]
    return u.astype(float), float(links[0, -1])
