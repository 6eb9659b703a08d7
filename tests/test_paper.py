"""The paper's five experiments, through the scripts in examples/."""

import numpy as np
import paper_1_edge_network as edges
import paper_2_plane_network as planes
import paper_3_low_regularity as corner
import paper_4_vascular as vascular
import paper_5_cube as cube
import pytest
from common import rates
from comparisons import approx

import firedrake_netdg as nd

pytestmark = pytest.mark.usefixtures("in_tmp")
VARIANTS = ["SIPG", "IIPG", "NIPG"]


def assert_optimal(errors, degree):
    assert np.log2(errors["DG"][-2] / errors["DG"][-1]) == approx(degree, abs=0.15)
    assert np.log2(errors["L2"][-2] / errors["L2"][-1]) == approx(degree + 1, abs=0.2)


def assert_as_documented(table, degree, l2_error, orders):
    assert table[f"SIPG p={degree}"]["L2"][-1] < 1.0005 * l2_error
    for variant in VARIANTS:
        found = [rates([2, 1], table[f"{variant} p={degree}"][norm])[0] for norm in ("L2", "DG")]
        assert found == approx(orders[degree], abs=0.005 if variant == "SIPG" else 0.025)


@pytest.mark.parametrize("degree, l2_error", [(1, 1.442e-3), (2, 7.424e-6), (3, 5.070e-8)])
def test_edge_network_converges_optimally(degree, l2_error, in_tmp):
    table = edges.main(cells=(32, 64), degrees=[degree])
    for variant in VARIANTS:
        assert_optimal(table[f"{variant} p={degree}"], degree)
    assert_as_documented(table, degree, l2_error, {1: (1.99, 1.01), 2: (3, 2), 3: (3.99, 3.02)})
    assert (in_tmp / "example-output/edge_network.png").exists()


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_plane_network_converges_optimally(degree):
    table = planes.main(cells=(16, 32) if degree == 1 else (8, 16), degrees=[degree])
    for variant in VARIANTS:
        assert_optimal(table[f"{variant} p={degree}"], degree)


@pytest.mark.validation
@pytest.mark.parametrize("degree, l2_error", [(1, 1.716e-2), (2, 2.142e-4), (3, 3.338e-6)])
def test_plane_network_on_the_papers_finest_mesh(degree, l2_error):
    table = planes.main(cells=(16, 32), degrees=[degree])
    assert_as_documented(table, degree, l2_error, {1: (1.98, 1.01), 2: (2.99, 2), 3: (4.01, 3.01)})


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_weighted_penalty_converges_optimally_on_edges(variant, degree):
    networks = [nd.edge_network(n) for n in {1: (128, 256), 2: (32, 64), 4: (8, 16)}[degree]]
    assert_optimal(
        edges.errors(networks, edges.exact_solution, variant, degree, None, "whole"), degree
    )


def test_weighted_penalty_converges_optimally_on_planes():
    networks = [nd.plane_network(n) for n in (8, 16)]
    assert_optimal(edges.errors(networks, planes.exact_solution, "SIPG", 2, None, "whole"), 2)


def test_nipg_needs_overpenalisation_for_the_l2_rate():
    errors = []
    for cells in (64, 128):
        mesh = nd.NetworkMesh(nd.edge_network(cells))
        u, scheme = edges.exact_solution(mesh), nd.InteriorPenalty("NIPG", 20)
        problem = nd.Diffusion(
            mesh, 2, source=-edges.laplacian(u, mesh), bcs=[nd.Dirichlet(u)], scheme=scheme
        )
        errors.append(problem.solve().error(u))
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.1)


def test_low_regularity_rates_fall_towards_s():
    table = corner.main(cells=(8, 16, 32))
    for s, expected in [(0.25, 0.26), (0.5, 0.52), (0.75, 0.85)]:
        earlier, last = rates([4, 2, 1], table[f"s={s}"]["DG"])
        assert s < last < earlier
        assert last == approx(expected, abs=0.006)


def test_low_regularity_needs_its_junction_source():
    assert corner.error(32, 0.75, with_junction_source=False) > 2 * corner.error(32, 0.75)


def test_vascular_network_converges_at_second_order():
    orders, iterations = vascular.main(levels=4)
    assert orders == approx([1.98, 2, 2.01], abs=0.006)
    assert max(iterations) <= 10


def test_vascular_experiment_on_a_measured_network(data):
    orders, iterations = vascular.main(nd.read(data / "vascular/secomb_mesentery546.dat"), levels=2)
    assert orders == approx(2, abs=0.1)
    assert max(iterations) <= 15


def test_cube_matches_the_fourier_series_and_the_paper():
    _, unknowns, fourier, continuous, paper, iterations = cube.main().T
    assert unknowns.tolist() == [1296, 5184, 20736, 82944]
    assert np.all(np.divide(fourier, [6.33e-2, 1.72e-2, 4.47e-3, 1.14e-3]) < 1.005)
    # On the last mesh, the reference's own error is a quarter of the figure.
    assert continuous[:3] == approx(paper[:3], rel=0.03)
    assert np.all(np.divide(continuous, [6.30e-2, 1.69e-2, 4.16e-3, 8.37e-4]) < 1.005)
    assert iterations.max() <= 22
