"""What the solves on a network, in rock and of oxygen have in common."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any, TypeAlias

import firedrake_netdg as nd

from ..errors import warn
from ..io.text import as_label
from ..network import health
from ..network.conditions import Condition
from ..network.network import Network
from ..network.repair import TOLERANCE

#: What a command prints, as text or as JSON.
Summary: TypeAlias = dict[str, Any]
#: Conditions, each with the name of its place.
NamedConditions: TypeAlias = list[tuple[str, Condition]]


def flags(names: Iterable[str]) -> list[str]:
    """Spell the names of arguments as the user types them."""
    return [f"--{name.replace('_', '-')}" for name in names]


def number_or_field(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def chosen_groups(arguments: Namespace) -> list[int | str] | None:
    return arguments.group and [as_label(name) for name in arguments.group]


def meshing_options(arguments: Namespace) -> dict[str, object]:
    names = ("box", "h_intersections", "tolerance", "timeout")
    return {name: getattr(arguments, name) for name in names}


def without_wells(bcs: NamedConditions) -> NamedConditions:
    return [(name, bc) for name, bc in bcs if not isinstance(bc, nd.Well)]


def warn_of_findings(network: Network, arguments: Namespace) -> None:
    """Warn of those findings of ``netdg check`` that change the answer."""
    tolerance = TOLERANCE if arguments.tolerance is None else arguments.tolerance
    for finding in health.findings(network, tolerance):
        if finding.matters:
            warn(f"The network has {finding}")
