"""The wall between a network and its bulk, through which β (û − T u − π) passes for each area.

û is the network's unknown, T u is the bulk's value at the wall, and π is an oncotic offset. With
the matrix D from the joint unknowns to û − T u at the quadrature points, the term is Dᵀ W D. The
diagonal W holds each point's conductance. So what one part loses, the other gains.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..aliases import Coefficient
from ..assembly.joint import JointUnknowns
from ..assembly.matrices import scaled, stacked, times
from ..assembly.samples import Samples
from ..assembly.unknowns import Unknowns
from ..caching import Cached, derived
from ..forms.coefficients import as_scalar, require_in_cells, sample, sample_at
from ..forms.literals import without_literals
from ..forms.mirror import Mirror, leaves
from ..mesh.base import BaseMesh
from ..mesh.partition import cell_values
from ..parallel import gathered
from ..results.fluxes import Fluxes, WallFlow
from .part import Coupling, Derivative, Part
from .reaction import derivative_by, renumbered


def jump_matrix(samples: Samples, bulk: Unknowns, network: Unknowns) -> PETSc.Mat:
    """From the joint unknowns to û − T u at each sample."""
    trace = samples.of_bulk(bulk)
    trace.scale(-1)
    return stacked([[trace, samples.of_network(network)]])


def cellwise(mesh: BaseMesh) -> Unknowns:
    return Unknowns(mesh.functions.space("DG", 0))


class Wall(Coupling):
    """It serves for any parts with the unknowns of those that it was made for.

    Attributes
    ----------
    bulk, network
        The two parts.
    permeabilities, offsets, conductances
        For each sample: β, the oncotic π, and what passes for each unit of û − T u − π.
    """

    is_symmetric = True
    ties_a_surface: bool
    #: Whether the conductances depend on both unknowns.
    _follows_state = False

    def __init__(
        self,
        bulk: Part,
        network: Part,
        exchange: Coefficient,
        oncotic: Coefficient,
        samples: Samples,
    ) -> None:
        self.samples, self._mirror = samples, Mirror()
        self._exchange = self._mirror(as_scalar(network.mesh, exchange, "exchange"))
        self._oncotic = self._mirror(as_scalar(network.mesh, oncotic, "oncotic"))
        self.unknowns = JointUnknowns([bulk.unknowns, network.unknowns])
        self.jump = jump_matrix(samples, bulk.unknowns, network.unknowns)
        self._followed, self._changes = (Cached[None](self.unknowns.comm) for _ in range(2))
        self._in_exchange, self._in_oncotic = leaves(self._exchange), leaves(self._oncotic)
        self.attach(bulk, network)

    def attach(self, bulk: Part, network: Part) -> None:
        self.bulk, self.network, self.parts = bulk, network, (bulk, network)

    def follow(self, inverse_step: float) -> None:
        self._mirror.update(self.unknowns.comm)
        parts = self.parts if self._follows_state else ()
        states = [part.state.values().array_r.tobytes() for part in parts]
        versions = self._mirror.version(), self.bulk, self.bulk.version, inverse_step, states
        self._followed.get(versions, lambda: self._follow_data(inverse_step))

    def _follow_data(self, inverse_step: float) -> None:
        self.conductances = self._conductances(inverse_step)
        self._changes.get(self.conductances.tobytes(), lambda: None)
        self.version = self._changes.version

    @derived(lambda self: self._mirror.version(self._in_exchange))
    def permeabilities(self) -> np.ndarray:
        samples, network = self.samples, self.samples.network
        if isinstance(self._exchange, ufl.classes.Zero):
            return np.zeros(len(samples.cells))
        given = sample(network, self._exchange)
        usable = (np.isfinite(given) & (given >= 0)).all(axis=1)
        remedy = "It is a conductance, and 0 seals the wall."
        require_in_cells(network, usable, "exchange is negative, NaN or infinite", remedy)
        return sample_at(network, self._exchange, samples.cells, samples.reference).clip(0)

    @derived(lambda self: self._mirror.version(self._in_oncotic))
    def offsets(self) -> np.ndarray | float:
        if isinstance(self._oncotic, ufl.classes.Zero):
            return 0.0
        samples, network = self.samples, self.samples.network
        usable = np.isfinite(sample(network, self._oncotic)).all(axis=1)
        require_in_cells(network, usable, "oncotic is NaN or infinite", "Correct its data.")
        return sample_at(network, self._oncotic, samples.cells, samples.reference)

    @abstractmethod
    def _conductances(self, inverse_step: float) -> np.ndarray:
        """Those that the present `permeabilities` give."""

    @abstractmethod
    def _by_permeability(self) -> np.ndarray:
        """The derivative of each conductance by β."""

    def _by_inside(self) -> np.ndarray:
        """The derivative of each rate by û."""
        return self.conductances

    @derived(lambda self: self.version)
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        return self.jump.transposeMatMult(scaled(self.jump, self.conductances))

    @cached_property
    def _cell_jump(self) -> PETSc.Mat:
        """On a fracture its entries are exactly ±1."""
        samples = self.samples
        return jump_matrix(samples, cellwise(samples.bulk), cellwise(samples.network))

    def _levels(self) -> np.ndarray:
        return np.concatenate([part.state.level.dat.data_ro for part in self.parts])

    def _jumps(self, with_rest: bool = True) -> np.ndarray:
        jumps = times(self._cell_jump, self._levels()) - self.offsets
        return jumps + times(self.jump, self.rests()) if with_rest else jumps

    def rates(self) -> np.ndarray:
        """What passes from the network into the bulk at each sample."""
        return self.conductances * self._jumps()

    def losses(self, with_rest: bool = True) -> np.ndarray:
        return times(self.jump, self.conductances * self._jumps(with_rest), transposed=True)

    def gains(self) -> list[np.ndarray]:
        """What each owned cell of each part gains."""
        lost = times(self._cell_jump, self.rates(), transposed=True)
        return np.split(-lost, [self.samples.bulk.partition.owned])

    def links(self, is_open: np.ndarray | None = None) -> np.ndarray:
        """Through the samples that have a conductance, or else through those that are open."""
        samples, first = self.samples, self.bulk.state.count
        ours, theirs = (part.mesh.given.topology.components for part in self.parts)
        count = first + self.network.state.count
        own = first + samples.network.partition.local(theirs)[samples.cells]
        links = own[samples.rows] * count + ours[samples.bulk_cells]
        is_open = self.conductances > 0 if is_open is None else is_open
        links = gathered(self.unknowns.comm, np.unique(links[is_open[samples.rows]]))
        return np.column_stack(np.divmod(links, count))

    def derivatives(self, source: Part) -> list[Derivative]:
        found = []
        for coefficient, slopes in [
            (self._exchange, lambda: self._by_permeability() * self._jumps()),
            (self._oncotic, lambda: -self._by_inside()),
        ]:
            change = derivative_by(source, partial(ufl.as_ufl, coefficient), self._mirror.image)
            if change is not None:
                at_samples = self.samples.of_network(sampling_nodes(self.network.mesh))
                found.append(self._derivative(source, change, at_samples, slopes))
        return found

    def _derivative(
        self, source: Part, change: Expr, at_samples: PETSc.Mat, slopes: Callable[[], np.ndarray]
    ) -> Derivative:
        """For a coefficient with this `change`. The rates have `slopes` by it `at_samples`."""
        space = sampling_nodes(source.mesh).space

        @no_annotations
        def matrix() -> PETSc.Mat:
            at_nodes = fd.assemble(
                fd.interpolate(without_literals(change), space), mat_type="aij"
            ).petscmat
            rates = scaled(at_samples @ at_nodes, slopes())
            return renumbered(self.jump.transposeMatMult(rates), None, source.from_space)

        return Derivative(self.parts, [source], matrix)

    def book(self, fluxes: Sequence[Fluxes | None]) -> None:
        """Enter what passes in each part's fluxes, if it has any."""
        rates = self.rates()
        flow = WallFlow(self.samples, rates, self.ties_a_surface)
        for own, part, gains in zip(fluxes, self.parts, self.gains(), strict=True):
            if own:
                own.gains, own.wall = cell_values(part.mesh.functions.on_cells(gains))[:, 0], flow
        self.book_facets(fluxes[0], rates)

    def book_facets(self, bulk: Fluxes | None, rates: np.ndarray) -> None:
        """Enter what passes at the samples in the bulk's outflows, if the wall is its boundary."""

    @abstractmethod
    def carried(self, samples: Samples, rates: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
        """For fluid that passes at these `rates`, the term that carries solute with it.

        Also the matrix from the unknowns to what then enters the bulk, for `book_facets`.
        """

    def lumped(self, degree: int) -> PETSc.Mat | None:
        return None

    @abstractmethod
    def tied(self) -> PETSc.Mat: ...

    def _spaces(self, degree: int, broken: Sequence[bool]) -> list[Unknowns]:
        return [
            Unknowns(
                fd.FunctionSpace(part.mesh.whole, "DG" if is_dg else "CG", degree, variant="gll")
            )
            for part, is_dg in zip(self.parts, broken, strict=True)
        ]


def sampling_nodes(mesh: BaseMesh) -> Unknowns:
    """Those at which `sample` takes a coefficient."""
    return Unknowns(mesh.functions.space("DG", 2, (), "equispaced"))


def sample_degree(*parts: Part) -> int:
    return max(1, *(part.unknowns.elements[-1].degree() for part in parts))


def upstream(bulk: PETSc.Mat, network: PETSc.Mat, rates: np.ndarray) -> PETSc.Mat:
    """From the joint unknowns to what fluid carries into the bulk, given each side's values."""
    return stacked([[scaled(bulk, rates.clip(max=0)), scaled(network, rates.clip(min=0))]])
