"""Plants with control inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete, tf2ss

import wedmd_torch as wk
from tests.orbits import error, nearest, noisy
from tests.plants import (
    OSCILLATOR,
    THIRD_ORDER,
    frequency_response,
    random_input,
    response,
    seen_through,
    square_input,
)
from wedmd_torch.cli import main

pytestmark = pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
POINTS = 1j * np.array([0.01, 0.3, 1.5, 3.0])
AFFINE = wk.MonomialDictionary(2, 1, True)
U = random_input(OSCILLATOR)
T, Y = 0.2 * np.arange(400), response(OSCILLATOR, U, 0.2)


@pytest.mark.parametrize("dt", [0.02, 0.9])
@pytest.mark.parametrize("drive", [random_input, square_input])
@pytest.mark.parametrize("scales", [[1, 1, 1], [1e6, 1e-6, 1], [1e-6], [1, 1e6]])
def test_a_linear_plant_under_a_held_input_is_exact(dt, drive, scales):
    plant, scales = seen_through(THIRD_ORDER, slice(len(scales))), np.array(scales)
    u = drive(plant)
    model = wk.fit(response(plant, u, dt) * scales, dt, u=u)
    assert wk.spectral_distance(np.linalg.eigvals(plant[0]), model.eigenvalues) < 1e-6
    assert len(model.eigenvalues) == 4 and len(model.state_space().A) == 3
    assert "hold='zero'" in model.describe()
    found = frequency_response(model.state_space(), POINTS) / scales[:, None]
    np.testing.assert_allclose(found, frequency_response(plant, POINTS), atol=1e-6)


@pytest.mark.parametrize("drive", [random_input, square_input])
def test_one_channel_of_a_plant_at_thousands_of_samples_a_period_is_exact(drive):
    plant = tf2ss([1, 2], np.polymul([1, 0.4, 1], [1, 0.5, 6]))
    u = drive(plant, 2000)
    model = wk.fit(response(plant, u, 0.002, x0=[1, 0, -1, 1]), 0.002, u=u)
    assert wk.spectral_distance(np.linalg.eigvals(plant[0]), model.eigenvalues) < 1e-6
    found = frequency_response(model.state_space(), POINTS)
    np.testing.assert_allclose(found, frequency_response(plant, POINTS), atol=1e-4)


@pytest.mark.parametrize("channels", [1, 2])
def test_an_input_in_straight_lines_is_told_from_a_held_one_with_feedthrough(channels):
    A, B, C, _ = plant = seen_through(OSCILLATOR, slice(channels))
    for truth, hold in [(plant, "linear"), ((A, B, C, np.full((channels, 1), 0.3)), "zero")]:
        model = wk.fit(response(truth, U, 0.2, hold), 0.2, u=U)
        assert model.summary["choices"]["hold"] == hold
        expected = frequency_response(truth, POINTS)
        np.testing.assert_allclose(frequency_response(model.state_space(), POINTS), expected, atol=1e-8)


@pytest.mark.parametrize("hold", ["zero", "linear", "smooth"])
@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_a_fixed_fit_tells_the_hold_of_a_slow_input_from_the_response(hold, noise):
    t = 0.005 * np.arange(16_000)
    fine = sum(np.sin(w * t + w) for w in (0.5, 1.1, 1.9, 2.6, 3.7))[:, None]
    u = fine[::40]
    y = response(OSCILLATOR, fine, 0.005, "linear")[::40] if hold == "smooth" else response(OSCILLATOR, u, 0.2, hold)
    model = wk.fit(noisy(y, noise), 0.2, u=u, dictionary=AFFINE, support=3.2, forecaster="flow")
    assert (model.summary["choices"]["form"], model.summary["choices"]["hold"]) == ("continuous", hold)
    assert abs(nearest(model.eigenvalues, 2j) - np.roots([1, 0.3, 4])[0]) < 4e-3
    assert error(model.simulate(y[0], t[::40], u=u), y) < 0.02


@pytest.mark.parametrize("steps", [3, 12])
def test_a_dead_time_is_found(steps):
    y = response(OSCILLATOR, np.vstack([np.zeros((steps, 1)), U[:-steps]]), 0.2)
    np.testing.assert_allclose(wk.fit(y[:350], 0.2, u=U[:350]).forecast(T[350:], u=U[350:]), y[350:], atol=1e-9)


def test_a_held_input_at_the_last_sample_is_still_open():
    other = np.vstack([U[:299], -U[299:]])
    found = wk.fit(Y[:300], 0.2, u=U[:300]).forecast(T[299:], u=other[299:])
    np.testing.assert_allclose(found, response(OSCILLATOR, other, 0.2)[299:], atol=1e-9)


def test_inputs_that_share_their_excitation_are_named():
    A, B = cont2discrete(THIRD_ORDER, 0.2)[:2]
    x, u = [np.zeros(3)], []
    for push in U[:, 0]:
        u.append(push - 0.3 * x[-1][:2])
        x.append(A @ x[-1] + B @ u[-1])
    with pytest.warns(wk.FitWarning, match="function of the state and the other inputs"):
        wk.fit(np.array(x[:-1]), 0.2, u=np.array(u))


def test_width_one_is_arx():
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(2, 300))
    choices = {"form": "discrete", "hold": "zero", "support": 1.0, "estimator": "least_squares", "delays": 2}
    model = wk.fit(y, 1.0, u=u, dictionary=wk.MonomialDictionary(3, 1, True), forecaster="linear", **choices)
    lags = np.stack([x[k : 297 + k] for x in (y, u) for k in range(3)] + [np.ones(297)], 1)
    expected = lags @ np.linalg.lstsq(lags, y[3:])[0]
    found = model.simulate(lags[:, :3, None], [0.0, 1.0], u=lags[:, [5, 5], None], history_u=lags[:, 3:5])
    np.testing.assert_allclose(found[:, 1, 0], expected, atol=1e-10)


def test_a_dictionary_without_a_constant_takes_an_input_that_has_a_mean():
    u = U + 3
    model = wk.fit(
        response(OSCILLATOR, u, 0.2),
        0.2,
        u=u,
        dictionary=torch.nn.Identity(),
        form="discrete",
        support=0.2,
        forecaster="linear",
    )
    np.testing.assert_allclose(np.hstack(model.state_space()[:2]), np.hstack(OSCILLATOR[:2]), atol=1e-10)


def narx(u):
    y = np.zeros(len(u))
    for k in range(1, len(u) - 1):
        y[k + 1] = 0.5 * y[k] - 0.2 * y[k - 1] + u[k] + 0.3 * u[k - 1] ** 2 - 0.1 * u[k] * y[k] ** 2
    return y


def test_inputs_inside_the_dictionary_give_a_narx_model_exactly(tmp_path):
    u, unseen = np.random.default_rng(0).uniform(-1, 1, (2, 1500))
    wk.fit(narx(u), 1.0, u=u, names=["y"], input_names=["u"]).save(tmp_path / "model")
    model, y = wk.load(tmp_path / "model"), narx(unseen)
    assert model.equations() == ["y[k+1] = -0.2 y[k-1] + 0.5 y[k] + 1 u[k] + 0.3 u[k-1]^2 - 0.1 y[k]^2 u[k]"]
    found = model.forecast(np.arange(5, 1500), u=unseen[5:], history=y[:5], history_u=unseen[:5])
    np.testing.assert_allclose(found[:, 0], y[5:], atol=1e-9)
    with pytest.raises(ValueError, match=r"no state space.*forecaster='linear'"):
        model.state_space()


@pytest.mark.parametrize("choices", [{}, {"dictionary": wk.LegendreDictionary(2, 2, True), "support": 0.5}])
def test_a_flow_may_hold_the_square_of_its_input(choices):
    t = 0.02 * np.arange(1500)
    drive = lambda t: np.sin(t) + np.cos(2.7 * t) + np.sin(0.3 * t)  # noqa: E731
    x = solve_ivp(lambda t, x: drive(t) ** 2 - x, (0, 30), [0.0], t_eval=t, rtol=1e-11, atol=1e-12).y[0]
    model = wk.fit(x, 0.02, u=drive(t), **choices)
    assert (model.forecaster, model.summary["choices"]["inputs"]) == ("flow", "joint")
    np.testing.assert_allclose(model.drift([[1.0], [2.0]], u=[[-1.5], [0.5]])[:, 0], [1.25, -1.75], atol=1e-5)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_forecasts_between_samples_are_those_of_the_plant(hold):
    times = 0.05 * np.arange(1597)
    fine = np.repeat(U, 4, 0)[:1597] if hold == "zero" else np.interp(times, times[::4], U[:, 0])[:, None]
    y = response(OSCILLATOR, fine, 0.05, hold)
    model = wk.fit(y[:1200:4], 0.2, u=U[:300])
    np.testing.assert_allclose(model.forecast(times, u=fine), y, atol=1e-9)
    np.testing.assert_allclose(model.simulate(y[0], times, u=fine), y, atol=1e-9)


def test_a_held_input_may_be_given_at_its_changes_only():
    u = square_input(OSCILLATOR)
    y = response(OSCILLATOR, u, 0.2)
    changes = np.array([0, 30, 60, 90, 100])
    for choices, tolerance in [({}, 1e-10), ({"forecaster": "flow"}, 0.02)]:
        model = wk.fit(Y, 0.2, u=U, **choices)
        np.testing.assert_allclose(model.simulate(y[0], 0.2 * changes, u=u[changes]), y[changes], atol=tolerance)
    with pytest.warns(wk.FitWarning, match="changes within a sampling step"):
        wk.fit(Y, 0.2, u=U).simulate(y[0], 0.1 * np.arange(50), u=U[:50])


def test_a_noisy_plant_has_unbiased_rates_and_intervals_that_cover():
    u = np.repeat(random_input(OSCILLATOR, 500), 3, 0)
    y = noisy(response(OSCILLATOR, u, 0.4), 0.03)
    model = wk.fit(y[:1200], 0.4, u=u[:1200])
    assert abs(nearest(model.eigenvalues, 2j) - np.roots([1, 0.3, 4])[0]) < 0.005
    assert len(model.state_space().A) == 2
    _, lower, upper = (end.numpy() for end in model.forecast_interval(0.4 * np.arange(1200, 1500), u=u[1200:]))
    assert ((lower < y[1200:]) & (y[1200:] < upper)).mean() > 0.85
    assert np.median(upper - lower) < 2 * (2 * 1.645 * 0.03)  # Held-out errors widen them, by less than twice.


def test_a_plant_seen_through_one_noisy_channel_has_its_own_order():
    u = random_input(OSCILLATOR, 600)
    model = wk.fit(noisy(response(OSCILLATOR, u, 0.2)[:, 0], 0.02), 0.2, u=u)
    poles = np.linalg.eigvals(model.state_space().A.numpy())
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(np.roots([1, 0.3, 4])), atol=0.01)


@pytest.mark.parametrize(
    "choices",
    [
        {"forecaster": "linear"},
        {"forecaster": "flow", "hold": "linear", "estimator": "causal", "instrument": 0.8, "gap": 0.0},
        {"forecaster": "linear", "form": "discrete", "hold": "linear", "coupling": "bilinear"},
        {"forecaster": "map", "coupling": "joint"},
    ],
)
@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
def test_a_stream_with_inputs_gives_the_fit_of_the_whole(choices):
    u = 2 + random_input(THIRD_ORDER, 600) * [1, 30]
    y = noisy(response(seen_through(THIRD_ORDER, slice(2)), u, 0.1), 0.01)
    choices = {"estimator": "least_squares"} | choices
    dictionary, t = wk.MonomialDictionary(2, 2, True), 0.1 * np.arange(20)
    whole = wk.fit(y, 0.1, u=u, dictionary=dictionary, support=1.6, **choices)
    pieces = [{"y": y[start : start + 70], "u": u[start : start + 70]} for start in range(0, 600, 70)]
    streamed = wk.StreamingFit(dictionary, 1.6, 0.1, **choices).fit_pieces(pieces).model()
    assert streamed.summary["choices"]["hold"] == whole.summary["choices"]["hold"]
    torch.testing.assert_close(streamed.generator, whole.generator, atol=1e-7, rtol=1e-7)
    torch.testing.assert_close(streamed.simulate(y[0], t, u=u[:20]), whole.simulate(y[0], t, u=u[:20]))


def closed_loop(noise=0.0, dither=0.0):
    A, B = cont2discrete(OSCILLATOR, 0.1)[:2]
    x, u = [np.array([1.0, 0.0])], []
    for push in dither * random_input(OSCILLATOR, 300):
        u.append(x[-1] @ [-5, -0.8] + push)
        x.append(A @ x[-1] + B @ u[-1])
    return noisy(np.array(x[:-1]), noise), np.array(u)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_feedback_is_named_unless_a_signal_is_added_to_it(noise):
    y, u = closed_loop(noise)
    fixed = {"dictionary": AFFINE, "form": "discrete", "support": 0.7, "forecaster": "linear"}
    with pytest.warns(wk.FitWarning, match="input 'force' is a function of the state"):
        wk.fit(y, 0.1, u=u, input_names=["force"], **fixed)
    y, u = closed_loop(noise, dither=1.0)
    assert abs(nearest(wk.fit(y, 0.1, u=u, **fixed).eigenvalues, 2j) - np.roots([1, 0.3, 4])[0]) < 0.05


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_of_two_inputs_the_single_sine_is_named(noise):
    u = np.c_[random_input(OSCILLATOR), np.sin(0.37 * np.arange(400))]
    fixed = {"dictionary": wk.MonomialDictionary(3, 1, True), "form": "discrete", "support": 0.6}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wk.fit(response(THIRD_ORDER, u, 0.2), 0.2, u=noisy(u, noise), forecaster="linear", **fixed)
    assert [str(warning.message)[:55] for warning in caught] == [
        "The input 'u2' excites too few frequencies (one sine), "
    ]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"u": U[1:]}, "one row for each sample"),
        ({"hold": "zero"}, "Pass u=, or leave it out"),
        ({"u": U, "hold": "cubic"}, "hold must be one of"),
        ({"form": "discrete", "forecaster": "flow"}, "needs form='continuous'.*'map'"),
        ({"form": "continuous", "forecaster": "map"}, "needs form='discrete'.*'flow'"),
        ({"u": U, "coupling": "joint", "forecaster": "linear"}, "Leave the forecaster out"),
        ({"u": U, "dictionary": wk.MonomialDictionary(3, 2), "forecaster": "linear"}, "of the 2 states alone"),
        ({"u": U, "dictionary": torch.nn.Identity(), "coupling": "joint"}, "needs a polynomial dictionary"),
        ({"form": "continuous", "support": 0.2}, "form='discrete' goes down to one step"),
    ],
)
def test_contradictions_name_the_way_out(keywords, message):
    with pytest.raises(ValueError, match=message):
        wk.fit(Y, 0.2, **keywords)


def test_a_stream_refuses_inputs_that_do_not_match_and_stays_as_it_was():
    stream = wk.StreamingFit(AFFINE, 0.2, 0.2, form="discrete").partial_fit(Y[:200], u=U[:200])
    for u, message in [(None, "0 inputs"), (U[201:], "one row for each sample"), (U[200:] * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            stream.partial_fit(Y[200:], u=u)
    model = stream.partial_fit(Y[200:], u=U[200:]).model()
    np.testing.assert_allclose(model.state_space().A, OSCILLATOR[0], atol=1e-10)


def test_the_command_takes_the_form_and_the_hold(tmp_path, capsys):
    pd.DataFrame({"time": 0.2 * np.arange(400), "x": Y[:, 0], "u": U[:, 0]}).to_csv(tmp_path / "rig.csv", index=False)
    flags = f"--inputs u --form discrete --hold zero --holdout 0.2 --out {tmp_path / 'fit'}"
    assert main(["fit", str(tmp_path / "rig.csv"), *flags.split()]) == 0
    assert "form: discrete" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv(tmp_path / "fit" / "forecast.csv")["x"], Y[320:, 0], atol=1e-9)


@pytest.mark.slow
def test_silverbox_with_the_official_split(recordings):
    table, dt = pd.read_csv(recordings / "silverbox.csv"), 1 / 610.35
    u, y = table["V1"].to_numpy(), table["V2"].to_numpy()
    model = wk.fit(y[40650:105712], dt, u=u[40650:105712])

    def misses(start, stop):
        first, later = slice(start, start + 50), slice(start + 50, stop)
        found = model.forecast(dt * np.arange(50, stop - start), u=u[later], history=y[first], history_u=u[first])
        return 1000 * (found[:, 0].numpy() - y[later])

    arrow = misses(100, 40575)
    errors = [np.sqrt(np.mean(part**2)) for part in (misses(105712, 127400), arrow, arrow[: 32100 - 150])]
    assert np.all(np.array(errors) <= [0.25, 0.60, 0.25])
