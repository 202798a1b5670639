"""Times at or just after the start give what they give within a longer forecast."""

import numpy as np
import pytest

import wedmd_torch as wk
from tests.forecasters.test_batches import DT, FITS, model_of, question

LEADS = np.array([0, 0.5, 1, 2, 3, 4])
# Rows of the leads, and a tolerance. Between its steps a driven map is interpolated, but only as far as its input goes.
PARTS = [([0], 1e-4), ([2], 1e-4), ([1], 0.02), ([0, 1], 0.02)]
pytestmark = pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")


def _under_a_constant_input(asked, count):
    return {"u": np.repeat(asked["history_u"][:, -1:], count, 1)} if "u" in asked else {}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("spare", [0, 1, 20])
def test_forecasts_and_intervals_from_the_shortest_histories(name, spare):
    model = model_of(name)
    length = model.delays + 1 + spare
    asked, times = question(name, [0, 36], length, np.arange(1)), DT * (length - 1 + LEADS)
    if "u" in asked:  # A smooth input is interpolated from both sides, so it must have settled.
        asked["history_u"][:, -4:] = asked["history_u"][:, -1:]
    whole = model.forecast(times, **asked | _under_a_constant_input(asked, len(times)))
    for part, tolerance in PARTS:
        mean, lower, upper = model.forecast_interval(times[part], **asked | _under_a_constant_input(asked, len(part)))
        np.testing.assert_allclose(mean, whole[:, part], atol=tolerance)
        assert (lower <= mean).all() and (mean <= upper).all()


@pytest.mark.parametrize("name", FITS)
def test_simulations(name):
    model = model_of(name)
    asked = question(name, [0, 36], model.delays + 1, np.arange(1))
    x0 = asked["history"] if model.delays else asked["history"][:, 0]
    past = {"history_u": asked["history_u"][:, :-1]} if model.delays and "u" in asked else {}
    whole = model.simulate(x0, DT * LEADS, **past, **_under_a_constant_input(asked, len(LEADS)))
    for part, tolerance in PARTS:
        found = model.simulate(x0, DT * LEADS[part], **past, **_under_a_constant_input(asked, len(part)))
        np.testing.assert_allclose(found, whole[:, part], atol=tolerance)


@pytest.mark.parametrize("steps", [[0.5], [0.5, 9.5], [0.5, 1.5, 2.5]])
def test_a_free_map_is_the_cubic_through_the_four_nearest_steps(steps):
    x = [0.3]
    for _ in range(200):
        x.append(3.8 * x[-1] * (1 - x[-1]))
    model = wk.fit(np.array(x), 1.0, dictionary=wk.MonomialDictionary(1, 2), form="discrete", forecaster="map")
    nodes = [max(int(step) - 1, 0) + np.arange(4) for step in steps]
    cubics = [np.polyval(np.polyfit(k, np.array(x)[k], 3), step) for k, step in zip(nodes, steps, strict=True)]
    np.testing.assert_allclose(model.simulate([0.3], steps)[:, 0], cubics, atol=1e-6)


@pytest.mark.filterwarnings("default::wedmd_torch.FitWarning")
def test_each_line_that_asks_for_a_diverging_forecast_is_warned(recwarn):
    growth = np.exp(0.02 * np.arange(50))
    model = wk.fit(growth, DT, **FITS["linear"][1] | {"dictionary": wk.MonomialDictionary(1, 1)})
    model.forecast([200.0])
    model.forecast([200.0])
    model([1.0], [200.0])
    places = {(each.filename, each.lineno) for each in recwarn if "diverges" in str(each.message)}
    assert len(places) == 3 and {name for name, _ in places} == {__file__}
