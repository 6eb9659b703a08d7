"""Steady diffusion: the paper's problem."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..assembly.domains import DomainsLayout
from ..assembly.whole import WholeLayout
from ..errors import NetworkError
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_numbers, as_scalar, domain_keys
from ..forms.diffusion import DiffusionForms
from ..forms.scheme import InteriorPenalty
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Condition
from ..results.solution import Solution
from ..solvers.checked import solve_checked
from ..solvers.linear import LinearSolver
from .anchoring import FixedMean, floating_components
from .continuous import solve_continuous
from .inputs import Model, require_degree
from .steady import Layout, SteadyEquation
from .tape import mark_as_opaque

#: Up to this many domains, the default layout is "domains".
FEW_DOMAINS = 128
#: Below this many unknowns, MUMPS is about as fast as any other solver, and more exact.
FEW_UNKNOWNS = 10_000


class Diffusion(Model):
    """-div(κ grad u) + r u = f on each domain, with u continuous and Kirchhoff's law at junctions.

    A coefficient is a number, a UFL expression on ``mesh.whole``, a field's name, an array by
    cell or a dict by domain. Each argument is an attribute too, and every `solve` reads it anew.

    Parameters
    ----------
    mesh
    degree
        At least 1. In the domains layout it may be a dict by domain.
    kappa
        A positive scalar, or a symmetric tensor in the coordinates of the space.
    source, reaction
        f and r.
    junction_source
        What flows into the network at each junction (per unit length, between planes).
    bcs
        `Dirichlet`, `Inflow` and `Robin` conditions. Other boundaries have no flow.
    scheme
        By default, SIPG with the weighted penalty.
    layout
        "domains" or "whole". The default is "domains" for up to 128 domains.
    mean
        The mean of u in each component that nothing anchors. By default these are an error.

    Examples
    --------
    >>> import firedrake_netdg as nd
    >>> tee = nd.Network([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1], [1, 2], [1, 3]])
    >>> mesh = nd.NetworkMesh(tee)
    >>> flow = nd.Diffusion(mesh, bcs=[nd.Dirichlet(3, [0]), nd.Dirichlet(0, [2, 3])]).solve()
    >>> flow.edge_flows.round(10)
    array([2., 1., 1.])
    """

    INPUTS = ("degree", "_wanted_layout")

    def __init__(
        self,
        mesh: NetworkMesh,
        degree: int | Mapping[Any, int] = 1,
        kappa: Any = 1,
        source: Any = 0,
        reaction: Any = 0,
        junction_source: Any = 0,
        bcs: Iterable[Condition] = (),
        scheme: InteriorPenalty | None = None,
        layout: str | None = None,
        *,
        mean: float | None = None,
    ) -> None:
        super().__init__(mesh)
        self.degree, self.kappa, self.source, self.reaction = degree, kappa, source, reaction
        self.junction_source, self.bcs, self.scheme, self.mean = junction_source, bcs, scheme, mean
        self._wanted_layout = layout
        self._read_inputs()

    @property
    def layout(self) -> str:
        return _choose_layout(self._wanted_layout, _degrees_by_domain(self.mesh, self.degree))

    @layout.setter
    def layout(self, name: str | None) -> None:
        self._wanted_layout = name

    def _build(self) -> None:
        self._degrees = _degrees_by_domain(self.mesh, self.degree)
        self._layout_name = _choose_layout(self._wanted_layout, self._degrees)
        self._matrix: PETSc.Mat | None = None
        vars(self).pop("_layout", None)

    @cached_property
    def _layout(self) -> Layout:
        # With the nodes of continuous elements, the coarse space has one entry in each row.
        if self._layout_name == "domains":
            return DomainsLayout(self.mesh, self._degrees, variant="gll")
        return WholeLayout(self.mesh, int(self._degrees[0]), variant="gll")

    @PETSc.Log.EventDecorator("NetDGForms")
    def _forms(self) -> DiffusionForms:
        self._read_inputs()
        mesh = self.mesh
        scalars = {
            name: as_scalar(mesh, getattr(self, name), name)
            for name in ("source", "reaction", "junction_source")
        }
        return DiffusionForms(
            mesh,
            mesh.partition.local(self._degrees[mesh.network.domains])
            if np.ptp(self._degrees)
            else self._degrees[0],
            as_coefficient(mesh, self.kappa, "kappa", default=None),
            Boundary(mesh, self.bcs),
            self.scheme,
            **scalars,
        )

    def solve(
        self,
        solver_parameters: str | Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        *,
        split_by: str | None = None,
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
        """
        if annotate_tape():
            raise NetworkError(
                "pyadjoint cannot record Diffusion.solve. Pass interior_penalty's form to "
                "Firedrake's solve, or call this inside stop_annotating()."
            )
        forms, layout = self._forms(), self._layout
        unknowns, fixed_mean = layout.unknowns, self._fixed_mean(forms)
        solver = LinearSolver(
            unknowns,
            solver_parameters,
            options_prefix,
            symmetric=forms.scheme.variant == "SIPG",
            default=default_solver(self.mesh, unknowns.global_size),
            split_by=split_by,
        )
        equation = SteadyEquation(forms, layout, solver, fixed_mean)
        with PETSc.Log.Event("NetDGAssembly"):
            self._matrix = layout.matrix(forms.operator, self._matrix)
            matrices = [self._matrix]
            if solver_parameters == "riesz":
                matrices.append(layout.matrix(forms.inner_product))
            load = equation.load
        if fixed_mean:
            fixed_mean.require_balance(load)
            for matrix in reversed(matrices):
                fixed_mean.tie(matrix)
        try:
            solver.set_matrix(*matrices)
            solve_checked(equation, solver)
        finally:
            solver.destroy()
        x = equation.state.values()
        if fixed_mean:
            fixed_mean.shift(x)
        return Solution(
            self.mesh,
            unknowns.function(x),
            equation.fluxes,
            degrees=self._degrees,
            iterations=solver.iterations,
            solver=solver.description,
            penalty=forms.scheme.penalty,
        )

    def _fixed_mean(self, forms: DiffusionForms) -> FixedMean | None:
        floating = floating_components(forms, allowed=self.mean is not None)
        if not floating.size:
            return None
        volumes = self._layout.vector(lambda v: v * fd.dx)
        mean = float(as_numbers(self.mean, "mean"))
        return FixedMean(self.mesh, self._layout.unknowns, floating, volumes, mean)

    def solve_continuous(self, solver_parameters: Mapping[str, Any] | None = None) -> Any:
        """The paper's reference: a continuous Function of this degree, with no junction terms.

        Firedrake solves it, by default directly, under the options prefix ``continuous_``.
        """
        forms = self._forms()
        with stop_annotating():
            u = solve_continuous(forms, self.mean, solver_parameters)
        if annotate_tape():
            inputs = forms.residual(u, fd.TestFunction(u.function_space())).coefficients()
            remedy = "Pass your own continuous form to Firedrake's solve."
            mark_as_opaque(u, set(inputs) - {u}, "solve_continuous", remedy)
        return u


