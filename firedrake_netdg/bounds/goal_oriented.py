"""Goal-oriented bounds on a flux, from the distance between a potential and a flow.

Let w be a continuous potential with the Dirichlet values, and σ a flow that balances in each cell.
By Prager and Synge's identity, their difference R is the sum of their two errors, which are
orthogonal. With z and S for the adjoint problem, the load ℓ, and the energy's field G, the flux is

    Q = ℓ(z) − (G w, G z) + (R, S) / 2 ± ‖R‖ ‖S‖ / 2.

docs/method.md lists the further terms for data that vary within a cell.
"""

from collections.abc import Iterable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..mesh.elements import lattice
from ..network.topology import join
from .least_energy import LeastEnergy
from .numbering import Numbering
from .polynomials import at_points, lagrange, projection
from .problem import DATA_DEGREE, Data, Link, Problem, Site
from .terms import Conduction, Exchange, rule_for

#: A link that is this much more open than its cell lets the potential make no jump.
RIGID = 1e6
#: The part of all that flows which rounding may be worth.
ROUNDING = 1e-11


class GoalBounds(NamedTuple):
    """With a goal, of the flux there. Without, of the dissipation where only given values drive it.

    Attributes
    ----------
    gaps
        What each cell of each subdomain adds to the width.
    scale
        The size of what the flux is the sum of.
    caveat
        Why it is only an estimate, or "".
    is_given, is_singular
        Whether the conditions alone fix the flux, and whether given values jump.
    """

    lowest: float
    highest: float
    gaps: list[np.ndarray]
    scale: float
    caveat: str
    is_given: bool
    is_singular: bool


