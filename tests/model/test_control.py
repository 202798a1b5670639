"""State spaces, exported modules and gradients of driven models."""

from functools import cache

import control
import numpy as np
import pytest
import scipy.signal
import torch

import wedmd_torch as wk
from tests.orbits import noisy
from tests.plants import OSCILLATOR, THIRD_ORDER, frequency_response, random_input, response, seen_through

pytestmark = pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
U = random_input(THIRD_ORDER)
T = 0.2 * np.arange(400)
QUADRATIC = wk.MonomialDictionary(2, 2, True)
KINDS = {
    "linear": {"forecaster": "linear", "coupling": "additive", "hold": "smooth"},
    "linear, held": {"forecaster": "linear", "coupling": "additive", "hold": "zero"},
    "linear, bilinear": {"forecaster": "linear", "coupling": "bilinear", "hold": "zero"},
    "linear, in lines": {"forecaster": "linear", "coupling": "additive", "hold": "linear"},
    "linear, discrete": {"forecaster": "linear", "form": "discrete", "hold": "zero"},
    "linear, discrete in lines": {"forecaster": "linear", "form": "discrete", "hold": "linear"},
    "linear, discrete bilinear": {"forecaster": "linear", "form": "discrete", "coupling": "bilinear", "hold": "zero"},
    "linear, delays": {"forecaster": "linear", "delays": 3, "hold": "smooth"},
    "flow": {"forecaster": "flow", "hold": "smooth"},
    "flow, held": {"forecaster": "flow", "coupling": "joint", "hold": "zero"},
    "map": {"forecaster": "map", "coupling": "joint", "hold": "zero"},
    "map, delays": {
        "forecaster": "map",
        "delays": 1,
        "dictionary": wk.MonomialDictionary(4, 2, True),
        "hold": "linear",
    },
}


@cache
def driven(kind):
    u = np.repeat(U[:100, :1], 4, 0)
    choices = {"dictionary": QUADRATIC, "support": 2.0, "estimator": "least_squares"} | KINDS[kind]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)  # Some of these suit the plant badly, which is no matter.
        return wk.fit(noisy(response(OSCILLATOR, u, 0.2), 0.01), 0.2, u=u, **choices)


def leaf(values):
    return torch.tensor(np.array(values), requires_grad=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("constant", [True, False], ids=["constant", "random"])
def test_simulate_has_exact_gradients(kind, constant):
    model = driven(kind)
    x0 = leaf(0.1 * U[: model.delays + 1] if model.delays else 0.1 * U[0])
    u, past = leaf(U[:6, :1] * (not constant)), {"history_u": U[: model.delays, :1]} if model.delays else {}
    assert torch.autograd.gradcheck(lambda x0, u: model.simulate(x0, T[:6], u=u, **past), (x0, u), fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("constant", [True, False], ids=["constant", "random"])
def test_forecast_has_exact_gradients(kind, constant):
    model, u = driven(kind), U[:14, :1] * (not constant)
    history = leaf(noisy(response(OSCILLATOR, u[:10], 0.2, x0=[0.1, 0]), 0.01))

    def forecast(history, past, future):
        return model.forecast(T[7:14], u=future, history=history, history_u=past)

    assert torch.autograd.gradcheck(forecast, (history, leaf(u[:10]), leaf(u[7:])), fast_mode=True)
    assert torch.autograd.grad(forecast(history, u[:10], u[7:])[-1].sum(), history)[0].abs().sum() > 0.1


@pytest.mark.parametrize("choices", [{}, {"forecaster": "flow"}, {"forecaster": "flow", "hold": "smooth"}])
def test_the_gradient_at_rest_is_the_impulse_response(choices):
    t = 0.01 * np.arange(1200)
    u = np.sin(0.7 * t) + np.sin(2.3 * t)
    model = wk.fit(response(OSCILLATOR, u, 0.01, "linear"), 0.01, u=u, **choices)
    rest = leaf(np.zeros((100, 1)))
    gradient = torch.autograd.grad(model.simulate([1.0, 0.0], t[:100], u=rest)[-1, 0], rest)[0][:, 0]
    left, frequency = t[99] - t[:100], np.sqrt(4 - 0.0225)
    expected = 0.01 * np.exp(-0.15 * left) * np.sin(frequency * left) / frequency
    # The first samples carry the end of the interpolant, and so other weights.
    np.testing.assert_allclose(gradient[4:], expected[4:], atol=5e-3 * expected.max())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "linear" in kind and "delays" not in kind][1:])
def test_the_exported_module_is_simulate(kind):
    model = driven(kind)
    x0, times, u = torch.tensor(0.1 * U[:3]), torch.tensor(T[:11]), torch.tensor(U[:33, :1]).view(3, 11, 1)
    exported = torch.export.export(model.linear_forecaster(), (x0, times, u)).module()
    torch.testing.assert_close(exported(x0, times, u), model.simulate(x0, times, u=u), atol=2e-5, rtol=0)
    torch.testing.assert_close(
        model.linear_forecaster()(x0, times, u[0]), model.simulate(x0, times, u=u[0]), atol=2e-5, rtol=0
    )


