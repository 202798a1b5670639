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
from ..rollouts import few_exponentials, propagate_evenly, rollout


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

    def advance(
        self, L: Tensor, starts: Tensor, w: Tensor, samples: Tensor, every: int, early: Tensor | None = None
    ) -> Tensor:
        """From ``starts`` ``(B, O, N)`` at the first row of w to ``(B, O, S, N)`` at its rows ``samples`` ``(S,)``.

        They rise by ``every``; if the last one does not, its result has no meaning. With the inputs ``early``
        ``(B, T, m)``, each first start is a sample, and the mean of its motion over one window takes its place.
        """
        windows = self.windows
        if self.inputs or windows.is_discrete:
            if early is not None:
                mean = windows.integrate(self._path(L, starts[:, 0], early[:, : windows.width]))[0] / self.mass
                starts = torch.cat([mean, starts[:, 1:]], 1)
            return self._path(L, starts, w).index_select(-2, samples)
        first = to_double(samples[:1])
        steps = [first, torch.full_like(first, every), torch.full_like(first, windows.lead + windows.half_width)]
        start, leap, centre = few_exponentials(L, windows.dt * torch.cat(steps)).unbind()
        if early is not None:
            mean = (to_double(starts[:, :1]) @ centre).to(starts.dtype).to(starts.device)
            starts = torch.cat([mean, starts[:, 1:]], 1)
        return propagate_evenly(starts, start, leap, len(samples))

    def growth(self, L: Tensor, duration: float) -> Tensor:
        """The stability term, for forecasts of that ``duration``."""
        return stability_penalty(L, duration, step=self.windows.dt if self.windows.is_discrete else None)

    def _path(self, L: Tensor, starts: Tensor, w: Tensor) -> Tensor:
        step = to_double(L).new_full((1,), self.windows.dt)
        return rollout(starts, L, step, w, self.windows.form, self.windows.hold, self.coupling)
