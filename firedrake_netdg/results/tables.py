"""Results as CSV tables."""

from pathlib import Path

import numpy as np

from ..atomic import replacing
from ..io.results import write_csv
from ..network.simplices import Simplices


def write_tables(
    path: Path,
    network: Simplices,
    node_results: dict[str, np.ndarray],
    cell_results: dict[str, np.ndarray],
) -> None:
    nodes = {"id": network.node_labels, **dict(zip("xyz", network.points.T, strict=False))}
    tables = {"nodes": _with_data(nodes | node_results, network.point_data)}
    if cell_results:
        name, corners = "edges", ["source", "target"]
        if network.dimension > 1:
            name, corners = "cells", [f"node_{k}" for k in range(network.dimension + 1)]
        cells = dict(zip(corners, network.node_labels[network.cells].T, strict=True))
        cells = {"id": network.cell_labels, **cells, **cell_results, "domain": network.domains}
        tables[name] = _with_data(cells, network.cell_data)
    paths = [path.with_stem(f"{path.stem}_{name}") for name in tables]
    with replacing(*paths) as drafts:
        for draft, columns in zip(drafts, tables.values(), strict=True):
            write_csv(draft, columns)


def _with_data(
    columns: dict[str, np.ndarray], data: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Results, then the network's own data. A name that is taken gets the prefix "input_"."""
    for name, values in data.items():
        values = np.asarray(values)
        parts = values.reshape(len(values), -1).T
        for index, part in enumerate(parts):
            column = f"{name}_{index}" if values.ndim > 1 else name
            while column in columns:
                column = f"input_{column}"
            columns[column] = part
    return columns
