"""A batch of histories is forecast as each would be alone, and for the price of one."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch

import wedmd_torch as wk
from tests.orbits import duffing, linear_sde, noisy, orbit
from tests.plants import OSCILLATOR, random_input, response

DT = 0.2
Y = noisy(orbit(duffing, [1.5, 0], 48, DT)[1], 0.01)
U = np.repeat(random_input(OSCILLATOR, 60), 4, 0)
DRIVEN = noisy(response(OSCILLATOR, U, DT), 0.01)
FIXED = {"dictionary": wk.MonomialDictionary(2, 2, True), "support": 2.4, "estimator": "least_squares"}
ARX = FIXED | {"dictionary": wk.MonomialDictionary(2, 1, True), "u": U, "form": "discrete", "forecaster": "linear"}


def _kicked_map():
    y = [0.3]
    for _ in range(150):
        y.append(np.sin(4 * y[-1]) * np.exp(-(y[-1] ** 2)) + 0.4 * np.cos(len(y)))
    return noisy(np.array(y)[:, None], 0.01)


FITS = {
    "linear": (Y, FIXED | {"forecaster": "linear"}),
    "flow": (Y, FIXED | {"forecaster": "flow"}),
    "modal": (Y, FIXED | {"forecaster": "modal", "max_mode_error": np.inf}),
    "held flow": (DRIVEN, FIXED | {"u": U, "forecaster": "flow", "hold": "zero"}),
    "bilinear": (DRIVEN, FIXED | {"u": U, "forecaster": "linear", "hold": "smooth"}),
    "narx": (DRIVEN, FIXED | {"u": U, "forecaster": "map", "coupling": "joint", "hold": "linear"}),
    "arx": (DRIVEN, ARX),
    "delayed arx": (DRIVEN[:, :1], ARX | {"dictionary": wk.MonomialDictionary(3, 1, True), "delays": 2}),
    "kalman": (noisy(linear_sde([[-0.2, 2], [-2, -0.2]], 800, DT)[:, :1], 0.1), {"forecaster": "kalman"}),
    "driven kalman": (DRIVEN[:, :1], {"u": U, "forecaster": "kalman"}),
    "predictors": (_kicked_map(), {"horizon": 2 * DT, "max_delays": 12}),
}


@cache
def model_of(name):
    y, keywords = FITS[name]
    with warnings.catch_warnings(action="ignore", category=wk.FitWarning):
        return wk.fit(y, DT, **keywords)


def question(name, firsts, length, rows):
    """The keywords of a forecast at ``rows`` from stretches of the record that begin at ``firsts``."""
    y, keywords = FITS[name]
    asked = {"history": np.stack([y[first : first + length] for first in firsts])}
    if "u" in keywords:
        asked["history_u"] = np.stack([U[first : first + length] for first in firsts])
        asked["u"] = np.stack([U[first + rows] for first in firsts])
    return asked


def one_by_one(method, times, asked):
    return [method(times, **{key: x[row] for key, x in asked.items()}) for row in range(len(asked["history"]))]


@pytest.mark.parametrize("name", FITS)
def test_a_batch_gives_what_each_history_gives_alone(name):
    model, rows = model_of(name), np.arange(25, 46)
    asked = question(name, [0, 36, 80], 40, rows)
    expected = torch.stack(one_by_one(model.forecast, DT * rows, asked))
    np.testing.assert_allclose(model.forecast(DT * rows, **asked), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "length"), [("predictors", 2), ("linear", 30), ("driven kalman", 30)])
def test_so_do_its_intervals_and_short_starts(name, length):
    model, rows = model_of(name), np.arange(length, length + 3)
    asked = question(name, [0, 36], length, rows)
    expected = [torch.stack(interval) for interval in one_by_one(model.forecast_interval, DT * rows, asked)]
    found = torch.stack(model.forecast_interval(DT * rows, **asked), 1)
    np.testing.assert_allclose(found, torch.stack(expected), atol=1e-8)


@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
@pytest.mark.parametrize("name", ["held flow", "modal", "kalman"])
def test_unlike_lengths_gaps_clocks_and_inputs_come_back_in_order(name):
    model, (y, keywords) = model_of(name), FITS[name]
    lengths, starts = [60, 45, 60, 60, 60, 60], [0.0, 0.0, 7.0, 0.0, 0.0, 3.0]
    asked = {"history": [y[10 * k : 10 * k + length].copy() for k, length in enumerate(lengths)]}
    asked["history_times"] = [start + DT * np.arange(length) for start, length in zip(starts, lengths, strict=True)]
    asked["times"] = [clock[-1] + DT * np.arange(-30, 4) for clock in asked["history_times"]]
    asked["history"][3][20:45] = asked["history"][4][20:45] = np.nan
    if "u" in keywords:
        asked["history_u"] = [U[10 * k : 10 * k + length] for k, length in enumerate(lengths)]
        asked["u"] = [U[k : k + 34].copy() for k in range(6)]
        asked["u"][5][:3] = np.nan
    for row, found in enumerate(model.forecast(**asked)):
        np.testing.assert_allclose(found, model.forecast(**{key: x[row] for key, x in asked.items()}), atol=1e-6)


def test_a_batch_too_large_to_hold_is_forecast_in_parts(monkeypatch):
    model, rows = model_of("held flow"), np.arange(40, 44)
    asked = question("held flow", range(5), 40, rows)
    whole = model.forecast(DT * rows, **asked)
    monkeypatch.setitem(wk.model.requests.BATCH_VALUES, "cpu", 2000)
    np.testing.assert_allclose(model.forecast(DT * rows, **asked), whole, atol=1e-9)


def test_each_trajectory_has_its_own_gradient():
    model, rows = model_of("held flow"), np.arange(40, 44)
    asked = {key: torch.tensor(x, requires_grad=True) for key, x in question("held flow", [0, 50], 40, rows).items()}
    together = torch.autograd.grad(model.forecast(DT * rows, **asked)[1].sum(), list(asked.values()))
    alone = torch.autograd.grad(one_by_one(model.forecast, DT * rows, asked)[1].sum(), list(asked.values()))
    torch.testing.assert_close(together, alone)


def test_a_far_history_does_not_hide_that_another_diverges():
    t = DT * np.arange(50)
    dictionary = wk.MonomialDictionary(1, 1)
    model = wk.fit(np.exp(0.1 * t), DT, **FIXED | {"dictionary": dictionary, "forecaster": "linear"})
    growing, fading = np.exp(0.1 * t), np.r_[1e9, np.zeros(49)]
    with pytest.warns(wk.FitWarning, match="diverges"):
        model.forecast([80.0], history=np.stack([growing, fading])[..., None])
