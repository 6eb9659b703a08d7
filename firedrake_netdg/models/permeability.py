"""A fracture network as an equivalent porous medium."""

from typing import Any

import numpy as np

from ..aliases import Coefficient
from ..errors import NetworkError
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Dirichlet
from ..network.laws import cubic_law
from ..network.selection import Side, select
from .diffusion import Diffusion
from .inputs import require_mesh


def equivalent_permeability(
    mesh: NetworkMesh,
    axis: int | str,
    kappa: Coefficient | None = None,
    degree: int = 1,
    *,
    width: float = 0,
    **options: Any,
) -> float:
    """Q L / (A Δp), for a pressure drop across the network's box with its other sides closed.

    It takes each `Side` whole. It is 0 if no cluster connects the two.

    Parameters
    ----------
    axis
        0, 1, 2 or "x", "y", "z".
    kappa
        By default the cubic law of the field "aperture", which gives a permeability (length²).
        A transmissivity gives a hydraulic conductivity.
    width
        As for `Side`, for networks that stop short of their box.
    options
        For `Diffusion.solve`.
    """
    network = require_mesh(mesh).network
    mesh.refresh()
    if mesh.places.is_moved:
        raise NetworkError(
            "The mesh has been moved, so the network's box is no longer its own. "
            "Make a Network with the moved points, and a new NetworkMesh."
        )
    extent = network.box[1] - network.box[0]
    names = "xyz"[: len(extent)]
    if axis not in (*names, *range(len(names))) or not extent.all():
        raise NetworkError(f"Give an axis out of {', '.join(names)}, and a box that is not flat.")
    index = names.index(axis) if isinstance(axis, str) else axis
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
    return float(flow.flux(outlet) * extent[index] ** 2 / extent.prod())
