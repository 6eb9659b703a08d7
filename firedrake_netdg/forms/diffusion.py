"""The weak form of −div(κ grad u) + r u = f, with one method for each term.

This is the interior penalty scheme of Kuchta, Masri and Riviere, "Analysis of a Discontinuous
Galerkin Method for Diffusion Problems on Intersecting Domains", section 3. Write sᵢ(w) = κ ∇wᵢ·nᵢ
for cell i at a facet, and [w] = wᵢ − wⱼ for a pair of its cells. Then a(u, v) is

    ∫ κ ∇u·∇v + r u v
    + Σ ∫ σ [u] [v] − (ωⱼ sᵢ(u) − ωᵢ sⱼ(u)) [v] − ε (ωⱼ sᵢ(v) − ωᵢ sⱼ(v)) [u]

with the sum over all pairs i < j at all facets. Dirichlet values are imposed weakly. `scheme` has
the weights ω, the penalty σ and the sign ε.
"""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_arguments, extract_type
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from ..aliases import Coefficient
from ..errors import NetworkError
from ..mesh.base import BaseMesh
from ..network.conditions import Condition
from ..parallel import largest
from .boundary import Boundary, Region
from .coefficients import as_coefficient, is_zero, one_sided
from .literals import without_literals, without_variables
from .mirror import frozen
from .operators import jump
from .scheme import Continuous, InteriorPenalty, Penalties, Ties
from .stand_ins import coefficient

ZERO = ufl.zero()


def quadrature_degree(basis: int, *coefficients: Expr) -> int:
    """Set by the data alone, so that matrix, residual and fluxes integrate alike."""
    varying = [own for own in coefficients if not is_cellwise_constant(own)]
    return basis + min(max(map(estimate_total_polynomial_degree, varying), default=0), 6)


