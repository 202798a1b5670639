"""One batch of stretches, from samples to the terms of the loss."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..data.checks import double_device, to_double
from ..estimation.generator import solve_generator, weak_residual
from ..estimation.pooling import pooled_sum
from ..weak.windows import Windows
from .dynamics import LatentDynamics
from .losses import Decoder, reconstruction_loss

ORIGINS = 5
LEADS = 24
# A readout is exact from the first step, and a decoder must learn. So the readout leads only if it is this much better.
READOUT_LEAD = 100
# The overlap that puts a window at every sample.
_EVERY_SAMPLE = 1 - 1e-12

Ways = Decoder | tuple[Decoder, Decoder]


class WeakBatch(NamedTuple):
    """Samples ``y`` ``(B, T, d)``, normalised inputs ``(B, T, m)``, window means ``(B, K, d)``, and G, D and Z."""

    y: Tensor
    w: Tensor
    means: Tensor
    G: Tensor
    D: Tensor
    Z: Tensor | None = None

    @property
    def observed(self) -> Tensor:
        """The columns ``(B, K, N)`` of G that belong to the observables themselves."""
        return self.G[..., : self.D.shape[-1]]


class Solution(NamedTuple):
    """What training data give for the present weights.

    Attributes:
        readout: ``(N, d)``, float64: the states from the observables, by least squares.
        gram: ``(N, N)``, float64: the mean outer product of the observables' rows of G.
        mean: ``(d,)``, of the samples.
        errors: ``(2,)``, of forecasts through the decoder and by the readout, where both are trained.
        rank, condition: See ``collapse_measures``.
    """

    L: Tensor
    readout: Tensor
    gram: Tensor
    mean: Tensor
    errors: Tensor
    rank: Tensor
    condition: Tensor

    def like(self, other: Tensor) -> "Solution":
        """For batches of the dtype and on the device of ``other``."""
        L, mean = (x.to(other.dtype).to(other.device) for x in (self.L, self.mean))
        readout, gram = (x.to(double_device(other.device)) for x in (self.readout, self.gram))
        return self._replace(L=L, readout=readout, gram=gram, mean=mean)


@dataclass
class Objective:
    """The loss terms of a dictionary, all without units.

    Attributes:
        decode: The way back to states. Without one they are read out by least squares.
        windows: With an instrument, the generator is the causal one.
        horizon: How far the forecast term looks, in windows.
        weights: Of the terms. A forecast or stability term of weight 0 is not computed.
        delays: Stacked onto each sample. A stack is often linear enough for the readout to beat a decoder, at
            least at first. So both are then trained, and the better one forecasts.
    """

    dictionary: nn.Module
    decode: Decoder | None
    dynamics: LatentDynamics
    windows: Windows
    horizon: int
    weights: dict[str, float]
    ridge: float
    delays: int = 0

    def lift(self, y: Tensor) -> Tensor:
        """The observables ``(..., N)`` of ``y`` ``(..., d)``, in its dtype."""
        if next(self.dictionary.parameters(), None) is not None:
            lifted = self.dictionary(y)
        else:
            # Half precision suits a network, but ruins a fixed formula.
            with torch.autocast(y.device.type, enabled=False):
                lifted = self.dictionary(y)
        if lifted.shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"The dictionary must map (..., d) to (..., N), but gave {tuple(lifted.shape)} for {tuple(y.shape)}."
            )
        return lifted.to(y.dtype)

    def means(self, y: Tensor) -> Tensor:
        """The window means ``(B, K, d)`` of stretches ``(B, T, d)``."""
        return self.windows.integrate(y)[0] / self._mass

    def assemble(self, y: Tensor, w: Tensor | None = None) -> WeakBatch:
        """Lift stretches ``(B, T, d)`` and integrate them against the windows, with their normalised inputs."""
        w = y[..., :0] if w is None else w
        return WeakBatch(y, w, self.means(y), *self.dynamics.equations(self.lift(y), w))

    def solve(self, batch: WeakBatch, distributed: bool) -> Tensor:
        """The generator ``(F, N)`` of ``batch``."""
        return solve_generator(batch.G, batch.D, batch.Z, ridge=self.ridge, distributed=distributed)

    def decoder(self, batch: WeakBatch, distributed: bool) -> Ways:
        """``decode``, or else the least-squares readout of ``batch``; with delays, both."""
        if self.decode is not None and not self.delays:
            return self.decode
        readout = _reading(self._readout(batch, distributed), batch.y)
        return readout if self.decode is None else (self.decode, readout)

    def solution(self, batch: WeakBatch, L: Tensor, scale: Tensor) -> Solution:
        """All that judging other data takes from ``batch`` and its generator."""
        G, mean = _rows(batch.observed), batch.y.mean((0, 1))
        errors, latest = L.new_zeros(2), slice(-len(mean) // (self.delays + 1), None)
        if isinstance(ways := self.decoder(batch, False), tuple):
            for number, way in enumerate(ways):
                _, forecast, measured = self.forecast_from_start(batch.y, batch.w, L, way)
                misfit, spread = ((x / scale)[..., latest].norm() for x in (forecast - measured, measured - mean))
                errors[number] = misfit / spread
        readout, gram = self._readout(batch, False), G.T @ G / len(G)
        return Solution(L, readout, gram, mean, errors, **collapse_measures(batch.observed))

    def decoder_of(self, solution: Solution) -> Decoder:
        """``decode``, unless there is none, or the readout of ``solution`` does better."""
        if self.decode is None or (self.delays and bool(solution.errors[1] < solution.errors[0])):
            return _reading(solution.readout, solution.mean)
        return self.decode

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
        """Each term, and their weighted sum as ``"loss"``. Successive ``phase`` values use other windows."""
        terms = {
            "residual": self.residual(batch, L, distributed, gram),
            "reconstruction": self.reconstruction(batch, decode, scale, phase, distributed),
        }
        if self.weights["forecast"]:
            terms["forecast"] = self.forecast(batch, L, decode, scale, phase, distributed)
        if self.weights["stability"]:
            terms["stability"] = self.dynamics.growth(L, self.horizon * self._window_step)
        weighted = [self.weights[name] * term for name, term in terms.items()]
        return {"loss": torch.stack(weighted).sum(), **terms}

    def residual(self, batch: WeakBatch, L: Tensor, distributed: bool, gram: Tensor | None = None) -> Tensor:
        """``weak_residual_loss`` times the squared support, without a second factorisation.

        Held-out data are whitened by the ``gram`` of a ``Solution``. They may visit so few states that their own
        covariance is singular.
        """
        residual = weak_residual(_rows(batch.G), _rows(batch.D), to_double(L))
        if gram is None:
            whitened = _divide_by_gram(_rows(batch.observed), residual.T @ residual, distributed)
        else:
            whitened = _divide(gram, residual.T @ residual / len(residual))
        return (whitened.diagonal().mean() * self.windows.support**2).to(L.dtype).to(L.device)

    def reconstruction(self, batch: WeakBatch, decode: Ways, scale: Tensor, phase: int, distributed: bool) -> Tensor:
        """The reconstruction term, on an even selection of the windows."""
        every = max(1, batch.G.shape[1] // LEADS)
        some = slice(phase % every, None, every)
        observables = batch.observed[:, some] / self._mass
        return _misfit(observables, batch.means[:, some], decode, scale, distributed)

    def forecast(
        self, batch: WeakBatch, L: Tensor, decode: Ways, scale: Tensor, phase: int, distributed: bool
    ) -> Tensor:
        """The forecast term, from the first sample and from a few window means of each stretch.

        Origins crowd towards the beginning. Transients are there, and new starts look like them; the first
        sample reaches states that no window is centred on.
        """
        device, horizon = batch.y.device, self._reach(batch.means)
        spare = batch.G.shape[1] - 1 - horizon
        origins = torch.arange(ORIGINS, device=device).square() * spare // (ORIGINS - 1) ** 2
        every = -(-(horizon + 1) // LEADS)
        leads = torch.arange(phase % every, horizon + 1, every, device=device)
        lifted = self.lift(torch.cat([batch.y[:, :1], batch.means[:, origins]], 1))
        starts = torch.cat([self.dynamics.first_mean(L, lifted[:, 0], batch.w)[:, None], lifted[:, 1:]], 1)
        origins = torch.cat([origins[:1], origins])
        ahead = self._ahead(L, starts, batch.w, origins, leads, horizon)
        targets = batch.means[:, origins[:, None] + leads]
        return _misfit(ahead, targets, decode, scale, distributed)

    def forecast_from_start(self, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        """Lead times ``(S,)``, then the forecast from the first window and its targets, ``(B, S, d)``."""
        means = self.means(y)
        horizon = self._reach(means)
        leads = torch.arange(0, horizon + 1, -(-horizon // 256), device=L.device)
        ahead = self._ahead(L, self.lift(means[:, :1]), w, leads[:1], leads, horizon)[:, 0]
        return to_double(leads) * self._window_step, decode(ahead), means[:, leads]

    def _ahead(self, L: Tensor, starts: Tensor, w: Tensor, origins: Tensor, leads: Tensor, horizon: int) -> Tensor:
        """From ``starts`` ``(B, O, N)`` at the windows ``origins`` to ``(B, O, S, N)``, ``leads`` windows later.

        The window mean of a state moves as the state does, under the window mean of the input.
        """
        stride = self.windows.stride
        if w.shape[-1]:
            w = replace(self.windows, overlap=_EVERY_SAMPLE).integrate(w)[0] / self._mass
        rows = stride * origins[:, None] + torch.arange(stride * horizon + 1, device=w.device)
        return self.dynamics.advance(L, starts, w[:, rows], stride * leads)

    def _readout(self, batch: WeakBatch, distributed: bool) -> Tensor:
        G = _rows(batch.observed)
        return self._mass * _divide_by_gram(G, G.T @ _rows(batch.means), distributed)

    def _reach(self, means: Tensor) -> int:
        """The horizon, as far as stretches with these window ``means`` allow: a loader's may differ in length."""
        return min(self.horizon, means.shape[1] - 1)

    @cached_property
    def _mass(self) -> float:
        return self.windows.mass

    @property
    def _window_step(self) -> float:
        return self.windows.stride * self.windows.dt


