"""The standard mixed-dimensional model of flow in fractured rock.

With the rock's permeability K, a fracture's aperture a and permeability k, and the viscosity μ:

    rock        κ = K / μ
    fracture    κ = a k / μ
    each wall   β = 2 k⊥ / (a μ)

Here k⊥ is k across the fracture. So a fracture may conduct along its plane, or block across it.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..aliases import Coefficient
from ..caching import Cached
from ..errors import NetworkError, warn
from ..forms.boundary import ScaledSchedule, as_conditions
from ..forms.coefficients import Followed, as_scalar, require_positive, sample
from ..forms.mirror import Window
from ..forms.scheme import Continuous
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..network import geometry
from ..network.bulk import Bulk
from ..network.conditions import Condition, Inflow, Robin
from ..network.crossings import Crossings, Filling, tips_in_other_fractures
from ..network.cutting import rims_on, rims_passing
from ..network.schedule import Schedule
from ..network.wells import split_wells
from .diffusion import Diffusion
from .inputs import Model
from .transient import TransientDiffusion

Flow: TypeAlias = Diffusion | TransientDiffusion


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
        fracture_storage: Coefficient | None = None,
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
        if not isinstance(viscosity, Real | fd.Constant):
            raise NetworkError(f"The viscosity is {viscosity!r}. Give a number or a Constant.")
        self._viscosity = viscosity if isinstance(viscosity, Expr) else fd.Constant(viscosity)
        self._given = [
            Followed(bulk, permeability, "permeability"),
            Followed(mesh, aperture, "aperture"),
        ]
        if fracture_permeability is not None:
            self._given.append(Followed(mesh, fracture_permeability, "fracture_permeability"))
        rock_k, a, *own_k = (given.expression for given in self._given)
        self.aperture = a = as_scalar(mesh, a, "aperture")
        self._k = k = own_k[0] if own_k else a**2 / 12
        self._ties, self._checked_apertures = fd.Function(mesh.functions.side_space), np.empty(0)
        self._ends: list[Condition] = []
        self._list: list[Condition] = []
        mobility, conditions = 1 / self._viscosity, bcs
        if type(bcs) is not list:
            conditions = list(bcs) if isinstance(bcs, tuple) else [*chain(*split_wells(bcs))]
        kappas = mobility * rock_k, a * (mobility * k)
        self.rock: Flow
        self.fractures: Flow
        if "storage" in options:
            self.rock = TransientDiffusion(bulk, degree, kappas[0], bcs=conditions, **options)
            self.fractures = self._storing_fractures(self.rock, kappas[1], fracture_storage)
        elif {"initial", "time", "tableau"} & set(options) or fracture_storage is not None:
            raise NetworkError("A flow in time needs the rock's storage too. Give storage=.")
        else:
            self.rock = Diffusion(bulk, degree, kappas[0], bcs=conditions, **options)
            self.fractures = Diffusion(mesh, degree, kappas[1], layout=layout)
        self.fractures.bcs, self.fractures.junction_exchange = self._list, self._ties
        self._across = _across(mesh, k)
        self.exchange = 2 * (mobility * self._across) / a
        self._window, self._tied = Window(), Cached[None]()
        for watched in (rock_k, a, k, self._viscosity):
            self._window(watched)
        self.follow()

    def _storing_fractures(
        self, rock: TransientDiffusion, kappa: Expr, storage: Coefficient | None
    ) -> TransientDiffusion:
        """They take the rock's clock and its start, and by default its storage for each volume."""
        mesh = self._network
        if storage is None:
            storage = _on_fractures(self.mesh, mesh, rock.storage, "Give fracture_storage=.")
        remedy = "Leave it out, and interpolate into bulk.u and network.u of the model."
        return TransientDiffusion(
            mesh,
            rock.degree,
            kappa,
            storage=self.aperture * as_scalar(mesh, storage, "fracture_storage"),
            initial=_on_fractures(self.mesh, mesh, rock.initial, remedy),
            time=rock.time,
        )

    def follow(self) -> None:
        mesh = self._network
        mesh.refresh()
        for given in self._given:
            given.update()
        self._window.update(mesh.comm)
        if isinstance(self.rock, Diffusion):  # each solve warns again, but steps do not
            self._tied.forget()
        versions = self._window.version(), mesh.moves, isinstance(self.rock.scheme, Continuous)
        self._tied.get(versions, self._follow_fractures)
        if self.fractures.bcs is self._list:  # the user has not put their own in its place
            self._read_inputs()

    def _follow_fractures(self) -> None:
        mesh = self._network
        if not 0 < (viscosity := float(self._viscosity)) < np.inf:
            raise NetworkError(f"The viscosity is {viscosity:g}, but must be a positive number.")
        require_positive(mesh, self.aperture, "The aperture")
        require_positive(mesh, self._across, "The fractures' permeability")
        filling = Filling(*(_by_fine_cell(mesh, each) for each in (self.aperture, self._k)))
        self._warn_of_buried_tips(filling.apertures)
        if self.fractures.junction_exchange is self._ties:
            self._tie_junctions(Crossings(mesh.fine, filling), viscosity)

    def _warn_of_buried_tips(self, apertures: np.ndarray) -> None:
        network, checked = self._network.network, self._checked_apertures
        if checked.size and (apertures <= checked).all():
            return
        self._checked_apertures = apertures
        ending, thick = tips_in_other_fractures(network, apertures)
        if ending.size:
            tolerance = 0.55 * apertures[thick].max() / network.size
            warn(
                f"The tip of {network.describe_cells(ending)} lies within the thickness of "
                f"{network.describe_cells(thick)}, but does not reach its middle plane. So rock "
                "separates them, and the flow between them may be too low by orders of magnitude. "
                f"Extend it, or mesh with a tolerance of {tolerance:.1e}."
            )

    def _tie_junctions(self, crossings: Crossings, viscosity: float) -> None:
        mesh, partition, ties = self._network, self._network.partition, crossings.ties
        local = np.take_along_axis(ties[partition.cell_ids], partition.side_order(), axis=1)
        self._ties.dat.data_wo[:] = mesh.functions.on_sides(local / viscosity).dat.data_ro
        if isinstance(self.rock.scheme, Continuous):
            rock_k = _by_fine_cell(self.mesh, self._given[0].expression)
            least = (np.linalg.eigvalsh(rock_k) if rock_k.ndim > 1 else rock_k).min()
            if (added := crossings.short_cuts(least)).max() > 0.1:
                warn(
                    f"A filled fracture cuts another, among "
                    f"{mesh.given.describe_cells(np.flatnonzero(added > 0.1))}, but continuous "
                    "rock has one value in each corner there. That short cut may let through "
                    f"{1 + added.max():.2g} times the flow. Take the default scheme."
                )

    def _inputs(self) -> list[object]:
        return [self.rock.bcs]

    def _build(self) -> None:
        added = [bc for bc in self._list if not any(bc is end for end in self._ends)]
        conditions, wells = split_wells(self.rock.bcs)
        ends = _at_fracture_ends(self.mesh, self._network, as_conditions(conditions), self.aperture)
        self._ends = [*ends, *wells]
        self._list[:] = self._ends + added


