import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import wedmd_torch as wk
from tests.orbits import linear_sde, nearest, noisy
from tests.shaken import eigenvalues_of, lumped_chain, shaken
from wedmd_torch.data.record import Record, Segment
from wedmd_torch.estimation.source import Source
from wedmd_torch.fitting.diagnosis.ambient import is_ambient, looks_shaken
from wedmd_torch.fitting.diagnosis.contradiction import has_memory
from wedmd_torch.fitting.instrumented import Instrumented
from wedmd_torch.fitting.keywords import Options

ONE_MODE = eigenvalues_of([20], 0.03)
SHORT = noisy(shaken(ONE_MODE, [[1]], 1500), 0.1)


def trusted_damping(model, eigenvalues):
    found = np.array([nearest(model.eigenvalues[model.trusted], value) for value in eigenvalues])
    np.testing.assert_allclose(np.abs(found), np.abs(eigenvalues), rtol=0.025)
    return -found.real / np.abs(found)


@pytest.mark.parametrize("choices", [{}, {"estimator": "causal"}])
def test_a_tower_shows_five_modes_on_one_sensor(choices):
    truth = eigenvalues_of([60, 19, 9, 5.5, 3.4], 0.02)
    y = noisy(shaken(truth, [[1], [0.7], [0.5], [0.3], [0.2]], 12_000), 0.05)
    model = wk.fit(y, dt=1.0, **choices)
    assert (model.forecaster, model.summary["choices"]["estimator"]) == ("kalman", "causal")
    assert model.summary["validation"]["skill"] > 0.1
    assert not model.summary["warnings"]
    np.testing.assert_allclose(trusted_damping(model, truth), 0.02, rtol=0.35)


@pytest.mark.slow
def test_the_bridge_has_six_damped_modes(recordings):
    data = scipy.io.loadmat(recordings / "bridge.mat")
    model = wk.fit(data["rz"].T, dt=1 / 15)
    damping = trusted_damping(model, 1j * data["wn"][0])
    assert ((damping > 0.0035) & (damping < 0.0075)).all()
    assert model.eigenvalues[model.trusted].real.max() < 1e-10


def test_the_winner_of_the_search_gives_way_where_the_data_contradict_it():
    model = wk.fit(SHORT, dt=1.0, delays=12)
    assert (model.forecaster, model.delays) == ("kalman", 12)
    assert trusted_damping(model, ONE_MODE) == pytest.approx(0.03, rel=0.5)


@pytest.mark.parametrize("fixed", [{}, {"dictionary": wk.MonomialDictionary(2, 1, True), "support": 12.0}])
def test_least_squares_that_was_asked_for_is_returned_with_a_warning(fixed):
    y = noisy(shaken(eigenvalues_of([20], 0.05), [[1]], 3000), 0.1)
    with pytest.warns(wk.FitWarning, match="contradict this spectrum.*Leave out estimator='least_squares'"):
        model = wk.fit(y, dt=1.0, delays=12, estimator="least_squares", forecaster="linear", form="continuous", **fixed)
    assert model.summary["choices"]["estimator"] == "least_squares"


def test_a_model_that_forecasts_far_better_stays_and_the_doubt_is_stated(recordings):
    model = wk.fit(pd.read_csv(recordings / "tide_mayport.csv")["Verified (m)"].to_numpy()[:4608], dt=0.1)
    assert model.forecaster != "kalman"
    assert any("forecasts clearly worse" in note for note in model.summary["notes"])


@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
def test_the_far_past_tells_a_markov_state_from_lumps():
    fixed = {"dictionary": wk.MonomialDictionary(1, 1), "support": 8.0, "gap": 0.0, "forecaster": "linear"}
    lumps = lumped_chain([0.04, 0.004, 0.2, 0.04, 0.004], 3, 30_000)[0][:, :1]
    assert has_memory(wk.fit(lumps, dt=1.0, **fixed)._fitted)
    assert not has_memory(wk.fit(noisy(linear_sde(-0.02, 30_000, 1.0), 1.0), dt=1.0, **fixed)._fitted)


STEPS = np.arange(4000)[:, None]
MOTION = shaken(ONE_MODE, [[1]], 4000)


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (noisy(MOTION, 0.1), True),
        (noisy(MOTION + 0.2 * MOTION**2, 0.1), False),
        (noisy(MOTION + np.sin(STEPS), 0.1), False),
        (noisy(np.exp(-STEPS / 1000) * np.sin(STEPS / 3), 0.1), False),
        (noisy(linear_sde([[-0.02, 0.3], [-0.3, -0.02]], 4000, 1.0) / 5, 0.1), False),
    ],
    ids=["shaken", "nonlinear", "with a tone", "ring-down", "whole state"],
)
def test_only_a_linear_shaken_structure_with_hidden_states_spares_the_search(y, expected):
    source = Source(Record([Segment(torch.tensor(y), torch.zeros(len(y), 0))], 1.0, [0.0]))
    found = Instrumented.of(source, Options.checked()).found
    assert (looks_shaken(source.record) and is_ambient(source, found)) == expected
