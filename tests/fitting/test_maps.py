"""The discrete form without inputs."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import wedmd_torch as wk
from tests.orbits import SPIRAL, error, nearest, noisy, orbit, spiral

pytestmark = pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
STEPS = np.arange(40.0)
ALTERNATING = np.c_[(-0.95) ** STEPS, 0.9**STEPS] @ [[1, 0.5], [0.3, 1]]


def iterated(step, start, count):
    states = [np.array(start, dtype=float)]
    for _ in range(count - 1):
        states.append(np.array(step(*states[-1])))
    return np.array(states)


def henon(x, y):
    return [1 - 1.4 * x * x + y, 0.3 * x]


@pytest.mark.parametrize("rate", [3.9, 4.0])
def test_the_logistic_map_is_exact_even_where_its_spectrum_is_that_of_noise(rate):
    x = iterated(lambda x: [rate * x * (1 - x)], [0.3], 505)
    model = wk.fit(x[:500], dt=1.0, names=["x"])
    assert model.equations() == [f"x[k+1] = {rate:g} x[k] - {rate:g} x[k]^2"]
    np.testing.assert_allclose(model.forecast(np.arange(505)), x, atol=1e-10)
    np.testing.assert_allclose(model.drift(x[:5]), np.diff(x[:6], axis=0), atol=1e-12)
    jacobian = torch.autograd.functional.jacobian(lambda x: model.simulate(x, [2.0]), torch.tensor(x[0]))
    assert float(jacobian) == pytest.approx(rate**2 * (1 - 2 * x[0, 0]) * (1 - 2 * x[1, 0]))
    with pytest.raises(ValueError, match="cannot be run backwards"):
        model.simulate([0.3], [-1.0])


def test_one_channel_of_a_map_is_a_map_of_its_lags():
    x = iterated(henon, [0.1, 0.1], 400)[:, 0]
    assert wk.fit(x, dt=1.0, names=["x"]).equations() == ["x[k+1] = 1 + 0.3 x[k-1] - 1.4 x[k]^2"]


def test_a_noisy_map_is_forecast_a_few_steps_with_intervals_that_cover():
    clean = iterated(henon, [0.1, 0.1], 900)
    y = noisy(clean, 0.005)
    model = wk.fit(y[:600], dt=1.0, horizon=4.0)
    histories = np.stack([y[k : k + 20] for k in range(600, 870, 9)])
    mean, lower, upper = (part.numpy() for part in model.forecast_interval([20, 21], history=histories))
    truth = np.stack([y[k + 20 : k + 22] for k in range(600, 870, 9)])
    assert model.forecaster == "map"
    assert error(mean, truth) < 0.05
    assert ((lower < truth) & (truth < upper)).mean() > 0.8
    assert np.median(upper - lower) < 0.2


@pytest.mark.parametrize("choices", [{}, {"forecaster": "modal"}, {"forecaster": "map"}])
def test_a_negative_multiplier_is_exact(choices):
    model = wk.fit(ALTERNATING, dt=0.5, **choices)
    np.testing.assert_allclose(np.exp(0.5 * model.eigenvalues.numpy()), [1, -0.95, 0.9], atol=1e-10)
    assert float(model.frequencies[1]) == pytest.approx(1)
    np.testing.assert_allclose(model.forecast(0.5 * STEPS), ALTERNATING, atol=1e-6)
    np.testing.assert_allclose(model.simulate(ALTERNATING[0], 0.5 * STEPS), ALTERNATING, atol=1e-10)
    np.testing.assert_allclose(
        model.linear_forecaster()(torch.tensor(ALTERNATING[0]), 0.5 * torch.tensor(STEPS)), ALTERNATING, atol=1e-9
    )


@pytest.mark.parametrize("samples", [2, 3])
def test_snapshot_pairs_are_enough(samples):
    starts = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    model = wk.fit(np.stack([iterated(henon, start, samples) for start in starts]), dt=1.0, names=["x", "y"])
    assert model.equations() == ["x[k+1] = 1 + 1 y[k] - 1.4 x[k]^2", "y[k+1] = 0.3 x[k]"]
    assert model.summary["validation"]["error"] < 1e-10
    with pytest.raises(ValueError, match="form='discrete' takes stretches as short as two"):
        wk.fit(np.stack([starts, starts], 1), dt=1.0, dictionary=wk.MonomialDictionary(2, 2))


def test_width_one_is_edmd_in_fit_and_in_a_stream():
    y, dictionary = np.random.default_rng(0).normal(size=(30, 5, 2)), wk.MonomialDictionary(2, 2, True)
    lifted = dictionary(torch.tensor(y)).numpy()
    expected = np.linalg.lstsq(np.vstack(lifted[:, :-1]), np.vstack(lifted[:, 1:]))[0]
    choices = {"form": "discrete", "estimator": "least_squares", "forecaster": "linear"}
    for model in [
        wk.fit(y, dt=0.1, dictionary=dictionary, support=0.1, **choices),
        wk.StreamingFit(dictionary, 0.1, 0.1, **choices).partial_fit(y).model(),
    ]:
        np.testing.assert_allclose(np.eye(6) + 0.1 * model.generator.numpy(), expected, atol=1e-10)
        assert wk.spectral_distance(torch.exp(0.1 * model.eigenvalues), np.linalg.eigvals(expected)) < 1e-10


@pytest.mark.parametrize("forecaster", ["linear", "modal"])
def test_a_sampled_flow_gives_its_rates_its_equations_and_the_times_between_samples(forecaster):
    t, y = orbit(spiral, [1, 0.5], 30, 0.25)
    model = wk.fit(y[:100:4], dt=1.0, form="discrete", forecaster=forecaster, names=["x", "y"])
    assert abs(nearest(model.eigenvalues, 2j) - (-0.1 + 2j)) < 1e-9
    assert model.equations() == ["x' = -0.1 x + 2 y", "y' = -2 x - 0.1 y"]
    np.testing.assert_allclose(model.drift(y), y @ SPIRAL.T, atol=1e-8)
    np.testing.assert_allclose(model.forecast(t), y, atol=1e-6)
    np.testing.assert_allclose(model.simulate(y[20], t - t[20]), y, atol=1e-8)


def test_a_noise_driven_map_gives_its_kicks_its_errors_and_its_paths():
    y = lfilter([0.5], [1, 0.6], np.random.default_rng(0).normal(size=20_000))
    choices = {"form": "discrete", "support": 2.0, "estimator": "causal", "forecaster": "map"}
    model = wk.fit(y, dt=2.0, dictionary=wk.MonomialDictionary(1, 1), **choices)
    multiplier = np.exp(2 * model.eigenvalues[1].item()).real
    assert multiplier == pytest.approx(-0.6, abs=0.03)
    # The scatter of an AR(1) coefficient whose instrument is the sample before, carried through the logarithm.
    assert float(model.eigenvalue_errors[1, 0]) == pytest.approx(np.sqrt(0.64 / 20_000) / 0.6**2 / 2, rel=0.35)
    assert 2 * float(model.diffusion([0.0])) == pytest.approx(0.25, rel=0.1)
    paths = model.sample_paths([1.0], [2.0, 4.0], paths=4000)[..., 0]
    np.testing.assert_allclose(paths.mean(0), [-0.6, 0.36], atol=0.05)
    np.testing.assert_allclose(paths.var(0), [0.25, 0.34], rtol=0.15)
