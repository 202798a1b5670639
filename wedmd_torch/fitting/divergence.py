"""Whether a fitted model runs away on its own record."""

import warnings
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ..data.checks import FitWarning
from ..forecasters.average import Average
from ..forecasters.base import Forecaster, Request
from ..forecasters.fitted import Fitted
from ..forecasters.forcing import Forcing
from ..forecasters.timeline import recent
from ..forecasters.tracked import Tracked
from .search.departures import ROUGH_STEPS

LARGEST_CHANGE = 2.5
STARTS = LEADS = 64


@torch.inference_mode()
def stays_bounded(fitted: Fitted, steps: int, largest_change: float, reach: float | None = None) -> bool:
    """Whether the next ``steps`` of the longest trajectory change it no more than is plausible.

    With inputs, they are its own last steps instead. ``largest_change`` is the greatest mean square by which held-out
    samples differed from the one before them.

    With a ``reach``, a nonlinear drift must also hold from starts all over the longest segment, each moved out from the
    mean by that factor: a record goes on to states that it has not had, and one that a drift follows only roughly goes
    further.
    """
    segments = max(fitted.record.trajectories(), key=lambda parts: max(map(len, parts), default=0))
    while len(segments[-1]) < fitted.lift.span:
        segments.pop()
    last, forecaster, far = segments[-1], Forecaster.of(fitted), None
    driven = last.inputs.shape[1] > 0
    if reach is not None and isinstance(forecaster, Tracked) and forecaster.uses_drift and not fitted.lift.is_affine:
        far = _FarStarts.of(fitted, steps, reach)
    steps = min(steps, len(last) - fitted.lift.span) if driven else steps
    if steps < 1:
        return True
    leads = _leads(fitted, steps)
    request = Request.within(last, last.end - steps, leads) if driven else Request(segments, last.end - 1 + leads)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if isinstance(forecaster, Tracked) and forecaster.is_tracked(request) and not fitted.predictors:
            tracker, times = forecaster.tracker, leads * fitted.record.dt
            z, forcing = recent(tracker, request.segments[-1], steps, request.given, [])
            x, start = tracker.start(z, forcing, careful=not driven)
            # Without inputs, all starts move as one batch.
            x = torch.cat([x, far.x], 1) if far and not driven else x
            forecast, others = tracker.forecast(x, start, times, forcing, ROUGH_STEPS)[0].tensor_split([1])
            if far and driven:
                others = tracker.forecast(far.x, 0.0, far.leads * fitted.record.dt, far.forcing, ROUGH_STEPS)[0]
            if far and not far.stay_bounded(others, fitted.channels.weights, largest_change):
                return False
        else:
            forecast = Average(forecaster).along(request)
    change = (forecast - request.segments[-1].values[-1]).square() @ fitted.channels.weights
    return float(change.mean()) <= LARGEST_CHANGE**2 * largest_change


def _leads(fitted: Fitted, steps: int) -> Tensor:
    return torch.linspace(1, steps, LEADS, dtype=torch.float64, device=fitted.kept.device).round()


@dataclass(frozen=True)
class _FarStarts:
    """States ``x`` ``(1, O, n)``, their channels ``values`` ``(O, 1, c)``, and the inputs up to the ``leads``."""

    x: Tensor
    values: Tensor
    forcing: Forcing | None
    leads: Tensor

    @classmethod
    def of(cls, fitted: Fitted, steps: int, reach: float) -> "_FarStarts | None":
        """The furthest from the mean in each part of the longest segment. None if it has no room for a step."""
        lift, segment = fitted.lift, fitted.record.longest
        driven = segment.inputs.shape[1] > 0
        steps = min(steps, (len(segment) - lift.span) // 2) if driven else steps
        if steps < 1:
            return None
        length = lift.span + steps * driven
        windows = segment.values[: len(segment) - length + lift.span].unfold(0, lift.span, 1).mT
        parts = windows[:, -1].square().sum(1).tensor_split(min(STARTS, len(windows)))
        firsts = accumulate(map(len, parts), initial=0)
        starts = torch.stack([first + part.argmax() for first, part in zip(firsts, parts, strict=False)])
        values = reach * windows[starts]
        w = lift.input_terms(segment.inputs.unfold(0, length, 1).mT[starts]) if driven else values[..., :0]
        forcing = Forcing.through(w, 0.0, fitted.record.dt, fitted.windows)
        return cls(lift.embedding(values)[None, :, -1], values[:, -1:], forcing, _leads(fitted, steps))

    def stay_bounded(self, forecast: Tensor, weights: Tensor, largest_change: float) -> bool:
        """Whether none of the ``forecast`` ``(O, leads, c)`` runs away. From so far out, it may cross the record."""
        change = (forecast - self.values).square() @ weights
        usual = max(largest_change, 4 * float((self.values.square() @ weights).amax()))
        return bool(change.mean(1).amax() <= LARGEST_CHANGE**2 * usual)
