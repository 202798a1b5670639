"""The ``modal`` forecaster: a sum of the kept exponentials, with amplitudes fitted to many samples."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..data.record import Segment, dense
from ..estimation.lift import Lift
from ..weak import Windows
from .amplitudes import Modes
from .base import Request, normal_reach
from .fitted import Settings
from .forcing import Forcing, as_batch
from .linear import Linear, ObservableTracker
from .tracked import Tracked
from .tracking import Tracker


class Modal(Tracked):
    """For oscillations and seasons. With too few samples for the amplitudes, it is ``linear`` on the kept modes."""

    name = "modal"
    takes_inputs = False
    selects_modes = True
    tracks = ObservableTracker

    @classmethod
    def usual_settings(cls, lift: Lift, windows: Windows) -> Settings:
        return Settings(cls, math.inf)

    @cached_property
    def modes(self) -> Modes:
        f = self.fitted
        return Modes.of(f.spectrum.eigenvalues, f.kept, f.settings, f.record.dt)

    @cached_property
    def kept_weights(self) -> Tensor:
        """The paper's K ``(kept, c)``: the channels regressed on the kept eigenfunctions."""
        return self.fitted.spectrum.expand(self.engine.readout, self.fitted.kept)

    @cached_property
    def tracker(self) -> Tracker:
        f = self.fitted
        readout = f.operator.basis @ (f.spectrum.vectors[:, f.kept] @ self.kept_weights).real
        tracker = self.tracker_with(Settings(Linear, 2 * f.windows.support, process_noise=True))
        return replace(tracker, operator=replace(f.operator, readout=readout).repeated(1))

    @cached_property
    def path_tracker(self) -> Tracker:
        return Linear(self.engine).path_tracker if self.engine.is_polynomial_sde else self.tracker

    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        f = self.fitted
        if f.lift.span > 1 and self._fits_amplitudes(f.lift.span):
            return self.modes.evaluate(v, times / f.record.dt)
        waves = torch.exp(f.spectrum.eigenvalues[f.kept, None] * times)[..., None] * self.kept_weights[:, None]
        table = (f.spectrum.vectors[:, f.kept] @ waves.flatten(1)).real.contiguous()
        lifted = f.lift.observables(f.lift.embedding(v)[:, -1])
        return (lifted @ f.operator.basis @ table).unflatten(1, (len(times), -1))

    def along(self, request: Request) -> Tensor:
        if self.is_tracked(request):
            return super().along(request)
        modes = self.modes
        # The autoregression is fitted afresh, and was validated only on about as much as the record holds.
        if 3 * sum(map(len, request.segments)) < min(len(self.fitted.record.longest), modes.lookback()):
            modes = replace(modes, autoregression=0.0)
        values = _faded(modes, request.segments, request.positions)
        return values if request.leading else values[0]

    def knows_its_spread(self, request: Request) -> bool:
        return not self.is_tracked(request) or super().knows_its_spread(request)

    def spread(self, request: Request, level: float, noise: Tensor) -> tuple[Tensor, Tensor]:
        """From the linearised variance of the amplitudes' fit."""
        if self.is_tracked(request):
            return super().spread(request, level, noise)
        segments, last, floor = request.segments, request.last, self.engine.measurement_variance
        samples = dense(segments, max(segments[0].offset, last + 1 - self.modes.reach()), last + 1)
        parts = self.modes.variance(samples[None], request.positions - last)
        variance, scatter = (self.engine.in_channels(part[0]) for part in parts)
        unmodelled = (scatter - floor).clamp_min(0) * (scatter > 1.3 * floor) * (self.fitted.error_profile is None)
        reach = normal_reach(level, variance + unmodelled + noise)
        return reach, reach

    def is_tracked(self, request: Request) -> bool:
        return not self._fits_amplitudes(sum(map(len, request.segments)))

    def _fits_amplitudes(self, samples: int) -> bool:
        """Whether a forecast takes its amplitudes from that many ``samples``, and not from a state."""
        settings = self.fitted.settings
        return not settings.process_noise and (samples >= 2 * self.modes.columns or settings.trend > 0)


def _faded(modes: Modes, segments: list[Segment], positions: Tensor) -> Tensor:
    """``(O, Q, c)``: fade between amplitudes fitted around anchors, one memory apart, the last on the last sample."""
    first, last, reach = segments[0].offset, segments[-1].end - 1, modes.reach()
    whole = modes.memory > 4 * (last - first) and reach > last - first
    hop = math.inf if whole else max(1.0, min(modes.memory, reach / 2))
    back = (last - positions.clamp(first, last)) / hop
    values = positions.new_zeros(len(as_batch(segments[0].values)), len(positions), segments[0].values.shape[-1])
    order = back.argsort()
    ranked = back[order].contiguous()
    for anchor in torch.cat([back.floor(), back.ceil()]).unique().tolist():
        low, high = torch.searchsorted(ranked, ranked.new_tensor([anchor - 1, anchor + 1])).tolist()
        near = order[low:high]
        focus = max(first, last - anchor * hop) if anchor else last
        # In a long gap, the amplitudes are those of the last sample before it.
        focus = min(focus, max(segment.end - 1 for segment in segments if segment.offset <= focus))
        start, stop = max(first, math.floor(focus) - reach + 1), min(last + 1, math.floor(focus) + reach + 1)
        times = positions[near] - (stop - 1)
        if anchor:
            part = modes.evaluate(as_batch(dense(segments, start, stop)), times, focus - (stop - 1))
        else:
            part = modes.forecast(as_batch(dense(segments, max(first, stop - modes.lookback()), stop)), times)
        values[:, near] += (1 - (back[near] - anchor).abs())[:, None] * part
    return values
