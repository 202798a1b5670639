"""The noise floor of the held-out score, against the score of the clean signal."""

import numpy as np
import pytest

from wedmd_torch.cli import holdout
from wedmd_torch.cli.future import Stretch
from wedmd_torch.plots import Series

STEPS = np.arange(4000.0)
NOISE = np.array([0.1, 0.4])


def waves(period):
    return np.column_stack([np.cos(2 * np.pi * STEPS / period), 3 + 2 * np.sin(2 * np.pi * STEPS / period)])


def noisy(clean, noise=NOISE):
    return clean + noise * np.random.default_rng(0).normal(size=clean.shape)


def scores(measured, forecast, noise=NOISE):
    rows = len(measured)
    part = holdout.Split.of("", Stretch(STEPS[:rows], measured, np.empty((rows, 0))), 0.5)
    ahead = forecast[len(part.fitted) : rows]
    return holdout.score([part], [Series(part.later.times, ahead, ahead, ahead)], ["x", "v"], noise)


@pytest.mark.parametrize("empty", [0.0, 0.1])
@pytest.mark.parametrize(("period", "gain"), [(50, 1.0), (50, 0.0), (50, np.nan), (2.5, 1.0)])
def test_the_floor_is_the_score_of_the_clean_signal(period, gain, empty):
    clean = waves(period)
    measured = np.where(np.random.default_rng(1).random(clean.shape) < empty, np.nan, noisy(clean))
    # The model's noise is off, so that the figure can only come from the rows.
    found, perfect = scores(measured, gain * clean, 1.5 * NOISE), scores(measured, clean)
    assert found["noise_floor"] == pytest.approx(perfect["score"], rel=0.07)
    assert found["channel_noise_floors"] == pytest.approx(perfect["channel_scores"], rel=0.07)
    assert not found["noise_floor"] > found["score"] * (1 + 1e-12)
    assert f"noise alone scores about {found['noise_floor']:.3g}" in holdout.describe(found, 0.9)


def test_a_chaotic_map_is_not_taken_for_noise():
    clean = np.full((len(STEPS), 2), [0.2, 0.7])
    for step in range(1, len(clean)):
        clean[step] = 3.99 * clean[step - 1] * (1 - clean[step - 1])
    noise = np.full(2, 0.01)
    measured = noisy(clean, noise)
    found = scores(measured, np.full_like(clean, 0.5), noise)
    assert found["noise_floor"] == pytest.approx(scores(measured, clean)["score"], rel=0.07)


@pytest.mark.parametrize("rows", [4, 22])
def test_a_few_rows_get_a_score_and_no_floor(rows):
    found = scores(noisy(waves(50))[:rows], waves(50))
    assert np.isfinite(found["score"]) and np.isnan(found["noise_floor"])
    assert "noise" not in holdout.describe(found, 0.9)
