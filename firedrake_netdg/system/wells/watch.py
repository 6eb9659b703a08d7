"""Warnings for wells whose resistance is out of its range. All of this is collective."""

from collections.abc import Hashable, Sequence

import numpy as np
from ufl.core.expr import Expr

from ...errors import printable, warn
from ...forms.coefficients import at_centres, is_zero
from ...network import geometry
from ..form_parts import DiffusionPart
from .contacts import ANISOTROPIC, Contacts

#: The part of a well's flow, or of its drawdown, whose doubt gets a warning.
MOST_DOUBTED, TOLERATED = 0.5, 0.1
REFINE = "Refine the cells round it, with refine(cells=)."
STRETCH = "Stretch the coordinates, so that kappa is the same in all directions."


class WellWatch:
    """`owners` has, for each of the `sites`, the number of each contact's well."""

    def __init__(
        self,
        names: Sequence[Hashable],
        sites: Sequence[tuple[DiffusionPart, Contacts]],
        owners: Sequence[np.ndarray],
    ) -> None:
        self._names, self._sites, self._owner = names, sites, np.concatenate(owners)
        ends = np.cumsum([0, *map(len, owners)])
        self._rows = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self._given: np.ndarray | None = None
        self._age, self._said = np.zeros(len(names)), set[object]()

    def judge(
        self, rates: np.ndarray, conductances: np.ndarray, given: np.ndarray, elapsed: float
    ) -> None:
        """Rates and conductances are by contact, and what is `given` by well."""
        owner, self._is_steady = self._owner, elapsed == np.inf
        if self._given is not None:  # a small change is that of a smooth history
            self._age[~np.isclose(given, self._given, rtol=0.3, atol=0)] = 0
        self._age, self._given = self._age + elapsed, given
        self._weights = (
            conductances.clip(min=0) / np.bincount(owner, conductances.clip(min=0))[owner]
        )
        passing = np.bincount(owner, np.abs(rates))
        self._is_active = passing > 1e-6 * passing.sum()
        for (part, contacts), rows in zip(self._sites, self._rows, strict=True):
            for mask, cause in contacts.doubts():
                remedy = STRETCH if cause == ANISOTROPIC else REFINE
                self._doubt(self._share(rows, mask) > MOST_DOUBTED, cause, remedy)
            self._judge_screening(part, contacts, rows, passing)
        if len(self._sites) == 2:
            self._judge_leakage()

    def _share(self, rows: slice, values: np.ndarray) -> np.ndarray:
        weighted = self._weights[rows] * values
        return np.bincount(self._owner[rows], weighted, len(self._names)) * self._is_active

    def _judge_screening(
        self, part: DiffusionPart, contacts: Contacts, rows: slice, passing: np.ndarray
    ) -> None:
        """The resistance counts ln r even beyond the reach of Theis's cone, or of Hantush's."""
        points, reaches = contacts.points, {}

        def over_kappa(coefficient: Expr) -> np.ndarray:
            values = part.mesh.partition.gathered(at_centres(part.mesh, coefficient), points.cells)
            return points.means(values).clip(min=1e-300) / contacts.kappas

        if not is_zero(part.forms.reaction):
            cause = "the reaction confines its cone to less than a cell"
            reaches[cause] = 1.12 / np.sqrt(over_kappa(part.forms.reaction))
        if not self._is_steady and part.storage is not None:
            spread = over_kappa(part.storage)
            cause = "the change of pressure has not yet crossed its cells"
            reaches[cause] = 1.5 * np.sqrt(self._age[self._owner[rows]] / spread)
            age = self._age[passing.argmax()]
            self._judge_observers(part, contacts, rows, passing, 1.5 * np.sqrt(age / spread))
        for cause, reach in reaches.items():
            beyond = (np.log1p((contacts.flat / reach) ** 2) / 2).clip(max=contacts.logarithms)
            error = self._share(rows, beyond / (contacts.logarithms - beyond + 1))
            effect = f"is about {100 * error.max():.0f} % too large, as {cause}"
            self._warn(error > TOLERATED, "The resistance round", effect, cause, REFINE)

    def _judge_observers(
        self,
        part: DiffusionPart,
        contacts: Contacts,
        rows: slice,
        passing: np.ndarray,
        reaches: np.ndarray,
    ) -> None:
        """Ahead of a cone that is narrower than a cell, the elements even overshoot."""
        points, owner, fine = contacts.points, self._owner[rows], part.mesh.fine
        is_quiet = (passing < 0.01 * passing.max())[owner]
        is_early = is_quiet & (reaches < 0.5 * contacts.sizes)
        if is_quiet.all() or not is_early.any():
            return
        middles = geometry.in_space(fine.points[fine.cells[points.cells]].mean(axis=1))
        places = points.means(middles)
        distances = geometry.kd_tree(places[~is_quiet]).query(places)[0]
        weights = self._weights[rows] * is_early * (distances < 2 * contacts.sizes)
        cause = "it is within two cells of a cone that has not yet crossed them"
        holds = np.bincount(owner, weights, len(passing)) > MOST_DOUBTED
        self._warn(holds, "The drawdown in", f"may be far off, as {cause}", cause, REFINE)

    def _judge_leakage(self) -> None:
        """A fracture's resistance is found without its rock, which takes over beyond T / K."""
        (rock, around), (fractures, across) = self._sites
        if (rock.mesh.given.dimension, fractures.mesh.given.dimension) != (3, 2):
            return
        owners, count = [self._owner[rows] for rows in self._rows], len(self._names)
        logs = np.bincount(owners[0], np.log(around.kappas), count)
        typical = np.exp(logs / np.bincount(owners[0], minlength=count).clip(min=1))
        leaks = np.isin(owners[1], owners[0]) & (across.kappas < typical[owners[1]] * across.flat)
        share = self._share(self._rows[1], leaks & (across.logarithms > 0.5))
        self._doubt(share > 2 * TOLERATED, "its fractures leak into the rock within a cell", REFINE)

    def _doubt(self, holds: np.ndarray, cause: str, remedy: str) -> None:
        self._warn(holds, "The resistance round", f"may be far off, as {cause}", cause, remedy)

    def _warn(self, holds: np.ndarray, subject: str, effect: str, cause: str, remedy: str) -> None:
        """Once, if in time."""
        for name in (self._names[k] for k in np.flatnonzero(holds).tolist()):
            if self._is_steady or (name, cause) not in self._said:
                self._said.add((name, cause))
                warn(f"{subject} the well {printable(name)!r} {effect}. {remedy}")
