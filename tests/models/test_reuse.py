"""After any changes to its inputs, a reused model gives what a new one gives."""

from functools import cache

import checkpoints
import firedrake as fd
import numpy as np
import pytest
from comparisons import approx
from expected_warnings import long_steps
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from test_tissue import CG, ENDS, meshes
from tissue_cases import on_coarse_cells

import firedrake_netdg as nd

floors, tissue_and_vessels = cache(checkpoints.two_floors), cache(lambda: meshes(4))


class Inputs:
    """Poses models whose inputs are scaled by some `factors`, and changes them afterwards."""

    def __init__(self, factors):
        self._factors, self._setters = factors, []

    def _add(self, value, setter):
        law = value if callable(value) else lambda factor: factor * value
        self._setters.append(lambda factor: setter(law(factor)))
        return law(self._factors.get(len(self._setters) - 1, 1.0))

    def constant(self, value):
        constant = fd.Constant(self._add(value, lambda new: constant.assign(new)))
        return constant

    def array(self, law):
        """It is edited in place."""
        array = self._add(law, lambda new: np.copyto(array, new))
        return array

    def make(self, kind, *arguments, varied, **options):
        """The `varied` arguments are replaced as attributes."""
        for name, value in varied.items():
            options[name] = self._add(value, lambda new, name=name: setattr(made, name, new))
        made = kind(*arguments, **options)
        return made

    def change(self, index, factor):
        index %= len(self._setters)
        self._factors[index] = factor
        self._setters[index](factor)


def in_one_floor(factor):
    return np.where(floors().network.cell_data["fracture"] == "low", factor, 3.0)


def with_wells(inputs):
    shape = {"radius": 0.05, "skin": 1.0, "rate": -2.0}
    pump = inputs.make(nd.Well, [(2, 3, 0), (2.5, 3, 4)], name="P", varied=shape)
    shut = nd.Well([(6, 1, 0), (6, 1, 4)], 0.04, name="shut")
    return [inputs.make(nd.Dirichlet, where="xmin", varied={"value": 7.0}), pump, shut]


def of_wells(result):
    return [[well.value, *well.by_fracture.values()] for well in result.wells.values()]


def from_the_start(model, *parts):
    for part in parts or [model]:
        part.time.assign(0)
        part.function.assign(0.25)
    return model.run(0.5, 0.25)


def steady_wells(inputs):
    options = {"kappa": inputs.array(in_one_floor), "bcs": with_wells(inputs), "layout": "whole"}
    model = inputs.make(nd.Diffusion, floors(), varied={"source": 0.1}, **options)
    return lambda: [(flow := model.solve()).node_values, *of_wells(flow)]


def wells_in_time(inputs):
    options = {"kappa": inputs.array(in_one_floor), "storage": inputs.constant(0.001)}
    options["bcs"] = with_wells(inputs)
    model = inputs.make(nd.TransientDiffusion, floors(), varied={"source": 0.1}, **options)
    return lambda: [
        from_the_start(model).dat.data_ro,
        model.flux("xmin"),
        model.mass,
        *of_wells(model),
    ]


@cache
def pumped(factor):
    return nd.Diffusion(floors(), kappa=in_one_floor(factor), bcs=with_wells(Inputs({}))).solve()


def solute(inputs, **options):
    varied = {"flow": pumped, "decay": 0.02, "diffusion": 5.0}
    bcs = [inputs.make(nd.Dirichlet, where="xmin", varied={"value": 1.0})]
    return inputs.make(
        nd.Transport, storage=inputs.constant(0.01), bcs=bcs, varied=varied, **options
    )


def bounded_solute(inputs):
    model = solute(inputs, bounds=(0, 3))

    def results():
        curve = from_the_start(model)
        return [
            curve.concentrations,
            curve.record.passed,
            model.node_values,
            model.mass,
            *of_wells(model),
        ]

    return results


def steady_matrix(inputs):
    model = solute(inputs, matrix=nd.MatrixDiffusion(0.1, 0.01, depth=0.5))

    def results():
        nd.System(model).solve()
        model.source = 0.1
        model.step(0.25)
        model.source = 0
        return [model.node_values, model.in_matrix, model.flux("P"), *of_wells(model)]

    return results


@cache
def cut_square():
    return checkpoints.well_in_rock().bulk.mesh


def rock(inputs, **options):
    well = inputs.make(nd.Well, [(2.4, 4.1)], name="P", varied={"radius": 0.05, "value": 1.0})
    bcs = [inputs.make(nd.Dirichlet, where="xmax", varied={"value": 7.0}), well]
    is_left = cut_square().bulk.points[cut_square().bulk.cells].mean(axis=1)[:, 0] < 2.5
    options |= {"aperture": inputs.constant(0.1), "viscosity": inputs.constant(1.0)}
    options["fracture_permeability"] = inputs.constant(0.02)
    permeability = inputs.array(lambda factor: np.where(is_left, factor, 2.0))
    return nd.Coupled.from_permeability(cut_square(), permeability, bcs, **options)


