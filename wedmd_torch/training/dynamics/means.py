"""The loss terms of one generator, under which window means move as states do."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.checks import to_double
from ..losses import Decoder, reconstruction_loss
from ..moments import Moments
from ..objective import (
    LEADS,
    ORIGINS,
    Objective,
    Phase,
    Solution,
    WeakBatch,
    collapse_measures,
    least_squares,
    rows_of,
    weighted,
)
from .lifted import LiftedMotion

# A readout is exact from the first step, and a decoder must learn. So the readout leads only if it is this much better.
# Validation errors barely depend on it: from 1 to 1,000 they were within 3 % on a Van der Pol channel with delays.
READOUT_LEAD = 100
# The overlap that puts a window at every sample.
_EVERY_SAMPLE = 1 - 1e-12

Ways = Decoder | tuple[Decoder, Decoder]


@dataclass(kw_only=True)
class MeanObjective(Objective):
    """With delays, both the decoder and a least-squares readout are trained, and the better one forecasts.

    A stack is often linear enough for the readout to win, at least at first.
    """

    dynamics: LiftedMotion

    def assemble(self, y: Tensor, w: Tensor, distributed: bool = False) -> WeakBatch:
        return WeakBatch.of(y, w, self.means(y), self.dynamics.equations(self.lift(y), w), distributed)

    def solve(self, moments: Moments) -> Tensor:
        return moments.generator(self.ridge)

    def _ways(self, batch: WeakBatch, distributed: bool) -> Ways:
        """The way or ways back to states that training scores."""
        if self.decode is not None and not self.delays:
            return self.decode
        readout = _reading(self._readout(batch, distributed), batch.y)
        return readout if self.decode is None else (self.decode, readout)

    def solution(self, batch: WeakBatch, L: Tensor, scale: Tensor) -> Solution:
        mean = batch.y.mean((0, 1))
        errors, latest = L.new_zeros(2), slice(-len(mean) // (self.delays + 1), None)
        if isinstance(ways := self._ways(batch, False), tuple):
            for number, way in enumerate(ways):
                _, forecast, measured = self.forecast_from_start(batch.y, batch.w, L, way)
                misfit, spread = ((x / scale)[..., latest].norm() for x in (forecast - measured, measured - mean))
                errors[number] = misfit / spread
        readout, gram = self._readout(batch, False), self._yardstick(batch.moments)
        return Solution(L, readout, gram, mean, errors, **collapse_measures(batch.observed))

    def decoder_of(self, solution: Solution) -> Decoder:
        """``decode``, unless there is none, or the readout of ``solution`` does better."""
        if self.decode is None or (self.delays and bool(solution.errors[1] < solution.errors[0])):
            return _reading(solution.readout, solution.mean)
        return self.decode

    def terms(
        self, batch: WeakBatch, L: Tensor, scale: Tensor, phase: Phase, distributed: bool, held: Solution | None = None
    ) -> dict[str, Tensor]:
        decode = self._ways(batch, distributed) if held is None else self.decoder_of(held)
        terms = {
            "residual": self.residual(batch, L, held),
            "reconstruction": self._reconstruction(batch, decode, scale, phase, distributed),
        }
        if self.weights["forecast"]:
            terms["forecast"] = self._forecast(batch, L, decode, scale, phase, distributed)
        if self.weights["stability"]:
            terms["stability"] = self.dynamics.growth(L, self.horizon * self._window_step)
        return {"loss": torch.stack([self.weights[name] * term for name, term in terms.items()]).sum(), **terms}

    def _reconstruction(self, batch: WeakBatch, decode: Ways, scale: Tensor, phase: Phase, distributed: bool) -> Tensor:
        """The reconstruction term, on an even selection of the windows."""
        count = batch.observed.shape[1]
        some, exists = phase.selection(count, max(1, count // LEADS))
        observables, targets = batch.observed.index_select(1, some) / self._mass, batch.targets.index_select(1, some)
        return _misfit(observables, targets, decode, weighted(scale, exists), distributed)

    def _forecast(
        self, batch: WeakBatch, L: Tensor, decode: Ways, scale: Tensor, phase: Phase, distributed: bool
    ) -> Tensor:
        """The forecast term, from the first sample and from a few window means of each stretch.

        Origins crowd towards the beginning. Transients are there, and new starts look like them; the first
        sample reaches states that no window is centred on.
        """
        device, horizon = batch.y.device, self._reach(batch.targets)
        spare = batch.targets.shape[1] - 1 - horizon
        origins = torch.arange(ORIGINS, device=device).square() * spare // (ORIGINS - 1) ** 2
        every = -(-(horizon + 1) // LEADS)
        leads, exists = phase.selection(horizon + 1, every)
        starts = self.lift(torch.cat([batch.y[:, :1], batch.targets.index_select(1, origins)], 1))
        origins = torch.cat([origins[:1], origins])
        ahead = self._ahead(L, starts, batch.w, origins, leads, every, horizon, early=batch.w)
        targets = batch.targets.index_select(1, (origins[:, None] + leads).flatten()).unflatten(1, (len(origins), -1))
        return _misfit(ahead, targets, decode, weighted(scale, exists), distributed)

    def forecast_from_start(self, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        means = self.means(y)
        horizon = self._reach(means)
        leads = torch.arange(0, horizon + 1, every := -(-horizon // 256), device=L.device)
        ahead = self._ahead(L, self.lift(means[:, :1]), w, leads[:1], leads, every, horizon)[:, 0]
        return to_double(leads) * self._window_step, decode(ahead), means[:, leads]

    def free_run(self, y: Tensor, w: Tensor, solution: Solution) -> Tensor:
        samples = torch.arange(y.shape[1], device=y.device)
        return self.decoder_of(solution)(
            self.dynamics.advance(solution.L, self.lift(y[:, :1]), w[:, None], samples, 1)[:, 0]
        )

    def rates(self, L: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = torch.linalg.eig(L[: L.shape[1]].cpu().double())
        return self.windows.to_rates(values), vectors, self.lift(states)

    def _ahead(
        self,
        L: Tensor,
        starts: Tensor,
        w: Tensor,
        origins: Tensor,
        leads: Tensor,
        every: int,
        horizon: int,
        early: Tensor | None = None,
    ) -> Tensor:
        """From ``starts`` ``(B, O, N)`` at the windows ``origins`` to ``(B, O, S, N)``, ``leads`` windows later.

        The window mean of a state moves as the state does, under the window mean of the input.
        """
        stride = self.windows.stride
        if w.shape[-1]:
            w = replace(self.windows, overlap=_EVERY_SAMPLE).integrate(w)[0] / self._mass
        rows = stride * origins[:, None] + torch.arange(stride * horizon + 1, device=w.device)
        return self.dynamics.advance(L, starts, w[:, rows], stride * leads, stride * every, early)

    def _readout(self, batch: WeakBatch, distributed: bool) -> Tensor:
        return self._mass * least_squares(rows_of(batch.observed), rows_of(batch.targets), distributed)

    def _reach(self, means: Tensor) -> int:
        """The horizon, as far as stretches with these window ``means`` allow: a loader's may differ in length."""
        return min(self.horizon, means.shape[1] - 1)


def _misfit(observables: Tensor, states: Tensor, decode: Ways, scale: Tensor, distributed: bool) -> Tensor:
    """``reconstruction_loss``. Of a decoder and a readout it is a soft minimum, so that one leads and both learn."""
    if not isinstance(decode, tuple):
        return reconstruction_loss(observables, states, decode, scale=scale, distributed=distributed)
    one, other = (_misfit(observables, states, way, scale, distributed) for way in decode)
    return one * (other / (one / READOUT_LEAD + other).clamp_min(1e-30))


def _reading(readout: Tensor, like: Tensor) -> Decoder:
    return lambda observables: (to_double(observables) @ readout).to(like.dtype).to(like.device)
