"""Components in which nothing fixes the level of the solution."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..assembly.levelled import State
from ..errors import NetworkError, counted
from ..forms.coefficients import is_zero
from ..forms.diffusion import DiffusionForms
from ..forms.stand_ins import assembled
from ..mesh.base import BaseMesh
from ..network.network import Network
from ..parallel import total_by

#: Inflows must cancel to this fraction of their size. Files round theirs to about six digits.
BALANCE_TOLERANCE = 1e-6


def anchored_components(forms: DiffusionForms) -> np.ndarray:
    """Whether each has a Dirichlet or Robin condition, or a reaction."""
    mesh, boundary = forms.mesh, forms.boundary
    components = mesh.given.topology.components
    anchored = np.bincount(components[mesh.fine.parent], minlength=components.max() + 1) == 0
    cells = mesh.fine.topology.facet_cell[boundary.dirichlet.chosen]
    anchored[components[mesh.fine.parent[cells]]] = True
    if not anchored.all() and (boundary.robin or not is_zero(forms.reaction)):
        v = fd.TestFunction(mesh.functions.space("DG", 0))
        loss = assembled(forms.reactions(1, v) + forms.robin(1, v)).dat.data_ro
        anchored |= by_component(mesh, np.abs(loss)) > 0
    return anchored


def floating_components(forms: DiffusionForms, allowed: bool) -> np.ndarray:
    """Those that nothing anchors, if any are `allowed`."""
    floating, mesh = np.flatnonzero(~anchored_components(forms)), forms.mesh
    if floating.size and not allowed:
        raise unanchored(floating, partial(describe_component, mesh), remedy_on(mesh))
    return floating


def remedy_on(mesh: BaseMesh) -> str:
    """For a floating component of a problem on this mesh alone."""
    if not isinstance(mesh.given, Network):
        return "Add a condition, or fix the mean with mean=0."
    return (
        "Add a condition, fix the mean with mean=0 (--mean 0), or remove such components "
        "with network.keep_anchored(bcs) (--keep-anchored)."
    ) + " The network's own conditions apply with bcs=network.bcs." * bool(mesh.given.bcs)


def by_component(mesh: BaseMesh, owned_values: np.ndarray) -> np.ndarray:
    return mesh.partition.total_by(mesh.given.topology.components, owned_values)


def describe_component(mesh: BaseMesh, component: int) -> str:
    cells = np.flatnonzero(mesh.given.topology.components == component)
    examples = mesh.given.describe_cells(cells)
    return f"component {component} ({counted(cells.size, 'cell')}: {examples})"


def unanchored(floating: np.ndarray, describe: Callable[[int], str], remedy: str) -> NetworkError:
    named = "; ".join(map(describe, floating[:3]))
    more = f"; and {floating.size - 3:,} more" if floating.size > 3 else ""
    return NetworkError(
        f"No Dirichlet or Robin condition anchors {named}{more}. The solution there has no fixed "
        f"level. {remedy}"
    )


def require_balance(describe: Callable[[int], str], net: np.ndarray, gross: np.ndarray) -> None:
    """Compare each component's net load with the sum of its loads' sizes."""
    for component in np.flatnonzero(np.abs(net) > BALANCE_TOLERANCE * gross).tolist():
        raise NetworkError(
            f"The inflows and sources of {describe(component)} do not balance: "
            f"they add up to {net[component]:.6g}, of {gross[component]:.6g} in all, so there "
            "is no steady state. Correct them, or add a Dirichlet condition."
        )


class FixedMean:
    """Solves for a given mean in floating components, with no null space for the solver to mind.

    One unknown in each is tied to 0 by a spring. Under a balanced load the spring carries no
    force, so the answer solves the original equations, and only its level is left to set.
    """

    def __init__(
        self,
        state: State,
        floating: np.ndarray,
        volumes: np.ndarray,
        means: np.ndarray,
        describe: Callable[[int], str],
    ) -> None:
        self._comm, self._count, self._describe = state.comm, state.count, describe
        self._means, component = means, state.component_of_row
        self._rows = np.flatnonzero(np.isin(component, floating))
        self._component = component[self._rows]
        # The basis sums to 1, so these are each unknown's share in its component's mean.
        self._shares = volumes[self._rows]
        self._shares /= self._sums(self._shares)[self._component]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return total_by(self._comm, self._component, values, self._count)

    def tie(self, matrix: PETSc.Mat) -> None:
        """Double each component's largest diagonal entry, which holds it most firmly."""
        diagonal = matrix.getDiagonal()
        entries = diagonal.array[self._rows]
        order = np.argsort(-entries)
        present, first = np.unique(self._component[order], return_index=True)
        largest = np.zeros(self._count)
        largest[present] = entries[order[first]]
        ours = np.argmax(self._comm.allgather(largest), axis=0) == self._comm.rank
        self._tied = self._rows[order[first[ours[present]]]]
        self._springs = diagonal.array[self._tied].copy()
        diagonal.array[self._tied] *= 2
        matrix.setDiagonal(diagonal)

    def untie(self, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """Take the springs' forces out of a residual of the matrix that was tied last."""
        residual.array[self._tied] += self._springs * x.array_r[self._tied]

    def require_balance(self, load: PETSc.Vec) -> None:
        values = load.array_r[self._rows]
        require_balance(self._describe, self._sums(values), self._sums(np.abs(values)))

    def balanced(self, load: PETSc.Vec) -> PETSc.Vec:
        """Spread what rounding leaves of the net inflow evenly."""
        load.array[self._rows] -= (
            self._sums(load.array_r[self._rows])[self._component] * self._shares
        )
        return load

    def shift(self, x: PETSc.Vec) -> None:
        means = self._sums(self._shares * x.array_r[self._rows])
        x.array[self._rows] += (self._means - means)[self._component]
