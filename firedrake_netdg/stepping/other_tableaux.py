"""Steps with a tableau that is not both diagonally implicit and stable for any length of step."""

from collections.abc import Callable

import numpy as np
from pyadjoint import no_annotations

from ..caching import Cached
from ..errors import NetworkError, warn
from ..parallel import extremes
from ..solvers.irksome_stepper import IrksomeStepper
from ..solvers.linear import LinearSolver
from ..solvers.stability import longest_step
from ..solvers.tableaux import Tableau, inside_the_step
from ..system.contribution import Step
from ..system.equations import Equations
from ..system.form_parts import FormPart


class StabilityLimit:
    """Refuses a step of one part that is too long for its tableau."""

    def __init__(self, part: FormPart, tableau: Tableau) -> None:
        self._part, self._tableau, self._equations = part, tableau, Equations({part: ""})
        self._longest = Cached[float]()

    @no_annotations
    def require(self, step: Step) -> None:
        for time in step.start + step.dt * inside_the_step(self._tableau.c, step.start, step.dt):
            self._part.follow(time)
            if not self._equations.is_linear:
                self._longest.forget()
            if step.dt > (longest := self._longest.get(self._part.version, self._estimate)):
                raise NetworkError(
                    f"A step of {step.dt:.3g} is unstable with this tableau, on this mesh. Take "
                    f"steps of at most {0.99 * longest:.3g}, or an implicit tableau, as the "
                    "default is."
                )

    def _estimate(self) -> float:
        part, equations = self._part, self._equations
        solver = LinearSolver(part.unknowns, "direct", "netdg_mass_", True, "direct")
        jacobian = equations.jacobian(np.inf, equations.derivatives())
        longest = longest_step(self._tableau, part.mass, jacobian, solver)
        solver.destroy()
        return longest


class IrksomeStages:
    """Irksome takes the step, and the part then passes through its stages, to be observed there."""

    def __init__(self, part: FormPart, stepper: IrksomeStepper) -> None:
        self._part, self._stepper = part, stepper

    def advance(
        self, tableau: Tableau, start: float, dt: float, observe: Callable[[float], None]
    ) -> None:
        times = start + dt * inside_the_step(tableau.c, start, dt)
        self._stepper.advance(start, dt, size=self._checked_size(times, dt))
        self._replay(tableau, times, dt, observe)

    @no_annotations
    def _checked_size(self, times: np.ndarray, dt: float) -> float:
        """Check the data at each stage, and return the size of the matrix's largest entry."""
        part = self._part
        for time in times:
            part.follow(time)
        low, high = extremes(part.mesh.comm, dt * part.stiffness(1 / dt))
        if high > 1e9 * low:
            warn(
                f"The conductances span {high / low:.0e}, so rounding may spoil this step. Only "
                "diagonally implicit steps that pyadjoint does not record are refined."
            )
        return high

    @no_annotations
    def _replay(
        self, tableau: Tableau, times: np.ndarray, dt: float, observe: Callable[[float], None]
    ) -> None:
        part, state, rates = self._part, self._part.state, self._stepper.rates()
        assert part.function is not None
        first, last = state.rest.array_r.copy(), part.function.dat.data_ro.copy()
        changes = dt * np.asarray(tableau.A, dtype=float) @ rates
        part.rate = part.unknowns.vector()
        for stage, weight in enumerate(np.asarray(tableau.b, dtype=float)):
            state.rest.array, part.rate.array = first + changes[stage], rates[stage]
            part.publish()  # coefficients may hold u
            part.follow(times[stage])
            observe(weight * dt)
        state.assign(last)
        state.relevel()
