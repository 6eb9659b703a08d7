"""What a model stores, where that is a nonlinear function θ(u) of its unknown.

`Stored` takes each stage in the change of S = ∫ θ(u) v, and so conserves mass for any step:

    (S(uᵢ) − Wᵢ) / (aᵢᵢ Δt) + A uᵢ = b,

where Wᵢ is known from the earlier stages. This is the mixed form of Celia, Bouloutas and Zarba
(1990). A storage s(u) times u′ is not the change of θ = ∫ s du over a step, and `StorageLoss`
measures the difference.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..assembly.layout import Layout
from ..assembly.whole import repeated
from ..caching import derived
from ..errors import warn
from ..forms.coefficients import require_in_cells, sample
from ..forms.literals import rewritten
from ..forms.mirror import Mirror, leaves
from ..forms.stand_ins import coefficient
from ..mesh.base import BaseMesh
from ..parallel import largest, total

#: The base of a root counts as at least this in a slope, which is infinite at 0.
LEAST_BASE = 1e-30
#: Values below this fraction of the largest count as near that 0.
SMALL = 1e-4
#: A storage that depends on u may lose this fraction of what it has stored without a warning.
MOST_LOST = 0.01


def slope_of(stored: Expr, u: fd.Function, small: fd.Constant, width: Expr) -> Expr:
    """dθ/du, made safe where θ has a root of u, as Freundlich's isotherm does.

    Along tangents, Newton's method would jump to and fro across 0 there. So where u is `small`, the
    slope is that of the secant from u − `width` to u + `width`.
    """

    def finite(node: Expr) -> Expr | None:
        if not isinstance(node, ufl.classes.Sqrt | ufl.classes.Power):
            return None
        base, power = (*node.ufl_operands, 0.5)[:2]
        if isinstance(power, ufl.classes.ScalarValue) and float(power).is_integer():
            return None
        base = rewritten(base, finite)
        return ufl.conditional(abs(base) < LEAST_BASE, LEAST_BASE, base) ** power

    variable = ufl.variable(u)
    tangent = expand_derivatives(ufl.diff(ufl.replace(stored, {u: variable}), variable))
    if (safe := rewritten(tangent, finite)) is tangent:
        return tangent
    above, below = (ufl.replace(stored, {u: u + sign * width}) for sign in (1, -1))
    return ufl.conditional(abs(u) < small, (above - below) / (2 * width), safe)


class Stored:
    """θ of one part, as its `mirror` shows it.

    Attributes
    ----------
    inverse_step
        1 / (aᵢᵢ Δt) of the present stage, for derivatives by other unknowns.
    rate
        S′ by owned row, at the end of the last stage.
    """

    def __init__(
        self, mesh: BaseMesh, layout: Layout, mirror: Mirror, stored: Expr, u: fd.Function
    ) -> None:
        self._mesh, self._mirror = mesh, mirror
        self.expression, self._u, self._small = mirror(stored), mirror(u), fd.Constant(0.0)
        # The secants span Newton's last step.
        self._before, self._last = u.copy(deepcopy=True), u.dat.data_ro.copy()
        width = abs(self._u - self._before) + 1e-8 * self._small + LEAST_BASE
        self.slope = slope_of(self.expression, self._u, self._small, width)
        self.leaves = leaves(self.expression)
        self._dx = ufl.dx(domain=mesh.whole, degree=2 * layout.unknowns.lowest_degree + 4)
        self._assemble = layout.repeated_vector(self.form)
        self.inverse_step, self.rate = fd.Constant(0.0), np.zeros(layout.unknowns.size)
        self.fit()

    def form(self, v: Expr) -> ufl.Form:
        return coefficient(self.expression) * v * self._dx

    def mass_form(self, u: Expr, v: Expr) -> ufl.Form:
        """The derivative of `form`, with the same quadrature."""
        return coefficient(self.slope + fd.Constant(0)) * u * v * self._dx

    def fit(self) -> None:
        """Check the law at the present values, and take their scale."""
        self._small.dat.data[0] = SMALL * largest(self._mesh.comm, np.abs(self._u.dat.data_ro))
        self._before.dat.data_wo[:], self._last = self._last, self._u.dat.data_ro.copy()
        values, slopes = (sample(self._mesh, own) for own in (self.expression, self.slope))
        remedy = "It must be defined wherever u goes, so write max_value(u, 0) under a root."
        is_finite = np.isfinite(values).all(axis=1)
        require_in_cells(self._mesh, is_finite, "stored is NaN or infinite", remedy)
        rises = ~(slopes.min(axis=1) < -1e-3 * np.abs(slopes).max(axis=1))
        require_in_cells(self._mesh, rises, "stored falls as u rises", "Correct its law.")

    @derived(lambda self: self._mirror.version(self.leaves))
    def amounts(self) -> np.ndarray:
        """S by owned row."""
        return self._assemble().array_r.copy()

    def begin_step(self) -> None:
        self._known, self._rates = self.amounts, list[np.ndarray]()

    def rate_in(self, stage_step: float) -> np.ndarray:
        self.inverse_step.dat.data[0] = 1 / stage_step
        self.rate = (self.amounts - self._known) / stage_step
        return self.rate

    def extrapolate(self, weights: np.ndarray) -> None:
        """End a stage, and add these times the rates of the step's stages so far."""
        self._rates.append(self.rate)
        self._known = self.amounts + weights @ np.array(self._rates)


