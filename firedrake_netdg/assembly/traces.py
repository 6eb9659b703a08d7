"""The sides of each fracture."""

import numpy as np

from ..errors import NetworkError, counted
from ..mesh.base import BaseMesh
from ..mesh.elements import barycentric
from ..network import geometry
from ..network.cutting import WALLS, coinciding
from ..network.topology import FACET_CORNERS, ragged_range
from .samples import Samples

_REMEDY = "Take both from one Bulk, as BulkMesh(rock) and NetworkMesh(rock.network)."


class Sides:
    """Which of the rock's facets lie on each cell of a fracture network.

    Attributes
    ----------
    facets : (fine cells of the network, 2) array
        The second is -1 for a fracture in the rock's boundary.
    """

    def __init__(self, bulk: BaseMesh, network: BaseMesh) -> None:
        self._bulk, self._network = bulk, network
        rock, fine = bulk.given, network.fine
        walls = rock.topology.find(rock.tags.get(WALLS, rock.topology.facets[:0]))
        walls = walls[rock.topology.valence[walls] == 1]
        cell = coinciding(rock.points[rock.topology.facets[walls]], fine.points[fine.cells])
        sides = np.bincount(cell + 1, minlength=len(fine.cells) + 1)[1:]
        if network.refinements or not sides.all():
            stray = np.unique(fine.parent[(sides == 0) | bool(network.refinements)])
            raise NetworkError(
                f"The meshes do not conform: the rock is not cut along "
                f"{network.given.describe_cells(stray)}. {_REMEDY} Refine by meshing it with a "
                "smaller h. For a mesh of your own, use Bulk(points, cells, network=network)."
            )
        if (bare := walls[cell < 0]).size:
            raise NetworkError(
                f"The rock is cut at {counted(bare.size, 'facet')} where the network has no "
                f"fracture, as at {bulk.places.describe(bare[0])}. That would seal it. {_REMEDY}"
            )
        self.facets = np.full((len(sides), 2), -1)
        self.facets[ragged_range(sides)] = walls[np.argsort(cell, kind="stable")]

    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """The local network cell and the rock's facet, for each side of an owned cell."""
        partition = self._network.partition
        facets = self.facets[partition.cell_ids[: partition.owned]]
        return np.nonzero(facets >= 0)[0], facets[facets >= 0]

    def samples(self, reference: np.ndarray, fractions: np.ndarray) -> Samples:
        """At the same reference points in each cell, which stand for `fractions` of it."""
        rock, partition = self._bulk.given, self._network.partition
        (cells, facets), count = self.own(), len(reference)
        bulk_cells = rock.topology.facet_cell[facets]
        side = (rock.topology.cell_facets[bulk_cells] == facets[:, None]).argmax(axis=1)
        on_side = FACET_CORNERS[rock.dimension + 1][side]
        theirs = geometry.in_space(rock.points[rock.cells[bulk_cells[:, None], on_side]])
        ours = geometry.in_space(self._network.fine.points[partition.corner_ids[cells]])
        nearest = geometry.norms(ours[:, :, None] - theirs[:, None]).argmin(axis=2)
        corner = np.eye(rock.dimension + 1)[np.take_along_axis(on_side, nearest, axis=1)]
        weights = (barycentric(reference) @ corner).reshape(-1, rock.dimension + 1)
        return Samples(
            self._bulk,
            self._network,
            cells=np.repeat(cells, count),
            reference=np.tile(reference, (len(cells), 1)),
            measures=np.outer(partition.measures[cells], fractions).ravel(),
            rows=np.arange(len(weights)),
            bulk_cells=np.repeat(bulk_cells, count),
            weights=weights,
            shares=np.ones(len(weights)),
        )
