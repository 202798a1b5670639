"""Long driven paths in stretches, against plain loops and SciPy; and the operations that forecasts launch."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.utils._python_dispatch import TorchDispatchMode

from wedmd_torch import MonomialDictionary
from wedmd_torch.forecasters.dynamics import Dynamics
from wedmd_torch.forecasters.forcing import Forcing
from wedmd_torch.forecasters.integrator import StepControl
from wedmd_torch.forecasters.stepping import Steps
from wedmd_torch.weak import Windows
from wedmd_torch.weak.coupling import regressors

CONTROL = StepControl(tolerance=1e-7)


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += not op.is_view
        return op(*args, **(kwargs or {}))


def run_map(step, x0, u):
    """x ← step(x, u), by the library and by a loop."""
    dynamics = Steps(torch.ones(1, 1, 1).double(), lambda x, w: step(x, w) - x, False, 1.0, None)
    forcing = Forcing.through(u[None, :, None], 0.0, 1.0, Windows(1.0, 1, form="discrete", hold="zero"))
    start = torch.full((1, 1, 1), x0, dtype=torch.float64)
    found = dynamics.advance(start, torch.arange(len(u)).double(), forcing, 1.0, torch.ones(1).double(), CONTROL)
    expected = [start[0, 0, 0]]
    for now in u[:-1]:
        expected.append(expected[-1] + (step(expected[-1], now) - expected[-1]))
    return found[0, 0, :, 0], torch.stack(expected)


NOISE = torch.tensor(np.random.default_rng(0).uniform(-1, 1, 1500))
MAPS = {
    "forgets quickly": (lambda x, u: 0.7 * x - 0.05 * x**3 + u, 0.3),
    "forgets slowly": (lambda x, u: 0.999 * x - 0.001 * x**3 + 0.05 * u, 0.3),
    "never forgets": (lambda x, u: x + 0.05 * u, 0.3),
    "chaotic": (lambda x, u: (3.9 + 0.05 * u) * x * (1 - x), 0.3),
    "two wells": (lambda x, u: 1.2 * x - 0.2 * x**3 + 0.35 * u, 0.3),
    "leaves an unstable rest": (lambda x, u: (1.03 + 0.01 * u) * x - x**3, 1e-14),
    "escapes": (lambda x, u: 0.9 * x + 0.1 * x**3 + 0.3 * u, 0.3),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_long_driven_map_is_that_of_plain_steps(name):
    found, expected = run_map(*MAPS[name], NOISE)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9, equal_nan=True)


def test_a_gradient_reaches_back_through_a_path_at_rest():
    u = torch.zeros(400, dtype=torch.float64, requires_grad=True)
    found, _ = run_map(lambda x, u: 0.99 * x - x**3 + u, 0.0, u)
    np.testing.assert_allclose(torch.autograd.grad(found[-1], u)[0][:-1], 0.99 ** np.arange(398, -1, -1))


@pytest.mark.parametrize("hold", ["smooth", "zero"])
def test_a_long_driven_flow_is_scipys_in_fewer_launches_than_steps_would_take(hold):
    dt, count = 0.1, 1000
    t = dt * np.arange(count)
    drive = (lambda t: 0.5 * np.sin(0.7 * t)) if hold == "smooth" else lambda t: 0.5 * (-1.0) ** ((t + 1e-9) // 5)
    dictionary = MonomialDictionary(2, 3, True)
    coefficients = torch.zeros(1, 11, 2, dtype=torch.float64)
    for term, state, value in [((0, 1), 0, 1), ((1, 0), 1, -1), ((0, 1), 1, -0.2), ((3, 0), 1, -0.3)]:
        coefficients[0, dictionary.exponents.index(term), state] = value
    coefficients[0, 10, 1] = 1
    dynamics = Dynamics(coefficients, lambda x, w: regressors(dictionary, x, w), False)
    forcing = Forcing.through(torch.tensor(drive(t))[None, :, None], 0.0, dt, Windows(dt, 5, hold=hold))
    start = torch.tensor([[[1.0, 0.0]]], dtype=torch.float64)
    with Launches() as launches:
        found = dynamics.advance(start, torch.tensor(t), forcing, 1.0, torch.ones(2).double(), CONTROL)

    def field(t, x):
        return [x[1], -x[0] - 0.2 * x[1] - 0.3 * x[0] ** 3 + drive(t)]

    expected = solve_ivp(field, (0, t[-1]), [1, 0], "DOP853", t, rtol=1e-9, atol=1e-9).y.T
    np.testing.assert_allclose(found[0, 0], expected, atol=3e-4 if hold == "smooth" else 1e-5)
    # A Runge-Kutta step has four fields, each of at least four operations.
    assert launches.count < 16 * count


@pytest.mark.parametrize("coupling", ["additive", "bilinear", "joint"])
def test_regressors_as_one_product_are_those_that_carry_a_gradient(coupling):
    generator = torch.Generator().manual_seed(0)
    z, w = (torch.randn(shape, dtype=torch.float64, generator=generator) for shape in [(4, 5, 3), (5, 2)])
    dictionary = MonomialDictionary(3, 3, True)
    slow = regressors(dictionary, z.clone().requires_grad_(), w, coupling)
    torch.testing.assert_close(regressors(dictionary, z, w, coupling), slow)
