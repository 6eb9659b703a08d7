"""The interior penalty schemes: their weights and penalties. docs/method.md derives them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl

from ..errors import NetworkError
from ..mesh.network_mesh import NetworkMesh
from ..network import geometry
from .coefficients import require_in_cells, sample

_EPSILON = {"SIPG": 1, "IIPG": 0, "NIPG": -1}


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
class Penalties:
    """A cell's weight ω at a facet, the penalty on a Dirichlet facet, and that on a pair."""

    weight: Any
    one_sided: Any
    pair: Any


def penalties(mesh: NetworkMesh, scheme: InteriorPenalty, kappa: Any, degree: Any) -> Penalties:
    """Also checks that κ is positive. `degree` is one number, or one for each local cell."""
    size, variation = _size_and_variation(mesh, kappa)
    if scheme.penalty is not None:
        penalty = mesh.functions.on_facets(
            scheme.penalty / facet_sizes(mesh) ** (1 + scheme.overpenalise)
        )
        return Penalties(1 / mesh.valence, penalty, penalty("+"))

    d = mesh.network.dimension
    scale = 2 * (d + 1) * degree * (degree + d - 1) / d * variation / mesh.partition.measures
    if scheme.overpenalise:
        scale = (
            scale * mesh.network.size / geometry.edge_lengths(mesh.partition.corners()).max(axis=1)
        )
    n = ufl.FacetNormal(mesh.whole)
    normal_kappa = ufl.dot(n, kappa * n) if kappa.ufl_shape else kappa
    tau = (
        mesh.functions.on_cells(scale) * normal_kappa * (ufl.FacetArea(mesh.whole) if d == 2 else 1)
    )
    # The weights are numbers, fixed now, so they sum to 1 whatever happens to κ later.
    # τ follows κ, and this mean of τ_i ω_j and τ_j ω_i is stable with any weights.
    share = scale * size
    weight = mesh.functions.on_cells(share) / mesh.functions.sum_round_facets(share[:, None])
    return Penalties(weight, tau, (tau("+") * weight("-") + tau("-") * weight("+")) / 2)


def facet_sizes(mesh: NetworkMesh) -> np.ndarray:
    """The paper's h at each fine facet: its length, or the longest segment that ends at it."""
    fine = mesh.fine
    if mesh.network.dimension == 2:
        return geometry.measures(fine.points[fine.topology.facets])
    longest = np.zeros(len(fine.topology.facets))
    lengths = geometry.measures(fine.points[fine.cells])
    np.maximum.at(longest, fine.topology.cell_facets, lengths[:, None])
    return longest


def _size_and_variation(mesh: NetworkMesh, kappa: Any) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, κ's largest value, and its largest ratio between two points."""
    space = mesh.whole.geometric_dimension
    if kappa.ufl_shape not in [(), (space, space)]:
        raise NetworkError(
            f"kappa has the shape {kappa.ufl_shape}. Give a scalar or a {space}×{space} tensor."
        )
    values = sample(mesh, kappa)
    inner_axes = tuple(range(1, values.ndim))
    remedy = "Correct its data (network.check() lists bad radii), or remove these cells."
    require_in_cells(mesh, np.isfinite(values).all(inner_axes), "kappa is NaN or infinite", remedy)
    if not kappa.ufl_shape:
        require_in_cells(mesh, values.min(axis=1) > 0, "kappa is not positive", remedy)
        return values.max(axis=1), values.max(axis=1) / values.min(axis=1)

    corners = mesh.partition.corners()
    tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))[0]
    tensors = np.einsum("cxi,cqxy,cyj->cqij", tangents, values, tangents)
    spectrum = np.linalg.eigvalsh(tensors)
    skew = np.abs(tensors - tensors.swapaxes(2, 3)).max(inner_axes)
    require_in_cells(
        mesh,
        (spectrum.min((1, 2)) > 0) & (skew <= 1e-12 * spectrum.max((1, 2))),
        "kappa is not symmetric and positive definite along the network",
        "Correct the tensor there.",
    )
    root = np.linalg.inv(np.linalg.cholesky(tensors.mean(axis=1, keepdims=True)))
    relative = np.linalg.eigvalsh(root @ tensors @ root.swapaxes(2, 3))
    return spectrum.max((1, 2)), relative.max((1, 2)) / relative.min((1, 2))
