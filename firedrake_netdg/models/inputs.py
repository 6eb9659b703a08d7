"""How every model reads its inputs: anew for each solve or step, or else a change raises."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..adaptivity.transfer import Transfer
from ..caching import Cached, Same
from ..errors import NetworkError, warn
from ..forms.coefficients import is_zero
from ..mesh.base import BaseMesh
from ..network.conditions import Condition
from ..network.schedule import Schedule
from ..network.wells import Well


class Model:
    """A model's arguments are its attributes."""

    #: The attributes that a user may set at any time.
    INPUTS: ClassVar[tuple[str, ...]] = ()
    #: Those that stay as they were given, each with what to do instead.
    FIXED: ClassVar[dict[str, str]] = {"mesh": "Make a new model on the other mesh."}

    def __init__(self, mesh: BaseMesh) -> None:
        self.mesh = require_mesh(mesh)
        self._built = Cached[None](mesh.comm)

    def __setattr__(self, name: str, value: object) -> None:
        # "model.u += 1" changes the Function, and then assigns that same one.
        if name in self.FIXED and vars(self).get(name, value) is not value:
            raise NetworkError(
                f"The {name} of this {type(self).__name__} cannot be replaced. {self.FIXED[name]}"
            )
        super().__setattr__(name, value)

    def _read_inputs(self) -> None:
        """Build again if an attribute, the network's data or the mesh's coordinates changed."""
        mesh = self.mesh
        mesh.refresh()
        self._built.get(
            (mesh.moves, self._snapshot([self._inputs(), mesh.given.tags])), self._build
        )

    def _inputs(self) -> list[object]:
        return [getattr(self, name) for name in self.INPUTS]

    def _build(self) -> None:
        """Make whatever depends on the inputs."""

    def data(self) -> Iterator[tuple[str, Expr | Schedule, BaseMesh]]:
        """The formulas and schedules among its inputs, each with its name and the mesh."""
        for name in self.INPUTS:
            yield from ((*own, self.mesh) for own in _data_in(name, getattr(self, name)))

    def _snapshot(self, value: object) -> object:
        """Something that equals a later snapshot unless the value was edited or replaced."""
        if isinstance(value, np.ndarray):
            return value.shape, value.tolist() if value.dtype == object else value.tobytes()
        if isinstance(value, Well):  # its rate and its value are read at each stage
            return Same(value), value.name
        if isinstance(value, Condition):
            where = self.mesh.places.select(value.where) if callable(value.where) else None
            return type(value), self._snapshot([vars(value), where])
        if isinstance(value, Mapping):
            return {key: self._snapshot(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._snapshot(item) for item in value]
        return Same(value) if isinstance(value, Expr) else value


class Adaptive(Model, ABC):
    """A model that ``solve(accuracy=)`` can take to finer meshes."""

    @abstractmethod
    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> "Adaptive":
        """The same problem on the new meshes, with at least this degree."""

    def followed(self, followers: Sequence[Transfer], least_degree: int) -> "Adaptive":
        """The released name of `transferred`."""
        return self.transferred(followers, least_degree)


def _data_in(name: str, value: object) -> Iterator[tuple[str, Expr | Schedule]]:
    if isinstance(value, Expr | Schedule):
        yield name, value
    elif isinstance(value, Condition):
        kind = type(value).__name__
        name = (
            f"the well {value.name or 'well'!r}"
            if isinstance(value, Well)
            else f"the {kind} condition"
        )
        yield from _data_in(name, vars(value))
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            if not isinstance(item, int | float):
                yield from _data_in(name, item)


def require_mesh(mesh: object) -> BaseMesh:
    if not isinstance(mesh, BaseMesh):
        raise NetworkError(
            f"Expected NetworkMesh(network) or BulkMesh(bulk), but got {type(mesh).__name__}."
        )
    return mesh


def require_degree(degree: object, lowest: int = 1) -> int:
    if not isinstance(degree, int | np.integer) or degree < lowest:
        raise NetworkError(
            f"The degree is {degree!r}, but must be a whole number, at least {lowest}."
        )
    return int(degree)


def require_same_ranks(meshes: Sequence[BaseMesh]) -> None:
    if any(meshes[0].comm.Compare(mesh.comm) > MPI.CONGRUENT for mesh in meshes):
        raise NetworkError("All meshes must be on the same MPI ranks. Give them one comm.")


def warn_if_cut(mesh: BaseMesh, kappa: object = 1) -> None:
    """A species with a `kappa` of 0 does not move, and so needs no wall."""
    if getattr(mesh.given, "is_cut", False) and not is_zero(kappa):
        warn(
            "The rock is cut along its fractures, so on its own it takes them for sealed walls. "
            "Join it to their problem with Coupled."
        )
