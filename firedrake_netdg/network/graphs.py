"""Conversion from and to networkx."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import NetworkError, listing
from .core import NetworkCore
from .labels import find_labels, label_array
from .topology import repeated_cells

if TYPE_CHECKING:
    import networkx as nx


@contextmanager
def _without_collections() -> Iterator[None]:
    """A tuple for each edge sets off the garbage collector, which walks the whole graph."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collections()
def from_networkx(graph: nx.Graph) -> dict[str, Any]:
    """The arguments of the Network. Each cell is labelled with its edge, (u, v) or (u, v, key)."""
    nodes = label_array(list(graph))
    node_attributes = [attributes for _, attributes in graph.nodes(data=True)]
    if missing := [node for node, position in graph.nodes(data="pos") if position is None]:
        raise NetworkError(
            f"No attribute 'pos' at node {listing(missing)}. Give every node its coordinates, "
            "for example with networkx.set_node_attributes(graph, positions, 'pos')."
        )
    keys = {"keys": True} if graph.is_multigraph() else {}
    edges = list(iter(graph.edges(data=True, **keys)))  # iter spares a pass to count them
    ends = label_array([end for edge in edges for end in edge[:2]])
    return {
        "points": [attributes["pos"] for attributes in node_attributes],
        "cells": find_labels(nodes, ends).reshape(-1, 2),
        "cell_data": columns([edge[-1] for edge in edges]),
        "point_data": columns(node_attributes, skip="pos"),
        "node_labels": nodes,
        "cell_labels": [edge[:-1] for edge in edges],
    }


def columns(rows: Sequence[Mapping[str, object]], skip: str | None = None) -> dict[str, np.ndarray]:
    names = dict.fromkeys(chain.from_iterable(rows))
    return {name: _column([row.get(name) for row in rows]) for name in names if name != skip}


def _column(values: list[object]) -> np.ndarray:
    kinds = set(map(type, values)) - {type(None)}
    if all(issubclass(kind, Real) for kind in kinds):
        return np.array([np.nan if value is None else value for value in values])
    if all(issubclass(kind, str) for kind in kinds):
        return np.array([value or "" for value in values], dtype=object)
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.fromiter(values, dtype=object, count=len(values))


def to_networkx(network: NetworkCore) -> nx.Graph:
    import networkx as nx

    if network.dimension != 1:
        raise NetworkError("A network of triangles is no graph. Only segments convert to networkx.")
    graph = nx.MultiGraph() if repeated_cells(network.cells).size else nx.Graph()
    nodes = rows({"pos": network.points, **network.point_data})
    graph.add_nodes_from(zip(network.node_labels.tolist(), nodes, strict=True))
    starts, ends = network.node_labels[network.cells].T.tolist()
    attributes = rows(network.cell_data) or [{} for _ in starts]
    graph.add_edges_from(zip(starts, ends, attributes, strict=True))
    return graph


def rows(columns: Mapping[str, np.ndarray]) -> list[dict[str, object]]:
    """Columns as one dict of Python values for each row."""
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]
