"""Leave out the fractures that could carry no flow, before they are meshed.

A cluster is a connected component of the graph of intersections. It is kept if it reaches at least
two of the chosen sides of the box.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import NetworkError, counted, listing
from ..network.selection import SIDES
from ..network.topology import join
from .setting import Setting


def checked_sides(between: Sequence[str], dimension: int) -> list[str]:
    known = SIDES[: 2 * dimension]
    sides = list(dict.fromkeys(map(str, between))) if isinstance(between, Iterable) else []
    if len(sides) < 2 or not set(sides) <= set(known):
        raise NetworkError(
            f"between is {between!r}. Give two or more sides out of {', '.join(known)}."
        )
    return sides


def describe_left_out(names: np.ndarray, sides: Sequence[str]) -> str:
    count = counted(len(names), "fracture")
    return f"left out {count} that join no two of {', '.join(sides)}: {listing(names, len(names))}"


def joining(links: np.ndarray, rims: np.ndarray, owner: np.ndarray, setting: Setting) -> np.ndarray:
    """Whether each fracture is in a cluster that reaches two of the sides `between`.

    `links` are pairs that share flow. `rims` are the corners of each edge or tip, by its `owner`.
    """
    sides, box, reach = setting.between or [], setting.box, setting.side_reach
    cluster = join(owner.max() + 1, *links.T)
    reached = np.zeros((len(sides), cluster.max() + 1), dtype=bool)
    for row, side in enumerate(sides):
        axis, end = divmod(SIDES.index(side), 2)
        on_side = (np.abs(rims[:, :, axis] - box[end, axis]) <= reach).all(axis=1)
        reached[row, cluster[owner[on_side]]] = True
    if not (joins := reached.sum(axis=0) > 1).any():
        raise NetworkError(
            f"No cluster of fractures joins two of {', '.join(sides)}, so none carries any flow. "
            "The network does not percolate: without between=, its permeability is 0."
        )
    return joins[cluster]
