"""Whether the cells resolve the formulas of the coordinates that a problem holds.

A solve sees a formula only at its quadrature points, and so may miss a narrow feature altogether.
Interval arithmetic bounds the formula's true integral over each cell or facet. The pieces with the
widest bounds are split until the bounds are close. What lies between the quadrature and the bounds
is certainly missed, and a warning is given if that is over `TOLERATED` of the whole. A feature may
be too long and thin for the bounds to close. Random points in the pieces then give its integral.

A barrier is missed in another way: the elements conduct by the mean of κ, and not by its harmonic
mean. So ∫ 1 / κ is compared with the resistance that the elements' gradients can show.
"""

from contextlib import suppress
from functools import cached_property, reduce
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature, ufc_simplex
from FIAT.polynomial_set import ONPolynomialSet
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..caching import Cached
from ..errors import Remedy, warn
from ..forms.diffusion import DiffusionForms, quadrature_degree
from ..forms.evaluation import Unsupported
from ..forms.intervals import Enclosure
from ..forms.mirror import Window
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_means
from ..network import geometry
from ..network.network import Network
from ..network.topology import FACET_CORNERS
from ..parallel import anywhere, gathered, total
from ..system.form_parts import FormPart

#: The fraction of a formula's integral that may be missed without a warning.
TOLERATED = 0.1
#: Bounds and quadrature may differ by this fraction through the rounding of map coordinates.
ROUNDING = 1e-9
#: The work is limited to so many rounds. Each splits so many pieces, and one more for each 200.
MOST_ROUNDS, MOST_SPLIT = 8, 100
#: The random points in each piece, where the bounds stay wide.
SAMPLES = 16
REFINE = Remedy(
    "Take a smaller h, or refine the cells there with refine(cells=).", "Take a smaller --h."
)
_NOT_POLYNOMIAL = (
    *(ufl.classes.Condition, ufl.classes.MathFunction, ufl.classes.Abs, ufl.classes.Division),
    *(ufl.classes.MinValue, ufl.classes.MaxValue, ufl.classes.Power),
)


class Formula(NamedTuple):
    """A coefficient in all cells, or a condition's data on some `facets`.

    A formula that `is_value` has the unit of u, and is judged against the variation of u. One that
    `is_resistance` is the reciprocal of κ.
    """

    name: str
    expression: Expr
    facets: np.ndarray | None = None
    is_value: bool = False
    is_resistance: bool = False

    @property
    def may_hide_features(self) -> bool:
        kinds = ufl.classes.SpatialCoordinate, _NOT_POLYNOMIAL
        return all(extract_type(self.expression, kind) for kind in kinds)


class FormulaCheck:
    """Checks the formulas of one part: after each solve, and after its steps 1, 2, 4 and so on.

    It checks after any other step too if a formula has grown, as when a pulse is switched on.
    """

    def __init__(self, part: FormPart) -> None:
        self._mesh, forms, self._window = part.mesh, part.forms, Window()
        formulas = [Formula(*each) for each in forms.boundary.formulas]
        for name, own in (("the source", forms.source), ("the reaction", forms.reaction)):
            formulas.append(Formula(name, own))
        if isinstance(forms, DiffusionForms):
            junctions = np.flatnonzero(forms.fed_junctions.chosen)
            formulas.append(Formula("the junction source", forms.junction_source, junctions))
        if part.storage is not None:
            formulas.append(Formula("the storage", part.storage))
        kappa = ufl.tr(forms.kappa) if forms.kappa.ufl_shape else forms.kappa
        if Formula("", kappa).may_hide_features:  # a thin barrier shows in the reciprocal
            formulas += [
                Formula("kappa", kappa),
                Formula("1 / kappa", 1 / kappa, is_resistance=True),
            ]
        self._formulas = [
            (formula, Enclosure(self._window(formula.expression)))
            for formula in formulas
            if formula.may_hide_features
        ]
        self._degree, self._steps, self._has_warned = forms.degree, 0, False
        self._findings = Cached[list[str]]()
        self._checked_sizes = np.zeros(len(self._formulas))

    def after_solve(self, u: fd.Function) -> None:
        if self._formulas:
            self._window.update(self._mesh.comm)
            self._warn(u)

    def after_step(self, u: fd.Function) -> None:
        self._steps += 1
        if not self._formulas or self._has_warned:
            return
        self._window.update(self._mesh.comm)
        sizes = np.array([_largest(self._box, enclosure) for _, enclosure in self._formulas])
        has_grown = anywhere(self._mesh.comm, (sizes > 2 * self._checked_sizes).any())
        if has_grown or self._steps.bit_count() == 1:
            self._checked_sizes = np.maximum(self._checked_sizes, sizes)
            self._warn(u)

    def _warn(self, u: fd.Function) -> None:
        for finding in self._findings.get(self._window.version(), lambda: self._find(u)):
            self._has_warned = True
            warn(finding, REFINE)

    @cached_property
    def _box(self) -> np.ndarray:
        """The lowest and the highest corner of this rank's cells."""
        points = self._mesh.whole.coordinates.dat.data_ro_with_halos
        return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])

    def _find(self, u: fd.Function) -> list[str]:
        found = (_finding(self._mesh, *each, u, self._degree) for each in self._formulas)
        return [finding for finding in found if finding]


