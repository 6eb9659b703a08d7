"""``netdg solve FILE --oxygen``."""

from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

import firedrake_netdg as nd

from ..errors import NetworkError, listing
from ..network.network import Network
from .shared import flags

if TYPE_CHECKING:  # netdg check must not import Firedrake
    from ..results.oxygen import OxygenSolution

#: The default number of the tissue's cells along the network's diagonal.
TISSUE_RESOLUTION = 30
_OPTIONS = (
    "consumption",
    "half_consumption",
    "diffusivity",
    "p50",
    "hill",
    "capacity",
    "solubility",
)


def require_oxygen_flags_fit(arguments: Namespace) -> None:
    """Refuse the flags that --oxygen excludes, or its own flags without it."""
    if arguments.oxygen:
        excluded = ("rock", "well", "goal", "refinements")
        if given := flags(name for name in excluded if getattr(arguments, name)):
            raise NetworkError(f"--oxygen excludes {listing(given)}.")
    else:
        own = (*_OPTIONS, "po2", "margin", "flow_factor")
        if given := flags(name for name in own if getattr(arguments, name) is not None):
            raise NetworkError(f"--oxygen must go with {listing(given)}.")


def takes_given_flows(network: Network, arguments: Namespace) -> bool:
    """Tell whether the file has flows and haematocrits, and no flag asks to solve for them."""
    own = [arguments.dirichlet, arguments.inflow, arguments.robin, arguments.viscosity]
    if arguments.blood or any(own) or arguments.haematocrit is not None:
        return False
    return "hematocrit" in network.cell_data and bool(np.any(network.cell_data.get("flow", 0)))


def scale_given_flows(network: Network, factor: float | None, are_given: bool) -> None:
    if factor is None:
        return
    if not are_given:
        raise NetworkError(
            "--flow-factor multiplies the file's own flows, but these flows are solved for. "
            "Leave it out, and scale the pressures or the inflows of the conditions."
        )
    network.cell_data["flow"] = factor * network.cell_data["flow"]


def solve_oxygen(
    blood: "nd.NetworkMesh | nd.BloodFlow", network: Network, arguments: Namespace
) -> tuple["OxygenSolution", str]:
    """The result, and its summary in words."""
    h = arguments.h or network.size / TISSUE_RESOLUTION
    tissue = nd.BulkMesh(nd.Bulk.around(network, h, arguments.margin or 0))
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    found = nd.Oxygen(blood, tissue, arguments.po2, **options).solve(
        arguments.solver, accuracy=arguments.accuracy, max_cells=arguments.max_cells
    )
    sides = " × ".join(f"{side:.4g}" for side in np.ptp(tissue.bulk.points, axis=0))
    return found, (
        f"The tissue is a closed box of {sides}.\nIts mean PO2 is {found.mean:.4g} mmHg, and "
        f"{found.hypoxic_fraction():.1%} of it is below 1 mmHg. It takes up "
        f"{found.extraction:.1%} of the oxygen that enters."
    )
