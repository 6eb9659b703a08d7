"""Several species in one System, and what follows from one system under every model."""

import re

import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from test_rock import ACROSS, ALONG, planes
from test_tissue import CG, leaky, meshes, residuals
from tissue_cases import on_coarse_cells

import firedrake_netdg as nd
from firedrake_netdg.solvers.linear import LinearSolver

PIPE = nd.Network([[0, 0], [2, 0]], [[0, 1]])


def plug_flow(h=0.05, comm=fd.COMM_WORLD):
    """At a speed of 1."""
    mesh = nd.NetworkMesh(PIPE, h=h, comm=comm)
    return nd.Diffusion(mesh, bcs=[nd.Inflow(1, [0]), nd.Dirichlet(0, [1])]).solve()


def bimolecular(flow, unit=1.0, degree=2):
    """A + B → C, with 2 of A and 1 of B at the start and at the inlet."""
    a, b, c = (
        nd.Transport(flow, degree, bcs=[nd.Dirichlet(unit * n, [0])], initial=unit * n)
        for n in (2, 1, 0)
    )
    rate = a.c * b.c / unit
    a.source, b.source, c.source = -rate, -rate, rate
    return nd.System(a, b, c)


def left_of_b(age):
    return 1 / (2 * np.exp(age) - 1)


def test_a_and_b_make_c_in_plug_flow(in_tmp):
    errors, flow = [], plug_flow()
    for dt in (0.1, 0.05):
        system = bimolecular(flow, unit=1e-9)
        curves = system.run(0.5, dt, "species.pvd", every=5)
        errors.append(abs(curves[1].concentrations[-1] / 1e-9 - left_of_b(0.5)))
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.2 and errors[1] < 2e-4
    a, b, c = system.models
    assert a.c.dat.data_ro + c.c.dat.data_ro == approx(2e-9, rel=1e-10)
    assert c.mass == approx(c.added - c.left, rel=1e-10)
    assert {path.name for path in in_tmp.glob("*.pvd")} == {f"species_{k}.pvd" for k in range(3)}
    steady = system.solve()
    x, values = steady[1].along((0, 0), (2, 0), 9)
    assert values == approx(1e-9 * left_of_b(x), rel=1e-3)
    assert steady[2].flux([1]) == approx(1e-9 * (1 - left_of_b(2)), rel=1e-6)
    assert steady[2].balance["sources"] == approx(c.flux([1])) == steady[2].end_fluxes[0, 1]
    assert max(own.balance["imbalance"] for own in steady) < 1e-9


def test_a_species_that_is_flushed_out_converges_beside_the_rounding_of_another():
    flow = plug_flow(h=0.5)
    a, b = nd.Transport(flow, bcs=[nd.Dirichlet(2, [0])]), nd.Transport(flow, initial=1)
    a.source = b.source = -1e-4 * a.c * b.c
    nd.System(a, b).run(8e3, 1e3)
    assert a.mass == approx(4, rel=1e-12) and abs(b.mass) < 1e-14


@pytest.mark.parametrize("rate", [1, 30])
def test_a_fast_reaction_finds_its_steady_state_from_a_poor_start(rate):
    flow = plug_flow(h=0.02)
    a, b = nd.Transport(flow, bcs=[nd.Dirichlet(2, [0])]), nd.Transport(flow, initial=1)
    a.source = b.source = -rate * a.c * b.c
    assert [own.flux([1]) for own in nd.System(a, b).solve()] == approx([2, 0], abs=1e-9)


def test_a_fast_reaction_does_not_end_on_its_negative_root():
    flow = plug_flow()
    a, b = (nd.Transport(flow, bcs=[nd.Dirichlet(n, [0])], initial=2 - n) for n in (2, 1))
    a.source = b.source = -500 * a.c * b.c
    with pytest.warns(nd.NetworkWarning, match="The solute is nearly used up"):
        found = nd.System(a, b).solve()
    assert [own.flux([1]) for own in found] == approx([1, 0], abs=1e-8)


def test_a_decay_that_is_over_within_a_cell_warns():
    def outflow(h):
        tracer = nd.Transport(plug_flow(h), decay=5, bcs=[nd.Dirichlet(1, [0])])
        return nd.System(tracer).solve()[0].flux([1])

    assert outflow(0.1) == approx(np.exp(-10), rel=0.02)
    with pytest.warns(nd.NetworkWarning, match="used up within one cell"):
        assert outflow(None) < 0