def _misfit(observables: Tensor, states: Tensor, decode: Ways, scale: Tensor, distributed: bool) -> Tensor:
    """``reconstruction_loss``. Of a decoder and a readout it is a soft minimum, so that one leads and both learn."""
    if not isinstance(decode, tuple):
        return reconstruction_loss(observables, states, decode, scale=scale, distributed=distributed)
    one, other = (_misfit(observables, states, way, scale, distributed) for way in decode)
    return one * (other / (one / READOUT_LEAD + other).clamp_min(1e-30))


def _reading(readout: Tensor, like: Tensor) -> Decoder:
    return lambda observables: (to_double(observables) @ readout).to(like.dtype).to(like.device)


def _rows(matrices: Tensor) -> Tensor:
    return to_double(matrices).flatten(0, -2)


def _divide_by_gram(G: Tensor, moments: Tensor, distributed: bool) -> Tensor:
    """``(GᵀG)⁻¹ moments``."""
    both = torch.cat([G.T @ G, moments], 1)
    return _divide(*(pooled_sum(both) if distributed else both).tensor_split([G.shape[1]], 1))


def _divide(gram: Tensor, moments: Tensor) -> Tensor:
    """``gram⁻¹ moments``. A floor at the rounding error of float32 keeps a rank-deficient G harmless."""
    return torch.linalg.solve_ex(gram + torch.diag(1e-13 * gram.diagonal() + 1e-300), moments).result


def collapse_measures(G: Tensor) -> dict[str, Tensor]:
    """The rank and the condition number of G ``(..., K, N)``, once its columns are scaled alike.

    The rank counts the singular values that stand clear of the rounding error of float32.
    """
    rows = _rows(G)
    values = torch.linalg.svdvals(rows / rows.norm(dim=0).clamp_min(1e-300))
    return {
        "rank": (values > 1e-6 * values[0]).sum().float(),
        "condition": (values[0] / values[-1]).clamp_max(1e30).float(),
    }
