"""Places that span a bulk and its network."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..aliases import Where
from ..errors import NetworkError, listing, warn
from ..mesh.base import BaseMesh
from ..network.cutting import rims_on, rims_passing
from .fluxes import Fluxes
from .wells import named_wells

_NOWHERE = np.empty(0, dtype=int)


class JointPlace(NamedTuple):
    """Fine facets of the bulk, and the share that each of the network's has in the place."""

    in_bulk: np.ndarray
    shares: np.ndarray


class JointPlaces:
    """A name is the bulk's if that has it, or with `network_first` the network's.

    `claims` are the bulk's facets with a condition, in groups by which prevails where they meet.
    """

    def __init__(self, bulk: BaseMesh, network: BaseMesh, claims: list[np.ndarray]) -> None:
        self._bulk, self._network, self._claims = bulk, network, claims
        self.has_fractures = network.given.dimension == bulk.given.dimension - 1

    def select(self, where: Where, network_first: bool = False) -> JointPlace:
        meshes = [self._bulk, self._network][:: -1 if network_first else 1]
        found = _select_in_either(meshes[0], meshes[1], where)[:: -1 if network_first else 1]
        shares = self.with_ends(found[0], where).shares
        shares[found[1]] = 1
        return JointPlace(found[0], shares)

    def with_ends(self, facets: np.ndarray, where: Where = None) -> JointPlace:
        """Some of the bulk's boundary, with the fractures that end in it.

        An end on the edge of that place belongs to the side whose condition it took. If the
        place is `where` a predicate holds, each end must pass that itself.
        """
        rock, fine = self._bulk.given, self._network.fine
        shares = np.zeros(self._network.places.count)
        if not self.has_fractures or not facets.size:
            return JointPlace(facets, shares)
        rank = np.full(self._bulk.places.count, len(self._claims))
        for order, claimed in reversed(list(enumerate(self._claims))):
            rank[claimed] = order
        ends, touched = rims_on(rock, rock.topology.boundary, fine)
        best = np.full(len(shares), len(self._claims))
        np.minimum.at(best, ends, rank[touched])
        at_place = ends[np.isin(touched, facets)]
        ends, touched = (each[rank[touched] == best[ends]] for each in (ends, touched))
        np.add.at(shares, ends, np.isin(touched, facets) / np.bincount(ends)[ends])
        if callable(where):
            of_other_sides = at_place[shares[at_place] == 0]
            shares[:] = 0
            shares[np.setdiff1d(rims_passing(rock, where, fine)[0], of_other_sides)] = 1
        return JointPlace(facets, shares)


class JointFluxes:
    """What leaves a bulk and its network together."""

    def __init__(self, bulk: BaseMesh, network: BaseMesh, ours: Fluxes, theirs: Fluxes) -> None:
        self._places, self._bulk, self._network = (
            JointPlaces(bulk, network, ours.claims),
            ours,
            theirs,
        )

    def at(self, where: Where) -> float:
        wells, rest = named_wells(self._bulk.wells or self._network.wells, where)
        in_wells = self._bulk.into_wells(wells) + self._network.into_wells(wells)
        return in_wells + sum(self._leaving(self._places.select(place)) for place in rest)

    def through(self, facets: np.ndarray) -> float:
        return self._leaving(self._places.with_ends(facets))

    def _leaving(self, place: JointPlace) -> float:
        return self._bulk.through(place.in_bulk) + float(self._network.by_facet() @ place.shares)


def _select_in_either(first: BaseMesh, second: BaseMesh, where: Where) -> list[np.ndarray]:
    """The facets in each mesh. A list may name tags of both."""
    if isinstance(where, list | set) and len(where) > 1:
        names = [name for name in where if isinstance(name, Hashable) and name in first.given.tags]
        if names and (others := [name for name in where if name not in names]):
            rest = _select_in_either(first, second, others)
            return [np.union1d(first.places.select(names), rest[0]), rest[1]]
    try:
        facets = first.places.select(where)
    except NetworkError as error:
        try:
            return [_NOWHERE, second.places.select(where)]
        except NetworkError as other:
            raise NetworkError(
                f"In the {_kind(first)}: {error} In the {_kind(second)}: {other}"
            ) from None
    if _kind(first) == "bulk" and _are_nodes_of(second, where):
        warn(
            f"The nodes {listing(where)} are taken as the bulk's, but the network has them too. "  # type: ignore[arg-type]
            "For those, give them a tag in the network, or ask the network's own result."
        )
    return [facets, _NOWHERE]


def _kind(mesh: BaseMesh) -> str:
    return type(mesh.given).__name__.lower()


def _are_nodes_of(mesh: BaseMesh, where: Where) -> bool:
    if not isinstance(where, list | np.ndarray) or np.asarray(where).dtype.kind not in "iu":
        return False
    return bool(np.isin(where, mesh.given.node_labels).all())
