"""What ``netdg check``, ``solve`` and ``demo`` do."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import cast

import numpy as np

import firedrake_netdg as nd

from ..aliases import Coefficient, Where
from ..errors import NetworkError, counted, printable, warn
from ..io.reading import as_source, read_unrefined
from ..io.text import as_label
from ..io.twins import at_least
from ..network.conditions import Condition
from ..network.network import Network
from ..network.selection import SIDES, Side, on_side
from ..network.wells import named
from ..parallel import on_root
from ..progress import stage
from .arguments import PICTURES
from .in_time import require_time_flags_fit, run, time_options
from .oxygen import require_oxygen_flags_fit, scale_given_flows, solve_oxygen, takes_given_flows
from .rock import solve_in_rock
from .shared import (
    NamedConditions,
    Summary,
    chosen_groups,
    meshing_options,
    number_or_field,
    warn_of_findings,
    without_wells,
)


def check(arguments: Namespace) -> int:
    network, h = _network(arguments)
    network = network if h is None else network.refine(h=h)
    report = network.check(**_tolerance(arguments))
    if arguments.json:
        print(json.dumps(asdict(report) | {"ok": report.ok} | _reading(network), indent=2))
    else:
        print(*_reading_lines(_reading(network), width=12), report, sep="\n")
    return 0 if report.ok else 1


def demo(arguments: Namespace) -> int:
    from .demo import run as run_demo

    run_demo(arguments.output)
    return 0


def solve(arguments: Namespace) -> int:
    from firedrake import COMM_WORLD, PETSc

    show = COMM_WORLD.rank == 0
    require_time_flags_fit(arguments)
    _require_one_model(arguments)
    solution: nd.Solution | nd.CoupledSolution
    arguments.source_text = arguments.source
    arguments.source = arguments.source and number_or_field(arguments.source)
    goal = arguments.goal and _where(arguments.goal)
    arguments.target = {
        "accuracy": arguments.accuracy,
        "goal": goal,
        "max_cells": arguments.max_cells,
    }
    if arguments.oxygen:
        solution, result = _solve_oxygen(arguments)
        parts = [solution.bulk, solution.network]
    elif arguments.rock is None:
        solution, result = _solve_network(arguments)
        parts = [solution]
    else:
        is_cubic = not arguments.has_kappa or arguments.kappa.lower() == "cubic"
        fracture_k = None if is_cubic else number_or_field(arguments.kappa)
        rock_k = number_or_field(arguments.rock)
        bcs = _given_conditions(arguments)
        solution, result = solve_in_rock(arguments, bcs, fracture_k, rock_k)
        parts = [solution.bulk, solution.network]
    history = result.pop("history", None)
    values = np.concatenate([part.node_values for part in parts])
    result |= {
        "cells": sum(part.mesh.num_cells for part in parts),
        "domains": parts[-1].mesh.given.num_domains,
        "unknowns": sum(part.u.function_space().dim() for part in parts),
        "ranks": COMM_WORLD.size,
        "range": [np.nanmin(values), np.nanmax(values)],
        "written": [str(path) for path in arguments.output],
    }
    if arguments.until is None:
        found = solution.solver, solution.iterations, solution.balance
        result |= dict(zip(["solver", "iterations", "balance"], found, strict=True))
    if solution.wells:
        result["wells"] = {
            str(name): {
                "value": well.value,
                "rate": well.rate,
                "by_fracture": {str(k): v for k, v in well.by_fracture.items()},
            }
            for name, well in solution.wells.items()
        }
    if arguments.until is None and solution.accuracy is not None:
        result |= {"accuracy": solution.accuracy, "bounds": solution.bounds}
    for path in arguments.output:
        with stage(f"Writing {path}", show):
            if history and path.suffix.lower() in PICTURES:
                history.plot(log=bool(arguments.log_from), save=path)
            elif history and path.suffix.lower() == ".csv":
                history.write(path)
            elif path.suffix.lower() in PICTURES:
                solution.plot(save=path)
            else:
                solution.write(path)
    for option in arguments.petsc_options:
        if not PETSc.Options().used(option) and not option.startswith(("-log_", "-options_")):
            warn(
                f"PETSc did not use {option}. Is it misspelt? netdg's own options have two dashes."
            )
    if show:
        print(json.dumps(result, indent=2) if arguments.json else _format(result))
    return 0


def _solve_network(arguments: Namespace) -> tuple["nd.Solution", Summary]:
    from firedrake import COMM_WORLD

    show = COMM_WORLD.rank == 0
    network, h, bcs, notes = on_root(COMM_WORLD, lambda: _problem(arguments))
    with stage("Building the mesh", show):
        mesh = nd.NetworkMesh(network, h, refinements=arguments.refinements)
    conditions, mean = [bc for _, bc in bcs], _mean(arguments, notes)
    source = float("paper" in notes) if arguments.source is None else arguments.source
    summary = {"notes": list(notes.values()), **_reading(network)}
    if arguments.until:
        terms = arguments.degree, _kappa(mesh, arguments), source
        model = nd.TransientDiffusion(mesh, *terms, bcs=conditions, **time_options(arguments))  # type: ignore[arg-type]
        summary |= run(model, arguments) | {"layout": "whole", "balance": model.balance}
        return (state := model.snapshot()), summary | {"fluxes": _fluxes(state, bcs)}
    with stage("Solving", show):
        if arguments.blood:
            blood = _blood(mesh, conditions, mean, arguments).solve(arguments.solver)
            problem, solution = blood.problem, cast("nd.Solution", blood)
            low, high = blood.haematocrit.min(), blood.haematocrit.max()
            notes["blood"] = f"Haematocrits range from {low:.4g} to {high:.4g}."
        else:
            terms = arguments.degree, _kappa(mesh, arguments), source
            options = {"bcs": conditions, "layout": arguments.layout, "mean": mean}
            problem = nd.Diffusion(mesh, *terms, **options)
            solution = problem.solve(arguments.solver, **arguments.target)
    summary |= {"notes": list(notes.values()), "layout": problem.layout}
    return solution, summary | {"fluxes": _fluxes(solution, bcs)}


def _mean(arguments: Namespace, notes: dict[str, str]) -> float | None:
    """Return the mean of components with no given value. A file's own conditions default to 0."""
    return 0 if arguments.mean is None and "file" in notes else arguments.mean


