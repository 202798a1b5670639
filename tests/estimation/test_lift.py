import torch

import wedmd_torch as wk
from wedmd_torch.estimation.lift import NETWORK_ROWS, Lift


def test_a_network_lifts_many_states_a_few_at_a_time_and_as_it_would_at_once():
    dictionary, z = wk.EncoderDictionary(2, 3, (8,)).double(), torch.randn(3, 1700, 2, dtype=torch.float64)
    expected, seen = dictionary(z), []
    dictionary.encoder.register_forward_pre_hook(lambda _, given: seen.append(len(given[0])))
    torch.testing.assert_close(Lift(dictionary).observables(z), expected)
    assert max(seen) == NETWORK_ROWS and sum(seen) == 5100
