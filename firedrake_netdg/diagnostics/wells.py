"""Whether the resistance between a well and its cells is in its range.

That resistance assumes steady radial flow round a lone well in uniform rock. Each check compares
the well's cells with a length over which this fails. All of them are collective.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from ..caching import Cached
from ..errors import Remedy, printable, warn
from ..forms.coefficients import at_centres, is_zero
from ..network import geometry
from ..network.cutting import WALLS
from ..system.form_parts import DiffusionPart
from ..system.wells.contacts import Contacts
from ..system.wells.flow import WellWall

#: The largest ratio of κ's principal values in a fracture, and of its values round a well in rock.
MOST_ANISOTROPY, MOST_CONTRAST = 12, 2
#: Radii of influence: Hantush's over √(κ / r), and Cooper and Jacob's over √(κ t / s).
HANTUSH, COOPER_JACOB = 1.12, 1.5
REFINE = Remedy("Refine the cells round it, with refine(cells=).", "Take a smaller --h.")
STRETCH = Remedy(*["Stretch the coordinates, so that kappa is the same in all directions."] * 2)


class Finding(NamedTuple):
    """The contacts that `fail` a check, and the `figures` that go into its `words`.

    A well gets the warning if those have over the `tolerated` part of its conductance. One
    that passes nothing gets it only if the finding `holds_at_rest`.
    """

    fail: np.ndarray
    figures: np.ndarray
    words: str
    tolerated: float = 0.5
    remedy: Remedy = REFINE
    holds_at_rest: bool = False


class WellCheck:
    """Follows one model's solves and steps. In time, it gives each warning once."""

    def __init__(self) -> None:
        self._history = Cached[_History]()

    def after(self, term: WellWall | None, elapsed: float, is_reported: bool = True) -> None:
        """`elapsed` is the length of the step, or infinite for a steady solve."""
        if term is not None:
            history = self._history.get(term, lambda: _History(term))
            history.advance(elapsed)
            if is_reported:
                history.check(elapsed)


class _History:
    """The time since each well's rate or value last jumped, and the warnings so far."""

    def __init__(self, term: WellWall) -> None:
        self._term, self._given = term, term.given
        self._ages, self._said = np.zeros(len(term.names)), set[tuple[int, str]]()
        self._nearby = [list(_nearby(site.part, site.contacts)) for site in term.sites]

    def advance(self, elapsed: float) -> None:
        term = self._term
        # A small change is that of a smooth history.
        self._ages[~np.isclose(term.given, self._given, rtol=0.3, atol=0)] = 0
        self._ages, self._given = self._ages + elapsed, term.given

    def check(self, elapsed: float) -> None:
        term, count = self._term, len(self._term.names)
        owner, conductances = np.concatenate(term.owners), term.contact_conductances.clip(min=0)
        passing = np.bincount(owner, np.abs(term.last_rates))
        shares = conductances / np.bincount(owner, conductances)[owner]
        by_site = np.split(shares, np.cumsum([len(own) for own in term.owners])[:-1])
        is_active = passing > 1e-6 * passing.sum()
        for k, (owners, weights) in enumerate(zip(term.owners, by_site, strict=True)):
            part, contacts = term.sites[k].part, term.sites[k].contacts
            found = [*self._nearby[k], *_of_kappa(contacts), *_of_reaction(part, contacts)]
            if k == 1:
                found += _of_leakage(term)
            if elapsed < np.inf and part.storage is not None:
                spread = _over_kappa(part, contacts, part.storage)
                found.append(_of_time(contacts, self._ages[owners] / spread))
                is_quiet = (passing < 0.01 * passing.max())[owners]
                squares = self._ages[passing.argmax()] / spread
                found += _of_observers(part, contacts, is_quiet, squares)
            for finding in found:
                failing = np.bincount(owners, weights * finding.fail, count)
                failing *= is_active | finding.holds_at_rest
                for well in np.flatnonzero(failing > finding.tolerated).tolist():
                    if elapsed == np.inf or (well, finding.words) not in self._said:
                        self._warn(well, finding, finding.fail & (owners == well))

    def _warn(self, well: int, finding: Finding, contacts: np.ndarray) -> None:
        self._said.add((well, finding.words))
        name = printable(self._term.names[well])
        cause = finding.words.format(np.median(finding.figures[contacts]))
        subject = "The drawdown in" if finding.holds_at_rest else "The resistance round"
        warn(f"{subject} the well {name!r} is out of range: {cause}.", finding.remedy)


