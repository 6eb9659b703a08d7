"""SWC neuron morphologies."""

import re

import numpy as np

from ...errors import NetworkError, counted, listing
from ...network.geometry import norms
from ...network.labels import extend_labels
from ...network.network import Network
from ..source import Source
from ..text import is_number
from ..units import as_unit

SOMA = 1


def read_swc(source: Source) -> Network:
    rows = source.rows(comment="#")
    # A title or column names may stand above the samples.
    start = next((r for r, row in enumerate(rows.fields) if sum(map(is_number, row)) > 3), None)
    if start is None:
        raise rows.error(0, "found no SWC samples (id, type, x, y, z, radius, parent).")
    rows = rows[start:]
    labels, kind = rows.node_labels(0, padded=True), rows.integers(1, "type")
    radius, parents = rows.floats(5, "radius", finite=False, gaps=True), rows.floats(6, "parent")
    child = np.flatnonzero((parents > 0) | ((parents == 0) & (0 in labels)))
    if not child.size:
        raise rows.error(0, "no sample has a parent, so there are no segments.")
    parent = np.full(len(rows), -1)
    parent[child] = rows.pick(child).nodes(6, "parent", labels)
    stated = re.search(
        r'(?im)^#.{0,200}?\bunits?"? ?[:=] ?"?(1(?:\.0)? )?([^"\n,}]+)', source.text[:5000]
    )
    unit = as_unit(stated[2]) if stated else source.unit or "µm"
    return neuron(source, rows.points(2), parent, radius, kind, labels, unit)


def neuron(
    source: Source,
    points: np.ndarray,
    parents: np.ndarray,
    radius: np.ndarray,
    kind: np.ndarray,
    labels: np.ndarray,
    unit: str,
) -> Network:
    """Make a network of samples. `parents` has the index of each one's parent, or -1."""
    is_root, is_soma, child = parents < 0, kind == SOMA, np.flatnonzero(parents >= 0)
    if not child.size:
        raise NetworkError("no sample has a parent, so there are no segments.")
    parent = parents[child]
    if (missing := ~(radius >= 0) | np.isinf(radius)).any():
        radius = np.where(missing, np.nan, radius)
        source.note(f"{counted(missing.sum(), 'sample')} with no radius")
    # A neurite does not taper from the soma's radius, whichever of them is the parent.
    neurite = np.where(is_soma[child] & ~is_soma[parent], parent, child)
    mean = (radius[parent] + radius[child]) / 2
    source.note("radius from the mean of each segment's two samples, but never the soma's")
    ends = np.bincount(np.concatenate([parent, child]), minlength=len(labels))
    masks = {"root": is_root, "soma": is_soma, "tips": (ends == 1) & ~is_root & ~is_soma}
    tags = {
        name: np.flatnonzero(m & (ends > 0)) for name, m in masks.items() if (m & (ends > 0)).any()
    }
    if is_soma.any() and "soma" not in tags:
        tags["soma"] = np.empty(0, dtype=int)
        source.warn(
            f"the soma (sample {listing(labels[is_soma])}) has no segment, so the neurites are not "
            "joined to it. Give their first samples the soma as their parent."
        )
    network = Network(
        points,
        np.column_stack([parent, child]),
        cell_data={
            "radius": np.where(is_soma[parent] != is_soma[child], radius[neurite], mean),
            "type": kind[neurite],
        },
        point_data={"radius": radius, "type": kind},
        node_labels=labels,
        cell_labels=labels[child],
        tags=tags,
        units={"length": unit},
    )
    within_soma = network.cells[is_soma[network.cells].all(axis=1)]
    lone = np.setdiff1d(np.flatnonzero(is_soma & (ends > 0)), within_soma)
    if source.soma == "cylinder" and lone.size:
        source.note("the soma is a cylinder of length 2r, which has its sphere's membrane")
        return _with_cylinders(network, lone)
    if lone.size:
        source.note(
            f"the soma (sample {listing(labels[lone])}) is one point, so its membrane is left out: "
            "soma='cylinder' (--soma cylinder) includes it"
        )
    elif source.soma == "cylinder":
        source.note("there is no one-point soma with neurites, so no cylinder was added")
    return network


def _with_cylinders(network: Network, centres: np.ndarray) -> Network:
    """Two segments of length r from each centre, as in NeuroMorpho's three-point soma.

    The tags stay at the centres, so a current that enters at "soma" enters once.
    """
    radius = network.point_data["radius"][centres]
    if (bad := centres[~(radius > 0)]).size:
        raise NetworkError(
            f"the soma at {network.describe_nodes(bad)} has no radius to make a cylinder of. "
            "Give it one, or leave out soma= (--soma)."
        )
    halves = radius[:, None] * [_free_direction(network, centre) for centre in centres]
    twice, count = np.tile(centres, 2), len(network.points)
    tips = count + np.arange(len(twice))
    points = np.vstack([network.points, network.points[twice] + np.vstack([-halves, halves])])
    labels, own = extend_labels(network.node_labels, len(points)), network.point_data
    return Network(
        points,
        np.vstack([network.cells, np.column_stack([twice, tips])]),
        cell_data={name: np.r_[data, own[name][twice]] for name, data in network.cell_data.items()},
        point_data={name: np.r_[data, data[twice]] for name, data in own.items()},
        node_labels=labels,
        cell_labels=np.concatenate([network.cell_labels, labels[tips]]),
        tags=network.tags,
        units=network.units,
    )


def _free_direction(network: Network, node: int) -> np.ndarray:
    """Choose the direction in the xy-plane that is least aligned with a node's neurites.

    A soma's cylinder along a neurite would seem to touch it.
    """
    angles = np.linspace(0, np.pi, 16, endpoint=False)
    directions = np.column_stack([np.sin(angles), np.cos(angles), 0 * angles])
    neurites = np.diff(network.points[network.cells[(network.cells == node).any(axis=1)]], axis=1)
    cosines = neurites[:, 0] @ directions.T / np.fmax(norms(neurites[:, 0]), 1e-300)[:, None]
    return directions[np.abs(cosines).max(axis=0).argmin()]
