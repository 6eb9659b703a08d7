"""A network's arrays, and the networks that derive from them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, counted, listing
from . import geometry
from .conditions import Condition
from .labels import find_labels, label_array, repeated_labels
from .simplices import Simplices
from .topology import Topology
from .validation import checked_cells, checked_data, checked_points, checked_tags

#: For a function that returns the kind of network that it was given.
AnyNetwork = TypeVar("AnyNetwork", bound="NetworkCore")


class NetworkCore(Simplices):
    """All that checks, repairs and meshing need of a `Network`, which offers them as methods."""

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        domains: ArrayLike | None = None,
        cell_data: Mapping[str, ArrayLike] | None = None,
        point_data: Mapping[str, ArrayLike] | None = None,
        *,
        node_labels: Sequence[Hashable] | np.ndarray | None = None,
        cell_labels: Sequence[Hashable] | np.ndarray | None = None,
        tags: Mapping[Any, ArrayLike] | None = None,
        bcs: Sequence[Condition] = (),
        box: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        points = checked_points(points)
        self.cells = checked_cells(cells, len(points))
        # UFL takes the two normals of a facet to be opposite unless the mesh is immersed.
        self.points = geometry.in_space(points, self.cells.shape[1])
        self.points.flags.writeable = self.cells.flags.writeable = False
        self.node_labels = _labels(node_labels, len(points), "point")
        self.cell_labels = _labels(cell_labels, len(self.cells), "cell")
        self.cell_data = checked_data(cell_data or {}, len(self.cells), "cell")
        self.point_data = checked_data(point_data or {}, len(points), "point")
        self.domain_labels = None
        if domains is not None:
            given = checked_data({"domains": domains}, len(self.cells), "cell")
            self.domain_labels = given["domains"]
        if node_labels is not None and (twice := repeated_labels(self.node_labels)).size:
            raise NetworkError(
                f"Node labels must differ, but {listing(self.node_labels[twice])} occurs again."
            )
        if (bad := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
            raise NetworkError(
                f"NaN or infinite coordinates at {self.describe_nodes(bad)}. "
                "Correct or remove these points."
            )
        self.tags = checked_tags(tags, self) if tags else {}
        self.bcs = list(bcs)
        self._box = None if box is None else np.reshape(np.array(box, dtype=float), (2, -1))
        #: What each repair that led to this network changed, in words.
        self.repairs: tuple[str, ...] = ()
        self.units = dict(units or {})
        #: The fractures that meshing left just apart, as (name, name, distance).
        self.near_misses: tuple[tuple[Hashable, Hashable, float], ...] = ()
        #: If meshing left out the clusters that join no two of some sides, those sides.
        self.kept_between: tuple[str, ...] = ()

    @property
    def measures(self) -> np.ndarray:
        """The area or the true length of each cell."""
        straight = geometry.measures(self.points[self.cells])
        return np.fmax(straight, self._given_lengths()) if self.dimension == 1 else straight

    def _given_lengths(self) -> np.ndarray:
        lengths = np.asarray(self.cell_data.get("length", np.full(len(self.cells), np.nan)))
        if lengths.dtype.kind not in "fiu" or lengths.ndim != 1 or np.isinf(lengths).any():
            raise NetworkError("Cell data 'length' must be finite numbers. Correct or rename it.")
        return lengths

    def shorter_than_chord(self) -> np.ndarray:
        """The segments whose given length is impossible, by more than a file's rounding."""
        chords = geometry.measures(self.points[self.cells])
        return np.flatnonzero(self._given_lengths() < chords * (1 - 1e-3))

    def describe_cells(self, cells: np.ndarray) -> str:
        """Name some cells, or their fractures, for a message."""
        if "fracture" in self.cell_data:
            names = dict.fromkeys(self.cell_data["fracture"][cells].tolist())
            return f"fracture{'s' * (len(names) > 1)} {listing(names)}"
        kind = "edge" if self.dimension == 1 else "triangle"
        described = (
            f"{kind} {self.cell_labels[c]} (nodes {listing(self.node_labels[self.cells[c]])})"
            for c in cells
        )
        return listing(described, len(cells), most=3)

    @abstractmethod
    def _like(self, *arrays: Any, **options: Any) -> Any:
        """A new Network."""

    def derive(
        self, points: np.ndarray, cells: np.ndarray, parent: np.ndarray, **changes: Any
    ) -> Self:
        """A network whose cells inherit from the cells `parent`, and that keeps all else."""
        inherited: dict[str, Any] = {
            "domains": None if self.domain_labels is None else self.domain_labels[parent],
            "cell_data": {name: np.asarray(data)[parent] for name, data in self.cell_data.items()},
            "cell_labels": self.cell_labels[parent],
            "point_data": self.point_data,
            "node_labels": self.node_labels,
            "tags": self.tags,
            "bcs": self.bcs,
            "box": self._box,
            "units": self.units,
        }
        derived = self._like(points, cells, **(inherited | changes))
        derived.repairs, derived.reading = self.repairs, self.reading
        derived.near_misses, derived.kept_between = self.near_misses, self.kept_between
        return derived

    def restrict(self, kept: np.ndarray, target: np.ndarray | None = None) -> Self:
        """The cells `kept`, with each point replaced by its `target` and unused points gone."""
        target = np.arange(len(self.points)) if target is None else target
        used = np.unique(target[self.cells[kept]])
        renumbered = find_labels(used, target)
        cells, labels = renumbered[self.cells[kept]], self.node_labels[used]
        topology = Topology(cells, len(used))
        tags = {name: renumbered[facets] for name, facets in self.tags.items()}
        bcs = []
        for bc in self.bcs:
            named = cast(Sequence[Hashable], bc.where)  # a file's conditions name nodes
            nodes = renumbered[find_labels(self.node_labels, label_array(named))]
            if (nodes >= 0).any():
                values = np.broadcast_to(np.asarray(bc.value), nodes.shape)[nodes >= 0]
                bcs.append(replace(bc, value=values, where=labels[nodes[nodes >= 0]].tolist()))
        return self.derive(
            self.points[used],
            cells,
            kept,
            point_data={name: data[used] for name, data in self.point_data.items()},
            node_labels=labels,
            tags={name: facets[topology.find(facets) >= 0] for name, facets in tags.items()},
            bcs=bcs,
            box=self.box,  # "xmin" must not move to another place
        )

    def __repr__(self) -> str:
        cells = counted(len(self.cells), "segment" if self.dimension == 1 else "triangle")
        return (
            f"<Network of {cells}, {counted(len(self.points), 'node')} and "
            f"{counted(self.num_domains, 'domain')} in {self.points.shape[1]}D>"
        )


def _labels(labels: Sequence[Hashable] | np.ndarray | None, count: int, kind: str) -> np.ndarray:
    if labels is None:
        return np.arange(count)
    if len(labels) != count:
        raise NetworkError(f"{len(labels)} labels for {counted(count, kind)}. Give one for each.")
    return label_array(labels)
