"""The figures show what they are given, and survive what a poor fit gives them."""

import warnings

import numpy as np
import pytest
import torch
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import wedmd_torch as wk
from tests.orbits import linear_sde, noisy
from wedmd_torch.plots import Series, eigenfunction_figure, forecast_figure, save_figure, spectrum_figure

TIMES = np.linspace(0, 10, 50)


def test_a_diverging_forecast_does_not_flatten_the_data(tmp_path):
    wild = np.r_[np.exp(8 * TIMES[:-2]), np.inf, np.nan]
    forecast = Series(10 + TIMES, wild, np.full(50, -np.inf), np.full(50, np.inf))
    figure = forecast_figure(Series(TIMES, np.sin(TIMES)), forecast, [r"$\nosuch{$ 角"])
    save_figure(figure, tmp_path / "forecast.png")
    low, high = figure.axes[0].get_ylim()
    assert -6 < low < -0.99 and 0.99 < high < 6


def test_many_channels_show_the_first_four_and_say_so():
    figure = forecast_figure(None, Series(torch.tensor(TIMES), torch.ones(50, 64)))
    assert len(figure.axes) == 4 and figure.axes[0].get_title("left") == "first 4 of 64 channels"


def test_bare_eigenvalues_are_drawn_in_the_complex_plane():
    (points,) = spectrum_figure(torch.tensor([0, -0.1 + 2j, -0.1 - 2j, -1])).axes[0].collections
    np.testing.assert_allclose(points.get_offsets(), [[0, 0], [-0.1, 2], [-0.1, -2], [-1, 0]], atol=1e-6)


def test_eigenfunctions_of_one_channel_are_curves_in_order():
    states = torch.tensor([[1.0], [-1.0], [0.0]])
    figure = eigenfunction_figure(states, torch.cat([states, states**2], 1) + 0j, torch.tensor([-1 + 0j, -2]))
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[-1, 1], [0, 0], [1, 1]]


@pytest.fixture(scope="module")
def sensors():
    """Two oscillations in six channels, of which the first two are only noise, and the first is the largest."""
    t = 0.05 * np.arange(800)
    states = np.c_[np.cos(2 * t), np.sin(2 * t), np.cos(5 * t), np.sin(5 * t)]
    y = np.c_[np.random.default_rng(0).normal(size=(800, 2)) * [100, 1], noisy(states, 0.02)]
    dictionary = wk.MonomialDictionary(6, 1, total_degree=True)
    return wk.fit(y, dt=0.05, dictionary=dictionary, support=1.0, forecaster="linear", names=list("abcdef"))


