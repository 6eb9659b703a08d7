"""Cutting rock along its fractures, which makes them boundary facets of an ordinary mesh."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from ..errors import NetworkError, counted, warn
from . import geometry
from .labels import extend_labels
from .network import Network
from .refinement import Refinement
from .selection import holds_at
from .simplices import Simplices
from .topology import FACET_CORNERS, Topology, corner_groups

#: The tag of both sides of every fracture.
WALLS = "fractures"


def coinciding(candidates: np.ndarray, wanted: np.ndarray, slack: float = 1e-4) -> np.ndarray:
    """For each candidate simplex, the wanted one that has its corners, or -1. Both by corners.

    Corners may differ by the part `slack` of the shortest edge.
    """
    candidates, wanted = geometry.in_space(candidates), geometry.in_space(wanted)
    if not len(wanted) or not len(candidates):
        return np.full(len(candidates), -1)
    nearest = geometry.kd_tree(wanted.mean(axis=1)).query(candidates.mean(axis=1))[1]
    gaps = geometry.norms(candidates[:, :, None] - wanted[nearest][:, None]).min(axis=2).max(axis=1)
    noise = 8 * geometry.ROUND_OFF * np.abs(wanted).max()
    if wanted.shape[1] == 1:
        return np.where(gaps <= noise + 1e-9 * np.ptp(candidates, axis=0).max(), nearest, -1)
    shortest = geometry.edge_lengths(wanted).min(axis=1)
    return np.where(gaps <= noise + slack * shortest[nearest], nearest, -1)


def rims_on(
    rock: Simplices, facets: np.ndarray, network: Simplices | Refinement
) -> tuple[np.ndarray, np.ndarray]:
    """Each facet of a fracture network that lies in one of the rock's `facets`, and that one."""
    ridges = rock.topology.facets[facets][:, FACET_CORNERS[rock.dimension]]
    ridges = ridges.reshape(-1, rock.dimension - 1)
    found = coinciding(rock.points[ridges], network.points[network.topology.facets])
    return found[found >= 0], np.repeat(facets, rock.dimension)[found >= 0]


def rims_passing(
    rock: Simplices, predicate: Callable[[np.ndarray], object], network: Simplices | Refinement
) -> tuple[np.ndarray, np.ndarray]:
    """As `rims_on`, for those in the rock's boundary whose own middle passes."""
    ends, touched = rims_on(rock, rock.topology.boundary, network)
    passes = holds_at(predicate, network.points[network.topology.facets[ends]].mean(axis=1))
    return ends[passes], touched[passes]


@dataclass
class Cut:
    """The rock's arrays on their way to being cut.

    Attributes
    ----------
    parent
        The given cell that each cell lies in.
    middles
        For each batch of added points, the points that each is the mean of.
    origin
        The given or added point that each point is a copy of.
    walls
        The facets on fractures, by number.
    """

    points: np.ndarray
    cells: np.ndarray
    topology: Topology
    tags: dict[Hashable, np.ndarray]
    network: Network
    parent: np.ndarray
    middles: list[np.ndarray] = field(default_factory=list)
    origin: np.ndarray = field(init=False)
    walls: np.ndarray = field(init=False)

    def extend(self, point_data: np.ndarray) -> np.ndarray:
        for corners in self.middles:
            point_data = with_means(point_data, corners)
        return point_data[self.origin]


def cut(rock: Simplices, network: Network) -> Cut:
    state = Cut(rock.points, rock.cells, rock.topology, rock.tags, network, rock.cell_labels)
    while True:
        fracture = _fracture_of_facets(state)
        copies = corner_groups(state.cells, state.topology, fracture < 0)
        topology = Topology(copies, copies.max() + 1)
        is_wall = fracture[state.topology.cell_facets] >= 0
        glued = is_wall & (topology.valence[topology.cell_facets] > 1)
        if glued.any():
            _split(state, np.unique(state.topology.cell_facets[glued]), fracture)
        elif (cornered := is_wall.sum(axis=1) > 1).any():
            _split_corners(state, cornered)
        else:
            break
    sides_of = np.bincount(fracture + 1, state.topology.valence)[1:]
    if (lone := np.flatnonzero(sides_of == 1)).size:
        warn(
            f"The rock lies on only one side of {state.network.describe_cells(lone)}, which is in "
            "its boundary. Conditions on the rock leave out the part that it covers. Give those "
            "to the fracture, or enlarge the box."
        )
    state.origin = np.empty(copies.max() + 1, dtype=int)
    state.origin[copies] = state.cells
    sides = {
        name: np.isin(state.topology.cell_facets, state.topology.find(facets))
        for name, facets in state.tags.items()
    }
    state.tags = {
        name: topology.facets[np.unique(topology.cell_facets[mask])] for name, mask in sides.items()
    }
    state.points, state.cells, state.topology = state.points[state.origin], copies, topology
    state.walls = topology.cell_facets[is_wall]
    return state


