import numpy as np
import pytest
import torch

from tests.orbits import orbit
from wedmd_torch import MonomialDictionary, fit
from wedmd_torch.fitting.search.departures import Departure, forecasts_of, steps_under
from wedmd_torch.forecasters.base import Forecaster

FIELDS = {
    "three states": (lambda t, x: [x[1], -x[0] - x[0] ** 3, x[0] ** 2 - x[2]], [1, 0, 0], 3),
    "a lower order": (lambda t, x: [x[0] - x[0] * x[1], x[0] * x[1] - x[1]], [2, 1], 2),
    "escapes at 1": (lambda t, x: [x[0] ** 2], [0.1], 2),
}


def test_flows_of_different_sizes_in_one_batch_follow_their_own_orbits_though_one_escapes():
    departures, expected = [], []
    for field, start, order in FIELDS.values():
        t, y = orbit(field, start, 8, 0.01)
        dictionary = MonomialDictionary(len(start), order, True)
        model = fit(y, t=t, dictionary=dictionary, support=0.4, estimator="least_squares", forecaster="flow")
        start = y[0] if len(start) > 1 else np.ones(1)
        departures.append(Departure(Forecaster.of(model._fitted).tracker, torch.tensor(start)[None, None], 0.0, None))
        expected.append(y[50::50])
    assert all(map(departures[0].carries, departures))
    found = forecasts_of(departures, torch.tensor(t[50::50]), steps_under(0.0))
    for departure, truth in zip(departures[:2], expected, strict=False):
        np.testing.assert_allclose(found[departure][0, 0], truth, atol=1e-3)
    np.testing.assert_allclose(found[departures[2]][0, 0, [0, 2, -1], 0], [2, np.nan, np.nan], rtol=1e-3)


@pytest.mark.parametrize("noise", [0.005, 0.02, 0.1, 1.0])
def test_ten_turns_of_a_cycle_are_integrated_well_within_the_noise(noise):
    t, y = orbit(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], 66, 0.01)
    dictionary = MonomialDictionary(2, 3, True)
    model = fit(y, t=t, dictionary=dictionary, support=0.4, estimator="least_squares", forecaster="flow")
    departure = Departure(Forecaster.of(model._fitted).tracker, torch.tensor(y[0])[None, None], 0.0, None)
    found = forecasts_of([departure], torch.tensor(t[10::10]), steps_under(noise))[departure][0, 0].numpy()
    # Added to the noise in quadrature, a fifth of it changes a held-out error by 2 %.
    assert np.std(found - y[10::10]) < 0.2 * noise * y.std()
