"""The scheme's conservative fluxes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..forms.diffusion import DiffusionForms
from ..mesh.network_mesh import NetworkMesh
from ..mesh.partition import cell_values
from ..network.topology import FACET_CORNERS
from ..parallel import total, total_by


class Fluxes:
    """What leaves each cell through each of its facets, computed when first asked for.

    Parameters
    ----------
    open_facets
        The fine facets with a condition or a source.
    compute
        Gives the outflows, a (cells, facets) array, and the net source in each cell,
        both for all cells on this rank.
    """

    def __init__(
        self,
        mesh: NetworkMesh,
        open_facets: np.ndarray,
        compute: Callable[[], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self._mesh, self.open_facets, self._compute = mesh, open_facets, compute

    @classmethod
    def of(cls, forms: DiffusionForms, u: Any) -> Fluxes:
        mesh = forms.mesh

        @no_annotations
        def compute() -> tuple[np.ndarray, np.ndarray]:
            side, cell = (
                fd.TestFunction(mesh.functions.side_space),
                fd.TestFunction(mesh.functions.space("DG", 0)),
            )
            outflows = cell_values(fd.assemble(forms.outflow(u, side)))
            net = forms.sources(cell) - forms.reactions(u, cell)
            sources = (
                np.zeros(len(outflows)) if net.empty() else cell_values(fd.assemble(net))[:, 0]
            )
            return outflows, sources

        return cls(mesh, forms.open_facets, compute)

    @cached_property
    def _computed(self) -> tuple[np.ndarray, np.ndarray]:
        return self._compute()

    @property
    def outflows(self) -> np.ndarray:
        return self._computed[0]

    @property
    def sources(self) -> np.ndarray:
        return self._computed[1]

    def through(self, facets: np.ndarray, cells: np.ndarray | None = None) -> float:
        """The total outflow at some fine facets, from all local cells or from a mask of them."""
        mesh = self._mesh
        chosen = np.isin(mesh.partition.facet_ids, facets)
        if cells is not None:
            chosen &= cells[:, None]
        chosen[mesh.partition.owned :] = False
        return float(total(mesh.comm, self.outflows[chosen].sum())[0])

    def by_facet(self) -> np.ndarray:
        """What leaves the network at each fine facet."""
        mesh, owned = self._mesh, self._mesh.partition.owned
        count = len(mesh.fine.topology.facets)
        return total_by(mesh.comm, mesh.partition.facet_ids[:owned], self.outflows[:owned], count)

    def at_segment_ends(self) -> np.ndarray:
        """What leaves each of the network's segments at its first and at its second node."""
        mesh, owned = self._mesh, self._mesh.partition.owned
        corners, count = mesh.partition.corner_ids[:owned], len(mesh.network.cells)
        end = corners == mesh.fine.cells[mesh.partition.cell_ids[:owned], 1:]
        outer = corners < len(mesh.network.points)
        slots = (2 * mesh.partition.parents[:owned, None] + end)[outer]
        return total_by(mesh.comm, slots, self.outflows[:owned][outer], 2 * count).reshape(-1, 2)

    def balance(self) -> dict[str, float]:
        mesh, leaving = self._mesh, self.by_facet()
        inflow, outflow = abs(float(leaving[leaving < 0].sum())), float(leaving[leaving > 0].sum())
        owned = self.sources[: mesh.partition.owned]
        sources, gross = total(mesh.comm, np.array([owned.sum(), np.abs(owned).sum()])).tolist()
        imbalance = abs(inflow + sources - outflow) / (max(inflow, outflow, gross) or 1)
        return {"inflow": inflow, "outflow": outflow, "sources": sources, "imbalance": imbalance}


def flux_at_corners(mesh: NetworkMesh, outflows: np.ndarray) -> np.ndarray:
    """The lowest-order Raviart-Thomas field with these outflows, at each cell's corners."""
    corners, d = mesh.partition.corners(), mesh.network.dimension
    opposite = d * (d + 1) // 2 - FACET_CORNERS[d + 1].sum(axis=1)
    pull = np.einsum("cf,cfx->cx", outflows, corners[:, opposite] - corners[:, :1])
    spread = outflows.sum(axis=1)[:, None, None] * (corners - corners[:, :1])
    return (spread - pull[:, None]) / (d * mesh.partition.measures[:, None, None])