def _largest(box: np.ndarray, enclosure: Enclosure) -> float:
    """A bound on a formula's size within a box, with its Functions as in the first cell."""
    with suppress(Unsupported):
        if np.isfinite(box).all():
            return np.abs(enclosure(np.zeros(1, dtype=int), box[:1], box[1:])).max()
    return 0.0


def check_initial_value(mesh: BaseMesh, expression: Expr, u: fd.Function) -> None:
    """`u` is the interpolant of the `expression`."""
    formula = Formula("the initial value", expression, is_value=True)
    if formula.may_hide_features and (found := _finding(mesh, formula, Enclosure(expression), u)):
        warn(found, REFINE)


def _finding(
    mesh: BaseMesh,
    formula: Formula,
    enclosure: Enclosure,
    u: fd.Function,
    degree: int | None = None,
) -> str | None:
    """The warning, if one is due. With no `degree` of a scheme, the model takes the means of u."""
    cells, corners = _simplices(mesh, formula.facets)
    if corners.shape[1] == 1:
        return None

    def summed(values: np.ndarray) -> float:
        return total(mesh.comm, np.abs(values).sum()).item()

    with suppress(Unsupported), np.errstate(invalid="ignore", over="ignore"):
        sizes = geometry.measures(corners)
        low, high = sizes * np.array(enclosure(cells, *_boxes(corners)))
        integrals = np.clip(0, low, high)
        of_u = _variation(mesh, u) * summed(sizes) if formula.is_value else None

        def whole() -> float:
            return summed(integrals) if of_u is None else of_u

        if summed(high - low) <= TOLERATED * whole():
            return None
        count = MOST_SPLIT + len(cells) // 200
        some = np.argsort(low - high)[: 4 * count]
        cells, corners = cells[some], corners[some]
        if degree is None:
            means = cell_means(u)[cells]
        else:
            order = quadrature_degree(2 * degree, formula.expression)
            values, weights, points = _at_quadrature_points(enclosure, cells, corners, order)
            means = values @ weights
            if formula.is_resistance:
                means = _resistances(1 / values, weights, points, degree)
        integrals[some] = taken = sizes[some] * means
        low, high = _close_bounds(mesh, enclosure, cells, corners, taken, whole(), count)
        certain = np.clip(taken, low, high)
        integrals[some] = np.maximum(np.abs(certain), np.abs(taken))
        missed = (np.abs(certain - taken) - ROUNDING * np.abs(taken)).clip(min=0)
        if summed(missed) > TOLERATED * whole():
            return _in_words(mesh, formula, missed, cells, corners, taken, low, high)
    return None


