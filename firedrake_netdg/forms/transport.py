"""The weak form of a solute's transport, A ∂c/∂t + div(q c − A D grad c) + A λ c = f.

It adds upwind advection to the interior penalty form of diffusion. A facet at which fluid or solute
can pass to the outside has a concentration ĉ of its own, which its mass balance eliminates:

    ĉ = (Σ Gᵢ + g + α g_R + e⁻ c_in) / (Σ (qᵢ⁻ + τᵢ) + e⁺ + α),    Gᵢ = (qᵢ⁺ + τᵢ) cᵢ − sᵢ(c).

Here g is an inflow, α and g_R are a Robin condition's data, c_in is the Dirichlet value, and the
outside takes the flow e⁺ or supplies e⁻. docs/method.md derives the terms.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import NetworkError, warn
from ..mesh.partition import cell_values
from ..network.laws import STAGNANT
from ..parallel import anywhere, gathered, largest
from .advection import Advection
from .boundary import Boundary, Region
from .coefficients import is_zero
from .diffusion import ZERO, DiffusionForms, quadrature_degree
from .scheme import VANISHED
from .stand_ins import coefficient


class TransportForms:
    """A ∂c/∂t + div(q c - A D grad c) + A λ c = f.

    A facet is *open* if fluid or solute can pass to the outside there. It has a concentration ĉ
    of its own. Cell i offers it G_i = (q_i⁺ + τ_i) c - s_i(c), and draws (q_i⁻ + τ_i) ĉ. Either
    a Dirichlet condition holds ĉ, or it is free, and follows from the facet's mass balance.

    `is_final` is false for a step that only guides the limiter, and need not be accurate.
    """

    def __init__(
        self,
        advection: Advection,
        degree: int,
        storage: Expr,
        diffusion: Expr,
        decay: Expr,
        source: Expr,
        boundary: Boundary,
        is_final: bool = True,
    ) -> None:
        self.mesh = mesh = boundary.mesh
        self.advection, self.degree, self.storage, self.boundary = (
            advection, degree, storage, boundary,
        )  # fmt: skip
        self._is_final = is_final
        self._fed = boundary.inflow.chosen | boundary.robin.chosen
        self.open = Region(mesh, advection.open_facets | boundary.dirichlet.chosen | self._fed)
        self._diffusion = DiffusionForms(
            mesh, degree, storage * diffusion, boundary, source=source, reaction=storage * decay,
            cut=self.open, role="diffusion",
        )  # fmt: skip
        self._zero = fd.Function(mesh.functions.facet_space)
        self._closed = mesh.functions.on_facets(~self.open.chosen, within=True)
        self._sides = {
            name: mesh.functions.on_sides(values) for name, values in self._numbers().items()
        }
        #: A D, A λ and f.
        self.kappa, self.reaction, self.source = (
            self._diffusion.kappa, self._diffusion.reaction, source,
        )  # fmt: skip
        self.in_operator, self.in_sources = self._diffusion.in_operator, self._diffusion.in_sources
        self.open_facets = np.flatnonzero(self.open.chosen)

    def update(self) -> None:
        """Follow a change in the coefficients."""
        self._diffusion.update()
        for name, values in self._numbers().items():
            side = self._sides[name]
            side.dat.data_wo_with_halos[side.function_space().cell_node_list] = values

    def _numbers(self) -> dict[str, np.ndarray]:
        flow, partition = self.advection, self.mesh.partition
        tau = cell_values(self._diffusion.penalties.share) * partition.facet_measures()
        diffuses = self._round_facets(tau > np.sqrt(VANISHED)) > 0
        noise = STAGNANT * largest(self.mesh.comm, flow.mixed)
        # Where nothing carries solute off, rounding in the flow must not decide where it goes.
        stranded = partition.at_sides(self._fed) & ~diffuses & (flow.mixed <= noise)
        if self._is_final:
            self._warn_of(stranded)
            self._require_consistent(diffuses)
        tau += 1000 * noise * stranded
        joins = ~diffuses & (flow.supplied > 1e-9 * flow.mixed)
        free = ~partition.at_sides(self.boundary.dirichlet.chosen) | joins
        return {
            "gives": flow.delivered + tau,
            "takes": flow.drawn + tau,
            "all takers": self._round_facets(flow.drawn + tau) + flow.taken,
            "free": free,
            "supplied": flow.supplied,
            "taken": flow.taken,
            "taken if held": ~free * flow.taken * flow.fraction(flow.delivered),
        }

    def _round_facets(self, side_values: np.ndarray) -> np.ndarray:
        return cell_values(self.mesh.functions.sum_round_facets(side_values))

    def _warn_of(self, stranded: np.ndarray) -> None:
        mesh = self.mesh
        first = gathered(mesh.comm, mesh.partition.facet_ids[stranded][:1])
        if first.size:
            warn(
                f"An Inflow or Robin condition lies where no fluid passes and nothing diffuses, "
                f"as at {mesh.places.describe(first.min())}. There an Inflow stays in the nearest "
                "cells, and a Robin condition exchanges nothing. Give a positive diffusion."
            )

    def _require_consistent(self, diffuses: np.ndarray) -> None:
        """Two values alone give the gradient across a facet only on segments."""
        on_segments = self.mesh.whole.topological_dimension == 1
        if not self.degree and not on_segments and anywhere(self.mesh.comm, diffuses.any()):
            raise NetworkError(
                "Beyond segments, degree 0 would diffuse at a wrong rate, however fine the mesh. "
                "Use degree=1 with bounds=, or diffusion=0."
            )

    def _offer(self, c: Expr) -> Expr:
        return self._sides["gives"] * c - self._diffusion.normal_flux(c)

    def _draw(self, v: Expr) -> Expr:
        return self._sides["takes"] * v - self._diffusion.normal_flux(v)

    def _data(self, value: Expr) -> Expr:
        """A condition's data. Zero is a field too, so that all conditions share their kernels."""
        return coefficient(self._zero if is_zero(value) else value)

    @property
    def _dilution(self) -> Expr:
        """ĉ for each unit that is offered to the facet."""
        alpha = self._data(self.boundary.robin_coefficient)
        return self._sides["free"] / (self._sides["all takers"] + alpha)

    @property
    def _given(self) -> Expr:
        """The part of ĉ that the conditions give."""
        data, value = self.boundary, self._data(self.boundary.dirichlet_value)
        offered = self._data(data.inflow_value + data.robin_coefficient * data.robin_value)
        offered += self._sides["supplied"] * value
        return self._dilution * offered + (1 - self._sides["free"]) * value

    @property
    def _quadrature(self) -> int:
        data = self.boundary
        values = (data.dirichlet_value, data.inflow_value, data.robin_value, data.robin_coefficient)
        varying = values if self.mesh.given.dimension > 1 else ()  # a point needs no quadrature
        return quadrature_degree(2 * self.degree, self._diffusion.kappa, *varying)

    def at_open_facets(self, c: Expr, v: Expr, s_v: Expr | None = None) -> ufl.Form:
        """Σ_i ∫ G_i v_i - s_i(v) c_i - ĉ ((q_i⁻ + τ_i) v_i - s_i(v)), without the data in ĉ."""
        s_v = self._diffusion.normal_flux(v) if s_v is None else s_v
        offer, draw = self._offer(c), self._dilution * (self._sides["takes"] * v - s_v)
        form = self.open.integrate(offer * (v - draw) - s_v * c, self._quadrature)
        if self.open.inside:
            others = self.open.indicator("+") * (offer("+") * draw("-") + offer("-") * draw("+"))
            form -= others * ufl.dS(domain=self.mesh.whole, degree=self._quadrature)
        return form

    def mass(self, c: Expr, v: Expr) -> ufl.Form:
        """∫ A c v."""
        return self._diffusion.mass(self.storage, c, v)

    def operator(self, c: Expr, v: Expr) -> ufl.Form:
        advection = self.advection.within(c, v, self._closed, self.degree)
        advection += self.advection.sinks(c, v, self.degree)
        return advection + self._diffusion.within(c, v) + self.at_open_facets(c, v)

    def load(self, v: Expr) -> ufl.Form:
        given = self.open.integrate(self._given * self._draw(v), self._quadrature)
        return self._diffusion.sources(v) + given

    def decay(self, c: Expr) -> ufl.Form:
        """∫ A λ c."""
        return self._diffusion.reactions(c, 1)

    def exits(self, c: Expr, weight: Expr) -> ufl.Form:
        """∫ e⁺ ĉ, without the data in ĉ. Where ĉ is held, the fluid leaves as it arrived."""
        rate = self._sides["taken"] * self._dilution * self._offer(c)
        rate += self._sides["taken if held"] * c
        return self.open.integrate(rate * weight, self._quadrature)

    def bypass(self, weight: Expr) -> ufl.Form:
        """The rest of ∫ e⁺ ĉ: solute that is added at an outlet, and leaves at once."""
        if not self._fed.any():
            return ufl.Form([])
        rate = self._sides["taken"] * self._sides["free"] * self._given / self.mesh.valence
        return self.open.integrate(rate * weight, self._quadrature)

    def through_facets(self, c: Expr, side: Expr) -> ufl.Form:
        """What leaves a cell through a facet, where the test function `side` is 1."""
        given = self.open.integrate(self._given * self._sides["takes"] * side, self._quadrature)
        diffused = self._diffusion.pairs(c, side, self._diffusion.normal_flux(c), ZERO)
        carried = self.advection.across(c, side, self._closed, self.degree)
        return carried + diffused + self.at_open_facets(c, side, ZERO) - given

    def net_sources(self, c: Expr, v: Expr) -> ufl.Form:
        """∫ (f - A λ c) v, less what the flow's sinks take."""
        return self._diffusion.net_sources(c, v) - self.advection.sinks(c, v, self.degree)

    def entries(self) -> list[Callable[[Expr], ufl.Form]]:
        """The fluid that passes Dirichlet conditions into each cell, and its solute."""
        drawn = self.mesh.functions.on_sides(self.advection.drawn)

        def entering(value: Expr) -> Callable[[Expr], ufl.Form]:
            return lambda v: self.boundary.dirichlet.integrate(drawn * value * v, self._quadrature)

        return [entering(1), entering(coefficient(self.boundary.dirichlet_value))]
