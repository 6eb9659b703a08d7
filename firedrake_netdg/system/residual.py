"""A user's own residual: a term on one part for each scalar component of its unknown."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl.core.expr import Expr

from ..assembly.levelled import Levelled
from ..assembly.unknowns import Unknowns, sparse_matrix
from ..errors import NetworkError
from ..forms.mirror import Window
from ..mesh.base import BaseMesh
from ..mesh.bulk_mesh import BulkMesh
from .part import Coupling, Derivative, Part
from .reaction import Reaction, derivative_by


class Component(Part):
    """It has no terms of its own, and its `function` is a copy.

    Parameters
    ----------
    field, column
        Which of the unknown's subfunctions holds it, and in which column of its values.
    index
        Its place among all scalar components.
    """

    function: fd.Function

    def __init__(
        self,
        mesh: BaseMesh,
        problem: fd.NonlinearVariationalProblem,
        field: int,
        column: int,
        index: int,
    ) -> None:
        self.problem, self._column, self._index = problem, column, index
        self._field = problem.u.subfunctions[field]
        element = self._field.ufl_element()
        space = fd.FunctionSpace(mesh.whole, (element.sub_elements or [element])[0])
        super().__init__(Levelled(mesh, Unknowns(space)), fd.Function(space, name="u"))

    def of(self, field: fd.Function) -> np.ndarray:
        """A view of its owned values in a subfunction like its own."""
        return field.dat.data.reshape(-1, field.dat.cdim)[:, self._column]

    @cached_property
    def operator(self) -> PETSc.Mat:  # type: ignore[override]
        unknowns = self.unknowns
        empty = csr_array((unknowns.size, unknowns.global_size))
        return sparse_matrix(empty, unknowns.size, unknowns.comm)

    @cached_property
    def load(self) -> PETSc.Vec:  # type: ignore[override]
        return 0 * self.state.rest

    def publish(self) -> None:
        super().publish()
        self.of(self._field)[:] = self.function.dat.data_ro

    def show(self, values: np.ndarray) -> None:
        super().show(values)
        self.of(self._field)[:] = values

    def read_function(self) -> None:
        self.function.dat.data_wo[:] = self.of(self._field)
        super().read_function()

    def directions(self, trial: Expr) -> dict[fd.Function, Expr]:
        field, u = self._field, self.problem.u
        directions = {field: _alone(trial, self._column, field), u: _alone(trial, self._index, u)}
        if field.ufl_shape:
            directions[field.sub(self._column)] = trial
        return directions

    def scalar_form(self) -> ufl.Form:
        """The residual's terms for this component, with `function` as the unknown."""
        u, (v,) = self.problem.u, self.problem.F.arguments()
        test = _alone(fd.TestFunction(self.unknowns.space), self._index, u)
        return ufl.replace(self.problem.F, {u: _alone(self.function, self._index, u, u), v: test})


def _alone(value: Expr, index: int, like: Expr, others: Expr | None = None) -> Expr:
    """Of the shape of `like`, with `value` as one component, and 0 or the `others` elsewhere."""
    if not like.ufl_shape:
        return value
    entries = np.empty(like.ufl_shape, dtype=object)
    for count, place in enumerate(np.ndindex(like.ufl_shape)):
        entries[place] = value if count == index else 0 if others is None else others[place]
    return ufl.as_tensor(entries.tolist())


def mesh_of(problem: fd.NonlinearVariationalProblem) -> BaseMesh:
    for field in problem.u.subfunctions:
        element = field.ufl_element()
        is_plain = field.dat.cdim == np.prod(field.ufl_shape)  # and so not a symmetric tensor
        if element.family() not in ("Lagrange", "Discontinuous Lagrange") or not is_plain:
            raise NetworkError("Each component of a residual's unknown needs a CG or a DG space.")
    if problem.restrict or not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise NetworkError("A coupled residual takes only DirichletBC, and no restrict=True.")
    mesh = problem.u.subfunctions[0].function_space().mesh()
    if any(field.function_space().mesh() is not mesh for field in problem.u.subfunctions):
        raise NetworkError("A residual's unknown must lie on one mesh, such as mesh.whole.")
    return getattr(mesh, "network_mesh", None) or BulkMesh(mesh)


class Residual(Coupling):
    parts: list[Component]

    def __init__(self, problem: fd.NonlinearVariationalProblem) -> None:
        self.problem, self.mesh = problem, mesh_of(problem)
        self._forms = problem.F, problem.J
        fields = enumerate(problem.u.subfunctions)
        self._places = [(k, column) for k, field in fields for column in range(field.dat.cdim)]
        self.parts = [
            Component(self.mesh, problem, *place, k) for k, place in enumerate(self._places)
        ]
        self._values = fd.Cofunction(problem.u.function_space().dual())
        self._assemble, self._window = get_assembler(problem.F).assemble, Window()
        self._window(problem.F)
        self._jacobian = Reaction(problem.J, self._to_parts, self._to_parts)

    @property
    def is_current(self) -> bool:
        """Whether the problem still has the forms that this was made for."""
        return self.problem.F is self._forms[0] and self.problem.J is self._forms[1]

    def _by_part(self, function: fd.Function | fd.Cofunction) -> Iterator[np.ndarray]:
        for part, (field, _) in zip(self.parts, self._places, strict=True):
            yield part.of(function.subfunctions[field])

    @cached_property
    def _to_parts(self) -> PETSc.Mat | None:
        """From Firedrake's numbering, where a vector's components alternate."""
        if all(field.dat.cdim == 1 for field in self.problem.u.subfunctions):
            return None
        numbers = fd.Function(self.problem.u.function_space())
        with numbers.dat.vec_wo as vector:
            vector.array, (size, count) = np.arange(*vector.getOwnershipRange()), vector.sizes
        columns = np.concatenate(list(self._by_part(numbers))).astype(int)
        local = csr_array((np.ones(size), (np.arange(size), columns)), shape=(size, count))
        return sparse_matrix(local, size, self.mesh.comm)

    def prepare(self) -> None:
        """Impose the conditions as they are now, and bring our own terms in it up to date."""
        is_free = fd.Function(self.problem.u.function_space()).assign(1)
        for bc in self.problem.bcs:
            bc.apply(self.problem.u)
            bc.zero(is_free)
        for part, free in zip(self.parts, self._by_part(is_free), strict=True):
            part.held = np.flatnonzero(free == 0)
            part.read_function()
        for function in self.problem.F.coefficients():
            vars(function).get("netdg_follow", lambda: None)()

    def losses(self, with_rest: bool = True) -> np.ndarray:
        self._assemble(tensor=self._values)
        return np.concatenate(list(self._by_part(self._values)))

    def derivatives(self, source: Part) -> list[Derivative]:
        if source in self.parts:
            return [Derivative(self.parts, self.parts, self._jacobian)] * (source is self.parts[0])
        form = derivative_by(source, lambda: self.problem.F, self._window.image)
        if form is None:
            return []
        return [Derivative(self.parts, [source], Reaction(form, self._to_parts, source.from_space))]

    def turnover(self) -> np.ndarray:
        """What leaves where the unknown is given. The rest balances what the walls bring."""
        is_held = [np.isin(np.arange(part.unknowns.size), part.held) for part in self.parts]
        return super().turnover() * np.concatenate(is_held)
