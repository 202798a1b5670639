import numpy as np
import pytest
import torch

from wedmd_torch.estimation.subspace import LONGEST_TRANSFORM, _filter
from wedmd_torch.estimation.taps import Taps


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("reach", [40, 3 * LONGEST_TRANSFORM])
def test_weighted_taps_are_weighted_block_means_at_any_reach(reach, side):
    taps, rng = Taps.ladder(2, reach), np.random.default_rng(0)
    samples, weights = rng.normal(size=(taps.reach + 20, 2)), rng.normal(size=(2 * len(taps), 3))
    stretches = (samples[first : first + taps.reach][::side] for first in range(21))
    means = [np.concatenate([block.mean(0) for block in np.split(x, taps.edges[1:-1])]) for x in stretches]
    np.testing.assert_allclose(
        _filter(taps, torch.tensor(weights), side)(torch.tensor(samples)), means @ weights, atol=1e-10
    )
