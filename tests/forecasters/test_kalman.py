import numpy as np
import pytest
import torch
from scipy.signal import dlsim, lfilter

import wedmd_torch as wk
from tests.orbits import error, nearest, noisy
from tests.shaken import conditioned, eigenvalues_of, joint_gaussian, shaken
from wedmd_torch.forecasters import kalman

DT, TRUTH, SHAPES = 0.1, eigenvalues_of([3.5, 20], 0.02), [[1, 0.5], [-0.6, 1]]
CLEAN = 5 + shaken(TRUTH, SHAPES, 16_000)
Y = noisy(CLEAN, 0.4)
PLANT = np.poly([0.95 * np.exp(0.4j), 0.95 * np.exp(-0.4j)]).real


@pytest.fixture(scope="module")
def model():
    return wk.fit(Y[:6000], dt=DT, forecaster="kalman")


@pytest.fixture(scope="module")
def driven():
    """A held input, process noise and measurement noise; the model, the samples and the input."""
    rng = np.random.default_rng(0)
    u = 1 + np.repeat(rng.normal(size=1500), 2)
    y = noisy(lfilter([0, 1, 0.5], PLANT, u) + lfilter([1], PLANT, 0.3 * rng.normal(size=3000)), 1.0)
    return wk.fit(y, dt=1.0, u=u, forecaster="kalman"), y, u


def test_the_record_is_denoised_and_its_noise_measured(model):
    np.testing.assert_allclose(model.measurement_noise, 0.4, rtol=0.1)
    assert (model.forecast(DT * np.arange(6000)).numpy() - CLEAN[:6000]).std() < 0.6 * 0.4


def test_gaps_and_the_future_get_the_gaussian_conditional(model):
    history = Y[7000:7090].copy()
    history[40:70] = history[80:] = np.nan
    system = model._forecaster.engine.system
    working = model._fitted.channels.encode(torch.tensor(history)).numpy()
    mean = conditioned(*joint_gaussian(system, np.zeros((90, 0))), working)[0]
    found = model.forecast(DT * np.arange(80, 90), history=history[:80])
    np.testing.assert_allclose(found, model._fitted.channels.decode(torch.tensor(mean[80:])), atol=1e-7)


def test_a_fast_mode_is_followed_between_its_samples_and_back_in_time():
    wave = lambda t: np.cos(2 * t + 1)  # noqa: E731
    model = wk.fit(noisy(wave(np.arange(1500)), 0.01), dt=1.0, forecaster="kalman")
    times = np.array([700.5, 3.25, 1499.5, 1520.3, -0.5, -7.0])
    np.testing.assert_allclose(model.forecast(times)[:, 0], wave(times), atol=0.02)


def test_stretches_of_a_long_record_join_without_a_seam(model, monkeypatch):
    times = DT * np.arange(0, 6010, 0.5)
    whole = model.forecast(times)
    monkeypatch.setattr(kalman, "STRETCH_VALUES", 1)
    torch.testing.assert_close(model.forecast(times), whole)
    torch.testing.assert_close(model.forecast(times[5000:5003]), whole[5000:5003])


@pytest.mark.parametrize("measured", [True, False])
def test_intervals_hold_their_share_at_every_lead(model, measured):
    fresh, leads = Y[6000:].reshape(100, 100, 2), np.array([1, 2, 10, 40])
    wanted = (fresh if measured else CLEAN[6000:].reshape(100, 100, 2))[:, 59 + leads]
    _, lower, upper = model.forecast_interval(DT * (59 + leads), history=fresh[:, :60], measurement_noise=measured)
    np.testing.assert_allclose(((lower.numpy() < wanted) & (wanted < upper.numpy())).mean((0, 2)), 0.9, atol=0.06)