def lines(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_the_spectrum_parts_trusted_modes_from_the_others_over_the_pseudospectrum(sensors):
    axes = Figure().subplots()
    assert wk.plots.spectrum(sensors, axes) is axes.figure
    np.testing.assert_allclose(sorted(lines(axes)["trusted"][:, 1]), [0, 2, 5], atol=0.01)
    assert len(lines(axes)["not trusted"]) >= 1
    assert any(isinstance(drawn, ContourSet) for drawn in axes.collections)


def test_the_forecast_draws_the_channels_that_carry_the_signal(sensors):
    figure = wk.plots.forecast(sensors, times=40 + TIMES, level=None)
    assert [axes.get_ylabel() for axes in figure.axes] == list("cdef")
    t, values = lines(figure.axes[0])["forecast"].T
    np.testing.assert_allclose(values, np.cos(2 * t), atol=0.1)


def test_mode_shapes_are_those_of_the_leading_modes(sensors):
    figure = wk.plots.modes(sensors, count=2)
    sizes = [np.hypot(lines(axes)["real"][2:, 1], lines(axes)["imaginary"][2:, 1]) for axes in figure.axes]
    assert sorted((size > 0.5 * size.max()).tolist() for size in sizes) == [[0, 0, 1, 1], [1, 1, 0, 0]]


def test_the_power_spectra_of_record_and_model_follow_the_closed_form():
    y = linear_sde(-1.0, 40_000, 0.05)
    dictionary = wk.MonomialDictionary(1, 1)
    model = wk.fit(y, dt=0.05, dictionary=dictionary, support=0.4, forecaster="linear", estimator="causal")
    drawn = lines(wk.plots.power(model).axes[0])
    for label, tolerance in (("record", 0.5), ("model's trusted modes", 0.15)):
        f, density = drawn[label][drawn[label][:, 0] < 1].T
        np.testing.assert_allclose(density, 4 / (1 + (2 * np.pi * f) ** 2), rtol=tolerance)


def test_poles_that_stay_put_as_the_order_grows_are_marked(sensors, monkeypatch):
    orders = {order: torch.tensor([-0.01 + 2j, -0.01 - 2j, -1 + 1j * order]) for order in (4, 6, 8)}
    monkeypatch.setattr(sensors._forecaster, "poles_by_order", lambda: orders)
    np.testing.assert_allclose(lines(wk.plots.poles(sensors).axes[0])["stays put"], [[1 / np.pi, 6], [1 / np.pi, 8]])


def test_the_report_of_driven_trajectories_with_a_gap_has_every_picture(tmp_path):
    t = 0.05 * np.arange(400)
    u = np.sin(np.outer([0.7, 1.9], t))[..., None]
    y = (u - np.array([0.7, 1.9])[:, None, None] * np.cos(np.outer([0.7, 1.9], t))[..., None]) / [[[1.49]], [[4.61]]]
    y[0, 100:150] = np.nan
    model = wk.fit(y, dt=0.05, u=u, dictionary=wk.MonomialDictionary(1, 1), support=1.0, forecaster="linear")
    figure = wk.plots.report(model, u=np.sin(0.7 * (20 + t[:40]))[:, None], title="$x")
    save_figure(figure, tmp_path / "report.png")
    assert {"Spectrum", "Power spectrum"} <= {axes.get_title() for axes in figure.axes}
    later, values = lines(figure.axes[0])["forecast"].T
    np.testing.assert_allclose(values, (np.sin(0.7 * later) - 0.7 * np.cos(0.7 * later)) / 1.49, atol=1e-3)


def test_given_axes_get_the_pictures_of_the_report_in_order(sensors):
    grid = Figure().subplots(2, 2)
    wk.plots.report(sensors, grid)
    assert [axes.get_title()[:3] for axes in grid.flat] == ["", "Spe", "Pow", "λ ="]
    with pytest.raises(TypeError, match="ax must be matplotlib axes"):
        wk.plots.spectrum(sensors, "left")


@pytest.mark.parametrize("kind", ["complex", "frames", "complex frames", "hole"])
def test_the_report_draws_samples_of_any_form(kind, tmp_path):
    t, places = 0.05 * np.arange(300), np.linspace(0, 3, 12)
    wave = np.exp(-1j * (2 * t[:, None] - places) - 0.05 * t[:, None])
    y = wave if "complex" in kind else wave.real.copy()
    if kind == "hole":
        y[:, 5] = np.nan
    shape = (3, 4) if "frames" in kind else (12,)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wk.FitWarning)
        model = wk.fit(y.reshape(-1, *shape), dt=0.05, sample_shape=shape, delays=0, support=1.0, forecaster="linear")
    figure = wk.plots.report(model)
    save_figure(figure, tmp_path / "report.png")
    later, values = next(lines(axes)["forecast"] for axes in figure.axes if "forecast" in lines(axes)).T
    truth = np.exp(-1j * (2 * later[:, None] - places) - 0.05 * later[:, None])
    assert np.abs(np.c_[truth.real, truth.imag] - values[:, None]).max(0).min() < 1e-3
    mode = wk.plots.modes(model).axes[0]
    drawn = mode.images[0].get_array() if "frames" in kind else lines(mode)["real"][:, 1]
    assert drawn.shape == shape and np.isfinite(drawn).sum() == 12 - (kind == "hole")
    assert ("-2i" in mode.get_title()) == ("complex" in kind)
