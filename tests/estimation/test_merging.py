"""The running factor, against NumPy's QR of all rows at once and against planted answers."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_triangular

import wedmd_torch as wk
from wedmd_torch.estimation import merging
from wedmd_torch.estimation.merging import RunningFactor

RNG = np.random.default_rng(0)
COUNT = 6000
ANGLE = RNG.uniform(0, 2 * np.pi, COUNT)
NOISE = RNG.normal(size=(COUNT, 4))
LATE = np.arange(COUNT) > 4000


def monomials(order, *channels):
    return wk.MonomialDictionary(len(channels), order)(torch.tensor(np.stack(channels, 1))).numpy()


ROWS = {
    "high powers": monomials(14, RNG.uniform(0, 1, COUNT)),
    "far from the origin": monomials(3, 30 + NOISE[:, 0], 1e-6 * (5 + NOISE[:, 1])),
    "nearly a circle": monomials(4, np.cos(ANGLE) + 1e-4 * NOISE[:, 0], np.sin(ANGLE)),
    "a circle": monomials(4, np.cos(ANGLE), np.sin(ANGLE)),
    "heavy tails": monomials(6, RNG.standard_t(2, COUNT)),
    "drifting": monomials(9, np.linspace(0, 1, COUNT)),
    "one channel grows": monomials(2, NOISE[:, 0] * np.logspace(0, 9, COUNT), NOISE[:, 1]),
    "leaves a plane": np.c_[NOISE[:, :2], NOISE[:, :2].sum(1) + 1e-7 * LATE * NOISE[:, 2]],
    "wakes up": np.c_[NOISE[:, :2], 1e-30 * LATE * NOISE[:, 2]],
    "copies and constants": np.c_[NOISE, NOISE, np.ones((COUNT, 2)) * [1, 1e-17]],
}


def running(rows):
    factor = RunningFactor()
    for piece in torch.tensor(rows).split(300):
        factor.add(piece)
    return factor.factor().numpy()


@pytest.mark.parametrize("name", ROWS)
def test_singular_values_are_those_of_one_qr_down_to_rounding(name):
    rows = ROWS[name]
    norms = np.linalg.norm(rows, axis=0)
    found, expected = (np.linalg.svd(R / norms, compute_uv=False) for R in (running(rows), np.linalg.qr(rows, "r")))
    # A plain Gram matrix would be wrong below 1e-8.
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=5e-14)


@pytest.mark.parametrize("name", ["high powers", "far from the origin", "nearly a circle", "drifting"])
def test_planted_coefficients_are_lost_to_the_condition_number_and_not_to_its_square(name):
    rows = ROWS[name] / np.linalg.norm(ROWS[name], axis=0)
    planted = np.cos(np.arange(rows.shape[1]))
    R = running(np.c_[rows, rows @ planted])
    assert (condition := np.linalg.cond(rows)) > 1e6
    assert np.abs(solve_triangular(R[:-1, :-1], R[:-1, -1]) - planted).max() < 1e-15 * condition


@pytest.mark.parametrize("name", ["high powers", "a circle", "copies and constants"])
def test_steady_rows_need_no_qr_after_their_first_pieces(name, monkeypatch):
    heights, plain = [], merging.triangular_factor
    monkeypatch.setattr(merging, "triangular_factor", lambda rows: heights.append(len(rows)) or plain(rows))
    running(ROWS[name])
    assert sum(heights) < COUNT / 6


def test_zeros_stay_zeros_and_nan_is_passed_on():
    assert not running(np.c_[NOISE, np.zeros(COUNT)])[:, -1].any()
    assert np.isnan(running(np.where(np.arange(COUNT)[:, None] == 3000, np.nan, NOISE))).any()
