"""The ``linear`` forecaster: the observables are filtered, and moved by the generator."""

from functools import cached_property

import torch
from torch import Tensor

from ..estimation.lift import map_regressors
from ..weak.coupling import with_inputs
from .dynamics import Dynamics, times_each
from .exported import linear_module
from .flow import Flow
from .forcing import Forcing
from .tracked import Tracked
from .tracking import Tracker


class ObservableTracker(Tracker):
    """Tracks the coordinates s of the observables, which have unit mean square."""

    @property
    def residual(self) -> Tensor:
        return self.operator.residual

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.moving_by(self.operator.reduced(self.lift.bilinear), None)

    def pace(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        return x.new_ones(x.shape[-1]), velocity.square().mean((1, 2)).sqrt()

    def observe(self, z: Tensor, *, noisy: bool = True) -> Tensor:
        basis = self.operator.unblur @ self.operator.basis if noisy else self.operator.basis
        return times_each(self.lift.observables(z), basis)

    def decode(self, x: Tensor, w: Tensor | None) -> Tensor:
        lift, operator = self.lift, self.operator
        if lift.decoder is not None:
            return lift.decoder(times_each(x, operator.projector))
        readout = map_regressors(operator.projector, operator.readout, lift.bilinear)
        return times_each(with_inputs(x, w, lift.bilinear), readout)


class Linear(Tracked):
    """For linear systems, learned dictionaries, conditional means and large batches."""

    name = "linear"
    tracks = ObservableTracker

    @cached_property
    def path_tracker(self) -> Tracker:
        # The lifted linear system has the right mean, but only the SDE of the state has the right distribution.
        return Flow(self.engine).tracker if self.engine.is_polynomial_sde else self.tracker

    def simulate_decoded(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        f = self.fitted
        if f.lift.span > 1 or forcing is not None or f.windows.is_discrete:
            return super().simulate_decoded(v, times, forcing)
        module, starts = linear_module(self.engine), f.channels.decode(v[:, 0])
        parts = [module(starts, part) for part in times.split(max(1, (1 << 23) // len(f.kept) ** 2))]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
