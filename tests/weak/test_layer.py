import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import wedmd_torch as wk
from wedmd_torch.weak import Windows
from wedmd_torch.weak.corner import corner_frequency, half_width_at


def dense_matrices(lifted, dt, m, overlap):
    """The paper's Ψ and Ψ′, built whole."""
    p = math.log(1e-10) / math.log((2 * m - 1) / m**2)
    stride = max(1, int(m * math.sqrt(1 - overlap ** (1 / p))))
    centres = np.arange(m, len(lifted) - m, stride)
    x = (np.arange(len(lifted)) - centres[:, None]) / m
    bump = np.clip(1 - x**2, 0, None)
    return dt * bump**p @ lifted, dt * (-2 * p * x * bump ** (p - 1) / (m * dt)) @ lifted


@pytest.mark.parametrize("m", [8, 15, 29, 50, 140])
@pytest.mark.parametrize("overlap", [0.01, 0.73, 0.9, 0.999])
@pytest.mark.parametrize("samples", [281, 700, 2501])
def test_matrices_match_the_dense_reference(m, overlap, samples, device):
    y = np.random.default_rng(m).normal(size=(2, samples, 2))
    dtype, tolerance = (torch.float32, 1e-4) if device.type == "mps" else (torch.float64, 1e-12)
    layer = wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 2), support=2 * m * 0.01, overlap=overlap)
    G, D = layer(torch.tensor(y, dtype=dtype, device=device), dt=0.01)
    assert (G.dtype, G.device.type) == (dtype, device.type)
    lifted = np.stack([y[1, :, 0] ** a * y[1, :, 1] ** b for a in range(3) for b in range(3)], -1)
    for found, expected in zip((G, D), dense_matrices(lifted, 0.01, m, overlap), strict=True):
        np.testing.assert_allclose(found[1].cpu(), expected, atol=tolerance)
    torch.testing.assert_close(layer(torch.tensor(y[1], dtype=dtype, device=device), dt=0.01), (G[1], D[1]))


def test_instrument_is_the_mean_just_before_the_window():
    y = torch.randn(300, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    layer = wk.WeakKoopmanLayer(nn.Identity(), support=40.0, instrument=5.0, gap=3.0)
    G, D, Z = layer.instrumented(y, dt=1.0)
    stride = layer.windows(1.0).stride
    torch.testing.assert_close(Z[7], y[7 * stride : 7 * stride + 5].mean(0))
    torch.testing.assert_close((G, D), layer(y[8:], dt=1.0))


@pytest.mark.parametrize(("m", "bound"), [(2, 2e-2), (3, 5e-3), (4, 3e-4), (6, 2e-6), (8, 1e-8)])
def test_narrow_windows_integrate_ten_samples_a_period(m, bound):
    t = torch.arange(200, dtype=torch.float64) * 2 * math.pi / 10
    layer = wk.WeakKoopmanLayer(nn.Identity(), support=2 * m * float(t[1]))
    L = wk.solve_generator(*layer(torch.stack([t.cos(), t.sin()], -1), dt=float(t[1])))
    assert abs(float(L[0, 1]) - 1) < bound


def test_uneven_times_do_not_leak_an_offset():
    generator = torch.Generator().manual_seed(0)
    t = 0.02 * (torch.arange(1000) + 0.6 * torch.rand(1000, generator=generator, dtype=torch.float64))
    G, D = wk.WeakKoopmanLayer(nn.Identity(), support=1.0)(100 + torch.stack([t.cos(), t.sin()], -1), t=t)
    mass = Windows.from_support(1.0, float(t[-1] - t[0]) / 999).mass
    torch.testing.assert_close(D[:, 0], G[:, 1] - 100 * mass, atol=1e-7, rtol=0)


@pytest.mark.parametrize("shape", [(1, 2000, 1), (3, 77, 2)])
def test_first_and_second_derivatives_of_the_integrals(shape):
    y = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    layer = wk.WeakKoopmanLayer(nn.Tanh(), support=30.0, overlap=0.5)
    assert torch.autograd.gradcheck(lambda y: layer.instrumented(y, dt=1.0), y, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda y: layer(y, dt=1.0), y, fast_mode=True)


def test_half_precision_is_integrated_in_float32():
    layer = wk.WeakKoopmanLayer(nn.Linear(2, 3), support=1.0)
    with torch.autocast("cpu", torch.bfloat16):
        assert layer(torch.ones(200, 2), dt=0.01)[1].dtype == torch.float32


def test_validation_in_inference_mode_does_not_break_a_later_backward():
    layer = wk.WeakKoopmanLayer(nn.Linear(2, 3), support=0.777)
    with torch.inference_mode():
        layer(torch.ones(200, 2), dt=0.01)
    layer(torch.ones(200, 2), dt=0.01)[0].sum().backward()
    assert layer.dictionary.weight.grad.abs().sum() > 0


def test_forward_and_backward_read_nothing_back_from_the_device():
    """Meta tensors have no values, so any host synchronisation would raise."""
    y = torch.empty(4, 300, 2, device="meta", requires_grad=True)
    G, D = wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 3, True), support=1.0)(y, dt=0.01)
    (G.sum() + D.sum()).backward()
    assert y.grad.shape == y.shape


