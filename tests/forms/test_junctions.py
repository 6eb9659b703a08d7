"""Junction terms against the graph Laplacian and closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from comparisons import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from references import (
    LAYOUTS,
    WIDTHS,
    graph_laplacian,
    precise_graph_laplacian,
    random_graph,
    star,
    star_flows,
    star_or_sheets,
    tip_conditions,
)

import firedrake_netdg as nd
from firedrake_netdg.forms.diffusion import DiffusionForms

KAPPA, TIPS = np.array([1.0, 30.0, 0.02, 4.0]), np.array([3.0, -1.0, 7.0, 0.5])
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("layout, examples", [("whole", 30), ("domains", 4)])
def test_random_graphs_match_the_graph_laplacian(layout, examples):
    @settings(max_examples=examples)
    @given(seeds)
    def check(seed):
        network, random = random_graph(seed), np.random.default_rng(seed)
        kappa = 10 ** random.uniform(-4, 4, len(network.cells))
        source = kappa * random.normal(size=len(kappa))
        nodes = random.choice(np.arange(1, len(network.points)), 3, replace=False).tolist()
        values = random.normal(size=3)
        problem = nd.Diffusion(
            nd.NetworkMesh(network),
            2,
            kappa,
            source,
            bcs=[nd.Dirichlet(values, nodes)],
            layout=layout,
        )
        solution = problem.solve()
        exact = precise_graph_laplacian(
            network, kappa, dict(zip(nodes, values, strict=True)), source
        )
        assert network.topology.valence.max() == 12
        assert np.abs(solution.node_values - exact).max() < 1e-8 * np.abs(exact).max()
        sums = np.bincount(network.cells.ravel(), solution.end_fluxes.ravel())
        assert np.abs(np.delete(sums, nodes)).max() < 1e-8 * np.abs(solution.end_fluxes).max()

    check()


def shuffled(network, seed):
    """The same triangles, with points, cells and each cell's corners in random order."""
    random = np.random.default_rng(seed)
    new_number, order = (
        random.permutation(len(network.points)),
        random.permutation(len(network.cells)),
    )
    return nd.Network(
        network.points[np.argsort(new_number)],
        random.permuted(new_number[network.cells[order]], axis=1),
        cell_data={"sheet": network.domains[order]},
        tags={name: new_number[facets] for name, facets in network.tags.items()},
    )


def sheet_flows(network, layout, scheme=None):
    kappa = KAPPA[network.cell_data["sheet"]]
    problem = nd.Diffusion(
        nd.NetworkMesh(network), 1, kappa, bcs=tip_conditions(TIPS), scheme=scheme, layout=layout
    )
    solution = problem.solve()
    return solution, [solution.flux(f"tip{k}") for k in range(4)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("variant", ["SIPG", "IIPG", "NIPG"])
@settings(max_examples=4)
@given(seed=seeds)
def test_sheets_give_the_closed_form_in_any_numbering(layout, variant, seed):
    network = shuffled(star_or_sheets(2), seed)
    solution, flows = sheet_flows(network, layout, nd.InteriorPenalty(variant))
    hub, expected = star_flows(KAPPA, TIPS)
    assert flows == approx(expected, rel=1e-10)
    sheet = network.cell_data["sheet"][:, None]
    along = np.linalg.norm(network.points[network.cells, :2], axis=2) / WIDTHS[sheet]
    assert solution.node_values[network.cells] == approx(
        hub + along * (TIPS[sheet] - hub), abs=1e-11
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sheets_carry_nothing_without_the_junction_terms(layout, monkeypatch):
    """So the test above does depend on them."""
    pairs = DiffusionForms.pairs

    def away_from_junctions(self, *args):
        (integral,) = pairs(self, *args).integrals()
        ordinary = ufl.conditional(self.mesh.valence("+") < 2.5, 1, 0)
        return ufl.Form([integral.reconstruct(integrand=ordinary * integral.integrand())])

    monkeypatch.setattr(DiffusionForms, "pairs", away_from_junctions)
    assert sheet_flows(shuffled(star_or_sheets(2), 0), layout)[1] == approx([0] * 4, abs=1e-9)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_junction_source_and_junction_fluxes(dimension, layout):
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    kappa = dict(enumerate(KAPPA))
    solution = nd.Diffusion(
        mesh, 1, kappa, junction_source=5, bcs=tip_conditions(TIPS), layout=layout
    ).solve()
    expected = star_flows(KAPPA, TIPS, injected=5)[1]
    assert [-solution.flux("junctions", domain=k) for k in range(4)] == approx(expected)
    assert solution.flux("junctions") == approx(-5)
    assert solution.flux() == approx(5)


def test_the_papers_penalty_is_exactly_as_printed():
    """For piecewise constants, only η/h Σ [u]² is left, with h the longest cell there."""
    mesh = nd.NetworkMesh(star())
    u = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 1)).interpolate(mesh.field("domain"))
    jumps = sum((i - j) ** 2 for i in range(4) for j in range(i))
    for power in (1, 2):
        scheme = nd.InteriorPenalty(penalty=7, overpenalise=power == 2)
        energy = fd.assemble(nd.interior_penalty(u, u, mesh, kappa=123, scheme=scheme))
        assert energy == approx(7 / WIDTHS.max() ** power * jumps)
    boundary = np.arange(4) ** 2 @ (1 / WIDTHS)
    assert nd.dg_norm(u, mesh, 7) ** 2 == approx(7 / WIDTHS.max() * jumps + 7 * boundary)