class StorageLoss:
    """Compares what the stages stored, Σ bᵢ Δt s(uᵢ) uᵢ′, with ∫ s du over each step.

    Attributes
    ----------
    lost, moved
        So far: the first less the second, and the sum of the second's size over the cells.
    """

    def __init__(self, mesh: BaseMesh, storage: Expr, u: fd.Function) -> None:
        self._mesh, self._u = mesh, u
        self._before, self._fraction = u.copy(deepcopy=True), fd.Constant(0.0)
        change = u - self._before
        on_the_way = ufl.replace(storage, {u: self._before + self._fraction * change})
        dx = ufl.dx(domain=mesh.whole, degree=2 * u.ufl_element().degree() + 4)
        self._assemble: Callable[[], fd.Cofunction] = repeated(
            lambda v: on_the_way * change * v * dx, mesh.functions.space("DG", 0)
        )
        self.lost = self.moved = 0.0
        self._has_warned = False

    @property
    def fraction(self) -> float:
        return abs(self.lost) / (self.moved or np.inf)

    def saved(self) -> tuple[float, float]:
        return self.lost, self.moved

    def restore(self, saved: tuple[float, float]) -> None:
        self.lost, self.moved = saved

    def begin_step(self) -> None:
        self._before.dat.data_wo[:], self._stored = self._u.dat.data_ro, 0.0

    def observe(self, stored: float) -> None:
        self._stored += stored

    def end_step(self) -> None:
        gained = np.zeros(self._mesh.partition.owned)
        for point, weight in zip(*np.polynomial.legendre.leggauss(8), strict=True):
            self._fraction.dat.data[0] = (1 + point) / 2
            gained += weight / 2 * self._assemble().dat.data_ro
        net, gross = total(self._mesh.comm, np.array([gained.sum(), np.abs(gained).sum()]))
        self.lost, self.moved = float(self.lost + self._stored - net), float(self.moved + gross)

    def warn_if_large(self) -> None:
        if self.fraction > MOST_LOST and not self._has_warned:
            self._has_warned = True
            warn(
                f"The storage depends on {self._u.name()}, so the steps do not conserve mass: they "
                f"have {'lost' if self.lost > 0 else 'gained'} {self.fraction:.1%} of what was "
                "stored so far. Give its integral as stored= instead, or take shorter steps."
            )
