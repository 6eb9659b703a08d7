"""``netdg solve FILE --rock K``."""

from argparse import Namespace
from typing import Any, TypeAlias

import firedrake_netdg as nd

from ..errors import NetworkError, listing
from ..io.text import as_label
from ..network import repair
from ..network.bulk import Bulk
from ..network.conditions import Condition
from ..parallel import on_root
from ..progress import stage

#: What a command prints, as text or as JSON.
Summary: TypeAlias = dict[str, Any]
#: These would change the network alone, which then no longer fits its rock.
_UNUSABLE = (
    *("weld", "collapse", "keep_largest", "keep_anchored", "min_radius", "edges"),
    *("side_width", "whole_sides", "refinements", "blood"),
)


def solve_in_rock(
    arguments: Namespace,
    bcs: dict[str, Condition],
    fracture_k: float | str | None,
    rock_k: float | str,
) -> tuple["nd.CoupledSolution", Summary]:
    from firedrake import COMM_WORLD

    if unusable := [
        f"--{name.replace('_', '-')}" for name in _UNUSABLE if getattr(arguments, name)
    ]:
        raise NetworkError(f"--rock cannot be combined with {listing(unusable)}.")
    if not bcs:
        raise NetworkError(
            "--rock needs conditions, such as --dirichlet xmin=1 --dirichlet xmax=0."
        )
    rock, show = on_root(COMM_WORLD, lambda: _read(arguments)), COMM_WORLD.rank == 0
    with stage("Solving (a first run compiles kernels)", show):
        problem = nd.Coupled.from_permeability(
            rock,
            rock_k,
            list(bcs.values()),
            fracture_permeability=fracture_k,
            viscosity=arguments.viscosity or 1.0,
            degree=arguments.degree,
            layout=arguments.layout or "whole",
            source=arguments.source or 0,
            mean=arguments.mean,
        )
        flow = problem.solve(arguments.solver)
    mesh = flow.bulk.mesh
    placed = dict(zip(bcs, mesh.places.of_conditions(list(bcs.values())), strict=True))
    return flow, {
        "notes": [],
        "reading": rock.reading,
        "units": rock.units,
        "repairs": flow.network.mesh.given.repairs,  # type: ignore[attr-defined]
        "layout": problem.network.layout,
        "fluxes": {name.strip(): flow.through(facets) for name, facets in placed.items()},
        "exchange": flow.exchange,
    }


def _read(arguments: Namespace) -> Bulk:
    names = ("encoding", "format", "columns", "dimension", "aperture")
    names += ("box", "h_intersections", "tolerance", "timeout")  # type: ignore[assignment]
    groups = arguments.group and [as_label(name) for name in arguments.group]
    options = {name: getattr(arguments, name) for name in names}
    rock = nd.read_bulk(arguments.file, arguments.h, group=groups, **options)
    if rock.network is not None and arguments.min_aperture:
        rock.network = repair.at_least(rock.network, "aperture", arguments.min_aperture)
    return rock
