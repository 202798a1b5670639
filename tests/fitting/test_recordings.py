import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import wedmd_torch as wk
from tests.orbits import duffing, error, linear_sde, nearest, noisy, orbit, spiral


def score(forecast, measured):
    return np.sqrt(np.nansum((forecast - measured) ** 2) / np.nansum((measured - np.nanmean(measured, 0)) ** 2))


@pytest.mark.parametrize(
    ("file", "columns", "dt", "rows", "bound", "frequencies"),
    [
        ("pendulum_single.csv", ["theta", "omega"], 0.01, 800, 0.03, []),
        ("pendulum_single.csv", ["theta"], 0.01, 800, 0.03, []),
        ("double_beam.csv", ["velocity"], 1 / 5120, 420, 0.01, [122.38, 243.4]),
        ("tide_mayport.csv", ["Verified (m)"], 0.1, 1240, 0.55, [1 / 12.42]),
        ("co2_weekly.csv", ["co2"], 7 / 365.25, 520, 0.3, [1.0]),
    ],
)
@pytest.mark.slow
def test_measured_recordings(recordings, file, columns, dt, rows, bound, frequencies):
    y = pd.read_csv(recordings / file)[columns].to_numpy()
    cut = int(0.6 * len(y))
    model = wk.fit(y[:cut], dt=dt)
    assert score(model.forecast(dt * np.arange(cut, cut + rows)).numpy(), y[cut : cut + rows]) <= bound
    for frequency in frequencies:
        assert nearest(model.frequencies, frequency) == pytest.approx(frequency, rel=0.01)


def test_scalar_cosine_gives_its_frequency_and_continues_fresh_samples():
    t = 0.05 * np.arange(1000)
    model = wk.fit(np.cos(3 * t), dt=0.05)
    assert model.delays > 0
    assert abs(nearest(model.eigenvalues, 3j) - 3j) < 1e-6
    np.testing.assert_allclose(model.forecast(t, history=2 * np.sin(3 * t[:400]))[:, 0], 2 * np.sin(3 * t), atol=1e-4)
    window = np.cos(3 * t[: model.delays + 1, None])
    np.testing.assert_allclose(model.drift(window), -3 * np.sin(3 * t[model.delays]), atol=1e-4)
    with pytest.raises(ValueError, match="window of"):
        model.simulate([1.0], t)
    with pytest.raises(ValueError, match="consecutive samples"):
        model.forecast(t, history=[1.0])
    np.testing.assert_allclose(model.forecast(t, history=2 * np.sin(3 * t[:6]))[:, 0], 2 * np.sin(3 * t), atol=1e-3)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_jitter_and_missing_rows_on_an_offset(channels, noise):
    rng = np.random.default_rng(0)
    t = (0.05 * (np.arange(800) + rng.uniform(-0.3, 0.3, 800)))[rng.random(800) > 0.05]
    y = 100 + np.exp(-0.1 * t)[:, None] * np.column_stack([np.cos(2 * t), np.sin(2 * t)])[:, :channels]
    model = wk.fit(noisy(y, noise), t=t)
    assert abs(nearest(model.eigenvalues, -0.1 + 2j) - (-0.1 + 2j)) < 0.005 * 0.1 + noise / 5
    assert any("uneven" in note for note in model.summary["notes"])


@pytest.mark.parametrize("channels", [1, 2])
def test_short_gaps_are_bridged_and_long_ones_split(channels):
    t, y = orbit(spiral, [1, 0], 30, 0.02)
    holed = noisy(y[:, :channels], 0.002)
    holed[100:103] = holed[200, 0] = holed[600:700] = np.nan
    model = wk.fit(holed[:1300], dt=0.02)
    assert "Bridged 2 short gaps" in model.describe()
    assert "1 long gap" in model.describe()
    assert error(model.forecast(t), y[:, :channels]) < 0.02


def test_a_trend_is_continued():
    t = np.arange(1200.0)
    y = 500 + 0.05 * t + np.sin(2 * np.pi * t / 37)
    assert np.abs(wk.fit(noisy(y, 0.1)[:1000], dt=1).forecast(t[1000:])[:, 0].numpy() - y[1000:]).max() < 0.15


