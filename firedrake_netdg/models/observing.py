"""`observe`, which every model in time has, and the things that it can observe."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, listing, printable
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from ..mesh.elements import tabulate
from ..mesh.locator import Locator
from ..mesh.partition import cell_values
from ..mesh.sampling import node_reader, values_in_bulk
from ..network import geometry
from ..network.labels import find_labels, label_array
from ..parallel import total
from ..results.history import History
from ..stepping.observer import Observer
from ..stepping.run import InTime, Runs, clock_of

Reader = Callable[[], object]
#: A point may miss a network by this fraction of the nearest cell's size.
OFF_THE_NETWORK = 0.05


class Observing(ABC):
    """A model in time, or several that step as one."""

    _runs: Runs

    @abstractmethod
    def _stepped(self) -> Sequence[InTime]: ...

    @abstractmethod
    def step(self, dt: float) -> None: ...

    def observe(
        self,
        times: ArrayLike,
        what: Mapping[Hashable, Any] | Iterable[Hashable],
        *,
        accuracy: float | None = None,
    ) -> History:
        """Run to the last of the `times` with chosen steps, and return values at each of them.

        Parameters
        ----------
        times
            None may be before the model's present time. They need not be in order.
        what
            A dict from names to a well's name, a node, a point, or a function of no arguments that
            returns a number or an array. A list of wells and nodes gives each its own name. Among
            several models, a node is that of the first network, and a point is in the first model
            that has it.
        accuracy
            As for `run`.
        """
        models = self._stepped()
        clock = clock_of(models)
        if not isinstance(what, Mapping):
            lone = isinstance(what, str) or not isinstance(what, Iterable)
            items = [what] if lone else list(what)
            what = {own if isinstance(own, Hashable) else str(own): own for own in items}
        if not what:
            raise NetworkError("There is nothing to observe. Name a well, a node or a point.")
        wells = {name: read for own in models[::-1] for name, read in own.well_readers().items()}
        readers = {name: _reader(name, own, wells, clock.models) for name, own in what.items()}
        observer = Observer(times, readers, clock.now)
        if (until := observer.times[-1]) > clock.now:
            self._runs.run(self, models, until, None, accuracy=accuracy, observer=observer)
        return observer.history(clock.models[0].mesh.comm)


def _reader(
    name: Hashable, target: Any, wells: Mapping[Hashable, Reader], models: Sequence[Any]
) -> Reader:
    if callable(target):
        return target
    if isinstance(target, Hashable):
        with suppress(TypeError):  # a tuple of arrays
            if target in wells:
                return wells[target]
            for model in sorted(models, key=lambda own: isinstance(own.mesh, BulkMesh)):
                if (node := _node(model.mesh, target)) is not None:
                    return node_reader(model.mesh, model.function, node)
    point = np.zeros(0)
    with suppress(TypeError, ValueError):
        point = np.array(target, dtype=float)
    if point.shape in [(2,), (3,)] and np.isfinite(point).all():
        return _point_reader(name, point, models)
    raise NetworkError(
        f"Cannot observe {printable(target)!r}, which is no well, node, tag of one node, point or "
        f"function. The wells are: {listing(wells) or 'none'}."
    )


def _node(mesh: BaseMesh, label: Hashable) -> int | None:
    given = mesh.given
    if label in given.tags and np.size(given.tags[label]) == 1:
        return int(np.ravel(given.tags[label])[0])
    node = int(find_labels(given.node_labels, label_array([label]))[0])
    return node if node >= 0 and (given.cells == node).any() else None


def _point_reader(name: Hashable, point: np.ndarray, models: Sequence[Any]) -> Reader:
    for model in models:
        mesh, u = model.mesh, model.function
        space = mesh.whole.geometric_dimension
        if len(point) < mesh.given.points.shape[1] or point[space:].any():
            continue
        x = geometry.in_space(point[None])[:, :space]
        if isinstance(mesh, BulkMesh):
            if np.isfinite(values_in_bulk(mesh, u, x)[0]):
                return lambda: values_in_bulk(mesh, u, x)[0]  # noqa: B023
        elif reader := _on_network(mesh, u, x):
            return reader
    raise NetworkError(
        f"The point {geometry.format_point(point)} of {printable(name)!r} is not on the mesh, "
        f"which spans {' to '.join(map(geometry.format_point, models[0].mesh.given.box))}. Move it "
        "onto the mesh, or put a Well with no rate there."
    )


def _on_network(mesh: BaseMesh, u: fd.Function, x: np.ndarray) -> Reader | None:
    """The mean over the cells that are nearest, which no partition changes."""
    cells, reference = Locator(mesh.whole).all_nearest(x[0], OFF_THE_NETWORK)
    if not (count := total(mesh.comm, np.array(len(cells))).item()):
        return None
    weights = tabulate(u.ufl_element(), reference).T / count if len(cells) else 0.0
    return lambda: total(mesh.comm, np.sum(cell_values(u)[cells] * weights)).item()
