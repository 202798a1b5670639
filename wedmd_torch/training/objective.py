"""One batch of stretches, from samples to the terms of the loss."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..data.checks import to_double
from ..estimation.generator import solve_generator, weak_residual
from ..estimation.pooling import pooled_sum
from ..weak.windows import Windows
from .losses import Decoder, forecast_loss, propagate, reconstruction_loss, stability_penalty

ORIGINS = 5
LEADS = 24


class WeakBatch(NamedTuple):
    """Samples ``y`` ``(B, T, d)``, their window means ``(B, K, d)``, and G, D and Z ``(B, K, N)``."""

    y: Tensor
    means: Tensor
    G: Tensor
    D: Tensor
    Z: Tensor | None = None


@dataclass
class Objective:
    """The loss terms of a dictionary, all without units.

    Attributes:
        decode: The way back to states. Without one they are read out by least squares.
        windows: With an instrument, the generator is the causal one.
        horizon: How far the forecast term looks, in windows.
        weights: Of the terms. A forecast or stability term of weight 0 is not computed.
    """

    dictionary: nn.Module
    decode: Decoder | None
    windows: Windows
    horizon: int
    weights: dict[str, float]
    ridge: float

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

    def assemble(self, y: Tensor) -> WeakBatch:
        """Lift stretches ``(B, T, d)`` and integrate them against the windows."""
        means = self.windows.integrate(y)[0] / self._mass
        return WeakBatch(y, means, *self.windows.integrate(self.lift(y)))

    def solve(self, batch: WeakBatch, distributed: bool) -> Tensor:
        """The generator ``(N, N)`` of ``batch``."""
        return solve_generator(batch.G, batch.D, batch.Z, ridge=self.ridge, distributed=distributed)

    def decoder(self, batch: WeakBatch, distributed: bool) -> Decoder:
        """``decode``, or else the least-squares readout of ``batch``."""
        if self.decode is not None:
            return self.decode
        G, means = _rows(batch.G), _rows(batch.means)
        readout = self._mass * _divide_by_gram(G, G.T @ means, distributed)
        return lambda observables: (to_double(observables) @ readout).to(batch.y.dtype).to(batch.y.device)

    def terms(
        self,
        batch: WeakBatch,
        L: Tensor,
        decode: Decoder,
        scale: Tensor,
        phase: int,
        distributed: bool,
        reference: WeakBatch | None = None,
    ) -> dict[str, Tensor]:
        """Each term, and their weighted sum as ``"loss"``. Successive ``phase`` values use other windows."""
        terms = {
            "residual": self.residual(batch, L, distributed, reference),
            "reconstruction": self.reconstruction(batch, decode, scale, phase, distributed),
        }
        if self.weights["forecast"]:
            terms["forecast"] = self.forecast(batch, L, decode, scale, phase, distributed)
        if self.weights["stability"]:
            terms["stability"] = stability_penalty(L, self.horizon * self._window_step)
        weighted = [self.weights[name] * term for name, term in terms.items()]
        return {"loss": torch.stack(weighted).sum(), **terms}

    def residual(self, batch: WeakBatch, L: Tensor, distributed: bool, reference: WeakBatch | None = None) -> Tensor:
        """``weak_residual_loss`` times the squared support, without a second factorisation.

        Held-out data are whitened by a ``reference`` of training data. They may visit so few states that
        their own covariance is singular.
        """
        G = _rows(batch.G)
        residual = weak_residual(G, _rows(batch.D), to_double(L))
        whitener = G if reference is None else _rows(reference.G)
        whitened = _divide_by_gram(whitener, residual.T @ residual, distributed).diagonal().mean()
        return (whitened * (self.windows.support**2 * len(whitener) / len(G))).to(L.dtype).to(L.device)

    def reconstruction(self, batch: WeakBatch, decode: Decoder, scale: Tensor, phase: int, distributed: bool) -> Tensor:
        """The reconstruction term, on an even selection of the windows."""
        every = max(1, batch.G.shape[1] // LEADS)
        some = slice(phase % every, None, every)
        observables = batch.G[:, some] / self._mass
        return reconstruction_loss(observables, batch.means[:, some], decode, scale=scale, distributed=distributed)

    def forecast(
        self, batch: WeakBatch, L: Tensor, decode: Decoder, scale: Tensor, phase: int, distributed: bool
    ) -> Tensor:
        """The forecast term, from the first sample and from a few window means of each stretch.

        Origins crowd towards the beginning. Transients are there, and new starts look like them; the first
        sample reaches states that no window is centred on.
        """
        device, spare = batch.y.device, batch.G.shape[1] - 1 - self.horizon
        origins = torch.arange(ORIGINS, device=device).square() * spare // (ORIGINS - 1) ** 2
        every = -(-(self.horizon + 1) // LEADS)
        leads = torch.arange(phase % every, self.horizon + 1, every, device=device)
        lifted = self.lift(torch.cat([batch.y[:, :1], batch.means[:, origins]], 1))
        to_first_window = L.new_full((1,), (self.windows.lead + self.windows.half_width) * self.windows.dt)
        starts = torch.cat([propagate(lifted[:, 0], L, to_first_window), lifted[:, 1:]], 1)
        targets = batch.means[:, torch.cat([origins[:1], origins])[:, None] + leads]
        times = to_double(leads) * self._window_step
        return forecast_loss(starts, L, times, targets, decode, scale=scale, distributed=distributed)

    def forecast_from_start(self, batch: WeakBatch, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        """Lead times ``(S,)``, then the forecast from the first window and its targets, ``(B, S, d)``."""
        leads = torch.arange(0, self.horizon + 1, -(-self.horizon // 256), device=L.device)
        times = to_double(leads) * self._window_step
        return times, decode(propagate(self.lift(batch.means[:, 0]), L, times)), batch.means[:, leads]

    @cached_property
    def _mass(self) -> float:
        return self.windows.mass

    @property
    def _window_step(self) -> float:
        return self.windows.stride * self.windows.dt


def _rows(matrices: Tensor) -> Tensor:
    return to_double(matrices).flatten(0, -2)


def _divide_by_gram(G: Tensor, moments: Tensor, distributed: bool) -> Tensor:
    """``(GᵀG)⁻¹ moments``. A floor at the rounding error of float32 keeps a rank-deficient G harmless."""
    both = torch.cat([G.T @ G, moments], 1)
    gram, moments = (pooled_sum(both) if distributed else both).tensor_split([G.shape[1]], 1)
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
