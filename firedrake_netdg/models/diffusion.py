"""Steady diffusion: the paper's problem."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating
from ufl.core.expr import Expr

from ..adaptivity.by_bounds import solve_by_bounds
from ..adaptivity.linear_problem import NONLINEAR, LinearProblem
from ..adaptivity.loop import require_accuracy_for
from ..adaptivity.transfer import Transfer
from ..aliases import ByDomain, Coefficient, SolverParameters, Where
from ..assembly.domains import DomainsLayout
from ..assembly.layout import Layout
from ..assembly.levelled import Levelled
from ..assembly.whole import WholeLayout
from ..caching import Cached
from ..diagnostics.formulas import FormulaCheck
from ..diagnostics.steep_cells import check_kappa
from ..diagnostics.wells import WellCheck
from ..errors import NetworkError
from ..forms.boundary import Boundary, as_conditions
from ..forms.coefficients import as_coefficient, as_scalar, domain_keys, is_cell_data
from ..forms.diffusion import DiffusionForms
from ..forms.mirror import Window, leaves
from ..forms.scheme import Continuous, InteriorPenalty
from ..mesh.base import BaseMesh
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Condition
from ..network.wells import split_wells
from ..parallel import anywhere
from ..results.bounds import FluxBounds
from ..results.fluxes import Fluxes
from ..results.solution import Solution
from ..system.contribution import SteadyContribution, solve_system
from ..system.form_parts import DiffusionPart
from ..system.steady import Outcome
from ..system.wells.model_wells import Wells
from .continuous import solve_continuous
from .inputs import Adaptive, Model, require_degree, warn_if_cut
from .tape import mark_as_opaque

_COEFFICIENTS = ("kappa", "source", "reaction", "junction_source")
#: Within these the default layout is "domains", as it then costs under a second more.
FEW_DOMAINS, FEW_CELLS = 128, 20_000


class Diffusion(Adaptive):
    """-div(κ grad u) + r u = f on each domain, with u continuous and Kirchhoff's law at junctions.

    A coefficient is a number, a UFL expression on ``mesh.whole``, a field's name, an array by
    cell or a dict by domain. Each argument is an attribute too, and every `solve` reads it anew.
    A coefficient may depend on the model's `u`, as in ``model.kappa = 1 + model.u**2``.

    Parameters
    ----------
    mesh
        A `NetworkMesh` or a `BulkMesh`.
    degree
        At least 1. In the domains layout it may be a dict by domain.
    kappa
        A positive scalar, or a symmetric tensor in the coordinates of the space.
    source, reaction
        f and r.
    junction_source
        What flows into the network at each junction (per unit length, between planes).
    bcs
        `Dirichlet`, `Inflow` and `Robin` conditions, and `Well`s. Other boundaries have no flow.
    scheme
        An `InteriorPenalty`, by default SIPG with the weighted penalty, or `Continuous()`.
    layout
        "domains" or "whole". The default is "domains" for up to 128 domains and below 20,000 cells.
    mean
        The mean of u in each component that nothing anchors. By default these are an error.
    junction_exchange
        The conductance that ties each branch to a junction (per unit length, between planes).
        By default u is continuous there.

    Examples
    --------
    >>> import firedrake_netdg as nd
    >>> tee = nd.Network([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1], [1, 2], [1, 3]])
    >>> mesh = nd.NetworkMesh(tee)
    >>> flow = nd.Diffusion(mesh, bcs=[nd.Dirichlet(3, [0]), nd.Dirichlet(0, [2, 3])]).solve()
    >>> flow.edge_flows.round(10)
    array([2., 1., 1.])
    """

    INPUTS = ("degree", "_wanted_layout", "bcs", "scheme", "junction_exchange")
    FIXED = Model.FIXED | {"u": "Change it in place, with assign() or interpolate()."}

    def __init__(
        self,
        mesh: BaseMesh,
        degree: int | ByDomain[int] = 1,
        kappa: Coefficient = 1,
        source: Coefficient = 0,
        reaction: Coefficient = 0,
        junction_source: Coefficient = 0,
        bcs: Iterable[Condition] = (),
        scheme: InteriorPenalty | None = None,
        layout: str | None = None,
        *,
        mean: float | None = None,
        junction_exchange: Coefficient | None = None,
    ) -> None:
        super().__init__(mesh)
        self.degree, self.kappa, self.source, self.reaction = degree, kappa, source, reaction
        self.junction_source, self.bcs, self.scheme, self.mean = junction_source, bcs, scheme, mean
        self._wanted_layout, self.junction_exchange = layout, junction_exchange
        self._layouts, self._parts = Cached[Layout](), Cached[DiffusionPart]()
        self._part: DiffusionPart | None = None
        self._wells, self._well_check = Wells(), WellCheck()
        _choose_layout(mesh, layout, _degrees_by_domain(mesh, degree), scheme)

    @property
    def layout(self) -> str:
        return _choose_layout(
            self.mesh, self._wanted_layout, _degrees_by_domain(self.mesh, self.degree), self.scheme
        )

    @layout.setter
    def layout(self, name: str | None) -> None:
        self._wanted_layout = name

    @cached_property
    def u(self) -> fd.Function:
        """The unknown, for coefficients. Newton's method starts from it, and solves end in it."""
        return fd.Function(self._space(), name="u")

    @property
    def _unknown(self) -> fd.Function | None:
        """`u`, if it has been asked for. Until then, the degree and the scheme may change."""
        return self.u if "u" in vars(self) else None

    def is_unknown_of(self, coefficient: Expr) -> bool:
        """Whether a coefficient holds this model's `u`."""
        return self._unknown in leaves(coefficient)

    def _space(self) -> fd.functionspaceimpl.WithGeometry:
        degree = int(_degrees_by_domain(self.mesh, self.degree).max())
        family = "CG" if isinstance(self.scheme, Continuous) else "DG"
        return fd.FunctionSpace(self.mesh.whole, family, degree)

    def _inputs(self) -> list[object]:
        """New numbers go into the Function that holds the old, and need no new form."""
        values = (getattr(self, name) for name in _COEFFICIENTS)
        return [*super()._inputs(), *(... if is_cell_data(value) else value for value in values)]

    def _coefficient(self, name: str) -> Expr:
        if name == "kappa":
            return as_coefficient(self.mesh, self.kappa, name, default=None)
        return as_scalar(self.mesh, getattr(self, name), name)

    def _build(self) -> None:
        mesh, self._degrees = self.mesh, _degrees_by_domain(self.mesh, self.degree)
        degrees, self._window = self._degrees, Window()
        self._coefficients = {name: self._window(self._coefficient(name)) for name in _COEFFICIENTS}
        boundary, ties = (
            Boundary(mesh, split_wells(self.bcs)[0], self._window),
            as_ties(mesh, self.junction_exchange),
        )
        self._boundary = boundary
        self._guess()
        self._forms = DiffusionForms(
            mesh,
            mesh.partition.local(degrees[mesh.given.domains]) if np.ptp(degrees) else degrees[0],
            boundary=boundary,
            scheme=self.scheme,
            junction_exchange=None if ties is None else self._window(ties),
            unknown=self._unknown,
            **self._coefficients,
        )

    def _guess(self) -> None:
        """κ(0) may be far off, or 0 as for a gas. So a u that is still 0 takes a given value."""
        u, mesh = self._unknown, self.mesh
        if u is None or u not in leaves(self._coefficients["kappa"]):
            return
        if not anywhere(mesh.comm, u.dat.data_ro.any()):
            levels = self._boundary.reference_levels()
            u.dat.data_wo[:] = min(levels[np.isfinite(levels)], default=0)

    @PETSc.Log.EventDecorator("NetDGForms")
    def _current_forms(self) -> DiffusionForms:
        builds = self._built.version
        self._read_inputs()
        if self._built.version == builds:
            for name, function in self._coefficients.items():
                if is_cell_data(getattr(self, name)):
                    function.dat.data_wo[:] = self._coefficient(name).dat.data_ro
            self._guess()
            self._forms.update()
        return self._forms

    def discretised(self) -> DiffusionPart:
        """The problem's part of a system, with its inputs as they are now."""
        self._part = part = self._parts.get(self._current_forms(), self._new_part)
        part.function, part.mean = self._unknown, self.mean
        part.version += 1  # its forms hold the user's own Functions, which may have changed
        if part.function is not None and part.function.function_space() != self._space():
            raise NetworkError(
                "The degree or the scheme has changed since the model's u was made, so that no "
                "longer fits. Make a new model."
            )
        return part

    def _new_part(self) -> DiffusionPart:
        mesh, forms, degrees, old = self.mesh, self._forms, self._degrees, self._part
        name = _choose_layout(mesh, self._wanted_layout, degrees, self.scheme)

        def new_layout() -> Layout:
            # With the nodes of continuous elements, the coarse space has one entry in each row.
            if name == "domains":
                return DomainsLayout(cast(NetworkMesh, mesh), degrees, variant="gll")
            return WholeLayout(mesh, int(degrees[0]), "gll", forms.is_continuous)

        layout = self._layouts.get((name, degrees.tolist(), forms.is_continuous), new_layout)
        matrix = old.matrix if old and old.layout is layout else None
        state = Levelled(mesh, layout.unknowns)
        part = DiffusionPart(forms, layout, state, self._window, None, matrix=matrix)
        self._layout, self._formulas = layout, FormulaCheck(part)
        return part

    def solution(self, values: PETSc.Vec, fluxes: Fluxes | None, solver: Outcome) -> Solution:
        """The result for these values of the part's unknowns."""
        u, penalty = self._layout.unknowns.function(values), self._forms.scheme.penalty
        if self._unknown is not None:
            self.u.dat.data_wo[:] = u.dat.data_ro
        check_kappa(cast(DiffusionPart, self._part))
        self._well_check.after(self._wells.term, np.inf)
        self._formulas.after_solve(u)
        record = self._degrees, solver.iterations, solver.description, penalty
        return Solution(self.mesh, u, fluxes, *record)

    def share_solve(self) -> SteadyContribution[Solution]:
        """What the model brings to a steady solve."""
        if annotate_tape():
            raise NetworkError(
                "pyadjoint cannot record Diffusion.solve. Pass interior_penalty's form to "
                "Firedrake's solve, or call this inside stop_annotating()."
            )
        part = self.discretised()
        return SteadyContribution(
            parts={part: ""},
            wells=self._wells.of_flow(part, self.bcs),
            result=lambda found: self.solution(found.values[part], found.fluxes[part], found),
        )

    def solve(
        self,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        *,
        split_by: str | None = None,
        accuracy: float | None = None,
        goal: Where = None,
        max_cells: int | None = None,
    ) -> Solution:
        """Assemble and solve. Raises ``firedrake.ConvergenceError`` if the solver fails.

        Parameters
        ----------
        solver_parameters
            A dict of PETSc options, or "direct", "hypre", "fieldsplit", "riesz", "two-level"
            or "two-level-fieldsplit". Options on the command line override either.
        options_prefix
            The prefix of this solve's command-line options. By default there is none.
        split_by
            The cell field whose values make fieldsplit's splits, in place of the domains.
        accuracy, goal
            Refine until the flux at the place `goal` is known to this fraction. The result has
            its own mesh, and a degree of at least 2. By default the goal is the last of several
            places with given values, and otherwise the energy.
        max_cells
            Where that stops, with a warning: by default 1,000,000, or 250,000 tetrahedra.
        """
        warn_if_cut(self.mesh)

        def solve(model: Diffusion) -> Solution:
            options = solver_parameters, options_prefix, split_by
            return solve_system([model.share_solve()], *options)[0]

        if accuracy is not None:
            return solve_by_bounds(self, solve, accuracy, goal, max_cells)
        require_accuracy_for(goal=goal, max_cells=max_cells)
        return solve(self)

    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> "Diffusion":
        (transfer,), degree = transfers, self.degree
        if isinstance(degree, Mapping):
            degree = {domain: max(own, least_degree) for domain, own in degree.items()}
        else:
            degree = max(degree, least_degree)
        layout = self._wanted_layout or (None if isinstance(degree, Mapping) else "whole")
        model = Diffusion(transfer.new, degree, scheme=self.scheme, layout=layout, mean=self.mean)
        if self._unknown is not None and degree == self.degree and transfer.new is not self.mesh:
            transfer.functions[self.u] = model.u.assign(transfer.function(self.u, "u"))
        for name in (*_COEFFICIENTS, "junction_exchange"):
            setattr(model, name, transfer.coefficient(getattr(self, name), name))
        model.bcs = transfer.conditions(self.bcs)
        return model

    def linear_problem(self) -> LinearProblem:
        """The problem as it is now, which must be linear."""
        forms = self._current_forms()
        if self._window.image(self._unknown) is not None:
            raise NetworkError(NONLINEAR)
        if split_wells(self.bcs)[1]:
            raise NetworkError("A problem with wells has no bounds. Compare solves on two meshes.")
        return LinearProblem([forms])

    posed = linear_problem  # its released name

    def flux_bounds(self, where: Where = None) -> FluxBounds:
        """(lowest, highest) for what leaves at a place in the exact solution. It needs no `solve`.

        They are closer at a higher degree. Where they are only an estimate, it warns.
        """
        warn_if_cut(self.mesh)
        return self.linear_problem().flux_bounds(where)

    def solve_continuous(
        self, solver_parameters: Mapping[str, object] | None = None
    ) -> fd.Function:
        """The paper's reference: a continuous Function of this degree, with no junction terms.

        Firedrake solves it, by default directly, under the options prefix ``continuous_``.
        """
        forms = self._current_forms()
        as_conditions(self.bcs)
        if self._window.image(self._unknown) is not None:
            raise NetworkError("solve_continuous is linear. Give scheme=Continuous(), and solve().")
        with stop_annotating():
            u = solve_continuous(forms, self.mean, solver_parameters)
        if annotate_tape():
            inputs = forms.residual(u, fd.TestFunction(u.function_space())).coefficients()
            remedy = "Pass your own continuous form to Firedrake's solve."
            mark_as_opaque(u, set(inputs) - {u}, "solve_continuous", remedy)
        return u