def factoring_solver(mesh: NetworkMesh, unknowns: int) -> str:
    """The faster direct solver: PETSc's own where the factors hardly fill in, and else MUMPS."""
    network = mesh.network
    cycles = max(len(network.cells) - len(network.topology.facets), 0)
    is_treelike = network.dimension == 1 and cycles**2 < unknowns
    return "tree" if is_treelike and mesh.comm.size == 1 and unknowns >= FEW_UNKNOWNS else "direct"


def default_solver(mesh: NetworkMesh, unknowns: int, most_factored: int = FEW_UNKNOWNS) -> str:
    """Direct where its factors stay sparse: in small problems, and in networks with few cycles."""
    direct = factoring_solver(mesh, unknowns)
    return direct if direct == "tree" or unknowns < most_factored else "two-level"


def _degrees_by_domain(mesh: NetworkMesh, degree: int | Mapping[Any, int]) -> np.ndarray:
    degrees = np.zeros(mesh.network.num_domains, dtype=int)
    if isinstance(degree, Mapping):
        given = np.array([require_degree(p) for p in degree.values()])
        degrees[mesh.network.domains] = given[domain_keys(mesh, degree, "degree", complete=True)]
    else:
        degrees[:] = require_degree(degree)
    return degrees


def _choose_layout(layout: str | None, degrees: np.ndarray) -> str:
    uniform = not np.ptp(degrees)
    if layout is None:
        return "whole" if uniform and len(degrees) > FEW_DOMAINS else "domains"
    if layout not in ("domains", "whole"):
        raise NetworkError(f"There is no layout {layout!r}. Use 'domains' or 'whole'.")
    if layout == "whole" and not uniform:
        raise NetworkError("Degrees that differ by domain need layout='domains'.")
    return layout
