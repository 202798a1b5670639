import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn

import wedmd_torch as wk

A = np.array([[-0.1, 2.0, 0.0], [-2.0, -0.1, 0.3], [0.0, 0.0, -0.5]])


def linear_orbit(samples=1000, dt=0.01):
    return torch.tensor(np.stack([scipy.linalg.expm(A * k * dt) @ [1.0, 0.5, 2.0] for k in range(samples)]))


def test_linear_system_generator_is_exact(device):
    dtype, tolerance = (torch.float32, 1e-4) if device.type == "mps" else (torch.float64, 1e-9)
    G, D = wk.WeakKoopmanLayer(nn.Identity(), support=1.0)(linear_orbit().to(dtype).to(device), dt=0.01)
    np.testing.assert_allclose(wk.solve_generator(G, D).cpu(), A.T, atol=tolerance)


def test_duplicated_and_badly_scaled_observables_keep_the_spectrum():
    y = linear_orbit()
    y = torch.cat([y * torch.tensor([1e8, 1.0, 1e-8]), y[:, 1:2], 0 * y[:, :1]], -1)
    L = wk.solve_generator(*wk.WeakKoopmanLayer(nn.Identity(), support=1.0)(y, dt=0.01))
    found = torch.linalg.eigvals(L).numpy()
    assert all(np.abs(found - value).min() < 1e-8 for value in np.linalg.eigvals(A))


@pytest.mark.parametrize(("causal", "ridge"), [(False, 0.0), (False, 1e-3), (True, 0.0)])
def test_gradcheck_through_layer_and_solve(causal, ridge):
    layer = wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 1, True), support=0.8, instrument=0.2)
    noise = 0.01 * torch.randn(40, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = (linear_orbit(40, 0.1)[:, :2] + noise).requires_grad_()
    matrices = layer.instrumented if causal else layer
    assert torch.autograd.gradcheck(lambda y: wk.solve_generator(*matrices(y, dt=0.1), ridge=ridge), y)
    assert torch.autograd.gradcheck(lambda y: wk.weak_residual_loss(*layer(y, dt=0.1), ridge=ridge), y)


def test_gradients_are_finite_at_repeated_and_zero_singular_values():
    G = torch.cat([torch.eye(3), torch.eye(3)[:, :1]], 1).repeat(4, 1).requires_grad_()
    wk.solve_generator(G, G.roll(1, 0)).square().sum().backward()
    assert G.grad.isfinite().all()


def test_whitened_loss_matches_cholesky_and_ignores_shrinking():
    G, D = torch.randn(2, 50, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    residual = D - G @ torch.linalg.pinv(G) @ D
    expected = (residual @ torch.linalg.inv(torch.linalg.cholesky(G.T @ G / 50)).T).square().mean()
    torch.testing.assert_close(wk.weak_residual_loss(1e-3 * G, 1e-3 * D), expected)
    torch.testing.assert_close(wk.weak_residual_loss(G, D, whiten=False), residual.square().mean())


@pytest.mark.parametrize("which", [0, 1])
def test_nan_is_named_before_any_factorisation(which):
    matrices = torch.ones(2, 9, 3)
    matrices[which, 4, 1] = torch.nan
    with pytest.raises(ValueError, match="NaN or inf"):
        wk.solve_generator(*matrices)
