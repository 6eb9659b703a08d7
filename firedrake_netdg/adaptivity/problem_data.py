"""A model's forms as the arrays that `bounds` takes. Every rank gets all of them."""

from itertools import permutations

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from ..assembly.traces import Sides
from ..bounds.polynomials import at_points, lagrange, rule, side_nodes
from ..bounds.problem import DATA_DEGREE, Data, Given, Link, Problem, Site, Subdomain
from ..errors import NetworkError
from ..forms.boundary import Region
from ..forms.coefficients import is_zero, one_sided, sample
from ..forms.diffusion import DiffusionForms
from ..forms.evaluation import nodal_values
from ..forms.stand_ins import assembled
from ..mesh.elements import barycentric, lattice, tabulate
from ..mesh.ordering import Ordering
from ..mesh.partition import cell_values
from ..network import geometry
from ..network.topology import FACET_CORNERS

#: At about so many points, a formula is searched for features that its interpolants miss.
PROBES = 4_000_000


class Sampler(Ordering):
    """Takes coefficients to the ordered cells."""

    @property
    def _dimension(self) -> int:
        return self.mesh.given.dimension

    def _interpolant(self, expression: Expr, variant: str) -> np.ndarray:
        """On our lattice in each local cell, from the nodes of this variant."""
        space = self.mesh.functions.space("DG", DATA_DEGREE, expression.ufl_shape, variant)
        element = (space.ufl_element().sub_elements or [space.ufl_element()])[0]
        nodal = nodal_values(one_sided(self.mesh, expression), space)
        places, values = barycentric(lattice(self._dimension, DATA_DEGREE)), np.empty_like(nodal)
        is_bad = ~np.isfinite(nodal)
        nodal = np.where(is_bad, 0, nodal)
        for order in permutations(range(self._dimension + 1)):
            cells = (self.order == order).all(axis=1)
            basis = tabulate(element, places[:, order[1:]])
            basis = np.where(np.abs(basis - np.rint(basis)) < 1e-11, np.rint(basis), basis)
            own = np.einsum("cn...,nm->cm...", nodal[cells], basis)
            values[cells] = np.where(
                np.einsum("cn...,nm->cm...", is_bad[cells], basis != 0), np.nan, own
            )
        return values

    def in_cells(self, expression: Expr, inverse: bool = False) -> Data:
        """With `inverse`, its reciprocal must be resolved too."""
        gathered = self.mesh.partition.gathered
        if is_cellwise_constant(expression):
            values = gathered(sample(self.mesh, expression))
            return Data(values, np.zeros(len(values)))
        inner, outer = (self._interpolant(expression, kind) for kind in ("gl", "equispaced"))
        d = self._dimension
        data = _compared(gathered(inner), gathered(outer), d, inverse)
        if not (inverse or _may_hide_features(expression)):
            return data
        size = ufl.tr(expression) if expression.ufl_shape else expression
        v, dx = (
            fd.TestFunction(self.mesh.functions.space("DG", 0)),
            ufl.dx(domain=self.mesh.whole, degree=self._dense_degree(d), scheme="canonical"),
        )
        mean, *reciprocal = (
            gathered(cell_values(assembled(own * v * dx))[:, 0] / self.mesh.partition.measures)
            for own in [size, 1 / size][: 1 + inverse]
        )
        if not inverse:
            return _probed(data, mean, d)
        # An interpolant that overshoots a jump gives way to the cell's mean.
        is_wild, shape = data.data_error > 0.05 * mean, expression.ufl_shape
        unit = np.eye(shape[0]) / shape[0] if shape else np.ones(())
        data.values[is_wild] = np.multiply.outer(mean[is_wild, None], unit)
        return _probed(data, mean, d, reciprocal[0])

    def _dense_degree(self, dimension: int) -> int:
        """That of a rule with a few million points in all. Few sizes mean few kernels."""
        wanted = (PROBES / len(self.cells)) ** (1 / max(dimension, 1))
        points = max([6] + [n for n in (12, 48, 384) if n <= wanted and n**dimension < 3000])
        return 2 * points - 1

    def on_sides(self, expression: Expr, site: Site) -> Data:
        mesh, d = self.mesh, self._dimension
        own = [self._at_side(ufl.as_ufl(expression), side) for side in range(d + 1)]
        if all(map(is_cellwise_constant, own)):
            values = self.by_side(np.hstack([sample(mesh, each) for each in own]))
            return Data.constant(values[site.cells, site.sides])
        far = [np.setdiff1d(range(d + 1), corners)[0] for corners in FACET_CORNERS[d + 1]]
        nodes = side_nodes(d, DATA_DEGREE)[self.order[:, far]]

        def traces(variant: str) -> np.ndarray:
            values = [self._interpolant(each, variant) for each in own]
            picked = [np.take_along_axis(v, nodes[:, k], axis=1) for k, v in enumerate(values)]
            return self.by_side(np.stack(picked, axis=1))[site.cells, site.sides]

        values = traces("equispaced")
        if mesh.comm.bcast(not np.isfinite(values).all()):  # a singularity at a corner
            return _compared(np.where(np.isfinite(values), values, traces("gl")), values, d - 1)
        data = _compared(values, traces("gll"), d - 1)
        if d == 1 or not _may_hide_features(expression):
            return data
        chosen = mesh.places.mask(site.subdomain.facets[site.cells, site.sides])
        integrand = one_sided(mesh, expression) * fd.TestFunction(mesh.functions.side_space)
        form = Region(mesh, chosen).integrate(integrand, self._dense_degree(d - 1), "canonical")
        sums = self.by_side(cell_values(assembled(form)))[site.cells, site.sides]
        return _probed(data, sums / site.measures, d - 1)

    def _at_side(self, expression: Expr, side: int) -> Expr:
        """With what lives on facets alone as it is on one of Firedrake's sides of each cell."""
        mesh, functions, d = self.mesh, self.mesh.functions, self._dimension
        has_slopes = d == 1 and extract_type(expression, ufl.classes.Grad)
        spaces = [functions.side_space] + [functions.facet_space] * (not has_slopes)
        stand_ins = {
            function: functions.on_cells(cell_values(function)[:, side])
            for function in extract_coefficients(expression)
            if function.function_space() in spaces
        }
        for normal in extract_type(expression, ufl.classes.FacetNormal):
            corners, on_side = mesh.partition.corners(), FACET_CORNERS[d + 1][side]
            far = np.setdiff1d(range(d + 1), on_side)
            edges = (corners[:, [*on_side[1:], *far]] - corners[:, on_side[:1]]).swapaxes(1, 2)
            inwards = np.linalg.pinv(edges)[:, -1]
            stand_ins[normal] = functions.on_cells(-inwards / geometry.norms(inwards)[:, None])
        return ufl.replace(expression, stand_ins)


