"""What a solve returns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Coefficient, FilePath, Where
from ..assembly.domains import mixed_space
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError, counted, listing
from ..forms.coefficients import as_scalar
from ..forms.literals import without_literals
from ..forms.norms import dg_norm
from ..mesh.base import BaseMesh
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import line_values, node_values
from ..network.geometry import in_space
from ..network.grids import require_pyvista
from ..network.network import Network
from ..parallel import on_root
from ..summaries import html_table
from . import checkpoint
from .bounds import FluxBounds, error_record, error_rows
from .fluxes import Fluxes, flux_at_corners
from .graphs import onto_graph
from .paraview import ParaViewSeries, grid_of
from .pictures import plot_function
from .tables import write_tables

if TYPE_CHECKING:
    import networkx as nx
    import pyvista
    from matplotlib.axes import Axes


class Solution:
    """A solved problem. Under MPI, all ranks must ask for the same things, and all get them.

    Attributes
    ----------
    mesh : NetworkMesh or BulkMesh
    u : Function
        The solution on ``mesh.whole``.
    iterations : int
    solver : str
        The Krylov method and the preconditioner.
    time : float
        That of a state which a model in time wrote, and otherwise 0.
    wells : dict
        By name, each with `value`, `rate` and `by_fracture`.
    accuracy, bounds, error_by_cell
        After ``solve(accuracy=)``: the fraction that the goal's flux may be off by; (lowest,
        highest) for it, or None if that is not guaranteed; and each cell's part in their gap.
    """

    #: What u is called in files.
    name = "u"
    time = 0.0
    accuracy: float | None = None
    bounds: FluxBounds | None = None

    def __init__(
        self,
        mesh: BaseMesh,
        u: fd.Function,
        fluxes: Fluxes | None,
        degrees: np.ndarray,
        iterations: int,
        solver: str,
        penalty: float | None,
        cell_results: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.mesh, self.u, self.iterations, self.solver = mesh, u, iterations, solver
        self._fluxes, self.degrees, self._penalty = fluxes, degrees, penalty
        self.wells = fluxes.wells.results if fluxes and fluxes.wells else {}
        self._cell_results: dict[str, np.ndarray] = {}
        self.add_results(**cell_results or {})

    @classmethod
    def without_fluxes(
        cls, mesh: BaseMesh, u: fd.Function, iterations: int, solver: str
    ) -> Solution:
        degrees = np.full(mesh.given.num_domains, u.ufl_element().degree())
        return cls(mesh, u, None, degrees, iterations, solver, None)

    def add_results(self, **by_cell: np.ndarray) -> None:
        """Arrays that become attributes, and fields of the mesh, and go into every file."""
        self.mesh.fields.results |= by_cell
        self._cell_results |= by_cell
        vars(self).update(by_cell)

    def note_error(
        self, accuracy: float, bounds: FluxBounds | None, by_cell: list[np.ndarray]
    ) -> None:
        self.accuracy, self.bounds = accuracy, bounds
        for own in by_cell:
            self.add_results(error_by_cell=own)

    def stored(self) -> checkpoint.Stored:
        record = self.degrees, self.iterations, self.solver, self._penalty, self._cell_results
        return checkpoint.Stored(self.mesh, self.u, self._fluxes, *record)

    @property
    def fluxes(self) -> Fluxes:
        if self._fluxes is None:
            raise NetworkError(
                "This result has no fluxes. Assemble those of your own residual from u, or ask a "
                "model in time for its flux()."
            )
        return self._fluxes

    @cached_property
    def mixed(self) -> fd.Function:
        """The solution in the mixed space, with one part for each of ``mesh.domains``."""
        if not isinstance(self.mesh, NetworkMesh):
            raise NetworkError("A bulk is one mesh, so it has no mixed space. Use u.")
        space = mixed_space(self.mesh, self.degrees.tolist())
        mixed = fd.Function(space, name="u")
        values = Unknowns(space).values(self.u)
        with mixed.dat.vec_wo as vector:
            vector.array = values
        return mixed

    def flux(self, where: Where = None, domain: Hashable = None) -> float:
        """The total that leaves the network at `where`, which is as in a condition.

        With `domain`, it is what leaves that domain there: ``flux("junctions", domain=3)``.
        """
        return self.fluxes.at(where, domain)

    @cached_property
    def balance(self) -> dict[str, float]:
        """The total "inflow", "outflow" and "sources", and their relative "imbalance"."""
        return self.fluxes.balance()

    @cached_property
    def node_values(self) -> np.ndarray:
        """u at each of the network's points, averaged over the cells there; NaN if unused."""
        return node_values(self.mesh, self.u)

    @cached_property
    def end_fluxes(self) -> np.ndarray:
        """For each of the network's segments, what leaves it at its first and second node."""
        if self.mesh.given.dimension != 1:
            raise NetworkError("Only segments have ends and flows. Elsewhere, use flux(where).")
        return self.fluxes.at_segment_ends()

    @property
    def edge_flows(self) -> np.ndarray:
        """The flow along each segment from its first node to its second: the mean of both ends."""
        return (self.end_fluxes[:, 1] - self.end_fluxes[:, 0]) / 2

    def along(
        self, start: ArrayLike, end: ArrayLike, points: int | ArrayLike = 200
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances along a line, and u there, or NaN off the mesh.

        `points` is how many, or else their distances from the start.
        """
        return line_values(self.mesh, self.u, start, end, points)

    def error(self, exact: Coefficient, norm: str = "L2") -> float:
        """The "L2" or "DG" norm of u - exact, where `exact` is given like a coefficient.

        The DG norm takes the scheme's η, or else the paper's: 10 p on segments, 20 p on planes.
        """
        self.mesh.refresh()
        difference = self.u - without_literals(as_scalar(self.mesh, exact, "exact"))
        p = int(self.degrees.max())
        if norm == "L2":
            return fd.assemble(difference**2 * fd.dx(degree=2 * p + 6)) ** 0.5
        if norm == "DG":
            penalty = self._penalty or 10 * p * self.mesh.given.dimension
            return dg_norm(difference, self.mesh, penalty, degree=2 * p + 6)
        raise NetworkError(f"There is no norm {norm!r}. Use 'L2' or 'DG'.")

    def norm(self, norm: str = "L2") -> float:
        """The "L2" or "DG" norm of u."""
        return self.error(0, norm)

    def write(self, path: FilePath) -> None:
        """Write ParaView files (.pvd, .vtu), tables (.csv), or a checkpoint for `load` (.h5).

        "flow.csv" stands for the two files flow_nodes.csv and flow_edges.csv.
        """
        mesh, path = self.mesh, Path(path)
        suffix = path.suffix.lower()
        if suffix in (".pvd", ".vtu"):
            self.write_to(ParaViewSeries(mesh, path))
        elif suffix == ".csv":
            values, edges = self.node_values, dict(self._cell_results)
            if mesh.given.dimension == 1 and self._fluxes:
                edges = {"flow": self.edge_flows} | edges
            on_root(mesh.comm, lambda: write_tables(path, mesh.given, {self.name: values}, edges))
        elif suffix == ".h5":
            checkpoint.save(
                path, {"": self.stored()}, self.time, **error_record(self.accuracy, self.bounds)
            )
        else:
            raise NetworkError(f"Cannot write {path}. Use the suffix .pvd, .vtu, .csv or .h5.")

    def _at_corners(self) -> dict[str, np.ndarray]:
        if not self._fluxes:
            return {}
        return {"flux": in_space(flux_at_corners(self.mesh, self._fluxes.outflows))}

    def write_to(self, series: ParaViewSeries) -> None:
        series.cell_results, series.wells = self._cell_results, self.wells
        series.write(self.u, self.name, self.time, **self._at_corners())

    def to_pyvista(self) -> pyvista.UnstructuredGrid | None:
        """What `write` gives ParaView, as a grid on rank 0, and None on other ranks."""
        require_pyvista()
        grid = grid_of(self.mesh, self.u, self.name, self._at_corners(), self._cell_results)
        return None if grid is None else grid.to_pyvista(self.name)

    def to_networkx(self, graph: nx.Graph | None = None) -> nx.Graph:
        """Set the node attribute "u" and the edge attribute "flow", on `graph` or on a new one.

        A flow is positive from the edge's attribute "from" to its other end.
        """
        flows = self.edge_flows
        return onto_graph(graph, cast(Network, self.mesh.given), self.node_values, flows)

    def plot(self, field: str | None = None, **options: Any) -> Axes | None:
        """Draw u, or the `field`: "flow", a result such as "haematocrit", or the network's data.

        Returns the matplotlib axes on rank 0, and None on other ranks.
        """
        results = dict(self._cell_results)
        if field == "flow" and self.mesh.given.dimension == 1 and self._fluxes:
            results["flow"] = self.edge_flows
        if field == "hematocrit" and "haematocrit" in results:  # that would draw the file's
            field = "haematocrit"
        if field in results:
            drawn = self.mesh.functions.on_cells(self.mesh.partition.local(results[field]), field)
            return plot_function(self.mesh, drawn, wells=self.wells, **options)
        return plot_function(self.mesh, self.u, field, wells=self.wells, **options)

    def _repr_html_(self) -> str:
        rows = [("mesh", repr(self.mesh).strip("<>")), (self.name, value_range(self.u))]
        rows += solver_rows(self.solver, self.iterations, self.balance if self._fluxes else {})
        rows += [
            (f"well {name}", f"value {w.value:.6g}, rate {w.rate:.6g}")
            for name, w in self.wells.items()
        ]
        rows += error_rows(self.accuracy, self.bounds)
        return html_table("Solution", [*rows, ("results", listing(self._cell_results))])

    def __repr__(self) -> str:
        return f"<Solution by {self.solver} in {self.iterations} iterations on {self.mesh!r}>"


def value_range(u: fd.Function) -> str:
    with u.dat.vec_ro as values:
        return f"{values.min()[1]:.6g} to {values.max()[1]:.6g}, at its nodes"


def solver_rows(solver: str, iterations: int, balance: dict[str, float]) -> list[tuple[str, str]]:
    """For a summary."""
    rows = [
        (name, f"{x:.2g}" if name == "imbalance" else f"{x:.6g}") for name, x in balance.items()
    ]
    return [*rows, ("solver", solver and f"{solver}, in {counted(iterations, 'iteration')}")]
