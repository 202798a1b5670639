"""Amplitudes of given exponentials, fitted to many samples.

Here time is counted in samples, and eigenvalues are per sample. Samples are ``(O, T, c)`` with NaN where there
are none; each of the O windows and each channel has its own amplitudes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .autoregression import predicted
from .fitted import Settings

MOST_NODES = 1536
REACH_IN_MEMORIES = 5
# Per sample. Anything slower is the zero of a constant.
ZERO_RATE = 1e-11


@dataclass(frozen=True)
class Nodes:
    """Means ``values`` ``(O, K, c)`` of ``block`` samples, at ``times`` ``(K,)``, with ``weights`` ``(O, K)``."""

    values: Tensor
    times: Tensor
    weights: Tensor
    block: int


@dataclass(frozen=True)
class Amplitudes:
    """A weighted ridge fit: ``coefficients`` ``(O, p, c)`` of ``design`` ``(K, p)``, and what it leaves."""

    design: Tensor
    coefficients: Tensor
    inverse: Tensor
    mean: Tensor
    residual: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Modes:
    """``rates`` ``(r,)``, one of each conjugate pair, beside a polynomial of degree ``trend``."""

    rates: Tensor
    memory: float
    trend: int
    autoregression: float

    @classmethod
    def of(cls, eigenvalues: Tensor, settings: Settings, dt: float) -> "Modes":
        """From the kept ``eigenvalues`` per unit time. The constant is left to the polynomial."""
        rates = eigenvalues[distinct(eigenvalues, dt)] * dt
        return cls(rates, settings.memory / dt, settings.trend, settings.autoregression)

    @property
    def waves(self) -> Tensor:
        """Which rates stand for a pair. One that alternates from sample to sample has no partner, and no sine."""
        return (self.rates.imag != 0) & ((self.rates.imag - math.pi).abs() > 1e-9)

    @property
    def columns(self) -> int:
        """The number of real amplitudes of one channel."""
        return len(self.rates) + int(self.waves.sum()) + self.trend + 1

    def reach(self) -> int:
        """How many samples on either side of a time have a say in the amplitudes there."""
        return int(min(max(REACH_IN_MEMORIES * self.memory, 1), 4 * MOST_NODES * self._longest_block()))

    def _longest_block(self) -> int:
        fastest = float(self.rates.imag.abs().amax()) if len(self.rates) else 0.0
        return max(1, int(1.2 / max(fastest, 1e-6)))

    def nodes(self, samples: Tensor, focus: float = 0.0) -> Nodes:
        """Average ``samples``, whose last is at time 0, and weight them by their distance from ``focus``."""
        block = min(-(-samples.shape[1] // MOST_NODES), self._longest_block())
        count = samples.shape[1] // block
        values = samples[:, samples.shape[1] - count * block :].unflatten(1, (count, block)).mean(2)
        times = torch.arange(1 - count, 1, dtype=values.dtype, device=values.device) * block - (block - 1) / 2
        weights = ~values.isnan().any(-1) * torch.exp(-(times - focus).abs() / max(self.memory, 0.1))
        return Nodes(values.nan_to_num(0.0), times, weights, block)

    def design(self, times: Tensor, nodes: Nodes, block: int = 1) -> Tensor:
        """Columns ``(len(times), p)``: real parts, imaginary parts, powers. Each is at most 1 on the nodes."""
        first = nodes.times[0]
        waves = torch.exp((times[:, None] - first * (self.rates.real < 0)) * self.rates)
        if block > 1:
            waves = waves * torch.sinh(self.rates * block / 2) / (block * torch.sinh(self.rates / 2))
        powers = (times[:, None] / (1 - first)) ** torch.arange(self.trend + 1, device=times.device)
        return torch.cat([waves.real, waves.imag[:, self.waves], powers], 1)

    def fit(self, nodes: Nodes) -> Amplitudes:
        """Least squares, with a prior that amplitudes far above the signal need evidence above the noise."""
        design = self.design(nodes.times, nodes, nodes.block)
        weights = nodes.weights[..., None]
        total = weights.sum(1, keepdim=True).clamp_min(1e-300)
        mean = (weights * nodes.values).sum(1, keepdim=True) / total
        centred, weighted = nodes.values - mean, (weights * design).mT
        gram = weighted @ design
        norms = gram.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-140)[..., None]
        gram, moments = gram / norms / norms.mT, weighted @ centred / norms
        identity = torch.eye(design.shape[1], dtype=gram.dtype, device=gram.device)
        power = (weights * centred.square()).sum((1, 2), keepdim=True).clamp_min(1e-300)
        explained = (moments * torch.linalg.solve_ex(gram + 1e-12 * identity, moments).result).sum((1, 2), keepdim=True)
        freedom = (total - design.shape[1] / 2).clamp_min(total / 8)
        ridge = 1e-13 + (1 - explained / power).clamp_min(0) / (10 * freedom)
        inverse = torch.linalg.inv_ex(gram + ridge * identity).inverse / norms / norms.mT
        coefficients = torch.linalg.solve_ex(gram + ridge * identity, moments).result / norms
        residual = centred - design @ coefficients
        variance = (weights * residual.square()).sum(1, keepdim=True) / freedom
        return Amplitudes(design, coefficients, inverse, mean, residual, variance)

    def evaluate(self, samples: Tensor, times: Tensor, focus: float = 0.0) -> Tensor:
        """The sum of modes ``(O, len(times), c)``, with the amplitudes around ``focus``. The last sample is at 0."""
        nodes = self.nodes(samples, focus)
        fit = self.fit(nodes)
        return fit.mean + self.design(times, nodes) @ fit.coefficients

    def lookback(self) -> int:
        """How many of the latest samples ``forecast`` uses."""
        return max(self.reach(), MOST_NODES * self._longest_block() if self.autoregression else 0)

    def forecast(self, samples: Tensor, times: Tensor) -> Tensor:
        """``evaluate`` at the end of ``samples``, averaged after it with the autoregression's share."""
        values = self.evaluate(samples[:, -self.reach() :], times)
        if not (self.autoregression and bool((times > 0).any())):
            return values
        nodes = replace(self, memory=math.inf).nodes(samples[:, -MOST_NODES * self._longest_block() :])
        ahead, trust = predicted(nodes.values, nodes.weights > 0, (times - nodes.times[-1]) / nodes.block)
        return torch.lerp(values, ahead, (self.autoregression * trust * (times > 0))[:, None])

    def variance(self, samples: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Variances of the forecast ``(O, len(times), c)`` and of one sample around the fit ``(O, 1, c)``.

        Each wave times t joins the columns, which is how an error in its eigenvalue shows.
        """
        nodes = self.nodes(samples)
        noise = self.fit(nodes).variance

        def widened(at: Tensor) -> Tensor:
            design = self.design(at, nodes)
            return torch.cat([design, design[:, : -self.trend - 1] * at[:, None] / (1 - nodes.times[0])], 1)

        design = widened(nodes.times)
        gram = (nodes.weights[..., None] * design).mT @ design
        prior = noise.sum(-1, keepdim=True) / nodes.values.var(1, correction=0).sum(-1)[:, None, None].clamp_min(1e-300)
        floor = torch.diag_embed(1e-12 * gram.diagonal(dim1=-2, dim2=-1) + prior[..., 0] + 1e-300)
        rows = widened(times)
        leverage = (rows * torch.linalg.solve_ex(gram + floor, rows.T.expand(len(gram), -1, -1)).result.mT).sum(-1)
        return leverage[..., None].clamp_min(0) * noise, noise * nodes.block


def distinct(eigenvalues: Tensor, dt: float) -> Tensor:
    """A mask with one of each conjugate pair, and without the zero eigenvalue of a constant."""
    return (eigenvalues.imag >= 0) & (eigenvalues.abs() * dt > ZERO_RATE)