def steady_rock(inputs):
    model = rock(inputs)
    return lambda: [(flow := model.solve()).bulk.node_values, flow.wells["P"].rate]


def rock_in_time(inputs):
    model = rock(inputs, storage=inputs.constant(0.001))

    def results():
        states = from_the_start(model, model.bulk, model.network)
        return [*(u.dat.data_ro for u in states), model.flux("xmax"), model.wells["P"].rate]

    return results


def leaky_wall(inputs, law=lambda u: 1):
    tissue, network = tissue_and_vessels()
    cells = nd.Diffusion(tissue, bcs=[nd.Dirichlet(0, "xmax")], scheme=CG)
    cells.kappa = inputs.constant(0.3) * law(cells.u)
    vessels = inputs.make(nd.Diffusion, network, bcs=ENDS, layout="whole", varied={"kappa": 1.0})
    model = inputs.make(nd.Coupled, cells, vessels, varied={"exchange": 3.0, "oncotic": 0.1})
    return lambda: [(flow := model.solve()).exchange_by_cell, flow.bulk.node_values]


def nonlinear_wall(inputs):
    return leaky_wall(inputs, lambda u: 1 + 3 * u**2)


@cache
def filtering():
    tissue, network = tissue_and_vessels()
    cells = nd.Diffusion(tissue, bcs=[nd.Dirichlet(0, "xmax")], scheme=CG)
    return nd.Coupled(cells, nd.Diffusion(network, bcs=ENDS, layout="whole"), 0.3).solve()


def drug(inputs):
    flow = filtering()
    cells = inputs.make(nd.Transport, flow.bulk, varied={"storage": 0.2, "diffusion": 0.1})
    blood = nd.Transport(flow.network, bcs=[nd.Dirichlet(inputs.constant(1.0), [0, 2, 3])])
    wall = {"reflection": inputs.constant(0.3), "varied": {"exchange": 0.5}}
    model = inputs.make(nd.Coupled, cells, blood, **wall)
    return lambda: [
        from_the_start(model, cells, blood).concentrations,
        cells.node_values,
        model.mass,
    ]


def species(inputs):
    a, b = (nd.TransientDiffusion(floors(), kappa=inputs.constant(k)) for k in (1.0, 2.0))
    a.bcs = [inputs.make(nd.Dirichlet, where="xmin", varied={"value": 1.0})]
    a.source = b.source = -inputs.constant(0.5) * a.u * b.u
    model = nd.System(a, b)
    return lambda: [u.dat.data_ro for u in from_the_start(model, a, b)]


@cache
def fork_in_tissue():
    model = checkpoints.oxygen()
    return model.mesh, model.tissue


def blood_and_oxygen(inputs):
    vessels, tissue = fork_in_tissue()
    blood = inputs.make(nd.BloodFlow, vessels, varied={"haematocrit": 0.2, "cell_volume": 55.0})
    varied = {"inlet": 60.0, "consumption": 1e-5, "p50": 38.0, "capacity": 0.3}
    model = inputs.make(nd.Oxygen, blood, tissue, varied=varied)
    return lambda: [blood.solve().node_values, model.solve().bulk.node_values]


LINEAR = steady_wells, wells_in_time, bounded_solute, steady_matrix, steady_rock, rock_in_time
#: Newton's method stops at 1e-9 of the range.
CASES = [(case, 1e-11) for case in (*LINEAR, leaky_wall, drug, blood_and_oxygen)]
CASES += [(nonlinear_wall, 3e-9), (species, 3e-9)]
CHANGE = st.tuples(
    st.integers(0, 59), st.sampled_from([1 + 1e-6, 1 - 1e-4, 0.5, 2.5]), st.booleans()
)


@long_steps
@on_coarse_cells
@pytest.mark.parametrize(("case", "tolerance"), CASES, ids=lambda x: getattr(x, "__name__", ""))
def test_a_reused_model_gives_what_a_new_one_gives(case, tolerance):
    """The changes of all examples add up in one model."""
    factors = {}
    inputs = Inputs(factors)
    results = case(inputs)
    results()

    @settings(max_examples=8, phases=[Phase.generate])
    @given(st.lists(CHANGE, min_size=1, max_size=3))
    def check(changes):
        for index, factor, is_solved in changes:
            inputs.change(index, factor)
            if is_solved:
                results()
        for reused, new in zip(results(), case(Inputs(dict(factors)))(), strict=True):
            assert reused == approx(new, abs=tolerance * np.abs(new).max())

    check()