def _simplices(mesh: BaseMesh, facets: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The owned cells, or their sides on some facets: the local cell and the corners of each."""
    partition = mesh.partition
    corners = partition.corners()[: partition.owned]
    if facets is None:
        return np.arange(partition.owned), corners
    cells, sides = np.nonzero(partition.at_sides(mesh.places.mask(facets))[: partition.owned])
    return cells, corners[cells[:, None], FACET_CORNERS[corners.shape[1]][sides]]


def _boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounding box of each simplex. NumPy's own reduction is slow along so short an axis."""
    by_corner = corners.swapaxes(0, 1)
    return reduce(np.minimum, by_corner), reduce(np.maximum, by_corner)


def _variation(mesh: BaseMesh, u: fd.Function) -> float:
    """The mean distance of u from its mean."""
    sizes = mesh.partition.measures[: mesh.partition.owned]
    means, shares = cell_means(u)[: len(sizes)], sizes / total(mesh.comm, sizes.sum())
    return total(mesh.comm, shares @ np.abs(means - total(mesh.comm, shares @ means)))[0]


def _at_quadrature_points(
    enclosure: Enclosure, cells: np.ndarray, corners: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values in each simplex, and the weights and points of the rule that Firedrake takes."""
    rule = create_quadrature(ufc_simplex(corners.shape[1] - 1), degree)
    weights, reference = rule.get_weights() / rule.get_weights().sum(), rule.get_points()
    points = corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])
    return _values(enclosure, cells, points), weights, reference


def _values(enclosure: Enclosure, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The formula at the points, which have a row for each of the cells."""
    flat = points.reshape(-1, points.shape[2])
    return enclosure(cells.repeat(points.shape[1]), flat, flat)[0].reshape(points.shape[:2])


def _resistances(
    kappas: np.ndarray, weights: np.ndarray, points: np.ndarray, degree: int
) -> np.ndarray:
    """For each simplex, the largest mean of 2 g − κ g² over the elements' gradients g.

    Over all functions g that would be the mean of 1 / κ.
    """
    polynomials = ONPolynomialSet(ufc_simplex(points.shape[1]), max(degree - 1, 0))
    basis = polynomials.tabulate(points)[(0,) * points.shape[1]]
    matrices, means = (kappas * weights)[:, None] * basis @ basis.T, basis @ weights
    return np.linalg.pinv(np.nan_to_num(matrices), hermitian=True) @ means @ means


def _close_bounds(
    mesh: BaseMesh,
    enclosure: Enclosure,
    cells: np.ndarray,
    corners: np.ndarray,
    taken: np.ndarray,
    whole: float,
    count: int,
) -> np.ndarray:
    """The lowest and the highest integral over each simplex.

    They are close enough when their gap is small beside the `whole`, or beside what is certainly
    missing from the integrals that the model has `taken`. If they stay wide, both are an estimate.
    """

    def integrals(owners: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        bounds = enclosure(cells[owners], *_boxes(pieces))
        return np.column_stack(bounds) * geometry.measures(pieces)[:, None]

    def by_simplex() -> np.ndarray:
        return np.array([np.bincount(owners, own, len(cells)) for own in bounds.T])

    owners = np.arange(len(cells))
    bounds = integrals(owners, corners)
    for _ in range(MOST_ROUNDS):
        gaps = bounds[:, 1] - bounds[:, 0]
        missed = np.abs(np.clip(taken, *by_simplex()) - taken)
        gap, certain = total(mesh.comm, np.array([gaps.sum(), missed.sum()]))
        if not anywhere(mesh.comm, gap > TOLERATED * max(whole, certain)):
            break
        widest, others = np.split(np.argsort(-gaps), [count])
        pieces = _split(corners[widest])
        new = np.tile(owners[widest], len(pieces) // max(len(widest), 1))
        owners, corners = np.r_[owners[others], new], np.r_[corners[others], pieces]
        bounds = np.r_[bounds[others], integrals(new, pieces)]
    else:
        weights = np.random.default_rng(0).dirichlet(
            np.ones(corners.shape[1]), (len(owners), SAMPLES)
        )
        means = _values(enclosure, cells[owners], weights @ corners).mean(axis=1)
        bounds[:] = (means * geometry.measures(corners))[:, None]
    return by_simplex()


def _split(corners: np.ndarray) -> np.ndarray:
    """Bisect simplices into 8 or 16 each, in an order that halves all of their edges."""
    dimension = corners.shape[1] - 1
    for k in list(range(dimension, 0, -1)) * (4 - dimension):
        middle = (corners[:, :1] + corners[:, k : k + 1]) / 2
        halves = corners[:, :k], corners[:, 1 : k + 1]
        corners = np.concatenate([np.hstack([own, middle, corners[:, k + 1 :]]) for own in halves])
    return corners


def _in_words(
    mesh: BaseMesh,
    formula: Formula,
    missed: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    *integrals: np.ndarray,
) -> str:
    facts = np.column_stack([missed, mesh.partition.parents[cells], *integrals, corners.mean(1)])
    facts = gathered(mesh.comm, facts[np.argsort(-missed)[:1]])
    (most, cell, taken, low, high), centre = np.split(facts[facts[:, 0].argmax()], [5])
    digits = f".{3 + int(np.log10(max(abs(taken) / most, 1)))}g"  # enough to show what is missed
    true = f"about {low:{digits}}" if low == high else f"between {low:{digits}} and {high:{digits}}"
    place = f"{'cell' if formula.facets is None else 'side'} at {geometry.format_point(centre)}"
    if isinstance(mesh.given, Network):
        place += f" in {mesh.given.describe_cells(np.array([int(cell)]))}"
    return (
        f"The cells do not resolve the formula of {formula.name}. Its integral over the {place} is "
        f"{true}, but the model takes {taken:{digits}}."
    )