def test_the_weighted_matrix_is_positive_definite_at_any_contrast():
    network = random_graph(1)
    mesh, kappa = (
        nd.NetworkMesh(network),
        10 ** np.random.default_rng(1).uniform(-3, 3, len(network.cells)),
    )
    space = fd.FunctionSpace(mesh.whole, "DG", 2)
    form = nd.interior_penalty(
        fd.TrialFunction(space), fd.TestFunction(space), mesh, kappa, [nd.Dirichlet(0)]
    )
    matrix = fd.assemble(fd.lhs(form)).M.values
    scaled = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert scaled == approx(scaled.T, abs=1e-12)
    assert np.linalg.eigvalsh(scaled).min() > 0


@pytest.mark.parametrize("layout", LAYOUTS)
def test_kinks_parallel_edges_loops_and_true_lengths(layout):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 1), (3, 1, 1)]
    cells, lengths = [(0, 1), (1, 2), (2, 1), (2, 2), (2, 3)], np.array([1.5, 2**0.5, 4, 3, np.nan])
    network = nd.Network(points, cells, cell_data={"length": lengths})
    assert network.measures == approx([1.5, 2**0.5, 4, 3, 2])
    mesh = nd.NetworkMesh(network, h=0.7)
    assert fd.assemble(1 * fd.dx(mesh.whole)) == approx(network.measures.sum())
    solution = nd.Diffusion(
        mesh, 2, source=1, bcs=[nd.Dirichlet([1, 0], [0, 3])], layout=layout
    ).solve()
    assert solution.node_values == approx(
        graph_laplacian(network, 1, {0: 1, 3: 0}, source=1), rel=1e-6, abs=1e-14
    )
    assert solution.end_fluxes[3] == approx([1.5, 1.5])


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_continuous_solution_is_an_independent_limit(dimension):
    differences = []
    for cells in (16, 32):
        mesh = nd.NetworkMesh(star_or_sheets(dimension, cells))
        source = fd.sin(3 * sum(fd.SpatialCoordinate(mesh.whole)))
        bcs = [*tip_conditions(TIPS[:2]), nd.Inflow(2, "tip2"), nd.Robin(1, "tip3", coefficient=3)]
        problem = nd.Diffusion(mesh, 1, dict(enumerate(KAPPA)), source, 1, 2, bcs, layout="whole")
        solution = problem.solve("direct")
        differences.append(solution.error(problem.solve_continuous()) / solution.norm())
    assert differences[1] < differences[0] / 3.5 < 1e-2


@pytest.mark.parametrize("dimension", [1, 2])
def test_enriching_map_averages_over_cells_and_vanishes_on_the_boundary(dimension):
    network = star_or_sheets(dimension)
    mesh = nd.NetworkMesh(network)
    u = fd.Function(fd.FunctionSpace(mesh.whole, "DG", 1)).interpolate(mesh.field("domain") + 1)
    corners = network.cells.ravel()
    expected = np.bincount(corners, np.repeat(network.domains + 1, dimension + 1)) / np.bincount(
        corners
    )
    evaluate = fd.PointEvaluator(mesh.whole, network.points).evaluate
    assert evaluate(nd.enrich(u, zero_on_boundary=False)) == approx(expected)
    expected[network.topology.facets[network.topology.boundary]] = 0
    assert evaluate(nd.enrich(u)) == approx(expected, abs=1e-12)
