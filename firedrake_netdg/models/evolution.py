"""What the time-dependent models share: a clock, a state, and the loop over steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil, isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..aliases import Coefficient, FilePath, SolverParameters
from ..assembly.levelled import Levelled
from ..assembly.whole import WholeLayout
from ..errors import NetworkError
from ..forms.coefficients import as_scalar
from ..forms.mirror import Mirror
from ..mesh.base import BaseMesh
from ..mesh.sampling import line_values, node_values
from ..parallel import anywhere
from ..progress import steps
from ..results.fluxes import Fluxes, WallFlow
from ..results.paraview import ParaViewSeries
from ..results.pictures import plot_function
from ..results.snapshot import Snapshot
from ..results.solution import Solution
from ..solvers.stepper import FormStepper, Tableau
from .inputs import Model

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes

_NEW_MODEL = "Make a new model, with the present state as its initial one."
_IN_PLACE = "Change the present state in place, with assign() or interpolate()."


@dataclass(frozen=True)
class Share:
    """A model's part in one step of a coupled problem.

    Attributes
    ----------
    insists
        Whether no other tableau will do.
    kappa, storage, reaction
        The coefficients of its diffusion, of its rate and of its own losses.
    leaving
        Gives the size of what leaves it at the end, other than through the wall.
    wall_flow, volume
        The fluid that passes the wall, or True if some does but is not known; and its unit.
    observe, finish
        To call at each stage with the time that it stands for, and at the end with the time.
    fluxes
        Gives those at the end, in which to book the exchange.
    """

    stepper: FormStepper
    tableau: Tableau
    insists: bool
    is_symmetric: bool
    kappa: Expr
    storage: Expr
    reaction: Expr
    open_facets: np.ndarray
    leaving: Callable[[], float]
    finish: Callable[[float], None]
    observe: Callable[[float], None] = lambda span: None
    wall_flow: WallFlow | bool | None = None
    volume: float = 1.0
    fluxes: Callable[[], Fluxes] | None = None


class Evolution(Model, ABC):
    solver_parameters: SolverParameters
    options_prefix: str
    _stepper: FormStepper

    FIXED = Model.FIXED | {
        "degree": _NEW_MODEL,
        "time": "Set the clock with time.assign().",
        **dict.fromkeys(["initial", "u", "c", "function"], _IN_PLACE),
    }

    def __init__(
        self,
        mesh: BaseMesh,
        degree: int,
        initial: Coefficient,
        time: fd.Constant | None,
        name: str,
        continuous: bool = False,
    ) -> None:
        super().__init__(mesh)
        is_real = isinstance(time, fd.Function) and time.ufl_element().family() == "Real"
        if time is not None and not (is_real or isinstance(time, fd.Constant)):
            raise NetworkError("time must be the firedrake.Constant that the data depend on.")
        #: The present time, as a Constant.
        self.time = fd.Constant(0.0) if time is None else time
        self.degree, self.initial = degree, initial
        mesh.refresh()
        self._layout = WholeLayout(mesh, degree, continuous=continuous)
        self.function = fd.Function(self._layout.space, name=name)
        self.function.interpolate(as_scalar(mesh, initial, "initial"))
        self.started_empty = not anywhere(mesh.comm, self.function.dat.data_ro.any())
        self._state = Levelled(mesh, self._layout.unknowns)
        self._published: np.ndarray | None = None
        self._series: dict[Path, ParaViewSeries] = {}
        self._mirror = Mirror()

    def _read_state(self) -> bool:
        """Take over the Function, if anything but our last step has changed it."""
        values, state = self.function.dat.data_ro, self._state
        if not anywhere(self.mesh.comm, not np.array_equal(values, self._published)):  # type: ignore[arg-type]
            return False
        if anywhere(self.mesh.comm, not np.isfinite(values).all()):
            raise NetworkError(
                f"{self.function.name()} has NaN or infinite values. Check the initial value."
            )
        state.level.dat.data_wo[:], state.rest.array, state.version = 0, values, state.version + 1
        self._published = values.copy()
        return True

    def _publish(self, values: PETSc.Vec) -> None:
        self._published = values.array_r.copy()
        self.function.dat.data_wo[:] = self._published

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

    @abstractmethod
    def share_step(self) -> Share:
        """Get ready for a step that `Coupled` takes."""

    @property
    @abstractmethod
    def mass(self) -> float:
        """What the model holds now."""

    @property
    @abstractmethod
    def fluxes(self) -> Fluxes:
        """Those of the present state."""

    def snapshot(self) -> Solution:
        return Snapshot.of(self.mesh, self.function, None, float(self.time))

    def write(self, path: FilePath) -> None:
        """Write the present state, as `Solution.write` does."""
        self.snapshot().write(path)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid | None":
        """The present state, as `Solution.to_pyvista` has it."""
        return self.snapshot().to_pyvista()

    @property
    def capacity(self) -> float:
        """What it would hold at a value of 1."""
        return self._stepper.mass.getRowSum().sum()

    def _march(
        self, until: float, dt: float, output: FilePath | None, every: int
    ) -> Iterator[None]:
        return march(self, [self.time], self._series, until, dt, output, every)

    def new_series(self, path: Path) -> ParaViewSeries:
        return ParaViewSeries(self.mesh, path)

    def record(self, series: ParaViewSeries) -> None:
        series.write(self.function, self.function.name(), float(self.time))

    def along(
        self, start: ArrayLike, end: ArrayLike, points: int | ArrayLike = 200
    ) -> tuple[np.ndarray, np.ndarray]:
        """The present state along a line, as `Solution.along` has it."""
        return line_values(self.mesh, self.function, start, end, points)

    @property
    def node_values(self) -> np.ndarray:
        """The present value at each of the network's points."""
        return node_values(self.mesh, self.function)

    def plot(self, **options: Any) -> "Axes | None":
        """Draw the present state, as `Solution.plot` does."""
        return plot_function(self.mesh, self.function, **options)


def march(
    model: Any,
    clocks: list[fd.Constant],
    series: dict[Path, Any],
    until: float,
    dt: float,
    output: FilePath | None,
    every: int,
) -> Iterator[None]:
    """Take equal steps of at most `dt`, pausing at the start and after each.

    The model has `step`, `new_series` and `record`. A later run goes on with its `series`.
    """
    start = float(clocks[0])
    duration = until - start
    if not (isfinite(duration) and duration > 0 and every >= 1):
        raise NetworkError(
            f"Cannot run from t = {start:g} until {until:g}, writing every {every} steps. "
            "Give a later time, and every >= 1."
        )
    if output is not None and Path(output).suffix != ".pvd":
        raise NetworkError(f"Cannot write a series to {output}. Use the suffix .pvd.")
    count = ceil(duration / require_step(dt) * (1 - 1e-12))
    path = None if output is None else Path(output).absolute()
    if path and path not in series:
        model.record(new := model.new_series(path))
        series[path] = new
    yield
    for step in steps(count, type(model).__name__, show=model.mesh.comm.rank == 0):
        model.step(duration / count)
        for clock in clocks:
            clock.assign(float(until) if step == count else start + duration * step / count)
        if path and (step % every == 0 or step == count):
            model.record(series[path])
        yield


def require_step(dt: float) -> float:
    if not 0 < dt < np.inf:
        raise NetworkError(f"The time step is {dt!r}, but must be a positive number.")
    return float(dt)
