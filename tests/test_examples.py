"""The examples beyond the paper's, each with a check of its numbers."""

import cable
import drying_soil
import firedrake as fd
import fracture_flow
import fracture_tracer
import fractured_rock
import geothermal_doublet
import hodgkin_huxley
import inverse_conductance
import known_error
import numpy as np
import own_form
import oxygen
import pumping_test
import pytest
import random_fractures
import root_uptake
import vessel_bolus
from comparisons import approx
from references import linear_elements_flow
from tissue_cases import on_coarse_cells


@pytest.fixture(autouse=True)
def draws_a_picture(in_tmp):
    yield
    assert list(in_tmp.glob("example-output/*.png"))


def test_the_scheme_by_hand_matches_diffusion():
    assert own_form.main() < 1e-12


def test_the_neuron_matches_ralls_cylinder():
    assert cable.main() < 1e-3


def test_the_bolus_takes_volume_over_flow():
    measured, expected = vessel_bolus.main()
    assert measured == approx(expected, rel=0.01)


def test_conductances_are_recovered():
    assert inverse_conductance.main() == approx(inverse_conductance.TRUE_FACTORS, rel=1e-3)


def test_fracture_flow_and_permeability_match_linear_elements_on_finer_meshes():
    flow, permeability = fracture_flow.main(h=8)
    bounds = []
    for times in (1, 2, 3):
        fine = flow.mesh.network.refine(times)
        sides = [np.unique(fine.tags[side]) for side in ("xmin", "xmax")]
        bounds.append(linear_elements_flow(fine, fine.cell_data["aperture"] ** 3 / 12, *sides))
    first, second = np.diff(bounds)
    conductance = bounds[-1] + second**2 / (first - second)  # Aitken's limit
    assert [flow.flux("xmax"), -flow.flux("xmin")] == approx(
        [conductance * 1e4 / 1e-3] * 2, rel=0.01
    )
    assert permeability == approx(conductance * 100 / 100**2, rel=0.01)


def test_the_tracer_breaks_through():
    tracer, curve = fracture_tracer.main(h=8, accuracy=0.2)
    assert 0 <= curve.concentrations[0] < 0.5 < curve.concentrations[-1] <= 1
    assert tracer.mass == approx(tracer.added - tracer.left, rel=1e-10)


def test_a_single_root_draws_what_its_closed_form_does():
    assert root_uptake.main() == approx(2.406878, abs=1e-6)


@on_coarse_cells
def test_the_tissue_consumes_what_the_blood_delivers():
    found = oxygen.main(cells=10)
    p = found.bulk.u
    assert found.exchange / fd.assemble(5e-5 * p / (10.5 + p) * fd.dx) == approx(1, rel=0.01)


@on_coarse_cells
def test_soil_that_dries_round_the_roots_cuts_their_uptake():
    uptake, lost, history = drying_soil.main(h=2, days=0.2, accuracy=0.03)
    demand, drawn = drying_soil.demand(history.times, np.cos), history["uptake"]
    assert drawn[30] == approx(demand[30], rel=0.01) and drawn[-1] < demand[-1] / 2
    assert uptake == approx(np.trapezoid(drawn, history.times), rel=0.03)  # the accuracy
    assert lost == approx(uptake, rel=1e-6)


@pytest.mark.validation
@on_coarse_cells
def test_a_lupin_in_drying_soil(data):
    uptake, lost, _ = drying_soil.main(data / "benchmarks/roots/c12_lupin.dgf", h=1)
    assert uptake == approx(3.47, rel=0.1) and uptake == approx(3.25, abs=0.01)
    assert lost == approx(uptake, rel=1e-3)


def test_the_rock_keeps_the_tracer_that_has_not_left():
    flow, tracer = fractured_rock.main(h=6)
    assert flow.flux("xmax") > 1e-13 / 1e-3 * 60 * 1e5 / 100
    assert tracer.mass == approx(tracer.bulk.added - tracer.bulk.left, rel=1e-10)


def test_linear_pressures_on_all_sides_let_more_through_than_closed_sides():
    tensor, with_closed_sides = random_fractures.main(size=80)
    assert 0.2 * tensor[0, 0] < with_closed_sides < tensor[0, 0]
    assert (np.linalg.eigvalsh(tensor) > 0).all()


def test_a_spike_travels_at_hodgkin_and_huxleys_speed():
    assert hodgkin_huxley.main() == approx(18.7, abs=0.1)


@pytest.mark.validation
def test_the_spikes_speed_converges_and_goes_as_the_root_of_the_radius():
    speeds = [hodgkin_huxley.spike(cells=20, accuracy=1e-2)[0], hodgkin_huxley.main()]
    speeds.append(hodgkin_huxley.spike(cells=80, accuracy=1e-4)[0])
    thin = hodgkin_huxley.spike(hodgkin_huxley.RADIUS / 4, cells=100, accuracy=1e-4)[0]
    print(speeds, thin)
    first, second = np.abs(np.diff(speeds))
    assert second < first / 4 and thin == approx(speeds[2] / 2, rel=0.005)


def test_each_bracket_lies_within_the_last():
    lowest, highest = known_error.main((0.03, 0.003)).T
    assert (np.diff(lowest) > 0).all() and (np.diff(highest) < 0).all()
    assert highest[-1] / lowest[-1] < 1.006


def test_the_pumping_test_ends_at_the_steady_state():
    in_the_end, steady = pumping_test.main(count=100, days=1000)
    assert in_the_end == approx(steady, rel=0.02)


def test_the_doublet_cools_as_its_closed_form_does():
    found, exact = geothermal_doublet.main()
    assert found == approx(exact, abs=1.5) and found[-1] < 150
