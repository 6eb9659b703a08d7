"""Pore networks: Statoil's four files, and OpenPNM's table."""

import re
from pathlib import Path

import numpy as np

from ...errors import NetworkError, listing
from ...network.network import Network
from ..fields import Data, standardised
from ..source import Source
from ..tables import Table, as_numbers, split_table
from ..text import Rows

STATOIL_NAME = re.compile(r"(?i)(node|link)[12](?=\.dat$)")
OPENPNM_COLUMN = re.compile(r"(?i)(pore|throat)\.(.+?)(?:\[([0-9])\])?$")


def read_statoil(source: Source) -> Network:
    """A throat to the inlet or the outlet, pore -1 or 0, gets a node of its own."""
    nodes, links = (_table(source, name) for name in ("node1", "link1"))
    size = np.array([nodes[:1].floats(k, "sample's size")[0] for k in (1, 2, 3)])
    nodes, links = _counted(nodes, "pores"), _counted(links, "throats")
    labels, points = nodes.integers(0, "pore's number"), nodes.points(1)
    nodes.node_labels(0)
    known = np.r_[labels, -1, 0]
    cells = np.column_stack([links.nodes(k, "pore", known) for k in (1, 2)])
    names = {"radius": 3, "shape_factor": 4, "length": 5}
    cell_data = {name: links.floats(k, name) for name, k in names.items()}
    cell_data |= _optional_columns(
        source, "link2", links, 3, "pore1_length pore2_length throat_length volume clay_volume"
    )
    point_data = _optional_columns(
        source, "node2", nodes, 1, "volume pore_radius shape_factor clay_volume"
    )

    throat, end = np.nonzero(cells >= len(labels))
    pore, is_inlet = cells[throat, 1 - end], cells[throat, end] == len(labels)
    if (pore >= len(labels)).any():
        raise links.error(throat[pore.argmax()], "this throat has a pore at neither end.")
    outer = points[pore]
    outer[:, 0] += np.where(is_inlet, -1, 1) * cell_data["length"][throat]
    cells[throat, end] = added = len(labels) + np.arange(len(throat))
    sides = {"inlet": added[is_inlet], "outlet": added[~is_inlet]}
    source.note("each throat to the inlet or the outlet ends in a node of its own")
    network = Network(
        np.concatenate([points, outer]),
        cells,
        cell_data=cell_data,
        point_data={name: np.r_[v, np.full(len(added), np.nan)] for name, v in point_data.items()},
        node_labels=np.r_[labels, labels.max() + 1 + np.arange(len(added))],
        cell_labels=links.labels(0, "throat's number"),
        tags=sides | {"xmin": sides["inlet"], "xmax": sides["outlet"]},
        box=[np.zeros(3), size],
        units={"length": "m"},
    )
    return standardised(source, network)


def _path(source: Source, part: str) -> Path | None:
    wanted = STATOIL_NAME.sub(part, source.path.name).lower()
    if not STATOIL_NAME.search(source.path.name):
        raise NetworkError("Statoil's files must be named like a_node1.dat and a_link1.dat.")
    return next((p for p in sorted(source.path.parent.iterdir()) if p.name.lower() == wanted), None)


def _table(source: Source, part: str) -> Rows:
    if (path := _path(source, part)) is None:
        name = STATOIL_NAME.sub(part, source.path.name)
        raise NetworkError(f"this is one of Statoil's four files, and {name} is not beside it.")
    rows = Rows.split(path, source.text_of(path))
    if not len(rows):
        raise rows.error(0, "the file is empty.")
    return rows


def _counted(rows: Rows, what: str) -> Rows:
    count = rows.count(0, what)
    if len(rows) > count + 1 or not count:
        raise rows.error(count + 1, f"the first line announces {count:,} {what}, which is too few.")
    return rows.take(1, count, what)


def _optional_columns(source: Source, part: str, first: Rows, start: int, names: str) -> Data:
    """The columns of a second file, which may be absent."""
    if _path(source, part) is None:
        source.note(f"no {part} file, so no {listing(names.split())}")
        return {}
    rows = _table(source, part)
    rows.take(0, len(first), "rows")
    if not np.array_equal(rows.integers(0, "number"), first.integers(0, "number")):
        raise rows.error(0, f"its rows are not numbered as those of {first.path.name}.")
    return {name: rows.floats(k, name) for k, name in enumerate(names.split(), start)}


def is_openpnm_header(fields: list[str]) -> bool:
    return len(fields) > 4 and sum("throat.conns" in field.lower() for field in fields) > 1


def read_openpnm(source: Source) -> Network:
    """Pores and throats stand side by side, and the shorter of the two ends in empty fields."""
    rows = split_table(source.path, source.text, is_openpnm_header)
    if rows is None:
        raise NetworkError("no header names the columns throat.conns[0] and throat.conns[1].")
    table = Table(rows)
    matches = {k: m for k, name in enumerate(table.names) if (m := OPENPNM_COLUMN.search(name))}
    columns = {match[0].lower(): k for k, match in matches.items()}
    ends = [f"throat.conns[{k}]" for k in range(2)]
    axes = [f"pore.coords[{k}]" for k in range(3)]
    if missing := [name for name in ends + axes if name not in columns]:
        raise rows.error(0, f"the columns {listing(missing)} are missing.")

    def filled(name: str) -> Rows:
        fields = table.rows.column(columns[name], name)
        used = (row for row, field in enumerate(fields, 1) if field.lower() not in ("", "nan"))
        return table.rows[: max(used, default=0)]

    parts = {"pore": filled(axes[0]), "throat": filled(ends[0])}
    data: dict[str, Data] = {"pore": {}, "throat": {}}
    for k, match in matches.items():
        if match[0].lower() not in ends + axes:
            fields = parts[match[1].lower()].column(k, match[0])
            words, numbers = np.char.lower(np.array(fields, dtype=str)), as_numbers(fields)
            values = np.array(fields, dtype=object) if numbers is None else numbers
            data[match[1].lower()][match[0]] = (
                words == "true" if np.isin(words, ["true", "false"]).all() else values
            )
    pores = np.arange(len(parts["pore"]))
    network = Network(
        np.column_stack([parts["pore"].floats(columns[name], name) for name in axes]),
        np.column_stack([parts["throat"].nodes(columns[name], "pore", pores) for name in ends]),
        cell_data=data["throat"],
        point_data=data["pore"],
    )
    return standardised(source, network)