def _blood(
    mesh: "nd.NetworkMesh", bcs: list[Condition], mean: float | None, arguments: Namespace
) -> "nd.BloodFlow":
    haematocrit, viscosity = arguments.haematocrit, arguments.viscosity
    return nd.BloodFlow(mesh, bcs, haematocrit, plasma_viscosity=viscosity, mean=mean)


def _solve_oxygen(arguments: Namespace) -> tuple["nd.CoupledSolution", Summary]:
    from firedrake import COMM_WORLD

    network, _, bcs, notes = on_root(COMM_WORLD, lambda: _problem(arguments))
    scale_given_flows(network, arguments.flow_factor, are_given="flows" in notes)
    if arguments.flow_factor:
        notes["factor"] = f"The flows are multiplied by {arguments.flow_factor:g}."
    with stage("Solving", COMM_WORLD.rank == 0):
        blood: nd.NetworkMesh | nd.BloodFlow = (mesh := nd.NetworkMesh(network))
        if "flows" not in notes:
            blood = _blood(mesh, [bc for _, bc in bcs], _mean(arguments, notes), arguments)
        found, notes["oxygen"] = solve_oxygen(blood, network, arguments)
    summary = {"notes": list(notes.values()), **_reading(network), "layout": "whole", "fluxes": {}}
    figures = {"mean": found.mean, "extraction": found.extraction, "exchange": found.exchange}
    return found, summary | figures | {"hypoxic_fraction": found.hypoxic_fraction()}


