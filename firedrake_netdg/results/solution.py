"""What a solve returns."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm

from ..aliases import Coefficient, FilePath, Where
from ..assembly.domains import mixed_space
from ..assembly.unknowns import Unknowns
from ..errors import NetworkError
from ..forms.coefficients import as_scalar
from ..forms.norms import dg_norm
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import node_values
from ..network.geometry import in_space
from ..parallel import on_root
from . import checkpoint
from .fluxes import Fluxes, flux_at_corners
from .graphs import onto_graph
from .paraview import ParaViewSeries
from .pictures import plot_function
from .tables import write_tables

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


class Solution:
    """A solved problem. Under MPI, all ranks must ask for the same things, and all get them.

    Attributes
    ----------
    mesh : NetworkMesh
    u : Function
        The solution in the DG space on ``mesh.whole``.
    iterations : int
    solver : str
        The Krylov method and the preconditioner.
    """

    def __init__(
        self,
        mesh: NetworkMesh,
        u: fd.Function,
        fluxes: Fluxes,
        degrees: np.ndarray,
        iterations: int,
        solver: str,
        penalty: float | None,
    ) -> None:
        self.mesh, self.u, self.iterations, self.solver = mesh, u, iterations, solver
        self.fluxes, self.degrees, self._penalty = fluxes, degrees, penalty

    @cached_property
    def mixed(self) -> fd.Function:
        """The solution in the mixed space, with one part for each of ``mesh.domains``."""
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
        if self.mesh.network.dimension != 1:
            raise NetworkError("Only segments have ends and flows. On planes, use flux(where).")
        return self.fluxes.at_segment_ends()

    @property
    def edge_flows(self) -> np.ndarray:
        """The flow along each segment from its first node to its second: the mean of both ends."""
        return (self.end_fluxes[:, 1] - self.end_fluxes[:, 0]) / 2

    def error(self, exact: Coefficient, norm: str = "L2") -> float:
        """The "L2" or "DG" norm of u - exact, where `exact` is given like a coefficient.

        The DG norm takes the scheme's η, or else the paper's: 10 p on segments, 20 p on planes.
        """
        self.mesh.refresh()
        difference = self.u - as_scalar(self.mesh, exact, "exact")
        p = int(self.degrees.max())
        if norm == "L2":
            return fd.assemble(difference**2 * fd.dx(degree=2 * p + 6)) ** 0.5
        if norm == "DG":
            penalty = self._penalty or 10 * p * self.mesh.network.dimension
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
            flux = in_space(flux_at_corners(mesh, self.fluxes.outflows))
            ParaViewSeries(mesh, path).write(self.u, "u", 0.0, flux=flux)
        elif suffix == ".csv":
            values = self.node_values
            flows = self.edge_flows if mesh.network.dimension == 1 else None
            on_root(mesh.comm, lambda: write_tables(path, mesh.network, values, flows))
        elif suffix == ".h5":
            record = (self.degrees, self.iterations, self.solver, self._penalty)
            checkpoint.save(path, checkpoint.Stored(mesh, self.u, self.fluxes, *record))
        else:
            raise NetworkError(f"Cannot write {path}. Use the suffix .pvd, .vtu, .csv or .h5.")

    def to_networkx(self, graph: nx.Graph | None = None) -> nx.Graph:
        """Set the node attribute "u" and the edge attribute "flow", on `graph` or on a new one.

        A flow is positive from the edge's attribute "from" to its other end.
        """
        return onto_graph(graph, self.mesh.network, self.node_values, self.edge_flows)

    def plot(self, **options: Any) -> Axes | None:
        """Draw u. Returns the matplotlib axes on rank 0, and None on other ranks."""
        return plot_function(self.mesh, self.u, **options)

    def __repr__(self) -> str:
        return f"<Solution by {self.solver} in {self.iterations} iterations on {self.mesh!r}>"


def load(path: FilePath, comm: Comm = fd.COMM_WORLD) -> Solution:
    """What ``Solution.write("name.h5")`` saved, with its mesh, on any number of ranks."""
    return Solution(*checkpoint.restore(Path(path), comm))
