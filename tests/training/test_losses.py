import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from wedmd_torch.training import forecast_loss, reconstruction_loss, stability_penalty
from wedmd_torch.training.losses import propagate


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    "L",
    [double([-0.1, 100], [-100, -0.1]), double([-1, 1], [0, -1]), double([-1e3, 1], [0, 1e-9])],
    ids=["fast", "defective", "stiff"],
)
def test_propagation_matches_scipy(L):
    times = double(0, 1e-6, 0.3, 10)
    expected = np.stack([expm(time * L.numpy()) for time in times.tolist()], 1)
    np.testing.assert_allclose(propagate(torch.eye(2).double(), L, times), expected, atol=1e-6)


def test_forecast_loss_is_the_scaled_error_of_the_decoded_forecast(device):
    times = torch.tensor([0.0, 1.0, 2.0], device=device)
    L, start = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], device=device), torch.eye(2, device=device)[:1]
    squares = torch.stack([times.cos(), times.sin()], -1)[None].square()
    assert forecast_loss(start, L, times, squares, torch.square) < 1e-12
    assert forecast_loss(start, L, times, squares + 1, torch.square, scale=2.0).item() == pytest.approx(0.25)


def test_targets_are_never_broadcast():
    with pytest.raises(ValueError, match="their targets"):
        reconstruction_loss(torch.zeros(5, 1), torch.zeros(5))


def test_stability_penalty_is_the_squared_growth_rate():
    mixing = torch.randn(3, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    growing = mixing @ double([0.2, 5, 0], [-5, 0.2, 0], [0, 0, -30]) @ mixing.inverse()
    assert stability_penalty(growing, horizon=10).item() == pytest.approx(4, rel=1e-3)
    assert stability_penalty(double([-0.1, 100], [0, -0.1])) == 0  # Grows, but only for a while.
    assert stability_penalty(torch.zeros(2, 2)) == 0


def test_gradients_are_right_and_finite_at_repeated_eigenvalues():
    L = double([0.3, 1.0], [-2.0, 0.1]).requires_grad_()
    start, targets = double([1, 2]), torch.ones(1, 2, 2).double()
    assert torch.autograd.gradcheck(lambda L: forecast_loss(start, L, double(0.5, 2), targets), L)
    assert torch.autograd.gradcheck(stability_penalty, L, atol=1e-4)
    repeated = (0.5 * torch.eye(3)).requires_grad_()
    stability_penalty(repeated).backward()
    torch.testing.assert_close(repeated.grad, torch.eye(3) / 3, atol=1e-4, rtol=0)


def test_losses_and_systems_load_neither_lightning_nor_hydra():
    code = "import sys, wedmd_torch.training, wedmd_torch.systems; print({'lightning', 'hydra'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