def test_the_methods_of_a_model_agree_with_the_closed_form(model):
    times = np.arange(-model.delays, 30)
    free = 5 + (np.exp(TRUTH * times[:, None]).real @ SHAPES)
    window = free[: model.delays + 1]
    assert error(model.simulate(window, DT * times[model.delays :]) - 5, free[model.delays :] - 5) < 0.1
    assert error(model.drift(window), (TRUTH / DT).real @ SHAPES) * np.linalg.norm((TRUTH / DT).real @ SHAPES) < 0.5
    assert error((model.eigenfunctions(window) @ model.modes).real - 5, window[-1] - 5) < 0.05
    for value, shape in zip(TRUTH / DT, SHAPES, strict=True):
        mode = model.modes[(model.eigenvalues - value).abs().argmin()].numpy()
        assert abs(mode @ shape) > 0.995 * np.linalg.norm(mode) * np.linalg.norm(shape)
    assert abs(nearest(np.linalg.eigvals(model.state_space().A), TRUTH[1] / DT) - TRUTH[1] / DT) < 0.03
    spread = model.sample_paths(window, [DT * 400], paths=2000).std(0)[0]
    np.testing.assert_allclose(spread, CLEAN.std(0), rtol=0.12)
    assert (torch.linalg.eigvalsh(model.diffusion(window)) > 0).all()
    assert model.trusted.all()
    assert [row["trusted"] for row in model.mode_table()] == [True] * 5


@pytest.mark.parametrize("choices", [{}, {"form": "continuous"}, {"delays": 11}, {"form": "discrete", "support": 0.3}])
def test_fixed_choices_are_kept_and_the_model_is_saved(choices, tmp_path):
    model = wk.fit(Y[:3000].astype("float32"), dt=DT, forecaster="kalman", **choices)
    assert {name: model.summary["choices"][name] for name in choices} == pytest.approx(choices)
    assert abs(nearest(model.eigenvalues, TRUTH[1] / DT) - TRUTH[1] / DT) < 0.05
    model.save(tmp_path / "model")
    again = wk.load(tmp_path / "model")
    assert torch.equal(again.eigenvalue_errors, model.eigenvalue_errors)
    assert torch.equal(again.forecast_interval([100.0, 301.0]).upper, model.forecast_interval([100.0, 301.0]).upper)


def test_a_cap_on_the_delays_is_kept(model):
    capped = wk.fit(Y[:3000], dt=DT, forecaster="kalman", max_delays=3)
    assert model.delays > capped.delays == 3
    assert abs(nearest(capped.eigenvalues, TRUTH[1] / DT) - TRUTH[1] / DT) < 0.05


def test_the_response_to_a_new_input_is_that_of_the_plant(driven):
    model, *_ = driven
    u = np.r_[np.zeros(100), np.sign(np.sin(0.2 * np.arange(100)))]
    expected, times = lfilter([0, 1, 0.5], PLANT, u)[100:], np.arange(100.0, 200)
    forecast = model.forecast(times, u=u[100:], history=np.zeros(100), history_u=u[:100])
    assert error(forecast[:, 0], expected) < 0.06
    rest = np.zeros((model.delays + 1, 1))
    assert error(model.simulate(rest, times - 100, u=u[100:], history_u=rest[1:])[:, 0], expected) < 0.06
    matrices = [matrix.numpy() for matrix in model.state_space(1.0)[:4]]
    assert error(dlsim((*matrices, 1.0), u[100:], x0=model.lift(rest, rest).numpy())[1][:, 0], expected) < 0.06


def test_forecasts_are_differentiable_in_the_history_the_inputs_and_the_start(driven):
    model, y, u = driven
    count = model.delays + 4
    history, past, coming = (torch.tensor(x[:, None], requires_grad=True) for x in (y[:count], u[:count], u[-4:]))
    times = count + np.arange(4.0)
    assert torch.autograd.gradcheck(
        lambda y, past, u: model.forecast(times, u=u, history=y, history_u=past), (history, past, coming)
    )
    assert torch.autograd.gradcheck(
        lambda x, u: model.simulate(x[3:], times - count, u=u, history_u=past.detach()[4:]), (history, coming)
    )


def test_what_it_cannot_do_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match="Leave out estimator='least_squares'"):
        wk.fit(Y[:500], dt=DT, forecaster="kalman", estimator="least_squares")
    with pytest.raises(ValueError, match="Leave out the dictionary"):
        wk.fit(Y[:500], dt=DT, forecaster="kalman", dictionary=wk.MonomialDictionary(2, 1), support=1.0)
    with pytest.raises(ValueError, match="at least 200 samples"):
        wk.fit(Y[:60], dt=DT, forecaster="kalman")


def test_a_closed_loop_is_announced():
    reference, noise = np.random.default_rng(0).normal(size=(2, 2000))
    y = lfilter([0, 1], [1, -0.4], reference) + lfilter([1, 0.5], [1, -0.4], noise)
    with pytest.warns(wk.FitWarning, match="closed loop"):
        wk.fit(y, dt=1.0, u=reference - 0.5 * y, forecaster="kalman")
