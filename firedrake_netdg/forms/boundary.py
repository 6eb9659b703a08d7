"""Boundary conditions, gathered by kind into a few fields on facets."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..aliases import Coefficient
from ..errors import NetworkError, counted
from ..mesh.base import BaseMesh
from ..network.conditions import Condition, Dirichlet, Inflow, Robin
from ..network.schedule import Schedule
from ..network.wells import Well
from .coefficients import as_numbers, as_scalar, at_centres, is_zero

#: One number for each of a condition's facets, or an expression.
Values: TypeAlias = np.ndarray | Expr
Parts: TypeAlias = list[tuple[np.ndarray, Values]]


class ScaledSchedule(Schedule):
    """A schedule times a coefficient, as where a rock's inflow passes a fracture's aperture."""

    def __init__(self, schedule: Schedule, factor: Expr) -> None:
        super().__init__(schedule.times, schedule.values, linear=schedule.linear)
        self.factor = factor


class Region:
    """Some facets, on the boundary or inside, to integrate over."""

    def __init__(self, mesh: BaseMesh, chosen: np.ndarray) -> None:
        self.mesh, self.chosen = mesh, chosen
        valence = mesh.fine.topology.valence[chosen]
        self.on_boundary, self.inside = bool((valence == 1).any()), bool((valence > 1).any())
        self.indicator: Expr = mesh.functions.on_facets(chosen) if valence.size else None

    def __bool__(self) -> bool:
        return self.indicator is not None

    def integrate(self, integrand: Expr, degree: int, scheme: str | None = None) -> ufl.Form:
        """The integral of a one-sided expression, summed over each cell at each facet."""
        form = ufl.Form([])
        if is_zero(integrand) or not self:
            return form
        options = {"domain": self.mesh.whole, "degree": degree, "scheme": scheme}
        masked = self.indicator * integrand
        if self.on_boundary:
            form += masked * ufl.ds(**options)
        if self.inside:  # each of the n cells is in n - 1 pairs
            form += (masked("+") + masked("-")) / (self.mesh.valence("+") - 1) * ufl.dS(**options)
        return form


class Boundary:
    """The conditions of one problem.

    Numbers share one field for each kind, so a thousand conditions make no larger a form than one.

    Attributes
    ----------
    dirichlet, inflow, robin : Region
    dirichlet_value, inflow_value, robin_value, robin_coefficient : UFL expressions
    dirichlet_parts
        Each Dirichlet condition's facets, with its numbers or its expression.
    formulas
        For each datum that is an expression: its condition's name, the expression, its facets, and
        whether it is a value of u.
    schedules
        The Constant that stands for each `Schedule`, which `follow` brings to the `time`.
    """

    def __init__(
        self,
        mesh: BaseMesh,
        bcs: Condition | Iterable[Condition] | None,
        prepare: Callable[[Expr], Expr] = lambda expression: expression,
        time: fd.Constant | None = None,
    ) -> None:
        self.mesh, self._prepare, self._time = mesh, prepare, time
        self.schedules: dict[Schedule, fd.Constant] = {}
        self.formulas: list[tuple[str, Expr, np.ndarray, bool]] = []
        self._count = mesh.places.count
        self.conditions = conditions = as_conditions(bcs)
        placed = list(zip(conditions, mesh.places.of_conditions(conditions), strict=True))
        parts: dict[type[Condition], Parts] = {
            kind: [
                (facets, self._value(bc.value, facets, bc))
                for bc, facets in placed
                if isinstance(bc, kind)
            ]
            for kind in (Dirichlet, Inflow, Robin)
        }
        self.dirichlet, self.inflow, self.robin = (self._region(part) for part in parts.values())
        self._require_no_conflict(parts)
        self.dirichlet_parts, self._robin_parts = parts[Dirichlet], parts[Robin]
        self.dirichlet_value = self._combine(parts[Dirichlet])
        self.inflow_value = self._combine(parts[Inflow], add=True)
        self.robin_value = self._combine(parts[Robin])
        self.robin_coefficient = self._combine(
            [(f, self._value(bc.coefficient, f, bc)) for bc, f in placed if isinstance(bc, Robin)]
        )

    def follow(self) -> None:
        """Bring the schedules to the present time."""
        for schedule, constant in self.schedules.items():
            constant.dat.data[0] = schedule(self._time)

    def _scheduled(self, schedule: Schedule) -> Expr:
        constant = self.schedules.setdefault(schedule, fd.Constant(schedule(self._time)))
        return schedule.factor * constant if isinstance(schedule, ScaledSchedule) else constant

    def reference_levels(self) -> np.ndarray:
        """For each component, one of the values that the conditions give in it, or infinity."""
        mesh = self.mesh
        components = mesh.given.topology.components
        lowest = np.full(components.max() + 1, np.inf)
        # The value of a Robin condition with a small coefficient may be far from the solution.
        for parts in (self.dirichlet_parts, self._robin_parts):
            found = np.full(len(lowest), np.inf)
            for facets, value in parts:
                cells = mesh.fine.parent[mesh.fine.topology.facet_cell[facets]]
                if not isinstance(value, np.ndarray):
                    near = mesh.partition.at_sides(mesh.places.mask(facets)).any(axis=1)
                    cells, value = mesh.partition.parents[near], at_centres(mesh, value)[near]
                np.minimum.at(found, components[cells], np.where(np.isfinite(value), value, np.inf))
            lowest = np.where(np.isfinite(lowest), lowest, np.min(mesh.comm.allgather(found), 0))
        return lowest

    def _value(self, value: Coefficient, facets: np.ndarray, bc: Condition) -> Values:
        name = f"The {type(bc).__name__} condition's value"
        if isinstance(value, Schedule):
            return self._prepare(self._scheduled(value))
        if isinstance(value, ufl.classes.Expr | Mapping | str):
            expression = self._prepare(as_scalar(self.mesh, value, name))
            is_value = value is bc.value and not isinstance(bc, Inflow)
            self.formulas.append(
                (f"the {type(bc).__name__} condition", expression, facets, is_value)
            )
            return expression
        numbers = as_numbers(value, name)
        if numbers.shape not in [(), facets.shape]:
            raise NetworkError(
                f"{name} has {counted(numbers.size, 'number')} for {counted(len(facets), 'facet')}."
                " Give one number, or one for each node label in `where`."
            )
        return np.broadcast_to(numbers, facets.shape)

    def _region(self, parts: Parts) -> Region:
        chosen = np.zeros(self._count, dtype=bool)
        for facets, _ in parts:
            chosen[facets] = True
        return Region(self.mesh, chosen)

    def _require_no_conflict(self, parts: dict[type[Condition], Parts]) -> None:
        """Inflows add up, also to a Robin condition, and equal Dirichlet numbers agree."""
        claims = (self.inflow.chosen & ~self.robin.chosen).astype(int)
        low, high = np.full(self._count, np.inf), np.full(self._count, -np.inf)
        for kind in (Dirichlet, Robin):
            for facets, value in parts[kind]:
                if kind is Dirichlet and isinstance(value, np.ndarray):
                    np.minimum.at(low, facets, value)
                    np.maximum.at(high, facets, value)
                else:
                    claims[facets] += 1
        clash = np.flatnonzero(claims + (low <= high) + (low < high) > 1)
        if clash.size:
            raise NetworkError(
                f"Two conditions disagree at {counted(clash.size, 'facet')}, the first at "
                f"{self.mesh.places.describe(clash[0])}. Give each place one Dirichlet condition, "
                "or else at most one Robin condition and any Inflows."
            )

    def _combine(self, parts: Parts, add: bool = False) -> Expr:
        if not parts:
            return ufl.zero()
        numbers, expression = np.zeros(self._count), ufl.zero()
        for facets, value in parts:
            if not isinstance(value, np.ndarray):
                if (indicator := self._region([(facets, value)]).indicator) is not None:
                    expression += ufl.conditional(indicator > 0.5, value, 0)
            elif add:
                np.add.at(numbers, facets, value)
            else:
                numbers[facets] = value
        return self.mesh.functions.on_facets(numbers) + expression


def as_conditions(bcs: Condition | Iterable[Condition] | None) -> list[Condition]:
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [bcs] * (bcs is not None)
    for bc in conditions:
        if isinstance(bc, Well):
            raise NetworkError(
                "This takes no Well. Wells work in the solves and steps of Diffusion, "
                "TransientDiffusion and Transport."
            )
        if not isinstance(bc, Dirichlet | Inflow | Robin):
            raise NetworkError(
                f"bcs must be a list of firedrake_netdg's Dirichlet, Inflow and Robin, not "
                f"{type(bc).__name__}: DG imposes its conditions weakly."
            )
    return conditions  # type: ignore[return-value]
