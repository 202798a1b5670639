"""The ``flow`` forecaster: the state z itself is filtered, and moved by its drift."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..spectra.spectrum import Spectrum
from .dynamics import Dynamics, times_each
from .tracked import Tracked
from .tracking import Tracker


class StateTracker(Tracker):
    """Tracks z."""

    @property
    def tracks_channels(self) -> bool:
        return self.lift.embedding.is_identity

    @property
    def residual(self) -> Tensor:
        return self.operator.state_residual

    @cached_property
    def dynamics(self) -> Dynamics:
        return replace(self.moving_by(self.operator.drift, self.lift.regressors), factors=self.lift.factors)

    def pace(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        spread, size = x.std(1).amax(0), x.abs().amax((0, 1))
        scale = torch.where(spread > 1e-12 * size, spread, size.clamp_min(1.0))
        return scale, (velocity / scale).square().mean(1).sqrt().amax(-1)

    def observe(self, z: Tensor, *, noisy: bool = True) -> Tensor:
        return z

    def decode(self, x: Tensor, w: Tensor | None) -> Tensor:
        return x if self.tracks_channels else times_each(self.dynamics.regressors(x, w), self.operator.readout)

    def readout_jacobian(self, z: Tensor, w: Tensor | None) -> Tensor:
        """∂v/∂z ``(O, c, n)`` at states ``(O, n)``, by central differences."""
        nudges = 1e-5 * torch.diag(self.scale)
        up, down = (self.decode((z[:, None] + sign * nudges)[None], w if w is None else w[:, None]) for sign in (1, -1))
        return (up - down)[0].mT / (2 * nudges.diagonal())


class Flow(Tracked):
    """For nonlinear systems whose state is measured."""

    name = "flow"
    forms = ("continuous",)
    uses_drift = True
    tracks = StateTracker

    def state(self, z: Tensor, w: Tensor | None) -> Tensor:
        """The state that moves, at states z ``(O, n)`` with their input terms ``(O or 1, ·)``."""
        return z

    def local_eigenvalues(self, x: Tensor, w: Tensor | None) -> Tensor:
        """Complex ``(O, n)``, per unit time: those of the Jacobian of the drift at each ``state``."""
        f, nudges = self.fitted, 1e-5 * torch.diag(self.tracker.scale)
        up, down = (
            f.lift.regressors(x[:, None] + nudge, w if w is None else w[:, None]) for nudge in (nudges, -nudges)
        )
        jacobians = (up - down) @ f.operator.drift / (2 * nudges.diagonal()[:, None])
        values = f.windows.to_rates(torch.linalg.eigvals(jacobians))
        return torch.stack([row[Spectrum.order(row)] for row in values])
