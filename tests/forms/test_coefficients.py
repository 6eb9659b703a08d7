"""Coefficients and boundary conditions, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from references import (
    LAYOUTS,
    WIDTHS,
    distance_from_hub,
    graph_laplacian,
    random_graph,
    star,
    star_or_sheets,
)

import firedrake_netdg as nd


def rod(cells=8, **options):
    return nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)], **options), h=1 / cells)


ENDS = [nd.Dirichlet(1, [0]), nd.Dirichlet(0, [1])]


def test_every_way_to_give_kappa_agrees():
    kappa = [1.0, 2.0, 3.0, 4.0]
    mesh = nd.NetworkMesh(star(domains=list("dcba"), cell_data={"k": kappa}), h=0.5)
    ways = [
        "k",
        mesh.field("k"),
        kappa,
        dict(zip("dcba", kappa, strict=True)),
        {0: 4, 1: 3, 2: fd.Constant(2), 3: 1},
    ]
    expected = graph_laplacian(mesh.network, np.array(kappa), {1: 1, 2: 0, 3: 0, 4: 0})
    for way in ways:
        bcs = [nd.Dirichlet(0), nd.Dirichlet(1, [1])]
        assert nd.Diffusion(mesh, 1, way, bcs=bcs, layout="whole").solve().node_values == approx(
            expected, abs=1e-14
        )


def test_kappa_that_varies_steeply_within_cells():
    """CG breaks down unless the matrix is definite, even where κ spans 900 in one cell."""
    errors = []
    for cells in (2, 32, 64):
        mesh = rod(cells, point_data={"radius": [1.0, 10.0]})
        problem = nd.Diffusion(mesh, 3, mesh.field("radius") ** 4, bcs=ENDS, layout="whole")
        errors.append(abs(problem.solve("hypre").flux([1]) * (1 - 1e-3) / 27 - 1))
    assert errors[2] < errors[1] / 2**5 < 1e-4


def test_kappa_that_jumps_at_a_facet():
    mesh = rod()
    kappa = fd.conditional(fd.SpatialCoordinate(mesh.whole)[0] < 0.5, 1, 100)
    solution = nd.Diffusion(mesh, 1, kappa, bcs=ENDS, layout="whole").solve()
    assert solution.flux([1]) == approx(1 / (0.5 + 0.005), rel=1e-11)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tensor_kappa_on_a_folded_sheet(layout):
    """u = s + 2z along a sheet that runs along x and then along y."""
    mesh = nd.NetworkMesh(
        nd.Network([(0, 0), (1, 0), (1, 1)], [(0, 1), (1, 2)]).extrude(1, 2), h=0.6
    )
    tensor = [[50, 7, 3], [7, 50, 3], [3, 3, 0.5]]
    x, y, z = fd.SpatialCoordinate(mesh.whole)
    solution = nd.Diffusion(
        mesh, 1, tensor, bcs=[nd.Dirichlet(x + y + 2 * z)], layout=layout
    ).solve()
    assert solution.error(x + y + 2 * z) < 1e-11
    assert solution.flux("ymax") == approx(-(50 + 2 * 3))
    assert solution.flux("zmin") == approx(2 * (3 + 2 * 0.5))


@pytest.mark.parametrize("dimension", [1, 2])
def test_reaction_anchors_a_star_that_is_fed_at_its_hub(dimension):
    mesh = nd.NetworkMesh(star_or_sheets(dimension, 8))
    solution = nd.Diffusion(mesh, 2, reaction=1, bcs=[nd.Inflow(1, "hub")], layout="whole").solve()
    assert solution.node_values[0] == approx(1 / np.tanh(WIDTHS).sum(), rel=1e-3)
    assert solution.balance == approx(
        {"inflow": 1, "outflow": 0, "sources": -1, "imbalance": 0}, abs=1e-9
    )


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_inflow_and_robin(dimension, layout):
    mesh = nd.NetworkMesh(star_or_sheets(dimension))
    bcs = [nd.Inflow(2, "tip0"), nd.Robin(5, "tip1", coefficient=4)]
    solution = nd.Diffusion(mesh, bcs=bcs, layout=layout).solve()
    hub, r = 5 + 2 / 4 + 2 * WIDTHS[1], distance_from_hub(mesh)
    assert solution.error({0: hub + 2 * r, 1: hub - 2 * r, 2: hub, 3: hub}) < 1e-10
    assert [solution.flux(f"tip{k}") for k in range(3)] == approx([-2, 2, 0])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("penalty", [None, 100])
def test_values_and_inflows_at_inner_nodes(layout, penalty):
    points = [(0, 0), (1, 0), (2, 0.5), (3, 0), (3, 1), (1, 1), (4, 1.5)]
    network = nd.Network(points, [(0, 1), (1, 2), (2, 3), (2, 4), (1, 5), (4, 6), (5, 4)])
    bcs = [nd.Dirichlet([2, -1], [1, 5]), nd.Inflow(3, [2]), nd.Inflow(1, [2, 6])]
    scheme = nd.InteriorPenalty(penalty=penalty)
    solution = nd.Diffusion(
        nd.NetworkMesh(network), 2, 1, 1, bcs=bcs, scheme=scheme, layout=layout
    ).solve()
    assert solution.node_values == approx(
        graph_laplacian(network, 1, {1: 2, 5: -1}, 1, {2: 4, 6: 1})
    )
    assert solution.flux([1, 5]) == approx(5 + network.measures.sum())


def test_robin_at_a_junction():
    bcs = [nd.Dirichlet(1), nd.Robin(-2, [0], coefficient=3)]
    solution = nd.Diffusion(nd.NetworkMesh(star()), bcs=bcs, layout="whole").solve()
    conductance = (1 / WIDTHS).sum()
    assert solution.node_values[0] == approx((conductance - 6) / (conductance + 3))


def two_components():
    points = [(0, 0), (1, 0), (0, 1), (1, 1), (3, 1)]
    return nd.NetworkMesh(nd.Network(points, [(0, 1), (2, 3), (3, 4)], node_labels=list("abcde")))


def test_an_unanchored_component_is_named():
    with pytest.raises(
        nd.NetworkError, match=r"component 1 \(2 cells: edge 1 \(nodes c, d\).*mean=0"
    ):
        nd.Diffusion(two_components(), bcs=[nd.Dirichlet(0, ["a"])]).solve()
    with pytest.raises(nd.NetworkError, match="anchors component 0"):
        nd.Diffusion(
            two_components(), bcs=[nd.Robin(1, ["a"], coefficient=0), nd.Dirichlet(0, ["c"])]
        ).solve()


@pytest.mark.parametrize("preset", ["direct", "two-level", "riesz"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_mean_fixes_only_the_floating_components(preset, layout):
    bcs = [nd.Dirichlet(7, ["a"]), nd.Inflow([1, -1], ["c", "e"])]
    problem = nd.Diffusion(two_components(), bcs=bcs, mean=10, layout=layout)
    solution = problem.solve(preset)
    assert solution.node_values == approx([7, 7, 11.5, 10.5, 8.5])
    assert solution.error(problem.solve_continuous()) < 1e-8


def test_mean_needs_balanced_inflows():
    bcs = [nd.Dirichlet(7, ["a"]), nd.Inflow([1, -0.999], ["c", "e"])]
    problem = nd.Diffusion(two_components(), bcs=bcs, mean=0, layout="whole")
    for solve in (problem.solve, problem.solve_continuous):
        with pytest.raises(nd.NetworkError, match="component 1.*do not balance.*0.001"):
            solve()


def test_predicates_see_three_coordinates_and_may_take_one_point():
    mesh = nd.NetworkMesh(random_graph(0))
    leaves = mesh.network.topology.facets[mesh.network.topology.boundary, 0]
    low = leaves[(mesh.network.points[leaves, 2] < 0) & (mesh.network.points[leaves, 0] < 9)]
    solution = nd.Diffusion(mesh, 2, 1, 1, bcs=[nd.Dirichlet(0)], layout="whole").solve()
    assert solution.flux(lambda x: x[2] < 0) == approx(solution.flux(low))
    assert solution.flux(lambda x: x[2] < 0 and x[0] < 9) == approx(solution.flux(low))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"kappa": 0}, "kappa is not positive in 4 cells"),
        ({"kappa": {0: 1, 1: -2, 2: 1, 3: 1}}, r"not positive in 1 cell: edge 1 \(nodes 0, 2\)"),
        ({"kappa": "gappy"}, "kappa is NaN or infinite in 1 cell: edge 2"),
        ({"kappa": np.nan}, "kappa must be finite"),
        ({"kappa": {0: 1}}, "no value for domain 1, 2, 3"),
        ({"kappa": [[1, 2], [2, -9]]}, "positive definite"),
        ({"kappa": np.eye(3)}, "2×2 tensor"),
        ({"kappa": [1, 2]}, "one for each of the network's 4 cells"),
        ({"kappa": "radios"}, "no field 'radios'. Choose from: gappy, name, domain"),
        ({"kappa": "name"}, "holds text"),
        ({"kappa": len}, "must be a number"),
        ({"source": {9: 1}}, "names no domain in 9"),
        ({"source": "gappy"}, "right-hand side has NaN"),
        ({"degree": 0}, "at least 1"),
        ({"degree": {0: 1, 1: 2, 2: 1, 3: 1}}, "need layout='domains'"),
        ({"layout": "both"}, "no layout 'both'"),
        ({"scheme": "NIPG"}, "InteriorPenalty"),
        ({"bcs": [nd.Dirichlet(0, lambda x: x[0] > 9)]}, "selects nothing.*spans"),
        ({"bcs": [nd.Dirichlet(0, lambda x: x[0])]}, "True or False"),
        ({"bcs": [nd.Dirichlet(0, [])]}, "selects nothing"),
        ({"bcs": [nd.Dirichlet(0, [99])]}, "no node or tag 99"),
        ({"bcs": [nd.Dirichlet(0, "inlet")]}, "no node or tag 'inlet'"),
        ({"bcs": [nd.Dirichlet(0, [True, False])]}, "not a mask"),
        ({"bcs": [nd.Dirichlet([1, 2, 3], [1, 2])]}, "3 numbers for 2 facets"),
        ({"bcs": [nd.Dirichlet(0, [1]), nd.Dirichlet(1, [1, 2])]}, "disagree.*node 1"),
        ({"bcs": [nd.Dirichlet(0, [1]), nd.Inflow(1, [1])]}, "disagree"),
        ({"bcs": [0]}, "list of firedrake_netdg's Dirichlet"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    mesh = nd.NetworkMesh(star(cell_data={"gappy": [1, 1, np.nan, 1], "name": list("abcd")}))
    with pytest.raises(nd.NetworkError, match=message):
        nd.Diffusion(mesh, **{"bcs": [nd.Dirichlet(0)], "layout": "whole"} | arguments).solve()


def test_a_coefficient_on_another_mesh_is_refused():
    with pytest.raises(nd.NetworkError, match="another mesh"):
        nd.Diffusion(rod(), source=fd.SpatialCoordinate(rod().whole)[0], bcs=ENDS).solve()


@pytest.mark.parametrize("arguments", [{"variant": "XIPG"}, {"penalty": 0}, {"penalty": "10"}])
def test_bad_schemes_are_refused(arguments):
    with pytest.raises(nd.NetworkError):
        nd.InteriorPenalty(**arguments)
