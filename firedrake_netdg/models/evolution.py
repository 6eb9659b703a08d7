"""What the time-dependent models share: a clock, a state, and the loop over steps."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from ..aliases import Coefficient, FilePath, SolverParameters
from ..assembly.levelled import Levelled
from ..assembly.whole import WholeLayout
from ..caching import derived
from ..diagnostics.formulas import FormulaCheck, check_initial_value
from ..errors import NetworkError
from ..forms.coefficients import as_scalar
from ..forms.evaluation import is_uniform, nodal_values
from ..forms.literals import without_literals
from ..forms.mirror import Mirror, leaves
from ..mesh.base import BaseMesh
from ..mesh.sampling import line_values, node_values
from ..parallel import anywhere, total
from ..results.fluxes import Fluxes
from ..results.paraview import ParaViewSeries
from ..results.pictures import plot_function
from ..results.snapshot import Snapshot
from ..results.solution import Solution
from ..results.wells import WellResult
from ..stepping.run import OutletPlaces, Recording, Runs
from ..system.contribution import SteadyContribution, Step, StepContribution, WellContribution
from ..system.form_parts import FormPart
from ..system.part import Coupling
from ..system.steady import Outcome
from ..system.storage import StorageLoss, Stored
from ..system.wells.model_wells import Wells, well_readers
from ..transaction import Attributes, Restorable
from .inputs import Model
from .observing import Observing

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes

_NEW_MODEL = "Make a new model, with the present state as its initial one."
_IN_PLACE = "Change the present state in place, with assign() or interpolate()."


class Evolution(Model, Observing):
    stored: Coefficient | Callable[[fd.Function], Expr] | None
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
        if time is not None and not is_uniform(time):
            raise NetworkError("time must be the firedrake.Constant that the data depend on.")
        #: The present time, as a Constant.
        self.time = fd.Constant(0.0) if time is None else time
        self.degree, self.initial = degree, initial
        mesh.refresh()
        self._layout = WholeLayout(mesh, degree, continuous=continuous)
        self.function = fd.Function(self._layout.space, name=name)
        formula = as_scalar(mesh, initial, "initial")
        if continuous or annotate_tape():
            self.function.interpolate(without_literals(formula))
        else:
            space = self._layout.space
            self.function.dat.data_wo_with_halos[space.cell_node_list] = nodal_values(
                formula, space
            )
        check_initial_value(mesh, formula, self.function)
        self.started_empty = not anywhere(mesh.comm, self.function.dat.data_ro.any())
        self._state = Levelled(mesh, self._layout.unknowns)
        self._published: np.ndarray | None = None
        self._runs, self._loss = Runs(), cast(StorageLoss | None, None)
        self._wells = Wells()

    def _read_state(self) -> None:
        """Take over the Function, if the user has changed it."""
        self._part.refit()
        values = self.function.dat.data_ro
        if anywhere(self.mesh.comm, not np.array_equal(values, self._published)):  # type: ignore[arg-type]
            if anywhere(self.mesh.comm, not np.isfinite(values).all()):
                raise NetworkError(
                    f"{self.function.name()} has NaN or infinite values. Check the initial value."
                )
            self._published = None
            self._state.assign(values)
            self._admit_state()
            self._published = self.function.dat.data_ro.copy()

    @abstractmethod
    def _admit_state(self) -> None:
        """Check a state that the user has given, and bring all else into line with it."""

    def _publish(self) -> None:
        self._published = self._state.values().array_r.copy()
        self.function.dat.data_wo[:] = self._published

    def _own_state(self) -> list[Restorable]:
        """What a solve or a step changes, other than the part and its couplings."""
        taped = Attributes(self.function, "block_variable")
        return [Attributes(self, "_published", "started_empty"), taped, self._wells]

    def step(self, dt: float) -> None:
        """Advance by one step. If it fails, the state and the time stay as they were."""
        self._runs.step([self], [self.share_step(alone=True)], dt)

    def _stepped(self) -> list["Evolution"]:
        return [self]

    def well_readers(self) -> dict[Hashable, Callable[[], float]]:
        self._read_inputs()
        return well_readers(lambda: self.wells, self._own_wells())

    def _new_stored(self, mirror: Mirror) -> Stored | None:
        if (given := self.stored) is None:
            return None
        is_law = callable(given) and not isinstance(given, Expr)
        stored = as_scalar(self.mesh, given(self.function) if is_law else given, "stored")  # type: ignore[operator, arg-type]
        if self.function not in leaves(stored):
            name = self.function.name()
            raise NetworkError(
                f"stored must depend on the model's {name}, as 0.3 * model.{name} does."
            )
        return Stored(self.mesh, self._layout, mirror, stored, self.function)

    def _follow_storage(self, part: FormPart) -> None:
        """Measure what steps lose from now on, if the new `part`'s storage depends on u."""
        storage, old = part.mirror.originals(part.storage), self._loss
        self._loss = None
        if not part.stored and self.function in leaves(storage):
            self._loss = StorageLoss(self.mesh, storage, self.function)
            if old:
                self._loss.restore(old.saved())

    def _with_loss(self, own: StepContribution) -> StepContribution:
        """The contribution, with the phases that measure what its storage loses."""
        if not (loss := self._loss):
            return own

        def begin(step: Step) -> None:
            loss.begin_step()
            own.begin(step)

        def observe(duration: float) -> None:
            loss.observe(duration * total(self.mesh.comm, self._part.storing().sum()).item())
            own.observe(duration)

        def limit(step: Step) -> None:
            self._part.publish()
            loss.end_step()
            own.limit(step)

        def check(step: Step) -> None:
            own.check(step)
            if step.is_reported:
                loss.warn_if_large()

        phases = {"begin": begin, "observe": observe, "limit": limit, "check": check}
        return replace(own, state=[*own.state, loss], **phases)  # type: ignore[arg-type]

    @abstractmethod
    def share_step(self, *, alone: bool = False) -> StepContribution:
        """What the model contributes to a step, which it takes `alone` or with other models."""

    @abstractmethod
    def share_run(self, outlets: OutletPlaces) -> AbstractContextManager[Recording]:
        """What the model notes at each time of a run, and returns from it."""

    def share_solve(self) -> SteadyContribution[Solution]:
        """What it contributes to a steady solve at the present time, which sets its state."""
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
            self._state.assign(found.values[part].array_r)
            self._finish_solve(found)
            self._publish()
            self._formulas.after_solve(self.function)
            self.started_empty = False
            u, degrees = self.function.copy(deepcopy=True), np.full(count, self.degree)
            record = degrees, found.iterations, found.description, None
            solution = Solution(self.mesh, u, found.fluxes[part], *record)
            solution.name = self.function.name()
            return solution

        count = self.mesh.given.num_domains
        return SteadyContribution(
            parts={part: ""},
            couplings=self._own_couplings(),
            wells=self._own_wells(),
            state=self._own_state(),
            result=result,
        )

    @abstractmethod
    def _finish_solve(self, found: Outcome) -> None:
        """Bring all else into line with the steady state."""

    @derived(lambda self: self._part)
    def _formulas(self) -> FormulaCheck:
        return FormulaCheck(self._part)

    def _own_couplings(self) -> list[Coupling]:
        return []

    @abstractmethod
    def _own_wells(self) -> WellContribution | None: ...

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

    def recorder(self, path: Path) -> Callable[[], None]:
        return partial(self.record, self.new_series(path))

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
