"""Taking results out: to ParaView, to tables and onto graphs."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import NetworkError, printable
from ..io.atomic import replacing
from ..io.results import write_csv, write_pvd, write_vtu
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import gather_pieces
from ..network.geometry import in_space
from ..parallel import on_root
from .fluxes import flux_at_corners

if TYPE_CHECKING:
    import networkx as nx

    from .solution import Solution


def write_solution(solution: Solution, target: str | PathLike[str]) -> None:
    mesh, path = solution.mesh, Path(target)
    suffix = path.suffix.lower()
    if suffix in (".pvd", ".vtu"):
        flux = in_space(flux_at_corners(mesh, solution._fluxes.outflows))
        ParaViewSeries(mesh, path).write(solution.u, "u", 0.0, flux=flux)
    elif suffix == ".csv":
        _write_tables(solution, path)
    elif suffix == ".h5":
        from .checkpoint import save

        save(solution, path)
    else:
        raise NetworkError(f"Cannot write {path}. Use the suffix .pvd, .vtu, .csv or .h5.")


class ParaViewSeries:
    """name.pvd, with a file name/name_k.vtu for each time; or a lone name.vtu."""

    def __init__(self, mesh: NetworkMesh, path: Path) -> None:
        self._mesh, self._path = mesh, path
        self._files: dict[float, str] = {}

    def write(self, function: Any, name: str, time: float, **at_corners: np.ndarray) -> None:
        pieces = gather_pieces(self._mesh, function, at_corners)
        on_root(self._mesh.comm, lambda: self._write(pieces, name, time))

    def _write(self, pieces: Any, name: str, time: float) -> None:
        points, cells, parent, point_data = pieces
        network, path = self._mesh.network, self._path
        point_data = {name: point_data.pop("value"), **point_data}
        cell_data = {}
        for field, values in ({"domain": network.domains} | network.cell_data).items():
            values = np.asarray(values)
            if values.dtype.kind not in "fiub":  # ParaView colours by numbers
                values = np.unique(values.astype(str), return_inverse=True)[1]
            cell_data[field] = values[parent]
        if path.suffix.lower() == ".vtu":
            with replacing(path) as (draft,):
                write_vtu(draft, points, cells, point_data, cell_data)
            return
        file = f"{path.stem}/{path.stem}_{len(self._files)}.vtu"
        with replacing(path.parent / file, path) as (data, index):
            write_vtu(data, points, cells, point_data, cell_data)
            write_pvd(index, self._files | {time: file})
        self._files[time] = file


def _write_tables(solution: Solution, path: Path) -> None:
    network = solution.mesh.network
    nodes = {"id": network.node_labels, **dict(zip("xyz", network.points.T, strict=False))}
    tables = {"nodes": _with_data(nodes | {"u": solution.node_values}, network.point_data)}
    if network.dimension == 1:
        source, target = network.node_labels[network.cells].T
        edges = {"id": network.cell_labels, "source": source, "target": target}
        edges |= {"flow": solution.edge_flows, "domain": network.domains}
        tables["edges"] = _with_data(edges, network.cell_data)

    def write() -> None:
        paths = [path.with_stem(f"{path.stem}_{name}") for name in tables]
        with replacing(*paths) as drafts:
            for draft, columns in zip(drafts, tables.values(), strict=True):
                write_csv(draft, columns)

    on_root(solution.mesh.comm, write)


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


def onto_graph(solution: Solution, graph: nx.Graph | None) -> nx.Graph:
    import networkx as nx

    network, flows = solution.mesh.network, solution.edge_flows.tolist()
    starts, ends = network.node_labels[network.cells].T.tolist()
    graph = network.to_networkx() if graph is None else graph
    edges: list[Any] = list(zip(starts, ends, strict=True))
    if graph.is_multigraph():
        edges = _keyed(graph, edges, network.cell_labels.tolist())
    for edge, start, flow in zip(edges, starts, flows, strict=True):
        if not graph.has_edge(*edge):
            raise NetworkError(
                f"The graph has no edge {printable(edge)}. Pass the graph that the network was "
                "made from, or none; and refine with NetworkMesh(h=), which keeps its edges."
            )
        graph.edges[edge].update({"flow": flow, "from": start})
    values = zip(network.node_labels.tolist(), solution.node_values.tolist(), strict=True)
    nx.set_node_attributes(graph, dict(values), "u")
    return graph


def _keyed(graph: nx.Graph, edges: list[Any], labels: list[Any]) -> list[Any]:
    """Edges of a multigraph with their keys: from their labels, or else in the graph's order."""
    if all(
        isinstance(label, tuple) and len(label) == 3 and graph.has_edge(*label) for label in labels
    ):
        return labels
    keys: dict[Any, Any] = {}
    keyed = []
    for edge in edges:
        ends = edge if graph.is_directed() else frozenset(edge)
        unused = keys.setdefault(ends, iter(graph.get_edge_data(*edge, default={})))
        keyed.append((*edge, next(unused, "missing")))
    return keyed
