"""The loss terms of a motion. Window means do not move as a nonlinear state does, so single samples are followed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.checks import all_finite, to_double
from ...data.embedding import Embedding
from ...estimation.pooling import pooled_sum
from ...forecasters.latent.motion import Motion
from ...weak.coupling import with_next
from ..losses import Decoder, reconstruction_loss, stability_penalty
from ..objective import LEADS, Objective, Solution, Ways, WeakBatch, collapse_measures, divide_by_gram, rows_of
from .equations import solved, weak_equations

# The forecast term decodes at most this many origins of a stretch, each at so many leads.
ORIGINS, PATH_LEADS = 12, 12
# Latents are free to have a mean square within e to this power of 1. Their scale tells nothing, but the terms need one.
SIZE_PLAY, SIZE_WEIGHT = 0.7, 0.01


@dataclass(kw_only=True)
class PathObjective(Objective):
    """Only the latest sample of a stack of delays is decoded: a small state cannot hold the others."""

    motion: Motion

    def assemble(self, y: Tensor, w: Tensor | None = None) -> WeakBatch:
        w = y[..., :0] if w is None else w
        x = self._encode(y, w)
        with torch.autocast(y.device.type, enabled=False):
            G, D, *past = weak_equations(self.motion, self.windows, x, self._pushing(w))
        return WeakBatch(y, w, self._latest(y), G, D, past[0] if past else None, x)

    def solve(self, batch: WeakBatch, distributed: bool) -> Tensor:
        rows = torch.cat([rows_of(part) for part in (batch.G, batch.D, batch.Z) if part is not None], 1)
        moments = pooled_sum(rows.T @ rows) if distributed else rows.T @ rows
        if not all_finite(moments):
            raise ValueError("The weak matrices hold NaN or inf.")
        return solved(self.motion, moments, batch.G.shape[-1], self.ridge).to(batch.G.dtype).to(batch.G.device)

    def decoder(self, batch: WeakBatch, distributed: bool) -> Decoder:
        return self._decoding(None if self.decode else self._readout(batch, distributed))

    def solution(self, batch: WeakBatch, L: Tensor, scale: Tensor) -> Solution:
        G, readout, mean = rows_of(batch.observed), self._readout(batch, False), batch.y.mean((0, 1))
        return Solution(L, readout, G.T @ G / len(G), mean, L.new_zeros(2), **collapse_measures(batch.observed))

    def decoder_of(self, solution: Solution) -> Decoder:
        return self._decoding(solution.readout)

    def terms(
        self,
        batch: WeakBatch,
        L: Tensor,
        decode: Ways,
        scale: Tensor,
        phase: int,
        distributed: bool,
        gram: Tensor | None = None,
    ) -> dict[str, Tensor]:
        assert batch.latents is not None and not isinstance(decode, tuple)
        x, samples = self._denoised(batch.latents, batch.w, L), batch.targets
        every = max(1, x.shape[1] // LEADS)
        some, scale = slice(phase % every, None, every), self._latest(scale)
        terms = {
            "residual": self.residual(batch, L, distributed, gram),
            "reconstruction": reconstruction_loss(
                x[:, some], samples[:, some], decode, scale=scale, distributed=distributed
            ),
        }
        horizon = min(self.horizon * self.windows.stride, x.shape[1] - 1)
        if self.weights["forecast"]:
            # Long rollouts of a motion that is still wrong lead nowhere, so they grow as the training goes on.
            share = 1.0 if gram is not None else min(1.0, (phase + 1) / self.ramp)
            ahead, targets = self._forecasts(x, batch, L, decode, max(min(4, horizon), round(share * horizon)), phase)
            terms["forecast"] = reconstruction_loss(ahead, targets, decode, scale=scale, distributed=distributed)
        if self.weights["stability"]:
            step = self.windows.dt if self.windows.is_discrete else None
            terms["stability"] = stability_penalty(self.motion.far_generator(L), horizon * self.windows.dt, step=step)
        loss = torch.stack([self.weights[name] * term for name, term in terms.items()]).sum()
        return {"loss": loss if gram is not None else loss + self._size(batch.latents, distributed), **terms}

    def forecast_from_start(self, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        """A free run to the end of each stretch. As under one generator, its window means are what is compared."""
        head = slice(self.windows.width)
        start = self._denoised(self._encode(y[:, head], w[:, head]), w[:, head], L)[:, 0]
        forecast, measured = self.means(self._run(start, y, w, L, decode)), self.means(y)
        return torch.arange(measured.shape[1], device=L.device) * self._window_step, forecast, measured

    def free_run(self, y: Tensor, w: Tensor, solution: Solution) -> Tensor:
        return self._run(self._encode(y[:, 0], w[:, 0]), y, w, solution.L, self.decoder_of(solution))

    def rates(self, L: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Those of the motion at its mean, under the mean input. Their vectors act on the latents."""
        past, pushing = len(self.motion.past_weight), self._pushing(states.new_zeros(1, self._inputs))
        x = self.motion.encode(self.lift(states), states.new_zeros(past))
        nudges = 1e-2 * torch.diag(x.new_ones(x.shape[1]))
        up, down = (self.motion.terms(x.mean(0) + nudge, pushing.expand(len(nudge), -1)) for nudge in (nudges, -nudges))
        values, vectors = torch.linalg.eig(((up - down) @ L).cpu().double() / 2e-2)
        return self.windows.to_rates(values), vectors, x

    def _forecasts(
        self, x: Tensor, batch: WeakBatch, L: Tensor, decode: Decoder, reach: int, phase: int
    ) -> tuple[Tensor, Tensor]:
        """Latents ``(B, O, S, n)`` up to ``reach`` samples after some origins, and the samples there."""
        device, spare = x.device, x.shape[1] - 1 - reach
        count = min(ORIGINS, 2 + 4 * spare // reach)
        # One origin is always the first sample: transients are there, and new starts look like them.
        spread = [round((number + phase * 0.618 % 1) * spare / (count - 1)) for number in range(count - 1)]
        every = -(-(reach + 1) // PATH_LEADS)
        leads = list(range(reach - phase % every, -1, -every))[::-1]
        origins = torch.tensor([0, *spread], device=device)
        starts = x[:, origins]
        if not self.delays and self.decode is not None:
            # A model starts from the encoding of a state. A decoded one has lost the noise of its sample.
            starts = self._encode(decode(starts).detach(), batch.w[:, origins])
        w = self._pushing(batch.w)[:, origins[:, None] + torch.arange(reach + 1, device=device)]
        targets = batch.targets[:, origins[:, None] + torch.tensor(leads, device=device)]
        with torch.autocast(device.type, enabled=False):
            return self.motion.path(L, starts, w, leads, self.windows), targets

    def _denoised(self, x: Tensor, w: Tensor, L: Tensor) -> Tensor:
        """Latents ``(B, T, n)`` less their integrated drift are a constant and noise, which a running mean removes.

        With delays the encoder does that itself, from the past alone, as it must in a forecast.
        """
        windows, w = self.windows, self._pushing(w)
        if self.delays:
            return x
        with torch.autocast(x.device.type, enabled=False):
            slopes = self.motion.terms(x, w) @ L
            steps = slopes[:, :-1]
            if not windows.is_discrete:
                held = windows.hold == "zero" and w.shape[-1] > 0
                steps = (steps + (self.motion.terms(x[:, 1:], w[:, :-1]) @ L if held else slopes[:, 1:])) / 2
        # Sums over a whole stretch would lose digits in float32.
        moved = torch.nn.functional.pad(to_double(windows.dt * steps).cumsum(1), (0, 0, 1, 0))
        width = min(windows.steps // 2 * 2 + 1, x.shape[1])
        sums = torch.nn.functional.pad((to_double(x) - moved).cumsum(1), (0, 0, 1, 0))
        first = (torch.arange(x.shape[1], device=sums.device) - width // 2).clamp(0, x.shape[1] - width)
        return (moved + (sums[:, first + width] - sums[:, first]) / width).to(x.dtype).to(x.device)

    def _run(self, start: Tensor, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> Tensor:
        """The stretches from their latents ``start``, with any delays stacked as in ``y``."""
        with torch.autocast(y.device.type, enabled=False):
            path = self.motion.path(L, start, self._pushing(w), range(y.shape[1]), self.windows)
        earlier = y[:, 0].unflatten(-1, (self.delays + 1, -1))[:, :-1]
        return Embedding(self.delays + 1)(torch.cat([earlier, decode(path).to(y.dtype)], 1))

    def _encode(self, y: Tensor, w: Tensor) -> Tensor:
        lifted = self.lift(y)
        with torch.autocast(y.device.type, enabled=False):
            return self.motion.encode(lifted, w[..., : self.inputs * self.delays])

    def _pushing(self, w: Tensor) -> Tensor:
        """The present input, and in a map that does not hold it, the next."""
        w = w[..., self.inputs * self.delays :]
        return with_next(w, w) if self.windows.is_discrete and self.windows.hold != "zero" else w

    def _latest(self, stack: Tensor) -> Tensor:
        return stack[..., stack.shape[-1] // (self.delays + 1) * self.delays :]

    def _decoding(self, readout: Tensor | None) -> Decoder:
        def decoded(x: Tensor) -> Tensor:
            if self.decode is not None:
                with torch.autocast(x.device.type, enabled=False):
                    observables = self.motion.observables(x)
                return self._latest(self.decode(observables))
            assert readout is not None
            return (to_double(x) @ readout[:-1] + readout[-1]).to(x.dtype).to(x.device)

        return decoded

    def _readout(self, batch: WeakBatch, distributed: bool) -> Tensor:
        G = torch.nn.functional.pad(rows_of(batch.observed) / self._mass, (0, 1), value=1.0)
        return divide_by_gram(G, G.T @ rows_of(self.means(batch.targets)), distributed)

    def _size(self, x: Tensor, distributed: bool) -> Tensor:
        sums = torch.nn.functional.pad(self.motion.sizes(x), (0, 1), value=1.0).sum((0, 1))
        sums = pooled_sum(sums) if distributed else sums
        return SIZE_WEIGHT * (((sums[:-1] / sums[-1] + 1e-12).log().abs() - SIZE_PLAY).relu().square().mean())

    @property
    def _inputs(self) -> int:
        return self.inputs * (self.delays + 1)