def goal_bounds(problem: Problem, degree: int) -> GoalBounds:
    pair = _Pair(problem, degree)
    apart, overlap = pair.distances()
    beyond = [pair.oscillation(), pair.slack(), pair.lifting()]
    has_jumps = pair.potential.has_jumps
    product = np.multiply if has_jumps else _product
    own, adjoint = apart[:, 0], apart[:, -1]
    halves = product(own, adjoint) / 2
    for extra in beyond:
        halves += product(extra[:, 0], adjoint) + product(own, extra[:, -1])
        halves += 2 * sum(product(extra[:, 0], other[:, -1]) for other in beyond)
    (middle, sizes), data_error = pair.flux(), pair.data_error()
    halves += data_error + ROUNDING * sizes
    middle += overlap / 2 if problem.goal else -overlap / 2
    half, caveat = halves.sum(), ""
    if has_jumps:
        caveat = "the place meets another with a given value, or two given values meet"
    elif not pair.flow.is_settled:
        caveat = "the conductances span too much for the flow to be balanced"
    elif data_error.sum() > max(0.1 * half, 1e-4 * sizes.sum()):
        caveat = "the cells do not resolve a coefficient that varies within them"
    gaps = np.split(
        2 * halves, np.cumsum([len(subdomain.corners) for subdomain in problem.subdomains])[:-1]
    )
    is_given = bool(problem.goal) and not any(f[..., -1].any() for f in pair.potential.fields)
    return GoalBounds(middle - half, middle + half, gaps, sizes.sum(), caveat, is_given, has_jumps)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of two norms, shared out among the cells that have these parts in them."""
    a, b = np.linalg.norm(first), np.linalg.norm(second)
    return ((first / a) ** 2 + (second / b) ** 2) * (a * b / 2) if a * b else 0 * first


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("cr...,cr...->c...", first, second)


class _Pair:
    """The potential and the flow. Its methods give arrays by cell, and most of them by load too."""

    def __init__(self, problem: Problem, degree: int) -> None:
        self._problem, self._degree = problem, degree
        self._conduction = {
            subdomain: Conduction(subdomain, degree) for subdomain in problem.subdomains
        }
        soft, self._rigid = self._by_stiffness()
        self._exchanges = [Exchange(link, degree) for link in soft]
        self._cells = [
            problem.cells(Site(b, np.arange(len(b.corners)))) for b in problem.subdomains
        ]
        self._cells += [problem.cells(link.near) for link in soft]
        parts: list[Conduction | Exchange] = [*self._conduction.values(), *self._exchanges]
        components = self._components()
        self.potential, self.flow = (
            LeastEnergy(problem, Numbering(problem, p, mixed, self._rigid), parts, components)
            for p, mixed in [(degree, False), (degree - 1, True)]
        )
        self._leaving, self._width = self.flow.unbalanced(), 1 + bool(problem.goal)
        # What does not reach the goal cannot change it.
        reaches = self._by_cell(zip(self._cells, self.potential.fields, strict=True))[:, -1] > 0
        self._counts = np.isin(components, components[reaches]) | (not problem.goal)

    def _by_stiffness(self) -> tuple[list[Link], list[Link]]:
        soft, rigid = [], []
        for link in self._problem.links:
            near, values = link.near, link.conductance.values
            most = RIGID * self._conduction[near.subdomain].stiffness[near.cells]
            is_rigid = (values.min(axis=1) * near.measures > most) & isinstance(link.far, Site)
            soft.append(link.take(np.flatnonzero(~is_rigid & (values.max(axis=1) > 0))))
            rigid.append(link.take(np.flatnonzero(is_rigid)))
        return [k for k in soft if k.near.cells.size], [k for k in rigid if k.near.cells.size]

    def _components(self) -> np.ndarray:
        problem = self._problem
        links = [*self._rigid, *(part.link for part in self._exchanges)]
        numbering = Numbering(problem, 0, True, links)
        rows = [
            numbering.unknowns[numbering.of_cells(subdomain)] for subdomain in problem.subdomains
        ]
        first = np.concatenate([np.repeat(own[:, 0], own.shape[1]) for own in rows])
        groups = join(numbering.count, first, np.concatenate([own.ravel() for own in rows]))
        return np.unique(groups[np.concatenate([own[:, 0] for own in rows])], return_inverse=True)[
            1
        ]

    def _sums(self, pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Of values for some cells."""
        sums = np.zeros(self._problem.count)
        for cells, values in pairs:
            sums += np.bincount(cells, values, len(sums))
        return sums

    def _by_cell(self, fields: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The norms of fields that belong to some cells."""
        squares = [(cells, _dots(field, field)) for cells, field in fields]
        loads = range(self._width)
        return np.sqrt([self._sums((c, own[:, k]) for c, own in squares) for k in loads]).T

    def distances(self) -> tuple[np.ndarray, float]:
        """Between the two, and the product of that difference with the adjoint's."""
        fields = zip(self._cells, self.potential.fields, self.flow.terms, self.flow.fields)  # noqa: B905
        differences = [(cells, a - term.at_points(b)) for cells, a, term, b in fields]
        for link in self._rigid:  # it carries what its near side is left with
            part, nodes = Exchange(link, self._degree), self.flow.numbering.nodes(link.near)
            shares = projection(self._degree - 1, part.points, part.fractions).T
            field = shares @ self._leaving[nodes] / part.roots[..., None]
            differences.append((self._problem.cells(link.near), field))
        overlap = sum(np.vdot(field[..., 0], field[..., -1]) for _, field in differences)
        return self._by_cell(differences) * self._counts[:, None], float(overlap)

    def slack(self) -> np.ndarray:
        """What the flow's solve may have left unbalanced is less than its last correction."""
        corrections = zip(self._cells, self.flow.corrections, strict=True)
        return self._by_cell(corrections) * self._counts[:, None]

    def _varying_rates(self) -> Iterator[tuple[Site, np.ndarray, np.ndarray, np.ndarray]]:
        """What enters at some sites for each area, at the points of a rule."""
        for site, data in self._problem.supplies:
            if data.varies:
                points, fractions = rule_for(site.dimension, self._degree, data)
                rates = at_points(data, points)[..., None] * np.eye(self._width)[0]
                yield site, rates, points, fractions
        fields = self.flow.fields[len(self._conduction) :]
        for part, field in zip(self._exchanges, fields, strict=True):
            if part.link.conductance.varies:
                rates = field * (part.roots / part.weights)[..., None]
                for end in (part.link.near, part.link.far):
                    if isinstance(end, Site):
                        yield end, rates, part.points, part.fractions

    def oscillation(self) -> np.ndarray:
        """The flow within each cell that would balance what its polynomials cannot."""
        sizes, degree = np.zeros((self._problem.count, self._width)), self._degree - 1
        for site, rates, points, fractions in self._varying_rates():
            left = rates - lagrange(degree, points) @ projection(degree, points, fractions) @ rates
            norms = np.sqrt(np.einsum("c,q,cql->cl", site.measures, fractions, left**2))
            flows = norms * self._conduction[site.subdomain].poincare(site)[:, None]
            np.add.at(sizes, self._problem.cells(site), flows)
        return sizes * self._counts[:, None]

    def _misfit(self, site: Site, data: Data, points: np.ndarray) -> np.ndarray:
        """The given values less the potential's."""
        own = self.potential.values[self.potential.numbering.nodes(site)]
        given = self.potential.given(site, data, points)
        return given - own[:, :1] - lagrange(self._degree, points) @ (own - own[:, :1])

    def lifting(self) -> np.ndarray:
        """The field of a function that makes up what the potential lacks of the given values."""
        problem, misfits = self._problem, []
        for site, data in problem.held:
            misfit = self._misfit(site, data, lattice(site.dimension, DATA_DEGREE))[..., :1]
            if data.varies and np.abs(misfit).max() > 1e-13 * np.abs(data.values).max():
                misfits.append((site, misfit))
        if not misfits:
            return np.zeros((problem.count, self._width))
        numbering = Numbering(problem, DATA_DEGREE, False, self._rigid)
        values = np.zeros((numbering.count, self._width))
        for site, misfit in misfits:
            values[numbering.unknowns[numbering.nodes(site)], :1] = misfit
        values, fields = values[numbering.unknowns], []
        for subdomain, cells in zip(problem.subdomains, self._cells, strict=False):
            if (near := np.flatnonzero(values[numbering.of_cells(subdomain), 0].any(axis=1))).size:
                term = Conduction(subdomain, DATA_DEGREE, near).term(numbering)
                fields.append((cells[near], term.field(values)))
        for link in (part.link for part in self._exchanges):
            ends = [numbering.nodes(end) for end in (link.near, link.far) if isinstance(end, Site)]
            link = link.take(np.flatnonzero(values[np.hstack(ends), 0].any(axis=1)))
            term = Exchange(link, DATA_DEGREE).term(numbering)
            fields.append((problem.cells(link.near), term.field(values)))
        return self._by_cell(fields) * self._counts[:, None]

    def flux(self) -> tuple[float, np.ndarray]:
        """What the two potentials give, and the size of each cell's part in that."""
        problem, potential = self._problem, self.potential
        fields = zip(self._cells, potential.fields, strict=True)
        sign = -1 if problem.goal else 1
        parts = [(cells, sign * _dots(a[..., 0], a[..., -1])) for cells, a in fields]
        if not problem.goal:  # a reaction's energy depends on where u is 0
            is_reaction = [part.link.near.sides is None for part in self._exchanges]
            kept = [True] * len(problem.subdomains) + [not own for own in is_reaction]
            parts = list(compress(parts, kept))
        for site, data in problem.supplies if problem.goal else ():
            points, fractions = rule_for(site.dimension, self._degree, data)
            z = potential.values[potential.numbering.nodes(site), -1]
            z = z @ lagrange(self._degree, points).T - problem.shares(site)[:, None]
            parts.append(
                (problem.cells(site), site.measures * (at_points(data, points) * z @ fractions))
            )
        for site, data in problem.held:
            points, fractions = rule_for(site.dimension, self._degree, data)
            misfit = projection(self._degree - 1, points, fractions) @ self._misfit(
                site, data, points
            )
            leaving = self._leaving[self.flow.numbering.nodes(site)]
            crossed = _dots(misfit, leaving[..., ::-1]).sum(axis=1)
            parts.append((problem.cells(site), crossed if problem.goal else -2 * crossed))
        sizes = self._sums((cells, np.abs(values)) for cells, values in parts)
        return float(sum(values.sum() for _, values in parts)), sizes

    def data_error(self) -> np.ndarray:
        """To first order, what the data beyond their polynomials are worth."""
        problem, potential, parts = self._problem, self.potential, []
        conductances = [subdomain.kappa for subdomain in problem.subdomains]
        conductances += [part.link.conductance for part in self._exchanges]
        for cells, data, field in zip(self._cells, conductances, potential.fields, strict=True):
            if data.data_error.any():
                size = np.abs(data.values).reshape(len(cells), data.values.shape[1], -1).max(axis=2)
                norms = np.sqrt(_dots(field, field))
                parts.append(
                    (cells, data.data_error / size.mean(axis=1) * norms[:, 0] * norms[:, -1])
                )
        weights = potential.values[:, -1] - (0 if problem.goal else potential.levels[:, 0])
        for site, data in problem.supplies:
            own = weights[potential.numbering.nodes(site)] - problem.shares(site)[:, None]
            parts.append(
                (problem.cells(site), data.data_error * site.measures * np.abs(own).max(axis=1))
            )
        for site, data in problem.held:
            leaving = np.abs(self._leaving[self.flow.numbering.nodes(site), -1]).sum(axis=1)
            parts.append((problem.cells(site), data.data_error * leaving))
        fields = self.flow.fields[len(self._conduction) :]
        for part, field in zip(self._exchanges, fields, strict=True):
            if isinstance(value := part.link.far, Data):
                leaving = _dots(part.roots, np.abs(field[..., -1]))
                parts.append((problem.cells(part.link.near), value.data_error * leaving))
        return self._sums(parts)
