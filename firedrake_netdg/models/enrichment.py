"""From discontinuous functions to continuous ones, by averaging."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space
from pyadjoint import stop_annotating

from ..mesh.elements import change_of_basis
from .tape import mark_as_opaque


def enrich(u: fd.Function, zero_on_boundary: bool = True) -> fd.Function:
    """The paper's enriching map E_h: at each Lagrange node, the mean over the cells there.

    Parameters
    ----------
    u
        A scalar DG Function on ``mesh.whole``.
    zero_on_boundary
        Set the boundary nodes to 0, as the paper does, or else average there too.
    """
    broken = u.function_space()
    space = fd.FunctionSpace(broken.mesh(), "CG", max(broken.ufl_element().degree(), 1))
    owned = broken.mesh().cell_set.size
    values = u.dat.data_ro[broken.cell_node_list[:owned]]
    values = values @ change_of_basis(broken.ufl_element(), space.ufl_element())
    result = average_at_nodes(space, space.cell_node_list[:owned], values)
    if zero_on_boundary:
        with stop_annotating():
            fd.DirichletBC(space, 0, "on_boundary").zero(result)
    mark_as_opaque(result, [u], "enrich", "Project onto the continuous space with Firedrake.")
    return result


def average_at_nodes(space: Space, nodes: np.ndarray, values: np.ndarray) -> fd.Function:
    """A Function with the mean of the values that all ranks give for each node, or else 0."""
    sums = []
    for addends in (values, np.ones(nodes.shape)):
        vector = space.dof_dset.layout_vec.duplicate()
        vector.zeroEntries()
        vector.setValues(space.dof_dset.lgmap.indices[nodes], addends, addv=True)
        vector.assemble()
        sums.append(vector.array_r.copy())
    result = fd.Function(space)
    result.dat.data_wo[:] = sums[0] / np.maximum(sums[1], 1)
    return result
