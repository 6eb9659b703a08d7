"""The mean round each vessel's wall. docs/tissue.md explains the wider rings."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..errors import NetworkError, warn
from ..io.units import same_unit
from ..mesh.base import BaseMesh
from ..mesh.elements import quadrature
from ..network import geometry
from ..network.bulk import Bulk
from ..network.topology import ragged_range
from ..parallel import gathered, total
from .samples import Samples
from .unknowns import Unknowns

#: Elements of size h and degree p miss about this times h / (p ρ) of the logarithm round a ring
#: of radius ρ. The numbers are fitted to Krogh's cylinder, for continuous and for DG elements.
UNRESOLVED = {True: 0.18, False: 0.135}
#: The number of points that measure how much of a wall lies in the bulk.
ROUND_THE_WALL = 96


class Rings(NamedTuple):
    """One row for each sample.

    Attributes
    ----------
    edges, homes
        The cell of the `Network`, and that of the `Bulk`, which it lies in.
    ends, tips
        The two ends of the piece of vessel that it stands for, and whether the network ends there.
    radii, sizes, blurs
        R and h; and c h / p, which over ρ is the part of ln r that the elements miss at the ring.
    ring_inside, wall_inside
        The fractions of the ring and of the wall that lie in the bulk.
    """

    edges: np.ndarray
    homes: np.ndarray
    centres: np.ndarray
    axes: np.ndarray
    ends: np.ndarray
    tips: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray
    blurs: np.ndarray
    ring_inside: np.ndarray
    wall_inside: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return geometry.norms(self.ends[:, 1] - self.ends[:, 0])

    def logarithm(self, refined: float = 1.0) -> np.ndarray:
        """The part of ln r that widened rings leave out, in cells `refined` times as wide."""
        ring = np.maximum(self.radii, refined * self.sizes)
        return np.log(ring / self.radii) + refined * self.blurs / ring

    def take(self, rows: np.ndarray) -> "Rings":
        return Rings(*(part[rows] for part in self))


def rings(
    bulk: BaseMesh,
    network: BaseMesh,
    degree: int,
    unknowns: Unknowns,
    radius_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    widen: bool,
    for_layers: bool = False,
) -> tuple[Samples, Rings]:
    """`unknowns` are the bulk's. `radius_at` takes local cells and reference points.

    With `widen`, no ring is narrower than the bulk's cells. `for_layers` measures those across the
    axis, as they may be very flat.
    """
    tissue, partition = cast(Bulk, bulk.given), network.partition
    ends = geometry.in_space(partition.corners()[: partition.owned])
    probes = np.concatenate([ends[:, 0], ends.mean(axis=1), ends[:, 1]])
    sizes = _cell_sizes(tissue, tissue.finder(probes)[0]).reshape(3, -1).min(axis=0)
    lengths = partition.measures[: partition.owned]
    cells, along = _along_cells(np.ceil(lengths / sizes * (1 - 1e-9)).clip(1, 10_000), degree)
    lengths = lengths[cells] * (along[:, 2] - along[:, 1])
    places = ends[cells, :1] + along[:, :, None] * (ends[cells, 1:] - ends[cells, :1])
    homes, home_weights = tissue.finder(places[:, 0])
    radii = radius_at(cells, along[:, :1])
    _require_plausible(tissue, network, radii)
    _report_outside(tissue, network, cells, lengths, homes < 0)
    cells, along, lengths, places, homes, home_weights, radii = (
        part[homes >= 0] for part in (cells, along, lengths, places, homes, home_weights, radii)
    )

    # The fine cells give a direction that no partition changes.
    start, end = geometry.in_space(network.fine.points[network.fine.cells]).swapaxes(0, 1)
    axes = (end - start)[partition.cell_ids[cells]]
    axes /= geometry.norms(axes)[:, None]
    h = _widths_across(tissue, homes, axes) if for_layers else _cell_sizes(tissue, homes)
    centres = places[:, 0]
    ring = np.maximum(radii, h) if widen else radii
    counts = 4 * np.ceil(3 * ring / h * (1 - 1e-9)).clip(3, 16).astype(int)
    rows, points = circles(centres, axes, ring, counts)
    hit, weights = tissue.finder(points)
    ring_inside = np.bincount(rows, hit >= 0, len(cells)) / counts
    wall_inside, cut = np.ones(len(cells)), ring_inside < 1
    wall_inside[cut] = _fraction_inside(tissue, centres[cut], axes[cut], radii[cut])
    alone = np.flatnonzero(ring_inside == 0)  # in a thin layer
    rows = np.concatenate([rows[hit >= 0], alone])
    samples = Samples(
        bulk,
        network,
        cells,
        along[:, :1],
        2 * np.pi * radii * wall_inside * lengths,
        rows,
        np.concatenate([hit[hit >= 0], homes[alone]]),
        np.concatenate([weights[hit >= 0], home_weights[alone]]),
        1 / np.bincount(rows)[rows],
    )
    is_tip = partition.at_sides(network.fine.topology.valence == 1)[cells]
    return samples, Rings(
        partition.parents[cells],
        homes,
        centres,
        axes,
        places[:, 1:],
        is_tip & (np.abs(along[:, 1:] - [0, 1]) < 1e-9),
        radii,
        h,
        UNRESOLVED[unknowns.is_continuous] / max(unknowns.lowest_degree, 1) * h,
        ring_inside,
        wall_inside,
    )


def circles(
    centres: np.ndarray, axes: np.ndarray, radii: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced points on circles round some axes, after the circle that each lies on."""
    rows, turn = ragged_range(counts)
    first = geometry.perpendicular(axes)
    angle = (2 * np.pi * (turn + 0.37) / counts[rows])[:, None]  # off the planes of a block's cells
    spokes = np.cos(angle) * first[rows] + np.sin(angle) * np.cross(axes, first)[rows]
    return rows, centres[rows] + radii[rows, None] * spokes


