"""Steady diffusion: the paper's problem."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from ..assembly.domains import DomainsLayout
from ..assembly.whole import WholeLayout
from ..errors import NetworkError
from ..forms.boundary import Boundary
from ..forms.coefficients import as_coefficient, as_numbers, as_scalar, domain_keys, frozen
from ..forms.diffusion import DiffusionForms
from ..forms.scheme import InteriorPenalty
from ..mesh.network_mesh import NetworkMesh
from ..network.conditions import Condition
from ..results.fluxes import Fluxes
from ..results.solution import Solution
from ..solvers.linear import LinearSolver
from .anchoring import FixedMean, floating_components
from .continuous import solve_continuous

#: Up to this many domains, the default layout is "domains".
FEW_DOMAINS = 128


class Diffusion:
    """-div(κ grad u) + r u = f on each domain, with u continuous and Kirchhoff's law at junctions.

    A coefficient is a number, a UFL expression on ``mesh.whole``, a field's name, an array by
    cell or a dict by domain. Each is an attribute too, and is read anew by every `solve`.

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
        self.mesh = require_mesh(mesh)
        self.kappa, self.source, self.reaction = kappa, source, reaction
        self.junction_source, self.bcs, self.scheme, self.mean = junction_source, bcs, scheme, mean
        self._degrees = _degrees_by_domain(mesh, degree)
        self._layout_name = _choose_layout(layout, self._degrees)
        self._matrix: PETSc.Mat | None = None

    @property
    def layout(self) -> str:
        return self._layout_name

    @cached_property
    def _layout(self) -> DomainsLayout | WholeLayout:
        # With the nodes of continuous elements, the coarse space has one entry in each row.
        if self.layout == "domains":
            return DomainsLayout(self.mesh, self._degrees, variant="gll")
        return WholeLayout(self.mesh, int(self._degrees[0]), variant="gll")

    @PETSc.Log.EventDecorator("NetDGForms")
    def _forms(self) -> DiffusionForms:
        """The terms, with copies of the coefficients, so that a Solution's fluxes stay its own."""
        mesh = self.mesh
        scalars = {
            name: frozen(as_scalar(mesh, getattr(self, name), name))
            for name in ("source", "reaction", "junction_source")
        }
        return DiffusionForms(
            mesh,
            mesh.partition.local(self._degrees[mesh.network.domains])
            if np.ptp(self._degrees)
            else self._degrees[0],
            frozen(as_coefficient(mesh, self.kappa, "kappa", default=None)),
            Boundary(mesh, self.bcs, frozen),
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
        unknowns, level = layout.unknowns, self._level(forms)
        solver = LinearSolver(
            unknowns,
            solver_parameters,
            options_prefix,
            symmetric=forms.scheme.variant == "SIPG",
            default=default_solver(self.mesh, unknowns.global_size),
            split_by=split_by,
        )

        def defect(x: PETSc.Vec) -> PETSc.Vec:
            # The form differences u before it multiplies by κ, and the matrix after,
            # which costs the matrix as many digits as the conductances span.
            u = unknowns.function(x)
            vector = -layout.vector(lambda v: forms.residual(u, v))
            return level.balanced(vector) if level else vector

        with PETSc.Log.Event("NetDGAssembly"):
            self._matrix = layout.matrix(forms.operator, self._matrix)
            matrices = [self._matrix]
            if solver_parameters == "riesz":
                matrices.append(layout.matrix(forms.inner_product))
            load = layout.vector(forms.load)
        if level:
            level.require_balance(load)
            load = level.balanced(load)
            for matrix in matrices:
                level.tie(matrix)
        try:
            solver.set_matrix(*matrices)
            x = solver.solve(load, defect)
        finally:
            solver.destroy()
        if level:
            level.shift(x)
        u = unknowns.function(x)
        return Solution(
            self.mesh,
            u,
            Fluxes.of(forms, u),
            degrees=self._degrees,
            iterations=solver.iterations,
            solver=solver.description,
            penalty=forms.scheme.penalty,
        )

    def _level(self, forms: DiffusionForms) -> FixedMean | None:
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
        return solve_continuous(self._forms(), self.mean, solver_parameters)


def require_mesh(mesh: Any) -> NetworkMesh:
    if not isinstance(mesh, NetworkMesh):
        raise NetworkError(f"Expected NetworkMesh(network), but got {type(mesh).__name__}.")
    return mesh


def require_degree(degree: Any) -> int:
    if not isinstance(degree, int | np.integer) or degree < 1:
        raise NetworkError(f"The degree is {degree!r}, but must be a whole number, at least 1.")
    return int(degree)


def default_solver(mesh: NetworkMesh, unknowns: int) -> str:
    """Direct where its factors stay sparse: in small problems, and in networks with few cycles."""
    network = mesh.network
    if unknowns < 10_000:
        return "direct"
    cycles = max(len(network.cells) - len(network.topology.facets), 0)
    is_treelike = network.dimension == 1 and cycles**2 < unknowns
    return "tree" if is_treelike and mesh.comm.size == 1 else "two-level"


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
