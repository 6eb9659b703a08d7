"""A fracture network as an equivalent porous medium."""

from typing import Any

import numpy as np

from ..aliases import Coefficient
from ..errors import NetworkError, listing
from ..forms.coefficients import as_coefficient
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..network.bulk import Bulk
from ..network.conditions import Dirichlet
from ..network.laws import cubic_law
from ..network.selection import SIDES, Side, select
from .coupled import Coupled
from .diffusion import Diffusion
from .inputs import require_mesh


def equivalent_permeability(
    mesh: NetworkMesh | BulkMesh,
    axis: int | str,
    kappa: Coefficient | None = None,
    degree: int = 1,
    *,
    width: float = 0,
    aperture: Coefficient | None = None,
    fracture_permeability: Coefficient | None = None,
    **options: Any,
) -> float:
    """Q L / (A Δp), for a pressure drop across the network's box with its other sides closed.

    It takes each `Side` whole. It is 0 if no cluster connects the two. On a `BulkMesh` it is that
    of the rock with its fractures, by `Coupled.from_permeability`. For rock that does not fill its
    box, A / L is the flow through uniform rock of its shape.

    Parameters
    ----------
    axis
        0, 1, 2 or "x", "y", "z".
    kappa
        By default the aperture times the fractures' permeability, which gives a permeability
        (length²). A transmissivity gives a hydraulic conductivity. On a `BulkMesh` it is the
        rock's own.
    width
        As for `Side`, for networks that stop short of their box.
    aperture, fracture_permeability
        By default the field "aperture", and its square over 12.
    options
        For `Diffusion.solve`.
    """
    network = require_mesh(mesh).given
    mesh.require_unmoved("the equivalent permeability")
    extent = network.box[1] - network.box[0]
    names = "xyz"[: len(extent)]
    if axis not in (*names, *range(len(names))) or not extent.all():
        raise NetworkError(f"Give an axis out of {', '.join(names)}, and a box that is not flat.")
    index = names.index(axis) if isinstance(axis, str) else axis
    shape = float(extent[index] ** 2 / extent.prod())
    fractures = {"aperture": aperture, "fracture_permeability": fracture_permeability}
    fractures = {name: value for name, value in fractures.items() if value is not None}
    if isinstance(mesh, BulkMesh):
        if width:
            raise NetworkError("Rock reaches the sides of its box, so it takes no width.")
        return _of_rock(mesh, names[index], shape, kappa, degree, fractures, options)
    inlet, outlet = (Side(f"{names[index]}{end}", width) for end in ("min", "max"))
    if kappa is None:
        kappa = _transmissivity(mesh, **fractures)
    elif fractures:
        raise NetworkError(f"kappa takes the place of {listing(fractures)}. Give only one.")
    topology = network.topology
    facets = (select(network, side) for side in (inlet, outlet))
    at_inlet, at_outlet = (topology.components[topology.facet_cell[side]] for side in facets)
    if not np.isin(at_inlet, at_outlet).any():
        return 0.0
    bcs = [Dirichlet(1, inlet), Dirichlet(0, outlet)]
    if np.intersect1d(mesh.places.select(inlet), mesh.places.select(outlet)).size:
        raise NetworkError(f"At the width {width:g} the two sides overlap. Give a smaller one.")
    flow = Diffusion(mesh, degree, kappa, bcs=bcs, layout="whole", mean=0).solve(**options)
    return shape * flow.flux(outlet)


def _transmissivity(
    mesh: BaseMesh,
    aperture: Coefficient = "aperture",
    fracture_permeability: Coefficient | None = None,
) -> Coefficient:
    a = as_coefficient(mesh, aperture, "aperture", default=None)
    if fracture_permeability is None:
        return cubic_law(a)
    return a * as_coefficient(mesh, fracture_permeability, "fracture_permeability", default=None)


def _of_rock(
    mesh: BulkMesh,
    axis: str,
    shape: float,
    kappa: Coefficient | None,
    degree: int,
    fractures: dict[str, Any],
    options: dict[str, Any],
) -> float:
    """`shape` is L / A of the box."""
    if kappa is None:
        raise NetworkError("Give the rock's own permeability as kappa.")
    rock, outlet = mesh.bulk, f"{axis}max"
    bcs = [Dirichlet(1, f"{axis}min"), Dirichlet(0, outlet)]
    if rock.measures.sum() < (1 - 1e-6) * np.ptp(rock.box, axis=0).prod():
        uniform = Diffusion(BulkMesh(_uncut(rock), mesh.comm), degree, bcs=bcs, mean=0)
        shape = 1 / uniform.solve().flux(outlet)
    if rock.is_cut or fractures:
        model = Coupled.from_permeability(mesh, kappa, bcs, degree=degree, **fractures)
        return shape * model.solve(**options).flux(outlet)
    return shape * Diffusion(mesh, degree, kappa, bcs=bcs).solve(**options).flux(outlet)


def _uncut(rock: Bulk) -> Bulk:
    points, number = np.unique(rock.points, axis=0, return_inverse=True)
    tags = {side: number.ravel()[rock.tags[side]] for side in SIDES[: 2 * rock.dimension]}
    return Bulk(points, number.ravel()[rock.cells], tags=tags)
