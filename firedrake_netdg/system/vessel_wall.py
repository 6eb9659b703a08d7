"""The wall of each vessel, which meets the tissue on rings round it.

Where cells are wider than the vessel, a ring has a radius ϱ above the vessel's R. Between the two,
u falls as the logarithm of the distance. So for a unit of the wall's area the rate is

    q = (û − T u) / (1 / β + R ln(ϱ / R) / κ),

with T u the mean over the ring. If κ is a law of u, `kirchhoff` gives its mean over that fall.

Where fluid passes the wall at the speed J, a solute's profile is that of steady radial advection
and diffusion. Let ρ = R ln(ϱ / R) / κ and Pe = J ρ. With the reflection coefficient σ, the rate is

    q = H β exp(−max(Pe, 0)) (û − T u) + (1 − H σ) J c,
    1 / H = 1 + (β + (1 − σ) max(−J, 0)) ρ (1 − exp(−Pe)) / Pe,

where c is the upstream one of û and T u. The first term is the wall's, and the second `Carried`'s.
"""

from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from scipy.special import exprel
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..aliases import Coefficient
from ..assembly.matrices import ANY_PATTERN, block_diagonal, drained, scaled, stacked, times
from ..assembly.rings import across, rings
from ..assembly.samples import Samples
from ..assembly.unknowns import sparse_matrix
from ..caching import Cached, derived
from ..errors import NetworkError, warn
from ..forms.coefficients import as_coefficient, as_scalar, require_positive, sample, sample_at
from ..forms.mirror import Mirror, leaves
from ..mesh.base import BaseMesh
from ..parallel import anywhere, largest
from ..results.fluxes import WallFlow
from .form_parts import FormPart, SolutePart
from .kirchhoff import Kirchhoff
from .part import Derivative, Part
from .reaction import derivative_by
from .wall import Wall, cellwise, sample_degree, sampling_nodes, upstream

#: True takes the bulk's own κ, False turns the correction off, and a coefficient stands for κ.
NearField: TypeAlias = bool | Coefficient


