"""What the time-dependent models share: a clock, a state, and the loop over steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import ceil, isfinite
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import NetworkError
from ..forms.coefficients import as_scalar, require_in_cells, sample
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import node_values
from ..progress import steps
from ..results.paraview import ParaViewSeries
from ..results.pictures import plot_function
from .diffusion import require_degree, require_mesh


class Evolution(ABC):
    def __init__(self, mesh: NetworkMesh, degree: int, initial: Any, time: Any, name: str) -> None:
        self.mesh = require_mesh(mesh)
        if time is not None and not isinstance(time, fd.Constant | fd.Function):
            raise NetworkError("time must be the firedrake.Constant that the data depend on.")
        #: The present time, as a Constant.
        self.time = fd.Constant(0.0) if time is None else time
        self._state = fd.Function(mesh.functions.space("DG", require_degree(degree)), name=name)
        self._state.interpolate(as_scalar(mesh, initial, "initial"))
        self._series: dict[Path, ParaViewSeries] = {}

    @abstractmethod
    def step(self, dt: float) -> None:
        """Advance by one step."""

    def _march(
        self, until: float, dt: float, output: str | PathLike[str] | None, every: int
    ) -> Iterator[None]:
        """Take equal steps of at most `dt`, pausing at the start and after each."""
        duration = until - float(self.time)
        if not (isfinite(duration) and duration > 0 and every >= 1):
            raise NetworkError(
                f"Cannot run from t = {float(self.time):g} until {until:g}, writing every "
                f"{every} steps. Give a later time, and every >= 1."
            )
        if output is not None and Path(output).suffix != ".pvd":
            raise NetworkError(f"Cannot write a series to {output}. Use the suffix .pvd.")
        count = ceil(duration / require_step(dt) * (1 - 1e-12))
        path = None if output is None else Path(output).absolute()
        if path and path not in self._series:  # a later run continues its series
            self._record(path)
        yield
        for step in steps(count, type(self).__name__, show=self.mesh.comm.rank == 0):
            self.step(duration / count)
            if step == count:
                self.time.assign(until)
            if path and (step % every == 0 or step == count):
                self._record(path)
            yield

    def _record(self, path: Path) -> None:
        series = self._series.get(path) or ParaViewSeries(self.mesh, path)
        series.write(self._state, self._state.name(), float(self.time))
        self._series[path] = series

    @property
    def node_values(self) -> np.ndarray:
        """The present value at each of the network's points."""
        return node_values(self.mesh, self._state)

    def plot(self, **options: Any) -> Any:
        """Draw the present state, as `Solution.plot` does."""
        return plot_function(self.mesh, self._state, **options)


def require_step(dt: float) -> float:
    if not 0 < dt < np.inf:
        raise NetworkError(f"The time step is {dt!r}, but must be a positive number.")
    return float(dt)


def checked_storage(mesh: NetworkMesh, storage: Any) -> Any:
    storage = as_scalar(mesh, storage, "storage")
    positive = (sample(mesh, storage) > 0).all(axis=1)
    require_in_cells(mesh, positive, "storage is not positive", "Correct its data.")
    return storage