@pytest.mark.parametrize("step", [1e-4, 1e-6])
def test_a_finite_difference_of_a_wells_head_on_a_reused_model(step):
    """Two discs share the rate, so the head is Q / Σ (2π T / ln(R / r))."""
    network = nd.Network.from_ellipses([(0, 0, 10), (0, 0, 20)], [100, 100], [(0, 0, 1)] * 2)
    well = nd.Well([(3, 1, 0), (3, 1, 40)], radius=0.04, rate=-1e-5)
    model, heads = nd.Diffusion(nd.NetworkMesh(network), bcs=[nd.Dirichlet(0), well]), []
    for first in (1e-6, 1e-6 * (1 + step)):
        model.kappa = np.array([first, 2e-6])[network.cell_data["fracture"]]
        heads.append(model.solve().wells["well"].value)
    assert np.diff(heads) / step == approx(
        1e-5 * np.log(100 / 0.04) / (2 * np.pi * 3e-6) / 3, rel=0.01
    )


@pytest.mark.parametrize("stepped_before", [False, True])
def test_a_step_from_a_steady_state_with_a_matrix_changes_nothing(stepped_before):
    """Tang's steady profile falls at the rate λ + 2 φ √(D λ) / a."""
    year, decay, speed = 3.156e7, 0.024 / 3.156e7, 5e-7
    line = nd.Network([(0, 0), (100, 0)], [(0, 1)], cell_data={"aperture": [1e-4]})
    bcs = [nd.Inflow(1e-4 * 1e3 * speed, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = nd.Diffusion(nd.NetworkMesh(line, h=2), bcs=bcs).solve()
    rock, inlet = nd.MatrixDiffusion(0.5, 1e-10), nd.Dirichlet(1, "xmin")
    tracer = nd.Transport(flow, decay=decay, bcs=[inlet], matrix=rock)
    if stepped_before:
        tracer.step(1.0)
    nd.System(tracer).solve()
    outlet = np.exp(-(decay + 2 * 0.5 * np.sqrt(1e-10 * decay) / 1e-4) * 100 / (1e3 * speed))
    tracer.source = 0.0 * np.ones(1)  # the model is built again
    curve = tracer.run(40 * year, 4 * year)
    assert curve.concentrations == approx(outlet, rel=3e-3) and np.ptp(curve.concentrations) < 1e-10


@long_steps
def test_a_state_that_is_given_after_a_steady_solve_starts_the_rock_too():
    model, new = (solute(Inputs({}), matrix=nd.MatrixDiffusion(0.1, 0.01)) for _ in range(2))
    nd.System(model).solve()
    assert from_the_start(model).concentrations == approx(
        from_the_start(new).concentrations, rel=1e-10
    )


def test_a_new_storage_is_booked_although_a_flux_was_read_before_the_step():
    inputs = Inputs({})
    model = solute(inputs)
    model.step(0.25)
    inputs.change(1, 2.0)
    model.flux("P")
    model.step(0.25)
    assert model.mass == approx(model.added - model.left - model.decayed, rel=1e-10)


def test_a_well_follows_kappa_from_a_scalar_to_a_tensor_and_back():
    mesh = nd.NetworkMesh(nd.Network.from_ellipses([(0, 0, 0)], [100], [(0, 0, 1)], h=25))
    bcs = [nd.Dirichlet(0), nd.Well((0, 0), radius=0.05, rate=-1e-5, name="P")]
    model = nd.Diffusion(mesh, bcs=bcs)
    for model.kappa in (1e-6, np.diag([4e-6, 1e-6, 1e-6]), 2e-6):
        new = nd.Diffusion(mesh, kappa=model.kappa, bcs=bcs)
        assert model.solve().wells["P"].value == approx(new.solve().wells["P"].value, rel=1e-9)


def test_a_nonlinear_model_that_is_set_back_to_zero_guesses_as_a_new_one_does():
    mesh = nd.NetworkMesh(nd.Network([(0, 0), (1, 0)], [(0, 1)]), h=0.05)
    model = nd.Diffusion(mesh, bcs=[nd.Dirichlet(2, "xmin"), nd.Dirichlet(1, "xmax")])
    model.kappa = model.u
    for _ in range(2):
        model.u.assign(0)
        assert model.solve().flux("xmax") == approx(1.5, rel=1e-4)


@long_steps
def test_starting_again_with_a_used_matrix_warns():
    trace = nd.Network([(0, 0), (1, 0)], [(0, 1)], cell_data={"aperture": [0.1]})
    drop = [nd.Dirichlet(1, "xmin"), nd.Dirichlet(0, "xmax")]
    flow = nd.Diffusion(nd.NetworkMesh(trace, h=0.1), bcs=drop).solve()
    tracer = nd.Transport(flow, bcs=drop[:1], matrix=nd.MatrixDiffusion(0.1, 0.1))
    for _ in range(2):  # the clock alone may go back, as for the next phase of a test
        tracer.time.assign(0)
        tracer.run(1, 0.5)
    tracer.time.assign(0)
    tracer.c.assign(0)
    with pytest.warns(nd.NetworkWarning, match="matrix still holds"):
        tracer.run(1, 0.5)
