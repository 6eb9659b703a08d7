"""Where particles start, and what they tell."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Coefficient, Where
from ..diagnostics.particle_paths import check_paths
from ..errors import NetworkError, counted, warn
from ..mesh.base import BaseMesh
from ..network import geometry
from ..network.matrix import MatrixDiffusion
from ..parallel import on_root
from ..progress import stage
from ..results.conduits import cross_section, is_nearly_sealed, require_fractures
from ..results.coupled import CoupledSolution
from ..results.particles import Particles, Paths
from ..results.places import JointPlaces
from ..results.solution import Solution
from ..results.wells import named_wells
from .tables import OUT, FlowTables
from .walking import RandomNumbers, Walk

#: Each particle takes about 200 bytes on rank 0.
MOST_PARTICLES = 50_000_000
#: A point that misses the cells by up to this fraction of their box's diagonal is moved onto them.
FARTHEST = 1e-3
#: About so many paths are kept for pictures and files.
MOST_PATHS = 1000
#: So many particles walk together, which keeps their arrays in the processor's cache.
BATCH = 20_000


def track(
    flow: Solution | CoupledSolution,
    count: int,
    where: Where | ArrayLike = None,
    *,
    seed: int = 0,
    matrix: MatrixDiffusion | None = None,
    storage: Coefficient | None = None,
    porosity: Coefficient | None = None,
) -> Particles:
    """Follow particles with a steady flow until they leave, with complete mixing at junctions.

    Parameters
    ----------
    flow
        In segments, in fractures, in a bulk, or in rock with its fractures.
    where
        A place or a well's name, at which they start in proportion to the inflow. By default
        that is all that enters. Or an array with a row for each point, which they take in turn.
    matrix
        Delays each particle by the time that it spends in the rock beside its fractures.
    storage, porosity
        The network's cross-section and the bulk's porosity, with the defaults of `Transport`.

    Examples
    --------
    >>> import firedrake_netdg as nd
    >>> mesh = nd.NetworkMesh(nd.Network([[0, 0], [6, 0]], [[0, 1]]))
    >>> flow = nd.Diffusion(mesh, bcs=[nd.Inflow(2, [0]), nd.Dirichlet(0, [1])]).solve()
    >>> nd.track(flow, 2, [0]).times.round(9)
    array([3., 3.])
    """
    if not isinstance(count, Integral) or count < 1 or not isinstance(seed, Integral) or seed < 0:
        raise NetworkError(
            f"count is {count!r} and seed {seed!r}. Give a positive whole number, and one from 0."
        )
    if count > MOST_PARTICLES:
        raise NetworkError(
            f"count is {count:,}, and the limit is {MOST_PARTICLES:,} particles. Track fewer, or "
            "make several runs with different seeds."
        )
    flows = _parts(flow)
    if matrix is not None:
        require_fractures(flows[-1], matrix)
    given = [porosity if _is_bulk(own.mesh) else storage for own in flows]
    if len(flows) == 1 and porosity is not None and (storage is not None or given[0] is None):
        raise NetworkError(
            "porosity= is for a bulk, and storage= for a network. For filled fractures, give "
            "storage= as their porosity times their aperture."
        )
    if len(flows) == 1 and porosity is None:  # as Transport calls a bulk's porosity
        given = [storage]
    storages = [
        cross_section(f) if own is None else own for f, own in zip(flows, given, strict=True)
    ]
    tables, comm = FlowTables(flows, storages), flows[0].mesh.comm
    points = _as_points(where, flows[0].mesh)
    nodes = None if points is not None else _inlets(flows, tables, where)

    def follow() -> Particles:
        random, ids = RandomNumbers(seed, count), np.arange(count)
        walk = Walk(tables, random, ids % -(-count // MOST_PATHS) == 0)
        if nodes is None:
            cells, weights = (own[ids % len(own)] for own in _located(points, tables))
        else:
            ids, cells, weights = _started(nodes, tables, walk, random, count)
        dimension, size = flows[0].mesh.given.dimension, len(tables.corners)
        most = 10_000 + int(size if dimension == 1 else 50 * size ** (1 / dimension))
        for start in range(0, len(ids), BATCH):
            some = slice(start, start + BATCH)
            walk.run(ids[some], cells[some], weights[some], most)
        times = walk.times.copy()
        for start in (
            range(0, count, 1000) if matrix else ()
        ):  # so that a change in one path stays local
            some = slice(start, start + 1000)
            times[some] += matrix.delays(
                walk.resistances[some], np.random.default_rng([seed, start])
            )
        times[walk.exits < 0] = np.inf
        ends = walk.ends[:, : flows[0].mesh.whole.geometric_dimension]
        return Particles(
            times, walk.lengths, walk.resistances, ends, walk.exits, Paths.of(walk.trail)
        )

    with stage(f"Tracking {counted(count, 'particle')}", comm.rank == 0):
        particles = on_root(comm, follow)
    particles.belong_to(flows[-1], lambda place: _nodes_of(flows, tables, place))
    check_paths(flows, tables, particles, nodes)
    if particles.lost:
        first = geometry.format_point(particles.ends[np.isinf(particles.times)][0])
        warn(
            f"{counted(particles.lost, 'particle')} of {count:,} stalled or went round in "
            f"circles, as at {first}, where next to nothing flows. They are counted in `lost`, "
            "with infinite times."
        )
    return particles


def _is_bulk(mesh: BaseMesh) -> bool:
    return mesh.given.dimension == mesh.whole.geometric_dimension


def _parts(flow: object) -> list[Solution]:
    if isinstance(flow, CoupledSolution):
        if flow.network.mesh.given.dimension + 1 != flow.bulk.mesh.given.dimension:
            raise NetworkError("Particles cannot pass the walls of vessels. Couple two Transports.")
        return [flow.bulk, flow.network]
    if not isinstance(flow, Solution):
        raise NetworkError("track needs a steady flow: Diffusion(...).solve().")
    if not is_nearly_sealed(flow):
        raise NetworkError("This flow is one part of a coupled one. Give track the whole result.")
    return [flow]


def _as_points(where: object, mesh: BaseMesh) -> np.ndarray | None:
    """Tuples may be the labels of nodes."""
    if not isinstance(where, list | tuple | np.ndarray) or not len(where):
        return None
    labels = mesh.given.node_labels
    if (
        labels.dtype == object
        and all(isinstance(own, tuple) for own in where)
        and set(where) <= set(labels)
    ):
        return None
    try:
        points = np.array(where, dtype=float)
    except (TypeError, ValueError):
        return None
    if points.ndim == 1 and not any(isinstance(own, float | np.floating) for own in where):
        return None
    points = np.atleast_2d(points)
    if points.ndim > 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise NetworkError("Points for track need a row each, with 2 or 3 finite coordinates.")
    return geometry.in_space(points)


def _nodes_of(flows: Sequence[Solution], tables: FlowTables, where: Where) -> np.ndarray:
    """The share of each node in a place."""
    shares = np.zeros(len(tables.supplies))
    wells, rest = named_wells(tables.wells, where)
    shares[tables.first_well + np.array(wells, dtype=int)] = 1
    for place in rest:
        if len(flows) == 1:
            shares[flows[0].mesh.places.select(place)] = 1
        else:
            found = JointPlaces(flows[0].mesh, flows[1].mesh, flows[0].fluxes.claims).select(place)
            shares[found.in_bulk], shares[slice(*tables.first_facets[1:])] = 1, found.shares
    return shares


def _inlets(flows: Sequence[Solution], tables: FlowTables, where: Where) -> np.ndarray:
    """What enters at each node."""
    inflows = tables.supplies.copy()
    if where is not None:  # a shut well that is named feeds its fractures too
        wells = tables.wells.results.values() if tables.wells else ()
        inflows[tables.first_well :] += [tables.volume * w.passing * (not w.rate) for w in wells]
        inflows *= _nodes_of(flows, tables, where)
    if not inflows.sum() > 1e-9 * tables.supplies.sum():
        raise NetworkError(
            f"No fluid enters {'anywhere' if where is None else f'at {where!r}'}, so no particle "
            "can start there. Choose an inlet, a well that injects, or points."
        )
    return inflows


def _started(
    inflows: np.ndarray, tables: FlowTables, walk: Walk, random: RandomNumbers, count: int
) -> tuple[np.ndarray, ...]:
    """Each particle stands for an equal share of the inflow."""
    ids, sums = np.arange(count), np.cumsum(inflows)
    nodes = np.searchsorted(sums, (ids + random(ids, 0)) / count * sums[-1] * (1 - 1e-15))
    cells, sides = nodes - tables.first_sink, np.full(count, -1)
    passing = np.flatnonzero((nodes < tables.first_sink) | (nodes >= tables.first_well))
    _, cells[passing], sides[passing] = walk.pass_on(passing, nodes[passing], 1)
    is_used = walk.is_used[cells] & (np.arange(tables.width) != sides[:, None])
    assert (sides != OUT).all()  # where fluid enters, none leaves
    return ids, cells, random.in_simplex(ids, 3, is_used)


def _located(points: np.ndarray, tables: FlowTables) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cell and coordinates. One on a fracture is in that."""
    corners = tables.corners
    sizes = geometry.norms(corners - corners.mean(axis=1, keepdims=True)).max(axis=1)
    limit = FARTHEST * float(geometry.norms(np.ptp(corners, axis=(0, 1))))
    point, cells = geometry.pairs_within(points, corners.mean(axis=1), 1.01 * sizes + limit)
    weights, gaps = geometry.nearest_points(points[point], corners[cells])
    is_fracture = cells >= tables.first_cells[1]
    weights[is_fracture, -2] += weights[is_fracture, -1]
    weights[is_fracture, -1] = 0
    is_on_fracture = is_fracture & (gaps <= 1e-4 * sizes[cells])
    order = np.lexsort((cells, gaps, ~is_on_fracture, point))
    order = order[gaps[order] <= limit]
    found, first = np.unique(point[order], return_index=True)
    if (missing := np.setdiff1d(range(len(points)), found)).size:
        raise NetworkError(
            f"{counted(missing.size, 'point')} for track {'is' if missing.size == 1 else 'are'} "
            f"in no cell, as {geometry.format_point(points[missing[0]])}. Points must lie within "
            f"{limit:.2g} of the mesh, which is a thousandth of its size."
        )
    return cells[order[first]], weights[order[first]]