def _fracture_of_facets(state: Cut) -> np.ndarray:
    """The network's cell that each of the rock's facets is, or -1."""
    network, topology = state.network, state.topology
    corners = network.points[network.cells]
    reach = 1e-3 * geometry.edge_lengths(corners).max()
    distances = geometry.kd_tree(geometry.in_space(network.points)).query(
        geometry.in_space(state.points), distance_upper_bound=reach
    )[0]
    near = np.flatnonzero(np.isfinite(distances)[topology.facets].all(axis=1))
    fracture = np.full(len(topology.facets), -1)
    for slack in (1e-4, 0):  # beside a sliver, only the very same corners tell facets apart
        fracture[near] = coinciding(state.points[topology.facets[near]], corners, slack)
        sides = np.bincount(fracture + 1, topology.valence, len(corners) + 1)[1:]
        near = np.flatnonzero(np.append(sides > 2, False)[fracture])
    if (stray := np.flatnonzero((sides < 1) | (sides > 2))).size:
        raise NetworkError(
            f"The mesh does not conform: {counted(stray.size, 'cell')} of the network are no "
            f"facets of the rock, in {network.describe_cells(stray)}. Mesh both together, with "
            "Bulk.from_polygons or Bulk.from_segments, or embed the fractures in your mesher."
        )
    return fracture


def _split(state: Cut, glued: np.ndarray, fracture: np.ndarray) -> None:
    """Put a point in the middle of facets whose corners all lie on a tip, and so have no copy."""
    topology, network = state.topology, state.network
    marks = np.where(np.isin(topology.cell_facets, glued), topology.cell_facets, -1)
    glued = np.setdiff1d(glued, marks[marks < marks.max(axis=1, keepdims=True)])  # one in a cell
    facets, new = topology.facets[glued], np.full(len(topology.facets), -1)
    new[glued] = len(state.points) + np.arange(len(glued))
    by_side = new[topology.cell_facets]
    side = by_side.argmax(axis=1)
    corners = FACET_CORNERS[state.cells.shape[1]][side]
    state.cells, parent = _star(state.cells, by_side.max(axis=1), corners)
    state.tags = {
        name: _star(tagged, new[topology.find(tagged)])[0] for name, tagged in state.tags.items()
    }
    state.points, state.parent = with_means(state.points, facets), state.parent[parent]
    state.middles.append(facets)
    state.topology = Topology(state.cells, len(state.points))

    own, middle = network.cells[fracture[glued]], np.full(len(network.cells), -1)
    middle[fracture[glued]] = len(network.points) + np.arange(len(glued))
    state.network = network.derive(
        with_means(network.points, own),
        *_star(network.cells, middle),
        point_data={name: with_means(data, own) for name, data in network.point_data.items()},
        node_labels=extend_labels(network.node_labels, len(network.points) + len(own)),
    )


def _split_corners(state: Cut, cornered: np.ndarray) -> None:
    """Put a point in the middle of cells with two faces on fractures.

    Such a cell has one value where they meet, so their flow would take it as a short cut.
    """
    new = np.where(cornered, len(state.points) + np.cumsum(cornered) - 1, -1)
    state.middles.append(state.cells[cornered])
    state.points = with_means(state.points, state.middles[-1])
    state.cells, parent = _star(state.cells, new)
    state.parent, state.topology = state.parent[parent], Topology(state.cells, len(state.points))


def _star(
    simplices: np.ndarray, new: np.ndarray, corners: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Let each simplex's `new` point, unless -1, replace each of some `corners` in turn."""
    if corners is None:
        corners = np.broadcast_to(np.arange(simplices.shape[1]), simplices.shape)
    split, whole = np.flatnonzero(new >= 0), np.flatnonzero(new < 0)
    parent = np.repeat(split, corners.shape[1])
    children = simplices[parent]
    children[np.arange(len(parent)), corners[split].ravel()] = new[parent]
    return np.concatenate([simplices[whole], children]), np.concatenate([whole, parent])


def with_means(values: np.ndarray, corners: np.ndarray) -> np.ndarray:
    means = values[corners].mean(axis=1) if values.dtype.kind == "f" else values[corners[:, 0]]
    return np.concatenate([values, means])
