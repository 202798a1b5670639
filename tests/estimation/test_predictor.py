import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from wedmd_torch.data.record import Record, Segment
from wedmd_torch.estimation.lagged import window_moments
from wedmd_torch.estimation.predictor import Predictor
from wedmd_torch.estimation.ridge import likeliest_ridge
from wedmd_torch.fitting.prediction.kernel import KernelPlan
from wedmd_torch.fitting.prediction.linear import LinearPlan


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def record(y):
    return Record([Segment(y, y[:, :0])], 1.0, [0.0])


def continued(plan, y, steps):
    predictor = plan.solver([record(y)])(1.0)
    none = y.new_zeros(1, 1, predictor.span + predictor.reach(steps), 0)
    return predictor.forecast(y[None, None, -predictor.span :], none, steps)[0, 0]


def test_window_moments_are_those_of_the_windows_written_out():
    stretches = [normal(2, length, 3, seed=length) for length in (40, 17, 5, 3)]
    rows = pad(torch.cat([x.unfold(1, 5, 1).mT.flatten(2) for x in stretches[:3]], 1), (1, 0), value=1.0)
    torch.testing.assert_close(window_moments(stretches, 5), rows.mT @ rows)


@pytest.mark.parametrize("kernels", [0, 4])
def test_a_forecast_equals_one_step_after_the_other(kernels):
    weights, centers, gain = 0.2 * normal(2, 1, 11 + kernels, 2), normal(kernels, 10), 0.3 + 0.1 * normal(10)
    y, u = normal(2, 5, 3, 2), normal(2, 5, 303, 1)
    found = Predictor(1, 3, 4, False, weights, gain, centers, y.new_tensor([[-1e9] * 2, [1e9] * 2])).forecast(y, u, 300)
    for step in range(300):
        x = torch.cat([y[:, :, -3:].flatten(2), u[:, :, step : step + 4, 0]], 2)
        terms = torch.cat([x[..., :1] ** 0, x, torch.exp(-((x[:, :, None] * gain - centers) ** 2).sum(3) / 2)], 2)
        y = torch.cat([y, (terms @ weights[:, 0])[:, :, None]], 2)
    torch.testing.assert_close(found, y[:, :, 3:])


def test_the_likeliest_ridge_is_the_noise_over_the_prior_variance():
    x = normal(600, 200)
    y = x @ (0.1 * normal(200, 3, seed=1)) + 0.5 * normal(600, 3, seed=2)
    assert float(likeliest_ridge(x.T @ x, x.T @ y, y.square().sum(0), x.new_tensor(600))) == pytest.approx(25, rel=0.35)


@pytest.mark.parametrize(
    "plan",
    [
        LinearPlan(1, 12),
        LinearPlan(5, 12),
        LinearPlan(1, 12, ahead=7),
        LinearPlan(1, 12, pooling="own", reversible=True),
        LinearPlan(3, 12, pooling="shared", level="free"),
        KernelPlan(2, 6, staged=True),
    ],
    ids=str,
)
def test_every_plan_continues_two_tones(plan):
    t = torch.arange(700.0, dtype=torch.float64)
    y = torch.stack([2 + (0.1 * t).sin(), (0.1 * t).cos() + (0.17 * t).sin()], 1)
    torch.testing.assert_close(continued(plan, y[:600], 100), y[600:], atol=1e-2, rtol=0)


def test_a_free_level_follows_a_shift_of_the_window():
    y = normal(300, 1).cumsum(0)
    predictor = LinearPlan(1, 8, level="free").solver([record(y)])(1.0)
    plain, shifted = (predictor.forecast(x[None, None, -8:], y.new_zeros(1, 1, 28, 0), 20) for x in (y, y + 100))
    torch.testing.assert_close(shifted, plain + 100)
