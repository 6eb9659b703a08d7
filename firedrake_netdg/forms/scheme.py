"""The interior penalty schemes: their weights ω and their penalties σ.

Kuchta, Masri and Riviere take ω = 1 / n and σ = η / h at a facet with n cells. The default weights
them by κ and by the cells' shapes. For a cell K of dimension d and degree p at a facet F,

    τᵢ = 2 (d + 1) p (p + d − 1) / d · mᵢ · n·κᵢn · |F| / |Kᵢ|,
    ωᵢ = τᵢ / Σ τₖ,    σ = (τᵢ ωⱼ + τⱼ ωᵢ) / 2,

where the margin mᵢ is the ratio of κ's largest value in the cell to its smallest. The form is then
coercive cell by cell, for any valence, contrast or grading. docs/method.md has the details.
"""

from dataclasses import dataclass, field
from numbers import Real
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..mesh.functions import fill
from ..mesh.partition import cell_values
from ..network import geometry
from ..parallel import extremes, largest
from .coefficients import at_centres, require_in_cells, sample
from .mirror import leaves
from .stand_ins import coefficient

_EPSILON = {"SIPG": 1, "IIPG": 0, "NIPG": -1}
#: Stands in for a penalty of 0, so that the weights round a facet still sum to 1.
VANISHED = 1e-150
#: For each degree. Stability asks only for κ's largest value over its mean, and at a front of
#: exp(u) that is the logarithm of its variation.
WIDEST_MARGIN = 20


@dataclass(frozen=True)
class InteriorPenalty:
    """A choice of DG scheme.

    Parameters
    ----------
    variant
        "SIPG", "IIPG" or "NIPG".
    penalty
        None weights the penalty by κ and the cells' shapes, which is stable on any network.
        A number is the paper's η, with the penalty η / h.
    overpenalise
        Divide the penalty by h once more, which gives IIPG and NIPG the optimal L² rate.
    """

    variant: str = "SIPG"
    penalty: float | None = None
    overpenalise: bool = False

    def __post_init__(self) -> None:
        if self.variant not in _EPSILON:
            raise NetworkError(f"There is no variant {self.variant!r}. Use SIPG, IIPG or NIPG.")
        if self.penalty is not None and not (
            isinstance(self.penalty, Real) and 0 < float(self.penalty) < np.inf
        ):
            raise NetworkError(f"The penalty is {self.penalty!r}. Give a positive number or None.")

    @property
    def epsilon(self) -> int:
        return _EPSILON[self.variant]


@dataclass(frozen=True)
class Continuous(InteriorPenalty):
    """Continuous elements: SIPG on functions without jumps, with its weak conditions.

    Their fluxes balance over a whole component, but not in each cell.
    """

    variant: str = field(default="SIPG", init=False, repr=False)
    penalty: float | None = field(default=None, init=False, repr=False)
    overpenalise: bool = field(default=False, init=False, repr=False)


