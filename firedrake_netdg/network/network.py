"""The Network class."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import NetworkError
from . import geometry, graphs, health, merging, refinement, repair
from .conditions import Condition
from .core import NetworkCore
from .discs import FromDiscs
from .labels import extend_labels
from .validation import checked_tags

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


class Network(NetworkCore, FromDiscs):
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
            Gaps up to this fraction of the box's diagonal are closed. The default is 1e-7, or
            follows from the last digit if rounding has warped a polygon.
        timeout
            The seconds after which meshing is stopped.
        between
            Sides, such as ("xmin", "xmax"). Only the clusters that join two of them are meshed.
        """
        from ..meshing.fractures import mesh_fractures

        return mesh_fractures(Network, polygons, 2, h, rock=None, **options)[0]

    @classmethod
    def from_segments(
        cls, segments: Sequence[ArrayLike], h: float | None = None, **options: Any
    ) -> Network:
        """As `from_polygons`, for traces in the plane: ((x0, y0), (x1, y1)), or polylines."""
        from ..meshing.fractures import mesh_fractures

        return mesh_fractures(Network, segments, 1, h, rock=None, **options)[0]

    def to_networkx(self) -> nx.Graph:
        """A graph with ``pos`` and all data: a MultiGraph if there are parallel edges."""
        return graphs.to_networkx(self)

    def _like(self, *arrays: Any, **options: Any) -> Network:
        return Network(*arrays, **options)

    @cached_property
    def domains(self) -> np.ndarray:
        """The number of each cell's domain."""
        return merging.without_empty_domains(self, self.topology.domains(self.domain_labels))

    def refine(
        self, times: int | None = None, *, h: float | None = None, cells: ArrayLike | None = None
    ) -> Network:
        """Halve every cell `times` times (by default once), or until none is larger than `h`.

        With a mask of `cells` it halves only those, and splits others to conform.
        """
        times = int(h is None) if times is None else times
        if cells is None:
            return self.made_of(refinement.refine(self, times, h))
        return self.made_of(refinement.refine_some(self, cells, times, h))

    def made_of(self, fine: refinement.Refinement) -> Network:
        """The network of some finer cells, with this one's data, labels and tags."""
        cell_data = {name: np.asarray(data)[fine.parent] for name, data in self.cell_data.items()}
        if self.dimension == 1 and "length" in cell_data:
            cell_data["length"] = geometry.measures(fine.points[fine.cells])
        return self.derive(
            fine.points,
            fine.cells,
            fine.parent,
            cell_data=cell_data,
            point_data={k: fine.interpolate(np.asarray(v)) for k, v in self.point_data.items()},
            node_labels=extend_labels(self.node_labels, len(fine.points)),
            tags={k: fine.subdivide_facets(v) for k, v in checked_tags(self.tags, self).items()},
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
