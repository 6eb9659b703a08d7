"""Parts whose terms are our own forms: diffusion, and a solute's transport."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..assembly.layout import Layout
from ..assembly.levelled import Levelled
from ..assembly.whole import repeated
from ..caching import Cached, derived
from ..forms.coefficients import require_positive
from ..forms.diffusion import DiffusionForms
from ..forms.mirror import Mirror, leaves
from ..forms.stand_ins import assembled
from ..forms.transport import TransportForms
from ..mesh.partition import cell_values
from ..results.fluxes import Fluxes, FluxMeter
from .anchoring import anchored_components, by_component
from .part import Derivative, Part
from .reaction import Reaction, derivative_by
from .storage import Stored

#: Above this many unknowns, a steady part's own matrix is not kept beside the joint one.
WORTH_FREEING = 20_000


class FormPart(Part):
    """It keeps its assemblers, and assembles only what a change of the data affects.

    Parameters
    ----------
    forms, storage
        The steady terms and the coefficient of u', as the `mirror` shows them.
    time
        The clock that its data read.
    matrix
        An empty one of the layout, to fill.
    """

    def __init__(
        self,
        forms: DiffusionForms | TransportForms,
        layout: Layout,
        state: Levelled,
        mirror: Mirror,
        function: fd.Function | None,
        storage: Expr | None = None,
        time: fd.Constant | None = None,
        matrix: PETSc.Mat | None = None,
        stored: Stored | None = None,
    ) -> None:
        super().__init__(state, function)
        self.forms, self.layout, self.mirror = forms, layout, mirror
        self.storage, self.time, self.matrix, self.stored = storage, time, matrix, stored
        self._in_matrices = [leaf for e in forms.in_operator for leaf in leaves(e)]
        if storage is not None:
            self._in_matrices += leaves(storage)
        if stored:
            self._in_matrices += stored.leaves
        self._fitted, self._operator = Cached[None](), Cached[PETSc.Mat]()
        self._fitted.get(mirror.version(self._in_matrices), lambda: None)  # new forms are fitted
        self._assemble: Callable[[], object] | None = None
        self._reactions: WeakKeyDictionary[Part, Reaction] = WeakKeyDictionary()

    @abstractmethod
    def _storage_form(self, u: Expr, v: Expr) -> ufl.Form: ...

    def _mass_form(self, u: Expr, v: Expr) -> ufl.Form:
        return self.stored.mass_form(u, v) if self.stored else self._storage_form(u, v)

    @abstractmethod
    def _assemble_load(self) -> PETSc.Vec: ...

    def follow(self, time: float | None = None) -> None:
        if time is not None and self.time is not None:
            self.time.assign(time)
        self.forms.boundary.follow()
        self.mirror.update(self.mesh.comm)
        self.refit()

    def refit(self) -> None:
        """Check the mirror's data, and fit the scheme's weights to them."""

        def fit() -> None:
            if self.stored:
                self.stored.fit()
            if self.storage is not None and not (self.stored and self.storage is self.stored.slope):
                require_positive(self.mesh, self.storage, "storage")
            self.forms.update()
            self.version += 1

        self.data_version = self.mirror.version()
        self._fitted.get(self.mirror.version(self._in_matrices), fit)

    def saved(self) -> Any:
        return super().saved(), self.mirror.saved()

    def restore(self, saved: Any) -> None:
        """The data go back too. That does not communicate, so `refit` must follow before use."""
        super().restore(saved[0])
        self.mirror.restore(saved[1])

    @property
    def operator(self) -> PETSc.Mat:
        return self._operator.get(self.version, self._assemble_operator)

    @no_annotations
    def _assemble_operator(self) -> PETSc.Mat:
        if self._assemble is None:
            self.matrix = self.matrix or self.layout.empty_matrix()
            self._assemble = self.layout.repeated_matrix(self.forms.operator, self.matrix)
        self._assemble()
        return self.matrix

    def give_up_operator(self, is_copied: bool) -> None:
        if not is_copied:
            self._operator.forget()
        elif self.unknowns.global_size > WORTH_FREEING and self.matrix:
            self.matrix.destroy()
            self._operator.forget()
            self._assemble = None

    @cached_property
    def _mass(self) -> tuple[PETSc.Mat, Callable[[], object]]:
        matrix = self.layout.empty_matrix()
        return matrix, self.layout.repeated_matrix(self._mass_form, matrix)

    @derived(lambda self: self.version)
    @no_annotations
    def mass(self) -> PETSc.Mat:  # type: ignore[override]
        matrix, assemble = self._mass
        assemble()
        return matrix

    @derived(lambda self: (self.mirror.version(), self.state.version, self.version))
    def load(self) -> PETSc.Vec:  # type: ignore[override]
        return self._assemble_load()

    def stiffness(self, inverse_step: float) -> np.ndarray:
        diagonal = np.abs(self.operator.getDiagonal().array_r)
        return (
            diagonal + inverse_step * self.mass.getDiagonal().array_r if inverse_step else diagonal
        )

    def sink(self) -> Expr | None:
        """r u - f in terms of the `function`, if its coefficients depend on that."""
        forms, u = self.forms, self.function
        if u is None or self.mirror.image(u) not in leaves(forms.reaction) + leaves(forms.source):
            return None
        return self.mirror.originals(forms.reaction) * u - self.mirror.originals(forms.source)

    def anchors(self, unknowns: Sequence[fd.Function]) -> np.ndarray:
        """What depends on an unknown may well fix it, which Newton's method will show."""
        images = {self.mirror.image(function) for function in unknowns} - {None}
        if images and any(images & set(leaves(term)) for term in self.forms.in_sources):
            return super().anchors(unknowns)
        return self._linear_anchors()

    @abstractmethod
    def _linear_anchors(self) -> np.ndarray: ...

    @cached_property
    def _frozen(self) -> tuple[fd.Function, fd.Function]:
        """u and u' as the terms have them, apart from the unknown in the coefficients."""
        return fd.Function(self.unknowns.whole_space), fd.Function(self.unknowns.whole_space)

    def _residual_form(self) -> ufl.Form:
        (u, rate), v = self._frozen, fd.TestFunction(self.space)
        form = self.forms.operator(u, v) - self.forms.load(v)
        if self.stored:  # M is the derivative by its own unknown, and this gives the others
            fixed = {self.mirror.image(self.function): u}
            return form + ufl.replace(self.stored.form(self.stored.inverse_step * v), fixed)
        return form if self.storage is None else form + self._mass_form(rate, v)

    def derivatives(self, source: Part) -> list[Derivative]:
        if (reaction := self._reactions.get(source)) is None:
            form = derivative_by(source, self._residual_form, self.mirror.image)
            if form is None:
                return []
            reaction = self._reactions[source] = Reaction(
                form, self.from_space, source.from_space, is_ours=True
            )
        matrices = (partial(self._derivative, reaction, is_exact) for is_exact in (True, False))
        return [Derivative([self], [source], *matrices)]

    def _derivative(self, reaction: Reaction, is_exact: bool) -> PETSc.Mat:
        u, rate = self._frozen
        self.unknowns.function(self.state.values(), into=u)
        self.unknowns.function(self.rate or 0 * self.state.rest, into=rate)
        return reaction()