class Penalties:
    """A scheme's weights and penalties. It checks that κ is positive.

    Parameters
    ----------
    degree
        One number, or one for each local cell.
    role
        κ's name in messages. A "diffusion" may be 0 in whole cells.
    unknown
        The Function in κ that is the problem's own unknown. Weights that followed it would take
        the harmonic mean across a front, and so stop it. They follow κ at a uniform value.

    Attributes
    ----------
    weight, one_sided, pair
        A cell's weight ω at a facet, the penalty on a Dirichlet facet, and that on a pair.
    share
        In the weighted scheme, τ over the facet's size, at each cell's largest κ.
    steepness
        By how much the unknown makes κ vary within each cell, if that conducts well, and else 1.
    """

    def __init__(
        self,
        mesh: BaseMesh,
        scheme: InteriorPenalty,
        kappa: Expr,
        degree: int | np.ndarray,
        role: str = "kappa",
        unknown: fd.Function | None = None,
    ) -> None:
        self._unknown, self._level, self.steepness = unknown, fd.Constant(0.0), np.ones(0)
        self.follows_unknown = unknown in leaves(kappa) and not extract_type(
            kappa, ufl.classes.Grad
        )
        self._uniform = ufl.replace(kappa, {unknown: self._level}) if self.follows_unknown else None
        self._mesh, self._scheme, self._kappa, self._degree = mesh, scheme, kappa, degree
        self._role, self._numbers = role, []
        if scheme.penalty is not None:
            self.check()
            penalty = facet_sizes(mesh)
            penalty.dat.data[:] = scheme.penalty / penalty.dat.data_ro ** (1 + scheme.overpenalise)
            self.weight, self.one_sided, self.pair = 1 / mesh.valence, penalty, penalty("+")
            return
        spaces = [mesh.functions.space("DG", 0)] * 2 + [mesh.functions.facet_space]
        scale, self.share, total = self._numbers = [fd.Function(space) for space in spaces]
        self.update()
        n = ufl.FacetNormal(mesh.whole)
        kappa = coefficient(kappa)
        tau = scale * (ufl.dot(n, kappa * n) if kappa.ufl_shape else kappa)
        if mesh.whole.topological_dimension > 1:
            tau *= ufl.FacetArea(mesh.whole)
        # The weights are numbers, so they sum to 1 whatever happens to κ later.
        # τ follows κ, and this mean of τ_i ω_j and τ_j ω_i is stable with any weights.
        self.weight = weight = self.share / total
        self.one_sided, self.pair = tau, (tau("+") * weight("-") + tau("-") * weight("+")) / 2

    def check(self) -> tuple[np.ndarray, np.ndarray]:
        return _size_and_variation(self._mesh, self._kappa, self._role)

    def update(self) -> None:
        """Check κ as it is now, and fit the weights to it."""
        if not self._numbers:
            self.check()
            return
        for old, new in zip(self._numbers, self._weighted_numbers(), strict=True):
            fill(old, new)

    def _weighted_numbers(self) -> list[np.ndarray]:
        mesh, p, d = self._mesh, self._degree, self._mesh.whole.topological_dimension
        size, variation = own = self.check()
        if self._uniform is not None:
            own = self._at_uniform_unknown(size, variation)
            variation = np.minimum(variation, WIDEST_MARGIN * p * own[1])
        # At degree 0 the penalty is the whole flux: κ over the distance from the cell's centre.
        scale = np.where(p, 2 * p * (p + d - 1) * variation, 1) * (d + 1) / d
        scale /= mesh.partition.measures
        if self._scheme.overpenalise:
            scale *= mesh.size / geometry.edge_lengths(mesh.partition.corners()).max(axis=1)
        share = np.fmax(scale * own[0] * (own[1] / variation), VANISHED)
        return [scale, share, mesh.functions.sums_round_facets(share[:, None])]

    def _at_uniform_unknown(
        self, size: np.ndarray, variation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """κ's size and variation in each cell, with the unknown at its range's middle."""
        mesh, values = self._mesh, self._unknown.dat.data_ro  # type: ignore[union-attr]
        self._level.assign(sum(extremes(mesh.comm, values)) / 2)
        own_size, own_variation = _size_and_variation(mesh, self._uniform, self._role)
        best = largest(mesh.comm, size / own_size)
        self.steepness = np.where(size / own_size > 0.3 * best, variation / own_variation, 1)
        return own_size, own_variation

    def strengthen_at(self, is_given: Expr, value: Expr) -> None:
        """Add the penalty of κ at the given value, or a tight cell would shut that value out."""
        given = ufl.conditional(is_given > 0.5, coefficient(value), self._level)
        self.one_sided += ufl.replace(self.one_sided, {self._unknown: given})


class Ties:
    """Junctions at which each branch is tied to the middle by a conductance c.

    A c that is given by side may tie the two cells of any other inner facet too.

    Attributes
    ----------
    coefficient
        c, by cell or by side. Where it is infinite on all sides, u is continuous.
    indicator, conductance, weight
        1 on the other junctions; and there c and c / Σc.
    """

    @classmethod
    def where_given(cls, mesh: BaseMesh, exchange: Expr, free: np.ndarray) -> Self | None:
        """At the fine facets that are `free`, if there is any to tie."""
        junctions = free & (mesh.fine.topology.valence > 2 - _is_by_side(mesh, exchange))
        return cls(mesh, exchange, junctions) if junctions.any() else None

    def __init__(self, mesh: BaseMesh, exchange: Expr, junctions: np.ndarray) -> None:
        self._mesh, self.coefficient = mesh, exchange
        self.indicator = mesh.functions.on_facets(junctions)
        self._at_junctions = mesh.partition.at_sides(junctions)
        self.conductance, self.weight = (fd.Function(mesh.functions.side_space) for _ in range(2))
        self.update()

    def update(self) -> None:
        mesh, given = self._mesh, self.coefficient
        is_tied = self._at_junctions
        if _is_by_side(mesh, given):
            values = cell_values(given)
            is_tied = is_tied & (cell_values(mesh.functions.sum_round_facets(values != np.inf)) > 0)
        else:
            values = at_centres(mesh, given)[:, None]
        usable = (~is_tied | (np.isfinite(values) & (values > 0))).all(axis=1)
        remedy = "For a barrier, give a small value."
        require_in_cells(mesh, usable, "junction_exchange is not positive", remedy)
        values = np.where(is_tied, values, 0)
        sums = cell_values(mesh.functions.sum_round_facets(values))
        self.indicator.dat.data_wo_with_halos[mesh.functions.facet_space.cell_node_list] = is_tied
        nodes = mesh.functions.side_space.cell_node_list
        self.conductance.dat.data_wo_with_halos[nodes] = values
        self.weight.dat.data_wo_with_halos[nodes] = values / np.where(is_tied, sums, 1)


def _is_by_side(mesh: BaseMesh, value: Expr) -> bool:
    return isinstance(value, fd.Function) and value.function_space() == mesh.functions.side_space


def facet_sizes(mesh: BaseMesh) -> fd.Function:
    """The paper's h at each facet: its length, or the longest segment that ends at it."""
    if mesh.whole.topological_dimension == 1:
        return mesh.functions.largest_round_facets(mesh.partition.measures[:, None])
    sizes = mesh.partition.facet_measures() ** (1 / (mesh.whole.topological_dimension - 1))
    return mesh.functions.largest_round_facets(sizes)


def _size_and_variation(mesh: BaseMesh, kappa: Expr, role: str) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, κ's largest value, and its largest ratio between two points."""
    space = mesh.whole.geometric_dimension
    if kappa.ufl_shape not in [(), (space, space)]:
        raise NetworkError(
            f"{role} has the shape {kappa.ufl_shape}. Give a scalar or a {space}×{space} tensor."
        )
    values = sample(mesh, kappa)
    inner_axes = tuple(range(1, values.ndim))
    remedy = "Correct its data (network.check() lists bad radii), or remove these cells."
    require_in_cells(
        mesh, np.isfinite(values).all(inner_axes), f"{role} is NaN or infinite", remedy
    )
    present = np.ones(len(values))
    if role == "diffusion":
        present = np.asarray(values.any(inner_axes))
        remedy = "It must be positive throughout a cell, or 0."
        unit = np.eye(space) if kappa.ufl_shape else 1
        values = np.where(np.expand_dims(present, inner_axes), values, unit)
    if not kappa.ufl_shape:
        require_in_cells(mesh, values.min(axis=1) > 0, f"{role} is not positive", remedy)
        return present * values.max(axis=1), values.max(axis=1) / values.min(axis=1)

    corners = mesh.partition.corners()
    tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))[0]
    tensors = np.einsum("cxi,cqxy,cyj->cqij", tangents, values, tangents)
    spectrum = np.linalg.eigvalsh(tensors)
    skew = np.abs(tensors - tensors.swapaxes(2, 3)).max(inner_axes)
    require_in_cells(
        mesh,
        (spectrum.min((1, 2)) > 0) & (skew <= 1e-12 * spectrum.max((1, 2))),
        f"{role} is not symmetric and positive definite along the network",
        "Correct the tensor there.",
    )
    root = np.linalg.inv(np.linalg.cholesky(tensors.mean(axis=1, keepdims=True)))
    relative = np.linalg.eigvalsh(root @ tensors @ root.swapaxes(2, 3))
    return present * spectrum.max((1, 2)), relative.max((1, 2)) / relative.min((1, 2))
