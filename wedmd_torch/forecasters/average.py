"""What a model forecasts: its forecaster's answer, averaged after the last sample with that of any predictors."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.checks import FitWarning, announce
from ..data.interpolation import interpolate
from ..estimation.predictor import Predictor
from .base import Forecaster, Request
from .forcing import EDGE, Forcing, as_batch, future_inputs
from .short_start import Window, least_samples


class Average(Forecaster):
    """Around the forecaster ``own``. It also makes up the window of a start that is too short for either."""

    def __init__(self, own: Forecaster, predictors: tuple[Predictor, ...] | None = None) -> None:
        super().__init__(own.engine)
        self.own, self.predictors = own, own.fitted.predictors if predictors is None else predictors

    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        """The predictors count if they need no more than the state, and no inputs."""
        values = self.own.simulate(v, times, forcing)
        if not self.simulates(forcing):
            return values
        leads = times / self.fitted.record.dt
        early = tuple(replace(each, late_share=each.share) for each in self.predictors if each.share)
        fits = all(each.span <= v.shape[1] for each in self.predictors)
        values = (self if fits else Average(self.own, early))._averaged(values, leads, v, v[..., :0])
        return torch.where(leads[:, None] == 0, v[:, -1:], values)

    def simulate_decoded(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        if self.simulates(forcing):
            return super().simulate_decoded(v, times, forcing)
        return self.own.simulate_decoded(v, times, forcing)

    def along(self, request: Request) -> Tensor:
        return self.along_from(request, self.window(request))

    def window(self, request: Request) -> Window | None:
        """The latest samples, as far back as the predictors and a state that must be made up need them."""
        spans = [predictor.span for predictor in self.predictors]
        spans += [self.fitted.lift.span] * self._lacks_state(request)
        return Window.of(request.segments, max(spans), self.fitted.record) if spans else None

    def started(self, request: Request, window: Window | None) -> Request:
        """``request`` as ``own`` takes it, given its ``window``."""
        return window.request(request, self.fitted.lift.span) if window and self._lacks_state(request) else request

    def along_from(self, request: Request, window: Window | None) -> Tensor:
        """``along``, where the ``window`` of ``request`` is at hand."""
        leads = request.positions - request.last
        if window is None or not (self.predictors and bool((leads > EDGE).any())):
            return self._own(request, window)
        past, inputs = window.samples.tensor_split([self.fitted.channels.size], -1)
        if inputs.shape[-1]:
            steps, hold = float(leads.amax()), self.fitted.windows.hold
            inputs = torch.cat([inputs, future_inputs(request.segments[-1], steps, request.given, [], hold)], -2)
        if bool((self._shares(leads).sum(0) < 1 - EDGE).any()):
            values = self._own(request, window)
        else:
            values = past.new_zeros(*request.leading, len(leads), past.shape[-1])
        return self._averaged(as_batch(values), leads, as_batch(past), as_batch(inputs)).reshape(values.shape)

    @property
    def measurement_variance(self) -> Tensor:
        """``(d,)``, in the user's units. A predictor may foresee what the Koopman model took for noise."""
        noise, profile = self.engine.measurement_variance, self.fitted.error_profile
        if not self.predictors or profile is None:
            return noise
        return torch.minimum(noise, self.engine.in_channels(profile.errors[0]) + self.fitted.channels.unexplained)

    def start_variance(self, request: Request, window: Window | None) -> Tensor:
        """The variance ``([O,] Q, c)`` that a short start adds to the forecasts of a batch; zero for a whole one."""
        if window is None or not len(window.draws):
            return request.positions.new_zeros(len(request.positions), self.fitted.channels.size)
        draws = pad(window.draws, (0, 0, 0, 0, 1, 0))
        shaken = Window((window.samples + draws[:, None]).flatten(0, 1), draws[:0])
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=FitWarning):
            values = self.along_from(request.map(lambda x: x.repeat(len(draws), 1, 1)), shaken)
        values = values.unflatten(0, (len(draws), -1))
        return (values[1:] - values[0]).square().nanmean(0)

    def simulates(self, forcing: Forcing | None) -> bool:
        """Whether ``simulate`` counts the predictors. It does without a handover to one that needs more."""
        spans = [predictor.span for predictor in self.predictors if predictor.share]
        return forcing is None and bool(spans) and max(spans) <= self.fitted.lift.span

    def _lacks_state(self, request: Request) -> bool:
        """Whether the latest samples are too few for a window, and no earlier one is the better start."""
        span, latest = self.fitted.lift.span, len(request.segments[-1])
        is_fresh = latest >= least_samples(self.fitted) or not request.has_state(span)
        return self.own.needs_window and latest < span and is_fresh

    def _own(self, request: Request, window: Window | None) -> Tensor:
        """The answer of ``own``. Where it has no state, or no modes to denoise by, the samples stand as measured."""
        segments, positions = request.segments, request.positions
        is_flat = bool(self.predictors) and not bool(self.fitted.kept.any())
        if not (is_flat or (len(segments) > 1 and self._lacks_state(request))):
            return self.own.along(self.started(request, window))
        edge = request.last + 2 * EDGE if is_flat else segments[-1].offset
        values = self.own.along(self.started(request.at(positions.clamp_min(edge)), window))
        if len(before := (positions < edge - EDGE).nonzero()[:, 0]):
            earlier = request.at(positions[before].clamp_max(edge - 2 * EDGE))
            has_model = not is_flat and request.has_state(self.fitted.lift.span)
            values = values.index_copy(-2, before, self.own.along(earlier) if has_model else super().along(earlier))
        return values

    def _shares(self, leads: Tensor) -> Tensor:
        """``(predictors, Q)``. Without inputs they fade, once past the record's length."""
        fading = 2 - leads / self.fitted.record.samples * (self.fitted.input_channels is None)
        return torch.stack([each.share_at(leads) for each in self.predictors]) * fading.clamp(0, 1) * (leads > EDGE)

    def _averaged(self, values: Tensor, leads: Tensor, past: Tensor, inputs: Tensor) -> Tensor:
        """``values`` ``(O, Q, c)`` with the predictors' shares, from ``past`` and ``inputs`` that begin together."""
        shares = self._shares(leads)[..., None]
        own = 1 - shares.sum(0)
        values = torch.where(own > EDGE, own * values, 0.0)
        for predictor, share in zip(self.predictors, shares, strict=True):
            needed = leads * (share[:, 0] > 0)
            steps = math.ceil(float(needed.amax()) - EDGE) + 2
            grid = torch.arange(steps + 1, dtype=past.dtype, device=past.device)
            path = torch.cat([past[:, -1:], _forecast(predictor, past, inputs, steps)], 1)
            values = values + share * interpolate(grid, path, needed)
        return values


def _forecast(predictor: Predictor, past: Tensor, inputs: Tensor, steps: int) -> Tensor:
    """``(O, steps, c)``. The last input is held for as long as the predictor asks for more."""
    known = past.shape[1]
    rows = torch.arange(known - predictor.span, known + predictor.reach(steps), device=past.device)
    driving = inputs[:, rows.clamp_max(inputs.shape[1] - 1)]
    path = predictor.forecast(past[None, :, known - predictor.span :], driving[None], steps)[0]
    if len(predictor.centers) and bool(((path <= predictor.bounds[0]) | (path >= predictor.bounds[1])).any()):
        announce(
            "The forecast goes far outside the range of the data, where the model's kernels know nothing, and is held "
            "at a bound. Fit with forecaster='linear' or 'map' for a model that extrapolates."
        )
    return path
