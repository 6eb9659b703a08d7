"""``netdg solve FILE --until T``."""

from argparse import Namespace
from collections.abc import Hashable
from contextlib import suppress

import numpy as np

import firedrake_netdg as nd

from ..errors import NetworkError, listing
from ..io.text import as_label
from .shared import Summary, flags, number_or_field

#: The history has so many times.
READINGS = 201
_OWN = ("storage", "initial", "observe", "log_from")
_STEADY = ("blood", "oxygen", "goal", "max_cells", "layout")


def require_time_flags_fit(arguments: Namespace) -> None:
    if arguments.until is None:
        if given := flags(name for name in _OWN if getattr(arguments, name)):
            raise NetworkError(f"{given[0]} needs --until, the time at which the run ends.")
        return
    steady = flags(name for name in _STEADY if getattr(arguments, name))
    if steady := steady + ["--mean"] * (arguments.mean is not None):
        raise NetworkError(f"--until cannot be combined with {listing(steady)}.")
    if arguments.log_from and arguments.log_from >= arguments.until:
        raise NetworkError("--log-from must be before --until.")


def time_options(arguments: Namespace) -> dict[str, object]:
    """The arguments that a model in time takes beyond those of a steady one."""
    return {
        "storage": number_or_field(arguments.storage or "1"),
        "initial": number_or_field(arguments.initial or "0"),
        "solver_parameters": arguments.solver,
        "options_prefix": "",
    }


def run(model: "nd.TransientDiffusion | nd.Coupled", arguments: Namespace) -> Summary:
    """Run the model. The summary has its "history" if anything is observed, as wells are."""
    until, first = arguments.until, arguments.log_from
    times = np.geomspace(first, until, READINGS) if first else np.linspace(0, until, READINGS)
    wells = list(model.well_readers())
    what = {text.strip(): _target(text.strip(), wells) for text in arguments.observe}
    if not (what := what or {str(name): name for name in wells}):
        model.run(until, accuracy=arguments.accuracy)
        return {"time": until}
    history = model.observe(times, what, accuracy=arguments.accuracy)
    last = {name: float(history[name][-1]) for name in what}
    return {"time": until, "observed": last, "history": history}


def _target(text: str, wells: list[Hashable]) -> object:
    if text in wells:
        return text
    if "," in text:
        with suppress(ValueError):
            return [float(word) for word in text.split(",")]
    return as_label(text.removeprefix("node:"))
