"""Turning what users give as a coefficient into UFL on ``mesh.whole``."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..aliases import ByDomain, Coefficient
from ..errors import NetworkError, counted, listing
from ..mesh.base import BaseMesh
from ..mesh.elements import tabulate
from ..mesh.partition import cell_values
from ..network.schedule import Schedule
from ..parallel import gathered
from .evaluation import nodal_values
from .mirror import leaves


def is_zero(value: object) -> bool:
    return isinstance(value, ufl.classes.Zero) or (isinstance(value, int | float) and value == 0)


def is_cell_data(value: object) -> bool:
    """Whether `as_scalar` makes a coefficient into a new Function with a number for each cell."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return all(isinstance(item, int | float | np.number) for item in items)
    return isinstance(value, int | float | np.number) and not is_zero(value)


def as_coefficient(
    mesh: BaseMesh, value: Coefficient, name: str, default: float | None = 0
) -> Expr:
    """UFL for a number, tensor, field, expression, array by cell, or dict by domain or region.

    Domains that a dict leaves out get the `default`, if there is one.
    """
    if isinstance(value, str):
        return mesh.field(value)
    if isinstance(value, Schedule):
        raise NetworkError(
            f"{name} cannot be a Schedule, which is for conditions and wells. Give an expression "
            "of the model's time, such as conditional(model.time < 10, 1, 0)."
        )
    if isinstance(value, Mapping):
        return _by_domain(mesh, value, name, default)
    if isinstance(value, ufl.classes.Expr):
        if any(domain is not mesh.whole for domain in extract_domains(value)):
            raise NetworkError(f"{name} is defined on another mesh. Define it on mesh.whole.")
        has_slopes = extract_type(value, ufl.classes.VariableDerivative)  # of fd.diff
        return expand_derivatives(value) if has_slopes else value
    numbers = as_numbers(value, name)
    if numbers.ndim == 0:  # as a field, so that numbers and cell data share their kernels
        return mesh.functions.on_cells(np.full(mesh.partition.owned, numbers), name)
    if numbers.ndim == 2:
        return fd.Constant(numbers)
    if len(numbers) != len(mesh.given.cells):
        raise NetworkError(
            f"{name} has {counted(len(numbers), 'value')}, but needs one for each of the "
            f"{type(mesh.given).__name__.lower()}'s {counted(len(mesh.given.cells), 'cell')}."
        )
    return mesh.functions.on_cells(mesh.partition.local(numbers), name)


def as_scalar(mesh: BaseMesh, value: Coefficient, name: str) -> Expr:
    """Like `as_coefficient`, for scalars. A plain 0 becomes UFL's zero, so its term vanishes."""
    coefficient = ufl.zero() if is_zero(value) else as_coefficient(mesh, value, name)
    if coefficient.ufl_shape:
        raise NetworkError(f"{name} must be a scalar, but has the shape {coefficient.ufl_shape}.")
    return coefficient


class Followed:
    """A coefficient whose `expression` stays the same object as its array or its dict is edited."""

    def __init__(self, mesh: BaseMesh, value: Coefficient, name: str) -> None:
        self._given, self._kind = (mesh, value, name), _kind_of(value)
        self.expression = as_coefficient(*self._given, default=None)

    def update(self) -> None:
        _, value, name = self._given
        if _kind_of(value) != self._kind:
            raise NetworkError(f"{name} has changed in more than its numbers. Make a new model.")
        new, old = leaves(as_coefficient(*self._given, default=None)), leaves(self.expression)
        for source, target in zip(new, old, strict=True):
            if source is not target:
                target.dat.data_wo[...] = source.dat.data_ro


def _kind_of(value: Coefficient) -> object:
    if isinstance(value, Mapping):
        return [(key, _kind_of(item)) for key, item in value.items()]
    if isinstance(value, ufl.classes.Expr):
        return id(value)
    return value if isinstance(value, str) else np.shape(np.array(value, dtype=object))


def as_numbers(value: object, name: str) -> np.ndarray:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise NetworkError(
            f"{name} must be a number, a UFL expression on mesh.whole, a field's name or a dict "
            f"by domain, not {type(value).__name__}."
        ) from None
    if not np.isfinite(numbers).all():
        raise NetworkError(
            f"{name} must be finite, but is {listing(numbers[~np.isfinite(numbers)])}."
        )
    return numbers


def domain_keys(
    mesh: BaseMesh, values: ByDomain[Coefficient], name: str, complete: bool
) -> np.ndarray:
    """For each of the network's cells, the position of its key in a dict by domain, or -1.

    Keys are the labels that were given as ``domains``, or else domain numbers.
    """
    labels = mesh.given.domain_labels
    if labels is None or not set(values) <= set(np.unique(labels).tolist()):
        labels = mesh.given.domains
    distinct, inverse = np.unique(labels, return_inverse=True)
    position = dict.fromkeys(distinct.tolist(), -1)
    if unknown := [key for key in values if key not in position]:
        raise NetworkError(
            f"{name} names no domain in {listing(unknown)}. Use {listing(position)}."
        )
    position.update({key: index for index, key in enumerate(values)})
    if complete and (missing := [key for key, index in position.items() if index < 0]):
        raise NetworkError(f"{name} has no value for domain {listing(missing)}. Give each one.")
    return np.array(list(position.values()))[inverse]


def _names_regions(mesh: BaseMesh, values: ByDomain[Coefficient]) -> bool:
    labels = mesh.given.domain_labels
    names = set(values) - set([] if labels is None else np.unique(labels).tolist())
    return any(name is None or name in mesh.given.cell_data for name in names)


