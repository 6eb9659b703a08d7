"""Refining tissue round its vessels until the results settle. That is an estimate, not a bound."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...errors import NetworkWarning
from ...mesh.base import BaseMesh
from ...mesh.elements import mean_values
from ...mesh.partition import cell_values
from ...network import geometry
from ...network.grading import near_vessels, widths
from ...network.network import Network
from ...parallel import total
from ...progress import stage
from ...results.coupled import CoupledSolution
from ..near_field.verdict import AIMED_AT
from .following import Follower, Halving
from .refining import Target

#: The default limit of cells.
MOST_CELLS = 1_000_000
#: Away from the vessels, each round halves the cells with this part of the error there.
MARKED = 0.6


class Perfused(Protocol):
    """A model of tissue and vessels."""

    def followers(self) -> list[Follower]:
        """One for the tissue, and one for the vessels if their model can follow."""

    def followed(self, followers: Sequence[Follower], least_degree: int) -> Self: ...

    def after_solve(self) -> tuple[Expr, float]:
        """The tissue's κ, and the likely error of the near field."""


class _Figures(NamedTuple):
    net: float
    gross: float
    mean: float
    drop: float

    @classmethod
    def of(cls, result: CoupledSolution) -> "_Figures":
        (tissue, volumes), (vessels, lengths) = (
            _cell_means(part.mesh, part.u) for part in (result.bulk, result.network)
        )
        comm = result.bulk.mesh.comm
        mean = np.divide(*total(comm, np.array([tissue @ volumes, volumes.sum()])))
        drop = np.divide(*total(comm, np.array([abs(vessels - mean) @ lengths, lengths.sum()])))
        return cls(result.exchange, np.abs(result.exchange_by_cell).sum(), mean, drop)

    def change(self, before: "_Figures") -> float:
        if self.drop <= 1e-9 * abs(self.mean):  # all is at rest
            return 0.0
        exchange = max(abs(self.net - before.net), abs(self.gross - before.gross))
        # Against the drop where u has an offset, and against itself where it is small.
        scale = np.clip(abs(self.mean), self.drop / 10, self.drop)
        return float(max(exchange / (self.gross or 1), abs(self.mean - before.mean) / scale))


def _cell_means(mesh: BaseMesh, u: fd.Function) -> tuple[np.ndarray, np.ndarray]:
    owned = mesh.partition.owned
    return cell_values(u)[:owned] @ mean_values(u.ufl_element()), mesh.partition.measures[:owned]


def settle(
    model: Perfused, solve: Callable[[Any], CoupledSolution], accuracy: float, max_cells: object
) -> CoupledSolution:
    target, before = Target.checked(accuracy, max_cells, MOST_CELLS), None
    note, show = "Solving on the first mesh", fd.COMM_WORLD.rank == 0
    while True:
        with stage(note, show), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NetworkWarning)
            result = solve(model)
        (kappa, likely), now = model.after_solve(), _Figures.of(result)
        reached, before = np.inf if before is None else now.change(before), now
        # Two meshes that are both too coarse for the near field may well agree.
        if likely > max(accuracy, AIMED_AT):
            reached = max(reached, likely)
        if reached <= accuracy:
            break
        followers, chosen = model.followers(), _to_halve(result, kappa)
        if (halving := Halving(followers[:1], [chosen])).count > target.cells:
            break
        halving.mesh()
        width = widths(result.bulk.mesh.fine.points[result.bulk.mesh.fine.cells[chosen]]).min()
        for vessels in followers[1:]:
            fine = vessels.old.fine
            Halving([vessels], [geometry.measures(fine.points[fine.cells]) > width]).mesh()
        model, note = model.followed(followers, 1), f"Solving on {halving.count:,} cells"
    for each in caught:
        warnings.warn(each.message, stacklevel=4)
    result.note_error(reached, None, [])
    if reached > accuracy:
        target.warn_of_miss(reached, result.bulk.mesh.num_cells, target.at_limit)
    return result


def _to_halve(result: CoupledSolution, kappa: Expr) -> np.ndarray:
    """All cells near a vessel, and of the others those whose flux jumps most."""
    mesh, u = result.bulk.mesh, result.bulk.u
    v, n = fd.TestFunction(mesh.functions.space("DG", 0)), ufl.FacetNormal(mesh.whole)
    weight = v * ufl.CellDiameter(mesh.whole) / (ufl.tr(kappa) if kappa.ufl_shape else kappa)
    jumps = ufl.jump(kappa * ufl.grad(u), n) ** 2 * (weight("+") + weight("-"))
    own = fd.assemble(jumps * ufl.dS(degree=2 * u.ufl_element().degree())).dat.data_ro
    errors = mesh.partition.total_by(np.arange(mesh.num_cells), own)
    near = near_vessels(mesh.fine.points[mesh.fine.cells], cast(Network, result.network.mesh.given))
    ranked = np.sort(errors * ~near)[::-1]
    least = ranked[np.argmax(np.cumsum(ranked) >= MARKED * ranked.sum())]
    return near | (errors > max(least * (1 - 1e-6), 1e-12 * errors.max()))
