"""What the forecasters that filter a state and move it on have in common."""

from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from .base import Forecaster, Request
from .ensemble import path_quantiles, stops
from .fitted import Settings
from .forcing import EDGE, Forcing
from .timeline import tracked_along
from .tracking import Tracker


class Tracked(Forecaster):
    """A forecaster that works through a tracker of the class ``tracks``."""

    tracks: ClassVar[type[Tracker]]

    def tracker_with(self, settings: Settings) -> Tracker:
        """A tracker of the fitted operator, as a batch of one."""
        f = self.fitted
        return self.tracks.of(f.lift, f.operator.repeated(1), settings, f.windows, f.record, f.fitted_windows)

    @cached_property
    def tracker(self) -> Tracker:
        return self.tracker_with(self.fitted.settings)

    @property
    def path_tracker(self) -> Tracker:
        """The tracker whose noisy paths give the spread."""
        return self.tracker

    def is_tracked(self, request: Request) -> bool:
        """Whether the answer to ``request`` starts from a filtered state."""
        return True

    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        z = self.fitted.lift.embedding(v)[:, -1]
        return self.tracker.forecast(self.tracker.observe(z[None], noisy=False), 0.0, times, forcing)[0]

    def along(self, request: Request) -> Tensor:
        values = tracked_along(self.tracker, request)
        return values if request.leading else values[0]

    def knows_its_spread(self, request: Request) -> bool:
        # The noise of delay coordinates is not white.
        return self.fitted.lift.span == 1

    def spread(self, request: Request, level: float, noise: Tensor) -> tuple[Tensor, Tensor]:
        asked, mean = request.positions, request.mean
        if self.fitted.windows.is_stepped and not torch.equal(asked, asked.round()):
            asked, mean = (asked - EDGE).ceil(), None
        rows = stops(asked - request.last, self.path_tracker)
        request = request.at(asked[rows])
        mean = self.fitted.channels.decode(self.along(request)) if mean is None else mean[rows]
        lower, upper = path_quantiles(self.engine, self.path_tracker, request, level, noise)
        below, above = (mean - lower).clamp_min(0), (upper - mean).clamp_min(0)
        if len(request.positions) == len(asked):
            return below, above
        return interpolate(request.positions, below, asked, 2), interpolate(request.positions, above, asked, 2)