def _given_conditions(arguments: Namespace) -> NamedConditions:
    given: NamedConditions = []
    given += [(w, nd.Dirichlet(value, _where(w))) for w, value in arguments.dirichlet]
    given += [(w, nd.Inflow(value, _where(w))) for w, value in arguments.inflow]
    given += [(w, nd.Robin(value, _where(w), coefficient=k)) for w, value, k in arguments.robin]
    wells = named([nd.Well(**own) for own in arguments.well], [])
    return given + [(str(name), well) for name, well in wells.items()]


def _require_one_model(arguments: Namespace) -> None:
    own = [arguments.has_kappa, arguments.source, arguments.layout, arguments.degree != 1]
    require_oxygen_flags_fit(arguments)
    if (model := "--oxygen" if arguments.oxygen else arguments.blood and "--blood") and any(own):
        raise NetworkError(f"{model} takes no --kappa, --source, --layout or --degree.")
    if model == "--blood" and arguments.accuracy:
        raise NetworkError("--blood is exact on each vessel, so it takes no --accuracy.")
    if arguments.accuracy is None and (arguments.goal or arguments.max_cells):
        raise NetworkError("--goal and --max-cells need --accuracy, such as 0.01 for 1 %.")
    if arguments.haematocrit is not None and not model:
        raise NetworkError("--haematocrit needs --blood.")


def _reading(network: Network) -> Summary:
    return {"reading": network.reading, "units": network.units, "repairs": network.repairs}


def _reading_lines(result: Summary, width: int) -> list[str]:
    lines = [f"{'' if k else 'read as':<{width}}{note}" for k, note in enumerate(result["reading"])]
    units = ", ".join(
        f"{quantity} in {printable(unit)}" for quantity, unit in result["units"].items()
    )
    return lines + [f"{'units':<{width}}{units}"] * bool(units)


def _tolerance(arguments: Namespace) -> dict[str, float]:
    return {} if arguments.tolerance is None else {"tolerance": arguments.tolerance}


def _network(arguments: Namespace) -> tuple[Network, float | None]:
    """The file's network with the repairs made, and the h that it must still be refined to."""
    groups, meshing = chosen_groups(arguments), meshing_options(arguments)
    described = (arguments.encoding, arguments.edges, arguments.format, arguments.columns)
    chosen = {"soma": arguments.soma, "unit": arguments.unit, "seed": arguments.seed}
    source = as_source(arguments.file, *described, arguments.dimension, groups, **chosen)
    network, h = read_unrefined(source, arguments.h, arguments.aperture, meshing, ["tolerance"])
    if arguments.weld:
        network = network.weld(**_tolerance(arguments))
    if arguments.collapse:
        network = network.collapse(**_tolerance(arguments))
    if arguments.keep_largest:
        network = network.keep_largest()
    for field in ("radius", "aperture"):
        if (least := getattr(arguments, f"min_{field}")) is not None:
            network = at_least(network, field, least)
    return network, h


def _problem(
    arguments: Namespace,
) -> tuple[Network, float | None, NamedConditions, dict[str, str]]:
    """The network, h, the conditions by the name of their place, and notes on what was chosen."""
    network, h = _network(arguments)
    if arguments.whole_sides:
        network.tags |= {s: Side(s, arguments.side_width or 0).facets(network) for s in SIDES}
    elif arguments.side_width:
        boundary = network.topology.facets[network.topology.boundary]
        network.tags |= {
            s: boundary[on_side(network, s, boundary, arguments.side_width)] for s in SIDES
        }

    def conditions() -> NamedConditions:
        own = [(f"the file's {type(bc).__name__} nodes", bc) for bc in network.bcs]
        return _given_conditions(arguments) or own or [("boundary", nd.Dirichlet(0))]

    notes = {}
    if arguments.dirichlet or arguments.inflow or arguments.robin or arguments.well:
        if network.bcs:
            notes["replaced"] = "The conditions given replace the file's own."
    elif arguments.oxygen and takes_given_flows(network, arguments):
        notes["flows"] = "Using the file's flows and haematocrits. --blood would solve for them."
    elif network.bcs:
        notes["file"] = (
            "Using the file's boundary conditions."
            + f" Where they fix no value, the mean is {arguments.mean or 0:g}."
            * (not arguments.until)
        )
    elif arguments.blood or arguments.oxygen:
        flag = "--blood" if arguments.blood else "--oxygen"
        raise NetworkError(f"{flag} needs conditions, such as --dirichlet 17=8000.")
    else:
        notes["paper"] = (
            "No boundary conditions given: solving the paper's problem, "
            f"f = {arguments.source_text or 1} and u = 0 on the boundary."
        )
    if arguments.keep_anchored:
        network = network.keep_anchored([bc for _, bc in conditions()])
    warn_of_findings(network, arguments)
    return network, h, conditions(), notes