def test_memory_is_linear_in_the_length():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(
                self.size, result.untyped_storage().nbytes() // 4 if isinstance(result, torch.Tensor) else 0
            )
            return result

    with Largest() as largest:
        wk.WeakKoopmanLayer(nn.Identity(), support=1.0)(torch.zeros(100_000, 1), dt=0.01)
    assert largest.size < 200_000


def test_layer_compiles_whole_and_exports():
    layer = wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 3), support=0.5)
    y = torch.randn(3, 200, 2, generator=torch.Generator().manual_seed(0))
    expected = layer(y, dt=0.01)
    torch.testing.assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(y, dt=0.01), expected)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for other, dt in [(y[:, :150], 0.01), (y[0].requires_grad_(), 0.02)]:
        torch.testing.assert_close(compiled(other, dt=dt), layer(other, dt=dt))
    wider = wk.WeakKoopmanLayer(layer.dictionary, support=0.8, overlap=0.5)
    torch.testing.assert_close(torch.compile(wider, fullgraph=True, backend="aot_eager")(y, dt=0.01), wider(y, dt=0.01))
    gradients = []
    for run in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        gradients += torch.autograd.grad(run(y.requires_grad_(), dt=0.01)[1].square().sum(), y)
    torch.testing.assert_close(*gradients)
    torch.testing.assert_close(torch.export.export(layer, (y, 0.01)).module()(y, 0.01), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer: layer(torch.zeros(50, 2), dt=0.01), "needs 101 samples.*has 50.*0.48"),
        (lambda layer: layer(torch.zeros(500), dt=0.01), "shaped"),
        (lambda layer: layer(torch.zeros(500, 3), dt=0.01), r"takes \(\.\.\., 2\)"),
        (lambda layer: layer(torch.zeros(500, 2)), "exactly one"),
        (lambda layer: layer(torch.zeros(500, 2), dt=-1), "dt must be"),
        (lambda layer: layer(torch.zeros(500, 2), dt=0.5), "fewer than 4 steps"),
        (lambda layer: layer(torch.zeros(500, 2), t=torch.zeros(500)), "increasing"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 1), support=1.0))


def test_corner_width_matches_the_published_rule():
    assert half_width_at(50, 1000) == pytest.approx(28.609, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_corner_equals_the_quadratic_search(seed):
    t = np.arange(400) * 0.05
    signal = np.exp(-0.1 * t) * np.cos((1 + seed) * t) + 0.05 * np.random.default_rng(seed).normal(size=400)
    H = np.cumsum(np.abs(np.fft.rfft(signal - signal.mean()))[::-1])
    last = len(H) - 1
    chords = [np.interp(np.arange(len(H)), [0, k, last], H[[0, k, last]]) for k in range(1, last)]
    best = 1 + np.argmin([((chord / H - 1) ** 2).sum() for chord in chords])
    assert corner_frequency(torch.tensor(signal)) == last - best
