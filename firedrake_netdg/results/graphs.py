"""Results as attributes of a networkx graph."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import NetworkError, printable
from ..network.network import Network

if TYPE_CHECKING:
    import networkx as nx


def onto_graph(
    graph: nx.Graph | None, network: Network, node_values: np.ndarray, edge_flows: np.ndarray
) -> nx.Graph:
    import networkx as nx

    flows = edge_flows.tolist()
    starts, ends = network.node_labels[network.cells].T.tolist()
    graph = network.to_networkx() if graph is None else graph
    edges: list[tuple] = list(zip(starts, ends, strict=True))
    if graph.is_multigraph():
        edges = _keyed(graph, edges, network.cell_labels.tolist())
    for edge, start, flow in zip(edges, starts, flows, strict=True):
        if not graph.has_edge(*edge):
            raise NetworkError(
                f"The graph has no edge {printable(edge)}. Pass the graph that the network was "
                "made from, or none; and refine with NetworkMesh(h=), which keeps its edges."
            )
        graph.edges[edge].update({"flow": flow, "from": start})
    values = zip(network.node_labels.tolist(), node_values.tolist(), strict=True)
    nx.set_node_attributes(graph, dict(values), "u")
    return graph


def _keyed(graph: nx.Graph, edges: list[tuple], labels: list[tuple]) -> list[tuple]:
    """Edges of a multigraph with their keys: from their labels, or else in the graph's order."""
    if all(
        isinstance(label, tuple) and len(label) == 3 and graph.has_edge(*label) for label in labels
    ):
        return labels
    keys: dict = {}
    keyed = []
    for edge in edges:
        ends = edge if graph.is_directed() else frozenset(edge)
        unused = keys.setdefault(ends, iter(graph.get_edge_data(*edge, default={})))
        keyed.append((*edge, next(unused, "missing")))
    return keyed