def _region_keys(
    mesh: BaseMesh, values: ByDomain[Coefficient], name: str, complete: bool
) -> np.ndarray:
    """As `domain_keys`, for masks in the cell data. None is the rest, and later masks prevail."""
    given, names = mesh.given, list(values)
    masks = [key for key, data in given.cell_data.items() if np.asarray(data).dtype == bool]
    key = np.full(len(given.cells), names.index(None) if None in values else -1)
    for index, region in enumerate(names):
        if region in masks:
            key[given.cell_data[region]] = index
        elif region is not None:
            try:
                key[domain_keys(mesh, {region: 0}, name, complete=False) == 0] = index
            except NetworkError as error:
                raise NetworkError(
                    f"{error} The regions are: {listing(masks) or 'none'}."
                ) from None
    if hidden := [r for k, r in enumerate(names) if r is not None and not (key == k).any()]:
        raise NetworkError(
            f"{name} for {listing(hidden)} applies to no cell, as later regions cover it or it is "
            "empty. Name the smaller region last."
        )
    if complete and (bare := np.flatnonzero(key < 0)).size:
        raise NetworkError(
            f"{name} has no value outside its regions, as in {given.describe_cells(bare)}. "
            "Give that under the key None."
        )
    return key


def _by_domain(
    mesh: BaseMesh, values: ByDomain[Coefficient], name: str, default: float | None
) -> Expr:
    keys = _region_keys if _names_regions(mesh, values) else domain_keys
    key = mesh.partition.local(keys(mesh, values, name, default is None))
    # Numbers share one field, so that the form does not grow with their count.
    numbers, expressions = np.full(len(values) + 1, default or 0.0), {}
    for index, (domain, value) in enumerate(values.items()):
        if isinstance(value, int | float | np.number):
            numbers[index] = as_numbers(value, f"{name}[{domain!r}]")
        else:
            expressions[index] = as_coefficient(mesh, value, f"{name}[{domain!r}]")
    result = mesh.functions.on_cells(numbers[key], name)
    which = mesh.functions.on_cells(key)
    for index, expression in expressions.items():
        if len(result.ufl_shape) + len(expression.ufl_shape) == 2:  # a scalar beside a tensor
            identity = ufl.Identity(mesh.whole.geometric_dimension)
            result, expression = (e if e.ufl_shape else e * identity for e in (result, expression))
        result = ufl.conditional(ufl.eq(which, index), expression, result)
    return result


def one_sided(mesh: BaseMesh, expression: Expr) -> Expr:
    """Decide conditions such as ``x[0] < 1`` just inside each cell.

    Otherwise both cells at a facet on x = 1 would see the same branch there.
    """
    x = ufl.SpatialCoordinate(mesh.whole)
    tests = extract_type(
        expression, (ufl.classes.LT, ufl.classes.LE, ufl.classes.GT, ufl.classes.GE)
    )
    tests = [test for test in tests if extract_type(test, ufl.classes.SpatialCoordinate)]
    if not tests:
        return expression
    inside = x + 1e-6 * (mesh.functions.on_cells(mesh.partition.corners().mean(axis=1)) - x)
    return ufl.replace(expression, {test: ufl.replace(test, {x: inside}) for test in tests})


def sample(mesh: BaseMesh, expression: Expr) -> np.ndarray:
    """Values in each cell on this rank: one if it is constant there, else also on its rim."""
    shape = expression.ufl_shape
    if isinstance(expression, fd.Constant):
        return np.broadcast_to(
            expression.dat.data_ro.reshape(shape), (len(mesh.partition.cell_ids), 1, *shape)
        )
    space = mesh.functions.space("DG", 0, shape)
    if not is_cellwise_constant(expression):
        space = mesh.functions.space("DG", 2, shape, "equispaced")
    if isinstance(expression, fd.Function) and expression.function_space() == space:
        return cell_values(expression)
    return nodal_values(expression, space)


def sample_at(
    mesh: BaseMesh, expression: Expr, cells: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """A scalar at a reference point in each of some local cells, by its quadratic interpolant."""
    values = sample(mesh, expression)[cells]
    if values.shape[1] == 1 or not len(cells):
        return values[:, 0].copy()
    element = mesh.functions.space("DG", 2, (), "equispaced").ufl_element()
    return np.einsum("pn,np->p", values, tabulate(element, reference))


def at_centres(mesh: BaseMesh, expression: Expr) -> np.ndarray:
    """A scalar's value in the middle of each cell on this rank."""
    return nodal_values(expression, mesh.functions.space("DG", 0))[:, 0]


def cells_where(mesh: BaseMesh, holds: np.ndarray) -> np.ndarray:
    """On every rank, the network's cells that have a local cell in which something `holds`."""
    return np.unique(gathered(mesh.comm, np.unique(mesh.partition.parents[holds])))


def require_in_cells(mesh: BaseMesh, holds: np.ndarray, problem: str, remedy: str) -> None:
    """Raise on every rank, naming the network's cells, unless `holds` in each local cell."""
    if (failed := cells_where(mesh, ~holds)).size:
        raise NetworkError(
            f"{problem} in {counted(failed.size, 'cell')}: "
            f"{mesh.given.describe_cells(failed)}. {remedy}"
        )


def require_positive(mesh: BaseMesh, coefficient: Expr, name: str) -> None:
    values = sample(mesh, coefficient)
    positive = (np.isfinite(values) & (values > 0)).all(axis=1)
    require_in_cells(mesh, positive, f"{name} is not positive", "Correct its data.")
