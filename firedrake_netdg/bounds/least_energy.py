"""The continuous potential, or the balanced flow, of least energy: for a problem and its adjoint.

All arrays end in an axis of loads: the problem's own, and with a goal the adjoint's.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array, csr_array, diags_array

from ..errors import NetworkError
from ..mesh.elements import lattice
from .numbering import Numbering
from .polynomials import at_points, lagrange, projection
from .problem import Data, Problem, Site
from .terms import Conduction, Exchange, Term, rule_for

#: Refinement ends with a correction below this part of the field.
SETTLED, MOST_PASSES = 1e-5, 40


class LeastEnergy:
    """`components` has that of each cell.

    Attributes
    ----------
    terms, fields, corrections
        The terms of `parts`, their fields, and the last change in those.
    values, levels, loads
        By node: the solution, the constant that it started from, and what the supplies bring.
    is_settled, has_jumps
        Whether refinement converged, and whether given values differ where they meet.
    """

    def __init__(
        self,
        problem: Problem,
        numbering: Numbering,
        parts: Sequence[Conduction | Exchange],
        components: np.ndarray,
    ) -> None:
        self._problem, self.numbering, self._parts = problem, numbering, parts
        self.terms = [part.term(numbering) for part in parts]
        self._width, self._size = 1 + bool(problem.goal), numbering.unknowns.max() + 1
        self._component = np.zeros(self._size, dtype=int)
        for subdomain in problem.subdomains:
            own = components[problem.cells(Site(subdomain, np.arange(len(subdomain.corners))))]
            self._component[numbering.unknowns[numbering.of_cells(subdomain)]] = 1 + own[:, None]
        self.loads = self._supplied()
        is_free = self._start()
        self.fields = [term.field(self.values - self.levels) for term in self.terms]
        for part, term, field in zip(parts, self.terms, self.fields, strict=True):
            if isinstance(part, Exchange) and isinstance(part.link.far, Data):
                field += part.roots[..., None] * self._above_given(part, term)
        is_solid = problem.subdomains[0].dimension == 3
        with _factored(self._matrix(is_free), is_free, is_solid) as solve:
            self.is_settled = self._refine(solve)

    def given(self, site: Site, data: Data, points: np.ndarray) -> np.ndarray:
        """Values for the problem, and the goal's shares for its adjoint."""
        both = np.broadcast_arrays(at_points(data, points), self._problem.shares(site)[:, None])
        return np.stack(both[: self._width], axis=2) + np.zeros((len(points), 1))

    def _as_nodes(self, site: Site, data: Data) -> np.ndarray:
        """A potential takes given values at its nodes, and a flow sees their projection."""
        degree = self.numbering.degree
        if not self.numbering.is_mixed or not data.varies:
            return self.given(site, data, lattice(site.dimension, degree))
        points, fractions = rule_for(site.dimension, degree, data)
        values = self.given(site, data, points)
        return values[:, :1] + projection(degree, points, fractions) @ (values - values[:, :1])

    def _above_given(self, part: Exchange, term: Term) -> np.ndarray:
        (site, _, data), levels = part.link, self.levels[term.nodes[:, :1]]
        assert isinstance(data, Data)
        if not self.numbering.is_mixed:
            return levels - self.given(site, data, part.points)
        return lagrange(self.numbering.degree, part.points) @ (levels - self._as_nodes(site, data))

    def _supplied(self) -> np.ndarray:
        numbering, loads = self.numbering, np.zeros((self.numbering.count, self._width))
        for site, data in self._problem.supplies:
            points, fractions = rule_for(site.dimension, numbering.degree, data)
            rates = at_points(data, points) * fractions * site.measures[:, None]
            moments = rates @ lagrange(numbering.degree, points)
            loads[:, 0] += np.bincount(numbering.nodes(site).ravel(), moments.ravel(), len(loads))
        return loads

    def _start(self) -> np.ndarray:
        """Hold the given values, and the rest at one of them. Returns which unknowns are free."""
        unknowns, component = self.numbering.unknowns, self._component
        low, high = (np.full((self._size, self._width), end) for end in (np.inf, -np.inf))
        for site, data in self._problem.held:
            own, values = unknowns[self.numbering.nodes(site)], self._as_nodes(site, data)
            np.minimum.at(low, own, values)
            np.maximum.at(high, own, values)
        is_free = np.isinf(low[:, 0])
        levels = np.full((component.max() + 1, self._width), np.nan)
        for part, term in reversed(list(zip(self._parts, self.terms, strict=True))):
            if isinstance(part, Exchange) and isinstance(part.link.far, Data):
                order = np.argsort(strengths := part.roots.sum(axis=1))
                order = order[strengths[order] > 0]
                values = self.given(part.link.near, part.link.far, part.points[:1])[order, 0]
                levels[component[unknowns[term.nodes[order, 0]]]] = values
        low, high = low[~is_free], high[~is_free]
        levels[component[~is_free]] = low
        ranges = np.ptp(np.concatenate([low, high]), axis=0) if len(low) else 0
        self.has_jumps = bool((high - low > 1e-9 * ranges + 1e-13 * np.abs(high)).any())
        values = np.nan_to_num(levels)[component]
        self.levels = values[unknowns]
        values[~is_free] = (low + high) / 2
        self.values = values[unknowns]
        present, first = np.unique(component, return_index=True)
        is_free[first[np.isnan(levels[present, 0]) & (present > 0)]] = False
        return is_free

    def _matrix(self, is_free: np.ndarray) -> csr_array:
        """Its upper triangle. Unknowns that no term has stop being free."""
        entries = []
        for term in self.terms:
            own = self.numbering.unknowns[term.nodes].astype(PETSc.IntType)
            rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None])
            kept = is_free[own][:, :, None] & is_free[own][:, None] & (rows <= columns)
            blocks = term.matrix.swapaxes(1, 2) @ term.matrix
            entries.append((blocks[kept], rows[kept], columns[kept]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = coo_array((values, (rows, columns)), shape=(self._size,) * 2).tocsr()
        is_free &= matrix.diagonal() > 0
        return matrix[is_free][:, is_free]

    def unbalanced(self) -> np.ndarray:
        """What arrives at each node and is not passed on by `terms`."""
        left = self.loads.copy()
        for term, field in zip(self.terms, self.fields, strict=True):
            left -= _summed(term.nodes.ravel(), term.matrix.swapaxes(1, 2) @ field, len(left))
        return left

    def _refine(self, solve: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Fields add up, and not values, so they balance to their own last digits."""
        unknowns, first = self.numbering.unknowns, None
        for _ in range(MOST_PASSES):
            change = solve(_summed(unknowns, self.unbalanced(), self._size))[unknowns]
            self.values += change
            self.corrections: list[np.ndarray] = [term.field(change) for term in self.terms]
            for field, correction in zip(self.fields, self.corrections, strict=True):
                field += correction
            step, size = (_norm(fields) for fields in (self.corrections, self.fields))
            if first is not None and (step <= SETTLED * size + 1e-13 * first).all():
                return True
            first = step if first is None else first
        return False


def _norm(fields: Sequence[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(np.einsum("crl,crl->l", field, field) for field in fields))


def _summed(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    columns = values.reshape(len(groups), values.shape[-1]).T
    return np.column_stack([np.bincount(groups, column, count) for column in columns])


@contextmanager
def _factored(
    upper: csr_array, is_free: np.ndarray, is_solid: bool
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    """Factors bear any contrast, and these matrices have far smaller ones than that of DG."""
    if not is_free.any():
        yield np.zeros_like
        return
    scale = upper.diagonal() ** -0.5
    upper = csr_array(diags_array(scale) @ upper @ diags_array(scale))
    upper.sort_indices()
    csr = upper.indptr.astype(PETSc.IntType), upper.indices.astype(PETSc.IntType), upper.data
    matrix = PETSc.Mat().createSBAIJ(upper.shape, 1, csr=csr, comm=PETSc.COMM_SELF)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOptionsPrefix("bounds_")
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(7, 3 if is_solid else 2)  # nested dissection, or least fill
    pc.getFactorMatrix().setOptionsPrefix("bounds_")
    pc.setFromOptions()

    def solve(loads: np.ndarray) -> np.ndarray:
        change, own = np.zeros_like(loads), np.asfortranarray(scale[:, None] * loads[is_free])
        load = PETSc.Mat().createDense(own.shape, array=own, comm=PETSc.COMM_SELF)
        pc.matApply(load, x := load.duplicate())
        change[is_free] = scale[:, None] * x.getDenseArray()
        return change

    try:
        pc.setUp()
        if pc.getFailedReason():
            raise NetworkError(
                "The matrix of the bounds could not be factored: MUMPS gives the error "
                f"{pc.getFactorMatrix().getMumpsInfog(1)}. Either memory has run out, or the "
                "conductances span too much. Take fewer cells, or raise the smallest kappa."
            )
        yield solve
    finally:
        pc.destroy()
        matrix.destroy()
