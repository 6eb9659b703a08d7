"""What the time-dependent models share: a clock, a state, and the loop over steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import ceil, isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..aliases import Coefficient, FilePath
from ..assembly.levelled import Levelled
from ..assembly.whole import WholeLayout
from ..errors import NetworkError
from ..forms.coefficients import as_scalar
from ..forms.mirror import Mirror
from ..mesh.network_mesh import NetworkMesh
from ..mesh.sampling import node_values
from ..parallel import anywhere
from ..progress import steps
from ..results.paraview import ParaViewSeries
from ..results.pictures import plot_function
from .inputs import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEW_MODEL = "Make a new model, with the present state as its initial one."
_IN_PLACE = "Change the present state in place, with assign() or interpolate()."


class Evolution(Model, ABC):
    FIXED = Model.FIXED | {
        "degree": _NEW_MODEL,
        "time": "Set the clock with time.assign().",
        **dict.fromkeys(["initial", "u", "c"], _IN_PLACE),
    }

    def __init__(
        self,
        mesh: NetworkMesh,
        degree: int,
        initial: Coefficient,
        time: fd.Constant | None,
        name: str,
    ) -> None:
        super().__init__(mesh)
        is_real = isinstance(time, fd.Function) and time.ufl_element().family() == "Real"
        if time is not None and not (is_real or isinstance(time, fd.Constant)):
            raise NetworkError("time must be the firedrake.Constant that the data depend on.")
        #: The present time, as a Constant.
        self.time = fd.Constant(0.0) if time is None else time
        self.degree, self.initial = degree, initial
        mesh.refresh()
        self._layout = WholeLayout(mesh, degree)
        self._function = fd.Function(self._layout.space, name=name)
        self._function.interpolate(as_scalar(mesh, initial, "initial"))
        self._state = Levelled(mesh, self._layout.unknowns)
        self._published: np.ndarray | None = None
        self._series: dict[Path, ParaViewSeries] = {}
        self._mirror = Mirror()

    def _read_state(self) -> bool:
        """Take over the Function, if anything but our last step has changed it."""
        values, state = self._function.dat.data_ro, self._state
        if not anywhere(self.mesh.comm, not np.array_equal(values, self._published)):  # type: ignore[arg-type]
            return False
        if anywhere(self.mesh.comm, not np.isfinite(values).all()):
            raise NetworkError(
                f"{self._function.name()} has NaN or infinite values. Check the initial value."
            )
        state.level.dat.data_wo[:], state.rest.array, state.version = 0, values, state.version + 1
        self._published = values.copy()
        return True

    def _publish(self, values: PETSc.Vec) -> None:
        self._published = values.array_r.copy()
        self._function.dat.data_wo[:] = self._published

    def step(self, dt: float) -> None:
        """Advance by one step. If it fails, the state and the time stay as they were."""
        start, dt = float(self.time), require_step(dt)
        self._read_inputs()
        try:
            self._advance(start, dt)
        except NetworkError as error:
            raise NetworkError(f"At t = {float(self.time):.6g}: {error}") from None
        finally:
            self.time.assign(start)
        self.time.assign(start + dt)

    @abstractmethod
    def _advance(self, start: float, dt: float) -> None:
        """Bring the state to the end of a step."""

    def _march(
        self, until: float, dt: float, output: FilePath | None, every: int
    ) -> Iterator[None]:
        """Take equal steps of at most `dt`, pausing at the start and after each."""
        start = float(self.time)
        duration = until - start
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
            self.time.assign(float(until) if step == count else start + duration * step / count)
            if path and (step % every == 0 or step == count):
                self._record(path)
            yield

    def _record(self, path: Path) -> None:
        series = self._series.get(path) or ParaViewSeries(self.mesh, path)
        series.write(self._function, self._function.name(), float(self.time))
        self._series[path] = series

    @property
    def node_values(self) -> np.ndarray:
        """The present value at each of the network's points."""
        return node_values(self.mesh, self._function)

    def plot(self, **options: Any) -> "Axes | None":
        """Draw the present state, as `Solution.plot` does."""
        return plot_function(self.mesh, self._function, **options)


def require_step(dt: float) -> float:
    if not 0 < dt < np.inf:
        raise NetworkError(f"The time step is {dt!r}, but must be a positive number.")
    return float(dt)
