"""The upwind weak form of div(q c), with complete mixing at every facet.

In the cells it is −∫ c q·∇v. At a facet, cell i delivers the flow qᵢ⁺ or draws qᵢ⁻, and each pair
of cells passes qᵢ⁺ qⱼ⁻ / Σ q⁺ · cᵢ from i to j. With two cells, that is ordinary upwinding.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.base import BaseMesh
from ..mesh.functions import scatter
from ..mesh.partition import cell_values


class Advection:
    """A given flow, as arrays by local cell and facet, per unit of the facet's size.

    At a facet, cell i delivers q_i⁺ or draws q_i⁻, and the outside takes e⁺ or supplies e⁻.
    All that arrives, Q = Σ q_i⁺ + e⁻, mixes, and each taker gets its share of it.

    Parameters
    ----------
    outflows
        q for each local cell and facet.
    flux
        The flux vector at each local cell's corners.
    sources
        The fluid that each local cell gains. It is clean; fluid that is lost carries its solute.
    open_facets
        A mask of the fine facets that exchange fluid with the outside.

    Attributes
    ----------
    delivered, drawn, taken, supplied, mixed
        q⁺, q⁻, e⁺, e⁻ and Q.
    lost
        The fluid that each local cell loses within itself.
    """

    def __init__(
        self,
        mesh: BaseMesh,
        outflows: np.ndarray,
        flux: np.ndarray,
        sources: np.ndarray,
        open_facets: np.ndarray,
    ) -> None:
        self._mesh, self.open_facets = mesh, open_facets
        partition, functions = mesh.partition, mesh.functions
        density = outflows / partition.facet_measures()
        self.delivered, self.drawn = density.clip(min=0), (-density).clip(min=0)
        arriving = cell_values(functions.sum_round_facets(self.delivered))
        exchange = arriving - cell_values(functions.sum_round_facets(self.drawn))
        exchange *= partition.at_sides(open_facets)
        self.taken, self.supplied = exchange.clip(min=0), (-exchange).clip(min=0)
        self.mixed = arriving + self.supplied
        self._delivered = functions.on_sides(self.delivered)
        self._share = functions.on_sides(self.fraction(self.drawn))
        self.lost = (-sources).clip(min=0)
        self._sink = functions.on_cells(self.lost / partition.measures)
        space = fd.VectorFunctionSpace(mesh.whole, "DG", 1, variant="equispaced")
        self.flux = scatter(space, flux, "flux")

    def fraction(self, flows: np.ndarray) -> np.ndarray:
        """Flows as fractions of Q."""
        return flows / np.where(self.mixed > 0, self.mixed, 1)

    def leaving(self, facets: np.ndarray | None = None) -> np.ndarray:
        """Each local cell's part of the fluid that leaves at some fine facets, or at any."""
        mesh = self._mesh
        rates = self.taken * mesh.partition.facet_measures() / cell_values(mesh.valence)
        if facets is not None:
            rates = rates * mesh.partition.at_sides(mesh.places.mask(facets))
        return rates.sum(axis=1)

    def across(self, c: Expr, v: Expr, closed: Expr, degree: int) -> ufl.Form:
        """Σ ∫ (q_i⁺ q_j⁻ / Q) c_i (v_i - v_j), over `closed` facets' pairs."""
        carried, share = self._delivered * c, self._share
        transfer = carried("+") * share("-") - carried("-") * share("+")
        pairs = ufl.dS(domain=self._mesh.whole, degree=2 * degree)
        return closed("+") * transfer * (v("+") - v("-")) * pairs

    def within(self, c: Expr, v: Expr, closed: Expr, degree: int) -> ufl.Form:
        """That, and -∫ c q·∇v."""
        form = self.across(c, v, closed, degree)
        if degree:
            cells = ufl.dx(domain=self._mesh.whole, degree=2 * degree)
            form -= c * ufl.dot(self.flux, ufl.grad(v)) * cells
        return form

    def sinks(self, c: Expr, v: Expr, degree: int) -> ufl.Form:
        """∫ (div q)⁻ c v."""
        return self._sink * c * v * ufl.dx(domain=self._mesh.whole, degree=2 * degree)
