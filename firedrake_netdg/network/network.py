"""The Network class."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError, counted, listing
from . import geometry, graphs, health, merging, refinement, repair
from .conditions import Condition
from .labels import extend_labels, find_labels, label_array, repeated_labels
from .simplices import Simplices
from .topology import Topology
from .validation import checked_cells, checked_data, checked_points, checked_tags

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

    from ..meshing.sets import FractureSet


class Network(Simplices):
    """Segments or triangles that share points.

    Parameters
    ----------
    points : (N, 2) or (N, 3) array
    cells : (C, 2) or (C, 3) array
        Indices into `points`.
    domains : (C,) array, optional
        Labels that split domains further than the junctions do.
    cell_data, point_data : dict of arrays, optional
        Cell data ``"length"`` is the true length of a curved segment or a loop.
    node_labels, cell_labels : sequences, optional
        The names used in ``where``, messages and results. The default is the index.
    tags : dict, optional
        Named sets of facets: point indices on segments, pairs of them on triangles.
    bcs : sequence, optional
        Conditions at node labels that belong to the network, as those of a file do.
    box : (2, g) array, optional
        The corners that ``"xmin"`` to ``"zmax"`` refer to. The default is the bounding box.
    units : dict, optional
        The unit of each quantity that has a known one, such as ``{"length": "mm"}``.

    Examples
    --------
    >>> Network([[0, 0], [1, 0], [2, 1], [2, -1]], [[0, 1], [1, 2], [1, 3]])
    <Network of 3 segments, 4 nodes and 3 domains in 2D>
    """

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

    @classmethod
    def from_networkx(cls, graph: nx.Graph) -> Network:
        """One segment for each edge, between the node attributes ``pos``.

        Other attributes become data, NaN or "" where missing. Nodes keep their labels.
        """
        return cls(**graphs.from_networkx(graph))

    @classmethod
    def from_polygons(
        cls, polygons: Sequence[ArrayLike], h: float | None = None, **options: Any
    ) -> Network:
        """Intersect planar fractures and mesh them conformingly.

        The cell data "fracture" names each cell's fracture, and the tags "xmin" to "zmax" hold
        the boundary on the sides of the box.

        Parameters
        ----------
        polygons
            For each fracture, its corners in order, as an (n, 3) array.
        h
            The cell size to aim at. The default is a thirtieth of the box's diagonal.
        h_intersections
            A smaller size at the intersections.
        box
            (lowest corner, highest corner), to clip to. The default is the bounding box.
        names, data
            Each fracture's name, and a dict of arrays with a value for each, such as "aperture".
        tolerance
            Gaps up to this fraction of the box's diagonal are closed. The default is 1e-7.
        timeout
            The seconds after which meshing is stopped.
        between
            Sides, such as ("xmin", "xmax"). Only the clusters that join two of them are meshed.
        """
        from ..meshing.fractures import mesh_fractures

        return mesh_fractures(polygons, 2, h, rock=None, **options)[0]

    @classmethod
    def from_segments(
        cls, segments: Sequence[ArrayLike], h: float | None = None, **options: Any
    ) -> Network:
        """As `from_polygons`, for traces in the plane: ((x0, y0), (x1, y1)), or polylines."""
        from ..meshing.fractures import mesh_fractures

        return mesh_fractures(segments, 1, h, rock=None, **options)[0]

    @classmethod
    def from_ellipses(
        cls,
        centres: ArrayLike,
        radii: ArrayLike,
        normals: ArrayLike,
        h: float | None = None,
        *,
        major_axes: ArrayLike | None = None,
        corners: int | None = None,
        **options: Any,
    ) -> Network:
        """As `from_polygons`, for discs or ellipses. Each becomes a polygon.

        Parameters
        ----------
        centres, normals : (n, 3) arrays
        radii : (n,) or (n, 2) array
            For ellipses, the half axes along `major_axes` and across them.
        major_axes : (n, 3) array
        corners
            So many lie on each ellipse: 16 have 97.4 % of its area, and 32 have 99.4 %. By default
            16 lie just outside it, and keep its area.
        """
        from ..meshing.ellipses import ellipse_polygons

        polygons = ellipse_polygons(centres, radii, normals, major_axes, corners)
        return cls.from_polygons(polygons, h, **options)

    @classmethod
    def from_sets(
        cls,
        sets: Iterable[FractureSet],
        box: ArrayLike,
        h: float | None = None,
        *,
        seed: int = 0,
        corners: int | None = None,
        **options: Any,
    ) -> Network:
        """As `from_ellipses`, for random discs in a box. One `seed` gives one network.

        The cell data are "fracture", "set", "radius" and those of the sets.
        """
        from ..meshing.sets import draw

        polygons, data = draw(sets, box, seed, corners)
        return cls.from_polygons(polygons, h, box=box, data=data, **options)

    def to_networkx(self) -> nx.Graph:
        """A graph with ``pos`` and all data: a MultiGraph if there are parallel edges."""
        return graphs.to_networkx(self)

    @cached_property
    def domains(self) -> np.ndarray:
        """The number of each cell's domain."""
        return merging.without_empty_domains(self, self.topology.domains(self.domain_labels))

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

    def refine(self, times: int | None = None, *, h: float | None = None) -> Network:
        """Halve every cell `times` times (by default once), or until none is larger than `h`."""
        fine = refinement.refine(self, int(h is None) if times is None else times, h)
        cell_data = {name: data[fine.parent] for name, data in self.cell_data.items()}
        if self.dimension == 1 and "length" in cell_data:
            cell_data["length"] = geometry.measures(fine.points[fine.cells])
        return self.derive(
            fine.points,
            fine.cells,
            fine.parent,
            cell_data=cell_data,
            point_data={name: fine.interpolate(data) for name, data in self.point_data.items()},
            node_labels=extend_labels(self.node_labels, len(fine.points)),
            tags={name: fine.subdivide_facets(facets) for name, facets in self.tags.items()},
        )

    def extrude(self, height: float = 1.0, layers: int = 1) -> Network:
        """Sweep segments in the xy-plane along z, into `layers` rows of triangles."""
        if self.dimension != 1 or self.points[:, 2:].any():
            raise NetworkError("Only segments in the xy-plane can be extruded.")
        if not height > 0 or layers < 1:
            raise NetworkError(f"height and layers must be positive, not {height} and {layers}.")
        base = self.refine(0)
        count = len(base.points)
        points = np.tile(geometry.in_space(base.points), (layers + 1, 1))
        points[:, 2] = np.repeat(np.linspace(0, height, layers + 1), count)
        floors = count * np.arange(layers)[:, None, None]
        quads = np.hstack([base.cells, base.cells + count]) + floors
        parent = np.tile(np.repeat(np.arange(len(base.cells)), 2), layers)
        below = np.arange(len(points)) % count
        return base.derive(
            points,
            quads[:, :, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3),
            parent,
            point_data={name: data[below] for name, data in base.point_data.items()},
            node_labels=extend_labels(base.node_labels, len(points)),
            tags={name: nodes + floors + [0, count] for name, nodes in base.tags.items()},
            bcs=(),
            box=None,
        )

    def check(self, tolerance: float = repair.TOLERANCE) -> health.Report:
        """Report the network's structure and its defects, with the remedy for each."""
        return health.check(self, tolerance)

    def weld(self, tolerance: float = repair.TOLERANCE) -> Network:
        """Join nodes to the nodes and edges that they touch, within ``tolerance * size``.

        Segments that this makes coincide become one. Those that were parallel before stay so.
        """
        return repair.weld(self, tolerance)

    def collapse(self, tolerance: float = 0.0) -> Network:
        """Remove zero-size cells, edges up to ``tolerance * size`` and duplicate triangles."""
        return repair.collapse(self, tolerance)

    def keep_largest(self) -> Network:
        """Keep only the component with the greatest length or area."""
        return repair.keep_largest(self)

    def keep_anchored(self, bcs: Sequence[Condition] | None = None) -> Network:
        """Keep the components that a Dirichlet or Robin condition (by default its own) reaches."""
        return repair.keep_anchored(self, self.bcs if bcs is None else bcs)

    def plot(self, field: str | None = None, **options: Any) -> Axes:
        """Draw the network, coloured by data or by domain. Returns the matplotlib axes."""
        from .drawing import plot_network

        return plot_network(self, field, **options)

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

    def derive(
        self, points: np.ndarray, cells: np.ndarray, parent: np.ndarray, **changes: Any
    ) -> Network:
        """A network whose cells inherit from the cells `parent`, and that keeps all else."""
        inherited: dict[str, Any] = {
            "domains": None if self.domain_labels is None else self.domain_labels[parent],
            "cell_data": {name: data[parent] for name, data in self.cell_data.items()},
            "cell_labels": self.cell_labels[parent],
            "point_data": self.point_data,
            "node_labels": self.node_labels,
            "tags": self.tags,
            "bcs": self.bcs,
            "box": self._box,
            "units": self.units,
        }
        derived = Network(points, cells, **(inherited | changes))
        derived.repairs, derived.reading = self.repairs, self.reading
        derived.near_misses = self.near_misses
        return derived

    def restrict(self, kept: np.ndarray, target: np.ndarray | None = None) -> Network:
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
