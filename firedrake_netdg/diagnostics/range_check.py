"""What a `Coupled` asks of the check of its wall."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np

from ..results.solution import Solution
from ..system.contribution import Step
from ..system.part import Part
from ..system.wall import Wall

CheckedWall = TypeVar("CheckedWall", bound=Wall)


class RangeCheck(ABC, Generic[CheckedWall]):
    """Warns if the cells beside a wall are too coarse for its exchange. It is collective."""

    #: Whether the last solve failed a check that `accuracy=` should refine for.
    needs_finer_cells = False
    _is_running = False

    @abstractmethod
    def after_solve(
        self, wall: CheckedWall, results: Sequence[Solution], reacting: Set[Part]
    ) -> None:
        """The `results` are those of the bulk and of the network."""

    @abstractmethod
    def after_step(
        self, wall: CheckedWall, passed: np.ndarray, leaving: Callable[[], float], step: Step
    ) -> None:
        """`passed` diffused through the wall at each sample, and `leaving` is the network's."""

    @contextmanager
    def during_a_run(self) -> Iterator[None]:
        """The steps of a run are judged together, when it ends."""
        self._begin_run()
        self._is_running = True
        try:
            yield
        finally:
            self._is_running = False
        self._end_run()

    def _begin_run(self) -> None:  # noqa: B027
        pass

    @abstractmethod
    def _end_run(self) -> None: ...
