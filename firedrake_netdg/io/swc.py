"""SWC neuron morphologies."""

from pathlib import Path

import numpy as np

from ..network.network import Network
from .text import Rows, is_number

SOMA = 1


def read_swc(path: Path, text: str) -> Network:
    rows = Rows.split(path, text, comment="#")
    # A title or column names may stand above the samples.
    start = next((r for r, row in enumerate(rows.fields) if sum(map(is_number, row)) > 3), None)
    if start is None:
        raise rows.error(0, "found no SWC samples (id, type, x, y, z, radius, parent).")
    rows = rows[start:]
    labels, kind, radius = rows.node_labels(0), rows.integers(1, "type"), rows.floats(5, "radius")
    parents = rows.floats(6, "parent")
    is_root = (parents < 0) | ((parents == 0) & (0 not in labels))
    child = np.flatnonzero(~is_root)
    if not child.size:
        raise rows.error(0, "no sample has a parent, so there are no segments.")
    parent = rows.pick(child).nodes(6, "parent", labels)
    # A neurite does not taper from the soma's radius.
    leaves_soma = (kind[parent] == SOMA) & (kind[child] != SOMA)
    mean_radius = np.where(leaves_soma, radius[child], (radius[parent] + radius[child]) / 2)
    ends = np.bincount(np.concatenate([parent, child]), minlength=len(labels))
    tags = {"root": is_root, "soma": kind == SOMA, "tips": (ends == 1) & ~is_root & (kind != SOMA)}
    return Network(
        rows.points(2),
        np.column_stack([parent, child]),
        cell_data={"radius": mean_radius, "type": kind[child]},
        point_data={"radius": radius, "type": kind},
        node_labels=labels,
        cell_labels=labels[child],
        tags={
            name: np.flatnonzero(m & (ends > 0))
            for name, m in tags.items()
            if (m & (ends > 0)).any()
        },
    )