def test_many_channels_are_reduced_and_modes_come_back_in_them():
    t, x = np.arange(500)[:, None] * 0.05, np.linspace(0, 6, 1500)
    y = 5 + np.exp(-0.02 * t) * np.cos(x - 2 * t) + 0.5 * np.cos(3 * x + 4.6 * t)
    model = wk.fit(noisy(y, 0.1)[:400], dt=0.05)
    assert error(model.forecast(t[400:, 0]) - 5, y[400:] - 5) < 0.05
    mode = model.modes[(model.eigenvalues - 2j).abs().argmin()].numpy()
    assert abs(np.vdot(mode, np.exp(-1j * x))) > 0.99 * np.linalg.norm(mode) * np.sqrt(1500)
    assert error(model.simulate(y[0], t[:50, 0]) - 5, y[:50] - 5) < 0.05


def forced(drive, start, t, bilinear=False):
    def field(time, y):
        return np.add(duffing(time, y), [0, drive(time) * (1 + 0.5 * y[0] if bilinear else 1)])

    return solve_ivp(field, (0, t[-1]), start, t_eval=t, rtol=1e-10, atol=1e-12).y.T


def rich_drive(t):
    return 0.2 * np.sin(0.6 * t) + 0.3 * np.sin(1.7 * t + 1) + 0.2 * np.cos(2.9 * t)


def unseen_drive(t):
    return 0.3 * np.cos(1.4 * t) - 0.1


@pytest.mark.parametrize(("bilinear", "noise"), [(False, 0.0), (False, 0.02), (True, 0.0)])
def test_forced_duffing_follows_an_unseen_input(bilinear, noise):
    t = 0.02 * np.arange(3000)
    y = forced(rich_drive, [1.0 if bilinear else 1.5, 0], t, bilinear)
    model = wk.fit(noisy(y, noise)[:2500], dt=0.02, u=rich_drive(t[:2500]))
    expected = forced(unseen_drive, [-0.5, 0.8], t[:1000], bilinear)
    assert error(model.simulate([-0.5, 0.8], t[:1000], u=unseen_drive(t[:1000])), expected) < 0.02
    assert error(model.forecast(t[2500:], u=rich_drive(t[2500:])), y[2500:]) < 0.02
    for call in (lambda: model.forecast(t[2500:]), lambda: model.simulate([0, 1], t)):
        with pytest.raises(ValueError, match="control inputs"):
            call()
    with pytest.raises(ValueError, match="leaves part"):
        model.forecast(t[2900:], u=rich_drive(t[2900:]))


def test_one_forced_channel_is_forecast_through_delays():
    t = 0.05 * np.arange(2400)
    knots = np.random.default_rng(0).normal(size=121)
    drive = lambda time: 0.05 * np.interp(time, np.arange(121), knots)  # noqa: E731
    y = forced(drive, [0, 0], t)[:, :1]
    model = wk.fit(noisy(y, 0.001)[:2000], dt=0.05, u=drive(t[:2000]))
    assert error(model.forecast(t[2000:], u=drive(t[2000:])), y[2000:]) < 0.1
    assert abs(nearest(model.eigenvalues, -0.05 + 1j) - (-0.05 + 1j)) < 0.02


@pytest.mark.slow
def test_the_driven_oscillator_gains_from_its_input(recordings):
    table = pd.read_csv(recordings / "driven_oscillator.txt", sep="\t", decimal=",", skiprows=9, header=None).dropna()
    t, angle, drive = (table[column].to_numpy(dtype=float) for column in (0, 2, 4))
    cut = int(0.6 * len(t))
    later = slice(cut, cut + 1000)
    model = wk.fit(angle[:cut], t=t[:cut], u=drive[:cut])
    assert nearest(model.frequencies, 0.509) == pytest.approx(0.509, rel=0.01)
    alone = wk.fit(angle[:cut], t=t[:cut]).forecast(t[later])
    assert error(model.forecast(t[later], u=drive[later])[:, 0], angle[later]) < error(alone[:, 0], angle[later])


