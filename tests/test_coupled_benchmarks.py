"""Published results for rock, tissue and blood. With -s, these print their figures."""

import firedrake as fd
import numpy as np
import pytest
import rock_cases as cases
from comparisons import approx
from expected_warnings import expecting
from test_tissue import leaky, meshes
from tissue_cases import krogh, masri, on_coarse_cells

import firedrake_netdg as nd

slow = pytest.mark.validation


@pytest.fixture
def table(data):
    def load(name):
        has_header = not name.split("/")[-1].startswith("reference")
        return np.loadtxt(data / "benchmarks" / name, delimiter=",", skiprows=int(has_header)).T

    return load


def solved(problem, iterations):
    """Figures are those of docs/validation.md, with room for Gmsh's cells to vary."""
    flow = problem.solve("two-level")
    print(f"\n{flow.bulk.mesh.num_cells:,} cells, {flow.iterations} iterations")
    assert flow.iterations <= iterations + 3 and flow.balance["imbalance"] < 1e-6
    return flow


def percent(*arguments):
    print(f"{(value := 100 * cases.distance(*arguments)):.3g} %")
    return value


def at_most(figure):
    return 1.2 * figure


def test_flemisch_hydrocoin(table):
    head, _, _, along, *_ = table("flemisch2d/case1_hydrocoin_z-200.csv")
    flow = solved(cases.hydrocoin(), 10)
    assert percent(flow.bulk, (0, -200), (1600, -200), along, head) < at_most(0.15)


def test_flemisch_regular(table):
    flow = solved(cases.regular_2d(1e4), 9)
    across, within = table("flemisch2d/case2a_y0.7.csv"), table("flemisch2d/case2a_x0.5.csv")
    assert percent(flow.bulk, (0, 0.7), (1, 0.7), across[5], across[0]) < at_most(0.016)
    assert percent(flow.network, (0.5, 0), (0.5, 1), within[5], within[0]) < at_most(0.003)
    line = table("flemisch2d/case2b_diagonal.csv")
    flow = solved(cases.regular_2d(1e-4), 9)
    assert percent(flow.bulk, (0, 0.1), (0.9, 1), line[5], line[0]) < at_most(0.12)


def test_flemisch_complex_needs_the_junctions_exchange(table):
    head, _, _, x, *_ = table("flemisch2d/case3a_top_bottom.csv")
    problem, line = cases.complex_2d(), ((0, 0.5), (1, 0.9), x * np.hypot(1, 0.4), head)
    assert (with_exchange := percent(solved(problem, 21).bulk, *line)) < at_most(0.20)
    problem.network.junction_exchange = None
    assert 5 * with_exchange < percent(solved(problem, 21).bulk, *line) < at_most(1.9)


def test_flemisch_sotra_in_si_units(data, table):
    """The files are one entry's coarse result."""
    flow = solved(cases.sotra(data), 11)
    lines = [("y500", [(0, 500), (700, 500)], 2.2), ("x625", [(625, 0), (625, 600)], 4.3)]
    for name, ends, distance in lines:
        pressure, _, along, *_ = table(f"flemisch2d/case4_mortar_{name}.csv")
        assert percent(flow.bulk, *ends, along, pressure) < 1.15 * distance


def tracer(flow, porosity, in_fractures, concentration):
    """Degree 0 takes backward Euler steps, as the study's entries do."""
    rock = nd.Transport(flow.bulk, 0, storage=porosity, bcs=[nd.Dirichlet(concentration, "in")])
    return nd.Coupled(rock, nd.Transport(flow.network, 0, storage=in_fractures), exchange=0)


def beside(value, spread):
    _, low, _, median, _, high = spread[:, -1]
    print(f"{value:.4g}, where the entries have {low:.4g} to {high:.4g}, median {median:.4g}")
    return low <= value <= high


@slow
def test_berre_single_fracture(table):
    flow = solved(cases.single_3d(), 13)
    along, head, *_ = table("berre3d/case1/reference_dol.csv")
    assert flow.bulk.mesh.num_cells <= 40_000
    assert percent(flow.bulk, (0, 100, 100), (100, 0, 0), along, head) < at_most(1.2)
    model = tracer(flow, np.where(flow.bulk.mesh.bulk.cell_data["layer"], 0.25, 0.2), 0.004, 0.01)
    outflux = model.run(1e9, 1e7).concentrations[-1] * flow.flux("out")
    assert beside(model.network.mass, table("berre3d/case1/spread_mass_fracture.csv"))
    assert beside(outflux, table("berre3d/case1/spread_outflux.csv"))
    assert [model.network.mass, outflux] == approx([0.4345, 1.17e-6], rel=0.02)
    assert model.mass == approx(model.bulk.added - model.bulk.left, rel=1e-10)


