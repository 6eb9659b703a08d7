"""Boundary conditions, as plain data."""

from dataclasses import dataclass, field

from ..aliases import Coefficient, Where


@dataclass(eq=False)
class Condition:
    """A value and the place where it holds.

    Parameters
    ----------
    value
        A number, a `Schedule`, a UFL expression on ``mesh.whole``, a dict by domain, or a sequence
        with one number for each node label in `where`.
    where
        A tag, node labels, or a predicate on the coordinates ``x[0], x[1], x[2]`` of
        boundary facets. None is all of the boundary that no other condition names.
    """

    value: Coefficient
    where: Where = None


class Dirichlet(Condition):
    """u = value."""


class Inflow(Condition):
    """`value` flows into the network: at each node, or per unit length of a plane's edge."""


@dataclass(eq=False)
class Robin(Condition):
    """``coefficient * (u - value)`` flows out of the network."""

    coefficient: Coefficient = field(default=1.0, kw_only=True)