def as_ties(mesh: BaseMesh, junction_exchange: Coefficient | None) -> Expr | None:
    if junction_exchange is None:
        return None
    ties = as_coefficient(mesh, junction_exchange, "junction_exchange", default=None)
    return as_scalar(mesh, ties, "junction_exchange")


def _degrees_by_domain(mesh: BaseMesh, degree: int | ByDomain[int]) -> np.ndarray:
    degrees = np.zeros(mesh.given.num_domains, dtype=int)
    if isinstance(degree, Mapping):
        given = np.array([require_degree(p) for p in degree.values()])
        degrees[mesh.given.domains] = given[domain_keys(mesh, degree, "degree", complete=True)]
    else:
        degrees[:] = require_degree(degree)
    return degrees


def _choose_layout(mesh: BaseMesh, layout: str | None, degrees: np.ndarray, scheme: object) -> str:
    uniform = not np.ptp(degrees)
    if not isinstance(mesh, NetworkMesh) or isinstance(scheme, Continuous):
        if layout not in (None, "whole") or not uniform:
            raise NetworkError(
                "A bulk, and continuous elements, have one degree and layout='whole'."
            )
        return "whole"
    if layout is None:
        is_cheap = len(degrees) <= FEW_DOMAINS and mesh.num_cells < FEW_CELLS
        return "domains" if is_cheap or not uniform else "whole"
    if layout not in ("domains", "whole"):
        raise NetworkError(f"There is no layout {layout!r}. Use 'domains' or 'whole'.")
    if layout == "whole" and not uniform:
        raise NetworkError("Degrees that differ by domain need layout='domains'.")
    return layout
