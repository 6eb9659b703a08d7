"""The terms of a problem's energy, each as the square of a *field*: √κ ∇u, or √β times a jump.

A field has a value at each quadrature point, times the root of that point's weight. So the
potential's fields and the flow's can be subtracted, and all products are plain sums.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import NetworkError
from ..network import geometry
from .numbering import Numbering
from .polynomials import at_points, gradients, lagrange, raviart_thomas, rule, weak_gradient
from .problem import DATA_DEGREE, Data, Link, Site, Subdomain


@dataclass(frozen=True)
class Term:
    """For each simplex: its nodes, and the matrix from their values to the field.

    A flow's field has coordinates in an orthonormal `basis`. A term that is `grounded` links its
    nodes to a given value. Others see only differences.
    """

    nodes: np.ndarray
    matrix: np.ndarray
    basis: np.ndarray | None = None
    grounded: np.ndarray | None = None

    def field(self, values: np.ndarray) -> np.ndarray:
        """Of values by node and by load. Differences come first, so that no digit is lost."""
        own = values[self.nodes]
        field = self.matrix @ (own - own[:, :1])
        return field if self.grounded is None else field + self.grounded[..., None] * own[:, :1]

    def at_points(self, field: np.ndarray) -> np.ndarray:
        return field if self.basis is None else self.basis @ field


def rule_for(dimension: int, degree: int, *data: Site | Data) -> tuple[np.ndarray, np.ndarray]:
    varies = any(isinstance(each, Data) and each.varies for each in data)
    return rule(dimension, max(2 * degree + DATA_DEGREE * varies, 2 * DATA_DEGREE * varies))


class Conduction:
    """∫ κ ∇u·∇u in some cells of a subdomain, as ‖Lᵀ ∇u‖² in the reference cell."""

    def __init__(
        self, subdomain: Subdomain, degree: int, cells: np.ndarray | slice = slice(None)
    ) -> None:
        self._body, self._cells = subdomain, cells
        self._points, fractions = rule_for(subdomain.dimension, degree, subdomain.kappa)
        self._roots, corners = np.sqrt(fractions), subdomain.corners[cells]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
        unit = np.eye(subdomain.dimension)[:, None].repeat(len(corners), axis=1)
        tangents, inverse = (a.swapaxes(0, 1) for a in _orthonormal(edges, unit))
        kappa = at_points(
            Data(subdomain.kappa.values[cells], subdomain.kappa.data_error), self._points
        )
        size = np.sqrt(subdomain.measures[cells])[:, None, None, None]
        if kappa.ndim == 2:
            self.least = kappa.min(axis=1)
            self._require_positive()
            root = np.sqrt(kappa)[..., None, None]
            self._forward = size * root * inverse[:, None]
            self._back = (tangents @ edges.transpose(1, 2, 0))[:, None] / (size * root)
            return
        kappa = tangents[:, None] @ kappa @ tangents.swapaxes(1, 2)[:, None]
        self.least = np.linalg.eigvalsh(kappa).min(axis=(1, 2))
        self._require_positive()
        self._forward = size * np.linalg.cholesky(kappa).swapaxes(2, 3) @ inverse[:, None]
        self._back = np.linalg.inv(self._forward).swapaxes(2, 3)

    def _require_positive(self) -> None:
        if not (self.least > 0).all():
            middle = self._body.corners[self._cells][self.least.argmin()].mean(axis=0)
            raise NetworkError(
                f"kappa varies too much within the cell at {geometry.format_point(middle)} to be "
                "bounded. Take a smaller h, or give it by cell."
            )

    @cached_property
    def stiffness(self) -> np.ndarray:
        """About the conductance across each cell."""
        return (self._forward**2).sum(axis=(2, 3)).mean(axis=1)

    def term(self, numbering: Numbering) -> Term:
        nodes, degree = numbering.of_cells(self._body)[self._cells], numbering.degree
        if not numbering.is_mixed:
            slopes = gradients(degree, self._points) * self._roots[:, None, None]
            return Term(nodes, (self._forward @ slopes).reshape(len(nodes), -1, nodes.shape[1]))
        flows = raviart_thomas(degree, self._points) * self._roots[:, None]
        fields = (self._back @ flows.transpose(1, 2, 0)).reshape(len(nodes), -1, len(flows))
        weak = weak_gradient(self._body.dimension, degree)[:, None].repeat(len(nodes), axis=1)
        basis, matrix = _orthonormal(fields.transpose(2, 0, 1), weak)
        return Term(nodes, matrix.swapaxes(0, 1), basis.transpose(1, 2, 0))

    def poincare(self, site: Site) -> np.ndarray:
        """The most that u differs from its mean at a site, for a unit of its cell's field."""
        subdomain, cells = self._body, site.cells
        squares = np.full(len(cells), np.pi**-2)  # Payne and Weinberger
        if site.sides is not None:
            squares = (
                (squares + 2 / (np.pi * subdomain.dimension))
                * site.measures
                / subdomain.measures[cells]
            )
        widths = geometry.edge_lengths(subdomain.corners[cells]).max(axis=1)
        return widths * np.sqrt(squares / self.least[cells])


def _orthonormal(vectors: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram and Schmidt's steps along the first axis, in all cells at once, and on `others`."""
    vectors, others = np.array(vectors, order="C"), np.array(others, order="C")
    for k, (vector, other) in enumerate(zip(vectors, others, strict=True)):
        for done, its_other in zip(vectors[:k], others[:k], strict=True):
            overlap = np.einsum("cx,cx->c", vector, done)[:, None]
            vector -= overlap * done
            other -= overlap * its_other
        length = geometry.norms(vector)[:, None]
        vector /= length
        other /= length
    return vectors, others


class Exchange:
    """∫ β (u - û)² over a link.

    Attributes
    ----------
    weights, roots
        For each simplex and point: the area that it stands for, and the root of that times β.
    """

    def __init__(self, link: Link, degree: int) -> None:
        self.link = link
        self.points, self.fractions = rule_for(link.near.dimension, degree, *link[1:])
        self.weights = link.near.measures[:, None] * self.fractions
        self.roots = np.sqrt(self.weights * at_points(link.conductance, self.points).clip(min=0))

    def term(self, numbering: Numbering) -> Term:
        near, _, far = self.link
        matrix = self.roots[..., None] * lagrange(numbering.degree, self.points)
        if isinstance(far, Data):
            return Term(numbering.nodes(near), matrix, grounded=self.roots)
        nodes = np.hstack([numbering.nodes(near), numbering.nodes(far)])
        return Term(nodes, np.concatenate([matrix, -matrix], axis=2))
