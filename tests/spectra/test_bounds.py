import numpy as np
import pytest
import torch

import wedmd_torch as wk
from tests.orbits import SPIRAL, noisy, orbit, spiral

DT = 0.02
TIMES = DT * np.arange(4000)
CIRCLE = np.c_[np.cos(TIMES), np.sin(TIMES)]
QUINTICS = wk.MonomialDictionary(2, 5, total_degree=True)


def fixed(y, dictionary=QUINTICS, support=2.0, dt=DT, **keywords):
    return wk.fit(y, dt=dt, dictionary=dictionary, support=support, forecaster="linear", **keywords)


def from_harmonics(z):
    return np.abs(z - 1j * np.round(np.imag(z)))


def at(model, values):
    return np.abs(model.eigenvalues.numpy()[:, None] - np.atleast_1d(values)).argmin(0)


@pytest.mark.parametrize("support", [0.2, 2.0])
@pytest.mark.parametrize("noise", [0.0, 0.05, 0.2])
def test_no_eigenvalue_is_further_from_the_spectrum_than_its_bound(noise, support):
    model = fixed(noisy(CIRCLE, noise), support=support)
    slack = 2 * model.eigenvalue_errors.norm(dim=1).numpy() + 1e-7
    assert (from_harmonics(model.eigenvalues.numpy()) <= model.residual_bounds.numpy() + slack).all()


def test_bounds_of_true_modes_are_under_half_those_of_resdmd_at_its_best_lag():
    y, modes = noisy(CIRCLE, 0.1), 1j * np.arange(1, 4)
    model, lifted = fixed(y), QUINTICS(torch.tensor(y)).numpy()
    white = np.linalg.qr(lifted)[0]
    for mode, bound in zip(modes, model.residual_bounds[at(model, modes)], strict=True):
        # The least residual of any observable at the true multiplier, up to the lag at which the mode aliases.
        lags = np.geomspace(1, np.pi / abs(mode) / DT, 8).astype(int)
        residuals = (white[lag:] - np.exp(mode * lag * DT) * white[:-lag] for lag in lags)
        assert bound < 0.5 * min(
            np.linalg.svd(r, compute_uv=False)[-1] / (lag * DT) for r, lag in zip(residuals, lags, strict=True)
        )


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-4), (0.1, 0.08)])
def test_the_pseudospectrum_is_the_distance_to_the_spectrum(noise, tolerance):
    z = np.linspace(-0.5, 0.5, 7)[:, None] + 1j * np.linspace(-2.5, 2.5, 31)
    model = fixed(noisy(CIRCLE, noise))
    # Over 13 periods, the harmonics are orthogonal only to a few per cent.
    np.testing.assert_allclose(model.pseudospectrum(z), from_harmonics(z), rtol=0.03, atol=tolerance)
    assert (model.pseudospectrum(model.eigenvalues) <= model.residual_bounds + 1e-12).all()


def test_noise_is_cancelled_in_delay_coordinates():
    model = fixed(noisy(np.cos(3 * TIMES), 0.3), wk.MonomialDictionary(2, 2, total_degree=True), delays=40, support=1.0)
    first = at(model, 3j)
    assert abs(model.eigenvalues[first] - 3j) < model.residual_bounds[first] < 0.25 * model.mode_residuals[first]


def test_the_part_of_an_input_is_no_residual():
    t, y = orbit(lambda t, y: SPIRAL @ y + [0, np.sin(0.7 * t) + np.cos(3.1 * t)], [1, 0], 40, DT)
    model = fixed(y, wk.MonomialDictionary(2, 1, total_degree=True), u=np.sin(0.7 * t) + np.cos(3.1 * t))
    assert model.residual_bounds.max() < 1e-6
    assert model.pseudospectrum(0.2 + 2j) == pytest.approx(0.3, abs=0.03)


def test_no_test_function_reaches_across_two_trajectories():
    paths = [
        noisy(orbit(spiral, start, 8, DT)[1], 0.02, seed) for seed, start in enumerate([[1, 0], [0, 2], [-1, 1]] * 2)
    ]
    model = fixed(paths, wk.MonomialDictionary(2, 1, total_degree=True), support=0.4)
    assert model.residual_bounds.max() < 0.02


def test_the_shortest_record_has_bounds():
    model = fixed(CIRCLE[:120:10], wk.MonomialDictionary(2, 1, total_degree=True), support=1.6, dt=0.2)
    # All that is left is the error of quadrature.
    np.testing.assert_allclose(model.residual_bounds, from_harmonics(model.eigenvalues.numpy()), rtol=0.01, atol=1e-12)
    assert model.pseudospectrum(1j) < 0.01


def test_the_pseudospectrum_takes_any_shape_and_follows_the_model(device):
    model = fixed(torch.tensor(CIRCLE[:800], dtype=torch.float32), wk.MonomialDictionary(2, 1)).to(device)
    with torch.device("meta"):
        results = [model.pseudospectrum(z) for z in (0.5, [[1j, 2j]], np.zeros((0, 3)), model.eigenvalues)]
        results += [model.residual_bounds, model.damping_ratios]
        assert model.trusted.device.type == device.type
    assert [tuple(result.shape) for result in results] == [(), (1, 2), (0, 3), (4,), (4,), (4,)]
    assert {(result.dtype, result.device.type) for result in results} == {(torch.float32, device.type)}
    with pytest.raises(ValueError, match="finite complex rates"):
        model.pseudospectrum([np.nan])
    with pytest.raises(TypeError, match="complex numbers"):
        model.pseudospectrum("wide")


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("angle", [0.4, 2.0, np.pi])
def test_bounds_hold_for_a_rotation_map_up_to_the_fastest_mode(angle, noise):
    n = np.arange(3000)
    y = noisy(np.c_[np.cos(angle * n + 0.3), np.sin(angle * n + 0.3)], noise)
    model = fixed(y, wk.MonomialDictionary(2, 1, total_degree=True), support=1.0, dt=1.0, form="discrete")
    distance = np.abs(model.eigenvalues.numpy()[:, None] - 1j * angle * np.array([-1, 0, 1])).min(1)
    assert (distance <= model.residual_bounds.numpy() + 2 * model.eigenvalue_errors.norm(dim=1).numpy() + 1e-9).all()
    assert model.residual_bounds[at(model, 1j * angle)] < 0.4 * noise + 1e-9
    assert model.pseudospectrum(1j * angle) < 0.2 * noise + 1e-6