@pytest.mark.parametrize("samples", [300, 3000])
@pytest.mark.parametrize("walk", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_noise_and_random_walks_have_nothing_to_forecast(samples, walk, seed):
    y = np.random.default_rng(seed).normal(size=samples)
    y = y.cumsum() if walk else y
    with pytest.warns(wk.FitWarning, match="nothing to forecast"):
        model = wk.fit(y, dt=1)
    np.testing.assert_allclose(model.forecast([samples + 50]), y[-1] if walk else y.mean(), atol=0.01)


def test_delays_do_not_mislead_the_causal_estimator():
    y = noisy(linear_sde([[-0.2, 2], [-2, -0.2]], 100_000, 0.05)[:, 0], 0.3)
    dictionary = wk.MonomialDictionary(2, 1, True)
    model = wk.fit(y, dt=0.05, dictionary=dictionary, delays=20, estimator="causal", support=1.0, forecaster="linear")
    assert abs(nearest(model.eigenvalues, 2j) - (-0.2 + 2j)) < 0.03


@pytest.mark.parametrize("samples", [8, 10, 13, 21, 33])
@pytest.mark.parametrize("channels", [1, 2, 30])
def test_a_few_samples_give_a_finite_forecast(samples, channels):
    y = noisy(np.cos(0.7 * np.arange(samples)[:, None] + np.arange(channels)), 0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)
        model = wk.fit(y, dt=1)
        assert model.forecast(np.arange(samples + 3)).isfinite().all()
        assert "validation" in str(model)


def test_a_table_with_dates_gives_names_and_takes_dates():
    dates = pd.date_range("2024-03-01", periods=600, freq="h", tz="Europe/Paris")
    wave = np.sin(2 * np.pi * np.arange(600) / 24)
    model = wk.fit(pd.DataFrame({"load": wave}, index=dates)[:500])
    assert model.names == ["load"]
    assert torch.equal(model.forecast(dates[505]), model.forecast(dates[505:506]))
    assert nearest(model.frequencies, 1 / 86400) == pytest.approx(1 / 86400)
    torch.testing.assert_close(model.forecast(dates[500:])[:, 0], torch.tensor(wave[500:]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("row", [300, -1])
def test_one_wild_sample_is_bridged_and_reported(row):
    t = 0.05 * np.arange(700)
    clean = np.column_stack([np.cos(2 * t), np.sin(2 * t)])
    y = noisy(clean, 0.02)[:600]
    y[row, 0] += 30
    model = wk.fit(y, dt=0.05)
    assert "1 isolated wild sample" in model.describe()
    assert error(model.forecast(t[600:]), clean[600:]) < 0.01
    assert y[row, 0] > 20


def test_an_alternating_part_is_not_taken_for_noise():
    n = np.arange(240)
    y = np.sin(0.3 * n) + 0.5 * (-1.0) ** n
    assert error(wk.fit(y[:200], dt=1).forecast(n[200:])[:, 0], y[200:]) < 0.01


def test_coarse_samples_of_a_linear_system_give_no_growing_mode():
    t = 0.8 * np.arange(150)
    model = wk.fit(np.exp(-0.01 * t)[:, None] * np.column_stack([np.cos(2 * t), np.sin(2 * t)]), dt=0.8)
    assert model.eigenvalues.real.max() < 1e-6
    assert abs(nearest(model.eigenvalues, 2j) - (-0.01 + 2j)) < 1e-4


def test_tables_are_read_by_name_and_on_their_own_clock():
    t = 0.05 * np.arange(600)
    drive = pd.DataFrame({"p": rich_drive(t), "q": np.sin(0.9 * t)}, index=t + 10)
    y = pd.DataFrame(forced(lambda s: rich_drive(s) - 0.1 * np.sin(0.9 * s), [1, 0], t), t + 10, ["x", "v"])
    model = wk.fit(y[:25.0], dt=0.05, u=drive[:25.0], names=y.columns)
    later, swapped, other = y.index[300:], y[["v", "x"]], drive[["q", "p"]]
    assert error(model.forecast(later, u=other.iloc[300:]), y.iloc[300:]) < 0.01
    history = {"history": [swapped.iloc[200:300]], "history_u": [other.iloc[200:300]]}
    assert error(model.forecast(later, u=other.iloc[300:], **history)[0], y.iloc[300:]) < 0.01
    assert error(model.simulate(swapped.iloc[0], t, u=other), y) < 0.01
    with pytest.raises(ValueError, match=r"but not \['v'\]"):
        model.drift(y.rename(columns={"v": "w"}))
    with pytest.warns(wk.FitWarning, match="only about every"):
        model.forecast(later[::80], u=drive.iloc[300::80])


def test_a_trajectory_too_short_for_a_state_does_not_stop_the_others():
    t = 0.05 * np.arange(480)
    runs = [np.cos(2 * t), np.sin(2 * t[:2]), np.sin(2 * t[:20])]
    model = wk.fit(runs, dt=0.05, delays=40, support=0.9, forecaster="linear")
    with pytest.warns(wk.FitWarning, match="forecast is NaN"):
        forecast = model.forecast([30.0])
    assert float(forecast[0]) == pytest.approx(np.cos(60), abs=1e-4)
    assert forecast[1].isnan().all()
    assert float(forecast[2]) == pytest.approx(np.sin(60), abs=1e-4)
