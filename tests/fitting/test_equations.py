import re

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.integrate import solve_ivp

import wedmd_torch as wk
from tests.orbits import duffing, error, euler_paths, nearest, noisy, orbit
from wedmd_torch.data.arguments import parse
from wedmd_torch.data.channels import Channels
from wedmd_torch.estimation.factors import factorise
from wedmd_torch.estimation.lift import Lift
from wedmd_torch.fitting.candidate import Candidate
from wedmd_torch.fitting.diagnosis.disagreement import difference
from wedmd_torch.fitting.diagnosis.pilot import Units
from wedmd_torch.fitting.finish import finish
from wedmd_torch.fitting.sparse.likeliest import affordable_order, likeliest_drift
from wedmd_torch.fitting.sparse.steps import Steps
from wedmd_torch.fitting.sparse.terms import Terms
from wedmd_torch.forecasters.engine import Engine
from wedmd_torch.forecasters.fitted import Settings
from wedmd_torch.forecasters.flow import Flow
from wedmd_torch.forecasters.map import Map
from wedmd_torch.model.equations import equations
from wedmd_torch.weak import Windows

LORENZ = [{"x1": -10, "x2": 10}, {"x1": 28, "x2": -1, "x1 x3": -1}, {"x3": -8 / 3, "x1 x2": 1}]
OSCILLATOR = np.array([[0, 1], [-4, -0.2]])


def runs(field, start, samples, dt, skip=0):
    times = dt * np.arange(skip, skip + samples)
    return solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-9).y.T


