import copy
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import torch

import wedmd_torch as wk
from tests.orbits import SPIRAL, duffing, error, linear_sde, noisy, orbit, spiral
from wedmd_torch.forecasters.autoregression import _lagged_products
from wedmd_torch.forecasters.filtering import Chain

T, Y = orbit(spiral, [1, 0.5], 20, 0.01)
FORECASTERS = ["modal", "linear", "flow"]


def fixed(forecaster, y=Y, order=2):
    modal = {"max_mode_error": 1.0} if forecaster == "modal" else {}
    dictionary = wk.MonomialDictionary(2, order, True)
    return wk.fit(
        y, dt=0.01, dictionary=dictionary, support=1.0, estimator="least_squares", forecaster=forecaster, **modal
    )


def exact(x0, times):
    return np.stack([x0 @ scipy.linalg.expm(SPIRAL.T * t) for t in times], -2)


@pytest.mark.parametrize("forecaster", FORECASTERS)
@pytest.mark.parametrize("times", [[3.3, 0.0, -1.0, 0.017, 3.3, 25.0], np.linspace(0.5, 9, 37), [0.0]])
def test_any_times_from_any_batch_of_states(forecaster, times, device):
    dtype, tolerance = (torch.float32, 1e-3) if device.type == "mps" else (torch.float64, 2e-5)
    model = fixed(forecaster, torch.tensor(Y, dtype=dtype, device=device))
    x0 = np.random.default_rng(0).uniform(-1, 1, (3, 4, 2))
    assert model.simulate(x0, times).device.type == device.type
    np.testing.assert_allclose(model.simulate(x0, times).cpu(), exact(x0, times), atol=tolerance)
    np.testing.assert_allclose(model.forecast(times).cpu(), exact(Y[0], times), atol=tolerance)


@pytest.mark.parametrize("forecaster", FORECASTERS)
def test_simulate_is_differentiable_in_the_start(forecaster):
    model = fixed(forecaster)
    jacobian = torch.autograd.functional.jacobian(lambda x: model.simulate(x, [2.0])[0], torch.tensor(Y[9]))
    np.testing.assert_allclose(jacobian, scipy.linalg.expm(2 * SPIRAL), atol=1e-5)


@pytest.mark.parametrize("forecaster", FORECASTERS)
def test_the_start_is_fitted_to_many_noisy_samples(forecaster):
    model = fixed(forecaster, order=1)
    assert error(model.forecast([5.0], history=noisy(Y[:2], 0.0)), Y[500]) < 1e-4
    model = fixed(forecaster, noisy(Y, 0.05), order=1)
    assert error(model.forecast(T), Y) < 0.04


def test_a_defective_generator_is_safe_in_linear():
    t = np.arange(1000) * 0.01
    model = fixed("linear", np.exp(-0.3 * t)[:, None] * np.column_stack([t, np.ones_like(t)]), order=1)
    np.testing.assert_allclose(model.simulate([0.0, 2.0], [15.0])[0], 2 * np.exp(-4.5) * np.array([15, 1]), atol=1e-8)


def test_eigenfunctions_modes_and_errors_agree():
    model = fixed("linear")
    values = model.eigenfunctions(Y)
    np.testing.assert_allclose(values, values[0] * torch.exp(torch.tensor(T)[:, None] * model.eigenvalues), atol=1e-7)
    np.testing.assert_allclose(values @ model.modes, Y, atol=1e-8)
    np.testing.assert_allclose(model.eigenvalues.real, [0, -0.1, -0.1, -0.2, -0.2, -0.2], atol=1e-8)
    assert (float(model.frequencies[1]), float(model.decay_times[1])) == pytest.approx((1 / np.pi, 10))
    assert model.mode_errors.max() < 1e-7


def test_mode_errors_and_residuals_follow_their_definitions():
    y = torch.tensor(noisy(orbit(duffing, [2, 0], 20, 0.01)[1], 0.05))
    model = fixed("linear", y, order=3)
    values, rates = model.eigenfunctions(y), model.eigenvalues
    missed = values - values[0] * torch.exp(torch.tensor(T)[:, None] * rates)
    torch.testing.assert_close(model.mode_errors, missed.norm(dim=0) / values.norm(dim=0))
    layer = wk.WeakKoopmanLayer(torch.nn.Identity(), 1.0)
    G, D = (torch.complex(*pair) for pair in zip(layer(values.real, dt=0.01), layer(values.imag, dt=0.01), strict=True))
    torch.testing.assert_close(model.mode_residuals, (D + G * rates).norm(dim=0) / G.norm(dim=0))