@slow
@pytest.mark.parametrize(
    ("case", "k", "porosity", "most", "iterations", "means"),
    [
        (0, 1e4, 0.9, 2.5, 17, [0.035, 0.411, 0.278]),
        (1, 1e-4, 0.01, 1.5, 21, [0.378, 0.179, 0.080]),
    ],
)
def test_berre_regular(table, case, k, porosity, most, iterations, means):
    rock = cases.regular_rock()
    flow = solved(cases.regular_3d(rock, k), iterations)
    assert len(rock.cells) <= 40_000
    line = table(f"berre3d/case2/reference_dol_cond_{case}.csv")
    assert percent(flow.bulk, (0, 0, 0), (1, 1, 1), *line) < most
    model = tracer(flow, 0.1, 1e-4 * porosity, 1)
    model.run(0.25, 0.0025)
    x, y, z = fd.SpatialCoordinate(flow.bulk.mesh.whole)
    blocks = {
        1: [x > 0.5, y < 0.5, z < 0.5],
        10: [x > 0.5, x < 0.75, y > 0.5, y < 0.75, z > 0.75],
        11: [x > 0.75, y > 0.75, z > 0.5, z < 0.75],
    }
    for (block, tests), documented in zip(blocks.items(), means, strict=True):
        inside = np.prod([fd.conditional(test, 1, 0) for test in tests])
        mean = fd.assemble(inside * model.bulk.c * fd.dx) / fd.assemble(inside * fd.dx)
        assert beside(mean, table(f"berre3d/case2/spread_c_cond_{case}_region_{block}.csv"))
        assert mean == approx(documented, rel=0.05)
    assert model.mass == approx(model.bulk.added - model.bulk.left, rel=1e-10)


@slow
def test_berre_regular_to_an_accuracy(table):
    flow = cases.regular_3d(cases.regular_rock(0.25), 1e4).solve(accuracy=0.02)
    line = table("berre3d/case2/reference_dol_cond_0.csv")
    assert flow.bulk.mesh.num_cells < 15_000 and flow.iterations <= 25
    assert percent(flow.bulk, (0, 0, 0), (1, 1, 1), *line) < at_most(1.7)


@slow
def test_berre_regular_for_any_fracture_and_any_exchange():
    model, counts = cases.regular_3d(cases.regular_rock(), 1), []
    model.network.junction_exchange = None
    for model.network.kappa in (1e-4, 1, 1e4):
        for model.exchange in (1e-2, 1e2, 1e8):
            counts.append(model.solve().iterations)
    print(counts)
    assert max(counts) <= 25


@slow
def test_berre_field(data, table):
    problem = cases.field_3d(data, h=26)
    flow = solved(problem, 18)
    mesh, inlet = flow.bulk.mesh, problem.bulk.bcs[0].where
    on_inlet = mesh.functions.on_facets(mesh.places.mask(mesh.places.select(inlet)))
    found = (
        flow.bulk.flux("west"),
        flow.bulk.flux("east"),
        fd.assemble(on_inlet * flow.bulk.u * fd.ds) / 12e4,
    )
    print(found)
    for value, (low, high) in zip(found, [(59111, 59403), (60597, 60889), (470, 513)], strict=True):
        assert low <= value <= high
    assert found == approx((59_291, 60_709, 492), rel=0.01)
    for k, ends in enumerate(
        [[(350, 100, -100), (-500, 1500, 500)], [(-500, 100, -100), (350, 1500, 500)]]
    ):
        along, _, _, median, *_ = table(f"berre3d/case4/spread_head_line_{k}.csv")
        assert percent(flow.bulk, *ends, along, median) < at_most([4.8, 7.2][k])


@pytest.mark.parametrize(
    ("name", "cells", "fractures"),
    [
        ("f123_cube_1x1x1_frac", 3, 2),
        ("f123_square_1x1_frac_fork", 2, 1),
        ("dumux_durlofsky", 2, 1),
    ],
)
def test_other_codes_meshes(data, name, cells, fractures):
    with expecting(["The rock lies on only one side"] if name == "f123_cube_1x1x1_frac" else []):
        rock = nd.read_bulk(data / f"fractures/{name}.msh")
    assert (rock.dimension, rock.network.dimension) == (cells, fractures)
    assert rock.measures.sum() == approx(np.ptp(rock.box, axis=0).prod())
    mesh = nd.BulkMesh(rock)
    x = fd.SpatialCoordinate(mesh.whole)
    linear = x[0] + x[1]
    model = cases.standard(mesh, 1, [nd.Dirichlet(linear)], aperture=1e-9, fracture_permeability=1)
    assert model.solve().bulk.error(linear) < 1e-7 * rock.size**2