def _nearby(part: DiffusionPart, contacts: Contacts) -> Iterator[Finding]:
    """What lies within a cell of the wells. No step changes that."""
    given, points, rings, sizes = part.mesh.given, contacts.points, contacts.rings, contacts.sizes
    within = "within a cell of it, and the cells are {:.3g} wide"
    if rings is None:
        if points.count and getattr(given, "is_cut", False):
            touching = np.isin(part.mesh.fine.cells[points.cells], given.tags.get(WALLS, ()))
            fail = (points.means(touching.sum(axis=1)) > 0) & (contacts.logarithms > 0.2)
            yield Finding(fail, sizes, f"a fracture passes {within}")
        return
    is_wide = _is_wide(contacts)
    is_cut = rings.ring_inside < 0.8 * rings.wall_inside
    yield Finding(is_wide & is_cut, sizes, f"the boundary is {within}")
    if (fractures := getattr(given, "network", None)) and fractures.dimension == 2:
        corners = fractures.points[fractures.cells]
        distances, nearest = geometry.kd_tree(corners.mean(axis=1)).query(rings.centres)
        sines = np.einsum("px,px->p", geometry.normals(corners[nearest]), rings.axes)
        is_near = (distances < sizes) & (np.abs(sines) < 0.3)
        yield Finding(is_wide & is_near, sizes, f"a fracture runs along it {within}")
    pairs = geometry.pairs_within(rings.centres, rings.centres, sizes)
    pairs = pairs[:, contacts.wells[pairs[0]] != contacts.wells[pairs[1]]]
    is_close = geometry.norms(np.subtract(*rings.centres[pairs])) < sizes[pairs[1]]
    has_one = np.isin(np.arange(len(sizes)), pairs[1, is_close])
    yield Finding(is_wide & has_one, sizes, f"another well is {within}")


def _is_wide(contacts: Contacts) -> np.ndarray:
    """Whether the cells are so much wider than the well that the resistance matters."""
    return contacts.logarithms > 0.5


def _of_kappa(contacts: Contacts) -> Iterator[Finding]:
    ratios = contacts.kappa_ratios
    if contacts.rings is None:
        words = "kappa there is {:.3g} times larger in one direction than in another"
        yield Finding(ratios > MOST_ANISOTROPY, ratios, words, remedy=STRETCH)
    else:
        words = "kappa changes within a cell of it, by a factor of {:.3g}"
        yield Finding(_is_wide(contacts) & (ratios > MOST_CONTRAST), ratios, words)


def _over_kappa(part: DiffusionPart, contacts: Contacts, coefficient: Expr) -> np.ndarray:
    points = contacts.points
    values = part.mesh.partition.gathered(at_centres(part.mesh, coefficient), points.cells)
    return points.means(values).clip(min=1e-300) / contacts.kappas


def _of_reaction(part: DiffusionPart, contacts: Contacts) -> Iterator[Finding]:
    if not is_zero(part.forms.reaction):
        radii = HANTUSH / np.sqrt(_over_kappa(part, contacts, part.forms.reaction))
        yield _of_cone(contacts, radii, "the reaction confines its cone to less than a cell")


def _of_time(contacts: Contacts, squares: np.ndarray) -> Finding:
    """`squares` are κ t / s."""
    cause = "the change of pressure has not yet crossed its cells"
    return _of_cone(contacts, COOPER_JACOB * np.sqrt(squares), cause)


def _of_cone(contacts: Contacts, radii: np.ndarray, cause: str) -> Finding:
    """The resistance counts ln r up to the equivalent radius, even beyond the cone's `radii`."""
    ratios = contacts.flat / radii
    words = cause + ", whose equivalent radius is {:.3g} times the radius of influence"
    return Finding((ratios > 1) & (contacts.logarithms > 0.1), ratios, words, tolerated=0.1)


def _of_observers(
    part: DiffusionPart, contacts: Contacts, is_quiet: np.ndarray, squares: np.ndarray
) -> Iterator[Finding]:
    """Ahead of a cone that is narrower than a cell, the elements even overshoot."""
    points, fine = contacts.points, part.mesh.fine
    ratios = contacts.sizes / (COOPER_JACOB * np.sqrt(squares))
    is_early = is_quiet & (ratios > 2)
    if is_quiet.all() or not is_early.any():
        return
    places = points.means(geometry.in_space(fine.points[fine.cells[points.cells]].mean(axis=1)))
    distances = geometry.kd_tree(places[~is_quiet]).query(places)[0]
    words = "it is within two cells of a pumped well, which are {:.3g} times its cone's radius"
    fail = is_early & (distances < 2 * contacts.sizes)
    yield Finding(fail, ratios, words, holds_at_rest=True)


def _of_leakage(term: WellWall) -> Iterator[Finding]:
    """A fracture's resistance is found without its rock, which takes over beyond T / K."""
    if [site.part.mesh.given.dimension for site in term.sites] != [3, 2]:
        return
    (around, across), (in_rock, in_fractures) = (site.contacts for site in term.sites), term.owners
    logs = np.bincount(in_rock, np.log(around.kappas), len(term.names))
    counts = np.bincount(in_rock, minlength=len(term.names))
    ratios = across.flat * np.exp(logs / counts.clip(min=1))[in_fractures] / across.kappas
    fail = (counts[in_fractures] > 0) & (ratios > 1) & _is_wide(across)
    words = (
        "its fractures leak into the rock within a cell, whose equivalent radius is {:.3g} times "
        "their transmissivity over the rock's conductivity"
    )
    yield Finding(fail, ratios, words, tolerated=0.2)
