"""The exact flux lies between its bounds."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import rock_cases
from comparisons import approx
from discs import DROP, discs, flow_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from references import WIDTHS as LENGTHS
from references import precise_graph_laplacian, random_graph, star_or_sheets, tip_conditions

import firedrake_netdg as nd
from firedrake_netdg.bounds import goal_oriented

SEEDS, OFFSETS, CONTRASTS = (
    st.integers(0, 10**6),
    st.sampled_from([0, 1e9]),
    st.sampled_from([1, 9]),
)


def assert_within(bounds, exact, width=np.inf):
    assert bounds.is_guaranteed
    assert bounds[0] <= exact <= bounds[1]
    assert bounds[1] - bounds[0] <= width * abs(exact)


def square(cells=3):
    return nd.BulkMesh(fd.UnitSquareMesh(cells, cells))


@settings(max_examples=20)
@given(SEEDS, OFFSETS, CONTRASTS, st.integers(1, 2))
def test_random_graphs(seed, offset, decades, degree):
    network, random = random_graph(seed), np.random.default_rng(seed)
    kappa = 10 ** random.uniform(-decades, 0, len(network.cells))
    values = {0: 1.0, 5: 0.25, 9: 0.0}
    u = precise_graph_laplacian(network, kappa, values)
    exact = ((network.cells == 9).any(axis=1) * kappa / network.measures) @ u[network.cells].sum(1)
    bcs = [nd.Dirichlet(offset + value, [node]) for node, value in values.items()]
    problem = nd.Diffusion(nd.NetworkMesh(network), degree, kappa, bcs=bcs)
    assert_within(problem.flux_bounds([9]), exact, 1e-3)


def star_with_everything(dimension, seed, offset, decades, degree):
    """Each branch has a source and a tie, the hub a source, and the tips all kinds of condition."""
    random, network = np.random.default_rng(seed), star_or_sheets(dimension)
    kappa, ties = 10 ** random.uniform(-decades, 0, (2, 4))
    sources, fed, inflow = kappa.min() * random.normal(size=4), kappa.min(), 2 * kappa.min()
    alpha, tips = kappa[2] * 10 ** random.uniform(-1, 1), np.array([1, 0, 0.5])
    # Each branch carries q from the hub, and q + f L at its tip.
    beyond = np.array([0, 0, 1 / alpha])
    conductances = 1 / (1 / ties[:3] + LENGTHS[:3] / kappa[:3] + beyond)
    levels = tips + (sources * LENGTHS)[:3] * (LENGTHS[:3] / kappa[:3] / 2 + beyond)
    arriving = fed + inflow + sources[3] * LENGTHS[3]
    pulls = conductances * (levels - levels[:, None])
    leaving = conductances * (arriving + pulls.sum(axis=1)) / conductances.sum()
    places = [bc.where for bc in tip_conditions(range(4))]
    bcs = [
        nd.Dirichlet(offset + value, where) for value, where in zip(tips[:2], places, strict=False)
    ]
    bcs += [nd.Robin(offset + 0.5, places[2], coefficient=alpha), nd.Inflow(inflow, places[3])]
    by_domain = [dict(enumerate(values)) for values in (kappa, sources, ties)]
    problem = nd.Diffusion(
        nd.NetworkMesh(network), degree, *by_domain[:2], 0, fed, bcs, junction_exchange=by_domain[2]
    )
    return problem, places, [*(leaving + (sources * LENGTHS)[:3]), -inflow]


@settings(max_examples=24)
@given(st.integers(1, 2), SEEDS, OFFSETS, CONTRASTS, st.integers(1, 2))
def test_stars_and_sheets_with_every_condition(dimension, seed, offset, decades, degree):
    problem, places, exact = star_with_everything(dimension, seed, offset, decades, degree)
    for where, flux in zip(places, exact, strict=True):
        assert_within(problem.flux_bounds(where), flux, 0.01 if degree == 2 else np.inf)


def test_that_fails_without_the_balance_at_junctions(monkeypatch):
    class Leaking(goal_oriented.LeastEnergy):
        def _start(self):
            is_free = super()._start()
            for link in self._problem.links if self.numbering.is_mixed else ():
                if getattr(link.far, "is_hub", False):
                    is_free[self.numbering.unknowns[self.numbering.nodes(link.far)]] = False
            return is_free

    monkeypatch.setattr(goal_oriented, "LeastEnergy", Leaking)
    with pytest.raises(AssertionError):
        test_stars_and_sheets_with_every_condition.hypothesis.inner_test(2, 0, 0, 1, 2)


def test_a_failed_factorisation_is_an_error(petsc_options):
    """MUMPS gets one megabyte for its factors."""
    petsc_options(bounds_mat_mumps_icntl_23=1)
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    with pytest.raises(nd.NetworkError, match="could not be factored: MUMPS gives the error -"):
        nd.Diffusion(nd.NetworkMesh(nd.cube_network(12)), bcs=bcs).flux_bounds("xmax")


@settings(max_examples=12)
@given(SEEDS, OFFSETS, CONTRASTS, st.integers(2, 3))
def test_rock_with_fractures_in_series_and_in_parallel(seed, offset, decades, dimension):
    random = np.random.default_rng(seed)
    k, along, beta = 10 ** random.uniform(-decades, 0, 3) * [1, 1, 10.0**decades]
    at = np.sort(random.uniform(0.1, 0.4, 2).cumsum())
    if dimension == 2:
        rock = nd.Bulk.from_segments([[(x, 0), (x, 1)] for x in at], 0.3, box=rock_cases.SQUARE)
    else:
        planes = [[(x, 0, 0), (x, 1, 0), (x, 1, 1), (x, 0, 1)] for x in at]
        rock = nd.Bulk.from_polygons(planes, 0.6, box=rock_cases.CUBE)
    bulk, network = nd.BulkMesh(rock), nd.NetworkMesh(rock.network)
    for axis, exact in [("x", 1 / (1 / k + 4 / beta)), ("y", k + 2 * along)]:
        bcs = [nd.Dirichlet(offset + 1, f"{axis}min"), nd.Dirichlet(offset, f"{axis}max")]
        fractures = nd.Diffusion(network, kappa=along, bcs=bcs * (axis == "y"))
        model = nd.Coupled(nd.Diffusion(bulk, kappa=k, bcs=bcs), fractures, beta)
        assert_within(model.flux_bounds(f"{axis}max"), exact, 1e-4)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("thickness", [0.03, 1])
def test_a_reaction_and_a_tensor(degree, thickness):
    kappa = np.array([[4 * thickness**2, 0], [0, 7]])
    problem = nd.Diffusion(square(), degree, kappa, source=2, reaction=4, bcs=[nd.Dirichlet(3, 1)])
    assert_within(problem.flux_bounds(1), -10 * thickness * np.tanh(1 / thickness))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", [nd.Dirichlet, nd.Inflow, nd.Robin])
def test_data_that_the_elements_cannot_hold(kind, degree):
    """A manufactured solution, with a varying tensor, reaction and Robin coefficient."""
    widths = []
    for cells in (3, 6, 12):
        mesh = square(cells)
        (x, y), n = fd.SpatialCoordinate(mesh.whole), fd.FacetNormal(mesh.whole)
        u, kappa = fd.sin(3 * x + 5 * y) + x, fd.as_matrix([[2 + x, y / 2], [y / 2, 1 + x * y]])
        entering, r = fd.dot(kappa * fd.grad(u), n), 1 + y**2
        own = {
            nd.Dirichlet: nd.Dirichlet(u, 1),
            nd.Inflow: nd.Inflow(entering, 1),
            nd.Robin: nd.Robin(u + entering / r, 1, coefficient=r),
        }
        bcs = [own[kind], nd.Dirichlet(u, 2), nd.Inflow(entering, 3), nd.Inflow(entering, 4)]
        problem = nd.Diffusion(mesh, degree, kappa, r * u - fd.div(kappa * fd.grad(u)), r, bcs=bcs)
        for side in (1, 2):
            exact = -fd.assemble(entering * fd.ds(side, degree=20))
            if kind is not nd.Inflow or side == 2:
                assert_within(bounds := problem.flux_bounds(side), exact)
        widths.append(bounds[1] - bounds[0])
    assert widths[1] / widths[2] > 3**degree  # not 4, as the tensor makes the corners singular


@pytest.mark.parametrize("dimension", [2, 3])
def test_rock_with_varying_values_at_its_walls(dimension):
    problem, p, p_f = rock_cases.exact_problem(dimension, 1, 0.3)
    bulk, network = problem.bulk, problem.network
    n = fd.FacetNormal(bulk.mesh.whole)
    sides = ["ymin", "ymax"]
    bulk.bcs = [nd.Dirichlet(p, "xmin"), nd.Dirichlet(p, "xmax")]
    bulk.bcs.append(nd.Inflow(fd.dot(fd.grad(p), n), sides))
    network.bcs = [nd.Dirichlet(p_f, "xmin"), nd.Dirichlet(p_f, "xmax")]
    in_rock = fd.assemble(-p.dx(0) * fd.ds(bulk.mesh.markers["xmax"], degree=12))
    exact = in_rock + 0.6 * np.sin(1) * (1 if dimension == 2 else 0.5)
    assert_within(problem.flux_bounds("xmax"), exact, 0.1)
    bulk.degree = network.degree = 2
    assert_within(problem.flux_bounds("xmax"), exact, 2e-3)


def test_a_tapering_vessel():
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)], point_data={"r": [1, 2]}), h=0.25)
    problem = nd.Diffusion(mesh, kappa=mesh.field("r") ** 4, bcs=DROP)
    assert_within(problem.flux_bounds("xmax"), 24 / 7, 0.06)


def test_bounds_of_all_meshes_overlap_and_their_cells_add_up():
    networks = [discs(60, h=h) for h in (20, 8)]
    networks.append(networks[0].refine(cells=networks[0].domains % 3 == 0))
    found = [flow_problem(n, p).flux_bounds("xmax") for n in networks for p in (1, 2)]
    assert 0 < max(low for low, _ in found) < min(high for _, high in found)
    for bounds, network in zip(found, np.repeat(networks, 2), strict=True):
        assert bounds.error_by_cell.shape == (len(network.cells),)
        assert bounds.error_by_cell.min() >= 0
        assert bounds.error_by_cell.sum() == approx(bounds[1] - bounds[0], rel=1e-9)


@pytest.mark.parametrize("permeability", [1e-13, 1e-21])
def test_open_joints_and_a_barrier_in_si_units(permeability):
    lines = [[(0, 30), (70, 60)], [(40, 10), (50, 90)], [(60, 80), (95, 20)]]
    data = {"aperture": [1e-3, 0.1, 2e-4], "k": [1e-6 / 12, 1e-3 * permeability, 4e-8 / 12]}
    bcs, found = [nd.Dirichlet(2e6, "xmin"), nd.Dirichlet(1e6, "xmax")], []
    for h, degree in [(20, 1), (5, 1), (3, 2)]:
        rock = nd.Bulk.from_segments(lines, h, box=[(0, 0), (100, 100)], data=data)
        options = {"fracture_permeability": "k", "viscosity": 1e-3, "degree": degree}
        model = nd.Coupled.from_permeability(rock, permeability, bcs, **options)
        found.append(model.flux_bounds("xmax"))
        assert sum(own.sum() for own in found[-1].error_by_cell) == approx(np.ptp(found[-1]))
    for bounds in found:
        assert_within(bounds, model.solve().flux("xmax"))
    assert np.ptp(found[-1]) < 0.1 * found[-1][0]


def test_an_estimate_is_called_one():
    mesh = square(8)
    x, y = fd.SpatialCoordinate(mesh.whole)
    problem = nd.Diffusion(mesh, 2, source=1, bcs=[nd.Dirichlet(0)])
    with pytest.warns(nd.NetworkWarning, match="estimate.*meets another"):
        bounds = problem.flux_bounds(1)
    assert not bounds.is_guaranteed and bounds == approx((0.25, 0.25), rel=0.01)
    assert_within(problem.flux_bounds(), 1, 1e-9)
    problem.source = fd.conditional((x - 0.4) ** 2 + (y - 0.6) ** 2 < 0.01, 1, 0)
    with pytest.warns(nd.NetworkWarning, match="estimate.*do not resolve"):
        low, high = problem.flux_bounds()
    assert low < np.pi / 100 < high


def test_what_has_no_bounds_is_refused():
    problem = nd.Diffusion(square(), reaction=-1, bcs=[nd.Dirichlet(1, 1)])
    with pytest.raises(nd.NetworkError, match="not negative"):
        problem.flux_bounds(1)
    problem.reaction = problem.u**2
    with pytest.raises(nd.NetworkError, match="linear problem"):
        problem.flux_bounds(1)
    mesh = nd.NetworkMesh(nd.plane_network(2), refinements=1)
    with pytest.raises(nd.NetworkError, match="refinements"):
        nd.Diffusion(mesh, bcs=[replace(DROP[0], where=None)]).flux_bounds()
    with pytest.raises(nd.NetworkError, match="walls"):
        rock_cases.complex_2d(0.1).flux_bounds("fractures")
