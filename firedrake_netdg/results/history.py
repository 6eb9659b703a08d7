"""Quantities over time."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm

from ..aliases import FilePath
from ..atomic import replacing
from ..errors import NetworkError, listing, printable
from ..io.results import write_csv
from ..parallel import on_root, shared_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class History:
    """What `observe` returns. ``history[name]`` is an array with a value for each of the `times`.

    Iterating over it gives the names. Every rank has all of it.
    """

    def __init__(
        self, times: np.ndarray, columns: Mapping[Hashable, np.ndarray], comm: Comm = fd.COMM_WORLD
    ) -> None:
        self.times, self._columns, self._comm = times, dict(columns), comm

    def __getitem__(self, name: Hashable) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"There is no {name!r}. The history has {listing(self._columns)}.")
        return self._columns[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._columns)

    def __repr__(self) -> str:
        return f"<History of {listing(self._columns)} at {len(self.times):,} times>"

    def _curves(self) -> Iterator[tuple[str, np.ndarray]]:
        for name, values in self._columns.items():
            for k, own in enumerate(values.reshape(len(values), -1).T):
                yield f"{name}_{k}" if values.ndim > 1 else str(name), own

    def write(self, path: FilePath) -> None:
        """Write a CSV table, with a column "time" and one for each name."""
        file, columns = Path(path), {"time": self.times}
        if file.suffix.lower() != ".csv":
            raise NetworkError(f"Cannot write a history to {file.name}. Use the suffix .csv.")
        for name, values in self._curves():
            if name in columns:
                raise NetworkError(f"Two columns are called {printable(name)!r}. Rename one.")
            columns[name] = values

        def task() -> None:
            with replacing(file) as (draft,):
                write_csv(draft, columns)

        on_root(self._comm, task)

    def plot(
        self, *, log: bool = False, ax: Axes | None = None, save: FilePath | None = None
    ) -> Axes | None:
        """Draw each quantity against the time, on rank 0.

        With `log`, both axes are logarithmic. A quantity that is mostly negative, such as the head
        in a pumped well, is then drawn with its sign changed.
        """
        import matplotlib.pyplot as plt

        from ..network.drawing import save_figure

        with shared_errors(self._comm):
            if self._comm.rank:
                return None
            ax = ax or plt.figure(figsize=(7, 4.5), layout="constrained").add_subplot()
            order, lines, labels, top = np.argsort(self.times, kind="stable"), [], [], 0.0
            for name, values in self._curves():
                is_flipped = log and np.nansum(values) < 0
                shown = -values if is_flipped else values
                lines += ax.plot(self.times[order], shown[order], marker="." * (len(order) < 100))
                labels.append(f"\N{MINUS SIGN}{name}" if is_flipped else name)
                top = max(top, np.nanmax(shown, initial=0))
            if log and top > 0:
                ax.set_xscale("log", nonpositive="mask")
                ax.set_yscale("log", nonpositive="mask")
                ax.set_ylim(max(ax.get_ylim()[0], 1e-5 * top), 2 * top)
            ax.set_xlabel("time")
            for text in ax.legend(lines, labels).get_texts():
                text.set_parse_math(False)
            if save is not None:
                save_figure(ax, save)
        return ax