def test_a_rank_deficient_dictionary_gives_no_spurious_mode():
    model = fixed("linear", np.column_stack([np.cos(T), np.sin(T)]), order=3)
    np.testing.assert_allclose(sorted(model.eigenvalues.imag), range(-3, 4), atol=1e-8)
    assert model.summary["choices"]["dropped_directions"] == 3


def test_spectral_distance_is_the_papers():
    assert wk.spectral_distance([0, 3j], torch.tensor([1j, 0.1 + 0j, 99])) == pytest.approx(2)


@pytest.mark.parametrize("forecaster", FORECASTERS)
def test_divergence_is_announced(forecaster):
    with pytest.warns(wk.FitWarning, match="diverges"):
        fixed(forecaster, Y[::-1], order=1).forecast([200.0])


def test_one_escaping_start_does_not_spoil_the_others():
    model = fixed("flow", orbit(duffing, [2, 0], 20, 0.01)[1], order=3)
    t, y = orbit(duffing, [1, 0], 10, 0.5)
    with pytest.warns(wk.FitWarning, match="NaN"):
        paths = model.simulate([[1, 0], [4, 0]], t)
    assert error(paths[0], y) < 1e-5
    assert paths[1, -1].isnan().all()


@pytest.mark.parametrize("forecaster", FORECASTERS)
def test_intervals_cover_noisy_measurements(forecaster):
    y = noisy(Y, 0.05)
    _, lower, upper = wk.fit(y[:1500], dt=0.01, forecaster=forecaster).forecast_interval(T[1500:])
    assert 0.86 < ((lower.numpy() < y[1500:]) & (y[1500:] < upper.numpy())).mean() < 0.95


def test_linear_forecaster_compiles_and_runs_exported_without_the_package(tmp_path):
    module = fixed("linear").linear_forecaster()
    x0, times = torch.tensor(Y[:5]), torch.tensor([0.0, 1.0, 2.5], dtype=torch.float64)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    np.testing.assert_allclose(compiled(x0, times), exact(Y[:5], times.numpy()), atol=1e-8)
    # For a named Dim, torch 2.10 would have to prove min(n, 2n) == n, and cannot.
    sizes = ({0: torch.export.Dim.DYNAMIC}, {0: torch.export.Dim.DYNAMIC})
    torch.export.save(torch.export.export(module, (x0, times), dynamic_shapes=sizes), tmp_path / "program.pt2")
    script = (
        "import sys, torch; sys.modules['wedmd_torch'] = None;"
        "run = torch.export.load('program.pt2').module();"
        "print(run(torch.eye(2).double(), torch.arange(9.0).double())[0, 4, 1].item())"
    )
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(printed.stdout) == pytest.approx(exact(np.eye(2), [4.0])[0, 0, 1], abs=1e-8)


@pytest.mark.parametrize("case", ["noisy", "scalar", "sde", "gaps", "paper", "forced"])
def test_nothing_is_made_on_the_default_device(case, tmp_path):
    y, t, keywords = torch.tensor(noisy(Y, 0.02)), torch.tensor(T), {}
    if case == "scalar":
        y = (y[:, 0] + 0.01 * t**1.5 + torch.tensor(linear_sde(-1.0, len(t), 0.01, sigma=0.05))[:, 0])[:, None]
    elif case == "sde":
        y = torch.tensor(linear_sde(-5 * np.eye(2), len(t), 0.01))
    elif case == "gaps":
        y[5], y[900:1000], t = torch.nan, torch.nan, t + 0.002 * torch.sin(1e3 * t)
    elif case == "paper":
        keywords = {"dictionary": wk.HermiteDictionary(2, 2), "support": "mode_error", "max_mode_error": 1.0}
    inputs = {"u": torch.sin(t)} if case == "forced" else {}
    with torch.device("meta"):
        G, D = wk.WeakKoopmanLayer(wk.MonomialDictionary(y.shape[1], 2), 0.5)(y[1000:], t=t[1000:])
        wk.fit(y, t=t, **keywords, **inputs).save(tmp_path / "model")
        model = wk.load(tmp_path / "model")
        x0 = y[10 : 11 + model.delays]
        results = [
            wk.solve_generator(G, D),
            *model.forecast_interval(t[::50] + 1, **{k: v[::50] for k, v in inputs.items()}),
        ]
        results += [model.drift(x0), model.diffusion(x0), model.eigenfunctions(x0), model.eigenvalue_errors]
        early = {key: value[:9] for key, value in inputs.items()}
        results += [model.simulate(x0, t[:9] - t[0], **early), model.sample_paths(x0, t[:9] - t[0], **early)]
        assert str(model)
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)


