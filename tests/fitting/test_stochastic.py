import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.signal import lfilter

import wedmd_torch as wk
from tests.orbits import error, euler_paths, linear_sde, nearest, noisy

CUBIC = wk.MonomialDictionary(1, 3)
ROTATING = np.array([[-0.5, 2.0], [-2.0, -0.5]])
FIXED = {"dictionary": wk.MonomialDictionary(1, 1), "support": 0.3, "estimator": "causal", "forecaster": "linear"}


@pytest.fixture(scope="module")
def ornstein_uhlenbeck():
    return linear_sde(-1.0, 1_000_000, 0.01)


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_default_finds_the_ornstein_uhlenbeck_generator(ornstein_uhlenbeck, noise):
    model = wk.fit(noisy(ornstein_uhlenbeck, noise), dt=0.01, dictionary=CUBIC)
    assert model.summary["choices"]["estimator"] == "causal"
    assert model.eigenvalues[1].real == pytest.approx(-1, rel=0.05)
    assert model.eigenvalues[2].real == pytest.approx(-2, rel=0.1)
    assert float(model.measurement_noise) == pytest.approx(noise, abs=0.02)
    assert float(model.diffusion([0.5])) == pytest.approx(1, rel=0.03)
    # 𝓛x² = 1 − 2x² for the true state. Uncorrected, noise 0.5 would make the constant 1.5.
    assert float(model.generator[0, 2]) == pytest.approx(1, rel=0.12)


def test_least_squares_loses_damping_on_stationary_noise(ornstein_uhlenbeck):
    """G and D of a reversible process are uncorrelated, while the past of a window does predict D."""
    y = ornstein_uhlenbeck[:200_000]
    G, D, Z = wk.WeakKoopmanLayer(torch.nn.Identity(), 0.2).instrumented(torch.tensor(y), dt=0.01)
    assert abs(float(G.T @ D / (G.T @ G))) < 0.01
    assert float(Z.T @ D / (Z.T @ G)) == pytest.approx(1, rel=0.1)
    assert float(wk.solve_generator(G, D, Z)) == pytest.approx(-1, rel=0.1)
    for fixed in ({}, {"support": 0.2, "forecaster": "linear"}):
        with pytest.warns(wk.FitWarning, match="biases least squares"):
            model = wk.fit(y, dt=0.01, dictionary=CUBIC, estimator="least_squares", **fixed)
        assert model.eigenvalues.real.abs().max() < 0.05


def test_weak_instruments_are_dropped_and_counted(ornstein_uhlenbeck):
    y = np.column_stack([ornstein_uhlenbeck[:100_000], np.random.default_rng(1).normal(size=(100_000, 2))])
    model = wk.fit(y, dt=0.01, **FIXED | {"dictionary": wk.MonomialDictionary(3, 1, True)})
    np.testing.assert_allclose(model.eigenvalues, [0, -1], atol=0.15)
    assert model.summary["choices"]["dropped_directions"] == 2


@pytest.mark.slow
def test_rotating_sde_gives_complex_eigenvalues_and_the_conditional_mean():
    model = wk.fit(noisy(linear_sde(ROTATING, 200_000, 0.02), 0.3), dt=0.02)
    assert abs(nearest(model.eigenvalues, 2j) - (-0.5 + 2j)) < 0.05
    assert error(model.simulate([1.0, 0.0], [1.0])[0], scipy.linalg.expm(ROTATING)[:, 0]) < 0.05
    np.testing.assert_allclose(model.diffusion([0.0, 0.0]), np.eye(2), atol=0.05)


def test_error_falls_like_the_root_of_the_length_and_standard_errors_know_it():
    scatter = {}
    for samples in (5000, 80_000):
        models = [
            wk.fit(noisy(linear_sde(-1.0, samples, 0.02, seed), 0.3, seed), dt=0.02, **FIXED) for seed in range(30)
        ]
        scatter[samples] = np.sqrt(np.mean([(float(model.eigenvalues[1].real) + 1) ** 2 for model in models]))
        stated = np.mean([float(model.eigenvalue_errors[1, 0]) for model in models])
        assert stated == pytest.approx(scatter[samples], rel=0.35)
    assert 2.5 < scatter[5000] / scatter[80_000] < 6.5


