"""The figures show what they are given, and survive what a poor fit gives them."""

import numpy as np
import torch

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


def test_the_spectrum_is_framed_by_its_eigenvalues_not_by_a_wild_error_bar(tmp_path):
    eigenvalues = torch.tensor([0, -0.1 + 2j, -0.1 - 2j, -1])
    bars = torch.tensor([[0, 0], [0.01, 0.1], [torch.nan, torch.inf], [1e6, 1e6]])
    errors = torch.tensor([0, 0.01, 0.01, torch.inf])
    figure = spectrum_figure(eigenvalues, errors, bars, errors < 1)
    save_figure(figure, tmp_path / "spectrum.png")
    kept, dropped = figure.axes[0].collections[:2]
    np.testing.assert_allclose(kept.get_offsets(), [[0, 0], [-0.1, 2], [-0.1, -2]], atol=1e-6)
    np.testing.assert_allclose(dropped.get_offsets(), [[-1, 0]])
    assert figure.axes[0].get_xlim()[0] > -2


def test_eigenfunctions_of_one_channel_are_curves_in_order():
    states = torch.tensor([[1.0], [-1.0], [0.0]])
    figure = eigenfunction_figure(states, torch.cat([states, states**2], 1) + 0j, torch.tensor([-1 + 0j, -2]))
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[-1, 1], [0, 0], [1, 1]]
