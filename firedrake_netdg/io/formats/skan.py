"""The table of branches that skan makes of a skeleton."""

import numpy as np

from ...errors import NetworkError
from ...network.labels import find_labels
from ...network.network import Network
from ..fields import standardised
from ..source import Source
from ..tables import Table, key, split_table

_ENDS = ("src", "dst")


def is_skan_header(fields: list[str]) -> bool:
    needed = {f"{name}{end}{k}" for end in _ENDS for name, k in [("nodeid", ""), ("coord", 1)]}
    return needed <= set(map(key, fields))


def read_skan(source: Source) -> Network:
    rows = split_table(source.path, source.text, is_skan_header)
    if rows is None:
        raise NetworkError("no header names skan's node_id_src, node_id_dst and coordinates.")
    table = Table(rows)

    def column(name: str) -> tuple[int, str]:
        if (index := table.find(name)) is None:
            raise rows.error(0, f"the column {name} is missing.")
        return index, table.names[index]

    axes = range(3 if "coordsrc2" in table.keys else 2)
    names = np.column_stack([table.rows.integers(*column(f"nodeid{end}")) for end in _ENDS]).ravel()
    ends = np.column_stack(
        [table.rows.floats(*column(f"coord{end}{axis}")) for end in _ENDS for axis in axes]
    ).reshape(len(names), -1)
    labels, first = np.unique(names, return_index=True)
    nodes = find_labels(labels, names)
    if (moved := np.flatnonzero((ends != ends[first][nodes]).any(axis=1))).size:
        raise table.rows.error(
            moved[0] // 2,
            f"node {names[moved[0]]} was at another place before. Keep one skeleton in a file.",
        )
    table.find("")  # pandas' index
    lengths = {}
    if "branchdistance" in table.keys:
        lengths["length"] = table.rows.floats(*column("branchdistance"))
    source.note("x, y and z are the image's axes 0, 1 and 2, and the length is branch_distance")
    network = Network(
        ends[first], nodes.reshape(-1, 2), cell_data=table.data() | lengths, node_labels=labels
    )
    return standardised(source, network)
