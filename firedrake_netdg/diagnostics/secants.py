"""Reading coefficients back from the form of a user's residual, for the checks of its tissue."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..mesh.base import BaseMesh
from ..mesh.partition import cell_values
from ..parallel import total_by


@no_annotations
def secants_in_cells(
    mesh: BaseMesh, form: ufl.Form, u: fd.Function, rise: float
) -> tuple[np.ndarray, np.ndarray]:
    """f and d(f, σ) / d(u, ∇u) in each local tetrahedron, where the form has ∫ f v + σ·∇v.

    The latter are differences between `u` and that plus `rise`, so a law may have kinks.
    """
    change, (v,) = fd.Constant(np.zeros(4)), form.arguments()
    w = fd.TestFunction(mesh.functions.space("DG", 0, (4,)))
    changes = {
        u: u + change[0],
        ufl.grad(u): ufl.grad(u) + ufl.as_vector([change[k] for k in (1, 2, 3)]),
        v: w[0],
        ufl.grad(v): ufl.as_vector([w[k] for k in (1, 2, 3)]),
    }
    terms = ufl.replace(expand_derivatives(ufl.Form(form.integrals_by_type("cell"))), changes)

    def means(step: np.ndarray) -> np.ndarray:
        change.assign(step)
        return cell_values(fd.assemble(terms))[:, 0] / mesh.partition.measures[:, None]

    present, steps = means(np.zeros(4)), rise * np.array([1, *[1 / mesh.size] * 3])
    differences = np.stack([means(step) - present for step in np.diag(steps)], axis=2)
    return present[:, 0], np.nan_to_num(differences / steps, nan=0, posinf=0, neginf=0)


@no_annotations
def secants_on_faces(mesh: BaseMesh, form: ufl.Form, u: fd.Function, rise: float) -> np.ndarray:
    """dg / du at every fine facet, where the form has ∫ g v over it: a Robin or a penalty term."""
    if not (integrals := form.integrals_by_type("exterior_facet")):
        return np.zeros(mesh.places.count)
    partition, (v,) = mesh.partition, form.arguments()
    changes = {v: fd.TestFunction(mesh.functions.side_space), ufl.grad(v): ufl.zero(3)}
    terms = ufl.replace(expand_derivatives(ufl.Form(integrals)), changes)
    raised = ufl.replace(terms, {u: u + fd.Constant(rise)})
    if raised.empty():
        return np.zeros(mesh.places.count)
    secants = cell_values(fd.assemble(raised - terms)) / partition.facet_measures() / rise
    facets, secants = partition.facet_ids[: partition.owned], secants[: partition.owned]
    return np.nan_to_num(total_by(mesh.comm, facets, secants, mesh.places.count))
