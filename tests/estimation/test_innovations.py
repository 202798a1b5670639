from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.shaken import conditioned, joint_gaussian
from wedmd_torch.estimation import window_state
from wedmd_torch.estimation.innovations import Innovations, recurrence
from wedmd_torch.estimation.modal_form import ModalForm
from wedmd_torch.estimation.smoothing import denoised, white_noise


def tensors(*arrays):
    return (torch.tensor(array, dtype=torch.float64) for array in arrays)


RNG = np.random.default_rng(0)
SYSTEM = Innovations(
    *tensors(
        [[0.8, 0.5, 0], [-0.5, 0.8, 0], [0.1, 0, -0.4]],
        RNG.normal(size=(2, 3)),
        RNG.normal(size=(3, 2)),
        RNG.normal(size=(2, 2)),
        0.15 * RNG.normal(size=(2, 3)),
        [[1, 0.3], [0.3, 0.5]],
        [1, -2, 0.5],
        np.diag([2, 1, 0.5]),
    )
).with_stable_filter()
Y, U = tensors(RNG.normal(size=(25, 2)), RNG.normal(size=(30, 1)))


def spectrum(system, angles):
    A, C, K, noise = (getattr(system, name).numpy() for name in ("A", "C", "K", "noise"))
    transfers = [np.eye(len(K)) + K @ np.linalg.solve(np.exp(1j * angle) * np.eye(len(A)) - A, C) for angle in angles]
    return np.array([H.conj().T @ noise @ H for H in transfers])


@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_the_recurrence_is_the_loop(count):
    pushes, state, states = torch.tensor(RNG.normal(size=(2, count, 3))), 0 * SYSTEM.prior_mean, []
    for push in pushes.unbind(1):
        states.append(state := state @ SYSTEM.A + push)
    torch.testing.assert_close(recurrence(pushes, SYSTEM.A), torch.stack(states, 1))


@pytest.mark.parametrize("count", [2, 25])
def test_forecasts_and_their_variances_are_the_gaussian_conditional(count):
    measured = np.vstack([Y[:count], np.full((5, 2), np.nan)])
    mean, variances = conditioned(*joint_gaussian(SYSTEM, U[: count + 5].numpy()), measured)
    run = SYSTEM.filter(Y[:count], U[:count])
    np.testing.assert_allclose(SYSTEM.driven(run.states[-1], U[count : count + 5])[1], mean[count:], atol=1e-8)
    covariances = ModalForm.of(SYSTEM).covariances(run.belief, torch.arange(5.0), torch.zeros(3))
    np.testing.assert_allclose(covariances.diagonal(dim1=1, dim2=2), variances[count:], atol=1e-8)


def test_the_pieces_of_the_deviance_make_the_gaussian_likelihood():
    mean, covariance = joint_gaussian(SYSTEM, U[:25].numpy())
    missed = (Y.numpy() - mean).ravel()
    run = SYSTEM.filter(Y, U[:25])
    squares = (run.errors @ SYSTEM.whitener).square().sum() + run.shift.square().sum()
    assert float(squares) == pytest.approx(missed @ np.linalg.solve(covariance, missed))
    assert float(25 * SYSTEM.noise.logdet() + run.narrowing) == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_the_smoother_is_the_gaussian_conditional_of_the_signal():
    mean, covariance = joint_gaussian(SYSTEM, U[:25].numpy())
    white = white_noise(SYSTEM)
    expected = Y - torch.tensor(np.linalg.solve(covariance, (Y.numpy() - mean).ravel())).view(25, 2) * white
    torch.testing.assert_close(denoised(SYSTEM, Y, SYSTEM.filter(Y, U[:25]).errors, white), expected)


def test_the_white_noise_just_touches_the_spectrum():
    left = spectrum(SYSTEM, np.linspace(0, np.pi, 1000)) - np.diag(white_noise(SYSTEM))
    assert np.linalg.eigvalsh(left).min() == pytest.approx(0, abs=1e-3)


def test_a_filter_that_would_blow_up_is_replaced_by_one_of_the_same_spectrum():
    wild = replace(SYSTEM, K=20 * SYSTEM.K)
    tame = wild.with_stable_filter()
    assert torch.linalg.eigvals(wild.memory).abs().max() > 1 > torch.linalg.eigvals(tame.memory).abs().max()
    np.testing.assert_allclose(spectrum(tame, [0, 0.6, 2]), spectrum(wild, [0, 0.6, 2]), rtol=1e-6)


def test_the_effect_of_the_inputs_is_found_again():
    u = torch.tensor(np.random.default_rng(1).normal(size=(20_000, 1)))
    errors = torch.tensor(np.random.default_rng(2).multivariate_normal([0, 0], SYSTEM.noise.numpy(), 20_000))
    pushed = torch.nn.functional.pad(recurrence(errors @ SYSTEM.K, SYSTEM.A), (0, 0, 1, -1))
    y = SYSTEM.driven(SYSTEM.prior_mean, u)[1] + pushed @ SYSTEM.C + errors
    found = replace(SYSTEM, B=0 * SYSTEM.B, D=0 * SYSTEM.D).with_fitted_inputs([(y[None], u[None])])
    torch.testing.assert_close(found.B[1], SYSTEM.B[1], atol=0.03, rtol=0)
    torch.testing.assert_close(found.D[1], SYSTEM.D[1], atol=0.03, rtol=0)


def test_the_state_of_a_window_is_that_of_the_filter():
    modal = ModalForm.of(SYSTEM)
    state = window_state.WindowState.of(modal, 6)
    vague = replace(SYSTEM, prior_covariance=window_state.VAGUENESS * SYSTEM.prior_covariance)
    present = Y[:6].flatten() @ state.samples + U[:6].flatten() @ state.inputs + state.offset
    following = present @ SYSTEM.A + SYSTEM.B[0] + U[5] @ SYSTEM.B[1:]
    torch.testing.assert_close(following, vague.filter(Y[:6], U[:6]).states[-1])
