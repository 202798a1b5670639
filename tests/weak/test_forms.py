"""The discrete form and held inputs, in the layer."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch.utils._python_dispatch import TorchDispatchMode

import wedmd_torch as wk
from tests.plants import OSCILLATOR, random_input, response
from wedmd_torch.weak import Windows

QUADRATIC = wk.MonomialDictionary(2, 2, True)
RANDOM = torch.tensor(np.random.default_rng(0).normal(size=(3, 60, 3)))
Y, U = RANDOM[..., :2], RANDOM[..., 2:]


def step_of(layer, y, dt, **inputs):
    L = wk.solve_generator(*layer(y, dt, **inputs)).numpy()
    return np.eye(*L.shape) + dt * L


@pytest.mark.parametrize("driven", [False, True])
def test_width_one_is_edmd(driven):
    lifted = QUADRATIC(Y).numpy()
    regressors = np.concatenate([lifted, U.numpy()], -1) if driven else lifted
    expected = np.linalg.lstsq(np.vstack(regressors[:, :-1]), np.vstack(lifted[:, 1:]))[0]
    found = step_of(wk.WeakKoopmanLayer(QUADRATIC, 0.1, form="discrete"), Y, 0.1, u=U if driven else None)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("steps", [1, 2, 3, 8, 21])
def test_every_width_is_exact_for_a_map(steps):
    K = np.array([[-0.95, 0.3], [0, 0.9]])
    y = torch.tensor(np.stack([np.linalg.matrix_power(K, k)[0] for k in range(40)]))
    layer = wk.WeakKoopmanLayer(torch.nn.Identity(), steps * 0.5, form="discrete")
    assert layer.windows(0.5).width == steps + 1
    np.testing.assert_allclose(step_of(layer, y, 0.5), K, atol=1e-8)


def test_inputs_inside_the_dictionary_follow_the_terms_without_them():
    G, D = wk.WeakKoopmanLayer(wk.MonomialDictionary(3, 2, True), 1.0, form="discrete")(Y, 1.0, u=U)
    x1, x2, u = RANDOM[:, :-1].unbind(-1)
    torch.testing.assert_close(G, torch.cat([QUADRATIC(Y[:, :-1]), torch.stack([u, u * u, x2 * u, x1 * u], -1)], -1))
    torch.testing.assert_close(D, -QUADRATIC(Y).diff(dim=1))


def test_the_integral_of_a_held_input_meets_its_weak_equation_exactly():
    u = U[0, :, :1]
    G, D = wk.WeakKoopmanLayer(torch.nn.Identity(), 1.2, hold="zero")(0.1 * (u.cumsum(0) - u), 0.1, u=u)
    np.testing.assert_allclose(G[:, -1], -D[:, 0], atol=1e-12)


def test_psi_is_integrated_exactly_against_an_input_of_straight_lines():
    layer, u = wk.WeakKoopmanLayer(QUADRATIC, 1.2, hold="linear"), U[0, :, 0].numpy()
    windows = layer.windows(0.1)

    def integrand(t, first):
        value = np.interp(first + t, np.arange(60), u)
        return 0.1 * value * (1 - (t / 6 - 1) ** 2) ** windows.power

    expected = [sum(quad(integrand, k, k + 1, args=(row * windows.stride,))[0] for k in range(12)) for row in range(9)]
    np.testing.assert_allclose(layer(Y[0], 0.1, u=u)[0][:9, -1], expected, atol=1e-12)


def test_the_continuous_form_is_of_second_order_under_the_right_hold_and_of_first_under_another():
    def error(dt, hold):
        u = np.repeat(random_input(OSCILLATOR, 300), round(0.2 / dt), 0)
        layer = wk.WeakKoopmanLayer(torch.nn.Identity(), 3.2, hold=hold)
        L = wk.solve_generator(*layer(torch.tensor(response(OSCILLATOR, u, dt)), dt, u=u))
        return np.abs(L.numpy().T - np.hstack(OSCILLATOR[:2])).max()

    assert 3.5 < error(0.1, "zero") / error(0.05, "zero") < 6
    assert 1.7 < error(0.1, "smooth") / error(0.05, "smooth") < 2.5


@pytest.mark.parametrize("form", ["continuous", "discrete"])
def test_the_losses_of_a_driven_layer_have_exact_gradients(form):
    layer = wk.WeakKoopmanLayer(torch.nn.Identity(), 4.0, form=form, hold="zero")
    leaves = [x[0, :20].clone().requires_grad_() for x in (Y, U)]
    assert torch.autograd.gradcheck(lambda y, u: wk.weak_residual_loss(*layer(y, 1.0, u=u)), leaves)


def test_an_input_is_its_own_instrument():
    u = random_input(OSCILLATOR, 40_000)
    y = torch.tensor(response(OSCILLATOR, u, 0.2))
    noisy = y + 0.1 * torch.tensor(np.random.default_rng(1).normal(size=y.shape))
    layer = wk.WeakKoopmanLayer(torch.nn.Identity(), 0.2, form="discrete")
    exact = wk.solve_generator(*layer(y, 0.2, u=u))
    assert (wk.solve_generator(*layer.instrumented(noisy, 0.2, u=u)) - exact).abs().max() < 0.05
    assert (wk.solve_generator(*layer(noisy, 0.2, u=u)) - exact).abs().max() > 0.5


def test_a_driven_layer_compiles_whole():
    layer = wk.WeakKoopmanLayer(QUADRATIC, 0.8, hold="zero")
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(Y, 0.1, u=U), layer(Y, 0.1, u=U))


class TenBits(TorchDispatchMode):
    """Rounds the operands of float32 products as TF32 does."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function in (torch.ops.aten.bmm.default, torch.ops.aten.mm.default) and arguments[0].dtype == torch.float32:
            arguments = [(x.contiguous().view(torch.int32) + 0x1000 & -0x2000).view(torch.float32) for x in arguments]
        return function(*arguments, **keywords or {})


