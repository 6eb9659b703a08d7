"""Whether the cells round a well can show the paths of particles that meet it.

Fluid enters or leaves evenly over a well's cells, so no path within them is true.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..errors import printable, warn
from ..network import geometry
from ..results.particles import Particles
from ..results.solution import Solution
from ..results.wells import WellFlows

#: A path to or from a well must be so many times longer than the well's cells are wide.
SHORTEST = 3


class Cells(Protocol):
    """The cells of all flows in one numbering, as the particles' `FlowTables` have them."""

    corners: np.ndarray
    outflows: np.ndarray
    first_cells: np.ndarray
    first_well: int
    volume: float
    wells: WellFlows | None


def check_paths(
    flows: Sequence[Solution], tables: Cells, particles: Particles, inflows: np.ndarray | None
) -> None:
    """`inflows` are by node, for particles that did not start at given points."""
    if not tables.wells:
        return
    parts = [(f.fluxes.wells, first) for f, first in zip(flows, tables.first_cells, strict=False)]
    touched = [(own.wells, first + own.cells, np.abs(own.rates)) for own, first in parts if own]
    wells, cells, rates = map(np.concatenate, zip(*touched, strict=True))
    sizes = geometry.edge_lengths(tables.corners[cells]).mean(axis=1)
    leaving = tables.outflows[cells].clip(min=0).sum(axis=1) / tables.volume
    for k, (name, well) in enumerate(tables.wells.results.items()):
        own, node = wells == k, tables.first_well + k
        if not rates[own].any():
            continue
        size = np.average(sizes[own], weights=rates[own])
        is_inlet = inflows is not None and inflows[node] > inflows.sum() / 2
        lengths = particles.lengths[particles.reached([name]) | is_inlet]
        is_weak = well.rate < 0 and np.average(leaving[own] > rates[own], weights=rates[own]) > 0.5
        if lengths.size and size > 10 * well.radius and np.median(lengths) < SHORTEST * size:
            cause = (
                f"most paths that meet it are shorter than {SHORTEST} of them, with a median of "
                f"{np.median(lengths) / size:.2g}"
            )
        elif lengths.size and inflows is None and is_weak:
            share = rates[own].sum() / (rates[own] + leaving[own]).sum()
            cause = f"it draws {share:.2g} of what passes them, and so takes particles by chance"
        else:
            continue
        warn(
            f"The cells round the well {printable(name)!r} are too wide, at {size:.3g}: {cause}. "
            "Refine them, with refine(cells=)."
        )