def _where(text: str) -> Where:
    text = text.strip()
    if text == "boundary":
        return None
    names = [as_label(name.strip()) for name in text.removeprefix("node:").split(",")]
    return names if len(names) > 1 or text.startswith("node:") else names[0]


def _kappa(mesh: "nd.NetworkMesh", arguments: Namespace) -> Coefficient:
    poiseuille = partial(nd.poiseuille, units=mesh.network.units)
    laws: dict[str, tuple[Callable[..., Coefficient], str]] = {
        "poiseuille": (poiseuille, "radius"),
        "cubic": (nd.cubic_law, "aperture"),
    }
    kappa = arguments.kappa
    if kappa.lower() in laws:
        law, field = laws[kappa.lower()]
        return law(mesh.field(field), arguments.viscosity or 1.0)
    if arguments.viscosity:
        raise NetworkError("--viscosity needs --kappa poiseuille or --kappa cubic.")
    return number_or_field(kappa)


def _fluxes(solution: "nd.Solution", bcs: NamedConditions) -> dict[str, float]:
    """The outflow at each place that has conditions."""
    leaving, bcs = solution.fluxes.by_facet(), without_wells(bcs)
    placed = solution.mesh.places.of_conditions([bc for _, bc in bcs])
    return {
        name.strip(): float(leaving[list(set(f.tolist()))].sum())
        for (name, _), f in zip(bcs, placed, strict=True)
    }


def _format(result: Summary) -> str:
    from ..results.bounds import describe_error

    balance = (
        "in {inflow:.6g}, out {outflow:.6g}, sources {sources:.6g}, relative error {imbalance:.1e}"
    )
    lines = [
        *_reading_lines(result, width=10),
        *result["notes"],
        f"size      {counted(result['cells'], 'cell')}, {counted(result['domains'], 'domain')}, "
        f"{counted(result['unknowns'], 'unknown')}, {counted(result['ranks'], 'rank')}, "
        f"{result['layout']} layout",
        f"time      {result['time']:g}"
        if "time" in result
        else f"solver    {result['solver']}, {counted(result['iterations'], 'iteration')}",
        "u         from {:.6g} to {:.6g} at the nodes".format(*result["range"]),
        *(f"outflow   {flux:.6g} at {printable(name)}" for name, flux in result["fluxes"].items()),
        *(
            f"well      {printable(name)}: value {well['value']:.6g}, rate {well['rate']:.6g}, in "
            + counted(len(well["by_fracture"]), "fracture")
            for name, well in result.get("wells", {}).items()
        ),
        *(f"observed  {printable(k)}: {v:.6g}" for k, v in result.get("observed", {}).items()),
    ]
    if "balance" in result:
        lines.append(f"balance   {balance.format(**result['balance'])}")
    if "accuracy" in result:
        lines.append(f"accuracy  {describe_error(result['accuracy'], result['bounds'])}")
    lines += [f"wrote     {path}" for path in result["written"]]
    return "\n".join(lines)


def message_text(message: object) -> str:
    """Return a message as text. Of a PETSc error, keep the cause and drop the C stack."""
    lines = str(message).split("\n")
    if type(message).__module__.startswith("petsc4py"):
        causes = [line.partition("] ")[2] for line in lines[1:] if "() at " not in line]
        return f"PETSc: {' '.join(causes) or lines[0]}. Check the options with one dash."
    return "\n".join(lines)
