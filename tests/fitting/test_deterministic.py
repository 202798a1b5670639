import numpy as np
import pytest
import torch

import wedmd_torch as wk
from tests.orbits import SPIRAL, duffing, error, nearest, noisy, orbit, spiral, van_der_pol

pytestmark = pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
PAPER = {"support": "mode_error", "estimator": "least_squares", "forecaster": "modal", "max_mode_error": 0.1}


@pytest.mark.parametrize("choices", [{}, {"dictionary": wk.MonomialDictionary(2, 2, True)}])
def test_linear_system_spectrum_is_exact(choices):
    model = wk.fit(orbit(spiral, [1, 0.5], 20, 0.01)[1], dt=0.01, **choices)
    assert abs(nearest(model.eigenvalues, -0.1 + 2j) - (-0.1 + 2j)) < 1e-8
    assert model.delays == 0


def test_ten_samples_a_period_are_enough():
    dt = np.pi / 10
    model = wk.fit(orbit(spiral, [1, 0.5], 20, dt)[1], dt=dt)
    assert abs(nearest(model.eigenvalues, -0.1 + 2j) - (-0.1 + 2j)) < 0.01 * 0.1


@pytest.mark.parametrize(("field", "start", "duration"), [(duffing, [1, 0], 20), (van_der_pol, [3, 0], 40)])
def test_the_papers_algorithm_stays_within_one_percent(field, start, duration):
    t, y = orbit(field, start, duration, 0.002)
    model = wk.fit(y[: int(0.9 * len(t))], dt=0.002, dictionary=wk.MonomialDictionary(2, 5), **PAPER)
    for found in (model.forecast(t), model.simulate(y[0], t)):
        assert (np.linalg.norm(found.numpy() - y, axis=1) / np.linalg.norm(y, axis=1)).max() < 0.01
    assert torch.equal(model.kept, model.mode_errors < 0.1)


@pytest.mark.parametrize(
    ("field", "start", "duration", "bound"), [(duffing, [1, 0], 20, 0.04), (van_der_pol, [3, 0], 40, 0.01)]
)
def test_default_forecasts_noisy_orbits(field, start, duration, bound):
    t, y = orbit(field, start, duration, 0.01)
    cut = int(0.9 * len(t))
    models = [wk.fit(noisy(y, 0.1, seed)[:cut], dt=0.01) for seed in range(3)]
    assert np.median([error(model.forecast(t[cut:]), y[cut:]) for model in models]) < bound
    assert error(models[0].forecast(t[:cut]), y[:cut]) < bound
    assert all(model.summary["choices"]["estimator"] == "least_squares" for model in models)
    np.testing.assert_allclose(models[0].measurement_noise, 0.1, rtol=0.1)


@pytest.fixture(scope="module")
def trials():
    paths = [orbit(duffing, start, length, 0.02)[1] for start, length in [([1.5, 0], 20), ([0, 1], 14), ([-1, 1], 17)]]
    paths = [noisy(path, 0.02, seed) for seed, path in enumerate(paths)]
    return paths, wk.fit(paths, dt=0.02)


@pytest.mark.parametrize("shifted", [False, True])
def test_units_offsets_and_order_change_nothing_else(trials, shifted):
    """But for whether zero is the system's own: terms that vanish there are dropped, which is within the noise."""
    paths, own = trials
    scale, shift, times = np.array([1e6, 1e-6]), np.array([3e9, 1e-2]) * shifted, np.linspace(0, 25, 40)
    model = wk.fit([p + 50 for p in paths], dt=0.02) if shifted else own
    other = wk.fit([p * scale + shift for p in paths[::-1]], t=[1e6 + 20.0 * np.arange(len(p)) for p in paths[::-1]])
    np.testing.assert_allclose(other.eigenvalues * 1e3, model.eigenvalues, atol=1e-5)
    found = (other.forecast(1e6 + 1e3 * times).numpy()[::-1] - shift) / scale
    np.testing.assert_allclose(found, model.forecast(times) - 50 * shifted, atol=1e-5)
    np.testing.assert_allclose(found, own.forecast(times), atol=0.005)


def test_ragged_trials_give_the_drift_and_unseen_orbits(trials):
    t, y = orbit(duffing, [1, -0.7], 10, 0.1)
    model = trials[1]
    assert error(model.simulate([1, -0.7], t), y) < 0.01
    assert error(model.drift(y), np.array(duffing(0, y.T)).T) < 0.01
    assert error(model.forecast(t[50:], history=noisy(y[:50], 0.02), history_times=t[:50]), y[50:]) < 0.05