def test_casting_and_copying_keep_the_fit():
    model = fixed("linear")
    single = copy.deepcopy(model).float()
    assert single.eigenvalues.dtype == torch.complex64
    assert torch.equal(single.double().eigenvalues, model.eigenvalues)
    other = fixed("flow", 2 * Y[::2])
    other.load_state_dict(model.state_dict())
    assert torch.equal(other.forecast([21.0]), model.forecast([21.0]))


def test_changing_the_data_afterwards_does_not_change_the_model():
    y = Y.copy()
    model = fixed("linear", y)
    y[:] = 0
    assert error(model.forecast(T), Y) < 1e-6


@pytest.mark.parametrize("count", [2, 3, 12, 17])
@pytest.mark.parametrize("alike", [False, True])
def test_parallel_smoother_equals_dense_least_squares(count, alike):
    rng = np.random.default_rng(count)
    A = rng.normal(size=(2, 1, 1, 2, 2) if alike else (2, 3, count - 1, 2, 2))
    c, y = rng.normal(size=(2, 3, count - 1, 2)), rng.normal(size=(2, 3, count, 2))
    Q = np.array([[[0.3, 0.1], [0.1, 0.5]], [[2.0, 0.0], [0.0, 0.1]]])
    chain = Chain(*map(torch.tensor, (A, c, Q, y)))
    smoothed, (mean, doubt) = chain.solve(), chain.last()
    for member, origin in np.ndindex(2, 3):
        moves = np.broadcast_to(A, (2, 3, count - 1, 2, 2))[member, origin].swapaxes(1, 2)
        steps = np.eye(2 * count)[2:] - np.pad(scipy.linalg.block_diag(*moves), ((0, 0), (0, 2)))
        weighted = steps.T @ np.kron(np.eye(count - 1), np.linalg.inv(Q[member]))
        covariance = np.linalg.inv(np.eye(2 * count) + weighted @ steps)
        expected = covariance @ (y[member, origin].ravel() + weighted @ c[member, origin].ravel())
        np.testing.assert_allclose(smoothed[member, origin].flatten(), expected, atol=1e-10)
        np.testing.assert_allclose(mean[member, origin], expected[-2:], atol=1e-10)
        np.testing.assert_allclose(doubt.expand(2, 3, 2, 2)[member, origin], covariance[-2:, -2:], atol=1e-10)


def test_lagged_products_equal_the_windows_multiplied_out():
    series = torch.tensor(np.random.default_rng(0).normal(size=(3, 50)))
    windows = series.unfold(-1, 11, 1)
    torch.testing.assert_close(_lagged_products(series, 10), windows.mT @ windows)


def test_importing_and_fitting_load_no_heavy_library():
    script = (
        "import sys, numpy, wedmd_torch as wk; wk.fit(numpy.cos(numpy.arange(99.0)), dt=1);"
        "assert not {'lightning', 'hydra', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_modal_simulates_from_a_window_too_short_for_its_amplitudes():
    model = wk.fit(Y[::5], dt=0.05, dictionary=wk.MonomialDictionary(2, 3), delays=3, forecaster="modal")
    assert error(model.simulate(Y[::5][97:101], T[:400]), Y[500:900]) < 1e-3


def test_growth_that_the_record_does_not_show_is_announced():
    choices = {"estimator": "causal", "forecaster": "linear", "support": 1.0}
    t = 0.05 * np.arange(400)
    y = np.exp(-0.05 * t)[:, None] * np.column_stack([np.cos(2 * t), np.sin(2 * t)])
    y += 0.002 * np.random.default_rng(0).normal(size=y.shape)
    with pytest.warns(wk.FitWarning, match="does not bear out"):
        wk.fit(y, dt=0.05, dictionary=wk.MonomialDictionary(2, 3), **choices)
