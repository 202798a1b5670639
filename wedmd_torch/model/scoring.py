"""The forecast error of a model on fresh samples, and the part of it that measurement noise alone makes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.record import Record
from ..forecasters.base import Forecaster, Request
from ..forecasters.short_start import least_samples

ORIGINS = 16
# High enough to cancel a signal of 10 samples a period, to under 0.1 % of its variance, and low enough for gappy rows.
DIFFERENCE_ORDER = 4
LEAST_DIFFERENCES = 8


def forecast_error(forecaster: Forecaster, record: Record, horizon: float | None) -> float:
    """The root mean square error up to ``horizon`` time units ahead, over that of each stretch's own mean.

    The origins are spread over the segments of ``record``, each with a quarter of its segment or more behind it.
    """
    span, weights = forecaster.fitted.lift.span, forecaster.fitted.channels.weights
    longest = len(record.longest)
    span = span if longest > span else least_samples(forecaster.fitted)
    steps = min(longest // 2, longest - span, longest // 4 if horizon is None else round(horizon / record.dt))
    if longest <= span:
        raise ValueError(f"A score needs {span + 1} samples in a row: a state, and one after it. Got {longest}.")
    steps = max(steps, 1)
    segments = [segment for segment in record.segments if len(segment) >= span + steps]
    segments = segments[:: max(1, len(segments) // (4 * ORIGINS))]
    leads = torch.arange(1, steps + 1, device=weights.device)
    truths, forecasts = [], []
    for segment in segments:
        first, last = max(span, min(len(segment) // 4, len(segment) - steps)), len(segment) - steps
        count = -(-ORIGINS // len(segments))
        for known in sorted({last - (last - first) * k // max(count - 1, 1) for k in range(count)}):
            forecasts.append(forecaster.along(Request.within(segment, segment.offset + known, leads)))
            truths.append(segment.values[known : known + steps])
    truth = torch.stack(truths)
    # One step has no spread of its own.
    spread = (truth - truth.mean(1 if steps > 1 else (0, 1), keepdim=True)).square().mean((0, 1)) @ weights
    error = (torch.stack(forecasts) - truth).square().nan_to_num(math.inf, math.inf).mean((0, 1))
    return math.sqrt(float(error[weights > 0] @ weights[weights > 0]) / max(float(spread), 1e-300))


def white_variance(measured: Sequence[Tensor], forecasts: Sequence[Tensor]) -> Tensor:
    """The variance ``(d,)`` of white noise in stretches ``(..., T, d)``: the mean square error of a perfect forecast.

    High differences cancel a smooth signal and keep the noise. A fast signal passes for noise, but cancels in the
    errors of forecasts that follow it, so the smaller of the two figures counts, and never more than the errors
    themselves. NaN cells are left out. The result is NaN where too few samples are in a row.
    """
    errors = [samples - forecast for samples, forecast in zip(measured, forecasts, strict=True)]
    rough = torch.fmin(_roughness(measured), _roughness(errors))
    missed = torch.cat([error.flatten(0, -2) for error in errors]).square().nanmean(0)
    return torch.where(missed < rough, missed, rough)


def _roughness(stretches: Sequence[Tensor]) -> Tensor:
    squares = torch.cat([stretch.diff(DIFFERENCE_ORDER, dim=-2).flatten(0, -2) for stretch in stretches]).square()
    variance = squares.nanmean(0) / math.comb(2 * DIFFERENCE_ORDER, DIFFERENCE_ORDER)
    return torch.where((~squares.isnan()).sum(0) >= LEAST_DIFFERENCES, variance, math.nan)