def test_the_state_of_a_measured_plant_is_the_users_and_the_libraries_take_its_matrices():
    y = response(THIRD_ORDER, U, 0.2)
    model = wk.fit(y, 0.2, u=U)
    A, B, C, D, N = model.state_space()
    assert N is None
    for found, expected in zip((A, B, C, D), THIRD_ORDER, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_allclose(model.lift(y), y, atol=1e-10)
    np.testing.assert_allclose(scipy.signal.lsim((A, B, C, D), U, T, interp=False)[1], y, atol=1e-8)
    np.testing.assert_allclose(control.ss(A, B, C, D)(1j), frequency_response(THIRD_ORDER, [1j])[0], atol=1e-10)
    for dt in (0.07, 0.2, 0.6):
        expected = scipy.signal.cont2discrete(THIRD_ORDER, dt)
        np.testing.assert_allclose(np.hstack(model.state_space(dt)[:2]), np.hstack(expected[:2]), atol=1e-10)


def stepped(model, x, u):
    A, B, C, D, N = (matrix if matrix is None else matrix.numpy() for matrix in model.state_space(model.dt))
    x, path = x.numpy(), []
    for now in u:
        path.append(C @ x + D @ now)
        x = A @ x + B @ now + (0 if N is None else np.einsum("j,jkl,l->k", now, N, x))
    return np.array(path)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("offset", [0.0, 50.0])
def test_lift_starts_the_state_space_with_delays_and_offsets_too(channels, offset):
    y = offset + response(seen_through(THIRD_ORDER, slice(channels)), U, 0.2)
    model, u = wk.fit(y, 0.2, u=U - 0.1 * offset), U - 0.1 * offset
    window = slice(50 - model.delays, 51)
    x = model.lift(y[window], u=u[window]) if model.delays else model.lift(y[50])
    assert len(x) == 3 + bool(offset)
    np.testing.assert_allclose(stepped(model, x, u[50:]), y[50:], atol=1e-8)
    if model.delays:
        with pytest.raises(ValueError, match="past inputs matter: pass u="):
            model.lift(y[window])


@pytest.mark.parametrize("kind", ["linear, held", "linear, bilinear", "linear, discrete", "linear, discrete bilinear"])
def test_a_lifted_state_space_is_the_models_own_forecast(kind):
    model, u = driven(kind), 0.2 * U[:30, :1]
    tolerance = 5e-4 if kind == "linear, bilinear" else 1e-5  # Sampling is exact only to first order in that input.
    assert (model.state_space(0.2).N is not None) == ("bilinear" in kind)
    np.testing.assert_allclose(
        stepped(model, model.lift([0.1, 0.2]), u), model.simulate([0.1, 0.2], T[:30], u=u), atol=tolerance
    )


def test_a_bilinear_plant_gives_its_matrices():
    N, dt = np.array([[0.0, 0.0], [0.8, -0.3]]), 0.005
    u, x = np.repeat(U[:60, :1], 50, 0), [np.array([1.0, 0.0, 1.0])]
    for (now,) in u[:-1]:
        rates = np.block([[OSCILLATOR[0] + now * N, now * OSCILLATOR[1]], [np.zeros(3)]])
        x.append(scipy.linalg.expm(dt * rates) @ x[-1])
    model = wk.fit(
        np.array(x)[:, :2], dt, u=u, dictionary=wk.MonomialDictionary(2, 1, True), support=0.5, forecaster="linear"
    )
    A, B, _, _, found = model.state_space()
    np.testing.assert_allclose(np.hstack([A, B, found[0]]), np.hstack([*OSCILLATOR[:2], N]), atol=1e-3)


def test_a_dead_time_has_a_sampled_state_space_only():
    u = U[:, :1]
    y = response(seen_through(OSCILLATOR, slice(1)), np.vstack([np.zeros((3, 1)), u[:-3]]), 0.2)
    model = wk.fit(y, 0.2, u=u)
    with pytest.raises(ValueError, match=r"dead time.*state_space\(dt=0.2\)"):
        model.state_space()
    points = np.exp(0.2j * np.array([0.1, 2.0, 5.0]))
    expected = frequency_response(scipy.signal.cont2discrete(seen_through(OSCILLATOR, slice(1)), 0.2), points)
    np.testing.assert_allclose(
        frequency_response(model.state_space(0.2), points), expected / points[:, None, None] ** 3, atol=1e-8
    )


def test_continuous_delays_have_a_sampled_state_space():
    u = np.repeat(U[:100, :1], 8, 0)
    y = response(seen_through(OSCILLATOR, slice(1)), u, 0.1)
    model = wk.fit(y, 0.1, u=u, form="continuous", delays=5, forecaster="linear", hold="zero")
    expected = model.simulate(y[45:51], 0.1 * np.arange(60), u=u[50:110], history_u=u[45:50])
    np.testing.assert_allclose(stepped(model, model.lift(y[45:51], u=u[45:51]), u[50:110]), expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
@pytest.mark.parametrize("level", [0.0, 5.0])
def test_a_model_without_dynamics_has_a_state_space_of_its_level(level):
    y, u = np.random.default_rng(0).normal(size=(2, 400))
    fixed = {"support": 15.0, "estimator": "causal", "forecaster": "linear", "form": "discrete", "hold": "linear"}
    model = wk.fit(y + level, 1.0, u=u, dictionary=wk.MonomialDictionary(1, 1), **fixed)
    assert model.summary["choices"]["dropped_directions"] == 1
    A, B, C, D, _ = model.state_space(1.0)
    assert len(A) <= 1 and not B.any() and not D.any()
    assert float(C @ A @ model.lift([1.0], u=[0.0])) == pytest.approx(level, abs=0.2)
