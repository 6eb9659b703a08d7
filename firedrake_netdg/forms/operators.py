"""The n-way jump and average, for one pair of the cells round a facet.

On ``mesh.whole``, ``dS`` sums over all such pairs, with "+" and "-" as the paper's i and j.
"""

import ufl
from ufl.core.expr import Expr


def jump(v: Expr) -> Expr:
    """[v] = v_i - v_j."""
    return v if isinstance(v, ufl.classes.Zero) else v("+") - v("-")


def flux_average(flux: Expr, normal: Expr) -> Expr:
    """{w} = w_i·n_i - w_j·n_j, with each cell's own outward normal.

    Under Kirchhoff's law, Σ_i (w_i·n_i) v_i is the sum of ``{w} [v] / valence`` over pairs.
    Unlike ``dot(avg(w), jump(v, n))``, this holds at kinks and junctions.
    """
    return jump(ufl.dot(flux, normal))