def test_the_integrals_and_their_gradients_do_not_depend_on_the_matmul_precision():
    def run():
        signal = (100 + Y).float().requires_grad_()
        G, D = Windows(0.1, 10).integrate(signal)
        return G, D, torch.autograd.grad(D.square().sum(), signal)[0]

    expected = run()
    torch.set_float32_matmul_precision("high")
    try:
        with TenBits():
            found = run()
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("keywords", "call", "message"),
    [
        ({}, {"dt": 0.1, "u": U[0, :50]}, "one row for each sample"),
        ({"form": "discrete"}, {"t": torch.arange(60.0)}, "Give dt in place of t"),
        ({"form": "discrete"}, {"dt": 2.0}, "less than one step"),
        ({}, {"dt": 0.5}, "form='discrete' goes down to one step"),
        ({"hold": "cubic"}, {}, "hold must be one of"),
    ],
)
def test_bad_input_names_the_way_out(keywords, call, message):
    with pytest.raises(ValueError, match=message):
        wk.WeakKoopmanLayer(QUADRATIC, 1.0, **keywords)(Y, **call)


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("overlap", [0.15, 0.6, 0.9])
def test_the_integrals_of_an_input_are_the_plain_sums_at_every_width(hold, overlap):
    u = torch.randn(120, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for half_width, instrument in product(range(2, 24), range(4)):
        windows = Windows(0.1, half_width, overlap, instrument=instrument, hold=hold)
        ends = u[:-1], u[:-1] if hold == "zero" else u[1:]
        steps = [end.unfold(0, windows.width - 1, windows.stride) for end in ends]
        expected = sum(side @ kernel for side, kernel in zip(steps, windows.step_kernels(), strict=True))
        torch.testing.assert_close(windows.integrate_forced(lambda a, b: u[b], len(u)), expected)