def across(tensors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The κ that acts across a vessel: the geometric mean of the two principal values there."""
    first = geometry.perpendicular(axes)
    frames = np.stack([first, np.cross(axes, first)], axis=1)
    return np.sqrt(np.abs(np.linalg.det(frames @ tensors @ frames.swapaxes(1, 2))))


def _along_cells(pieces: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points in equal pieces of cells: the cell, and where each lies, begins and ends."""
    points, fractions = quadrature(1, 2 * degree)
    order = np.argsort(points[:, 0])
    upto = np.cumsum(fractions[order])
    within = np.column_stack([points[order, 0], upto - fractions[order], upto])
    cells, piece = ragged_range(pieces.astype(int))
    along = (piece[:, None, None] + within) / pieces[cells, None, None]
    return np.repeat(cells, len(points)), along.reshape(-1, 3)


def _fraction_inside(
    tissue: Bulk, centres: np.ndarray, axes: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    rows, points = circles(centres, axes, radii, np.full(len(radii), ROUND_THE_WALL))
    inside = np.bincount(rows, tissue.finder(points)[0] >= 0, len(radii))
    return inside.clip(min=1) / ROUND_THE_WALL  # as the axis is inside, so is some of the wall


def _cell_sizes(tissue: Bulk, cells: np.ndarray) -> np.ndarray:
    """The side of a cube of six such cells, or for -1 that of the average cell."""
    volumes = geometry.measures(tissue.points[tissue.cells[cells]])
    volumes[cells < 0] = np.ptp(tissue.box, axis=0).prod() / len(tissue.cells)
    return np.cbrt(6 * volumes)


def _widths_across(tissue: Bulk, cells: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The side of a square with twice the area of each cell's shadow along an axis."""
    faces = tissue.points[tissue.topology.facets[tissue.topology.cell_facets[cells]]]
    normals = np.cross(faces[:, :, 1] - faces[:, :, 0], faces[:, :, 2] - faces[:, :, 0])
    return np.sqrt(np.abs(np.einsum("pfx,px->pf", normals, axes)).sum(axis=1) / 2)


def _require_plausible(tissue: Bulk, network: BaseMesh, radii: np.ndarray) -> None:
    ours, theirs = network.given.units.get("length"), tissue.units.get("length")
    if ours and theirs and not same_unit(ours, theirs):
        raise NetworkError(f"The network is in {ours} and the bulk in {theirs}. Convert one.")
    logs, count = total(network.comm, np.array([np.log(radii).sum(), len(radii)]))
    typical, width = np.exp(logs / count), np.ptp(tissue.box, axis=0)
    sides = " × ".join(f"{x:.3g}" for x in width)
    message = (
        f"The radii are typically {typical:.3g}, in a bulk of {sides}."
        " Radii, the network's points and the bulk must all be in one unit."
    )
    if 2 * typical > np.sort(width)[1]:
        raise NetworkError(message)
    if typical < 5e-5 * np.sort(width)[1] and typical < 2e-4 * np.median(network.given.measures):
        warn(message)


def _report_outside(
    tissue: Bulk, network: BaseMesh, cells: np.ndarray, lengths: np.ndarray, outside: np.ndarray
) -> None:
    comm, given = network.comm, network.given
    lost, whole = total(comm, np.array([lengths[outside].sum(), lengths.sum()]))
    if not lost:
        return
    spans = (" to ".join(map(geometry.format_point, each.box)) for each in (given, tissue))
    where = "The network spans {}, and the bulk {}.".format(*spans)
    if lost > whole * (1 - 1e-12):
        raise NetworkError(f"No vessel lies in the bulk. {where} Check their units and origins.")
    edges = np.unique(gathered(comm, network.partition.parents[cells[outside]]))
    warn(
        f"{100 * lost / whole:.3g} % of the vessels' length lies outside the bulk, and exchanges "
        f"nothing: {given.describe_cells(edges)}. {where} Enlarge the bulk to take it in."
    )
