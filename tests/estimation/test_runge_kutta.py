import numpy as np
import pytest
import torch

from wedmd_torch.estimation.runge_kutta import CLASSICAL, DORMAND_PRINCE, classical_step, hermite


def field(x, t):
    """Solved by x = 1 / (2 − sin t)."""
    return x**2 * t.cos()


def exact(t):
    return 1 / (2 - torch.as_tensor(t, dtype=torch.float64).sin())


def stepped(rule, h, t=0.3):
    x, length = exact([t]), torch.tensor([h], dtype=torch.float64)
    slope = field(x, x.new_tensor(t))
    return x, slope, rule.step(field, x, slope, length, [t + place * length for place in rule.places])


@pytest.mark.parametrize(("rule", "order"), [(CLASSICAL, 4), (DORMAND_PRINCE, 5)])
def test_a_step_its_estimate_and_the_path_within_it_converge_at_their_orders(rule, order):
    def errors(h):
        x, slope, step = stepped(rule, h)
        times, states = x.new_tensor([0, h]), torch.stack([x, step.moved])
        within = hermite(times, states, slope[None], step.arriving[None], 0.4 * times[1:], step.bulge[None])
        missed = step.moved - exact(0.3 + h), step.error, within[0] - exact(0.3 + 0.4 * h)
        return torch.cat(missed).abs()

    np.testing.assert_allclose((errors(0.04) / errors(0.02)).log2(), [order + 1, rule.order, order], atol=0.3)


def test_the_plain_classical_step_is_that_of_its_table():
    x, slope, step = stepped(CLASSICAL, 0.2)
    h, middle, end = x.new_tensor([0.2, 0.4, 0.5])
    torch.testing.assert_close(classical_step(field, x, slope, h, middle, end)[0], step.moved)
