"""A fracture network as an equivalent porous medium."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, cast

import firedrake as fd
import numpy as np

from ..adaptivity.by_bounds import MOST_CELLS, BoundsEstimator
from ..adaptivity.loop import Target, require_accuracy_for
from ..aliases import Coefficient
from ..errors import NetworkError, Remedy, listing, warn
from ..forms.coefficients import as_coefficient
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..network.bulk import Bulk
from ..network.conditions import Condition, Dirichlet
from ..network.laws import cubic_law
from ..network.selection import SIDES, Side, is_section, select
from ..results.solution import Solution
from .coupled import Coupled
from .diffusion import Diffusion
from .inputs import require_mesh

#: A bound that is further off gets a warning. The error is then typically half of that.
TOLERATED = 0.2


def equivalent_permeability(
    mesh: NetworkMesh | BulkMesh,
    axis: int | str | None,
    kappa: Coefficient | None = None,
    degree: int = 1,
    *,
    width: float = 0,
    aperture: Coefficient | None = None,
    fracture_permeability: Coefficient | None = None,
    accuracy: float | None = None,
    max_cells: int | None = None,
    **options: Any,
) -> float | np.ndarray:
    """Q L / (A Δp), for a pressure drop across the network's box with its other sides closed.

    It takes each `Side` whole. It is 0 if no cluster connects the two. On a `BulkMesh` it is that
    of the rock with its fractures, by `Coupled.from_permeability`. For rock that does not fill its
    box, A / L is the flow through uniform rock of its shape.

    Parameters
    ----------
    axis
        0, 1, 2 or "x", "y", "z". None gives the whole tensor, from the mean flow in the box when
        all of its sides have a pressure that falls linearly along each axis in turn.
    kappa
        By default the aperture times the fractures' permeability, which gives a permeability
        (length²). A transmissivity gives a hydraulic conductivity. On a `BulkMesh` it is the
        rock's own.
    width
        As for `Side`, for networks that stop short of their box.
    aperture, fracture_permeability
        By default the field "aperture", and its square over 12.
    accuracy, max_cells
        As in `Diffusion.solve`. A tensor's entries are right to that part of its diagonal.
    options
        For `Diffusion.solve`.
    """
    network = require_mesh(mesh).given
    mesh.require_unmoved("the equivalent permeability")
    extent = network.box[1] - network.box[0]
    names = "xyz"[: 3 if is_section(network) else len(extent)]
    if is_section(network) and (axis is None or not isinstance(network, Bulk)):
        raise NetworkError(
            "A cross-section's sides go by its file's axes, so it has a permeability only with its "
            "rock, along one of those. Otherwise solve between two sides, and use flux()."
        )
    if axis not in (None, *names, *range(len(names))) or not extent.all():
        raise NetworkError(f"Give an axis out of {', '.join(names)}, and a box that is not flat.")
    needed = names if axis is None else names[axis] if isinstance(axis, int | np.integer) else axis
    kept = set(getattr(network, "kept_between", ()))
    if kept and (missing := {a + end for a in needed for end in ("min", "max")} - kept):
        raise NetworkError(
            f"Clusters that carry flow to {listing(sorted(missing))} were left out in meshing. "
            "Add those sides to between=, or leave that out."
        )
    if unknown := set(options) - {"solver_parameters", "options_prefix", "split_by"}:
        raise NetworkError(
            f"equivalent_permeability takes no {listing(unknown)}. A permeability does not "
            "depend on the fluid or on the pressures. Scale kappa for another unit."
        )
    fractures = {"aperture": aperture, "fracture_permeability": fracture_permeability}
    fractures = {name: value for name, value in fractures.items() if value is not None}
    if isinstance(mesh, BulkMesh):
        if width:
            raise NetworkError("Rock reaches the sides of its box, so it takes no width.")
        if kappa is None:
            raise NetworkError("Give the rock's own permeability as kappa.")
    elif kappa is None:
        kappa, fractures = _transmissivity(mesh, **fractures), {}
    elif fractures:
        raise NetworkError(f"kappa takes the place of {listing(fractures)}. Give only one.")

    if accuracy is None:
        require_accuracy_for(max_cells=max_cells)

    def pose(bcs: list[Condition]) -> Diffusion | Coupled:
        if fractures or getattr(network, "is_cut", False):
            rock = cast(BulkMesh, mesh)
            return Coupled.from_permeability(rock, kappa, bcs, degree=degree, **fractures)
        return Diffusion(mesh, degree, kappa, bcs=bcs, layout="whole", mean=0)

    def flow(model: Diffusion | Coupled, share: float = 1.0) -> float:
        if accuracy is None:
            found = model.solve(**options).flux(ends[1])
            _judge(model, found)
            return found
        solved = model.solve(
            **options, accuracy=share * accuracy, goal=ends[1], max_cells=max_cells
        )
        return solved.flux(ends[1])

    if axis is None:
        cells = MOST_CELLS[network.dimension]
        target = None if accuracy is None else Target.checked(accuracy, max_cells, cells)
        return _tensor(mesh, width, pose, target, options)
    index = names.index(axis) if isinstance(axis, str) else axis
    ends: list[Side | str] = [f"{names[index]}{end}" for end in ("min", "max")]
    if not isinstance(network, Bulk):
        ends = [Side(str(end), width) for end in ends]
        topology = network.topology
        at_ends = [topology.components[topology.facet_cell[select(network, end)]] for end in ends]
        if not np.isin(*at_ends).any():
            return 0.0
        if np.intersect1d(mesh.places.select(ends[0]), mesh.places.select(ends[1])).size:
            raise NetworkError(f"At the width {width:g} the two sides overlap. Give a smaller one.")
    bcs: list[Condition] = [Dirichlet(1, ends[0]), Dirichlet(0, ends[1])]
    fills_its_box = not is_section(network) and network.measures.sum() > (1 - 1e-6) * extent.prod()
    if isinstance(network, Bulk) and not fills_its_box:
        uniform = Diffusion(BulkMesh(_uncut(network), mesh.comm), degree, bcs=bcs, mean=0)
        return flow(pose(bcs), 0.7) / flow(uniform, 0.25)
    return float(extent[index] ** 2 / extent.prod()) * flow(pose(bcs))


def _tensor(
    mesh: BaseMesh,
    width: float,
    pose: Callable[[list[Condition]], Diffusion | Coupled],
    target: Target | None,
    options: dict[str, Any],
) -> np.ndarray:
    """The flow that leaves at x, times x, adds up to the integral of the flux."""
    given, sides = mesh.given, None
    middle, volume = given.box.mean(axis=0), given.measures.sum()
    if not isinstance(given, Bulk):
        sides = [Side(name, width) for name in SIDES[: 2 * len(middle)]]
        volume = np.ptp(given.box, axis=0).prod()
        if not any(side.facets(given).size for side in sides):
            return np.zeros((len(middle), len(middle)))
    axis, columns = fd.Constant(0 * middle), []
    bcs: list[Condition] = [
        Dirichlet(-fd.dot(axis, fd.SpatialCoordinate(mesh.whole) - fd.Constant(middle)), sides)
    ]
    model = pose(bcs)
    if target:
        return _dissipations(model, axis, target) / volume
    for direction in np.eye(len(middle)):
        axis.assign(direction)
        flow = model.solve(**options)
        parts = [flow] if isinstance(flow, Solution) else [flow.bulk, flow.network]
        columns.append(np.sum([_moment(part, middle) for part in parts], axis=0))
        if direction[0]:
            _judge(model, columns[0][0])
    tensor = np.array(columns) / volume
    return (tensor + tensor.T) / 2


def _judge(model: Diffusion | Coupled, dissipation: float) -> None:
    """In rock, the flow round the tips of open fractures is seldom resolved."""
    if not isinstance(model, Coupled):
        return
    try:
        found = model.linear_problem().goal_bounds(None)
    except NetworkError:  # it has no bounds, but it has its answer
        return
    low, high = found.lowest / dissipation, found.highest / dissipation
    if max(1 - low, high - 1) > TOLERATED:
        warn(
            f"On these cells, the exact permeability is from {low:.2g} to {high:.2g} times this "
            "one.",
            Remedy(
                "Give accuracy=, which refines them round the fractures' tips.",
                "Give --accuracy, which refines them round the fractures' tips.",
            ),
        )


def _dissipations(model: Diffusion | Coupled, axis: fd.Constant, target: Target) -> np.ndarray:
    """Both bounds on the dissipation are quadratic forms in the `axis`, and this is their mean."""
    directions, reached = np.eye(axis.ufl_shape[0]), 0.0
    axis.assign(directions[0])
    estimator = BoundsEstimator(model, None, target)

    def along(direction: np.ndarray) -> float:
        axis.assign(direction)
        estimator.measure(estimator.model.linear_problem())
        return (estimator.found.lowest + estimator.found.highest) / 2

    for direction in directions:
        along(direction)
        estimator.close_in(2 * target.accuracy / (1 + 2 * target.accuracy))
        reached = max(reached, estimator.error() / 2)
    if estimator.obstacle and reached > target.accuracy:
        target.warn_of_miss(reached, estimator.mesh.num_cells, estimator.obstacle)
    tensor = np.diag([along(direction) for direction in directions])
    for i, j in combinations(range(len(tensor)), 2):
        both = along(directions[i] + directions[j])
        tensor[i, j] = tensor[j, i] = (both - tensor[i, i] - tensor[j, j]) / 2
    return tensor


def _moment(flow: Solution, middle: np.ndarray) -> np.ndarray:
    fine, facets = flow.mesh.fine, flow.fluxes.open_facets
    places = fine.points[fine.topology.facets[facets]].mean(axis=1) - middle
    return flow.fluxes.by_facet()[facets] @ places


def _transmissivity(
    mesh: BaseMesh,
    aperture: Coefficient = "aperture",
    fracture_permeability: Coefficient | None = None,
) -> Coefficient:
    a = as_coefficient(mesh, aperture, "aperture", default=None)
    if fracture_permeability is None:
        return cubic_law(a)
    return a * as_coefficient(mesh, fracture_permeability, "fracture_permeability", default=None)


def _uncut(rock: Bulk) -> Bulk:
    points, number = np.unique(rock.points, axis=0, return_inverse=True)
    tags = {side: number.ravel()[rock.tags[side]] for side in SIDES if side in rock.tags}
    return Bulk(points, number.ravel()[rock.cells], tags=tags)
