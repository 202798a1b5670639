"""Whether a fitted model runs away on its own record."""

import warnings
from itertools import accumulate

import torch

from ..data.checks import FitWarning
from ..forecasters.average import Average
from ..forecasters.base import Forecaster, Request
from ..forecasters.fitted import Fitted
from ..forecasters.forcing import Forcing
from ..forecasters.timeline import recent
from ..forecasters.tracked import Tracked
from .search.held_out import ROUGH_STEPS

LARGEST_CHANGE = 2.5
STARTS = 64


@torch.inference_mode()
def stays_bounded(fitted: Fitted, steps: int, largest_change: float) -> bool:
    """Whether the next ``steps`` of the longest trajectory change it no more than is plausible.

    With inputs, they are its own last steps instead. ``largest_change`` is the greatest mean square by which held-out
    samples differed from the one before them.
    """
    segments = max(fitted.record.trajectories(), key=lambda parts: max(map(len, parts), default=0))
    while len(segments[-1]) < fitted.lift.span:
        segments.pop()
    last = segments[-1]
    driven = last.inputs.shape[1] > 0
    steps = min(steps, len(last) - fitted.lift.span) if driven else steps
    if steps < 1:
        return True
    leads = torch.linspace(1, steps, 64, dtype=torch.float64, device=fitted.kept.device).round()
    request = Request.within(last, last.end - steps, leads) if driven else Request(segments, last.end - 1 + leads)
    forecaster = Forecaster.of(fitted)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if isinstance(forecaster, Tracked) and forecaster.is_tracked(request) and not fitted.predictors:
            z, forcing = recent(forecaster.tracker, request.segments[-1], steps, request.given, [])
            x, start = forecaster.tracker.start(z, forcing, careful=not driven)
            forecast = forecaster.tracker.forecast(x, start, leads * fitted.record.dt, forcing, ROUGH_STEPS)
        else:
            forecast = Average(forecaster).along(request)
    change = (forecast - request.segments[-1].values[-1]).square() @ fitted.channels.weights
    return float(change.mean()) <= LARGEST_CHANGE**2 * largest_change


@torch.inference_mode()
def survives_starts(fitted: Fitted, steps: int, largest_change: float, reach: float) -> bool:
    """The same for a nonlinear drift, from starts all over the longest segment.

    Each is moved out from the mean by the factor ``reach``: a record goes on to states that it has not had, and one
    that a drift follows only roughly goes further.
    """
    forecaster, lift, segment = Forecaster.of(fitted), fitted.lift, fitted.record.longest
    driven = segment.inputs.shape[1] > 0
    steps = min(steps, (len(segment) - lift.span) // 2) if driven else steps
    if not (isinstance(forecaster, Tracked) and forecaster.uses_drift) or lift.is_affine or steps < 1:
        return True
    length, dt = lift.span + steps * driven, fitted.record.dt
    windows = segment.values[: len(segment) - length + lift.span].unfold(0, lift.span, 1).mT
    # The furthest from the mean in each part of the segment.
    parts = windows[:, -1].square().sum(1).tensor_split(min(STARTS, len(windows)))
    firsts = accumulate(map(len, parts), initial=0)
    starts = torch.stack([first + part.argmax() for first, part in zip(firsts, parts, strict=False)])
    values = reach * windows[starts]
    w = lift.input_terms(segment.inputs.unfold(0, length, 1).mT[starts]) if driven else values[..., :0]
    leads = torch.linspace(1, steps, 16, dtype=torch.float64, device=starts.device).round()
    x, forcing = lift.embedding(values)[None, :, -1], Forcing.through(w, 0.0, dt, fitted.windows)
    forecast = forecaster.tracker.forecast(x, 0.0, leads * dt, forcing, ROUGH_STEPS)[0]
    change = (forecast - values[:, -1:]).square() @ fitted.channels.weights
    usual = max(largest_change, 4 * float((values[:, -1].square() @ fitted.channels.weights).amax()))
    return bool(change.mean(1).amax() <= LARGEST_CHANGE**2 * usual)