def _across(mesh: NetworkMesh, k: Expr) -> Expr:
    """The permeability at right angles to the fractures."""
    if not k.ufl_shape:
        return k
    if k.ufl_shape != (space := mesh.whole.geometric_dimension, space):
        raise NetworkError(
            f"fracture_permeability has the shape {k.ufl_shape}. Give a scalar or a "
            f"{space}×{space} tensor."
        )
    normal = mesh.functions.on_cells(geometry.normals(mesh.partition.corners()))
    return ufl.dot(normal, k * normal)


def _by_fine_cell(mesh: BaseMesh, coefficient: Expr) -> np.ndarray:
    """Its mean in each, on every rank."""
    return mesh.partition.gathered(sample(mesh, coefficient).mean(axis=1))


def _at_fracture_ends(
    bulk: BulkMesh, mesh: NetworkMesh, bcs: list[Condition], aperture: Expr
) -> list[Condition]:
    """Each end takes the conditions of one facet of the rock, a Dirichlet one if it can."""

    def carried(value: Coefficient, is_by_area: bool) -> Coefficient:
        if isinstance(value, Schedule):
            return ScaledSchedule(value, aperture) if is_by_area else value
        own = _on_fractures(bulk, mesh, value)
        return aperture * own if is_by_area else own

    network = mesh.network
    result: list[Condition] = []
    placed = zip(bcs, bulk.places.of_conditions(bcs), strict=True)
    home = np.full(len(network.topology.facets), -1)
    for bc, facets in sorted(placed, key=lambda pair: isinstance(pair[0], Inflow | Robin)):
        ends, touched = rims_on(bulk.bulk, facets, network)
        if callable(bc.where):
            ends, touched = rims_passing(bulk.bulk, bc.where, network)
        is_new = home[ends] < 0
        home[ends[is_new]] = touched[is_new]
        ends = np.unique(ends[home[ends] == touched if isinstance(bc, Inflow | Robin) else is_new])
        if not ends.size:
            continue
        tag = f"rock condition {len(result)}"
        network.tags[tag] = network.topology.facets[ends]
        own = replace(bc, value=carried(bc.value, isinstance(bc, Inflow)), where=tag)
        if isinstance(own, Robin):
            own.coefficient = carried(own.coefficient, True)
        result.append(own)
    return result


def _on_fractures(
    bulk: BulkMesh,
    mesh: NetworkMesh,
    value: Coefficient,
    remedy: str = "For other conditions, set both bulk.bcs and network.bcs of the model.",
) -> Expr:
    if isinstance(value, Expr) and not extract_coefficients(value):
        ours, theirs = (fd.SpatialCoordinate(each.whole) for each in (bulk, mesh))
        return ufl.replace(value, {ours: theirs})
    if not isinstance(value, int | float | np.number):
        raise NetworkError(
            "Only numbers, Constants and expressions of the coordinates carry over to the "
            f"fractures. {remedy}"
        )
    return as_scalar(mesh, value, "A condition's value")
