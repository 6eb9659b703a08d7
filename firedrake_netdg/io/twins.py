"""Data that stands twice, as "radius" does beside the file's "diameter" that it came from."""

import numpy as np

from ..errors import counted
from ..network import repair
from ..network.network import Network
from ..network.simplices import Simplices
from .fields import Data, is_column, other_names

QUANTITIES = ("radius", "aperture")


class Twins:
    """The columns of one table that are multiples of a quantity. An edit of one moves them all."""

    def __init__(self, data: Data, quantity: str) -> None:
        self._factors: dict[str, float] = {}
        if is_column(data.get(quantity)):
            for name in [quantity, *other_names(data, quantity)]:
                if factor := _factor(data[name], data[quantity]):
                    self._factors[name] = factor
        self._note(data)

    def _note(self, data: Data) -> None:
        self._seen = {name: (data[name], np.array(data[name])) for name in self._factors}

    def follow(self, data: Data) -> None:
        """Where several were edited, each keeps what it was given."""
        self._factors = {
            name: factor
            for name, factor in self._factors.items()
            if is_column(data.get(name)) and len(data[name]) == len(self._seen[name][1])
        }
        edited = [name for name in self._factors if _differs(data[name], self._seen[name][1])]
        if len(edited) == 1:
            (name,) = edited
            # The network that a mesh was made from shares its arrays, until they are replaced.
            in_place = data[name] is self._seen[name][0]
            for twin in self._factors.keys() - {name}:
                values = np.asarray(data[name]) * (self._factors[twin] / self._factors[name])
                old = data[twin]
                if in_place and np.asarray(old).dtype == float and np.asarray(old).flags.writeable:
                    old[:] = values
                else:
                    data[twin] = values
        if edited or any(data[name] is not self._seen[name][0] for name in self._factors):
            self._note(data)


class TwinData:
    """Keeps a network's twins in step, and finds the edits that no model would see."""

    def __init__(self, network: Simplices) -> None:
        self._network = network
        self._twins = [[Twins(data, name) for name in QUANTITIES] for data in self._tables]
        self._radii = [np.array(data.get("radius", ())) for data in self._tables]
        self._said: list[str] = []

    @property
    def _tables(self) -> tuple[Data, Data]:
        return self._network.cell_data, self._network.point_data

    def follow(self) -> list[str]:
        """Returns what to warn of, once."""
        for data, all_twins in zip(self._tables, self._twins, strict=True):
            for twins in all_twins:
                twins.follow(data)
        radii = [np.array(data.get("radius", ())) for data in self._tables]
        on_cells, on_points = map(_differs, radii, self._radii)
        doubts, self._radii = self._disagreement(), radii
        if on_points and not on_cells and radii[0].size and radii[1].size:
            doubts.append(
                "The point data 'radius' has changed, but models read the cell data 'radius', "
                "which has not. Change that too."
            )
        new, self._said = [doubt for doubt in doubts if doubt not in self._said], doubts
        return new

    def _disagreement(self) -> list[str]:
        data = next((data for data in self._tables if "radius" in data), {})
        radius, diameter = (np.asarray(data.get(name)) for name in ("radius", "diameter"))
        if not (is_column(radius) and is_column(diameter)) or radius.shape != diameter.shape:
            return []
        # A file may hold both, each rounded.
        if not (wrong := np.flatnonzero(np.abs(diameter - 2 * radius) > 0.02 * radius)).size:
            return []
        return [
            f"The data 'diameter' is not twice the 'radius' in {counted(wrong.size, 'place')}: it "
            f"is {diameter[wrong[0]]:g} for {radius[wrong[0]]:g} at index {wrong[0]}. Models read "
            "'radius' alone. Set both, or delete the one that is out of date."
        ]


def at_least(network: Network, quantity: str, least: float) -> Network:
    """`repair.at_least`, for the quantity's twins too."""
    twins = [Twins(data, quantity) for data in (network.cell_data, network.point_data)]
    raised = repair.at_least(network, quantity, least)
    for own, data in zip(twins, (raised.cell_data, raised.point_data), strict=True):
        own.follow(data)
    return raised


def _differs(now: np.ndarray, before: np.ndarray) -> bool:
    now = np.asarray(now)
    return (now.dtype, now.tobytes()) != (before.dtype, before.tobytes())


def _factor(values: np.ndarray, of: np.ndarray) -> float | None:
    """That between two columns, if it is what halving and a change of unit give."""
    values, of = np.asarray(values), np.asarray(of)
    if values.shape != of.shape or not (usable := np.flatnonzero(np.isfinite(of) & (of > 0))).size:
        return None
    factor = float(f"{values[usable[0]] / of[usable[0]]:.12g}")
    is_multiple = np.allclose(values, factor * of, rtol=1e-11, atol=0, equal_nan=True)
    is_round = factor > 0 and f"{factor:.11e}"[:13] in ("1.00000000000", "2.00000000000")
    return factor if is_multiple and is_round else None
