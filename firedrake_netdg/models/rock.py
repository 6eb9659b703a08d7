"""The standard model of flow in fractured rock."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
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
from .inputs import Model


class StandardModel(Model):
    """The arguments of a Coupled. What the fractures take over from other inputs follows them."""

    mesh: BulkMesh

    def __init__(
        self,
        rock: Bulk | BulkMesh,
        permeability: Coefficient,
        bcs: Iterable[Condition],
        aperture: Coefficient,
        fracture_permeability: Coefficient | None,
        viscosity: float | fd.Constant,
        degree: int = 1,
        layout: str = "whole",
        **options: Any,
    ) -> None:
        bulk = rock if isinstance(rock, BulkMesh) else BulkMesh(rock)
        super().__init__(bulk)
        if not bulk.bulk.is_cut:
            raise NetworkError(
                "The rock has no fractures. Make it with Bulk.from_polygons or read_bulk."
            )
        self._network = mesh = NetworkMesh(bulk.bulk.network, comm=bulk.comm)
        if (
            isinstance(aperture, str)
            and aperture not in mesh.given.cell_data | mesh.given.point_data
        ):
            raise NetworkError(
                f"The fractures have no data {aperture!r}. Give aperture= (--aperture)."
            )
        self._aperture = a = as_coefficient(mesh, aperture, "aperture", default=None)
        k = a**2 / 12
        if fracture_permeability is not None:
            k = as_coefficient(mesh, fracture_permeability, "fracture_permeability", default=None)
        if not isinstance(viscosity, Real | fd.Constant):
            raise NetworkError(f"The viscosity is {viscosity!r}. Give a number or a Constant.")
        self._viscosity = viscosity if isinstance(viscosity, Expr) else fd.Constant(viscosity)
        mobility = 1 / self._viscosity
        kappa = mobility * as_coefficient(bulk, permeability, "permeability", default=None)
        self._k, self._ties = mobility * k, fd.Function(mesh.functions.side_space)
        self._ends: list[Condition] = []
        self._list: list[Condition] = []
        self.rock = Diffusion(bulk, degree, kappa, bcs=as_conditions(bcs), **options)
        self.fractures = Diffusion(
            mesh, degree, a * self._k, bcs=self._list, layout=layout, junction_exchange=self._ties
        )
        self.exchange = 2 * self._k / a
        self.follow()

    def follow(self) -> None:
        mesh = self._network
        mesh.refresh()
        if not 0 < (viscosity := float(self._viscosity)) < np.inf:
            raise NetworkError(f"The viscosity is {viscosity:g}, but must be a positive number.")
        require_positive(mesh, self._aperture, "The aperture")
        require_positive(mesh, self._k, "The fractures' permeability")
        self._ties.assign(_crossings(mesh, self._aperture, self._k))
        if self.fractures.bcs is self._list:  # the user has not put their own in its place
            self._read_inputs()

    def _inputs(self) -> list[object]:
        return [self.rock.bcs]

    def _build(self) -> None:
        added = [bc for bc in self._list if not any(bc is end for end in self._ends)]
        conditions = as_conditions(self.rock.bcs)
        self._ends = _at_fracture_ends(self.mesh, self._network, conditions, self._aperture)
        self._list[:] = self._ends + added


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
            "fractures' ends. For others, set both bulk.bcs and network.bcs of the model."
        )
    return as_scalar(mesh, value, "A condition's value")
