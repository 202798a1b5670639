"""The loss terms of a motion. Window means do not move as a nonlinear state does, so single samples are followed."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...data.checks import to_double
from ...data.embedding import Embedding
from ...estimation.pooling import pooled_sum
from ...forecasters.latent.motion import Motion
from ...weak.coupling import with_next
from ..losses import Decoder, reconstruction_loss, stability_penalty
from ..moments import Moments
from ..objective import Objective, Phase, Solution, WeakBatch, collapse_measures, least_squares, rows_of, weighted
from .equations import solved, weak_equations
from .guide import Guide

# The forecast term decodes at most this many origins of a stretch, each at so many leads.
ORIGINS, PATH_LEADS = 12, 12
# Latents are free to have a mean square within e to this power of 1. Their scale tells nothing, but the terms need one.
SIZE_PLAY, SIZE_WEIGHT = 0.7, 0.01
# A smaller share of noise is rounding.
CLEAN = 1e-8


@dataclass(kw_only=True)
class PathObjective(Objective):
    """Only the latest sample of a stack of delays is decoded: a small state cannot hold the others.

    Attributes:
        spread: That of the channels that are decoded.
        noise: The share of the samples' variance that is measurement noise.
        guide: That of the samples over their spread, if the encoder needs one.
    """

    motion: Motion
    spread: Tensor
    noise: float
    guide: Guide | None

    def phase(self, step: int, device: torch.device) -> Phase:
        """Long rollouts of a motion that is still wrong lead nowhere, so they grow as the training goes on."""
        phase = super().phase(step, device)
        if step >= self.ramp:
            return phase
        return phase._replace(left=1 - step / self.ramp, reach=min(1.0, (step + 1) / self.ramp))

    def assemble(self, y: Tensor, w: Tensor, distributed: bool = False) -> WeakBatch:
        x = self._encode(y, w)
        with torch.autocast(y.device.type, enabled=False):
            equations = weak_equations(self.motion, self.windows, self._mass, x, self._pushing(w))
        return WeakBatch.of(y, w, self._latest(y), equations, distributed)._replace(latents=x)

    def solve(self, moments: Moments) -> Tensor:
        return solved(self.motion, moments.products, moments.terms, self.ridge)

    def solution(self, batch: WeakBatch, L: Tensor, scale: Tensor) -> Solution:
        readout, gram, mean = self._readout(batch, False), self._yardstick(batch.moments), batch.y.mean((0, 1))
        return Solution(L, readout, gram, mean, L.new_zeros(2), **collapse_measures(batch.observed))

    def decoder_of(self, solution: Solution) -> Decoder:
        return self._decoding(solution.readout)

    def terms(
        self, batch: WeakBatch, L: Tensor, scale: Tensor, phase: Phase, distributed: bool, held: Solution | None = None
    ) -> dict[str, Tensor]:
        assert batch.latents is not None
        (y, w, samples), length = batch[:3], batch.y.shape[1]
        readout = None if self.decode else self._readout(batch, distributed) if held is None else held.readout
        x, decode, spread = self._denoised(batch.latents, w, L), self._decoding(readout), self._latest(scale)
        some, exists = phase.selection(length, max(1, length // PATH_LEADS))
        misfit = partial(reconstruction_loss, decode=decode, distributed=distributed)
        terms = {
            "residual": self.residual(batch, L, held),
            "reconstruction": misfit(x[:, some], samples[:, some], scale=weighted(spread, exists)),
        }
        horizon = min(self.horizon * self.windows.stride, length - 1)
        if self.weights["forecast"]:
            reach = max(min(4, horizon), round(phase.reach * horizon))
            origins, trust = _origins(length, reach, phase.step), self._trust(terms["reconstruction"])
            early, within = phase.selection(reach + 1, -(-(reach + 1) // PATH_LEADS))
            leads = reach - early.flip(0)
            starts = self._starts(batch.latents[:, origins], x[:, origins], y[:, origins], w[:, origins], decode, trust)
            pushing = self._pushing(w)[:, origins[:, None] + torch.arange(reach + 1, device=y.device)]
            with torch.autocast(y.device.type, enabled=False):
                ahead = self.motion.path(L, starts, pushing, leads, self.windows)
            targets = samples[:, origins[:, None] + leads]
            terms["forecast"] = misfit(ahead, targets, scale=weighted(spread, within.flip(0)))
        if self.weights["stability"]:
            step = self.windows.dt if self.windows.is_discrete else None
            terms["stability"] = stability_penalty(self.motion.far_generator(L), horizon * self.windows.dt, step=step)
        weights, loss = self.weights, L.new_zeros(())
        if phase.left and self.guide is not None:
            guided = self.guide.nearest(batch.latents[:, some], y[:, some] / scale)
            found, counted = batch.latents[:, some, : guided.shape[-1]], weighted(L.new_ones(1), exists)
            loss = min(1, 2 * phase.left) ** 2 * misfit(found, guided, decode=None, scale=counted)
            # Until the latents are in place, their motion means nothing, and would only pull them away.
            weights = weights if phase.left < 0.5 else {"reconstruction": weights["reconstruction"]}
        elif held is None:
            loss = self._size(batch.latents, distributed)
        return {"loss": sum((weights[name] * terms[name] for name in terms if name in weights), loss), **terms}

    def forecast_from_start(self, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        """A free run to the end of each stretch. As under one generator, its window means are what is compared."""
        first, u = y[:, : self.windows.width], w[:, : self.windows.width]
        denoised = self._denoised(x := self._encode(first, u), u, L)
        trust = self._trust(
            reconstruction_loss(denoised, self._latest(first), decode, scale=self.spread.to(y.dtype).to(y.device))
        )
        start = self._starts(x[:, 0], denoised[:, 0], y[:, 0], w[:, 0], decode, trust)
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

    def _yardstick(self, moments: Moments) -> Tensor:
        """The residual is measured against the change of the latents: against their size, slow ones would be favoured.

        A latent that keeps still is taken to change by its size over the horizon.
        """
        slowest = 1 / (self.horizon * self._window_step)
        return self.windows.support**2 * (moments.changed + slowest**2 * moments.observed) / moments.rows

    def _trust(self, misfit: Tensor) -> Tensor:
        """The weight of a denoised state beside its sample: the share of its ``misfit`` that noise explains."""
        return (self.noise / misfit.detach().clamp_min(1e-30)).clamp_max(1)

    def _starts(self, x: Tensor, denoised: Tensor, y: Tensor, w: Tensor, decode: Decoder, trust: Tensor) -> Tensor:
        """Where forecasts from the samples ``y``, whose latents are ``x``, begin.

        From noisy starts a motion learns to fade. But a denoised latent has seen later samples, and an encoder that
        relies on that fails in use. So it is decoded, believed as far as there is noise, and encoded again.
        """
        if not self._denoises:
            return x
        if self.decode is None:
            return x.lerp(denoised, trust.to(x.dtype))
        with torch.no_grad():
            cleaned = y.lerp(decode(denoised).to(y.dtype), trust.to(y.dtype))
        return self._encode(cleaned, w)

    def _denoised(self, x: Tensor, w: Tensor, L: Tensor) -> Tensor:
        """Latents ``(B, T, n)`` less their integrated drift are a constant and noise, which a running mean removes."""
        windows, w = self.windows, self._pushing(w)
        if not self._denoises:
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
            path = self.motion.path(L, start, self._pushing(w), torch.arange(y.shape[1], device=y.device), self.windows)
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
        return least_squares(G, rows_of(self.means(batch.targets)), distributed)

    def _size(self, x: Tensor, distributed: bool) -> Tensor:
        sums = torch.nn.functional.pad(self.motion.sizes(x), (0, 1), value=1.0).sum((0, 1))
        sums = pooled_sum(sums) if distributed else sums
        return SIZE_WEIGHT * (((sums[:-1] / sums[-1] + 1e-12).log().abs() - SIZE_PLAY).relu().square().mean())

    @property
    def _inputs(self) -> int:
        return self.inputs * (self.delays + 1)

    @property
    def _denoises(self) -> bool:
        # With delays the encoder does that itself, from the past alone.
        return not self.delays and self.noise > CLEAN


def _origins(length: int, reach: int, step: Tensor) -> Tensor:
    """Where forecasts of ``reach`` samples start in a stretch of ``length``. They shift with the ``step``."""
    spare = length - 1 - reach
    count = min(ORIGINS, 1 + -(-2 * spare // reach))
    # One origin is always the first sample: transients are there, and new starts look like them.
    later = (torch.arange(count - 1, device=step.device) + step * 618 % 1000 / 1000) * (spare / max(count - 1, 1))
    return torch.nn.functional.pad(later.round().long(), (1, 0))
