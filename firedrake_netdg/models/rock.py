"""The standard model of flow in fractured rock."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..aliases import Coefficient
from ..errors import NetworkError
from ..forms.boundary import as_conditions
from ..forms.coefficients import as_coefficient, as_scalar, at_centres, require_positive
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..mesh.partition import cell_values
from ..network.bulk import Bulk
from ..network.conditions import Condition, Inflow, Robin
from ..network.cutting import rims_on
from .diffusion import Diffusion


def standard_model(
    rock: Bulk | BulkMesh,
    permeability: Coefficient,
    bcs: Iterable[Condition],
    aperture: Coefficient,
    fracture_permeability: Coefficient | None,
    viscosity: float,
    degree: int = 1,
    layout: str = "whole",
    **options: Any,
) -> tuple[Diffusion, Diffusion, Expr]:
    """The arguments of a Coupled."""
    bulk = rock if isinstance(rock, BulkMesh) else BulkMesh(rock)
    if not bulk.bulk.is_cut:
        raise NetworkError(
            "The rock has no fractures. Make it with Bulk.from_polygons or read_bulk."
        )
    if not 0 < viscosity < np.inf:
        raise NetworkError(f"The viscosity is {viscosity!r}, but must be a positive number.")
    mesh = NetworkMesh(bulk.bulk.network, comm=bulk.comm)
    a = as_coefficient(mesh, aperture, "aperture", default=None)
    require_positive(mesh, a, "The aperture")
    k = a**2 / 12
    if fracture_permeability is not None:
        k = as_coefficient(mesh, fracture_permeability, "fracture_permeability", default=None)
    require_positive(mesh, k, "The fractures' permeability")
    mobility, conditions = 1 / fd.Constant(viscosity), as_conditions(bcs)
    kappa = mobility * as_coefficient(bulk, permeability, "permeability", default=None)
    fractures = Diffusion(
        mesh,
        degree,
        mobility * a * k,
        bcs=_at_fracture_ends(bulk, mesh, conditions, a),
        layout=layout,
        junction_exchange=_crossings(mesh, a, mobility * k),
    )
    return (
        Diffusion(bulk, degree, kappa, bcs=conditions, **options),
        fractures,
        2 * mobility * k / a,
    )


def _crossings(mesh: NetworkMesh, aperture: Expr, k: Expr) -> fd.Function:
    """Each branch passes half of a crossing, which has the harmonic mean of the permeabilities."""

    def mean(values: np.ndarray) -> np.ndarray:
        sums = cell_values(mesh.functions.sum_round_facets(values))
        return sums / mesh.partition.at_sides(mesh.fine.topology.valence)

    a = at_centres(mesh, aperture)[:, None]
    return mesh.functions.on_sides(2 * a / mean(a) / mean(1 / at_centres(mesh, k)[:, None]))


def _at_fracture_ends(
    bulk: BulkMesh, mesh: NetworkMesh, bcs: list[Condition], aperture: Expr
) -> list[Condition]:
    """The rock's conditions, for the fractures. Where two meet, a Dirichlet one goes first."""
    network = mesh.network
    result: list[Condition] = []
    placed = zip(bcs, bulk.places.of_conditions(bcs), strict=True)
    taken = np.zeros(len(network.topology.facets), dtype=bool)
    for bc, facets in sorted(placed, key=lambda pair: isinstance(pair[0], Inflow | Robin)):
        ends = rims_on(bulk.bulk, facets, network)
        if not (ends := ends[~taken[ends]]).size:
            continue
        taken[ends], tag = True, f"rock condition {len(result)}"
        network.tags[tag] = network.topology.facets[ends]
        value = _on_fractures(bulk, mesh, bc.value)
        own = replace(bc, value=aperture * value if isinstance(bc, Inflow) else value, where=tag)
        if isinstance(own, Robin):
            own.coefficient = aperture * _on_fractures(bulk, mesh, own.coefficient)
        result.append(own)
    return result


def _on_fractures(bulk: BulkMesh, mesh: NetworkMesh, value: Coefficient) -> Expr:
    if isinstance(value, Expr) and not extract_coefficients(value):
        ours, theirs = (fd.SpatialCoordinate(each.whole) for each in (bulk, mesh))
        return ufl.replace(value, {ours: theirs})
    if not isinstance(value, int | float | np.number):
        raise NetworkError(
            "Only numbers, Constants and expressions of the coordinates carry over to the "
            "fractures' ends. Set other conditions afterwards, in bulk.bcs and network.bcs."
        )
    return as_scalar(mesh, value, "A condition's value")