class DiffusionForms:
    """The terms of one problem. With s(w) = κ ∇w·n, and sums over the pairs i < j at a facet.

    `degree` is one number, or one for each local cell. The cells round a facet in `cut`, by
    default a Dirichlet one, are no pairs. `role` and `unknown` are as for `Penalties`.
    """

    def __init__(
        self,
        mesh: BaseMesh,
        degree: int | np.ndarray,
        kappa: Expr,
        boundary: Boundary,
        scheme: InteriorPenalty | None = None,
        source: Expr = ZERO,
        reaction: Expr = ZERO,
        junction_source: Expr = ZERO,
        cut: Region | None = None,
        role: str = "kappa",
        junction_exchange: Expr | None = None,
        unknown: fd.Function | None = None,
    ) -> None:
        self.mesh, self.boundary, self.scheme = mesh, boundary, scheme or InteriorPenalty()
        if not isinstance(self.scheme, InteriorPenalty):
            raise NetworkError(f"scheme is {scheme!r}. Give one such as InteriorPenalty('NIPG').")
        self.kappa = one_sided(mesh, kappa)
        self.source, self.reaction, self.junction_source = source, reaction, junction_source
        self._kappa = coefficient(self.kappa)
        self._epsilon = fd.Constant(self.scheme.epsilon)  # so the variants share their kernels
        self.penalties = Penalties(mesh, self.scheme, self.kappa, degree, role, unknown)
        if self.penalties.follows_unknown and boundary.dirichlet and self.scheme.penalty is None:
            self.penalties.strengthen_at(boundary.dirichlet.indicator, boundary.dirichlet_value)
        self._cut = boundary.dirichlet if cut is None else cut
        self.degree = int(largest(mesh.comm, np.asarray(degree)))
        junctions = (mesh.fine.topology.valence > 2) & ~boundary.dirichlet.chosen
        self.fed_junctions = Region(mesh, junctions & (not is_zero(junction_source)))
        self.is_continuous, self.weight = isinstance(scheme, Continuous), self.penalties.weight
        self.ties = None
        if junction_exchange is not None and self.is_continuous:
            raise NetworkError("Continuous elements cannot jump, so take no junction_exchange.")
        if junction_exchange is not None:
            self.ties = Ties.where_given(mesh, junction_exchange, ~boundary.dirichlet.chosen)
        if self.ties:
            self.weight = (1 - self.ties.indicator) * self.weight + self.ties.weight

    @property
    def in_operator(self) -> list[Expr]:
        """The coefficients of a(u, v)."""
        ties = [self.ties.coefficient] if self.ties else []
        given = [self.boundary.dirichlet_value] * self.penalties.follows_unknown
        return [self.kappa, self.reaction, self.boundary.robin_coefficient, *ties, *given]

    @property
    def in_sources(self) -> list[Expr]:
        """The coefficients of what enters and leaves, other than at Dirichlet conditions."""
        data = self.boundary
        at_facets = [data.inflow_value, data.robin_coefficient, self.junction_source]
        return [self.source, self.reaction, *at_facets]

    def update(self) -> None:
        """Follow a change in κ and in the junctions' exchange."""
        self.penalties.update()
        if self.ties:
            self.ties.update()

    def _quadrature(self, *coefficients: Expr) -> int:
        return quadrature_degree(2 * self.degree, *coefficients)

    def _in_cells(self, integrand: Expr, data: Expr) -> ufl.Form:
        if is_zero(integrand):
            return ufl.Form([])
        return integrand * ufl.dx(domain=self.mesh.whole, degree=self._quadrature(data))

    def normal_flux(self, w: Expr) -> Expr:
        """s(w)."""
        if not extract_domains(ufl.as_ufl(w)):
            return ZERO
        return ufl.dot(self._kappa * ufl.grad(w), ufl.FacetNormal(self.mesh.whole))

    def _stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        return self._in_cells(ufl.inner(self._kappa * ufl.grad(u), ufl.grad(v)), self.kappa)

    def dissipation(self, u: Expr, weight: Expr) -> ufl.Form:
        """∫ κ ∇u·∇u, times a weight."""
        power = ufl.inner(self._kappa * ufl.grad(u), ufl.grad(u))
        return self._in_cells(power * weight, self.kappa)

    def cells(self, u: Expr, v: Expr) -> ufl.Form:
        """∫ κ ∇u·∇v + r u v."""
        return self._stiffness(u, v) + self.reactions(u, v)

    def mass(self, storage: Expr, u: Expr, v: Expr) -> ufl.Form:
        """∫ s u v."""
        return self._in_cells(coefficient(storage) * u * v, storage)

    def reactions(self, u: Expr, v: Expr) -> ufl.Form:
        """∫ r u v."""
        return self._in_cells(coefficient(self.reaction) * u * v, self.reaction)

    def sources(self, v: Expr) -> ufl.Form:
        """∫ f v."""
        return self._in_cells(coefficient(self.source) * v, self.source)

    def pairs(self, u: Expr, v: Expr, s_u: Expr, s_v: Expr) -> ufl.Form:
        """Σ ∫ -(ω_j s_i(u) - ω_i s_j(u)) [v] - ε (ω_j s_i(v) - ω_i s_j(v)) [u] + σ [u] [v]."""
        weight = self.penalties.weight

        def average(s: Expr) -> Expr:
            return weight("-") * s("+") - weight("+") * s("-")

        integrand = (self.penalties.pair * jump(u) - average(s_u)) * jump(v)
        integrand -= average(s_v) * jump(u)
        if ties := self.ties:  # c_i c_j / Σc [u] [v], and no flux terms
            integrand *= 1 - ties.indicator("+")
            integrand += ties.conductance("+") * ties.weight("-") * jump(u) * jump(v)
        if self._cut.inside:
            integrand *= 1 - self._cut.indicator("+")
        return integrand * ufl.dS(domain=self.mesh.whole, degree=self._quadrature(self.kappa))

    def dirichlet(self, misfit: Expr, v: Expr, s_u: Expr, s_v: Expr) -> ufl.Form:
        """∫ -s(u) v - ε s(v) (u - g) + τ (u - g) v, where `misfit` is u - g."""
        integrand = (self.penalties.one_sided * misfit - s_u) * v - s_v * misfit
        degree = self._quadrature(self.kappa, self.boundary.dirichlet_value)
        return self.boundary.dirichlet.integrate(integrand, degree)

    def conduction(self, u: Expr, v: Expr) -> ufl.Form:
        """All terms of the residual that hold κ."""
        s_u, s_v = self.normal_flux(u), self._epsilon * self.normal_flux(v)
        form = self._stiffness(u, v) + self.dirichlet(
            u - self.boundary.dirichlet_value, v, s_u, s_v
        )
        return form if self.is_continuous else form + self.pairs(u, v, s_u, s_v)

    def robin(self, excess: Expr, v: Expr) -> ufl.Form:
        """∫ α (u - g) ω v, where `excess` is u - g."""
        alpha = self.boundary.robin_coefficient
        degree = self._quadrature(alpha, self.boundary.robin_value)
        return self.boundary.robin.integrate(coefficient(alpha) * excess * self.weight * v, degree)

    def inflows(self, v: Expr) -> ufl.Form:
        """∫ g ω v, for Inflow conditions and for the junction source."""
        share, inflow, source = (
            self.weight * v,
            coefficient(self.boundary.inflow_value),
            coefficient(self.junction_source),
        )
        return self.boundary.inflow.integrate(
            inflow * share, self._quadrature(inflow)
        ) + self.fed_junctions.integrate(source * share, self._quadrature(source))

    def _facets(self, u: Expr, v: Expr, s_u: Expr, s_v: Expr) -> ufl.Form:
        form = self.dirichlet(u, v, s_u, s_v) + self.robin(u, v)
        return form if self.is_continuous else self.pairs(u, v, s_u, s_v) + form

    def _facets_at(self, level: Expr, has_steps: bool, v: Expr, s_v: Expr) -> ufl.Form:
        """The facet terms with their data, for a u that is constant in each cell."""
        data = self.boundary
        form = self.dirichlet(level - coefficient(data.dirichlet_value), v, ZERO, s_v)
        form += self.robin(level - coefficient(data.robin_value), v) - self.inflows(v)
        return form + self.pairs(level, v, ZERO, s_v) if has_steps else form

    def within(self, u: Expr, v: Expr) -> ufl.Form:
        """a(u, v) without the conditions."""
        s_u, s_v = self.normal_flux(u), self._epsilon * self.normal_flux(v)
        return self.cells(u, v) + self.pairs(u, v, s_u, s_v)

    def operator(self, u: Expr, v: Expr) -> ufl.Form:
        """The bilinear form a(u, v)."""
        s_u, s_v = self.normal_flux(u), self._epsilon * self.normal_flux(v)
        return self.cells(u, v) + self._facets(u, v, s_u, s_v)

    def load(self, v: Expr, level: Expr = ZERO, has_steps: bool = False) -> ufl.Form:
        """The right-hand side for u - level, where the level is constant in each cell."""
        s_v = self._epsilon * self.normal_flux(v)
        return self.net_sources(level, v) - self._facets_at(level, has_steps, v, s_v)

    def net_sources(self, u: Expr, v: Expr) -> ufl.Form:
        """∫ (f - r u) v."""
        return self.sources(v) - self.reactions(u, v)

    def natural_load(self, v: Expr) -> ufl.Form:
        """The right-hand side without its Dirichlet terms."""
        return self.sources(v) + self.robin(self.boundary.robin_value, v) + self.inflows(v)

    @property
    def open_facets(self) -> np.ndarray:
        """The fine facets at which anything can enter or leave the network."""
        boundary = self.boundary
        regions = (boundary.dirichlet, boundary.inflow, boundary.robin, self.fed_junctions)
        return np.flatnonzero(np.any([region.chosen for region in regions], axis=0))

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        return self.operator(u, v) - self.load(v)

    def inner_product(self, u: Expr, v: Expr) -> ufl.Form:
        """The inner product of the DG norm: a(u, v) without its flux terms."""
        return self.cells(u, v) + self._facets(u, v, ZERO, ZERO)

    def outflow(self, rest: Expr, side: Expr) -> ufl.Form:
        """What u - level sends out of a cell through a facet, where the test function `side` is 1.

        These are the scheme's own facet terms for v = 1 on that cell, so they balance exactly.
        """
        fluxes = self.normal_flux(rest), ZERO
        form = self._facets(rest, side, *fluxes)
        return form + self.pairs(ZERO, side, *fluxes) if self.is_continuous else form

    def outflow_at(self, level: Expr, side: Expr) -> ufl.Form:
        """What the level and the data add to `outflow`."""
        return self._facets_at(level, not self.is_continuous, side, ZERO)


