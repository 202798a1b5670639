"""Everything that is computed from a fit, in working units, when it is first asked for."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..data.record import Segment
from ..estimation import jackknife
from ..estimation.diffusion import Diffusion, fit_diffusion
from ..estimation.lift import Lift
from ..estimation.noise import Noise, Roughness
from ..estimation.operator import Operator
from ..forecasters.amplitudes import Modes
from ..forecasters.dynamics import Forcing
from ..forecasters.fitted import Fitted, Settings
from ..forecasters.propagation import LinearForecaster
from ..forecasters.timeline import GivenInputs, modal_along, tracked_along
from ..forecasters.tracking import Tracker
from ..spectra.spectrum import mode_errors


class Engine:
    """Forecasts and diagnostics of ``fitted``. Nothing here checks its arguments."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    def tracker_for(self, settings: Settings) -> Tracker:
        """A tracker of the fitted operator, as a batch of one."""
        f = self.fitted
        return Tracker.of(f.lift, f.operator.repeated(1), settings, f.windows, f.record, f.fitted_windows)

    @cached_property
    def tracker(self) -> Tracker:
        """The model's own forecaster; for a modal model, ``linear`` on the kept modes alone."""
        f = self.fitted
        if f.settings.forecaster != "modal":
            return self.tracker_for(f.settings)
        tracker = self.tracker_for(Settings("linear", 2 * f.windows.support, process_noise=True))
        return replace(tracker, operator=replace(f.operator, readout=self.kept_readout).repeated(1))

    @cached_property
    def flow(self) -> Tracker:
        """The tracker of the state z itself."""
        settings = self.fitted.settings
        return self.tracker if settings.forecaster == "flow" else self.tracker_for(replace(settings, forecaster="flow"))

    @cached_property
    def modes(self) -> Modes:
        f = self.fitted
        return Modes.of(f.spectrum.eigenvalues[f.kept], f.settings, f.record.dt)

    @cached_property
    def kept_weights(self) -> Tensor:
        """The paper's K ``(kept, c)``: the channels regressed on the kept eigenfunctions."""
        return self.fitted.spectrum.expand(self._readout, self.fitted.kept)

    @cached_property
    def kept_readout(self) -> Tensor:
        f = self.fitted
        return f.operator.basis @ (f.spectrum.vectors[:, f.kept] @ self.kept_weights).real

    @property
    def _readout(self) -> Tensor:
        operator = self.fitted.operator
        return operator.projector @ operator.readout[: len(operator.basis)]

    @cached_property
    def mode_shapes(self) -> Tensor:
        """``(r, d)`` in the user's units. Only the library's own monomials get an offset; their first term is 1."""
        f = self.fitted
        readout = f.channels.decode_change(self._readout)
        if f.channels.decoder is not None:
            readout = readout + f.operator.projector[:, :1] * f.channels.center
        return f.spectrum.expand(readout)

    @cached_property
    def amplitudes(self) -> Tensor:
        """``(r,)``: the size of each mode's part, in units of the channels' spread."""
        channels = self.fitted.channels
        gain = torch.where(channels.scale > 0, channels.scale.reciprocal(), 0.0)
        shapes = self.fitted.spectrum.expand(channels.decode_change(self._readout) * gain)
        return (shapes.abs().square().sum(1) / (gain > 0).sum()).sqrt()

    @cached_property
    def mode_errors(self) -> Tensor:
        f = self.fitted
        return mode_errors(f.spectrum, f.operator, f.lift, f.record)

    @cached_property
    def _jackknife(self) -> Operator:
        f = self.fitted
        return jackknife.replicates(f.record, f.lift, f.windows, f.operator, f.fitted_windows)

    @cached_property
    def replicates(self) -> Operator:
        """Operators whose forecasts scatter as those of repeated experiments would."""
        f = self.fitted
        if f.drift_scatter is None:
            return self._jackknife
        return f.operator.repeated(len(f.drift_scatter)).with_drift(f.operator.drift + f.drift_scatter, f.lift)

    @cached_property
    def eigenvalue_errors(self) -> Tensor:
        f = self.fitted
        return jackknife.eigenvalue_errors(
            f.spectrum, f.operator, self.replicates if f.lift.is_affine else self._jackknife
        )

    @cached_property
    def noise(self) -> Noise:
        """The noise of the state z."""
        f = self.fitted
        return Noise.separate(
            Roughness.of_record(f.record, f.lift), f.operator.state_residual, f.windows, f.fitted_windows
        )

    @cached_property
    def measurement_variance(self) -> Tensor:
        """``(d,)``, in the user's units."""
        f = self.fitted
        if f.lift.embedding.is_identity:
            covariance = self.noise.measurement
        else:
            covariance = Roughness.of_record(f.record, Lift(f.lift.dictionary)).covariance
        return f.channels.decode_variance(covariance).clamp_min(0) + f.channels.unexplained

    @cached_property
    def diffusion(self) -> Diffusion:
        f = self.fitted
        return fit_diffusion(f.record, f.lift, f.windows, f.operator, self.noise)

    def readout_jacobian(self, z: Tensor, w: Tensor | None) -> Tensor:
        """∂v/∂z ``(O, c, n)`` at states ``(O, n)``, by central differences."""
        nudges = 1e-5 * torch.diag(self.flow.scale)
        up, down = (
            self.flow.decode((z[:, None] + sign * nudges)[None], w if w is None else w[:, None]) for sign in (1, -1)
        )
        return (up - down)[0].mT / (2 * nudges.diagonal())

    def linear_forecaster(self) -> LinearForecaster:
        """The ``linear`` forecaster of a model without delays or inputs, from and to the user's units."""
        f = self.fitted
        channels, projection = f.channels, f.lift.embedding.projection
        decoded = f.lift.decoder is not None
        readout = f.operator.projector if decoded else channels.decode_change(self._readout)
        plain = channels.encoder is None
        return LinearForecaster(
            f.lift.dictionary,
            decoded,
            center=channels.center,
            encoder=channels.encoder
            if channels.encoder is None or projection is None
            else channels.encoder @ projection,
            basis=f.operator.basis,
            generator=f.operator.generator,
            readout=readout,
            offset=readout.new_zeros(readout.shape[1]) if plain else channels.center,
        )

    def _fits_amplitudes(self, samples: int) -> bool:
        """Whether a modal forecast takes its amplitudes from that many ``samples``, and not from a state."""
        settings = self.fitted.settings
        return not settings.process_noise and (samples >= 2 * self.modes.columns or settings.trend > 0)

    def is_tracked(self, segments: list[Segment]) -> bool:
        """Whether a forecast of ``segments`` starts from a state."""
        return self.fitted.settings.forecaster != "modal" or not self._fits_amplitudes(sum(map(len, segments)))

    def along(self, segments: list[Segment], positions: Tensor, given: GivenInputs | None) -> Tensor:
        """Working channels ``(len(positions), c)`` of one trajectory."""
        if self.is_tracked(segments):
            return tracked_along(self.tracker, segments, positions, given)
        modes = self.modes
        # The autoregression is fitted afresh, and was validated only on about as much as the record holds.
        if 3 * sum(map(len, segments)) < min(len(self.fitted.record.longest), modes.lookback()):
            modes = replace(modes, autoregression=0.0)
        return modal_along(modes, segments, positions)

    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        """From windows ``(O, span, c)`` that end at time 0 to ``(O, len(times), c)``."""
        f = self.fitted
        modal = f.settings.forecaster == "modal"
        if modal and f.lift.span > 1 and self._fits_amplitudes(f.lift.span):
            return self.modes.evaluate(v, times / f.record.dt)
        z = f.lift.embedding(v)[:, -1]
        if not modal:
            return self.tracker.forecast(self.tracker.observe(z[None], noisy=False), 0.0, times, forcing)[0]
        waves = torch.exp(f.spectrum.eigenvalues[f.kept, None] * times)[..., None] * self.kept_weights[:, None]
        table = (f.spectrum.vectors[:, f.kept] @ waves.flatten(1)).real.contiguous()
        return (f.lift.observables(z) @ f.operator.basis @ table).unflatten(1, (len(times), -1))

    @property
    def is_stochastic(self) -> bool:
        """Whether the channels were fitted as the state of an SDE."""
        f = self.fitted
        return (
            f.windows.instrument > 0 and f.lift.span == 1 and math.isinf(f.settings.memory) and f.settings.process_noise
        )
