"""The mean round each vessel's wall. docs/tissue.md explains the wider rings."""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..errors import NetworkError, warn
from ..mesh.base import BaseMesh
from ..mesh.elements import quadrature
from ..network import geometry
from ..network.bulk import Bulk
from ..network.topology import ragged_range
from ..parallel import total
from .samples import Samples
from .unknowns import Unknowns

#: Elements of size h and degree p miss about this times h / (p ρ) of the logarithm round a ring
#: of radius ρ. The numbers are fitted to Krogh's cylinder, for continuous and for DG elements.
UNRESOLVED = {True: 0.18, False: 0.135}


def rings(
    bulk: BaseMesh,
    network: BaseMesh,
    degree: int,
    unknowns: Unknowns,
    radius_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    widen: bool,
) -> tuple[Samples, np.ndarray, np.ndarray]:
    """The samples; the radius at each; and the part of ln r that the bulk does not resolve there.

    `unknowns` are the bulk's. `radius_at` takes local cells and reference points. With `widen`,
    no ring is narrower than the bulk's cells.
    """
    tissue, partition = cast(Bulk, bulk.given), network.partition
    ends = geometry.in_space(partition.corners()[: partition.owned])
    probes = np.concatenate([ends[:, 0], ends.mean(axis=1), ends[:, 1]])
    sizes = _cell_sizes(tissue, tissue.finder(probes)[0]).reshape(3, -1).min(axis=0)
    lengths = partition.measures[: partition.owned]
    pieces = np.ceil(lengths / sizes * (1 - 1e-9)).clip(1, 10_000).astype(int)
    points, fractions = quadrature(1, 2 * degree)
    cells, piece = (np.repeat(part, len(points)) for part in ragged_range(pieces))
    along = (piece + np.resize(points, len(cells))) / pieces[cells]
    lengths = (lengths / pieces)[cells] * np.resize(fractions, len(cells))
    centres = ends[cells, 0] + along[:, None] * (ends[cells, 1] - ends[cells, 0])
    homes, home_weights = tissue.finder(centres)
    radii = radius_at(cells, along[:, None])
    _require_plausible(tissue, network, radii)
    _report_outside(tissue, network, cells, lengths, homes < 0)
    cells, along, lengths, centres, homes, home_weights, radii = (
        part[homes >= 0] for part in (cells, along, lengths, centres, homes, home_weights, radii)
    )

    h = _cell_sizes(tissue, homes)
    ring = np.maximum(radii, h) if widen else radii
    counts = 4 * np.ceil(3 * ring / h * (1 - 1e-9)).clip(3, 16).astype(int)
    rows, turn = ragged_range(counts)
    # The fine cells give a direction that no partition changes.
    start, end = geometry.in_space(network.fine.points[network.fine.cells]).swapaxes(0, 1)
    axis = (end - start)[partition.cell_ids[cells]]
    axis /= geometry.norms(axis)[:, None]
    first = geometry.perpendicular(axis)
    angle = (2 * np.pi * (turn + 0.37) / counts[rows])[:, None]  # off the planes of a block's cells
    spokes = np.cos(angle) * first[rows] + np.sin(angle) * np.cross(axis, first)[rows]
    hit, weights = tissue.finder(centres[rows] + ring[rows, None] * spokes)
    alone = np.flatnonzero(np.bincount(rows, hit >= 0, len(cells)) == 0)  # in a thin layer
    rows = np.concatenate([rows[hit >= 0], alone])
    samples = Samples(
        bulk,
        network,
        cells,
        along[:, None],
        2 * np.pi * radii * lengths,
        rows,
        np.concatenate([hit[hit >= 0], homes[alone]]),
        np.concatenate([weights[hit >= 0], home_weights[alone]]),
        1 / np.bincount(rows)[rows],
    )
    missed = UNRESOLVED[unknowns.is_continuous] / max(unknowns.lowest_degree, 1) * h / ring
    return samples, radii, np.log(ring / radii) + missed


def _cell_sizes(tissue: Bulk, cells: np.ndarray) -> np.ndarray:
    """The side of a cube of six such cells, or for -1 that of the average cell."""
    volumes = geometry.measures(tissue.points[tissue.cells[cells]])
    volumes[cells < 0] = np.ptp(tissue.box, axis=0).prod() / len(tissue.cells)
    return np.cbrt(6 * volumes)


def _require_plausible(tissue: Bulk, network: BaseMesh, radii: np.ndarray) -> None:
    ours, theirs = network.given.units.get("length"), tissue.units.get("length")
    if ours and theirs and ours != theirs:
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
    edges = np.unique(np.concatenate(comm.allgather(network.partition.parents[cells[outside]])))
    warn(
        f"{100 * lost / whole:.3g} % of the vessels' length lies outside the bulk, and exchanges "
        f"nothing: {given.describe_cells(edges)}. {where} Enlarge the bulk to take it in."
    )
