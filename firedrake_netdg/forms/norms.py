"""The paper's DG norm."""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..mesh.base import BaseMesh
from .literals import without_literals
from .operators import jump
from .scheme import facet_sizes


def dg_norm(v: Expr, mesh: BaseMesh, penalty: float, degree: int | None = None) -> float:
    """The root of ∫ |∇v|² + Σ η/h ∫ [v]² over all pairs + η/h ∫ v² on the boundary.

    `penalty` is η, and `degree` that of the quadrature.
    """
    options = {"domain": mesh.whole, "degree": degree}
    weight = penalty / facet_sizes(mesh)
    # UFL differentiates an expression in x across the network too.
    gradient = ufl.Jacobian(mesh.whole) * (ufl.JacobianInverse(mesh.whole) * ufl.grad(v))
    square = ufl.inner(gradient, gradient) * ufl.dx(**options)
    square += weight("+") * jump(v) ** 2 * ufl.dS(**options) + weight * v**2 * ufl.ds(**options)
    return fd.assemble(without_literals(square)) ** 0.5  # pyadjoint would lose track in math.sqrt