def test_netflows_mesentery(data, table):
    network = nd.read(data / "vascular/secomb_mesentery546.dat")
    flow = nd.BloodFlow(nd.NetworkMesh(network)).solve()
    _, flows, haematocrits, viscosities = table("rheology/mesentery546_segments.csv")
    assert flow.edge_flows == approx(flows, rel=1e-8)
    assert flow.haematocrit == approx(haematocrits, abs=4e-10)
    assert flow.viscosity == approx(viscosities, rel=1e-6)
    assert flow.node_values == approx(table("rheology/mesentery546_nodes.csv")[1], rel=1e-8)
    net = np.zeros(len(network.points))
    np.add.at(net, network.cells, flow.end_fluxes * flow.haematocrit[:, None])
    assert np.abs(net[np.bincount(network.cells.ravel()) > 1]).max() < 1e-9 * flows.max()


def rates(errors):
    errors = np.abs(errors)
    print(
        f"\nerrors {errors.tolist()}, rates {np.log2(errors[:-1] / errors[1:]).round(2).tolist()}"
    )
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)


@slow
@pytest.mark.parametrize(
    ("slope", "last"),
    [((0, 0), [1.6, 0.7, 1.5]), ((0.3, -0.2), [1.6, 0.65, 1.45])],
    ids=["upright", "slanted"],
)
def test_rates_of_vessels(slope, last):
    """The gradient jumps at the wall, which leaves at best 3/2 in L², and 1/2 in H¹."""
    example, cylinder = [], []
    for cells in (10, 20, 40):
        flow, u, u_hat = masri(cells, nd.Continuous(), slope)
        gradient = fd.grad(flow.bulk.u - u)
        seminorm = fd.assemble(fd.inner(gradient, gradient) * fd.dx(degree=3)) ** 0.5
        example.append([flow.bulk.error(u), flow.network.error(u_hat), seminorm])
        flow, u, q = krogh(cells, 0.1, nd.Continuous(), 10, slope=slope, through=(0.013, 0.02))
        cylinder.append([flow.bulk.error(u), flow.exchange / q - 1])
    assert (rates(example) > [1.3, 1.3, 0.45]).all() and rates(cylinder)[0] > 1.3
    errors = np.column_stack([example, cylinder])[:, [0, 2, 3]]
    assert np.log2(errors[1] / errors[2]) == approx(last, abs=0.05)


@slow
def test_a_branching_networks_exchange_converges():
    found = np.array([leaky(*meshes(cells)).solve().exchange for cells in (6, 12, 24, 48)])
    print(found)
    assert found == approx([0.43292, 0.43388, 0.43431, 0.43455], abs=1e-5)
    assert abs(found[2] - found[3]) < min(0.5 * abs(found[0] - found[3]), 0.005 * found[3])


@slow
@on_coarse_cells
@pytest.mark.parametrize("h", [30, 15])
def test_iterations_on_the_cortex(data, h):
    network = nd.read(data / "vascular/secomb_brain_gagnon2015_solved.dat")
    vessels, block = nd.NetworkMesh(network), nd.BulkMesh(nd.Bulk.around(network, h, margin=h))
    radius, ratio = vessels.field("radius"), fd.Constant(0)
    tissue = nd.Diffusion(block, bcs=[nd.Dirichlet(0)], scheme=nd.Continuous())
    blood = nd.Diffusion(
        vessels, kappa=nd.poiseuille(radius, 3, units=network.units), bcs=network.bcs
    )
    model, counts = nd.Coupled(tissue, blood, ratio / (2 * np.pi * radius)), []
    for value in (1e-3, 0.2, 20, 200, 2e5):
        ratio.assign(value)
        counts.append((flow := model.solve()).iterations)
    print(f"\n{flow.bulk.u.function_space().dim():,} unknowns in the tissue: {counts}")
    assert max(counts) <= 14 + 3


