"""A fracture network as an equivalent porous medium."""

from typing import Any

import numpy as np

from ..aliases import Coefficient
from ..errors import NetworkError
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Dirichlet
from ..network.laws import cubic_law
from ..network.selection import Side, select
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
    fracture_permeability: Coefficient | None = None,
    **options: Any,
) -> float:
    """Q L / (A Δp), for a pressure drop across the network's box with its other sides closed.

    It takes each `Side` whole. It is 0 if no cluster connects the two. On a `BulkMesh` it is that
    of the rock with its fractures, by `Coupled.from_permeability`.

    Parameters
    ----------
    axis
        0, 1, 2 or "x", "y", "z".
    kappa
        By default the cubic law of the field "aperture", which gives a permeability (length²).
        A transmissivity gives a hydraulic conductivity. On a `BulkMesh` it is the rock's own.
    width
        As for `Side`, for networks that stop short of their box.
    fracture_permeability
        On a `BulkMesh`, if it is not the aperture squared over 12.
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
    if isinstance(mesh, BulkMesh):
        return shape * _flow_through_rock(
            mesh, names[index], kappa, degree, fracture_permeability, options
        )
    inlet, outlet = (Side(f"{names[index]}{end}", width) for end in ("min", "max"))
    kappa = cubic_law(mesh.field("aperture")) if kappa is None else kappa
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


def _flow_through_rock(
    mesh: BulkMesh,
    axis: str,
    kappa: Coefficient | None,
    degree: int,
    fracture_permeability: Coefficient | None,
    options: dict[str, Any],
) -> float:
    if kappa is None:
        raise NetworkError("Give the rock's own permeability as kappa.")
    bcs = [Dirichlet(1, f"{axis}min"), Dirichlet(0, f"{axis}max")]
    if not mesh.bulk.is_cut:
        return Diffusion(mesh, degree, kappa, bcs=bcs).solve(**options).flux(f"{axis}max")
    model = Coupled.from_permeability(
        mesh, kappa, bcs, fracture_permeability=fracture_permeability, degree=degree
    )
    return model.solve(**options).flux(f"{axis}max")
