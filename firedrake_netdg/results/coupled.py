"""What a coupled solve returns."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm

from ..aliases import FilePath, Where
from ..mesh.base import BaseMesh
from ..network.grids import require_pyvista
from ..summaries import html_table
from . import checkpoint
from .bounds import FluxBounds, error_record, error_rows
from .paraview import JointSeries, part_paths
from .places import JointFluxes
from .slices import plot_slice
from .solution import Solution, solver_rows, value_range

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes


class CoupledSolution:
    """A solved bulk and network.

    Attributes
    ----------
    bulk, network : Solution
    exchange : float
        The total from the network into the bulk.
    exchange_by_cell : array
        That from each of the network's cells.
    iterations : int
    solver : str
    wells, accuracy, bounds
        As for `Solution`. Each part has its own `error_by_cell`.
    """

    accuracy: float | None = None
    bounds: FluxBounds | None = None

    def __init__(self, bulk: Solution, network: Solution, exchange_by_cell: np.ndarray) -> None:
        self.bulk, self.network, self.exchange_by_cell = bulk, network, exchange_by_cell
        network.add_results(exchange_by_cell=exchange_by_cell)
        self.wells = bulk.wells or network.wells
        self.exchange = float(exchange_by_cell.sum())
        self.iterations, self.solver = bulk.iterations, bulk.solver

    def note_error(
        self, accuracy: float, bounds: FluxBounds | None, by_cell: list[np.ndarray]
    ) -> None:
        self.accuracy, self.bounds = accuracy, bounds
        for part, own in zip((self.bulk, self.network), by_cell, strict=False):
            part.add_results(error_by_cell=own)

    @property
    def _both(self) -> JointFluxes:
        return JointFluxes(self.bulk.mesh, self.network.mesh, self.bulk.fluxes, self.network.fluxes)

    def flux(self, where: Where = None) -> float:
        """What leaves at a place on the bulk's boundary, with the fractures that end there.

        A place that the bulk does not have is the network's.
        """
        return self._both.at(where)

    def through(self, facets: np.ndarray) -> float:
        return self._both.through(facets)

    @property
    def balance(self) -> dict[str, float]:
        """As `Solution.balance`, over both parts."""
        parts = self.bulk.fluxes, self.network.fluxes
        inflow, outflow, sources, gross = np.sum([part.totals() for part in parts], axis=0).tolist()
        if self.wells:  # what a well takes from one part to the other stays inside
            both = [part.wells.by_well() for part in parts if part.wells]
            inside = float((np.abs(both).sum(axis=0) - np.abs(np.sum(both, axis=0))).sum() / 2)
            inflow, outflow = inflow - inside, outflow - inside
            gross = max(gross, *(well.passing for well in self.wells.values()))
        imbalance = abs(inflow + sources - outflow) / (max(inflow, outflow, gross) or 1)
        return {"inflow": inflow, "outflow": outflow, "sources": sources, "imbalance": imbalance}

    def write(self, path: FilePath) -> None:
        """As `Solution.write`. A .pvd or an .h5 holds both parts; others get _bulk and _network."""
        path, parts = Path(path), (self.bulk, self.network)
        if path.suffix.lower() == ".h5":
            stored = {"bulk": self.bulk.stored(), "network": self.network.stored()}
            extras = error_record(self.accuracy, self.bounds) | {"exchange": self.exchange_by_cell}
            checkpoint.save(path, stored, self.bulk.time, **extras)
        elif path.suffix.lower() == ".pvd":
            series = JointSeries([part.mesh for part in parts], path)
            for own, part in zip(series.parts, parts, strict=True):
                part.write_to(own)
            series.write_index()
        else:
            for own_path, part in zip(part_paths(path), parts, strict=True):
                part.write(own_path)

    def to_pyvista(self) -> pyvista.MultiBlock | None:
        """The grids "bulk" and "network" on rank 0, and None on other ranks."""
        grids = {"bulk": self.bulk.to_pyvista(), "network": self.network.to_pyvista()}
        return None if grids["bulk"] is None else require_pyvista().MultiBlock(grids)

    def plot(self, **options: Any) -> Axes | None:
        """Draw a slice of the bulk, with the fractures that cut it or with the vessels.

        The slice is given as x=, y= or z=, and is by default across the middle of z. The other
        options are those of `Solution.plot`.
        """
        return plot_slice(
            *((part.mesh, part.u) for part in (self.bulk, self.network)),
            wells=self.wells,
            **options,
        )

    def _repr_html_(self) -> str:
        rows = [
            (name, f"{part.mesh.num_cells:,} cells, with {part.name} from {value_range(part.u)}")
            for name, part in (("bulk", self.bulk), ("network", self.network))
        ]
        rows.append(("exchange", f"{self.exchange:.6g}, into the bulk"))
        rows += error_rows(self.accuracy, self.bounds)
        balance = self.balance if self.bulk.stored().fluxes and self.network.stored().fluxes else {}
        return html_table(
            "CoupledSolution", rows + solver_rows(self.solver, self.iterations, balance)
        )

    def __repr__(self) -> str:
        return (
            f"<CoupledSolution by {self.solver} in {self.iterations} iterations on "
            f"{self.bulk.mesh.given!r} and {self.network.mesh.given!r}>"
        )


def exchange_by_cell(network: BaseMesh, gains: np.ndarray) -> np.ndarray:
    cells = np.arange(len(network.given.cells))
    return network.partition.total_by(cells, -gains[: network.partition.owned])


def load(path: FilePath, comm: Comm = fd.COMM_WORLD) -> Solution | CoupledSolution:
    """The Solution or CoupledSolution that ``write("name.h5")`` saved, on any number of ranks."""
    parts, extras = checkpoint.restore(Path(path), comm)
    solutions = {name: Solution(*stored) for name, stored in parts.items()}
    for solution in solutions.values():
        solution.time = float(extras.get("time", 0))
    result = solutions.get("") or CoupledSolution(
        solutions["bulk"], solutions["network"], extras["exchange"]
    )
    if "accuracy" in extras:
        result.accuracy = float(extras["accuracy"])
    if "bounds" in extras:
        gaps = [parts[name].cell_results["error_by_cell"] for name in sorted(parts)]
        result.bounds = FluxBounds.of(extras["bounds"], gaps)
    return result
