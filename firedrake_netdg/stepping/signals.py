"""How a run's data vary in time, which is found before the run.

No estimate of a step's error sees a pulse that falls between its stages. But the data are cheap to
evaluate. So each formula of the time is sampled on a grid, whose intervals are cut until interval
arithmetic shows that none hides a feature. An interval that never closes holds a jump.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
import ufl
from scipy.interpolate import BarycentricInterpolator
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import prefixing_errors
from ..forms.evaluation import Evaluator, Unsupported, is_uniform, scalar_operations
from ..forms.intervals import Interval, enclose
from ..forms.mirror import leaves
from ..mesh.base import BaseMesh
from ..network.schedule import Schedule
from ..parallel import extremes

#: The grid starts with so many intervals, and each round cuts those that need it into so many.
FIRST_INTERVALS, PIECES = 256, 8
#: An interval is cut while the formula may vary over it by this fraction of its range.
RESOLUTION = 0.05
MOST_POINTS = 200_000

#: From the starts and the ends of some intervals of time to bounds on a formula in each.
Bounding = Callable[[np.ndarray, np.ndarray], Interval]


class Signal:
    """One number that varies in time, with its `values` on a grid of `times`.

    Attributes
    ----------
    jumps
        The size of each jump over the signal's range, by its time.
    is_negligible
        Whether it stays below 1 % of its range over all times, as long before a pulse.
    """

    def __init__(
        self,
        name: str,
        at: Callable[[np.ndarray], np.ndarray],
        times: np.ndarray,
        jumps: Sequence[tuple[float, float]] = (),
        whole_range: float = np.inf,
    ) -> None:
        values = at(times)
        self.name, self._at = name, at
        self.times, self.values = (own[np.isfinite(values)] for own in (times, values))
        self.range = float(np.ptp(self.values)) if self.values.size else 0.0
        self.jumps = {time: abs(size) / self.range for time, size in jumps if self.range}
        size = np.abs(self.values).max(initial=0)
        self.is_negligible = np.isfinite(whole_range) and size < 0.01 * whole_range
        #: The times between which it is exactly linear, if it is.
        self.knots = np.zeros(0)
        self.is_scheduled = False

    @property
    def varies(self) -> bool:
        return self.range > 1e-13 * np.abs(self.values).max(initial=0)

    def misfit(self, start: float, dt: float, stages: np.ndarray) -> float:
        """How far the polynomial through a step's start and `stages` misses, over the range."""
        first, last = np.searchsorted(self.times, [start, start + dt])
        if not np.ptp(self.values[max(first - 1, 0) : last + 1]):
            return 0.0
        margin = min(1e-9 + 16 * np.spacing(abs(start) + dt) / dt, 0.01)
        nodes = np.unique(np.r_[0, stages].clip(margin, 1 - margin))
        checks = np.r_[(self.times[first:last] - start) / dt, 0.2, 0.5, 0.85]
        checks = checks.clip(margin, 1 - margin)
        found = self._at(start + dt * np.r_[nodes, checks])
        if not np.isfinite(found).all():
            return 0.0
        fitted = BarycentricInterpolator(nodes, found[: len(nodes)], rng=0)(checks)
        return float(np.abs(fitted - found[len(nodes) :]).max() / self.range)

    def missed(self, ends: np.ndarray, stages: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each step, its error in the signal's integral, over the integral of all pulses."""
        times = np.union1d(self.times, ends)
        widths, values = np.diff(times), self._at((times[1:] + times[:-1]) / 2)
        order = np.argsort(values)
        median = values[order][np.searchsorted(widths[order].cumsum(), widths.sum() / 2)]
        exact = np.diff(
            np.r_[0, np.cumsum(widths * (values - median))][np.searchsorted(times, ends)]
        )
        points = ends[:-1, None] + np.outer(np.diff(ends), stages.clip(1e-9, 1 - 1e-9))
        taken = np.diff(ends) * (
            (self._at(points.ravel()).reshape(points.shape) - median) @ weights
        )
        return np.nan_to_num((taken - exact) / (widths @ np.abs(values - median) or np.inf))

    @cached_property
    def pulse(self) -> tuple[float, float] | None:
        """The start and the length of a step to its peak, if it rises smoothly from next to 0."""
        away = np.abs(self.values - self.values[0])
        peak, length = self.times[away.argmax()], np.trapezoid(away, self.times) / away.max()
        onset = self.times[np.argmax(away > 1e-4 * away.max())]
        if self.jumps or self.knots.size or onset - self.times[0] < length / 20:
            return None
        length = min(length, peak - self.times[0])
        return peak - length, length


def of_schedule(name: str, schedule: Schedule, start: float, until: float) -> Signal:
    times = schedule.times
    inside = np.flatnonzero((times > start) & (times < until))
    sizes = schedule.values[inside] - schedule.values[inside - 1]
    jumps = [(t, size) for t, size in zip(times[inside].tolist(), sizes, strict=True) if size]
    grid = np.r_[start, times[inside], np.nextafter(until, start)]
    signal = Signal(name, schedule.at, grid, [] if schedule.linear else jumps)
    signal.knots = times[inside] if schedule.linear else np.zeros(0)
    signal.is_scheduled = True
    return signal


def of_formula(name: str, bounds: Bounding, start: float, until: float) -> Signal:
    def at(times: np.ndarray) -> np.ndarray:
        low, high = bounds(times, times)
        with np.errstate(invalid="ignore"):
            return (2 * high + low) / 3  # unequal, so that a symmetric range does not cancel

    least = 4 * np.spacing(max(abs(start), abs(until)))
    grid = np.linspace(start + 2 * least, until - 2 * least, FIRST_INTERVALS + 1)
    found, jumps = [grid], list[tuple[float, float]]()
    rows, seen = grid[None], np.array([np.inf, -np.inf])
    while rows.size and sum(map(len, found)) < MOST_POINTS:
        (low, high), first, last = bounds(rows, rows), rows[:, :-1], rows[:, 1:]
        with np.errstate(invalid="ignore"):
            values = (2 * high + low) / 3
            known = values[np.isfinite(values)]
            seen = np.array([known.min(initial=seen[0]), known.max(initial=seen[1])])
            lowest, highest = bounds(first, last)
            excess = highest - np.minimum(high[:, :-1], high[:, 1:])
            excess += np.maximum(low[:, :-1], low[:, 1:]) - lowest
            allowed = max(RESOLUTION * (seen[1] - seen[0]), 1e-13 * np.abs(seen).max())
            is_open = (excess > allowed) & np.isfinite(values[:, 1:] - values[:, :-1])
            changes = np.diff(values)
        is_jump = is_open & (last - first <= least) & (np.abs(changes) > allowed / 2)
        jumps += zip(first[is_jump].tolist(), changes[is_jump].tolist(), strict=True)
        is_open &= last - first > least
        rows = np.linspace(first[is_open], last[is_open], PIECES + 1, axis=1)
        found.append(rows.ravel())
    reach = 1e6 * (until - start)
    whole = np.diff(bounds(np.array([start - reach]), np.array([until + reach])), axis=0).item()
    return Signal(name, at, np.unique(np.concatenate(found)), jumps, whole)


def _parts_in_time(expression: Expr, clocks: Sequence[Expr]) -> Iterator[Expr]:
    """The whole formula, its largest parts that hold only the time, and its conditions on that."""

    @cache
    def holds(node: Expr) -> tuple[bool, bool]:
        """Whether it holds the time, and whether it varies in space."""
        if not node.ufl_operands:
            is_number = isinstance(node, ufl.classes.ConstantValue | ufl.classes.MultiIndex)
            return any(node is clock for clock in clocks), not (is_number or is_uniform(node))
        inner = [holds(own) for own in node.ufl_operands]
        return any(own[0] for own in inner), any(own[1] for own in inner)

    for node in unique_pre_traversal(expression):
        if holds(node) == (True, False) and isinstance(node, ufl.classes.Condition):
            yield ufl.conditional(node, 1, 0)
        elif holds(node) == (True, True):
            yield from (own for own in node.ufl_operands if holds(own) == (True, False))
    yield expression


def _bounding(formula: Expr, clocks: Sequence[Expr], mesh: BaseMesh) -> Bounding:
    """The coordinates and the Functions count with their whole ranges."""
    scalar, box = scalar_operations(formula), mesh.given.box

    @cache
    def fixed(node: Expr, index: tuple[int, ...]) -> Interval:
        if isinstance(node, ufl.classes.SpatialCoordinate):
            ends = box[:, index[0]]
        elif is_uniform(node):
            ends = np.full(2, node.dat.data_ro.reshape(node.ufl_shape)[index])
        elif node.ufl_element().family() == "Mixed":
            raise Unsupported
        else:
            ends = np.array(extremes(mesh.comm, node.dat.data_ro))
        return ends[0], ends[1]

    def bounds(first: np.ndarray, last: np.ndarray) -> Interval:
        def leaf(node: Expr, index: tuple[int, ...]) -> Interval:
            return (first, last) if any(node is own for own in clocks) else fixed(node, index)

        return enclose(scalar, leaf, first.shape)

    try:
        bounds(np.zeros(1), np.zeros(1))
        return bounds
    except Unsupported:
        evaluator = Evaluator(formula)
        if not all(map(is_uniform, evaluator.leaves)):
            raise

    def by_ends(first: np.ndarray, last: np.ndarray) -> Interval:
        """For a function that has no rule for intervals."""
        a, b = (evaluator(dict.fromkeys(clocks, own), own.shape) for own in (first, last))
        return np.minimum(a, b), np.maximum(a, b)

    return by_ends


def signals_of(
    data: Iterable[tuple[str, Expr | Schedule, BaseMesh]],
    clocks: Sequence[Expr],
    start: float,
    until: float,
) -> list[Signal]:
    """Those that vary during a run, from its data with their names. It is collective."""
    found: dict[object, Signal] = {}
    for name, datum, mesh in data:
        if isinstance(datum, Schedule):
            with prefixing_errors(f"In {name}"):
                found[datum] = of_schedule(name, datum, start, until)
        elif any(leaf is clock for leaf in leaves(datum) for clock in clocks):
            for part in _parts_in_time(datum, clocks):
                is_number = not (part.ufl_shape or part.ufl_free_indices)
                if is_number and part not in found and not isinstance(part, ufl.classes.Condition):
                    with suppress(Unsupported):
                        found[part] = of_formula(name, _bounding(part, clocks, mesh), start, until)
    return [signal for signal in found.values() if signal.varies]