def interior_penalty(
    u: Expr,
    v: Expr,
    mesh: BaseMesh,
    kappa: Coefficient = 1,
    bcs: Iterable[Condition] = (),
    scheme: InteriorPenalty | None = None,
) -> ufl.Form:
    """The residual of -div(κ grad u), with its junction and boundary terms, as plain UFL.

    Parameters
    ----------
    u, v
        A Function or trial function and a test function in a DG space on ``mesh.whole``,
        or scalar parts of such.
    mesh, kappa, bcs, scheme
        As for `Diffusion`. κ may depend on `u`, and must be positive when this is called.

    Examples
    --------
    >>> import firedrake as fd, firedrake_netdg as nd
    >>> mesh = nd.NetworkMesh(nd.Network([[0, 0], [2, 0]], [[0, 1]]), h=1)
    >>> V = fd.FunctionSpace(mesh.whole, "DG", 2)
    >>> u, v = fd.Function(V), fd.TestFunction(V)
    >>> F = nd.interior_penalty(u, v, mesh, bcs=[nd.Dirichlet(0)]) - 3 * v * fd.dx
    >>> _ = fd.solve(F == 0, u)
    >>> round(float(fd.assemble(u * fd.dx)), 10)
    2.0
    """
    if not isinstance(mesh, BaseMesh) or any(d is not mesh.whole for d in extract_domains(v)):
        raise NetworkError(
            "interior_penalty needs a NetworkMesh or a BulkMesh, and u and v on its mesh.whole."
        )
    degree = estimate_total_polynomial_degree(v)
    if degree < 1 or u.ufl_shape or v.ufl_shape:
        raise NetworkError(
            "interior_penalty needs scalar u and v of degree 1 or more. "
            "Call it once for each component of a vector or mixed function."
        )
    spaces = [each.ufl_function_space() for each in extract_arguments(v)]
    if isinstance(scheme, Continuous) and not all(s.ufl_element() in ufl.H1 for s in spaces):
        raise NetworkError("Continuous() has no jump terms, so it needs a continuous space.")
    mesh.refresh()
    kappa = as_coefficient(mesh, kappa, "kappa", default=None)
    forms = DiffusionForms(mesh, degree, kappa, Boundary(mesh, bcs), scheme)
    forms.penalties.one_sided = _linear_on_the_boundary(forms, u)
    return without_literals(without_variables(forms.residual(u, v)))


def _linear_on_the_boundary(forms: DiffusionForms, u: Expr) -> Expr:
    """Take κ(u) in the Dirichlet penalty at the given value, plus κ at the present one.

    Far from the solution, the derivative of κ(u) (u - g) can vanish and throw Newton off.
    """
    penalty = forms.penalties.one_sided
    if u not in set(unique_pre_traversal(penalty)) or extract_type(penalty, ufl.classes.Grad):
        return penalty
    at_value = ufl.replace(penalty, {u: forms.boundary.dirichlet_value})
    return at_value + frozen(penalty)
