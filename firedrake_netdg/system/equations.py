"""Any number of parts and couplings, as one system M u′ + A u = b.

The unknowns are those of all parts in turn. M and each part's own A lie on the diagonal, and each
coupling adds its matrix in the rows and columns of its parts. Where coefficients depend on the
unknowns, the Jacobian is M / (aᵢᵢ Δt) + A plus the terms' `derivatives`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import SolverParameters
from ..assembly.joint import JointState, JointUnknowns
from ..assembly.matrices import ANY_PATTERN, Block, FixedPattern, block_diagonal, placed, times
from ..caching import Cached, derived
from ..errors import NetworkError
from ..parallel import anywhere
from ..solvers.linear import LinearSolver
from .carried import Carried
from .part import Coupling, Part
from .wall import Wall


class Equations:
    """`parts` gives the name of each part's split.

    Attributes
    ----------
    is_linear
        Whether no coefficient depends on the unknown of any of the parts.
    main_mesh
        That of the highest dimension, whose cells set the cost of a solve.
    reacting
        The parts whose coefficients hold another part's unknown, or the other way round.
    held
        The owned rows whose values are given.
    """

    def __init__(self, parts: Mapping[Part, str], couplings: Sequence[Coupling] = ()) -> None:
        self.parts, self.couplings = list(parts), list(couplings)
        require_carried(self.parts, couplings)
        walls = [coupling for coupling in couplings if isinstance(coupling, Wall)]
        self.unknowns = JointUnknowns([p.unknowns for p in parts], list(parts.values()), walls)
        self.state = JointState(self.unknowns, [part.state for part in parts])
        self._terms: list[Part | Coupling] = [*parts, *couplings]
        self._derivatives = [d for t in self._terms for part in parts for d in t.derivatives(part)]
        self.is_linear = not self._derivatives and not any(part.stored for part in parts)
        pairs = [{*d.rows, *d.columns} for d in self._derivatives if len(d.rows) == 1]
        self.reacting = {part for pair in pairs if len(pair) > 1 for part in pair}
        self.gains_from_levels = all(part.gains_from_levels for part in parts)
        self.only_diffuses = all(part.only_diffuses for part in parts)
        self.main_mesh = max((part.mesh for part in parts), key=lambda mesh: mesh.given.dimension)
        starts = np.cumsum([0, *self.unknowns.sizes])
        self.held = np.concatenate([part.held + k for part, k in zip(parts, starts, strict=False)])
        self._holds_rows = anywhere(self.unknowns.comm, bool(self.held.size))
        self._is_lone = len(self._terms) == 1
        self._groups, self._pattern = Cached[None](), FixedPattern(self.unknowns.sizes)

    def new_solver(
        self,
        parameters: SolverParameters,
        prefix: str | None,
        default: str,
        split_by: str | None = None,
    ) -> LinearSolver:
        symmetric = self.is_linear and all(term.is_symmetric for term in self._terms)
        unknowns = self.unknowns if len(self.parts) > 1 else self.parts[0].unknowns
        return LinearSolver(unknowns, parameters, prefix, symmetric, default, split_by)

    def _positions(self, parts: Sequence[Part]) -> list[int]:
        return [self.parts.index(part) for part in parts]

    @property
    def version(self) -> int:
        """Counts the changes of M and A."""
        return sum(term.version for term in self._terms)

    @property
    def data_version(self) -> int:
        return self.version + sum(part.data_version for part in self.parts)

    def follow(self, time: float | None, inverse_step: float) -> None:
        """Read all data, as `Part.follow` and `Coupling.follow` do."""
        for part in self.parts:
            part.follow(time)
        self.follow_couplings(inverse_step)

    def follow_couplings(self, inverse_step: float) -> None:
        for coupling in self.couplings:
            coupling.follow(inverse_step)

    def regroup(self) -> None:
        """Join the components that the couplings link, which may have opened or closed."""
        if self.couplings:
            self._groups.get([term.version for term in self.couplings], self._regroup)

    def _regroup(self) -> None:
        offsets, links = self.state.offsets, []
        for coupling in self.couplings:
            own = [np.arange(*offsets[k : k + 2]) for k in self._positions(coupling.parts)]
            links.append(np.concatenate(own)[coupling.links()])
        self.state.regroup(links)

    def _add(self, joint: np.ndarray, positions: Sequence[int], values: np.ndarray) -> None:
        """Add values on the rows of some parts to an array on all rows."""
        views, start = self.unknowns.split(joint), 0
        for k in positions:
            views[k] += values[start : start + len(views[k])]
            start += len(views[k])

    def _by_row(self, of_parts: Sequence[np.ndarray], added: Sequence[np.ndarray]) -> PETSc.Vec:
        """Join the parts' arrays, and add one more array for each coupling."""
        vector = self.unknowns.vector(of_parts)
        for coupling, values in zip(self.couplings, added, strict=True):
            self._add(vector.array, self._positions(coupling.parts), values)
        return vector

    def residual(self) -> PETSc.Vec:
        """b - A u."""
        if self._is_lone:
            return self.parts[0].residual()
        own = [part.residual().array_r for part in self.parts]
        return self._by_row(own, [-coupling.losses() for coupling in self.couplings])

    def load(self) -> PETSc.Vec:
        """The residual at the state's levels alone."""
        own = [part.load.array_r for part in self.parts]
        return self._by_row(own, [-term.losses(with_rest=False) for term in self.couplings])

    def storing(self, rate: PETSc.Vec, stage_step: float) -> PETSc.Vec:
        """M u′ in a stage, or for a part that has `stored`, the rate of that."""
        storing = self.mass @ rate
        for part, own in zip(self.parts, self.unknowns.split(storing.array), strict=True):
            if part.stored:
                own[:] = part.stored.rate_in(stage_step)
        return storing

    def stored_amounts(self) -> np.ndarray:
        """For each row, the size of what its part has as `stored`."""
        own = [
            np.abs(p.stored.amounts) if p.stored else np.zeros(p.unknowns.size) for p in self.parts
        ]
        return np.concatenate(own)

    def error_load(self, own: PETSc.Vec, weights: np.ndarray) -> PETSc.Vec:
        """Add what the errors of the couplings' own states give to the rows."""
        for coupling in self.couplings:
            if (load := coupling.error_load(weights)) is not None:
                self._add(own.array, self._positions(coupling.parts), load)
        own.array[self.held] = 0
        return own

    def turnover(self) -> np.ndarray:
        """For each row, the size of what the couplings move."""
        zeros = [np.zeros(size) for size in self.unknowns.sizes]
        return self._by_row(zeros, [term.turnover() for term in self.couplings]).array_r

    def least_flow(self) -> np.ndarray:
        """For each component, a lower bound of the flow through it: dissipation over u's range."""
        state = self.state
        ends, values = np.full((state.count, 2), -np.inf), state.values().array_r
        np.maximum.at(ends, state.component_of_row, np.column_stack([values, -values]))
        ranges = np.max(state.comm.allgather(ends), axis=0).sum(axis=1)
        dissipation = state.joined([part.dissipation() for part in self.parts])
        return dissipation / np.where(ranges > 0, ranges, np.inf)

    def with_couplings(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Add their matrices to a joint one."""
        for coupling in self.couplings:
            if coupling.matrix is not None:
                where = self._positions(coupling.parts)
                own = placed([Block(coupling.matrix, where, where)], self.unknowns.sizes)
                matrix.axpy(1, own, ANY_PATTERN)
        return matrix

    @derived(lambda self: self.version)
    def operator(self) -> PETSc.Mat:
        """A."""
        blocks = [part.operator for part in self.parts]
        return blocks[0] if self._is_lone else self.with_couplings(block_diagonal(blocks))

    @derived(lambda self: self.version)
    def mass(self) -> PETSc.Mat:
        """M."""
        blocks = [part.mass for part in self.parts]
        return blocks[0] if len(blocks) == 1 else block_diagonal(blocks)

    def take_operator(self) -> PETSc.Mat:
        """A, which the caller may change. Large parts keep no copy of it."""
        blocks = [part.operator for part in self.parts]
        matrix = blocks[0] if self._is_lone else block_diagonal(blocks)
        for part in self.parts:
            part.give_up_operator(is_copied=not self._is_lone)
        return self.with_couplings(matrix)

    def derivatives(self, is_near: bool = True) -> list[Block]:
        """What A lacks of the Jacobian. Unless the solution `is_near`, safer matrices stand in."""
        return [
            Block((exact if is_near else picard or exact)(), *map(self._positions, (rows, columns)))
            for rows, columns, exact, picard in self._derivatives
        ]

    def jacobian(self, stage_step: float, derivatives: Sequence[Block] = ()) -> PETSc.Mat:
        """A new matrix: M / stage_step + A, and the `derivatives`."""
        if derivatives:
            every = list(range(len(self.parts)))
            own = [self.operator] + ([self.mass] if stage_step < np.inf else [])
            blocks = [*(Block(matrix, every, every) for matrix in own), *derivatives]
            matrix = self._pattern.sum(blocks, [1, 1 / stage_step][: len(own)])
        else:
            matrix = self.operator.copy()
            if stage_step < np.inf:
                matrix.axpy(1 / stage_step, self.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if self._holds_rows:
            diagonal = matrix.getDiagonal()
            matrix.zeroRowsColumns((self.held + self.unknowns.start).astype(PETSc.IntType))
            matrix.setDiagonal(diagonal)
        return matrix

    def sensitivity(self, derivatives: Sequence[Block], changes: np.ndarray) -> np.ndarray:
        """For each row, about how far its coefficients move it if the unknowns change so much."""
        sizes, moved = self.unknowns.split(changes), np.zeros(self.unknowns.size)
        for matrix, rows, columns in derivatives:
            own = times(matrix, np.concatenate([sizes[k] for k in columns or ()]))
            self._add(moved, rows, np.abs(own))
        return moved

    def note_rate(self, rate: PETSc.Vec | None) -> None:
        if rate is None or self._is_lone:
            rates = [rate] * len(self.parts)
        else:
            rates = self.unknowns.vectors(rate.array_r.copy())
        for part, own in zip(self.parts, rates, strict=True):
            part.rate = own
            if part.stored and own is None:
                part.stored.inverse_step.assign(0)


def require_carried(parts: Sequence[Part], couplings: Sequence[Coupling]) -> None:
    carried = [part for term in couplings if isinstance(term, Carried) for part in term.parts]
    if any(
        part.wall_flow is not None and not (part in carried or part.may_stand_alone)
        for part in parts
    ):
        raise NetworkError(
            "This flow is one part of a coupled one, and fluid that passes the wall carries "
            "solute. Step Coupled(Transport(flow.bulk), Transport(flow.network), exchange)."
        )