def test_a_daughter_that_thick_cells_of_rock_overstate_gets_a_warning():
    """The rock takes so little of the parent that the parent alone gets none."""
    rock, drop = planes(2, [ALONG], h=0.1), [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = nd.Coupled.from_permeability(rock, 1e-15, drop, aperture=0.01).solve()
    inlet = [nd.Dirichlet(1, "xmin")]
    parent, daughter = (
        nd.Coupled(
            nd.Transport(flow.bulk, storage=0.01, diffusion=1e-14, decay=decay),
            nd.Transport(flow.network, bcs=inlet),
            exchange=1,
        )
        for decay in (1e-6, 1e-16)
    )
    parent.solve()
    daughter.bulk.source = 1e-8 * parent.bulk.c
    with pytest.warns(nd.NetworkWarning, match="the species that it reacts with"):
        nd.System(parent, daughter).solve()


RATES = np.array([2.0, 0.7, 0.3])


def bateman(t):
    differences = RATES[None, :] - RATES[:, None] + np.eye(3)
    return RATES[:2].prod() * np.sum(np.exp(-RATES * t) / differences.prod(axis=1))


@long_steps
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_decay_chain_follows_bateman_and_is_factored_once(order, monkeypatch):
    calls, set_matrix = [], LinearSolver.set_matrix
    flow, errors = plug_flow(), []

    def member(k):
        if order == 3:
            return nd.TransientDiffusion(flow.mesh, reaction=RATES[k], initial=k == 0 and 1)
        return nd.Transport(flow, order - 1, decay=RATES[k], initial=k == 0 and 1)

    for dt in (0.0625, 0.03125):
        chain = [member(k) for k in range(3)]
        for k in (1, 2):
            chain[k].source = RATES[k - 1] * chain[k - 1].function
        monkeypatch.setattr(
            LinearSolver, "set_matrix", lambda *a: calls.append(1) or set_matrix(*a)
        )
        nd.System(*chain).run(0.5, dt)
        monkeypatch.undo()
        errors.append(abs(chain[2].node_values[1] - bateman(0.5)))  # clean water is not there yet
    assert np.log2(errors[0] / errors[1]) == approx(order, abs=0.25) and len(calls) == 2


def drug_and_metabolite(law=lambda c: 0.3 * c / (0.1 + abs(c)), **options):
    """The tissue turns one into the other, and both pass a leaky wall."""
    flow = leaky(*meshes(4, **options), scheme=CG).solve()
    pairs = [
        nd.Coupled(
            nd.Transport(flow.bulk, storage=0.2, diffusion=0.1),
            nd.Transport(flow.network, bcs=[nd.Dirichlet(value, [0, 2, 3])]),
            exchange=0.5,
        )
        for value in (1, 0)
    ]
    drug, metabolite = pairs
    rate = law(drug.bulk.c)
    drug.bulk.source, metabolite.bulk.source = -rate, rate
    metabolite.exchange = 0.5 + drug.network.c**2
    return nd.System(*pairs)


@long_steps
@on_coarse_cells
def test_the_sum_over_species_balances_across_a_wall():
    system = drug_and_metabolite()
    system.run(0.3, 0.1)
    drug, metabolite = system.models
    supplied = drug.network.added + metabolite.network.added
    left = sum(own.left for pair in system.models for own in (pair.bulk, pair.network))
    assert drug.mass + metabolite.mass + left == approx(supplied, rel=1e-10)
    assert metabolite.bulk.added > 0.05 * drug.exchanged > 0
    steady = system.solve()
    assert sum(own.balance["sources"] for own in steady) == approx(0, abs=1e-10)
    assert max(p.balance["imbalance"] for own in steady for p in (own.bulk, own.network)) < 1e-7


@long_steps
def test_a_solute_in_rock_reaches_the_steady_state_that_is_solved_for():
    rock = planes(2, [ACROSS, ALONG], h=0.25)
    bcs = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = nd.Coupled.from_permeability(
        rock, 1, bcs, aperture=0.01, fracture_permeability=300
    ).solve()
    inlet = [nd.Dirichlet(1, "xmin")]
    model = nd.Coupled(
        *(nd.Transport(own, bcs=inlet, decay=0.5) for own in (flow.bulk, flow.network)), 0
    )
    model.run(40, 2)
    late, steady = model.flux("xmax"), model.solve()
    assert steady.flux("xmax") == approx(late, rel=1e-5) and late < 0.95 * flow.flux("xmax")
    assert max(own.balance["imbalance"] for own in (steady, steady.bulk, steady.network)) < 1e-9


def heated_rock(comm=fd.COMM_WORLD):
    """The temperature sets the viscosity in the fractures. Both walls are stiff."""
    rock = planes(2, [ACROSS, ALONG], h=0.1)
    bulk, network = nd.BulkMesh(rock, comm), nd.NetworkMesh(rock.network, comm=comm)
    heat, flow = (
        nd.Coupled(
            nd.Diffusion(bulk, source=source, bcs=[nd.Dirichlet(1, "xmin")]),
            nd.Diffusion(network, reaction=1),
            exchange=1e5,
        )
        for source in (1, 3)
    )
    flow.network.kappa = 5 * fd.exp(heat.network.u)
    return nd.System(heat, flow)


def test_two_level_serves_several_walls():
    system = heated_rock()
    together = system.solve("two-level")
    in_turn = [model.solve() for model in system.models]
    for found, expected in zip(together, in_turn, strict=True):
        assert found.network.node_values == approx(expected.network.node_values)


def test_what_a_system_refuses():
    flow = plug_flow()
    a, b = nd.Transport(flow), nd.Transport(flow, 0)
    for models, message in [
        ((a, a), "only once"),
        ((), "one or more"),
        ((a, flow), "A Solution"),
        ((a, b), "different time steppers"),
        ((a, nd.Diffusion(flow.mesh)), "steady. Use solve"),
        ((a, nd.Transport(flow, time=fd.Constant(2))), "at t = 0, 2"),
    ]:
        with pytest.raises(nd.NetworkError, match=message):
            nd.System(*models).step(0.1)
    with pytest.raises(nd.NetworkError, match="anchors the model 1's component 0"):
        nd.System(a, nd.TransientDiffusion(flow.mesh)).solve()


def test_pressure_spreads_through_fractured_rock_as_through_a_slab():
    """A fracture along the flow with the rock's diffusivity changes nothing but the rate."""
    rock, k, storage, mu = planes(2, [ALONG], h=0.1), 1e-15, 1e-9, 1e-3
    bcs = [nd.Dirichlet(1e7 + 1e5, "xmin"), nd.Dirichlet(1e7, "xmax")]
    fracture = {
        "aperture": 1e-3,
        "fracture_permeability": 500 * k,
        "fracture_storage": 500 * storage,
    }
    options = {"viscosity": mu, "degree": 2, "initial": 1e7, **fracture}
    model = nd.Coupled.from_permeability(rock, k, bcs, storage=storage, **options)
    model.run(100, 5)
    n = np.arange(1, 20)
    series = 1 + 2 * np.sum((-1.0) ** n * np.exp(-((n * np.pi) ** 2) * 0.1))
    assert model.flux("xmax") == approx(1.5 * k / mu * 1e5 * series, rel=1e-3)
    assert model.solve().flux("xmax") == approx(1.5 * k / mu * 1e5)
    with pytest.raises(nd.NetworkError, match="Give storage="):
        nd.Coupled.from_permeability(rock, k, bcs, **options)


def preconditioners(view):
    """By options prefix."""
    return dict(re.findall(r"PC Object: \((\w+)\).*\n\s+type: (\w+)", view))


@on_coarse_cells
@pytest.mark.parametrize(
    "parameters, typed, expected",
    [
        ("direct", {}, {"": "cholesky"}),
        ("hypre", {}, {"": "hypre"}),
        ("riesz", {}, {"": "hypre"}),
        ("fieldsplit", {}, {"fieldsplit_bulk_": "hypre", "fieldsplit_network_": "hypre"}),
        (
            "fieldsplit",
            {"fieldsplit_pc_type": "icc", "fieldsplit_network_pc_type": "lu"},
            {"fieldsplit_bulk_": "icc", "fieldsplit_network_": "lu"},
        ),
        ("two-level", {}, {"twolevel_mg_coarse_": "hypre", "twolevel_mg_levels_1_": "sor"}),
        ("two-level-fieldsplit", {}, {"twolevel_mg_levels_1_fieldsplit_bulk_": "sor"}),
    ],
)
def test_ksp_view_shows_each_presets_solvers(parameters, typed, expected, petsc_options, capfd):
    petsc_options(**{f"seen_{name}": value for name, value in (typed | {"ksp_view": None}).items()})
    leaky(*meshes(4), scheme=CG).solve(parameters, "seen")
    found = preconditioners(capfd.readouterr().out)
    assert {prefix: found.get(f"seen_{prefix}") for prefix in expected} == expected


@on_coarse_cells
def test_newtons_linear_iterations_do_not_grow_with_the_mesh(petsc_options, capfd):
    petsc_options(seen_ksp_view=None, seen_ksp_converged_reason=None)
    counts = []
    for cells in (22, 36):
        *_, tissue, vessels = residuals(lambda u: 0.2 * u / (0.3 + u), cells=cells)
        nd.Coupled(tissue, vessels, 3, near_field=2).solve(options_prefix="seen")
        printed = capfd.readouterr().out
        found = preconditioners(printed)
        assert [found[f"seen_fieldsplit_{own}_"] for own in ("bulk", "network")] == ["hypre", "lu"]
        counts.append(max(map(int, re.findall(r"converged due to \w+ iterations (\d+)", printed))))
    assert counts[1] <= counts[0] + 2 <= 17
