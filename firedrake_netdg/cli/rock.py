"""``netdg solve FILE --rock K``."""

from argparse import Namespace

import numpy as np

import firedrake_netdg as nd

from ..errors import NetworkError, listing, printable
from ..io.fields import is_column
from ..io.twins import at_least
from ..network.bulk import Bulk
from ..network.network import Network
from ..parallel import on_root
from ..progress import stage
from .in_time import run, time_options
from .shared import (
    NamedConditions,
    Summary,
    chosen_groups,
    flags,
    meshing_options,
    warn_of_findings,
    without_wells,
)

#: These would change the network alone, which then no longer fits its rock.
_UNUSABLE = (
    *("weld", "collapse", "keep_largest", "keep_anchored", "min_radius", "edges"),
    *("side_width", "whole_sides", "refinements", "blood", "soma"),
)


def solve_in_rock(
    arguments: Namespace,
    bcs: NamedConditions,
    fracture_k: float | str | None,
    rock_k: float | str,
) -> tuple["nd.CoupledSolution", Summary]:
    from firedrake import COMM_WORLD

    if unusable := flags(name for name in _UNUSABLE if getattr(arguments, name)):
        raise NetworkError(f"--rock cannot be combined with {listing(unusable)}.")
    if not bcs:
        raise NetworkError(
            "--rock needs conditions, such as --dirichlet xmin=1 --dirichlet xmax=0."
        )
    rock, show = on_root(COMM_WORLD, lambda: _read(arguments)), COMM_WORLD.rank == 0
    permeability, note = _fracture_permeability(rock, fracture_k, arguments.viscosity)
    layout = arguments.layout or "whole"
    options = time_options(arguments) if arguments.until else {"mean": arguments.mean}
    with stage("Solving", show and not arguments.until):
        problem = nd.Coupled.from_permeability(
            rock,
            rock_k,
            [bc for _, bc in bcs],
            fracture_permeability=permeability,
            viscosity=arguments.viscosity or 1.0,
            degree=arguments.degree,
            layout=layout,
            source=arguments.source or 0,
            **options,
        )
        in_time = run(problem, arguments) if arguments.until else {}
        flow = (
            problem.snapshot() if in_time else problem.solve(arguments.solver, **arguments.target)
        )
    mesh = flow.bulk.mesh
    bcs = without_wells(bcs)
    facets = mesh.places.of_conditions([bc for _, bc in bcs])
    placed = {name: own for (name, _), own in zip(bcs, facets, strict=True)}
    return flow, in_time | {
        "notes": [note],
        "reading": rock.reading,
        "units": rock.units,
        "repairs": flow.network.mesh.given.repairs,  # type: ignore[attr-defined]
        "layout": layout,
        "fluxes": {name.strip(): flow.through(facets) for name, facets in placed.items()},
        "exchange": flow.exchange,
    }


def _fracture_permeability(
    rock: Bulk, given: float | str | None, viscosity: float | None
) -> tuple[float | str | np.ndarray | None, str]:
    """What --kappa stands for, as a coefficient and in words."""
    words = f"The fractures' permeability is {printable('a²/12' if given is None else given)}"
    if rock.network is None or not isinstance(given, str) or "transmiss" not in given.lower():
        return given, f"{words}."
    if viscosity:
        raise NetworkError(
            f"{printable(given)} includes the viscosity. Leave out --viscosity, and give --rock "
            "as a hydraulic conductivity: in m/s, for a transmissivity in m²/s."
        )
    transmissivity, aperture = (_by_cell(rock.network, name) for name in (given, "aperture"))
    with np.errstate(divide="ignore", invalid="ignore"):
        permeability = transmissivity / aperture
    # The model names the place of an aperture that is not positive.
    permeability = np.where(aperture > 0, permeability, 1)
    return permeability, f"{words} over the aperture. If that is in m/s, --rock must be too."


def _by_cell(network: Network, name: str) -> np.ndarray:
    data = network.point_data | network.cell_data
    if name not in data or not is_column(data[name]):
        raise NetworkError(
            f"The fractures have no numbers called {name!r}. They have: {listing(data, most=30)}."
            + " Give --aperture." * (name == "aperture")
        )
    return data[name] if name in network.cell_data else data[name][network.cells].mean(axis=1)


def _read(arguments: Namespace) -> Bulk:
    names = ("encoding", "format", "columns", "dimension", "aperture", "unit", "seed")
    options = {name: getattr(arguments, name) for name in names} | meshing_options(arguments)
    rock = nd.read_bulk(arguments.file, arguments.h, group=chosen_groups(arguments), **options)
    if rock.network is not None:
        if arguments.min_aperture:
            rock.network = at_least(rock.network, "aperture", arguments.min_aperture)
        warn_of_findings(rock.network, arguments)
    return rock