def test_coloured_measurement_noise_moves_the_instrument_back(ornstein_uhlenbeck):
    colour = lfilter([0.3], [1, -0.7], np.random.default_rng(2).normal(size=(400_000, 1)), axis=0)
    y = ornstein_uhlenbeck[:400_000] + colour
    for gap in (None, 0.2):
        model = wk.fit(y, dt=0.01, gap=gap, **FIXED | {"support": 0.1})
        assert model.eigenvalues[1].real == pytest.approx(-1, rel=0.12)
    assert wk.fit(y, dt=0.01, gap=0.0, **FIXED | {"support": 0.1}).eigenvalues[1].real < -1.5


@pytest.fixture(scope="module")
def multiplicative():
    paths = euler_paths(lambda x: -x, lambda x: np.sqrt(0.5 + 0.25 * x**2), np.zeros((100, 1)), 4000, 0.01)
    return wk.fit(noisy(paths, 0.05), dt=0.01)


def test_state_dependent_diffusion(multiplicative):
    x = np.linspace(-1.2, 1.2, 7)[:, None]
    np.testing.assert_allclose(multiplicative.diffusion(x)[:, 0], 0.5 + 0.25 * x**2, rtol=0.1)


def test_sample_paths_have_the_moments_of_the_sde(multiplicative):
    paths = multiplicative.sample_paths([1.0], [0.0, 0.5, 1.0], paths=4000, seed=1)[..., 0]
    t = np.array([0.0, 0.5, 1.0])
    np.testing.assert_allclose(paths.mean(0), np.exp(-t), atol=0.04)
    np.testing.assert_allclose(paths.square().mean(0), 2 / 7 + 5 / 7 * np.exp(-1.75 * t), atol=0.05)
    first, again, other = (multiplicative.sample_paths([1.0], [0.1], seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_flow_is_noise_free_and_linear_is_the_mean_in_a_double_well():
    starts = np.tile([[-1.0], [1.0]], (50, 1))
    paths = euler_paths(lambda x: x - x**3, lambda x: 0.8, starts, 3000, 0.02)
    y = noisy(paths, 0.2)
    flow = wk.fit(y, dt=0.02, forecaster="flow")
    assert float(flow.simulate([0.5], [10.0])) == pytest.approx(1, abs=0.05)
    linear = wk.fit(y, dt=0.02, forecaster="linear")
    mean = euler_paths(lambda x: x - x**3, lambda x: 0.8, np.ones((5000, 1)), 151, 0.02)[:, -1].mean()
    assert float(linear.simulate([1.0], [3.0])) == pytest.approx(mean, abs=0.06)


def test_interval_of_a_linear_sde_matches_the_closed_form(ornstein_uhlenbeck):
    model = wk.fit(noisy(ornstein_uhlenbeck[:200_000], 0.2), dt=0.01, **FIXED)
    leads = np.array([0.3, 1.0, 4.0])
    for measured in (True, False):
        _, lower, upper = model.forecast_interval(model.spans[0][1] + leads, measurement_noise=measured)
        state = np.sqrt(0.04 * 0.01) * 0.8 * np.exp(-2 * leads)
        expected = 1.645 * np.sqrt((1 - np.exp(-2 * leads)) / 2 + state + 0.04 * measured)
        np.testing.assert_allclose((upper - lower)[:, 0] / 2, expected, rtol=0.1)


def test_coarse_samples_still_give_the_rate():
    model = wk.fit(linear_sde(-1.0, 20_000, 0.7), dt=0.7)
    assert model.eigenvalues[1].real == pytest.approx(-1, rel=0.15)


@pytest.mark.parametrize("estimator", ["causal", "least_squares"])
@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
def test_an_ill_conditioned_dictionary_has_the_spectrum_of_a_good_one_of_the_same_span(ornstein_uhlenbeck, estimator):
    y, choices = ornstein_uhlenbeck[:100_000], FIXED | {"estimator": estimator}
    good = wk.fit(y, dt=0.01, **choices | {"dictionary": wk.HermiteDictionary(1, 4)})
    poor = wk.fit(y + 70, dt=0.01, **choices | {"dictionary": wk.MonomialDictionary(1, 4)})
    assert wk.spectral_distance(poor.eigenvalues, good.eigenvalues) < 1e-3


def test_intervals_of_a_stationary_nonlinear_sde_stay_finite():
    paths = euler_paths(lambda x: x - x**3, lambda x: 1.0, np.zeros((80, 1)), 1250, 0.02, substeps=2)
    model = wk.fit(
        noisy(paths[:, 250:], 0.2)[40:60], dt=0.02, dictionary=wk.MonomialDictionary(1, 5), forecaster="linear"
    )
    _, lower, upper = model.forecast_interval([3.2], history=np.ones(11))
    assert -2.2 < float(lower) < -1.1
    assert 1.3 < float(upper) < 2.2