def _may_hide_features(expression: Expr) -> bool:
    """A formula of the coordinates may. One of Functions varies no faster than they do."""
    return bool(extract_type(expression, ufl.classes.SpatialCoordinate))


def _probed(
    data: Data, means: np.ndarray, dimension: int, reciprocals: np.ndarray | None = None
) -> Data:
    """With the error that the true means of the data, and of their reciprocals, add."""
    points, fractions = rule(dimension, 2 * DATA_DEGREE)
    own = at_points(data, points)
    own = np.trace(own, axis1=2, axis2=3) if own.ndim > 2 else own
    missed = np.abs(means - own @ fractions)
    if reciprocals is not None:
        missed += np.abs(reciprocals / (1 / own @ fractions) - 1) * means
    # A singular formula may have no mean, and an offset rounds it.
    noise = 1e-14 * np.abs(means)
    return Data(data.values, data.data_error + np.nan_to_num(missed - noise, posinf=0).clip(min=0))


def _compared(
    values: np.ndarray, others: np.ndarray, dimension: int, inverse: bool = False
) -> Data:
    """Two interpolants differ by about what each lacks. The `others` may have gaps."""
    if not np.isfinite(values).all():
        raise NetworkError("A coefficient or a condition is NaN or infinite. Check the data.")
    points, fractions = rule(dimension, 2 * DATA_DEGREE)
    basis = lagrange(DATA_DEGREE, points)
    differences = np.einsum(
        "qn,cn...->cq...", basis, np.where(np.isfinite(others), others, 0) - values
    )
    data_error = np.abs(differences).reshape(len(values), len(points), -1).max(axis=2) @ fractions
    if inverse and values.ndim == 2:
        with np.errstate(divide="ignore", invalid="ignore"):
            misfit = np.abs((values @ basis.T) * (1 / values @ basis.T) - 1) @ fractions
        data_error += np.nan_to_num(misfit, nan=1).clip(max=1) * np.abs(values).mean(axis=1)
    return Data(values, data_error)