def lorenz(samples, rho=28):
    def field(t, x):
        return [10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return runs(field, [1, 2, 20], samples, 0.05, skip=400)


def terms_of(lines):
    """The printed equations as a coefficient for each monomial."""
    found = []
    for line in lines:
        terms = re.split(r" (?=[+-] )(?![^(]*\))", line.partition(" = ")[2])
        words = (term.replace("- ", "-", term[:2] == "- ").removeprefix("+ ").partition(" ") for term in terms)
        found.append({monomial: float(number) for number, _, monomial in words})
    return found


def close_to(expected, share):
    return [pytest.approx(line, rel=share) for line in expected]


def working(y, dt, u=None):
    record = parse(y, dt, None, u).record
    values, inputs = record.scattered(1 << 14)
    units = Units(Channels.standardised(values), None if u is None else Channels.standardised(inputs))
    return units.encode_record(record), units


def finished(y, windows, order, u=None, refined=False):
    """The equations that the last stage of a fit makes of these choices."""
    record, units = working(y, windows.dt, u)
    lift = Lift(wk.MonomialDictionary(units.channels.size, order, True))
    candidate = Candidate(
        lift, windows, Settings(Map if windows.is_discrete else Flow, np.inf), refined=refined, unblurred=True
    )
    fitted = finish(candidate, factorise(lift, windows, record.segments), record, units, False, 1e-11)
    return terms_of(equations(Engine(fitted), ["x1", "x2", "x3"][: units.channels.size], ["u"]))


@pytest.fixture(scope="module")
def chaos():
    return lorenz(1000)


def test_a_high_order_does_not_soak_up_quadrature_error(chaos):
    assert finished(chaos, Windows(0.05, 4), 5) == close_to(LORENZ, 1e-4)


@pytest.mark.parametrize(("order", "refined", "share"), [(2, False, 0.05), (3, True, 0.01)])
def test_noisy_samples_give_the_seven_terms(chaos, order, refined, share):
    assert finished(noisy(chaos, 0.1), Windows(0.05, 6), order, refined=refined) == close_to(LORENZ, share)


def test_a_hundred_noisy_samples_are_a_quadratic_flow(chaos):
    found = []
    for seed, part in enumerate(np.split(chaos, 10)):
        record, units = working(noisy(part, 1.0, seed), 0.05)
        found.append(likeliest_drift(record, units, Windows(0.05, 6), affordable_order(record)))
    assert sum(each is not None and each.noisy and (each.order, each.terms) == (2, 7) for each in found) >= 7


def test_no_drift_explains_part_of_a_state_or_an_sde(chaos):
    driven = euler_paths(lambda x: x @ OSCILLATOR.T, lambda x: 0.3, [[1, 0]], 2000, 0.05)[0]
    for y in (chaos[:, ::2], noisy(driven, 0.1)):
        record, units = working(y, 0.05)
        assert likeliest_drift(record, units, Windows(0.05, 6), affordable_order(record)) is None


def test_stochastic_van_der_pol_has_four_terms():
    def field(x):
        return np.stack([x[:, 1], 0.5 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)

    starts = np.random.default_rng(0).uniform(-2.5, 2.5, (64, 2))
    y = noisy(euler_paths(field, lambda x: 0.2, starts, 1000, 0.02, substeps=10), 0.1)
    found = finished(y, Windows(0.02, 8, instrument=6), 3)
    assert found == close_to([{"x2": 1}, {"x1": -1, "x2": 0.5, "x1^2 x2": -0.5}], 0.03)


def test_a_map_that_noise_drives_keeps_its_own_terms():
    y, kicks = [np.array([0.1, 0.1])], 0.002 * np.random.default_rng(0).normal(size=(1500, 2))
    for kick in kicks:
        y.append(np.array([1 - 1.2 * y[-1][0] ** 2 + y[-1][1], 0.3 * y[-1][0]]) + kick)
    found = finished(np.array(y), Windows(1.0, 0.5, form="discrete"), 3)
    assert found == close_to([{"": 1, "x2[k]": 1, "x1[k]^2": -1.2}, {"x1[k]": 0.3}], 0.005)


@pytest.mark.parametrize("form", ["continuous", "discrete"])
def test_a_noisy_plant_under_a_held_input_has_the_terms_of_its_flow(form):
    step = scipy.linalg.expm(0.1 * np.array([[0, 1, 0], [-4, -0.2, 1], [0, 0, 0]]))[:2]
    u, y = 1 + np.random.default_rng(0).normal(size=600), [np.zeros(2)]
    for value in u[:-1]:
        y.append(step @ [*y[-1], value])
    found = finished(noisy(np.array(y), 0.02), Windows(0.1, 6, form=form, hold="zero"), 1, u, refined=True)
    assert found == close_to([{"x2": 1}, {"x1": -4, "x2": -0.2, "u": 1}], 0.02)


def test_a_smooth_input_is_followed_between_samples():
    def drive(t):
        return 0.1 + 0.2 * np.sin(0.7 * t) + 0.2 * np.sin(1.9 * t)

    t, y = orbit(lambda t, x: np.add(duffing(t, x), [0, drive(t)]), [1, 0], 40, 0.1)
    expected = [{"x2": 1}, {"x1": -1, "x2": -0.1, "u": 1, "x1^3": 1 / 6}]
    assert finished(y, Windows(0.1, 4), 4, drive(t)) == close_to(expected, 1e-4)


def test_channels_far_from_zero_are_printed_in_the_shorter_form():
    y = orbit(lambda t, x: [x[0] * (2 - 0.1 * x[1]), x[1] * (0.02 * x[0] - 1)], [55, 21], 15, 0.1)[1]
    expected = [{"x1": 2, "x1 x2": -0.1}, {"x2": -1, "x1 x2": 0.02}]
    assert finished(y, Windows(0.1, 6), 2) == close_to(expected, 1e-4)


def test_derivatives_of_a_step_are_those_of_autograd():
    dictionary, rng = wk.MonomialDictionary(2, 3, True), np.random.default_rng(0)
    drift, x = rng.normal(size=(10, 2)), 0.5 * rng.normal(size=(1, 2))

    def moved(x, drift):
        for _ in range(200):
            x = x + 5e-4 * dictionary(x + 2.5e-4 * dictionary(x) @ drift) @ drift
        return x[0]

    by_state, by_drift = torch.autograd.functional.jacobian(moved, (torch.tensor(x), torch.tensor(drift)))
    found = Steps(0.1, 1, None).linearised(Terms(np.array(dictionary.exponents), 2, None, None), drift, x, 8)
    np.testing.assert_allclose(found.by_state[0], by_state[:, 0], atol=1e-5)
    np.testing.assert_allclose(found.by_drift[0], by_drift.flatten(1), atol=1e-5)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_runs_at_different_settings_disagree_and_parts_of_one_do_not(chaos, noise):
    parts = np.split(noisy(chaos, noise), 4)
    assert difference(working(parts, 0.05)[0], Windows(0.05, 6)) is None
    assert difference(working([part[:, ::2] for part in parts], 0.05)[0], Windows(0.05, 6)) is None
    parts[2] = noisy(lorenz(250, rho=35), noise, 1)
    assert 2 in difference(working(parts, 0.05)[0], Windows(0.05, 6)).pair


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize("force", [np.sin, lambda x: np.tanh(5 * x), lambda x: x + 3 * max(x - 0.5, 0)])
def test_runs_of_one_system_agree_though_no_polynomial_fits_it(force, noise):
    paths = [runs(lambda t, x: [x[1], -force(x[0])], [start, 0], 400, 0.05) for start in (0.3, 1.0, 1.2, 2.8)]
    paths = [noisy(path, noise, seed) for seed, path in enumerate(paths)]
    assert difference(working(paths, 0.05)[0], Windows(0.05, 10)) is None


def test_thirty_samples_of_an_oscillator_give_equations_that_agree_with_the_eigenvalues():
    model = wk.fit(np.array([scipy.linalg.expm(0.1 * k * OSCILLATOR)[:, 0] for k in range(30)]), dt=0.1)
    assert model.equations() == ["x1' = 1 x2", "x2' = -4 x1 - 0.2 x2"]
    assert nearest(model.eigenvalues, 2j) == pytest.approx(nearest(np.linalg.eigvals(OSCILLATOR), 2j), abs=1e-8)


def test_a_chaotic_map_is_not_taken_for_noise_about_a_constant():
    x = [0.3]
    for _ in range(400):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    record, units = working(noisy(x, 0.01), 1.0)
    assert likeliest_drift(record, units, Windows(1.0, 6), 3) is None
    found = likeliest_drift(record, units, Windows(1.0, 0.5, form="discrete"), 3)
    assert (found.order, found.terms) == (2, 2)


def test_noise_in_one_channel_alone_is_measured(chaos):
    record, units = working(np.column_stack([chaos[:400, :2], noisy(chaos[:400, 2], 1.0)]), 0.05)
    found = likeliest_drift(record, units, Windows(0.05, 6), 2)
    assert found.terms == 7
    assert found.error == pytest.approx(1 / chaos[:400, 2].std() / 3**0.5, rel=0.1)


@pytest.mark.parametrize("samples", [100, 1000, pytest.param(10_000, marks=pytest.mark.slow)])
def test_default_fit_finds_the_seven_terms_of_lorenz(chaos, samples):
    y = chaos[:samples] if samples <= len(chaos) else lorenz(samples)
    assert terms_of(wk.fit(y, dt=0.05).equations()) == close_to(LORENZ, 1e-3)


@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
def test_default_fit_of_a_hundred_noisy_samples_is_a_quadratic_flow(chaos):
    models = [wk.fit(noisy(part, 1.0, seed), dt=0.05) for seed, part in enumerate(np.split(chaos[:500], 5))]
    assert sum((m.delays, m.forecaster, m.dictionary.order) == (0, "flow", 2) for m in models) >= 3


@pytest.mark.parametrize("samples", [400, pytest.param(6000, marks=pytest.mark.slow)])
def test_runs_that_disagree_get_their_common_order_and_a_warning(samples):
    with pytest.warns(wk.FitWarning) as caught:
        model = wk.fit([lorenz(samples, rho) for rho in (28, 33, 38)], dt=0.05)
    assert any("disagree about their dynamics" in str(warning.message) for warning in caught)
    assert (model.delays, model.dictionary.order) == (0, 2)


def test_a_measured_pendulum_has_the_series_of_its_sine_and_keeps_its_forecast():
    t, y = orbit(lambda t, x: [x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1]], [np.pi / 4, 0], 20, 0.1)
    model = wk.fit(y[:100], dt=0.1)
    expected = [{"x2": 1}, {"x1": -9.81, "x2": -0.1, "x1^3": 9.81 / 6, "x1^5": -9.81 / 120}]
    assert terms_of(model.equations()) == close_to(expected, 0.03)
    assert error(model.forecast(t[100:]), y[100:]) < 1e-3
