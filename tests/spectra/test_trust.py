import numpy as np
import pytest
import torch

import wedmd_torch as wk
from tests.orbits import SPIRAL, duffing, linear_sde, noisy, orbit

pytestmark = pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")

RINGING = np.array([[-0.04, 2.0], [-2.0, -0.04]])


def fixed(y, dt, order, support, **keywords):
    dictionary = wk.MonomialDictionary(np.shape(y)[-1], order, total_degree=True)
    return wk.fit(y, dt=dt, dictionary=dictionary, support=support, forecaster="linear", **keywords)


def trusted(model):
    """The trusted eigenvalues of the upper half-plane, less the constant, the smallest first."""
    values = model.eigenvalues[model.trusted].numpy()
    return np.array(sorted(values[(values.imag >= 0) & (abs(values) > 1e-8)], key=abs))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_harmonics_of_an_orbit_are_trusted_and_noise_modes_are_not(noise):
    t = 0.02 * np.arange(5000)
    found = trusted(fixed(noisy(np.c_[np.cos(t), np.sin(t)], noise), 0.02, 5, 2.0))
    assert len(found) >= 3
    np.testing.assert_allclose(found, 1j * np.arange(1, len(found) + 1), atol=0.1)


def test_nothing_in_white_noise_is_trusted():
    for seed in range(5):
        model = fixed(np.random.default_rng(seed).normal(size=(1500, 3)), 1.0, 2, 12.0)
        assert len(trusted(model)) == 0
    assert "bears none of these modes out" in str(model)


@pytest.mark.parametrize("seed", range(4))
def test_an_undamped_mode_of_a_noise_driven_record_is_not_trusted_but_its_damped_estimate_is(seed):
    y = noisy(linear_sde(RINGING, 10_000, 0.1, seed), 0.1, seed)
    undamped, damped = (fixed(y, 0.1, 1, 1.0, estimator=name) for name in ("least_squares", "causal"))
    assert undamped.damping_ratios.abs().max() < 0.002 and len(trusted(undamped)) == 0
    np.testing.assert_allclose(trusted(damped), [-0.04 + 2j], atol=0.03)


def test_slow_modes_of_an_sde_are_trusted_although_their_residual_is_large():
    model = fixed(noisy(linear_sde(-1.0, 60_000, 0.05), 0.05), 0.05, 2, 0.4, estimator="causal")
    np.testing.assert_allclose(trusted(model), [-1, -2], rtol=0.15)
    assert model.residual_bounds[1] > 0.8


def test_growth_is_trusted_only_where_the_record_grows():
    growing = noisy(orbit(lambda t, y: -SPIRAL @ y, [1, 0], 20, 0.02)[1], 0.05)
    np.testing.assert_allclose(trusted(fixed(growing, 0.02, 1, 1.0)), [0.1 + 2j], atol=0.01)
    # An oscillation that is switched on has gained energy, which least squares takes for growth.
    t = 0.02 * np.arange(5000)
    model = fixed(noisy(np.c_[np.cos(2 * t), np.sin(2 * t)] * np.tanh((t[:, None] / 60) ** 8), 0.01), 0.02, 1, 1.0)
    assert model.eigenvalues.real.max() > 0.01 and len(trusted(model)) == 0


def test_artefacts_of_a_dictionary_are_not_trusted():
    y = orbit(duffing, [1, 0], 24, 0.02)[1]
    model = wk.fit(y, dt=0.02, dictionary=wk.MonomialDictionary(2, 4), support=1.0, forecaster="linear")
    a, b = np.mgrid[:8, :8].reshape(2, -1)
    lattice = -0.05 * (a + b) + 0.99875j * (a - b)
    values = model.eigenvalues.numpy()
    off = np.abs(values[:, None] - lattice).min(1) > 0.06 * np.abs(values) + 0.02
    assert off.sum() >= 4 and not model.trusted[off].any()
    assert np.abs(trusted(model) - (-0.05 + 0.99875j)).min() < 0.01


def test_a_forecaster_can_speak_against_a_mode(monkeypatch):
    model = fixed(orbit(lambda t, y: SPIRAL @ y, [1, 0], 10, 0.02)[1], 0.02, 1, 1.0)
    monkeypatch.setattr(model._forecaster, "borne_out", lambda: torch.tensor([True, False, False]))
    assert model.trusted.tolist() == [True, False, False]


def test_the_table_has_every_eigenvalue_once_and_leads_with_the_trusted():
    y = np.c_[noisy(orbit(lambda t, y: SPIRAL @ y, [1, 0], 20, 0.02)[1], 0.01), noisy(np.zeros((1001, 2)), 1.0, 1)]
    model = fixed(y, 0.02, 1, 1.0)
    table = model.mode_table()
    assert sorted(row["index"] for row in table) == list(range(5))
    assert [complex(row["real"], row["imag"]) for row in table] == [model.eigenvalues[row["index"]] for row in table]
    assert [row["trusted"] for row in table] == [True, True, True, False, False]
    assert [row["imag"] for row in table[:2]] == pytest.approx([2, -2], abs=0.01)
    assert [row["damping_ratio"] for row in table[:3]] == pytest.approx([0.0499, 0.0499, 0], abs=2e-3)


def test_a_mode_that_is_too_fast_for_the_step_is_said_to_be():
    n = np.arange(400)[:, None] * [0.3, 2.3]
    model = fixed(np.c_[np.cos(n), np.sin(n)], 1.0, 1, 16.0)
    assert sorted((round(row["imag"], 1), row["too_fast"]) for row in model.mode_table())[-2:] == [
        (0.3, False),
        (2.3, True),
    ]
    assert "1 mode is too fast for the step" in model.describe()


def test_a_decay_that_is_over_within_the_first_window_is_measured_and_trusted():
    slow, fast = np.exp(-np.outer([0.1, 60], 0.01 * np.arange(1000)))
    model = wk.fit(noisy(np.c_[slow + fast, slow - fast], 1e-3), dt=0.01, delays=0, form="continuous")
    np.testing.assert_allclose(trusted(model), [-0.1, -60], rtol=0.01)


def test_the_mode_of_a_short_driven_record_is_trusted():
    t, y = orbit(lambda t, y: RINGING @ y + [0, np.sin(0.7 * t) + np.cos(3.1 * t)], [0, 0], 15, 0.05)
    model = fixed(noisy(y, 0.01), 0.05, 1, 1.0, u=np.sin(0.7 * t) + np.cos(3.1 * t))
    np.testing.assert_allclose(trusted(model), [-0.04 + 2j], atol=0.01)


def test_a_peak_that_long_delays_pick_out_of_white_noise_is_not_trusted():
    linear = wk.MonomialDictionary(4, 1, total_degree=True)
    for seed in range(4):
        y = np.random.default_rng(seed).normal(size=2000)
        assert len(trusted(wk.fit(y, dt=1, delays=200, dictionary=linear, support=8, forecaster="linear"))) == 0
