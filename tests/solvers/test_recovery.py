"""Failures of the linear solver that are cured, and checks that must not raise a false alarm."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from scipy.sparse import csr_array

import firedrake_netdg as nd
from firedrake_netdg.assembly.scalars import Scalars
from firedrake_netdg.solvers.linear import LinearSolver


def solver_for(matrices, parameters, symmetric=True):
    unknowns = Scalars(matrices[0].shape[0], fd.COMM_SELF)
    solver = LinearSolver(unknowns, parameters, "", symmetric, "direct")
    for matrix in matrices:
        solver.replace_matrix(unknowns.matrix(csr_array(matrix), unknowns.size))
    load = np.arange(1.0, unknowns.size + 1)
    assert matrices[-1] @ solver.solve(unknowns.vector(load)).array_r == approx(load, rel=1e-7)
    return solver


def test_a_matrix_with_as_many_entries_in_other_places_is_analysed_again():
    first = np.array([[4.0, 1, 0], [1, 3, 0], [0, 0, 2]])
    solver_for([first, first[::-1, ::-1]], "direct")


def test_incomplete_factors_that_are_indefinite_change_cg_to_gmres():
    """Kershaw's matrix is positive definite, but its incomplete factors are not."""
    kershaw = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    assert solver_for([kershaw], {"pc_type": "ilu"}).description == "gmres with ilu"
    with pytest.raises(fd.ConvergenceError, match="INDEFINITE_PC"):
        solver_for([kershaw], {"pc_type": "ilu", "ksp_type": "cg"})


def test_mumps_gets_more_room_when_it_delays_many_pivots():
    count = 40
    grid = np.kron(np.eye(count), line := np.eye(count, k=1) + np.eye(count, k=-1))
    matrix = grid + np.kron(line, np.eye(count)) + 1e-3 * np.eye(count**2)
    solver_for([matrix], "direct", symmetric=False)
    with pytest.raises(fd.ConvergenceError, match="SETUP_FAILED"):
        solver_for([matrix], {"pc_type": "lu", "mat_mumps_icntl_14": 20}, symmetric=False)


@pytest.mark.parametrize("preset", [None, "direct"])
def test_a_real_fault_map_in_its_rock(data, preset):
    with pytest.warns(nd.NetworkWarning, match="fracture 133 runs along another"):
        rock = nd.read_bulk(data / "fractures/fracpaq_rightside_faults.txt")
    drop = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    model = nd.Coupled.from_permeability(
        rock, 1e-14, drop, aperture=1e-4, fracture_permeability=1e-9
    )
    low, high = model.flux_bounds("xmax")
    assert low < model.solve(preset).flux("xmax") < high < 1.02 * low


@pytest.mark.parametrize("offset", [0, 6_699_000])
def test_flow_that_enters_and_leaves_through_one_facet_is_no_imbalance(offset):
    """The second triangle touches the boundary with one side, along which the head varies."""
    points = np.array([(0, 0, 0), (9, 0, 0), (9, 9, 0), (0, 9, 0), (0, 2, 3), (0, 5, 3), (2, 3, 3)])
    cells = [(0, 1, 2), (0, 2, 3), (4, 5, 6)]
    mesh = nd.NetworkMesh(nd.Network(points + offset + 0.1, cells))
    head = fd.SpatialCoordinate(mesh.whole)[1] - offset
    flow = nd.Diffusion(mesh, bcs=[nd.Dirichlet(head, ["xmin", "ymin", "ymax", "xmax"])]).solve()
    assert flow.flux("ymin") == approx(9)
