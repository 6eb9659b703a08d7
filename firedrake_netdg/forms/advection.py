"""The weak form of div(q c), upwind, with complete mixing at every facet."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..mesh.network_mesh import NetworkMesh
from ..mesh.partition import cell_values
from .boundary import Region
from .diffusion import quadrature_degree


class AdvectionForms:
    """The terms for a given flow.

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
        The fine facets that exchange fluid with the outside.
    """

    def __init__(
        self,
        mesh: NetworkMesh,
        degree: int,
        outflows: np.ndarray,
        flux: np.ndarray,
        sources: np.ndarray,
        open_facets: np.ndarray,
    ) -> None:
        self._mesh, self._degree = mesh, 2 * degree
        chosen = np.zeros(len(mesh.fine.topology.facets), dtype=bool)
        chosen[open_facets] = True
        self._open = Region(mesh, chosen)
        delivered, drawn = outflows.clip(min=0), (-outflows).clip(min=0)
        arriving = cell_values(mesh.functions.sum_round_facets(delivered))
        exchange = (arriving - cell_values(mesh.functions.sum_round_facets(drawn))) * chosen[
            mesh.partition.facet_ids
        ]
        mixed = arriving - exchange.clip(max=0)
        mixed[mixed == 0] = 1
        sizes = mesh.partition.facet_measures()
        self._delivered = mesh.functions.on_sides(delivered / sizes)
        self._share = mesh.functions.on_sides(drawn / mixed)
        self._leaving = mesh.functions.on_sides(delivered / sizes * exchange.clip(min=0) / mixed)
        self._entering = mesh.functions.on_sides(drawn / sizes * -exchange.clip(max=0) / mixed)
        self._sink = mesh.functions.on_cells((-sources).clip(min=0) / mesh.partition.measures)
        space = fd.VectorFunctionSpace(mesh.whole, "DG", 1, variant="equispaced")
        self._flux = fd.Function(space, name="flux")
        self._flux.dat.data_wo_with_halos[space.cell_node_list] = flux

    def within(self, c: Any, v: Any) -> ufl.Form:
        """-∫ c q·∇v + Σ ∫ (q_i⁺ q_j⁻ / Q) c_i (v_i - v_j), over ordered pairs."""
        options = {"domain": self._mesh.whole, "degree": self._degree}
        carried, share = self._delivered * c, self._share
        transfer = carried("+") * share("-") - carried("-") * share("+")
        inside = -c * ufl.dot(self._flux, ufl.grad(v)) * ufl.dx(**options)
        return inside + transfer * (v("+") - v("-")) * ufl.dS(**options)

    def exits(self, c: Any, v: Any) -> ufl.Form:
        """∫ (q⁺ e⁺ / Q) c v at open facets."""
        return self._open.integrate(self._leaving * c * v, self._degree)

    def sinks(self, c: Any, v: Any) -> ufl.Form:
        """∫ (div q)⁻ c v."""
        return self._sink * c * v * ufl.dx(domain=self._mesh.whole, degree=self._degree)

    def entries(self, value: Any, v: Any) -> ufl.Form:
        """∫ (e⁻ q⁻ / Q) c_in v at open facets."""
        degree = quadrature_degree(self._degree, value)
        return self._open.integrate(self._entering * value * v, degree)
