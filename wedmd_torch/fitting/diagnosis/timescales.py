"""What the spectrum of a record says before any fit: its periods, and whether it has any structure."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.record import Record
from ...data.whiteness import is_white
from ...estimation.noise import Roughness

LONGEST = 1 << 15
# A frequency counts when its power is this many times the median of the upper half of the spectrum.
ABOVE_FLOOR = 16.0


@dataclass(frozen=True)
class Timescales:
    """Periods in samples: ``slow`` halves the variance, ``fast`` halves that of the rate of change.

    ``has_trend`` says that a parabola in time explains over a fifth of the variance.
    """

    slow: float
    fast: float
    has_trend: bool

    @classmethod
    def of(cls, record: Record) -> "Timescales":
        """Measure the longest segments of ``record``, whose channels are of like size."""
        segments = sorted(record.segments, key=len, reverse=True)[:16]
        length = min(LONGEST, min(len(s) for s in segments if 2 * len(s) > len(segments[0])))
        values = torch.cat([s.values[-length:].double() for s in segments if len(s) >= length], 1)
        values = values - values.mean(0)
        if length < 8:
            return cls(length, length, False)
        time = torch.linspace(-1, 1, length, dtype=values.dtype, device=values.device)
        parabola = torch.linalg.qr(torch.stack([time**0, time, time**2], 1)).Q
        rest = values - parabola @ (parabola.T @ values)
        trend = 1 - float(rest.square().sum() / values.square().sum().clamp_min(1e-300))
        taper = torch.sin(math.pi / 2 * ((1 - time.abs()) * 4).clamp_max(1)).square()
        power = torch.fft.rfft(rest * taper[:, None], dim=0).abs().square().mean(1)[1:]
        floor = power[len(power) // 2 :].median()
        excess = power * (power > floor * (1 + (ABOVE_FLOOR - 1) / values.shape[1] ** 0.5))
        if not bool(excess.any()):
            excess = power * (power == power.amax())
        cycles = torch.arange(1, len(power) + 1, dtype=power.dtype, device=power.device)
        slow, fast = (length / _weighted_median(weights) for weights in (excess, excess * cycles**2))
        return cls(slow, fast, trend > 0.2)


def noise_variance(record: Record) -> Tensor:
    """The variance ``(c,)`` of the white noise in the channels.

    High differences measure it precisely, but a fast oscillation passes for noise in them. The median of the upper
    half of the spectrum is rough, but blind to that, so it sets a ceiling.
    """
    segments = record.latest(LONGEST, 40).segments
    differences = Roughness.of([segment.values for segment in segments if len(segment) > 1]).covariance.diagonal()
    values = record.longest.values[-LONGEST:].double()
    taper = torch.hann_window(len(values), dtype=values.dtype, device=values.device)
    power = torch.fft.rfft((values - values.mean(0)) * taper[:, None], dim=0).abs().square() / taper.square().sum()
    return torch.minimum(differences, 2 * power[len(power) // 2 :].median(0).values / math.log(2))


def _weighted_median(weights: Tensor) -> int:
    total = weights.cumsum(0)
    return int((total >= total[-1] / 2).nonzero()[0]) + 1


def structureless(record: Record) -> str | None:
    """``"white noise"`` or ``"a random walk"`` if no channel can be told from that; else None."""
    segments = sorted(record.segments, key=len, reverse=True)[:8]
    series = [segment.values.double() for segment in segments if len(segment) >= 48]
    if not series:
        return None
    channels = series[0].shape[1]
    steady = torch.cat([x.mean(0, keepdim=True) for x in series]).std(0, correction=0) < 0.5 * series[0].std(0)
    if bool(steady.all()) and all(is_white(x, len(series) * channels) for x in series):
        return "white noise"
    if not all(is_white(x.diff(dim=0), len(series) * channels) for x in series):
        return None
    # A walk neither drifts nor is pulled back: two statistics of Dickey and Fuller, far in their tails.
    steps = torch.cat([x.diff(dim=0) for x in series])
    levels = torch.cat([x[:-1] - x[:-1].mean(0) for x in series])
    drift = steps.mean(0).abs() / steps.std(0) * len(steps) ** 0.5
    pull = -(levels * steps).sum(0) / (levels.norm(dim=0) * steps.std(0))
    return "a random walk" if bool(((drift < 3.5) & (pull < 2.6 + 1.3 * len(series) ** 0.5)).all()) else None