@slow
@on_coarse_cells
def test_clearance_from_the_cortex(data):
    """DuMux's curve has the error of its backward Euler steps, so rates of decay are compared."""
    network = nd.read(data / "vascular/dumux_cortex.dgf")
    ends = network.topology.facets[network.topology.boundary, 0]
    bcs = [nd.Dirichlet(network.point_data["pressures"][ends], network.node_labels[ends])]
    vessels = nd.NetworkMesh(network)
    flow = nd.BloodFlow(vessels, bcs, phase_separation=False, plasma_viscosity=1e-3).solve()
    lumen, free = np.pi * network.cell_data["radius"] ** 2, 3.25e-10
    vessels.network.cell_data["radius"] = network.cell_data["radius"] + 0.4e-6

    def left(cells, near_field=True):
        block = nd.BulkMesh(nd.Bulk.around(network, 2e-4 / cells, box=[(0,) * 3, (2e-4,) * 3]))
        options = {"storage": 0.24, "initial": 1e-3, "scheme": nd.Continuous()}
        tissue = nd.TransientDiffusion(block, kappa=0.35 * 0.24 * free, **options)
        blood = nd.Transport(flow, storage=lumen, diffusion=free)
        model, masses = nd.Coupled(tissue, blood, 3.25e-7, near_field=near_field), []
        for until in (60, 150, 300):
            model.run(until, 7.5)
            masses.append(tissue.mass)
        assert (model.mass + blood.left - blood.added) / 1.92e-15 == approx(1, rel=1e-10)
        print(f"{cells}³, near_field={near_field}: {masses}")
        return 1e17 * np.array(masses)

    found = np.array([left(10), left(20), left(30), left(20, near_field=False)])
    documented = [[90.67, 30.00, 4.76], [90.68, 30.03, 4.77], [90.79, 30.13, 4.80]]
    assert found == approx(np.array([*documented, [89.71, 29.27, 4.54]]), abs=0.01)
    assert np.ptp(found[:3, -1]) < 0.01 * found[2, -1]
    times, dumux = np.loadtxt(data / "benchmarks/embedded/dumux_clearance_reference.dat").T
    times, dumux = times[[20, 50, 100]], 1e17 * dumux[[20, 50, 100]]
    # Each of its backward Euler steps of 3 s divides by 1 + 3 k, for a decay at the rate k.
    theirs = ((192 / dumux) ** (3 / times) - 1) / 3
    print(dumux, np.log(192 / found[2]) / times / theirs)
    assert np.log(192 / found[2]) / times == approx(theirs, rel=0.002)


def greens_brain(data, h):
    """Its box lies in an endless medium that does not consume, so the cells grow outwards."""
    network, axes = nd.read(data / "benchmarks/oxygen/greens_brain_network.dat"), []
    sides = np.array([150, 160, 140])
    beyond = np.cumsum(h * 1.6 ** np.arange(np.log(400 / h) // np.log(1.6)))
    for side in sides:
        axes.append(np.r_[-beyond[::-1], np.linspace(0, side, round(side / h) + 1), side + beyond])
    block = nd.Bulk.around(
        nd.Network([(0, 0, 0), (1, 1, 1)], [(0, 1)]), 1, box=[(0, 0, 0), [len(x) - 1 for x in axes]]
    )
    points = np.column_stack(
        [x[k] for x, k in zip(axes, block.points.round().astype(int).T, strict=True)]
    )
    middles = points[block.cells].mean(axis=1)
    demand = 2.5e-3 * ((middles > 0) & (middles < sides)).all(axis=1)
    tissue = nd.BulkMesh(nd.Bulk(points, block.cells))
    return nd.Oxygen(nd.NetworkMesh(network), tissue, consumption=demand).solve()


@slow
@on_coarse_cells
def test_greens_brain(data, table):
    _, _, blood, _, efflux, _ = table("oxygen/greens_brain_segments.csv")
    means = []
    for h in (20, 10, 5):
        found = greens_brain(data, h)
        ends = found.network.node_values[found.network.mesh.given.cells]
        in_blood, lost = ends.mean(axis=1) - blood, found.exchange_by_cell - efflux
        figures = np.abs(in_blood).mean(), np.abs(in_blood).max(), np.abs(lost).sum() / efflux.sum()
        print(f"\nh = {h}: mean {found.mean:.2f}, uptake {found.exchange:.0f}, by segment", figures)
        means.append(found.mean)
    assert means[1:] == approx([21.3] * 2, abs=1)
    assert means == approx([19.63, 21.12, 21.73], abs=0.02)
    assert np.all(np.divide(figures, (0.33, 2.4, 0.022)) < 1.1)