class VesselWall(Wall):
    """In series with the wall lies the tissue between it and its ring.

    Attributes
    ----------
    rings, is_widened
        Where the samples lie, and whether the near field is corrected.
    near_resistances
        At each sample, what the correction adds to 1 / β.
    """

    ties_a_surface = False

    def __init__(
        self,
        bulk: Part,
        network: Part,
        exchange: Coefficient,
        near_field: NearField,
        oncotic: Coefficient = 0,
        reflection: Coefficient = 0,
    ) -> None:
        if isinstance(near_field, np.bool_ | np.ndarray) and near_field.dtype == bool:
            near_field = _as_switch(near_field)
        elif isinstance(near_field, Real) and not near_field:  # a κ of 0 corrects nothing
            near_field = False
        self.is_widened, meshes = near_field is not False, (bulk.mesh, network.mesh)
        radius = partial(sample_at, network.mesh, _radius(*meshes))
        degree = sample_degree(bulk, network)
        samples, self.rings = rings(*meshes, degree, bulk.unknowns, radius, self.is_widened)
        if network.meets_walls_at_nodes:
            samples = replace(samples, reference=np.rint(samples.reference))
        super().__init__(bulk, network, exchange, oncotic, samples)
        self._kirchhoff = Cached[Kirchhoff]()
        self._reflection = self._mirror(as_scalar(network.mesh, reflection, "reflection"))
        self._given_kappa = None
        if not isinstance(near_field, bool):
            kappa = as_coefficient(bulk.mesh, near_field, "near_field", None)
            self._given_kappa = self._mirror(kappa)

    def _kappa(self) -> tuple[Expr, Mirror]:
        """The tissue's κ round the vessels, and what shows it."""
        if self._given_kappa is not None:
            return self._given_kappa, self._mirror
        if not self.is_widened:
            return ufl.zero(), self._mirror
        if isinstance(self.bulk, FormPart):
            return self.bulk.forms.kappa, self.bulk.mirror
        raise NetworkError(
            "A residual does not show the tissue's κ, which corrects the exchange where cells "
            "are wider than vessels. Give it as near_field=κ, or pass near_field=False."
        )

    def _conductances(self, inverse_step: float) -> np.ndarray:
        if self._follows_state:
            self.near_resistances = self._through_potential()
        else:
            self.near_resistances = self._near_resistances(self._kappa()[0])
        self._areas = self.samples.measures * self._effect_of_flow()
        return self.permeabilities * self._share_of_wall() * self._areas

    @derived(lambda self: self.bulk)
    def outflows(self) -> np.ndarray:
        """The fluid that a unit of length loses at each sample, if a solute's flow passes here."""
        flow, samples = self.bulk.wall_flow, self.samples
        if not isinstance(flow, WallFlow) or not isinstance(self.bulk, SolutePart):
            return np.zeros(len(samples.cells))
        lengths = samples.network.partition.measures
        lost = self.bulk.volume * np.bincount(flow.samples.cells, flow.rates, len(lengths))
        return (lost / lengths)[samples.cells]

    def _effect_of_flow(self) -> np.ndarray | float:
        """The factor by which fluid that passes the wall changes its conductance."""
        if self.bulk.wall_flow is None:
            return 1.0
        samples, resistances = self.samples, self.near_resistances
        speeds = self.outflows * self.rings.lengths / samples.measures
        reflected = sample_at(samples.network, self._reflection, samples.cells, samples.reference)
        share = unhindered(speeds, self.permeabilities, resistances, reflected)
        return share * np.exp(-(speeds * resistances).clip(min=0)) / self._share_of_wall()

    @property
    def _follows_state(self) -> bool:  # type: ignore[override]
        """Whether κ is a scalar law of the bulk's own unknown."""
        kappa, mirror = self._kappa()
        is_plain = not kappa.ufl_shape and not extract_type(kappa, ufl.classes.Grad)
        return is_plain and mirror.image(self.bulk.function) in leaves(kappa)

    @cached_property
    def _values(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """From each part's unknowns to T u, and to û."""
        samples, (bulk, network) = self.samples, self.unknowns.parts
        return samples.of_bulk(bulk), samples.of_network(network)

    def _through_potential(self) -> np.ndarray:
        """The near field's resistances, by κ's mean between the ring's value and the wall's."""
        (kappa, mirror), samples = self._kappa(), self.samples
        u = mirror.image(self.bulk.function)
        now = self.bulk, mirror.version(leaf for leaf in leaves(kappa) if leaf is not u)
        law = self._kirchhoff.get(now, lambda: Kirchhoff.of(kappa, u, samples))
        rings, inside = (
            times(m, part.state.values().array_r)
            for m, part in zip(self._values, self.parts, strict=True)
        )
        lengths = self.rings.radii * self.rings.logarithm()
        self._near = law.near_field(rings, inside - self.offsets, self.permeabilities * lengths)
        self._traces = self._near.mean
        return lengths / self._traces

    def kappa_at(self, level: float) -> Expr | None:
        """κ at this level of u, if it is a law of u."""
        if not self._follows_state:
            return None
        kappa, mirror = self._kappa()
        return ufl.replace(kappa, {mirror.image(self.bulk.function): fd.Constant(level)})

    def _beyond_secant(self) -> PETSc.Mat:
        """What the conductances lack of the rates' slopes by T u and by û."""
        near, exact = self._near, self._by_inside()
        by_inside = exact - self.conductances
        by_ring = exact * near.at_ring / near.at_wall - self.conductances
        slopes = stacked([[scaled(self._values[0], -by_ring), scaled(self._values[1], by_inside)]])
        return self.jump.transposeMatMult(slopes)

    def _share_of_wall(self) -> np.ndarray:
        """The wall's share of the whole resistance."""
        return 1 / (1 + self.permeabilities * self.near_resistances)

    def _by_permeability(self) -> np.ndarray:
        return self._share_of_wall() * self._share_of_change() * self._areas

    def _by_inside(self) -> np.ndarray:
        return self.permeabilities * self._share_of_change() * self._areas

    def _share_of_change(self) -> np.ndarray:
        """The wall's share of the resistance that a small change in û meets."""
        if self._follows_state:
            return self._near.share_of_change
        return self._share_of_wall()

    def _near_resistances(self, kappa: Expr) -> np.ndarray:
        """The near field's resistance for a unit of the wall's area."""
        samples = self.samples
        if isinstance(kappa, ufl.classes.Zero):
            return np.zeros(len(samples.cells))
        values = samples.in_bulk(sample(samples.bulk, kappa).mean(axis=1))
        if kappa.ufl_shape:
            self._traces = samples.means(np.trace(values, axis1=1, axis2=2))
            means = samples.means(across(values, self.rings.axes[samples.rows]))
        else:
            self._traces = means = samples.means(values)
        if anywhere(samples.bulk.comm, not (means >= 0).all()):
            raise NetworkError("near_field is negative or NaN. Give the tissue's κ.")
        return self.rings.radii * self.rings.logarithm() / np.where(means > 0, means, np.inf)

    def _by_kappa(self) -> np.ndarray:
        """The derivative of each rate by κ's trace, if a tensor keeps its shape."""
        gain = self.conductances * (1 - self._share_of_wall()) * self._jumps()
        return gain / np.where(self._traces > 0, self._traces, np.inf)

    def derivatives(self, source: Part) -> list[Derivative]:
        (kappa, mirror), own = self._kappa(), super().derivatives(source)
        if self._follows_state and source is self.bulk:
            return [*own, Derivative(self.parts, self.parts, self._beyond_secant)]
        trace = ufl.tr(kappa) if kappa.ufl_shape else kappa
        if (change := derivative_by(source, lambda: trace, mirror.image)) is None:
            return own
        cells, nodes = cellwise(self.bulk.mesh), sampling_nodes(self.bulk.mesh)
        columns = nodes.numbers[: nodes.owned_cells]
        rows = np.repeat(cells.first_rows, columns.shape[1])
        entries = np.full(columns.size, 1 / columns.shape[1]), (rows, columns.ravel())
        means = csr_array(entries, shape=(cells.size, nodes.global_size))
        at_samples = self.samples.of_bulk(cells) @ sparse_matrix(means, nodes.size, nodes.comm)
        return [*own, self._derivative(source, change, at_samples, self._by_kappa)]

    def _levels(self) -> np.ndarray:
        """Less the highest, because a ring's shares add up to 1 only to rounding."""
        levels = super()._levels()
        return levels - largest(self.unknowns.comm, levels, -np.inf)

    def carried(self, samples: Samples, rates: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Cells gain the mean upstream, but lose their own values, or slopes could grow."""
        ring = samples.of_bulk(self.bulk.unknowns, means=True)
        axis = samples.of_network(self.network.unknowns, means=True)
        inwards, outwards = (-rates).clip(min=0), rates.clip(min=0)
        losses = [
            times(samples.of_bulk(cellwise(samples.bulk)), inwards, transposed=True),
            times(samples.of_network(cellwise(samples.network)), outwards, transposed=True),
        ]
        term = stacked(
            [
                [None, ring.transposeMatMult(scaled(axis, -outwards))],
                [axis.transposeMatMult(scaled(ring, -inwards)), None],
            ]
        )
        term.axpy(1, block_diagonal(list(map(drained, self.unknowns.parts, losses))), ANY_PATTERN)
        return term, upstream(ring, axis, rates)

    def tied(self) -> PETSc.Mat:
        """Each continuous function of the bulk, with its mean round the wall on the network."""
        (bulk, network), samples = self._spaces(1, [False, False]), self.samples
        near = scaled(samples.of_network(network), self.conductances)
        sums = times(near, np.ones(len(samples.cells)), transposed=True)
        average = scaled(near.transposeMatMult(samples.of_bulk(bulk)), 1 / np.where(sums, sums, 1))
        ours, theirs = (part.embedding(1) for part in self.unknowns.parts)
        return stacked([[ours], [theirs @ average]])


def unhindered(
    speeds: np.ndarray, permeabilities: np.ndarray, resistances: np.ndarray, reflected: np.ndarray
) -> np.ndarray:
    """H in the equation above, from J, β, ρ and σ."""
    backwards = permeabilities + (1 - reflected) * (-speeds).clip(min=0)
    return 1 / (1 + backwards * resistances * exprel((-speeds * resistances).clip(max=500)))


def _as_switch(value: np.bool_ | np.ndarray) -> bool:
    if value.ndim:
        raise NetworkError("near_field is an array of booleans. Give one True or False, or κ.")
    return bool(value)


def _radius(bulk: BaseMesh, network: BaseMesh) -> Expr:
    if bulk.given.dimension != 3 or network.given.dimension != 1:
        raise NetworkError("Planes need a bulk of tetrahedra. A bulk of triangles takes segments.")
    if "radius" not in {*network.given.cell_data, *network.given.point_data}:
        raise NetworkError(
            "Vessels exchange through their walls, so the network needs the data 'radius'. "
            "Set network.cell_data['radius'] before you make its mesh."
        )
    if getattr(bulk.given, "is_cut", False):
        warn("The rock is cut along its fractures, which seal it: only the vessels are coupled.")
    require_positive(network, network.field("radius"), "The radius")
    return network.field("radius")
