import numpy as np
import pytest

import wedmd_torch as wk


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
@pytest.mark.parametrize(
    ("carrier", "beats", "depth", "noise"), [(6.69, [0.179, 0.126], 0.1, 0.01), (1.35, [0.024, 0.01], 0.3, 0.05)]
)
def test_modulated_tones_are_not_taken_for_process_noise(carrier, beats, depth, noise):
    t = 0.01 * np.arange(70_000)[:, None]
    y = np.sin(carrier * t + [0, np.pi / 2]) * (1 + depth * np.sin(beats * t))
    y += noise * np.random.default_rng(0).normal(size=y.shape)
    dictionary = wk.MonomialDictionary(2, 3, True)
    model = wk.fit(y, 0.01, dictionary=dictionary, support=1.0, estimator="least_squares", forecaster="linear")
    assert not model.summary["warnings"]