def test_float32_constant_and_duplicated_channels_work():
    t, y = orbit(spiral, [1, 0.5], 20, 0.01)
    wide = np.column_stack([np.full(len(t), 7.0), y, 3 * y[:, 0] + 1])
    model = wk.fit(torch.tensor(wide[:1500], dtype=torch.float32), dt=0.01)
    forecast = model.forecast(t)
    assert (forecast.dtype, model.eigenvalues.dtype) == (torch.float32, torch.complex64)
    np.testing.assert_allclose(forecast, wide, atol=1e-4)


def test_no_window_crosses_between_trajectories():
    paths = [orbit(spiral, start, length, 0.01)[1] for start, length in [([1, 0], 1.5), ([-50, 9], 2.33), ([0, 4], 3)]]
    fixed = {"support": 1.0, "estimator": "least_squares", "forecaster": "linear"}
    model = wk.fit(paths, dt=0.01, dictionary=torch.nn.Identity(), **fixed)
    np.testing.assert_allclose(model.generator, SPIRAL.T, atol=1e-8)


def test_equations_are_in_the_users_variables_and_units():
    model = wk.fit([orbit(duffing, start, 20, 0.01)[1] for start in ([2, 0], [0, -1])], dt=0.01, names=["x", "v"])
    assert model.equations() == ["x' = 1 v", "v' = -1 x - 0.1 v + 0.16667 x^3"]


def test_a_long_oversampled_record_is_searched_at_a_lower_rate():
    t = np.arange(200_000) * 1e-3
    model = wk.fit(noisy(np.cos(t) + 0.5 * np.cos(2.7 * t), 0.5), dt=1e-3)
    later = 200 + np.linspace(0, 30, 100)
    assert error(model.forecast(later)[:, 0], np.cos(later) + 0.5 * np.cos(2.7 * later)) < 0.03


def test_fixed_choices_are_kept_and_equal_the_layer():
    y = noisy(orbit(duffing, [2, 0], 20, 0.01)[1], 0.01)
    dictionary = wk.LegendreDictionary(2, 3, True)
    model = wk.fit(y, dt=0.01, dictionary=dictionary, support=0.8, overlap=0.5, estimator="least_squares")
    L = wk.solve_generator(*wk.WeakKoopmanLayer(dictionary, 0.8, 0.5)(torch.tensor(y), dt=0.01))
    np.testing.assert_allclose(model.generator, L, atol=1e-8)
    assert model.summary["choices"]["support"] == pytest.approx(0.8)
    assert model.summary["validation"]["skill"] > 0.8


@pytest.mark.parametrize(
    ("y", "keywords", "kind", "message"),
    [
        (np.array([1.0, np.inf] * 30), {"dt": 1}, ValueError, "inf in row 1"),
        (np.full(60, np.nan), {"dt": 1}, ValueError, "all NaN"),
        (np.arange(2.0), {"dt": 1}, ValueError, "Too few samples"),
        (np.ones((2, 900)), {"dt": 1}, ValueError, "Rows are time"),
        (np.ones((2, 2, 9, 2)), {"dt": 1, "sample_shape": (2,)}, ValueError, "shaped"),
        (np.ones(60), {"dt": 1}, ValueError, "constant"),
        (np.arange(60.0), {}, ValueError, "Give dt"),
        (np.arange(60.0), {"t": np.arange(60)[::-1]}, ValueError, "strictly increasing"),
        (np.arange(60.0), {"t": np.arange(59)}, ValueError, "one time for each"),
        (np.arange(60.0), {"dt": 1, "suport": 3}, TypeError, "suport"),
        (np.arange(60.0), {"dt": 1, "support": 100}, ValueError, "needs 101 samples"),
        (np.arange(60.0), {"dt": 1, "estimator": "ols"}, ValueError, "estimator must be one of"),
        (np.arange(60.0), {"dt": 1, "forecaster": "flow", "max_mode_error": 1}, ValueError, "filters the modal"),
        (np.arange(60.0), {"dt": 1, "delays": 59}, ValueError, "delays=59"),
        (np.arange(60.0), {"dt": 1, "u": np.ones(59)}, ValueError, "one row for each"),
        (np.arange(60.0), {"dt": 1, "dictionary": wk.MonomialDictionary(2, 2)}, ValueError, "dictionary takes"),
        (np.arange(60.0), {"dt": 1, "u": np.arange(60.0) * 1j}, TypeError, "complex"),
        ([np.ones((60, 2)), np.ones((60, 3))], {"dt": 1}, ValueError, "3 channels"),
    ],
)
def test_bad_input_is_named(y, keywords, kind, message):
    with pytest.raises(kind, match=message):
        wk.fit(y, **keywords)


@pytest.mark.parametrize("samples", [10, 12, 15])
def test_a_short_straight_line_is_continued(samples):
    model = wk.fit(3 + 2 * np.arange(float(samples)), dt=1.0)
    assert model.forecast([samples + 2.0]).item() == pytest.approx(3 + 2 * (samples + 2))
