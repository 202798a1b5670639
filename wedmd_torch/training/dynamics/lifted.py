"""Observables under one generator L ``(F, N)``.

Throughout, w ``(..., T, m)`` are the normalised inputs, one row for each sample; m may be 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.checks import to_double
from ...weak.coupling import forced_terms, with_next
from ...weak.windows import Windows
from ..losses import stability_penalty
from ..rollouts import propagate, propagate_evenly, rollout


@dataclass(frozen=True)
class LiftedMotion:
    """One generator, in the form of ``windows``, and so many ``inputs`` (not counting delays) under ``coupling``.

    ``mass`` is that of the windows. A compiled step could not compute it without reading a tensor.
    """

    windows: Windows
    mass: float
    inputs: int
    coupling: str

    def equations(self, lifted: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """G ``(B, K, F)``, D ``(B, K, N)`` and any Z of observables ``(B, T, N)``. G begins with their own columns."""
        windows, bilinear = self.windows, self.coupling == "bilinear"
        G, D, *past = windows.integrate(lifted)
        if not self.inputs:
            return G, D, *past
        if windows.is_discrete and windows.hold != "zero":
            w = with_next(w, w[..., -self.inputs :])
        pushed = windows.integrate_forced(lambda a, b: forced_terms(lifted[:, a], w[:, b], bilinear), w.shape[1])
        # An input is not driven by the noise, so it is its own instrument.
        past = [torch.cat([Z, forced_terms(Z, windows.integrate(w)[0] / self.mass, bilinear)], -1) for Z in past]
        return torch.cat([G, pushed], -1), D, *past

    def advance(self, L: Tensor, starts: Tensor, w: Tensor, samples: Tensor, every: int) -> Tensor:
        """From ``starts`` ``(..., N)`` at the first row of w to ``(..., S, N)`` at its rows ``samples`` ``(S,)``.

        They rise by ``every``. If the last one does not, its result has no meaning.
        """
        if self._is_exponential:
            first, dt = to_double(samples[0]), self.windows.dt
            return propagate_evenly(starts, L, first * dt, every * dt, len(samples))
        return self._path(L, starts, w)[..., samples, :]

    def first_mean(self, L: Tensor, starts: Tensor, w: Tensor) -> Tensor:
        """The mean ``(..., N)`` over the first window of the motion from ``starts``."""
        windows = self.windows
        if self._is_exponential:
            return propagate(starts, L, L.new_full((1,), (windows.lead + windows.half_width) * windows.dt))[..., 0, :]
        return windows.integrate(self._path(L, starts, w[..., : windows.width, :]))[0][..., 0, :] / self.mass

    def growth(self, L: Tensor, duration: float) -> Tensor:
        """The stability term, for forecasts of that ``duration``."""
        return stability_penalty(L, duration, step=self.windows.dt if self.windows.is_discrete else None)

    @property
    def _is_exponential(self) -> bool:
        return not (self.inputs or self.windows.is_discrete)

    def _path(self, L: Tensor, starts: Tensor, w: Tensor) -> Tensor:
        step = to_double(L).new_full((1,), self.windows.dt)
        return rollout(starts, L, step, w, self.windows.form, self.windows.hold, self.coupling)
