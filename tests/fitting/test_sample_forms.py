"""Images, complex samples, empty channels and xarrays; short starts; and scores."""

import numpy as np
import pandas as pd
import pytest
import xarray

import wedmd_torch as wk
from tests.orbits import error, nearest, noisy, orbit, spiral
from tests.plants import OSCILLATOR, random_input, response

pytestmark = pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
T = 0.1 * np.arange(130)
WAVE = np.exp(2.3j * T[:, None] - 1j * np.linspace(0, 3, 10))
X, Y = np.meshgrid(np.linspace(0, 6, 20), np.linspace(0, 6, 15))
STEPS = np.arange(50.0)[:, None, None]
VIDEO = 100 + 40 * np.cos(X - 0.5 * STEPS) * np.sin(Y) + 20 * np.cos(2 * Y - 1.1 * STEPS)
QUICK = {"delays": 0, "forecaster": "linear"}


@pytest.mark.parametrize("wave", [WAVE, WAVE[:, 3]], ids=["channels", "scalar"])
def test_a_complex_wave_has_one_mode_and_complex_forecasts(wave, tmp_path):
    wk.fit(wave[:100], 0.1, **QUICK).save(tmp_path / "model")
    model, columns = wk.load(tmp_path / "model"), wave.reshape(130, -1)
    assert model.names[:2] == ["x1.real", "x1.imag"]
    np.testing.assert_allclose(model.forecast(T), columns, atol=1e-6)
    np.testing.assert_allclose(model.forecast(T[:40], history=2j * wave[:20]), 2j * columns[:40], atol=1e-6)
    np.testing.assert_allclose(model.simulate(columns[:2], T[:9])[1], columns[1:10], atol=1e-6)
    np.testing.assert_allclose(model.drift(columns), 2.3j * columns, atol=1e-6)
    np.testing.assert_allclose(model.eigenfunctions(columns) @ model.modes, columns, atol=1e-6)
    assert model.modes[(model.eigenvalues + 2.3j).abs().argmin()].abs().max() < 1e-6


def test_a_channel_that_was_never_measured_is_left_out():
    y = WAVE.real.copy()
    y[:, 3] = np.nan
    model = wk.fit(y[:100], 0.1, **QUICK)
    assert abs(nearest(model.eigenvalues, 2.3j) - 2.3j) < 1e-6
    np.testing.assert_allclose(model.forecast(T, history=y[:50]), y, atol=1e-6)
    np.testing.assert_allclose(model.simulate(y[0], T), y, atol=1e-6)
    with pytest.raises(ValueError, match="Channel 3 of trajectory 1 of y is all NaN"):
        wk.fit([WAVE.real, y], 0.1)


@pytest.mark.parametrize("batch", [False, True])
def test_frames_come_back_as_frames(batch):
    frames = noisy(VIDEO, 2.0)[:40]
    model = wk.fit(frames[None], 1.0, **QUICK) if batch else wk.fit(frames, 1.0, sample_shape=(15, 20), **QUICK)
    assert wk.spectral_distance([0.5j, 1.1j], model.eigenvalues) < 0.005
    assert model.modes.shape == (5, 15, 20)
    mean, lower, upper = model.forecast_interval(np.arange(40, 50))
    assert mean.shape == lower.shape == upper.shape == (1,) * batch + (10, 15, 20)
    assert error(mean - 100, VIDEO[40:] - 100) < 0.05
    assert error(model.simulate(VIDEO[0], np.arange(9)) - 100, VIDEO[:9] - 100) < 0.05
    assert wk.plots.report(model).axes
    with pytest.raises(ValueError, match=r"must end in the sample shape \(15, 20\)"):
        model.forecast([9], history=VIDEO[:9].transpose(0, 2, 1))


def test_frames_that_were_taken_for_trajectories_are_announced():
    fixed = {"dictionary": wk.MonomialDictionary(20, 1, True), "support": 6, "forecaster": "linear"}
    with pytest.warns(wk.FitWarning) as caught:
        wk.fit(VIDEO, 1.0, **fixed)
    assert "sample_shape=(15, 20)" in str(caught[0].message)
    phases = np.random.default_rng(0).uniform(0, 6, (12, 1, 1))
    runs = np.cos(X[:1] - 0.3 * np.arange(30)[:, None] + phases)
    assert abs(nearest(wk.fit(runs, 1.0, **fixed).eigenvalues, 0.3j) - 0.3j) < 1e-3


def test_an_xarray_gives_its_time_axis_and_its_clock():
    dates = pd.date_range("2020-01-01", periods=50, freq="D")
    field = xarray.DataArray(VIDEO.transpose(1, 2, 0), {"time": dates}, ("y", "x", "time"))
    model = wk.fit(field[..., :40], **QUICK)
    np.testing.assert_allclose(model.forecast(dates[40:]), VIDEO[40:], atol=1e-3)
    np.testing.assert_allclose(model.forecast(dates[45:], history=field[..., 30:45].T), VIDEO[45:], atol=1e-3)


@pytest.mark.parametrize("driven", [False, True])
def test_a_cap_on_the_delays_gives_short_starts(driven):
    u = np.repeat(random_input(OSCILLATOR, 100), 4, 0)
    clean = response(OSCILLATOR, u, 0.2)[:, 0] if driven else np.cos(0.4 * np.arange(400)) + np.cos(np.arange(400))
    y, t = noisy(clean, 0.01), 0.2 * np.arange(11, 60)
    model = wk.fit(y[:300], 0.2, u=u[:300] if driven else None, max_delays=10)
    assert 0 < model.delays <= 10
    inputs = {"u": u[311:360], "history_u": u[300:311]} if driven else {}
    assert error(model.forecast(t, history=y[300:311], **inputs)[:, 0], clean[311:360]) < 0.1
    with pytest.raises(ValueError, match="delays=12 is above max_delays=10"):
        wk.fit(y, 0.2, delays=12, max_delays=10)


def test_the_score_is_the_noise_over_the_spread_where_the_model_is_right():
    clean = orbit(spiral, [1, 0.5], 6, 0.02)[1]
    model = wk.fit(clean, 0.02, **QUICK)
    assert model.score(2 * clean) < 1e-8
    u = random_input(OSCILLATOR, 800)
    y = response(OSCILLATOR, u, 0.2)
    driven = wk.fit(noisy(y, 0.003)[:400], 0.2, u=u[:400], **QUICK)
    expected = np.sqrt(np.mean(0.003**2 / y.var(0)))
    assert driven.score(noisy(y, 0.003, 1)[400:], u=u[400:]) == pytest.approx(expected, rel=0.25)
    assert driven.summary["validation"]["error"] == pytest.approx(expected, rel=0.25)
    assert driven.score(y[400:], u=-u[400:]) > 1
    with pytest.raises(ValueError, match="u must be given with y"):
        driven.score(y)
