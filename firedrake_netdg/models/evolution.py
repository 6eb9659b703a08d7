"""What the time-dependent models share: a clock, a state, and the loop over steps."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape

from ..aliases import Coefficient, FilePath, SolverParameters
from ..assembly.levelled import Levelled
from ..assembly.whole import WholeLayout
from ..errors import NetworkError
from ..forms.coefficients import as_scalar
from ..mesh.base import BaseMesh
from ..mesh.sampling import line_values, node_values
from ..parallel import anywhere
from ..results.fluxes import Fluxes
from ..results.paraview import ParaViewSeries
from ..results.pictures import plot_function
from ..results.snapshot import Snapshot
from ..results.solution import Solution
from ..results.wells import WellResult
from ..stepping.step import Runs, require_step
from ..system.contribution import SteadyContribution, StepContribution, WellContribution
from ..system.form_parts import FormPart
from ..system.part import Coupling
from ..system.steady import Outcome
from ..system.wells.model_wells import Wells
from .inputs import Model

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes

_NEW_MODEL = "Make a new model, with the present state as its initial one."
_IN_PLACE = "Change the present state in place, with assign() or interpolate()."


class Evolution(Model, ABC):
    solver_parameters: SolverParameters
    options_prefix: str
    _part: FormPart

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
        self._runs = Runs()
        self._wells = Wells()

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
    def share_step(self) -> StepContribution:
        """What the model brings to a step that it takes with others."""

    def share_solve(self) -> SteadyContribution[Solution]:
        """The same for a steady solve, with the data of the present time. That sets the state."""
        if annotate_tape():
            raise NetworkError(
                "pyadjoint cannot record this solve. Use stop_annotating() round it."
            )
        self._read_inputs()
        self._read_state()
        part = self._part
        part.follow()
        part.mean = None

        def result(found: Outcome) -> Solution:
            self.function.dat.data_wo[:], self._published = found.values[part].array_r, None
            self.started_empty = False
            u, degrees = self.function.copy(deepcopy=True), np.full(count, self.degree)
            record = degrees, found.iterations, found.description, None
            solution = Solution(self.mesh, u, found.fluxes[part], *record)
            solution.name = self.function.name()
            return solution

        count = self.mesh.given.num_domains
        return SteadyContribution({part: ""}, self._own_couplings(), result, self._share_wells())

    def _own_couplings(self) -> list[Coupling]:
        return []

    @abstractmethod
    def _share_wells(self) -> WellContribution | None: ...

    @property
    def wells(self) -> dict[Hashable, WellResult]:
        """By name, at the end of the last step."""
        return self._wells.results

    @property
    def in_time(self) -> list["Evolution"]:
        """The models whose clocks its steps advance."""
        return [self]

    @property
    @abstractmethod
    def mass(self) -> float:
        """What the model holds now."""

    @property
    @abstractmethod
    def fluxes(self) -> Fluxes:
        """Those of the present state."""

    def snapshot(self) -> Solution:
        return Snapshot.of(self.mesh, self.function, None, float(self.time), self.wells)

    def write(self, path: FilePath) -> None:
        """Write the present state, as `Solution.write` does."""
        self.snapshot().write(path)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid | None":
        """The present state, as `Solution.to_pyvista` has it."""
        return self.snapshot().to_pyvista()

    @property
    def capacity(self) -> float:
        """What it would hold at a value of 1."""
        return self._part.mass.getRowSum().sum()

    def new_series(self, path: Path) -> ParaViewSeries:
        return ParaViewSeries(self.mesh, path)

    def record(self, series: ParaViewSeries) -> None:
        series.wells = self.wells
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
        return plot_function(self.mesh, self.function, wells=self.wells, **options)