class DiffusionPart(FormPart):
    forms: DiffusionForms
    gains_from_levels = only_diffuses = True

    @property
    def is_symmetric(self) -> bool:  # type: ignore[override]
        return self.forms.scheme.variant == "SIPG"

    def _storage_form(self, u: Expr, v: Expr) -> ufl.Form:
        return self.forms.mass(self.storage, u, v)

    @cached_property
    def _is_far(self) -> fd.Constant:
        return fd.Constant(0.0)

    def _residual_form(self) -> ufl.Form:
        """Far from the solution κ's derivative misleads, so it is left out, as Picard does."""
        forms, whole = self.forms, super()._residual_form()
        if not forms.penalties.follows_unknown:
            return whole
        return whole - self._is_far * forms.conduction(self._frozen[0], fd.TestFunction(self.space))

    def _derivative(self, reaction: Reaction, is_exact: bool) -> PETSc.Mat:
        self._is_far.assign(float(not is_exact))
        return super()._derivative(reaction, is_exact)

    @cached_property
    def _loads(self) -> Callable[[bool], Callable[[], PETSc.Vec]]:
        forms, layout, level = self.forms, self.layout, self.state.level
        return cache(lambda steps: layout.repeated_vector(lambda v: forms.load(v, level, steps)))

    def _assemble_load(self) -> PETSc.Vec:
        return self._loads(self.state.has_steps)()

    @cached_property
    def _meter(self) -> FluxMeter:
        return FluxMeter(self.forms, self.state)

    def fluxes(self) -> Fluxes:
        return self._meter()

    def through_flow(self, stage_step: float) -> np.ndarray:
        return self._meter().through_flow()

    def dissipation(self) -> np.ndarray:
        rest = self.unknowns.function(self.state.rest, into=self._frozen[0])
        v = fd.TestFunction(self.mesh.functions.space("DG", 0))
        return by_component(self.mesh, assembled(self.forms.dissipation(rest, v)).dat.data_ro)

    def given_levels(self) -> np.ndarray:
        return self.forms.boundary.reference_levels()

    def _linear_anchors(self) -> np.ndarray:
        return anchored_components(self.forms)


class SolutePart(FormPart):
    forms: TransportForms
    #: The flow's unit of volume, in the mesh's unit of length cubed.
    volume = 1.0

    def _storage_form(self, u: Expr, v: Expr) -> ufl.Form:
        return self.forms.mass(u, v)

    @cached_property
    def _repeat_load(self) -> Callable[[], PETSc.Vec]:
        return self.layout.repeated_vector(self.forms.load)

    def _assemble_load(self) -> PETSc.Vec:
        return self._repeat_load()

    @cached_property
    def _meters(self) -> list[Callable[[], fd.Cofunction]]:
        forms, c, functions = self.forms, self._frozen[0], self.mesh.functions
        return [
            repeated(partial(forms.through_facets, c), functions.side_space),
            repeated(partial(forms.net_sources, c), functions.space("DG", 0)),
        ]

    def fluxes(self) -> Fluxes:
        self._frozen[0].dat.data_wo[:] = self.state.rest.array_r
        outflows, sources = (cell_values(meter()) for meter in self._meters)
        fluxes = Fluxes(self.mesh, self.forms.open_facets, outflows, sources[:, 0])
        fluxes.held = [facets for facets, _ in self.forms.boundary.dirichlet_parts]
        return fluxes

    def through_flow(self, stage_step: float) -> np.ndarray:
        if self.stored and stage_step < np.inf:  # the load's penalties would excuse too much
            return self.state.by_component(np.abs(self.stored.amounts)) / stage_step
        held = np.abs((self.mass @ self.state.rest).array_r) / stage_step
        return self.state.by_component(held + np.abs(self.load.array_r))

    def _linear_anchors(self) -> np.ndarray:
        lost, size = self.operator.getRowSum().array_r, self.stiffness(0)
        return np.abs(self.state.by_component(lost)) > 1e-14 * self.state.by_component(size)
