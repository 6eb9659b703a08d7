"""The measure ``mesh.dJ``."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..aliases import Where


class JunctionMeasure:
    """``dS``, with the integrand set to zero away from junctions.

    A facet marker would be cheaper, but where two markers of one form overlap,
    UFL counts that form's plain ``dS`` terms twice.
    """

    def __init__(
        self,
        whole: fd.MeshGeometry,
        indicate: Callable[[Where], Expr],
        indicator: Expr,
        **options: object,
    ) -> None:
        self._whole, self._indicate, self._indicator = whole, indicate, indicator
        self._options = options

    def __call__(self, where: Where = None, **options: object) -> JunctionMeasure:
        """Keep the junctions with a tag or among node labels. Options are those of ``dS``."""
        indicator = self._indicator if where is None else self._indicate(where)
        return JunctionMeasure(self._whole, self._indicate, indicator, **self._options | options)

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        masked = ufl.conditional(self._indicator("+") > 0.5, integrand, 0)
        return masked * ufl.dS(domain=self._whole, **self._options)