def add_subdomain(problem: Problem, forms: DiffusionForms, sampler: Sampler) -> Subdomain:
    """With all of its own terms."""
    mesh, boundary, facets = forms.mesh, forms.boundary, sampler.facets
    ties = np.zeros(facets.shape)
    if forms.ties:
        ties = sampler.by_side(cell_values(forms.ties.conductance))
    is_joined = ~boundary.dirichlet.chosen[facets] & (ties == 0)
    kappa = sampler.in_cells(forms.kappa, inverse=True)
    subdomain = Subdomain(mesh.fine.points[sampler.cells], facets, is_joined, kappa)
    cells = Site(subdomain, np.arange(len(facets)))
    problem.subdomains.append(subdomain)

    def given(region: Region, expression: Expr) -> Given:
        site = Site.of_sides(subdomain, region.chosen[facets])
        return Given(site, sampler.on_sides(expression, site))

    if boundary.dirichlet:
        problem.held.append(given(boundary.dirichlet, boundary.dirichlet_value))
    if boundary.robin:
        alpha = given(boundary.robin, forms.weight * boundary.robin_coefficient)
        problem.links.append(Link(*alpha, given(boundary.robin, boundary.robin_value).data))
    fed = (boundary.inflow, boundary.inflow_value), (forms.fed_junctions, forms.junction_source)
    problem.supplies += [given(region, forms.weight * value) for region, value in fed if region]
    if not is_zero(forms.source):
        problem.supplies.append(Given(cells, sampler.in_cells(forms.source)))
    if not is_zero(forms.reaction):
        nothing = Data.constant(np.zeros(len(facets)))
        problem.links.append(Link(cells, sampler.in_cells(forms.reaction), nothing))
    if ties.any():
        tied = Site.of_sides(subdomain, ties > 0)
        problem.links.append(Link(tied, Data.constant(ties[ties > 0]), tied._replace(is_hub=True)))
    return subdomain


def as_arrays(
    parts: list[DiffusionForms], exchange: Expr | None, goal: list[np.ndarray] | None
) -> Problem:
    """Of one mesh, or of rock and its fractures. `goal` has the share of each fine facet."""
    meshes, problem = [forms.mesh for forms in parts], Problem()
    samplers = Sampler.of(meshes)
    subdomains = [add_subdomain(problem, *each) for each in zip(parts, samplers, strict=True)]
    if exchange is not None and not is_zero(exchange):
        sides = Sides(*meshes).facets
        fractures, walls = np.nonzero(sides >= 0)[0], sides[sides >= 0]
        cells = meshes[0].fine.topology.facet_cell[walls]
        near = Site(
            subdomains[0], cells, (subdomains[0].facets[cells] == walls[:, None]).argmax(axis=1)
        )
        beta = samplers[1].in_cells(exchange).take(fractures)
        problem.links.append(Link(near, beta, Site(subdomains[1], fractures)))
    for near, conductance, _ in problem.links:
        noise = 2 * conductance.data_error + 1e-12 * conductance.values.max(axis=1)
        if (cells := near.cells[conductance.values.min(axis=1) < -noise]).size:
            mesh = meshes[subdomains.index(near.subdomain)]
            raise NetworkError(
                "Bounds need a reaction, a Robin coefficient and an exchange that are not "
                f"negative, but one is in {mesh.given.describe_cells(mesh.fine.parent[cells])}."
            )
    if goal is not None:
        problem.goal = {
            subdomain: own[subdomain.facets]
            for subdomain, own in zip(subdomains, goal, strict=True)
        }
    return problem
