"""Whether samples can be told from white noise."""

import math

import torch
from torch import Tensor


def is_white(values: Tensor, tests: int) -> bool:
    """Whether no channel of ``values`` ``(T, d)`` fails Bartlett's test of the spectrum, or Fisher's of its peak.

    Each has a false alarm in 0.1 % of as many ``tests``.
    """
    power = torch.fft.rfft(values - values.mean(0), dim=0).abs().square()[1:]
    count = len(power)
    power = power / power.sum(0)
    even = torch.arange(1, count + 1, device=values.device) / count
    flat = (power.cumsum(0) - even[:, None]).abs().amax() < math.sqrt(math.log(2000 * tests) / (2 * count))
    return bool(flat & (power.amax() * count < math.log(1000 * tests * count)))
