"""A forecaster from one file of its own: this one."""

import numpy as np
import pytest
import torch

import wedmd_torch as wk
from tests.orbits import error, noisy, orbit, spiral
from wedmd_torch.forecasters.base import FORECASTERS, Forecaster

T, Y = orbit(spiral, [1, 0.5], 20, 0.05)


@pytest.fixture(autouse=True)
def toy():
    class Toy(Forecaster):
        """Small Euler steps of an affine drift, held within the range of the record."""

        name = "toy"
        takes_inputs = False
        stores = {"bounds": (2, "c")}  # noqa: RUF012

        @classmethod
        def store(cls, fitted):
            return {"bounds": torch.stack(fitted.record.longest.values.aminmax(dim=0))}

        def simulate(self, v, times, forcing):
            lift, operator = self.fitted.lift, self.fitted.operator
            z = lift.embedding(v)[:, -1:].expand(-1, len(times), -1)
            for _ in range(200):
                z = z + times[:, None] / 200 * (lift.observables(z) @ operator.drift)
            return (lift.observables(z) @ operator.readout).clamp(*self.fitted.stored["bounds"])

    yield
    del FORECASTERS[Toy.name]


@pytest.mark.parametrize("choices", [{"delays": 0}, {"dictionary": wk.MonomialDictionary(2, 1, True), "support": 1.0}])
def test_a_new_forecaster_fits_forecasts_gives_intervals_and_is_saved(choices, tmp_path):
    y = noisy(Y, 0.002)
    wk.fit(y[:300], dt=0.05, forecaster="toy", horizon=1.0, **choices).save(tmp_path / "model")
    model = wk.load(tmp_path / "model")
    assert model.forecaster == "toy"
    assert (model.summary["validation"] is None) == ("support" in choices)
    mean, lower, upper = (part.numpy() for part in model.forecast_interval(T[300:315], 0.99))
    assert error(mean, Y[300:315]) < 0.03
    assert ((lower < y[300:315]) & (y[300:315] < upper)).mean() > 0.7
    assert (upper - lower).max() < 0.1
    np.testing.assert_allclose(model.forecast(T[:300]), y[:300], atol=1e-12)
    np.testing.assert_allclose(model.simulate([100.0, 100.0], [0.0])[0], y[:300].max(0))


def test_its_traits_are_respected():
    with pytest.raises(ValueError, match="toy forecaster cannot follow control inputs"):
        wk.fit(Y, dt=0.05, u=np.sin(T), forecaster="toy")
